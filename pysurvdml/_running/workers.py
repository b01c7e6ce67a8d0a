"""Sharing independent tasks between this process and spawned workers."""

import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from typing import TypeVar

import joblib
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

T = TypeVar("T")

_IDLE_SECONDS = 300
_THREAD_LIMITS = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS",
)  # fmt: skip
# The workers that the last call left, and their number, by the process that owns them.
_idle: dict[int, tuple[ProcessPoolExecutor, int]] = {}


def share_out(tasks: Iterator[Callable[[], T]], n_jobs: int, finish: Callable[[T], None]) -> None:
    """Run the tasks in `n_jobs` processes, and hand each result to `finish`, one at a time.

    This process is one of them, so it works while the others start. But not if it holds R: the
    threads that serve the workers could free an R object in the middle of an R call.
    """
    with joblib.parallel_config(backend="loky"):
        processes = joblib.effective_n_jobs(n_jobs)
    if processes == 1:
        for task in tasks:
            finish(task())
        return
    joins_in = "rpy2.rinterface" not in sys.modules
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

    with ThreadPoolExecutor(size) as threads, _workers(size) as pool:
        # Workers always get the first tasks, so what fails in one fails however fast they start.
        serving = [
            threads.submit(serve, first, lambda task: pool.submit(task).result())
            for first in list(islice(tasks, size))
        ]
        if joins_in:
            serve(take(), lambda task: task())
        for ended in wait(serving, return_when=FIRST_EXCEPTION).done:
            ended.result()


@contextmanager
def _workers(size: int) -> Iterator[ProcessPoolExecutor]:
    """Workers for one caller alone. They stay for the next call, unless this one fails."""
    pool, held = _idle.pop(os.getpid(), (None, 0))
    if pool is not None and not (held == size and _responds(pool)):
        pool.shutdown(kill_workers=True)
        pool = None
    if pool is None:
        # They are spawned, since embedded R does not survive a fork.
        pool = ProcessPoolExecutor(
            size, timeout=_IDLE_SECONDS, initializer=_start, env=dict.fromkeys(_THREAD_LIMITS, "1")
        )
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    _idle[os.getpid()] = pool, size


def _responds(pool: ProcessPoolExecutor) -> bool:
    """Ctrl-C at a prompt, for one, ends idle workers."""
    try:
        pool.submit(int).result()
    except BrokenProcessPool:
        return False
    return True


def _start() -> None:
    """Load the libraries out of the garbage collector's sight, which saves it rescanning them."""
    gc.disable()
    import_module("pysurvdml._crossfit.fitting")
    gc.freeze()
    gc.enable()
    joblib.parallel_config(backend="threading")  # A learner's own n_jobs starts no more processes.
