"""The embedded R: started on first use, and left after each call as it was found.

Under the R package `survdml` nothing is embedded: the user's own R session is the `Host`.
"""

import logging
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

from pysurvdml._base.errors import (
    DataError,
    DesignError,
    LearnerError,
    OptionError,
    RError,
    SurvDMLError,
    warn,
)
from pysurvdml._base.messages import Message
from pysurvdml._base.wording import option
from pysurvdml._bridge import installation
from pysurvdml._bridge.convert import from_r, to_r

# What `refuse` in session.R can ask for.
_ERRORS = {"data": DataError, "design": DesignError, "learner": LearnerError, "option": OptionError}
_ADVICE = {
    "no_lonely_psu": f"So leave out {option('lonely_psu', of='from_r')}.",
    "no_poisson": f"Leave {option('family', 'poisson')} out, or use SL.glm, SL.glmnet, SL.gam, "
    "SL.hal9001 or a wrapper of your own.",
    "outcome_only": f"Keep it for {option('outcome_learner')} alone, and give "
    f"{option('selection_learner')} one that takes weights, such as SL.glm, SL.glmnet, SL.gam or "
    "SL.xgboost.",
    "use_source": f"Put your own wrappers in a file and pass {option('source', of='learner')}: "
    "parallel workers do not see a live R session's functions.",
    "use_sampford": f"Use {option('method', 'sampford', of='draw')}, which is very close to it.",
}
_LIBRARY_PATH = "LD_LIBRARY_PATH"
_log = logging.getLogger("pysurvdml.r")
_starting = threading.Lock()
_loaded: dict[str, str] = {}  # Each loaded package's version.


class Host(Protocol):
    """An R session in another process, which runs the functions of r_helpers for this one."""

    def run(self, helper: str, args: tuple[Any, ...], seed: int | None) -> dict[str, Any]:
        """What `guarded` in session.R returns, converted as by `from_r`."""
        ...


_host: Host | None = None


def use_host(host: Host) -> None:
    """From now on, send every call to this session."""
    global _host
    _host = host


class Handle:
    """An R value that Python holds unconverted. After a pickle, R rebuilds it on first use."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def as_r(self) -> Any:
        """The value, as rpy2's low-level interface holds it."""
        if isinstance(self._value, bytes):
            with _locked():
                self._value = pickle.loads(self._value)
        return self._value

    def for_user(self) -> Any:
        """The value as an `rpy2.robjects` object, whichever converter is active."""
        value = self.as_r()
        from rpy2 import robjects

        with robjects.default_converter.context() as converter:
            return converter.rpy2py(value)

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        if isinstance(self._value, bytes):
            return Handle, (self._value,)
        with _locked():
            return Handle, (pickle.dumps(self._value),)


def call(helper: str, *args: Any, seed: int | None = None) -> Any:
    """Call a function of r_helpers, with R's warnings and errors turned into ours."""
    outcome = _host.run(helper, args, seed) if _host else _run_embedded(helper, args, seed)
    if "interrupted" in outcome:
        raise KeyboardInterrupt
    if outcome["output"][0].strip():
        _log.info("%s", outcome["output"][0].rstrip())
    for message in outcome["warnings"]:
        warn(f"R: {' '.join(message.split())}", stacklevel=2)
    if "error" in outcome:
        raise _as_error(outcome)
    return outcome["value"]


def _run_embedded(helper: str, args: tuple[Any, ...], seed: int | None) -> dict[str, Any]:
    with _locked() as helpers, _interruptible():
        arguments = to_r([to_r(argument) for argument in args])
        return from_r(helpers["guarded"](helpers[helper], arguments, to_r(seed)), Handle)


def require(*packages: str) -> None:
    """Start R and load packages that are to work together, or say what to install."""
    with nullcontext() if _host else _locked():
        versions = {package: package_version(package) for package in packages}
    if problem := installation.clash(versions):
        raise RError(problem)


def unavailable(*packages: str) -> str | None:
    """Why R, rpy2 or one of the packages cannot be used, with the mending command; else None."""
    try:
        require(*packages)
    except RError as error:
        return str(error)
    return None


def loaded_versions() -> dict[str, str]:
    """The versions of R, rpy2 and the R packages used so far; empty if R does not run here."""
    if not (_host or (_start.cache_info().currsize and _start()[0] == os.getpid())):
        return {}
    return _engine_versions() | {f"R {name}": _loaded[name] for name in sorted(_loaded)}


