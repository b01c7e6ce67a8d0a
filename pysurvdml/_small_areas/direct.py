"""What each area's own rows say, from the pipeline's m and p, which were fitted without the area.

    synthetic   sum_A w m / Na, over the area's rows of the reference
    correction  sum_B a r, over its respondents, where r = y - m and a = (1/p) / sum_B (1/p)

Their sum is the area's `dr2`, with p rescaled so that the area's respondents stand for its
population. For a routed question, w is multiplied by the membership probability.

An area has too few rows to show its own variance. So the residuals' variance is pooled over the
areas: s_e^2 between people, and s_c^2 between panel clusters. Any sum_B c r then has the variance
s_e^2 sum c^2 + s_c^2 sum_clusters (sum c)^2. The correction's is that with c = a, less s^2 / N for
an area of N people, where s^2 = s_e^2 + s_c^2. The synthetic estimate's variance is pooled
likewise, with the design effect that the design's own variances show over all the areas.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.wording import option
from pysurvdml._designs.layout import first_rows, nest
from pysurvdml._estimators.domain_fit import DomainFit
from pysurvdml._estimators.estimate import Models

# An area's own estimate of its variance counts as much as the pooled one at so many respondents.
_POOLED_DF = 20
_MOST_DESIGN_VARIANCES = 200  # Areas enough to show the design effect.


@dataclass(frozen=True)
class Direct:
    """One outcome's summaries. The first four are by area, and the others by level and area."""

    respondents: Floats
    effective_respondents: Floats
    population: Floats  # On the scale of the design's weights.
    weight_variation: Floats  # The coefficient of variation of 1/p.
    synthetic: Floats
    synthetic_variance: Floats
    correction: Floats  # NaN without respondents, as are the rest but the last.
    correction_variance: Floats  # From the pooled variance of the residuals.
    moderated_variance: Floats  # The same, moved towards the area's own V_B as its sample grows.
    unweighted: Floats  # The plain mean of r.
    weighting_variance: Floats  # Of `correction - unweighted`.
    finite_variance: Floats  # s^2 / N: how far an area's mean of r strays by chance alone.

    @classmethod
    def pooled(cls, copies: Sequence[Sequence["Direct"]]) -> "Direct":
        """The mean over each imputed copy's repeats, and Rubin's rules over the copies."""
        means = [cls._mean(repeats) for repeats in copies]
        mean = cls._mean(means)
        if len(means) == 1:
            return mean

        def between(name: str) -> Floats:
            values = np.array([getattr(one, name) for one in means])
            squares = np.nansum((values - getattr(mean, name)) ** 2, axis=0)
            return (1 + 1 / len(means)) * squares / (len(means) - 1)

        return replace(
            mean,
            synthetic_variance=mean.synthetic_variance + between("synthetic"),
            correction_variance=mean.correction_variance + between("correction"),
            moderated_variance=mean.moderated_variance + between("correction"),
        )

    @classmethod
    def _mean(cls, several: Sequence["Direct"]) -> "Direct":
        """An area may have respondents in only some copies, if a subset's column was imputed."""
        stacks = [np.array([getattr(one, each.name) for one in several]) for each in fields(cls)]
        return cls(*(_ratio(np.nansum(one, 0), np.sum(~np.isnan(one), 0)) for one in stacks))


