"""as.numeric() of a column that came from a file with value labels."""

import pandas as pd
import pyreadstat
import pytest

import pysurvdml as sd
from pysurvdml._formulas.expressions import evaluate_on

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")


def read(folder, codes, labels):
    frame = pd.DataFrame({"q": codes * 5}, dtype=float)
    pyreadstat.write_sav(frame, folder / "q.sav", variable_value_labels={"q": labels})
    return sd.read(folder / "q.sav")


@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([0, 10, 5], {0: "Cold", 5: "Mild", 7: "Warm", 10: "Hot"}, [0, 10, 5]),
        ([1, 2], {1: "Yes", 2: "No"}, [1, 0]),
        ([1, 3], {1: "Yes", 2: "Perhaps", 3: "No"}, [1, 3]),
    ],
)
def test_words_give_their_codes_but_yes_and_no_give_1_and_0(tmp_path, codes, labels, expected):
    assert evaluate_on("as.numeric(q)", read(tmp_path, codes, labels)).tolist() == expected * 5


def test_a_refusal_is_never_averaged_as_its_code(tmp_path):
    data = read(tmp_path, [1, 2, 3, 99], {1: "Low", 2: "Middling", 3: "High", 99: "Refused"})
    with pytest.raises(sd.FormulaError, match=r"'Refused' is not on the scale.*missing_codes"):
        evaluate_on("as.numeric(q)", data)
