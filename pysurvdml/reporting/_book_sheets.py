"""A banner book's sheets: the contents, a sheet of tables for each page, and the lists."""

import re
from collections.abc import Sequence

from openpyxl import Workbook

from pysurvdml._postestimation.banner_book import Answer, BannerBook, Page, Question
from pysurvdml._postestimation.benchmarks import ASSUMPTION
from pysurvdml._postestimation.crosstab import EMPTY, THIN, WITHHELD, Crosstab
from pysurvdml.reporting._book_lists import Listing, Number, listings
from pysurvdml.reporting._book_text import about, book_title, legend, sample_noun
from pysurvdml.reporting._sheets import Cell, Sheet, fitting, number_format
from pysurvdml.reporting._wording import NOTHING

_TEXT_WIDTH = 100
_LONGEST_NAME = 28  # Of a sheet. Excel allows 31 characters, which leaves room for a number.
_OTHER_SHEETS = (
    "Contents", "Table", "Widened", "Contrasts", "Pooled", "Methods and notes", "Benchmarks",
    "Table estimates", "Estimates", "Widened estimates", "History",  # Excel reserves the last.
)  # fmt: skip


def add_book(workbook: Workbook, book: BannerBook, cautions: list[str]) -> None:
    """The sheets that a client reads, in order."""
    contents, first = Sheet(workbook, "Contents"), book.pages[0]
    noun, title = sample_noun(book) if book.samples else "column", book_title(book)
    described = {"Table": f"Every question, with the {noun}s side by side."}
    rows = _tables(Sheet(workbook, "Table"), book, first, book.table, title)
    for page in book.pages[1:]:
        name = _sheet_name(str(page.sample), workbook.sheetnames)
        _tables(Sheet(workbook, name), book, page, book.table, f"{title}: {page.sample}")
        described[name] = f"Every question by the banners, for {page.sample} alone."
    if book.widened:
        plain_page = Page(None, first.banners, {})
        _tables(Sheet(workbook, "Widened"), book, plain_page, book.widened, title, ASSUMPTION)
        described["Widened"] = "The same estimates, with margins of error that allow for bias."
    for listing in listings(book):
        _listing(Sheet(workbook, listing.title), listing)
        described[listing.title] = listing.contents
    described["Methods and notes"] = "How the estimates were made, and any warnings."
    _contents(contents, book, cautions, described, rows)


def _sheet_name(sample: str, taken: Sequence[str]) -> str:
    """A name that Excel allows, and that no other sheet has."""
    printable = "".join(character if character.isprintable() else " " for character in sample)
    stem = re.sub(r"[\[\]:*?/\\']", "-", printable)[:_LONGEST_NAME].strip() or "Sample"
    used = {name.casefold() for name in (*taken, *_OTHER_SHEETS)}
    names = (stem, *(f"{stem} {number}" for number in range(2, len(used) + 2)))
    return next(name for name in names if name.casefold() not in used)


