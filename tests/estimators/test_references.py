"""Census cells and margins as the reference, and panels with weights and groups of their own."""

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsRegressor

import pysurvdml as sd
from tests import plain
from tests.questionnaire import RIGHT, folds_of, questionnaire, rows
from tests.support import assert_same_answer, numbers_from_r

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
PAIR = questionnaire()
PEOPLE, KEYS = PAIR.population, ["sex", "region"]
COUNTS = PEOPLE.groupby(KEYS).size()
CELLS = sd.Design.from_cells(COUNTS.reset_index(name="n"), count="n")
MARGINS = {name: PEOPLE[name].value_counts().to_dict() for name in KEYS} | {
    "age": PEOPLE.age.mean()
}
SHARES = {name: PEOPLE[name].value_counts(normalize=True).to_dict() for name in KEYS}


def post_stratified(counts=COUNTS):
    within, share = PAIR.panel.groupby(KEYS).y, counts / counts.sum()
    variance = share**2 * (1 - within.size() / counts) * within.var(ddof=0) / within.size()
    return (share * within.mean()).sum(), np.sqrt(variance.sum())


@pytest.mark.parametrize("learner", ["glm", "kim_haziza"])
def test_a_saturated_model_of_cells_is_post_stratification(learner):
    fit = PAIR.fit("y ~ sex * region", CELLS, learner=learner)
    assert (fit.estimate, fit.std_error) == pytest.approx(post_stratified(), rel=1e-8)
    assert rows(fit).std_error_reference.item() == 0
    assert fit.totals().estimate[0] == pytest.approx(fit.estimate * len(PEOPLE))


@pytest.mark.parametrize("learner", ["auto", "xgboost", "hal"])
def test_machine_learning_on_six_cells_is_near_post_stratification(learner):
    fit, (estimate, error) = PAIR.fit("y ~ sex + region", CELLS, learner=learner), post_stratified()
    assert abs(fit.estimate - estimate) < 0.3 * error
    assert fit.std_error == pytest.approx(error, rel=0.1)


def test_an_enumerated_stratum_trains_every_fold_and_is_predicted_by_all():
    survey = PAIR.survey.assign(size=np.where(PAIR.survey.stratum == 0, 10, 60))
    fit = PAIR.fit(design=sd.Design(survey, "wt", "stratum", "psu", "size"), folds=5)
    fold_a, fold_b = folds_of(fit)
    assert list(fold_a == -1) == list(survey.stratum == 0)
    x_a, x_b, y = plain.matrix(survey), plain.matrix(PAIR.panel), PAIR.panel.y.to_numpy()
    total = 0
    for k in range(5):
        m = plain.fit_outcome(x_b[fold_b != k], y[fold_b != k], binary=False)
        trains = survey.wt.to_numpy() * np.where(fold_a == -1, 4 / 5, fold_a != k)
        p = plain.fit_selection(x_a, trains, x_b[fold_b != k])
        total += (survey.wt - trains) @ m(x_a) + np.sum(((y - m(x_b)) / p(x_b))[fold_b == k])
    assert fit.estimate == pytest.approx(total / survey.wt.sum(), rel=1e-8)


def test_cells_as_shares_or_with_small_counts_are_read_rightly():
    shares = sd.Design.from_cells((COUNTS / COUNTS.sum()).reset_index(name="n"), "n")
    assert PAIR.fit("y ~ sex * region", shares).std_error == pytest.approx(
        post_stratified(COUNTS * 1e9)[1], rel=1e-6
    )
    everyone = sd.Design.from_cells(PEOPLE[KEYS].assign(n=1), "n")
    assert_same_answer(PAIR.fit("y ~ sex + region", everyone), PAIR.fit("y ~ sex + region", CELLS))


def plain_calibration(x, totals):
    alpha = plain.root(lambda a: x.T @ (1 + np.exp(-x @ a)) / totals[0] - totals / totals[0],
                       np.r_[-3, np.zeros(x.shape[1] - 1)])  # fmt: skip
    return 1 + np.exp(-x @ alpha)


def margin_columns(frame):
    return np.column_stack([plain.matrix(frame)[:, [0, 1, 3, 4]], frame.sex == "M"])


