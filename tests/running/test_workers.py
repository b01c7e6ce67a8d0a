"""Work shared between the caller and its workers, in a fresh process that has not started R."""

import subprocess
import sys
import textwrap

import pytest

from tests.conftest import ROOT

PRELUDE = """
import os, signal, sys, time
from functools import partial
from pathlib import Path
import psutil
from pysurvdml._running.workers import Pool, share_out

signal.signal(signal.SIGINT, signal.default_int_handler)

def results(tasks, n_jobs=2):
    found = []
    share_out(iter(tasks), Pool(n_jobs), found.append)
    return found

def fail():
    raise ValueError("no fit")

def announce_and_sleep(folder):
    Path(folder, str(os.getpid())).touch()
    time.sleep(600)

def after_a_worker_starts(folder, then):
    while not os.listdir(folder):
        time.sleep(0.02)
    then()
"""


def run(code, *arguments):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code), *map(str, arguments)]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (0, "")
    return ended.stdout.splitlines()


def test_the_caller_is_one_of_the_processes_and_its_worker_is_kept():
    assert run("""
        first, second = (set(results([os.getpid] * 20)) for _ in range(2))
        print(len(first), os.getpid() in first, second - {os.getpid()} == first - {os.getpid()})
        print(sorted(results(partial(pow, n, 2) for n in range(50))) == [n * n for n in range(50)])
        print(results([os.getpid] * 2, 1) == [os.getpid()] * 2)
        print(results([], 2))
    """) == ["2 True True", "True", "True", "[]"]


@pytest.mark.r
def test_a_caller_that_holds_r_leaves_the_work_to_workers():
    assert run("""
        from pysurvdml._bridge.session import require
        require()
        print(os.getpid() in results([os.getpid] * 10))
    """) == ["False"]


def test_one_answer_and_a_whole_checkpoint_when_the_caller_fits_too(tmp_path):
    assert run(
        """
        import pysurvdml as sd
        from tests.support import make_pair
        fit = partial(make_pair().fit, learner=sd.learners.HAL(1), folds=sd.CrossFit(3, repeats=2))
        alone, shared = fit(progress=False), fit(n_jobs=2, checkpoint=sys.argv[1], progress=False)
        print(alone.predictions().equals(shared.predictions()), alone.warnings == shared.warnings)
        """,
        tmp_path,
    ) == ["True True"]
    assert len(list(tmp_path.glob("*.npz"))) == 12


def test_a_failure_in_a_worker_ends_the_work_and_the_next_call_succeeds():
    assert run("""
        from itertools import chain, repeat
        try:
            results(chain([fail], repeat(partial(time.sleep, 0.01))))
        except ValueError as error:
            print(error)
        print(results([int, int]))
    """) == ["no fit", "[0, 0]"]


@pytest.mark.parametrize("cause", ["fail", "partial(os.kill, os.getpid(), signal.SIGINT)"])
def test_a_failure_or_ctrl_c_in_the_caller_leaves_no_worker(cause, tmp_path):
    assert run(
        f"""
        folder = sys.argv[1]
        try:
            results([
                partial(announce_and_sleep, folder), partial(after_a_worker_starts, folder, {cause})
            ])
        except (ValueError, KeyboardInterrupt):
            print([psutil.pid_exists(int(name)) for name in os.listdir(folder)])
        """,
        tmp_path,
    ) == ["[False]"]


def test_a_worker_that_died_while_idle_is_replaced():
    assert run("""
        (worker,) = results([os.getpid])
        os.kill(worker, signal.SIGKILL)
        while psutil.pid_exists(worker):
            time.sleep(0.02)
        print(results([os.getpid])[0] not in (worker, os.getpid()))
    """) == ["True"]


def test_a_worker_that_dies_at_work_gives_our_error():
    assert run("""
        from pysurvdml import LearnerError
        try:
            results([partial(os._exit, 1)])
        except LearnerError as error:
            print("checkpoint" in str(error))
    """) == ["True"]


def test_a_worker_that_grows_is_kept_without_a_warning():
    """R's packages add hundreds of megabytes to a worker, which loky would take for a leak."""
    assert run("""
        def grow():
            from joblib.externals.loky import process_executor as own
            own._MEMORY_LEAK_CHECK_DELAY = 0
            sys.ballast = b"x" * (own._MAX_MEMORY_LEAK_SIZE + 20_000_000)
            return os.getpid()

        found = []
        share_out(iter([os.getpid, grow, os.getpid]), Pool(2, may_start_r=True), found.append)
        share_out(iter([grow] * 2 + [os.getpid] * 4), Pool(2, may_start_r=True), found.append)
        print(len(set(found)) <= 2)
    """) == ["True"]
