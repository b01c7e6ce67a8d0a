import gzip
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import pysurvdml as sd
from pysurvdml._base.errors import DataError, OptionError, SurvDMLWarning
from pysurvdml.files import read

needs_rscript = pytest.mark.skipif(not shutil.which("Rscript"), reason="R writes this file")
CODES = pd.DataFrame(
    {
        "sex": [1, 2, 9, 1, 2, 1],
        "age": [34, 45, 99, 22, 61, 50],
        "trust": [1, 2, 3, 4, 5, 5],
        "area": [1, 2, 3, 4, 12, 1],
    }
)
LABELS = {
    "sex": {1: "Male", 2: "Female", 9: "Refused"},
    "age": {99: "Verweigert"},
    "trust": {1: "None", 5: "Full"},
    "area": {1: "North", 2: "South", 3: "Other", 4: "Other"},
}


def rscript(code, *arguments):
    subprocess.run(["Rscript", "-e", f"a <- commandArgs(TRUE); {code}", *arguments], check=True)


@pytest.fixture(params=["write_dta", "write_sav"])
def labelled(request, tmp_path):
    path = tmp_path / "no ending"
    getattr(pyreadstat, request.param)(CODES, path, variable_value_labels=LABELS)
    return path


def test_labels_become_categories_but_quantities_stay_numbers(labelled):
    frame = read(labelled, missing_codes={"age": [99], "sex": ["Refused"]})
    assert frame["sex"].cat.categories.tolist() == ["Male", "Female"]
    assert frame["sex"].isna().tolist() == [False, False, True, False, False, False]
    np.testing.assert_array_equal(frame["age"], [34, 45, np.nan, 22, 61, 50])
    assert frame["trust"].tolist() == [1, 2, 3, 4, 5, 5]
    assert frame["area"].tolist() == ["North", "South", "Other (3)", "Other (4)", "12", "North"]
    np.testing.assert_array_equal(read(labelled, labels=False), CODES)


def test_a_labelled_refusal_cannot_pass_for_an_age(labelled):
    with pytest.warns(SurvDMLWarning, match=r"missing_codes=\{'age': \[99\]\}"):
        frame = read(labelled)
    with pytest.raises(DataError, match=r"'age'.*'Verweigert'"):
        sd.estimate("trust ~ age", frame, sd.Design(frame), learner="glm")
    assert read(labelled, missing_codes={"age": []})["age"].max() == 99


def test_declared_missing_values_become_missing(tmp_path):
    ranges = {"age": [{"lo": 90, "hi": 99}], "sex": [9]}
    pyreadstat.write_sav(CODES, tmp_path / "a.sav", missing_ranges=ranges)
    assert read(tmp_path / "a.sav").isna().sum().tolist() == [1, 1, 0, 0]
    extended = pd.DataFrame({"age": [34, "a", 50], "town": ["x ", "", "y"]})
    pyreadstat.write_dta(extended, tmp_path / "a.dta", missing_user_values={"age": ["a"]})
    frame = read(tmp_path / "a.dta")
    np.testing.assert_array_equal(frame["age"], [34, np.nan, 50])
    assert frame["town"].dropna().tolist() == ["x", "y"]


@pytest.mark.parametrize(
    ("writer", "style"), [("write_dta", "%02.0f"), ("write_sav", "N2"), ("write_xport", "Z2.")]
)
def test_a_format_with_leading_zeros_marks_a_code(tmp_path, writer, style):
    frame = pd.DataFrame({"region": [2.0, 14.0]})
    getattr(pyreadstat, writer)(frame, tmp_path / "a", variable_format={"region": style})
    assert read(tmp_path / "a")["region"].tolist() == ["02", "14"]


def test_sas_labels_that_are_elsewhere_are_mentioned(tmp_path):
    pyreadstat.write_xport(CODES, tmp_path / "a.xpt", variable_format={"area": "AREAFMT."})
    with pytest.warns(SurvDMLWarning, match="'area'.*catalog="):
        read(tmp_path / "a.xpt")


def test_a_file_cut_short_is_refused(labelled):
    labelled.write_bytes(labelled.read_bytes()[:400])
    with pytest.raises(DataError, match="damaged"):
        read(labelled)


