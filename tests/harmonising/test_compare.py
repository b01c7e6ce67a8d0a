import tomllib

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd

AGES = np.arange(120) % 60 + 18


def kinds(found):
    return set(zip(found.mismatches.column, found.mismatches.kind, strict=True))


def one(panel, reference):
    return sd.compare({"x": panel}, {"x": reference})


@pytest.fixture(scope="module")
def data():
    return sd.datasets.synthetic_questionnaire()


@pytest.fixture(scope="module")
def design(data):
    return sd.Design(data.survey, weights="weight", strata="stratum", cluster="area")


def test_the_proposals_turn_the_raw_questionnaire_into_the_clean_one(data, design):
    before = data.panel.copy()
    found = sd.compare(data.panel, design)
    absent = {(name, "absent") for name in data.questions[5:]}
    assert kinds(found) == {("sex", "name"), ("region", "labels")} | absent
    clean = sd.datasets.synthetic_questionnaire(harmonised=True).panel.astype({"region": str})
    assert found.apply(data.panel).equals(clean)
    assert data.panel.rename(columns=found.renames).replace(found.levels).equals(clean)
    assert data.panel.equals(before)
    assert kinds(sd.compare(clean, design)) == absent
    assert tomllib.loads(found.to_toml()) == {
        "data": {"rename": {"gender": "sex"}, "levels": found.levels}
    }


def test_figures_are_weighted_and_leave_out_rows_of_no_weight():
    panel = pd.DataFrame({"g": ["a", "A ", "b", " "], "x": [1, 2, 6, None], "w": 1})
    survey = pd.DataFrame({"g": ["a", "b", None, "c"], "x": [1, 6, 2, 500], "w": [1, 3, 4, 0]})
    found = sd.compare(panel, sd.Design(survey, weights="w"))
    assert found.mismatches.empty
    assert found.shares.panel_share.tolist() == pytest.approx([2 / 3, 1 / 3])
    assert found.shares.reference_share.tolist() == pytest.approx([1 / 4, 3 / 4])
    g, x = found.columns.itertuples()
    assert (g.type, g.panel_missing, g.reference_missing) == ("category", 0.25, 0.5)
    assert (x.type, x.panel_mean, x.reference_max) == ("number", pytest.approx(3), 6)
    assert x.reference_mean == pytest.approx(27 / 8)


def test_every_mismatch_is_listed_at_once():
    columns = {
        "age": ([*AGES[:-2], "refused", 999], AGES),
        "sex": ([1, 2] * 60, ["Male", "Female"] * 60),
        "bands": (AGES, pd.cut(AGES, [0, 40, 99]).astype(str)),
        "when": (pd.date_range("2020", periods=120), AGES),
        "tenure": (["Own", "Rent", "Boat"] * 40, ["Own", "Rent", "Don't know"] * 40),
        "income": (AGES, AGES * 1000),
        "height": (150 + AGES / 2, (150 + AGES / 2) / 2.54),
        "rating": (AGES % 5, AGES % 5 + 1),
        "owner": (AGES % 2, AGES % 2 + 1),
        "ratio": ([*AGES[:-1], np.inf], AGES),
        "blank": ([None] * 120, AGES),
        "ticked": ([["a"]] * 120, AGES),
    }
    panel, survey = (pd.DataFrame({k: v[side] for k, v in columns.items()}) for side in (0, 1))
    survey = pd.concat([survey, survey[["rating"]]], axis=1)
    found = sd.compare(panel.assign(opinion=1), survey)
    assert kinds(found) == {
        *(("age", kind) for kind in ("stray text", "missing codes")),
        *((name, "type") for name in ("sex", "bands", "when", "ticked")),
        *(("tenure", kind) for kind in ("levels", "missing codes")),
        *((name, "units") for name in ("income", "height")),
        *((name, "range") for name in ("rating", "owner")),
        ("rating", "repeated"),
        ("ratio", "infinite"),
        ("blank", "empty"),
        ("opinion", "absent"),
    }
    text = " ".join(str(found).split())
    assert "999, 'refused' in the panel" in text
    assert "Only the panel has 'Boat' (33.3% of it)" in text
    assert found.renames == found.levels == {}


