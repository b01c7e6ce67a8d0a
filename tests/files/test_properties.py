"""Seeded property tests, and a bounded fuzz run of the text reader."""

import csv
import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pysurvdml import SurvDMLError
from pysurvdml.files import _blocks, read

seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)
WORDS = st.text("ab,;\t|\"' \n\ré北=-1.", max_size=8).map(lambda text: f"w{text}x")
KINDS = [
    st.integers(-(2**63) + 1, 2**63 - 1),
    st.floats(allow_nan=False, allow_infinity=False) | st.just(np.nan),
    st.booleans(),
    WORDS,
    st.integers(0, 99).map("{:03}".format),
]
PIECES = [
    *',,,;\t| "\n\r', '""', "\r\n", "1", "07", "2.5", "1,5", "-", "1e9", "NA", ".", "Total", "a",
    "é", "\ufeff", "\0", "sep=", "TRUE", "9" * 25, "1 101", "0x1F", "+3", "\u00a0", "Response",
]  # fmt: skip


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


@pytest.fixture(scope="module", autouse=True)
def small_blocks():
    """So that a small file crosses many blocks, and most of it goes through pyarrow."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"BLOCK_BYTES": 25, "_BYTES_PER_COLUMN": 0, "LEADING_ROWS": 2}.items():
            patch.setattr(_blocks, name, value)
        yield


@st.composite
def tables(draw):
    rows = draw(st.integers(1, 12))
    columns = draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=4))
    values = [draw(st.lists(kind, min_size=rows, max_size=rows)) for kind in columns]
    # The halves show the decimal mark, and keep a row of gaps from being blank.
    return pd.DataFrame(
        {"half": np.arange(rows) + 0.5} | {f"c{j}": v for j, v in enumerate(values)}
    )


@pytest.mark.filterwarnings("ignore:.*One quoted value")
@seeded
@given(
    tables(),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([(csv.QUOTE_MINIMAL, "\r\n"), (csv.QUOTE_ALL, "\n"), (csv.QUOTE_ALL, "\r")]),
)
def test_a_written_table_reads_back_the_same(path, table, marks, encoding, style):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], quoting=style[0], lineterminator=style[1])
    writer.writerow(table)
    for row in table.astype(object).itertuples(index=False):
        writer.writerow(repr(v).replace(".", marks[1]) if isinstance(v, float) else v for v in row)
    path.write_bytes(text.getvalue().encode(encoding))
    pd.testing.assert_frame_equal(read(path, header_row=1), table, check_exact=True)
    last = list(table)[-1:]
    pd.testing.assert_frame_equal(read(path, header_row=1, columns=last), table[last])


def damaged_file(rng):
    sep = rng.choice(",,;\t ")
    cells = [["1", "22", "3.5", ""], ["x", '"y z"', '"p\nq"', "7"], ["4", "05", "-6"]]
    rows = [sep.join(map(rng.choice, cells)) for _ in range(rng.randrange(12))]
    parts = list("\n".join([sep.join("abc"), *rows]) + "\n")
    for _ in range(rng.choice([0, 1, 1, 2, 3, 30])):
        place = rng.randrange(len(parts) + 1)
        parts[place : place + rng.randrange(2)] = rng.choices(PIECES, k=rng.randrange(1, 3))
    return "".join(parts).encode(rng.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace")


def outcome(path, options):
    """What a user would see. An error caused by another library's counts as a crash."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            frame = read(path, **options)
        except SurvDMLError as error:
            assert error.__cause__ is None, path.read_bytes()
            return str(error)
    return frame.to_csv(), list(map(str, frame.dtypes)), [str(each.message) for each in said]


def test_any_text_gives_a_table_or_our_error_and_pyarrow_changes_neither(path, monkeypatch):
    rng, tables_read = random.Random(1), 0
    choices = [{}, {}, {}, {"skip_rows": [5]}, {"header_row": 2}, {"columns": ["b"]}, {"sep": ","}]
    for _ in range(150):
        path.write_bytes(damaged_file(rng))
        options = rng.choice(choices)
        found = outcome(path, options)
        with monkeypatch.context() as patch:
            patch.setattr(_blocks, "_is_regular", lambda *_: False)
            assert outcome(path, options) == found, (path.read_bytes(), options)
        tables_read += not isinstance(found, str)
    assert 30 < tables_read < 120


def test_random_bytes_give_a_table_or_our_error(path):
    rng = random.Random(2)
    for _ in range(100):
        path.write_bytes(
            bytes(rng.choices(b'ab1,,;"\n\n\r\0 \xff\xfe\xc3\xa9', k=rng.randrange(40)))
        )
        assert outcome(path, {})
