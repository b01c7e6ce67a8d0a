"""Signs that a fit should not be taken at its word."""

from collections.abc import Sequence

import numpy as np

from pysurvdml._base.notes import NONPROB, Remarks, counted, listing
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimation.estimators import Cell, cells
from pysurvdml._estimation.variance import Table

_SIZE_RATIO_LIMITS = (0.8, 1.25)
_FEW_ROWS = 5
_FEW_EVENTS = 10


def size_ratio(runs: Sequence[Nuisances]) -> float:
    """Nb / Na, which is near 1 when the selection model is sound."""
    pairs = [(run.p[0], run.split.samples) for run in runs]
    return float(np.mean([(1 / p[one.n_a :]).sum() / one.weights.sum() for p, one in pairs]))


def check_fit(runs: Sequence[Nuisances], dr2: Table, method: Method, remarks: Remarks) -> None:
    """Look over all the selection probabilities, and the first run's estimates."""
    ratio = size_ratio(runs)
    if not _SIZE_RATIO_LIMITS[0] < ratio < _SIZE_RATIO_LIMITS[1]:
        remarks.warn(
            f"The weighted {NONPROB} is {ratio:.3g} times the size of the population (Nb/Na), not "
            "about 1. The selection model fits badly, or the samples overlap too little."
        )
    if floored := max(int(run.floored[run.split.samples.n_a :].sum()) for run in runs):
        remarks.warn(
            f"In {counted(floored, 'row')} of the {NONPROB}, the selection probability was raised "
            f"to its floor, {method.floor:g} of the average. predictions() marks them."
        )
    if floored := max(int(run.floored[: run.split.samples.n_a].sum()) for run in runs):
        remarks.note(
            f"In {counted(floored, 'reference row')}, the selection probability was raised to its "
            "floor, which affects TMLE alone. predictions() marks them."
        )
    if capped := max(int(run.capped.sum()) for run in runs):
        remarks.note(
            f"In {counted(capped, 'row')}, the selection probability was lowered to 1. "
            "predictions() marks them."
        )
    doubts: dict[str, list[str]] = {}
    for cell in cells(runs[0], method):
        domains = cell.samples.domains.labels
        place = cell.outcome_index * len(domains) + cell.domain
        name = cell.outcome.name + (f" in {domains[cell.domain]}" if len(domains) > 1 else "")
        for doubt in _doubts(cell, dr2, place):
            doubts.setdefault(doubt, []).append(name)
    for doubt, names in doubts.items():
        remarks.warn(f"For {listing(names)}, {doubt}")


def _doubts(cell: Cell, dr2: Table, place: int) -> list[str]:
    found = []
    y = cell.outcome.y[cell.in_b]
    if cell.outcome.proportion and not 0 <= round(dr2.estimate[place], 12) <= 1:
        found.append("dr2 lies outside [0, 1]. tmle2 cannot, and is the one to report.")
    carried = ((1 - cell.p_b) * np.square(cell.residuals(cell.m) / cell.p_b))[cell.in_b]
    matters = dr2.nonprob[place, place] > 0.2 * dr2.covariance[place, place]
    few = min(_FEW_ROWS, 1 + len(y) // 100)
    if len(y) < 2 * _FEW_EVENTS:
        found.append(
            f"the {NONPROB} has under {2 * _FEW_EVENTS} rows, so the interval is unreliable."
        )
    elif cell.outcome.proportion and min(y.sum(), (1 - y).sum()) < _FEW_EVENTS:
        found.append(
            f"the {NONPROB} has under {_FEW_EVENTS} events (or non-events), so the interval may be "
            "too narrow."
        )
    elif matters and np.partition(carried, -few)[-few:].sum() > carried.sum() / 2:
        found.append(
            f"{_FEW_ROWS} rows or fewer carry over half of the variance from the {NONPROB}, so the "
            "estimate and its error are unstable. diagnostics() lists them."
        )
    if np.ptp(cell.samples.layout.cluster[cell.samples.rows_a][cell.in_a]) == 0:
        found.append("the reference rows lie in one cluster, so their variance is understated.")
    return found
