"""A book's two lists, the contrasts and the pooled estimates, for the workbook and the report."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysurvdml._postestimation.banner_book import BannerBook
from pysurvdml._postestimation.book_columns import TOTAL
from pysurvdml._postestimation.contrasts import entry_pairs
from pysurvdml._preparation.domains import WHOLE
from pysurvdml.reporting._book_text import sample_noun
from pysurvdml.reporting._wording import NOTHING, fixed, percent

_LEAST_P = 0.001


@dataclass(frozen=True)
class Number:
    value: float
    places: int
    is_percent: bool = False  # Then `value` is out of 1.
    is_p_value: bool = False

    def __str__(self) -> str:
        if math.isnan(self.value):
            return NOTHING
        if self.is_p_value and self.value < _LEAST_P:
            return f"< {_LEAST_P}"
        if self.is_percent:
            return f"{fixed(100 * self.value, self.places)}%"
        return fixed(self.value, self.places)


@dataclass(frozen=True)
class Listing:
    """Its rows start with words, and end with numbers."""

    title: str
    contents: str  # One sentence, for the list of sheets.
    explanation: str
    words: list[str]  # The headings of each kind of column.
    numbers: list[str]
    rows: list[tuple[list[str], list[Number]]]


def listings(book: BannerBook, *, totals_only: bool = False) -> list[Listing]:
    """With `totals_only`, a fit that has banners lists the pooled estimates of their total."""
    return [one for one in (_contrasts(book), _pooled(book, totals_only)) if one is not None]


def _lines(book: BannerBook) -> dict[tuple[str, str], tuple[int, str, str]]:
    """For each outcome and term: its line, its question's name, and its answer's label."""
    lines = book.table.lines
    return {
        (lines[answer.line].outcome, lines[answer.line].term): (answer.line, one.name, answer.label)
        for one in book.questions
        for answer in one.answers
    }


def _contrasts(book: BannerBook) -> Listing | None:
    if not book.book.contrasts:
        return None
    level = percent(book.table.record.rule.level)
    return Listing(
        "Contrasts",
        "The comparisons that were asked for, with their intervals and tests.",
        "Each row compares two figures of the tables. A difference of percentages is in points. "
        f"The limits are those of the {level} interval. p is from the two-sided test that the two "
        "are equal, and is not adjusted for the number of tests.",
        ["Question", "Answer", "Columns"],
        ["Estimate", "Lower limit", "Upper limit", "p"],
        [row for asked in book.book.contrasts for row in _contrast_rows(book, asked)],
    )


def _contrast_rows(book: BannerBook, asked: Any) -> Iterator[tuple[list[str], list[Number]]]:
    record, lines, is_ratio = book.discreet._record, _lines(book), asked["kind"] == "ratio"
    rows = book.discreet.contrast(**asked).to_dict("records")
    for row, pair in zip(rows, entry_pairs(record, asked["first"], asked["second"]), strict=True):
        sides, are_percent = [], True
        for outcome, domain, term in (record.labels[entry] for entry in pair):
            line, question, answer = lines[outcome, term]
            sides.append([question, answer, TOTAL if domain == WHOLE else domain])
            are_percent &= book.table.lines[line].percent
        sign = " over " if is_ratio else " minus "
        words = [sign.join(dict.fromkeys(names)) for names in zip(*sides, strict=True)]
        scale = 100 if are_percent and not is_ratio else 1
        places = 2 if is_ratio else book.table.places[line]
        values = [Number(scale * row[key], places) for key in ("estimate", "conf_low", "conf_high")]
        yield words, [*values, Number(row["p_value"], 3, is_p_value=True)]


def _pooled(book: BannerBook, totals_only: bool) -> Listing | None:
    if len(book.samples) < 2:
        return None
    parts = book.pages[0].banners
    if totals_only and parts[0].heading == TOTAL:
        parts = parts[:1]
    figures = [
        [book.pooled(part.columns[0].position, method) for method in ("common", "random")]
        for part in parts
    ]
    rows = []
    for question in book.questions:
        for part, (common, random) in zip(parts, figures, strict=True):
            positions = [column.position for column in part.columns]
            for answer in question.answers:
                if np.isfinite(book.table.estimate[answer.line, positions]).sum() < 2:
                    continue
                form = book.table.places[answer.line], book.table.lines[answer.line].percent
                values = [*common[:3, answer.line], *random[:3, answer.line]]
                numbers = [Number(value, *form) for value in values]
                numbers.append(Number(common[3, answer.line], 3, is_p_value=True))
                rows.append(([question.name, answer.label, part.heading], numbers))
    noun, level = sample_noun(book), percent(book.table.record.rule.level)
    limits = ["Lower limit", "Upper limit"]
    return Listing(
        "Pooled",
        f"One estimate from all the {noun}s, and the test that they agree.",
        f"Each row is one estimate from all the {noun}s that have the figure. The common estimate "
        f"takes every {noun} to measure the same value, and a small p is evidence that they do "
        f"not. The random-effects estimate lets their values differ; with few {noun}s, its {level} "
        f"interval is very wide. Neither can show a bias that all the {noun}s share.",
        ["Question", "Answer", "Column"],
        ["Common", *limits, "Random effects", *limits, "p"],
        rows,
    )
