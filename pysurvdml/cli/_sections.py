"""Checking a table of keys against the settings that it may hold."""

import os
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import listing, nearest
from pysurvdml.cli._plan import Values
from pysurvdml.cli._settings import DESIGN, MAPS, TOP_LEVEL, Setting

_DESCRIBED = {
    str: "text in quotes", Path: "a path in quotes", int: "a whole number", float: "a number",
    bool: "true or false",
}  # fmt: skip


def section(
    table: object, known: Iterable[Setting], place: str, folder: Path, others: Collection[str] = ()
) -> Values:
    """A table's settings, typed. Keys in `others` are left to the caller."""
    if not isinstance(table, dict):
        raise OptionError(f"{place} must be a table of keys, not {table!r}.")
    settings = {setting.name: setting for setting in known}
    if unknown := [key for key in table if key not in settings and key not in others]:
        advice = _where_it_belongs(unknown[0]) or nearest(unknown[0], [*settings, *others])
        raise OptionError(f"{unknown[0]!r} is not a key of {place}. {advice}")
    return {key: typed(settings[key], table[key], folder) for key in table if key in settings}


def typed(setting: Setting, value: object, folder: Path) -> Any:
    """A setting's checked value. A relative path starts from `folder`."""

    def one(item: Any) -> Any:
        if isinstance(setting.kind, tuple):
            require_choice(setting.name, item, setting.kind)
            return item
        accepted = {Path: (str,), float: (int, float)}.get(setting.kind, (setting.kind,))
        if type(item) not in accepted or (setting.kind is Path and "\0" in item):
            raise OptionError(f"{setting.name} must be {_DESCRIBED[setting.kind]}, not {item!r}.")
        return _path(folder, item) if setting.kind is Path else composed(item)

    if setting.several:
        return [one(item) for item in (value if isinstance(value, list) else [value])]
    return one(value)


def composed(value: Any) -> Any:
    """The value with each accented letter as one character, as `read` gives them."""
    if isinstance(value, dict):
        return {composed(key): composed(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(composed, value))
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def named_fits(fits: list[Values]) -> dict[str, Values]:
    """The fits by their names, which default to their learners."""
    names = [fit.pop("name", None) or (fit.get("learner") or ["auto"])[0] for fit in fits]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise OptionError(f"Two fits are both {listing(repeated)}. Give each its own name.")
    return dict(zip(names, fits, strict=True))


def _path(folder: Path, text: str) -> Path:
    """The path as written, unless it exists only with its accents encoded in the other way.

    A Mac writes é as e and a combining accent. Linux and Windows take that for another name.
    """
    spellings = [text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)]
    paths = [folder / Path(spelling).expanduser() for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0])


def _where_it_belongs(key: str) -> str | None:
    if key in {setting.name for setting in DESIGN}:
        return "It belongs under [design]."
    if key in {setting.name for setting in TOP_LEVEL}:
        return "It belongs above the first [table]."
    if key in MAPS:
        return f"Say which file it is for: [data.{key}] or [reference.{key}]."
    return None
