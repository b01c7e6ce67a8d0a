"""Standard errors and intervals, pooled over imputations by Rubin's rules."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtri, stdtrit

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._estimation.variance import Table


@dataclass(frozen=True)
class IntervalRule:
    level: float
    normal: bool
    design_df: float


def infer(
    copies: Sequence[Table],
    rule: IntervalRule,
    proportion: Mask | bool = False,
    *,
    clip: bool = True,
) -> dict[str, Floats]:
    """The columns of a tidy table, from one table for each imputed copy."""
    count = len(copies)
    estimates = np.array([table.estimate for table in copies])
    reference = np.mean([table.reference.diagonal() for table in copies], axis=0)
    nonprob = np.mean([table.nonprob.diagonal() for table in copies], axis=0)
    within = np.mean([table.covariance.diagonal() for table in copies], axis=0)
    variance = pooled_covariance(copies).diagonal()
    fmi = np.full(len(within), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Satterthwaite, with infinite degrees of freedom for the nonprobability part.
        df = np.where(reference > 0, rule.design_df * (within / reference) ** 2, np.inf)
        if count > 1:
            missing_share = np.where(variance > 0, 1 - within / variance, 0)
            df = _barnard_rubin(df, missing_share, count)
            fmi = missing_share + (1 - missing_share) * 2 / (df + 3)
    df = np.where(np.isnan(variance), np.nan, np.inf if rule.normal else df)
    estimate, error = estimates.mean(axis=0), np.sqrt(np.maximum(variance, 0))
    low, high = limits(estimate, error, df, rule.level, logistic=proportion & (not rule.normal))
    low, high = (np.where(proportion & clip, np.clip(end, 0, 1), end) for end in (low, high))
    return {
        "estimate": estimate,
        "std_error": error,
        "conf_low": low,
        "conf_high": high,
        "df": df,
        "std_error_reference": np.where(np.isnan(error), np.nan, np.sqrt(np.maximum(reference, 0))),
        "std_error_nonprob": np.sqrt(np.maximum(nonprob, 0)),
        "fmi": np.where(np.isnan(error), np.nan, fmi),
    }


def limits(
    estimate: Floats, error: Floats, df: Floats, level: float, *, logistic: Mask | bool
) -> tuple[Floats, Floats]:
    """t limits; where `logistic`, on the logit scale, which suits a rare outcome's skewed error.

    Within one error of 0 or 1 that scale would blow up, so such an estimate borrows the margins
    of one that lies an error away.
    """
    tail = (1 + level) / 2
    margin = np.where(df > 1e10, ndtri(tail), stdtrit(df, tail)) * error
    edge = np.minimum(error, 0.5)
    centre = np.clip(estimate, edge, 1 - edge)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = margin / (centre * (1 - centre))
        below, above = (expit(logit(centre) + step) - centre for step in (-reach, reach))
    skewed = logistic & (error > 0)
    return estimate + np.where(skewed, below, -margin), estimate + np.where(skewed, above, margin)


def pooled_covariance(copies: Sequence[Table]) -> Floats:
    """The mean covariance within copies, plus that between them."""
    count = len(copies)
    within = np.mean([table.covariance for table in copies], axis=0)
    if count == 1:
        return within
    estimates = np.array([table.estimate for table in copies])
    deviations = estimates - estimates.mean(axis=0)
    return within + (1 + 1 / count) * (deviations.T @ deviations) / (count - 1)


def _barnard_rubin(complete_df: Floats, missing_share: Floats, count: int) -> Floats:
    observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - missing_share)
    return 1 / (missing_share**2 / (count - 1) + 1 / np.where(np.isnan(observed), np.inf, observed))


def contrast_tables(
    copies: Sequence[Table], first: int, second: int, *, ratio: bool
) -> list[Table]:
    """The difference or the ratio of two entries. A ratio is linearised at the pooled estimates."""
    places = [first, second]
    pooled = np.mean([table.estimate[places] for table in copies], axis=0)
    value, gradient = pooled[0] - pooled[1], np.array([[1.0, -1.0]])
    if ratio:
        divisor = pooled[1] or np.nan
        value = pooled[0] / divisor
        gradient = np.array([[1, -value]]) / divisor
    block = np.ix_(places, places)
    return [
        Table(
            value + gradient @ (table.estimate[places] - pooled),
            *(
                gradient @ part[block] @ gradient.T
                for part in (table.reference, table.nonprob, table.splitting)
            ),
        )
        for table in copies
    ]
