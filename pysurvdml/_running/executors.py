"""Running tasks on the user's Dask client or `concurrent.futures` executor, which stays theirs."""

import gc
import os
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from pysurvdml._base.errors import OptionError, warn
from pysurvdml._base.messages import Message
from pysurvdml._base.wording import option
from pysurvdml._running.parcels import Lacking, Parcel, worker_lost

T = TypeVar("T")

_TASKS_PER_WORKER = 2  # One is under way, and the next is ready so that the worker never idles.
_RECOUNT_SECONDS = 2  # How often to look whether a cluster has gained or lost workers.
# R, the warning filters and BLAS's thread limit belong to a process, so its threads take turns.
_turns: dict[int, threading.Lock] = {}
_abandoned: set[str] = set()  # Calls of `send_out` that failed, whose queued tasks must not start.


def require_executor(executor: object) -> None:
    """Refuse anything but a plain Dask client or a `concurrent.futures` executor."""
    if _is_client(executor):
        if getattr(executor, "asynchronous", False):
            raise OptionError(
                f"{option('executor')} cannot use an asynchronous Dask client. Give a plain one."
            )
    elif not isinstance(executor, futures.Executor):
        raise OptionError(
            f"{option('executor')} must be a Dask Client or a concurrent.futures executor, not "
            f"{type(executor).__name__}. For a Dask cluster or its address, give Client(it); for a "
            f"number of processes, use {option('n_jobs')}."
        )


@contextmanager
def connected(scheduler: str | None, n_jobs: object) -> Iterator[Any]:
    """A client of the Dask scheduler at this address, if there is one. The cluster outlives it."""
    if scheduler is None:
        yield None
        return
    if n_jobs not in (1, None):
        raise OptionError(
            f"{option('n_jobs')} does not apply with a scheduler, whose workers are all used. "
            "Leave it out, or set it to 1."
        )
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise OptionError(
            f"{option('scheduler', of='run')} must be an address, such as tcp://host:8786, not "
            f"{scheduler!r}."
        )
    try:
        from distributed import Client
    except ImportError as error:
        raise OptionError("A scheduler needs Dask: run `pip install distributed`.") from error
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"No Dask scheduler answers at {scheduler!r}: {error}") from error
    with client:
        yield client


def send_out(tasks: Iterator[Callable[[], T]], executor: Any, finish: Callable[[T], None]) -> None:
    """Keep the executor's workers busy, and hand each result to `finish`, in this thread."""
    if _is_client(executor):
        executor = executor.get_executor(pure=False)
    batch = uuid.uuid4().hex
    in_flight: dict[futures.Future[Any], Any] = {}
    if not isinstance(executor, futures.ThreadPoolExecutor):
        tasks = map(Parcel.of, tasks)

    def submit(task: Callable[[], Any]) -> None:
        try:
            in_flight[_submit(executor, partial(_in_turn, batch, task))] = task
        except Exception as error:  # Each kind of executor has its own class for being closed.
            raise worker_lost(error) from error

    try:
        is_waiting = False
        while True:
            workers = _count_workers(executor)
            room = _TASKS_PER_WORKER * max(workers, 1) - len(in_flight)
            for task in islice(tasks, max(room, 0)):
                submit(task)
            if not in_flight:
                return
            # Dask holds tasks for as long as it has no worker, which would look like a hang.
            if workers == 0 and not is_waiting:
                _say_waiting()
            is_waiting = workers == 0
            futures.wait(in_flight, _RECOUNT_SECONDS, futures.FIRST_COMPLETED)
            _keep_ctrl_c()
            for future in [future for future in in_flight if future.done()]:
                if isinstance(result := _result(future), Lacking):
                    submit(in_flight[future].supplied(result))
                else:
                    finish(result)
                del in_flight[future]
    except BaseException:
        _abandon(batch, list(in_flight), finish)
        raise


def _say_waiting() -> None:
    """The time also makes each text new, since Python shows a repeated warning only once."""
    finding = (
        f"The Dask cluster has no workers (at {time.strftime('%H:%M:%S')}), so the run is waiting "
        "for one."
    )
    advice = (
        "It carries on as soon as a worker joins. If you stop it, a checkpoint or a study's "
        "directory keeps what has finished."
    )
    warn(Message(finding, advice))


def _abandon(batch: str, left: list[futures.Future[Any]], finish: Callable[[Any], None]) -> None:
    """Cancel what is pending, and keep what has finished."""
    _abandoned.add(batch)
    started = [future for future in left if not future.cancel()]
    with _turn():  # A task in one of our own threads must first put the warning filters back.
        pass
    for future in started:
        with suppress(Exception):  # It has not ended, or a first failure is being reported.
            if not (future.exception(0) or isinstance(future.result(), Lacking)):
                finish(future.result())


def _keep_ctrl_c() -> None:
    """R takes Ctrl-C over if a task starts it in a thread. Only the main thread can undo that."""
    handler = signal.getsignal(signal.SIGINT)
    on_main = threading.current_thread() is threading.main_thread()
    if "rpy2.rinterface" in sys.modules and on_main and callable(handler):
        signal.signal(signal.SIGINT, handler)


def _is_client(executor: object) -> bool:
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(executor, dask.Client)


def _client_behind(executor: futures.Executor) -> Any:
    client = getattr(executor, "_client", None)
    return client if _is_client(client) else None


def _count_workers(executor: futures.Executor) -> int:
    """Executors have no public count, so one that hides it is taken to match this machine."""
    if client := _client_behind(executor):
        try:
            return len(client.nthreads())
        except Exception as error:
            raise worker_lost(error) from error
    count = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    return count if isinstance(count, int) else os.cpu_count() or 1


def _submit(executor: futures.Executor, task: Callable[[], T]) -> futures.Future[T]:
    with ExitStack() as stack:
        if _client_behind(executor):
            # Dask would advise scattering the data, but a killed worker takes such data with it.
            quiet = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
            stack.enter_context(sys.modules["dask"].config.set(quiet))
        return executor.submit(task)


def _result(future: futures.Future[T]) -> T:
    try:
        return future.result()
    except (futures.BrokenExecutor, futures.CancelledError) as error:
        raise worker_lost(error) from error
    except Exception as error:
        if type(error).__module__.startswith("distributed."):  # Such as KilledWorker.
            raise worker_lost(error) from error
        raise


def _turn() -> threading.Lock:
    """This process's lock. A forked process needs its own, as it may inherit one that is held."""
    return _turns.setdefault(os.getpid(), threading.Lock())


def _in_turn(batch: str, task: Callable[[], T]) -> T:
    with _turn(), ExitStack() as stack:
        if batch in _abandoned:
            raise futures.CancelledError
        if "rpy2.rinterface" in sys.modules and gc.isenabled():
            # Another thread's collection could free an R object in the middle of an R call.
            gc.disable()
            stack.callback(gc.enable)
        return task()
