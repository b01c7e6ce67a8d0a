"""Sharing independent tasks between this process and spawned workers."""

import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import islice
from typing import TypeVar

import joblib
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, process_executor

from pysurvdml._running.parcels import Lacking, Parcel, worker_lost

T = TypeVar("T")

_IDLE_SECONDS = 300
_THREAD_LIMITS = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS",
)  # fmt: skip
# The workers that the last call left, and their number, by the process that owns them.
_idle: dict[int, tuple[ProcessPoolExecutor, int]] = {}


@dataclass(frozen=True)
class Pool:
    """The processes that `n_jobs` asks for."""

    n_jobs: int
    preload: str | None = None  # The module that the tasks need, for a new worker to import.
    may_start_r: bool = False  # Whether a task may need R although the caller has not started it.


def share_out(tasks: Iterator[Callable[[], T]], pool: Pool, finish: Callable[[T], None]) -> None:
    """Run the tasks in the pool's processes, and hand each result to `finish`, one at a time.

    This process is one of them, so it works while the others start. But not if it holds R: the
    threads that serve the workers could free an R object in the middle of an R call.
    """
    with joblib.parallel_config(backend="loky"):
        processes = joblib.effective_n_jobs(pool.n_jobs)
    if processes == 1:
        for task in tasks:
            finish(task())
        return
    joins_in = not (pool.may_start_r or "rpy2.rinterface" in sys.modules)
    size = processes - joins_in
    turn, stop = threading.Lock(), threading.Event()

    def take() -> Callable[[], T] | None:
        with turn:
            return None if stop.is_set() else next(tasks, None)

    def serve(task: Callable[[], T] | None, run: Callable[[Callable[[], T]], T]) -> None:
        try:
            while task is not None:
                result = run(task)
                with turn:
                    finish(result)
                task = take()
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(size) as threads, _workers(size, pool.preload) as workers:
        # The first tasks always go to workers. A task that cannot run in a worker then fails
        # every time, and not only when the workers happen to start quickly.
        serving = [
            threads.submit(serve, first, partial(_run_on, workers))
            for first in list(islice(tasks, size))
        ]
        if joins_in:
            serve(take(), lambda task: task())
        for ended in wait(serving, return_when=FIRST_EXCEPTION).done:
            ended.result()


def _run_on(workers: ProcessPoolExecutor, task: Callable[[], T]) -> T:
    parcel = Parcel.of(task)
    try:
        while isinstance(result := workers.submit(parcel).result(), Lacking):
            parcel = parcel.supplied(result)
    except BrokenProcessPool as error:
        raise worker_lost(error) from error
    return result


@contextmanager
def _workers(size: int, preload: str | None) -> Iterator[ProcessPoolExecutor]:
    """Workers for one caller alone. They stay for the next call, unless this one fails."""
    pool, held = _idle.pop(os.getpid(), (None, 0))
    if pool is not None and not (held == size and _responds(pool)):
        pool.shutdown(kill_workers=True)
        pool = None
    if pool is None:
        # They are spawned, since embedded R does not survive a fork.
        start, limits = partial(_start, preload), dict.fromkeys(_THREAD_LIMITS, "1")
        pool = ProcessPoolExecutor(size, timeout=_IDLE_SECONDS, initializer=start, env=limits)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    _idle[os.getpid()] = pool, size


def _responds(pool: ProcessPoolExecutor) -> bool:
    """Whether the idle workers are still alive. Ctrl-C at a prompt, for example, ends them."""
    try:
        pool.submit(int).result()
    except BrokenProcessPool:
        return False
    return True


def _start(preload: str | None) -> None:
    """Prepare a new worker."""
    # Where psutil is installed, loky takes a worker that has grown by 300 MB since its first task
    # for leaking, and replaces it with a warning. A worker grows that much by loading R's packages
    # or by one large fit, and its replacement would only do the same. loky has no public setting
    # for this, so it is made to act as it does without psutil: it collects garbage between tasks.
    process_executor._USE_PSUTIL = False
    # Freezing the libraries' objects saves the garbage collector from scanning them again.
    gc.disable()
    if preload:
        import_module(preload)
    gc.freeze()
    gc.enable()
