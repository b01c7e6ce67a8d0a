"""A program written against an earlier release keeps working. Each wrote what these expect."""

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
RELEASES = {
    name: json.loads((STORED / f"release-{name}.json").read_text())
    for name in ("4ca02d2", "895ecff")
}
OWN_DEGREES_OF_FREEDOM = {
    ("4ca02d2", "kim_haziza"),  # A domain that misses a cluster has fewer than the whole design.
    ("895ecff", "panel clusters"),  # The plain mean's come from its own weights, not from 1/p.
}


def accepts_the_same_calls(now, released):
    """Parameters keep their names, places and defaults. One may gain a default, or be added."""
    defaults = {name: default for name, _, default in now}
    positional = [one[:2] for one in released if one[1].startswith("POSITIONAL")]
    added = [one for one in now if one[0] not in [name for name, *_ in released]]
    return (
        [one[:2] for one in now[: len(positional)]] == positional
        and all(
            name in defaults and old in ("required", defaults[name]) for name, _, old in released
        )
        and all(kind.startswith("VAR") or default != "required" for _, kind, default in added)
    )


@pytest.mark.parametrize("release", RELEASES)
def test_every_public_name_and_argument_is_kept(release):
    now, released = cases.interface(), RELEASES[release]["interface"]
    assert released.keys() <= now.keys()
    for name, parameters in released.items():
        assert parameters is None or accepts_the_same_calls(now[name], parameters), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_is_kept(release):
    now = cases.flags()
    for flag, released in RELEASES[release]["flags"].items():
        assert now[flag]["takes"] == released["takes"], flag
        assert set(released["choices"]) <= set(now[flag]["choices"]), flag


@pytest.mark.parametrize("name", cases.ANALYSES)
def test_seeded_numbers_are_kept(name):
    now = cases.numbers(name)
    for release in ["895ecff"] if name in cases.ADDED_IN_SECOND_RELEASE else RELEASES:
        released = RELEASES[release]["numbers"][name]
        assert (now["columns"], now["rows"]) == (released["columns"], released["rows"])
        for part in released.keys() - {"columns", "rows"}:
            found, expected = now[part], released[part]
            if part == "numbers" and (release, name) in OWN_DEGREES_OF_FREEDOM:
                found, expected = (np.reshape(one, (-1, 5))[:, :2] for one in (found, expected))
            np.testing.assert_allclose(found, expected, 1e-6, 1e-12, err_msg=f"{release}: {part}")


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
