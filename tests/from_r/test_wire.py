"""What crosses to the R package, held to R's own reading of it."""

import numpy as np
import pytest

from pysurvdml._base.wording import Code, method, option
from pysurvdml._bridge.convert import NA_INTEGER
from pysurvdml._from_r import wire
from pysurvdml._from_r.wording import R

VALUES = {
    "list(a = NULL, b = list())": {"a": None, "b": []},
    "c(0.1, NaN, -Inf, 2^53 - 1)": np.array([0.1, np.nan, -np.inf, 2**53 - 1]),
    "c(1L, NA)": np.array([1, NA_INTEGER], np.int32),
    "2^31": 2**31,
    "matrix(1:6, 2, byrow = TRUE)": np.arange(1, 7).reshape(2, 3),
    "c(TRUE, FALSE)": [True, False],
    'c("NA", "", "\\u00e9\\n")': ["NA", "", "é\n"],
    'list("a", 1L, list(x = numeric()))': ["a", 1, {"x": np.empty(0)}],
    'structure(list(n = 3L), class = "own")': wire.Classed("own", {"n": 3}),
}


@pytest.mark.r
@pytest.mark.parametrize("code", VALUES)
def test_r_reads_what_is_written(code, tmp_path):
    from rpy2.robjects import r

    (tmp_path / "value").write_bytes(wire.dumps(VALUES[code]))
    assert r(f"function(path) identical(readRDS(path), {code})")(str(tmp_path / "value"))[0]


@pytest.mark.r
def test_what_r_writes_is_read(tmp_path):
    from rpy2.robjects import r

    code = """list(m = matrix(1:6, 2), ok = TRUE, none = NULL, parts = list("a", 0.1),
                   held = structure(list(7L), class = "opaque"))"""
    file = tmp_path / "value"
    r(f"function(path) saveRDS({code}, path, version = 2, compress = FALSE)")(str(file))
    found = wire.loads(file.read_bytes(), str)
    expected = {"m": [[1, 3, 5], [2, 4, 6]], "ok": [True], "none": None}
    np.testing.assert_equal(found, expected | {"parts": [["a"], [0.1]], "held": "7"})


@pytest.mark.parametrize(
    ("template", "in_r"),
    [
        (option("missing", "drop"), 'missing = "drop"'),
        (option("missing", Code("pysurvdml.r.Mice()")), "missing = impute_mice()"),
        (option("by"), "`by`"),
        (option("progress", True), "progress = TRUE"),
        (option("lonely_psu", "adjust", of="Design"), 'options(survey.lonely.psu = "adjust")'),
        (option("cluster", "psu", of="Design"), "svydesign(ids = ~psu)"),
        (option("repeats", 5, of="CrossFit"), "cross_fit(repeats = 5)"),
        (option("folds", 2, of="Stack"), 'survdml_learner("Stack", folds = 2)'),
        (
            option("count", {"sex": ["M", "F"]}, of="from_cells"),
            'design_from_cells(count = list(sex = c("M", "F")))',
        ),
        (method("Design.from_cells"), "design_from_cells()"),
        (method("table"), "crosstab()"),
    ],
)
def test_messages_are_in_r_s_spelling(template, in_r):
    assert R.fill(template) == in_r
