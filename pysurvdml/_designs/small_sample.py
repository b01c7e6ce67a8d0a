"""Variances and degrees of freedom for few or uneven clusters.

This is the bias-reduced linearisation of Bell and McCaffrey (Survey Methodology, 2002), for a
ratio. As in Imbens and Kolesár (Review of Economics and Statistics, 2016), the working model
correlates the rows of a cluster; but by a fixed amount, so that one answer serves every outcome.

Cluster g holds the share s_g of the weight, and its total of errors has the variance c_g under that
model. Its total of residuals from the ratio has only

    c_g (1 - s_g)^2 + s_g^2 (sum of the other clusters' c),

so its squared deviation is scaled up by the ratio of the two. With G the covariance of the scaled
deviations, the degrees of freedom are trace(G)^2 / trace(G^2).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import OptionError
from pysurvdml._base.wording import method, option
from pysurvdml._designs.calibrated_variance import CalibratedVariance
from pysurvdml._designs.cluster_variance import ClusterVariance, Reached
from pysurvdml._designs.design_variance import DesignVariance
from pysurvdml._designs.layout import Layout

# Both were chosen with studies/small_sample.py.
CORRELATION = 0.1  # Between two rows of one cluster, in the working model.
_DOMINATED = 1.1  # The ratio of the t quantiles above which the usual interval falls short.


def small_sample(variance: DesignVariance, layout: Layout) -> DesignVariance:
    """The same design's variance, for a ratio over the domain that `within` is given."""
    if layout.census:
        return variance
    if isinstance(variance, CalibratedVariance):
        return CalibratedVariance(_SmallSample(layout))
    if isinstance(variance, ClusterVariance) or layout.origin == "R":
        return _SmallSample(layout)
    described = f"{option('strata', of='Design')} and {option('cluster', of='Design')}"
    if layout.replicates or layout.origin == "R replicates":
        reason = f"replicate weights do not show. Describe the design by {described}"
    elif layout.origin == "Python":
        reason = f"{option('variance', 'survey')} hands to R. Leave that out"
    else:
        reason = (
            "this R design does not show: it is calibrated, a subset or pps, has strata at later "
            f"stages, or was read under unusual options. Describe it by {described}, with "
            f"{method('Design.calibrate')} and {option('subset')} where needed"
        )
    raise OptionError(
        f"{option('interval', 'small_sample')} works on the clusters and strata, which {reason}, "
        "or use the default interval."
    )


def dominance(layout: Layout, rows: Ints) -> float:
    """The degrees of freedom that the clusters' sizes leave to a ratio over these rows."""
    if layout.census:
        return np.inf
    if layout.sampling[0].lonely.all():
        return 0.0
    return _SmallSample(layout, "remove").within(rows).df


def is_dominated(layout: Layout, rows: Ints) -> bool:
    """Whether a few clusters weigh so much in these rows that the usual interval is too short."""
    usual = ClusterVariance(layout).within(rows).df
    if layout.is_enumerated(rows) or not usual:
        return False
    return bool(stdtrit(dominance(layout, rows), 0.975) > _DOMINATED * stdtrit(usual, 0.975))


@dataclass(frozen=True)
class _SmallSample(ClusterVariance):
    """Later stages, and lonely clusters, keep their usual terms."""

    @cached_property
    def df(self) -> float:
        usual = self._usual_df()  # With none, there may be no rows or no variance to correct.
        return usual and min(self._corrected[1], usual)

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
        sizes, squares = clusters.unit_totals @ inside, clusters.unit_totals.power(2) @ inside
        return _correct(clusters, sizes, CORRELATION * sizes**2 + (1 - CORRELATION) * squares)


def _correct(clusters: Reached, sizes: Floats, errors: Floats) -> tuple[Reached, float]:
    """The first stage with its scales corrected, and Satterthwaite's degrees of freedom.

    `sizes` holds each cluster's sum of weights, and `errors` its c_g. After each squared deviation
    is scaled up, all are multiplied by one factor, which makes their sum unbiased in spite of the
    centring within strata.
    """
    stratum, n = clusters.parent, clusters.sampled[clusters.parent]
    scale = np.where(n > 1, clusters.scale, 0)
    if np.count_nonzero(sizes) < 2 or not (scale * sizes).any():
        return clusters, np.inf
    share = sizes / sizes.sum()
    own = errors / sizes.sum() ** 2
    overall = own.sum()

    def stratum_mean(values: Floats) -> Floats:
        return np.bincount(stratum, values)[stratum] / n

    # `own` is c_g on the ratio's scale, and b each deviation's multiplier.
    # The deviations' covariance is diag(own) + (1 s' + s 1' in each stratum) + (c r' + r c').
    s = (stratum_mean(own) / 2 - own) / n
    c = share - stratum_mean(share)
    r = overall * c / 2 - (own - stratum_mean(own))
    shown = own * (1 - share) ** 2 + share**2 * np.maximum(overall - own, 0)
    b = scale * np.divide(own, shown, out=np.ones(len(own)), where=shown > 0)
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
    if (b * own).max() > 1e6 * expected:  # One cluster is nearly all, and rounding spoils the sum.
        return corrected, 1.0
    return corrected, float(expected**2 / squares)
