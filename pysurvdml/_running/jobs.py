"""Running independent fits: in parallel, with progress, and resumably."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pysurvdml._base.arrays import Floats
from pysurvdml._running.workers import share_out

_QUIET_SECONDS = 3
# These speak of libraries' code, and say nothing about an estimate.
_HOUSEKEEPING = (DeprecationWarning, FutureWarning, PendingDeprecationWarning, ResourceWarning)


@dataclass(frozen=True)
class Fitted:
    """What one fit leaves behind."""

    predictions: Floats
    members: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


# Building a job's data is put off until it is due, so that only a few copies exist at a time.
Job = Callable[[], partial[Fitted]]


class Store(Protocol):
    """Where finished fits are kept."""

    def load(self, key: str) -> Fitted | None: ...

    def save(self, key: str, fitted: Fitted) -> None: ...


class Runner(Protocol):
    """`run_jobs`, with the user's choices of workers, progress and store filled in."""

    def __call__(self, jobs: Mapping[str, Job], activity: str) -> dict[str, Fitted]: ...


def run_jobs(
    jobs: Mapping[str, Job],
    activity: str,
    *,
    n_jobs: int,
    progress: bool | None,
    store: Store | None,
) -> dict[str, Fitted]:
    """Run the jobs that the store does not hold yet."""
    done = {key: fitted for key in jobs if store and (fitted := store.load(key))}
    pending = [key for key in jobs if key not in done]
    if not pending:
        return done
    with _progress_bar(activity, len(jobs), len(done), progress) as advance:

        def finish(result: tuple[str, Fitted]) -> None:
            key, fitted = result
            done[key] = fitted
            if store:
                store.save(key, fitted)
            advance()

        tasks = (partial(_run, key, jobs[key]()) for key in pending)
        share_out(tasks, n_jobs if len(pending) > 1 else 1, finish)
    return done


@contextmanager
def _progress_bar(
    activity: str, total: int, done: int, progress: bool | None
) -> Iterator[Callable[[], Any]]:
    """By default, a bar appears on a terminal or in a notebook once a fit proves long."""
    if progress is None and not (
        getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    ):
        progress = False
    if progress is False:
        yield lambda: None
        return
    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(
        total=total, initial=done, desc=activity, unit="fit", delay=delay, smoothing=0
    ) as bar:
        yield bar.update


def _run(key: str, work: partial[Fitted]) -> tuple[str, Fitted]:
    with single_thread(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", module="joblib.externals.loky")  # From another thread.
        fitted = work()
    messages = [str(one.message) for one in caught if not issubclass(one.category, _HOUSEKEEPING)]
    return key, Fitted(fitted.predictions, fitted.members, list(dict.fromkeys(messages)))


def single_thread() -> AbstractContextManager[Any]:
    """One thread for BLAS and OpenMP: sums then add up in one order, whatever `n_jobs` is."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries is slow, so it is done again only after an import."""
    return ThreadpoolController()
