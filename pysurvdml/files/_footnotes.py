"""The notes below a published table, and the marks on its labels that refer to them."""

import re

from pysurvdml.files._blocks import Row
from pysurvdml.files._cells import is_figure
from pysurvdml.files._marks import SUPERSCRIPTS
from pysurvdml.files._table import KEEP_ROWS, Doubt, quoted

_MOST_NOTES = 300
_FEWEST_WORDS_OF_NOTE = 6
# How a note starts, whatever follows it in the row.
_CREDIT = re.compile(
    r"((data )?sources?|(foot)?notes?|quellen?|anmerkung(en)?|hinweise?|fuente|fonte|notas?|bron"
    r"|źródło|symbol legend|how to cite)\s*:|©|\(c\) [^,]*[0-9]{4}|_{5}",
    re.IGNORECASE,
)
# How one starts that is alone in its row.
_HEADING = re.compile(
    r"((data )?sources?|(foot)?notes?|special values?|(available|observation) flags|copyright"
    r"|fu(ß|ss)noten?|zeichenerklärung)\b",
    re.IGNORECASE,
)
_MARK = (
    rf"\[(?:[Nn]ote )?[0-9a-z]{{1,2}}\]|\((?:[a-z]|[0-9]{{1,2}})\)|[*\u2020\u2021]{{1,3}}"
    rf"|[{SUPERSCRIPTS}]{{1,2}}[)\u207e]?|(?<![0-9(])[0-9]\)"
)
_STARTS_NOTE = re.compile(rf"({_MARK}|[0-9]{{1,2}}\.?(?=\s|$))\s*")
_ENDS_LABEL = re.compile(rf"(?<=\S)\s?({_MARK})\s*$")
_LAST_OF_MARK = tuple(f"])*\u2020\u2021\u207e{SUPERSCRIPTS}")
_LOWERED_DIGITS = str.maketrans(SUPERSCRIPTS, "0123456789")


def split_notes(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The table's rows, and the notes below it. No row of the notes resembles one of data."""
    data = None  # The last row so far that has several cells.
    for start in range(max(2, len(rows) - _MOST_NOTES), len(rows)):
        above = rows[start - 1]
        data = above if len(above.filled) > 1 else data
        if data is None or not _starts_notes(rows[start], above):
            continue
        if not any(_resembles(row, data) for row in rows[start:]):
            return rows[:start], rows[start:]
    return rows, []


def may_be_note(row: Row, width: int) -> bool:
    """Whether a row is a credit, or is too sparse for a table of this width."""
    return not row.is_blank and (
        len(row.filled) < min(width, 3) or bool(_CREDIT.match(row.filled[0]))
    )


def remove_marks(rows: list[list[str]], notes: list[Row]) -> list[Doubt]:
    """Take the footnote marks off the labels in these rows of cells.

    Only "[note 1]" is surely a mark. Any other, such as "(a)", must also start one of the notes.
    """
    lines = (line.strip() for row in notes for line in row.filled[0].splitlines())
    explained = {_bare(found[1]) for found in map(_STARTS_NOTE.match, lines) if found}

    def without_marks(label: str) -> str:
        found = _ENDS_LABEL.search(label, max(len(label) - 20, 0))
        if not found or not (_bare(found[1]) in explained or "note" in found[1].lower()):
            return label
        rest = label[: found.start()]
        # The "4)" that ends "Children (0 to 4)" is no mark.
        return without_marks(rest) if rest.count("(") == rest.count(")") else label

    marked = {}
    for cells in rows:
        for j, cell in enumerate(cells):
            if cell.rstrip().endswith(_LAST_OF_MARK) and not is_figure(cell):
                cells[j] = without_marks(cell)
                if cells[j] != cell:
                    marked[cell] = cells[j]
    finding = f"Footnote marks were taken off {quoted(marked)}."
    return [Doubt(finding, KEEP_ROWS)] if marked else []


def _bare(mark: str) -> str:
    return mark.translate(_LOWERED_DIGITS).lower().replace("note", "").strip("[]().\u207e ")


def _starts_notes(row: Row, above: Row) -> bool:
    text = row.filled[0]
    if _CREDIT.match(text):
        return True
    if len(row.filled) > 1:
        return False
    words, mark = len(text.split()), _STARTS_NOTE.match(text)
    if _HEADING.match(text) or (words > 1 and (mark or not above.adjoins(row))):
        return True
    return words >= _FEWEST_WORDS_OF_NOTE and is_figure(above.filled[-1])


def _resembles(row: Row, data: Row) -> bool:
    """Whether a row could be one of data, like the row `data`."""
    if len(row.filled) < 2 or _CREDIT.match(row.filled[0]):
        return False
    if any(map(is_figure, row.filled[1:])):
        return True
    return len(row.filled) >= len(data.filled) and (
        len(row.filled) > 2 or not any(map(is_figure, data.filled[1:]))
    )
