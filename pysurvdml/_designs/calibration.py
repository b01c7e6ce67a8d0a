"""A design's weights, calibrated to known margins (Deville and Särndal, JASA 1992).

The new weights are w = d F(x' theta), with sum w x equal to the population's totals. x has an
indicator for each level of each margin, and a column for each mean. `_base/calibration.py` solves
for theta, and `calibrated_variance.py` gives the variance afterwards.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.calibration import (
    Adjustment,
    Solution,
    SparseColumns,
    calibrate,
    factorise,
    spanning_columns,
    sparse_gram,
)
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import DesignError, OptionError
from pysurvdml._base.labels import as_number, as_text, as_truth, id_codes, locate
from pysurvdml._base.notes import REFERENCE, counted, listing
from pysurvdml._base.wording import option
from pysurvdml._columns.frames import describe_rows
from pysurvdml._designs.layout import Calibration, Layout
from pysurvdml._designs.margins import JOINT, Margin, Margins
from pysurvdml._designs.replicate_variance import ReplicateVariance

_METHODS = {"raking": "raked", "linear": "linearly calibrated"}
MOST_CELLS = 3000
_RELATIVE = 20  # Weights whose sum is this many times off are rescaled before bounds apply.
_REACHED = 1e-9  # How near each share must come to its target.


@dataclass(frozen=True)
class _Targets:
    """Columns of the sample, and their means in the population."""

    x: sparse.csr_array
    means: Floats
    margin: list[str]  # The name of each column's margin.


def calibrated(
    layout: Layout,
    read: Callable[[str], pd.Series],
    margins: Margins,
    method: str,
    bounds: Sequence[float] | None,
) -> Layout:
    """The layout with its weights, and each replicate's, calibrated. `read` gives a column."""
    require_choice("method", method, _METHODS)
    adjustment = Adjustment(method == "linear", *_checked_bounds(bounds))
    before, spec = layout.weights, layout.replicates
    used = before > 0
    targets = _targets(margins, read, used | spec.weights.any(axis=1) if spec else used, before)
    size = margins.population_size or before.sum()
    ratio = size / before.sum()
    rescale = 1.0 if 1 / _RELATIVE <= ratio <= _RELATIVE else ratio
    kept = spanning_columns(sparse_gram(targets.x, (before > 0).astype(float)))
    columns = SparseColumns(targets.x[:, kept])

    def solve(weights: Floats, subject: str, start: Solution | None = None) -> Solution:
        _require_rows_at_every_level(targets, weights, subject)
        shares = weights * rescale / size
        solution = calibrate(columns, shares, targets.means[kept], adjustment, start=start)
        _require_reached(targets, kept, solution, adjustment, subject)
        return solution

    full_sample = solve(before, f"The {REFERENCE}")
    after = full_sample.weights * size
    if (after < 0).any():
        raise DesignError(
            f"Linear calibration gives a negative weight to {describe_rows(after < 0)}. Use "
            f"{option('method', 'raking', of='calibrate')}, or keep the weights positive with "
            f"{option('bounds', of='calibrate')}, such as 0.1 and 10."
        )
    if spec:
        replicates = [
            solve(weights, f"Replicate {number} of the {REFERENCE}", full_sample).weights * size
            for number, weights in enumerate(spec.weights.T, 1)
        ]
        # As in survey, the degrees of freedom stay, except after an unbounded linear calibration.
        afresh = method == "linear" and not adjustment.is_bounded
        df = None if afresh else ReplicateVariance(before, spec).df
        spec = replace(spec, weights=np.column_stack(replicates), df=df)
    description = f"{_METHODS[method]} to {listing(margins.names)}"
    steps = (*layout.calibrations, Calibration(columns.x, before, after, description))
    return replace(layout, weights=after, replicates=spec, calibrations=steps)


def _checked_bounds(bounds: object) -> tuple[float, float]:
    if bounds is None:
        return -np.inf, np.inf
    pair = list(bounds) if isinstance(bounds, list | tuple | np.ndarray) else []
    if (
        len(pair) != 2
        or not all(isinstance(end, Real) for end in pair)
        or not pair[0] < 1 < pair[1]
    ):
        raise OptionError(
            f"{option('bounds', of='calibrate')} must be two numbers, one below 1 and one above, "
            "such as 0.3 and 3. They limit a new weight divided by the old one. It "
            f"is {bounds!r}."
        )
    return float(pair[0]), float(pair[1])


def _targets(
    margins: Margins, read: Callable[[str], pd.Series], used: Mask, weights: Floats
) -> _Targets:
    size, rows = len(used), np.flatnonzero(used)
    blocks, names = [], []
    means: list[float] = []
    for table in margins.tables:
        cell = _cell_of_rows(table, read, used, weights)
        shape = (size, len(table.shares))
        blocks.append(sparse.csr_array((np.ones(len(rows)), (rows, cell)), shape))
        means.extend(table.shares)
        names += [table.name] * len(table.shares)
    for name, mean in margins.means.items():
        centred = np.zeros(size)
        centred[used] = _numbers(read(name), used, mean) - mean
        blocks.append(sparse.csr_array(centred[:, None] / (np.sqrt(np.mean(centred**2)) or 1)))
        means.append(0.0)
        names.append(name)
    if not margins.tables:  # Any table fixes the weights' sum; means alone do not.
        blocks.append(sparse.csr_array(used[:, None].astype(float)))
        means.append(1.0)
        names.append(names[0])
    return _Targets(sparse.hstack(blocks, format="csr"), np.array(means), names)


