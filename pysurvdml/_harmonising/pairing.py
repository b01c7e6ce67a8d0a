"""Guessing which columns are one variable under two names.

There are two kinds of evidence: what the columns are called, in their names and in the wording of
their questions (`topics`), and what they hold (`contents`). A pair is proposed if one kind is
conclusive or both are fair, and if neither column has another partner as good.
"""

from collections import Counter
from dataclasses import dataclass

from pysurvdml._harmonising.contents import Agreement, Content, agreement
from pysurvdml._harmonising.profile import Profile
from pysurvdml._harmonising.topics import Likeness, Topic, likeness

_MOST_RIVALS = 3  # A column with more equally good partners, as in a battery, is shown with none.
_CONTENT_WORDS = {
    Agreement.COMMON: "answers",
    Agreement.DISTRIBUTION: "range",
    Agreement.MOST_LABELS: "labels",
    Agreement.ALL_LABELS: "labels",
}


@dataclass(frozen=True)
class Pair:
    """Two columns that look alike. It is `proposed` if the evidence is good and has no rival."""

    panel: str
    reference: str
    evidence: str
    proposed: bool


@dataclass(frozen=True)
class _Candidate:
    name: Topic
    wording: Topic | None
    content: Content


@dataclass(frozen=True)
class _Evidence:
    strength: tuple[bool, int]  # Whether it is enough for a proposal, and its rank.
    description: str


def pair_columns(panel: dict[str, Profile], reference: dict[str, Profile]) -> list[Pair]:
    """The likely pairs among the columns that only one sample has."""
    targets = {name: _candidate(name, profile) for name, profile in reference.items()}
    by_strength: dict[tuple[bool, int], list[tuple[str, str, str]]] = {}
    for name, profile in panel.items():
        candidate = _candidate(name, profile)
        for target_name, target in targets.items():
            if found := _evidence(candidate, target):
                entry = name, target_name, found.description
                by_strength.setdefault(found.strength, []).append(entry)
    pairs: list[Pair] = []
    settled: set[str] = set()  # Columns that had a better partner, or several.
    for strength in sorted(by_strength, reverse=True):
        is_enough = strength[0]
        entries = [entry for entry in by_strength[strength] if settled.isdisjoint(entry[:2])]
        partners = Counter(name for entry in entries for name in entry[:2])
        for one, other, description in entries:
            most = max(partners[one], partners[other])
            if most == 1 or (description != "range" and most <= _MOST_RIVALS):
                pairs.append(Pair(one, other, description, is_enough and most == 1))
        settled.update(partners)
    return pairs


def _candidate(name: str, profile: Profile) -> _Candidate:
    wording = Topic(profile.wording) if profile.wording else None
    return _Candidate(Topic(name), wording, Content(profile))


def _evidence(one: _Candidate, other: _Candidate) -> _Evidence | None:
    called, source = _likeness(one, other)
    held = agreement(one.content, other.content)
    if called < Likeness.RELATED and held < Agreement.DISTRIBUTION:
        return None
    if called == Likeness.RELATED and held == Agreement.NONE:
        return None
    least_needed = {
        Likeness.SAME: Agreement.NONE,
        Likeness.NEAR: Agreement.COMMON,
        Likeness.RELATED: Agreement.DISTRIBUTION,
        Likeness.UNRELATED: Agreement.MOST_LABELS,
    }
    is_enough = called in least_needed and held >= least_needed[called]
    parts = [source] if called >= Likeness.RELATED else []
    if held:
        parts.append(_CONTENT_WORDS[held])
    return _Evidence((is_enough, 2 * called + held), " and ".join(parts))


def _likeness(one: _Candidate, other: _Candidate) -> tuple[Likeness, str]:
    """The best likeness of the names and the wordings, and which of the two gave it."""
    of_names = likeness(one.name, other.name)
    of_wordings = [
        likeness(mine, theirs)
        for mine, theirs in (
            (one.wording, other.wording),
            (one.wording, other.name),
            (one.name, other.wording),
        )
        if mine and theirs
    ]
    best = max([of_names, *of_wordings])
    if best >= Likeness.RELATED:
        if best < Likeness.NEAR and _differ_in_whom(one, other):
            return Likeness.CONTRASTING, ""
        return best, "name" if of_names == best else "wording"
    is_contrast = Likeness.CONTRASTING in (of_names, *of_wordings) or _differ_in_whom(one, other)
    return (Likeness.CONTRASTING if is_contrast else Likeness.UNRELATED), ""


def _differ_in_whom(one: _Candidate, other: _Candidate) -> bool:
    """Whether just one column is about another person or time, as "last vote" is beside "party"."""
    first, second = (
        each.name.qualifiers | (each.wording.qualifiers if each.wording else frozenset())
        for each in (one, other)
    )
    return first != second
