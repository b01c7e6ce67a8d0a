"""One variable gets one type, one scale and one order in both samples."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pysurvdml as sd
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks
from pysurvdml._columns.columns import harmonise, in_sorted_order
from pysurvdml._columns.frames import as_frames, column
from pysurvdml._formulas.expressions import evaluate_on, parse_expression

DATES = [dt.date(1970, 1, 11), None, dt.date(1969, 12, 31)]
LENGTHS = [dt.timedelta(hours=36), None, dt.timedelta(days=-1)]


def stacked(reference, nonprob, **options):
    remarks = Remarks()
    parts = {REFERENCE: pd.Series(reference), NONPROB: pd.Series(nonprob)}
    return harmonise("v", parts, remarks, **options), " ".join(remarks.notes)


def only_column(table):
    return as_frames(table, "data")[0]["v"]


def ordered(values, levels):
    return pd.Categorical(values, levels, ordered=True)


@pytest.mark.parametrize(
    "held",
    [
        DATES,
        *(pd.Series(DATES, dtype=f"M8[{unit}]") for unit in ("s", "ms", "us", "ns")),
        pd.Series(DATES, dtype="M8[s]").dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        pd.Series(DATES, dtype="M8[s]").dt.to_period("D"),
        pd.Series(DATES, dtype="M8[s]").astype(object),
        pd.Series(DATES, dtype=pd.ArrowDtype(pa.date32())),
        pd.Series(DATES, dtype="M8[s]").astype(pd.ArrowDtype(pa.timestamp("ms", "UTC"))),
        only_column(pl.DataFrame({"v": DATES})),
        only_column(pa.table({"v": pa.array(DATES, pa.date64())})),
        ["1970-01-11", "", "1969/12/31"],
    ],
)
def test_dates_are_days_however_they_are_held(held):
    values, notes = stacked(held, [dt.datetime(1970, 1, 2, 6)])
    np.testing.assert_array_equal(values, [10, np.nan, -1, 1.25])
    assert "days since 1970-01-01" in notes


@pytest.mark.parametrize(
    "held",
    [
        pd.Series(LENGTHS, dtype=object),
        *(pd.Series(LENGTHS, dtype=f"m8[{unit}]") for unit in ("s", "ns")),
        pd.Series(LENGTHS, dtype=pd.ArrowDtype(pa.duration("ms"))),
        only_column(pl.DataFrame({"v": LENGTHS})),
    ],
)
def test_durations_are_days_however_they_are_held(held):
    values, _ = stacked(held, pd.to_timedelta([90], unit="min"))
    np.testing.assert_array_equal(values, [1.5, np.nan, -1, 1 / 16])


@pytest.mark.parametrize(
    ("other", "said"), [([3.0], "plain numbers"), (LENGTHS, "durations"), (["1/2/20"], "'1/2/20'")]
)
def test_dates_beside_another_scale_are_refused(other, said):
    with pytest.raises(sd.DataError, match=f"'v' holds dates in the reference.*{said}"):
        stacked(DATES, other)


def test_a_sample_without_values_takes_the_other_s_type():
    np.testing.assert_array_equal(stacked([np.nan], DATES)[0], [np.nan, 10, np.nan, -1])
    assert stacked([np.nan], ordered(["b"], ["b", "a"]))[0].ordered


@pytest.mark.parametrize(
    ("values", "levels", "numbers"),
    [
        (DATES, ["1969-12-31", "1970-01-11"], [10, np.nan, -1]),
        ([True, None, False], ["FALSE", "TRUE"], [1, np.nan, 0]),
        (pd.array([True, None, False], "bool[pyarrow]"), ["FALSE", "TRUE"], [1, np.nan, 0]),
    ],
)
def test_one_column_serves_as_a_factor_and_as_numbers(values, levels, numbers):
    columns = {"v": stacked([np.nan], values, as_factor=True)[0][1:]}
    assert list(parse_expression("factor(v)").evaluate(columns).categories) == levels
    np.testing.assert_array_equal(parse_expression("v").evaluate(columns), numbers)


@pytest.mark.parametrize("dtype", ["int32", "Int32", "int32[pyarrow]"])
def test_the_integer_that_r_uses_for_na_is_missing(dtype):
    held = pd.Series([7, -(2**31)], dtype=dtype)
    np.testing.assert_array_equal(stacked(held, [1])[0], [7, np.nan, 1])
    assert list(column(held.to_frame("psu"), "psu", "data").isna()) == [False, True]


@pytest.mark.parametrize(("one", "other"), [("Don\u2019t", "Don't"), ("n\u00e9", "ne\u0301")])
def test_apostrophes_and_accents_match(one, other):
    values, notes = stacked([one, "z"], [other])
    assert list(values.codes) == [0, 1, 0]
    assert "were matched" in notes
    assert list(evaluate_on(f"`{one}` + 1", pd.DataFrame({other: [1]}))) == [2]


@pytest.mark.parametrize(
    ("reference", "nonprob", "levels", "is_ordered"),
    [
        (["b", "10"], ["9", "A"], ["9", "10", "A", "b"], False),
        (pd.Categorical(["a"], ["a", "z", "b"]), pd.Categorical(["b"], ["c", "b"]), "cbaz", False),
        (pd.Categorical(["b"], ["c", "b"]), ["a"], "cba", False),
        (ordered(["b"], ["c", "b", "a"]), ordered(["a"], ["c", "a"]), "cba", True),
        (ordered(["b"], ["c", "b", "a"]), pd.Categorical(["a", "c"]), "cba", True),
        ([1, 2], ordered([3], [3, 2, 1]), "321", True),
        (["a"], only_column(pl.DataFrame({"v": ["a"]}, {"v": pl.Enum(["b", "a"])})), "ba", True),
        (["a"], only_column(pl.DataFrame({"v": ["b", "a"]}, {"v": pl.Categorical})), "ab", False),
        (["a"], pd.arrays.ArrowExtensionArray(pa.array(ordered(["a"], ["b", "a"]))), "ba", True),
    ],
)
def test_declared_levels_keep_their_order(reference, nonprob, levels, is_ordered):
    values, _ = stacked(reference, nonprob)
    assert (list(values.categories), values.ordered) == (list(levels), is_ordered)
    assert list(values) == [str(value) for value in [*reference, *nonprob]]
    plain, _ = stacked(list(levels), list(levels))
    assert list(in_sorted_order(values).categories) == list(plain.categories)


@pytest.mark.parametrize("reference", [ordered([1, 3], [1, 2, 3]), [1, 4]])
def test_a_disputed_order_is_refused_only_where_it_is_needed(reference):
    columns = {"v": stacked(reference, ordered([2, 3], [3, 2, 1]))[0][np.arange(4) > 0]}
    assert list(parse_expression("v == 2").evaluate(columns)) == [0, 1, 0]
    assert list(parse_expression("ordered(v, 1:4) > 2").evaluate(columns)) == [1, 0, 1]
    for text in ("v > 2", "factor(v) > 2", "ordered(v) > 2", "as.numeric(factor(v))"):
        with pytest.raises(sd.FormulaError, match="one order of the levels"):
            parse_expression(text).evaluate(columns)


def test_an_unused_level_does_not_change_a_column_s_reading():
    values, _ = stacked([0, 1], pd.Categorical(["yes", "no"], ["yes", "no", "refused"]))
    assert list(values) == [0, 1, 1, 0]
    frame = pd.DataFrame({"v": pd.Categorical(["2", "10"], ["10", "2", "refused"])})
    assert list(evaluate_on("v + 1", frame)) == [3, 11]
