"""Cross-fitting folds that respect the survey's design.

Whole clusters are dealt evenly over the K folds, within each stratum and probability group. Fold
k's p is then fitted on a random *active subset* of the sampled clusters outside k. Without that
step, their number would reveal how many were sampled within k. With E the number expected outside
k, the subset has

    C = min(floor((1 - delta) E), the number sampled outside k)

clusters (Seaman et al., "Varying cluster sampling probabilities"). Their weights are multiplied by
E / C, where the paper has E / floor((1 - delta) E). With M clusters of equal probability,
C = M - ceil(M/K) and E = M - M/K. docs/methods.md lists the rules for designs that tell less.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DesignError
from pysurvdml._base.notes import NONPROB, REFERENCE, counted
from pysurvdml._base.wording import option
from pysurvdml._crossfit.settings import CrossFit
from pysurvdml._designs.layout import Layout


@dataclass(frozen=True)
class Folds:
    """The fold of each row in use, and the reference weights that train each fold's p."""

    fold_a: Ints  # -1 for a row taken with certainty, which trains every fold.
    fold_b: Ints
    training: (
        Floats  # Folds by reference rows: a multiplier of the weight, 0 where the row is left out.
    )
    rules: tuple[str, ...]  # The rules in force, for the summary.

    @property
    def count(self) -> int:
        return len(self.training)


