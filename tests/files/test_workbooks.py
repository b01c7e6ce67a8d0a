"""What an .xlsx file holds besides its values. All synthetic."""

import datetime as dt
import re
import tracemalloc
import warnings
import zipfile

import openpyxl
import pandas as pd
import pyarrow.feather
import pytest

from pysurvdml import DataError, SurvDMLWarning
from pysurvdml.files import _formats, read

pytestmark = pytest.mark.filterwarnings("error")


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def saved(book, folder, pattern=b"^$", replacement=b""):
    """The book's path, after a change to the XML of all its parts."""
    book.save(folder / "plain.xlsx")
    with zipfile.ZipFile(folder / "plain.xlsx") as old, zipfile.ZipFile(folder / "a", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    return folder / "a"


@pytest.mark.parametrize("epoch", [dt.datetime(1899, 12, 30), dt.datetime(1904, 1, 1)])
@pytest.mark.parametrize("strict", [False, True])
def test_each_type_of_cell(tmp_path, epoch, strict):
    book = workbook(
        ["day", "moment", "ok", "size", "error", "word"],
        [dt.date(2021, 3, 21), dt.datetime(2021, 3, 21, 9, 30), True, 1e-7, "#N/A", "a & <b>"],
    )
    book.epoch, book.iso_dates = epoch, strict
    usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    change = (usual, rb"http://purl.oclc.org/ooxml/\1/") if strict else ()
    path = saved(book, tmp_path, *change)
    found = ["" if pd.isna(cell) else cell for cell in read(path).iloc[0]]
    assert found == ["2021-03-21", "2021-03-21 09:30:00", True, 1e-7, "", "a & <b>"]


def test_escapes_are_undone_once(tmp_path):
    book = workbook(["a", "b"], ["one_x000D_\ntwo", "_x005F_x000D_ _xD83D__xDE00_"])
    assert read(saved(book, tmp_path)).iloc[0].tolist() == ["one\r\ntwo", "_x000D_ \U0001f600"]


def test_a_raised_footnote_mark_is_no_digit_of_the_count(tmp_path):
    marked = b'<r><t>120</t></r><r><rPr><vertAlign val="superscript"/></rPr><t>1</t></r>'
    path = saved(workbook(["a", "n"], ["x", "cell"], ["y", 5]), tmp_path, b"<t>cell</t>", marked)
    with pytest.warns(SurvDMLWarning, match="footnote marks"):
        frame = read(path)
    assert frame["n"].tolist() == [120, 5]


def test_far_cells_cost_no_memory(tmp_path):
    book = workbook(["a", "b"], *([i, 2] for i in range(200)))
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.active["XFD1"] = "remark"
    path = saved(book, tmp_path)
    read(path)
    tracemalloc.start()
    try:
        assert read(path).shape == (200, 3)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_the_limit_on_unpacking_holds_for_workbooks(tmp_path, monkeypatch):
    monkeypatch.setattr(_formats, "LARGEST_UNPACKED", 1000)
    with pytest.raises(DataError, match="unpacks to more than the limit"):
        read(saved(workbook(["a"], [1]), tmp_path))


def test_the_first_feather_format(tmp_path):
    frame = pd.DataFrame({"a": [1.5, 2.0]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pyarrow.feather.write_feather(frame, tmp_path / "a", version=1)
    pd.testing.assert_frame_equal(read(tmp_path / "a"), frame)
