"""Outcomes as numbers or levels, with the kind of model that each one takes."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import DataError, FormulaError, OptionError
from pysurvdml._base.labels import as_number, as_truth
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, counted, listing
from pysurvdml._base.wording import option
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.functions import numbers
from pysurvdml._formulas.ticked import TickedOption
from pysurvdml._preparation.model_matrix import unanswered
from pysurvdml._preparation.one_sided import check_outcome_levels
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.stacked import Stacked

Family = Literal["gaussian", "binomial", "poisson"]
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Outcome:
    """One question's answers: numbers, or positions in `levels`. NaN is no answer."""

    name: str
    levels: tuple[str, ...]  # Empty for a number.
    y: Floats  # On the nonprobability rows in use.
    reference_y: Floats | None  # On every row of the design.
    family: Family  # Of its model.
    logistic_targeting: bool
    proportion: bool  # Whether its mean lies in [0, 1] by nature.
    # Of a number's answers; beyond the subset if they are alike there.
    panel_variance: float = np.nan

    @property
    def is_constant(self) -> bool:
        """Whether it is one and the same number for everyone in the panel."""
        return self.panel_variance == 0 and bool(self.answered.all())

    @cached_property
    def answered(self) -> Mask:
        return ~np.isnan(self.y)

    def values(self, y: Floats) -> Floats:
        """Answers as a row of numbers, or a row of 0 and 1 for each level. No answer is 0."""
        if self.levels:
            return (y == np.arange(len(self.levels))[:, None]).astype(float)
        missing = np.isnan(y)
        return (np.where(missing, 0, y) if missing.any() else y)[None]


def read_outcome(
    expression: Expression, stacked: Stacked, used: Mask, asked: Mask, options: Options,
    remarks: Remarks,
) -> Outcome:  # fmt: skip
    """Evaluate an outcome on the rows of both samples that are `asked`."""
    name = expression.label
    if stacked.spec.is_own(expression):
        asked = asked & ~stacked.in_reference
    raw = stacked.evaluate(expression, asked)
    if raw.ndim != 1:
        raise FormulaError(f"The outcome {name} gives several columns, where one is needed.")
    answered = asked & ~unanswered(expression, raw, stacked.columns)
    levels: tuple[str, ...] = ()
    if isinstance(raw, pd.Categorical):
        declared = not expression.is_bare or expression.columns[0] in stacked.declared
        values, levels = _read_categories(raw, name, declared, options, remarks)
    else:
        values = raw
    for sample, rows in reversed(stacked.samples.items()):
        if count := int((~np.isfinite(values) & answered & rows).sum()):
            raise DataError(
                f"The outcome {name} is infinite or undefined in {counted(count, 'row')} of the "
                f"{sample}. Correct the values, or change the expression."
            )
    values = np.where(answered, values, np.nan)
    y, reference_y = values[used & ~stacked.in_reference], values[stacked.in_reference]
    given, observed = map(_without_gaps, (y, reference_y))
    is_option = isinstance(expression, TickedOption)  # Its question has a note of its own.
    if is_option and options.estimand != "mean":
        raise OptionError(f"ticked() gives shares, so it cannot serve a {options.estimand}.")
    if not (is_option and len(given)):
        _note_missing(name, asked, answered, stacked, remarks)
    known = reference_y if len(observed) else None
    if levels:
        check_outcome_levels(name, levels, given, observed, remarks)
        logistic = options.family != "gaussian"
        _refuse_for_levels(name, options)
        family: Family = "binomial" if logistic else "gaussian"
        return Outcome(name, levels, y, known, family, _targets(logistic, options), True)
    if options.estimand == "mean" and len(given) and not is_option:
        _note_two_values(expression, given, isinstance(raw, pd.Categorical), remarks)
    if stacked.spec.conditions and len(given) and np.ptp(given) == 0:
        # Answers that are all alike do not show what kind of outcome it is, nor that it is
        # constant.
        given = _answers_beyond_subset(expression, stacked, given)
    family = _family(name, given, observed, options)
    bounded = _within_unit(given) and _within_unit(observed)
    proportion = options.estimand == "mean" and bounded and (family == "binomial" or _binary(given))
    variance = float(np.var(given - given[0])) if len(given) else np.nan
    logistic = _targets(family == "binomial", options)
    return Outcome(name, (), y, known, family, logistic, proportion, variance)


def _without_gaps(values: Floats) -> Floats:
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values


def _answers_beyond_subset(expression: Expression, stacked: Stacked, given: Floats) -> Floats:
    """The answers `given` in the subset, and those of the rest of the panel that are numbers."""
    outside = stacked.counts & ~stacked.in_reference & (stacked.inside_own != 1)
    try:
        raw = stacked.evaluate(expression, outside)
    except FormulaError:  # It need only make sense within the subset.
        return given
    answered = outside & ~unanswered(expression, raw, stacked.columns)
    if isinstance(raw, pd.Categorical):
        as_value = as_truth if _binary(given) else as_number
        # Beside "yes" or "no", any other label shows that the answers vary.
        unlike = 1 - given[0] if _binary(given) else np.nan
        labelled = [unlike if as_value(one) is None else as_value(one) for one in raw.categories]
        raw = np.array([*labelled, np.nan], dtype=float)[raw.codes]
    return np.append(given, raw[answered & np.isfinite(raw)])


def _binary(values: Floats) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _within_unit(values: Floats) -> bool:
    return not len(values) or bool(values.min() >= 0 and values.max() <= 1)


def _targets(logistic: bool, options: Options) -> bool:
    return logistic if options.fluctuation == "auto" else options.fluctuation == "logistic"


