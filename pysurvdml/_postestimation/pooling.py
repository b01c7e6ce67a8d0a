"""One estimate over several samples, and the test that they agree.

Let y hold the k samples' estimates, and V their covariance matrix, which allows for a shared
reference and for people who recur. If all estimate one value, generalised least squares gives

    weights a = V^-1 1 / (1' V^-1 1),    common = a'y,    variance = a'V a,

and Cochran's Q = (y - common)' V^-1 (y - common) tests that they do. Q / (k - 1) is referred to F,
with Satterthwaite's degrees of freedom for the parts of V. Where those are many, that is the usual
chi-squared test.

The random-effects estimate puts V + tau^2 I in place of V. tau^2, the variance between the samples'
true values, is that which makes Q equal k - 1, or else zero (Paule and Mandel, Journal of Research
of the National Bureau of Standards 1982). Its interval is Hartung and Knapp's, with k - 1 degrees
of freedom, and a standard error that is never scaled down (Knapp and Hartung, Statistics in
Medicine 2003).
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import fdtrc

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import OptionError
from pysurvdml._base.wording import method, option
from pysurvdml._estimators.covariances import Covariances
from pysurvdml._estimators.few_events import FEW_EVENTS, limit_without_events
from pysurvdml._estimators.inference import Table, infer, limits
from pysurvdml._postestimation.record import TIDY_COLUMNS, Record
from pysurvdml._postestimation.storage import stored_blocks
from pysurvdml._postestimation.withholding import bases

_NUMBERS = TIDY_COLUMNS[3:]
_EMPTY = dict.fromkeys(_NUMBERS, np.nan)
_SINGULAR = 1e-10  # The least eigenvalue of a correlation matrix that can be inverted.
_AS_GOOD_AS_INFINITE = 1e10


def pooled_table(
    record: Record, estimator: str, covariances: Callable[[Ints], Covariances]
) -> pd.DataFrame:
    """What `Result.pooled` returns."""
    within = record.facts.domains_within
    if within is None or len(record.facts.samples or ()) < 2:
        raise OptionError(
            f"{method('pooled')} needs a fit of two or more samples, from {option('separately')}."
        )
    positions, found = record.entries.positions, {}
    domains = list(dict.fromkeys(within))
    for _, entries in stored_blocks(record):
        alike = defaultdict(list)
        for entry, (outcome, domain, term) in zip(entries, positions.T[entries], strict=True):
            alike[outcome, domains.index(within[domain]), term].append(entry)
        block = covariances(entries)
        for key, own in alike.items():
            found[key] = list(_pool(record, estimator, block, np.array(own)))
    rows = [
        {"outcome": record.outcomes[outcome], "domain": domains[domain], "estimator": estimator}
        | row
        | {"term": (record.terms[outcome] or [""])[term]}
        for outcome, domain, term in sorted(found)
        for row in found[outcome, domain, term]
    ]
    terms = ["term"] if record.has_terms else []
    return pd.DataFrame(rows, columns=[*TIDY_COLUMNS, *terms, "method", "p_value"])


def _pool(
    record: Record, estimator: str, block: Covariances, entries: Ints
) -> Iterator[dict[str, Any]]:
    """The two rows for one outcome, domain and term. Samples without an estimate take no part."""
    copies = [table.part(entries) for table in record.tables[estimator]]
    known = np.isfinite(Table.mean_of(copies).estimate)
    common, random, p_value = _EMPTY, _EMPTY, np.nan
    if known.any():
        copies = [table.part(known) for table in copies]
        samples = _Estimates(record, copies, block.among(entries[known]))
        samples = samples.allowing_for_few_events(estimator)
        if known.sum() == 1:
            common = samples.common(np.ones(1))
        elif samples.has_no_events:
            common = samples.without_events(estimator)
        elif samples.can_be_weighted:
            common = samples.common(_least_squares(samples.y, samples.covariance)[0])
            random, p_value = samples.random(common["df"]), samples.p_value()
    yield common | {"method": "common", "p_value": p_value}
    yield random | {"method": "random", "p_value": p_value}


def _least_squares(y: Floats, covariance: Floats) -> tuple[Floats, float]:
    """The weights a, and Q."""
    weights = np.linalg.solve(covariance, np.ones(len(y)))
    weights /= weights.sum()
    residuals = y - weights @ y
    return weights, float(residuals @ np.linalg.solve(covariance, residuals))


def _variance_between(y: Floats, covariance: Floats) -> float:
    """tau^2. Q falls as it grows, and is below k - 1 by the time that it is y's own variance."""

    def excess(tau_squared: float) -> float:
        return _least_squares(y, covariance + tau_squared * np.eye(len(y)))[1] - (len(y) - 1)

    if excess(0) <= 0:
        return 0.0
    most = 2 * float(np.var(y, ddof=1))
    return float(brentq(excess, 0, most, xtol=1e-14 * most))


