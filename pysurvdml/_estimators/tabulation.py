"""Tables of every outcome's estimates and variances in every domain, for each estimator.

With repeated cross-fitting, the estimate is the median over the repeats. Its variance is the median
of each repeat's variance plus its squared distance from that estimate (Chernozhukov et al.,
Econometrics Journal 2018).
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DataError
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.domain_fit import DomainFit, domain_fits
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.inference import Table

Estimators = Callable[[DomainFit], Iterable[tuple[str, Estimate]]]  # Gives each one, by name.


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


def make_tables(
    runs: Sequence[Nuisances],
    method: Method,
    entries: Entries,
    estimators: Estimators,
    wanted: set[tuple[int, int]] | None = None,
) -> dict[str, list[Table]]:
    """For each estimator, one table for each imputed copy."""
    by_copy = [
        [_tabulate(domain_fits(run, method, wanted), entries, estimators) for run in repeats]
        for repeats in by_imputed_copy(runs)
    ]
    if len({"hajek" in repeats[0] for repeats in by_copy}) > 1:
        raise DataError("The reference sample has the outcome in only some of the imputed copies.")
    names = dict.fromkeys(name for repeats in by_copy for one in repeats for name in one)
    if not names and wanted is None:
        raise DataError("No domain has enough answers to be estimated. Widen the domains.")
    empty = _empty(len(entries))
    shares = [
        entries.of(index, domain)
        for index, outcome in enumerate(runs[0].split.samples.outcomes)
        for domain in range(entries.domains)
        if outcome.levels
    ]
    return {
        name: [
            median_of_repeats([one.get(name, empty) for one in repeats], shares)
            for repeats in by_copy
        ]
        for name in names
    }


def by_imputed_copy(runs: Sequence[Nuisances]) -> list[list[Nuisances]]:
    """Each imputed copy's repeats."""
    copies = defaultdict(list)
    for run in runs:
        copies[run.split.imputation].append(run)
    return list(copies.values())


def _empty(size: int) -> Table:
    return Table(*np.full((len(fields(Table)), size), np.nan))


def _tabulate(
    domains: Iterable[DomainFit], entries: Entries, estimators: Estimators
) -> dict[str, Table]:
    """One table for each estimator. Only one domain's influence values are held at a time."""
    tables: dict[str, Table] = defaultdict(lambda: _empty(len(entries)))
    for domain in domains:
        place, found = entries.of(domain.outcome_index, domain.index), dict(estimators(domain))
        for name, one in found.items():
            tables[name].estimate[place] = one.linearised.value
        known = {name: one for name, one in found.items() if one.has_std_error}
        for name, parts in zip(known, domain.variance.of(list(known.values())), strict=True):
            table, is_empty = tables[name], ~np.isfinite(known[name].linearised.value)
            table.reference[place] = np.where(is_empty, np.nan, parts.reference)
            table.nonprob[place] = np.where(is_empty, np.nan, parts.nonprob)
            table.splitting[place] = 0
            table.df_reference[place] = parts.df_reference
            table.df_nonprob[place] = parts.df_nonprob
            table.skewness[place] = parts.skewness
            if (limits := known[name].limits) is not None:
                table.low[place], table.high[place] = limits
    return dict(tables)


def median_of_repeats(tables: Sequence[Table], shares: Iterable[slice] = ()) -> Table:
    """One table from several repeats'. Each of `shares` is one question's levels in one domain."""
    if len(tables) == 1:
        return tables[0]
    every = Table.stacked(tables)
    median = np.median(every.estimate, axis=0)
    for levels in shares:
        median[levels] = _adding_up(median[levels], every.estimate[:, levels])
    distances = (every.estimate - median) ** 2
    variances = every.variance + distances
    # The three parts of the variance are means over the repeats, rescaled to sum to the median.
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
        every.skewness.mean(axis=0),
    )


def _adding_up(medians: Floats, repeats: Floats) -> Floats:
    """Medians of shares need not sum to 1, so they are moved towards the means, which do.

    Only those on the far side of their mean move, so each stays within the repeats' range.
    """
    excess = medians.sum() - repeats.sum(axis=1).mean()
    room = np.maximum(np.sign(excess) * (medians - repeats.mean(axis=0)), 0)
    return medians - excess * room / room.sum() if room.sum() > 0 else medians
