"""The codes and variable labels that `read` keeps in a frame's `attrs`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pysurvdml._base.labels import as_number, as_text, as_truth, keys_in_map
from pysurvdml._columns.columns import LEVEL_CODES

VARIABLE_LABELS = "variable_labels"  # {column: the wording of its question}


def level_codes(frame: pd.DataFrame, name: str) -> dict[str, float]:
    """The code that each of a column's levels had in its file. It is empty if none is known."""
    return dict(frame.attrs.get(LEVEL_CODES, {}).get(name, {}))


def set_level_codes(frame: pd.DataFrame, name: str, codes: Mapping[str, float]) -> None:
    """Record a column's codes, or forget them if `codes` is empty."""
    if codes or name in frame.attrs.get(LEVEL_CODES, {}):
        known = frame.attrs.get(LEVEL_CODES, {})
        known = type(known)(known)  # A copy, since frames may share their attrs.
        known.pop(name, None)
        known.update({name: dict(codes)} if codes else {})
        frame.attrs = {**frame.attrs, LEVEL_CODES: known}


def relabelled(codes: Mapping[str, float], changes: Mapping[str, Any]) -> dict[str, float]:
    """The codes after a map of labels. Merged levels have no one code, so then there are none."""
    new_codes: dict[str, float] = {}
    for (level, code), old in zip(codes.items(), keys_in_map(list(codes), changes), strict=True):
        new = level if old is None else changes[old]
        if not pd.isna(new) and new_codes.setdefault(as_text(new), code) != code:
            return {}
    return new_codes


def rename_attrs(frame: pd.DataFrame, renames: Mapping[str, str]) -> None:
    """Follow a renaming of the frame's columns, as pandas does not."""
    attrs = dict(frame.attrs)
    for key in attrs.keys() & {LEVEL_CODES, VARIABLE_LABELS}:
        entries = attrs[key]
        attrs[key] = type(entries)({renames.get(name, name): entries[name] for name in entries})
    frame.attrs = attrs


def yes_coded_zero(frame: pd.DataFrame, name: str) -> str | None:
    """The column's level that means yes, if its file coded that as 0.

    `DataFrame.rename` leaves the codes under the old name, so there they are found by the levels.
    """
    known = frame.attrs.get(LEVEL_CODES, {})
    if not known or list(frame.columns).count(name) != 1 or frame[name].dtype.kind != "O":
        return None
    values = frame[name]
    if name in known:
        candidates = [known[name]]
    elif isinstance(values.dtype, pd.CategoricalDtype):
        candidates = [codes for old, codes in known.items() if old not in frame.columns]
    else:
        return None
    for codes in candidates:
        for level, code in codes.items():
            says_yes = as_truth(level) == 1 and as_number(level) is None
            if code == 0 and says_yes and values.isin(list(codes)).any():
                return level
    return None
