"""What the package promises as a whole: its names, its imports, its docs and its wheel."""

import ast
import doctest
import importlib
import inspect
import os
import re
import subprocess
import sys
import zipfile

import pytest

import pysurvdml as sd
from tests.conftest import ROOT

PUBLIC = {
    "pysurvdml": "CrossFit DataError Design DesignError FormulaError LearnerError OptionError "
    "OverlapError RError Result StorageError SurvDMLError SurvDMLWarning __version__ datasets "
    "compare estimate learners quantile r read regress simulation",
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


@pytest.mark.parametrize("name", ["_designs.design", "_entry_points", "_postestimation.analysis"])
def test_docstring_examples_run(name):
    results = doctest.testmod(importlib.import_module(f"pysurvdml.{name}"))
    assert results.attempted
    assert not results.failed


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
