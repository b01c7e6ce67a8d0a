"""Laying the flags over the settings of the TOML file."""

import csv
import os
from collections.abc import Iterable
from pathlib import Path

from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import as_number
from pysurvdml._base.notes import nearest
from pysurvdml.cli._plan import Plan, Values
from pysurvdml.cli._sections import named_fits, section
from pysurvdml.cli._settings import (
    CLEANING,
    DESIGN,
    FIT,
    READING,
    SAMPLES,
    TABLES,
    TOP_LEVEL,
    Setting,
    flag_of,
)


def apply_flags(plan: Plan, flags: Values) -> None:
    """Change the plan wherever a flag was typed."""
    _apply_design(plan, flags)
    _apply_files(plan, flags)
    _apply_reading_options(plan, flags)
    _apply_cleaning(plan, flags)
    plan.settings |= given_values(flags, TOP_LEVEL)
    if sizes := flags.get("domain_size"):
        if len(sizes) == 1 and "=" not in sizes[0]:
            plan.settings["domain_size"] = _number(sizes[0])
        else:
            plan.settings["domain_size"] = {
                k: _number(v) for k, v in key_value_pairs(flags, "domain_size")
            }
    _apply_fits(plan, flags)
    for kind in ("difference", "ratio"):
        plan.contrasts += [{"first": a, "second": b, "kind": kind} for a, b in flags.get(kind, ())]


def given_values(flags: Values, settings: Iterable[Setting]) -> Values:
    chosen = (setting for setting in settings if setting.name in flags)
    return {s.name: list(flags[s.name]) if s.several else flags[s.name] for s in chosen}


def _apply_design(plan: Plan, flags: Values) -> None:
    for key, value in given_values(flags, DESIGN).items():
        if key in TABLES and isinstance(plan.design.get(key), dict):
            plan.design[key]["path"] = value
        elif key == "count" and "," in value.partition("=")[2]:  # Such as sex=Male,Female.
            variable, _, columns = value.partition("=")
            plan.design[key] = {variable.strip(): _items(columns)}
        else:
            plan.design[key] = value


def _apply_files(plan: Plan, flags: Values) -> None:
    if "data" in flags:
        plan.data.pop("stack", None)
        plan.data.pop("stack_column", None)
    if "stack" in flags:
        plan.data.pop("path", None)
        plan.data["stack"] = _stacked_files(flags["stack"])
    if "stack_column" in flags:
        plan.data["stack_column"] = flags["stack_column"]
    for role in SAMPLES:
        sample = getattr(plan, role)
        if role in flags:
            sample["path"] = list(flags[role])
        if f"{role}_where" in flags:
            settings = _file_settings(plan, role, flag_of(f"{role}_where"))
            settings["where"] = flags[f"{role}_where"]


def _stacked_files(texts: Iterable[str]) -> dict[str, Path]:
    """Each NAME=FILE, or FILE under its name without the ending."""
    files: dict[str, Path] = {}
    for text in texts:
        name, equals, path = text.partition("=")
        if not equals or os.path.exists(text):
            name, path = Path(text).stem, text
        if name in files:
            raise OptionError(
                f"Two files of --stack are called {name!r}. Name each, as in --stack NAME=FILE."
            )
        files[name] = Path(path)
    return files


def _apply_reading_options(plan: Plan, flags: Values) -> None:
    for role in (*SAMPLES, *TABLES):
        flag = flag_of(f"{role}_option")
        for name, text in key_value_pairs(flags, f"{role}_option"):
            part, _, key = name.rpartition(":") if role == "data" else ("", "", name)
            settings = _stacked_file(plan, part) if part else _file_settings(plan, role, flag)
            settings |= section({key: reading_value(key, text)}, READING, flag, Path())


def _file_settings(plan: Plan, role: str, flag: str) -> Values:
    """The settings of the file that a flag is about. Margins alone are the reference."""
    if role == "reference" and "margins" in plan.design and not plan.reference:
        role = "margins"
    if role in SAMPLES:
        return getattr(plan, role)
    if role not in plan.design:
        raise OptionError(f"{flag} needs {flag_of(role)}.")
    return _as_table(plan.design, role)


def _stacked_file(plan: Plan, name: str) -> Values:
    parts = plan.data.get("stack", {})
    if isinstance(parts, list):
        parts = plan.data["stack"] = _stacked_files(f"{path.stem}={path}" for path in parts)
    if name not in parts:
        hint = nearest(name, parts) if parts else "Give the files with --stack."
        raise OptionError(f"--data-option names {name!r}, which is no stacked file. {hint}")
    return _as_table(parts, name)


def _as_table(holder: Values, key: str) -> Values:
    """A file that was given by its path alone, as a table that can take more settings."""
    if not isinstance(holder[key], dict):
        holder[key] = {"path": holder[key]}
    return holder[key]


def _apply_cleaning(plan: Plan, flags: Values) -> None:
    """These flags are for both samples, and replace what a file's own table says of a column."""
    parts = plan.data.get("stack")
    files = [plan.data, plan.reference, *(parts.values() if isinstance(parts, dict) else ())]
    for key in CLEANING:
        for name, text in key_value_pairs(flags, "recode" if key == "recodes" else key):
            value = text if key == "recodes" else list(map(_number, _items(text)))
            plan.cleaning.setdefault(key, {})[name] = value
            for file in files:
                if isinstance(file, dict):
                    file.get(key, {}).pop(name, None)


def _apply_fits(plan: Plan, flags: Values) -> None:
    """A fit's own setting overrides the top level's, and a flag overrides both."""
    if "learner" in flags or not plan.fits:
        learners = plan.settings.get("learner")
        plan.fits = named_fits([{"learner": [each]} for each in learners] if learners else [{}])
    shared = {s.name: plan.settings.pop(s.name) for s in FIT if s.name in plan.settings}
    overriding = given_values(flags, (setting for setting in FIT if setting.name != "learner"))
    plan.fits = {name: shared | fit | overriding for name, fit in plan.fits.items()}


def key_value_pairs(flags: Values, option: str) -> list[tuple[str, str]]:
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
    """A list such as 1,2 or ['a', 'b']. An item that has a comma goes in double quotes."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    items = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [item.strip(" '") for item in items if item.strip()]


def _number(text: str) -> float | str:
    """The number that the text spells, or else the text."""
    return text if as_number(text) is None else float(text)


def reading_value(key: str, text: str) -> object:
    setting = next((each for each in READING if each.name == key), None)
    if setting is None:
        return text

    def one(item: str) -> object:
        if setting.kind is bool:
            return {"true": True, "false": False}.get(item.lower(), item)
        if key == "sep":
            return "\t" if item in ("\\t", "tab") else item
        return int(item) if setting.kind is int and item.isdecimal() else item

    return [one(item) for item in _items(text)] if setting.several else one(text)
