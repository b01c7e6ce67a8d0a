"""From the flags and the TOML file to one checked plan."""

import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import as_number
from pysurvdml._base.notes import listing, nearest
from pysurvdml.cli._plan import Cleaning, Plan, Source, Values, require_coherent
from pysurvdml.cli._settings import DESIGN, FIT, OUTPUT, QUESTION, READING, RUN, Setting, flag_of
from pysurvdml.files._encoding import marked_encoding
from pysurvdml.files._table import Code

FORMAT_VERSION = 1

_TOP = (*QUESTION, *FIT, *RUN, *OUTPUT)
_NUMERIC_KEYS = {setting.name for setting in _TOP if setting.kind in (int, float)}
_PATH = Setting("path", Path, "", several=True)
_NAME = Setting("name", str, "")
_CONTRAST = (
    Setting("first", str, ""), Setting("second", str, ""),
    Setting("kind", ("difference", "ratio"), ""), Setting("estimator", str, ""),
)  # fmt: skip
_CLEANING = ("missing_codes", "valid_codes", "recodes")
_MAPS = ("rename", "levels")
_TABLES = ("version", "data", "reference", "design", "fits", "contrasts", "domain_size", *_CLEANING)
_DESCRIBED = {
    str: "text in quotes", Path: "a path in quotes", int: "a whole number", float: "a number",
    bool: "true or false",
}  # fmt: skip


def build_plan(flags: Values, *, needs_formula: bool = True) -> Plan:
    """Read the TOML file, if there is one, and lay the flags over it."""
    path = flags.get("config")
    document = {} if path is None else _load(path)
    try:
        plan = _from_document(document, path)
    except OptionError as error:
        raise OptionError(f"In {path}: {error}") from None
    _apply_flags(plan, flags)
    require_coherent(plan, needs_formula=needs_formula)
    return plan


def _load(path: Path) -> Values:
    try:
        content = path.expanduser().read_bytes()
        text = content.decode(marked_encoding(content) or "utf-8").lstrip("\ufeff")
        document = tomllib.loads(unicodedata.normalize("NFC", re.sub(r"\r\n?", "\n", text)))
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


def _from_document(document: Values, path: Path | None) -> Plan:
    folder = path.expanduser().parent if path else Path()
    settings = _section(document, _TOP, "the top level", folder, _TABLES)
    if "domain_size" in document:
        settings["domain_size"] = document[
            "domain_size"
        ]  # A number or a table; estimate checks it.
    fits = [_section(fit, (_NAME, *FIT), "[[fits]]", folder) for fit in _array(document, "fits")]
    if fits and "learner" in settings:
        raise OptionError("Give learner either at the top level or in [[fits]], not both.")
    if any(len(fit.get("learner", ())) > 1 for fit in fits):
        raise OptionError("Each of [[fits]] takes one learner.")
    contrasts = [
        _section(each, _CONTRAST, "[[contrasts]]", folder) for each in _array(document, "contrasts")
    ]
    if any(("first" in each) != ("second" in each) for each in contrasts):
        raise OptionError("Each of [[contrasts]] needs first and second, or neither for all pairs.")
    return Plan(
        _source(document, "data", folder),
        _source(document, "reference", folder),
        _cleaning(document),
        _section(document.get("design", {}), DESIGN, "[design]", folder),
        settings,
        _named(fits),
        contrasts,
        path,
    )


def _section(
    table: object, known: Iterable[Setting], place: str, folder: Path, others: Collection[str] = ()
) -> Values:
    """A table's settings, typed. Keys in `others` are left to the caller."""
    if not isinstance(table, dict):
        raise OptionError(f"{place} must be a table of keys, not {table!r}.")
    settings = {setting.name: setting for setting in known}
    for key in table.keys() - settings.keys() - set(others):
        if key in {setting.name for setting in DESIGN}:
            advice = "It belongs under [design]."
        elif key in {setting.name for setting in _TOP}:
            advice = "It belongs above the first [table]."
        elif key in _MAPS:
            advice = f"Say which file it is for: [data.{key}] or [reference.{key}]."
        else:
            advice = nearest(key, [*settings, *others])
        raise OptionError(f"{key!r} is not a key of {place}. {advice}")
    return {key: _typed(settings[key], table[key], folder) for key in table if key in settings}


def _typed(setting: Setting, value: object, folder: Path) -> Any:
    def one(item: Any) -> Any:
        if isinstance(setting.kind, tuple):
            require_choice(setting.name, item, setting.kind)
            return item
        accepted = {Path: (str,), float: (int, float)}.get(setting.kind, (setting.kind,))
        if type(item) not in accepted or (setting.kind is Path and "\0" in item):
            raise OptionError(f"{setting.name} must be {_DESCRIBED[setting.kind]}, not {item!r}.")
        return folder / Path(item).expanduser() if setting.kind is Path else item

    if setting.several:
        return [one(item) for item in (value if isinstance(value, list) else [value])]
    return one(value)


