"""A survey design as checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.calibration import factorise, sparse_gram
from pysurvdml._base.errors import DesignError
from pysurvdml._base.labels import as_number, as_text, factorize, id_codes
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml._columns.frames import describe_rows

Origin = Literal["Python", "R", "R replicates", "R calibrated", "R in part"]
_ENUMERATED = 1e-7  # A finite population correction below this is taken as zero.


@dataclass(frozen=True)
class Ids:
    """A column of ids, as codes in order of first appearance."""

    name: str
    codes: Ints
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Clusters:
    """The known first-stage clusters: the sampled ones, then any others that a frame lists."""

    stratum: Ints
    label: Ints  # Position in `labels`; an id may recur in other strata.
    labels: tuple[str, ...]
    prob: Floats | None = None
    complete: bool = False  # Whether a frame gave all the population's clusters.


@dataclass(frozen=True)
class ReplicateWeights:
    """Variance = scale * sum(rscales * (replicate total - centre)^2), as in `survey`."""

    weights: Floats  # Rows by replicates, with the sampling weights multiplied in.
    scale: float
    rscales: Floats
    mse: bool
    df: float | None = None  # After calibration, the degrees of freedom from before it.


@dataclass(frozen=True)
class Calibration:
    """One calibration of the weights."""

    x: sparse.csr_array  # Rows by independent columns, whose totals it fixed.
    before: Floats
    after: Floats
    description: str

    def residuals(self, z: Floats) -> Floats:
        """What a regression on x, with the weights from before, leaves of z's columns."""
        moments = self.x.T @ (z * self.before[:, None])
        return z - self.x @ self._factors.solve(moments)

    @cached_property
    def _factors(self) -> SuperLU:
        return factorise(sparse_gram(self.x, self.before))

    def __getstate__(self) -> dict[str, object]:
        """SuperLU's factors cannot be pickled, so a copy computes them again."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}


@dataclass(frozen=True)
class Stage:
    """Units within parents: clusters within strata, or one stage's units within the last's."""

    parent: Ints  # Of each unit. The rest have one entry for each parent.
    sampled: Ints
    correction: Floats  # 1 minus the sampling fraction.
    share: Floats  # The factor on this stage's variance: that, times the earlier stages' fractions.

    @cached_property
    def lonely(self) -> Mask:
        """Whether one unit was drawn from several."""
        return (self.sampled == 1) & (self.correction > 0)


@dataclass(frozen=True)
class Layout:
    """What the folds and the variance need to know of a design. Arrays have one entry per row."""

    weights: Floats
    stratum: Ints  # All 0 where there are no strata.
    stages: tuple[Ints, ...]  # Units at each stage, unique over the design; rows if unclustered.
    clusters: Clusters
    strata: Ids | None = None
    cluster_name: str | None = None
    population: tuple[Floats, ...] = ()  # Units in the population at each stage, from `fpc`.
    replicates: ReplicateWeights | None = None
    lonely_psu: str = "fail"
    calibrations: tuple[Calibration, ...] = ()
    census: bool = False  # Whether the rows describe the whole population, as cells do.
    # Of R's designs, only the plain "R" is described here in full.
    origin: Origin = "Python"
    certain_in_r: Mask | None = None

    @property
    def cluster(self) -> Ints:
        """Each row's position in `clusters`."""
        return self.stages[0]

    @cached_property
    def sampling(self) -> tuple[Stage, ...]:
        """The stages that add variance: without `fpc`, the first alone."""
        stages, parent_of_row = [], self.stratum
        earlier = np.ones(len(self.weights))  # The product of the earlier sampling fractions.
        populations = self.population or (np.full(len(self.weights), np.inf),)
        for unit, population in zip(self.stages, populations, strict=False):
            parent, first = parent_of_row[first_rows(unit)], first_rows(parent_of_row)
            sampled = np.bincount(parent)
            fraction = sampled / population[first]
            correction = np.where(1 - fraction < _ENUMERATED, 0, 1 - fraction)
            stages.append(Stage(parent, sampled, correction, earlier[first] * correction))
            parent_of_row, earlier = unit, earlier * fraction[parent_of_row]
        return tuple(stages)

    @cached_property
    def certain(self) -> Mask:
        """The rows taken with certainty: cells, and those enumerated at every stage."""
        if self.certain_in_r is not None:
            return self.certain_in_r
        if self.census or not self.population:
            return np.full(len(self.weights), self.census)
        pairs = zip(self.sampling, self.stages, strict=True)
        return np.all([stage.correction[stage.parent[unit]] == 0 for stage, unit in pairs], axis=0)

    def is_enumerated(self, rows: Ints) -> bool:
        """Whether totals over these rows are exact. Calibration ties them to all other rows."""
        calibrated = self.calibrations or self.origin == "R calibrated"
        return bool((self.certain if calibrated else self.certain[rows]).all())


