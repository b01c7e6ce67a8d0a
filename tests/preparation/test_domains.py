"""Domains, totals, covariances, contrasts, and the outcome in both samples."""

import numpy as np
import pytest
from scipy import stats

import pysurvdml as sd
from tests import plain
from tests.support import assert_same_answer, make_pair, numbers_from_r, row

PAIR = make_pair(with_outcome=True)
SIZE = len(PAIR.population)
RIGHT = " ~ age + income + region"


@pytest.mark.parametrize("domain", [{"subset": "age > 0"}, {"by": "age > 0"}])
@pytest.mark.parametrize("folds", [1, 5])
def test_a_domain_that_holds_everyone(domain, folds):
    options = {"folds": folds, "population_size": SIZE}
    assert_same_answer(PAIR.fit(**domain, **options), PAIR.fit(**options))


@pytest.mark.parametrize("learner", ["glm", "kim_haziza"])
def test_a_subset_is_fitted_inside_and_keeps_the_whole_design(learner):
    inside = lambda d: (d.sex == "M") & (d.psu % 3 > 0)  # noqa: E731
    fit = PAIR.fit(subset="sex == 'M' & psu %% 3 > 0", learner=learner)
    zeroed = PAIR.change(lambda d: d[inside(d)], lambda d: d.assign(wt=d.wt * inside(d)))
    cut = PAIR.change(both=lambda d: d[inside(d)]).fit(learner=learner)
    assert fit.estimate == pytest.approx(cut.estimate)
    assert fit.std_error == pytest.approx(zeroed.fit(learner=learner).std_error)
    assert fit.std_error != pytest.approx(cut.std_error, rel=1e-3)


def test_the_panel_may_cover_only_the_domain_and_gaps_outside_it_do_not_count():
    pair = PAIR.change(lambda d: d[d.sex == "M"], lambda d: d.assign(age=d.age.where(d.sex == "M")))
    assert_same_answer(pair.fit(subset="sex == 'M'"), PAIR.fit(subset="sex == 'M'"))


def test_empty_domains():
    with pytest.raises(sd.DataError, match="empty in the reference"):
        PAIR.fit(subset="age > 200")
    with pytest.raises(sd.DataError, match="empty in the nonprobability"):
        PAIR.change(panel=lambda d: d[d.sex == "F"]).fit(subset="sex == 'M'")
    with pytest.raises(sd.FormulaError, match="no condition"):
        PAIR.fit(subset="age")


def test_a_level_without_panel_rows_is_left_empty():
    fit = PAIR.change(panel=lambda d: d[d.region != "west"]).fit(by="region")
    others = PAIR.fit(by="region", subset="region != 'west'")
    assert fit.tidy().query("domain == 'west'").estimate.isna().all()
    assert "'west' has no rows in the nonprobability sample" in str(fit.notes)
    assert row(fit, domain="south").std_error == pytest.approx(
        row(others, domain="south").std_error
    )
    assert fit.contrast("north", "south").estimate.notna().all()
    assert "Not estimated" in str(fit)


def test_a_boolean_by_column_keeps_its_labels():
    pair = PAIR.change(both=lambda d: d.assign(man=d.sex == "M"))
    sizes = (PAIR.population.sex == "M").value_counts()
    fit = pair.fit(by="man", population_size=SIZE, domain_size=sizes)
    assert row(fit, domain="True").estimate == row(PAIR.fit(by="sex"), domain="M").estimate
    assert list(fit.contrast(True, False).domain) == ["True - False"]


def test_two_by_columns():
    fit = PAIR.fit(by=["sex", "region"])
    naive = fit.tidy().query("estimator == 'naive'")
    expected = PAIR.panel.groupby(["sex", "region"]).y.mean()
    assert list(naive.domain) == [", ".join(key) for key in expected.index]
    np.testing.assert_allclose(naive.estimate, expected)


@pytest.mark.parametrize("relative", [False, True])
def test_domain_totals_add_up(relative):
    options = {"population_size": SIZE, "weight_scale": "relative" if relative else "auto"}
    whole, parts = PAIR.fit(**options), PAIR.fit(by="region", **options)
    for name in ("dr1", "ht"):
        total = whole.totals().set_index("estimator").loc[name]
        assert total.estimate == pytest.approx(SIZE * row(whole, name).estimate)
        assert total.std_error == pytest.approx(SIZE * row(whole, name).std_error)
        assert parts.totals().query("estimator == @name").estimate.sum() == pytest.approx(
            total.estimate
        )
    assert "dr1" not in set(parts.tidy().estimator)
    with pytest.raises(sd.OptionError, match="population_size"):
        PAIR.fit().totals()


def test_contrast_of_outcomes_is_the_estimate_of_their_difference():
    options = {"family": "gaussian", "by": "sex"}
    contrast = PAIR.fit("y + smokes" + RIGHT, **options).contrast("y", "smokes")
    direct = PAIR.fit("I(y - smokes)" + RIGHT, **options).tidy().query("estimator == 'dr2'")
    numbers = ["estimate", "std_error", "conf_low", "df"]
    np.testing.assert_allclose(contrast[numbers], direct[numbers])
    assert list(contrast.outcome) == ["y - smokes"] * 2