def summarise(domain: DomainFit, area_a: Ints, area_b: Ints, count: int, counted: Mask) -> Direct:
    """The areas are those of every input row. Only the `counted` rows of the panel are used."""
    samples = domain.samples
    rows = _Reference(domain, area_a[samples.rows_a][domain.rows.a], count)
    used = (counted & (area_b >= 0))[samples.rows_b][domain.rows.b]
    if domain.members is not None:
        used &= domain.members
    panel = _Panel(domain, used, area_b[samples.rows_b][domain.rows.b][used], count)
    # A survey's estimate of a small area's size is too rough for a finite population correction.
    is_known = samples.layout.census & (rows.size >= panel.respondents)
    size = np.where(is_known | (panel.respondents == 0), np.maximum(rows.size, 1), panel.size)
    finite = sum(panel.components) / size
    variance = np.maximum(panel.variance_of(panel.a) - finite, 0)
    own_share = panel.effective_clusters / (_POOLED_DF + panel.effective_clusters - 1)
    pooled_share = _POOLED_DF / (_POOLED_DF + panel.effective_clusters - 1)
    moderated = pooled_share * variance + own_share * panel.own_variance
    effective = _ratio(np.ones(count), panel.sums(panel.a**2))
    return Direct(
        respondents=panel.respondents,
        effective_respondents=np.nan_to_num(effective),
        population=rows.size / samples.scale.factor,
        weight_variation=np.sqrt(np.maximum(panel.respondents / effective - 1, 0)),
        synthetic=rows.synthetic,
        synthetic_variance=rows.variance(),
        correction=panel.mean(panel.a),
        correction_variance=variance,
        moderated_variance=np.where(size > panel.respondents, moderated, 0),
        unweighted=panel.mean(panel.equal),
        weighting_variance=panel.variance_of(panel.a - panel.equal),
        finite_variance=finite,
    )


def _sums(values: Floats, codes: Ints, count: int) -> Floats:
    """The sums of the last axis within each code."""
    sums = [np.bincount(codes, row, count) for row in np.atleast_2d(values)]
    return np.reshape(sums, (*values.shape[:-1], count))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)


class _Panel:
    """The respondents who count in some area."""

    def __init__(self, domain: DomainFit, used: Mask, area: Ints, count: int) -> None:
        self._domain, self._used, self._area, self._count = domain, used, area, count
        self._r, self._inverse_p = (domain.y - domain.m.b)[:, used], domain.inverse_p[used]
        self.respondents, self.size = self.sums(np.ones(len(area))), self.sums(self._inverse_p)
        self.a, self.equal = self._inverse_p / self.size[area], 1 / self.respondents[area]
        # A cluster here is the part of a panel cluster in one area, or else one person.
        clusters = domain.samples.panel_clusters
        self._cluster = np.arange(len(area))
        if clusters is not None:
            self._cluster = nest(area, clusters[domain.rows.b][used])
        self._cluster_area = area[first_rows(self._cluster)]

    def sums(self, values: Floats) -> Floats:
        return _sums(values, self._area, self._count)

    def mean(self, coefficients: Floats) -> Floats:
        return np.where(self.respondents > 0, self.sums(coefficients * self._r), np.nan)

    def variance_of(self, coefficients: Floats) -> Floats:
        """Of each area's sum of these coefficients times r."""
        of_people, of_clusters = self.components
        variance = of_people * self.sums(coefficients**2)
        variance = variance + of_clusters * self._cluster_squares(coefficients)
        return np.where(self.respondents > 0, variance, np.nan)

    @cached_property
    def effective_clusters(self) -> Floats:
        return _ratio(np.ones(self._count), self._cluster_squares(self.a))

    @cached_property
    def own_variance(self) -> Floats:
        """The pipeline's V_B, for residuals about their area's mean."""
        u = np.zeros(self._domain.y.shape)
        u[:, self._used] = self.a * (self._r - self.mean(self.a)[:, self._area])
        terms = self._domain.panel.row_terms(u, self._domain.rows.b, Models.BOTH)
        return self._cluster_squares(terms[:, self._used])

    @cached_property
    def components(self) -> tuple[Floats, Floats]:
        """s_e^2 and s_c^2, by equating weighted sums of squares to their expectations."""
        in_areas, people_df, clusters_df = self._within(self._area, self._count)
        clusters = len(self._cluster_area)
        if clusters == len(self._area):
            # One more degree of freedom, from all the residuals, serves if each area has one row.
            overall = self._r.var(axis=1, keepdims=True)
            return (in_areas + overall) / (people_df + 1), np.zeros_like(overall)
        if clusters_df < 1:
            raise DataError(
                f"Within the areas, nearly everyone shares one value of {option('data_groups')}, "
                "so the panel's clusters cannot be told from the areas. Use larger areas or, if "
                "the clusters are the areas themselves, leave that option out."
            )
        in_clusters, df, _ = self._within(self._cluster, clusters)
        of_people = in_clusters / df
        of_clusters = np.maximum(in_areas - people_df * of_people, 0) / clusters_df
        # Where no variance between clusters shows, all the rows estimate that between people.
        return np.where(of_clusters > 0, of_people, in_areas / people_df), of_clusters

    def _within(self, codes: Ints, count: int) -> tuple[Floats, float, float]:
        """Squares about each code's mean, and the multiples of s_e^2 and s_c^2 that they expect."""
        weights = self._inverse_p / self._inverse_p.mean()
        totals = _sums(weights, codes, count)[codes]
        means = _sums(weights * self._r, codes, count)[:, codes] / totals
        squares = (self._r - means) ** 2 @ weights
        of_cluster = np.bincount(self._cluster, weights)[self._cluster]
        people_df, clusters_df = (weights @ (1 - own / totals) for own in (weights, of_cluster))
        return squares[:, None], float(people_df), float(clusters_df)

    def _cluster_squares(self, values: Floats) -> Floats:
        totals = _sums(values, self._cluster, len(self._cluster_area))
        return _sums(totals**2, self._cluster_area, self._count)