@pytest.mark.parametrize(
    ("panel", "reference"),
    [
        (["01", "02", "03"], [1.0, 2.0, 3.0]),
        (["yes", "no", "no"], [True, False, True]),
        (["Y", "N", "N"], ["TRUE", "FALSE", "TRUE"]),
        ([" north", "SOUTH"], pd.Categorical(["South", "North"], ["South", "Unused", "North"])),
        (AGES.astype(str), pd.array(AGES, "Int16")),
        (pd.array(["a", "b", None], "string[pyarrow]"), ["a", "b"]),
    ],
)
def test_what_estimate_matches_is_no_mismatch(panel, reference):
    assert one(panel, reference).mismatches.empty


def test_ids_and_free_text_have_no_levels_and_long_numerals_are_still_read():
    serial = np.arange(24_000)
    table = pd.DataFrame({"id": [f"R_{n}" for n in serial], "pay": serial, "code": serial})
    panel = table.astype(str).assign(id=table.id.mask(serial < 6000, " "), code=table.id)
    panel.loc[23_456, "pay"] = "lots"
    found = sd.compare(panel, table)
    assert found.columns.type.tolist() == ["text", "number", "mixed"]
    assert found.columns.panel_missing[0] == 0.25
    assert found.columns.panel_max[1] == 23_999
    assert kinds(found) == {("pay", "stray text"), ("code", "type")}
    assert found.shares.empty


def test_columns_are_paired_by_name_and_by_content_but_not_by_a_common_scale():
    def repeated(*labels):
        return list(labels) * (120 // len(labels))

    scale, places = repeated("Agree", "Disagree"), repeated("Wales", "Kent", "Fife")
    tenure = repeated("Own", "Rent")
    panel = {"Q1": places, "Q2": AGES, "Q3": scale, "educ": repeated("HS", "Coll."), "Q4": tenure}
    panel |= {"HouseholdSize": AGES % 4, "wave1": AGES % 3, "unemployed": repeated("Yes", "No")}
    survey = {"county": places, "age": AGES, "trust": scale, "hh_size": AGES % 4, "now": tenure}
    survey |= {"education": repeated("High school", "College"), "wave2": AGES % 3}
    found = sd.compare(panel, survey | {"employed": repeated("Yes", "No"), "before": tenure})
    assert found.renames == {"Q1": "county", "educ": "education", "HouseholdSize": "hh_size"}
    assert found.levels == {"education": {"HS": "High school", "Coll.": "College"}}
    doubtful = found.pairs[~found.pairs.proposed]
    expected = {("Q2", "age"), ("Q4", "now"), ("Q4", "before")}
    assert set(zip(doubtful.panel, doubtful.reference, strict=True)) == expected


def test_columns_chooses_by_either_name(data, design):
    for name in ("sex", "gender"):
        found = sd.compare(data.panel, design, [name, "economy"])
        assert kinds(found) == {("sex", "name"), ("economy", "absent")}
    with pytest.raises(sd.DataError, match="nearest name is 'region'"):
        sd.compare(data.panel, design, "regoin")
    with pytest.raises(sd.OptionError, match="names of columns"):
        sd.compare(data.panel, design, [])


def test_strata_that_the_panel_has_are_compared_and_imputed_copies_are_taken(data):
    design = sd.Design([data.survey] * 2, weights="weight", strata="region")
    found = sd.compare([data.panel] * 2, [design, design])
    assert list(found.levels) == ["region"]
    assert ["sex" in copy for copy in found.apply([data.panel] * 2)] == [True, True]


def test_apply_keeps_the_index_and_the_order_and_takes_edited_maps():
    rating = pd.Categorical(["hi", "lo", "mid", "dk"], ["lo", "mid", "hi", "dk"], ordered=True)
    panel = pd.DataFrame({"gender": ["M", "F", "m ", None], "r": rating, "n": [1.0, 2, 2, None]})
    panel.index = [7, 7, 3, 1]
    found = sd.compare(panel, {"sex": ["Male", "Female"]})
    assert found.levels == {"sex": {"M": "Male", "F": "Female", "m ": "Male"}}
    assert found.apply(panel, renames={}).equals(panel)
    found.levels |= {"r": {"lo": "Low", "mid": "Low", "dk": None}, "n": {"1": "one"}}
    result = found.apply(panel)
    assert list(result.index) == [7, 7, 3, 1]
    assert result.sex.tolist()[:3] == ["Male", "Female", "Male"]
    assert result.r.dtype == pd.CategoricalDtype(["Low", "hi"], ordered=True)
    assert result.r.cat.codes.tolist() == [1, 0, 0, -1]
    assert result.n.tolist()[:3] == ["one", 2, 2]
    assert "'dk': None" in str(found)
    with pytest.raises(sd.OptionError, match="missing codes"):
        found.to_toml()
    with pytest.warns(sd.SurvDMLWarning, match="no label 'Q'") as caught:
        found.apply(panel, levels={"sex": {"Q": "Other"}})
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ({"renames": {"gendr": "sex"}}, "nearest name is 'gender'"),
        ({"renames": {"gender": "age"}}, "two columns named 'age'"),
        ({"levels": {"gender": {"M": "Male"}}}, "write 'sex' for 'gender'"),
        ({"levels": {"M": "Male"}}, "a dict for each column"),
        ({"renames": ["sex"]}, "a dict of names"),
    ],
)
def test_maps_that_cannot_be_applied(maps, message):
    panel = pd.DataFrame({"gender": ["M", "F"], "age": 30})
    with pytest.raises(sd.SurvDMLError, match=message):
        sd.compare(panel, {"sex": ["Male", "Female"]}).apply(panel, **maps)


