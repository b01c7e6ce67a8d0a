"""Advice names flags that exist, and works when it is followed."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import pytest

import pysurvdml as sd
from pysurvdml._base.wording import Code, method, option
from pysurvdml.cli import _compare, _estimate, _simulate
from pysurvdml.cli._wording import worded
from tests.conftest import ROOT

COMMANDS = (_estimate.estimate, _compare.compare, _simulate.simulate)
FLAGS = {
    flag: each
    for command in COMMANDS[::-1]
    for each in command.params
    for flag in (*each.opts, *each.secondary_opts)
}
# The functions that the command line calls. An option of any other may be for Python alone.
CALLED = {
    *("estimate", "quantile", "regress", "read", "read_samples", "compare", "data", "reference"),
    *("Design", "CrossFit", "from_cells", "from_margins", "calibrate"),
}
ARGUMENTS = {
    name
    for function in (sd.estimate, sd.quantile, sd.regress)
    for name in inspect.signature(function).parameters
}
HELPERS = {"option": "estimate", "read_option": "read", "own_option": "read_samples"}


def options_in_the_source():
    """(name, of, value) for each option that a message names in so many words."""
    for path in sorted((ROOT / "pysurvdml").rglob("*.py")):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and getattr(call.func, "id", None) in HELPERS:
                given = [
                    each.value if isinstance(each, ast.Constant) else None for each in call.args
                ]
                ofs = [each.value for each in call.keywords if each.arg == "of"]
                of = getattr(ofs[0], "value", None) if ofs else HELPERS[call.func.id]
                if given and given[0] and isinstance(of, str):
                    yield given[0], of, (given[1] if len(given) > 1 else None)


def test_each_option_in_a_message_is_a_flag_that_takes_that_value():
    found, faults = set(options_in_the_source()), []
    assert len(found) > 20
    for name, of, value in found:
        if of == "estimate" and name not in ARGUMENTS:
            continue
        text = worded(option(name, value, of=of))
        flags = re.findall(r"--[a-z-]+", text)
        if (of.removeprefix("Design.") in CALLED and not flags) or not FLAGS.keys() >= set(flags):
            faults.append((name, of, text))
        elif (
            value is not None and flags and (choices := getattr(FLAGS[flags[0]].type, "choices", 0))
        ):
            assert shlex.split(text)[1] in choices, text
    assert faults == []


@pytest.mark.parametrize(
    ("placeholder", "typed"),
    [
        (option("missing", "drop"), "--missing drop"),
        (option("missing", Code("Mice(m=20)")), '--missing "Mice(m=20)"'),
        (option("cluster"), "--data-cluster"),
        (option("trim", 5, of="augment"), "--trim 5"),
        (option("cluster", "psu", of="Design"), "--cluster psu"),
        (option("mse", False, of="Design"), "--no-mse"),
        (option("by", ["sex", "age band"]), '--by sex --by "age band"'),
        (option("method", "linear", of="calibrate"), "--calibration-method linear"),
        (option("probs", (0.1, 0.9), of="quantile"), "--probs 0.1 --probs 0.9"),
        (option("count", {"sex": ["M", "F"]}, of="from_cells"), "--count sex=M,F"),
        (option("decimal", ",", of="reference"), "--reference-option decimal=,"),
        (option("sep", ";", of="data.stack.may"), '--data-option "may:sep=;"'),
        (option("skip_rows", [], of="margins"), "--margins-option skip_rows="),
        (option("labels", False, of="data"), "--data-option labels=false"),
        (option("max_depth", 3, of="XGBoost"), "XGBoost(max_depth=3)"),
        (method("Design.from_margins"), "--margins"),
        (method("vcov"), "vcov() (in Python)"),
    ],
)  # fmt: skip
def test_how_an_option_is_typed(placeholder, typed):
    assert worded(placeholder) == typed


BASE = "estimate --learner glm --formula 'y ~ sex'"
PANEL, SURVEY = "--data panel.csv", "--reference survey.dta --weights wt"
AMBIGUOUS = 'F,"1,250"\nM,"2,500"\n' * 20
MARGINS = 'sex,F,"51,250"\nsex,M,"48,750"\n'
UNDECIDED = 'F,Yes\nM,No\nF,"Don\'t know, sorry"\nM,Yes\nF,No\n' * 20


@pytest.mark.parametrize(
    ("text", "flags", "flag"),
    [
        (f"sex,y\n{AMBIGUOUS}", f"--data a.csv {SURVEY}", "--data-option"),
        (f"sex,y\n{AMBIGUOUS}", f"--stack panel.csv --stack a.csv {SURVEY}", "--data-option"),
        (f"sex,w\n{AMBIGUOUS}", f"{PANEL} --reference a.csv --weights w", "--reference-option"),
        (f"variable,level,value\n{MARGINS}", f"{PANEL} --margins a.csv", "--margins-option"),
        (f"sex,y\n{UNDECIDED}", f"--data a.csv {SURVEY} --missing drop", "--missing-codes"),
    ],
)  # fmt: skip
def test_advice_about_a_file_works_when_it_is_pasted(samples, shell, text, flags, flag):
    Path("a.csv").write_text(text)
    refused = shell(f"{BASE} {flags}")
    assert refused.exit_code == 1
    advice = re.search(rf"""{flag} (?:'(?:[^']|'"'"')*'|"[^"]*"|\S+?=\S)""", refused.stderr)[0]
    followed = shell(f"{BASE} {flags} {advice}")
    assert followed.exit_code == 0, followed.stderr
