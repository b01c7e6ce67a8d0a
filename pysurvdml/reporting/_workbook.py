"""The workbook: the table, the methods and notes, and the numbers behind them."""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
from openpyxl import Workbook

from pysurvdml._base.atomic import replacing
from pysurvdml._base.errors import OptionError
from pysurvdml._base.estimator_names import ESTIMATORS
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.banner_book import BannerBook, book_for
from pysurvdml._postestimation.benchmarks import ASSUMPTION
from pysurvdml._postestimation.book import Book
from pysurvdml._postestimation.crosstab import (
    EMPTY,
    THIN,
    WITHHELD,
    Crosstab,
    crosstab,
    widened_crosstab,
)
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.summary import describe_analysis, interval_caveat, title
from pysurvdml._postestimation.withholding import withheld, withheld_rows
from pysurvdml.reporting._book_sheets import add_book
from pysurvdml.reporting._book_text import book_methods, recodes
from pysurvdml.reporting._methods import CITATION, methods_sentences, samples_sentence
from pysurvdml.reporting._remarks import note_texts, warning_texts
from pysurvdml.reporting._sheets import Cell, Sheet, fitting, number_format

_MOST_ROWS = 1_048_575  # Of a sheet, below its header.
_LEAST_TEXT_WIDTH = 90
_SEE_WIDENED = (
    "These margins of error cover sampling error only. The sheet Widened allows for bias too."
)
_TABLE_ESTIMATES = (
    "It has the standard error and the interval of each figure in the tables, with their nets and "
    "mean scores. The sheet Estimates has the questions as they were asked, with every answer."
)
_BENCHMARK_COLUMNS = (
    "unadjusted is the nonprobability sample as it is, adjusted the same after adjustment, and "
    "reference the reference's own figure. The errors are the first two less the third, and "
    "std_error is that of error_after. covariate marks a question that was left out of the models."
)


def write_workbook(
    result: Analysis, path: str | os.PathLike[str], settings: Book | None = None
) -> None:
    """What `Result.to_excel` does."""
    if (name := Path(path)).suffix.lower() != ".xlsx":
        raise OptionError(f"A workbook's name must end in .xlsx, and {name.name!r} does not.")
    record = result._record
    banner_book, widened = book_for(result, settings), widened_crosstab(record)
    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.creator = "pysurvdml"
    alert = ["The analysis drew warnings: see Methods and notes."] if record.warnings else []
    caveat = _SEE_WIDENED if widened else interval_caveat(record, has_widened=False)
    if banner_book:
        add_book(book, banner_book, [caveat, *alert])
    else:
        table = crosstab(record)
        _table(Sheet(book, "Table"), table, title(record), [caveat, *alert])
        if widened:
            heading = "The same estimates, with margins of error that allow for bias"
            _table(Sheet(book, "Widened"), widened, heading, [ASSUMPTION, *alert], table.places)
    _notes(Sheet(book, "Methods and notes"), record, bool(widened), banner_book)
    if banner_book and banner_book.requests:
        as_shown = banner_book.analysis
        _frame(Sheet(book, "Table estimates"), _shown(as_shown, as_shown.tidy()))
    if record.benchmarks and not withheld(record).all():
        errors = result.benchmarks()
        errors["covariate"] = np.where(errors["covariate"], "yes", "no")
        _frame(Sheet(book, "Benchmarks"), errors)
    _frame(Sheet(book, "Estimates"), _shown(result, result.tidy()))
    if widened:
        _frame(Sheet(book, "Widened estimates"), _shown(result, result.widened()))
    with replacing(path) as scratch:
        book.save(scratch)


def _shown(result: Analysis, rows: pd.DataFrame) -> pd.DataFrame:
    """Tidy rows, with a mark in place of the numbers that are withheld."""
    if len(rows) > _MOST_ROWS:
        rows = rows[rows["estimator"] == "dr2"]
    hidden = withheld_rows(result._record, rows)
    numbers = rows.select_dtypes(float)
    blanked = {name: np.where(hidden, np.nan, numbers[name]) for name in numbers}
    marked = rows.assign(**blanked, mark=np.where(hidden, WITHHELD, ""))
    return marked[[*marked.columns.drop(list(blanked)), *blanked]]  # The words come first.


