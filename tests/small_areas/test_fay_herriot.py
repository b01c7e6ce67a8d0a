"""The model between areas, against metafor and against its definition."""

import io
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.integrate import quad_vec
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from pysurvdml._small_areas.fay_herriot import FayHerriot, Regressors
from pysurvdml._small_areas.joint import JointErrors

METAFOR = """
d <- read.csv(file("stdin"))
seen <- !is.na(d$y)
fit <- metafor::rma(y, psi, mods = ~ x, data = d[seen, ], control = list(threshold = 1e-12))
best <- metafor::blup(fit)
new <- predict(fit, newmods = d$x[!seen])
out <- data.frame(tau = rep(sqrt(fit$tau2), nrow(d)), mean = NA, se = NA, residual = NA)
out[seen, -1] <- cbind(best$pred, best$se, rstandard(fit)$z)
out[!seen, 2:3] <- cbind(new$pred, sqrt(new$se^2 + fit$tau2))
write.csv(out, row.names = FALSE)
"""


def areas(count=25):
    rng = np.random.default_rng(0)
    x, psi = rng.normal(size=count), rng.uniform(0.2, 2, count)
    y = 1 + x + rng.normal(0, np.sqrt(1 + psi))
    y[:3] = np.nan
    return pd.DataFrame({"y": y, "psi": psi, "x": x})


@pytest.mark.r("metafor")
def test_the_predictions_and_the_likelihood_are_metafor_s():
    d = areas()
    done = subprocess.run(
        ["Rscript", "-e", METAFOR], input=d.to_csv(), text=True, capture_output=True, check=True
    )
    in_r = pd.read_csv(io.StringIO(done.stdout))
    regressors = Regressors.intercept(len(d)).beside(d[["x"]].to_numpy(), np.inf)
    model = FayHerriot(d.y.to_numpy(), d.psi.to_numpy(), regressors)
    reml = minimize_scalar(lambda tau: -model.log_likelihood(tau), (0.5, 1), tol=1e-10).x
    assert reml == pytest.approx(in_r.tau[0], rel=1e-6)
    found = model.given(in_r.tau[0])
    np.testing.assert_allclose(found.mean, in_r["mean"], rtol=1e-8)
    np.testing.assert_allclose(np.sqrt(found.variance), in_r.se, rtol=1e-8)
    np.testing.assert_allclose(found.residual, in_r.residual, rtol=1e-8)


def test_the_average_is_that_of_the_joint_normal_over_tau_and_a_batch_s_prior():
    d = areas(14)
    seen, scale, known = d.y.notna().to_numpy(), np.linspace(0.5, 2, 14), np.linspace(0.3, 0, 14)
    x, y = np.column_stack([np.ones(14), d.x]), d.y[seen].to_numpy()

    def moments(tau):
        total = 0
        for sd in 2 * 0.5 ** np.arange(8):
            prior = x @ np.diag([9, sd**2]) @ x.T + np.diag(tau**2 * scale + known)
            observed = prior[np.ix_(seen, seen)] + np.diag(d.psi[seen])
            gain = prior[:, seen] @ np.linalg.inv(observed)
            mean, variance = gain @ y, np.diag(prior - gain @ prior[seen])
            total += multivariate_normal(cov=observed).pdf(y) * np.r_[1, mean, variance + mean**2]
        return 1e9 * np.sqrt(tau) * total

    sums = quad_vec(moments, 0, 5, epsrel=1e-5)[0]
    mean, square = np.split(sums[1:] / sums[0], 2)
    regressors = Regressors(x, np.array([3.0, 2.0]), np.array([-1, 0]))
    found = FayHerriot(d.y.to_numpy(), d.psi.to_numpy(), regressors, scale, known).posterior(5)
    np.testing.assert_allclose(found.mean, mean, atol=0.01)
    np.testing.assert_allclose(found.variance, square - mean**2, rtol=0.01)


def test_the_variances_of_combinations_are_those_of_the_draws():
    rng = np.random.default_rng(1)
    weights, absorbed = rng.dirichlet(np.ones(5)), rng.uniform(0.5, 1.5, (5, 3))
    own, shared = rng.uniform(1, 1.5, (5, 3)), rng.normal(0, 0.5, (5, 3, 2))
    errors = JointErrors(weights, own, absorbed / (weights @ absorbed), shared)
    draws = np.concatenate(list(errors.draws(40_000, rng))).reshape(-1, 15)
    rows = rng.normal(size=(6, 15))
    found = errors.variances(sparse.csr_array(rows))
    np.testing.assert_allclose(found, (draws @ rows.T).var(axis=0), rtol=0.03)


@pytest.mark.parametrize("sd", [[1, 1], [3, 4, 5], [5, 5, 1], [4, 3, 1, 1, 0], [3, 2, 2, 0.1]])
def test_the_levels_errors_keep_their_size_and_sum_to_zero(sd):
    sd, none = np.array([sd], dtype=float), np.zeros((1, len(sd)))
    errors = JointErrors(np.ones(1), sd, none, none[:, :, None])
    np.testing.assert_allclose(errors.variances(), sd[0] ** 2, atol=1e-10)
    assert errors.variances(sparse.csr_array(np.ones_like(sd))) < 1e-3
