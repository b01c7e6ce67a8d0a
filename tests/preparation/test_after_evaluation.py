"""Domains, gaps and labels are judged on what the formula gives, in both samples."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.questionnaire import RIGHT, questionnaire, rows
from tests.support import assert_same_answer, numbers_from_r

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
PAIR = questionnaire(with_outcome=True)


@pytest.mark.parametrize("by", ["sex", "~sex", "stratum", "psu %% 3 == 0"])
@pytest.mark.parametrize("selection", [None, "age"])
def test_a_by_column_joins_both_models(by, selection):
    term = f" + factor({by.lstrip('~')})"
    joined = PAIR.fit(by=by, selection=selection)
    written = PAIR.fit("y" + RIGHT + term, by=by, selection=selection and selection + term)
    assert_same_answer(joined, written)
    assert "joins the covariates" in " ".join(joined.notes)
    assert "joins the covariates" not in " ".join(written.notes)


def test_by_in_svybys_spelling_keeps_logical_levels_and_crosses_columns():
    pair = PAIR.change(both=lambda d: d.assign(female=d.sex == "F"))
    pd.testing.assert_frame_equal(
        pair.fit(by="~female + region").tidy(), pair.fit(by=["female", "region"]).tidy()
    )


@pytest.mark.parametrize("right", [RIGHT, RIGHT + " + wave"])
def test_domains_of_dates_are_named_by_them(right):
    pair = PAIR.change(both=lambda d: d.assign(wave=pd.to_datetime(18262 + d.index % 2, unit="D")))
    assert list(rows(pair.fit("y" + right, by="wave")).domain) == ["2020-01-01", "2020-01-02"]


@pytest.mark.r("survey")
def test_each_domain_has_svybys_error_and_its_own_degrees_of_freedom():
    def with_area(frame):
        return frame.assign(area=np.digitize(frame.psu, [40, 130]))

    pair = PAIR.change(both=with_area)
    expected = numbers_from_r(
        """
        design <- survey::svydesign(~psu, strata = ~stratum, weights = ~wt, data = survey)
        found <- survey::svyby(~y, ~area, design, survey::svymean)
        c(coef(found), survey::SE(found), sapply(0:2, function(k) {
          survey::degf(subset(design, area == k))
        }))
        """,
        survey=pair.survey,
    ).reshape(3, 3)
    found = rows(pair.fit(by="area"), "hajek")[["estimate", "std_error", "df"]]
    np.testing.assert_allclose(found.T, expected, rtol=1e-8)
    alone = rows(pair.fit(subset="area == 0"), "hajek")[["estimate", "std_error", "df"]]
    np.testing.assert_allclose(alone.T, expected[:, :1], rtol=1e-8)


@pytest.mark.parametrize("interval", ["t", "normal", "small_sample"])
def test_a_domain_in_one_cluster_has_no_interval(interval):
    first = PAIR.survey.psu[0]
    pair = PAIR.change(
        panel=lambda d: d.assign(near=d.psu < 30), survey=lambda d: d.assign(near=d.psu == first)
    )
    fit = pair.fit(by="near", interval=interval)
    inside = fit.tidy().query("domain == 'True' and estimator != 'naive'")
    assert inside.estimate.notna().all()
    assert inside[["conf_low", "conf_high"]].isna().all(axis=None)
    assert fit.contrast().p_value.isna().all()
    assert "there is no interval" in " ".join(fit.warnings)


@pytest.mark.parametrize("missing", ["raise", "drop", "category"])
def test_gaps_that_a_formula_fills_in_lose_no_row(missing):
    filled = PAIR.change(both=lambda d: d.assign(daily=d.daily.fillna(0)))
    fit = PAIR.fit(
        "ifelse(smokes == 1, daily, 0) ~ age + I(daily %in% c(1, 2))",
        by="is.na(daily) | age > 60",
        subset="is.na(daily) | daily > 5",
        missing=missing,
    )
    expected = filled.fit(
        "daily ~ age + I(daily == 1)", by="daily == 0 | age > 60", subset="daily == 0 | daily > 5"
    )
    assert_same_answer(fit, expected)


def test_a_reference_without_the_column_does_not_get_the_filled_in_value():
    fit = questionnaire().fit("ifelse(is.na(daily), 0, daily)" + RIGHT)
    assert "hajek" not in set(fit.tidy().estimator)


def test_a_gap_that_a_formula_writes_is_a_gap_and_a_fault_is_not():
    routed = PAIR.fit("ifelse(sex == 'M', y, NA)" + RIGHT, missing_outcomes="exclude")
    men = PAIR.survey[PAIR.survey.sex == "M"]
    assert rows(routed, "hajek").estimate.item() == pytest.approx(np.average(men.y, weights=men.wt))
    with pytest.raises(sd.DataError, match="undefined"):
        PAIR.fit("log(income)" + RIGHT, missing_outcomes="exclude")


@pytest.mark.r("mice")
def test_imputation_leaves_routed_and_filled_in_gaps_alone():
    pair = PAIR.change(both=lambda d: d.assign(age=d.age.mask(d.index % 40 == 0)))
    formula, mice = "daily + ifelse(is.na(daily), 0, daily)" + RIGHT, sd.r.Mice(m=2, maxit=1)
    naive = rows(pair.fit(formula, missing=mice, missing_outcomes="exclude"), "naive").estimate
    assert list(naive) == pytest.approx(
        [PAIR.panel.daily.mean(), PAIR.panel.daily.fillna(0).mean()]
    )


def test_a_category_is_not_advised_for_gaps_in_one_sample():
    def gappy(frame):
        return frame.assign(region=frame.region.mask(frame.index % 9 == 0))

    for change, advised in (({"both": gappy}, True), ({"panel": gappy}, False)):
        with pytest.raises(sd.DataError) as caught:
            PAIR.change(**change).fit()
        assert ("missing='category'" in str(caught.value)) == advised


@pytest.mark.parametrize("outcome", ["party", "I(party == 'centre')", "party %in% c('centre')"])
def test_a_label_that_one_sample_spells_otherwise_is_named(outcome):
    pair = PAIR.change(
        survey=lambda d: d.assign(party=d.party.astype(str).replace("centre", "center"))
    )
    said = " ".join(pair.fit(f"cbind(q = {outcome})" + RIGHT).warnings)
    assert "has no 'centre'" in said
    assert "nearest name is 'center'" in said


@pytest.mark.parametrize("unit", [1e-2, 1e-6])
def test_a_small_positive_outcome_is_the_same_in_any_units(unit):
    usual, small = (PAIR.fit(f"I((y + 10) * {one})" + RIGHT).tidy() for one in (1, unit))
    numbers = ["estimate", "std_error", "conf_low", "conf_high"]
    np.testing.assert_allclose(small[numbers] / unit, usual[numbers], rtol=1e-7)


@pytest.mark.parametrize("event", [0, 1])
def test_a_survey_without_events_is_not_taken_as_exact(event):
    pair = PAIR.change(
        panel=lambda d: d.assign(rare=abs(event - (d.index % 60 == 0))),
        survey=lambda d: d.assign(rare=event)[d.index % 15 < 2],
    )
    fit = pair.fit("rare ~ age")
    hajek, weights = rows(fit, "hajek").iloc[0], pair.survey.wt
    width = 1 - 0.025 ** ((weights**2).sum() / weights.sum() ** 2)
    assert hajek.conf_high - hajek.conf_low == pytest.approx(width)
    assert rows(fit, "combined").estimate.item() == fit.estimate
    assert fit.agreement().p_value.item() > 0.05


def test_an_error_lists_every_mismatch_at_once():
    pair = PAIR.change(
        panel=lambda d: d.assign(
            region=d.region.replace({"north": "Nor."}),
            age=d.age.astype(object).mask(d.index == 3, "n/a"),
        ).rename(columns={"sex": "gender"})
    )
    with pytest.raises(sd.DataError) as caught:
        pair.fit("y" + RIGHT + " + sex")
    for text in ("'n/a'", "'Nor.' for 'north'", "'gender'"):
        assert text in str(caught.value)