def _array(document: Values, key: str) -> list[object]:
    tables = document.get(key, [])
    if not isinstance(tables, list):
        raise OptionError(f"Start each of the {key} with [[{key}]], in double brackets.")
    return tables


def _source(document: Values, key: str, folder: Path) -> Source:
    table = document.get(key, {})
    table = {"path": table} if isinstance(table, str | list) else table
    reading = _section(table, (_PATH, *READING), f"[{key}]", folder, (*_CLEANING, *_MAPS))
    levels = table.get("levels", {})
    if not isinstance(levels, dict) or not all(isinstance(each, dict) for each in levels.values()):
        raise OptionError(f"Start each column's map of labels with [{key}.levels.COLUMN].")
    return Source(
        key,
        reading.pop("path", []),
        reading,
        _cleaning(table),
        _text_map(table.get("rename", {}), f"[{key}.rename]"),
        {name: _text_map(each, f"[{key}.levels.{name}]") for name, each in levels.items()},
    )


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
    return {old: new.strip() for old, new in table.items()}


def _cleaning(table: Values) -> Cleaning:
    parts = {key: table.get(key, {}) for key in _CLEANING}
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
    return Cleaning(**parts)


def _named(fits: list[Values]) -> dict[str, Values]:
    names = [fit.pop("name", None) or (fit.get("learner") or ["auto"])[0] for fit in fits]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise OptionError(f"Two fits are both {listing(repeated)}. Give each its own name.")
    return dict(zip(names, fits, strict=True))


def _apply_flags(plan: Plan, flags: Values) -> None:
    def given(settings: Iterable[Setting]) -> Values:
        chosen = (setting for setting in settings if setting.name in flags)
        return {s.name: list(flags[s.name]) if s.several else flags[s.name] for s in chosen}

    for source in (plan.data, plan.reference):
        source.paths = list(flags.get(source.key, source.paths))
        option = f"{source.key}_option"
        typed = {key: _reading_value(key, text) for key, text in _pairs(flags, option)}
        source.reading |= _section(typed, READING, f"--{source.key}-option", Path())
    for key in _CLEANING:
        pairs: Values = dict(_pairs(flags, "recode" if key == "recodes" else key))
        if key != "recodes":
            pairs = {name: list(map(_number, _items(text))) for name, text in pairs.items()}
        getattr(plan.cleaning, key).update(pairs)
        for source in (plan.data, plan.reference):
            for name in pairs:
                getattr(source.cleaning, key).pop(name, None)
    plan.design |= given(DESIGN)
    plan.settings |= given(_TOP)
    if sizes := flags.get("domain_size"):
        if len(sizes) == 1 and "=" not in sizes[0]:
            plan.settings["domain_size"] = _number(sizes[0])
        else:
            plan.settings["domain_size"] = {k: _number(v) for k, v in _pairs(flags, "domain_size")}
    if "learner" in flags or not plan.fits:
        learners = plan.settings.get("learner")
        plan.fits = _named([{"learner": [each]} for each in learners] if learners else [{}])
    shared = {s.name: plan.settings.pop(s.name) for s in FIT if s.name in plan.settings}
    overriding = given(setting for setting in FIT if setting.name != "learner")
    plan.fits = {name: shared | fit | overriding for name, fit in plan.fits.items()}
    for kind in ("difference", "ratio"):
        plan.contrasts += [{"first": a, "second": b, "kind": kind} for a, b in flags.get(kind, ())]


def _pairs(flags: Values, option: str) -> list[tuple[str, str]]:
    pairs = [text.partition("=") for text in flags.get(option, ())]
    flag = flag_of(option)
    names = [name.strip() for name, _, _ in pairs]
    for name, equals, _ in pairs:
        if not equals or not name.strip():
            raise OptionError(f"{flag} takes NAME=VALUE, not {name!r}.")
        if names.count(name.strip()) > 1:
            raise OptionError(f"{flag} names {name!r} twice. Give it once, with all its values.")
    return [(name, value) for name, (_, _, value) in zip(names, pairs, strict=True)]


def _items(text: str) -> list[str]:
    """A list as a shell user types it, or as a message shows it: 1,2 or ['a', 'b']."""
    return [item.strip(" '\"") for item in text.strip("[] ").split(",") if item.strip()]


def _number(text: str) -> Code:
    """The number that the text spells, or else the text."""
    return text if as_number(text) is None else float(text)


def _reading_value(key: str, text: str) -> object:
    setting = next((each for each in READING if each.name == key), _NAME)

    def one(item: str) -> object:
        if setting.kind is bool:
            return {"true": True, "false": False}.get(item.lower(), item)
        if key == "sep":
            return "\t" if item in ("\\t", "tab") else item
        return int(item) if setting.kind is int and item.isdecimal() else item

    return [one(item) for item in _items(text)] if setting.several else one(text)
