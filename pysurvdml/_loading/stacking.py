"""Several files of different people as one sample, such as a panel's waves or vendors.

Answers are matched across the files by their labels, never by their codes, since a questionnaire's
codes may change between waves. Only a file with no labels is matched by code.
"""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pysurvdml._base.errors import DataError, warn
from pysurvdml._base.labels import as_text, loose_key
from pysurvdml._base.messages import Message, Topic, as_message
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import harmonise
from pysurvdml._harmonising.codes import VARIABLE_LABELS, level_codes, set_level_codes
from pysurvdml._loading.file import File
from pysurvdml._loading.levels import new_label
from pysurvdml._loading.matching import as_codes, borrowed_labels
from pysurvdml._loading.request import Cleaning, Request, Source
from pysurvdml.files._labels import contrary_codes
from pysurvdml.files._table import Code, RawTable, quoted

_MOST_LEVELS = 100  # With more, the values are ids or free text, and are expected to differ.


def share_labels(parts: list[File], names: Collection[str]) -> None:
    """Give a file of bare codes the value labels of the others, where those all agree."""
    for name in names:
        labelled = [file for file in parts if file.labels(name)]
        if not labelled or _common_labels(labelled, name) is None:
            continue
        for file in parts:
            if name not in file.frame or _maps_its_codes(file, name):
                continue
            if labels := borrowed_labels(file, labelled, name):
                file.table.labels[name] = dict(labels)
                _tell_of_shared_labels(file, labelled[0], name)


def stack(request: Request, parts: list[File], names: list[str], in_use: Collection[str]) -> File:
    """One file with the columns `names`. Only a mismatch in those `in_use` is reported."""
    label = request.stack_column
    assert label is not None
    for file in parts:
        if label in file.table.names or label in file.frame:
            raise DataError(
                f"{file.path} has a column {label!r} already. Give the column that names the "
                f"files another name, with {option('stack_column', of='data')}."
            )
    sizes = [len(file.frame) for file in parts]
    part_names = [file.source.part for file in parts]
    origin = pd.Categorical.from_codes(np.repeat(np.arange(len(parts)), sizes), part_names)
    frame = pd.DataFrame(
        {label: origin} | {name: _stacked(parts, name, name in in_use) for name in names}
    )
    counts = ", ".join(f"{n:,} from {name!r}" for name, n in zip(part_names, sizes, strict=True))
    request.note(Message(f"The panel's rows are stacked: {counts}. The column {label!r} says so."))
    for file in parts:
        if absent := [name for name in names if name in in_use and name not in file.frame]:
            finding = f"{file.path} has no {listing(absent, 12)}, so its rows are missing there."
            request.note(Message(finding, topic=Topic.MISSING))

    source, table = Source("data"), RawTable(frame.copy(deep=False), list(frame))
    for name in names:
        _keep_codes(parts, name, source, table)
        set_level_codes(frame, name, _common_level_codes(parts, name))
    for file in parts:
        if wording := deepcopy(file.frame.attrs.get(VARIABLE_LABELS)):
            wording.update(frame.attrs.get(VARIABLE_LABELS, {}))  # The first file's is kept.
            frame.attrs[VARIABLE_LABELS] = wording
    cleaning = Cleaning(recodes=request.cleaning.recodes)
    path = Path(" and ".join(str(file.path) for file in parts))
    own_recodes = {name: text for f in parts for name, text in f.source.cleaning.recodes.items()}
    source = replace(source, cleaning=Cleaning(recodes=own_recodes))
    return File(source, path, cleaning, table, frame, request.note)


def _maps_its_codes(file: File, name: str) -> bool:
    """Whether the user has said what the file's bare codes mean."""
    mapped = set(map(loose_key, file.source.levels.get(name, ())))
    return any(loose_key(as_text(value)) in mapped for value in file.frame[name].dropna().unique())


def _tell_of_shared_labels(bare: File, labelled: File, name: str) -> None:
    labels = bare.table.labels[name]
    pairs = quoted(sorted(f"{as_text(code)} = {label}" for code, label in labels.items()))
    finding = (
        f"{name!r} holds bare codes in {bare.path}, which took their labels from {labelled.path} "
        f"({pairs})."
    )
    if contrary_codes(labels):
        advice = f"If 1 means yes in {bare.path}, say so in {bare.source.option('levels')}."
        warn(Message(finding, advice, Topic.CODING))
    else:
        bare.note(Message(finding, topic=Topic.CODING))


def _common_labels(files: list[File], name: str) -> dict[Code, tuple[str, str]] | None:
    """Each code's label, before and after the user's map. None if the files disagree on one."""
    common: dict[Code, tuple[str, str]] = {}
    for file in files:
        changes = file.source.levels.get(file.origin(name) or "", {})
        for code, label in file.labels(name).items():
            mapped = new_label(label, changes)
            if loose_key(common.setdefault(code, (label, mapped))[1]) != loose_key(mapped):
                return None
    return common


