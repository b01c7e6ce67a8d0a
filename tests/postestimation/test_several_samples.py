"""`separately=`: each sample is a fit of its own, and their covariances are those of the theory."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.estimators.side_by_side import (
    ANALYSES,
    COVARIATES,
    assert_same_numbers,
    people,
    quietly,
    references,
    survey,
)

WAVES = {wave: people(300, wave, youth) for wave, youth in {1: 0.2, 2: 0.4, 10: 0.0}.items()}
REFERENCES = references()
DESIGN, FORMULA = REFERENCES["survey"][0], f"y ~ {COVARIATES}"


def stacked(waves):
    """The samples' rows are interleaved, each in its own order."""
    frame = pd.concat([one.assign(wave=wave) for wave, one in waves.items()])
    return frame.sort_index(kind="stable").reset_index(drop=True)


def each_wave(formula=FORMULA, waves=WAVES, design=DESIGN, **options):
    return quietly(sd.estimate, formula, stacked(waves), design, separately="wave", **options)


@pytest.mark.parametrize(
    ("estimand", "kind", "options", "label", "own"),
    [
        ("means", "survey", {"folds": sd.CrossFit(2, repeats=2)}, "2", "all"),
        ("means", "margins", {"by": "sex"}, "2, F", "F"),
        ("means", "cells", {"banner": ["sex", "party"]}, "2, party: left", "party: left"),
        ("quantiles", "survey", {"banner": "sex"}, "2, sex: M", "sex: M"),
        ("coefficients", "survey", {"subset": "sex == 'F'"}, "2", "sex == 'F'"),
    ],
)
def test_each_sample_equals_a_fit_of_its_own(estimand, kind, options, label, own):
    design, covariates = REFERENCES[kind]
    analyse = ANALYSES[estimand]
    fit = quietly(analyse, covariates, stacked(WAVES), design, separately="wave", **options)
    assert_same_numbers(fit, label, quietly(analyse, covariates, WAVES[2], design, **options), own)
    pooled = fit.pooled()
    assert list(pooled) == [*fit.tidy(), "method", "p_value"]
    assert pooled["estimate"].notna().all() and own in set(pooled["domain"])
    pd.testing.assert_frame_equal(sd.Result.from_json(fit.to_json()).pooled(), pooled)


def influence_values(fit, wave):
    """dr2's z and u, from the paper's formulas and the predictions."""
    rows = fit.predictions().query("panel == @wave")
    a, b = (rows[rows["sample"] == name] for name in ("reference", "nonprob"))
    size, y = 250.0 * len(a), fit.augment()["y"].to_numpy()[b["row"]]
    estimate = (250 * a["m"].sum() + ((y - b["m"]) / b["pi"]).sum()) / size
    u = (y - b["m"]) / b["pi"] * np.sqrt(1 - b["pi"]) / size
    return 250 * (a["m"].to_numpy() - estimate) / size, u.to_numpy()


def test_a_shared_reference_and_recurring_people_give_the_covariance():
    again = WAVES[1].assign(y=WAVES[1].y.where(WAVES[1].index % 4 > 0, 1))
    waves = {1: WAVES[1].assign(id=range(300)), 2: again.assign(id=range(300))}
    waves[2].loc[200:, "id"] += 1000  # These are taken as other people.
    apart = each_wave(waves=waves, folds=2)
    (z1, _), (z2, _) = (influence_values(apart, wave) for wave in "12")
    totals = np.array([z1, z2]).reshape(2, 40, 10).sum(axis=2)
    assert apart.vcov().loc["1", "2"] == pytest.approx(40 * np.cov(totals)[0, 1])

    linked = each_wave(waves=waves, folds=2, data_groups="id", variance="textbook")
    (z1, u1), (z2, u2) = (influence_values(linked, wave) for wave in "12")
    totals = np.array([z1, z2]).reshape(2, 40, 10).sum(axis=2)
    expected = 40 * np.cov(totals)[0, 1] + u1[:200] @ u2[:200]
    assert linked.vcov().loc["1", "2"] == pytest.approx(expected)
    assert any("200 of the 400 ids" in note for note in linked.notes)


def test_each_wave_may_have_its_own_reference():
    other = sd.Design(survey(5), weights="weight", cluster="area")
    fit = each_wave(design={1: DESIGN, "2": other, 10.0: DESIGN})
    assert_same_numbers(fit, "2", quietly(sd.estimate, FORMULA, WAVES[2], other), "all")
    assert list(fit.vcov()) == ["1", "2", "10"]
    assert fit.vcov().loc["1", "2"] == 0 < fit.vcov().loc["1", "10"]


