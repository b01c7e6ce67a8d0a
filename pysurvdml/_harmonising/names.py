"""Guessing which columns are one variable under two names."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.labels import as_truth
from pysurvdml._harmonising.profile import Profile, quantiles
from pysurvdml._harmonising.wording import Words, match_labels, plain_letters, same_words

_SYNONYMS = {"gender": "sex", "schooling": "education", "hh": "household"}
_DECORATIONS = frozenset({"q", "r", "resp", "respondent", "cat", "group", "grp", "years", "level"})
# Many different questions share answers such as these.
_SCALE = re.compile(
    r"\b(yes|no|very|somewhat|strongly|never|often|good|poor|low|high|support|oppose|selected"
    r"|(dis)?(agree|approve|satisfied)|(un)?(likely|important|checked))\b",
    re.IGNORECASE,
)
_MOST_LABELS = 100
_FEWEST_VALUES = 15  # Fewer distinct numbers may be any rating or code.


@dataclass(frozen=True)
class Pair:
    """Two columns that look alike. It is `proposed` if the evidence is good and has no rival."""

    panel: str
    reference: str
    evidence: str
    proposed: bool


@dataclass(frozen=True)
class _Candidate:
    name: str
    profile: Profile

    @cached_property
    def words(self) -> Words:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).casefold()
        words = [_SYNONYMS.get(word, word) for word in re.findall(r"[^\W\d_]+", spaced)]
        return tuple([word for word in words if word not in _DECORATIONS] or words)

    @cached_property
    def digits(self) -> list[int]:
        return [int(number) for number in re.findall(r"\d{1,18}", self.name)]

    @cached_property
    def labels(self) -> list[str]:
        few = self.profile.kind == "category" and len(self.profile.values) <= _MOST_LABELS
        return self.profile.labels if few else []

    @cached_property
    def keys(self) -> set[str]:
        return set(map(plain_letters, self.labels))

    @cached_property
    def initials(self) -> set[str]:
        return {key[:1] for key in self.keys}

    @cached_property
    def is_distinctive(self) -> bool:
        """Whether the labels tell which question was asked."""
        common = any(_SCALE.search(text) or as_truth(text) is not None for text in self.keys)
        scale = common or any(map(_SCALE.search, self.labels))
        return len(self.labels) > 1 and not scale and not self.profile.is_numeric

    @cached_property
    def spread(self) -> Floats | None:
        numbers, shares = self.profile.numbers, self.profile.shares
        finite = np.isfinite(numbers)
        if finite.sum() < _FEWEST_VALUES or not self.profile.is_numeric:
            return None
        return quantiles(numbers[finite], shares[finite], (0.05, 0.5, 0.95))


def pair_columns(panel: dict[str, Profile], reference: dict[str, Profile]) -> list[Pair]:
    """The likely pairs among the columns that only one sample has."""
    targets = [_Candidate(*item) for item in reference.items()]
    found = [
        (*judged, one.name, other.name)
        for one in (_Candidate(*item) for item in panel.items())
        for other in targets
        if (judged := _judge(one, other))
    ]
    pairs: list[Pair] = []
    for strength in (3, 2, 1):
        used = {name for pair in pairs for name in (pair.panel, pair.reference)}
        open_ = [each[1:] for each in found if each[0] == strength and used.isdisjoint(each[2:])]
        suitors = Counter(name for _, *names in open_ for name in names)
        for evidence, one, other in open_:
            alone = suitors[one] == suitors[other] == 1
            if alone or (strength > 1 and max(suitors[one], suitors[other]) <= 3):
                pairs.append(Pair(one, other, evidence, alone and strength > 1))
    return pairs


def _judge(one: _Candidate, other: _Candidate) -> tuple[int, str] | None:
    """The strength of the evidence, where 1 is too weak for a proposal, and what it is."""
    letters = "".join(one.words), "".join(other.words)
    comparable = one.digits == other.digits
    same_name = comparable and letters[0] == letters[1]
    near_name = same_name or (comparable and _near(one.words, other.words))
    if (near_name or (one.is_distinctive and other.is_distinctive)) and _labels_agree(one, other):
        return (3, "name and labels") if near_name else (2, "labels")
    if _numbers_agree(one.spread, other.spread):
        return (3, "name and range") if near_name else (1, "range")
    if not near_name:
        return None
    return (3, "name") if same_name else (1, "name")


def _near(one: Words, other: Words) -> bool:
    """Shortened or reordered. Similar spelling is no sign: a battery's names differ by a letter."""
    first, second = sorted(("".join(one), "".join(other)), key=len)
    if len(first) < 3 or second.endswith(first):  # Such as unemployed, or partner_age.
        return False
    if sorted(one) == sorted(other):
        return True
    if len(one) == len(other) == 1 and second.startswith(first):
        return True
    return same_words(one, other)


def _labels_agree(one: _Candidate, other: _Candidate) -> bool:
    fewer, more = sorted((len(one.labels), len(other.labels)))
    needed = max(2, 0.66 * more)
    if fewer < needed:
        return False
    if len(one.keys & other.keys) >= needed:
        return True
    alike = sum(key[:1] in other.initials for key in one.keys)
    return alike >= needed and len(match_labels(one.labels, other.labels).sure) >= needed


def _numbers_agree(one: Floats | None, other: Floats | None) -> bool:
    if one is None or other is None:
        return False
    return bool(abs(one - other).max() < 0.2 * max(one[-1] - one[0], other[-1] - other[0]))
