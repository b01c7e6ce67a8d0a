"""Tables as statistical offices publish them. The counts are synthetic."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd

pytestmark = pytest.mark.filterwarnings("error::pysurvdml.SurvDMLWarning")
CASES = int(os.environ.get("PYSURVDML_CASES", "25"))
DISTRICTS = {
    "Upland": ["Ash", "Birch", "Cedar"],
    "Port": ["Dock"],
    "Vale": ["Elm", "Fir"],
    "Weald": ["Gorse", "Hazel", "Ivy", "Juniper"],
}
SEXES = ["Male", "Female"]


def crossed(seed=0, low=2_000, high=90_000, **levels):
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    return table.assign(n=np.random.default_rng(seed).integers(low, high, len(table)))


def with_total(table, name, label, levels=None):
    """The table, followed by the sums over some levels of one column, or over all."""
    parts = table if levels is None else table[table[name].isin(levels)]
    others = [other for other in table if other not in (name, "n")]
    sums = parts.groupby(others, sort=False, dropna=False).n.sum().reset_index() if others else None
    sums = pd.DataFrame({"n": [parts.n.sum()]}) if sums is None else sums
    return pd.concat([table, sums.assign(**{name: label})], ignore_index=True)


def read(table, count="n"):
    """The design, and all that was said of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design = sd.Design.from_cells(table, count)
    return design, " ".join([*design._notes, *(str(one.message) for one in caught)])


def assert_cells(design, clean):
    assert sorted(design._layout.weights) == sorted(clean.n)


def hierarchy(seed, layout, **others):
    clean = crossed(seed, area=[d for districts in DISTRICTS.values() for d in districts], **others)
    table = with_total(clean, "area", "Ruritania")
    for region, districts in DISTRICTS.items():
        table = with_total(table, "area", region, districts)
    order = {
        "above": ["Ruritania", *(a for r, ds in DISTRICTS.items() for a in (r, *ds))],
        "below": [*(a for r, ds in DISTRICTS.items() for a in (*ds, r)), "Ruritania"],
        "no country": [a for r, ds in DISTRICTS.items() for a in (r, *ds)],
        "by level": ["Ruritania", *DISTRICTS, *clean.area.unique()],
    }[layout]
    return clean, table.set_index("area").loc[order].reset_index()


@pytest.mark.parametrize("label", ["Total", "All", "Kõik kokku", "ZZ9", None])
@pytest.mark.parametrize("shuffled", [False, True])
def test_totals_of_every_variable_are_left_out_and_named(label, shuffled):
    clean = crossed(sex=SEXES, age=["young", "middle", "old"], place=["town", "farm"])
    table = clean
    for name in ("sex", "age", "place"):
        table = with_total(table, name, label)
    design, said = read(table.sample(frac=1, random_state=1) if shuffled else table)
    assert_cells(design, clean)
    assert (label or "(blank)") in said


