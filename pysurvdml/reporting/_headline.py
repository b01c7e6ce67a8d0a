"""The main table of the report and of the notebook view."""

import math

import numpy as np

from pysurvdml._postestimation.crosstab import (
    EMPTY,
    THIN,
    WITHHELD,
    Crosstab,
    crosstab,
    widened_crosstab,
)
from pysurvdml._postestimation.crosstab_text import base_label, base_text, margin_texts
from pysurvdml._postestimation.record import Record
from pysurvdml.reporting._grid import Grid, Margined, Row
from pysurvdml.reporting._wording import NOTHING, estimate_name, percent

_ABSENT = {WITHHELD: "Withheld: too few respondents", EMPTY: "Not estimated; see the notes"}
_MOST_LISTED, _MOST_ACROSS = 12, 7


class Headline:
    """dr2: in a list beside the other sources, or for many domains, with these across."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._table, self._widened = crosstab(record), widened_crosstab(record)
        self._own = crosstab(record, "hajek") if "hajek" in record.tables else None
        self.is_crossed = len(record.entries) > _MOST_LISTED and min(self._table.marks.shape) > 1
        self.has_widened = self._widened is not None
        self.has_own = self._own is not None
        self.own_name = "Survey alone" if record.facts.reference_kind == "survey" else "Census"

    def grids(self) -> list[Grid]:
        if self.is_crossed:
            return _crossed(self._table, self._widened, self._table.questions)
        return [self._listed()]

    def own_grids(self) -> list[Grid]:
        """The reference's own estimates, where the main table has no room for them."""
        if not (self._own and self.is_crossed):
            return []
        asked = [own for own in self._own.questions if not np.isnan(self._own.estimate[own]).all()]
        return _crossed(self._own, None, asked) if asked else []

    def legend(self) -> list[str]:
        margins, *others = self._table.legend()
        widened = ["The widened margin of error is in square brackets."] if self.has_widened else []
        return [margins, *widened, *others] if self.is_crossed else others

    def _listed(self) -> Grid:
        table, naive = self._table, crosstab(self._record, "naive")
        header = ["Outcome", "Estimate", f"{percent(self._record.rule.level)} interval"]
        if self.has_widened:
            header.append("Widened interval")
        header.append("Uncorrected")
        if self.has_own:
            header.append(self.own_name)
        header.append(base_label(table).capitalize())
        rows = []
        for own in table.questions:
            first = table.lines[own[0]]
            for domain, label in enumerate(table.domains):
                name, base = estimate_name(first.outcome, label), base_text(table, own[0], domain)
                if first.term:
                    rows.append(Row([name, *[""] * (len(header) - 2), base], "question"))
                for at in own:
                    start = table.lines[at].label if first.term else name
                    texts = self._texts(at, domain, naive)
                    if len(texts) > 1:  # A single text says why there are no numbers.
                        texts.append("" if first.term else base)
                    rows.append(Row([start, *texts], "level" if first.term else "single"))
        return Grid("", header, rows)

    def _texts(self, at: int, domain: int, naive: Crosstab) -> list[str]:
        table = self._table
        if (mark := table.marks[at, domain]) in _ABSENT:
            return [_ABSENT[mark]]
        texts = [_estimate(table, at, domain)]
        for one in filter(None, (table, self._widened)):
            low, high = one.low[at, domain], one.high[at, domain]
            limits = f"{table.text(at, low, '')} to {table.text(at, high)}"
            texts.append(NOTHING if math.isnan(low) else limits)
        for one in filter(None, (naive, self._own)):
            absent = WITHHELD if one.marks[at, domain] == WITHHELD else NOTHING
            texts.append(table.text(at, one.estimate[at, domain]) or absent)
        return texts


def _estimate(table: Crosstab, at: int, domain: int) -> str:
    text = table.text(at, table.estimate[at, domain])
    return f"{text}*" if table.marks[at, domain] == THIN else text


def _crossed(table: Crosstab, widened: Crosstab | None, questions: list[list[int]]) -> list[Grid]:
    """As many tables as it takes for each to fit across a page."""
    count = len(table.domains)
    parts = np.array_split(np.arange(count), math.ceil(count / _MOST_ACROSS))
    grids = []
    for part in parts:
        caption = f"Domains {part[0] + 1} to {part[-1] + 1} of {count}" if len(parts) > 1 else ""
        header = ["Outcome", *(table.domains[domain] for domain in part)]
        grids.append(Grid(caption, header, _crossed_rows(table, widened, questions, part.tolist())))
    return grids


def _crossed_rows(
    table: Crosstab, widened: Crosstab | None, questions: list[list[int]], domains: list[int]
) -> list[Row]:
    def figure(at: int, domain: int) -> str:
        if (mark := table.marks[at, domain]) in _ABSENT:
            return NOTHING if mark == EMPTY else WITHHELD
        margins = " ".join(margin_texts(table, widened, at, domain)).strip()
        return Margined(_estimate(table, at, domain), margins)

    def bases(at: int) -> list[Row]:
        texts = [base_text(table, at, domain) for domain in domains]
        return [Row([base_label(table).capitalize(), *texts], "base")] if any(texts) else []

    rows = bases(0) if table.has_one_base else []
    for own in questions:
        first = table.lines[own[0]]
        if first.term:
            rows.append(Row([first.outcome, *[""] * len(domains)], "question"))
        for at in own:
            if first.term:
                name, style = table.lines[at].label, "level"
            else:
                name, style = first.outcome if first.percent else f"{first.outcome}, mean", "single"
            rows.append(Row([name, *(figure(at, domain) for domain in domains)], style))
        if not table.has_one_base:
            rows += bases(own[0])
    return rows
