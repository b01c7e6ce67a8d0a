"""One weight for each panel row, for all outcomes: 1/p, raked to the reference.

The weight is min(exp(x' theta) / p, cap), where theta gives the weighted panel the reference's
totals of x, the columns of both nuisance models. This is raking with an upper bound (Deville and
Särndal, JASA 1992). If the cap puts those totals out of reach, a small ridge penalty on theta lets
them be missed, while the weights keep their sum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.calibration import Adjustment, ModelColumns, calibrate
from pysurvdml._base.checks import require_between
from pysurvdml._base.coded import Matrix
from pysurvdml._base.errors import OptionError, OverlapError, warn
from pysurvdml._base.linear import Basis, effective_size
from pysurvdml._base.notes import NONPROB, counted
from pysurvdml._base.wording import method, option
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._postestimation.fits import Fits
from pysurvdml._preparation.samples import Samples

_REACHED = 1e-9
_RIDGE = 1e-3


@dataclass(frozen=True)
class _Raked:
    shares: Floats  # Of the rows in use; they sum to 1.
    miss: float  # The largest distance from a reference mean, as a share of its column's range.
    worst: str  # That column.


def augmented(fits: Fits, trim: float | None, name: str | None) -> Any:
    """What `Result.augment` returns."""
    data = fits.data
    columns = [str(one) for one in getattr(data, "column_names", None) or data.columns]
    if name is None:
        name = "adjusted_weight" if "weight" in columns else "weight"
    if not isinstance(name, str) or name in columns:
        raise OptionError(
            f"{option('name', of='augment')} must be text that no column of the data has, "
            f"not {name!r}."
        )
    weights, _ = _weights(fits, None)
    cost = None
    if trim is not None:
        untrimmed, cap = weights, _cap(trim, weights)
        weights, worst = _weights(fits, cap)
        cost = _cost(fits, untrimmed, weights, cap, worst)
    if isinstance(data, pd.DataFrame):
        frame = data.assign(**{name: weights})
        frame.attrs |= {"trimming": cost} if cost else {}
        return frame
    if hasattr(data, "append_column"):
        return data.append_column(name, [weights])
    return data.with_columns(type(data)({name: weights}).fill_nan(None))


def _cap(trim: float, weights: Floats) -> float:
    """The greatest weight allowed."""
    trim = require_between("trim", trim, 0.5)
    cap = float(np.nanquantile(weights, trim) if trim < 1 else trim * np.nanmean(weights))
    if cap <= np.nanmean(weights) * (1 + 1e-9) and cap < np.nanmax(weights) * (1 - 1e-9):
        raise OptionError(
            f"{option('trim', trim, of='augment')} would cap the weights at or below their mean. "
            "Give a multiple of the mean above 1, such as 5, or a higher quantile, such as 0.99."
        )
    return cap


def _weights(fits: Fits, cap: float | None) -> tuple[Floats, _Raked]:
    """The mean over repeats and imputed copies, on every input row; NaN on those not in use."""
    total, found = np.zeros(len(fits.data)), []
    for run in fits.runs:
        samples = run.split.samples
        size = samples.weights_a.sum() / (samples.scale.factor if samples.scale.unbounded else 1)
        found.append(_rake(run, np.inf if cap is None else cap / size))
        total[samples.rows_b] += found[-1].shares * size / len(fits.runs)
    return np.where(total > 0, total, np.nan), max(found, key=lambda raked: raked.miss)


def _columns(samples: Samples) -> tuple[Matrix, list[str]]:
    """The columns of both nuisance models, and their names."""
    first, second = samples.outcome_x, samples.selection_x
    further = [j for j, name in enumerate(second.names) if name not in first.names]
    x = first.values
    if further:
        x = np.hstack([np.asarray(x), np.asarray(second.values)[:, further]])
    return x, [*first.names, *(second.names[j] for j in further)]


def _rake(run: Nuisances, cap: float) -> _Raked:
    """The shares nearest to 1/p, in entropy, with the reference's means and none over `cap`."""
    samples = run.split.samples
    x, names = _columns(samples)
    basis = Basis.of(x)
    panel = ModelColumns(x[samples.n_a :], basis)
    means = basis.totals(x[: samples.n_a], samples.weights_a / samples.weights_a.sum())
    start = np.mean(
        [run.inverse_p(i) for i, fit in enumerate(run.fits) if fit.joint or not i], axis=0
    )
    start /= start.sum()
    capped = Adjustment(upper=cap / start)

    def solved(penalty: float) -> tuple[Floats, Floats]:
        ridge = np.append(0, np.full(len(names), penalty))  # The weights' sum is never let go.
        shares = calibrate(panel, start, means, capped, ridge=ridge).weights
        return shares, np.abs(panel.totals(shares) - means)

    shares, misses = solved(0.0)
    reached = misses.max() < 10 * _REACHED and shares.min() > 1e-9 / len(shares)
    if not reached and np.isinf(cap):
        blamed = names[int(np.argmax(solved(_RIDGE)[1][1:]))]
        raise OverlapError(
            f"No positive weights give the {NONPROB} the reference's margins, least of all that of "
            f"{blamed}. Merge sparse levels or use fewer terms; {method('weights')} has "
            "1/pi as it is."
        )
    if not reached:
        shares, misses = solved(_RIDGE)
    worst = int(np.argmax(misses))
    return _Raked(shares, 0.0 if reached else float(misses[worst]), ["", *names][worst])


def _cost(fits: Fits, before: Floats, after: Floats, cap: float, raked: _Raked) -> dict[str, Any]:
    """What trimming did, which is also said in a warning."""
    samples = fits.samples
    shifts = {}
    for outcome in (outcome for outcome in samples.outcomes if outcome.answered.any()):
        y = outcome.values(outcome.y)[:, outcome.answered]
        old, new = (w[samples.rows_b][outcome.answered] for w in (before, after))
        mean = y @ old / old.sum()
        std_errors = np.sqrt((y - mean[:, None]) ** 2 @ old**2) / old.sum()
        moved = np.abs(y @ new / new.sum() - mean) / np.where(
            std_errors > 1e-12, std_errors, np.inf
        )
        shifts[outcome.name] = float(moved.max())
    most = max(shifts, key=shifts.__getitem__)
    sizes = [effective_size(w[~np.isnan(w)]) for w in (before, after)]
    rows = int((before > cap * (1 + 1e-9)).sum())
    if rows:
        missed = f"are missed by up to {raked.miss:.2%} of a column's range ({raked.worst})"
        warn(
            f"Trimming at {cap:,.4g} lowered {counted(rows, 'weight')}, and took the effective "
            f"size from {sizes[0]:,.0f} to {sizes[1]:,.0f}. The margins "
            f"{missed if raked.miss else 'still hold'}. The weighted means moved by up to "
            f"{shifts[most]:.2f} standard errors ({most}).",
            stacklevel=4,
        )
    return {
        "cap": cap,
        "rows_trimmed": rows,
        "effective_size_before": sizes[0],
        "effective_size_after": sizes[1],
        "largest_margin_gap": raked.miss,
        "shifts_in_std_errors": shifts,
    }
