"""The top of a published table: a preamble, and column headings that take several rows."""

import re
from itertools import pairwise

from pysurvdml.files._blocks import LEADING_ROWS, Row
from pysurvdml.files._cells import fits_among_figures, is_blank, is_figure, tidy_text

_MOST_FURTHER_ROWS = 3
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_TIME = re.compile(r"|time|years?|jahr|année|año|date|.*\\time(_period)?", re.IGNORECASE)


def top_of_headings(rows: list[Row]) -> int | None:
    """Where the headings start in a table of figures that has a preamble, if it is one.

    They are the last run of rows above the figures. A blank line, a title or a line of the form
    "Name:, value" ends the run.
    """
    if not (_is_preamble(rows[0]) or not rows[0].cells[0].strip()):
        return None
    first = next((i for i in range(min(len(rows), LEADING_ROWS)) if _is_data(rows, i)), None)
    if first is None or not (columns := _figure_columns(rows[first:])):
        return None
    above = [i for i in range(first) if _heads_columns(rows[i], columns)]
    if not above:  # The figures may have no name, in a row of names that follows a blank line.
        is_set_off = first > 1 and not rows[first - 2].adjoins(rows[first - 1])
        return first - 1 if is_set_off and not _is_preamble(rows[first - 1]) else None
    top = above[-1]
    while top - 1 in above and rows[top - 1].adjoins(rows[top]):
        top -= 1
    is_headed = all(any(_cell(row, j) for row in rows[top : above[-1] + 1]) for j in columns)
    return top if is_headed else None


def is_row_of_years(rows: list[Row], position: int) -> bool:
    """Whether the row's figures are years that head the columns, and not counts."""
    row = rows[position]
    years = [cell.strip() for cell in row.cells[1:] if is_figure(cell)]
    if not years or not all(map(_YEAR.fullmatch, years)):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(years)}
    if len(steps) == 1 and abs(steps.pop()) in (0, 1, 5, 10):
        return True
    below = (cell.strip() for other in rows[position + 1 : position + 3] for cell in other.cells)
    return bool(_TIME.fullmatch(row.cells[0].strip())) and not any(map(_YEAR.fullmatch, below))


def heading_rows(rows: list[Row], start: int) -> range:
    """The positions of the rows that name the columns, together with the one at `start`."""
    first, last = start, _row_of_units(rows, start) if start else start
    while last - start < _MOST_FURTHER_ROWS and _continues(rows, last, is_titled=start > 0):
        last += 1
    columns = _figure_columns(rows[last + 1 :])
    while (
        first > max(0, start - _MOST_FURTHER_ROWS)
        and rows[first - 1].adjoins(rows[first])
        and _heads_columns(rows[first - 1], columns)
        and not _names_all(joined_names(rows, range(first, last + 1)), rows[last + 1 :])
    ):
        first -= 1
    return range(first, last + 1)


def joined_names(rows: list[Row], positions: range) -> list[str]:
    """One name for each column. Lower headings that repeat take the upper ones: "Urban - Male"."""
    width = max(len(rows[i].cells) for i in positions)
    levels = [[_cell(rows[i], j) for j in range(width)] for i in positions]
    names = [next(filter(None, reversed(parts)), "") for parts in zip(*levels, strict=True)]
    if len(levels) == 1:
        return names
    columns = [j for j in _figure_columns(rows[positions.stop :]) if j < width]
    for upper in levels[:-1]:  # A heading spans the blanks at its right.
        for j in columns:
            if not upper[j] and j - 1 in columns:
                upper[j] = upper[j - 1]
    # A row that says the same of every column, such as "Persons", tells none of them apart.
    telling = [level for level in levels if len({level[j] for j in columns} - {""}) > 1]
    for depth in range(1, len(levels) + 1):
        for j in columns:
            parts = [level[j] for level in telling if level[j]][-depth:]
            topmost = next((level[j] for level in levels if level[j]), "")
            names[j] = " - ".join(dict.fromkeys(parts)) or topmost
        if len({names[j] for j in columns}) == len(columns):
            break
    return names


def _row_of_units(rows: list[Row], start: int) -> int:
    """The position of a row with only a unit, such as "Persons", that ends the headings.

    Where there is none, `start`. A row like it further down shows both to be headings of rows.
    """
    for i in range(start + 1, min(start + _MOST_FURTHER_ROWS + 2, len(rows) - 1)):
        row = rows[i]
        if len(row.filled) == 1:
            is_alone = all(len(other.filled) > 1 for other in rows[i + 1 :])
            is_unit = not fits_among_figures(row.filled[0])
            is_over_figures = _heads_columns(row, _figure_columns(rows[i + 1 :]))
            return i if is_alone and is_unit and is_over_figures else start
        if not all(_YEAR.fullmatch(cell) for cell in row.filled if is_figure(cell)):
            break
    return start


def _continues(rows: list[Row], position: int, *, is_titled: bool) -> bool:
    """Whether the row after `position` is a further row of headings, and not one of data."""
    if position + 2 >= len(rows):
        return False
    upper, lower = rows[position : position + 2]
    if any(map(is_figure, lower.cells)):
        spans = "" in map(str.strip, upper.cells[1:])
        if not (spans and not _cell(lower, 0) and is_row_of_years(rows, position + 1)):
            return False
    columns = _figure_columns(rows[position + 2 :])
    worded = [j for j in columns if not is_blank(_cell(lower, j))]
    if not worded or not all(j in worded or _cell(upper, j) for j in columns):
        return False
    if len(lower.filled) == 1 < len(columns):
        return False  # A heading of the rows below it.
    others = set(range(len(lower.cells))).difference(columns)
    if any(_cell(upper, j) and _cell(lower, j) for j in others):
        return is_titled and len(worded) > 1 and len(others) == 1
    return is_titled or not all(_cell(upper, j) for j in worded)


def _names_all(names: list[str], below: list[Row]) -> bool:
    used = {j for row in below[:LEADING_ROWS] for j in range(len(names)) if _cell(row, j)}
    return len({names[j] for j in used} - {""}) == len(used)


def _figure_columns(rows: list[Row]) -> list[int]:
    """The columns, after the first, that hold only figures in these rows, but for headings."""
    sample = [row for row in rows[:LEADING_ROWS] if len(row.filled) > 1]
    width = max((len(row.cells) for row in sample), default=0)
    columns = ([row.cells[j] for row in sample if j < len(row.cells)] for j in range(width))
    return [
        j
        for j, cells in enumerate(columns)
        if j and all(map(fits_among_figures, cells)) and any(map(is_figure, cells))
    ]


def _is_preamble(row: Row) -> bool:
    return len(row.filled) == 1 or row.filled[0].endswith(":")


def _is_data(rows: list[Row], position: int) -> bool:
    row = rows[position]
    has_figures = any(map(is_figure, row.filled[1:]))
    return has_figures and not _is_preamble(row) and not is_row_of_years(rows, position)


def _heads_columns(row: Row, columns: list[int]) -> bool:
    has_words = not all(is_blank(_cell(row, j)) for j in columns)
    return has_words and not row.filled[0].endswith(":")


def _cell(row: Row, j: int) -> str:
    """The tidied text, on one line; empty beyond the row's end."""
    return " ".join(tidy_text(row.cells[j]).split()) if j < len(row.cells) else ""
