"""The HTML report: summaries only, with no respondent's row, value or position."""

import base64
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pysurvdml._base.estimators import TOTALS
from pysurvdml._results.analysis import Analysis
from pysurvdml._results.diagnostics import member_table
from pysurvdml._results.sensitivity import ODDS_RATIO
from pysurvdml._results.summary import describe_analysis
from pysurvdml.reporting._canvas import png
from pysurvdml.reporting._evidence import Evidence
from pysurvdml.reporting._fit_plots import GOOD_BALANCE
from pysurvdml.reporting._html import (
    Grid,
    agreement_grid,
    by_cell,
    estimator_grids,
    headline_grid,
    leading_rows,
    number_header,
    numbers,
    places_for,
    render,
)
from pysurvdml.reporting._methods import CITATION, methods_paragraph
from pysurvdml.reporting._plot import PLOTS
from pysurvdml.reporting._wording import (
    NOTHING,
    cell_name,
    fixed,
    model_name,
    percent,
    significant,
)

_LEAST_ROWS = 5  # A mean of fewer respondents says too much about each of them.
_DPI = 150
_SPLIT = ["imputation", "repeat", "fold"]


@dataclass(frozen=True)
class Section:
    """A plot, as a PNG in base 64, with the tables behind it."""

    image: str | None
    tables: list[Grid]


def render_report(result: Analysis) -> str:
    """The whole file. Plots are bitmaps, which hide no text and no exact coordinates."""
    record = result._record
    sizes = dict(zip(record.domains, record.facts.domain_rows, strict=True))
    withheld = [domain for domain, rows in sizes.items() if 0 < min(rows) < _LEAST_ROWS]
    shown = [domain for domain in record.domains if domain not in withheld]
    evidence = Evidence(result, record.outcomes, shown, _LEAST_ROWS)
    has_rows = result._kept_fits is not None
    sections = {}
    if evidence.estimates["estimate"].notna().any():
        for kind in PLOTS if has_rows else ["forest"]:
            sections[kind] = Section(_image(kind, evidence), _TABLES[kind](evidence))
        if not has_rows and record.ensemble:
            members = evidence.keep(member_table(result.ensemble()))
            sections["learners"] = Section(None, [_learner_grid(members)])
    return render(
        "report.html",
        outcomes=record.outcomes,
        headline=headline_grid(result, withheld),
        agreement=agreement_grid(result, withheld),
        level=percent(evidence.level),
        warnings=result.warnings,
        notes=result.notes,
        has_rows=has_rows,
        withheld=withheld,
        hidden_levels=max(count for _, count in evidence.balances.values())
        if "balance" in sections
        else 0,
        least_rows=_LEAST_ROWS,
        good_balance=GOOD_BALANCE,
        sections=sections,
        ensemble=bool(record.ensemble),
        binomial=record.facts.binomial,
        methods=methods_paragraph(record),
        citation=CITATION,
        analysis=describe_analysis(record),
        settings={name: _setting(value) for name, value in result.settings.items()},
        versions=record.versions,
    )


def _image(kind: str, evidence: Evidence) -> str | None:
    """No plot is drawn of a single split that has one fold, or of no covariates."""
    if kind == "folds" and len(evidence.diagnostics["folds"].groupby(_SPLIT)) == 1:
        return None
    if kind == "balance" and all(table.empty for table, _ in evidence.balances.values()):
        return None
    return base64.b64encode(png(PLOTS[kind](evidence), _DPI)).decode()


def _setting(value: Any) -> str:
    if value is None or value == []:
        return NOTHING
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _estimates(evidence: Evidence) -> list[Grid]:
    result, tables = evidence.result, evidence.result._record.tables
    grids = estimator_grids(result, evidence.estimates)
    parts = {
        "std_error": "Total",
        "std_error_reference": "Reference",
        "std_error_nonprob": "Nonprobability",
    }
    imputed = len(tables["dr2"]) > 1
    rows = [
        [name, *(fixed(row[part], places_for(row)) for part in parts)]
        + [fixed(row["fmi"], 2)] * imputed
        for name, row in leading_rows(evidence.estimates)
    ]
    header = ["Outcome", *parts.values(), *["Missing information"] * imputed]
    grids.append(Grid("The standard error of dr2, and each sample's part", header, rows))
    if TOTALS["dr1"] in tables:
        totals = leading_rows(evidence.keep(result.totals()))
        rows = [[name, *numbers(row, places_for(row))] for name, row in totals]
        grids.append(Grid("Population totals (dr1)", ["Outcome", *number_header(result)], rows))
    return grids


