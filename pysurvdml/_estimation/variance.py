"""From z and u columns to covariance matrices, and from repeated splits to one answer."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import DataError
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimation.estimators import Cell, cells
from pysurvdml._estimation.score import Score


@dataclass(frozen=True)
class Table:
    """One estimator's values in every outcome and domain, with the parts of their covariance.

    Entries run through the domains within each outcome. NaN marks what is not estimated.
    """

    estimate: Floats
    reference: Floats  # V_A / D^2
    nonprob: Floats  # V_B / D^2
    splitting: Floats  # From the choice of folds; zero without repeats.

    @property
    def covariance(self) -> Floats:
        return self.reference + self.nonprob + self.splitting


def make_tables(
    runs: Sequence[Nuisances], method: Method, scorer: Callable[[Cell], Iterable[tuple[str, Score]]]
) -> dict[str, list[Table]]:
    """For each name that `scorer` gives, one table for each imputed copy."""
    by_copy: dict[int, list[dict[str, Table]]] = {}
    for run in runs:
        scored = (
            (name, cell, score) for cell in cells(run, method) for name, score in scorer(cell)
        )
        by_copy.setdefault(run.split.imputation, []).append(tabulate(scored))
    if len({frozenset(repeats[0]) for repeats in by_copy.values()}) > 1:
        raise DataError("The reference sample has the outcome in only some of the imputed copies.")
    return {
        name: [median_of_repeats([one[name] for one in repeats]) for repeats in by_copy.values()]
        for name in by_copy[0][0]
    }


def tabulate(scored: Iterable[tuple[str, Cell, Score]]) -> dict[str, Table]:
    """One table for each estimator."""
    by_name = defaultdict(list)
    for name, cell, score in scored:
        by_name[name].append((cell, score))
    # The naive mean takes its rows as a simple random sample of a vast population.
    return {name: _table(by_name.pop(name), finite=name != "naive") for name in list(by_name)}


def _table(entries: list[tuple[Cell, Score]], *, finite: bool) -> Table:
    samples = entries[0][0].samples
    domains = len(samples.domains.labels)
    size = len(samples.outcomes) * domains
    places = [cell.outcome_index * domains + cell.domain for cell, _ in entries]
    z = np.empty((len(samples.layout.weights), len(entries)))
    u = np.empty((len(entries), samples.n_b))
    for position, (cell, score) in enumerate(entries):
        z[:, position] = score.z
        np.multiply(score.u, np.sqrt(1 - cell.p_b) if finite else 1, out=u[position])
    estimate = np.full(size, np.nan)
    estimate[places] = [score.value for _, score in entries]
    reference, nonprob = np.full((2, size, size), np.nan)
    reference[np.ix_(places, places)] = samples.variance.covariance(z) if z.any() else 0
    nonprob[np.ix_(places, places)] = u @ u.T
    return Table(estimate, reference, nonprob, np.zeros((size, size)))


def median_of_repeats(tables: Sequence[Table]) -> Table:
    """The median estimate, and the median of (variance + squared distance from it).

    The mean covariance parts are rescaled to that variance, which keeps the matrix valid; a
    median taken entry by entry need not be.
    """
    if len(tables) == 1:
        return tables[0]
    estimates = np.array([table.estimate for table in tables])
    median = np.median(estimates, axis=0)
    distances = estimates - median
    variances = np.array([table.covariance.diagonal() for table in tables]) + distances**2
    mean = variances.mean(axis=0)
    scale = np.sqrt(np.median(variances, axis=0) / np.where(mean > 0, mean, 1))
    rescale = np.outer(scale, scale)
    return Table(
        median,
        rescale * np.mean([table.reference for table in tables], axis=0),
        rescale * np.mean([table.nonprob for table in tables], axis=0),
        rescale * (distances.T @ distances) / len(tables),
    )