def _common_level_codes(parts: list[File], name: str) -> dict[str, float]:
    """The codes that `as.numeric` gives. There are none if a level's code differs between files."""
    common: dict[str, float] = {}
    for file in parts:
        for level, code in level_codes(file.frame, name).items():
            if common.setdefault(level, code) != code:
                return {}
    return common


def _keep_codes(parts: list[File], name: str, source: Source, table: RawTable) -> None:
    """Keep a column's codes where all the files share them, to match a reference of bare codes."""
    holders = [file for file in parts if name in file.frame]
    common = _common_labels(holders, name)
    if not common or not all(file.labels(name) for file in holders):
        return
    labels = {code: label for code, (label, _) in common.items()}
    codes = []
    for file in parts:
        raw = file.table.frame[file.origin(name)] if name in file.frame else _all_missing(file)
        codes.append(raw.astype(object).map(as_codes(raw, labels)))
    table.frame[name] = pd.concat(codes, ignore_index=True)
    table.labels[name] = labels
    if changes := {label: mapped for label, mapped in common.values() if mapped != label}:
        source.levels[name] = changes


def _all_missing(file: File) -> pd.Series:
    return pd.Series(np.nan, index=file.frame.index)


def _stacked(parts: list[File], name: str, is_in_use: bool) -> pd.Series:
    """One column over all the files. It is missing in the rows of a file that lacks it."""
    holders = [file for file in parts if name in file.frame]
    columns = [file.frame[name] for file in holders]
    are_numbers = all(values.dtype.kind in "iuf" for values in columns)
    if are_numbers or len({_type_of(values) for values in columns}) == 1:
        stacked = pd.concat(columns, ignore_index=True)
    else:
        stacked = _as_one_type(holders, name, is_in_use)
    is_held = np.concatenate([np.full(len(file.frame), name in file.frame) for file in parts])
    if is_in_use:
        _warn_of_different_labels(holders, name, stacked)
    return stacked.set_axis(np.flatnonzero(is_held)).reindex(pd.RangeIndex(len(is_held)))


def _type_of(values: pd.Series) -> object:
    """Text counts as a type of its own in each file, because "yes" and "TRUE" must be matched."""
    is_text = values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype)
    return object() if is_text and values.nunique() <= 2 else values.dtype


def _as_one_type(holders: list[File], name: str, is_in_use: bool) -> pd.Series:
    """The files' columns, matched by the rules that match a panel with its reference."""
    columns = {f"file {file.path} ({file.source.part})": file.frame[name] for file in holders}
    as_read = pd.concat([values.astype(object) for values in columns.values()], ignore_index=True)
    if all(values.dtype.kind == "M" for values in columns.values()):
        return as_read.infer_objects()
    remarks = Remarks()
    try:
        matched = pd.Series(harmonise(name, columns, remarks))
    except DataError as error:  # The fit will refuse it too, but cannot name the file.
        if is_in_use:
            warn(Message(as_message(error).template, topic=Topic.CODING))
        return as_read
    if is_in_use:
        for message in remarks.notes:
            holders[0].note(message)
    is_declared = any(isinstance(each.dtype, pd.CategoricalDtype) for each in columns.values())
    if isinstance(matched.dtype, pd.CategoricalDtype) and not is_declared:
        return matched.astype(object)
    return matched


def _warn_of_different_labels(holders: list[File], name: str, stacked: pd.Series) -> None:
    """Two files that each have a label which the other lacks have probably reworded an answer."""
    if stacked.dtype.kind != "O" or stacked.nunique() > _MOST_LEVELS:
        return
    ends = np.cumsum([len(file.frame) for file in holders])
    given, offered = [], []
    for file, end in zip(holders, ends, strict=True):
        texts = map(as_text, stacked.iloc[end - len(file.frame) : end].dropna().unique())
        given.append({loose_key(text): text for text in texts})
        changes = file.source.levels.get(name, {})
        defined = {loose_key(new_label(label, changes)) for label in file.labels(name).values()}
        offered.append(given[-1].keys() | defined)
    for second in range(len(holders)):
        for first in range(second):
            only_first = [text for key, text in given[first].items() if key not in offered[second]]
            only_second = [text for key, text in given[second].items() if key not in offered[first]]
            if only_first and only_second:
                finding = (
                    f"{name!r} has {quoted(only_first)} in {holders[first].path}, but "
                    f"{quoted(only_second)} in {holders[second].path}. They were kept as "
                    "different answers."
                )
                advice = f"If some mean the same, merge them in {option('levels', of='data')}."
                warn(Message(finding, advice, Topic.CODING))
                return
