"""The reader of R's files against readRDS, on the synthetic frames that frames.R generates."""

import gzip
import os
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from pysurvdml import DataError
from pysurvdml.files import read

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.skipif(not shutil.which("Rscript"), reason="R writes these files"),
]
CASES = int(os.environ.get("PYSURVDML_CASES", "15"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    script = Path(__file__).with_name("frames.R")
    subprocess.run(["Rscript", script, folder, str(CASES)], check=True)
    return folder


def value_of(word):
    if word == "NA":
        return None
    return bytes.fromhex(word[1:]).decode() if word.startswith("x") else float.fromhex(word)


def described(column):
    """The column's kind and values, in the terms of `describe` in frames.R."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = f"{'ordered' if column.cat.ordered else 'factor'}:{'/'.join(column.cat.categories)}"
    else:
        kinds = {"M": "moment", "m": "duration", "b": "logical", "i": "numeric", "f": "numeric"}
        kind = kinds.get(column.dtype.kind, "text")
    if kind == "moment":
        column = column.dt.tz_localize(None) - pd.Timestamp(0).as_unit("us")
    if kind in ("moment", "duration"):
        column = column.dt.total_seconds()
    return kind, [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("case", range(1, CASES + 1))
def test_each_column_is_what_read_rds_gives(folder, case):
    lines = map(str.split, (folder / f"{case}.txt").read_text().splitlines())
    expected = {name: (kind, list(map(value_of, words))) for name, kind, *words in lines}
    frame = read(folder / f"{case}.rds", columns=list(expected), labels=False)
    assert {name: described(column) for name, column in frame.items()} == expected


@pytest.mark.parametrize("name", ["unusable_list", "unusable_matrix", "unusable_frame"])
@pytest.mark.parametrize("case", [1, 2])  # Of one row, and of two.
def test_a_list_or_matrix_is_refused_when_it_is_wanted(folder, name, case):
    with pytest.raises(DataError, match=f"'{name}' is a list or a matrix"):
        read(folder / f"{case}.rds", columns=[name])


def test_labelled_text_and_zstd(folder):
    plain = gzip.decompress((folder / "labelled.rds").read_bytes())
    (folder / "zstd.rds").write_bytes(pa.compress(plain, "zstd", asbytes=True))
    assert read(folder / "zstd.rds")["language"].tolist() == ["Welsh", "English"]


def test_a_workspace_may_hold_functions_and_models(folder):
    frame = read(folder / "workspace.RData")
    assert frame["id"].tolist() == [1, pd.NA]
    assert frame["y"].tolist() == ["a", "b"]
    assert frame["q"].cat.categories.tolist() == ["A", "B", "C"]
    assert frame.attrs["variable_labels"] == {"q": "Why?"}


def test_unmarked_text_asks_for_its_encoding(folder):
    with pytest.raises(DataError, match=r"'town'.*encoding="):
        read(folder / "native.rds")
    assert read(folder / "native.rds", encoding="cp1252")["town"].tolist() == ["Köln"]
    assert read(folder / "native.rds", columns=["n"])["n"].tolist() == [1]


def test_an_empty_or_cut_file_is_refused(folder):
    with pytest.raises(DataError, match="no rows"):
        read(folder / "empty.rds")
    plain = gzip.decompress((folder / "6.rds").read_bytes())
    for size in range(20, len(plain), 211):
        (folder / "cut.rds").write_bytes(plain[:size])
        with pytest.raises(DataError, match="cut short"):
            read(folder / "cut.rds")