@pytest.mark.parametrize("domain", [None, "sex", "mood"])
def test_margins_give_the_calibrated_mean_and_its_variance(domain):
    fit = PAIR.fit(
        "smokes ~ age + sex + region",
        sd.Design.from_margins(MARGINS),
        by=domain,
        variance="textbook",
    )
    x, y = margin_columns(PAIR.panel), PAIR.panel.smokes.to_numpy()
    weights = plain_calibration(x, margin_columns(PEOPLE).sum(axis=0))
    for found in rows(fit).itertuples():
        inside = (
            np.ones(len(y)) if domain is None else PAIR.panel[domain].eq(found.domain).to_numpy()
        )
        mean, odds = np.average(y, weights=weights * inside), weights - 1
        z = inside * (y - mean) / (weights @ inside)
        residuals = z - x @ np.linalg.solve((x.T * odds) @ x, (odds * z) @ x)
        expected = mean, np.sqrt(odds * weights @ residuals**2)
        assert (found.estimate, found.std_error) == pytest.approx(expected, rel=1e-7)
    np.testing.assert_allclose(fit.weights(), weights, rtol=1e-7)
    assert "no machine learning is used" in " ".join(fit.notes)


def test_the_real_pairs_margins(jvs):
    """The values come from the calibration's formulas, in plain R."""
    admin, survey = jvs
    names = ["region", "private", "nace", "size"]
    margins = sd.Design.from_margins({n: survey.groupby(n).weight.sum().to_dict() for n in names})
    fit = sd.estimate("single_shift ~ " + " + ".join(names), admin, margins, variance="textbook")
    assert (fit.estimate, fit.std_error) == pytest.approx((0.70417960, 0.00462588), abs=1e-8)


@pytest.mark.r("survey")
@pytest.mark.parametrize("base", [None, "base"])
def test_without_a_population_size_the_weights_are_rakes(base):
    fit = PAIR.fit("y ~ .", sd.Design.from_margins(SHARES), data_weights=base)
    expected = numbers_from_r(
        """
        design <- survey::svydesign(~1, weights = ~start, data = panel)
        margins <- lapply(c("sex", "region"), function(name) prop.table(table(people[name])))
        names(dimnames(margins[[1]])) <- "sex"
        names(dimnames(margins[[2]])) <- "region"
        control <- list(maxit = 200, epsilon = 1e-13)
        weights(survey::rake(design, list(~sex, ~region), margins, control))
        """,
        panel=PAIR.panel.assign(start=PAIR.panel[base] if base else 1.0),
        people=PEOPLE[KEYS],
    )
    np.testing.assert_allclose(fit.weights(), expected, rtol=1e-7)
    np.testing.assert_allclose(fit.augment().weight, expected, rtol=1e-7)


def test_a_joint_margin_supports_its_interaction_and_functions_of_its_columns():
    joint = sd.Design.from_margins({("sex", "region"): COUNTS.to_dict()})
    for formula in ("y ~ sex * region", "y ~ .", "y ~ sex:region"):
        fit = PAIR.fit(formula, joint, variance="textbook")
        assert (fit.estimate, fit.std_error) == pytest.approx(post_stratified(), rel=1e-7)
    west = PAIR.fit("y ~ I(region == 'west')", joint).weights()[PAIR.panel.region == "west"]
    assert west.sum() == pytest.approx(MARGINS["region"]["west"])


