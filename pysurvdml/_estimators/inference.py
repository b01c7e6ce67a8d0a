"""Standard errors, degrees of freedom and intervals.

An interval is the estimate plus and minus t times its standard error. The degrees of freedom are
Satterthwaite's for V_A + V_B: (V_A + V_B)^2 / (V_A^2 / df_A + V_B^2 / df_B). The paper's normal
intervals are an option. Imputed copies are pooled by Rubin's rules, in which the variance is
W + (1 + 1/M) B for the mean variance W within the M copies and the variance B between them, with
Barnard and Rubin's degrees of freedom (Biometrika, 1999).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtri, stdtr, stdtrit

from pysurvdml._base.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Table:
    """One estimator's values in one copy of the data. NaN marks what is not estimated."""

    estimate: Floats
    reference: Floats  # V_A
    nonprob: Floats  # V_B
    splitting: Floats  # The variance from the choice of folds; zero without repeats.
    df_reference: Floats
    df_nonprob: Floats
    low: Floats  # As `Estimate.limits`: NaN for the usual limit, and infinite for an unknown one.
    high: Floats
    skewness: Floats  # Of the panel's part of the error. Zero or NaN leaves the interval symmetric.

    @property
    def variance(self) -> Floats:
        return self.reference + self.nonprob + self.splitting

    @property
    def is_skewed(self) -> bool:
        return bool(np.nan_to_num(self.skewness).any())

    @classmethod
    def with_usual_limits(cls, estimate: Floats, *variances_and_df: Floats) -> "Table":
        """Of estimates whose intervals follow from their standard errors."""
        return cls(estimate, *variances_and_df, *np.full((3, len(estimate)), np.nan))

    @classmethod
    def stacked(cls, tables: Sequence["Table"]) -> "Table":
        """With a row in each array for each table."""
        return cls(*map(np.array, zip(*(vars(table).values() for table in tables), strict=True)))

    @classmethod
    def mean_of(cls, tables: Sequence["Table"]) -> "Table":
        return cls(*(part.mean(axis=0) for part in vars(cls.stacked(tables)).values()))

    def part(self, entries: slice | Ints | Mask) -> "Table":
        return Table(*(part[entries] for part in vars(self).values()))


@dataclass(frozen=True)
class IntervalRule:
    level: float
    normal: bool


def infer(
    copies: Sequence[Table],
    rule: IntervalRule,
    proportion: Mask | bool = False,
    *,
    clip: bool = True,
) -> dict[str, Floats]:
    """The columns of a tidy table, from one table for each imputed copy."""
    count = len(copies)
    mean = Table.mean_of(copies)
    within = variance = mean.variance
    df = satterthwaite(mean.reference, mean.nonprob, mean.df_reference, mean.df_nonprob, within)
    fmi = np.full(len(within), np.nan)
    if count > 1:
        between = np.var([table.estimate for table in copies], axis=0, ddof=1)
        variance = within + (1 + 1 / count) * between
        with np.errstate(divide="ignore", invalid="ignore"):
            missing_share = np.where(variance > 0, 1 - within / variance, 0)
            df = np.where(df > 0, _barnard_rubin(df, missing_share, count), 0)
        fmi = missing_share + (1 - missing_share) * 2 / (df + 3)
    df = np.where(np.isnan(variance), np.nan, np.where(rule.normal & (df > 0), np.inf, df))
    estimate, std_error = mean.estimate, np.sqrt(np.maximum(variance, 0))
    low, high = limits(estimate, std_error, df, rule.level, logistic=proportion & (not rule.normal))
    if not rule.normal:
        reach = _reach_for_skewness(mean, variance, rule.level)
        low, high = low + np.minimum(reach, 0), high + np.maximum(reach, 0)
    # Limits that were given move outwards by what the copies and the repeats add to the margin of
    # error.
    added = std_error - np.sqrt(np.maximum(mean.reference + mean.nonprob, 0))
    added = np.where(np.isnan(std_error), 0, added * critical_value(df, rule.level))
    low = np.where(np.isnan(mean.low), low, np.minimum(mean.low - added, estimate))
    high = np.where(np.isnan(mean.high), high, np.maximum(mean.high + added, estimate))
    low, high = (np.where(np.isinf(end), np.nan, end) for end in (low, high))
    low, high = (np.where(proportion & clip, np.clip(end, 0, 1), end) for end in (low, high))
    parts = {
        "std_error_reference": np.sqrt(np.maximum(mean.reference, 0)),
        "std_error_nonprob": np.sqrt(np.maximum(mean.nonprob, 0)),
        "fmi": fmi,
    }
    return {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": low,
        "conf_high": high,
        "df": df,
        **{name: np.where(np.isnan(std_error), np.nan, part) for name, part in parts.items()},
    }


def satterthwaite(
    first: Floats,
    second: Floats,
    df_first: Floats | float,
    df_second: Floats | float,
    total: Floats | None = None,
) -> Floats:
    """The degrees of freedom of a sum of two variances. If either has none, the sum has none."""
    total = first + second if total is None else total
    with np.errstate(divide="ignore", invalid="ignore"):
        alone = [df * (total / part) ** 2 for part, df in ((first, df_first), (second, df_second))]
        one, other = (np.where(np.isnan(df), np.inf, df) for df in alone)
        df = np.where(np.isinf(other), one, 1 / (1 / one + 1 / other))
    least = np.minimum(df_first, df_second)
    return np.where((least == 0) | (total == 0), least, df)


def critical_value(df: Floats | float, level: float) -> Floats:
    """The quantile of t; NaN without degrees of freedom."""
    tail = (1 + level) / 2
    return np.where(np.greater(df, 1e10), ndtri(tail), stdtrit(np.where(df, df, np.nan), tail))


def p_values(estimate: Floats, std_error: Floats, df: Floats) -> Floats:
    """Of the two-sided test that the truth is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * stdtr(
            np.where(df > 0, np.minimum(df, 1e10), np.nan), -np.abs(estimate / std_error)
        )


def limits(
    estimate: Floats, std_error: Floats, df: Floats, level: float, *, logistic: Mask | bool
) -> tuple[Floats, Floats]:
    """t limits. Where `logistic` they are on the logit scale, which suits a rare outcome.

    Within one standard error of 0 or 1 that scale would give far too wide an interval. Such an
    estimate takes the margins of error of one that lies a standard error from the edge.
    """
    margin = critical_value(df, level) * std_error
    edge = np.minimum(std_error, 0.5)
    centre = np.clip(estimate, edge, 1 - edge)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = margin / (centre * (1 - centre))
        below, above = (expit(logit(centre) + step) - centre for step in (-reach, reach))
    skewed = logistic & (std_error > 0)
    return estimate + np.where(skewed, below, -margin), estimate + np.where(skewed, above, margin)


def _reach_for_skewness(table: Table, variance: Floats, level: float) -> Floats:
    """How much further the limit on the side of the long tail lies.

    It is the first Cornish-Fisher term of a studentised mean, which is no guide beyond a skewness
    of 1. The other limit stays, since the skewness is only roughly known.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        skewness = np.nan_to_num(table.skewness * (table.nonprob / variance) ** 1.5).clip(-1, 1)
        return np.sqrt(variance.clip(0)) * skewness * (2 * ndtri((1 + level) / 2) ** 2 + 1) / 6


def _barnard_rubin(complete_df: Floats, missing_share: Floats, count: int) -> Floats:
    observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - missing_share)
    return 1 / (missing_share**2 / (count - 1) + 1 / np.where(np.isnan(observed), np.inf, observed))
