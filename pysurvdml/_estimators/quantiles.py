"""Quantiles, by inverting a debiased distribution function."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.responses import Response
from pysurvdml._estimators.domain_fit import DomainFit
from pysurvdml._estimators.domain_rows import Estimate
from pysurvdml._estimators.inference import critical_value, satterthwaite
from pysurvdml._estimators.linearisation import Linearised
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

    def debiased(self, domain: DomainFit) -> Linearised:
        return self._invert(domain, _debiased_source(domain)).linearised

    def estimates(self, domain: DomainFit, remarks: Remarks) -> Iterator[tuple[str, Estimate]]:
        everything = {"dr2": _debiased_source(domain), **dict(weighted_samples(domain))}
        found = {name: self._invert(domain, one) for name, one in everything.items()}
        dr2 = found["dr2"]
        if dr2.limits is not None and (dr2.limits == dr2.linearised.value).any():
            remarks.note_about(
                domain.outcome.name,
                "Many gave the same answer to {}, so an interval can end at the quantile itself. "
                "Go by the intervals: standard errors and contrasts are then only rough.",
            )
        return with_difference(found)

    def _invert(self, domain: DomainFit, source: WeightedSample) -> Estimate:
        """Woodruff's interval: the values at which F(t) is within its margin of the probability."""
        probs, counted = np.array(self.probs), source.weights > 0
        steps = _Steps(source.y[counted], source.weights[counted])
        # F(t) is a constant, which m decides, plus the weights of the answers up to t.
        wanted = probs - source.mean(np.zeros((len(probs), len(counted)))).value
        quantiles = steps.inverse(wanted)
        # Where many gave that very value, F varies otherwise just below it than at it.
        below, at = (
            source.mean(1.0 * (test(source.y, quantiles[:, None]) & counted))
            for test in (np.less, np.less_equal)
        )
        parts = domain.variances([source.estimate(below), source.estimate(at)])
        options = domain.samples.options
        errors = np.sqrt([one.total for one in parts])
        df = satterthwaite(*vars(parts[1]).values())
        reach = critical_value(np.inf if options.interval == "normal" else df, options.level)
        # Without degrees of freedom there is no interval, but still an error.
        reach = np.where(np.isnan(reach), critical_value(np.inf, options.level), reach)
        low, high = steps.inverse(wanted + np.array([[-1], [1]]) * reach * np.nan_to_num(errors))
        varying = np.where(
            errors[1] > 0.1 * errors[0], 1, 0
        )  # F is constant at the greatest value.
        error = np.choose(varying, errors)
        slope = np.diag(-(high - low) / (2 * reach * np.where(error > 0, error, np.inf)))
        linearised = at.by_delta_method(quantiles, slope * varying) + below.by_delta_method(
            0 * probs, slope * (1 - varying)
        )
        return replace(source.estimate(linearised), limits=np.array([low, high]))


def _debiased_source(domain: DomainFit) -> WeightedSample:
    weights = domain.among_members(domain.inverse_p) / domain.size.value[0]
    return WeightedSample(domain.y[0], weights, partial(domain.doubly_robust, m=domain.m))


class _Steps:
    """A weighted distribution function."""

    def __init__(self, y: Floats, weights: Floats) -> None:
        order = np.argsort(y, kind="stable")
        self._values, self._cumulative = y[order], np.cumsum(weights[order])

    def inverse(self, shares: Floats) -> Floats:
        """The least value at which each share is reached, as `svyquantile`'s rule "math"."""
        positions = np.searchsorted(self._cumulative, shares - _ROUNDING)
        return self._values[np.minimum(positions, len(self._values) - 1)]
