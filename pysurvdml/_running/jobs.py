"""One fit as a job: what it leaves behind, and the conditions that it runs under."""

import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController

from pysurvdml._base.arrays import Floats
from pysurvdml._base.messages import as_message
from pysurvdml._base.stable_ids import stable_id

# These warnings are about libraries' code, and say nothing about an estimate.
_HOUSEKEEPING = (DeprecationWarning, FutureWarning, PendingDeprecationWarning, ResourceWarning)
_OTHER_THREADS = r"joblib\.externals\.loky|distributed\b"
_R_ON_A_THREAD = "R is not initialized by the main thread"  # As on every Dask worker.


@stable_id("Fitted")
@dataclass(frozen=True)
class Fitted:
    """What one fit leaves behind."""

    predictions: Floats
    members: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


# Calling a job builds its data, and returns the fit as a `partial` that is ready to run. That is
# put off until a worker is free, so that only a few copies of the data exist at a time.
# A checkpoint knows a fit by the function and arguments of that partial, so they must be all that
# decides it. The function, and any class of ours among its arguments, needs a stable id.
Job = Callable[[], partial[Fitted]]


class Runner(Protocol):
    """Runs fits, with the user's choices of workers, progress and checkpoint."""

    def __call__(self, jobs: Mapping[str, Job], activity: str) -> dict[str, Fitted]: ...


def with_warnings(job: Job) -> Callable[[], Fitted]:
    """The job's fit, made to carry its warnings back from whichever process runs it."""
    return partial(_record_warnings, job())


def _record_warnings(fit: Callable[[], Fitted]) -> Fitted:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", module=_OTHER_THREADS)
        warnings.filterwarnings("ignore", _R_ON_A_THREAD)
        fitted = fit()
    messages = [
        as_message(one.message) for one in caught if not issubclass(one.category, _HOUSEKEEPING)
    ]
    return replace(fitted, warnings=list(dict.fromkeys(messages)))


def single_thread() -> AbstractContextManager[Any]:
    """One thread for BLAS and OpenMP: sums then add up in one order, whatever `n_jobs` is."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries is slow, so it is done again only after an import."""
    return ThreadpoolController()