def _family(name: str, y: Floats, observed: Floats, options: Options) -> Family:
    if len(y) and _binary(y) and np.ptp(y) > 0 and not _binary(observed):
        strays = listing(np.setdiff1d(observed, (0, 1)).tolist())
        raise DataError(
            f"{name} is 0 or 1 in the {NONPROB}, but also {strays} in the {REFERENCE}. Code it "
            "alike in both, or drop the column from the reference sample."
        )
    for setting, value in (("family", "binomial"), ("fluctuation", "logistic")):
        if getattr(options, setting) == value and not _within_unit(y):
            raise OptionError(
                f"{option(setting, value)} needs an outcome in [0, 1], and {name} is not."
            )
    if options.family == "poisson":
        if (y < 0).any() or (observed < 0).any():
            raise OptionError(
                f"{option('family', 'poisson')} needs counts, and {name} has negative values."
            )
        return "poisson"
    # A quantity in small units lies within [0, 1] too, but fills little of it.
    is_share = _within_unit(y) and (_binary(y) or np.ptp(y) > 0.5)
    binomial = options.family == "binomial" or (options.family == "auto" and is_share)
    return "binomial" if binomial else "gaussian"


def _refuse_for_levels(name: str, options: Options) -> None:
    if options.estimand != "mean" or options.family == "poisson":
        need = (
            option("family", "poisson") if options.estimand == "mean" else f"a {options.estimand}"
        )
        raise DataError(
            f"{name} is categorical, and {need} needs numbers. Name the level that counts, as in "
            f"I({name} == 'level'), or give the levels numbers."
        )


def _note_missing(
    name: str, asked: Mask, answered: Mask, stacked: Stacked, remarks: Remarks
) -> None:
    in_a, in_b = (asked & rows for rows in stacked.samples.values())
    if not answered[in_b].any():
        remarks.note_about(
            name,
            f"Nobody in the {NONPROB} answered {{}}, so it has no estimate.",
            topic=Topic.MISSING,
        )
    elif not answered[in_b].all():
        remarks.note_about(
            name, "For {}, the estimates describe the people who would answer.", topic=Topic.MISSING
        )
    if 0 < (count := int(answered[in_a].sum())) < in_a.sum():
        remarks.note(
            f"{name} is missing in {counted(int(in_a.sum()) - count, 'row')} of the {REFERENCE}. "
            "That affects only the estimates from that sample's own answers, which use the others.",
            topic=Topic.MISSING,
        )


def _note_two_values(expression: Expression, y: Floats, labelled: bool, remarks: Remarks) -> None:
    if _binary(y):
        if not labelled:
            remarks.note_about(
                expression.label,
                "{} is binary: the estimate is the share for which it is 1 (True).",
                "{} are binary: each estimate is the share for which it is 1 (True).",
                topic=Topic.CODING,
            )
    elif not _within_unit(y) and ((y == y.min()) | (y == y.max())).all() and np.ptp(y) > 0:
        remarks.note(
            f"{expression.label} takes only the values {y.min():g} and {y.max():g}, and their "
            "mean is estimated.",
            f"For shares, write factor({expression.text}).",
            topic=Topic.CODING,
        )


def _warn_of_lists(name: str, labels: list[str], remarks: Remarks) -> None:
    """Labels that are made of other labels come from a select-all question."""
    known = {label.strip() for label in labels}
    pieces = {label: [piece.strip() for piece in re.split("[,;|]", label)] for label in labels}
    if lists := [label for label, own in pieces.items() if len(own) > 1 and known.issuperset(own)]:
        remarks.warn(
            f"{name} has answers such as {listing(lists, 2)}, and each such combination counts as "
            "an answer of its own.",
            f"For the share who chose each option, write ticked({name}).",
            topic=Topic.CODING,
        )


def _read_categories(
    values: pd.Categorical, name: str, declared: bool, options: Options, remarks: Remarks
) -> tuple[Floats, tuple[str, ...]]:
    """Numbers where the labels spell yes and no, or are numerals in text; else the levels."""
    given = values.remove_unused_categories()
    labels = list(given.categories)
    truths = [as_truth(label) for label in labels]
    words = [label for label in labels if as_number(label) is None]
    more_levels = declared and any(as_truth(label) is None for label in values.categories)
    if None not in truths and not more_levels:
        ones = [label for label, truth in zip(labels, truths, strict=True) if truth] or ["yes"]
        counts = f"{listing(ones)} counts as 1."
        remarks.note_about(
            name, f"{{}} is binary: {counts}", f"{{}} are binary: {counts}", topic=Topic.CODING
        )
        return np.array([*truths, np.nan], dtype=float)[given.codes], ()
    _warn_of_lists(name, labels, remarks)
    if not words and (not declared or options.estimand == "quantile"):
        return numbers(given), ()
    if not declared and len(labels) > 2 * len(words):
        raise DataError(
            f"The outcome {name} is numeric, but has text in it: {listing(words)}. Recode "
            f"non-answers as missing, or write factor({name}) for the share of each answer. If "
            f"it lists several choices, write ticked({name})."
        )
    if (options.estimand, options.family, len(labels)) == ("regression", "binomial", 2):
        remarks.note(f"{name} is binary: {labels[1]!r} counts as 1.", topic=Topic.CODING)
        return np.array([0, 1, np.nan])[given.codes], ()
    kept = values if declared and len(values.categories) <= _MOST_LEVELS else given
    if len(kept.categories) > _MOST_LEVELS:
        raise DataError(
            f"The outcome {name} has {len(kept.categories):,} different answers, past the limit "
            f"of {_MOST_LEVELS}. Group them, or write as.numeric({name}) if they are numbers."
        )
    return np.where(kept.codes < 0, np.nan, kept.codes), tuple(map(str, kept.categories))
