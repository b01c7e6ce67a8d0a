"""From each area's own summaries to its estimate. Each level of a question goes through in turn.

An area's mean is its true synthetic estimate S plus its true correction d. `fay_herriot.py`'s model
is used three times.

1. A survey estimates S with error, so S is shrunk towards a regression on the area predictors.
2. Weighting by 1/p moves an area's mean residual by the weights' coefficient of variation, times a
   standard deviation, times the correlation between weight and residual. In a few rows that
   correlation is mostly noise, so it is shrunk towards the mean over the areas. A large area keeps
   its own, and so its debiased correction.
3. The resulting d is shrunk towards a regression on the area predictors and on S. For a share with
   prediction mu, the variances within and between the areas are in proportion to mu (1 - mu).

The estimates S + d are then conditioned on adding up to the national `dr2`, whose error they take
on. Shares are brought within 0 and 1, and raked to sum to 1 and to the national shares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._small_areas.direct import Direct
from pysurvdml._small_areas.fay_herriot import FayHerriot, Posterior, Regressors
from pysurvdml._small_areas.joint import JointErrors

NUMBERS, CATEGORIES = 0, 1  # The two batches of coefficients.
# The prior SD of S's coefficient in d. At -1, S would add nothing to the area predictors.
_SYNTHETIC_SD = 0.5
_COMMON_VARIANCE = 0.1  # The part of a share's variance that does not follow its prediction.
_EVEN_WEIGHTS = 1e-6  # A coefficient of variation that is only rounding.
# As a share of the answers' SD. With no sampling variance at all, the regression is singular.
_LEAST_SD = 1e-5
_RAKING_STEPS = 2000


@dataclass(frozen=True)
class Predictors:
    """The areas' standardised numbers and indicators of categories, with the batch of each."""

    names: list[str]
    x: Floats
    batch: Ints


@dataclass(frozen=True)
class Level:
    """One level's model, before the areas are made to add up. The arrays are by area."""

    mean: Floats
    variance: Floats
    shared: Floats
    borrowed: Floats  # 1 - gamma.
    predicted: Floats  # From the regression alone.
    residual: Floats
    tau: float


def fit_level(
    direct: Direct, level: int, predictors: Predictors, outcome_sd: float, proportion: bool
) -> Level:
    """`outcome_sd`, the standard deviation of the answers, sets the scale of the priors."""
    areas = len(direct.population)
    if outcome_sd == 0:  # Everyone gave the same answer, which the national estimate will supply.
        zeros, shared = np.zeros(areas), np.zeros((areas, predictors.x.shape[1] + 2))
        return Level(zeros, zeros, shared, np.ones(areas), zeros, np.full(areas, np.nan), 0.0)
    regressors = Regressors.intercept(areas).beside(predictors.x, outcome_sd, predictors.batch)
    synthetic, synthetic_variance = _synthetic(direct, level, regressors, outcome_sd)
    regressors = regressors.beside((synthetic - synthetic.mean())[:, None], _SYNTHETIC_SD)
    correction, psi, bias_variance = _smoothed_correction(direct, level, outcome_sd)
    psi, finite = np.maximum(psi, (_LEAST_SD * outcome_sd) ** 2), direct.finite_variance[level]

    def fit(within: Floats, between: Floats | float) -> Posterior:
        model = FayHerriot(correction, psi * within, regressors, between, finite * between)
        return model.posterior(2 * outcome_sd)

    if proportion:
        # An area's own variance would follow its own share, and give too much weight to zeros.
        first = fit(np.ones_like(psi), 1.0)
        scale = _binomial(synthetic + first.regression, first.regression_variance, direct)
        found = fit(scale, scale)
        # As in a beta-binomial model, the remaining variance follows the estimate itself.
        rescaled = _binomial(synthetic + found.mean, found.variance, direct) / scale
    else:
        found, rescaled = fit(direct.variance_ratio[level], 1.0), np.ones_like(psi)
    variance = found.variance + found.gamma**2 * bias_variance
    predicted = synthetic + found.regression
    residual = found.residual
    if proportion:
        residual = residual * _skew_factor(synthetic + correction, predicted)
    return Level(
        mean=synthetic + found.mean,
        variance=synthetic_variance + variance * rescaled,
        shared=found.shared * np.sqrt(rescaled)[:, None],
        borrowed=1 - found.gamma,
        predicted=predicted,
        residual=residual,
        tau=found.tau,
    )


def _synthetic(
    direct: Direct, level: int, regressors: Regressors, outcome_sd: float
) -> tuple[Floats, Floats]:
    """S, and the variance of its error."""
    values, variance = direct.synthetic[level], direct.synthetic_variance[level]
    if variance.max() <= (_LEAST_SD * outcome_sd) ** 2:
        return values, variance
    found = FayHerriot(values, variance, regressors).posterior(2 * max(outcome_sd, values.std()))
    return found.mean, found.variance


