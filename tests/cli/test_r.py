"""Installation is tried only against repositories that these tests make on this machine."""

import shutil
import socket
import subprocess
import sys
import tarfile
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from pysurvdml._bridge.installation import PACKAGES, clash, find_rscript, outdated, rpy2_command
from pysurvdml._bridge.mending import check_packages
from pysurvdml.cli import main


def run(*arguments):
    return CliRunner().invoke(main, ["r", *arguments])


@pytest.fixture
def library(tmp_path, monkeypatch):
    monkeypatch.setenv("R_LIBS_USER", str(tmp_path / "library"))
    return tmp_path / "library"


def write_package(parent, name, version, code=None):
    """The source of an R package that holds nothing but `code`."""
    source = parent / name
    source.mkdir(parents=True)
    fields = f"Package: {name}\nVersion: {version}\n"
    (source / "DESCRIPTION").write_text(fields + "Title: Tiny\nDescription: None.\nLicense: MIT\n")
    (source / "NAMESPACE").write_text("exportPattern('.')\n" if code else "")
    if code:
        (source / "R").mkdir()
        (source / "R" / "code.R").write_text(code)
    return source


def publish(folder, current, archived=None):
    """A CRAN-like folder of empty packages, given as {name: version}."""
    contrib = folder / "src" / "contrib"
    for name, version in [*current.items(), *(archived or {}).items()]:
        shelf = contrib if current.get(name) == version else contrib / "Archive" / name
        shelf.mkdir(parents=True, exist_ok=True)
        with tarfile.open(shelf / f"{name}_{version}.tar.gz", "w:gz") as archive:
            archive.add(write_package(folder / version, name, version), name)
    entries = (f"Package: {name}\nVersion: {version}\n" for name, version in current.items())
    (contrib / "PACKAGES").write_text("\n".join(entries))
    return folder.as_uri()


@pytest.fixture
def repository(tmp_path):
    return publish(tmp_path / "cran", {"tinypkg": "1.0"})


@pytest.fixture(scope="module")
def clashing_pair(tmp_path_factory):
    """A library whose two packages have only the names and versions of the real ones."""
    sources, library = (tmp_path_factory.mktemp(name) for name in ("sources", "pair"))
    code = "SL.mean <- function(obsWeights) obsWeights\n"
    code += "SL.xgboost <- function(obsWeights) xgboost::xgboost(obsWeights)\n"
    pair = [("SuperLearner", "2.0-29", code), ("xgboost", "3.1.2.1")]
    folders = [write_package(sources, *package) for package in pair]
    command = ["R", "CMD", "INSTALL", "--no-test-load", "--no-byte-compile", "-l", library]
    subprocess.run([*command, *folders], check=True, capture_output=True)
    return library


@pytest.fixture
def clashing(clashing_pair, library, monkeypatch):
    monkeypatch.delenv("R_LIBS", raising=False)
    shutil.copytree(clashing_pair, library)


@pytest.mark.r("survey")
def test_check_reports_each_version():
    script = "cat(format(getRversion()), packageDescription('survey')$Version)"
    r_version, survey_version = subprocess.check_output(["Rscript", "-e", script]).decode().split()
    result = run("check")
    rows = {line.split()[0]: line.split()[1:3] for line in result.output.splitlines() if line}
    assert result.exit_code == 0
    assert (rows["R"], rows["survey"]) == ([r_version, "ok"], [survey_version, "ok"])
    assert rows["rpy2"][1] == "ok"
    assert set(PACKAGES) <= set(rows)


@pytest.mark.usefixtures("no_r")
def test_without_r():
    for command in (["check"], ["setup", "--dry-run"]):
        result = run(*command)
        assert result.exit_code == 1
        assert "apt install r-base-dev" in result.output


