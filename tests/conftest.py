"""Fixtures for the real data, and the marker for tests that need R."""

import os
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
pytest_plugins = ["tests.r_fixtures"]


def pytest_configure(config):
    config.addinivalue_line("markers", "r(*packages): needs R, rpy2 and these R packages")


def pytest_runtest_setup(item):
    markers = list(item.iter_markers("r"))
    if not markers:
        return
    from pysurvdml._bridge.session import unavailable

    if reason := unavailable(*(package for marker in markers for package in marker.args)):
        if os.environ.get("PYSURVDML_REQUIRE_R") == "1":
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)


@pytest.fixture(scope="session")
def data_dir():
    folder = Path(os.environ.get("PYSURVDML_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("The real survey data is absent: set PYSURVDML_DATA to its folder.")
    return folder


@pytest.fixture
def jvs(data_dir):
    """Statistics Poland's voluntary job offers database, and its Job Vacancy Survey."""
    paths = (data_dir / "jvs_admin" / name for name in ("admin.csv", "jvs.csv"))
    return tuple(pd.read_csv(path, dtype={"region": str}) for path in paths)


@pytest.fixture
def nhanes(data_dir):
    return pd.read_csv(data_dir / "nhanes" / "nhanesraw.csv.gz", low_memory=False)
