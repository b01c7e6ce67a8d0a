"""One result from the analyses of several samples, which `separately=` asks for."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pysurvdml._base.errors import DataError
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._base.wording import option
from pysurvdml._postestimation.fits import SAMPLE_COLUMN, Fits, Part, SeparateFits
from pysurvdml._postestimation.joining import in_common_order, joined, placed
from pysurvdml._postestimation.record import Facts, Record
from pysurvdml._preparation.domains import WHOLE
from pysurvdml._preparation.options import Imputer, Options
from pysurvdml._preparation.separate import SeparateSample

_OF_EACH_SAMPLE = ("design", "reference_rows", "nonprob_rows", "nonprob_rows_used", "size_ratio")


@dataclass(frozen=True)
class Analysed:
    sample: SeparateSample
    record: Record
    fits: Fits


def in_samples(column: str, names: Sequence[str], message: Message) -> Message:
    """A message that says which samples it is about."""
    finding = f"In {column} {listing(names, 8)}: {message.finding}"
    return Message(finding, message.advice, message.topic)


def gather_remarks(column: str, own: dict[str, Remarks], remarks: Remarks) -> None:
    """Each message once, with the names of its samples unless all of them drew it."""
    for kind, tell in (("notes", remarks.note), ("warnings", remarks.warn)):
        drawn_by = defaultdict(list)
        for name, each in own.items():
            for message in getattr(each, kind):
                drawn_by[message].append(name)
        for message, names in drawn_by.items():
            tell(message if len(names) == len(own) else in_samples(column, names, message))


def side_by_side(
    analyses: Sequence[Analysed], asked: list[str], options: Options, remarks: Remarks
) -> tuple[Record, Fits]:
    """`asked` has the formula's outcomes, in order."""
    records = [one.record for one in analyses]
    present = {name for record in records for name in record.outcomes}
    ordered = in_common_order([asked, *(record.outcomes for record in records)])
    outcomes = [name for name in ordered if name in present]
    _require_same_coding(analyses)
    for name in outcomes:
        _check_terms(name, analyses, remarks)
    # The samples' imputations start from one seed, so their k-th copies would err alike, and a
    # difference would seem too certain. Each therefore starts at another copy.
    step = int(isinstance(options.missing, Imputer))
    parts = [_part(one, options, step * position) for position, one in enumerate(analyses)]
    record = joined(parts, outcomes)
    record = replace(
        record,
        design_df=max(one.design_df for one in records),
        facts=_facts(record.facts, analyses, parts),
        notes=remarks.notes,
        warnings=remarks.warnings,
        ensemble=_named_rows(analyses, "ensemble"),
        benchmarks=_named_rows(analyses, "benchmarks"),
    )
    first = analyses[0].fits
    fits = SeparateFits(first.method, first.estimand, (), parts=placed(parts, record))
    return record, replace(fits, outcomes=tuple(outcomes))


def _within(record: Record, options: Options) -> list[str]:
    """A sample that lacks every banner still has the total."""
    return [WHOLE] if options.banner and not record.facts.domain_banners else record.domains


def _part(analysed: Analysed, options: Options, first_copy: int) -> Part:
    sample, record = analysed.sample, analysed.record
    labels = [f"{sample.name}, {label}" for label in record.domains]
    if not options.by:
        labels[0] = sample.name
    return Part(
        record,
        replace(analysed.fits, data=sample.inputs[0][1]),
        labels,
        first_copy=first_copy,
        name=sample.name,
        rows=sample.rows,
        units=sample.units,
    )


def _named_rows(analyses: Sequence[Analysed], field: str) -> list[dict[str, Any]]:
    return [
        row | {SAMPLE_COLUMN: one.sample.name}
        for one in analyses
        for row in getattr(one.record, field)
    ]


def _facts(facts: Facts, analyses: Sequence[Analysed], parts: Sequence[Part]) -> Facts:
    each, options = [one.record.facts for one in analyses], analyses[0].fits.samples.options
    designs = [id(one.fits.samples.reference.design) for one in analyses]
    distinct = list(dict.fromkeys(designs))
    references = [each[designs.index(design)] for design in distinct]
    samples = [
        {"name": one.sample.name, "reference": distinct.index(design)}
        | {name: getattr(one.record.facts, name) for name in _OF_EACH_SAMPLE}
        for one, design in zip(analyses, designs, strict=True)
    ]
    sample_of = [one.sample for one in analyses for _ in one.record.domains]
    sums: dict[str, Any] = {
        name: sum(getattr(one, name) for one in group)
        for group, kind in ((each, "nonprob"), (references, "reference"))
        for name in (f"{kind}_rows", f"{kind}_rows_used", f"{kind}_rows_dropped")
    }
    if len(references) > 1:
        kinds = {one.reference_kind for one in references}
        facts = replace(
            facts,
            design=f"{len(references)} references: {'; '.join(one.design for one in references)}",
            variance="; ".join(dict.fromkeys(one.variance for one in references)),
            reference_kind="survey" if "survey" in kinds else facts.reference_kind,
            strata=None,
            clusters=None,
        )
    return replace(
        facts,
        **sums,
        size_ratio=max((one.size_ratio for one in each), key=lambda ratio: abs(ratio - 1)),
        panel_df=min((one.panel_df for one in each if one.panel_df is not None), default=None),
        domain_order=sorted(facts.domain_order or (), key=lambda at: sample_of[at].declared),
        domain_samples=[sample.name for sample in sample_of],
        domains_within=[label for part in parts for label in _within(part.record, options)],
        samples=[samples[at] for at in _declared_order(analyses)],
    )


def _declared_order(analyses: Sequence[Analysed]) -> list[int]:
    return sorted(range(len(analyses)), key=lambda position: analyses[position].sample.declared)


def _require_same_coding(analyses: Sequence[Analysed]) -> None:
    """A coefficient's name does not show its baseline, so one name could hide two meanings."""
    first, *others = analyses
    if (regressors := first.fits.samples.regressors) is None:
        return
    for other in others:
        assert other.fits.samples.regressors is not None
        for label, levels in other.fits.samples.regressors.anchors.items():
            if levels != (expected := regressors.anchors.get(label, ())):
                raise DataError(
                    f"The coefficients of {label} rest on {listing(expected)} in "
                    f"{first.sample.name!r} but on {listing(levels)} in {other.sample.name!r}, so "
                    "they cannot be compared. Merge levels, or use relevel() to choose a baseline "
                    "that every sample has."
                )


def _check_terms(outcome: str, analyses: Sequence[Analysed], remarks: Remarks) -> None:
    terms = {
        one.sample.name: one.record.terms[one.record.outcomes.index(outcome)]
        for one in analyses
        if outcome in one.record.outcomes
    }
    as_number = [name for name, own in terms.items() if not own]
    if 0 < len(as_number) < len(terms):
        raise DataError(
            f"{outcome} is a number in {listing(as_number)}, but has categories in the other "
            f"levels of {option('separately')}. Code it alike, or write factor({outcome})."
        )
    every = in_common_order(list(terms.values()))
    if absent := [term for term in every if not all(term in own for own in terms.values())]:
        lacking = [name for name, own in terms.items() if len(own) < len(every)]
        remarks.warn(
            f"For {outcome}, {listing(absent)} does not occur in every sample, and is left empty "
            f"in {listing(lacking)}. If the answers on offer changed, the others are not "
            "comparable either.",
            "If they did not, make the column categorical with all its levels. If only the "
            "wording changed, give the answers one label.",
            topic=Topic.CODING,
        )
