"""Standard errors and intervals, pooled over imputations by Rubin's rules."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtri, stdtr, stdtrit

from pysurvdml._base.arrays import Floats, Mask


@dataclass(frozen=True)
class Table:
    """One estimator's values in one copy of the data. NaN marks what is not estimated."""

    estimate: Floats
    reference: Floats  # V_A / D^2
    nonprob: Floats  # V_B / D^2
    splitting: Floats  # The variance from the choice of folds; zero without repeats.
    df_reference: Floats
    df_nonprob: Floats
    low: Floats  # Limits that do not follow from the variance; NaN where the usual ones serve.
    high: Floats

    @property
    def variance(self) -> Floats:
        return self.reference + self.nonprob + self.splitting

    @classmethod
    def stacked(cls, tables: Sequence["Table"]) -> "Table":
        """With a row in each array for each table."""
        return cls(*map(np.array, zip(*(vars(table).values() for table in tables), strict=True)))

    @classmethod
    def mean_of(cls, tables: Sequence["Table"]) -> "Table":
        return cls(*(part.mean(axis=0) for part in vars(cls.stacked(tables)).values()))

    def part(self, entries: slice) -> "Table":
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
    estimate, error = mean.estimate, np.sqrt(np.maximum(variance, 0))
    low, high = limits(estimate, error, df, rule.level, logistic=proportion & (not rule.normal))
    # Limits of their own move outwards by what the copies and the repeats add to the error.
    added = error - np.sqrt(np.maximum(mean.reference + mean.nonprob, 0))
    added *= critical_value(df, rule.level)
    low = np.where(np.isnan(mean.low), low, np.minimum(mean.low - added, estimate))
    high = np.where(np.isnan(mean.high), high, np.maximum(mean.high + added, estimate))
    low, high = (np.where(proportion & clip, np.clip(end, 0, 1), end) for end in (low, high))
    return {
        "estimate": estimate,
        "std_error": error,
        "conf_low": low,
        "conf_high": high,
        "df": df,
        "std_error_reference": np.sqrt(np.maximum(mean.reference + 0 * error, 0)),
        "std_error_nonprob": np.sqrt(np.maximum(mean.nonprob, 0)),
        "fmi": np.where(np.isnan(error), np.nan, fmi),
    }


def satterthwaite(
    first: Floats,
    second: Floats,
    df_first: Floats | float,
    df_second: Floats | float,
    total: Floats | None = None,
) -> Floats:
    """The degrees of freedom of a sum of two variances. A part with none leaves none."""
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


def p_values(estimate: Floats, error: Floats, df: Floats) -> Floats:
    """Of the two-sided test that the truth is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * stdtr(np.where(df > 0, np.minimum(df, 1e10), np.nan), -np.abs(estimate / error))


def limits(
    estimate: Floats, error: Floats, df: Floats, level: float, *, logistic: Mask | bool
) -> tuple[Floats, Floats]:
    """t limits; where `logistic`, on the logit scale, which suits a rare outcome's skewed error.

    Within one error of 0 or 1 that scale would blow up, so such an estimate borrows the margins
    of one that lies an error away.
    """
    margin = critical_value(df, level) * error
    edge = np.minimum(error, 0.5)
    centre = np.clip(estimate, edge, 1 - edge)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = margin / (centre * (1 - centre))
        below, above = (expit(logit(centre) + step) - centre for step in (-reach, reach))
    skewed = logistic & (error > 0)
    return estimate + np.where(skewed, below, -margin), estimate + np.where(skewed, above, margin)


def _barnard_rubin(complete_df: Floats, missing_share: Floats, count: int) -> Floats:
    observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - missing_share)
    return 1 / (missing_share**2 / (count - 1) + 1 / np.where(np.isnan(observed), np.inf, observed))
