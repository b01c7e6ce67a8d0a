"""Telling the user how far a run has come: a bar on a terminal, and lines in a log elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from time import monotonic

from tqdm import tqdm

_SECONDS_BEFORE_BAR = 3
# The pause between lines is a tenth of the time so far, kept within these limits. A run of hours
# then leaves a log that can still be read.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 30, 300
_job_may_log = ContextVar("job_may_log", default=False)


class Progress:
    """The progress of one call, which may have several stages, such as imputing and fitting.

    `wanted` is the user's `progress=`. With None, nothing is shown until the call proves long.
    """

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        self._started = monotonic()
        self._line_due = self._started + _SHORTEST_PAUSE

    @property
    def is_silent(self) -> bool:
        return self._wanted is False

    @contextmanager
    def stage(
        self, activity: str, unit: str, total: int, done: int
    ) -> Iterator[Callable[[], object]]:
        """A function to call as each job ends. Of the `total` jobs, `done` were found stored."""
        if self.is_silent:
            yield lambda: None
        elif _is_watched():
            delay = 0 if self._wanted else _SECONDS_BEFORE_BAR
            with tqdm(
                total=total, initial=done, desc=activity, unit=unit, delay=delay, smoothing=0
            ) as bar:
                yield bar.update
        else:
            yield self._logger(activity, unit, total, done)

    def _logger(self, activity: str, unit: str, total: int, resumed: int) -> Callable[[], None]:
        """Lines are written as jobs end. A timer would need a thread, which is unsafe beside R."""
        started, done, announced = monotonic(), resumed, bool(self._wanted)
        if announced:
            self._write(f"{activity}: {_fraction(done, total, unit)}.")

        def advance() -> None:
            nonlocal done, announced
            done += 1
            now = monotonic()
            if now < self._line_due and not (announced and done == total):
                return
            announced, spent = True, now - started
            line = f"{activity}: {_fraction(done, total, unit)} after {_duration(spent)}"
            if done < total:
                # Stored jobs took no time, so only those done now tell the pace.
                line += f"; about {_duration(spent / (done - resumed) * (total - done))} left"
            self._write(f"{line}.")

        return advance

    def _write(self, line: str) -> None:
        now = monotonic()
        self._line_due = now + min(max((now - self._started) / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        with suppress(OSError):  # A closed pipe or a full disk must not cost hours of work.
            print(line, file=sys.stderr, flush=True)


@contextmanager
def job_logging(allowed: bool) -> Iterator[None]:
    """Around a job, in whichever process runs it: whether `steps_within_job` may write."""
    token = _job_may_log.set(allowed)
    try:
        yield
    finally:
        _job_may_log.reset(token)


def steps_within_job(activity: str, unit: str, total: int) -> Callable[[], None]:
    """A function to call as each step of one job ends. It writes lines if the job proves long."""
    return Progress(None)._logger(activity, unit, total, 0) if _job_may_log.get() else lambda: None


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, where a bar can redraw itself."""
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


def _fraction(done: int, total: int, unit: str) -> str:
    return f"{done:,}/{total:,} {unit}s ({100 * done // total}%)"


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