@cache
def _engine_versions() -> dict[str, str]:
    versions = {"R": call("load_package", "base")[0]}
    return versions if _host else versions | {"rpy2": metadata.version("rpy2")}


def package_version(package: str) -> str:
    """Load an R package, without attaching it."""
    if package in _loaded:
        return _loaded[package]
    try:
        version: str = call("load_package", package)[0]
    except RError as error:
        message = f"The R package {package} cannot be loaded. {error}"
        advised = "pysurvdml r setup" in message
        raise RError(
            message if advised else f"{message} {installation.install_advice(package)}"
        ) from None
    if problem := installation.outdated(package, version):
        raise RError(problem)
    _loaded[package] = version
    return version


def _as_error(outcome: dict[str, Any]) -> SurvDMLError:
    message = " ".join(outcome["error"][0].split())
    if outcome["kind"] is None:
        message = f"R says: {message}"
    if outcome["package"]:
        advice = installation.install_advice(outcome["package"][0])
        return RError(f"{message.rstrip('.')}. {advice}")
    advice = _ADVICE[outcome["advice"][0]] if outcome["advice"] else ""
    return _ERRORS.get((outcome["kind"] or ["r"])[0], RError)(Message(message, advice))


@contextmanager
def _locked() -> Iterator[Any]:
    """Lock R for this thread, and give the private environment that holds r_helpers' functions."""
    with _starting:
        process, helpers = _start()
    if process != os.getpid():
        raise RError(
            "R was started before this process was forked, and does not survive a fork. Use "
            f"{option('n_jobs')}, or multiprocessing's 'spawn' method."
        )
    from rpy2.rinterface_lib import openrlib

    with openrlib.rlock:
        yield helpers


@cache
def _start() -> tuple[int, Any]:
    if installation.find_rscript() is None:
        raise RError(installation.NO_R)
    handler, library_path = signal.getsignal(signal.SIGINT), _own_library_path()
    try:
        from rpy2 import rinterface

        with warnings.catch_warnings():
            # rpy2 3.5 warns when R sets its library paths again, as it always does in a worker.
            warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
            rinterface.initr()
    except Exception as error:  # A mismatched rpy2 fails with any of several classes.
        version = installation.r_version()
        if version is None:
            raise RError(installation.NO_R) from error
        failure = f"{type(error).__name__}: {error}" if find_spec("rpy2") else None
        raise RError(installation.rpy2_problem(version, failure)) from error
    finally:
        os.environ.pop(_LIBRARY_PATH, None)
        if library_path is not None:
            os.environ[_LIBRARY_PATH] = library_path
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)  # Starting R replaced it.
    # Under stats and base, so that nothing in the user's global environment masks a function.
    base: Any = rinterface.baseenv
    with rinterface.openrlib.rlock:
        helpers = base["new.env"](parent=base["asNamespace"]("stats"))
        for path in sorted(installation.helpers_folder().glob("*.R")):
            base["sys.source"](str(path), envir=helpers)
    return os.getpid(), helpers


def _own_library_path() -> str | None:
    """LD_LIBRARY_PATH without what R puts in front of it.

    rpy2 copies R's value into this process, where it has no effect. But a Python worker that
    inherits it may load the system's libpython instead of its own, and crash.
    """
    current, home = os.environ.get(_LIBRARY_PATH), os.environ.get("R_HOME")
    at_launch = Path("/proc/self/environ")
    if not (current and home and current.startswith(home) and at_launch.exists()):
        return current
    # The user has started rpy2 already, so only the value at launch is free of it.
    pairs = (entry.partition("=") for entry in os.fsdecode(at_launch.read_bytes()).split("\0"))
    return {name: value for name, _, value in pairs}.get(_LIBRARY_PATH)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Pass Ctrl-C on to R, and act on it in Python once R has unwound and tidied up."""
    from rpy2.rinterface_lib import openrlib

    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []

    def notify_r(*signal_and_frame: Any) -> None:
        received.append(signal_and_frame)
        openrlib.rlib.R_interrupts_pending = 1

    signal.signal(signal.SIGINT, notify_r)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if received:
            openrlib.rlib.R_interrupts_pending = 0
            previous(*received[0])