def test_questions_and_answers_may_differ_between_waves():
    said = {wave: one.y.map({0: "no", 1: "yes"}) for wave, one in WAVES.items()}
    waves = {
        1: WAVES[1].drop(columns=["income", "party"]).assign(said=said[1]),
        2: WAVES[2].replace({"view": {"bad": "fair"}}).assign(said=said[2]),
        10: WAVES[10].assign(said=said[10].mask(WAVES[10].index < 40, "unsure")),
    }
    fit = each_wave(f"income + view + said ~ {COVARIATES}", waves, banner="party")
    rows = (
        fit.tidy().query("estimator == 'dr2'").set_index(["outcome", "domain", "term"])["estimate"]
    )
    assert list(rows.index.unique("outcome")) == ["income", "view", "said"]
    assert np.isnan(rows["income", "1", ""]) and np.isnan(rows["view", "2", "bad"])
    binary = quietly(sd.estimate, FORMULA, WAVES[1], DESIGN)
    assert rows["said", "1", "yes"] == pytest.approx(binary.estimate)
    assert rows["said", "1", "unsure"] == 0 and "1, party: left" not in rows.index.unique("domain")
    assert any("In wave '1': Nobody answered 'income', 'party'" in note for note in fit.notes)
    assert any("'bad' does not occur in every sample" in text for text in fit.warnings)
    assert fit.pooled().query("domain == 'all'")["estimate"].notna().all()
    assert len(fit.sensitivity(0.0, outcome="income")) == 8


def test_the_row_level_methods_serve_each_sample(tmp_path):
    fit, alone = each_wave(by="sex"), quietly(sd.estimate, FORMULA, WAVES[2], DESIGN, by="sex")
    second = (stacked(WAVES)["wave"] == 2).to_numpy()
    np.testing.assert_allclose(fit.weights()[second], alone.weights())
    np.testing.assert_allclose(fit.augment()["weight"][second], alone.augment()["weight"])
    tables = [
        (fit.balance(), alone.balance(), "adjusted"),
        (fit.sensitivity(2.0), alone.sensitivity(2.0), "estimate"),
        (fit.diagnostics()["weights"], alone.diagnostics()["weights"], "effective_size"),
    ]
    for whole, own, name in tables:
        np.testing.assert_allclose(whole.query("panel == '2'")[name], own[name])
    assert second[fit.diagnostics()["influence"].query("domain == '2, F'")["row"]].all()
    with pytest.raises(sd.OptionError, match="separately="):
        fit.augment(trim=5)
    fit.to_excel(tmp_path / "waves.xlsx")
    fit.report(tmp_path / "waves.html")
    assert "10, M" in (tmp_path / "waves.html").read_text() and "10, M" in str(fit)


def test_each_sample_is_widened_by_its_own_benchmarks():
    frame = people(400, 0).assign(weight=250.0).drop(columns="y")
    options = {"benchmarks": ["party", "income", "view"]}
    design, waves = sd.Design(frame, "weight"), WAVES | {2: WAVES[2].eval("income = income + 2")}
    fit = each_wave(waves=waves, design=design, **options)
    for wave in (1, 2):
        alone = quietly(sd.estimate, FORMULA, waves[wave], design, **options)
        got = fit.widened().set_index("domain")["std_error"][str(wave)]
        assert got == pytest.approx(alone.widened()["std_error"].item())
    assert list(fit.benchmarks()["panel"].unique()) == ["1", "2", "10"]


@pytest.mark.r("mice")
def test_only_some_samples_need_imputing():
    waves = WAVES | {2: WAVES[2].assign(age=WAVES[2].age.mask(WAVES[2].index % 5 == 0))}
    fit = each_wave(waves=waves, missing=sd.r.Mice(m=3))
    alone = quietly(sd.estimate, FORMULA, waves[2], DESIGN, missing=sd.r.Mice(m=3))
    assert_same_numbers(fit, "2", alone, "all")
    std_errors = fit.tidy().query("estimator == 'dr2'")["std_error"]
    np.testing.assert_allclose(np.diag(fit.vcov()), std_errors**2)
    assert fit.pooled()["p_value"].between(0, 1).all()


def test_a_checkpoint_serves_all_the_samples(tmp_path):
    first = each_wave(folds=2, checkpoint=tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    pd.testing.assert_frame_equal(each_wave(folds=2, checkpoint=tmp_path).tidy(), first.tidy())
    assert len(written) == 12
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}


