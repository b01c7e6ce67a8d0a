"""Covariances between estimates, which are formed only on request.

Two estimates have the covariance of their z's totals under the design, plus sum_B (1 - p) u u'.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.domain_fit import DomainFit, domain_fits
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.inference import Table
from pysurvdml._estimators.tabulation import Entries, Estimators, by_imputed_copy


@dataclass(frozen=True)
class Covariances:
    """The parts of one estimator's covariance among some entries, as means over imputed copies."""

    entries: Ints  # Sorted.
    reference: Floats
    nonprob: Floats
    splitting: Floats

    @property
    def parts(self) -> tuple[Floats, Floats, Floats]:
        return self.reference, self.nonprob, self.splitting

    def among(self, entries: Ints) -> "Covariances":
        block = np.ix_(*[np.searchsorted(self.entries, entries)] * 2)
        return Covariances(entries, *(part[block] for part in self.parts))


def covariances(
    runs: Sequence[Nuisances],
    method: Method,
    entries: Entries,
    estimators: Estimators,
    tables: dict[str, list[Table]],
    chosen: Ints,
) -> dict[str, Covariances]:
    """The covariances among the `chosen` entries, for each estimator in `tables`.

    The influence values give the correlations. The variances are those of `tables`, which allow for
    repeats and for each domain's own strata and clusters. That keeps the matrix positive
    semidefinite, which a median over repeats, taken entry by entry, need not be.
    """
    copies = by_imputed_copy(runs)
    sums = {name: np.zeros((3, len(chosen), len(chosen))) for name in tables}
    for copy, repeats in enumerate(copies):
        raw = {name: np.zeros_like(part) for name, part in sums.items()}
        for run in repeats:
            for name, found in _estimates(run, method, entries, estimators, tables, chosen):
                values, *parts = _from_influence_values(found, entries, chosen)
                distance = np.nan_to_num(values - tables[name][copy].estimate[chosen])
                raw[name] += [*parts, np.outer(distance, distance)]
        for name, table in ((name, one[copy]) for name, one in tables.items()):
            for position, part in enumerate((table.reference, table.nonprob, table.splitting)):
                sums[name][position] += _with_diagonal(raw[name][position], part[chosen])
    return {name: Covariances(chosen, *(parts / len(copies))) for name, parts in sums.items()}


def _estimates(
    run: Nuisances,
    method: Method,
    entries: Entries,
    estimators: Estimators,
    names: Iterable[str],
    chosen: Ints,
) -> Iterator[tuple[str, list[tuple[DomainFit, Estimate]]]]:
    """Each named estimator, in the domains that the chosen entries lie in."""
    wanted = set(zip(*entries.positions[:2, chosen].tolist(), strict=True))
    found = defaultdict(list)
    for domain in domain_fits(run, method, wanted):
        for name, estimate in estimators(domain):
            if name in names and estimate.has_std_error:
                found[name].append((domain, estimate))
    return iter(found.items())


def _from_influence_values(
    found: list[tuple[DomainFit, Estimate]], entries: Entries, chosen: Ints
) -> tuple[Floats, Floats, Floats]:
    """The chosen entries' values, and their covariances from the reference and from the panel."""
    samples, design_rows = found[0][0].samples, found[0][0].rows.domains.design_rows
    values = np.full(len(chosen), np.nan)
    z = np.zeros((len(design_rows), len(chosen)), order="F")
    are_ratios = all(estimate.denominator_rows is not None for _, estimate in found)
    denominators = np.zeros_like(z) if are_ratios else None
    panel_terms = np.zeros((len(chosen), samples.panel_units))
    for domain, estimate in found:
        place = entries.of(domain.outcome_index, domain.index)
        columns = slice(*np.searchsorted(chosen, [place.start, place.stop]))
        terms = chosen[columns] - place.start
        values[columns] = estimate.linearised.value[terms]
        z[:, columns] = domain.rows.z_on_all_rows(estimate.linearised)[terms].T
        panel_terms[columns] = domain.variance.panel_terms(estimate)[terms]
        if denominators is not None and estimate.denominator_rows is not None:
            own_rows = np.searchsorted(design_rows, domain.rows.design)
            denominators[own_rows, columns] = estimate.denominator_rows[:, None]
    reference: Floats = np.zeros((len(chosen),) * 2)
    if np.nan_to_num(z, copy=False).any() and not samples.layout.census:
        reference = samples.variance.within(design_rows).covariance(z, denominators)
    return values, np.nan_to_num(reference), np.nan_to_num(panel_terms @ panel_terms.T)


def _with_diagonal(matrix: Floats, variances: Floats) -> Floats:
    """The same correlations, with these variances."""
    own = matrix.diagonal()
    scale = np.sqrt(np.maximum(variances, 0) / np.where(own > 0, own, np.inf))
    rescaled = matrix * np.outer(scale, scale)
    np.fill_diagonal(rescaled, variances)
    return rescaled
