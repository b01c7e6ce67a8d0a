"""Each estimator as a way to average any variable, which quantiles and coefficients need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK
from pysurvdml._estimators.domain_fit import DomainFit
from pysurvdml._estimators.estimate import Estimate, Models
from pysurvdml._estimators.linearisation import Linearised


@dataclass(frozen=True)
class WeightedSample:
    """One sample's answers, with weights that sum to 1 and are zero for those who gave none."""

    y: Floats
    weights: Floats
    # The estimator's mean of variables on the same rows, which must be zero where the weight is.
    mean: Callable[[Floats], Linearised]
    in_reference: bool = False
    has_std_error: bool = True
    models: Models = Models.BOTH

    def estimate(self, linearised: Linearised) -> Estimate:
        return Estimate(linearised, self.has_std_error, self.models)


def weighted_samples(domain: DomainFit) -> Iterator[tuple[str, WeightedSample]]:
    """The estimators that need no model of the outcome: `ipw`, `naive` and `hajek`."""
    y, is_parametric = domain.y[0], domain.selection_correction is not None
    weights = _normalised(domain.among_members(domain.inverse_p))
    yield "ipw", WeightedSample(y, weights, domain.weighted, has_std_error=is_parametric)
    weights = _normalised(domain.among_members(domain.base_weights))
    yield "naive", WeightedSample(y, weights, domain.unadjusted, models=Models.NONE)
    if (answered := domain.reference_answers) is not None:
        y, weights = domain.reference_y[0], _normalised(np.where(answered, domain.rows.weights, 0))
        yield "hajek", WeightedSample(y, weights, domain.of_reference, in_reference=True)


def with_difference(found: dict[str, Estimate]) -> Iterator[tuple[str, Estimate]]:
    """The estimates, and `dr2` minus `hajek` where there are both."""
    yield from found.items()
    if "hajek" in found:
        dr2, hajek = found["dr2"], found["hajek"]
        difference = replace(
            dr2,
            linearised=dr2.linearised - hajek.linearised,
            extra_v_a=hajek.extra_v_a + hajek.extra_v_b,
            limits=None,
        )
        yield DR2_MINUS_HAJEK, difference


def _normalised(weights: Floats) -> Floats:
    return weights / weights.sum()