@pytest.mark.r()
def test_a_mismatched_rpy2_is_reported_and_would_be_replaced(monkeypatch, tmp_path):
    (tmp_path / "rpy2.py").write_text("raise AttributeError('undefined symbol: R_getVar')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    result = run("setup", "--only", "rpy2", "--dry-run")
    assert result.exit_code == 0
    assert "To install" in result.output
    assert "rpy2>=3.5.17" in result.output


def test_versions_decide_the_advice():
    assert "rpy2-rinterface<3.6.6" in rpy2_command("4.4.3")
    assert "rpy2-rinterface<3.6.6" not in rpy2_command("4.10.0")
    assert "0.4.5 or later" in outdated("hal9001", "0.4.3")
    assert outdated("gam", "1.22-1") is None


@pytest.mark.r()
def test_setup_installs_from_the_repository_that_r_has_set(library, repository, monkeypatch):
    profile = library.with_name("profile.R")
    profile.write_text(f"options(repos = c(CRAN = '{repository}'))\n")
    monkeypatch.setenv("R_PROFILE_USER", str(profile))
    result = run("setup", "--only", "packages", "tinypkg", "absentpkg")
    assert (library / "tinypkg" / "DESCRIPTION").is_file()
    assert result.exit_code == 1
    assert "could not install absentpkg" in result.output
    again = run("setup", "--only", "packages", "tinypkg")
    assert (again.exit_code, "To install" in again.output) == (0, False)


@pytest.mark.r()
def test_setup_gives_up_on_a_repository_that_does_not_answer(library, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{silent.getsockname()[1]}"
        command = ["setup", "--only", "packages", "--repos", address, "tinypkg"]
        refused = run(*command, "--keep-going")
        silent.listen()
        ignored = run(*command)
    assert (refused.exit_code, ignored.exit_code) == (0, 1)
    assert all(f"CRAN is out of reach at {address}" in one.output for one in (refused, ignored))
    assert not library.exists()


@pytest.mark.parametrize(
    ("wrapper", "engine", "clashes"),
    [
        ("2.0-29", "3.1.2.1", True),
        ("2.0-9", "10.0", True),
        ("2.0-29", "1.7.11.1", False),
        ("2.0-40", "3.1.2.1", False),
        ("2.0-100", "3.1.2.1", False),
        (None, "3.1.2.1", False),
    ],
)
def test_which_pairs_clash(wrapper, engine, clashes):
    assert bool(clash({"SuperLearner": wrapper, "xgboost": engine})) == clashes


@pytest.mark.r()
@pytest.mark.usefixtures("clashing")
def test_a_clashing_pair_fails_the_check_and_only_the_fits_that_need_it(python, monkeypatch):
    monkeypatch.setattr("pysurvdml.cli._r.PACKAGES", {"SuperLearner": "", "xgboost": ""})
    result = run("check", "--strict")
    assert result.exit_code == 1
    assert "SuperLearner  2.0-29     FAULT" in result.output
    refusal = python("""
        import pysurvdml as sd
        sd.r.Wrapper("SL.mean")._check("selection")
        try:
            sd.r.Wrapper("SL.xgboost")._check("selection")
        except sd.RError as error:
            print(error)
    """)
    assert "`pysurvdml r setup SuperLearner`" in refusal
    assert refusal in result.output


@pytest.mark.r("Matrix", "data.table", "jsonlite")
@pytest.mark.usefixtures("clashing")
@pytest.mark.parametrize(
    ("named", "offered", "expected"),
    [
        ("xgboost", "2.0-40", ["2.0-40", "3.1.2.1"]),
        ("SuperLearner", "2.0-29", ["2.0-29", "1.7.11.1"]),
    ],
)
def test_setup_updates_superlearner_or_else_takes_xgboost_back(tmp_path, named, offered, expected):
    repos = publish(tmp_path / "cran", {"SuperLearner": offered}, {"xgboost": "1.7.11.1"})
    assert run("setup", "--only", "packages", "--repos", repos, named).exit_code == 0
    assert [part.version for part in check_packages(["SuperLearner", "xgboost"])] == expected


@pytest.fixture
def no_r(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)


def touch(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(mode=0o755)
    return str(path)


@pytest.mark.skipif(sys.platform == "win32", reason="The launcher is a shell script.")
@pytest.mark.usefixtures("no_r")
def test_r_is_found_through_r_home_and_then_by_asking_r(tmp_path, monkeypatch):
    touch(tmp_path / "Rscript")  # Another installation's.
    touch(tmp_path / "R")
    (tmp_path / "R").write_text(f"#!/bin/sh\necho WARNING: a preamble\necho '{tmp_path}/my R'\n")
    asked, named = (touch(tmp_path / home / "bin" / "Rscript") for home in ("my R", "named"))
    assert find_rscript() == asked
    monkeypatch.setenv("R_HOME", str(tmp_path / "named"))
    assert find_rscript() == named


@pytest.mark.usefixtures("no_r")
def test_r_is_found_in_the_registry(tmp_path, monkeypatch):
    def open_key(key, name):
        if name not in key:
            raise FileNotFoundError(name)
        return nullcontext(key[name])

    def hive(*releases):
        return {r"Software\R-core\R": {v: {"InstallPath": str(tmp_path / v)} for v in releases}}

    registry = SimpleNamespace(
        HKEY_CURRENT_USER={},
        HKEY_LOCAL_MACHINE=hive("4.9.1", "4.10.0", "4.11.0 Pre-release"),
        OpenKeyEx=open_key,
        QueryInfoKey=lambda key: (len(key),),
        EnumKey=lambda key, index: list(key)[index],
        QueryValueEx=lambda key, name: (key[name],),
    )
    monkeypatch.setitem(sys.modules, "winreg", registry)
    machine = touch(tmp_path / "4.10.0" / "bin" / "Rscript.exe")
    user = touch(tmp_path / "4.1.3" / "bin" / "x64" / "Rscript.exe")
    assert find_rscript() == machine
    registry.HKEY_CURRENT_USER = hive("4.1.3")
    assert find_rscript() == user


def test_options_that_cannot_be_honoured():
    assert run("setup", "--dry-run", "--only", "rpy2", "survey").exit_code == 2
    assert run("setup", "--dry-run", "not a name").exit_code == 2
