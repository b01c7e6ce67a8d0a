"""`executor=`: threads, the standard library's processes, loky, and a real Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from joblib.externals import loky
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import pysurvdml as sd
from pysurvdml._running.executors import send_out
from pysurvdml._running.parcels import Shared
from tests.support import make_pair

PAIR = make_pair()
forks = pytest.mark.skipif(sys.platform != "linux", reason="Forking is safe only on Linux.")


def forked():
    return ProcessPoolExecutor(2, multiprocessing.get_context("fork"))


def with_step(function):
    return {"outcome_learner": make_pipeline(FunctionTransformer(function), LinearRegression())}


def assert_same(fit, other):
    assert fit.tidy().equals(other.tidy())
    assert fit.warnings == other.warnings


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "make",
    [
        partial(ThreadPoolExecutor, 3),
        pytest.param(forked, marks=forks),
        partial(loky.ProcessPoolExecutor, 1),
    ],
    ids=["threads", "processes", "loky"],
)
def test_the_answer_and_the_warnings_are_those_of_one_process(make):
    options = with_step(lambda x: warnings.warn(f"{len(x)} rows", stacklevel=1) or x) | {"folds": 3}
    alone, filters = PAIR.fit(**options), list(warnings.filters)
    assert any("rows" in text for text in alone.warnings)
    with make() as executor:
        assert_same(PAIR.fit(**options, executor=executor), alone)
        assert executor.submit(abs, -1).result() == 1
    assert warnings.filters == filters


def test_few_tasks_are_built_ahead_of_the_workers():
    finished, ahead = [], []
    tasks = (ahead.append(n - len(finished)) or partial(abs, n) for n in range(100))
    with ThreadPoolExecutor(2) as threads:
        send_out(tasks, threads, finished.append)
    assert sorted(finished) == list(range(100))
    assert max(ahead) < 4


@forks
def test_a_shared_value_reaches_workers_that_started_before_it():
    with forked() as pool:
        pool.submit(int).result()
        shared, found = Shared(list(range(9))), []
        send_out((lambda n=n: shared.value[n] for n in range(9)), pool, found.append)
    assert sorted(found) == list(range(9))


def test_ctrl_c_keeps_what_finished_and_cancels_the_rest():
    class Idle(ThreadPoolExecutor):
        def submit(self, task):
            futures.append(Future())
            return futures[-1]

    def tasks():
        yield from (int, int, int)
        futures[1].set_result("done")
        raise KeyboardInterrupt

    futures, finished = [], []
    with pytest.raises(KeyboardInterrupt):
        send_out(tasks(), Idle(2), finished.append)
    assert finished == ["done"]
    assert [future.cancelled() for future in futures] == [True, False, True]


@forks
def test_a_broken_pool_leaves_a_checkpoint_that_resumes(tmp_path):
    def dies_in_a_worker(x, caller=os.getpid()):  # noqa: B008
        return x if os.getpid() == caller else os._exit(1)

    options = with_step(dies_in_a_worker) | {"folds": 3}
    with forked() as pool:
        for _ in range(2):
            with pytest.raises(sd.LearnerError, match=r"workers stopped.*checkpoint"):
                PAIR.fit(**options, executor=pool, checkpoint=tmp_path)
    assert list(tmp_path.glob("*.npz"))
    assert_same(PAIR.fit(**options, checkpoint=tmp_path), PAIR.fit(**options))


@forks
def test_a_learner_that_cannot_travel_is_refused_but_runs_on_threads():
    lock = threading.Lock()
    options = with_step(lambda x: lock and x) | {"folds": 2}
    with forked() as pool, pytest.raises(sd.OptionError, match="cannot be sent"):
        PAIR.fit(**options, executor=pool)
    with ThreadPoolExecutor(2) as threads:
        assert_same(PAIR.fit(**options, executor=threads), PAIR.fit(**options))


def test_mistaken_executors_are_refused():
    with pytest.raises(sd.OptionError, match=r"Dask Client or a concurrent\.futures"):
        PAIR.fit(executor="threads")
    with ThreadPoolExecutor() as threads, pytest.raises(sd.OptionError, match="not both"):
        PAIR.fit(executor=threads, n_jobs=2)
    with pytest.raises(sd.LearnerError, match="closed"):
        PAIR.fit(executor=threads)


@forks
@pytest.mark.r("SuperLearner")
def test_r_runs_on_threads_and_is_refused_after_a_fork():
    options = {"learner": sd.r.Wrapper("SL.glm"), "folds": 2}
    with ThreadPoolExecutor(3) as threads:
        assert_same(PAIR.fit(**options, executor=threads), PAIR.fit(**options))
    with forked() as pool, pytest.raises(sd.RError, match=r"fork.*spawn"):
        PAIR.fit(**options, executor=pool)


def test_a_cluster_without_workers_is_announced_each_time_and_the_run_carries_on(monkeypatch):
    distributed = pytest.importorskip("distributed")
    said, finished, workers = [], [], []

    async def start():
        return await distributed.Worker(cluster.scheduler_address, nthreads=1, dashboard=False)

    def add_a_worker(warning, category, *_):
        if category is sd.SurvDMLWarning:
            said.append(str(warning))
            workers.append(cluster.sync(start))

    def lose_the_first_worker(result):
        finished.append(result)
        if len(finished) == 3:
            cluster.sync(workers[0].close)

    monkeypatch.setattr(warnings, "showwarning", add_a_worker)
    warnings.simplefilter("always", sd.SurvDMLWarning)
    with distributed.LocalCluster(
        n_workers=0, processes=False, host="127.0.0.1", protocol="tcp://", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as cluster, distributed.Client(cluster, set_as_default=False) as client:  # fmt: skip
        send_out((partial(abs, n) for n in range(8)), client, lose_the_first_worker)
        cluster.sync(workers[-1].close)
    assert sorted(finished) == list(range(8))
    assert ["is waiting" in text for text in said] == [True, True]


@pytest.mark.r("SuperLearner")
def test_dask_with_r_a_checkpoint_a_killed_worker_and_ctrl_c(tmp_path):
    distributed = pytest.importorskip("distributed")
    folder, marker = tmp_path / "kept", str(tmp_path / "killed")

    def kills_one_worker(x, caller=os.getpid()):  # noqa: B008
        if os.getpid() != caller and not os.path.exists(marker):
            os.mkdir(marker)
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    def interrupts(caller=os.getpid()):  # noqa: B008
        os.kill(caller, signal.SIGINT)
        time.sleep(0.5)

    options = with_step(kills_one_worker) | {"learner": sd.r.Wrapper("SL.glm")}
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as cluster, distributed.Client(cluster, set_as_default=False) as client:  # fmt: skip
        remote = PAIR.fit(**options, executor=client, checkpoint=folder)
        with pytest.raises(sd.LearnerError, match="ZeroDivisionError"):
            PAIR.fit(**with_step(lambda x: 1 / 0), executor=client)
        with pytest.raises(KeyboardInterrupt):
            send_out(iter([interrupts]), client, print)
        signal.signal(signal.SIGINT, handler)
        assert client.submit(abs, -1).result() == 1
    assert os.path.exists(marker)
    assert len(list(folder.glob("*.npz"))) == 10
    assert_same(remote, PAIR.fit(**options))
