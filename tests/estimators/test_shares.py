"""Categorical outcomes, routed questions, and groups that only the panel has."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from scipy.special import softmax

import pysurvdml as sd
from tests import plain
from tests.questionnaire import PARTIES, RIGHT, census, folds_of, questionnaire, rows
from tests.support import numbers_from_r

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
PAIR = questionnaire()
NUMBERS = ["estimate", "std_error"]
EXCLUDE = {"missing_outcomes": "exclude"}


def crossfitted(fit):
    return plain.CrossFitted(PAIR.survey, PAIR.panel, *folds_of(fit))


def plain_shares(models):
    fits = [models.mean_of(PAIR.panel.party == level, binary=True) for level in PARTIES]
    return [np.array(side) / np.sum(side, axis=0) for side in zip(*fits, strict=True)]


def test_shares_equal_the_plain_implementation():
    fit = PAIR.fit("party" + RIGHT, folds=5)
    models = crossfitted(fit)
    m_a, m_b = plain_shares(models)
    expected = [
        models.ratio(1.0 * (PAIR.panel.party == level).to_numpy(), (m_a[j], m_b[j]))
        for j, level in enumerate(PARTIES)
    ]
    assert list(rows(fit).term) == PARTIES
    assert list(fit.tidy())[-1] == list(fit.tidy(details=True))[-1] == "term"
    np.testing.assert_allclose(rows(fit)[NUMBERS], expected, rtol=1e-6)


def test_targeted_shares_solve_each_folds_equations():
    fit = PAIR.fit("party" + RIGHT, folds=5)
    models = crossfitted(fit)
    m_a, m_b = plain_shares(models)
    y = np.array([PAIR.panel.party == level for level in PARTIES])
    total = np.zeros(3)
    for k in range(5):
        a, b = models.fold_a == k, models.fold_b == k

        def moved(m, p, step):
            return softmax(np.log(m) + np.append(0, step)[:, None] / p, axis=0)

        def equations(step, b=b):
            return ((y[:, b] - moved(m_b[:, b], models.p_b[b], step)) @ (1 / models.p_b[b]))[1:]

        total += moved(m_a[:, a], models.p_a[a], root(equations, [0, 0], tol=1e-12).x) @ models.w[a]
    np.testing.assert_allclose(rows(fit, "tmle2").estimate, total / models.w.sum(), rtol=1e-6)


@pytest.mark.parametrize("learner", ["glm", "kim_haziza", "auto"])
@pytest.mark.parametrize("by", [None, "mood"])
def test_every_estimators_shares_sum_to_one_without_variance(learner, by):
    folds = {"folds": 2} if learner == "auto" else {}
    fit = questionnaire(with_outcome=by is None).fit(
        "party" + RIGHT, learner=learner, by=by, **folds
    )
    sums = fit.tidy().groupby(["domain", "estimator"]).estimate.sum()
    np.testing.assert_allclose(sums, 1, rtol=1e-9)
    covariance = fit.vcov().to_numpy()
    np.testing.assert_allclose(covariance.diagonal(), rows(fit).std_error ** 2)
    assert abs(covariance[:3, :3].sum()) < 1e-12


@pytest.mark.parametrize(
    ("outcome", "terms"),
    [
        ("text", sorted(PARTIES)),
        ("factor(code)", ["1", "2", "3"]),
        ("declared", ["3", "2", "1", "9"]),
        ("cbind(vote = factor(code, levels = c(2, 3, 1)))", ["2", "3", "1"]),
    ],
)
def test_each_way_to_hold_categories_gives_the_same_shares(outcome, terms):
    pair = PAIR.change(
        panel=lambda d: d.assign(
            text=d.party.astype(str),
            code=d.party.cat.codes + 1,
            declared=pd.Categorical(d.party.cat.codes + 1, [3, 2, 1, 9]),
        )
    )
    found = rows(pair.fit(outcome + RIGHT))
    assert list(found.term) == terms
    chosen = found.estimate[found.term != "9"]
    np.testing.assert_allclose(sorted(chosen), sorted(rows(PAIR.fit("party" + RIGHT)).estimate))


def test_a_level_that_nobody_chose_has_an_exact_upper_limit():
    pair = PAIR.change(panel=lambda d: d.assign(party=d.party.cat.add_categories("green")))
    fit = pair.fit("party" + RIGHT)
    weights, (green,) = fit.weights(), rows(fit, term="green").itertuples()
    assert (green.estimate, green.conf_low) == (0, 0)
    assert green.conf_high == pytest.approx(1 - 0.025 ** ((weights**2).sum() / weights.sum() ** 2))


def test_a_fit_without_terms_has_no_term_column():
    assert "term" not in PAIR.fit().tidy(details=True)


def test_a_routed_question_equals_the_plain_implementation_and_costs_no_row():
    fit = PAIR.fit("y + daily" + RIGHT, folds=5, **EXCLUDE)
    models, answered = crossfitted(fit), PAIR.panel.daily.notna().to_numpy()
    chance = models.mean_of(answered, binary=True)
    m = models.mean_of(PAIR.panel.daily, binary=False, rows=answered)
    product = [one * other for one, other in zip(chance, m, strict=True)]
    expected = models.ratio(PAIR.panel.daily.fillna(0).to_numpy(), product, answered, chance)
    np.testing.assert_allclose(rows(fit, outcome="daily")[NUMBERS], [expected], rtol=1e-6)
    assert rows(fit, outcome="y").estimate.item() == pytest.approx(PAIR.fit(folds=5).estimate)


def test_a_panel_only_group_equals_the_plain_implementation():
    fit = PAIR.fit(by="mood", folds=5)
    models, y = crossfitted(fit), PAIR.panel.y.to_numpy()
    sad, parts = 1.0 * (PAIR.panel.mood == "sad").to_numpy(), []
    for at, label in enumerate(["glad", "sad"]):
        inside = 1.0 * (sad == at)
        chance, m = models.mean_of(inside, True), models.mean_of(y, False, group=sad, at=at)
        product = [one * other for one, other in zip(chance, m, strict=True)]
        ratio, error = models.ratio(inside * y, product, inside, chance)
        np.testing.assert_allclose(rows(fit, domain=label)[NUMBERS], [[ratio, error]], rtol=1e-6)
        size = models.total(inside, chance)
        centred = [(own - ratio * part) / size for own, part in zip(product, chance, strict=True)]
        parts.append((inside * (y - ratio) / size, *centred))
    gap = [one - other for one, other in zip(*parts, strict=True)]
    expected = np.sqrt(models.variance(gap[0], gap[1:]))
    assert fit.contrast("glad", "sad").std_error.item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("learner", ["glm", sd.learners.Smooth()], ids=["glm", "smooth"])
def test_a_shift_of_the_outcome_carries_through_groups_and_routing(learner):
    fit = PAIR.fit("daily + I(daily + 100)" + RIGHT, learner=learner, by="mood", **EXCLUDE)
    one, other = (part for _, part in fit.tidy().groupby("outcome", sort=False))
    np.testing.assert_allclose(other.estimate, one.estimate + 100, rtol=1e-8)
    np.testing.assert_allclose(other.std_error, one.std_error, rtol=1e-6)


def test_a_panel_only_subset_is_the_question_routed_to_it():
    by_subset = PAIR.fit("daily" + RIGHT, subset="smokes == 1 & sex == 'M'")
    by_routing = PAIR.fit("daily" + RIGHT, subset="sex == 'M'", **EXCLUDE)
    np.testing.assert_allclose(by_subset.tidy()[NUMBERS], by_routing.tidy()[NUMBERS], rtol=1e-6)
    assert "Only the nonprobability sample has 'smokes'" in " ".join(by_subset.notes)


def test_groups_cross_with_shared_domains_in_the_users_order():
    fit = PAIR.fit("smokes" + RIGHT, by="~mood + sex", population_size=len(PAIR.population))
    assert list(rows(fit).domain) == ["glad, F", "glad, M", "sad, F", "sad, M"]
    whole = PAIR.fit("smokes" + RIGHT + " + sex", population_size=len(PAIR.population)).totals()
    totals = fit.totals().query("estimator == 'dr1'")
    assert totals.estimate.sum() == pytest.approx(whole.estimate[0], rel=0.01)


def test_a_gap_in_a_panel_only_group_follows_the_options():
    pair = PAIR.change(panel=lambda d: d.assign(mood=d.mood.mask(d.index % 7 == 0)))
    with pytest.raises(sd.DataError, match=r"'mood'.*missing_outcomes='exclude'"):
        pair.fit(by="mood")
    assert list(rows(pair.fit(by="mood", missing="category")).domain)[-1] == "(missing)"
    assert len(pair.fit(by="mood", **EXCLUDE).weights()) == len(pair.panel)
    assert len(pair.fit(by="mood", missing="drop").weights()) == pair.panel.mood.count()


def test_a_question_that_few_or_none_answer_is_not_overfitted():
    few = PAIR.panel.y.where(PAIR.panel.index % 100 == 0)
    fit = PAIR.change(panel=lambda d: d.assign(few=few, none=np.nan)).fit(
        "few + none + y" + RIGHT, **EXCLUDE
    )
    assert rows(fit, outcome="few").std_error.item() > 0.7 * few.sem()
    assert rows(fit, outcome="none").estimate.isna().all()
    assert "Nobody in the nonprobability sample answered none" in " ".join(fit.notes)


def test_contrasts_pair_terms_and_domains():
    fit = PAIR.fit("party + y" + RIGHT, by="sex")
    covariance, estimates = fit.vcov(), rows(fit).set_index(["domain", "term"]).estimate
    lead = fit.contrast("left", "right").set_index("domain")
    pair = ["party:M:left", "party:M:right"]
    assert lead.estimate["M"] == pytest.approx(estimates["M", "left"] - estimates["M", "right"])
    assert lead.std_error["M"] ** 2 == pytest.approx([1, -1] @ covariance.loc[pair, pair] @ [1, -1])
    assert list(fit.contrast("F", "M").term) == [*PARTIES, ""]


def test_counts_get_a_log_link_on_request():
    fit = PAIR.fit("visits" + RIGHT, family="poisson")
    x_a, x_b, y = plain.matrix(PAIR.survey), plain.matrix(PAIR.panel), PAIR.panel.visits
    beta = plain.root(lambda b: x_b.T @ (y - np.exp(x_b @ b)), np.zeros(5))
    expected = np.average(np.exp(x_a @ beta), weights=PAIR.survey.wt)
    assert rows(fit, "mass_imputation").estimate.item() == pytest.approx(expected)
    with pytest.raises(sd.OptionError, match="negative"):
        PAIR.fit(family="poisson")


@pytest.mark.r("survey")
def test_a_census_gives_svymeans_shares():
    pair, design = census(PAIR.population.iloc[::12].reset_index(drop=True))
    expected = numbers_from_r(
        """
        design <- survey::svydesign(~1, weights = ~wt, data = people)
        c(
          coef(survey::svymean(~party, design))[c(3, 1, 2)],
          coef(survey::svyby(~daily, ~mood, design, survey::svymean, na.rm = TRUE))
        )
        """,
        people=pair.survey,
    )
    design = sd.Design(pair.survey.drop(columns="mood"), "wt")
    shares = rows(pair.fit("party" + RIGHT, design))
    routed = rows(pair.fit("daily" + RIGHT, design, by="mood", **EXCLUDE))
    np.testing.assert_allclose([*shares.estimate, *routed.estimate], expected, rtol=1e-7)
