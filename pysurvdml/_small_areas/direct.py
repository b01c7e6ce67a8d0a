"""What each area's own rows say, from the pipeline's m and p, which were fitted without the area.

    synthetic   sum_A w m / Na, over the area's rows of the reference
    correction  sum_B a r, over its respondents, where r = y - m and a = (1/p) / sum_B (1/p)

Their sum is the area's `dr2`, with p rescaled so that the area's respondents stand for its
population. For a routed question, w is multiplied by the membership probability.

An area has too few rows to show its own variance. So the residuals' variance is pooled over the
areas: s_e^2 between people, and s_c^2 between panel clusters. Any sum_B c r then has the variance

    k (s_e^2 sum c^2 + s_c^2 sum_clusters (sum c)^2),

where k, also pooled, is how much more the residuals vary on the rows where c^2 is large. The
correction's variance is that with c = a, less (s_e^2 + s_c^2) / N for an area of N people. The
synthetic estimate's is pooled likewise, with the design effect that the design's own variances show
over the areas.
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
_FEWEST_CLUSTER_DF = 5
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
    finite_variance: Floats  # s^2 / N: how far an area's mean of r strays by chance alone.
    correction: Floats  # NaN without respondents, as are the rest.
    correction_variance: Floats
    unweighted: Floats  # The plain mean of r.
    unweighted_variance: Floats
    weighting_variance: Floats  # Of `correction - unweighted`.
    variance_ratio: Floats  # The area's own V_B over the pooled one, moved towards 1.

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
            unweighted_variance=mean.unweighted_variance + between("unweighted"),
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
    effective = _ratio(np.ones(count), panel.sums(panel.a**2))
    return Direct(
        respondents=panel.respondents,
        effective_respondents=np.nan_to_num(effective),
        population=rows.size / samples.scale.factor,
        weight_variation=np.sqrt(np.maximum(panel.respondents / effective - 1, 0)),
        synthetic=rows.synthetic,
        synthetic_variance=rows.variance(),
        finite_variance=finite,
        correction=panel.mean(panel.a),
        correction_variance=np.maximum(panel.variance_of(panel.a) - finite, 0),
        unweighted=panel.mean(panel.equal),
        unweighted_variance=np.maximum(panel.variance_of(panel.equal) - finite, 0),
        weighting_variance=panel.variance_of(panel.a - panel.equal),
        variance_ratio=panel.variance_ratio(),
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
        self._r, inverse_p = (domain.y - domain.m.b)[:, used], domain.inverse_p[used]
        self.respondents, self.size = self.sums(np.ones(len(area))), self.sums(inverse_p)
        self.a, self.equal = inverse_p / self.size[area], 1 / self.respondents[area]
        # A cluster here is the part of a panel cluster in one area, or else one person.
        clusters = domain.samples.panel_clusters
        self._cluster: Ints = np.arange(len(area))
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
        squares = self.sums(coefficients**2)
        variance = of_people * squares + of_clusters * self._cluster_squares(coefficients)
        emphasis = np.nan_to_num(_ratio(coefficients**2, squares[self._area] * self.equal))
        k = _ratio(self._mean_square(emphasis), self._mean_square(np.ones(len(emphasis))))
        return np.where(self.respondents > 0, np.where(k > 0, k, 1) * variance, np.nan)

    def variance_ratio(self) -> Floats:
        """The pipeline's V_B for residuals about their area's mean, over its pooled value."""
        u = np.zeros((len(self._r) + 1, len(self._used)))
        u[:-1, self._used] = self.a * (self._r - self.mean(self.a)[:, self._area])
        u[-1, self._used] = self.a
        terms = self._domain.panel.row_terms(u, self._domain.rows.b, Models.BOTH)[:, self._used]
        own = _ratio(self._cluster_squares(terms[:-1]), self.variance_of(terms[-1]))
        # With n effective clusters, `own` has n - 1 degrees of freedom and the mean (n - 1) / n.
        n = _ratio(np.ones(self._count), self._cluster_squares(self.a))
        return np.nan_to_num((_POOLED_DF + n * own) / (_POOLED_DF + n - 1), nan=1.0)

    @cached_property
    def components(self) -> tuple[Floats, Floats]:
        """s_e^2 and s_c^2, by the analysis of variance for clusters nested in areas."""
        in_areas = np.sum(self._deviations**2, axis=1, keepdims=True)
        people, clusters = len(self._area), len(self._cluster_area)
        df = people - np.count_nonzero(self.respondents)
        if clusters == people:
            # One more degree of freedom, from all the residuals, serves if each area has one row.
            overall = self._r.var(axis=1, keepdims=True)
            return (in_areas + overall) / (df + 1), np.zeros_like(overall)
        if clusters - np.count_nonzero(self.respondents) < _FEWEST_CLUSTER_DF:
            raise DataError(
                f"Within the areas, nearly everyone shares one value of {option('data_groups')}, "
                "so the panel's clusters cannot be told from the areas. Use larger areas or, if "
                "the clusters are the areas themselves, leave that option out."
            )
        sizes = np.bincount(self._cluster)
        means = _sums(self._r, self._cluster, clusters) / sizes
        in_clusters = np.sum((self._r - means[:, self._cluster]) ** 2, axis=1, keepdims=True)
        of_people = in_clusters / (people - clusters)
        multiple = people - sizes[self._cluster] @ self.equal  # Of s_c^2, in `in_areas`.
        of_clusters = np.maximum(in_areas - df * of_people, 0) / multiple
        # Where no variance between clusters shows, all the rows estimate that between people.
        return np.where(of_clusters > 0, of_people, in_areas / df), of_clusters

    @cached_property
    def _deviations(self) -> Floats:
        return self._r - self.mean(self.equal)[:, self._area]

    def _mean_square(self, emphasis: Floats) -> Floats:
        """The variance of r within areas, with this weight on each row."""
        return _ratio(self._deviations**2 @ emphasis, emphasis @ (1 - self.equal))[:, None]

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
