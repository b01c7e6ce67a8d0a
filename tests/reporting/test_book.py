"""Nets, mean scores, re-based shares and letters, against refits and the mathematics."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._postestimation.letters import adjusted
from tests.support import numbers_from_r

LEVELS = ["Disagree", "Neither", "Agree", "Strongly agree", "Rare", "Unused", "Refused"]
AGREE = ["Agree", "Strongly agree"]
SCORES = {"Disagree": 1, "Neither": 2, "Agree": 3, "Strongly agree": 5}
MARGINS = sd.Design.from_margins({"sex": {"F": 0.5, "M": 0.5}})
BOOK = sd.Book(
    nets={"view": {"Agree (net)": AGREE, "Rare (net)": ["Rare", "Unused"]}},
    scales={"view": SCORES},
    leave_out=["Refused"],
)


def people(seed, size=900):
    """Only the north gives "Rare". The isles have 20 people, who all agree, and the rock 3."""
    rng = np.random.default_rng(seed)
    sex = rng.choice(["F", "M"], size, p=[0.65, 0.35])
    region = rng.choice(["north", "south", "west"], size).astype(object)
    region[:23] = ["isles"] * 20 + ["rock"] * 3
    keenness = rng.normal(size=size) + 0.5 * (sex == "M") + 0.3 * (region == "west")
    view = np.array(LEVELS, dtype=object)[np.digitize(keenness, [-0.5, 0.2, 1])]
    view[(rng.random(size) < 0.06) & (region == "north")] = "Rare"
    view[rng.random(size) < np.where(sex == "F", 0.25, 0.1)] = "Refused"
    view[region == "isles"] = "Agree"
    return pd.DataFrame({"sex": sex, "region": region, "view": pd.Categorical(view, LEVELS)})


def by_hand(panel):
    answered = panel.view != "Refused"
    return panel.assign(
        agrees=panel.view.isin(AGREE).where(answered).astype(float),
        rare=(panel.view == "Rare").where(answered).astype(float),
        score=panel.view.astype(object).map(SCORES),
    )


def fit(formula, panel, design=MARGINS, **options):
    options = {"missing_outcomes": "exclude", "seed": 1} | options
    with warnings.catch_warnings(action="ignore", category=sd.SurvDMLWarning):
        return sd.estimate(f"{formula} ~ sex", panel, design, **options)


def statistic(table, name):
    return table.xs(name, axis=1, level="statistic")


@pytest.fixture(scope="module")
def panel():
    return people(0)


@pytest.fixture(scope="module")
def banner(panel):
    return fit("view", panel, banner=["sex", "region"])


def survey():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"sex": rng.choice(["F", "M"], 300), "wt": rng.uniform(50, 400, 300)})
    return sd.Design(frame.assign(area=frame.index // 10), weights="wt", cluster="area")


@pytest.mark.parametrize("kind", ["survey", "imputed", "margins"])
def test_the_figures_are_those_of_columns_recoded_before_the_fit(panel, kind):
    """The models are saturated, so the two routes estimate the same function of the data."""
    copies = [panel]
    if kind == "imputed":
        copies += [
            panel.assign(view=panel.view.where(panel.index % 5 > 0, people(k).view)) for k in (1, 2)
        ]
    design = MARGINS if kind == "margins" else survey()
    options = {"design": design, "banner": "sex", "variance": "textbook"}
    options |= {} if kind == "margins" else {"learner": "glm"}
    found = fit("view", copies, **options).table(book=BOOK).loc["view"]
    expected = fit("agrees + score", list(map(by_hand, copies)), **options).table(book=sd.Book())
    for name in ("estimate", "std_error", "margin", "base", "effective_base", "weighted_base"):
        np.testing.assert_allclose(
            statistic(found, name).loc[["Agree (net)", "Mean score"]].astype(float),
            statistic(expected, name).astype(float),
            rtol=2e-3 if kind == "imputed" else 1e-5,
        )


def test_a_net_has_the_variance_of_the_sum_of_its_shares(banner):
    table = banner.table(book=sd.Book(nets={"view": {"Net": AGREE}}))
    names = [f"sex: F:{level}" for level in AGREE]
    variance = banner.vcov().loc[names, names].to_numpy().sum()
    assert table.loc[("view", "Net"), ("sex: F", "std_error")] == pytest.approx(100 * variance**0.5)
    pd.testing.assert_frame_equal(
        table.iloc[:-1][banner.table().columns],
        banner.table(),
        check_index_type=False,
        check_column_type=False,
    )


def test_re_based_shares_sum_to_100_and_weighted_bases_add_up(banner, panel):
    table = banner.table(book=BOOK)
    shares, weighted = statistic(table, "estimate"), statistic(table, "weighted_base").iloc[0]
    assert "Refused" not in table.loc["view"].index
    assert shares["all"].iloc[:6].sum() == pytest.approx(100)
    sexes = ["sex: F", "sex: M"]
    np.testing.assert_allclose(
        shares[sexes].iloc[:8] @ weighted[sexes] / weighted["all"],
        shares["all"].iloc[:8],
        atol=1e-9,
    )
    everyone = statistic(banner.table(book=sd.Book()), "weighted_base").iloc[0]
    assert list(everyone[["all", *sexes]]) == pytest.approx([900, 450, 450])


def test_answers_that_do_not_vary_still_have_a_margin_of_error(banner):
    table = banner.table(book=BOOK).loc["view"]
    for row, domain in (("Rare (net)", "region: south"), ("Agree (net)", "region: isles")):
        own = table.loc[row, domain]
        exact = 100 * (1 - 0.025 ** (1 / own["effective_base"]))
        assert own["margin"] == pytest.approx(exact, abs=0.5)
    assert table.loc["Mean score", ("region: isles", "std_error")] > 0.2
    assert set(table["region: isles", "mark"]) == {"thin"}
    assert set(table["region: rock", "mark"]) == {"withheld"}
    assert table["region: rock"][["estimate", "std_error", "weighted_base"]].isna().all(axis=None)


def test_a_net_and_its_complement_are_equally_precise_with_repeats(panel):
    repeated = fit("view", panel, survey(), learner="glm", folds=sd.CrossFit(2, repeats=3))
    nets = {"Few": LEVELS[4:6], "Most": LEVELS[:4] + LEVELS[6:]}
    table = repeated.table(book=sd.Book(nets={"view": nets})).loc["view", "all"]
    assert table.loc["Most", "std_error"] == pytest.approx(table.loc["Few", "std_error"])
    assert table.loc["Few", "std_error"] == pytest.approx(table.loc["Rare", "std_error"], rel=0.03)


@pytest.mark.parametrize(("adjust", "tests"), [("none", 1), ("bonferroni", 3)])
def test_letters_are_the_contrasts_that_are_significant(banner, adjust, tests):
    table = banner.table(book=sd.Book(adjust=adjust))
    letters, names = statistic(table, "letters"), table.attrs["letters"]
    expected = pd.DataFrame("", letters.index, letters.columns)
    regions = [f"region: {name}" for name in ("north", "south", "west")]
    for domains, count in ((["sex: F", "sex: M"], 1), (regions, tests)):
        for one, other in permutations(domains, 2):
            rows = banner.contrast(one, other)
            is_higher = (count * rows.p_value < 0.05) & (rows.estimate > 0)
            expected[one] += np.where(is_higher, names[other], "")
    assert letters.to_numpy().tolist() == expected.to_numpy().tolist()
    assert (expected[regions] != "").any(axis=None)
    assert list(names.values()) == ["", *"ABCDEFG"]


@pytest.mark.r()
def test_the_adjustments_are_those_of_r():
    p = np.array([[0.04, 0.001, np.nan, 0.03, 0.6, 0.012, 0.03]])
    code = "sapply(c('holm', 'bonferroni', 'fdr'), p.adjust, p = c(4, .1, 3, 60, 1.2, 3) / 100)"
    found = [np.delete(adjusted(p, name), 2) for name in ("holm", "bonferroni", "fdr")]
    np.testing.assert_allclose(np.concatenate(found), numbers_from_r(code))


def test_a_banner_level_can_be_left_out_and_small_bases_are_the_users(banner):
    table = banner.table(book=sd.Book(leave_out=["rock"], small_base=300))
    assert "region: rock" not in table
    marks = statistic(table, "mark").iloc[0]
    assert (marks["all"], marks["region: west"]) == ("", "thin")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"nets": {"veiw": {"Net": AGREE}}}, "nearest name is 'view'"),
        ({"nets": {"view": {"Net": ["Agreed"]}}}, "no level of 'view'"),
        ({"nets": {"view": {"Agree": AGREE}}}, "already"),
        ({"nets": {"view": {"Net": LEVELS}}}, "is 100%"),
        ({"nets": {"Net": AGREE}}, "for each question"),
        ({"nets": {"view": {"Net": ["Refused"]}}, "leave_out": "Refused"}, "out of one"),
        ({"scales": {"view": {"Agree": 1}}}, "two different scores"),
        ({"leave_out": ["Refusal"]}, "nearest name is 'Refused'"),
        ({"leave_out": {"view": LEVELS[1:]}}, "fewer than two"),
        ({"wording": {"other": "Why?"}}, "no question or banner"),
        ({"adjust": "tukey"}, "must be one of"),
        ({"contrasts": ["sex: F"]}, "pairs of names"),
        ({"title": 3}, "takes text"),
    ],
)
def test_bad_settings_are_refused_by_name(banner, settings, words):
    with pytest.raises(sd.OptionError, match=words):
        banner.table(book=sd.Book(**settings))
