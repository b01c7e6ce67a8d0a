"""The one runner, of an analysis's fits and of a study's replicates."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self, TypeVar

from pysurvdml._base.errors import OptionError
from pysurvdml._base.wording import option
from pysurvdml._running.executors import require_executor, send_out
from pysurvdml._running.jobs import single_thread
from pysurvdml._running.progress import Progress, job_logging
from pysurvdml._running.workers import Pool, share_out

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    """Who does the work: our own processes, or else the user's executor."""

    pool: Pool
    executor: Any
    progress: Progress

    @classmethod
    def checked(
        cls, n_jobs: object, executor: object, progress: object, *, preload: str, may_start_r: bool
    ) -> Self:
        """The user's choices, once they are known to be valid. See `Pool` for the keywords."""
        if not (progress is None or isinstance(progress, bool)):
            raise OptionError(
                f"{option('progress')} must be True, False or None, not {progress!r}."
            )
        n_jobs = 1 if n_jobs is None else n_jobs
        if not isinstance(n_jobs, Integral) or n_jobs == 0:
            raise OptionError(
                f"{option('n_jobs')} must be a number of processes, or -1 for all, not {n_jobs!r}."
            )
        if executor is not None:
            require_executor(executor)
            if n_jobs != 1:
                raise OptionError(
                    f"{option('n_jobs')} does not apply with an executor, whose workers are all "
                    f"used. Give {option('executor')} or {option('n_jobs')}, not both."
                )
        return cls(Pool(int(n_jobs), preload, may_start_r), executor, Progress(progress))

    def run(
        self,
        jobs: Mapping[K, Callable[[], Callable[[], T]]],
        found: Mapping[K, T],
        keep: Callable[[K, T], None],
        activity: str,
        unit: str,
    ) -> dict[K, T]:
        """Run the jobs whose results were not `found`, and `keep` each result as it comes.

        Calling a job builds its task, which happens only when a worker is nearly ready for it.
        """
        done = dict(found)
        if pending := [key for key in jobs if key not in done]:
            with self.progress.stage(activity, unit, len(jobs), len(done)) as advance:

                def finish(result: tuple[K, T]) -> None:
                    keep(*result)
                    done[result[0]] = result[1]
                    advance()

                may_log = not self.progress.is_silent
                tasks = (partial(_run, key, jobs[key](), may_log) for key in pending)
                if self.executor is not None:
                    send_out(tasks, self.executor, finish)
                else:
                    share_out(tasks, self.pool if len(pending) > 1 else Pool(1), finish)
        return {key: done[key] for key in jobs}


def _run(key: K, task: Callable[[], T], may_log: bool) -> tuple[K, T]:
    with single_thread(), job_logging(may_log):
        return key, task()
