"""What a run says of its progress. A made-up clock stands in for the hours."""

import sys
from functools import partial
from types import SimpleNamespace

import pytest

from pysurvdml._running import progress
from pysurvdml._running.runner import Workers
from tests.support import make_pair


@pytest.fixture
def log_of(monkeypatch, capsys):
    """The lines of a call whose stages have `jobs` jobs, each of which takes `seconds`."""
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "monotonic", lambda: clock.now)

    def run(jobs, seconds, wanted=None, stored=0, stages=1):
        def task():
            clock.now += seconds

        workers = Workers.checked(1, None, wanted, preload="os", may_start_r=False)
        for _ in range(stages):
            tasks = dict.fromkeys(range(jobs), partial(partial, task))
            workers.run(tasks, dict.fromkeys(range(stored)), lambda *_: None, "Fitting", "fit")
        out, err = capsys.readouterr()
        assert not out
        return err.splitlines()

    return run


def test_a_long_run_logs_the_time_left_and_its_end(log_of):
    assert log_of(7, 10) == [
        "Fitting: 3/7 fits (42%) after 30 s; about 40 s left.",
        "Fitting: 6/7 fits (85%) after 60 s; about 10 s left.",
        "Fitting: 7/7 fits (100%) after 70 s.",
    ]


def test_stored_fits_do_not_flatter_the_pace(log_of):
    first = log_of(100, 600, stored=90)[0]
    assert first == "Fitting: 91/100 fits (91%) after 10 min; about 1 h 30 min left."


def test_short_stages_add_up_to_a_long_run(log_of):
    assert log_of(2, 10, stages=1) == []
    assert log_of(2, 10, stages=2)[0] == "Fitting: 1/2 fits (50%) after 10 s; about 10 s left."


def test_hours_of_quick_fits_leave_a_short_log_and_false_leaves_none(log_of):
    assert 7 * 12 <= len(log_of(420, 60)) < 120  # At least a line in five minutes.
    assert log_of(420, 60, wanted=False) == []


def test_a_terminal_gets_a_bar_in_place_of_lines(log_of, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%|" in log_of(7, 10, wanted=True)[-1]


def test_a_short_analysis_is_silent_unless_asked(log_of, capsys):
    pair = make_pair()
    pair.fit(folds=5)
    assert capsys.readouterr() == ("", "")
    pair.fit(folds=5, progress=True)
    assert capsys.readouterr() == (
        "",
        "Fitting: 0/10 fits (0%).\nFitting: 10/10 fits (100%) after 0 s.\n",
    )
