"""Applying a user's maps of names and labels, and writing them as TOML."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.errors import DataError, OptionError, warn
from pysurvdml._base.labels import as_text, keys_in_map
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import NONPROB, listing
from pysurvdml._columns.frames import as_frames, column
from pysurvdml._harmonising.codes import level_codes, relabelled, rename_attrs, set_level_codes

Renames = Mapping[str, str]
Levels = Mapping[str, Mapping[Any, Any]]


def recode(data: Any, renames: Renames, levels: Levels) -> Any:
    """A renamed and relabelled copy of a table, or a list of them for imputed copies."""
    _require_maps(renames, levels)
    if isinstance(data, list | tuple):
        return [recode(copy, renames, levels) for copy in data]
    frames = list(as_frames(data, NONPROB))
    # Not a comprehension, whose depth in a warning's stack depends on the version of Python.
    for position, frame in enumerate(frames):
        frames[position] = _recode(frame.copy(), renames, levels)
    if isinstance(data, pd.DataFrame):
        frames[0].index = data.index
    return frames if len(frames) > 1 else frames[0]


def as_toml(renames: Renames, levels: Levels) -> str:
    """The `[data.rename]` and `[data.levels.COLUMN]` blocks of a configuration file."""
    _require_maps(renames, levels)
    tables = {"data.rename": {toml_key(old): new for old, new in renames.items()}}
    for name, labels in levels.items():
        if any(pd.isna(new) for new in labels.values()):
            raise OptionError(
                f"TOML cannot map a label of {name!r} to a missing value. List it among the "
                "file's missing codes."
            )
        tables[f"data.levels.{toml_key(name)}"] = {_quoted(old): new for old, new in labels.items()}
    return "\n".join(
        f"[{title}]\n" + "".join(f"{key} = {_quoted(new)}\n" for key, new in entries.items())
        for title, entries in tables.items()
        if entries
    )


def _require_maps(renames: object, levels: object) -> None:
    if not (isinstance(renames, Mapping) and all(isinstance(new, str) for new in renames.values())):
        raise OptionError("renames must be a dict of names, such as {'gender': 'sex'}.")
    if not (isinstance(levels, Mapping) and all(isinstance(m, Mapping) for m in levels.values())):
        raise OptionError(
            "levels must hold a dict for each column, as {'sex': {'M': 'Male'}} does."
        )


def _recode(frame: pd.DataFrame, renames: Renames, levels: Levels) -> pd.DataFrame:
    for old in renames:
        column(frame, old, NONPROB)
    frame = frame.rename(columns=dict(renames))
    rename_attrs(frame, renames)
    if doubled := sorted(set(frame.columns[frame.columns.duplicated()]) & set(renames.values())):
        raise DataError(
            f"Renaming would give two columns named {listing(doubled)}. Drop one first."
        )
    for name, labels in levels.items():
        if name in renames and name not in frame.columns:
            raise DataError(f"levels goes by the new names: write {renames[name]!r} for {name!r}.")
        frame[name] = _relabel(column(frame, name, NONPROB), labels)
        changes = {as_text(old): new for old, new in labels.items()}
        set_level_codes(frame, name, relabelled(level_codes(frame, name), changes))
    return frame


def _relabel(values: pd.Series, labels: Mapping[Any, Any]) -> pd.Series:
    """Labels are matched loosely, so "1" finds 1.0. None makes one missing."""
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    codes, distinct = (values.cat.codes, values.cat.categories) if declared else values.factorize()
    changes = {as_text(old): new for old, new in labels.items()}
    keys = keys_in_map([as_text(value) for value in distinct.tolist()], changes)
    if unused := [old for old in changes if old not in keys]:
        message = f"{values.name!r} has no label {listing(unused)} to replace."
        warn(Message(message, topic=Topic.CODING), stacklevel=5)
    mapped = [
        kept if key is None else changes[key] for key, kept in zip(keys, distinct, strict=True)
    ]
    merged, categories = pd.factorize(pd.Series(mapped, dtype=object))
    rows = np.append(merged, -1)[codes]
    categories = pd.Index(categories.tolist())
    result = pd.Series(pd.Categorical.from_codes(rows, categories, declared and values.cat.ordered))
    return result if declared else result.astype(object).infer_objects()


def toml_value(value: object) -> str:
    """A number or a text as TOML spells it."""
    return str(value) if type(value) in (int, float) else _quoted(value)


def toml_key(name: str) -> str:
    """A name as TOML spells it, in quotes where it needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(value: object) -> str:
    # JSON's escapes are TOML's too, but for the delete character.
    return json.dumps(as_text(value), ensure_ascii=False).replace("\x7f", "\\u007f")
