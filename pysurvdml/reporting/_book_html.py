"""A banner book's part of the report: a table for each question, and the lists."""

import base64
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._postestimation.banner_book import Answer, BannerBook, Page, Question
from pysurvdml._postestimation.book_columns import TOTAL
from pysurvdml._postestimation.crosstab import EMPTY, THIN, WITHHELD
from pysurvdml._postestimation.crosstab_text import margin_texts
from pysurvdml.reporting._book_lists import Listing, listings
from pysurvdml.reporting._book_text import about, legend, recodes, sample_noun
from pysurvdml.reporting._canvas import png
from pysurvdml.reporting._grid import Grid, Row
from pysurvdml.reporting._plot import font_key
from pysurvdml.reporting._sample_plots import has_known_order, panels_of, side_by_side, trend
from pysurvdml.reporting._wording import NOTHING

_DPI = 110
_OF_TIME = re.compile(
    "wave|round|sweep|date|day|week|month|quarter|year|period|time", re.IGNORECASE
)


@dataclass(frozen=True)
class Shown:
    """One cell."""

    text: str
    margins: str = ""
    letters: str = ""
    is_thin: bool = False


@dataclass(frozen=True)
class PageTable:
    caption: str
    page: Page
    rows: list[tuple[str, str, list[Shown]]]  # A label, a style and the cells.
    is_open: bool


@dataclass(frozen=True)
class QuestionPart:
    question: Question
    tables: list[PageTable]
    image: str | None
    key: str  # To the words that the plot cannot draw.


def book_content(book: BannerBook) -> dict[str, Any]:
    """What the template needs."""
    rules = legend(book)
    if book.widened:
        rules["Figures"] += " The widened margin of error is in square brackets."
    return {
        "about": about(book),
        "legend": rules,
        "parts": [_part(book, question) for question in book.questions],
        "listings": [(one, _grid(one)) for one in listings(book, totals_only=True)],
        "recodes": recodes(book),
        "is_changed": bool(book.requests),
    }


def _part(book: BannerBook, question: Question) -> QuestionPart:
    tables = [
        PageTable(caption, page, list(_rows(book, question, page)), is_open)
        for caption, page, is_open in _pages(book, question)
    ]
    total = book.pages[0].banners[0]
    lines = [answer.line for answer in question.answers]
    estimates = book.table.estimate[lines][:, [column.position for column in total.columns]]
    if not book.samples or total.heading != TOTAL or np.isfinite(estimates).any(axis=0).sum() < 2:
        return QuestionPart(question, tables, None, "")
    name = str(book.result._record.settings["separately"])
    is_in_time = _OF_TIME.search(name) or isinstance(book.book.field_dates, Mapping)
    draw = trend if is_in_time and has_known_order(book.samples) else side_by_side
    figure = draw(book, panels_of(question, total, is_titled=False))
    image = base64.b64encode(png(figure, _DPI)).decode()
    return QuestionPart(question, tables, image, font_key(figure))


def _pages(book: BannerBook, question: Question) -> list[tuple[str, Page, bool]]:
    """Each table's caption, and whether it is open. Of the samples' banners, the last one is."""
    first, *others = book.pages
    if not others:
        return [("", first, True)]
    noun, lines = sample_noun(book), [answer.line for answer in question.answers]
    asked = [
        page
        for page in others
        if any((book.table.marks[lines, column.position] != EMPTY).any() for column in page.columns)
    ]
    own = [(f"{page.sample}, by the banners", page, page is asked[-1]) for page in asked]
    if first.banners[0].heading != TOTAL:
        return [("", first, True), *((caption, page, False) for caption, page, _ in own)]
    total, rest = (replace(first, banners=part) for part in (first.banners[:1], first.banners[1:]))
    return [("", total, True), *own, (f"Each column, {noun} by {noun}", rest, False)]


def _rows(
    book: BannerBook, question: Question, page: Page
) -> Iterator[tuple[str, str, list[Shown]]]:
    def counts(values: Floats) -> list[Shown]:
        own = (values[column.position] for column in page.columns)
        return [Shown("" if math.isnan(count) else f"{count:,.0f}") for count in own]

    for name, values in book.bases(question).items():
        yield name, "base", counts(values)
    for answer in question.answers:
        cells = [_figure(book, page, answer, column.position) for column in page.columns]
        yield answer.label, "answer" if answer.kind == "level" else "net", cells
    if (scored := book.score_base(question)) is not None:
        yield "Unweighted base of the mean", "base", counts(scored)


def _figure(book: BannerBook, page: Page, answer: Answer, position: int) -> Shown:
    table, place = book.table, (answer.line, position)
    if (mark := table.marks[place]) in (WITHHELD, EMPTY):
        return Shown(WITHHELD if mark == WITHHELD else NOTHING, is_thin=True)
    text = table.text(answer.line, table.estimate[place]) + ("*" if mark == THIN else "")
    margins = " ".join(margin_texts(table, book.widened, *place)).strip()
    return Shown(text, margins, page.letters.get(place, ""), mark == THIN)


def _grid(listing: Listing) -> Grid:
    """A question is named in its first row only."""
    rows, above = [], [""] * len(listing.words)
    for words, numbers in listing.rows:
        is_new = words[0] != above[0]
        shown = [words[0] if is_new else "", *words[1:]]
        rows.append(Row([*shown, *map(str, numbers)], "single" if is_new else ""))
        above = words
    return Grid("", [*listing.words, *listing.numbers], rows, labels=len(listing.words))
