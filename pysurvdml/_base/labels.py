"""Category labels and ids: one text for a value, whatever type holds it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_WHOLE = re.compile(r"(-?\d+)\.0*")
_PADDED = re.compile(r"0\d+")
_STRAIGHT = str.maketrans("\u2018\u2019\u02bc\u201c\u201d", "'''\"\"")
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), 0.0
)


def as_text(value: object) -> str:
    """The label of a value. A whole float reads as an integer."""
    if type(value) in (str, int):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        number = float(value)
        if number.is_integer():
            return str(int(number))
        single = np.float32(number) if abs(number) < 1e38 else None
        return str(single if single is not None and float(single) == number else number)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_number(text: str) -> float | None:
    """The number that a label spells, if it spells one."""
    return float(text) if _NUMBER.fullmatch(text.strip()) else None


def as_truth(text: str) -> float | None:
    """1 or 0 for labels such as TRUE, yes and N."""
    return _TRUTH.get(loose_key(text))


def is_padded(text: str) -> bool:
    """Whether a label is a code with leading zeros."""
    return _PADDED.fullmatch(text.strip()) is not None


def plain(text: str) -> str:
    """The text with composed accents and straight quotes."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_STRAIGHT)


def loose_key(text: str, *, unpad: bool = True) -> str:
    """What is left of a label without case, curly quotes, outer spaces, .0 and leading zeros."""
    if text.isdecimal() and text[0] != "0":  # Most ids; there may be a great many.
        return text
    key = plain(text).strip().casefold()
    if whole := _WHOLE.fullmatch(key):
        key = whole[1]
    return (key.lstrip("0") or "0") if unpad and is_padded(key) else key


def sort_key(text: str) -> tuple[bool, float, str]:
    """Numbers in their order, then words in theirs."""
    number = as_number(text)
    return number is None, number or 0.0, loose_key(text)


def factorize(values: pd.Series) -> tuple[Ints, list[object]]:
    """Codes in order of first appearance, and their values. Blanks and missing values are -1."""
    if isinstance(values.dtype, pd.ArrowDtype):
        values = values.astype(object)
    codes, found = pd.factorize(values)
    uniques = found.tolist()
    blank = np.array([isinstance(value, str) and not value.strip() for value in uniques], bool)
    if blank.any():
        codes = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes]
        uniques = [value for value, empty in zip(uniques, blank, strict=True) if not empty]
    return codes, uniques


def id_codes(values: pd.Series) -> tuple[Ints, list[str]]:
    """Like `factorize`, with the ids as text: 1 and "1" are one id."""
    codes, uniques = factorize(values)
    merged, labels = pd.factorize(np.array([as_text(value) for value in uniques], dtype=object))
    return np.append(merged, -1)[codes], list(labels)


def keys_in_map(labels: Sequence[str], changes: Mapping[str, object]) -> list[str | None]:
    """Each label's key in a user's map. Loose matches count where they agree on its new value."""
    alike: dict[str, list[str]] = {}
    for old in changes:
        alike.setdefault(loose_key(old), []).append(old)
    loose = {key: olds[0] for key, olds in alike.items() if len(set(map(changes.get, olds))) == 1}
    return [label if label in changes else loose.get(loose_key(label)) for label in labels]


def locate(labels: Sequence[str], known: Sequence[str]) -> Ints:
    """Each label's position among `known`, or -1. Loose matches count where they are unique."""
    exact = {label: position for position, label in enumerate(known)}
    found = np.array([exact.get(label, -1) for label in labels], int)
    if (found < 0).any():
        loose = {loose_key(label): position for label, position in exact.items()}
        if len(loose) == len(exact):
            found[found < 0] = [
                loose.get(loose_key(labels[i]), -1) for i in np.flatnonzero(found < 0).tolist()
            ]
    return found
