import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pysurvdml._base.errors import DataError, OptionError, SurvDMLWarning
from pysurvdml.files import read

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "region,age,weight,town,y\n02,34,1.5,Orléans,TRUE\n14,45,1250.25,Köln,FALSE\n04,22,0.75,Bath,TRUE\n"  # noqa: E501
EXPECTED = pd.DataFrame(
    {
        "region": ["02", "14", "04"],
        "age": [34, 45, 22],
        "weight": [1.5, 1250.25, 0.75],
        "town": ["Orléans", "Köln", "Bath"],
        "y": [True, False, True],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def parse(tmp_path):
    def run(content, **options):
        path = tmp_path / "sample.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return run


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return buffer.getvalue()


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"'),
    "german logicals": EUROPEAN.replace("TRUE", "WAHR").replace("FALSE", "FALSCH"),
    "sep line": "sep=;\n" + EUROPEAN,
    "blank rows": "\n" + CLEAN.replace("\n14", "\n  \n,,,,\n14") + ",,,,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped("a.csv", "__MACOSX/._a.csv"),
}


@pytest.mark.parametrize("name", SAME)
def test_ordinary_ways_of_saving_change_nothing(parse, name):
    pd.testing.assert_frame_equal(parse(SAME[name]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "said", "settled"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*Orléans", {"encoding": "cp1252"}),
        ("Survey of firms, 2024\n\n" + CLEAN, "line 3", {"header_row": 3}),
        ("Title;;;;\nSaved;2024;;;\n" + EUROPEAN, "line 3", {"header_row": 3}),
        ("Who,,Design,,Answer\n" + CLEAN, "line 2", {"header_row": 2}),
    ],
)
def test_a_safe_guess_is_announced(parse, content, said, settled):
    with pytest.warns(SurvDMLWarning, match=said):
        pd.testing.assert_frame_equal(parse(content), EXPECTED)
    pd.testing.assert_frame_equal(parse(content, **settled), EXPECTED)


@pytest.mark.parametrize(
    ("content", "said", "settled", "values"),
    [
        ("a;b\n1,234;1\n2,500;2\n", "'a'.*decimal=", {"decimal": ","}, [1.234, 2.5]),
        ("a;b\n1.234;1\n12;2\n", "'a'.*decimal=", {"decimal": ","}, [1234, 12]),
        ('a,b\n"1,234",1\n12,2\n', "'a'.*decimal=", {"decimal": "."}, [1234, 12]),
        ('a,b\n"1,2",1.5\n3,2\n', "'a'.*text=", {"text": ["a"]}, ["1,2", "3"]),
        ("a;b\n1,234;10.1\n2,500;10.2\n", "'a'.*decimal=", {"decimal": ","}, [1.234, 2.5]),
        ("a;b,c\n1;2,3\n", "sep=", {"sep": ";"}, [1]),
        ("a,b\n北京,1\n".encode("gbk"), "Line 2.*encoding=", {"encoding": "gbk"}, ["北京"]),
        ("a,b\nx,1\ny,2\nTotal,3\n", r"skip_rows=\[4\]", {"skip_rows": [4]}, ["x", "y"]),
        ("a,b\nx,1\ny,2\nTotal,3\n", "totals", {"skip_rows": []}, ["x", "y", "Total"]),
        ("a,b\nyears,kg\n1,2\n3,4\n", r"units.*skip_rows=\[2\]", {"skip_rows": [2]}, [1, 3]),
        ("a,b\nAge?,Sex?\nq1,q2\n1,2\n3,4\n", r"\[2, 3\]", {"skip_rows": [2, 3]}, [1, 3]),
        ("a,b\n1,2\na,b\n3,4\n", "Line 3 repeats", {"skip_rows": [3]}, [1, 3]),
        ("a,b\n1,2\n3,4\nEnd\n", "Line 4 has 1 field", {"skip_rows": [4]}, [1, 3]),
        ("a,2019,2020\n1,2,3\n", "holds numbers.*header_row=", {"header_row": 1}, [1]),
    ],
)  # fmt: skip
def test_ambiguity_names_the_option_that_settles_it(parse, content, said, settled, values):
    with pytest.raises(DataError, match=said):
        parse(content)
    assert parse(content, **settled)["a"].tolist() == values


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b,a\n1,2,3\n", "'a' twice"),
        ("id,w\n1,1,5\n2,2,5\n", "decimal comma"),
        ('a,b\n1,"x\n2,y\n', "quotation mark.*line 2"),
        ("a,b\né,1\n".encode() + b"\xe9,2\n", "Line 3.*mixes encodings"),
        ("<!DOCTYPE html><p>Sign in</p>", "HTML"),
        (bytes(range(256)) * 4, "not text"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (zipped("a.csv", "b.csv"), "archive of 2 files"),
    ],
    ids=range(10),
)
def test_a_broken_file_is_refused(parse, content, said):
    with pytest.raises(DataError, match=rf"sample\.csv.*{said}"):
        parse(content)


