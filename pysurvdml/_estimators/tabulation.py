"""From every cell's scores to tables of estimates and variances, and on request to covariances."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DataError
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.domain_fit import DomainFit, domain_fits
from pysurvdml._estimators.domain_rows import Estimate
from pysurvdml._estimators.inference import Table

Scorer = Callable[[DomainFit], Iterable[tuple[str, Estimate]]]


@dataclass(frozen=True)
class Entries:
    """The order of a table: by outcome, within that by domain, and within that by term."""

    terms: Sequence[Sequence[str]]  # Of each outcome; none for a mean.
    domains: int

    @cached_property
    def positions(self) -> Ints:
        """Three rows, with each entry's outcome, domain and term."""
        triples = [
            (outcome, domain, term)
            for outcome, terms in enumerate(self.terms)
            for domain in range(self.domains)
            for term in range(len(terms) or 1)
        ]
        return np.array(triples).T

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *((len(terms) or 1) * self.domains for terms in self.terms)]).tolist()

    def __len__(self) -> int:
        return self._starts[-1]

    def of(self, outcome: int, domain: int) -> slice:
        width = len(self.terms[outcome]) or 1
        start = self._starts[outcome] + domain * width
        return slice(start, start + width)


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


def make_tables(
    runs: Sequence[Nuisances],
    method: Method,
    entries: Entries,
    scorer: Scorer,
    wanted: set[tuple[int, int]] | None = None,
) -> dict[str, list[Table]]:
    """For each name that `scorer` gives, one table for each imputed copy."""
    by_copy = [
        [tabulate(domain_fits(run, method, wanted), entries, scorer) for run in repeats]
        for repeats in _by_copy(runs)
    ]
    if len({"hajek" in repeats[0] for repeats in by_copy}) > 1:
        raise DataError("The reference sample has the outcome in only some of the imputed copies.")
    names = dict.fromkeys(name for repeats in by_copy for one in repeats for name in one)
    if not names and wanted is None:
        raise DataError("No domain has enough answers to be estimated. Widen the domains.")
    empty = _empty(len(entries))
    return {
        name: [median_of_repeats([one.get(name, empty) for one in repeats]) for repeats in by_copy]
        for name in names
    }


def _by_copy(runs: Sequence[Nuisances]) -> list[list[Nuisances]]:
    copies = defaultdict(list)
    for run in runs:
        copies[run.split.imputation].append(run)
    return list(copies.values())


def _empty(size: int) -> Table:
    return Table(*np.full((len(fields(Table)), size), np.nan))


def tabulate(scored: Iterable[DomainFit], entries: Entries, scorer: Scorer) -> dict[str, Table]:
    """One table for each estimator. A cell's scores are let go before the next one's are formed."""
    tables: dict[str, Table] = defaultdict(lambda: _empty(len(entries)))
    for domain in scored:
        place, found = entries.of(domain.outcome_index, domain.index), dict(scorer(domain))
        for name, one in found.items():
            tables[name].estimate[place] = one.linearised.value
        known = {name: one for name, one in found.items() if one.has_error}
        for name, parts in zip(known, domain.variances(list(known.values())), strict=True):
            table, gaps = tables[name], 0 * known[name].linearised.value
            table.reference[place], table.nonprob[place] = (
                parts.reference + gaps,
                parts.nonprob + gaps,
            )
            table.splitting[place] = 0
            table.df_reference[place], table.df_nonprob[place] = (
                parts.df_reference,
                parts.df_nonprob,
            )
            if (limits := known[name].limits) is not None:
                table.low[place], table.high[place] = limits
    return dict(tables)


def median_of_repeats(tables: Sequence[Table]) -> Table:
    """The median estimate, and the median of (variance + squared distance from it).

    The mean parts of the variance are rescaled to that sum.
    """
    if len(tables) == 1:
        return tables[0]
    every = Table.stacked(tables)
    median = np.median(every.estimate, axis=0)
    distances = (every.estimate - median) ** 2
    variances = every.variance + distances
    mean = variances.mean(axis=0)
    scale = np.median(variances, axis=0) / np.where(mean > 0, mean, 1)
    return Table(
        median,
        scale * every.reference.mean(axis=0),
        scale * every.nonprob.mean(axis=0),
        scale * distances.mean(axis=0),
        every.df_reference[0],
        every.df_nonprob[0],
        np.median(every.low, axis=0),
        np.median(every.high, axis=0),
    )


