"""Quantiles, by inverting a debiased distribution function.

F(t) is the debiased mean of the indicator 1(y <= t), and the quantile is the least answer at which
F reaches its probability. The indicator's model is fitted once, at a first estimate of the quantile
(Kallus, Mao and Uehara, JMLR 2024). The interval holds each t at which F(t) is within its margin of
error of the probability (Woodruff, JASA 1952), and its width gives the standard error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.linear import effective_size
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.responses import Response
from pysurvdml._estimators.domain_fit import DomainFit
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.inference import critical_value, satterthwaite
from pysurvdml._estimators.variance import VarianceParts
from pysurvdml._estimators.weighted_samples import WeightedSample, weighted_samples, with_difference
from pysurvdml._preparation.samples import Samples

_ROUNDING = 1e-9  # A share this near to the probability has reached it.


@dataclass(frozen=True)
class Quantiles:
    """The estimand of `quantile`. m is P(y <= t | x), at a first estimate t of each quantile."""

    probs: tuple[float, ...]
    needs_weights = True

    def terms(self, samples: Samples, index: int) -> tuple[str, ...]:
        return tuple(f"{prob:.12g}" for prob in self.probs)

    def responses(self, samples: Samples, index: int, inverse_p: Floats | None) -> list[Response]:
        assert inverse_p is not None
        outcome = samples.outcomes[index]
        below = np.full((len(self.probs), samples.n_b), np.nan)
        domain = np.where(outcome.answered, samples.domain_b, -1)
        for code in np.unique(domain[domain >= 0]):
            rows = np.flatnonzero(domain == code)
            y, weights = outcome.y[rows], inverse_p[rows]
            first = _Steps(y, weights / weights.sum()).inverse(np.array(self.probs))
            below[:, rows] = y <= first[:, None]
        return [
            Response(f"{index}-q{term}", outcome.name, y, "binomial", term=term)
            for term, y in zip(self.terms(samples, index), below, strict=True)
        ]

    def debiased(self, domain: DomainFit) -> Estimate:
        return self._invert(domain, _debiased_sample(domain))

    def estimates(self, domain: DomainFit, remarks: Remarks) -> Iterator[tuple[str, Estimate]]:
        everything = {"dr2": _debiased_sample(domain), **dict(weighted_samples(domain))}
        found = {name: self._invert(domain, one) for name, one in everything.items()}
        dr2 = found["dr2"]
        if dr2.limits is not None and (dr2.limits == dr2.linearised.value).any():
            remarks.note_about(
                domain.outcome.name,
                "Many gave the same answer to {}, so an interval can end at the quantile itself. "
                "Go by the intervals: standard errors and contrasts are then only rough.",
                topic=Topic.PRECISION,
            )
        return with_difference(found)

    def _invert(self, domain: DomainFit, sample: WeightedSample) -> Estimate:
        probs, answered = np.array(self.probs), sample.weights > 0
        steps = _Steps(sample.y[answered], sample.weights[answered])
        # F(t) is a constant, which m decides, plus the weights of the answers up to t.
        wanted = probs - sample.mean(np.zeros((len(probs), len(answered)))).value
        quantiles = steps.inverse(wanted)
        # Where many gave the quantile's own value, F has one variance just below it and another at
        # it. The first sets the lower limit, and the second the upper one.
        below, at = (
            sample.mean(1.0 * (compare(sample.y, quantiles[:, None]) & answered))
            for compare in (np.less, np.less_equal)
        )
        parts = domain.variance.of([sample.estimate(below), sample.estimate(at)])
        std_errors = np.sqrt([one.total for one in parts])
        critical = _critical_values(domain, parts[1])
        shares = wanted + np.array([[-1], [1]]) * critical * np.nan_to_num(std_errors)
        limits = steps.inverse(shares)

        # The quantile's influence values are F's, times minus the slope of F's inverse. F has no
        # variance at the greatest answer, where its value just below stands in.
        varies_at = std_errors[1] > 0.1 * std_errors[0]
        std_error = np.where(varies_at, std_errors[1], std_errors[0])
        slope = (limits[1] - limits[0]) / (
            2 * critical * np.where(std_error > 0, std_error, np.inf)
        )
        linearised = at.by_delta_method(quantiles, np.diag(-slope * varies_at))
        linearised += below.by_delta_method(np.zeros(len(probs)), np.diag(-slope * ~varies_at))

        is_open = self._beyond_the_answers(domain, sample, steps, shares)
        return replace(
            sample.estimate(linearised),
            extra_v_b=np.where(is_open.any(axis=0), np.nan, 0),
            limits=np.where(is_open, [[-np.inf], [np.inf]], limits),
        )

    def _beyond_the_answers(
        self, domain: DomainFit, sample: WeightedSample, steps: "_Steps", shares: Floats
    ) -> Mask:
        """Which lower and upper limits lie outside the sample's range, and so are unknown.

        Either Woodruff's rule asks for a share that F never reaches, or the sample is so small that
        all n answers could well lie on one side of the true quantile, as they do with chance
        prob^n.
        """
        if domain.outcome.is_constant or (sample.in_reference and domain.rows.is_enumerated):
            return np.zeros(shares.shape, dtype=bool)
        probs, tail = np.array(self.probs), (1 - domain.samples.options.level) / 2
        all_on_one_side = np.array([1 - probs, probs]) ** effective_size(sample.weights)
        unreached = np.array([shares[0] < -_ROUNDING, shares[1] > steps.total + _ROUNDING])
        return unreached | (all_on_one_side > tail)


def _debiased_sample(domain: DomainFit) -> WeightedSample:
    weights = domain.among_members(domain.inverse_p) / domain.size.value[0]
    return WeightedSample(domain.y[0], weights, partial(domain.doubly_robust, m=domain.m))


def _critical_values(domain: DomainFit, parts: VarianceParts) -> Floats:
    """With no degrees of freedom there is no interval, but a normal one gives a standard error."""
    options = domain.samples.options
    df = satterthwaite(parts.reference, parts.nonprob, parts.df_reference, parts.df_nonprob)
    critical = critical_value(np.inf if options.interval == "normal" else df, options.level)
    return np.where(np.isnan(critical), critical_value(np.inf, options.level), critical)


class _Steps:
    """A weighted distribution function."""

    def __init__(self, y: Floats, weights: Floats) -> None:
        order = np.argsort(y, kind="stable")
        self._values, self._cumulative = y[order], np.cumsum(weights[order])

    @property
    def total(self) -> float:
        return float(self._cumulative[-1])

    def inverse(self, shares: Floats) -> Floats:
        """The least value at which each share is reached, as `svyquantile`'s rule "math"."""
        positions = np.searchsorted(self._cumulative, shares - _ROUNDING)
        return self._values[np.minimum(positions, len(self._values) - 1)]
