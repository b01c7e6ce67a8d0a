"""From the flags and the TOML file to one checked plan."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from pysurvdml._base.errors import OptionError
from pysurvdml._base.messages import as_message
from pysurvdml.cli._book import read_book
from pysurvdml.cli._overrides import apply_flags
from pysurvdml.cli._plan import Plan, Values, require_coherent
from pysurvdml.cli._sections import composed, named_fits, section, typed
from pysurvdml.cli._settings import CLEANING, DESIGN, FIT, MAPS, READING, TABLES, TOP_LEVEL, Setting
from pysurvdml.files._encoding import marked_encoding

FORMAT_VERSION = 1

_NUMERIC_KEYS = {setting.name for setting in TOP_LEVEL if setting.kind in (int, float)}
_PATH = Setting("path", Path, "", several=True)
FILE = Setting("path", Path, "")
_WHERE = Setting("where", str, "")
_STACK_COLUMN = Setting("stack_column", str, "")
_NAME = Setting("name", str, "")
_CONTRAST = (
    Setting("first", str, ""), Setting("second", str, ""),
    Setting("kind", ("difference", "ratio"), ""), Setting("estimator", str, ""),
)  # fmt: skip
_TABLES = (
    "version",
    "data",
    "reference",
    "design",
    "fits",
    "contrasts",
    "domain_size",
    "book",
    *CLEANING,
)


def build_plan(flags: Values, *, needs_formula: bool = True) -> Plan:
    """Read the TOML file, if there is one, and lay the flags over it."""
    path = flags.get("config")
    document = {} if path is None else load_document(path)
    try:
        plan = plan_from_document(document, path)
    except OptionError as error:
        raise OptionError(f"In {path}: {as_message(error).template}") from None
    apply_flags(plan, flags)
    plan.book = read_book(document.get("book"), flags.get("book", ()))
    require_coherent(plan, needs_formula=needs_formula)
    return plan


def load_document(path: Path) -> Values:
    try:
        content = path.expanduser().read_bytes()
        text = content.decode(marked_encoding(content) or "utf-8").lstrip("\ufeff")
        document = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
        raise OptionError(f"Line {line} of {path} is not UTF-8. Save it as UTF-8.") from None
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        advice = "Put text in straight quotes, and a path with backslashes in single quotes."
        if "\u00a0" in text:
            advice += " It has no-break spaces, as text from a web page does: retype them."
        raise OptionError(f"{path} is not valid TOML: {error}. {advice}") from None
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise OptionError(f"{path} must start with the line: version = {FORMAT_VERSION}")
    if version > FORMAT_VERSION:
        raise OptionError(
            f"{path} has version {version}, but this pysurvdml reads version {FORMAT_VERSION}. "
            "Upgrade pysurvdml."
        )
    return document


def plan_from_document(document: Values, path: Path | None) -> Plan:
    folder = path.expanduser().parent if path else Path()
    settings = section(document, TOP_LEVEL, "the top level", folder, _TABLES)
    if "domain_size" in document:
        # A number or a table, which estimate checks.
        settings["domain_size"] = composed(document["domain_size"])
    fits = [section(fit, (_NAME, *FIT), "[[fits]]", folder) for fit in _array(document, "fits")]
    if fits and "learner" in settings:
        raise OptionError("Give learner either at the top level or in [[fits]], not both.")
    if any(len(fit.get("learner", ())) > 1 for fit in fits):
        raise OptionError("Each of [[fits]] takes one learner.")
    contrasts = [
        section(each, _CONTRAST, "[[contrasts]]", folder) for each in _array(document, "contrasts")
    ]
    if any(("first" in each) != ("second" in each) for each in contrasts):
        raise OptionError("Each of [[contrasts]] needs first and second, or neither for all pairs.")
    return Plan(
        data=_sample(document.get("data", {}), "data", folder),
        reference=_sample(document.get("reference", {}), "reference", folder),
        design=_design(document.get("design", {}), folder),
        cleaning=_cleaning(document),
        settings=settings,
        fits=named_fits(fits),
        contrasts=contrasts,
        config=path,
    )


def _array(document: Values, key: str) -> list[object]:
    tables = document.get(key, [])
    if not isinstance(tables, list):
        raise OptionError(f"Start each of the {key} with [[{key}]], in double brackets.")
    return tables


def _sample(table: Any, place: str, folder: Path) -> Values:
    """[data], [reference], or the table of one stacked file. Each may be a path alone."""
    table = {"path": table} if isinstance(table, str | list) else table
    known, others = [_PATH, _WHERE, *READING], [*CLEANING, *MAPS]
    if place == "data":
        known.append(_STACK_COLUMN)
        others.append("stack")
    settings = section(table, known, f"[{place}]", folder, others)
    settings |= _cleaning(table)
    if "rename" in table:
        settings["rename"] = _text_map(table["rename"], f"[{place}.rename]")
    if "levels" in table:
        settings["levels"] = _level_maps(table["levels"], place)
    if isinstance(parts := table.get("stack"), dict):
        settings["stack"] = {
            composed(name): _sample(part, f"data.stack.{name}", folder)
            for name, part in parts.items()
        }
    elif parts is not None:
        settings["stack"] = typed(replace(_PATH, name="stack"), parts, folder)
    return settings


def _design(table: object, folder: Path) -> Values:
    """[design]. Its files may be tables with reading options, and `count` a table of columns."""
    if not isinstance(table, dict):
        raise OptionError(f"[design] must be a table of keys, not {table!r}.")
    nested = {key: table[key] for key in (*TABLES, "count") if isinstance(table.get(key), dict)}
    settings = section(
        {k: v for k, v in table.items() if k not in nested}, DESIGN, "[design]", folder
    )
    for key, inner in nested.items():
        if key == "count":
            columns = Setting("count", str, "", several=True)
            settings[key] = {composed(name): typed(columns, inner[name], folder) for name in inner}
        else:
            settings[key] = section(inner, (FILE, _WHERE, *READING), f"[design.{key}]", folder)
    return settings


def _level_maps(levels: object, place: str) -> dict[str, dict[str, str]]:
    if not isinstance(levels, dict) or not all(isinstance(each, dict) for each in levels.values()):
        raise OptionError(f"Start each column's map of labels with [{place}.levels.COLUMN].")
    return {
        composed(name): _text_map(each, f"[{place}.levels.{name}]") for name, each in levels.items()
    }


def _text_map(table: object, place: str) -> dict[str, str]:
    if not isinstance(table, dict):
        raise OptionError(f'{place} must be a table of lines such as "old" = "new".')
    for old, new in table.items():
        if not isinstance(new, str) or not new.strip():
            raise OptionError(
                f"In {place}, {old!r} needs its new name as text in quotes, not {new!r}. Put the "
                "old name in quotes too if it has a dot. To make a value missing, list it under "
                "[missing_codes]."
            )
    return composed({old: new.strip() for old, new in table.items()})


def _cleaning(table: Values) -> Values:
    parts = {key: composed(table[key]) for key in CLEANING if key in table}
    for key, entries in parts.items():
        if not isinstance(entries, dict):
            raise OptionError(f"{key} must be a table, with one line for each column.")
        for name, value in entries.items():
            items = value if isinstance(value, list) else [value]
            simple = all(type(item) in (int, float, str) for item in items)
            if key == "recodes" and name in _NUMERIC_KEYS and not isinstance(value, str):
                raise OptionError(f"{name} is under [recodes]. It belongs above the first [table].")
            if not simple or isinstance(value, list) == (key == "recodes"):
                wanted = "an expression in quotes" if key == "recodes" else "a list such as [9]"
                raise OptionError(
                    f"In [{key}], {name} must be {wanted}, not {value!r}. Put a column's name in "
                    "quotes if it has a dot."
                )
    return parts