def test_workbooks(tmp_path):
    expected = {"region": ["02", "14"], "weight": [1.5, 1250.25], "y": [True, False]}
    assert read(Path(__file__).with_name("small.xls")).to_dict("list") == expected
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("data")
    for row in (["Title"], [], list(expected), [2, 1.5, True], [14, 1250.25, False]):
        sheet.append(row)
    sheet["A4"].number_format = sheet["A5"].number_format = "00"
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(SurvDMLWarning, match="only 'data' holds a table"):
        assert read(tmp_path / "a.xlsx", header_row=3).to_dict("list") == expected
    book.active.append(["region", "Code of the region"])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match=r"'data'.*sheet="):
        read(tmp_path / "a.xlsx")
    with pytest.raises(OptionError, match="no sheet named"):
        read(tmp_path / "a.xlsx", sheet="date")
    assert read(tmp_path / "a.xlsx", sheet="data", header_row=3).to_dict("list") == expected


@needs_rscript
def test_r_data_frames_keep_their_types(tmp_path):
    rscript(
        """d <- data.frame(f = factor(c("b", NA, "a"), c("b", "a")), i = c(1L, NA, 3L),
          l = c(TRUE, NA, FALSE), s = c("02", NA, "NA"), row.names = c("p", "q", "r"))
        d$h <- structure(c(1, 9, 2), labels = c(Male = 1, Female = 2), na_values = 9,
          class = c("haven_labelled_spss", "haven_labelled"))
        setwd(a[1]); saveRDS(d, "a.rds"); save(d, file = "a.RData"); saveRDS(1:3, "b.rds")""",
        tmp_path,
    )
    for name in ("a.rds", "a.RData"):
        frame = read(tmp_path / name)
        assert frame.iloc[1].isna().all()
        assert frame.drop(1).to_dict("list") == {
            "f": ["b", "a"], "i": [1, 3], "l": [True, False], "s": ["02", "NA"],
            "h": ["Male", "Female"],
        }  # fmt: skip
    with pytest.raises(DataError, match="no data frames"):
        read(tmp_path / "b.rds")


def as_csv(before="", after="", encoding="utf-8", **options):
    def write(frame, path):
        text = before + frame.to_csv(**{"index": False} | options) + after
        path.write_bytes(text.encode(encoding))

    return write


def as_numbers(writer):
    return lambda frame, path: writer(
        frame.astype(dict.fromkeys(frame.select_dtypes(bool), int)), path
    )


def as_labelled(writer):
    def write(frame, path):
        labels = {"single_shift": {0: "No", 1: "Yes"}} if "single_shift" in frame else {}
        for name in ("size", "nace", "region"):
            codes, levels = pd.factorize(frame[name])  # So the files' codes disagree.
            frame, labels[name] = frame.assign(**{name: codes}), dict(enumerate(levels))
        writer(frame, path, variable_value_labels=labels)

    return as_numbers(write)


def as_rds(frame, path):
    frame.to_csv(path, index=False)
    rscript("saveRDS(read.csv(a[1], colClasses = c(region = 'factor')), a[1])", path)


def as_gzipped_stata(frame, path):
    frame.to_stata(path, write_index=False)
    path.write_bytes(gzip.compress(path.read_bytes()))


WAYS = {
    "csv": as_csv(),
    "with index and mark": as_csv(encoding="utf-8-sig", index=True, quoting=1),
    "unicode text": as_csv(encoding="utf-16", sep="\t", lineterminator="\r\n"),
    "european": as_csv("Données;;\n\n", ";;;;;\n", "cp1252", sep=";", decimal=","),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False, compression="gzip"),
    "dta.gz": as_gzipped_stata,
    "labelled dta": as_labelled(pyreadstat.write_dta),
    "labelled sav": as_labelled(pyreadstat.write_sav),
    "xpt": as_numbers(pyreadstat.write_xport),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "rds": as_rds,
}


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
@pytest.mark.parametrize(
    "way", [pytest.param(w, marks=[needs_rscript] * (w == "rds")) for w in WAYS]
)
def test_the_real_pair_gives_one_answer_from_every_format(data_dir, tmp_path, way):
    frames = []
    for name in ("admin", "jvs"):
        frame = pd.read_csv(data_dir / "jvs_admin" / f"{name}.csv", dtype={"region": str})
        path = tmp_path / f"{name}.{way.split()[-1]}"
        WAYS[way](frame.astype({"private": float}), path)
        frames.append(read(path))
    design = sd.Design(frames[1], weights="weight")
    formula = "single_shift ~ region + private + nace + size"
    fit = sd.estimate(formula, frames[0], design, learner="glm")
    assert fit.estimate == pytest.approx(0.70346946, abs=5e-9)  # From nonprobsvy 0.2.2.
