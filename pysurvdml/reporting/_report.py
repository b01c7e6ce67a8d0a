"""The HTML report: summaries only, with no respondent's row, value or position."""

import base64
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pysurvdml._base.estimator_names import TOTALS
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.diagnostics import member_table
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.sensitivity import ODDS_RATIO
from pysurvdml._postestimation.summary import (
    decimals,
    describe_analysis,
    estimand_name,
    interval_caveat,
)
from pysurvdml._postestimation.withholding import LEAST_ROWS
from pysurvdml.reporting._canvas import png
from pysurvdml.reporting._evidence import Evidence
from pysurvdml.reporting._fit_plots import GOOD_BALANCE
from pysurvdml.reporting._grid import Grid
from pysurvdml.reporting._headline import Headline
from pysurvdml.reporting._html import (
    agreement_grid,
    by_estimate,
    estimator_grids,
    leading_rows,
    number_header,
    numbers,
    places_for,
    render,
)
from pysurvdml.reporting._methods import CITATION, methods_paragraph, samples_sentence
from pysurvdml.reporting._plot import draw, font_key
from pysurvdml.reporting._remarks import note_texts, warning_texts
from pysurvdml.reporting._wording import (
    NOTHING,
    estimate_name,
    fixed,
    model_name,
    percent,
    significant,
)

_DPI = 150
_SPLIT = ["imputation", "repeat", "fold"]


@dataclass(frozen=True)
class Section:
    """A plot, as a PNG in base 64, with the tables behind it."""

    tables: list[Grid]
    image: str | None = None
    key: str = ""  # To the words that the plot cannot draw.


def render_report(result: Analysis) -> str:
    """The whole file. Plots are bitmaps, which hide no text and no exact coordinates."""
    record, evidence = result._record, Evidence.of(result, discreet=True)
    headline = Headline(record)
    sections = {kind: _section(kind, evidence) for kind in _kinds(evidence)}
    has_rows = result._kept_fits is not None
    if sections and not has_rows and record.ensemble:
        members = evidence.keep(member_table(result.ensemble()))
        sections["learners"] = Section([_learner_grid(members)])
    balances = evidence.balances.values() if "balance" in sections else []
    return render(
        "report.html",
        title=_title(record),
        samples=samples_sentence(record),
        headline=headline,
        caveat=interval_caveat(record, headline.has_widened),
        agreement=agreement_grid(evidence),
        level=percent(evidence.level),
        warnings=warning_texts(record.warnings),
        notes=note_texts(record.notes),
        has_rows=has_rows,
        many=evidence.is_many,
        record=record,
        hidden_levels=max((count for _, count in balances), default=0),
        least_rows=LEAST_ROWS,
        good_balance=GOOD_BALANCE,
        sections=sections,
        methods=methods_paragraph(record),
        citation=CITATION,
        analysis=describe_analysis(record),
        settings={name: _setting(value) for name, value in result.settings.items()},
    )


def _title(record: Record) -> str:
    if len(record.outcomes) > 1:
        return f"Population estimates of {len(record.outcomes)} outcomes"
    kind = "estimate" if record.estimand == "mean" else estimand_name(record)
    return f"Population {kind}: {record.outcomes[0]}"


def _kinds(evidence: Evidence) -> list[str]:
    """The sections that the result can fill. Many estimates get none that grows with them."""
    if evidence.estimates["estimate"].isna().all():
        return []
    kinds = ["forest", "benchmarks"] if evidence.record.benchmarks else ["forest"]
    if evidence.record.facts.samples:  # The other plots show one sample's models.
        return ["forest"]
    if evidence.result._kept_fits is None:
        return kinds
    kinds += ["balance", "overlap", "weights", "learners"]
    if evidence.is_many:
        return kinds
    kinds += ["influence", "folds"]
    return [*kinds, "sensitivity"] if evidence.record.estimand == "mean" else kinds


def _section(kind: str, evidence: Evidence) -> Section:
    tables = _TABLES[kind](evidence)
    if not _is_worth_drawing(kind, evidence):
        return Section(tables)
    figure = draw(kind, evidence)
    return Section(tables, base64.b64encode(png(figure, _DPI)).decode(), font_key(figure))


def _is_worth_drawing(kind: str, evidence: Evidence) -> bool:
    if kind == "folds":
        folds, repeats = (evidence.diagnostics[name] for name in ("folds", "repeats"))
        return max(len(folds.groupby(_SPLIT)), len(repeats.groupby(_SPLIT[:2]))) > 1
    if kind == "balance":
        return not all(table.empty for table, _ in evidence.balances.values())
    return kind != "learners" or not evidence.is_many


