"""Installation is tried only against repositories that these tests make on this machine."""

import socket
import subprocess
import tarfile

import pytest
from click.testing import CliRunner

from pysurvdml._bridge.installation import PACKAGES, outdated, rpy2_command
from pysurvdml.cli import main


def run(*arguments):
    return CliRunner().invoke(main, ["r", *arguments])


@pytest.fixture
def library(tmp_path, monkeypatch):
    monkeypatch.setenv("R_LIBS_USER", str(tmp_path / "library"))
    return tmp_path / "library"


@pytest.fixture
def repository(tmp_path):
    """A CRAN-like folder that holds one empty package."""
    source, contrib = tmp_path / "tinypkg", tmp_path / "cran" / "src" / "contrib"
    source.mkdir()
    contrib.mkdir(parents=True)
    fields = "Package: tinypkg\nVersion: 1.0\n"
    (source / "DESCRIPTION").write_text(fields + "Title: Tiny\nDescription: None.\nLicense: MIT\n")
    (source / "NAMESPACE").touch()
    (contrib / "PACKAGES").write_text(fields)
    with tarfile.open(contrib / "tinypkg_1.0.tar.gz", "w:gz") as archive:
        archive.add(source, "tinypkg")
    return (tmp_path / "cran").as_uri()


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


def test_without_r(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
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


def test_options_that_cannot_be_honoured():
    assert run("setup", "--dry-run", "--only", "rpy2", "survey").exit_code == 2
    assert run("setup", "--dry-run", "not a name").exit_code == 2
