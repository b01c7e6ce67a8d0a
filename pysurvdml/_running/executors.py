"""Running tasks on the user's Dask client or `concurrent.futures` executor, which stays theirs."""

import gc
import os
import signal
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from pysurvdml._base.errors import OptionError, SurvDMLWarning
from pysurvdml._running.parcels import Lacking, Parcel, worker_lost

T = TypeVar("T")

_TASKS_PER_WORKER = 2  # One under way and one at hand.
_RECOUNT_SECONDS = 2  # A cluster may have grown by then.
# R, the warning filters and BLAS's thread limit belong to a process, so its threads take turns.
_turns: dict[int, threading.Lock] = {}
_abandoned: set[str] = set()


def require_executor(executor: object) -> None:
    """Refuse anything else, by name."""
    if _is_client(executor):
        if getattr(executor, "asynchronous", False):
            raise OptionError("executor= cannot use an asynchronous Dask client. Give a plain one.")
    elif not isinstance(executor, futures.Executor):
        raise OptionError(
            "executor must be a Dask Client or a concurrent.futures executor, not "
            f"{type(executor).__name__}. For a Dask cluster or its address, give Client(it); for a "
            "number of processes, use n_jobs=."
        )


@contextmanager
def connected(scheduler: str | None, n_jobs: object) -> Iterator[Any]:
    """A client of the Dask scheduler at this address, if there is one. The cluster outlives it."""
    if scheduler is None:
        yield None
        return
    if n_jobs not in (1, None):
        raise OptionError(
            "n_jobs does not apply with a scheduler, whose workers are all used. Leave it out, or "
            "set it to 1."
        )
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise OptionError(f"scheduler must be an address, as tcp://host:8786, not {scheduler!r}.")
    try:
        from distributed import Client
    except ImportError as error:
        raise OptionError("A scheduler needs Dask: run `pip install distributed`.") from error
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"No Dask scheduler answers at {scheduler!r}: {error}") from error
    with client:
        if not client.nthreads():
            message = f"The Dask scheduler at {scheduler} has no workers yet. Waiting for one."
            warnings.warn(message, SurvDMLWarning, stacklevel=4)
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
        while True:
            room = _TASKS_PER_WORKER * _count_workers(executor) - len(in_flight)
            for task in islice(tasks, max(room, 0)):
                submit(task)
            if not in_flight:
                return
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
    """R takes Ctrl-C over if a task starts it in a thread. Only the main one can take it back."""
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
            return max(len(client.nthreads()), 1)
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
    """A forked process has its own, since it may inherit one that is held."""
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