def _contents(
    sheet: Sheet, book: BannerBook, cautions: list[str], sheets: dict[str, str], rows: list[int]
) -> None:
    sheet.widths([24, _TEXT_WIDTH])
    sheet.paragraph(book_title(book), "title", _TEXT_WIDTH)

    def part(heading: str) -> None:
        sheet.append([("", "plain")])
        sheet.append([(heading, "question"), ("", "question")])

    def entry(label: str, text: str, style: str = "label") -> int:
        row = sheet.append([(label, style), (text, "text")])
        sheet.fit_height(row, [text], _TEXT_WIDTH, least=1 + len(label) // 24)
        return row

    for label, text in about(book).items():
        entry(label, text)
    part("Reading the tables")
    for label, text in (legend(book) | {"Caution": " ".join(cautions)}).items():
        entry(label, text)
    part("Sheets")
    for name, text in sheets.items():
        sheet.link(entry(name, text, "link"), name, 1)
    part("Questions")
    for question, row in zip(book.questions, rows, strict=True):
        sheet.link(entry(question.name, question.wording, "link"), "Table", row)


def _tables(
    sheet: Sheet, book: BannerBook, page: Page, table: Crosstab, title: str, widening: str = ""
) -> list[int]:
    """Every question on one page. It returns the row at which each starts."""
    labels = [answer.label for question in book.questions for answer in question.answers]
    figures = [table.text(at, value) for at, row in enumerate(table.estimate) for value in row]
    words = [word for column in page.columns for word in column.heading.split()]
    width = fitting([*figures, *words], 12, 18)
    widths = [fitting(labels, 28, 44), *[width] * len(page.columns)]
    sheet.widths(widths + [width] * max((_TEXT_WIDTH - sum(widths)) // width, 0))
    has_letters = page.is_lettered and not widening
    key = widening or "± is the margin of error."
    if has_letters:
        key += " A letter names a column that the figure is significantly higher than."
    sheet.paragraph(title, "title", _TEXT_WIDTH)
    sheet.paragraph(f"{key} The sheet Contents has the rules.", "quiet", _TEXT_WIDTH)
    _header(sheet, page, width, has_letters)
    starts = []
    for question in book.questions:
        starts.append(sheet.band(question.heading, "question", _TEXT_WIDTH))
        sheet.paragraph(f"Base: {question.base}", "quiet", _TEXT_WIDTH)
        for name, counts in book.bases(question).items():
            sheet.append(_base_row(name, counts.tolist(), page))
        for answer in question.answers:
            _answer(sheet, page, table, answer, book.table.places[answer.line], has_letters)
        _foot(sheet, book, page, question)
    sheet.keep_together(starts)
    return starts


def _header(sheet: Sheet, page: Page, width: int, has_letters: bool) -> None:
    blank: Cell = ("", "header")
    headings = [
        banner.heading if at == 0 else ""
        for banner in page.banners
        for at in range(len(banner.columns))
    ]
    first = sheet.append([blank, *((text, "header") for text in headings)])
    start, starts = 2, []
    for banner in page.banners:
        starts.append(start)
        if len(banner.columns) > 1:
            sheet.merge(first, start, start + len(banner.columns) - 1)
        sheet.fit_height(first, [banner.heading], width * len(banner.columns) - 2)
        start += len(banner.columns)
    last = sheet.append([blank, *((column.heading, "column") for column in page.columns)])
    sheet.fit_height(last, [column.heading for column in page.columns], width - 2)
    if has_letters:
        last = sheet.append([blank, *((column.letter, "column") for column in page.columns)])
    sheet.freeze(first, last, columns=1)
    sheet.rule_before(starts)


def _base_row(name: str, counts: list[float], page: Page) -> list[Cell]:
    cells: list[Cell] = [(counts[column.position], "count", "#,##0") for column in page.columns]
    return [(name, "base label"), *cells]


def _answer(
    sheet: Sheet, page: Page, table: Crosstab, answer: Answer, places: int, has_letters: bool
) -> None:
    """Three rows: the figures, their margins of error, and their letters."""
    form = number_format(places, table.lines[answer.line].percent)
    style = "answer" if answer.kind == "level" else "net"
    figures: list[Cell] = [(answer.label, f"{style} label")]
    margins: list[Cell] = [("", "plain")]
    letters: list[Cell] = [("", "plain")]
    for column in page.columns:
        place = answer.line, column.position
        if (mark := table.marks[place]) in (WITHHELD, EMPTY):
            figures.append((WITHHELD if mark == WITHHELD else NOTHING, "no answer"))
        elif mark == THIN:
            figures.append((table.estimate[place], "thin answer", f'{form}"*"'))
        else:
            figures.append((table.estimate[place], style, form))
        margins.append((table.margin[place], "small", f'"±"{form}'))
        letters.append((page.letters.get(place, ""), "letters"))
    sheet.append(figures)
    sheet.append(margins, points=12)
    if has_letters:
        sheet.append(letters, points=13)


def _foot(sheet: Sheet, book: BannerBook, page: Page, question: Question) -> None:
    if (counts := book.score_base(question)) is not None:
        sheet.append(_base_row("Unweighted base of the mean", counts.tolist(), page))
    if question.footnotes:
        sheet.paragraph(" ".join(question.footnotes), "quiet", _TEXT_WIDTH)
    sheet.append([("", "plain")])


def _listing(sheet: Sheet, listing: Listing) -> None:
    widths = [
        fitting([heading, *(words[at] for words, _ in listing.rows)], 14, 50)
        for at, heading in enumerate(listing.words)
    ]
    sheet.widths([*widths, *[12] * len(listing.numbers)])
    sheet.paragraph(listing.title, "title", _TEXT_WIDTH)
    sheet.paragraph(listing.explanation, "quiet", _TEXT_WIDTH)
    row = sheet.append([(text, "header") for text in (*listing.words, *listing.numbers)])
    sheet.fit_height(row, listing.numbers, 11)
    sheet.freeze(row, row, columns=0)
    for words, numbers in listing.rows:
        sheet.append([*((text, "plain") for text in words), *map(_number, numbers)])
    sheet.add_filter(row)


def _number(number: Number) -> Cell:
    form = number_format(number.places, number.is_percent)
    return number.value, "number", f'[<0.001]"< 0.001";{form}' if number.is_p_value else form
