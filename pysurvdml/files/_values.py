"""Turning columns of text into numbers, logical values and codes."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdml._base.notes import listing
from pysurvdml.files._table import Doubt, ReadOptions

_MISSING_TEXT = frozenset({"", "NA", "<NA>", "NaN", "nan", "#N/A", "#NULL!"})
_MISSING_NUMBER = re.compile(r"|#?n/?a|<na>|nan|#?null!?|\\n|\.[a-z_]?", re.IGNORECASE)
_LEADING_ZERO = re.compile(r"0[0-9]")
_LOGICAL = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "prawda"), True)
_LOGICAL |= dict.fromkeys(("false", "falsch", "faux", "falso", "fałsz"), False)
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+\u2212]?((([0-9]+|[1-9][0-9]{{0,2}}([{other} '\u2019][0-9]{{3}})+)([{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(e[-+]?[0-9]+)?|inf(inity)?)",
        re.IGNORECASE,
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(f"{other} '\u2019"))
    for mark, other in _OTHER_MARK.items()
}


def tidy_text(text: str) -> str:
    """Trim a value, and spell its accents and spaces in one way."""
    if text.isascii():
        return text.strip()
    text = re.sub("[\u200b\ufeff]", "", re.sub("[\u00a0\u2009\u202f]", " ", text))
    full_width_number = re.fullmatch(r"[\s\uff0b-\uff0e\uff10-\uff19]+", text)
    return unicodedata.normalize("NFKC" if full_width_number else "NFC", text).strip()


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(pattern.fullmatch(tidy_text(text)) for pattern in _NUMBER.values())


def is_blank(text: str) -> bool:
    """Whether the text means "missing" among numbers."""
    return bool(_MISSING_NUMBER.fullmatch(text.strip()))


@dataclass(frozen=True)
class _Column:
    """A column as its distinct texts, so that each is judged once."""

    name: str
    positions: np.ndarray
    texts: list[str]
    answers: list[str]  # The texts that would not be missing among numbers.
    numbers: list[str]  # The answers that are numbers; empty in a column of codes or words.
    marks: frozenset[str]  # The decimal marks under which all of those can be read.


def type_columns(
    cells: dict[str, np.ndarray], options: ReadOptions, sep: str | None
) -> tuple[pd.DataFrame, list[Doubt]]:
    """Give each column its type. One whose numbers are ambiguous stays text, with a doubt."""
    columns = [_survey_column(name, values, options) for name, values in cells.items()]
    evidence = {min(column.marks) for column in columns if len(column.marks) == 1}
    if sep in (",", " ", None):
        evidence.add(".")
    typed, doubts = {}, []
    for column in columns:
        mark = options.decimal or _decimal_mark(column, evidence, sep)
        if mark is None:
            marked = sorted(column.numbers, key=lambda text: ("," not in text, "." not in text))
            doubts.append(
                Doubt(
                    f"In column {column.name!r}, the decimal mark of {listing(marked, 3)} is "
                    f"unclear. Set decimal='.' or decimal=',', or text=[{column.name!r}] if they "
                    "are codes.",
                    column.name,
                    fatal=True,
                )
            )
        typed[column.name] = _convert(column, mark, options).take(column.positions).array
        if options.na_values is None and _has_na_among_abbreviations(column):
            doubts.append(
                Doubt(
                    f"In column {column.name!r}, 'NA' was read as missing. If it is a code like "
                    "the others, set na_values=[].",
                    column.name,
                )
            )
    return pd.DataFrame(typed), doubts


def _survey_column(name: str, cells: np.ndarray, options: ReadOptions) -> _Column:
    positions, distinct = pd.factorize(cells)
    texts = [tidy_text(text) for text in distinct]
    declared = {code for code in options.missing_codes.get(name, ()) if isinstance(code, str)}
    texts = ["" if text in declared else text for text in texts]
    if options.na_values is None:
        answers = [text for text in texts if not is_blank(text)]
    else:
        answers = [text for text in texts if text and text not in options.na_values]
    readable = {mark: list(filter(_NUMBER[mark].fullmatch, answers)) for mark in _NUMBER}
    numbers = list(dict.fromkeys(readable["."] + readable[","]))
    is_code = name in (options.text or ()) or any(map(_LEADING_ZERO.match, numbers))
    if is_code or len(numbers) <= len(set(answers)) / 2:
        numbers = []
    marks = frozenset(mark for mark in _NUMBER if set(readable[mark]) >= set(numbers))
    return _Column(name, positions, texts, answers, numbers, marks)


def _decimal_mark(column: _Column, evidence: set[str], sep: str | None) -> str | None:
    """The column's decimal mark, or None where it would be a guess."""
    used = {mark for mark in _NUMBER if any(mark in text for text in column.numbers)}
    if not used or column.marks == {"."}:
        return "."
    if sep in (",", None):  # Here "1,2" may be a list of answers.
        return "." if used == {"."} and "." in column.marks else None
    # Other columns can show that a mark is the decimal one, but not that it groups thousands:
    # their marks may be those of codes, such as 10.1.
    if len(evidence) == 1 and (evidence == column.marks or evidence == used <= column.marks):
        return min(evidence)
    return None


def _convert(column: _Column, mark: str | None, options: ReadOptions) -> pd.Series:
    """The typed value of each distinct text."""
    plain = {
        text: text.translate(_TO_PLAIN[mark])
        for text in column.numbers
        if mark and _NUMBER[mark].fullmatch(text)
    }
    answers = set(column.answers)
    as_text = column.name in (options.text or ())
    if not as_text and len(plain) == len(answers):
        numbers = _numbers([plain.get(text) for text in column.texts])
        if numbers is not None:
            return numbers
    if not as_text and all(text.lower() in _LOGICAL for text in answers):
        logical = [_LOGICAL.get(text.lower()) for text in column.texts]
        return pd.Series(logical, dtype="boolean" if None in logical else bool)
    if not all(map(is_number, answers)) and not plain and options.na_values is None:
        answers = set(column.texts) - _MISSING_TEXT  # Among words, "n/a" may be an answer.
    return pd.Series([plain.get(text, text) if text in answers else None for text in column.texts])


def _numbers(texts: list[str | None]) -> pd.Series | None:
    """Integers where they are exact, else floats; None for ids too long for either."""
    if not all(text is None or text.lstrip("+-").isdigit() for text in texts):
        return pd.Series([np.nan if text is None else float(text) for text in texts])
    if any(text is not None and len(text) > 20 for text in texts):
        return None
    whole = [None if text is None else int(text) for text in texts]
    largest = max((abs(value) for value in whole if value is not None), default=0)
    if largest >= 2**63:
        return None
    with_gaps = "Int64" if largest > 2**53 else "float64"
    return pd.Series(whole, dtype=with_gaps if None in whole else "int64")


def _has_na_among_abbreviations(column: _Column) -> bool:
    return (
        "NA" in column.texts
        and bool(column.answers)
        and all(re.fullmatch("[A-Z]{2}", text) for text in column.answers)
    )
