"""What the report and the notebook view share: the templates, and the tables of estimates."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK, ESTIMATORS
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.crosstab import term_label
from pysurvdml._postestimation.summary import (
    MOST_FULL_BLOCKS,
    decimals,
    describe_analysis,
    interval_caveat,
    is_large,
    title,
)
from pysurvdml.reporting._evidence import ESTIMATE_KEY, Evidence
from pysurvdml.reporting._grid import Grid
from pysurvdml.reporting._headline import Headline
from pysurvdml.reporting._wording import NOTHING, estimate_name, fixed, percent


def render(template: str, **content: Any) -> str:
    """Every value is escaped, so that users' text stays text."""
    return _environment().get_template(template).render(**content)


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("pysurvdml.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render_summary(result: Analysis) -> str:
    """The view in a notebook."""
    record, evidence = result._record, Evidence.of(result)
    headline, brief = Headline(record), len(record.entries) > MOST_FULL_BLOCKS
    return render(
        "summary.html",
        title=title(record),
        headline=headline,
        tables=[] if brief else estimator_grids(evidence, headline.has_widened),
        caveat=interval_caveat(record, headline.has_widened),
        agreement=None if is_large(record) else agreement_grid(evidence),
        analysis=describe_analysis(record),
        warnings=result.warnings,
        notes=result.notes,
    )


def numbers(row: Any, places: int) -> list[str]:
    """A tidy row's estimate, standard error and interval."""
    limits = f"{fixed(row['conf_low'], places)} to {fixed(row['conf_high'], places)}"
    known = not math.isnan(row["conf_low"])
    return [
        fixed(row["estimate"], places),
        fixed(row["std_error"], places),
        limits if known else NOTHING,
    ]


def number_header(evidence: Evidence) -> list[str]:
    return ["Estimate", "Std. error", f"{percent(evidence.level)} interval"]


def places_for(row: Any) -> int:
    return decimals(row["std_error"], row["estimate"])


def by_estimate(evidence: Evidence, table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The name and rows of each outcome, domain and term that has an estimate."""
    for _, rows in table.dropna(subset="estimate").groupby(ESTIMATE_KEY, sort=False):
        outcome, domain, term = rows[ESTIMATE_KEY].iloc[0]
        yield estimate_name(outcome, domain, term_label(evidence.record, term)), rows


def leading_rows(evidence: Evidence, table: pd.DataFrame) -> list[tuple[str, Any]]:
    """The name of each outcome, domain and term, with its first estimator's row."""
    rows = table.dropna(subset="estimate").drop_duplicates(ESTIMATE_KEY).to_dict("records")
    return [
        (
            estimate_name(row["outcome"], row["domain"], term_label(evidence.record, row["term"])),
            row,
        )
        for row in rows
    ]


def agreement_grid(evidence: Evidence) -> Grid | None:
    """The test that both samples give one answer, where the reference sample has the outcome."""
    if DR2_MINUS_HAJEK not in evidence.record.tables:
        return None
    rows = []
    for name, row in leading_rows(evidence, evidence.keep(evidence.result.agreement())):
        p_value = "< 0.001" if row["p_value"] < 0.001 else fixed(row["p_value"], 3)
        rows.append([name, *numbers(row, places_for(row)), p_value])
    header = ["Outcome", "Difference", *number_header(evidence)[1:], "p"]
    return Grid("Do the two samples agree? dr2 minus hajek", header, rows) if rows else None


def estimator_grids(evidence: Evidence, has_widened: bool) -> list[Grid]:
    """A table of every estimator for each outcome, domain and term."""
    widened = (
        dict(leading_rows(evidence, evidence.keep(evidence.result.widened())))
        if has_widened
        else {}
    )
    grids = []
    for name, block in by_estimate(evidence, evidence.estimates):
        places = places_for(block.iloc[0])
        rows = [
            [f"{row['estimator']} ({ESTIMATORS[row['estimator']]})", *numbers(row, places)]
            for row in block.to_dict("records")
        ]
        if name in widened:
            rows.insert(1, ["dr2, widened", *numbers(widened[name], places)])
        grids.append(Grid(name, ["Estimator", *number_header(evidence)], rows))
    return grids