class _Dealer:
    """Deals units evenly at random.

    Left-overs go to the folds that hold the fewest so far: in the stratum, and then overall.
    """

    def __init__(self, folds: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._load = np.zeros(folds, dtype=np.intp)
        self._earlier = self._load.copy()

    def start_stratum(self) -> None:
        self._earlier = self._load.copy()

    def deal(self, count: int) -> Ints:
        folds = len(self._load)
        emptiest_first = np.lexsort(
            (self._rng.random(folds), self._load, self._load - self._earlier)
        )
        dealt = emptiest_first[np.arange(count) % folds]
        self._load += np.bincount(dealt, minlength=folds)
        return self._rng.permutation(dealt)


@dataclass
class _Plan:
    """The folds of the clusters, while they are being dealt stratum by stratum."""

    crossfit: CrossFit
    rng: np.random.Generator
    fold: Ints  # Per cluster; -1 until dealt, and for one whose rows are split.
    multiplier: Floats  # Folds by clusters.
    sampled: _Dealer
    unsampled: _Dealer
    rules: set[str] = field(default_factory=set)

    def activate(self, k: int, clusters: Ints, count: int, multiplier: float) -> None:
        """Train fold k's p on `count` of the clusters outside it."""
        outside = clusters[self.fold[clusters] != k]
        active = outside if count >= len(outside) else self.rng.permutation(outside)[:count]
        self.multiplier[k, active] = multiplier


def make_folds(
    layout: Layout,
    rows_a: Ints,
    cluster_b: Ints,
    crossfit: CrossFit,
    seed: int,
    panel_clusters: Ints | None = None,
) -> Folds:
    """Deal the design's clusters, then let the rows of both samples follow them.

    Nonprobability rows that share a code in `recruits` stay together.
    """
    count = crossfit.folds
    if count == 1:
        zeros = np.zeros(len(rows_a) + len(cluster_b), dtype=np.int8)
        return Folds(zeros[: len(rows_a)], zeros[len(rows_a) :], np.ones((1, len(rows_a))), ())
    cluster_a, certain = layout.cluster[rows_a], layout.certain[rows_a]
    if not certain.any():
        unit = "cluster" if layout.cluster_name else "row"
        _require_enough(len(np.unique(cluster_a)), count, REFERENCE, unit)
    known = cluster_b >= 0
    joining_unit = np.arange(len(cluster_b)) if panel_clusters is None else panel_clusters
    units_b = len(np.unique(cluster_b[known])) + len(np.unique(joining_unit[~known]))
    unit = "cluster" if known.any() else "row" if panel_clusters is None else "group"
    _require_enough(units_b, count, NONPROB, unit)

    rng = np.random.default_rng(seed)
    listed = len(layout.clusters.stratum)
    total = max(listed, int(cluster_b.max()) + 1)
    plan = _Plan(
        crossfit, rng, np.full(total, -1), np.zeros((count, listed)),
        _Dealer(count, rng), _Dealer(count, rng),
    )  # fmt: skip
    sampled = np.bincount(layout.cluster, layout.weights * ~layout.certain, listed) > 0
    by_stratum = np.argsort(layout.clusters.stratum, kind="stable")
    for clusters in np.split(by_stratum, np.cumsum(np.bincount(layout.clusters.stratum))[:-1]):
        _deal_stratum(plan, layout, clusters[sampled[clusters]], clusters[~sampled[clusters]])
    plan.fold[listed:] = plan.unsampled.deal(total - listed)

    fold_a, training = plan.fold[cluster_a], plan.multiplier[:, cluster_a]
    for lonely in np.unique(cluster_a[(fold_a < 0) & ~certain]):
        rows = np.flatnonzero(cluster_a == lonely)
        fold_a[rows] = plan.unsampled.deal(len(rows))
        for k in range(count):
            outside = rows[fold_a[rows] != k]
            training[k, outside] = (1 - 1 / count) * len(rows) / max(len(outside), 1)
    fold_a[certain], training[:, certain] = -1, 1 - 1 / count
    fold_b = np.where(known, plan.fold[cluster_b], -1)
    joining_units, position = np.unique(joining_unit[fold_b < 0], return_inverse=True)
    fold_b[fold_b < 0] = _Dealer(count, rng).deal(len(joining_units))[position]

    for k in range(count):
        if not training[k].any() or (fold_b == k).all():
            raise DesignError(
                f"Fold {k} leaves no rows to train on: the domain lies in too few clusters. "
                f"Widen it, or use {option('folds', 1)}."
            )
    unit = "Whole clusters" if layout.cluster_name else "Reference rows, each as a cluster,"
    rules = [f"{unit} go to folds{' within strata' if layout.strata else ''}", *sorted(plan.rules)]
    if certain.all():
        rules = ["The reference is a census, which trains every fold and is predicted by all"]
    elif certain.any():
        rules.append("rows taken with certainty train every fold, and are predicted by all")
    if known.any():
        rules.append("nonprobability rows follow their cluster")
    elif panel_clusters is None:
        rules.append("nonprobability rows, having no cluster ids, are dealt at random")
    else:
        rules.append("nonprobability rows are dealt at random, in the groups that joined together")
    return Folds(fold_a, fold_b, training, tuple(rules))


def _require_enough(units: int, folds: int, sample: str, unit: str) -> None:
    if units < folds:
        raise DesignError(
            f"The {sample} has {counted(units, unit)} in use, fewer than the {folds} folds. Use "
            "fewer folds."
        )


def _deal_stratum(plan: _Plan, layout: Layout, sampled: Ints, unsampled: Ints) -> None:
    count, size, prob = plan.crossfit.folds, len(sampled), layout.clusters.prob
    frame = layout.clusters.complete
    plan.sampled.start_stratum()
    if size >= count and prob is not None:
        relevant = prob[np.append(sampled, unsampled) if frame else sampled]
        if np.ptp(relevant) > 1e-9 * relevant.max():
            _deal_unequal(plan, sampled, unsampled, prob, frame)
            return
    plan.fold[unsampled] = plan.unsampled.deal(len(unsampled))
    if size <= 1:
        plan.rules.update(["a stratum's only cluster has its rows split over the folds"] * size)
        return
    plan.fold[sampled] = plan.sampled.deal(size)
    if size < count:
        plan.rules.add("strata with fewer clusters than folds are balanced, with no subsampling")
    else:
        plan.rules.add(
            "cluster probabilities are "
            + ("unknown, and treated as equal" if prob is None else "equal")
        )
    for k in range(count):
        outside = int((plan.fold[sampled] != k).sum())
        keep = outside if size < count else size - math.ceil(size / count)
        plan.activate(k, sampled, keep, (size - size / count) / keep)


def _deal_unequal(plan: _Plan, sampled: Ints, unsampled: Ints, prob: Floats, frame: bool) -> None:
    crossfit, count = plan.crossfit, plan.crossfit.folds
    cuts = _group_limits(prob[sampled], prob[unsampled] if frame else None, crossfit)
    source = "from the frame" if frame else "estimated without a frame"
    plan.rules.add(
        f"active subsets in probability groups {source}, with {crossfit.compensation} compensation"
    )
    if len(cuts) + 1 < crossfit.groups:
        plan.rules.add(f"fewer than {crossfit.groups} groups where clusters are few or tied")
    group_sampled, group_unsampled = (np.searchsorted(cuts, prob[c]) for c in (sampled, unsampled))
    for group in range(len(cuts) + 1):
        drawn, others = sampled[group_sampled == group], unsampled[group_unsampled == group]
        plan.fold[drawn] = plan.sampled.deal(len(drawn))
        plan.fold[others] = plan.unsampled.deal(len(others))
        members = np.append(drawn, others)
        for k in range(count):
            if frame:
                expected = prob[members].mean() * (plan.fold[members] != k).sum()
            else:
                expected = len(drawn) * (count - 1) / count
            target = max(1, math.floor((1 - crossfit.delta) * expected + 1e-9))
            active = min(target, int((plan.fold[drawn] != k).sum()))
            divisor = target if crossfit.compensation == "paper" else active
            plan.activate(k, drawn, active, expected / divisor)


def _group_limits(sampled: Floats, unsampled: Floats | None, crossfit: CrossFit) -> Floats:
    """Upper limits of all groups but the last, such that each has two clusters for every fold.

    The limits are the population's quantiles; without a frame, the sample estimates them.
    """
    values = np.sort(sampled if unsampled is None else np.append(sampled, unsampled))
    share = np.cumsum(1 / values if unsampled is None else np.ones(len(values)))
    least = 2 * crossfit.folds
    for groups in range(min(crossfit.groups, len(sampled) // least), 1, -1):
        positions = np.searchsorted(share / share[-1], np.arange(1, groups) / groups - 1e-12)
        cuts = np.unique(values[positions])
        if cuts[-1] == values[-1]:  # Ties at the top: cut just below them instead.
            cuts = np.unique(np.minimum(cuts, values[values < values[-1]][-1]))
        if np.bincount(np.searchsorted(cuts, sampled), minlength=len(cuts) + 1).min() >= least:
            return cuts
    return np.empty(0)
