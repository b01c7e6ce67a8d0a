"""Replicate weights: the fit's estimates, both samples' error, and the design in R."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.tree import DecisionTreeRegressor

import pysurvdml as sd
from studies.replicate_weights import least_squares
from tests import plain
from tests.questionnaire import RIGHT, questionnaire, rows, run

PAIR = questionnaire()
FIT = PAIR.fit("y + party" + RIGHT, folds=3)
PEOPLE = PAIR.population
REGIONS = PEOPLE.region.value_counts().to_dict()


def mean(frame, values, among=True):
    """A weighted mean and its standard error, by the settings that come with the frame."""
    settings = frame.attrs["replicates"]
    weights = frame[[settings["weight"], *settings["columns"]]].to_numpy()
    inside = np.asarray(values.notna() & among) & ~np.isnan(weights[:, 0])
    means = values.to_numpy()[inside].astype(float) @ weights[inside] / weights[inside].sum(axis=0)
    return means[0], np.sqrt(settings["scale"] * np.sum((means[1:] - means[0]) ** 2))


def assert_gives_dr2(fit, by=None, rtol=1e-6, **options):
    with warnings.catch_warnings(action="error"):
        frame = fit.augment(replicates=40, **options)
    for row in rows(fit).itertuples():
        values, level = frame[row.outcome], getattr(row, "term", "")
        values = (values == level).where(values.notna()) if level else values
        estimate, std_error = mean(frame, values, True if by is None else frame[by] == row.domain)
        assert estimate == pytest.approx(row.estimate, rel=1e-7)
        assert std_error == pytest.approx(row.std_error, rel=rtol)
    assert frame.filter(like="weight").min().min() > 0
    return frame


def with_jackknife():
    survey = PAIR.survey
    columns = {f"jk{k}": survey.wt * (survey.psu != k) * 40 / 39 for k in survey.psu.unique()}
    return sd.Design(survey.assign(**columns), "wt", replicates="^jk", replicate_type="JK1")


REFERENCES = {
    "clusters": PAIR.design,
    "fpc": lambda: PAIR.change(survey=lambda d: d.assign(n=12)).design(fpc="n"),
    "jackknife": with_jackknife,
    "calibrated": lambda: PAIR.design().calibrate({"region": REGIONS}),
    "cells": lambda: sd.Design.from_cells(
        PEOPLE[["region", "sex"]].value_counts().reset_index(), "count"
    ),
    "margins": lambda: sd.Design.from_margins(
        {"region": REGIONS, "sex": PEOPLE.sex.value_counts().to_dict()}
    ),
}


@pytest.mark.parametrize("kind", REFERENCES)
def test_every_kind_of_reference_gives_dr2_and_its_own_error_in_a_covariate(kind):
    fit = PAIR.fit("y + party ~ region + sex", REFERENCES[kind]())
    frame = assert_gives_dr2(fit)
    std_error = mean(frame, frame.region == "south")[1]
    if kind in ("calibrated", "cells", "margins"):
        assert std_error < 1e-9
        return
    survey = PAIR.survey
    south = 1.0 * (survey.region == "south")
    z = survey.wt * (south - np.average(south, weights=survey.wt)) / survey.wt.sum()
    totals = z.groupby([survey.stratum, survey.psu]).sum()
    variance = 10 * totals.groupby(level=0).var().sum() * (2 / 12 if kind == "fpc" else 1)
    if kind == "jackknife":
        variance = 40 * totals.var()
    assert std_error == pytest.approx(np.sqrt(variance), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "sex"},
        {"by": "mood", "folds": 2},
        {"data_groups": "psu", "data_weights": "base"},
        {"learner": "kim_haziza", "formula": "y + smokes"},
        {"formula": "y + daily", "missing_outcomes": "exclude"},
        {"folds": sd.CrossFit(2, repeats=3), "formula": "y + smokes"},
        {"subset": "age > 35", "interval": "small_sample", "weight_scale": "relative"},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_fits_options_carry_over(options):
    options = dict(options)
    fit = PAIR.fit(options.pop("formula", "y + party") + RIGHT, **options)
    frame = assert_gives_dr2(fit, options.get("by"), rtol=0.03)
    assert list(frame.weight_rep7.notna()) == list((frame.age > 35) | ("subset" not in options))


@pytest.mark.parametrize("options", [{}, {"data_groups": "psu"}])
def test_an_outcome_left_out_has_about_the_standard_error_of_a_fit_of_its_own(options):
    pair = PAIR.change(panel=lambda d: d.assign(v=d.y + 0.7 * np.sin(d.psu)))
    frame = pair.fit("visits" + RIGHT, **options).augment(replicates=200)
    own = rows(pair.fit("v" + RIGHT, **options)).iloc[0]
    estimate, std_error = mean(frame, frame.v)
    assert std_error == pytest.approx(own.std_error, rel=0.12)
    assert abs(estimate - own.estimate) < own.std_error / 2


@pytest.mark.filterwarnings("ignore:.*tmle2")
def test_banners_are_matched_and_the_panels_own_leave_their_largest_level_close():
    fit = PAIR.fit("y + party" + RIGHT, banner=["sex", "mood"], folds=2)
    largest = f"mood: {PAIR.panel.mood.mode().item()}"
    with pytest.warns(sd.SurvDMLWarning, match="cannot give dr2"):
        frame = fit.augment(replicates=60)
    assert all(label.endswith(largest) for label in frame.attrs["replicates"]["unmatched"])
    for row in rows(fit).itertuples():
        column, _, level = row.domain.partition(": ")
        values = frame[row.outcome] == row.term if row.term else frame[row.outcome]
        estimate, std_error = mean(frame, values, frame[column] == level if level else True)
        tolerance = 0.5 * row.std_error if row.domain == largest else 1e-8
        assert estimate == pytest.approx(row.estimate, abs=tolerance)
        assert std_error == pytest.approx(
            row.std_error, rel=0.15 if row.domain == largest else 0.02
        )


def test_with_nothing_matched_the_weight_is_that_of_plain_augment():
    frame = FIT.augment(replicates=20, match=[])
    np.testing.assert_allclose(frame.weight, FIT.augment().weight)
    pd.testing.assert_frame_equal(frame[PAIR.panel.columns], PAIR.panel)
    totals = PAIR.survey.wt @ plain.matrix(PAIR.survey)
    matched = FIT.augment(replicates=20).weight
    np.testing.assert_allclose(matched @ plain.matrix(frame), totals, rtol=1e-7)


def test_a_known_population_size_does_not_vary():
    fit = PAIR.fit(weight_scale="relative", population_size=50_000)
    np.testing.assert_allclose(fit.augment(replicates=10).filter(like="weight").sum(), 50_000)


def test_the_seed_fixes_them():
    first, again, other = (PAIR.fit(seed=seed).augment(replicates=5) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not np.allclose(first.weight_rep1, other.weight_rep1)


@pytest.mark.filterwarnings("ignore:.*so few groups")
def test_the_degrees_of_freedom_are_the_fits_unless_the_replicates_have_fewer():
    fit = PAIR.change(panel=lambda d: d.assign(site=d.psu % 9)).fit(data_groups="site")
    assert fit.augment(replicates=100).attrs["replicates"]["df"] == int(rows(fit).df.item())
    assert fit.augment(replicates=5).attrs["replicates"]["df"] == 4


def test_an_estimate_that_another_contradicts_is_named_and_the_user_chooses():
    pair = PAIR.change(panel=lambda d: d.assign(twice=2 * d.smokes))
    fit = pair.fit("smokes + twice" + RIGHT)  # A logistic and a linear model, which disagree.
    dr2 = rows(fit).set_index("outcome").estimate
    for match, kept, lost in [(None, "smokes", "twice"), (["twice", "smokes"], "twice", "smokes")]:
        with pytest.warns(sd.SurvDMLWarning, match=f"cannot give dr2 for 1 estimate: '{lost}'"):
            frame = fit.augment(replicates=10, match=match)
        assert frame.attrs["replicates"]["unmatched"] == [lost]
        assert mean(frame, frame[kept])[0] == pytest.approx(dr2[kept])
    with warnings.catch_warnings(action="error"):
        fit.augment(replicates=10, match="twice")


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
def test_thin_data_give_positive_weights_and_every_estimate_is_matched_or_named():
    def thinned(panel):
        panel = panel.iloc[::4].reset_index(drop=True)
        rare = 1.0 * ((panel.index % 40 == 0) & (panel.sex == "F"))
        party = panel.party.mask((panel.party == "left") & (panel.sex == "M"), "right")
        return panel.assign(rare=rare, party=party, base=np.where(panel.index < 2, 25, 1))

    pair = PAIR.change(panel=thinned)
    fit = pair.fit("rare + party + y" + RIGHT, by="sex", folds=2, data_weights="base")
    frame = fit.augment(replicates=30)
    assert frame.filter(like="weight").min().min() > 0
    for row in rows(fit).itertuples():
        values = frame[row.outcome] == row.term if row.term else frame[row.outcome]
        difference = abs(mean(frame, values, frame.sex == row.domain)[0] - row.estimate)
        label = f"{row.outcome}{f': {row.term}' if row.term else ''} in {row.domain}"
        named = label in frame.attrs["replicates"]["unmatched"]
        assert named == (difference > max(1e-3 * row.std_error, 1e-9))
    assert "y in M" not in frame.attrs["replicates"]["unmatched"]


def test_a_costly_match_is_reported():
    # Joining and the outcome both follow a wave in age, which only the outcome's model finds.
    pair = PAIR.change(both=lambda d: d.assign(wave=np.cos(d.age / 3)))
    pair = pair.change(panel=lambda d: d[(d.wave > 0) | (d.index % 4 == 0)])
    pair = pair.change(panel=lambda d: d.assign(y=d.wave + d.y / 50))
    fit = pair.fit("y ~ age", outcome_learner=DecisionTreeRegressor(), folds=2)
    with pytest.warns(sd.SurvDMLWarning, match="effective size from .* match="):
        fit.augment(replicates=5)


def test_a_rare_level_changes_fays_coefficient_and_says_so():
    def with_island(count):
        return lambda d: d.assign(region=d.region.mask(d.index < count, "island"))

    pair = PAIR.change(panel=with_island(2), survey=with_island(1))
    # One of the island's two people outweighs the other, and so has a high leverage.
    pair = pair.change(panel=lambda d: d.assign(base=np.where(d.index == 0, 4, 1)))
    fit = pair.fit(data_weights="base")
    with pytest.warns(sd.SurvDMLWarning, match=r"coefficient 0\.[789]"):
        frame = fit.augment(replicates=30)
    assert mean(frame, frame.y)[1] == pytest.approx(rows(fit).std_error.item())


def test_rows_outside_a_subset_that_only_the_panel_shows_draw_a_warning():
    fit = PAIR.fit(subset="mood == 'glad'")
    with pytest.warns(sd.SurvDMLWarning, match="rows outside it have weights too"):
        frame = fit.augment(replicates=10)
    assert mean(frame, frame.y, frame.mood == "glad")[0] == pytest.approx(fit.estimate)


@pytest.mark.parametrize(
    ("function", "arguments"), [(sd.quantile, ("y" + RIGHT,)), (sd.regress, ("y ~ sex", "age"))]
)
def test_quantiles_and_coefficients_are_not_matched_and_say_so(function, arguments):
    fit = run(function, arguments[0], PAIR, None, *arguments[1:])
    with pytest.warns(sd.SurvDMLWarning, match="covariates alone"):
        frame = fit.augment(replicates=10)
    np.testing.assert_allclose(frame.weight, fit.augment().weight)
    with pytest.raises(sd.OptionError, match="match="):
        fit.augment(replicates=10, match="y")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"replicates": 1}, "replicates"),
        ({"replicates": True}, "replicates"),
        ({"replicates": 10, "trim": 5}, "trim="),
        ({"match": "y"}, "match= needs replicates="),
        ({"replicates": 10, "match": ["vote"]}, "'y', 'party'"),
        ({"replicates": 10, "match": 3}, "match"),
        ({"replicates": 10, "name": "age"}, "name="),
    ],
)
def test_bad_options_are_refused(options, named):
    with pytest.raises(sd.OptionError, match=named):
        FIT.augment(**options)


def test_no_column_is_overwritten():
    fit = PAIR.change(panel=lambda d: d.assign(weight_rep2=0)).fit()
    with pytest.raises(sd.OptionError, match=r"weight_rep2.*name="):
        fit.augment(replicates=5)


def test_several_samples_are_refused():
    fit = PAIR.change(panel=lambda d: d.assign(wave=d.index % 2)).fit(separately="wave")
    with pytest.raises(sd.OptionError, match="separately="):
        fit.augment(replicates=5)


def test_a_stored_result_refuses():
    with pytest.raises(sd.StorageError):
        sd.Result.from_json(FIT.to_json()).to_survey()


def imputed_copies():
    rng, missing = np.random.default_rng(0), PAIR.panel.index % 7 == 0
    draws = {name: PAIR.panel[name].to_numpy() for name in ("y", "income", "visits")}
    return [
        PAIR.panel.assign(**{n: np.where(missing, rng.permutation(v), v) for n, v in draws.items()})
        for _ in range(3)
    ]


def test_imputed_copies_are_stacked_each_with_its_own_values_and_weights():
    copies = imputed_copies()
    fit = sd.estimate("y" + RIGHT, copies, PAIR.design(), learner="glm")
    with pytest.warns(sd.SurvDMLWarning, match="stacks 3 imputed copies"):
        frame = fit.augment(replicates=10)
    for number, copy in enumerate(copies, 1):
        part = frame[frame.imputation == number].reset_index(drop=True)
        pd.testing.assert_frame_equal(part[copy.columns], copy)
        alone = rows(sd.estimate("y" + RIGHT, copy, PAIR.design(), learner="glm")).iloc[0]
        assert mean(part, part.y) == pytest.approx((alone.estimate, alone.std_error))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_kinds_of_frame_get_their_settings_in_a_warning(convert):
    table = convert(PAIR.panel)
    fit = sd.estimate("y" + RIGHT, table, PAIR.design(), learner="glm", seed=1)
    with pytest.warns(sd.SurvDMLWarning, match=r"coefficient 0\.5.*svyset"):
        frame = fit.augment(replicates=5)
    assert type(frame) is type(table)
    expected = PAIR.fit().augment(replicates=5).weight_rep5
    np.testing.assert_allclose(np.asarray(frame["weight_rep5"]), expected)


def test_the_python_setting_is_a_formula_that_runs():
    data = FIT.augment(replicates=20)
    names = {"data": data, "statistic": lambda weights: np.average(data.y, weights=weights)}
    exec(data.attrs["replicates"]["python"], names)
    assert np.sqrt(names["variance"]) == pytest.approx(rows(FIT).std_error.iloc[0])


@pytest.mark.r("survey")
class TestInR:
    def test_svymean_gives_dr2_from_the_saved_design(self, r, tmp_path):
        FIT.to_survey(tmp_path / "panel.rds", 30)
        code = "m <- survey::svymean(~y + party, readRDS(path)); c(coef(m), survey::SE(m), vcov(m))"
        found = np.array(r(code, path=str(tmp_path / "panel.rds")))
        np.testing.assert_allclose(found[:8], rows(FIT)[["estimate", "std_error"]].T.values.ravel())
        np.testing.assert_allclose(found[8:].reshape(4, 4), FIT.vcov(), rtol=1e-5)

    def test_models_and_tests_run_and_svyglm_is_weighted_least_squares(self, r):
        frame = FIT.augment(replicates=30)
        weights = frame.filter(like="weight").to_numpy()
        x = np.column_stack([np.ones(len(frame)), frame.y, frame.age])
        slopes = least_squares(x, frame.visits.to_numpy(), weights)
        std_errors = np.sqrt(4 / 30 * ((slopes[1:] - slopes[0]) ** 2).sum(axis=0))
        code = "m <- survey::svyglm(visits ~ y + age, d); c(coef(m), survey::SE(m), m$df.residual)"
        found = r(code, d=FIT.to_survey(replicates=30))
        np.testing.assert_allclose(found, [*slopes[0], *std_errors, 29 - 2], rtol=1e-6)
        # The synthetic parties follow a proportional odds model, with these slopes.
        code = "m <- survey::svyolr(party ~ I(age / 15) + income, d); c(coef(m), survey::SE(m))"
        found = np.array(r(code))
        assert (np.abs(found[:2] - [-1, 0.4]) < 3 * found[4:6]).all()
        assert ((found[4:6] > 0.05) & (found[4:6] < 0.2)).all()
        assert r("survey::svychisq(~party + old, update(d, old = age > 45))$p.value")[0] < 1e-4
        assert r("survey::svychisq(~party + sex, d)$p.value")[0] > 0.001

    def test_the_r_setting_builds_the_same_design_from_a_file(self, r, tmp_path):
        fit = PAIR.fit(subset="age > 30")
        frame = fit.augment(replicates=10, name="w")
        frame.to_csv(tmp_path / "panel.csv", index=False)
        r("data <- read.csv(path)", path=str(tmp_path / "panel.csv"))
        r(frame.attrs["replicates"]["r"])
        code = "m <- survey::svymean(~visits, design); c(coef(m), survey::SE(m), design$degf)"
        np.testing.assert_allclose(r(code), r(code, design=fit.to_survey(replicates=10)))

    def test_a_design_from_r_gives_a_covariate_its_own_standard_error(self, r, tmp_path):
        PAIR.survey.to_csv(tmp_path / "survey.csv", index=False)
        code = """reference <- survey::postStratify(
          survey::svydesign(~psu, strata = ~stratum, weights = ~wt, data = read.csv(path)),
          ~sex, data.frame(sex = c("F", "M"), Freq = c(9000, 10200)))"""
        fit = PAIR.fit(design=sd.Design.from_r(r(code, path=str(tmp_path / "survey.csv"))))
        assert_gives_dr2(fit)
        code = "m <- survey::svymean(~age + region, d); c(coef(m), survey::SE(m))"
        expected = r(code, d=r("reference"))
        np.testing.assert_allclose(r(code, d=fit.to_survey(replicates=20)), expected, rtol=1e-6)

    @pytest.mark.r("mitools", "mice")
    @pytest.mark.parametrize("imputed", ["beforehand", "by mice", "in the reference"])
    def test_mitools_pools_to_the_fits_figures(self, r, imputed):
        def with_gaps(frame):
            names = frame.columns.intersection(["region", "party", "y", "income"])
            return frame.assign(
                **{n: frame[n].mask(frame.index % 19 == k) for k, n in enumerate(names)}
            )

        if imputed == "beforehand":
            fit = sd.estimate("y + party" + RIGHT, imputed_copies(), PAIR.design(), learner="glm")
        else:
            pair = PAIR.change(**{"panel" if imputed == "by mice" else "survey": with_gaps})
            fit = pair.fit("y + party" + RIGHT, missing=sd.r.Mice(m=2, maxit=1))
        code = """m <- mitools::MIcombine(with(d, survey::svymean(~y + party)))
          c(coef(m), sqrt(diag(vcov(m))))"""
        expected = rows(fit)[["estimate", "std_error"]].T.values.ravel()
        np.testing.assert_allclose(r(code, d=fit.to_survey(replicates=20)), expected, rtol=1e-6)
        assert not r("anyNA(d$designs[[2]]$variables[c('region', 'income')])")[0]
        assert list(r("levels(d$designs[[2]]$variables$party)")) == ["right", "centre", "left"]

    def test_the_users_text_stays_text(self, r):
        odd = 'x"); stop("é'
        pair = PAIR.change(panel=lambda d: d.assign(**{odd: odd, "weight": 1, "weight_rep1": 2}))
        design = pair.fit().to_survey(replicates=5)
        assert list(r("names(d$variables)", d=design)) == list(pair.panel.columns)
        assert list(r("unique(d$variables[[name]])", name=odd)) == [odd]

    def test_a_number_is_not_taken_for_a_path(self):
        with pytest.raises(sd.OptionError, match="replicates="):
            FIT.to_survey(100)

    def test_the_job_vacancies_keep_the_surveys_error(self, r, jvs):
        formula = "single_shift ~ region + private + nace + size"
        fit = sd.estimate(formula, jvs[0], sd.Design(jvs[1], "weight"), learner="glm", seed=1)
        code = "m <- survey::svymean(~as.numeric(single_shift), d); c(coef(m), survey::SE(m))"
        expected = rows(fit)[["estimate", "std_error"]].iloc[0]
        np.testing.assert_allclose(r(code, d=fit.to_survey(replicates=20)), expected)