@pytest.mark.parametrize("size", [3_000, 210_000])
def test_many_margins_of_every_kind_give_the_plain_calibration(size):
    rng = np.random.default_rng(size)
    counts = {"a": 2, "b": 5, "c": 7, "d": 9, "county": 12, "band": 6}
    people = pd.DataFrame({name: rng.integers(n, size=3 * size) for name, n in counts.items()})
    people = people.assign(state=people.county // 4, year=rng.normal(2000, 5, 3 * size), one="x")
    people["y"] = people.a * people.b + people.d + rng.normal(size=3 * size)
    panel = people[rng.random(3 * size) < 0.2 + 0.03 * people.d + 0.05 * people.a]
    margins = {name: people[name].value_counts().to_dict() for name in people.columns[2:7]}
    margins |= {("a", "b"): people.groupby(["a", "b"]).size().to_dict(), "one": {"x": 3 * size}}
    design = sd.Design.from_margins(margins | {"year": people.year.mean()})
    fit = sd.estimate(
        "y ~ a * b + c + d + state + county + poly(band, 2) + year + one", panel, design
    )

    def columns(frame):
        factors = frame[["c", "d", "county"]].assign(ab=10 * frame.a + frame.b).astype("category")
        numbers = [np.ones(len(frame)), frame.band, frame.band**2, frame.year - 2000]
        return np.column_stack([*numbers, pd.get_dummies(factors, drop_first=True)])

    weights = plain_calibration(columns(panel), columns(people).sum(axis=0))
    assert fit.estimate == pytest.approx(weights @ panel.y / len(people), rel=1e-8)


def test_margins_balance_exactly_and_name_those_left_unused():
    fit = PAIR.fit("party ~ age + region", sd.Design.from_margins(MARGINS))
    balance = fit.balance()
    np.testing.assert_allclose(balance.adjusted, balance.reference, rtol=1e-8)
    assert balance.reference[0] == pytest.approx(PEOPLE.age.mean())
    assert "'sex', which go unused" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("right", "changes", "options", "message"),
    [
        ("sex * region", {}, {}, "No margin gives the total of the term sex:region"),
        ("I(age^2)", {}, {}, r"term I\(age\^2\)"),
        ("income", {}, {}, "term income"),
        ("sex", {"sex": {"F": 0.5, "M": 0.4, "X": 0.1}}, {}, "margin 'sex' has 'X'"),
        ("region", {"region": {"north": 0.6, "south": 0.4}}, {}, "margin 'region'.*'west'"),
        ("sex + age", {"age": 120}, {}, "reaches the margins.*age"),
        ("sex", {}, {"learner": "xgboost"}, "learner= cannot be honoured"),
        ("sex", {}, {"folds": 5}, "folds= cannot be honoured"),
        ("sex", {}, {"missing": "category"}, "missing='category'"),
        ("sex", {}, {"benchmarks": ["region"]}, "benchmarks="),
    ],
)
def test_what_margins_cannot_support_is_refused_by_name(right, changes, options, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        PAIR.fit(f"y ~ {right}", sd.Design.from_margins(MARGINS | changes), **options)


@pytest.mark.parametrize("learner", ["glm", "kim_haziza"])
def test_whole_base_weights_give_the_estimates_of_repeated_rows(learner):
    times = 1 + PAIR.panel.index % 3
    relative = {"learner": learner, "weight_scale": "relative", "variance": "textbook"}
    weighted = PAIR.change(panel=lambda d: d.assign(base=1000 * times))
    repeated = PAIR.change(
        panel=lambda d: d.loc[d.index.repeat(times)].assign(id=lambda r: r.index)
    )
    one = weighted.fit("y + smokes + party" + RIGHT, data_weights="base", **relative).tidy()
    other = repeated.fit("y + smokes + party" + RIGHT, data_groups="id", **relative).tidy()
    np.testing.assert_allclose(one.estimate, other.estimate, rtol=1e-6)
    # The copies of a row join together, so that their group's total is the weighted row's term.
    np.testing.assert_allclose(one.std_error, other.std_error, rtol=1e-3)


def test_base_weights_that_are_noise_do_not_spoil_the_overlap():
    noisy = PAIR.change(panel=lambda d: d.assign(base=d.base**2))

    def gap(fit):
        bins = fit.diagnostics()["overlap"]
        return (bins.adjusted - bins.reference).abs().sum() / 2

    assert gap(noisy.fit(data_weights="base")) < gap(noisy.fit()) + 0.05


def test_base_weights_are_checked():
    zero = PAIR.change(panel=lambda d: d.assign(base=d.base * (d.index > 9)))
    fit, rest = zero.fit(data_weights="base"), zero.change(panel=lambda d: d[10:])
    assert_same_answer(fit, rest.fit(data_weights="base"))
    assert "base weight of zero (10)" in " ".join(fit.notes)
    with pytest.raises(sd.DataError, match="'base' is negative"):
        PAIR.change(panel=lambda d: d.assign(base=-d.base)).fit(data_weights="base")
    with pytest.raises(sd.OptionError, match="takes no weights"):
        PAIR.fit(data_weights="base", outcome_learner=KNeighborsRegressor())


def test_groups_stay_whole_in_the_folds_and_give_the_variance():
    fit = PAIR.fit(data_groups="home", folds=5, variance="textbook")
    b = fit.predictions().query("sample == 'nonprob'").reset_index()
    assert (b.groupby(PAIR.panel.home).fold.nunique() == 1).all()
    totals = (np.sqrt(1 - b.pi) * (PAIR.panel.y - b.m) / b.pi).groupby(PAIR.panel.home).sum()
    inflation = len(totals) / (len(totals) - 1) * (len(b) - 1) / len(b)
    expected = np.sqrt(inflation * (totals**2).sum()) / PAIR.survey.wt.sum()
    assert rows(fit).std_error_nonprob.item() == pytest.approx(expected)


def test_groups_of_one_change_no_error_and_few_groups_leave_few_degrees_of_freedom():
    pair = PAIR.change(panel=lambda d: d.assign(id=d.index, site=d.index % 6))
    numbers = ["estimate", "std_error"]
    pd.testing.assert_frame_equal(
        pair.fit(data_groups="id", folds=5).tidy()[numbers],
        pair.fit(folds=5).tidy()[numbers],
        rtol=0.01,
    )
    sites = pair.fit("y ~ sex + region", CELLS, data_groups="site")
    assert 4.5 < rows(sites).df.item() <= 5
    assert "so few groups" in " ".join(sites.warnings)
    with pytest.raises(sd.DataError, match="span several clusters"):
        pair.fit(data_groups="site", cluster="psu", folds=5)
