"""Cells and margins as the reference."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.support import make_pair

PAIR = make_pair()
PEOPLE = PAIR.population.assign(band=lambda frame: frame.age // 20)
SEX = {"F": 5200, "M": 4800}
JOINT = {("F", "n"): 3000, ("F", "s"): 2200, ("M", "n"): 2000, ("M", "s"): 2800}
NAMED = pd.Series(JOINT).rename_axis(["sex", "region"])
TIDY = pd.DataFrame(
    {
        "variable": ["sex:region"] * 4 + ["age"],
        "level": ["F:n", "F:s", "M:n", "M:s", None],
        "value": [3000, 2200, 2000, 2800, 47.3],
    }
)


def cells(*columns, name="w"):
    return PEOPLE.groupby(list(columns)).size().rename(name).reset_index()


def test_cells_have_no_variance():
    table = pd.DataFrame({"sex": list("FFMX"), "share": [0.2, 0.3, 0.5, 0]})
    design = sd.Design.from_cells(table, count="share")
    part = design._variance.within(np.array([0, 2]))
    assert (part.df, part.covariance(np.eye(2)).tolist()) == (np.inf, [[0, 0], [0, 0]])
    assert design._layout.census and design._layout.certain.all()
    assert repr(design) == "<Design: 4 cells; counts sum to 1>"
    counts = sd.Design.from_cells(PEOPLE[["sex", "region"]].value_counts(), "count")
    assert counts._layout.weights.sum() == len(PEOPLE)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"sex": ["F", "M"], "count": [1, 2]}, "no column 'n'"),
        ({"sex": ["F", "M"], "n": [1, -2]}, "'n' is negative in 1 row"),
        ({"sex": ["F", "M"], "n": ["10", "<5"]}, "must be numeric.*<5"),
        ({"sex": ["F", "M"], "n": [0, 0]}, "is zero"),
        ({"n": [1, 2]}, "reset_index"),
    ],
)
def test_bad_cells_are_refused(table, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        sd.Design.from_cells(table, count="n")


@pytest.mark.parametrize(
    "table",
    [
        cells("region"),
        cells("sex", "region"),
        cells("sex", "region", "band").assign(year=2021),
        cells("sex", "age", "psu"),
        cells("sex", "region", name="n").assign(share=lambda frame: frame.n / frame.n.sum()),
    ],
)
def test_a_table_passed_as_a_survey_draws_a_warning(table):
    name = "n" if "n" in table else "w"
    with pytest.warns(sd.SurvDMLWarning, match=rf"from_cells\(\) with count='{name}'"):
        sd.Design(table, weights=name)
    with warnings.catch_warnings(action="error"):
        sd.Design(table.assign(f=1), weights=name, fpc="f")


def test_microdata_draws_no_such_warning(jvs, nhanes):
    survey = PAIR.survey.assign(id=range(600), house=np.arange(600) // 3, line=np.arange(600) % 3)
    choices = ["sex"], ["income"], ["id"], ["id", "sex"], ["age", "sex"], ["house", "line", "sex"]
    with warnings.catch_warnings(action="error"):
        for columns in (*choices, ["age", "region", "sex", "psu"]):
            for size in (30, 600):
                sd.Design(survey[[*columns, "wt"]][:size], "wt")
        sd.Design(jvs[1], "weight")
        sd.Design(nhanes, "WTMEC2YR")


@pytest.mark.parametrize(
    "margins",
    [
        {("sex", "region"): JOINT, "age": 47.3},
        {("sex", "region"): pd.Series(JOINT), "age": np.float64(47.3)},
        {("sex", "region"): pd.Series(JOINT).unstack(), "age": 47.3},
        {("sex", "region"): NAMED.swaplevel(), "age": 47.3},
        {("sex", "region"): NAMED.reset_index(), "age": 47.3},
        {"sex:region": {"F": {"n": 3000, "s": 2200}, "M": {"n": 2000, "s": 2800}}, "age": 47.3},
        TIDY,
        TIDY.set_axis(["Variable", "category", "Freq"], axis=1),
    ],
)
def test_every_way_to_write_margins_gives_the_same(margins):
    design = pickle.loads(pickle.dumps(sd.Design.from_margins(margins)))
    pd.testing.assert_frame_equal(design.data, TIDY)
    (table,) = design._margins.tables
    assert (table.columns, table.name) == (("sex", "region"), "sex:region")
    assert table.shares == pytest.approx([0.3, 0.22, 0.2, 0.28])
    assert (design._margins.means, design._margins.notes) == ({"age": 47.3}, ())
    assert design._layout.weights.tolist() == [design._margins.population_size] == [10000]
    assert design._frames[0].shape == (1, 0)


def test_margins_from_a_file(tmp_path):
    TIDY.to_csv(tmp_path / "margins.csv", index=False)
    pd.testing.assert_frame_equal(sd.Design.from_margins(tmp_path / "margins.csv").data, TIDY)


def test_a_colon_in_a_level_is_not_a_joint_margin():
    margins = sd.Design.from_margins({"start": {"8:00": 0.5, "9:30": 0.5}})._margins
    assert margins.tables[0].cells.start.tolist() == ["8:00", "9:30"]


def test_counts_shares_and_percentages_mix():
    shares = {"region": {"n": 0.33, "s": 0.33, "w": 0.33}, "old": {0: "60%", 1: "40%"}}
    assert sd.Design.from_margins(shares)._margins.population_size is None
    assert sd.Design.from_margins(shares, 5e4)._margins.population_size == 5e4
    rounded = {"band": {1: 3300, 2: 3300, 3: 3300}, "sex": {"F": 5213, "M": 4787}}
    margins = sd.Design.from_margins(shares | rounded)._margins
    assert margins.population_size == 10000
    assert margins.tables[0].shares == pytest.approx(margins.tables[2].shares) == [1 / 3] * 3
    assert margins.notes == (
        "The margin 'region' sums to 0.99, and was rescaled to 1.",
        "The margin 'band' sums to 9,900, and was rescaled to 10,000.",
    )


@pytest.mark.parametrize("seed", range(20))
def test_rounded_margins_that_overlap_are_made_to_agree(seed):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(2), range(5), range(3)], names=list("abc"))
    truth = pd.Series(rng.dirichlet(np.full(30, 9)), index)
    exact = [truth.groupby(list(key)).sum() for key in ("ab", "bc", "ca", "b")]
    given = [(table * rng.choice([1, 100])) for table in exact]
    given = [table.round(rng.integers(3) + 2 * (table.sum() < 2)) for table in given]
    tables = sd.Design.from_margins(given)._margins.tables
    for table, shares in zip(tables, exact, strict=True):
        assert table.shares == pytest.approx(shares.to_numpy(), abs=0.015)
        assert table.shares.sum() == pytest.approx(1, abs=1e-12)
    for name in "abc":
        sums = [np.bincount(t.cells[name], t.shares) for t in tables if name in t.columns]
        assert np.ptp(sums, axis=0).max() < 1e-12


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ({"sex": SEX, "old": {0: 6000, 1: 3000}}, "'old' sums to 9,000.*'sex' sums to 10,000"),
        ({"sex": {"F": 0.5, "M": 0.4}}, "'sex' sums to 0.9"),
        ({"sex": {"F": 50, "M": 40}}, "'sex' sums to 90"),
        ({"sex": {"F": 0.6, "M": 0.4}, ("sex", "region"): JOINT}, "'sex' and 'sex:region' contra"),
        ({"sex": {"W": 5200, "M": 4800}, ("sex", "region"): JOINT}, "'sex' is 'W' in 52.00%"),
        ({"sex": {"F": 5, "f ": 95}}, "'sex' lists 'f ' again"),
        ({"sex": {"F": 1.1, "M": -0.1}}, "'sex' is negative at 'M'"),
        ({"sex": {"F": 0, "M": 0}}, "'sex' is zero"),
        ({"sex": {"F": np.nan, "M": 1}}, "'sex' needs a finite number at 'F'"),
        ({"sex": [0.5, 0.5]}, "'sex' needs a finite number"),
        ({"sex": {None: 0.5, "M": 0.5}}, "'sex' has a number with a missing level"),
        ({("sex", "region"): SEX}, "'sex:region' needs one level for each of its 2"),
        ({"sex": JOINT}, "'sex' needs one level for each of its 1"),
        ({"sex": {}}, "'sex' is empty"),
        ({}, "no margins"),
        (pd.Series(SEX), "index names its columns"),
        (cells("sex", "region"), "has no 'variable'.*from_cells"),
        (TIDY.rename(columns={"value": "n"}).assign(share=0.1), "value from 'n', 'share'"),
        (pd.concat([TIDY, TIDY[4:]]), "'age' has a number with a missing level"),
    ],
)
def test_bad_margins_are_named(margins, message):
    with pytest.raises(sd.DesignError, match=message):
        sd.Design.from_margins(margins)


def test_what_margins_cannot_do():
    with pytest.raises(sd.DesignError, match=r"'sex' sums to 10,000, but .* size is given as 20,0"):
        sd.Design.from_margins({"sex": SEX}, population_size=2e4)
    with pytest.raises(sd.OptionError, match="population_size"):
        sd.Design.from_margins({"sex": SEX}, population_size=-1)
    design = sd.Design.from_margins({"sex": SEX})
    with pytest.raises(sd.DesignError, match=r"to_r\(\) needs .* only margins"):
        design.to_r()
    with pytest.raises(sd.DesignError, match=r"calibrate\(\) needs .* only margins"):
        design.calibrate({"sex": SEX})
