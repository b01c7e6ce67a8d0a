"""What the package promises as a whole: its names, its imports, its docs and its wheel."""

import ast
import dataclasses
import doctest
import functools
import importlib
import inspect
import os
import re
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._harmonising.comparison import Comparison
from tests.conftest import ROOT

PUBLIC = {
    "pysurvdml": "CrossFit DataError Design DesignError FormulaError LearnerError OptionError "
    "OverlapError RError Result StorageError SurvDMLError SurvDMLWarning __version__ datasets "
    "compare estimate learners quantile r read read_samples regress simulation",
    "pysurvdml.learners": "GLM HAL Smooth Stack XGBoost",
    "pysurvdml.r": "HAL9001 Mice SuperLearner Wrapper draw inclusion_probabilities "
    "joint_probabilities",
    "pysurvdml.simulation": "Method Population Sample Scenario Study example paper_population "
    "paper_scenario run",
    "pysurvdml.datasets": "SyntheticNatsal SyntheticQuestionnaire synthetic_natsal "
    "synthetic_questionnaire",
}
SOURCES = sorted((ROOT / "pysurvdml").rglob("*.py"))
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("package", PUBLIC)
def test_the_public_names_are_these_and_documented(package):
    module = importlib.import_module(package)
    assert sorted(module.__all__) == sorted(PUBLIC[package].split())
    for name in module.__all__:
        assert getattr(module, name).__doc__
        assert re.search(rf"[`.]{name}`", API), name


def test_the_reference_has_every_argument_and_member():
    arguments = list(inspect.signature(sd.estimate).parameters)[3:]
    members = [name for name in dir(sd.Result) if not name.startswith("_")]
    assert [name for name in arguments + members if not re.search(rf"[`.]{name}[`(]", API)] == []


def test_importing_and_a_parametric_fit_load_no_heavy_engine():
    code = """
import sys, pysurvdml as sd
pair = sd.simulation.example()
sd.r.SuperLearner(), sd.learners.XGBoost()
sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
print([name for name in ("xgboost", "matplotlib", "rpy2") if name in sys.modules])
"""
    assert python("-c", code).strip() == "[]"


def test_only_the_bridge_imports_rpy2():
    for path in SOURCES:
        imported = [
            getattr(node, "module", None) or node.names[0].name
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        assert path.parent.name == "_bridge" or not any(n.startswith("rpy2") for n in imported), (
            path
        )


def documented_objects():
    """Each public function and class with its public members, by the name that a user types."""
    classes = {"Comparison": Comparison}  # compare() returns it.
    found = {}
    for package in PUBLIC:
        module = importlib.import_module(package)
        for name in module.__all__:
            value, short = getattr(module, name), f"{package}.{name}".removeprefix("pysurvdml.")
            if inspect.isfunction(value):
                found[short] = value
            elif inspect.isclass(value) and not issubclass(value, Exception):
                classes[short] = value
    for short, kind in classes.items():
        found[short] = kind
        for name in dir(kind):
            member = inspect.getattr_static(kind, name)
            member = member.__func__ if isinstance(member, classmethod | staticmethod) else member
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("pysurvdml")
            if is_ours and not name.startswith("_") and member not in found.values():
                found[f"{short}.{name}"] = member
    return found


DOCUMENTED = documented_objects()
# The package hands these to the user, who never calls them.
RETURNED = {"Result", "Comparison", "simulation.Study", "simulation.Sample"}
RETURNED |= {"datasets.SyntheticNatsal", "datasets.SyntheticQuestionnaire"}
# What an example that holds each text needs from R.
R_PACKAGES = {
    r"SuperLearner|Wrapper": "SuperLearner",
    r"HAL9001": "hal9001",
    r"Mice": "mice",
    r"\b(draw|inclusion_probabilities|joint_probabilities)\(": "sampling",
    r"rpy2|Rscript|\.(to|from)_(r|rds|survey)\(": "survey",
}


def sections(value):
    """A numpydoc docstring's sections, by their headings."""
    pieces = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.MULTILINE)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True))


def entries(section):
    """The names that a section describes."""
    heads = re.findall(r"^(\S[^:\n]*)", section, flags=re.MULTILINE)
    return {name for head in heads for name in re.findall(r"\w+", head)}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_public_docstring_is_complete(name):
    value = DOCUMENTED[name]
    assert inspect.getdoc(value), "It has no docstring."
    if isinstance(value, property | functools.cached_property):
        return
    found, signature = sections(value), inspect.signature(value)
    described = entries(found.get("Parameters", ""))
    if inspect.isclass(value):
        described |= entries(found.get("Attributes", ""))
    arguments = {each for each in signature.parameters if not each.startswith("_")}
    if name in RETURNED and not dataclasses.is_dataclass(value):
        arguments = set()
    faults = [f"Parameters lacks {each}" for each in arguments - described - {"self", "cls"}]
    returns = inspect.isfunction(value) and signature.return_annotation not in (None, "None")
    if returns and not found.keys() & {"Returns", "Yields"}:
        faults.append("It has no Returns")
    if name not in RETURNED and ">>>" not in found.get("Examples", ""):
        faults.append("It has no Examples")
    assert not faults


def examples():
    for name, value in DOCUMENTED.items():
        text = inspect.getdoc(value) or ""
        if code := "".join(each.source for each in doctest.DocTestParser().get_examples(text)):
            needed = [package for sign, package in R_PACKAGES.items() if re.search(sign, code)]
            yield pytest.param(
                name, text, id=name, marks=[pytest.mark.r(*needed)] if needed else []
            )


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
@pytest.mark.parametrize(("name", "text"), list(examples()))
def test_a_public_example_gives_what_it_shows(name, text, tmp_path, monkeypatch):
    """An example may assume the usual `sd`, `np` and `pd`, and the names of its own module."""
    monkeypatch.chdir(tmp_path)
    value = DOCUMENTED[name]
    module = inspect.getmodule(getattr(value, "fget", None) or getattr(value, "func", value))
    names = vars(module) | {"sd": sd, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_the_wheel_holds_everything_and_runs_the_demo_elsewhere(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    shipped = {path.name for path in (site / "pysurvdml").rglob("*")}
    needed = [
        *(ROOT / "r_helpers").glob("*.R"),
        *(ROOT / "pysurvdml/reporting/templates").iterdir(),
    ]
    assert {path.name for path in needed} <= shipped
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert python("-c", "import pysurvdml; print(pysurvdml.__file__)", **outside).startswith(
        str(site)
    )
    assert "dr2 (debiased)" in python("-m", "pysurvdml", "demo", **outside)
