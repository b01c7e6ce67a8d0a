"""A column that is labelled in one file and holds bare codes in the other.

The two are matched by code. Both get the labels where the analysis treats the column as
categories, and both keep the codes where it computes with them, so that a label never changes
what the other file's number means.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from pysurvdml._base.errors import warn
from pysurvdml._base.labels import as_number, as_text, loose_key
from pysurvdml._base.messages import Message, Topic
from pysurvdml._formulas.expressions import Expression
from pysurvdml._harmonising.codes import level_codes, set_level_codes
from pysurvdml._loading.file import File
from pysurvdml._loading.levels import new_label
from pysurvdml.files._labels import as_levels, contrary_codes, is_categorical, level_names
from pysurvdml.files._table import Code, Labels, quoted

Form = Literal["labels", "codes", "numbers"]


@dataclass(frozen=True)
class Usage:
    """What the analysis does with the columns."""

    outcomes: list[Expression]
    others: list[Expression]

    def reading(self, name: str) -> list[Expression]:
        return [each for each in (*self.outcomes, *self.others) if name in each.columns]

    def quotes(self, name: str) -> bool:
        """Whether some expression compares the column with a word."""
        pairs = (pair for each in self.reading(name) for pair in each.compared_labels)
        return any(column == name and as_number(label) is None for column, label in pairs)

    def computes_with(self, name: str) -> bool:
        return any(not (e.is_bare or name in e.factor_columns) for e in self.reading(name))

    def is_outcome(self, name: str) -> bool:
        return any(each.is_bare and name in each.columns for each in self.outcomes)

    def is_variable(self, name: str) -> bool:
        """Whether the column itself is a covariate or a grouping."""
        return any(each.is_bare and name in each.columns for each in self.others)


def borrowed_labels(file: File, others: list[File], name: str) -> Labels:
    """The other file's labels for a bare column, if they cover all its codes."""
    if name in file.table.labels or name in file.source.cleaning.recodes:
        return {}
    for other in others:
        labels = other.labels(name)
        if name in other.table.frame and is_categorical(other.table.frame[name], labels):
            codes = as_codes(file.table.frame[name], labels)
            if all(code in labels for code in codes.values()):
                return {value: labels[code] for value, code in codes.items()}
    return {}


def match_by_code(name: str, labelled: list[File], bare: list[File], usage: Usage) -> None:
    """Match the column, if the first sample labels it and the second holds the same codes."""
    labels = {code: label for file in labelled for code, label in file.labels(name).items()}
    if not labels or any(name not in file.frame for file in (*labelled, *bare)):
        return
    if not all(_has_levels(file, name) for file in labelled):
        _label_a_scale(name, labelled, bare, labels)
        return
    if any(_has_levels(file, name) and file.labels(name) for file in bare):
        return
    columns = [f.table.frame[f.origin(name)].where(f.frame[name].notna()) for f in labelled]
    own = {code for column in columns for code in column.dropna().unique().tolist()}
    theirs = as_codes(pd.concat([file.frame[name] for file in bare]), labels)
    labels |= bare[0].labels(name)
    changes = labelled[0].source.levels.get(labelled[0].origin(name) or "", {})
    unknown = [value for value, code in theirs.items() if code not in own and code not in labels]
    if not _are_codes(list(theirs), unknown, labels, changes):
        return
    columns += [file.frame[name].astype(object).map(theirs) for file in bare]
    unchosen = set(level_codes(labelled[0].frame, name).values())  # They keep their place.
    names = level_names(own | set(theirs.values()) | unchosen, labels)
    names = {code: new_label(label, changes) for code, label in names.items()}

    form = _form(name, names, bare[0], usage, is_mapped=bool(changes))
    levels = names if form == "labels" else {code: as_text(code) for code in names}
    answer_codes = level_codes(labelled[0].frame, name) if form == "labels" else {}
    for file, codes in zip((*labelled, *bare), columns, strict=True):
        column = codes.astype(float) if form == "numbers" else as_levels(codes, levels)
        file.frame = file.frame.assign(**{name: column})
        set_level_codes(file.frame, name, answer_codes)
    _tell(name, labelled[0], bare[0], names, form, unknown)


def _form(name: str, names: Labels, bare: File, usage: Usage, *, is_mapped: bool) -> Form:
    """What both files are to hold: categories named by labels or by codes, or numbers."""
    are_words = any(isinstance(code, str) for code in names)
    if not bare.is_fixed:
        if is_mapped or are_words or usage.quotes(name):
            return "labels"
        is_mean = usage.is_outcome(name) and bare.source.role == "data"
        if not (is_mean or usage.computes_with(name) or contrary_codes(names)):
            return "labels"
    return "codes" if are_words or (len(names) > 2 and usage.is_variable(name)) else "numbers"


def _has_levels(file: File, name: str) -> bool:
    return isinstance(file.frame[name].dtype, pd.CategoricalDtype)


def as_codes(values: pd.Series, labels: Labels) -> dict[Code, Code]:
    """The code that each distinct value spells: "01" and 1.0 are both the code 1."""
    known = {loose_key(as_text(code)): code for code in labels}
    codes: dict[Code, Code] = {}
    for value in values.dropna().unique().tolist():
        text = as_text(value)
        number = as_number(text)
        codes[value] = (
            value
            if value in labels
            else known.get(loose_key(text), text if number is None else number)
        )
    return codes


def _are_codes(
    values: list[Code], unknown: list[Code], labels: Labels, changes: Mapping[str, str]
) -> bool:
    """Whether the bare values are mostly known codes, and not the labels themselves."""
    if any(isinstance(value, bool) for value in values):
        return False
    levels = {loose_key(new_label(label, changes)) for label in labels.values()}
    are_levels = {value for value in values if loose_key(as_text(value)) in levels}
    if are_levels.intersection(unknown) or (changes and len(are_levels) == len(values)):
        return False
    return len(unknown) < len(values) / 2


def _label_a_scale(name: str, labelled: list[File], other: list[File], labels: Labels) -> None:
    """A scale that was read as numbers takes its labels if the other file holds those words."""
    texts = {as_text(value) for file in other for value in file.frame[name].dropna().unique()}
    words = {loose_key(text) for text in texts if as_number(text) is None}
    if not words or not words <= set(map(loose_key, labels.values())) or other[0].labels(name):
        return
    for file in labelled:
        if pd.api.types.is_numeric_dtype(values := file.frame[name]):
            names = level_names(values.dropna().unique().tolist(), labels)
            file.frame = file.frame.assign(**{name: as_levels(values, names)})


def _tell(
    name: str, labelled: File, bare: File, names: Labels, form: Form, unknown: list[Code]
) -> None:
    pairs = quoted(f"{as_text(code)} = {label}" for code, label in names.items())
    result = "take the labels" if form == "labels" else "keep the codes"
    finding = (
        f"{name!r} is labelled in {labelled.path} ({pairs}) and holds bare codes in {bare.path}. "
        f"They were matched by code, and both {result}."
    )
    if contrary_codes(names):
        finding += f" If 1 means yes in {bare.path}, that is wrong."
    elif unknown:
        finding += (
            f" Only {bare.path} has {quoted(map(as_text, unknown))}, so its codes may differ."
        )
    else:
        bare.note(Message(finding, topic=Topic.CODING))
        return
    # A design from R cannot be changed here, so there the labels must be turned into its codes.
    changeable = labelled if bare.is_fixed else bare
    advice = f"To say what the codes mean, map them in {changeable.source.option('levels')}."
    warn(Message(finding, advice, Topic.CODING), stacklevel=6)
