"""Where an analysis's fits run, and where the finished ones are kept."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pysurvdml._base.errors import OptionError
from pysurvdml._crossfit.checkpoint import Checkpoint
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.splits import Split
from pysurvdml._running.jobs import Fitted, Job, run_jobs, single_thread


@dataclass(frozen=True)
class Work:
    """One analysis's processes, progress bar and checkpoint."""

    workers: int
    progress: bool | None
    store: Checkpoint | None

    @property
    def seed(self) -> int | None:
        """The seed of the analysis that the checkpoint holds."""
        return self.store.seed if self.store else None

    def claim_settings(self, settings: dict[str, Any], method: Method) -> None:
        if self.store:
            sources = [one._fingerprint() for one in (method.outcome, method.selection) if one]
            self.store.claim_settings(settings | {"learner_sources": sources})

    def claim_data(self, splits: Iterable[Split]) -> None:
        if self.store:
            self.store.claim_data(splits)

    def run(self, jobs: Mapping[str, Job], activity: str) -> dict[str, Fitted]:
        return run_jobs(
            jobs, activity, n_jobs=self.workers, progress=self.progress, store=self.store
        )


@contextmanager
def working(
    *,
    n_jobs: object,
    executor: object,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Iterator[Work]:
    """Within it, this process computes on one thread, as the workers do."""
    workers = _checked_workers(n_jobs, progress)
    if executor is not None:
        raise OptionError("executor= is not available yet. Use n_jobs.")
    with single_thread():
        yield Work(workers, progress, None if checkpoint is None else Checkpoint(checkpoint))


def _checked_workers(n_jobs: object, progress: object) -> int:
    if not (progress is None or isinstance(progress, bool)):
        raise OptionError(f"progress must be True, False or None, not {progress!r}.")
    if n_jobs is None:
        return 1
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}.")
    return int(n_jobs)
