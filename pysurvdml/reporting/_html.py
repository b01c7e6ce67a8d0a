"""What the report and the notebook view share: the templates, and the tables of estimates."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pysurvdml._base.estimators import ESTIMATORS, GAP
from pysurvdml._results.analysis import Analysis
from pysurvdml._results.summary import decimals, describe_analysis
from pysurvdml.reporting._wording import NOTHING, cell_name, fixed, percent

_MOST_FULL_TABLES = 3


@dataclass(frozen=True)
class Grid:
    """A table of texts. A short row's last text spans the remaining columns."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1  # The leading columns that hold words, not numbers.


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
    brief = len(result._record.entries) > _MOST_FULL_TABLES
    return render(
        "summary.html",
        brief=brief,
        tables=[headline_grid(result)] if brief else estimator_grids(result, result.tidy()),
        agreement=agreement_grid(result),
        analysis=describe_analysis(result._record),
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


def number_header(result: Analysis) -> list[str]:
    return ["Estimate", "Std. error", f"{percent(result.settings['level'])} interval"]


def places_for(row: Any) -> int:
    return decimals(row["std_error"], row["estimate"])


def by_cell(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The name and rows of each outcome and domain that has an estimate."""
    for names, rows in table.dropna(subset="estimate").groupby(["outcome", "domain"], sort=False):
        yield cell_name(*map(str, names)), rows


def leading_rows(table: pd.DataFrame) -> list[tuple[str, Any]]:
    """The name of each outcome and domain, with its first estimator's row."""
    return [(name, rows.iloc[0]) for name, rows in by_cell(table)]


def agreement_grid(result: Analysis, withheld: Collection[str] = ()) -> Grid | None:
    """The test that both samples give one answer, where the reference sample has the outcome."""
    if GAP not in result._record.tables:
        return None
    tests, rows = result.agreement(), []
    for name, row in leading_rows(tests[~tests["domain"].isin(withheld)]):
        p_value = "< 0.001" if row["p_value"] < 0.001 else fixed(row["p_value"], 3)
        rows.append([name, *numbers(row, places_for(row)), p_value])
    header = ["Outcome", "Difference", *number_header(result)[1:], "p"]
    return Grid("Do the two samples agree? dr2 minus hajek", header, rows) if rows else None


def headline_grid(result: Analysis, withheld: Collection[str] = ()) -> Grid:
    """dr2 beside the uncorrected mean, for each outcome and domain."""
    rows = []
    for (outcome, domain), block in result.tidy().groupby(["outcome", "domain"], sort=False):
        dr2, naive = (block.set_index("estimator").loc[name] for name in ("dr2", "naive"))
        if math.isnan(dr2["estimate"]):
            texts = ["Not estimated; see the notes"]
        elif domain in withheld:
            texts = ["Withheld: too few respondents"]
        else:
            texts = [*numbers(dr2, places_for(dr2)), fixed(naive["estimate"], places_for(dr2))]
        rows.append([cell_name(str(outcome), str(domain)), *texts])
    return Grid("", ["Outcome", *number_header(result), "Uncorrected"], rows)


def estimator_grids(result: Analysis, tidy: pd.DataFrame) -> list[Grid]:
    """A table of every estimator for each outcome and domain."""
    grids = []
    for name, block in by_cell(tidy):
        places = places_for(block.iloc[0])
        rows = [
            [f"{row['estimator']} ({ESTIMATORS[row['estimator']]})", *numbers(row, places)]
            for row in block.to_dict("records")
        ]
        grids.append(Grid(name, ["Estimator", *number_header(result)], rows))
    return grids
