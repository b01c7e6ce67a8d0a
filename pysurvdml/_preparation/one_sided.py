"""Labels of an outcome or a domain that one sample lacks, often through a difference of wording."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.labels import locate
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, nearest
from pysurvdml._preparation.stacked import Stacked

_SURPRISING = 4  # The rows expected of a label, above which its absence is hardly chance.


def check_outcome_levels(
    name: str, levels: Sequence[str], y: Floats, reference_y: Floats, remarks: Remarks
) -> None:
    """`y` and `reference_y` hold the answers given, as positions in `levels`."""
    counts = [np.bincount(part.astype(int), minlength=len(levels)) for part in (reference_y, y)]
    _report(name, levels, range(len(levels)), counts, remarks)


def check_compared_labels(stacked: Stacked, remarks: Remarks) -> None:
    """Look at each label that an outcome or a domain tests for."""
    spec = stacked.spec
    for expression in [*spec.outcomes, *spec.by, *spec.conditions]:
        for name, label in expression.compared_labels:
            values = stacked.columns[name]
            # A sample may hold the subset alone, but then it has the subset's label.
            if isinstance(values, pd.Categorical) and expression is not spec.subset:
                levels = list(values.categories)
                answers = [values.codes[rows] for rows in stacked.samples.values()]
                counts = [np.bincount(one[one >= 0], minlength=len(levels)) for one in answers]
                found = locate([label], levels)
                _report(name, levels, found[found >= 0].tolist(), counts, remarks)


def _report(
    name: str,
    levels: Sequence[str],
    wanted: Sequence[int],
    counts: Sequence[Ints],
    remarks: Remarks,
) -> None:
    """Remark on each `wanted` level that one sample lacks.

    `counts` has each level's number of rows in the reference, and then in the panel. An absence
    draws a warning if that sample has a label of its own, which may be another wording, or if too
    many rows were to be expected for it to be chance.
    """
    if not all(count.any() for count in counts):
        return
    in_a, in_b = counts
    for sample, here, there in ((REFERENCE, in_a, in_b), (NONPROB, in_b, in_a)):
        unmatched = [levels[code] for code in np.flatnonzero((here > 0) & (there == 0)).tolist()]
        for code in (code for code in wanted if there[code] and not here[code]):
            finding = f"The {sample} has no {levels[code]!r} in {name}, though the other has."
            expected = here.sum() * there[code] / there.sum()
            if unmatched or expected > _SURPRISING:
                others = unmatched or [levels[other] for other in np.flatnonzero(here).tolist()]
                remarks.warn(
                    finding,
                    "If it is worded otherwise there, give it one label. "
                    + nearest(levels[code], others),
                    topic=Topic.CODING,
                )
            else:
                remarks.note(
                    f"{finding} It is rare enough for that to be chance.", topic=Topic.CODING
                )
