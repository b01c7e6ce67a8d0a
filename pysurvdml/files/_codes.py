"""Missing codes and value labels."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import pandas as pd

from pysurvdml._base.labels import as_text
from pysurvdml._base.notes import listing
from pysurvdml._tables.columns import suspect_codes
from pysurvdml.files._table import Code, Doubt

_NO_ANSWER = re.compile(
    r"refus|declin|do ?n.?t know|missing|no (answer|response|data)|non-?response|inapplicable"
    r"|not (answered|applicable|asked|stated|known|available|ascertained|in universe)|unknown"
    r"|(prefer|rather) not|skipped|^(dk|n/?a|niu)$",
    re.IGNORECASE,
)


def likely_missing_codes(values: pd.Series, labels: Mapping[Code, str]) -> list[Code]:
    """The values that stand apart as 999 does, or that are or have a label such as "Refused"."""
    apart = suspect_codes(values)
    return [
        code
        for code in values.dropna().unique().tolist()
        if code in apart or _NO_ANSWER.search(labels.get(code) or str(code))
    ]


def mask_codes(values: pd.Series, codes: Sequence[Code], labels: Mapping[Code, str]) -> pd.Series:
    """Make the codes missing. 9 matches 9.0 and "09"; text matches a value or its label."""
    words = {code for code in codes if isinstance(code, str)}
    wanted = [*codes, *(code for code, label in labels.items() if label in words)]
    numbers = pd.to_numeric(pd.Series(wanted, dtype=object), errors="coerce").dropna()
    as_numbers = pd.to_numeric(values.astype(object), errors="coerce")
    masked = values.mask(values.isin(wanted) | as_numbers.isin(numbers))
    if isinstance(masked.dtype, pd.CategoricalDtype):
        return masked.cat.remove_unused_categories()
    return masked


def apply_labels(
    values: pd.Series, labels: Mapping[Code, str], *, declared: bool
) -> tuple[pd.Series, Doubt | None]:
    """Turn a column that is mostly labelled into categories, and keep a quantity as numbers.

    In a quantity, a label such as 99 = "Refused" stays as text unless the column's missing codes
    are `declared`, so that the 99 cannot pass for an age.
    """
    present = sorted(values.dropna().unique().tolist())
    labelled = [code for code in present if code in labels]
    no_answer = [code for code in likely_missing_codes(values, labels) if code in labels]
    answers, unlabelled = len(labelled) - len(no_answer), len(present) - len(labelled)
    if not labelled:
        return values, None
    if not pd.api.types.is_numeric_dtype(values) or not unlabelled or answers > max(unlabelled, 2):
        names = {code: labels.get(code, "").strip() or as_text(code) for code in present}
        uses = Counter(names.values())
        names = {c: n if uses[n] == 1 else f"{n} ({as_text(c)})" for c, n in names.items()}
        return values.map(names).astype(pd.CategoricalDtype(list(names.values()))), None
    if declared or not no_answer:
        return values, None
    words = {code: labels[code] for code in no_answer}
    doubt = Doubt(
        f"Column {values.name!r} holds numbers and the labels {listing(words.values())}, which "
        f"were kept as text. To use it as numbers, set missing_codes={{{values.name!r}: "
        f"[{', '.join(map(as_text, words))}]}}.",
        str(values.name),
    )
    return values.astype(object).map(lambda value: words.get(value, value)), doubt
