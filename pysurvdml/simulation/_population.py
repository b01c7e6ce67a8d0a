"""A finite population of people in households in clusters, and the survey drawn from it.

The survey has three stages. Of a stratum's clusters it draws n, each with probability n M / sum(M),
where M is the cluster's number of households. It then takes k of those M households at random, and
one of each household's s members. So a person's inclusion probability is

    n M / sum(M) * k / M * 1 / s,

and the design weight is its inverse. With simple sampling, the first factor is n over the number of
clusters.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

import pysurvdml as sd
from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DataError, DesignError
from pysurvdml._base.wording import option

Sampling = Literal["sampford", "systematic", "simple"]


@dataclass(frozen=True, eq=False)
class Population:
    """A complete population, real or synthetic, to sample from.

    Parameters
    ----------
    units : pandas.DataFrame
        One row for each member. Do not change it afterwards.
    covariates : sequence of str
        The columns that both samples record.
    cluster : str
        The column of first-stage units. Its ids nest in strata.
    household : str, optional
        The column of second-stage units, from each of which the survey takes one member. Its ids
        nest in clusters. Without it, members are drawn directly from their cluster.
    strata : str, optional
        The column of strata, which are sampled separately.

    Examples
    --------
    >>> import pandas as pd
    >>> import pysurvdml as sd
    >>> people = pd.DataFrame({"age": [25, 61, 38, 47], "area": [1, 1, 2, 2]})
    >>> sd.simulation.Population(people, ["age"], cluster="area").covariates
    ['age']
    """

    units: pd.DataFrame
    covariates: Sequence[str]
    _: KW_ONLY
    cluster: str
    household: str | None = None
    strata: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.units, pd.DataFrame) or self.units.empty:
            raise DataError("A population's units must be a pandas data frame with rows.")
        if isinstance(self.covariates, str) or not len(self.covariates):
            raise DataError("covariates must be a list of one or more column names.")
        for column in [*self.covariates, *self._stages]:
            require_complete(self.units, column)

    @property
    def _stages(self) -> list[str]:
        return [name for name in (self.strata, self.cluster, self.household) if name is not None]

    @cached_property
    def _nesting(self) -> "Nesting":
        codes = [pd.factorize(self.units[name], sort=True)[0] for name in self._stages]
        if self.strata is None:
            codes.insert(0, np.zeros(len(self.units), dtype=np.intp))
        if self.household is None:
            codes.append(np.arange(len(self.units)))
        order = np.lexsort(codes[::-1])
        changes = np.diff(np.array(codes)[:, order], prepend=-1) != 0
        _, new_cluster, new_household = np.logical_or.accumulate(changes)
        household_start = np.flatnonzero(new_household)
        cluster_start = np.flatnonzero(new_cluster[household_start])
        first_row = order[new_cluster]
        return Nesting(
            order=order,
            household_start=household_start,
            household_size=np.diff(household_start, append=len(order)),
            cluster_start=cluster_start,
            cluster_size=np.diff(cluster_start, append=len(household_start)),
            first_row=first_row,
            stratum=codes[0][first_row],
        )


def require_complete(units: pd.DataFrame, column: str) -> None:
    """Refuse a column that the population lacks, or that has missing values."""
    if column not in units.columns:
        raise DataError(f"The population has no column {column!r}. It has {list(units.columns)}.")
    if missing := int(units[column].isna().sum()):
        raise DataError(
            f"The population's column {column!r} has {missing} missing values. The truth must "
            "be known: fill them in or leave those rows out."
        )


class Nesting(NamedTuple):
    """The population's rows, sorted by stratum, cluster and household."""

    order: Ints
    household_start: Ints  # Positions in `order`.
    household_size: Ints
    cluster_start: Ints  # Positions among the households.
    cluster_size: Ints  # In households.
    first_row: Ints  # One member of each cluster.
    stratum: Ints  # Of each cluster.


def cluster_probabilities(nesting: Nesting, counts: Sequence[int], sampling: Sampling) -> Floats:
    """Inclusion probabilities for so many clusters in each stratum; very large clusters get 1."""
    size = np.ones(len(nesting.stratum)) if sampling == "simple" else nesting.cluster_size
    prob = np.ones(len(size))
    for stratum, count in enumerate(counts):
        uncertain = np.flatnonzero(nesting.stratum == stratum)
        if len(uncertain) < count:
            raise DesignError(
                f"Cannot draw {count} clusters from a stratum or population of {len(uncertain)}. "
                f"Lower {option('clusters', of='Scenario')}, which counts the clusters drawn in "
                "each stratum."
            )
        left = count
        while len(uncertain):
            share = left * size[uncertain] / size[uncertain].sum()
            if share.max() < 1:
                prob[uncertain] = share
                break
            left -= int((share >= 1).sum())
            uncertain = uncertain[share < 1]
    return prob


def draw_clusters(
    nesting: Nesting, prob: Floats, sampling: Sampling, rng: np.random.Generator
) -> Ints:
    """The first stage. Random systematic sampling with equal probabilities is simple random."""
    drawn = []
    for stratum in np.unique(nesting.stratum):
        members = np.flatnonzero(nesting.stratum == stratum)
        if sampling == "sampford":
            taken = sd.r.draw(prob[members], method="sampford", seed=int(rng.integers(2**31 - 1)))
        else:
            members = rng.permutation(members)
            ends = np.cumsum(prob[members])
            points = rng.random() + np.arange(round(ends[-1]))
            taken = np.searchsorted(ends[:-1], points, side="right")
        drawn.append(members[taken])
    return np.sort(np.concatenate(drawn))


def draw_members(
    nesting: Nesting, clusters: Ints, households: int, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """The later stages: each drawn member's row, cluster, and probability given the cluster."""
    available = nesting.cluster_size[clusters]
    taken = np.minimum(households, available)
    cluster = np.repeat(clusters, taken)
    within = [rng.choice(n, k, replace=False) for n, k in zip(available, taken, strict=True)]
    household = nesting.cluster_start[cluster] + np.concatenate(within)
    size = nesting.household_size[household]
    rows = nesting.order[nesting.household_start[household] + rng.integers(size)]
    return rows, cluster, np.repeat(taken / available, taken) / size