def _balance(evidence: Evidence) -> list[Grid]:
    means = ["unadjusted", "adjusted", "reference"]
    header = ["Covariate", *map(str.capitalize, means), "Std. diff. before", "Std. diff. after"]
    grids = []
    for outcome, (table, _) in evidence.balances.items():
        rows = [
            [
                f"{row['covariate']}: {row['level']}" if row["level"] else row["covariate"],
                *(f"{row[key]:.1%}" if row["level"] else significant(row[key], 4) for key in means),
                *(fixed(row[f"std_diff_{key}"], 2) for key in means[:2]),
            ]
            for row in table.to_dict("records")
        ]
        if rows:
            grids.append(Grid(model_name("selection", outcome) if outcome else "", header, rows))
    return grids


def _weights(evidence: Evidence) -> list[Grid]:
    """Without the least and greatest weight, or quantiles, which can be one respondent's."""
    rows = [
        [
            cell_name(row["outcome"], row["domain"]) if row["outcome"] else row["domain"],
            f"{row['rows']:,}",
            fixed(row["effective_size"], 0),
            fixed(row["size_ratio"], 3),
            significant(row["mean"]),
            fixed(row["cv"], 2),
        ]
        for row in evidence.diagnostics["weights"].to_dict("records")
    ]
    header = ["Domain", "Rows", "Effective size", "Nb/Na", "Mean weight", "Coef. of variation"]
    return [Grid("", header, rows)]


def _influence(evidence: Evidence) -> list[Grid]:
    counts, rows = (5, 20, 100), []
    curves = evidence.diagnostics["concentration"].groupby(["outcome", "domain"], sort=False)
    for names, curve in curves:
        shares = curve.set_index("rows")["share"].dropna()
        texts = [f"{shares[count]:.0%}" if count in shares else NOTHING for count in counts]
        rows.append([cell_name(*map(str, names)), *texts])
    return [Grid("", ["Outcome", *(f"Top {count} rows" for count in counts)], rows)]


def _learner_grid(table: pd.DataFrame) -> Grid:
    rows = [
        [
            model_name(row["nuisance"], row["outcome"]),
            row["learner"],
            row["measured"],
            significant(row["loss"], 4),
            fixed(row["weight"], 2) if row["role"] == "member" else NOTHING,
        ]
        for row in table.to_dict("records")
    ]
    return Grid("", ["Model", "Learner", "Measured", "Loss", "Ensemble weight"], rows, labels=3)


def _folds(evidence: Evidence) -> list[Grid]:
    def span(values: pd.Series, places: int) -> str:
        limits = (fixed(limit, places) for limit in (values.min(), values.max()))
        return " to ".join(limits) if len(values) > 1 else NOTHING

    folds, repeats = (dict(by_cell(evidence.diagnostics[key])) for key in ("folds", "repeats"))
    rows = [
        [name, *(span(tables[name]["estimate"], places_for(row)) for tables in (folds, repeats))]
        for name, row in leading_rows(evidence.estimates)
    ]
    header = ["Outcome", "Range over folds", "Range over repeats and imputations"]
    return [Grid("", header, rows)] if any(row[1] != NOTHING for row in rows) else []


def _sensitivity(evidence: Evidence) -> list[Grid]:
    grids = []
    for name, block in by_cell(evidence.sensitivity()):
        places = places_for(block.iloc[len(block) // 2])
        form = ".3g" if block["scale"].iloc[0] == ODDS_RATIO else ",.12g"
        rows = [
            [f"{row['amount']:{form}}", *numbers(row, places)] for row in block.to_dict("records")
        ]
        scale = block["scale"].iloc[0].replace("_", " ").capitalize()
        grids.append(Grid(name, [scale, *number_header(evidence.result)], rows))
    return grids


_TABLES: dict[str, Callable[[Evidence], list[Grid]]] = {
    "forest": _estimates,
    "balance": _balance,
    "overlap": lambda evidence: [],
    "weights": _weights,
    "influence": _influence,
    "learners": lambda evidence: [_learner_grid(evidence.diagnostics["learners"])],
    "folds": _folds,
    "sensitivity": _sensitivity,
}