def read_ids(values: pd.Series, role: str) -> Ids:
    """A column of stratum or cluster ids, none of which may be missing."""
    codes, labels = id_codes(values)
    _refuse(codes < 0, f"The {role} column {values.name!r} is missing in", "Every row needs one.")
    return Ids(str(values.name), codes, tuple(labels))


def read_numbers(
    values: pd.Series, role: str, *, allow_zero: bool = False, allow_negative: bool = False
) -> Floats:
    """A column of finite numbers, by default positive ones."""
    subject = f"The {role} column {values.name!r}"
    if pd.api.types.is_numeric_dtype(values):
        numbers = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        codes, uniques = factorize(values)
        texts = [as_text(value) for value in uniques]
        if words := [text for text in texts if as_number(text) is None]:
            raise DesignError(f"{subject} must be numeric, but holds {listing(words)}.")
        numbers = np.array([*map(float, texts), np.nan])[codes]
    advice = "Correct these rows" + (", or give them 0 to leave them out." if allow_zero else ".")
    _refuse(np.isnan(numbers), f"{subject} is missing in", advice)
    _refuse(np.isinf(numbers), f"{subject} is infinite in", advice)
    if not allow_negative:
        _refuse(numbers < 0, f"{subject} is negative in", advice)
    if not allow_zero or not numbers.any():
        _refuse(numbers == 0, f"{subject} is zero in", "It must be positive.")
    return numbers


def read_probabilities(values: pd.Series) -> Floats:
    """A column of cluster inclusion probabilities."""
    prob = read_numbers(values, "cluster_prob")
    subject = f"The cluster_prob column {values.name!r} is above 1 in"
    _refuse(prob > 1 + 1e-9, subject, "It holds inclusion probabilities, not weights or sizes.")
    return prob


def _refuse(faulty: Mask, subject: str, advice: str) -> None:
    if faulty.any():
        raise DesignError(f"{subject} {describe_rows(faulty)}. {advice}")


def nest(outer: Ints, inner: Ints) -> Ints:
    """Codes for the pairs, so that one inner id in two outer units makes two units."""
    return pd.factorize(outer.astype(np.int64) * (int(inner.max()) + 1) + inner)[0]


def per_unit(values: Floats, unit: Ints, subject: str, noun: str) -> Floats:
    """One value for each unit, which all of its rows must share."""
    first = values[first_rows(unit)]
    differs = ~np.isclose(values, first[unit], rtol=1e-6, atol=0)
    _refuse(differs, f"{subject} varies within a {noun}, in", f"Give one value per {noun}.")
    return first


def first_rows(unit: Ints) -> Ints:
    """The first row of each unit, for codes that run from 0 and skip no number."""
    return np.unique(unit, return_index=True)[1]


def build_layout(
    weights: Floats, strata: Ids | None, stages: Sequence[Ids], cluster_prob: Floats | None
) -> Layout:
    """Nest the clusters in the strata, and each stage in the one before."""
    stratum = strata.codes if strata else np.zeros(len(weights), dtype=np.intp)
    units: list[Ints] = []
    for ids in stages:
        units.append(nest(units[-1] if units else stratum, ids.codes))
    units = units or [np.arange(len(weights))]
    first = first_rows(units[0])
    clusters = Clusters(
        stratum=stratum[first],
        label=stages[0].codes[first] if stages else first,
        labels=stages[0].labels if stages else (),
        prob=None
        if cluster_prob is None
        else per_unit(cluster_prob, units[0], "cluster_prob", "cluster"),
    )
    return Layout(
        weights, stratum, tuple(units), clusters, strata, stages[0].name if stages else None
    )


def read_fpc(layout: Layout, columns: Sequence[pd.Series]) -> tuple[tuple[Floats, ...], Floats]:
    """Each stage's population counts, and the weights that they imply.

    As in `survey`, the columns hold sampling fractions if no value is above 1, and else counts.
    """
    if len(columns) != len(layout.stages):
        raise DesignError(
            f"{option('fpc', of='Design')} needs one column for each of the design's "
            f"{len(layout.stages)} stage(s) of clusters, but has {len(columns)}."
        )
    given = [read_numbers(values, "fpc") for values in columns]
    fractions = all(values.max() <= 1 for values in given)
    counts, weights = [], np.ones(len(layout.weights))
    parents = (layout.stratum, *layout.stages[:-1])
    for source, values, parent, unit in zip(columns, given, parents, layout.stages, strict=True):
        subject = f"The fpc column {source.name!r}"
        per_unit(values, parent, subject, "stratum" if parent is layout.stratum else "cluster")
        sampled = np.bincount(parent[first_rows(unit)])[parent]
        count = sampled / values if fractions else values
        advice = "It holds the number of units in the population, or the sampling fraction."
        _refuse(count < sampled, f"{subject} is below the number of sampled units in", advice)
        counts.append(count)
        weights *= count / sampled
    return tuple(counts), weights