def test_covariance_of_domains_comes_from_their_z_and_u():
    fit = PAIR.fit(by="sex", folds=5)
    table, w = fit.predictions(), PAIR.survey.wt
    a, b = (table[table["sample"] == name].set_index("row") for name in ("reference", "nonprob"))
    z = u = 0
    for sign, sex in ((1, "M"), (-1, "F")):
        in_a, in_b = PAIR.survey.sex == sex, PAIR.panel.sex == sex
        z = z + sign * in_a * (a.m - row(fit, domain=sex).estimate) / w[in_a].sum()
        u = u + sign * in_b * (PAIR.panel.y - b.m) / b.pi / w[in_a].sum()
    variance = plain.design_variance(PAIR.survey, z) + ((1 - b.pi) * u**2).sum()
    assert fit.contrast("M", "F").std_error[0] ** 2 == pytest.approx(variance)
    assert np.array([-1, 1]) @ fit.vcov().to_numpy() @ [-1, 1] == pytest.approx(variance)
    assert list(fit.contrast().domain) == ["F - M"]
    with pytest.raises(sd.OptionError, match="neither a domain"):
        fit.contrast("M", "X")
    with pytest.raises(sd.OptionError, match="tidy"):
        _ = fit.estimate


@pytest.mark.r("survey")
def test_hajek_domains_and_contrasts_equal_svyby_and_svycontrast():
    pair = PAIR.change(survey=lambda d: d.assign(y=d.y.mask(d.index % 11 == 0)))
    expected = numbers_from_r(
        """suppressMessages(library(survey))
        whole <- svydesign(~psu, strata = ~stratum, weights = ~wt, data = d)
        by <- svyby(~y, ~region, subset(whole, !is.na(y)), svymean, covmat = TRUE)
        gap <- svycontrast(by, quote(south - west))
        ratio <- svycontrast(by, quote(south / west))
        totals <- svyby(~smokes, ~region, whole, svytotal)
        c(coef(by), vcov(by), coef(gap), SE(gap), coef(ratio), SE(ratio),
          coef(totals), SE(totals))""",
        d=pair.survey,
    )
    fit = pair.fit("y + smokes" + RIGHT, by="region", population_size=SIZE)
    totals = fit.totals().query("estimator == 'ht' and outcome == 'smokes'")
    found = [
        fit.tidy().query("estimator == 'hajek' and outcome == 'y'").estimate,
        fit.vcov("hajek").to_numpy()[:3, :3].ravel(),
        *(
            fit.contrast("south", "west", kind=kind, estimator="hajek").loc[
                0, ["estimate", "std_error"]
            ]
            for kind in ("difference", "ratio")
        ),
        totals.estimate,
        totals.std_error,
    ]
    np.testing.assert_allclose(np.concatenate(found).astype(float), expected, rtol=1e-8)


def test_agreement_and_the_blend_use_the_design_covariance():
    fit = PAIR.fit(folds=5)
    dr2, hajek, w = row(fit), row(fit, "hajek"), PAIR.survey.wt
    z = (fit.predictions().m[:600] - dr2.estimate - PAIR.survey.y + hajek.estimate) / w.sum()
    apart = plain.design_variance(PAIR.survey, z) + dr2.std_error_nonprob**2
    test = fit.agreement().iloc[0]
    assert test.std_error**2 == pytest.approx(apart)
    statistic = abs(dr2.estimate - hajek.estimate) / apart**0.5
    assert test.p_value == pytest.approx(2 * stats.t.sf(statistic, test.df))
    shared = (dr2.std_error**2 + hajek.std_error**2 - apart) / 2
    precision = np.linalg.inv([[dr2.std_error**2, shared], [shared, hajek.std_error**2]])
    best = precision.sum(axis=0) @ [dr2.estimate, hajek.estimate] / precision.sum()
    assert row(fit, "combined").estimate == pytest.approx(best)
    assert row(fit, "combined").std_error ** 2 == pytest.approx(1 / precision.sum())


def test_reference_rows_without_the_outcome_affect_only_its_own_estimators():
    fit = PAIR.change(survey=lambda d: d.assign(y=d.y.mask(d.index % 3 == 0))).fit(
        population_size=SIZE
    )
    assert row(fit).equals(row(make_pair().fit()))
    answered = PAIR.survey[PAIR.survey.index % 3 > 0]
    hajek = np.average(answered.y, weights=answered.wt)
    assert row(fit, "hajek").estimate == pytest.approx(hajek)
    assert row(fit, "ht").estimate == pytest.approx(hajek * PAIR.survey.wt.sum() / SIZE)


def test_an_outcome_coded_differently_in_the_reference_is_refused():
    with pytest.raises(sd.DataError, match=r"also 2\.0 in the reference"):
        PAIR.change(survey=lambda d: d.assign(smokes=d.smokes + 1)).fit("smokes" + RIGHT)


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
def test_more_groups_of_the_panel_alone_than_a_byte_can_count():
    pair = PAIR.change(panel=lambda rows: rows.assign(club=np.arange(len(rows)) % 130))
    rows = pair.fit("y ~ age", by="club").tidy().query("estimator == 'naive'")
    np.testing.assert_allclose(rows.estimate, pair.panel.groupby("club").y.mean())
