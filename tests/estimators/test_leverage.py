"""The correction of the panel's variance for leverage, against dense matrices and exact results."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._estimators import leverage
from tests.support import numbers_from_r, row

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")


def dense_ratios(x, fit_weights, weights, clusters):
    x = np.column_stack([np.ones(len(x)), x])
    residual_maker = (
        np.eye(len(x)) - x @ np.linalg.pinv((x.T * fit_weights) @ x) @ x.T * fit_weights
    )
    covariance = 0.9 * np.eye(len(x)) + 0.1 * np.equal.outer(clusters, clusters)
    totals = np.equal.outer(np.unique(clusters), clusters) * weights
    of_residuals = totals @ residual_maker
    return np.diag(of_residuals @ covariance @ of_residuals.T) / np.diag(
        totals @ covariance @ totals.T
    )


@pytest.mark.parametrize("held_out", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_ratios_are_those_of_the_dense_formula(clustered, held_out, monkeypatch):
    monkeypatch.setattr(leverage, "_CLUSTERS_AT_ONCE", 7)
    rng = np.random.default_rng(1)
    x = rng.normal(size=(60, 3)) + np.array([0, 1000, 0])
    x = np.column_stack([x, x[:, 0] - x[:, 2]])  # One column is redundant.
    clusters = rng.permutation(np.arange(60) % 20) if clustered else np.arange(60)
    weights = np.exp(rng.normal(size=60))
    fit_weights = rng.uniform(1, 3, 60) * (clusters % 4 > 0 if held_out else 1)
    found = leverage.Residuals.after_fit(x, fit_weights, weights, clusters if clustered else None)
    expected = dense_ratios(x[:, :3] - [0, 1000, 0], fit_weights, weights, clusters)
    np.testing.assert_allclose(found.ratios, expected, rtol=1e-8)


def strata(sizes, seed=0):
    names = [f"s{k}" for k in range(len(sizes))]
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"s": np.repeat(names, sizes), "y": rng.normal(size=sum(sizes))}), names


def test_one_margin_gives_the_stratified_variance_and_welchs_degrees_of_freedom():
    panel, names = strata([3, 8, 40])
    shares = pd.Series([0.3, 0.3, 0.4], names)
    fit = sd.estimate("y ~ s", panel, sd.Design.from_margins({"s": shares.to_dict()}))
    sizes = panel.groupby("s").size()
    under_equal_variances = shares**2 / sizes
    df = under_equal_variances.sum() ** 2 / (under_equal_variances**2 / (sizes - 1)).sum()
    std_error = np.sqrt(under_equal_variances @ panel.groupby("s").y.var())
    for name in ("dr2", "ipw", "mass_imputation"):
        assert (row(fit, name).std_error, row(fit, name).df) == pytest.approx((std_error, df))
    assert fit._record.facts.leverage_corrected


def test_a_level_with_one_respondent_borrows_its_variance_and_has_no_interval_of_its_own():
    panel, names = strata([1, 30, 30])
    design = sd.Design.from_margins({"s": dict(zip(names, [0.2, 0.4, 0.4], strict=True))})
    pooled = panel.groupby("s").y.var().mean()
    expected = np.sqrt(pooled * (0.2**2 + 2 * 0.4**2 / 30))
    assert sd.estimate("y ~ s", panel, design).std_error == pytest.approx(expected)
    fit = sd.estimate("y ~ s", panel, design, by="s")
    assert row(fit, domain="s0")[["std_error", "conf_low"]].isna().all()
    assert fit.contrast("s0", "s1").p_value.isna().all()
    assert "'y in s0', the rows of the nonprobability sample are fitted exactly" in str(
        fit.warnings
    )


def nested(regions=10, in_each=2, size=12, seed=0):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(regions * in_each), size)
    y = rng.normal(size=site.max() + 1)[site] + rng.normal(size=len(site)) + site % regions
    panel = pd.DataFrame({"site": site, "region": [f"r{k}" for k in site % regions], "y": y})
    cells = panel[["region"]].drop_duplicates().assign(n=1e9)
    return panel.assign(half=np.arange(len(site)) % 2), sd.Design.from_cells(cells, "n")


@pytest.mark.parametrize("learner", ["glm", "kim_haziza"])
def test_sites_within_regions_give_the_variance_of_stratified_clusters(learner):
    panel, design = nested()
    fit = sd.estimate("y ~ region", panel, design, data_groups="site", learner=learner)
    site_means = panel.groupby(["region", "site"]).y.mean()
    expected = np.sqrt(site_means.groupby("region").var().mean() / 20)
    for name in ("dr2", "tmle2", "dr2_clw", "ipw", "mass_imputation"):
        assert (row(fit, name).std_error, row(fit, name).df) == pytest.approx((expected, 10))
    assert (row(fit, "naive").std_error, row(fit, "naive").df) == pytest.approx(
        (site_means.sem(), 19)
    )
    textbook = sd.estimate(
        "y ~ region", panel, design, data_groups="site", learner=learner, variance="textbook"
    )
    assert textbook.std_error == pytest.approx(expected * np.sqrt(0.5 * 20 / 19 * 239 / 240))


def test_a_contrast_has_no_more_degrees_of_freedom_than_the_sites_leave():
    panel, design = nested()
    fit = sd.estimate("y ~ region", panel, design, by="half", data_groups="site", learner="glm")
    assert fit.contrast().df.item() == pytest.approx(10)
    assert sd.Result.from_json(fit.to_json()).contrast().df.item() == pytest.approx(10)


def test_one_site_in_each_region_leaves_no_interval():
    panel, design = nested(in_each=1)
    fit = sd.estimate("y ~ region", panel, design, data_groups="site", learner="glm")
    assert np.isnan([fit.std_error, *fit.conf_int]).all()
    assert "groups that the models fit exactly" in str(fit.warnings)


def test_the_noise_in_out_of_fold_residuals_is_left_in():
    """Out of fold, least squares with 20 columns on 96 rows inflates squared residuals by 1.28."""
    rng, names, variances = np.random.default_rng(3), [f"x{k}" for k in range(20)], []
    for _ in range(12):
        panel, survey = (pd.DataFrame(rng.normal(size=(120, 20)), columns=names) for _ in range(2))
        panel = panel.assign(y=rng.normal(size=120), id=np.arange(120))
        fit = sd.estimate(
            "y ~ " + " + ".join(names), panel, sd.Design(survey.assign(w=1e6), "w"), selection="1",
            data_groups="id", learner="glm", folds=5, seed=1,
        )  # fmt: skip
        variances.append(120 * row(fit).std_error_nonprob ** 2 / panel.y.var())
    assert np.mean(variances) == pytest.approx(1.28, abs=0.1)


def test_an_uncorrected_fit_to_small_cells_warns_and_the_advice_works():
    panel, names = strata([3] * 30)
    design = sd.Design.from_cells(pd.DataFrame({"s": names, "n": 1e9}), "n")
    assert "keep only about 67%" in str(sd.estimate("y ~ s", panel, design, learner="glm").warnings)
    fit = sd.estimate("y ~ s", panel, design, learner="glm", variance="leverage")
    assert fit.std_error == pytest.approx(np.sqrt(panel.groupby("s").y.var().mean() / 90))
    assert not fit.warnings


def raked(seed=4, rows=300, margins=8):
    rng, names = np.random.default_rng(seed), [f"x{k}" for k in range(margins)]
    panel = pd.DataFrame(rng.binomial(1, 0.66, (rows, margins)), columns=names)
    design = sd.Design.from_margins({name: {0: 0.5, 1: 0.5} for name in names})
    return panel.assign(y=rng.normal(size=rows)), design, names


def test_raking_follows_the_weighted_hat_matrix():
    panel, design, names = raked()
    fit = sd.estimate("y ~ .", panel, design)
    weights, x = (fit.weights() / fit.weights().sum()).to_numpy(), panel[names].assign(one=1).values
    residual_maker = np.eye(300) - x @ np.linalg.solve((x.T * weights) @ x, x.T * weights)
    squares = weights**2 / (residual_maker**2).sum(axis=1)
    assert fit.std_error**2 == pytest.approx(squares @ (residual_maker @ panel.y) ** 2, rel=0.01)
    form = residual_maker.T @ (squares[:, None] * residual_maker)
    assert row(fit).df == pytest.approx(np.trace(form) ** 2 / np.sum(form**2), rel=1e-6)


@pytest.mark.r("survey")
def test_the_textbook_variance_is_that_of_calibration_in_r():
    panel, design, _ = raked(margins=3)
    expected = numbers_from_r(
        """
        design <- survey::svydesign(~1, weights = ~w, data = cbind(panel, w = 1))
        totals <- nrow(panel) * c(1, 0.5, 0.5, 0.5)
        raked <- survey::calibrate(design, ~ x0 + x1 + x2, totals, calfun = "raking")
        mean <- survey::svymean(~y, raked)
        c(coef(mean), survey::SE(mean))
        """,
        panel=panel,
    )
    fit = sd.estimate("y ~ .", panel, design, variance="textbook")
    assert (fit.estimate, fit.std_error) == pytest.approx(expected, rel=0.01)
    assert row(fit).df == np.inf


def clusters_with_a_rare_regressor(seed=5):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(16), 10)
    y = rng.normal(size=16)[cluster] + rng.normal(size=160)
    return pd.DataFrame({"cluster": cluster, "coastal": 1 * (cluster < 4), "y": y, "w": 1e9})


def welch(frame):
    """The standard error and df of the difference between two groups of equal clusters."""
    means = frame.groupby(["coastal", "cluster"]).y.mean().groupby("coastal")
    df = (1 / means.size()).sum() ** 2 / (1 / means.size() ** 2 / (means.size() - 1)).sum()
    return np.sqrt((means.var() / means.size()).sum()), df


def test_a_coefficient_that_few_panel_clusters_inform_has_few_degrees_of_freedom():
    panel = clusters_with_a_rare_regressor()
    cells = sd.Design.from_cells(pd.DataFrame({"coastal": [0, 1], "n": [3e9, 1e9]}), "n")
    fit = sd.regress("y ~ coastal", panel, cells, data_groups="cluster", learner="glm")
    for name in ("dr2", "ipw", "naive"):
        found = row(fit, name, term="coastal")
        assert (found.std_error, found.df) == pytest.approx(welch(panel))


def test_small_sample_allows_for_a_regressor_that_few_reference_clusters_have():
    survey = clusters_with_a_rare_regressor()
    design = sd.Design(survey, "w", cluster="cluster")
    panel = clusters_with_a_rare_regressor(6)
    fit = sd.regress("y ~ coastal", panel, design, learner="glm", interval="small_sample")
    found = row(fit, "hajek", term="coastal")
    assert (found.std_error, found.df) == pytest.approx(welch(survey))
