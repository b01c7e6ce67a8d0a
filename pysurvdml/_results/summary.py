"""The plain-text summary of a result."""

import math
import textwrap

import pandas as pd

from pysurvdml._base.estimators import ESTIMATORS
from pysurvdml._base.text_table import aligned
from pysurvdml._results.record import Record
from pysurvdml._samples.domains import WHOLE

_WIDTH = 88
_EXPLAINED = ("naive", "dr2", "hajek")
_MOST_FULL_BLOCKS = 3


def decimals(error: float, estimate: float) -> int:
    """Enough decimal places to show three digits of the standard error."""
    size = error if error > 1e-12 * abs(estimate) else abs(estimate) / 100
    return min(max(2 - math.floor(math.log10(size)), 0), 12) if size > 0 else 4


def summarise(record: Record, rows: pd.DataFrame) -> str:
    """`rows` is the detailed tidy table."""
    lines = ["Population mean from a nonprobability sample and a reference survey", ""]
    for label, text in describe_analysis(record).items():
        lines += _wrap(text, f"{label:<16}")
    brief = len(record.entries) > _MOST_FULL_BLOCKS
    keys = ["outcome", "domain", *["term"] * record.has_terms]
    for (outcome, domain, *term), block in rows.groupby(keys, sort=False):
        name = ": ".join(filter(None, [outcome, *term]))
        lines += ["", name if domain == WHOLE else f"{name}, in domain {domain}"]
        lines += _block(record, block.set_index("estimator"), brief)
    if brief:
        lines += ["", "tidy() has the other estimators."]
    for title, remarks in (("Warnings", record.warnings), ("Notes", record.notes)):
        if remarks:
            lines += ["", title, *(line for text in remarks for line in _wrap(text, "  - "))]
    return "\n".join(lines)


def describe_analysis(record: Record) -> dict[str, str]:
    """What was done, as labelled lines."""
    facts, settings = record.facts, record.settings
    learners = facts.learners
    lines = {"Formula": settings["formula"]}
    if settings["selection"] is not None:
        lines["Selection model"] = settings["selection"]
    if settings["subset"] is not None:
        lines["Subset"] = settings["subset"]
    if settings["by"]:
        lines["Domains by"] = ", ".join(settings["by"])
    lines["Nonprobability"] = f"{facts.nonprob_rows:,} rows" + _in_use(
        facts.nonprob_rows, facts.nonprob_rows_used
    )
    lines["Reference"] = facts.design + _in_use(facts.reference_rows, facts.reference_rows_used)
    lines["Design variance"] = f"{facts.variance}; {record.design_df:g} degrees of freedom"
    lines["Learners"] = (
        learners["outcome"]
        if learners["outcome"] == learners["selection"]
        else f"{learners['outcome']} for the outcome, {learners['selection']} for selection"
    )
    lines["Folds"] = "1 (no cross-fitting)"
    if settings["folds"] > 1:
        repeats = f", repeated {settings['repeats']} times" if settings["repeats"] > 1 else ""
        lines["Folds"] = f"{settings['folds']}{repeats}. {'; '.join(facts.fold_rules)}."
    if facts.imputations > 1:
        lines["Imputations"] = f"{facts.imputations}, pooled by Rubin's rules"
    lines["Nb/Na"] = f"{facts.size_ratio:.3f} (near 1 when the selection model fits)"
    lines["Seed"] = f"{settings['seed']} (pysurvdml {record.versions['pysurvdml']})"
    return lines


def _in_use(rows: int, used: int) -> str:
    return "" if used == rows else f"; {used:,} rows in use"


def _wrap(text: str, prefix: str) -> list[str]:
    indents = {"initial_indent": prefix, "subsequent_indent": " " * len(prefix)}
    return textwrap.TextWrapper(_WIDTH, **indents, break_on_hyphens=False).wrap(text)  # type: ignore[arg-type]


def _block(record: Record, block: pd.DataFrame, brief: bool) -> list[str]:
    headline = block.loc["dr2"]
    if math.isnan(headline["estimate"]):
        return ["  Not estimated; see the notes."]
    places = decimals(headline["std_error"], headline["estimate"])

    def number(value: float) -> str:
        return "" if math.isnan(value) else f"{value:.{places}f}"

    others = [] if brief else [name for name in block.index if name not in ("naive", "dr2")]
    shown = ["naive", "dr2", *(others or [name for name in block.index if name == "hajek"])]
    table = [["", "estimate", "std. error", f"{100 * record.settings['level']:g}% interval"]]
    for name, row in block.loc[shown].dropna(subset="estimate").iterrows():
        known = not math.isnan(row["std_error"])
        table.append(
            [
                f"{name} ({ESTIMATORS[name]})" if name in _EXPLAINED else str(name),
                number(row["estimate"]),
                number(row["std_error"]),
                f"{number(row['conf_low'])} to {number(row['conf_high'])}" if known else "",
            ]
        )
    lines = ["  " + line for line in aligned(table, words=[0], gap=3)]
    split = (
        f"Standard error of dr2 by sample: reference {number(headline['std_error_reference'])}, "
        f"nonprobability {number(headline['std_error_nonprob'])}."
    )
    if record.facts.imputations > 1:
        split += f" Fraction of missing information: {headline['fmi']:.2f}."
    if "hajek" in block.index and not math.isnan(block.loc["hajek", "estimate"]):
        split += f" Test that dr2 and hajek agree: p = {headline['agreement']:.2g}."
    return lines + _wrap(split, "  ")
