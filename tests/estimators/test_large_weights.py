"""The default learner's interval, which allows for a few large weights and for skewness."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysurvdml as sd
from tests.support import make_pair, row

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")


def with_costs(panel):
    costs = np.exp(panel.y / 3 + np.random.default_rng(1).normal(size=len(panel)))
    return panel.assign(costs=costs, savings=-costs, club=np.where(panel.y > 3, "in", "out"))


PAIR = make_pair().change(panel=with_costs)
FORMULA = "costs + savings + smokes ~ age + region"


@pytest.fixture(scope="module")
def fit():
    return PAIR.fit(FORMULA, learner="auto", by="sex")


def panel_rows(fit, outcome, sex):
    """One domain's residuals and selection probabilities."""
    rows = fit.predictions().query("sample == 'nonprob' and outcome == @outcome")
    people = PAIR.panel.iloc[rows.row]
    inside = people.sex.to_numpy() == sex
    return (people[outcome].to_numpy() - rows.m)[inside], rows.pi[inside]


def skewness_of_sum(residuals, p):
    """Of the panel's sum of residuals / p."""
    third, second = np.sum((1 - p) * (1 - 2 * p) / p**3), np.sum((1 - p) / p**2)
    return stats.skew(residuals) * third / second**1.5


def cornish_fisher(found, panel_skewness):
    """How far the limit moves, once the other parts of the variance have diluted the skewness."""
    skewness = panel_skewness * (found.std_error_nonprob / found.std_error) ** 3
    return found.std_error * skewness * (2 * stats.norm.ppf(0.975) ** 2 + 1) / 6


def beyond_t(found, level=0.95):
    """How far each limit lies from the symmetric interval's."""
    margin = stats.t.ppf((1 + level) / 2, found.df) * found.std_error
    return found.conf_low - (found.estimate - margin), found.conf_high - (found.estimate + margin)


@pytest.mark.parametrize("outcome", ["costs", "smokes"])
def test_the_panels_degrees_of_freedom_are_the_rows_that_its_variance_rests_on(fit, outcome):
    found, p = row(fit, outcome=outcome, domain="F"), panel_rows(fit, outcome, "F")[1]
    df_a, df_b = 40 - 4, np.sum(p**-2.0) ** 2 / np.sum(p**-4.0)
    spread = found.std_error_reference**4 / df_a + found.std_error_nonprob**4 / df_b
    assert found.df == pytest.approx(found.std_error**4 / spread)


@pytest.mark.parametrize("outcome", ["costs", "savings"])
def test_the_limit_on_the_long_tails_side_moves_out_by_the_cornish_fisher_term(fit, outcome):
    found, (residuals, p) = row(fit, outcome=outcome, domain="M"), panel_rows(fit, outcome, "M")
    reach = cornish_fisher(found, skewness_of_sum(residuals, p))
    assert abs(reach) > 0.1 * found.std_error and (reach > 0) == (outcome == "costs")
    assert beyond_t(found) == pytest.approx((min(reach, 0), max(reach, 0)), abs=1e-9)


def test_the_plain_mean_and_a_contrast_stay_symmetric(fit):
    naive = row(fit, "naive", outcome="costs", domain="M")
    assert beyond_t(naive) == pytest.approx((0, 0), abs=1e-9)
    assert beyond_t(fit.contrast().iloc[0]) == pytest.approx((0, 0), abs=1e-9)


def test_a_stored_result_keeps_its_limits(fit):
    pd.testing.assert_frame_equal(sd.Result.from_json(fit.to_json()).tidy(), fit.tidy())


@pytest.mark.parametrize("options", [{"learner": "glm", "folds": 5}, {"interval": "normal"}])
def test_a_named_learner_or_a_normal_interval_is_symmetric(options):
    found = row(PAIR.fit("costs ~ age", **{"learner": "auto"} | options))
    assert beyond_t(found) == pytest.approx((0, 0), abs=1e-9)


def test_the_textbook_variance_has_infinite_degrees_of_freedom():
    census = sd.Design.from_cells(PAIR.population.groupby("region").size(), count="n")
    df = {
        variance: row(PAIR.fit("costs ~ region", census, learner="auto", variance=variance)).df
        for variance in ("auto", "textbook")
    }
    assert df["auto"] <= len(PAIR.panel) and df["textbook"] == np.inf


