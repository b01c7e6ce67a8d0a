"""Finding the column names among a table's first rows, and survey platforms' further headers."""

import re
from collections import Counter
from dataclasses import dataclass, field

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import counted, listing
from pysurvdml.files._blocks import LEADING_ROWS, Row
from pysurvdml.files._cells import is_figure, is_number, tidy_text
from pysurvdml.files._headings import heading_rows, is_row_of_years, joined_names, top_of_headings
from pysurvdml.files._table import Doubt, ReadOptions, quoted, read_option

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
    depth: int  # The number of rows above the first one of data.
    above: list[Row]  # Titles and other text above the names.
    wording: list[str] = field(default_factory=list)  # Each column's question, from a platform.
    doubts: list[Doubt] = field(default_factory=list)

    def leaves_open(self, column: int) -> bool:
        """Whether a column of labels is yet to be named.

        Eurostat and Statistics Canada write there what the other columns are, as "Sex" beside
        "Male" and "Female", and give its own name in the next row.
        """
        name = self.names[column]
        is_below_pair = bool(self.above) and len(self.above[-1].filled) > 1
        return is_below_pair or name in ("", "TIME") or name.endswith(("(Labels)", "(Codes)"))


def find_header(rows: list[Row], options: ReadOptions) -> Header:
    """`rows` are the first filled rows, as far as some below any stated header."""
    start = _position(rows, options.header_row)
    names = [tidy_text(cell) for cell in rows[start].cells]
    header = Header(rows[start], names, start + 1, rows[:start])
    extra = [] if options.keeps_every_row else _further_headers(rows[start:])
    if extra:
        _use_further_headers(header, rows[start:], extra)
    elif not options.keeps_every_row and len(positions := heading_rows(rows, start)) > 1:
        names = joined_names(rows, positions)
        header = Header(rows[start], names, positions.stop, rows[: positions.start])
        lines = listing(rows[i].line for i in positions)
        advice = (
            f"{read_option('skip_rows', [])} would take them from line {header.row.line} alone."
        )
        header.doubts.append(Doubt(f"The column names were made from lines {lines}.", advice))
    if header.above and options.header_row is None:
        header.doubts.append(
            Doubt(
                f"The column names were taken from line {header.row.line}, and the text above them "
                "was skipped.",
                f"Set {read_option('header_row')} to confirm or change that.",
            )
        )
    if extra or "Complete?" in names:  # REDCap ends each form with that column.
        _number_repeats(header)
    if repeats := [name for name in names if _squeezed(name) in _REDCAP_REPEATS]:
        header.doubts.append(
            Doubt(
                f"It has REDCap's column {repeats[0]!r}, so one person may fill several rows. "
                "Each row counts as a respondent.",
                "Export one event, without repeated forms.",
            )
        )
    return header


def is_from_eurostat(names: Row) -> bool:
    """Its files head the last column of labels as "geo\\TIME_PERIOD", and the others by year."""
    return any(name.upper().endswith(("\\TIME", "\\TIME_PERIOD")) for name in names.filled)


def _use_further_headers(header: Header, rows: list[Row], extra: list[Row]) -> None:
    """Leave a platform's `extra` rows out of the data, and keep the wording that they hold."""
    header.depth += len(extra)
    header.doubts.append(
        Doubt(
            f"A survey platform's further headers were left out: {counted(len(extra), 'row')}, "
            f"at line {listing(row.line for row in extra)}.",
            f"{read_option('skip_rows', [])} would keep such rows.",
        )
    )
    if _has_subheadings(rows):
        header.names = _with_subheadings(header.names, extra[0])
    elif not any(_IMPORT_ID.match(cell) for cell in extra[0].filled):
        header.wording = [tidy_text(cell) for cell in extra[0].cells]


def _position(rows: list[Row], stated: int | None) -> int:
    """Pass over titles and export details, which are sparser than the names below them."""
    if stated is not None:
        lines = [row.line for row in rows]
        if stated not in lines:
            raise OptionError(
                f"{read_option('header_row', stated)} is a blank line or not in the file."
            )
        return lines.index(stated)
    leading = [row.filled for row in rows[:LEADING_ROWS]]
    widest = max(map(len, leading))
    start = next(i for i, cells in enumerate(leading) if len(cells) > widest / 2)
    # A platform's names may be sparser than its further headers.
    for above in range(start + 1):
        if len(leading[above]) > 1 and _has_subheadings(rows[above:]):
            return above
    if (top := top_of_headings(rows)) is not None:
        is_below = any(map(is_figure, leading[start][1:])) or len(leading[top]) > widest / 2
        start = top if is_below else max(start, top)
    if len(leading[0]) == widest - 1 and not rows[0].cells[0].strip():
        start = 0  # The first column holds row names.
    elif any(map(is_figure, leading[-1])):
        # Names may follow a row of details or of group headings, as a fuller row with no number.
        enough = widest - 1 if widest > 3 else widest
        full = next((i for i in range(start, len(leading)) if len(leading[i]) >= enough), start)
        if not any(map(is_figure, leading[full])):
            start = full
    are_years = (start > 0 or is_from_eurostat(rows[0])) and is_row_of_years(rows, start)
    if sum(map(is_number, leading[start])) >= len(leading[start]) / 2 and not are_years:
        line = rows[start].line
        raise DataError(
            f"Line {line} holds numbers ({quoted(leading[start])}) where column names should be. "
            f"If they are names, set {read_option('header_row', line)}; if not, add a row of names."
        )
    return start


def _further_headers(rows: list[Row]) -> list[Row]:
    """The rows below the names, `rows[0]`, that are surely a platform's and not a respondent's."""
    for depth, row in enumerate(rows[1:3], 1):
        if any(_IMPORT_ID.match(cell.strip()) for cell in row.cells):
            return rows[1 : depth + 1]
    return rows[1:2] if _has_questions(rows) or _has_subheadings(rows) else []


def _has_questions(rows: list[Row]) -> bool:
    """Qualtrics, REDCap and the US Census Bureau put each column's wording below its name."""
    if len(rows) < 3 or rows[0].cells == rows[1].cells:
        return False
    for name, wording, answer in zip(*(row.cells for row in rows[:3]), strict=False):
        key, again = _squeezed(name), _squeezed(wording)
        if again in _RESTATED and key in (again, "v1"):  # Qualtrics once numbered its own columns.
            return True
        if (key, again) in (("geoid", "geography"), ("geoid", "id")):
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