@pytest.mark.parametrize("others", [{}, {"sex": SEXES}], ids=["alone", "by sex"])
@pytest.mark.parametrize("layout", ["above", "below", "no country", "by level"])
def test_a_hierarchy_in_one_column_keeps_its_finest_level(layout, others):
    for seed in range(CASES // 8):
        clean, table = hierarchy(seed, layout, **others)
        design, said = read(table.assign(code=pd.factorize(table.area)[0].astype(str)))
        assert_cells(design, clean)
        assert "'Upland'" in said


@pytest.mark.parametrize("layout", ["above", "by level"])
@pytest.mark.parametrize("unit", [5, 100])
def test_rounded_totals_are_found(layout, unit):
    clean, table = hierarchy(1, layout, sex=SEXES)
    clean, table = (one.assign(n=(one.n / unit).round() * unit) for one in (clean, table))
    assert_cells(read(table)[0], clean)


def test_a_sorted_hierarchy_is_resolved_or_refused():
    clean = crossed(area=list("abcdefgh"), sex=SEXES)
    table = with_total(with_total(clean, "area", "cc", list("afg")), "area", "ee", list("bd"))
    assert_cells(read(table.sort_values("area"))[0], clean)
    clean = crossed(area=[f"{i:02}x" for i in range(40)], sex=SEXES)
    table = with_total(clean, "area", "20y")
    for i in range(4):
        table = with_total(table, "area", f"{7 * i:02}z", clean.area.unique()[i::4])
    with pytest.raises(sd.DesignError, match="counts everyone 3 times: '20y'"):
        read(table.sort_values("area"))


@pytest.mark.parametrize("label", ["Total", "{} total", "{}", "Kopā", None])
def test_subtotals_under_a_column_of_regions(label):
    clean = crossed(area=[d for ds in DISTRICTS.values() for d in ds], sex=SEXES)
    clean.insert(0, "region", clean.area.map({d: r for r, ds in DISTRICTS.items() for d in ds}))
    blocks = [
        with_total(block, "area", label and label.format(region))
        for region, block in clean.groupby("region", sort=False)
    ]
    whole = clean.groupby("sex").n.sum().reset_index().assign(region="Everywhere", area=label)
    table = pd.concat([*blocks, whole])
    assert_cells(read(table.assign(share=table.n / clean.n.sum()))[0], clean)


def test_indentation_and_nested_bands_show_totals_among_round_numbers():
    areas = ["North", "  Ash", "  Birch", "South", "  Cedar", "  Dock"]
    design = sd.Design.from_cells({"area": areas, "n": [500, 300, 200, 400, 200, 200]}, "n")
    assert design.data.area.str.strip().tolist() == ["Ash", "Birch", "Cedar", "Dock"]
    bands = ["Under 18", "18-39", "40-64", "65-84", "85+", "18 and over", "65+"]
    design = sd.Design.from_cells({"age": bands, "n": [200, 300, 300, 150, 50, 800, 200]}, "n")
    assert design.data.age.tolist() == bands[:5]
    with pytest.warns(sd.SurvDMLWarning, match=r"twice.*'65\+'"):
        sd.Design.from_cells({"age": ["0-64", "65+", "85+"], "n": [8300, 1700, 210]}, "n")


def test_a_total_that_does_not_add_up_is_refused():
    with pytest.raises(sd.DesignError, match=r"'Total'.*holds 1,000.* hold 800"):
        sd.Design.from_cells({"area": ["a", "b", "Total"], "n": [500, 300, 1000]}, "n")


@pytest.mark.parametrize(
    "table",
    [
        {"a": list("xyz"), "n": [500, 300, 200]},
        {"a": list("xyz"), "n": [50, 25, 25]},
        {"a": list("xyz"), "n": [7, 3, 4]},
        {"a": list("xy"), "n": [51_237, 51_237]},
        {"a": list("wxyz"), "n": np.round(51_234_567 * np.array([0.4, 0.3, 0.2, 0.1]))},
        {"a": list("xyzxyz"), "b": list("uuuvvv"), "n": np.outer([7311, 977], [5, 3, 2]).ravel()},
        {"deafness": ["None", "Partial", "Total"], "n": [9120, 811, 43]},
        {"friends": ["All", "Some", "None"], "n": [4120, 5811, 943]},
        {"age": ["All ages"] * 2, "sex": SEXES, "n": [4120, 4311]},
    ],
)
def test_coincidences_are_no_totals(table):
    design = sd.Design.from_cells(table, "n")
    assert (len(design.data), design._notes) == (len(table["n"]), ())


@pytest.mark.parametrize("high", [6, 60, 5_000])
def test_random_tables_keep_every_row(high):
    rng, changed = np.random.default_rng(high), 0
    for seed in range(CASES):
        levels = {name: range(rng.integers(2, 13)) for name in "abc"[: rng.integers(1, 4)]}
        table = crossed(seed, 1, high, **levels)
        changed += len(read(table)[0].data) < len(table)
    assert changed <= CASES / 500


def test_margins_lose_their_totals_too():
    joint = crossed(sex=SEXES, place=["town", "farm", "port"])
    table = pd.crosstab(joint.sex, joint.place, joint.n, aggfunc="sum", margins=True)
    design = sd.Design.from_margins({("sex", "place"): table})
    assert sorted(design.data.value) == pytest.approx(sorted(joint.n))
    rows = [("Total", None, 9000), ("sex", "F", 5000), (None, "M", 4000), ("sex", None, 9000)]
    rows += [("tenure", "Iomlán", 9000), (None, "own", 6000), (None, "rent", 3000)]
    rows += [("car", "Iomlán", 100), (None, "yes", 71.5), (None, "no", 28.5)]
    design = sd.Design.from_margins(pd.DataFrame(rows, columns=["variable", "level", "value"]))
    assert design.data.value.tolist() == pytest.approx([5000, 4000, 6000, 3000, 6435, 2565])


def wide_table():
    clean, table = hierarchy(2, "above", sex=SEXES)
    wide = table.pivot_table("n", "area", "sex", sort=False).astype(int).reset_index()
    return clean, wide.assign(Persons=wide.Male + wide.Female)


@pytest.mark.parametrize("columns", [SEXES, ["Persons", *SEXES]])
def test_a_variable_spread_across_columns_is_put_into_rows(columns):
    clean, wide = wide_table()
    design, said = read(wide, {"sex": columns})
    assert design.data.set_axis(clean.columns, axis=1).to_numpy().tolist() == clean.values.tolist()
    assert "'Persons'" in said


def test_every_first_attempt_at_a_wide_table_names_the_option():
    clean, wide = wide_table()
    advice = "count={'sex': ['Male', 'Female']}"
    with pytest.raises(sd.DesignError) as absent:
        read(wide, "n")
    with pytest.raises(sd.DataError) as unknown:
        sd.estimate("n ~ sex", clean, read(wide, "Persons")[0])
    assert all(advice in text for text in (str(absent.value), str(unknown.value)))
    assert advice in read(wide, "Male")[1]


@pytest.mark.parametrize(
    "count", [SEXES, {"sex": "Male"}, {"sex": ["Male"] * 2}, {"area": SEXES}, {}]
)
def test_other_forms_of_count_are_refused(count):
    with pytest.raises(sd.DesignError, match=r"count=|columns"):
        sd.Design.from_cells(wide_table()[1], count)


def test_merged_labels_are_filled_and_missing_ones_are_not():
    clean = crossed(region=["N", "S"], sex=SEXES, age=["young", "old"])
    merged = clean.assign(
        region=clean.region.where(clean.index % 4 == 0), sex=clean.sex.where(clean.index % 2 == 0)
    )
    pd.testing.assert_frame_equal(sd.Design.from_cells(merged, "n").data, clean)
    with pytest.raises(sd.DesignError, match=r"'region' is blank.*merged"):
        sd.Design.from_cells(merged.assign(region=merged.region.shift()), "n")
    noted = clean.assign(note=[None, "a", None, None, "b", None, None, None])
    pd.testing.assert_frame_equal(sd.Design.from_cells(noted, "n").data, noted)
    nested = {"region": ["N", "E", "S", None], "town": list("abcd"), "n": [310, 520, 470, 290]}
    with pytest.warns(sd.SurvDMLWarning, match="merged cells"):
        assert sd.Design.from_cells(nested, "n").data.region.tolist() == list("NESS")
    unknown = crossed(region=["N", "S"], sex=[*SEXES, None])
    assert sd.Design.from_cells(unknown, "n").data.sex.isna().sum() == 2


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_within_regions_are_refused_on_every_route(whole):
    table = crossed(region=list("NSE"), age=["young", "old"], sex=SEXES)
    table["n"] = (100 * table.n / table.groupby("region").n.transform("sum")).round() * whole / 100
    margins = {("region", "age", "sex"): table}
    survey = sd.Design(pd.concat([table] * 2).assign(w=50), "w")
    for route in (sd.Design.from_margins, survey.calibrate, lambda _: read(table)):
        with pytest.raises(sd.DesignError, match=r"each level of 'region'.*size of its group"):
            route(margins)


def test_small_counts_near_a_hundred_in_two_regions_draw_only_a_warning():
    table = crossed(region=["N", "S"], age=list("abcd")).assign(n=[31, 22, 9, 39, 45, 18, 27, 9])
    with pytest.warns(sd.SurvDMLWarning, match="about 100.*taken as counts"):
        sd.Design.from_cells(table, "n")


def test_a_point_that_may_group_thousands_is_refused():
    table = pd.DataFrame({"variable": "sex", "level": SEXES, "value": [830, 12.475]})
    table.attrs["ambiguous_decimals"] = ["value"]
    for route in (sd.Design.from_margins, lambda frame: sd.Design.from_cells(frame, "value")):
        with pytest.raises(sd.DesignError, match=r"'value'.*decimal=','.*decimal='\.'"):
            route(table)
    with pytest.raises(sd.DesignError, match=r"'12\.475'.*thousands"):
        sd.Design.from_cells({"sex": SEXES, "n": ["830", "12.475"]}, "n")
