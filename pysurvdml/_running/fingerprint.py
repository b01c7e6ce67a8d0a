"""A hash of what a value holds and does, the same in every process.

A pickle will not serve: it names a module's function without its code, holds file names and line
numbers, and varies with the order of sets and the layout of frames. Here the user's functions and
classes count by their code and all that it reads, a library's by name and version, and ours by
public name or stable id alone, so that stored work outlives a release.
"""

import copyreg
import hashlib
import inspect
import io
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from pysurvdml._base.errors import SurvDMLError
from pysurvdml._base.stable_ids import stored_name
from pysurvdml._running.user_code import imported_sources, is_ours, is_users, names_used

_ATOMS = (type(None), bool, int, float, complex, str, range, type(...))
# Open files and locks, as in a logger, decide no fit. They count by their class alone.
_PLUMBING = (io.TextIOWrapper, type(threading.Lock()), type(threading.RLock()))


class Opaque(Exception):
    """Part of a value cannot be read, so a change in it would go unnoticed."""


class Fingerprints:
    """Hashes values. A learner is read once, however many of them hold it."""

    def __init__(self) -> None:
        self._learners: dict[int, tuple[Any, str]] = {}

    def of(self, value: Any, on_data: Callable[[np.ndarray], None] | None = None) -> str:
        """`on_data` is shown each array of numbers that is not part of a learner."""
        return _Reader(self._of_learner, on_data).hash(value)

    def _of_learner(self, learner: Any) -> str:
        if id(learner) not in self._learners:
            self._learners[id(learner)] = learner, _Reader().hash(learner)
        return self._learners[id(learner)][1]


def holds_users_code(value: Any) -> bool:
    """Whether a value holds a function or a class that its name does not pin down."""
    reader = _Reader()
    try:
        reader.hash(value)
    except Opaque:
        return True
    return reader.met_users_code


