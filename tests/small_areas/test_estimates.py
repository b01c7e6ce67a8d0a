"""The estimates: their identities, their accuracy, and the features that they meet."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.small_areas.election import election, fit, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
DATA = election()
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def both():
    return fit(DATA, "vote + score ~ age + degree")


def assert_sound(result):
    """Every area has an estimate within its interval, and they add up to the nation."""
    rows = rows_of(result)
    assert np.isfinite(rows[NUMBERS]).all(axis=None)
    assert (rows.conf_low <= rows.estimate + 1e-9).all()
    assert (rows.estimate <= rows.conf_high + 1e-9).all()
    np.testing.assert_allclose(
        result.aggregate()[NUMBERS[:2]], rows_of(result.national, "dr2")[NUMBERS[:2]], atol=1e-7
    )


def survey_of(data, rows, seed=0):
    rng, people = np.random.default_rng(seed), data.cells.people
    drawn = data.cells.iloc[rng.choice(len(people), rows, p=people / people.sum())]
    return drawn.drop(columns="people").assign(weight=people.sum() / rows)


def test_the_areas_add_up_to_the_national_dr2(both):
    national = sd.estimate("vote + score ~ age + degree", DATA.panel, DATA.census, learner="glm")
    sizes = DATA.cells.groupby("seat").people.sum()
    wide = rows_of(both).pivot(index="domain", columns="term", values="estimate")
    expected = rows_of(national, "dr2").set_index("term").estimate
    np.testing.assert_allclose((sizes @ wide / sizes.sum())[expected.index], expected, rtol=1e-9)
    np.testing.assert_allclose(wide.drop(columns="").sum(axis=1), 1)
    assert_sound(both)


def test_the_direct_estimate_is_dr2_from_the_pipeline_s_m_and_p():
    result = fit(DATA)
    rows = result.national.predictions()
    m, panel = rows.m[rows["sample"] == "reference"].to_numpy(), rows[rows["sample"] != "reference"]
    cells = (
        DATA.cells.assign(total=m * DATA.cells.people).groupby("seat")[["total", "people"]].sum()
    )
    w = 1 / panel.pi.to_numpy()
    own = DATA.panel.assign(w=w, wr=w * (DATA.panel.score - panel.m.to_numpy()))
    own = own.groupby("seat")[["w", "wr"]].sum()
    expected = cells.total / cells.people + own.wr / own.w
    np.testing.assert_allclose(rows_of(result, "dr2").estimate, expected)
    assert expected.isna().sum() == 2


def test_an_area_without_respondents_borrows_everything_and_is_least_sure(both):
    rows = both.diagnostics().query("outcome == 'score'")
    empty = rows.respondents == 0
    assert (rows.borrowed[empty] == 1).all()
    assert (rows.borrowed[~empty] < 0.7).all()
    assert rows.std_error[empty].min() > rows.std_error[~empty].max()


def test_the_errors_match_the_standard_errors_and_beat_the_direct_ones():
    data = election(seats=1500, respondents=45_000)
    result = fit(data, "vote + score ~ age + degree")
    rows = result.diagnostics().replace({"term": {"": "score"}}).query("term != 'Green'")
    truth = data.truth.stack().loc[list(zip(rows.domain, rows.term, strict=True))].to_numpy()
    z, direct_z = (rows.estimate - truth) / rows.std_error, (rows.direct - truth) / rows.std_error
    assert z.groupby(rows.term).std().between(0.8, 1.2).all()
    assert direct_z.std() > 1.3 * z.std()
    assert 0.9 < ((rows.direct - truth) / rows.direct_std_error).std() < 1.1
    margins = result.contrast("Blue", "Red")
    z = (margins.estimate - (data.truth.Blue - data.truth.Red).to_numpy()) / margins.std_error
    assert 0.8 < z.std() < 1.2


def test_a_large_area_keeps_its_debiased_estimate_where_main_effects_are_wrong():
    """The graduates' difference has another sign in every second area, and they join more."""
    data = election(seats=12, respondents=40_000, unsampled=0)

    def effect(frame):
        return 20 * (frame.degree == "yes") * (frame.seat.str[1:].astype(int) % 2 - 0.5)

    panel = data.panel.assign(score=data.panel.score + effect(data.panel))
    people = data.cells.people.groupby(data.cells.seat)
    added = (effect(data.cells) * data.cells.people).groupby(data.cells.seat).sum() / people.sum()
    errors = rows_of(fit(data, panel=panel)).estimate - (data.truth.score + added).to_numpy()
    assert errors.abs().max() < 0.8  # Unweighted residuals would be out by about 2.5.


