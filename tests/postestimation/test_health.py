"""Each warning comes when its cause is there, and a sound fit draws none."""

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor

from tests.questionnaire import RIGHT, questionnaire

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
PAIR = questionnaire(with_outcome=True)


def said(fit):
    return " ".join(fit.warnings)


def test_a_sound_questionnaire_draws_no_warning():
    fit = PAIR.fit("y + smokes + party + daily" + RIGHT, by="sex", missing_outcomes="exclude")
    assert fit.warnings == ()


def test_disagreement_allows_for_the_number_of_tests():
    def shifted(size):
        return PAIR.change(panel=lambda d: d.assign(y=d.y + size))

    gap = PAIR.fit().agreement().iloc[0]
    pair = shifted(3.1 * gap.std_error - gap.estimate)
    assert 0.001 < pair.fit().agreement().p_value.item() < 0.01
    assert "For 'y', the two samples disagree" in said(pair.fit())
    many = " + ".join(f"I(visits > {k})" for k in range(4)) + " + party + mood + smokes + y"
    assert "disagree" not in said(pair.fit(many + RIGHT))
    assert "the least of 11 tests" in said(shifted(1).fit(many + RIGHT))


def test_a_domain_whose_weights_miss_its_size():
    pair = PAIR.change(panel=lambda d: d[~d.age.between(40, 48) | (d.index % 4 == 0)])
    fit = pair.fit(by="cut(age, c(0, 39, 48, 99))")
    assert "'(39,48]', the weighted nonprobability sample is far from the size" in said(fit)


def test_a_tiny_effective_size():
    pair = PAIR.change(panel=lambda d: d.assign(base=np.where(d.index < 5, 400, 1)))
    assert "effective size is under" in said(pair.fit("y ~ 1", data_weights="base"))


def test_dr2_far_from_tmle2():
    """The panel hardly reaches the young, so TMLE's step moves their predictions far."""
    pair = PAIR.change(panel=lambda d: d[(d.age > 42) | (d.index % 40 == 0)])
    fit = pair.fit("age ~ I(age > 0) + I(age^2)", outcome_learner=DummyRegressor(), folds=1)
    table = fit.tidy().set_index("estimator")
    apart = abs(table.estimate["dr2"] - table.estimate["tmle2"]) / table.std_error[:2].max()
    assert ("dr2 and tmle2 are over a standard error apart" in said(fit)) == (apart > 1)
    assert apart > 1


def test_dominant_clusters_name_the_option_that_allows_for_them():
    heavy = PAIR.survey.psu.isin(PAIR.survey.psu.unique()[[0, 15]])
    pair = PAIR.change(survey=lambda d: d.assign(wt=d.wt * np.where(heavy, 15, 1)))
    usual, careful = pair.fit(), pair.fit(interval="small_sample")
    assert "interval='small_sample'" in said(usual)
    assert "dominate" not in said(careful)
    assert careful.estimate == usual.estimate
    assert np.diff(careful.conf_int) > 1.1 * np.diff(usual.conf_int)


def test_a_name_that_differs_in_case_is_not_taken_silently_as_panel_only():
    fit = PAIR.change(survey=lambda d: d.rename(columns={"sex": "Sex"})).fit(by="sex")
    assert "lacks 'sex' but has 'Sex'" in said(fit)
