"""Value labels: which columns are categories, and which are quantities."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from pysurvdml._base.labels import as_text, as_truth, sort_key
from pysurvdml.files._codes import likely_missing_codes, mask_codes
from pysurvdml.files._table import Code, Doubt, Labels, quoted, read_option
from pysurvdml.files._wording import amount_codes, no_answer_codes, numbers_in

_MANY_AMOUNTS = 10


class Labelled(NamedTuple):
    """A column after its labels were applied."""

    values: pd.Series
    level_codes: dict[str, float]  # The numeric code of each level that is an answer.
    doubt: Doubt | None = None


def apply_labels(
    values: pd.Series, labels: Labels, settled: Collection[Code] | None, removed: Sequence[Code]
) -> Labelled:
    """Turn a column that is mostly labelled into categories, and keep a quantity as numbers.

    In a quantity, a label such as 99 = "Refused" stays as text, so that the 99 cannot pass for an
    age. Once the user has named the column's missing codes it is a number, and is only mentioned.
    `settled` is None until then, and afterwards has the codes that need no mention. `removed` has
    the codes and labels that were made missing.
    """
    if is_categorical(values, labels):
        return _as_categories(values, labels, settled or (), removed)
    words = {
        code: labels[code]
        for code in sorted(labels.keys() & set(likely_missing_codes(values, labels)))
        if code not in (settled or ()) and labels[code] not in (settled or ())
    }
    if not words:
        return Labelled(values, {})
    name, shown = str(values.name), quoted(words.values(), 20)
    if settled is not None:
        codes = ", ".join(map(as_text, words))
        finding = f"Column {name!r} still holds {codes} ({shown}), which count as numbers."
        advice = f"If they are no answers, add them to {read_option('missing_codes')}."
        return Labelled(values, {}, Doubt(finding, advice, name))
    finding = f"Column {name!r} holds numbers and the labels {shown}, which were kept as text."
    whole = [int(code) if isinstance(code, float) and code.is_integer() else code for code in words]
    advice = f"To use it as numbers, set {read_option('missing_codes', {name: whole})}."
    mixed = values.astype(object).map(lambda value: words.get(value, value))
    return Labelled(mixed, {}, Doubt(finding, advice, name))


def _as_categories(
    values: pd.Series, labels: Labels, settled: Collection[Code], removed: Sequence[Code]
) -> Labelled:
    """An answer that nobody chose keeps its place. A "Refused" that nobody gave does not."""
    present = set(values.dropna().unique().tolist())
    is_numeric = pd.api.types.is_numeric_dtype(values)
    # Stata and SAS label their missing values .a to .z by letters, even among numbers.
    defined = [code for code in labels if isinstance(code, str) != is_numeric]
    codes = mask_codes(pd.Series(list(present.union(defined))), removed, labels).dropna()
    no_answer = {
        code
        for code in likely_missing_codes(codes, labels)
        if code not in settled and labels.get(code) not in settled
    }
    answers = set(codes.tolist()) - no_answer
    names = level_names(present | answers, labels)
    level_codes = {
        name: float(code) for code, name in names.items() if is_numeric and code in answers
    }
    return Labelled(as_levels(values, names), level_codes)


def is_categorical(values: pd.Series, labels: Labels) -> bool:
    """Whether the labels name categories, and not some points of a quantity."""
    present = set(values.dropna().unique().tolist()) if labels else set()
    labelled = present & labels.keys()
    if not labelled or not pd.api.types.is_numeric_dtype(values):
        return bool(labelled)
    no_answer = {*likely_missing_codes(values, labels), *no_answer_codes(labels)}
    answers = {code: label for code, label in labels.items() if code not in no_answer}
    if _spell_their_codes(answers, present):
        return False
    unlabelled = len(present - labelled)
    return not unlabelled or len(labelled - no_answer) > max(unlabelled, 2)


def level_names(codes: Iterable[Code], labels: Labels) -> dict[Code, str]:
    """Each code's label, or else the code, in the order of the codes. No two are the same."""
    ordered = sorted(codes, key=lambda code: sort_key(as_text(code)))
    names = {code: labels.get(code, "").strip() or as_text(code) for code in ordered}
    uses = Counter(names.values())
    return {c: name if uses[name] == 1 else f"{name} ({as_text(c)})" for c, name in names.items()}


def as_levels(values: pd.Series, names: Mapping[Code, str]) -> pd.Series:
    """A categorical column with the levels in the order of `names`, which may merge codes."""
    levels = pd.CategoricalDtype(list(dict.fromkeys(names.values())))
    return values.astype(object).map(dict(names)).astype(levels)


def contrary_codes(labels: Labels) -> dict[Code, str]:
    """0 = "Yes" and 1 = "No", which a bare 0 or 1 would contradict."""
    return {code: labels[code] for code in (0, 1) if as_truth(labels.get(code, "")) == 1 - code}


def _spell_their_codes(answers: Labels, present: Collection[Code]) -> bool:
    """Whether most labels are their own codes, and no other is a band such as 4 = "6 to 10"."""
    amounts = amount_codes(answers)
    if len(amounts) < 2 or len(amounts) <= len(answers) / 2:
        return False
    for code in answers.keys() - amounts:
        numbers = numbers_in(answers[code])
        is_near = code == 0 or code in numbers  # Such as infants in months, or "90 to 99".
        if numbers and code in present and not (is_near and len(amounts) > _MANY_AMOUNTS):
            return False
    return True