class _Reader:
    """Walks through one value, and feeds all that it holds to a hash."""

    def __init__(
        self,
        of_learner: Callable[[Any], str] | None = None,
        on_data: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        self.met_users_code = False
        self._of_learner, self._on_data = of_learner, on_data
        self._digest = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}  # Holding each value keeps its id unique.

    def hash(self, value: Any) -> str:
        try:
            self._read(value)
        except (Opaque, SurvDMLError):
            raise
        except Exception as error:  # Any object may refuse in its own way.
            raise Opaque(f"{type(error).__name__}: {error}") from error
        return self._digest.hexdigest()

    def _write(self, tag: str, content: Any = b"") -> None:
        self._digest.update(f"{tag} {len(content)}:".encode())
        self._digest.update(content)

    def _read(self, value: Any) -> None:
        kind = type(value)
        if kind in _ATOMS:
            self._write("atom", ascii(value).encode())
        elif kind is bytes:
            self._write("bytes", value)
        elif kind in (list, tuple):
            self._write(f"{kind.__name__} {len(value)}")
            for item in value:
                self._read(item)
        elif kind in (dict, MappingProxyType):
            self._read(("dict", list(value.items())))
        elif kind in (set, frozenset):
            self._read(("set", sorted(_Reader().hash(item) for item in value)))
        elif kind in (np.ndarray, np.memmap):
            self._read_array(value)
        elif isinstance(value, np.generic):
            self._write(f"number {value.dtype}", value.tobytes())
        elif self._of_learner and hasattr(kind, "_fingerprint"):
            self._write("learner", self._of_learner(value).encode())
        elif id(value) in self._seen:
            self._write(f"again {self._seen[id(value)][0]}")
        else:
            self._seen[id(value)] = len(self._seen), value
            self._write("object")
            self._read(self._parts(value))

    def _read_array(self, array: np.ndarray) -> None:
        tag = f"array {array.dtype} {array.shape}"
        if array.dtype.hasobject or array.dtype.names:  # Their bytes hold addresses or padding.
            self._read((tag, array.tolist()))
            return
        self._write(tag, np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        if self._on_data and array.dtype.kind in "biuf":
            self._on_data(array)

    def _parts(self, value: Any) -> Any:
        """Simpler values that stand for an object."""
        match value:
            case type():
                return self._class_parts(value)
            case FunctionType():
                return self._function_parts(value)
            case CodeType():
                arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
                steps = value.co_code, value.co_exceptiontable
                return "code", steps, value.co_consts, value.co_names, arguments
            case ModuleType() if is_users(value.__name__):
                return "module", {k: v for k, v in vars(value).items() if not k.startswith("__")}
            case ModuleType():
                return "module", value.__name__, _version(value.__name__)
            case MethodType():
                return "method", value.__func__, value.__self__
            case partial() if type(value) is partial:
                return "partial", value.func, value.args, value.keywords
            case staticmethod() | classmethod():
                return type(value).__name__, value.__func__
            case property():
                return "property", value.fget, value.fset
            case cached_property():
                return "property", value.func
            case pd.DataFrame():
                columns = [(name, column.array) for name, column in value.items()]
                return "frame", value.index.to_numpy(), columns
            case pd.Series():
                return "series", value.name, value.index.to_numpy(), value.array
            case pd.Categorical():
                return "factor", value.categories.to_numpy(), value.codes, value.ordered
            case pd.Index() | pd.api.extensions.ExtensionArray():
                return "column", str(value.dtype), np.asarray(value)
        # Each of SciPy's distributions holds NumPy's global generator, which a seed then replaces.
        if isinstance(value, _PLUMBING) or value is check_random_state(None):
            return type(value).__name__
        beyond = value._fingerprint() if hasattr(type(value), "_fingerprint") else None
        return _state(value), beyond

    def _class_parts(self, kind: type) -> Any:
        if not is_users(kind.__module__):
            return "class", _library_name(kind)
        self.met_users_code = True
        members = {
            name: member
            for name, member in vars(kind).items()
            if name != "_abc_impl"
            and not inspect.ismemberdescriptor(member)
            and (not name.startswith("__") or inspect.isroutine(member))
        }
        return "class", kind.__name__, kind.__bases__, dict(sorted(members.items()))

    def _function_parts(self, function: FunctionType) -> Any:
        code, module = function.__code__, function.__globals__.get("__name__")
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        read = {name: cell.cell_contents for name, cell in cells}
        defaults = function.__defaults__, function.__kwdefaults__
        if not is_users(module):
            if "<" not in code.co_qualname:
                return "function", _library_name(function), None if is_ours(module) else code
            self.met_users_code |= "<" in function.__qualname__
            return "inner function", _library_name(function), code, defaults, read
        self.met_users_code = True
        for name in names_used(code, "LOAD_GLOBAL", "LOAD_NAME"):
            if name in function.__globals__:
                read[name] = function.__globals__[name]
        attributes = names_used(code, "LOAD_ATTR", "LOAD_METHOD")
        read = {name: _used_part(value, attributes) for name, value in read.items()}
        return "function", code, defaults, [read, vars(function)], imported_sources(code)


def _used_part(value: Any, attributes: list[str]) -> Any:
    """Of the user's module, only what a function names, unless it names nothing there."""
    if isinstance(value, ModuleType) and is_users(value.__name__):
        return {name: vars(value)[name] for name in attributes if name in vars(value)} or value
    return value


def _version(module: str) -> str | None:
    package = None if is_ours(module) else sys.modules.get(module.partition(".")[0])
    return str(vars(package).get("__version__")) if package else None


def _library_name(value: Any) -> tuple[str | None, ...]:
    module = value.__module__ or ""
    if is_ours(module):
        return (stored_name(value),)
    return module, value.__qualname__, _version(module)


def _state(value: Any) -> Any:
    """An object's class and settings if it is ours, or else what pickling it would record."""
    kind = type(value)
    if is_ours(kind.__module__) and (is_dataclass(value) or hasattr(value, "get_params")):
        # Defaults are left out, so that a release can add a setting and still find stored work.
        names = [one.name for one in fields(value)] if is_dataclass(value) else vars(value)
        defaults = {one.name: one.default for one in inspect.signature(kind).parameters.values()}
        held = {name: getattr(value, name) for name in sorted(names)}
        return kind, {k: v for k, v in held.items() if not _is_default(v, defaults.get(k, ...))}
    reducer = copyreg.dispatch_table.get(kind)
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if not isinstance(recipe, str):
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]
    if hasattr(value, "__wrapped__"):
        return kind, value.__wrapped__
    return pickle.dumps(value, 4)  # Its module and name. This fails if they do not lead to it.


def _is_default(value: Any, default: Any) -> bool:
    return type(value) in _ATOMS and type(value) is type(default) and value == default
