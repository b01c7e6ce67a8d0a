"""A task on its way to another process. It travels as bytes, which any executor can carry."""

import pickle
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar
from weakref import WeakValueDictionary

import cloudpickle
import joblib

from pysurvdml._base.errors import LearnerError, OptionError
from pysurvdml._base.wording import option

T = TypeVar("T")


class Shared(Generic[T]):
    """A large value that many tasks use. It is sent only to a worker that lacks it."""

    def __init__(self, value: T, name: str | None = None) -> None:
        self.value, self._name = value, name or uuid.uuid4().hex
        _held[self._name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _held_here, (self._name,)


_held: WeakValueDictionary[str, Shared[Any]] = WeakValueDictionary()
_received: deque[Shared[Any]] = deque(maxlen=2)  # Tasks come in order, so old values can go.


class Lacking(Exception):
    """A worker's answer when it needs the shared value of this name."""


def _held_here(name: str) -> Shared[Any]:
    if (shared := _held.get(name)) is None:
        raise Lacking(name)
    return shared


@dataclass(frozen=True, repr=False)
class Parcel:
    """A pickled task. Calling it in a worker runs the task.

    If the worker lacks a `Shared` value, the call returns `Lacking` instead. The caller then sends
    the parcel again, `supplied` with that value.
    """

    task: bytes
    supplies: tuple[tuple[str, bytes], ...] = ()

    @classmethod
    def of(cls, task: Callable[[], Any]) -> Self:
        return cls(_pack(task))

    def supplied(self, lacking: Lacking) -> Self:
        (name,) = lacking.args
        return replace(self, supplies=(*self.supplies, (name, _pack(_held[name].value))))

    def __call__(self) -> Any:
        try:
            for name, packed in self.supplies:
                _received.append(_held.get(name) or Shared(pickle.loads(packed), name))
            task = pickle.loads(self.task)
        except Lacking as lacking:
            return Lacking(*lacking.args)
        except Exception as error:
            raise OptionError(
                f"A worker cannot load its task ({type(error).__name__}: {error}). Give the "
                "workers the same Python, packages and modules as this process."
            ) from error
        with joblib.parallel_config(backend="threading"):  # A learner's n_jobs adds no processes.
            return task()


def _pack(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise OptionError(
            f"A learner or function cannot be sent to another process ({error}). Take that object "
            f"out of it, or work in one process, with {option('n_jobs', 1)} and no executor."
        ) from error


def worker_lost(error: BaseException) -> LearnerError:
    """What to say when the workers, and not the task, have failed."""
    return LearnerError(
        f"The workers stopped before the work was done ({type(error).__name__}): one was killed, "
        "crashed or ran out of memory, or their pool or cluster was closed. With a checkpoint, or "
        "a study's directory, the same call on new workers resumes from what was finished."
    )
