"""What a result for small areas says of itself, in print, in a notebook and in the report."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdml._base.notes import counted
from pysurvdml._base.text_table import aligned
from pysurvdml._base.wording import PYTHON, Wording
from pysurvdml._postestimation.crosstab_text import shorten
from pysurvdml._postestimation.summary import (
    REFERENCES,
    _remarks,
    _wrap,
    decimals,
    describe_analysis,
)
from pysurvdml._postestimation.withholding import LEAST_ROWS
from pysurvdml._small_areas.record import DIRECT, SMALL_AREA, AreaRecord
from pysurvdml._small_areas.tables import estimates

_MOST_ROWS, _MOST_BLOCKS = 10, 4  # In print.
Texts = list[list[str]]


@dataclass(frozen=True)
class Block:
    """One outcome's or level's areas as texts, from the highest estimate down."""

    name: str
    header: list[str]
    rows: Texts


def title(record: AreaRecord) -> str:
    reference = REFERENCES[record.national._record.facts.reference_kind]
    return (
        f"Estimates for {len(record.codes):,} areas, from a nonprobability sample and {reference}"
    )


def description(record: AreaRecord) -> dict[str, str]:
    """The national fit's labelled lines, with those of the areas after the formula."""
    lines = describe_analysis(record.national._record, brief=True)
    respondents = np.max([one.respondents for one in record.outcomes], axis=0)
    areas = (
        f"{record.area}: {len(respondents):,}, with a median of "
        f"{counted(round(float(np.median(respondents))), 'respondent')}; "
        f"{int(np.sum(respondents == 0)):,} without any"
    )
    own = {"Areas": areas, "Area predictors": ", ".join(record.predictors) or "none"}
    return {"Formula": lines["Formula"]} | own | lines


def caveats(record: AreaRecord) -> list[str]:
    return [
        "An estimate borrows from the other areas: that percentage of it comes from the model "
        "between areas, and the rest from the area's own respondents. The direct estimate borrows "
        f"nothing, and is not shown for under {LEAST_ROWS} respondents.",
        f"The {100 * record.level:g}% coverage of the intervals is an average over the areas, not "
        "a promise for each. An area that is unlike those with similar predictors is covered less "
        "often. No interval covers bias that the covariates leave.",
    ]


def _formatted(values: np.ndarray, proportion: bool, std_error: float) -> list[str]:
    """Shares are percentages."""
    scale, unit = (100, "%") if proportion else (1, "")
    typical = float(np.abs(np.nan_to_num(values)).max())
    places = 1 if proportion else max(decimals(std_error, typical) - 1, 0)
    return ["" if math.isnan(one) else f"{scale * one:z,.{places}f}{unit}" for one in values]


def _names(record: AreaRecord) -> list[tuple[int, int, str]]:
    national = record.national._record
    return [
        (index, level, f"{outcome}: {term}" if term else outcome)
        for index, outcome in enumerate(national.outcomes)
        for level, term in enumerate(national.terms[index] or [""])
    ]


def overview(record: AreaRecord) -> Texts:
    """A header, and a row for each outcome and level."""
    national = record.national._record
    whole = national.frame({DIRECT: DIRECT}, means=True)
    rows = [["", "national", "std. error", "lowest area", "highest area", "median borrowed"]]
    for entry, (index, level, name) in enumerate(_names(record)):
        found, (estimate, std_error) = (
            record.outcomes[index],
            whole.iloc[entry][["estimate", "std_error"]],
        )
        own = found.estimate[:, level]
        numbers = np.array([estimate, std_error, own.min(), own.max()])
        borrowed = f"{np.median(found.borrowed[:, level]):.0%}"
        rows.append([name, *_formatted(numbers, national.proportion[index], std_error), borrowed])
    return rows


def blocks(record: AreaRecord) -> list[Block]:
    modelled, national, found_blocks = estimates(record, SMALL_AREA), record.national._record, []
    interval = f"{100 * record.level:g}% interval"
    header = [record.area, "respondents", "estimate", interval, "direct", "borrowed"]
    for index, level, name in _names(record):
        found = record.outcomes[index]
        outcome, _, term = record.by_area.entries.positions
        own = modelled[(outcome == index) & (term == level)]
        direct = np.where(found.respondents >= LEAST_ROWS, found.direct[:, level], np.nan)
        estimate, low, high, direct_text = (
            _formatted(np.asarray(values), national.proportion[index], own["std_error"].median())
            for values in (own["estimate"], own["conf_low"], own["conf_high"], direct)
        )
        rows = [
            [
                record.labels[area],
                f"{found.respondents[area]:,.0f}",
                estimate[area],
                f"{low[area]} to {high[area]}",
                direct_text[area],
                f"{found.borrowed[area, level]:.0%}",
            ]
            for area in np.argsort(-found.estimate[:, level], kind="stable")
        ]
        found_blocks.append(Block(name, header, rows))
    return found_blocks


def seat_rows(seats: pd.DataFrame, level: float) -> Texts:
    """A header, and a row for each answer."""
    rows = [
        [
            f"{row['outcome']}: {row['term']}" if row["term"] else row["outcome"],
            f"{row['leading']:,}",
            f"{row['expected']:,.1f}",
            f"{row['conf_low']:,} to {row['conf_high']:,}",
        ]
        for row in seats.to_dict("records")
    ]
    return [["", "ahead in", "expected", f"{100 * level:g}% interval"], *rows]


def ends(rows: Texts) -> Texts:
    """The first and the last few rows."""
    if len(rows) <= _MOST_ROWS + 1:
        return rows
    half = _MOST_ROWS // 2
    return [*rows[:half], ["...", *[""] * (len(rows[0]) - 1)], *rows[-half:]]


def summarise(record: AreaRecord, wording: Wording = PYTHON) -> str:
    """What printing the result shows."""

    def table(rows: Texts) -> list[str]:
        short = [[shorten(row[0], 26), *row[1:]] for row in rows]
        return ["  " + line for line in aligned(short, words=[0])]

    lines = [title(record), ""]
    for label, text in description(record).items():
        lines += _wrap(text, f"{label:<16}")
    lines += _remarks("Warnings", record.warnings, wording, True)
    lines += ["", *table(overview(record))]
    every = blocks(record)
    for block in every if len(every) <= _MOST_BLOCKS else every[:1]:
        lines += ["", block.name, *table([block.header, *ends(block.rows)])]
    for text in caveats(record):
        lines += ["", *_wrap(text, "")]
    return "\n".join(lines + _remarks("Notes", record.notes, wording, True))