def _smoothed_correction(
    direct: Direct, level: int, outcome_sd: float
) -> tuple[Floats, Floats, Floats]:
    """The correction with only a share g of the weights' effect, its variance, and its bias's.

    The two variances stay apart, since the estimate of tau is sensitive to the first, and the
    second is poorly known.
    """
    correction, unweighted = direct.correction[level], direct.unweighted[level]
    of_weighted, of_difference = direct.correction_variance[level], direct.weighting_variance[level]
    is_uneven = direct.weight_variation > _EVEN_WEIGHTS
    if is_uneven.sum() < 2:
        return correction, of_weighted, np.zeros_like(correction)
    variation = np.where(is_uneven, direct.weight_variation, 0)
    divisor = np.where(is_uneven, variation, np.nan)
    intercept = Regressors.intercept(len(correction))
    model = FayHerriot((correction - unweighted) / divisor, of_difference / divisor**2, intercept)
    found = model.posterior(outcome_sd)
    g = found.gamma
    variance = (1 - g) * direct.unweighted_variance[level] + g * of_weighted
    return (
        unweighted + variation * found.mean,
        np.maximum(variance - g * (1 - g) * of_difference, 0),
        np.nan_to_num(g * (1 - g) * of_difference),
    )


def _inside(mean: Floats, variance: Floats) -> Floats:
    """The mean of a normal variable after values beyond 0 and 1 are moved to those bounds."""
    sd = np.sqrt(np.maximum(variance, 1e-24))

    def excess(over: Floats) -> Floats:
        return over * norm.cdf(over / sd) + sd * norm.pdf(over / sd)

    return np.clip(excess(mean) - excess(mean - 1), 1e-12, 1 - 1e-12)


def _binomial(mean: Floats, variance: Floats, direct: Direct) -> Floats:
    """mu (1 - mu), relative to its mean over the respondents, whose pooled variance it scales."""
    share = _inside(mean, variance)
    relative = share * (1 - share) / np.average(share * (1 - share), weights=direct.respondents)
    return _COMMON_VARIANCE + (1 - _COMMON_VARIANCE) * relative


def _skew_factor(observed: Floats, predicted: Floats) -> Floats:
    """How much smaller a share's residual is on the arcsine scale, where it is nearer to normal."""
    observed, predicted = observed.clip(0, 1), predicted.clip(1e-3, 1 - 1e-3)
    angle = np.arcsin(np.sqrt(observed)) - np.arcsin(np.sqrt(predicted))
    difference = np.where(observed == predicted, np.nan, observed - predicted)
    return np.fmin(2 * np.sqrt(predicted * (1 - predicted)) * angle / difference, 1)


def add_up(
    levels: list[Level], population: Floats, national: Floats, std_error: Floats, proportion: bool
) -> tuple[Floats, JointErrors]:
    """The estimates by area and level, whose weighted mean is `national`, and their errors."""
    weights = population / population.sum()
    mean, variance, shared = (
        np.stack([getattr(one, name) for one in levels], axis=1)
        for name in ("mean", "variance", "shared")
    )
    own = np.maximum(variance - np.sum(shared**2, axis=2), 0)
    shared_by_nation = np.tensordot(weights, shared, axes=1)
    # a is the regression of each area's error on that of their weighted mean.
    covariance = np.maximum(weights[:, None] * own + np.sum(shared * shared_by_nation, axis=2), 0)
    absorbed = np.where(covariance.any(axis=0), covariance, 1)
    absorbed /= weights @ absorbed
    shared = shared - absorbed[:, :, None] * shared_by_nation
    shared = np.concatenate([shared, (absorbed * std_error)[:, :, None]], axis=2)
    errors = JointErrors(weights, np.sqrt(own), absorbed, shared)
    estimates = mean + absorbed * (national - weights @ mean)
    if proportion:
        inside = _inside(estimates, errors.variances().reshape(estimates.shape))
        estimates = _raked(inside, weights, national)
    return estimates, errors


def _raked(shares: Floats, weights: Floats, national: Floats) -> Floats:
    """Shares that sum to 1 in each area, and to the national ones over the areas."""
    levels = shares.shape[1]
    if levels == 1:
        shares, national = np.hstack([shares, 1 - shares]), np.append(national, 1 - national)
    national = national.clip(0, 1) / national.clip(0, 1).sum()
    for _ in range(_RAKING_STEPS):
        shares = shares * national / np.maximum(weights @ shares, 1e-300)
        shares /= shares.sum(axis=1, keepdims=True)
        if np.abs(weights @ shares - national).max() < 1e-13:
            break
    return shares[:, :levels]
