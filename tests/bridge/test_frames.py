import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._bridge.frames import frame_to_r, frames_from_r
from pysurvdml._formulas.expressions import evaluate_on

pytestmark = pytest.mark.r()


def values(column):
    return [None if pd.isna(value) else value for value in column]


def test_r_columns_keep_their_kind_and_their_missing_values(r):
    (frame,) = frames_from_r(
        r("""
        d <- data.frame(
          f = factor(c("b", NA, "a"), c("b", "a", "unused")), o = ordered(c(2, 1, 1)),
          l = c(TRUE, NA, FALSE), i = c(1L, NA, 3L), x = c(2^40 + 1, NA, -Inf),
          s = c("NA", NA, iconv("\\u00e9", "UTF-8", "latin1")), day = as.Date("2020-02-29") + 0:2
        )
        d$m <- cbind(u = 1:3, v = 4:6)
        d$scaled <- scale(1:3)
        d$nested <- list(1, 1:2, NULL)
        d
        """)
    )
    assert list(frame.f.cat.categories) == ["b", "a", "unused"]
    assert frame.o.cat.ordered
    assert frame.l.dtype == "boolean"
    assert {name: values(frame[name]) for name in ["f", "l", "i", "x", "s", "m.v", "scaled"]} == {
        "f": ["b", None, "a"],
        "l": [True, None, False],
        "i": [1, None, 3],
        "x": [2**40 + 1, None, -np.inf],
        "s": ["NA", None, "é"],
        "m.v": [4, 5, 6],
        "scaled": [-1, 0, 1],
    }
    assert frame.day[1] == pd.Timestamp("2020-03-01")


def test_r_dates_and_durations_are_days(r):
    (frame,) = frames_from_r(
        r("""data.frame(
          day = as.Date(c("9999-12-31", NA, "1600-01-01")),
          at = as.POSIXct(c("1970-01-02 09:00", NA, "1970-01-01 15:00"), tz = "Asia/Tokyo"),
          mins = as.difftime(c(90, NA, 1440), units = "mins"),
          weeks = as.difftime(c(1L, NA, -2L), units = "weeks")
        )""")
    )
    assert {name: values(evaluate_on(name, frame)) for name in frame} == {
        "day": [2932896, None, -135140],
        "at": [1, None, 0.25],
        "mins": [1 / 16, None, 1],
        "weeks": [7, None, -14],
    }


def test_labelled_and_64_bit_columns(r):
    bits = np.array([2**62 + 1, 7, np.iinfo(np.int64).min]).view(np.float64)
    (frame,) = frames_from_r(
        r(
            """
            labelled <- function(x, ...) structure(x, ..., class = "haven_labelled")
            structure(list(
              sex = labelled(c(2, 1, 9), labels = c(M = 1, F = 2, Refused = 9), na_values = 9),
              age = labelled(c(30, 998, 45), labels = c(Unknown = 998), na_range = c(990, 999)),
              id = structure(bits, class = "integer64")
            ), class = "data.frame", row.names = 1:3)
            """,
            bits=bits,
        )
    )
    assert values(frame.sex) == ["F", "M", None]
    assert list(frame.sex.cat.categories) == ["M", "F"]
    assert values(frame.age) == [30, None, 45]
    assert values(frame.id) == [2**62 + 1, 7, None]


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.Categorical([3, None, 1], [3, 1]), "factor(c(3, NA, 1), c(3, 1))"),
        (pd.array([1, None, 3], "Int8"), "c(1L, NA, 3L)"),
        ([2**31, 1, -(2**31)], "c(2^31, 1, -2^31)"),
        ([2**60 + 1, 2**60, 1], "c('1152921504606846977', '1152921504606846976', '1')"),
        (np.float32([0.5, np.nan, 2]), "c(0.5, NA, 2)"),
        (pd.to_timedelta([36, None, 0], unit="h"), "as.difftime(c(1.5, NA, 0), units = 'days')"),
        ([True, None, False], "c(TRUE, NA, FALSE)"),
        (["\"); stop('x", None, "é"], "c('\"); stop(\\'x', NA, '\\u00e9')"),
        ([1, "a", None], "c('1', 'a', NA)"),
        (pd.array([1, None, 3], "int64[pyarrow]"), "c(1L, NA, 3L)"),
        (pd.array([True, None, False], "bool[pyarrow]"), "c(TRUE, NA, FALSE)"),
    ],
)
def test_pandas_columns_arrive_in_r_as_an_r_user_would_write_them(r, column, expected):
    name = "a `b` + stop('é')"
    frame = frame_to_r(pd.DataFrame({name: column}).set_axis([5, 5, 1])).for_user()
    assert list(frame.names) == [name]
    assert r(f"identical(d[[1]], {expected})", d=frame)[0]


@pytest.mark.r("mice", "mitools")
def test_imputed_copies(r):
    r("imputed <- mice::mice(mice::nhanes, m = 3, maxit = 1, seed = 1, printFlag = FALSE)")
    listed = "lapply(1:3, mice::complete, data = imputed)"
    for code in ("imputed", listed, f"mitools::imputationList({listed})"):
        copies = frames_from_r(r(code))
        assert len(copies) == 3
        assert copies[2].bmi.tolist() == list(r("mice::complete(imputed, 3)$bmi"))


def test_other_objects_are_refused_by_class(r):
    with pytest.raises(sd.DataError, match="class 'lm'"):
        frames_from_r(r("lm(mpg ~ wt, mtcars)"))


def test_an_r_data_frame_serves_as_data(r, samples, tmp_path):
    panel, survey = samples
    panel.to_csv(tmp_path / "panel.csv", index=False)
    in_r = r("read.csv(path)", path=str(tmp_path / "panel.csv"))
    design = sd.Design(survey, weights="wt", cluster="psu")
    fits = [sd.estimate("y ~ x + z", data, design, learner="glm") for data in (panel, in_r)]
    assert fits[1].estimate == pytest.approx(fits[0].estimate, rel=1e-10)
