"""The ways in which a blank answer is easily read as the user did not mean it."""

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.labels import as_text, as_truth
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted, listing
from pysurvdml._columns.columns import Column, is_missing
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.ticked import SelectAll, TickedOption, select_all_questions
from pysurvdml._formulas.tokens import quote
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.stacked import Stacked


def check_skipped_answers(stacked: Stacked, options: Options, remarks: Remarks) -> None:
    spec, members = stacked.spec, stacked.inside_own == 1
    if not members.any():
        return
    leaves_out = options.excludes or options.missing == "drop"
    in_either = members | (stacked.in_reference & (stacked.inside == 1))
    for expression in [*spec.outcomes, *spec.regressors, *spec.by]:
        if expression.tests_membership:
            rows = members if spec.is_own(expression) else in_either
            _check_membership(expression, _columns(expression, stacked, rows), leaves_out, remarks)
    for first in select_all_questions(spec.outcomes):
        columns = _columns(first, stacked, members)
        _check_base(first.question, columns, remarks)
        _check_options(first.question, columns, remarks)
    for outcome in spec.outcomes:
        if leaves_out and not isinstance(outcome, TickedOption):
            _check_tick_box(outcome, _columns(outcome, stacked, members), remarks)


def _columns(expression: Expression, stacked: Stacked, rows: Mask) -> dict[str, Column]:
    return {name: stacked.columns[name][rows] for name in expression.columns}


def _lacking(values: Column) -> Mask:
    return np.asarray(is_missing(values).reshape(len(values), -1).any(axis=1))


def _check_membership(
    expression: Expression, columns: dict[str, Column], leaves_out: bool, remarks: Remarks
) -> None:
    """Find the rows that have a value only because `%in%` is never missing.

    Every other way to give a missing answer a value asks for it, as `is.na()` and `na.rm =` do, or
    gives a value that no answer could change, as `FALSE & NA` does.
    """
    filled = _lacking(expression.evaluate(columns, keeping_na=True))
    filled &= ~_lacking(expression.evaluate(columns))
    if not (names := [name for name, one in columns.items() if is_missing(one)[filled].any()]):
        return
    blank = " | ".join(f"is.na({quote(name)})" for name in names)
    tell = remarks.warn if leaves_out else remarks.note
    tell(
        f"{expression.label} counts {counted(int(filled.sum()), 'row')} with no answer to "
        f"{listing(names)} as giving none of the listed answers, and does not leave them out.",
        f"As in R, %in% is never missing. To leave them out, write ifelse({blank}, NA, "
        f"{expression.text}). To count them, say so with is.na().",
        topic=Topic.MISSING,
    )


def _check_tick_box(outcome: Expression, columns: dict[str, Column], remarks: Remarks) -> None:
    """A box that is ticked or blank has one value among "those who answered"."""
    for name, values in columns.items():
        blank = is_missing(values)
        if not blank.any() or len(given := pd.unique(values[~blank])) != 1:
            continue
        label = as_text(given[0])
        if as_truth(label) in (None, True) and _lacking(outcome.evaluate(columns))[blank].any():
            remarks.warn(
                f"{name!r} is either {label!r} or blank in the {NONPROB}, so everyone who counts "
                "as answering it gives the same answer.",
                f"If it is a box to tick, write !is.na({quote(name)}) for the share who tick it. "
                "For the boxes of a select-all question, list their columns in ticked().",
                topic=Topic.MISSING,
            )


def _check_base(question: SelectAll, columns: dict[str, Column], remarks: Remarks) -> None:
    """Say whom a select-all question's shares describe, and whom that leaves out."""
    in_base, anything = question.in_base(columns), question.ticked_anything(columns)
    finding = f"{question.name!r} allows several answers, and its base is {question.base}."
    advice = ""
    if question.asked is None and not in_base.all():
        finding += f" That leaves out {counted(int((~in_base).sum()), 'row')} with no tick."
        advice = (
            "To count those who were asked but ticked nothing, give ticked() a condition, such "
            "as asked = TRUE for everyone."
        )
    remarks.note(finding, advice, topic=Topic.MISSING)
    if outside := int((anything & ~in_base).sum()):
        remarks.warn(
            f"{question.name} has ticks in {counted(outside, 'row')} outside its base, which are "
            "left out.",
            "Check the condition that ticked() has as asked.",
            topic=Topic.MISSING,
        )


def _check_options(question: SelectAll, columns: dict[str, Column], remarks: Remarks) -> None:
    if unlisted := question.unlisted(columns):
        remarks.warn(
            f"{question.name} also has the answers {listing(unlisted)}, which are not shown. Those "
            "who gave them are in its base.",
            "Add them to the options of ticked(), or make them missing if they are no answers.",
            topic=Topic.CODING,
        )
    unseen = [
        label
        for position, label in enumerate(question.labels)
        if not question.was_offered(position, columns)
    ]
    if unseen and question.in_base(columns).any():
        remarks.warn(
            f"Nobody ticked {listing(unseen)} in {question.name}. It may not have been offered, so "
            "it has no estimate.",
            "Check its spelling and its codes.",
            topic=Topic.CODING,
        )
