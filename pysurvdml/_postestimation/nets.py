"""Nets, mean scores and re-based shares, from a question's estimated shares and their covariances.

With s the shares of a question's levels in one domain, each of these is a ratio

    r = a's / b's,

where b is 1 for the levels in its base, and a is 1 for the levels of a net, or holds their scores.
By the delta method its gradient is g = (a - r b) / b's, and two such ratios have the covariance
g' Cov(s) g. Each imputed copy has its own r, so Rubin's rules apply as they do to a share.

The allowances for answers that do not vary are those of `_estimators/few_events.py`: exact limits
for a net that nobody gave, or everybody, and a borrowed variance for a score that all gave alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._estimators.covariances import Covariances
from pysurvdml._estimators.few_events import limit_without_events
from pysurvdml._estimators.inference import Table


@dataclass(frozen=True, eq=False)
class Ratios:
    """Some ratios of one question's shares, with one base, in every domain."""

    numerators: Floats  # a, with a row for each ratio.
    base: Mask  # b.
    copies: list[Table]  # The question's own entries, for each imputed copy.
    is_score: bool = False

    def _by_domain(self, values: Floats) -> Floats:
        """A row for each domain, and a column for each level."""
        return values.reshape(-1, len(self.base))

    @cached_property
    def _pooled(self) -> Table:
        return Table.mean_of(self.copies)

    @cached_property
    def _is_estimated(self) -> Mask:
        """By domain and level. A wave that lacks a level has no estimate, and its share is 0."""
        return ~np.isnan(self._by_domain(self._pooled.estimate))

    def _shares(self, table: Table) -> Floats:
        return np.where(self._is_estimated, self._by_domain(table.estimate), 0)

    def base_share(self, table: Table | None = None) -> Floats:
        """b's in each domain. It is NaN where nobody is in the base, or it is not positive."""
        share = self._shares(table or self._pooled) @ self.base
        return np.where((share > 0) & (self._is_given & self.base).any(axis=1), share, np.nan)

    def values(self, table: Table) -> Floats:
        """r, by domain and ratio."""
        values = self._shares(table) @ self.numerators.T / self.base_share(table)[:, None]
        has_a_level = self._is_estimated @ (self.numerators != 0).T
        return np.where(has_a_level | self.is_score, values, np.nan)

    @cached_property
    def _is_given(self) -> Mask:
        """By domain and level: whether anyone gave it. If not, its lower limit is exactly 0."""
        return self._is_estimated & (self._by_domain(self._pooled.low) != 0)

    @cached_property
    def _same_as_level(self) -> list[tuple[int, int]]:
        """The ratios that are one level's share as it stands, each with that level."""
        if self.is_score or not self.base.all():
            return []
        return [(at, int(a.argmax())) for at, a in enumerate(self.numerators) if a.sum() == 1]

    @cached_property
    def gradients(self) -> Floats:
        """g, by domain, ratio and level."""
        centred = self.numerators - self.values(self._pooled)[:, :, None] * self.base
        gradients = np.nan_to_num(centred / self.base_share()[:, None, None])
        for ratio, _ in self._same_as_level:
            gradients[:, ratio] = self.numerators[ratio]
        return gradients * self._is_estimated[:, None, :]

    @cached_property
    def _distribution(self) -> Floats:
        """The shares within the base, with none below zero."""
        shares = self._shares(self._pooled).clip(0) * self.base * self._is_given
        with np.errstate(invalid="ignore"):
            return shares / shares.sum(axis=1, keepdims=True)

    @property
    def score_variances(self) -> Floats:
        """The variance of people's scores in each domain."""
        return _variance(self.numerators[0], self._distribution)

    def tables(self, covariances: Covariances, effective: Floats, level: float) -> list[Table]:
        """For each imputed copy. `effective` has each domain's effective base."""
        values = [self.values(table) for table in self.copies]
        is_empty = np.isnan(np.mean(values, axis=0))
        parts = [self._variances(part) for part in covariances.parts]
        if self.is_score:
            parts[1] = parts[1] + self._borrowed_variance(effective)[:, None]
        for df in (self._pooled.df_reference, self._pooled.df_nonprob):
            parts.append(np.fmin.reduce(self._by_domain(df), axis=1, keepdims=True))
        parts += [*self._exact_limits(effective, level), np.zeros(is_empty.shape)]
        shared = [np.where(is_empty, np.nan, part) for part in parts]
        tables = []
        for own, table in zip(values, self.copies, strict=True):
            arrays = [np.where(is_empty, np.nan, own), *(part.copy() for part in shared)]
            for ratio, same in self._same_as_level:
                for array, source in zip(arrays, vars(table).values(), strict=True):
                    array[:, ratio] = self._by_domain(source)[:, same]
            tables.append(Table(*(array.ravel() for array in arrays)))
        return tables

    def _variances(self, covariance: Floats) -> Floats:
        """g' Cov(s) g, by domain and ratio."""
        domains, _, levels = self.gradients.shape
        within = np.einsum("didj->dij", covariance.reshape(domains, levels, domains, levels))
        within = np.where(self._is_estimated[:, :, None] & self._is_estimated[:, None], within, 0)
        return np.einsum("dri,dij,drj->dr", self.gradients, within, self.gradients).clip(0)

    def _exact_limits(self, effective: Floats, level: float) -> list[Floats]:
        """Clopper and Pearson's, where a net has no events or only events. Elsewhere NaN."""
        inside = (self.numerators == 1) & self.base
        no_events = ~(self._is_given @ inside.T) & (not self.is_score)
        only_events = ~(self._is_given @ (self.base & ~inside).T) & (not self.is_score)
        reach = limit_without_events(effective[:, None], level)
        return [
            np.select([no_events, only_events], [0, 1 - reach], np.nan),
            np.select([no_events, only_events], [reach, 1], np.nan),
        ]

    def _borrowed_variance(self, effective: Floats) -> Floats:
        """Where all of a domain gave one score, as if theirs varied as all the domains' do."""
        scores, given = self.numerators[0], self._is_given & self.base
        highest = np.where(given, scores, -np.inf).max(axis=1)
        is_alike = highest == np.where(given, scores, np.inf).min(axis=1)
        if not is_alike.any():
            return np.zeros(len(effective))
        mixture = np.nansum(self._distribution * effective[:, None], axis=0)
        return np.where(is_alike, _variance(scores, mixture / mixture.sum()) / effective, 0)


def _variance(scores: Floats, shares: Floats) -> Floats:
    mean = shares @ scores
    return (shares * (scores - mean[..., None]) ** 2).sum(axis=-1)
