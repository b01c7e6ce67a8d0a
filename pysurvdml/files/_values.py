"""Turning columns of text into numbers, logical values and codes."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pysurvdml.files import _marks
from pysurvdml.files._cells import (
    ANY_NUMBER,
    FIGURE,
    MISSING_NUMBER,
    NUMBER,
    OTHER_MARK,
    UNUSUAL_SPACES,
    tidy_text,
)
from pysurvdml.files._strings import (
    Texts,
    all_between,
    all_match,
    any_of,
    count_distinct,
    has_leading_zero,
    holds,
    masked,
    matches,
    may_equal,
    trimmed,
    try_cast,
    without,
)
from pysurvdml.files._table import Doubt, ReadOptions, quoted, read_option

Values: TypeAlias = Texts | np.ndarray | pd.api.extensions.ExtensionArray

_MISSING_TEXT = ("", "NA", "<NA>", "NaN", "nan", "#N/A", "#NULL!")
_TRUE = ("true", "wahr", "vrai", "verdadero", "prawda")
_FALSE = ("false", "falsch", "faux", "falso", "fałsz")
_LIST_OF_CODES = "[0-9]+([ ,;|]+[0-9]+)+"
# Letters and punctuation that `tidy_text` leaves alone, wherever they stand.
_SETTLED = "[\x01-\x7f\u00a1-\u02ff\u0400-\u0482\u2010-\u2027\u20ac\u4e00-\u9fff]*"
_FIRST_FEW = 100
_SAMPLE = 5_000


def are_numbers(cells: Texts) -> bool:
    """Whether some cells are numbers, and the others are blank."""
    answers = _answers(_tidy(cells)).drop_null()
    return len(answers) > 0 and all_match(answers, ANY_NUMBER)


class Column:
    """A column of text. Where its texts repeat, each is kept and judged once.

    `texts` are the tidied cells, and `answers` are the same with nulls for missing values.
    `is_published` says that the table has a title or notes, as a statistical office's has.
    """

    def __init__(self, name: str, cells: Texts, options: ReadOptions, is_published: bool) -> None:
        self.name = name
        self.is_published = is_published
        self.as_text = name in (options.text or ())
        self.positions, texts = _distinct(cells)
        declared = [code for code in options.missing_codes.get(name, ()) if isinstance(code, str)]
        self.texts = without(_tidy(texts), declared)
        self.has_unusual_spaces = not all_between(texts, "\0", "\x7f") and any(
            holds(texts, space) for space in UNUSUAL_SPACES
        )
        self.has_own_na_values = options.na_values is not None
        self.answers = self._without_missing(self.texts, options)
        self.doubts: list[Doubt] = []
        self.is_percent = False
        self.symbols: list[str] = []  # Such as a dash, in place of some of its numbers.
        if not self.as_text:
            self._read_signs(options)
        self.count = len(self.answers) - self.answers.null_count

    @staticmethod
    def _without_missing(texts: Texts, options: ReadOptions) -> Texts:
        if options.na_values is None:
            return _answers(texts)
        return without(texts, ["", *map(str, options.na_values)])

    def _read_signs(self, options: ReadOptions) -> None:
        """In a column of figures, take off percent signs and footnote marks, and read symbols."""
        zeros = [tidy_text(str(text)) for text in options.zero_values or ()]
        # Most columns are plain numbers or words, which is quick to see.
        first = self.answers[:_FIRST_FEW].drop_null()[:3].to_pylist()
        if not all(text in zeros or FIGURE.fullmatch(text) for text in first):
            return
        if not zeros and self._parsed is not None:
            return
        is_zero = pc.is_in(self.texts, pa.array(zeros, pa.string()))
        others = masked(self.answers, is_zero)
        if not all_match(others, FIGURE.pattern):
            return
        figures = masked(others, matches(others, _marks.SYMBOL))
        if figures.null_count == len(figures) and not any_of(is_zero):
            return
        answers = self.answers
        if sign := self._sign_to_remove(figures):
            answers = pc.replace_substring_regex(answers, f"([0-9])({sign})$", r"\1")
        self.answers = pc.if_else(is_zero, "0", answers)
        self.__dict__.pop("_parsed", None)  # It was cached for the answers as they were written.
        self.symbols = pc.unique(others.filter(matches(others, _marks.SYMBOL))).to_pylist()
        if self.symbols:
            self.doubts.append(_symbols_among_numbers(self.name, self.symbols, options))

    def _sign_to_remove(self, figures: Texts) -> str | None:
        """The pattern of what follows the numbers, if that is surely no part of a label."""
        marked = figures.filter(pc.invert(matches(figures, ANY_NUMBER)))
        if not len(marked):
            return None
        footnote = _marks.FOOTNOTE_MARK
        if self.is_published:
            footnote = f"{footnote}|{_marks.QUALITY_FLAG}"
        has_plain_numbers = len(marked) < len(figures) - figures.null_count
        if all_match(figures, f"0|({ANY_NUMBER}){_marks.PERCENT_SIGN}"):
            self.is_percent = True
            sign, what = _marks.PERCENT_SIGN, "percent signs"
        elif (self.is_published or has_plain_numbers) and all_match(
            marked, f"({ANY_NUMBER})({footnote})"
        ):
            sign, what = footnote, "footnote marks"
        else:
            return None
        finding = (
            f"Column {self.name!r} was read as numbers, without the {what} of "
            f"{quoted(marked[:3].to_pylist())}."
        )
        advice = f"If they are labels, set {read_option('text', [self.name])}."
        self.doubts.append(Doubt(finding, advice, self.name))
        return sign

    @cached_property
    def _plain_mark(self) -> str:
        return "," if holds(self.answers, ",") and not holds(self.answers, ".") else "."

    @cached_property
    def _parsed(self) -> pa.ChunkedArray | None:
        """The answers' values under `_plain_mark`, if all are plain: quicker than any pattern."""
        answers, mark = self.answers, self._plain_mark
        if not all_match(answers[:_FIRST_FEW], NUMBER[mark]):
            return None
        return _parse(answers if mark == "." else pc.replace_substring(answers, ",", "."))

    @cached_property
    def numbers(self) -> Texts:
        """The answers that are numbers; none in a column of codes, lists or words."""
        answers, none = self.answers, self.answers[:0]
        if self.as_text:
            return none
        numbers = answers
        if self._parsed is None:
            readable = matches(answers, ANY_NUMBER)
            numbers = answers.filter(readable)
            is_mixed = 0 < len(numbers) < self.count
            if is_mixed and 2 * count_distinct(numbers) <= count_distinct(answers) - len(
                self.symbols
            ):
                return none
            if any_of(matches(answers.filter(pc.invert(readable)), _LIST_OF_CODES)):
                return none  # Beside "1 2 3", "1 101" is no number either.
        return none if has_leading_zero(numbers) else numbers

    @cached_property
    def used(self) -> set[str]:
        """The marks that its numbers hold."""
        return {mark for mark in NUMBER if holds(self.numbers, mark)}

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks under which all its numbers can be read."""
        return {
            mark
            for mark, pattern in NUMBER.items()
            if not self.used or self._is_parsed(mark) or all_match(self.numbers, pattern)
        }

    @cached_property
    def may_be_lists(self) -> bool:
        """Whether "1,3" may be two ticked answers, and not a number with a decimal comma."""
        if self.used != {","} or self.is_percent:
            return False
        if not all_match(self.numbers, "[0-9]{1,2}(,[0-9]{1,2})?"):
            return False
        return _marks.may_be_ticked_codes(pc.unique(self.numbers.drop_null()).to_pylist())

    def _is_parsed(self, mark: str) -> bool:
        return self._parsed is not None and (mark == self._plain_mark or not self.used)

    def typed(self, mark: str | None) -> pd.Series:
        """The whole column. Without a decimal mark, it stays text."""
        values = self._converted(mark)
        if isinstance(values, pa.ChunkedArray):
            values = values.cast(pa.large_string())
            return (values if self.positions is None else values.take(self.positions)).to_pandas()
        return pd.Series(
            values if self.positions is None else values.take(self.positions), copy=False
        )

    def _converted(self, mark: str | None) -> Values:
        answers = self.answers
        if mark is None or not len(self.numbers):
            return self._not_numbers()
        if self._is_parsed(mark):
            return _to_pandas(self._parsed)
        readable, plain = matches(answers, NUMBER[mark]), _plain(answers, mark)
        if not any_of(readable) and self.count:
            return self._not_numbers()
        if any_of(pc.invert(readable)):
            return pc.if_else(readable, plain, answers)
        numbers = _parse(plain)
        return plain if numbers is None else _to_pandas(numbers)

    def _not_numbers(self) -> Values:
        answers = self.answers
        if not self.as_text and all_match(answers, f"(?i:{'|'.join(_TRUE + _FALSE)})"):
            truth = matches(answers, f"(?i:{'|'.join(_TRUE)})").to_pandas()
            return truth.astype("boolean" if answers.null_count else bool).copy().array
        if self.has_own_na_values or all_match(answers, ANY_NUMBER):
            return answers
        return without(self.texts, _MISSING_TEXT)  # Among words, "n/a" may be an answer.


def _symbols_among_numbers(name: str, symbols: list[str], options: ReadOptions) -> Doubt:
    """A dash is nil in a census table and no answer in a survey, so the user must say which."""
    zeros = read_option("zero_values", [*(options.zero_values or ()), *symbols])
    return Doubt(
        f"Column {name!r} was left as text, because it has {quoted(symbols)} among its numbers.",
        f"For counts that are nil, or suppressed as too small, set {zeros}. For missing values, "
        f"set {read_option('na_values', symbols)}.",
        name,
    )


def _distinct(cells: Texts) -> tuple[np.ndarray | None, Texts]:
    """Each cell's position among the distinct texts, and those; None where few repeat."""
    if len(cells) > _SAMPLE and count_distinct(cells[:_SAMPLE]) > 0.9 * _SAMPLE:
        return None, cells
    chunks = cells.dictionary_encode().chunks  # They share one dictionary.
    texts = chunks[-1].dictionary
    positions = np.concatenate(
        [chunk.indices.to_numpy().astype(np.min_scalar_type(len(texts))) for chunk in chunks]
    )
    return positions, pa.chunked_array([texts])