def covariances(
    runs: Sequence[Nuisances],
    method: Method,
    entries: Entries,
    scorer: Scorer,
    tables: dict[str, list[Table]],
    chosen: Ints,
) -> dict[str, Covariances]:
    """The covariances among the `chosen` entries, for each estimator in `tables`.

    The scores give the correlations. The variances are those of `tables`, which allow for repeats
    and for each domain's own view of the design. That keeps the matrix valid, as a median taken
    entry by entry need not.
    """
    copies = _by_copy(runs)
    sums = {name: np.zeros((3, len(chosen), len(chosen))) for name in tables}
    for copy, repeats in enumerate(copies):
        raw = {name: np.zeros_like(part) for name, part in sums.items()}
        for run in repeats:
            for name, values, *parts in _raw_covariances(
                run, method, entries, scorer, tables, chosen
            ):
                distance = np.nan_to_num(values - tables[name][copy].estimate[chosen])
                raw[name] += [*parts, np.outer(distance, distance)]
        for name, table in ((name, one[copy]) for name, one in tables.items()):
            for position, part in enumerate((table.reference, table.nonprob, table.splitting)):
                sums[name][position] += _with_diagonal(raw[name][position], part[chosen])
    return {name: Covariances(chosen, *(parts / len(copies))) for name, parts in sums.items()}


def _raw_covariances(
    run: Nuisances,
    method: Method,
    entries: Entries,
    scorer: Scorer,
    names: Iterable[str],
    chosen: Ints,
) -> Iterator[tuple[str, Floats, Floats, Floats]]:
    """Each estimator's values, and their covariance from each sample."""
    wanted = set(zip(*entries.positions[:2, chosen].tolist(), strict=True))
    scored = defaultdict(list)
    for domain in domain_fits(run, method, wanted):
        for name, estimate in scorer(domain):
            if name in names and estimate.has_error:
                scored[name].append((domain, estimate))
    for name, pairs in scored.items():
        regions = pairs[0][0].rows.regions
        values = np.full(len(chosen), np.nan)
        z = np.zeros((len(regions.reach), len(chosen)), order="F")
        bases, u = None, None
        for domain, estimate in pairs:
            place = entries.of(domain.outcome_index, domain.index)
            slots = slice(*np.searchsorted(chosen, [place.start, place.stop]))
            own, linearised, rows = chosen[slots] - place.start, estimate.linearised, domain.rows
            values[slots], z[:, slots] = linearised.value[own], rows.full_z(linearised)[own].T
            part = rows.full_u(linearised, domain.all_inverse_p if estimate.finite else None)[own]
            u = np.zeros((len(chosen), part.shape[1])) if u is None else u
            u[slots] = part
            if estimate.denominator_rows is not None and name == "hajek":
                bases = np.zeros_like(z) if bases is None else bases
                bases[np.searchsorted(regions.reach, rows.design), slots] = (
                    estimate.denominator_rows[:, None]
                )
        assert u is not None
        reference: Floats = np.zeros((len(chosen),) * 2)
        if np.nan_to_num(z, copy=False).any() and not regions.samples.layout.census:
            reference = regions.samples.variance.within(regions.reach).covariance(z, bases)
        yield name, values, np.nan_to_num(reference), np.nan_to_num(u @ u.T)


def _with_diagonal(matrix: Floats, variances: Floats) -> Floats:
    own = matrix.diagonal()
    scale = np.sqrt(np.maximum(variances, 0) / np.where(own > 0, own, np.inf))
    rescaled = matrix * np.outer(scale, scale)
    np.fill_diagonal(rescaled, variances)
    return rescaled
