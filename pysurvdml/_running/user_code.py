"""Telling the user's own code from a library's, and finding the names that it reads."""

import dis
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import CodeType

PACKAGE = __name__.partition(".")[0]


def is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == PACKAGE


def is_users(module: str | None) -> bool:
    """Whether a module is neither installed nor part of Python, so that it may change any day."""
    top = (module or "__main__").partition(".")[0]
    if top == PACKAGE:
        return False
    if path := getattr(sys.modules.get(module or ""), "__file__", None):
        return top == "__main__" or not _is_installed(path)
    if folders := list(getattr(sys.modules.get(top), "__path__", ())):
        return not _is_installed(folders[0])
    return top == "__main__" or top not in sys.stdlib_module_names


@cache
def _is_installed(path: str) -> bool:
    homes = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    file = Path(path).resolve()
    return "site-packages" in file.parts or any(
        file.is_relative_to(Path(home).resolve()) for home in homes
    )


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from (one for one in dis.get_instructions(code) if one.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def names_used(code: CodeType, *operations: str) -> list[str]:
    """The names that these operations take, in the code and in the functions that it defines."""
    return sorted({one.argval for one in _instructions(code) if one.opname in operations})


def imported_sources(code: CodeType) -> list[bytes]:
    """The text of the user's modules that the code imports as it runs."""
    sources = []
    for top in sorted({name.partition(".")[0] for name in names_used(code, "IMPORT_NAME")}):
        spec = find_spec(top) if top not in ("", "__main__", PACKAGE) else None
        if spec is None:
            continue
        places = spec.submodule_search_locations or [str(spec.origin)] * spec.has_location
        for place in (Path(one) for one in places if not _is_installed(one)):
            files = sorted(place.rglob("*.py")) if place.is_dir() else [place]
            sources += [file.read_bytes() for file in files]
    return sources
