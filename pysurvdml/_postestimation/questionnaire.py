"""What a banner book needs to know of the questions, besides their estimates.

A weighted base is n T(d) / Na. T(d) is the estimated number of people who are in the domain and
would answer, Na the reference's total weight, and n the panel's size. So the weighted bases of a
banner add up to that of the total, and weight its figures into the total's.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.stored import plain
from pysurvdml._estimators.domain_fit import DomainFit, domain_fits
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.ticked import SelectAll, TickedOption, common_start
from pysurvdml._harmonising.codes import VARIABLE_LABELS
from pysurvdml._postestimation.fits import Fits
from pysurvdml._postestimation.record import Questionnaire, Record

_STEM = re.compile(r"(.+)(?: [-\u2013] |: |(?<=\?) )", re.DOTALL)


def describe_questions(record: Record, fits: Fits) -> Questionnaire:
    """From the rows of a live result."""
    analyses = list(_analyses(fits, {domain: domain for domain in record.domains}))
    outcomes = {one.label: one for own, _ in analyses for one in own.samples.spec.outcomes}
    labels = _variable_labels(analyses[0][0].samples.reference.frame, fits.data)
    wording = {
        one.label: labels[one.columns[0]]
        for one in outcomes.values()
        if len(one.columns) == 1 and one.columns[0] in labels and not isinstance(one, TickedOption)
    }
    options: dict[SelectAll, list[TickedOption]] = defaultdict(list)
    for one in outcomes.values():
        if isinstance(one, TickedOption):
            options[one.question].append(one)
    select_all = []
    for question, own in options.items():
        stem, texts = _select_all_wording(question, labels)
        wording |= {question.name: stem} if stem else {}
        names = {one.label: texts[one.position] for one in own}
        select_all.append({"name": question.name, "base": question.base, "options": names})
    weighted, level_sums = _sums(record, analyses)
    return Questionnaire(
        wording=wording,
        yes_or_no=[name for name, one in outcomes.items() if _is_yes_or_no(one, fits.data)],
        select_all=select_all,
        weighted_bases=plain(weighted),
        level_sums=plain(level_sums),
    )


def _analyses(fits: Fits, domains: Mapping[str, str]) -> Iterator[tuple[Fits, Mapping[str, str]]]:
    """Each banner of each sample, with the result's labels for its domains."""
    if not fits.parts:
        yield fits, domains
    for part in fits.parts:
        pairs = zip(part.record.domains, part.domains, strict=True)
        yield from _analyses(part.fits, {own: domains[label] for own, label in pairs})


def _variable_labels(reference: Any, panel: Any) -> dict[str, str]:
    """The panel's, and else the reference's. A label that repeats the name says nothing."""
    labels: dict[str, str] = {}
    for frame in (reference, panel):
        given = getattr(frame, "attrs", {}).get(VARIABLE_LABELS)
        for name, text in given.items() if isinstance(given, Mapping) else ():
            if isinstance(text, str) and text.strip() not in ("", name):
                labels[str(name)] = text.strip()
    return labels


def _select_all_wording(question: SelectAll, labels: Mapping[str, str]) -> tuple[str, list[str]]:
    """The question's wording and its options'. Exports label a box "Question - Option"."""
    if question.spellings:
        stem = labels.get(question.sources[0].label, "")
        return stem.removesuffix(" - Selected Choice"), list(question.labels)
    boxes = {
        label: labels[box.columns[0]]
        for box, label in zip(question.sources, question.labels, strict=True)
        if len(box.columns) == 1 and box.columns[0] in labels
    }
    shared = _STEM.match(common_start(boxes.values())) if len(boxes) > 1 else None
    start = shared.end() if shared else 0
    if len(set(boxes.values())) == 1 < len(boxes):  # Every box has the question's wording alone.
        return next(iter(boxes.values())), list(question.labels)
    texts = [
        boxes[label][start:] if label in boxes and label == box.label else label
        for box, label in zip(question.sources, question.labels, strict=True)
    ]
    stem = shared[1].removesuffix(" - Selected Choice") if shared else ""
    return stem, texts if all(texts) and len(set(texts)) == len(texts) else list(question.labels)


def _is_yes_or_no(outcome: Expression, data: Any) -> bool:
    """Whether it is a condition, or a column of words. What a 1 among numbers means is unknown."""
    if not outcome.is_bare or not isinstance(data, pd.DataFrame):
        return outcome.is_condition
    return outcome.columns[0] in data and data[outcome.columns[0]].dtype.kind in "bOU"


def _sums(
    record: Record, analyses: Sequence[tuple[Fits, Mapping[str, str]]]
) -> tuple[Floats, dict[str, Floats]]:
    """The weighted bases and the sums by level, as means over the imputed copies and repeats."""
    weighted = np.zeros((len(record.outcomes), len(record.domains)))
    levels = dict(zip(record.outcomes, record.terms, strict=True))
    by_level: dict[str, Floats] = {
        name: np.zeros((len(record.domains), len(terms), 3))
        for name, terms in levels.items()
        if terms and record.estimand == "mean"
    }
    for fits, labels in analyses:
        for domain in (one for run in fits.runs for one in domain_fits(run, fits.method)):
            name, samples = domain.outcome.name, domain.samples
            column = record.domains.index(labels[samples.domains.labels[domain.index]])
            size = domain.size.value[0] * samples.fraction
            weighted[record.outcomes.index(name), column] += size / len(fits.runs)
            if domain.outcome.levels:
                places = [levels[name].index(level) for level in domain.outcome.levels]
                by_level[name][column, places] += _level_sums(domain) / len(fits.runs)
    return np.where(weighted > 0, weighted, np.nan), by_level


def _level_sums(domain: DomainFit) -> Floats:
    weights = domain.of_members(domain.inverse_p)
    weights = weights / weights.sum()
    return domain.of_members(domain.y) @ np.transpose([np.ones(len(weights)), weights, weights**2])