def test_users_text_stays_text():
    name, label = '<b>a.b "c"</b>', 'x\\"y\n\x1b\x7f😀'
    found = sd.compare({name: [label, "<script>"]}, {name: ["X Y 😀", "<script>"]})
    assert tomllib.loads(found.to_toml())["data"]["levels"] == {name: {label: "X Y 😀"}}
    page = found._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>" not in page
    assert "\x1b" not in str(found)


def test_samples_with_nothing_in_common_still_print():
    found = sd.compare({"a": [1]}, {"b": ["x"]})
    assert "Only in the panel: 'a'" in str(found)
    assert found.to_toml() == ""


def test_margins_and_cells_serve_as_the_reference():
    panel = pd.DataFrame({"gender": ["M", "F", "F"], "age": [20, 30, 40], "band": ["18-39"] * 3})
    joint = {("Male", "18 to 39"): 0.2, ("Male", "40+"): 0.25}
    joint |= {("Female", "18 to 39"): 0.2, ("Female", "40+"): 0.35}
    table = pd.DataFrame(
        [(*cell, 1000 * n) for cell, n in joint.items()], columns=["sex", "band", "n"]
    )
    margins = sd.Design.from_margins({("sex", "band"): joint, "age": 47.3})
    for design in (sd.Design.from_cells(table, count="n"), margins):
        found = sd.compare(panel, design)
        assert found.levels == {"sex": {"F": "Female", "M": "Male"}, "band": {"18-39": "18 to 39"}}
        shares = found.shares.set_index("reference_level").reference_share
        assert shares[["Male", "40+"]].tolist() == pytest.approx([0.45, 0.6])
        assert "n" not in set(found.mismatches.column)
    assert ("age", "range") in kinds(found)
    assert "47.3" in str(found)


def test_dates_and_durations_are_compared_on_one_scale():
    days = pd.Series(pd.date_range("2020-01-01", periods=30))
    panel = pd.DataFrame({"day": days, "wait": days - days[0]})
    found = sd.compare(panel, panel.assign(day=days.dt.strftime("%Y-%m-%d")))
    assert found.mismatches.empty
    assert found.columns.type.tolist() == ["date", "time"]
    assert str(found).count("2020-01-01 to 2020-01-30") == 2
