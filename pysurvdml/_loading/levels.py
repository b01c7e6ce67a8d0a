"""The user's maps from old labels to new ones."""

from collections.abc import Mapping
from difflib import get_close_matches

import pandas as pd

from pysurvdml._base.errors import DataError
from pysurvdml._base.labels import as_number, as_text, is_padded, keys_in_map, loose_key, sort_key
from pysurvdml._base.notes import listing
from pysurvdml._harmonising.codes import level_codes, relabelled, set_level_codes
from pysurvdml._loading.file import File
from pysurvdml.files._labels import as_levels

_MOST_LABELS_SEARCHED = 1000


def map_levels(files: list[File]) -> None:
    """Apply the maps to one sample's files, which are its imputed copies or its stacked parts."""
    for name in dict.fromkeys(name for file in files for name in file.source.levels):
        holders = [file for file in files if name in file.frame]
        _require_labels(holders, name)
        for file in holders:
            if changes := file.source.levels.get(name):
                file.frame = file.frame.assign(**{name: _mapped(file.frame[name], changes)})
                codes = relabelled(level_codes(file.frame, name), changes)
                set_level_codes(file.frame, name, codes)


def new_label(label: str, changes: Mapping[str, str]) -> str:
    """What the map makes of a label."""
    return _new_labels([label], changes)[0]


def _new_labels(labels: list[str], changes: Mapping[str, str]) -> list[str]:
    pairs = zip(labels, keys_in_map(labels, changes), strict=True)
    return [label if old is None else changes[old] for label, old in pairs]


def _mapped(values: pd.Series, changes: Mapping[str, str]) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        old = values.cat.categories.tolist()
    else:
        old = sorted(values.dropna().unique().tolist(), key=lambda value: sort_key(as_text(value)))
    names = dict(zip(old, _new_labels(list(map(as_text, old)), changes), strict=True))
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = as_levels(values, names)
        return levels.cat.as_ordered() if values.cat.ordered else levels
    numbers = {value: as_number(label) for value, label in names.items()}
    if None not in numbers.values() and not any(map(is_padded, names.values())):
        return values.astype(object).map(numbers).astype(float)  # As after "5 or more" = "5".
    if pd.api.types.is_numeric_dtype(values):
        return as_levels(values, names)
    return values.map(names)


def _require_labels(files: list[File], name: str) -> None:
    """A label counts if a file defines it, though no row has it or it was made missing."""
    known: set[str] = set()
    for file in files:
        known.update(file.labels(name).values(), map(as_text, file.frame[name].dropna().unique()))
        known.update(map(as_text, file.cleaning.missing_codes.get(name, ())))
        if isinstance(file.frame[name].dtype, pd.CategoricalDtype):
            known.update(map(as_text, file.frame[name].cat.categories))
    keys, searched = set(map(loose_key, known)), sorted(known)[:_MOST_LABELS_SEARCHED]
    faults: dict[str, str] = {}
    for file in files:
        for old in file.source.levels.get(name, ()):
            if loose_key(old) not in keys and old not in faults:
                faults[old] = (
                    f"{file.source.option('levels')} maps {old!r}, which is no label of {name!r} "
                    f"in {file.path}. {_nearest_label(old, searched)}"
                )
    if faults:
        raise DataError("\n".join(faults.values()))


def _nearest_label(label: str, labels: list[str]) -> str:
    known = {other.casefold(): other for other in labels}
    if close := get_close_matches(label.casefold(), known, n=1, cutoff=0.5):
        return f"The nearest label is {known[close[0]]!r}."
    return f"There are: {listing(labels, 12)}."
