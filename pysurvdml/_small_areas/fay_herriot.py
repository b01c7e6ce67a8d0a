"""Fay and Herriot's model between areas (JASA 1979), averaged over its unknown variances.

Area i has a true value t, and perhaps an observation y whose sampling variance psi is known:

    y = t + e,  e ~ N(0, psi);        t = x'beta + u,  u ~ N(0, V),  V = tau^2 scale + known.

Given tau, beta is estimated by weighted least squares, with weights 1 / (V + psi). Then t is normal
with mean x'beta + gamma (y - x'beta), where gamma = V / (V + psi), and with variance

    (1 - gamma) V + (1 - gamma)^2 x' Cov(beta) x.

An area without an observation has gamma = 0. These moments are averaged over the posterior of tau,
so it is never estimated as zero, and its uncertainty is in the variance. Its prior density is in
proportion to sqrt(tau). That lies between a flat prior on tau, whose intervals are too short where
the data say little of tau, and one on tau^2, whose intervals are too long where tau is small.

The coefficients have normal priors with mean zero. Those of one batch, such as the levels of a
factor, share an unknown standard deviation, which is averaged over too. That keeps a level without
observations, or more predictors than areas, from making the model unidentified.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import softmax

from pysurvdml._base.arrays import Floats, Ints

_NODES = 24  # Values of tau in each grid.
_NEGLIGIBLE = 12.0  # A log density this far below the greatest adds nothing to an average.
_BATCH_SDS = 0.5 ** np.arange(8)  # Equally likely multiples of a batch's greatest prior SD.
NO_BATCH = -1


@dataclass(frozen=True)
class Regressors:
    """The columns x, with a row for each area, and the priors of their coefficients."""

    x: Floats
    prior_sd: Floats  # For a column in a batch, the greatest that it may be.
    batch: Ints

    @classmethod
    def intercept(cls, areas: int) -> "Regressors":
        return cls(np.ones((areas, 1)), np.array([np.inf]), np.array([NO_BATCH]))

    def beside(self, x: Floats, prior_sd: float, batch: Ints | int = NO_BATCH) -> "Regressors":
        """These columns, and more."""
        count = x.shape[1]
        return Regressors(
            np.hstack([self.x, x]),
            np.append(self.prior_sd, np.full(count, prior_sd)),
            np.append(self.batch, np.broadcast_to(batch, count)),
        )

    @cached_property
    def precisions(self) -> Floats:
        """The coefficients' prior precisions, with a row for each choice of the batches' SDs."""
        batches = np.unique(self.batch[self.batch != NO_BATCH])
        choices = list(product(_BATCH_SDS, repeat=len(batches)))
        sd = np.tile(self.prior_sd, (len(choices), 1))
        for row, multiples in zip(sd, choices, strict=True):
            for batch, multiple in zip(batches, multiples, strict=True):
                row[self.batch == batch] *= multiple
        return sd**-2


@dataclass(frozen=True)
class Posterior:
    """What the model says of each area's true value."""

    mean: Floats
    variance: Floats
    # The errors that the areas share through beta have the covariance `shared @ shared.T`.
    shared: Floats
    gamma: Floats
    regression: Floats  # x'beta.
    regression_variance: Floats  # Of x'beta as a prediction of t.
    residual: Floats  # y less its prediction from the other areas, over the standard error of that.
    tau: float


@dataclass(frozen=True)
class _GivenTau:
    log_likelihood: float
    beta: Floats
    covariance: Floats


