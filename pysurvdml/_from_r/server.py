"""Answering the R package's requests, and calling back into its session on the way."""

import os
import sys
import threading
import traceback
import warnings
from pathlib import Path
from typing import Any, NoReturn

from pysurvdml._base.errors import RError, SurvDMLError
from pysurvdml._base.messages import as_message
from pysurvdml._bridge import session
from pysurvdml._bridge.installation import helpers_folder
from pysurvdml._from_r import wire
from pysurvdml._from_r.actions import Actions
from pysurvdml._from_r.channel import Channel
from pysurvdml._from_r.wording import R
from pysurvdml._running.jobs import _HOUSEKEEPING


class HeldInR(session.Handle):
    """A value that stays in the R session, which knows it by a number."""

    def __init__(self, number: int, released: list[int]) -> None:
        self._number, self._released = number, released

    def as_r(self) -> wire.Classed:
        return wire.Classed("survdml_held", {"number": self._number})

    def for_user(self) -> Any:
        return self

    def __reduce__(self) -> NoReturn:
        raise RError("An object of the R session cannot be sent to a worker.")

    def __del__(self) -> None:
        self._released.append(self._number)


class WaitingSession:
    """The R session that made the request, as the host of `_bridge.session`."""

    def __init__(self, channel: Channel) -> None:
        self.file = Path()  # The current request's.
        self._channel = channel
        self._released: list[int] = []  # Values that R need keep no longer.
        self._turn = threading.Lock()

    def run(self, helper: str, args: tuple[Any, ...], seed: int | None) -> dict[str, Any]:
        with self._turn:
            # Under names, arguments of one type stay apart instead of forming a vector.
            arguments = {str(position): value for position, value in enumerate(args)}
            content = {"helper": helper, "arguments": arguments, "seed": seed}
            self.send("call", content | {"folder": str(helpers_folder())})
            self._channel.await_answer()
            return self.receive()

    def send(self, word: str, content: dict[str, Any]) -> None:
        released = [self._released.pop() for _ in range(len(self._released))]
        self.file.write_bytes(wire.dumps(content | {"released": released}))
        self._channel.say(word)

    def receive(self) -> dict[str, Any]:
        return wire.loads(self.file.read_bytes(), lambda number: HeldInR(number, self._released))


def serve(channel: Channel) -> None:
    """Reply to each request, until R ends."""
    host, actions = WaitingSession(channel), Actions()
    session.use_host(host)
    for file in channel.requests():
        host.file = file
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            reply = _attempt(channel, host, actions)
        texts = [
            as_message(one.message).worded(R)
            for one in caught
            if not issubclass(one.category, _HOUSEKEEPING)
        ]
        if file.exists():  # It is gone if R has ended.
            try:
                host.send("done", reply | {"warnings": list(dict.fromkeys(texts))})
            except TypeError as error:  # A value that R has no form for.
                host.send("done", _unexpected(error))
        del reply, caught  # They hold values in R, which can now be released.


def _attempt(channel: Channel, host: WaitingSession, actions: Actions) -> dict[str, Any]:
    try:
        with channel.interruptible():
            request = host.receive()
            for directory in request["directory"] or []:
                os.chdir(directory)
            # A progress bar shows by default only on a terminal, which here is R's console.
            sys.stderr.isatty = lambda: bool(request["interactive"][0])  # type: ignore[method-assign]
            actions.forget(request["forgotten"])
            return {"value": actions.perform(request["action"][0], request["arguments"])}
    except KeyboardInterrupt:
        return {"interrupted": True}
    except SurvDMLError as error:
        kinds = [kind.__name__ for kind in type(error).__mro__ if issubclass(kind, SurvDMLError)]
        return {"error": as_message(error).worded(R), "kinds": kinds[:-1]}
    except Exception as error:
        return _unexpected(error)


def _unexpected(error: Exception) -> dict[str, Any]:
    return {
        "error": f"Python raised {type(error).__name__}: {error}",
        "kinds": ["PythonError"],
        "traceback": "".join(traceback.format_exception(error)),
    }
