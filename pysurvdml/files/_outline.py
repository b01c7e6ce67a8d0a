"""Labels that a table writes once for several rows: merged, as headings, or above blanks.

A blank in a survey file is a missing answer. So a label is filled in only where the workbook says
that cells are merged, or where the rows have the shape of a table of counts. Each function changes
the rows that it is given, and returns what to tell the user.
"""

from collections.abc import Sequence
from itertools import groupby

from pysurvdml._base.notes import counted, listing
from pysurvdml.files._blocks import Row
from pysurvdml.files._cells import fits_among_figures, is_figure, is_number, tidy_text
from pysurvdml.files._header import Header
from pysurvdml.files._sheets import Merge
from pysurvdml.files._table import KEEP_ROWS, Doubt, quoted


def fill_merged(rows: list[Row], merges: Sequence[Merge]) -> list[Doubt]:
    """Copy each merged label into its range. A merged count is not copied: that would double it."""
    by_line = {row.line: row for row in rows} if merges else {}
    last_label = _last_label_column(rows) if merges else 0
    filled, left = [], []
    for lines, columns in merges:
        first = by_line.get(lines.start)
        if first is None or len(first.filled) < 2:  # A title, a heading or a note.
            continue
        if not (text := "".join(first.cells[columns.start : columns.start + 1])):
            continue
        if columns.start > last_label and fits_among_figures(text):
            left.append(lines.start)
            continue
        filled.append(lines.start)
        for line in range(lines.start, min(lines.stop, rows[-1].line + 1)):
            cells = by_line[line].cells if line in by_line else []
            stop = columns.stop if columns.start > last_label else min(columns.stop, last_label + 1)
            for j in range(columns.start, min(stop, len(cells))):
                cells[j] = text
    doubts = []
    if filled:
        finding = f"The label of {counted(len(filled), 'range')} of merged cells was copied to each"
        doubts.append(Doubt(f"{finding} of its cells, from row {min(filled)} on.", KEEP_ROWS))
    if left:
        finding = f"The merged cells at row {listing(sorted(set(left)))} hold numbers, which were"
        advice = "If each cell is to have the number, unmerge them and fill it in."
        doubts.append(Doubt(f"{finding} left in the first cell alone.", advice))
    return doubts


def lift_headings(rows: list[Row], header: Header, is_published: bool) -> list[Doubt]:
    """Turn rows that hold only a heading, such as "Males", into a column of labels."""
    if len(header.names) < 2 or not _is_heading(rows[0]):
        return []
    headings = [row for row in rows if _is_heading(row)]
    others = [row for row in rows if not _is_heading(row)]
    if not others or not all(any(map(fits_among_figures, row.filled[1:])) for row in others):
        return []
    column = next(j for j, cell in enumerate(rows[0].cells) if cell.strip())
    has_own_column = not any("".join(row.cells[: column + 1]).strip() for row in others)
    labels_repeat = len({row.filled[0] for row in others}) <= len(others) / 2
    if not (is_published or (len(headings) > 1 and (has_own_column or labels_repeat))):
        return []
    titles = quoted(row.filled[0] for row in headings)
    if len(headings) == 1 and not has_own_column:
        if column < len(header.names) and header.leaves_open(column):
            header.names[column] = tidy_text(headings[0].filled[0])
            finding = f"The row that holds only {titles} was taken for its column's name."
        else:
            finding = f"The row that holds only the heading {titles} was left out."
    else:
        if not has_own_column:
            column = max(len(header.names), *(len(row.cells) for row in others))
            header.names += [""] * (column - len(header.names)) + [_new_name(header.names)]
        for row in rows:
            if _is_heading(row):
                heading = row.filled[0]
            else:
                row.cells.extend([""] * (column + 1 - len(row.cells)))
                row.cells[column] = heading
        name = header.names[column] or f"unnamed_{column + 1}"
        finding = f"The headings {titles} became the column {name!r} of the rows below them."
    rows[:] = others
    return [Doubt(finding, KEEP_ROWS)]


def fill_blank_labels(rows: list[Row], names: list[str], is_published: bool) -> list[Doubt]:
    """Carry a label down over the blanks below it, in the columns at the left of a table."""
    if not all(len(row.cells) > 2 for row in rows) or all(all(row.cells) for row in rows):
        return []
    filled = []
    parents: list[tuple[str, ...]] = [()] * len(rows)
    for j in range(min(_last_label_column(rows), *(len(row.cells) - 2 for row in rows)) + 1):
        labels = [row.cells[j].strip() for row in rows]
        if any(labels) and not all(labels):
            if not _is_written_once(rows, j, parents, is_published):
                break
            for i in range(1, len(rows)):
                labels[i] = rows[i].cells[j] = labels[i] or labels[i - 1]
            filled.append(names[j] if j < len(names) and names[j] else f"unnamed_{j + 1}")
        parents = [(*parent, label) for parent, label in zip(parents, labels, strict=True)]
        if len(set(parents)) == len(rows):
            break  # The labels so far tell every row apart, so no later one serves several.
    finding = (
        f"In {quoted(filled)}, each label is written once, and was copied to the blanks below."
    )
    return [Doubt(finding, KEEP_ROWS)] if filled else []


def _is_written_once(
    rows: list[Row], j: int, parents: list[tuple[str, ...]], is_published: bool
) -> bool:
    """Whether each label of column `j` heads a run of rows that differ in the next column.

    `parents` has each row's labels to the left of that column.
    """
    if not all(len(row.filled) > 1 and fits_among_figures(row.filled[-1]) for row in rows):
        return False
    runs: dict[tuple[str, ...], list[str]] = {}
    for parent, group in groupby(zip(parents, rows, strict=True), key=lambda pair: pair[0]):
        run = None
        for _, row in group:
            if label := row.cells[j].strip():
                if (*parent, label) in runs:
                    return False
                run = runs[*parent, label] = []
            if run is None:
                return False
            run.append("".join(row.cells[j + 1 : j + 2]).strip())
    inner = [[label for label in run if label] for run in runs.values()]
    if not any(inner) or any(len(set(labels)) < len(labels) for labels in inner):
        return False
    # The same labels under each, as in a cross-classification. A row of totals may stand apart.
    long_runs = [run for run in runs.values() if len(run) > 1]
    if len(long_runs) > 1 and all(run == long_runs[0] for run in long_runs):
        return len(long_runs) > len(runs) / 2
    # Or each has its own, as regions have districts. Numbers could then be a survey's answers.
    has_numbers = any(is_number(key[-1]) for key in runs) or all(
        is_number(label) for labels in inner for label in labels
    )
    if is_published:
        return len(long_runs) >= len(runs) / 2
    return not has_numbers and len(runs) > 1 and len(long_runs) > len(runs) / 2


def _is_heading(row: Row) -> bool:
    return len(row.filled) == 1 and not is_figure(row.filled[0])


def _last_label_column(rows: list[Row]) -> int:
    """The last column that has words; failing that, the first that has anything."""
    sample = [row.cells for row in rows[:200] if len(row.filled) > 1]
    worded = (j for cells in sample for j, cell in enumerate(cells) if _is_label(cell))
    first = min((j for cells in sample for j, cell in enumerate(cells) if cell.strip()), default=0)
    return max(worded, default=first)


def _is_label(cell: str) -> bool:
    return cell.strip().isalpha() or not fits_among_figures(cell)


def _new_name(names: list[str]) -> str:
    name = "heading"
    while name in names:
        name += "_"
    return name
