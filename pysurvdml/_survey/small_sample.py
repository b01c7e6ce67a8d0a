"""Variances and degrees of freedom for few or uneven clusters.

This is the bias-reduced linearisation of Bell and McCaffrey (Survey Methodology, 2002), for a
ratio. Its working model gives the clusters' means one variance, and makes them independent.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import OptionError
from pysurvdml._survey.calibrated_variance import CalibratedVariance
from pysurvdml._survey.cluster_variance import ClusterVariance, Reached
from pysurvdml._survey.design_variance import DesignVariance
from pysurvdml._survey.layout import Layout


def small_sample(variance: DesignVariance, layout: Layout) -> DesignVariance:
    """The same design's variance, for a ratio over the domain that `within` is given."""
    if layout.census:
        return variance
    if isinstance(variance, CalibratedVariance):
        return CalibratedVariance(_SmallSample(layout))
    if isinstance(variance, ClusterVariance) or layout.origin == "R":
        return _SmallSample(layout)
    if layout.replicates or layout.origin == "R replicates":
        reason = "replicate weights do not show. Describe the design by strata= and cluster="
    elif layout.origin == "Python":
        reason = "variance='survey' hands to R. Leave that out"
    else:
        reason = (
            "this R design does not show: it is calibrated, a subset or pps, has strata at later "
            "stages, or was read under unusual options. Build it with Design(...), and use its "
            "calibrate() and subset="
        )
    raise OptionError(
        f"interval='small_sample' works on the clusters and strata, which {reason}, or use the "
        "default interval."
    )


def dominance(layout: Layout, rows: Ints) -> float:
    """The degrees of freedom that the clusters' sizes leave to a ratio over these rows."""
    if layout.census:
        return np.inf
    if layout.sampling[0].lonely.all():
        return 0.0
    return _SmallSample(layout, "remove").within(rows).df


@dataclass(frozen=True)
class _SmallSample(ClusterVariance):
    """Later stages, and lonely clusters, keep their usual terms."""

    @cached_property
    def df(self) -> float:
        usual = self._usual_df()
        return min(self._corrected[1], usual) if usual else usual

    @property
    def description(self) -> str:
        return f"{super().description}, with Bell and McCaffrey's correction for few clusters"

    @cached_property
    def _reached(self) -> list[Reached]:
        return [self._corrected[0], *map(self._reach, range(1, len(self.layout.sampling)))]

    @cached_property
    def _corrected(self) -> tuple[Reached, float]:
        clusters = self._reach(0)
        rows = np.arange(len(self.layout.weights)) if self.rows is None else self.rows
        inside = np.ones(len(rows)) if self.domain is None else np.isin(rows, self.domain) * 1.0
        return _correct(clusters, clusters.unit_totals @ inside)


def _correct(clusters: Reached, sizes: Floats) -> tuple[Reached, float]:
    """The first stage with its scales corrected, and Satterthwaite's degrees of freedom.

    A cluster with the share h of the domain has an error of variance h^2, of which its residual
    shows only part. Each squared deviation is scaled up by that, and then all by one factor,
    which makes their sum unbiased under the model in spite of the strata.
    """
    stratum, n = clusters.parent, clusters.sampled[clusters.parent]
    scale = np.where(n > 1, clusters.scale, 0)
    if np.count_nonzero(sizes) < 2 or not (scale * sizes).any():
        return clusters, np.inf
    share = sizes / sizes.sum()
    own = share**2
    overall = own.sum()

    def stratum_mean(values: Floats) -> Floats:
        return np.bincount(stratum, values)[stratum] / n

    # The deviations' covariance is diag(own) + (1 s' + s 1' in each stratum) + (c r' + r c').
    s = (stratum_mean(own) / 2 - own) / n
    c = share - stratum_mean(share)
    r = overall * c / 2 - (own - stratum_mean(own))
    b = scale / ((1 - share) ** 2 + np.maximum(overall - own, 0))
    expected = b @ (own + 2 * s + 2 * c * r)

    def by_stratum(values: Floats) -> Floats:
        return np.bincount(stratum, b * values).astype(float)

    # sum(b_i b_j covariance_ij^2), term by term, so that the matrix is never formed.
    squares = (
        (b**2 * own) @ (own + 4 * s + 4 * c * r)
        + 2 * (by_stratum(np.ones(len(b))) @ by_stratum(s**2) + by_stratum(s) @ by_stratum(s))
        + 2 * ((b @ c**2) * (b @ r**2) + (b @ (c * r)) ** 2)
        + 4 * (by_stratum(c) @ by_stratum(s * r) + by_stratum(r) @ by_stratum(s * c))
    )
    wanted = (scale * (n - 1) / n) @ own
    corrected = replace(clusters, scale=np.where(n > 1, b * wanted / expected, clusters.scale))
    # Rounding can lose `squares` where one cluster is nearly everything; then 1 is right.
    return corrected, float(max(expected**2 / squares, 1)) if squares > 0 else 1.0
