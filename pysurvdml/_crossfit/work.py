"""Where an analysis's fits run, and where the finished ones are kept."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from pysurvdml._base.errors import OptionError, warn
from pysurvdml._base.wording import option
from pysurvdml._crossfit import fitting
from pysurvdml._crossfit.checkpoint import Checkpoint, DataDigest
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.splits import Split
from pysurvdml._running.fingerprint import Fingerprints, Opaque
from pysurvdml._running.jobs import Fitted, Job, single_thread, with_warnings
from pysurvdml._running.runner import Workers

_remembered: ContextVar[dict[str, Fitted] | None] = ContextVar("remembered", default=None)


class Work:
    """One analysis's workers and checkpoint."""

    def __init__(self, workers: Workers, checkpoint: Checkpoint | None) -> None:
        self._workers, self._checkpoint = workers, checkpoint
        self._memory = _remembered.get()  # Earlier analyses' fits, within `sharing_fits`.
        self._fingerprints = Fingerprints()
        self._claimed = False
        self._splits: list[Split] | None = None  # From `claim_data` until their fits are run.

    @property
    def seed(self) -> int | None:
        """The seed of the analysis that the checkpoint holds."""
        return self._checkpoint.seed if self._checkpoint else None

    def claim_settings(self, settings: dict[str, Any], method: Method) -> None:
        """Refuse a checkpoint that was made with other settings."""
        if self._checkpoint:
            learners = [one for one in (method.outcome, method.selection) if one]
            self._checkpoint.claim_settings(settings, learners)

    def claim_data(self, splits: Iterable[Split]) -> None:
        """The next `run` fits these splits, and refuses a checkpoint made with other data.

        Only the first call counts. Later ones come from a benchmark's analysis, whose data
        rightly differ from those of the main one.
        """
        if not self._claimed:
            self._claimed, self._splits = True, list(splits)

    def run(self, jobs: Mapping[str, Job], activity: str) -> dict[str, Fitted]:
        """Each job's fit, from the checkpoint if it is there. Keys are local to this call."""
        splits, self._splits = self._splits, None
        hashes = self._hashes(jobs, claims_data=splits is not None)
        found = {key: one for key, job_hash in hashes.items() if (one := self._load(job_hash))}
        if self._checkpoint:
            found |= self._checkpoint.load_old((key for key in jobs if key not in found), splits)

        def keep(key: str, fitted: Fitted) -> None:
            if self._checkpoint and key in hashes:
                self._checkpoint.save(hashes[key], fitted)

        tasks = {key: partial(with_warnings, job) for key, job in jobs.items()}
        done = self._workers.run(tasks, found, keep, activity, "fit")
        if self._memory is not None:
            self._memory.update({job_hash: done[key] for key, job_hash in hashes.items()})
        return done

    def _hashes(self, jobs: Mapping[str, Job], claims_data: bool) -> dict[str, str]:
        """The hash under which each job's fit is kept; none if fits are not being kept.

        Hashing reads all of the jobs' data, so it also checks them against the checkpoint's.
        """
        if self._checkpoint is None and self._memory is None:
            return {}
        hashes, data, problem = {}, DataDigest(), None
        checkpoint = self._checkpoint if claims_data else None
        for key, job in jobs.items():
            try:
                hashes[key] = self._fingerprints.of(job(), data.add if checkpoint else None)
            except Opaque as error:
                problem = error
        if problem and self._checkpoint:
            warn(
                f"The checkpoint cannot keep {len(jobs) - len(hashes)} of the {len(jobs)} fits: "
                f"their learner holds an object that cannot be checked for changes ({problem}).",
                stacklevel=2,
            )
        elif checkpoint:
            checkpoint.claim_data(str(data))
        return hashes

    def _load(self, job_hash: str) -> Fitted | None:
        fitted = self._checkpoint.load(job_hash) if self._checkpoint else None
        if fitted is None and self._memory and job_hash in self._memory:
            fitted = self._memory[job_hash]
            if self._checkpoint:
                self._checkpoint.save(job_hash, fitted)
        return fitted


@contextmanager
def working(
    *,
    n_jobs: object,
    executor: object,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Iterator[Work]:
    """Within it, this process computes on one thread, as the workers do."""
    # A learner that needs R has started it by the time of the first fit, to check its packages.
    workers = Workers.checked(
        n_jobs, executor, progress, preload=fitting.__name__, may_start_r=False
    )
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise OptionError(
            f"{option('checkpoint')} must be the path of a folder, not {checkpoint!r}."
        )
    with single_thread():
        yield Work(workers, None if checkpoint is None else Checkpoint(checkpoint))


@contextmanager
def sharing_fits() -> Iterator[None]:
    """Within it, an analysis takes over any imputations or fit that an earlier one has made."""
    token = _remembered.set({})
    try:
        yield
    finally:
        _remembered.reset(token)
