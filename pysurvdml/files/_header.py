"""Finding the column names among a table's first rows, and survey platforms' further headers."""

import re
from collections import Counter
from dataclasses import dataclass, field

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import counted, listing
from pysurvdml.files._blocks import LEADING_ROWS, Row
from pysurvdml.files._table import Doubt, ReadOptions, quoted, repeated_names
from pysurvdml.files._values import is_number, tidy_text

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")
_RESPONSE_ID = re.compile(r"R_\w+")
# Columns that Qualtrics or REDCap adds, whose second header spells the name again.
_RESTATED = {"responseid", "startdate", "enddate", "recordeddate", "recordid", "studyid"}
_PLAIN_SUBHEADINGS = ("Response", "Open-Ended Response")
_REDCAP_REPEATS = {"redcapeventname", "redcaprepeatinstance", "repeatinstance"}


@dataclass
class Header:
    """The row of names. A column without a name has "" in `names`."""

    row: Row
    names: list[str]
    depth: int  # The number of rows above the first respondent.
    doubts: list[Doubt] = field(default_factory=list)


def find_header(rows: list[Row], options: ReadOptions) -> Header:
    """`rows` are the first filled rows, as far as some below any stated header."""
    keep_all = options.skip_rows is not None and not len(options.skip_rows)
    start = _position(rows, options.header_row)
    names = [tidy_text(cell) for cell in rows[start].cells]
    header = Header(rows[start], names, start + 1)
    if start and options.header_row is None:
        header.doubts.append(
            Doubt(
                f"The column names were taken from line {header.row.line}, and the text above them "
                "was skipped. Set header_row= to confirm or change that."
            )
        )
    extra = [] if keep_all else _further_headers(rows[start:])
    if extra:
        header.depth += len(extra)
        header.doubts.append(
            Doubt(
                f"A survey platform's further headers were left out: {counted(len(extra), 'row')}, "
                f"at line {listing(row.line for row in extra)}. skip_rows=[] would keep such rows."
            )
        )
        if _has_subheadings(rows[start:]):
            header.names = _with_subheadings(names, extra[0])
    if extra or "Complete?" in names:  # REDCap ends each form with that column.
        _number_repeats(header)
    header.doubts += repeated_names(filter(None, header.names))
    if repeats := [name for name in names if _squeezed(name) in _REDCAP_REPEATS]:
        header.doubts.append(
            Doubt(
                f"It has REDCap's column {repeats[0]!r}, so one person may fill several rows. "
                "Each row counts as a respondent: export one event, without repeated forms."
            )
        )
    return header


def _position(rows: list[Row], stated: int | None) -> int:
    """Pass over titles and export details, which are sparser than the names below them."""
    if stated is not None:
        lines = [row.line for row in rows]
        if stated not in lines:
            raise OptionError(f"header_row={stated!r} is a blank line or not in the file.")
        return lines.index(stated)
    leading = [[cell for cell in row.cells if cell.strip()] for row in rows[:LEADING_ROWS]]
    widest = max(map(len, leading))
    start = next(i for i, cells in enumerate(leading) if len(cells) > widest / 2)
    # A platform's names may be sparser than its further headers.
    for above in range(start + 1):
        if len(leading[above]) > 1 and _has_subheadings(rows[above:]):
            return above
    if len(leading[0]) == widest - 1 and not rows[0].cells[0].strip():
        start = 0  # The first column holds row names.
    elif any(map(is_number, leading[-1])):
        # Names may follow a row of details or of group headings, as a fuller row with no number.
        full = next(i for i, cells in enumerate(leading) if len(cells) >= widest - (widest > 3))
        start = start if any(map(is_number, leading[full])) else max(start, full)
    if sum(map(is_number, leading[start])) >= len(leading[start]) / 2:
        raise DataError(
            f"Line {rows[start].line} holds numbers ({quoted(leading[start])}) where column names "
            "should be. Add a row of names, or set header_row= to the line that has them."
        )
    return start


def _further_headers(rows: list[Row]) -> list[Row]:
    """The rows below the names, `rows[0]`, that are surely a platform's and not a respondent's."""
    for depth, row in enumerate(rows[1:3], 1):
        if any(_IMPORT_ID.match(cell.strip()) for cell in row.cells):
            return rows[1 : depth + 1]
    return rows[1:2] if _has_questions(rows) or _has_subheadings(rows) else []


def _has_questions(rows: list[Row]) -> bool:
    """Qualtrics and REDCap can put each column's wording below its name."""
    if len(rows) < 3 or rows[0].cells == rows[1].cells:
        return False
    for name, wording, answer in zip(*(row.cells for row in rows[:3]), strict=False):
        key, again = _squeezed(name), _squeezed(wording)
        if again in _RESTATED and key in (again, "v1"):  # Qualtrics once numbered its own columns.
            return True
        is_id = [bool(_RESPONSE_ID.fullmatch(cell.strip())) for cell in (wording, answer)]
        if key == "responseid" and is_id == [False, True] and re.fullmatch(r"\D+", again):
            return True  # The wording is in another language.
    return False


def _has_subheadings(rows: list[Row]) -> bool:
    """SurveyMonkey puts each question's choices, or "Response", below it, and no id there."""
    if len(rows) < 2:
        return False
    pairs = zip(rows[0].cells, rows[1].cells, strict=False)
    below = {_squeezed(name): cell.strip() for name, cell in pairs}
    if below.get("respondentid") == below.get("collectorid") == "":
        return True
    plain = [cell for key, cell in below.items() if key and cell in _PLAIN_SUBHEADINGS]
    is_answer = any(cell in row.cells for row in rows[2:LEADING_ROWS] for cell in set(plain))
    # Alone, "Response" could be the name of a column, below a title.
    is_sure = "Open-Ended Response" in plain or len(plain) > 1 or below.get("respondentid") == ""
    return bool(plain) and is_sure and not is_answer


def _with_subheadings(names: list[str], subheadings: Row) -> list[str]:
    """A question that spans several columns gives each the name "question - choice"."""
    choices = [*map(tidy_text, subheadings.cells), *[""] * len(names)]
    joined, question = [], ""
    for j, name in enumerate(names):
        question = name or question
        spans = not name or (names[j + 1 : j + 2] == [""] and bool(choices[j + 1]))
        has_choice = choices[j] not in ("", *_PLAIN_SUBHEADINGS)
        joined.append(f"{question} - {choices[j]}" if spans and has_choice else name)
    return joined


def _number_repeats(header: Header) -> None:
    """Platforms repeat names by design. No such column keeps the bare name, to be used in error."""
    uses, seen = Counter(header.names), Counter[str]()
    for j, name in enumerate(header.names):
        if name and uses[name] > 1:
            seen[name] += 1
            header.names[j] = f"{name} ({seen[name]})"
    for name in seen:
        first = f"{name} (1)"
        text = f"Several columns are named {quoted([name])}, so they were numbered from (1)."
        header.doubts.append(Doubt(text, column=first))


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]+", "", text[:100].casefold())