def test_missing_values_depend_on_the_kind_of_column(parse):
    frame = parse("n,word,code,id\n1,None,01,9007199254740993\n.,n/a,.,\nN/A,NA,02,5\n")
    assert frame.isna().sum().tolist() == [2, 1, 1, 1]
    assert frame["word"][:2].tolist() == ["None", "n/a"]
    assert frame["id"][0] == 9007199254740993


@pytest.mark.parametrize("negative", ["(300)", "300-"])
def test_an_accountants_negative_is_not_guessed_at(parse, negative):
    with pytest.warns(SurvDMLWarning, match="'a' was left as text.*minus sign"):
        assert parse(f"a,b\n1,x\n2,x\n{negative},x\n")["a"].tolist() == ["1", "2", negative]


def test_namibia_is_not_lost_silently(parse):
    with pytest.warns(SurvDMLWarning, match="na_values"):
        parse("country,n\nZA,1\nNA,2\n")
    assert parse("country,n\nZA,1\nNA,2\n", na_values=[])["country"].tolist() == ["ZA", "NA"]


def test_missing_codes_match_numbers_codes_and_words(parse):
    codes = {"age": ["refused", 99], "region": [9]}
    frame = parse("age;region\n34,5;01\nrefused;09\n99;02\n", missing_codes=codes)
    np.testing.assert_array_equal(frame["age"], [34.5, np.nan, np.nan])
    assert frame["region"].isna().tolist() == [False, True, False]


def test_doubts_about_unwanted_columns_are_not_raised(parse):
    assert parse("a;b\n1,234;1\n", columns=["b"]).to_dict("list") == {"b": [1]}


def test_r_row_names_do_not_shift_the_columns(parse):
    assert parse('"a"\t"b"\n"3"\t10\t1\n"7"\t20\t2\n')["a"].tolist() == [10, 20]
    assert parse('"","a"\n"3",10\n"7",20\n')["a"].tolist() == [10, 20]


def test_stray_quotation_marks_do_not_swallow_rows_silently(parse):
    with pytest.warns(SurvDMLWarning, match="line 2 to line 4"):
        parse('a,b\n1,"x\n2,y\n3,z"\n')


def test_wrong_options_are_refused(parse, tmp_path):
    with pytest.raises(OptionError, match="sheet= does not apply"):
        parse(CLEAN, sheet="a")
    with pytest.raises(OptionError, match="must be a list"):
        parse(CLEAN, missing_codes={"age": 99})
    with pytest.raises(DataError, match=r"'aeg'.*'age'"):
        parse(CLEAN, missing_codes={"aeg": [99]})
    with pytest.raises(DataError, match="No such file"):
        read(tmp_path / "absent.csv")


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
)
def test_numbers_survive_to_the_last_bit(tmp_path_factory, numbers, style):
    frame = pd.DataFrame({"x": [0.5, *numbers], "note": 'a, "b"; c'})
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    frame.to_csv(path, sep=style[0], decimal=style[1], index=False)
    pd.testing.assert_frame_equal(read(path), frame, check_exact=True)
