"""Checks that the copies of a sample are imputations of one another, and can be pooled."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdml._base.errors import DataError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks
from pysurvdml._base.wording import option
from pysurvdml._preparation.samples import Samples
from pysurvdml._preparation.specification import columns_of
from pysurvdml._preparation.stacked import Stacked

# Imputed copies differ only where a value was missing, so Cohen's kappa between two of them is at
# least the share of values that were observed. Between different samples it is near zero.
_LEAST_MEAN_KAPPA, _LEAST_OUTCOME_KAPPA = 0.4, 0.1


def warn_unless_imputations(copies: Sequence[Stacked], remarks: Remarks) -> None:
    """Warn where the copies that a user gave look like different samples, such as waves."""
    first = copies[0]
    outcomes = columns_of(first.spec.outcomes)
    for sample, rows in first.samples.items():
        for other in copies[1:]:
            kappas = pd.Series(
                {
                    name: _kappa(pd.Series(values[rows]), pd.Series(other.columns[name][rows]))
                    for name, values in first.columns.items()
                },
                dtype=float,
            )
            if kappas.mean() < _LEAST_MEAN_KAPPA or kappas[outcomes].min() < _LEAST_OUTCOME_KAPPA:
                remarks.warn(
                    f"The copies of the {sample} were pooled as imputations of one sample, but "
                    "their rows agree far less than imputed copies do. If they are different "
                    "samples, or are in different orders, the standard errors are wrong.",
                    "Stack different samples into one table, with a column that tells them apart, "
                    f"and name that column in {option('separately')}.",
                    topic=Topic.MISSING,
                )
                break


def _kappa(first: pd.Series, second: pd.Series) -> float:
    """The agreement between two columns beyond chance; NaN where chance explains it all."""
    codes, values = pd.factorize(pd.concat([first.astype(object), second.astype(object)]))
    one, other = np.split(codes + 1, 2)
    shares = [np.bincount(part, minlength=len(values) + 1) / len(part) for part in (one, other)]
    by_chance = shares[0] @ shares[1]
    if by_chance > 1 - 1e-9:
        return np.nan
    return float((np.mean(one == other) - by_chance) / (1 - by_chance))


def require_same_terms(copies: Sequence[Samples]) -> None:
    """Rubin's rules need the same estimates from every copy."""
    if len({(copy.domains.labels, tuple(copy.domain_sizes)) for copy in copies}) > 1:
        raise DataError(
            f"The levels of {option('by')} differ between imputed copies. Merge the rare ones."
        )
    for name in copies[0].banners:
        if len({copy.banners[name].domains.labels for copy in copies}) > 1:
            raise DataError(
                f"The levels of {option('banner', name)} differ between imputed copies. Merge the "
                "rare ones."
            )
    for outcomes in zip(*(copy.outcomes for copy in copies), strict=True):
        if len({outcome.levels for outcome in outcomes}) > 1:
            raise DataError(f"The levels of {outcomes[0].name} differ between imputed copies.")
    if len({copy.regressors and copy.regressors.names for copy in copies}) > 1:
        raise DataError("The regressors' levels differ between imputed copies. Merge rare ones.")