def _labelled(values: pd.Series, used: Mask) -> tuple[Ints, list[str]]:
    """The used rows' codes, and their labels."""
    codes, labels = id_codes(values[used])
    if (codes < 0).any():
        missing = used.copy()
        missing[used] = codes < 0
        raise DesignError(
            f"{values.name!r} is missing in {describe_rows(missing)} of the {REFERENCE}, so it "
            "cannot be calibrated. Fill those in, or leave that margin out."
        )
    return codes, labels


def _cell_of_rows(
    table: Margin, read: Callable[[str], pd.Series], used: Mask, weights: Floats
) -> Ints:
    """Each used row's cell. A cell has rows if, and only if, it has a share."""
    listed, found, shown = [], [], []
    for name in table.columns:
        level, levels = id_codes(table.cells[name])
        codes, labels = _labelled(read(name), used)
        listed.append(level)
        found.append(_match(labels, levels)[codes])
        shown.append((codes, labels))
    cell = pd.MultiIndex.from_arrays(listed).get_indexer(pd.MultiIndex.from_arrays(found))
    subject = f"The margin {table.name!r}"
    if (strays := np.flatnonzero((cell < 0) | (table.shares[cell] == 0))).size:
        lacking = {JOINT.join(labels[codes[row]] for codes, labels in shown) for row in strays}
        raise DesignError(
            f"{subject} has nobody at {listing(sorted(lacking))}, where the {REFERENCE} has "
            f"{counted(len(strays), 'row')}. It has {listing(table.labels())}. Give both the "
            "same levels."
        )
    empty = (table.shares > 0) & (np.bincount(cell, weights[used], len(table.shares)) == 0)
    if empty.any():
        raise DesignError(
            f"{subject} has {listing(np.array(table.labels(), object)[empty])}, where the "
            f"{REFERENCE} has no rows. Merge it with another level, in both."
        )
    return cell


def _match(labels: list[str], levels: list[str]) -> Ints:
    """Each label's place among the levels. TRUE, yes and 1 are one level of a binary column."""
    found = locate(labels, levels)
    asked, known = ([as_truth(text) for text in texts] for texts in (labels, levels))
    if (found < 0).any() and None not in asked + known and len(set(known)) == len(known):
        return locate([str(truth) for truth in asked], [str(truth) for truth in known])
    return found


def _numbers(values: pd.Series, used: Mask, mean: float) -> Floats:
    """The used rows of a column whose mean is given."""
    codes, labels = _labelled(values, used)
    subject = f"The margin {values.name!r} is a mean of {as_text(mean)}"
    if pd.api.types.is_numeric_dtype(values):
        numbers = values[used].to_numpy(dtype=float)
    else:
        parsed = [as_number(label) for label in labels]
        parsed = [as_truth(label) for label in labels] if None in parsed else parsed
        numbers = np.array(parsed, dtype=float)[codes]
    if not np.isfinite(numbers).all():
        odd = (labels[code] for code in np.unique(codes[~np.isfinite(numbers)]))
        raise DesignError(
            f"{subject}, but the {REFERENCE} holds {listing(odd)}. A mean needs finite numbers; "
            "for categories, give each level's count or share."
        )
    if not numbers.min() <= mean <= numbers.max():
        raise DesignError(
            f"{subject}, but the {REFERENCE} runs from {numbers.min():.6g} to "
            f"{numbers.max():.6g}. Give the mean, not the total, in the sample's units."
        )
    return numbers


def _require_rows_at_every_level(targets: _Targets, weights: Floats, subject: str) -> None:
    empty = (targets.means > 0) & ((weights != 0) @ abs(targets.x) == 0)
    if empty.any():
        raise DesignError(
            f"{subject} has no rows at a level of the margin {targets.margin[empty.argmax()]!r}, "
            "so it cannot be calibrated. Merge the rarest levels."
        )


def _require_reached(
    targets: _Targets, kept: Ints, solution: Solution, adjustment: Adjustment, subject: str
) -> None:
    """Check every column, also those that the solver was spared as redundant."""
    misses = np.abs(solution.weights @ targets.x - targets.means)
    if not misses.max() < _REACHED:
        worst_first = (j for j in np.argsort(-misses) if not misses[j] < _REACHED)
        at_fault = list(worst_first)
        if solution.converged:  # A redundant column contradicts those that determine it.
            x = targets.x[:, kept]
            moments = (x.T @ targets.x[:, at_fault[:1]]).toarray().ravel()
            slopes = factorise(sparse_gram(x, np.ones(x.shape[0]))).solve(moments)
            at_fault += list(kept[np.abs(slopes) > 1e-6])
        missed = dict.fromkeys(targets.margin[j] for j in at_fault)
        remedy = f"Widen {option('bounds', of='calibrate')}, merge"
        raise DesignError(
            f"{subject} cannot be weighted to reach the margin {listing(missed)} together with "
            f"the rest. {remedy if adjustment.is_bounded else 'Merge'} rare levels, or leave a "
            "margin out."
        )