def test_units_and_the_order_of_rows_do_not_matter():
    first = rows_of(fit(DATA))
    panel = DATA.panel.assign(score=1000 * DATA.panel.score + 7).sample(frac=1, random_state=0)
    seats = DATA.seats.assign(last=5 - 100 * DATA.seats["last"])[::-1]
    second = rows_of(fit(DATA, panel=panel, area_data=seats))
    np.testing.assert_allclose(second.estimate, 1000 * first.estimate + 7, rtol=1e-7)
    np.testing.assert_allclose(second.std_error, 1000 * first.std_error, rtol=1e-6)


def test_a_survey_s_sampling_error_counts():
    panel = DATA.panel.assign(score=DATA.panel.score + 40 * (DATA.panel.age == "old"))
    survey = survey_of(DATA, 500)
    doubled = pd.concat([survey.assign(weight=survey.weight / 2, pair=range(500))] * 2)
    designs = DATA.census, sd.Design(survey, "weight"), sd.Design(doubled, "weight", cluster="pair")
    results = [fit(DATA, panel=panel, design=design) for design in designs]
    by_census, by_survey, by_pairs = (rows_of(one, "dr2").std_error.mean() for one in results)
    assert by_survey > 2 * by_census
    assert by_pairs == pytest.approx(by_survey, rel=0.05)  # A row listed twice adds nothing.
    assert rows_of(results[1]).std_error.mean() > 1.5 * rows_of(results[0]).std_error.mean()
    assert_sound(results[1])


@pytest.mark.r("survey")
def test_r_s_design_variance_gives_the_same():
    design = sd.Design(survey_of(DATA, 600).assign(psu=np.arange(600) % 50), "weight", None, "psu")
    own, in_r = (rows_of(fit(DATA, design=design, variance=one)) for one in ("auto", "survey"))
    np.testing.assert_allclose(in_r[NUMBERS], own[NUMBERS], rtol=1e-6)


def test_people_listed_twice_in_one_cluster_add_nothing():
    twice = pd.concat([DATA.panel.assign(home=range(len(DATA.panel)))] * 2)
    once, clustered = fit(DATA), fit(DATA, panel=twice, data_groups="home")
    np.testing.assert_allclose(rows_of(clustered).std_error, rows_of(once).std_error, rtol=0.02)
    np.testing.assert_allclose(rows_of(clustered).estimate, rows_of(once).estimate, atol=0.05)
    with pytest.raises(sd.DataError, match="cannot be told from the areas"):
        fit(DATA, data_groups="seat")


def test_base_weights_undo_a_selection_on_the_outcome():
    data = election(seats=20, respondents=12_000, unsampled=0)
    chance = np.where(data.panel.score > 50, 0.3, 1)
    panel = data.panel.assign(base=1 / chance)[np.random.default_rng(0).random(12_000) < chance]
    errors = [
        rows_of(fit(data, panel=panel, data_weights=name)).estimate - data.truth.score.to_numpy()
        for name in ("base", None)
    ]
    assert errors[0].abs().mean() < errors[1].abs().mean() / 3


def test_a_routed_question_describes_those_who_answer():
    panel = DATA.panel.assign(score=DATA.panel.score.where(DATA.panel.age == "old"))
    routed = fit(DATA, panel=panel, missing_outcomes="exclude")
    within = fit(DATA, subset="age == 'old'")
    assert_sound(routed)
    np.testing.assert_allclose(rows_of(routed).estimate, rows_of(within).estimate, atol=0.1)
    old = DATA.cells.query("age == 'old'").groupby("seat").people.sum()
    np.testing.assert_allclose(routed.diagnostics().population, old, rtol=0.01)


def test_imputed_copies_that_agree_change_nothing_and_others_add_variance():
    alone = rows_of(fit(DATA), "dr2")
    same = rows_of(fit(DATA, panel=[DATA.panel] * 2), "dr2")
    np.testing.assert_allclose(same[NUMBERS], alone[NUMBERS])
    noise = np.random.default_rng(0).normal(0, 10, 1200) * (np.arange(1200) < 300)
    copies = [DATA.panel.assign(score=DATA.panel.score + sign * noise) for sign in (-1, 1)]
    pooled = fit(DATA, panel=copies)
    np.testing.assert_allclose(rows_of(pooled, "dr2").estimate, alone.estimate)
    assert rows_of(pooled, "dr2").std_error.mean() > 1.3 * alone.std_error.mean()
    assert_sound(pooled)


@pytest.mark.r("mice")
def test_an_imputed_answer_says_nothing_of_its_area():
    lacking = DATA.panel.seat == "S005"
    panel = DATA.panel.assign(score=DATA.panel.score.mask(lacking))
    result = fit(
        DATA, panel=panel, design=sd.Design(survey_of(DATA, 900), "weight"), missing=sd.r.Mice(m=2)
    )
    assert result.diagnostics().set_index("domain").respondents["S005"] == 0
    assert_sound(result)