@pytest.mark.parametrize(("columns", "is_allowed_for"), [(4, False), (60, True)])
def test_many_columns_raise_the_panels_variance_by_their_leverage(columns, is_allowed_for):
    rng, names = np.random.default_rng(2), [f"x{j}" for j in range(columns)]
    pair = PAIR.change(
        both=lambda rows: rows.assign(**{name: rng.random(len(rows)) < 0.5 for name in names})
    )
    fit = pair.fit(f"costs ~ {' + '.join(names)}", learner="auto")
    rows = fit.predictions().query("sample == 'nonprob'")
    u = (pair.panel.costs - rows.m.to_numpy()) / rows.pi.to_numpy() / pair.survey.wt.sum()
    factor = 1 + is_allowed_for * columns / (0.8 * len(rows))
    assert row(fit).std_error_nonprob ** 2 == pytest.approx(factor * (1 - rows.pi.values) @ u**2)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "club"},
        {"data_groups": "psu"},
        {"folds": sd.CrossFit(repeats=2)},
        {"missing_outcomes": "exclude"},
    ],
    ids=str,
)
def test_it_reaches_further_up_in_every_kind_of_fit(options):
    pair = PAIR
    if "missing_outcomes" in options:
        pair = PAIR.change(panel=lambda rows: rows.assign(costs=rows.costs.where(rows.age > 40)))
    rows = pair.fit("costs ~ age", learner="auto", **options).tidy()
    below, above = beyond_t(rows[rows.estimator.isin(["dr2", "tmle2"])])
    np.testing.assert_allclose(below, 0, atol=1e-9)
    assert (above > 0).all()


def test_imputed_copies_pool_their_skewness_and_the_spread_between_them_dilutes_it():
    rng, unsure = np.random.default_rng(3), PAIR.panel.index % 3 == 0
    guesses = [rng.permutation(PAIR.panel.costs) for _ in range(3)]
    copies = [PAIR.panel.assign(costs=PAIR.panel.costs.mask(unsure, one)) for one in guesses]
    fit = sd.estimate("costs ~ age + region", copies, PAIR.design(), seed=1)
    panel_predictions = fit.predictions().query("sample == 'nonprob'").groupby("imputation")
    skewness = [
        skewness_of_sum(copy.costs.to_numpy() - rows.m, rows.pi)
        for copy, (_, rows) in zip(copies, panel_predictions, strict=True)
    ]
    found = row(fit)
    reach = cornish_fisher(found, np.mean(skewness))
    assert found.fmi > 0.05 and reach > 0
    assert beyond_t(found) == pytest.approx((0, reach), abs=1e-9)


def test_a_replicate_design_has_the_panels_degrees_of_freedom_too():
    census = sd.Design.from_cells(PAIR.population.groupby(["region", "age"]).size(), count="n")
    pair = PAIR.change(panel=lambda rows: rows[(rows.age > 45) | (rows.index % 4 == 0)])
    fit = pair.fit("costs ~ region + age", census, learner="auto")
    p = fit.predictions().query("sample == 'nonprob'").pi
    df = np.sum(p**-2.0) ** 2 / np.sum(p**-4.0)
    assert df < 99 and fit.augment(replicates=100).attrs["replicates"]["df"] == int(df)


def test_one_wild_answer_or_a_domain_of_one_row_leaves_it_bounded():
    def edit(panel):
        first = panel.index == 0
        return panel.assign(costs=panel.costs.mask(first, 1e6), club=np.where(first, "a", "b"))

    pair = PAIR.change(panel=edit)
    found = row(pair.fit("costs ~ age", learner="auto"))
    most = found.std_error * (2 * stats.norm.ppf(0.975) ** 2 + 1) / 6
    assert beyond_t(found) == pytest.approx((0, most), abs=1e-6)
    alone = row(pair.fit("costs ~ age", learner="auto", by="club"), domain="a")
    assert alone.conf_low < alone.estimate < alone.conf_high < np.inf
