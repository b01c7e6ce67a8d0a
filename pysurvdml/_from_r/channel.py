"""The lines that pass between R and this process. They only say whose turn it is.

| from   | line            | meaning                                                      |
|--------|-----------------|--------------------------------------------------------------|
| Python | survdml VERSION | the greeting                                                 |
| R      | request PATH    | a request is in this file, which carries all that follows    |
| Python | call            | the file holds a call of a function of r_helpers             |
| R      | answer          | the file holds the outcome of that call                      |
| R      | interrupt       | the user has pressed Ctrl-C                                  |
| Python | done            | the file holds the reply                                     |

R/python.R in the R package is the other end.
"""

import _thread
import os
import queue
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pysurvdml._version import __version__


class Channel:
    """Takes over standard input and output. Whatever a library prints goes to standard error."""

    def __init__(self) -> None:
        self._input, self._output = os.fdopen(os.dup(0), "rb"), os.dup(1)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._lines: queue.Queue[bytes] = queue.Queue()
        self._is_working = False
        signal.signal(signal.SIGINT, self._stop_work)
        threading.Thread(target=self._listen, daemon=True).start()
        self.say(f"survdml {__version__}")

    def say(self, line: str) -> None:
        with suppress(BrokenPipeError):  # R has ended, which `_listen` will find too.
            os.write(self._output, f"{line}\n".encode())

    def requests(self) -> Iterator[Path]:
        """The file of each request, until R ends. An answer to abandoned work is passed over."""
        while line := self._lines.get():
            word, _, path = line.rstrip(b"\r\n").partition(b" ")
            if word == b"request":
                yield Path(os.fsdecode(path))

    def await_answer(self) -> None:
        if not self._lines.get():
            self._lines.put(b"")  # R has ended, and `requests` must learn that too.
            raise KeyboardInterrupt

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Within it, R's interrupt raises KeyboardInterrupt, once. Elsewhere it does nothing."""
        self._is_working = True
        try:
            yield
        finally:
            self._is_working = False

    def _stop_work(self, *signal_and_frame: object) -> None:
        if self._is_working:
            self._is_working = False
            raise KeyboardInterrupt

    def _listen(self) -> None:
        for line in self._input:
            if line.strip() == b"interrupt":
                _interrupt_main_thread()
            else:
                self._lines.put(line)
        self._lines.put(b"")
        _interrupt_main_thread()


def _interrupt_main_thread() -> None:
    """A true signal also wakes a thread that waits for a lock, but Windows has none."""
    if sys.platform == "win32":
        _thread.interrupt_main()
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
