"""One record from several, whose domains then stand side by side: banners, or samples."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pysurvdml._base.arrays import Ints
from pysurvdml._estimators.inference import Table
from pysurvdml._postestimation.fits import Fits, Part
from pysurvdml._postestimation.record import Facts, Record

# The facts that have a value for each outcome and domain, with the value where there is none.
_BY_OUTCOME_AND_DOMAIN: dict[str, int | None] = {
    "bases": 0,
    "effective_bases": None,
    "spreads": None,
    "reference_bases": 0,
    "reference_effective_bases": None,
}
_BY_OUTCOME = ("binomial", "jointly_fitted")
_BY_DOMAIN = ("domain_rows", "domain_banners", "domain_levels")


def with_banners(analyses: dict[str | None, tuple[Record, Fits]]) -> tuple[Record, Fits]:
    """The total, whose key is None, and then each banner's domains."""
    total, fits = analyses[None]
    parts = []
    for name, (record, own) in analyses.items():
        levels = [None if name is None else one.removeprefix(f"{name}: ") for one in record.domains]
        facts = replace(record.facts, domain_banners=[name] * len(levels), domain_levels=levels)
        parts.append(Part(replace(record, facts=facts), own, record.domains))
    record = joined(parts, total.outcomes)
    return record, replace(fits, parts=placed(parts, record))


def joined(parts: Sequence[Part], outcomes: list[str]) -> Record:
    """What does not vary by outcome or domain is taken from the first part."""
    records = [part.record for part in parts]
    whole = replace(
        records[0],
        outcomes=outcomes,
        domains=[label for part in parts for label in part.domains],
        terms=[_merged(_of_outcome(name, records, "terms")) for name in outcomes],
        proportion=[all(_of_outcome(name, records, "proportion")) for name in outcomes],
        facts=_facts(records, outcomes),
    )
    parts = placed(parts, whole)
    names = dict.fromkeys(name for record in records for name in record.tables)
    copies = range(whole.facts.imputations)
    tables = {
        name: [_table(parts, name, copy, len(whole.entries)) for copy in copies] for name in names
    }
    return replace(whole, tables=tables)


def placed(parts: Sequence[Part], whole: Record) -> tuple[Part, ...]:
    """The parts, each with the places of its entries in the whole."""
    entries = {label: entry for entry, label in enumerate(whole.labels)}

    def places(part: Part) -> Ints:
        renamed = dict(zip(part.record.domains, part.domains, strict=True))
        return np.array([entries[y, renamed[domain], t] for y, domain, t in part.record.labels])

    return tuple(replace(part, places=places(part)) for part in parts)


def _of_outcome(name: str, records: Sequence[Record], field: str) -> list[Any]:
    """A field's value for one outcome, in each record that has the outcome."""
    return [
        getattr(one, field)[one.outcomes.index(name)] for one in records if name in one.outcomes
    ]


def in_common_order(lists: Sequence[Sequence[str]]) -> list[str]:
    """The first list, with the items that it lacks placed after their neighbours in the others."""
    merged: list[str] = []
    for items in lists:
        for position, item in enumerate(items):
            if item not in merged:
                merged.insert(merged.index(items[position - 1]) + 1 if position else 0, item)
    return merged


def _merged(lists: Sequence[Sequence[str]]) -> list[str]:
    """An outcome's terms in all the parts."""
    merged = in_common_order(sorted(lists, key=len, reverse=True))
    return sorted(merged) if all(list(one) == sorted(one) for one in lists) else merged


def _table(parts: Sequence[Part], name: str, copy: int, size: int) -> Table:
    """A part that needed no imputation gives its one table to every copy."""
    columns = np.full((len(fields(Table)), size), np.nan)
    for part in parts:
        if copies := part.record.tables.get(name):
            own = copies[(copy + part.first_copy) % len(copies)]
            columns[:, part.places] = list(vars(own).values())
    return Table(*columns)


def _facts(records: Sequence[Record], outcomes: list[str]) -> Facts:
    def known(name: str) -> bool:
        return any(getattr(record.facts, name) is not None for record in records)

    def row(record: Record, name: str, outcome: str) -> list[Any]:
        table = getattr(record.facts, name)
        if table is None or outcome not in record.outcomes:
            return [_BY_OUTCOME_AND_DOMAIN[name]] * len(record.domains)
        return list(table[record.outcomes.index(outcome)])

    changed: dict[str, Any] = {}
    for name in filter(known, _BY_OUTCOME_AND_DOMAIN):
        changed[name] = [[n for one in records for n in row(one, name, y)] for y in outcomes]
    for name in filter(known, _BY_OUTCOME):
        first: dict[str, Any] = {}
        for one in reversed(records):
            first |= zip(one.outcomes, getattr(one.facts, name), strict=True)
        changed[name] = [first[outcome] for outcome in outcomes]
    for name in filter(known, _BY_DOMAIN):
        changed[name] = [
            value
            for one in records
            for value in getattr(one.facts, name) or [None] * len(one.domains)
        ]
    order: list[int] = []
    for one in records:
        order += [len(order) + position for position in one.facts.domain_order or ()]
    return replace(
        records[0].facts,
        **changed,
        domain_order=order,
        panel_groups=any(one.facts.panel_groups for one in records),
        imputations=max(one.facts.imputations for one in records),
    )