@pytest.mark.parametrize(
    "options",
    [
        {"folds": sd.CrossFit(3, repeats=2)},
        {"learner": "kim_haziza"},
        {"subset": "score > 45"},
        {"weight_scale": "relative"},
    ],
    ids=str,
)
def test_other_options_of_the_pipeline(options):
    assert_sound(fit(DATA, "I(vote == 'Red') ~ age + degree", **options))


@pytest.mark.parametrize("kind", ["replicates", "calibrated", "areas as clusters"])
def test_other_designs(kind):
    survey = survey_of(DATA, 600)
    if kind == "replicates":
        multipliers = np.random.default_rng(0).poisson(1, (600, 30))
        copies = {f"rep{i}": survey.weight * multipliers[:, i] for i in range(30)}
        design = sd.Design(
            survey.assign(**copies), "weight", replicates=list(copies), replicate_type="bootstrap"
        )
    elif kind == "calibrated":
        design = sd.Design(survey, "weight").calibrate({"degree": {"no": 0.5, "yes": 0.5}})
    else:
        design = sd.Design(survey, "weight", cluster="seat")
    result, plain = fit(DATA, design=design), fit(DATA, design=sd.Design(survey, "weight"))
    assert_sound(result)
    direct = [rows_of(one, "dr2").std_error for one in (result, plain)]
    np.testing.assert_allclose(*direct, rtol=0.1)


def test_rare_absent_and_regional_answers_stay_within_bounds():
    north = DATA.panel.seat.isin(DATA.seats.seat[DATA.seats.region == "N"])
    vote = DATA.panel.vote.mask(north & (DATA.panel.index % 2 == 0), "North")
    vote[0] = "Lone"
    levels = [*sorted(set(vote)), "Nobody"]
    result = fit(DATA, "vote ~ age + degree", DATA.panel.assign(vote=pd.Categorical(vote, levels)))
    assert_sound(result)
    rows = rows_of(result)
    assert rows[NUMBERS].stack().between(0, 1).all()
    np.testing.assert_allclose(rows.groupby("domain").estimate.sum(), 1)
    assert (rows.query("term == 'Nobody'").conf_high > 0).all()
    regional = rows.query("term == 'North'").estimate.groupby(DATA.seats.region.to_numpy()).mean()
    assert regional["N"] > 0.45 > 0.02 > regional["S"]


@pytest.mark.parametrize("value", [0, 3.5])
def test_a_constant_outcome_is_that_constant(value):
    rows = rows_of(fit(DATA, panel=DATA.panel.assign(score=value)))
    np.testing.assert_allclose(rows[NUMBERS[:2]], [[value, 0]] * 40, atol=1e-6)


def test_an_outcome_that_the_covariates_fix_has_its_census_value():
    result = fit(DATA, panel=DATA.panel.assign(score=5.0 * (DATA.panel.age == "old")))
    old = DATA.cells.people.where(DATA.cells.age == "old", 0).groupby(DATA.cells.seat).sum()
    expected = 5 * old / DATA.cells.groupby("seat").people.sum()
    np.testing.assert_allclose(rows_of(result).estimate, expected, atol=1e-4)


@pytest.mark.parametrize("thin", ["one each", "huge weights", "no covariate", "unseen level"])
def test_thin_data(thin):
    options = {
        "one each": {"panel": DATA.panel.drop_duplicates("seat")},
        "huge weights": {
            "panel": DATA.panel.assign(base=np.where(DATA.panel.index < 3, 500, 1)),
            "data_weights": "base",
        },
        "no covariate": {"formula": "vote ~ 1", "area_data": None},
        "unseen level": {"area_data": DATA.seats.assign(region=["X"] * 2 + ["Y", "Z"] * 19)},
    }[thin]
    assert_sound(fit(DATA, **{"formula": "I(vote == 'Red') + score ~ degree"} | options))


def test_an_area_that_the_model_fits_badly_is_named(both):
    assert not both.diagnostics().fits_badly.any()
    panel = DATA.panel.assign(score=DATA.panel.score + 25 * (DATA.panel.seat == "S010"))
    with pytest.warns(sd.SurvDMLWarning, match="fits badly in 'S010'"):
        result = fit(DATA, panel=panel)
    assert result.diagnostics().query("fits_badly").domain.tolist() == ["S010"]


def test_many_thin_domains_point_here():
    with pytest.warns(sd.SurvDMLWarning, match=r"small_areas\(\) borrows"):
        sd.estimate("score ~ age", DATA.panel, DATA.census, by="seat", learner="glm")
    few = sd.estimate("score ~ degree", DATA.panel[:60], DATA.census, by="age", learner="glm")
    assert not any("small_areas" in text for text in few.warnings)