def _tidy(texts: Texts) -> Texts:
    """`tidy_text` of each. Python is left only the few with unusual characters."""
    if all_between(texts, "\0", "\x7f"):
        return trimmed(texts)
    chunks = []
    for chunk in texts.chunks:
        unusual = pc.invert(matches(chunk, _SETTLED))
        mended = pa.array(map(tidy_text, chunk.filter(unusual).to_pylist()), pa.string())
        chunks.append(pc.replace_with_mask(pc.utf8_trim_whitespace(chunk), unusual, mended))
    return pa.chunked_array(chunks, pa.string())


def _answers(texts: Texts) -> Texts:
    """Null in place of what would be missing among numbers."""
    if all_between(texts, "+", "9"):
        return without(texts, [text for text in ("", ".") if may_equal(texts, text)])
    return masked(texts, pc.is_in(pc.ascii_lower(texts), pa.array(MISSING_NUMBER)))


def _plain(numbers: Texts, mark: str) -> Texts:
    """The numbers as a program writes them."""
    changes = dict.fromkeys(f"{OTHER_MARK[mark]} '\u2019", "") | {"\u2212": "-", mark: "."}
    for old, new in changes.items():
        if old != new and holds(numbers, old):
            numbers = pc.replace_substring(numbers, old, new)
    return numbers


def _parse(plain: Texts) -> pa.ChunkedArray | None:
    """Integers or floats; None for ids too long for either, and for what is no plain number."""
    if not all_between(plain, "+", "9") and any(holds(plain, letter) for letter in "xXaA"):
        return None  # Arrow would take 0x1F and NaN.
    if plain.null_count == len(plain) or any(holds(plain, sign) for sign in ".eEnN"):
        return try_cast(plain, pa.float64())
    if holds(plain, "+"):
        plain = pc.replace_substring_regex(plain, r"^\+([0-9])", r"\1")
    return try_cast(plain, pa.int64())


def _to_pandas(numbers: pa.ChunkedArray) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """Whole numbers with missing values become floats, where those are exact."""
    has_missing = numbers.type == pa.int64() and numbers.null_count
    if has_missing and max(pc.max(numbers).as_py(), -pc.min(numbers).as_py()) > 2**53:
        return numbers.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get).array.copy()
    return np.require(numbers.to_numpy(), requirements="W")
