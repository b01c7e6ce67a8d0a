import json

import numpy as np
import pytest
from click.testing import CliRunner

import pysurvdml as sd
from benchmarks import _data, _run, _work
from benchmarks.__main__ import main
from benchmarks._rows import ROWS
from benchmarks._sides import SIDES

OURS = {"wall": 9.0, "cpu": 2.0, "megabytes": 600.0, "estimate": 1.0, "std_error": 0.1}
PEER = {"wall": 9.0, "cpu": 30.0, "megabytes": 1000.0, "estimate": 1.0, "std_error": 0.1}


@pytest.fixture
def measured(monkeypatch):
    """The sides that were asked for, with set figures in place of minutes of fitting."""
    names = []

    def run_once(self, name):
        names.append(name)
        return PEER if SIDES[name].peer else OURS

    monkeypatch.setattr(_run.Session, "_run_once", run_once)
    monkeypatch.setitem(_data.MAKERS, "1m", lambda: _data.large(100))
    return names


@pytest.fixture
def bench(tmp_path):
    return lambda *args: CliRunner().invoke(main, ["glm", "--folder", str(tmp_path), *args])


@pytest.fixture
def peer_present(monkeypatch):
    monkeypatch.setattr("benchmarks.__main__.obstacle", lambda side: None)


def test_every_side_belongs_to_a_row():
    assert {side for row in ROWS.values() for side in row.sides} == set(SIDES)


def test_sides_are_compared_on_cpu_time_and_memory(measured, peer_present, bench):
    output = bench().output
    assert "| glm | times as fast | 15 |" in output
    assert "| glm | memory ratio | 0.6 |" in output


def test_saved_figures_are_reused_when_asked_and_for_the_same_data(
    measured, peer_present, bench, monkeypatch
):
    def sides(*args):
        measured.clear()
        assert bench(*args).exit_code == 0
        return set(measured)

    both = {"glm, 1,000,000", "nonprobsvy"}
    assert sides() == both
    assert sides() == both
    assert sides("--reuse", "peers") == {"glm, 1,000,000"}
    assert sides("--reuse", "all") == set()
    monkeypatch.setitem(_data.MAKERS, "1m", lambda: _data.large(101))
    assert sides("--reuse", "all") == both


def test_a_newer_saved_format_is_refused(measured, peer_present, bench, tmp_path):
    (tmp_path / "nonprobsvy.json").write_text(json.dumps({"format": _run.FORMAT + 1}))
    result = bench("--reuse", "all")
    assert result.exit_code == 1
    assert "newer format" in result.output


def test_without_r_our_side_runs_and_the_peer_is_skipped(measured, bench, monkeypatch):
    monkeypatch.setenv("PATH", "")
    result = bench()
    assert result.exit_code == 0
    assert set(measured) == {"glm, 1,000,000"}
    assert "Skipped nonprobsvy: R is not installed." in result.output


def test_a_side_is_measured_in_a_fresh_process(tmp_path):
    session = _run.Session(tmp_path, tmp_path, "none")
    _data.save("100k", tmp_path)
    figures = session._run_once("glm, 100,000")
    assert abs(figures["estimate"] - 0.9) < 4 * figures["std_error"]  # 2 x 0.2 + 0.5
    assert min(figures["cpu"], figures["wall"], figures["megabytes"]) > 0


def test_replayed_predictions_give_the_direct_estimate():
    pair, learner = _data.large(500), sd.learners.GLM()
    found = {t.seed: learner._train(t).predict(rows) for t, rows in _work._training_sets(pair)}
    replayed = _work._estimate_from(pair, lambda task, rows: found[task.seed])
    direct = pair.estimate(learner, folds=5)
    np.testing.assert_allclose(replayed.estimate, direct.estimate, rtol=1e-10)
    np.testing.assert_allclose(_work._accuracy(pair, direct)["estimate"], direct.estimate)


@pytest.mark.r("survey")
@pytest.mark.parametrize(
    ("work", "pair", "learner", "errors"),
    [
        ("rake", lambda: _data.ten_margins(2000), "auto", 0.02),
        ("crosstabs", lambda: _data.questionnaire(2000, [3, 3], 2), "glm", 1),
    ],
)
def test_r_estimates_the_same_quantity(work, pair, learner, errors):
    ours, theirs = _work.whole_table(pair(), learner), _work.peer(work, pair())
    assert abs(ours["estimate"] - theirs["estimate"]) < errors * ours["std_error"]
