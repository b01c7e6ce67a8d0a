"""The plain-text summary of a result."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK, ESTIMATORS
from pysurvdml._base.messages import Message
from pysurvdml._base.notes import counted
from pysurvdml._base.text_table import aligned
from pysurvdml._base.wording import PYTHON, Wording
from pysurvdml._postestimation.benchmarks import ASSUMPTION, FEWEST_BENCHMARKS, widened_table
from pysurvdml._postestimation.contrasts import with_p_value
from pysurvdml._postestimation.crosstab import crosstab, domain_order, term_label, widened_crosstab
from pysurvdml._postestimation.crosstab_text import printed, shorten
from pysurvdml._postestimation.record import Record
from pysurvdml._preparation.domains import WHOLE

REFERENCES = {"survey": "a reference survey", "cells": "a census table", "margins": "known margins"}
MOST_FULL_BLOCKS = 3
_MOST_BLOCKS = 8
_WIDTH = 88
_TABLE_WIDTH, _SCREEN_LINES, _LEAST_TABLE_LINES = 100, 80, 25
# So that a table still fits on the screen: the most lines of warnings and of notes that stand
# beside it, and the most letters in one entry of the description.
_MOST_LINES = {"Warnings": 14, "Notes": 6}
_MOST_LETTERS = 140
_EXPLAINED = ("naive", "dr2", "hajek")
_WIDENED = "dr2, widened"


def decimals(std_error: float, estimate: float) -> int:
    """Enough decimal places to show three digits of the standard error."""
    size = std_error if std_error > 1e-12 * abs(estimate) else abs(estimate) / 100
    return min(max(2 - math.floor(math.log10(size)), 0), 12) if size > 0 else 4


def is_large(record: Record) -> bool:
    """Whether the fit is shown as a table, in place of a block for each estimate."""
    return len(record.entries) > (MOST_FULL_BLOCKS if record.has_terms else _MOST_BLOCKS)


def estimand_name(record: Record) -> str:
    """Such as "mean" or "shares and means"."""
    if record.estimand != "mean":
        return "quantiles" if record.estimand == "quantile" else "regression coefficients"
    if not record.has_terms:
        return "means" if len(record.outcomes) > 1 else "mean"
    return "shares" if all(record.proportion) else "shares and means"


def title(record: Record) -> str:
    reference = REFERENCES[record.facts.reference_kind]
    return f"Population {estimand_name(record)} from a nonprobability sample and {reference}"


def interval_caveat(record: Record, has_widened: bool) -> str:
    """What the intervals do not allow for, or what the widened ones assume."""
    if has_widened:
        return f"The usual intervals cover sampling error only. {ASSUMPTION}"
    text = "The intervals cover sampling error only, not any bias that the covariates leave."
    if not record.benchmarks:
        return text
    if record.estimand != "mean":
        return f"{text} Benchmarks can widen only those of means and shares."
    return f"{text} Widening them needs at least {FEWEST_BENCHMARKS} benchmarks."


def summarise(record: Record, wording: Wording = PYTHON) -> str:
    """What printing a result shows, with options and methods named as `wording` names them."""
    large = is_large(record)
    head = [title(record), ""]
    for label, text in describe_analysis(record, brief=large).items():
        head += _wrap(shorten(text, _MOST_LETTERS) if large else text, f"{label:<16}")
    head += _remarks("Warnings", record.warnings, wording, large)
    notes = _remarks("Notes", record.notes, wording, large)
    room = _SCREEN_LINES - len(head) - len(notes)
    body = _table(record, wording, room) if large else _blocks(record, wording)
    return "\n".join(head + body + notes)


def _remarks(heading: str, messages: Sequence[Message], wording: Wording, large: bool) -> list[str]:
    lines: list[str] = []
    for shown, message in enumerate(messages):
        own = _wrap(message.worded(wording), "  - ")
        if large and shown and len(lines) + len(own) > _MOST_LINES[heading]:
            lines.append(
                f"  - And {len(messages) - shown:,} more, in the result's {heading.lower()}."
            )
            break
        lines += own
    return ["", heading, *lines] if lines else []


def _table(record: Record, wording: Wording, height: int) -> list[str]:
    if banners := record.facts.domain_banners:  # Few columns fit, so each sample's total is first.
        order = sorted(domain_order(record), key=lambda domain: banners[domain] is not None)
        record = replace(record, facts=replace(record.facts, domain_order=order))
    table, widened = crosstab(record), widened_crosstab(record)
    legend = " ".join(table.legend())
    caveat = _wrap(interval_caveat(record, bool(widened)), "")
    room = max(height - len(_wrap(legend, "")) - len(caveat) - 6, _LEAST_TABLE_LINES)
    lines, left_out, has_widened = printed(table, widened, _TABLE_WIDTH, room)
    if has_widened:
        legend += " [±] is the widened margin of error."
    elif widened and (known := table.margin > 0).any():
        factor = np.median(widened.margin[known] / table.margin[known])
        legend += (
            f" The margins of error in {wording.method('widened')} are typically {factor:.1f} "
            "times as wide."
        )
    rest = f"These are the dr2 estimates; {wording.method('tidy')} has the other estimators."
    if left_out:
        rest = f"Not shown: {left_out}. {wording.method('table')} has them all. {rest}"
    return ["", *lines, "", *_wrap(rest, ""), *_wrap(legend, ""), *caveat]


def _blocks(record: Record, wording: Wording) -> list[str]:
    """A small table of the estimators, for each outcome, domain and term."""
    rows = record.frame({name: name for name in ESTIMATORS}, means=True, details=True)
    each = len(rows) // len(record.entries)
    tests = None
    if DR2_MINUS_HAJEK in record.tables:
        tests = with_p_value(
            record.frame({DR2_MINUS_HAJEK: DR2_MINUS_HAJEK}, means=False), null=0.0
        )["p_value"]
    widened = widened_table(record) if widened_crosstab(record) else None
    brief, lines = len(record.entries) > MOST_FULL_BLOCKS, []
    for entry, (outcome, domain, term) in enumerate(record.labels):
        name = f"{outcome}: {term_label(record, term)}" if term else outcome
        block = rows[entry * each : (entry + 1) * each].set_index("estimator")
        block["agreement"] = math.nan if tests is None else tests[entry]
        if widened is not None:
            block.loc[_WIDENED] = widened.iloc[entry]
        lines += ["", name if domain == WHOLE else f"{name}, in domain {domain}"]
        lines += _block(record, block, brief)
    lines.append("")
    if brief:
        lines.append(f"{wording.method('tidy')} has the other estimators.")
    return lines + _wrap(interval_caveat(record, widened is not None), "")


def describe_analysis(record: Record, *, brief: bool = False) -> dict[str, str]:
    """What was done, as labelled lines. `brief` keeps only the first rule for making folds."""
    facts, settings = record.facts, record.settings
    learners = facts.learners
    # With spaces, a long formula has places to break.
    spaced = re.sub(r"(?<=\w)\+(?=[^\W\d])", " + ", settings["formula"])
    lines = {"Formula": spaced if len(spaced) > _WIDTH - 16 else settings["formula"]}
    if settings.get("covariates"):
        lines["Covariates"] = settings["covariates"]
    if settings["selection"] is not None:
        lines["Selection model"] = settings["selection"]
    if settings["subset"] is not None:
        lines["Subset"] = settings["subset"]
    if settings["by"]:
        lines["Domains by"] = ", ".join(settings["by"])
    if settings.get("banner"):
        lines["Banners"] = ", ".join(settings["banner"])
    if facts.samples:
        sizes = ", ".join(f"{one['name']} ({one['nonprob_rows_used']:,})" for one in facts.samples)
        lines["Separately"] = f"{settings['separately']}: {sizes}"
    lines["Nonprobability"] = f"{facts.nonprob_rows:,} rows" + _in_use(
        facts.nonprob_rows, facts.nonprob_rows_used
    )
    for name, role in (("data_weights", "base weights"), ("data_groups", "clusters")):
        if settings.get(name):
            lines["Nonprobability"] += f"; {role}: {settings[name]}"
    lines["Reference"] = facts.design + _in_use(facts.reference_rows, facts.reference_rows_used)
    lines["Design variance"] = facts.variance
    if facts.reference_kind == "survey":
        lines["Design variance"] += f"; {round(record.design_df, 1):g} degrees of freedom"
    if names := list(dict.fromkeys(row["benchmark"] for row in record.benchmarks)):
        lines["Benchmarks"] = f"{counted(len(names), 'question')}: {', '.join(names)}"
    lines["Learners"] = (
        learners["outcome"]
        if learners["outcome"] == learners["selection"]
        else f"{learners['outcome']} for the outcome, {learners['selection']} for selection"
    )
    lines["Folds"] = "1 (no cross-fitting)"
    if settings["folds"] > 1:
        repeats = f", repeated {settings['repeats']} times" if settings["repeats"] > 1 else ""
        rules = facts.fold_rules[:1] if brief else facts.fold_rules
        lines["Folds"] = f"{settings['folds']}{repeats}. {'; '.join(rules)}."
    if facts.imputations > 1:
        lines["Imputations"] = f"{facts.imputations}, pooled by Rubin's rules"
    if facts.reference_kind != "margins":  # Calibration makes it 1.
        ratios = [one["size_ratio"] for one in facts.samples or ()] or [facts.size_ratio]
        shown = ", ".join(f"{ratio:.3f}" for ratio in ratios)
        meaning = "after calibration" if facts.balanced else "near 1 when the selection model fits"
        lines["Nb/Na"] = f"{shown} ({meaning})"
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

    first = ["naive", "dr2", _WIDENED, *(["hajek"] if brief else block.index)]
    shown = [name for name in dict.fromkeys(first) if name in block.index]
    table = [["", "estimate", "std. error", f"{100 * record.settings['level']:g}% interval"]]
    for name, row in block.loc[shown].dropna(subset="estimate").iterrows():
        known = not math.isnan(row["conf_low"])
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
    if not math.isnan(headline["agreement"]):
        split += f" Test that dr2 and hajek agree: p = {headline['agreement']:.2g}."
    return lines + _wrap(split, "  ")
