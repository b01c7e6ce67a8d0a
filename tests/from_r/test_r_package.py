"""The R package, installed by its own command, with rpy2 out of reach."""

import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdml as sd
from pysurvdml._bridge.installation import find_rscript
from pysurvdml._bridge.mending import check_packages
from pysurvdml.cli import main
from tests.conftest import ROOT

PACKAGE = ROOT / "r_helpers" / "survdml"


def skip(reason):
    if os.environ.get("PYSURVDML_REQUIRE_R") == "1":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def test_the_two_packages_have_one_version():
    description = (PACKAGE / "DESCRIPTION").read_text(encoding="utf-8")
    assert re.search(r"^Version: (.*)$", description, re.MULTILINE)[1] == sd.__version__


def test_each_method_of_a_result_has_its_function_in_r():
    in_r = set(re.findall(r"\w+", (PACKAGE / "NAMESPACE").read_text(encoding="utf-8")))
    otherwise = {"estimate", "std_error", "conf_int", "table", "to_rds"}
    otherwise |= {"notes", "warnings", "settings"}  # Elements of the R object.
    assert {name for name in dir(sd.Result) if not name.startswith("_")} - in_r == otherwise


def fits_in_python():
    pair = sd.simulation.example(2)
    samples = ("smokes ~ age + sex + education", pair.panel, pair.design)
    default = sd.estimate(*samples, by="sex", folds=2, seed=1)
    options = sd.estimate(
        *samples, selection="log(age) + education", subset="age >= 30", population_size=200_000,
        domain_size=160_000, learner="glm", folds=sd.CrossFit(3, repeats=2), level=0.9, seed=7,
    )  # fmt: skip
    return pd.concat([default.tidy(), options.tidy()], ignore_index=True)


def test_it_installs_gives_python_s_numbers_and_passes_its_own_tests(tmp_path):
    """One test does all three, since starting R and Python costs most of the time."""
    if find_rscript() is None:
        skip("R is not installed.")
    for needed in check_packages(["generics", "processx", "survey", "testthat"]):
        if needed.problem:
            skip(f"{needed.name}: {needed.problem}")
    library = tmp_path / "library"
    installed = CliRunner().invoke(main, ["r", "install", "--library", str(library)])
    assert installed.exit_code == 0, installed.output
    assert (library / "survdml" / "python.txt").read_text().strip() == sys.executable

    (tmp_path / "rpy2.py").write_text("raise ImportError('The R package must not need rpy2.')")
    variables = {name: text for name, text in os.environ.items() if name != "SURVDML_PYTHON"}
    variables["PYTHONPATH"] = os.pathsep.join([str(tmp_path), str(ROOT)])
    variables["R_LIBS"] = os.pathsep.join([str(library), os.environ.get("R_LIBS", "")])
    tests = shutil.copytree(PACKAGE / "tests" / "testthat", tmp_path / "tests")
    command = [find_rscript(), ROOT / "tests" / "from_r" / "run_in_r.R", tests, tmp_path]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr

    in_r = sd.read(tmp_path / "estimates.rds")
    pd.testing.assert_frame_equal(in_r, fits_in_python(), check_dtype=False, rtol=1e-9)
    if reasons := (tmp_path / "skipped.txt").read_text().splitlines():
        skip(f"The rest passed, but testthat skipped some tests. {'; '.join(reasons)}")
