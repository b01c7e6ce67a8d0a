"""Covariances between estimates, which are formed only on request.

Two estimates have the covariance of their z's totals under the design, plus sum_B (1 - p) u u'.
That holds across banners and across samples too. Estimates against different references share no z,
and samples share u only in the people, or panel clusters, that are in both.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.domain_fit import DomainFit, domain_fits
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.inference import Table
from pysurvdml._estimators.tabulation import Entries, Estimators, by_imputed_copy
from pysurvdml._preparation.samples import Samples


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


@dataclass(frozen=True)
class Source:
    """Where some of a result's estimates come from: one sample, divided into domains one way."""

    runs: Sequence[Nuisances]
    method: Method
    entries: Entries
    estimators: Estimators
    places: Ints  # The result's entry for each of its own.
    # With several samples, a code for each input row that is the same wherever that person recurs.
    units: Ints | None = None
    first_copy: int = 0  # The imputed copy that goes with the result's first.

    @cached_property
    def _copies(self) -> list[list[Nuisances]]:
        return by_imputed_copy(self.runs)

    def repeats(self, copy: int) -> list[Nuisances]:
        return self._copies[(copy + self.first_copy) % len(self._copies)]

    def units_of(self, samples: Samples) -> Ints:
        """The code of each of the panel's clusters, or else of each row in use."""
        if self.units is None:
            return np.arange(samples.panel_units)
        if samples.panel_clusters is None:
            return self.units[samples.rows_b]
        codes = np.empty(samples.panel_units, dtype=np.intp)
        codes[samples.panel_clusters] = self.units[samples.rows_b]
        return codes


@dataclass(frozen=True)
class _Found:
    """An estimate in one domain, of which some values are wanted."""

    domain: DomainFit
    estimate: Estimate
    terms: Ints  # Those values' positions in the estimate,
    columns: Ints  # and among the chosen entries.
    units: Ints


def covariances(
    sources: Sequence[Source], tables: dict[str, list[Table]], chosen: Ints
) -> dict[str, Covariances]:
    """The covariances among the `chosen` entries, for each estimator in `tables`.

    The influence values give the correlations. The variances are those of `tables`, which allow for
    repeats and for each domain's own strata and clusters. That keeps the matrix positive
    semidefinite, which a median over repeats, taken entry by entry, need not be.
    """
    copies = len(next(iter(tables.values())))
    sums = {name: np.zeros((3, len(chosen), len(chosen))) for name in tables}
    for copy in range(copies):
        raw = {name: np.zeros_like(part) for name, part in sums.items()}
        for runs in zip(*(source.repeats(copy) for source in sources), strict=True):
            found = defaultdict(list)
            for source, run in zip(sources, runs, strict=True):
                for name, one in _estimates(source, run, tables, chosen):
                    found[name].append(one)
            for name, own in found.items():
                values, *parts = _from_influence_values(own, len(chosen))
                distance = np.nan_to_num(values - tables[name][copy].estimate[chosen])
                raw[name] += [*parts, np.outer(distance, distance)]
        for name, table in ((name, one[copy]) for name, one in tables.items()):
            for position, part in enumerate((table.reference, table.nonprob, table.splitting)):
                sums[name][position] += _with_diagonal(raw[name][position], part[chosen])
    return {name: Covariances(chosen, *(parts / copies)) for name, parts in sums.items()}


def _estimates(
    source: Source, run: Nuisances, names: Collection[str], chosen: Ints
) -> Iterator[tuple[str, _Found]]:
    """Each named estimator, in the domains that the chosen entries lie in."""
    is_chosen = np.isin(source.places, chosen)
    wanted = set(zip(*source.entries.positions[:2, is_chosen].tolist(), strict=True))
    units = source.units_of(run.split.samples)
    for domain in domain_fits(run, source.method, wanted):
        place = source.entries.of(domain.outcome_index, domain.index)
        terms = np.flatnonzero(is_chosen[place])
        columns = np.searchsorted(chosen, source.places[place][terms])
        for name, estimate in source.estimators(domain):
            if name in names and estimate.has_std_error:
                yield name, _Found(domain, estimate, terms, columns, units)


def _from_influence_values(found: list[_Found], count: int) -> tuple[Floats, Floats, Floats]:
    """The chosen entries' values, and their covariances from the reference and from the panel."""
    values = np.full(count, np.nan)
    panel_terms = np.zeros((count, max(one.units.max() for one in found) + 1))
    by_design = defaultdict(list)
    for one in found:
        values[one.columns] = one.estimate.linearised.value[one.terms]
        own_terms = one.domain.variance.panel_terms(one.estimate)[one.terms]
        panel_terms[np.ix_(one.columns, one.units)] = own_terms
        by_design[id(one.domain.samples.reference.design)].append(one)
    reference = np.zeros((count, count))
    for sharing in by_design.values():
        columns = np.concatenate([one.columns for one in sharing])
        reference[np.ix_(columns, columns)] = _design_covariance(sharing)
    return values, np.nan_to_num(reference), np.nan_to_num(panel_terms @ panel_terms.T)


def _design_covariance(found: list[_Found]) -> Floats:
    """That of the totals of z, among estimates that have one reference."""
    samples, count = found[0].domain.samples, sum(len(one.terms) for one in found)
    if samples.layout.census:
        return np.zeros((count, count))
    is_reached = np.zeros(len(samples.layout.weights), dtype=bool)
    for domains in {one.domain.rows.domains for one in found}:
        is_reached[domains.design_rows] = True
    design_rows = np.flatnonzero(is_reached)
    z = np.zeros((len(design_rows), count), order="F")
    are_ratios = all(one.estimate.denominator_rows is not None for one in found)
    denominators = np.zeros_like(z) if are_ratios else None
    end = 0
    for one in found:
        rows, columns = one.domain.rows, slice(end, end + len(one.terms))
        own, end = rows.domains.design_rows, columns.stop
        places = slice(None) if len(own) == len(z) else np.searchsorted(design_rows, own)
        z[places, columns] = rows.z_on_all_rows(one.estimate.linearised)[one.terms].T
        if denominators is not None and (counted := one.estimate.denominator_rows) is not None:
            denominators[np.searchsorted(design_rows, rows.design), columns] = counted[:, None]
    if not np.nan_to_num(z, copy=False).any():
        return np.zeros((count, count))
    return samples.variance.within(design_rows).covariance(z, denominators)


def _with_diagonal(matrix: Floats, variances: Floats) -> Floats:
    """The same correlations, with these variances."""
    own = matrix.diagonal()
    scale = np.sqrt(np.maximum(variances, 0) / np.where(own > 0, own, np.inf))
    rescaled = matrix * np.outer(scale, scale)
    np.fill_diagonal(rescaled, variances)
    return rescaled
