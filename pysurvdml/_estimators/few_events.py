"""Intervals and variances where a sample's answers vary too little to show their own variance.

With no events among n effective rows, a proportion's upper limit is Clopper and Pearson's
(Biometrika, 1934), 1 - (alpha / 2)^(1/n). Kish's effective size serves as n.
"""

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.linear import effective_size
from pysurvdml._estimators.domain_fit import DomainFit

FEW_EVENTS = 5  # With fewer, a sample's own variance says little of a proportion's.


def limit_without_events(size: Floats | float, level: float) -> Floats:
    """A proportion's upper limit, where so many effective rows have no event."""
    return 1 - np.power((1 - level) / 2, 1 / size)


def panel_limits(domain: DomainFit) -> Floats | None:
    """`Estimate.limits` for the estimators that rest on the panel."""
    outcome = domain.outcome
    if outcome.is_constant and outcome.reference_y is None:
        return None
    return _exact_limits(domain, domain.of_members(domain.y), domain.of_members(domain.inverse_p))


def reference_limits(domain: DomainFit, answered: Mask) -> Floats | None:
    """Likewise for the reference's own answers. A census has no sampling error."""
    if domain.rows.is_enumerated:
        return None
    return _exact_limits(domain, domain.reference_y[:, answered], domain.rows.weights[answered])


def _exact_limits(domain: DomainFit, y: Floats, weights: Floats) -> Floats | None:
    if not domain.outcome.proportion:
        return None
    no_events, only_events = y.max(axis=1) == 0, y.min(axis=1) == 1
    if not (no_events | only_events).any():
        return None
    reach = float(limit_without_events(effective_size(weights), domain.samples.options.level))
    from_zero, from_one = np.array([[[0], [reach]], [[1 - reach], [1]]])
    return np.where(no_events, from_zero, np.where(only_events, from_one, np.nan))


def borrowed_variance(domain: DomainFit) -> float:
    """For a number that all of a domain's members gave alike, though the whole panel did not.

    It is the variance of their weighted mean if their answers varied as the whole panel's do.
    """
    outcome = domain.outcome
    if outcome.proportion or np.ptp(domain.of_members(domain.y)) > 0:
        return 0.0
    return outcome.panel_variance / effective_size(domain.of_members(domain.inverse_p))


def has_few_events(domain: DomainFit, y: Floats, fewest: int = FEW_EVENTS) -> Mask:
    """For each row of `y`, whether it is a proportion with few events, or few non-events."""
    events = np.minimum(y.sum(axis=1), (1 - y).sum(axis=1))
    return (events < fewest) & domain.outcome.proportion


def shortfall(proportion: Floats, weights: Floats, estimated: Floats) -> Floats:
    """How far an `estimated` variance is below that of a weighted mean at this `proportion`."""
    proportion = np.clip(proportion, 0, 1)
    implied = proportion * (1 - proportion) / effective_size(weights)
    return np.maximum(implied - np.nan_to_num(estimated), 0)