class _Reference:
    """The reference's rows in use."""

    def __init__(self, domain: DomainFit, area: Ints, count: int) -> None:
        self._domain, self._area, self._count = domain, area, count
        # The floor gives an estimate to an area where the model expects nobody to answer.
        self._q = 1.0 if domain.membership is None else np.maximum(domain.membership.a[0], 1e-9)
        weights = domain.weights_a * self._q
        self.size = _sums(weights, area, count)
        self._a = weights / self.size[area]
        self.synthetic = np.where(self.size > 0, _sums(self._a * domain.m.a, area, count), np.nan)

    def variance(self) -> Floats:
        """V_A: the variance of m within areas, over the effective rows, times a design effect."""
        domain, area = self._domain, self._area
        if domain.samples.layout.census:
            return np.zeros_like(self.synthetic)
        m = domain.m.a
        deviations, squares = m - self.synthetic[:, area], _sums(self._a**2, area, self._count)
        # As for the panel, the variance over all the rows adds one degree of freedom.
        within = (deviations**2 @ self._a + m.var(axis=1)) / (np.sum(1 - squares[squares > 0]) + 1)
        return (within * self._design_effect(deviations, squares))[:, None] * squares

    def _design_effect(self, deviations: Floats, squares: Floats) -> Floats:
        """The design's variances over those of independent rows, in the areas with most rows."""
        domain, samples = self._domain, self._domain.samples
        positions = samples.rows_a[domain.rows.a]
        by_design, if_independent = np.zeros((2, len(deviations)))
        largest = np.argsort(np.where(squares > 0, squares, np.inf), kind="stable")
        for area in largest[:_MOST_DESIGN_VARIANCES]:
            own = np.flatnonzero(self._area == area)
            if len(own) < 2:
                continue
            terms, rows = self._a[own] * deviations[:, own], positions[own]
            design = samples.adjusted_variance.within(rows)
            clusters = np.unique(samples.layout.cluster[rows], return_inverse=True)[1]
            # Centring on the area's own mean takes this share out of each variance.
            lost = np.sum(np.bincount(clusters, self._a[own]) ** 2)
            variances = design.variances((terms / samples.layout.weights[rows]).T)
            if lost < 1 - 1e-9 and np.isfinite(variances).all():
                independent = np.sum(terms**2, axis=1) / (1 - squares[area])
                by_design += variances / squares[area]
                if_independent += (1 - lost) * independent / squares[area]
        return np.nan_to_num(_ratio(by_design, if_independent), nan=1.0)