def test_a_sample_without_events_does_not_take_all_the_weight():
    rare = {wave: one.assign(y=(one.index < 4 * (wave > 1)) * 1) for wave, one in WAVES.items()}
    common = each_wave(waves=rare).pooled().iloc[0]
    assert common["conf_low"] < 8 / 900 < common["conf_high"] and common["estimate"] > 0.003


@pytest.mark.r("metafor")
@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_pooling_matches_metafor(shift):
    from rpy2 import robjects

    meta = robjects.r(
        """function(y, v) {
          v <- matrix(v, length(y))
          common <- metafor::rma.mv(y, v)
          random <- if (all(v[lower.tri(v)] == 0)) {
            metafor::rma(y, diag(v), method = "PM", test = "adhoc", control = list(tol = 1e-12))
          } else {
            fit <- function(tau2) metafor::rma.mv(y, v + diag(tau2, length(y)), test = "t")
            excess <- function(tau2) fit(tau2)$QE - (length(y) - 1)
            fit(if (excess(0) <= 0) 0 else uniroot(excess, c(0, 10), tol = 1e-12)$root)
          }
          row <- function(m) c(m$b, m$se, m$ci.lb, m$ci.ub, common$QEp)
          c(row(common), row(random))
        }"""
    )
    waves = WAVES | {2: WAVES[2].assign(income=WAVES[2].income + shift)}
    for design, covariates in (REFERENCES["survey"], REFERENCES["cells"]):
        fit = each_wave(f"income ~ {covariates}", waves, design, interval="normal")
        y = fit.tidy().query("estimator == 'dr2'")["estimate"]
        expected = meta(*map(robjects.FloatVector, (y, fit.vcov().to_numpy().ravel())))
        got = fit.pooled()[["estimate", "std_error", "conf_low", "conf_high", "p_value"]]
        np.testing.assert_allclose(got.to_numpy().ravel(), list(expected), rtol=1e-5, atol=1e-12)


def test_with_two_samples_the_test_is_that_of_their_contrast():
    fit = each_wave(f"income ~ {COVARIATES}", {wave: WAVES[wave] for wave in (1, 2)})
    assert fit.pooled()["p_value"][0] == pytest.approx(fit.contrast()["p_value"].item())


@pytest.mark.parametrize(
    ("name", "values", "is_warned"),
    [
        ("wave", [1, 2], True),
        ("InterviewDate", ["early", "late"], True),
        ("when", pd.to_datetime(["2024-01-01", "2024-02-01"]), True),
        ("g", ["Vendor A", "Vendor B"], True),
        ("income_source", ["wages", "pension"], False),
        ("birth_year", [1960, 1990], False),
    ],
)
def test_a_column_that_looks_like_a_sample_draws_a_warning(name, values, is_warned):
    panel = WAVES[1].assign(**{name: np.tile(values, 150)})
    fit = quietly(sd.estimate, FORMULA, panel, DESIGN, by=name)
    assert any("separately=" in note for note in fit.notes)
    assert any(f"separately={name!r}" in text for text in fit.warnings) == is_warned


def test_refusals():
    def refuses(words, analyse, *arguments, **options):
        with pytest.raises(sd.SurvDMLError, match=words):
            quietly(analyse, *arguments, **options)

    data, apart = stacked(WAVES), {"separately": "wave"}
    refuses("no other part", sd.estimate, FORMULA, data, DESIGN, by="wave", **apart)
    refuses("no reference for '10'", sd.estimate, FORMULA, data, {1: DESIGN, 2: DESIGN}, **apart)
    refuses("only with separately=", sd.estimate, FORMULA, data, {1: DESIGN})
    mixed = {1: DESIGN, 2: DESIGN, 10: REFERENCES["margins"][0]}
    refuses("margins for all", sd.estimate, FORMULA, data, mixed, **apart)
    blank = data.assign(wave=data.wave.mask(data.index < 2))
    refuses("missing in 2 rows", sd.estimate, FORMULA, blank, DESIGN, **apart)
    lacking = data.assign(age=data.age.mask(data.index == 1))
    refuses("In wave '2': Values are missing", sd.estimate, FORMULA, lacking, DESIGN, **apart)
    fewer = data[(data.wave != 2) | (data.party != "left")]
    refuses("cannot be compared", sd.regress, "y ~ party", fewer, DESIGN, COVARIATES, **apart)
    with pytest.raises(sd.OptionError, match="two or more samples"):
        quietly(sd.estimate, FORMULA, data, DESIGN).pooled()