def _setting(value: Any) -> str:
    if value is None or value == []:
        return NOTHING
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _estimates(evidence: Evidence) -> list[Grid]:
    result, tables = evidence.result, evidence.result._record.tables
    grids = []
    if TOTALS["dr1"] in tables:
        totals = leading_rows(evidence, evidence.keep(result.totals()))
        rows = [[name, *numbers(row, places_for(row))] for name, row in totals]
        grids.append(Grid("Population totals (dr1)", ["Outcome", *number_header(evidence)], rows))
    if evidence.is_many:
        return grids
    parts = {
        "std_error": "Total",
        "std_error_reference": "Reference",
        "std_error_nonprob": "Nonprobability",
    }
    imputed = len(tables["dr2"]) > 1
    rows = [
        [name, *(fixed(row[part], places_for(row)) for part in parts)]
        + ([fixed(row["fmi"], 2)] if imputed else [])
        for name, row in leading_rows(evidence, evidence.estimates)
    ]
    header = ["Outcome", *parts.values()]
    if imputed:
        header.append("Missing information")
    split = Grid("The standard error of dr2, and each sample's part", header, rows)
    return [*estimator_grids(evidence, has_widened=False), split, *grids]


def _benchmarks(evidence: Evidence) -> list[Grid]:
    keys, rows = ["unadjusted", "adjusted", "reference", "error_before", "error_after"], []
    for row in evidence.result.benchmarks().to_dict("records"):
        name = ": ".join(filter(None, [row["benchmark"], row["term"]]))
        scale, unit = (100, "%") if row["term"] or _is_binary(row) else (1, "")
        places = 1 if unit else max(decimals(row["std_error"], row["adjusted"]) - 1, 0)
        estimates = [fixed(scale * row[key], places) + unit for key in keys[:3]]
        errors = [fixed(scale * row[key], places) for key in keys[3:]]
        rows.append([f"{name} (left out)" if row["covariate"] else name, *estimates, *errors])
    return [Grid("", ["Benchmark", *(key.replace("_", " ").capitalize() for key in keys)], rows)]


def _is_binary(benchmark: dict[Any, Any]) -> bool:
    """Only answers of 0 and 1 have about the variance that a proportion implies."""
    share = (benchmark["adjusted"] + benchmark["reference"]) / 2
    variance = benchmark["std_deviation"] ** 2
    return 0 < share < 1 and math.isclose(variance, share * (1 - share), rel_tol=0.2)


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
            estimate_name(row["outcome"], row["domain"]) if row["outcome"] else row["domain"],
            f"{row['rows']:,}",
            fixed(row["effective_size"], 0),
            fixed(row["size_ratio"], 3),
            NOTHING if evidence.relative_weights else significant(row["mean"]),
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
        rows.append([estimate_name(*map(str, names)), *texts])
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
    def span(rows: pd.DataFrame | None, places: int) -> str:
        if rows is None:
            return NOTHING
        values = rows["estimate"]
        limits = (fixed(limit, places) for limit in (values.min(), values.max()))
        return " to ".join(limits) if len(values) > 1 else NOTHING

    folds, repeats = (
        dict(by_estimate(evidence, evidence.diagnostics[key])) for key in ("folds", "repeats")
    )
    rows = [
        [name, *(span(tables.get(name), places_for(row)) for tables in (folds, repeats))]
        for name, row in leading_rows(evidence, evidence.estimates)
    ]
    header = ["Outcome", "Range over folds", "Range over repeats and imputations"]
    return [Grid("", header, rows)] if any({*row[1:]} != {NOTHING} for row in rows) else []


def _sensitivity(evidence: Evidence) -> list[Grid]:
    grids = []
    for name, block in by_estimate(evidence, evidence.usual_sensitivity):
        places = places_for(block.iloc[len(block) // 2])
        form = ".3g" if block["scale"].iloc[0] == ODDS_RATIO else ",.12g"
        rows = [
            [f"{row['amount']:{form}}", *numbers(row, places)] for row in block.to_dict("records")
        ]
        scale = block["scale"].iloc[0].replace("_", " ").capitalize()
        grids.append(Grid(name, [scale, *number_header(evidence)], rows))
    return grids


_TABLES: dict[str, Callable[[Evidence], list[Grid]]] = {
    "forest": _estimates,
    "benchmarks": _benchmarks,
    "balance": _balance,
    "overlap": lambda evidence: [],
    "weights": _weights,
    "influence": _influence,
    "learners": lambda evidence: [_learner_grid(evidence.diagnostics["learners"])],
    "folds": _folds,
    "sensitivity": _sensitivity,
}