def _table(
    sheet: Sheet,
    table: Crosstab,
    heading: str,
    cautions: list[str],
    places: list[int] | None = None,
) -> None:
    """Each domain has two columns: the estimate and its margin."""
    labels = [
        *table.record.outcomes,
        *(f"  {line.label}" for line in table.lines),
        "  Effective base",
    ]
    figures = [table.text(at, value) for at, row in enumerate(table.estimate) for value in row]
    width = max(fitting(figures, 10, 24), math.ceil(fitting(table.headings, 0, 30) / 2))
    widths = [fitting(labels, 24, 50), *[width] * 2 * len(table.domains)]
    # The legend stays in view, so under a narrow table it runs on over empty columns.
    sheet.widths(widths + [10, 10] * math.ceil((_LEAST_TEXT_WIDTH - sum(widths)) / 20))
    sheet.paragraph(heading, "title", _LEAST_TEXT_WIDTH)
    sources = f"Estimated by combining {samples_sentence(table.record)}."
    sheet.paragraph(" ".join([sources, *table.legend(), *cautions]), "quiet", _LEAST_TEXT_WIDTH)
    first = sheet.append(
        [("", "header")] + [(text, "header") for name in table.headings for text in (name, "")]
    )
    for domain in range(len(table.domains)):
        sheet.merge(first, 2 + 2 * domain, 3 + 2 * domain)
    sheet.fit_height(first, table.headings, 2 * width)
    sheet.append(
        [("", "header"), *[("Estimate", "subheader"), ("Margin", "subheader")] * len(table.domains)]
    )
    sheet.freeze(first, first + 1, columns=1)
    for own in table.questions:
        sheet.append(
            [(table.lines[own[0]].outcome, "question")]
            + [("", "question")] * 2 * len(table.domains)
        )
        for at in own:
            line = table.lines[at]
            label = line.label if line.term else line.label.capitalize()
            sheet.append([(label, "level"), *_figures(table, at, (places or table.places)[at])])
        for name, counts in (("Base", table.base), ("Effective base", table.effective)):
            if not np.isnan(counts).all():
                cells = [
                    cell
                    for count in counts[own[0]]
                    for cell in ((count, "base", "#,##0"), ("", "base"))
                ]
                sheet.append([(name, "base label"), *cells])


def _figures(table: Crosstab, at: int, places: int) -> list[Cell]:
    form = number_format(places, table.lines[at].percent)
    cells: list[Cell] = []
    for estimate, margin, mark in zip(
        table.estimate[at], table.margin[at], table.marks[at], strict=True
    ):
        if mark in (WITHHELD, EMPTY):
            cells += [(WITHHELD if mark == WITHHELD else "\N{EN DASH}", "absent"), ("", "absent")]
        else:
            own = (
                (estimate, "thin", f'{form}"*"')
                if mark == THIN
                else (estimate, "figure", f"{form}_*")
            )
            cells += [own, (margin, "margin", f'"±"{form}')]
    return cells


def _notes(sheet: Sheet, record: Record, has_widened: bool, book: BannerBook | None) -> None:
    sheet.widths([22, 100])
    estimators = [f"{name}: {words}" for name, words in ESTIMATORS.items() if name in record.tables]
    parts = {
        "Warnings": warning_texts(record.warnings),
        "The intervals": [interval_caveat(record, has_widened)],
        "Methods": [*methods_sentences(record), *(book_methods(book) if book else ()), CITATION],
        "Recodes": recodes(book) if book else [],
        **{topic or "Notes": texts for topic, texts in note_texts(record.notes).items()},
        "The sheet Table estimates": [_TABLE_ESTIMATES] if book and book.requests else [],
        "The sheet Estimates": [
            "It has every estimator, with shares out of 1. The table shows dr2.",
            "; ".join(estimators) + ".",
        ],
        "The sheet Benchmarks": [_BENCHMARK_COLUMNS] if record.benchmarks else [],
        **{label: [text] for label, text in describe_analysis(record).items()},
    }
    sheet.append([("Methods and notes", "title")])
    for label, texts in parts.items():
        for position, text in enumerate(texts):
            is_first = position == 0
            cells = (
                [(label, "topic"), (text, "first text")]
                if is_first
                else [("", "text"), (text, "text")]
            )
            label_lines = 2 if is_first and len(label) > 22 else 1
            sheet.fit_height(sheet.append(cells), [text], 100, least=label_lines)


def _frame(sheet: Sheet, frame: pd.DataFrame) -> None:
    numeric = set(frame.select_dtypes(float))
    sheet.widths(
        [
            14 if name in numeric else fitting([name, *map(str, frame[name].unique())], 10, 50)
            for name in frame
        ]
    )
    sheet.append([(name, "header") for name in frame])
    sheet.freeze(1, 1, columns=0)
    for values in frame.astype(object).itertuples(index=False):
        sheet.append(list(map(_plain, values)))
    sheet.add_filter()


def _plain(value: str | float) -> Cell:
    """A number has fixed places, unless they would hide its digits."""
    if isinstance(value, str):
        return value, "plain"
    if 0 < abs(value) < 1e-3:
        return value, "number", "0.00E+00"
    return value, "number", "#,##0.0" if abs(value) >= 100 else "0.0000"
