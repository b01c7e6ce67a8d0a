"""The ways to average any variable in a cell, which quantiles and coefficients are solved with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK
from pysurvdml._estimators.domain_fit import DomainFit
from pysurvdml._estimators.domain_rows import Estimate
from pysurvdml._estimators.linearisation import Linearised


@dataclass(frozen=True)
class WeightedSample:
    """One sample's answers, with weights that sum to 1 and are zero for those who gave none."""

    y: Floats
    weights: Floats
    mean: Callable[[Floats], Linearised]  # Of variables on the same rows, which are zero likewise.
    in_reference: bool = False
    has_error: bool = True
    finite: bool = True

    def estimate(self, linearised: Linearised, limits: Floats | None = None) -> Estimate:
        return Estimate(linearised, self.has_error, self.finite, limits=limits)


def weighted_samples(domain: DomainFit) -> Iterator[tuple[str, WeightedSample]]:
    """The estimators that need no model of the outcome."""

    def share(weights: Floats) -> Floats:
        return weights / weights.sum()

    y, inverse_p, base = (
        domain.y[0],
        domain.among_members(domain.inverse_p),
        domain.among_members(domain.base_weights),
    )
    yield (
        "ipw",
        WeightedSample(
            y, share(inverse_p), domain.weighted, has_error=domain.weighting is not None
        ),
    )
    yield "naive", WeightedSample(y, share(base), domain.unadjusted, finite=False)
    if (answered := domain.reference_answers) is not None:
        weights = share(np.where(answered, domain.rows.weights, 0))
        yield (
            "hajek",
            WeightedSample(domain.reference_y[0], weights, domain.of_reference, in_reference=True),
        )


def with_difference(found: dict[str, Estimate]) -> Iterator[tuple[str, Estimate]]:
    """The estimates, and the difference between the two samples' where there are both."""
    yield from found.items()
    if "hajek" in found:
        yield DR2_MINUS_HAJEK, Estimate(found["dr2"].linearised - found["hajek"].linearised)
