"""A program written against release 4ca02d2 keeps working. That release wrote what these expect."""

import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

from pysurvdml.cli import main
from tests.conftest import ROOT
from tests.release import cases
from tests.support import numbers_from_r

STORED = ROOT / "tests" / "stored"
RELEASED = json.loads((STORED / "release-4ca02d2.json").read_text())
# Corrected since: a domain that misses a cluster has fewer than the whole design.
OWN_DEGREES_OF_FREEDOM = {"kim_haziza"}


def test_every_public_name_and_argument_is_kept():
    now = cases.interface()
    assert RELEASED["interface"].keys() <= now.keys()
    for name, released in RELEASED["interface"].items():
        if released is not None:
            positional = [one for one in released if one[1].startswith("POSITIONAL")]
            assert now[name][: len(positional)] == positional, name
            assert [one for one in released if one not in now[name]] == [], name
            added = [one for one in now[name] if one not in released]
            assert [one for one in added if one[2] == "required"] == [], name


def test_every_flag_is_kept():
    now = cases.flags()
    for flag, released in RELEASED["flags"].items():
        assert now[flag]["takes"] == released["takes"], flag
        assert set(released["choices"]) <= set(now[flag]["choices"]), flag


@pytest.mark.parametrize("name", cases.ANALYSES)
def test_seeded_numbers_are_kept(name):
    now, released = cases.numbers(name), RELEASED["numbers"][name]
    assert (now["columns"], now["rows"]) == (released["columns"], released["rows"])
    if name in OWN_DEGREES_OF_FREEDOM:
        now["numbers"], released["numbers"] = (
            np.reshape(one["numbers"], (-1, 5))[:, :2] for one in (now, released)
        )
    for part in ("numbers", "vcov", "sensitivity"):
        np.testing.assert_allclose(now[part], released[part], rtol=1e-6, atol=1e-12)


def assert_holds(now, released):
    """`now` may have more keys than `released`, and nothing else may differ."""
    if isinstance(released, dict):
        for key in released.keys() - {"format_version", "version", "notes", "warnings"}:
            assert_holds(now[key], released[key])
    elif isinstance(released, list):
        for pair in zip(now, released, strict=True):
            assert_holds(*pair)
    else:
        assert now == (pytest.approx(released) if isinstance(released, float) else released)


def run_configuration(folder, *flags):
    config = shutil.copytree(STORED / "configuration-1", folder / "run") / "analysis.toml"
    done = CliRunner().invoke(main, ["estimate", "--config", str(config), *flags])
    assert done.exit_code == 0, done.output
    return done.stdout


def test_a_stored_configuration_gives_the_stored_output(tmp_path):
    output = json.loads(run_configuration(tmp_path, "--format", "json"))
    assert_holds(output, json.loads((STORED / "estimates-1.json").read_text()))


@pytest.mark.r
def test_a_saved_r_list_has_all_that_the_stored_one_has(tmp_path):
    run_configuration(tmp_path, "--learner", "glm", "--save", str(tmp_path / "now.rds"))
    same = numbers_from_r(f"""
        now <- readRDS("{tmp_path / "now.rds"}")
        released <- readRDS("{STORED / "result-1.rds"}")
        parts <- c("format", "estimates", "totals", "vcov", "ensemble")
        c(
          all(names(released) %in% names(now)),
          isTRUE(all.equal(now[parts], released[parts])),
          isTRUE(all.equal(now$settings[names(released$settings)], released$settings))
        )
    """)
    assert list(same) == [1, 1, 1]