@dataclass(frozen=True)
class _Estimates:
    """The samples' estimates of one quantity."""

    record: Record
    copies: list[Table]  # One for each imputed copy.
    block: Covariances

    @property
    def y(self) -> Floats:
        return Table.mean_of(self.copies).estimate

    @property
    def is_proportion(self) -> bool:
        return bool(self.record.proportions[self.block.entries[0]])

    @property
    def from_imputation(self) -> Floats:
        """The part of V that Rubin's rules add."""
        if (count := len(self.copies)) == 1:
            return np.zeros_like(self.block.nonprob)
        return (1 + 1 / count) * np.cov([one.estimate for one in self.copies], rowvar=False)

    @property
    def covariance(self) -> Floats:
        return np.asarray(np.sum(self.block.parts, axis=0) + self.from_imputation)

    @property
    def can_be_weighted(self) -> bool:
        """Not if a sample's variance is unknown or zero, or if two samples are the same people."""
        variances = self.covariance.diagonal()
        if not (variances > 0).all():
            return False
        correlation = self.covariance / np.sqrt(np.outer(variances, variances))
        return bool(np.linalg.eigvalsh(correlation)[0] > _SINGULAR)

    @property
    def has_no_events(self) -> bool:
        """Whether a proportion is 0 in every sample, or 1 in every sample."""
        return self.is_proportion and any(np.allclose(self.y, end, 0, 1e-12) for end in (0, 1))

    def _effective_bases(self, estimator: str) -> Floats:
        outcome, domain, _ = self.record.entries.positions[:, self.block.entries]
        count, effective = bases(self.record, estimator)
        return np.where(np.isnan(effective), count, effective)[outcome, domain]

    def allowing_for_few_events(self, estimator: str) -> "_Estimates":
        """A sample with few events has too small a variance, and would take all the weight.

        So it gets at least the variance that the proportion in all the samples implies.
        """
        if not self.is_proportion or len(self.y) == 1:
            return self
        sizes, shares = self._effective_bases(estimator), np.clip(self.y, 0, 1)
        overall = shares @ sizes / sizes.sum()
        shortfall = np.maximum(overall * (1 - overall) / sizes - self.covariance.diagonal(), 0)
        has_few = sizes * np.minimum(shares, 1 - shares) < FEW_EVENTS
        nonprob = self.block.nonprob + np.diag(np.where(has_few, shortfall, 0))
        return replace(self, block=replace(self.block, nonprob=nonprob))

    def without_events(self, estimator: str) -> dict[str, float]:
        """Clopper and Pearson's limit. If people may recur, the largest sample alone counts."""
        sizes = self._effective_bases(estimator)
        size = sizes.max() if self.record.settings.get("data_groups") else sizes.sum()
        reach = float(limit_without_events(size, self.record.rule.level))
        end = float(round(self.y[0]))
        ends = {"conf_low": max(end - reach, 0), "conf_high": min(end + reach, 1)}
        return {"estimate": end, "std_error": 0.0, **ends, "df": np.inf}

    def common(self, weights: Floats) -> dict[str, float]:
        copies = self.copies
        if len(weights) > 1:
            parts = [weights @ part @ weights for part in self.block.parts]
            rest = [*parts, *self._degrees_of_freedom(weights**2)]
            columns = (np.array([[weights @ one.estimate, *rest]]).T for one in copies)
            copies = [Table.with_usual_limits(*one) for one in columns]
        numbers = infer(copies, self.record.rule, self.is_proportion)
        return {key: float(numbers[key][0]) for key in _NUMBERS}

    def random(self, common_df: float) -> dict[str, float]:
        y, rule = self.y, self.record.rule
        covariance = self.covariance + _variance_between(y, self.covariance) * np.eye(len(y))
        weights = _least_squares(y, covariance)[0]
        estimate, std_error = weights @ y, np.sqrt(weights @ covariance @ weights)
        df = np.minimum(len(y) - 1.0, common_df)
        logistic = self.is_proportion and not rule.normal
        ends = np.array(limits(estimate, std_error, df, rule.level, logistic=logistic))
        numbers = [estimate, std_error, *(ends.clip(0, 1) if self.is_proportion else ends), df]
        return dict(zip(_NUMBERS, map(float, numbers), strict=True))

    def p_value(self) -> float:
        y, covariance = self.y, self.covariance
        weights, q = _least_squares(y, covariance)
        contrasts, imputations = len(y) - 1, len(self.copies)
        # Each part's share of Q's expectation. A shared reference has almost none: it cancels.
        residual_maker = np.linalg.solve(covariance, np.eye(len(y)) - weights)
        parts = (self.block.reference, self.block.nonprob, self.from_imputation)
        shares = np.array([np.trace(residual_maker @ part) / contrasts for part in parts])
        each_df = np.array([*self._degrees_of_freedom(np.ones(len(y))), max(imputations - 1, 1)])
        if (each_df == 0).any():
            return np.nan
        inverse_df = 0 if self.record.rule.normal else np.sum(shares**2 / each_df)
        return float(fdtrc(contrasts, 1 / max(inverse_df, 1 / _AS_GOOD_AS_INFINITE), q / contrasts))

    def _degrees_of_freedom(self, multipliers: Floats) -> tuple[float, float]:
        """Those of V_A and of V_B, summed over the samples with these multipliers."""
        record, mean = self.record, Table.mean_of(self.copies)
        reference = record.references[record.entries.positions[1, self.block.entries]]
        people = np.arange(len(multipliers))
        if record.settings.get("data_groups"):
            people = np.zeros_like(people)
        return (
            _welch(multipliers * mean.reference, mean.df_reference, reference),
            _welch(multipliers * mean.nonprob, mean.df_nonprob, people),
        )


def _welch(variances: Floats, df: Floats, sources: Ints) -> float:
    """Satterthwaite's rule over independent sources. Estimates from one source share its df."""
    if df.min() == 0 or not variances.sum() > 0:
        return float(df.min())
    shares = variances / variances.sum()
    inverse = sum(
        shares[sources == one].sum() ** 2 / df[sources == one].min() for one in {*sources}
    )
    return float(1 / inverse) if inverse else np.inf