@dataclass(frozen=True)
class FayHerriot:
    """The model's inputs, with a value for each area. y is NaN where there is no observation."""

    y: Floats
    psi: Floats
    regressors: Regressors
    scale: Floats | float = 1.0
    known: Floats | float = 0.0

    def posterior(self, greatest_tau: float) -> Posterior:
        """The average over tau, whose prior reaches from zero to `greatest_tau`."""
        taus = self._grid(greatest_tau)
        fits = list(map(self._fit, taus))
        weights = softmax([fit.log_likelihood for fit in fits] + np.log(taus) / 2)
        each = [self._posterior(tau, fit) for tau, fit in zip(taus, fits, strict=True)]

        def mean(name: str) -> Floats:
            return weights @ np.array([getattr(one, name) for one in each])

        def between(name: str) -> Floats:
            return weights @ (np.array([getattr(one, name) for one in each]) - mean(name)) ** 2

        covariance = np.tensordot(weights, [fit.covariance for fit in fits], axes=1)
        return replace(
            each[int(weights.argmax())],  # The residuals are those at the likeliest tau.
            mean=mean("mean"),
            variance=mean("variance") + between("mean"),
            shared=(1 - mean("gamma"))[:, None] * (self.regressors.x @ _root(covariance)),
            gamma=mean("gamma"),
            regression=mean("regression"),
            regression_variance=mean("regression_variance") + between("regression"),
            tau=float(weights @ taus),
        )

    def given(self, tau: float) -> Posterior:
        """The best linear unbiased predictions, were tau known."""
        return self._posterior(tau, self._fit(tau))

    def log_likelihood(self, tau: float) -> float:
        """Up to a constant. With flat priors on beta, it is the restricted likelihood."""
        return self._fit(tau).log_likelihood

    def _grid(self, greatest: float) -> Floats:
        """Evenly spaced values over the range that holds the posterior, found by narrowing in."""
        low, high = 0.0, greatest
        for _ in range(8):
            step = (high - low) / _NODES
            taus = low + step * (np.arange(_NODES) + 0.5)
            density = np.array(list(map(self.log_likelihood, taus)))
            likely = taus[density > density.max() - _NEGLIGIBLE]
            if len(likely) > _NODES / 2:
                break
            low, high = max(likely[0] - step, 0.0), min(likely[-1] + step, greatest)
        return taus

    def _between(self, tau: float) -> Floats:
        """V."""
        return np.broadcast_to(tau**2 * self.scale + self.known, self.y.shape)

    def _fit(self, tau: float) -> _GivenTau:
        """beta given tau, averaged over the batches' standard deviations."""
        seen = ~np.isnan(self.y)
        x, y, total = self.regressors.x[seen], self.y[seen], (self._between(tau) + self.psi)[seen]
        weighted, priors = x.T / total, self.regressors.precisions
        precisions = weighted @ x + priors[:, :, None] * np.eye(x.shape[1])
        covariances = np.linalg.inv(precisions)
        betas = covariances @ (weighted @ y)
        squares = (y - betas @ x.T) ** 2 @ (1 / total) + np.sum(priors * betas**2, axis=1)
        prior_determinants = np.log(np.where(priors > 0, priors, 1)).sum(axis=1)
        determinants = np.log(total).sum() + np.linalg.slogdet(precisions)[1] - prior_determinants
        log_likelihoods = -(squares + determinants) / 2
        log_likelihood = float(np.logaddexp.reduce(log_likelihoods))
        weights = np.exp(log_likelihoods - log_likelihood)
        beta = weights @ betas
        between = (betas - beta).T * weights @ (betas - beta)
        covariance = np.tensordot(weights, covariances, axes=1) + between
        return _GivenTau(log_likelihood, beta, covariance)

    def _posterior(self, tau: float, fit: _GivenTau) -> Posterior:
        x, between = self.regressors.x, self._between(tau)
        gamma = np.where(np.isnan(self.y), 0, between / (between + self.psi))
        regression, errors = x @ fit.beta, x @ _root(fit.covariance)
        from_beta = np.sum(errors**2, axis=1)
        # An area that the regression fits exactly has no residual to judge.
        left = between + self.psi - from_beta
        return Posterior(
            mean=regression + gamma * np.nan_to_num(self.y - regression),
            variance=(1 - gamma) * between + (1 - gamma) ** 2 * from_beta,
            shared=(1 - gamma)[:, None] * errors,
            gamma=gamma,
            regression=regression,
            regression_variance=between + from_beta,
            residual=(self.y - regression) / np.sqrt(np.where(left > 0, left, np.nan)),
            tau=tau,
        )


def _root(covariance: Floats) -> Floats:
    """The symmetric square root, which depends on no order or sign of eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T
