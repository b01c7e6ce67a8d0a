"""Thousands marks, percent signs, symbols and lists of answers. All synthetic."""

import pandas as pd
import pytest

from pysurvdml import DataError, SurvDMLWarning
from pysurvdml.files import read

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[",", ";", "\t", "xlsx"])
def saved(request, tmp_path):
    def save(cells, **others):
        frame = pd.DataFrame({"label": [f"row{i}" for i in range(len(cells))], "n": cells} | others)
        if request.param == "xlsx":
            frame.to_excel(tmp_path / "a", index=False, engine="openpyxl")
        else:
            frame.to_csv(tmp_path / "a", index=False, sep=request.param)
        return tmp_path / "a"

    return save


@pytest.mark.parametrize("mark", [*".,'\u2019\u00a0\u2009\u202f"])
def test_marks_that_can_only_group_thousands(saved, mark):
    frame = read(saved([f"1{mark}204{mark}500", f"38{mark}250", "7"]))
    assert frame["n"].tolist() == [1_204_500, 38_250, 7]
    assert not frame.attrs


def test_indian_grouping(saved):
    assert read(saved(["12,04,500", "38,250"]))["n"].tolist() == [1_204_500, 38_250]


@pytest.mark.parametrize(("mark", "decimal"), [(".", ","), (",", "."), (" ", ".")])
def test_an_ambiguous_mark_is_refused_or_recorded_until_it_is_settled(saved, mark, decimal):
    path = saved([f"38{mark}250", "7"])
    try:
        assert read(path).attrs["ambiguous_decimals"] == ["n"]
    except DataError as error:
        assert f"decimal={decimal!r}" in str(error)
    settled = read(path, decimal=decimal)
    assert (settled["n"].tolist(), settled.attrs) == ([38_250, 7], {})


def test_weights_with_three_decimals_stay_decimals(tmp_path):
    frame = pd.DataFrame({"w": [1.234, 2.567], "v": [0.234, 2.567]})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    for name, attrs in {"a.csv": {"ambiguous_decimals": ["w"]}, "a.xlsx": {}}.items():
        found = read(tmp_path / name)
        assert (found.to_dict("list"), found.attrs) == (frame.to_dict("list"), attrs)


@pytest.mark.parametrize("cells", [["1.5%", "98.5%"], ["1,5 %", "98,5\u00a0%"]])
def test_percent_signs_are_taken_off(saved, cells):
    with pytest.warns(SurvDMLWarning, match="percent signs"):
        assert read(saved(cells))["n"].tolist() == [1.5, 98.5]
    assert read(saved(cells), text=["n"])["n"][0] == cells[0]


@pytest.mark.parametrize("symbol", ["-", "\u2014", "..", ":", "x", "[c]", "(X)", "np", "*", "<5"])
def test_the_user_says_what_a_symbol_means(saved, symbol):
    path = saved(["1'200", symbol])
    with pytest.warns(SurvDMLWarning, match="zero_values=.*na_values="):
        assert read(path)["n"][1] == symbol
    assert read(path, zero_values=[symbol])["n"].tolist() == [1200, 0]
    assert read(path, na_values=[symbol])["n"].fillna(-1).tolist() == [1200, -1]


@pytest.mark.parametrize("cells", [["3*", "4*"], ["10", "10b", "12 p"], ["5%", "10%", "More"]])
def test_labels_that_end_like_marked_figures_stay(saved, cells):
    assert read(saved(cells), zero_values=["-"])["n"].tolist() == cells


@pytest.mark.parametrize(
    "cells", [["1", "1,3", "2", "2,3"], ["2,1", "1,3", "3,4"], ["12", "11,17", "3,99"]]
)
def test_two_ticks_are_never_silently_a_decimal(saved, cells):
    path = saved(cells, share=["0,25"] * len(cells))
    with pytest.raises(DataError, match=r"lists of answers.*text=\['n'\]"):
        read(path)
    with pytest.warns(SurvDMLWarning, match="lists of answers"):
        read(path, decimal=",")
    assert read(path, decimal=",", text=["n"])["n"].tolist() == cells
    assert read(path, decimal=",", text=[])["n"].dtype == float


@pytest.mark.parametrize(
    "cells", [["48,2", "51,8"], ["1,3", "2,2"], ["1", "1,5", "2,5", "3,5"], ["0,2", "1", "1,3"]]
)
def test_decimal_commas_that_are_no_lists(tmp_path, cells):
    (tmp_path / "a").write_text("a;b\n" + "".join(f"x;{cell}\n" for cell in cells))
    assert read(tmp_path / "a")["b"].tolist() == [float(c.replace(",", ".")) for c in cells]
