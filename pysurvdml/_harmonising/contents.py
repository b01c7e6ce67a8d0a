"""Whether two columns' values look like answers to the same question."""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from pysurvdml._base.labels import as_truth
from pysurvdml._columns.columns import suspect_codes
from pysurvdml._columns.no_answers import says_no_answer
from pysurvdml._harmonising.label_matching import match_labels, plain_letters
from pysurvdml._harmonising.profile import Profile, quantiles
from pysurvdml._harmonising.topics import split_words, word_set

# Many different questions have answers that are made of these words alone.
_SCALE_WORDS = word_set(
    """yes no true false very somewhat strongly slightly fairly quite extremely moderately mostly
    completely tend never rarely seldom sometimes often usually always once twice daily weekly
    monthly every excellent good vgood fair poor bad low medium middle high higher lower better
    worse same support oppose favour favor selected agree disagree approve disapprove satisfied
    dissatisfied likely unlikely important unimportant checked unchecked confident concerned
    interested worried happy unhappy easy difficult neutral neither nor not none some several most
    all any few little lot great deal much more less than too at a an the to of or and about other
    sure unsure day days week month year times time hr hrs hour hours trust amount only just"""
)
# A label of one of these kinds is all but certain to belong to a scale, whatever follows.
_DEGREES = word_set("very somewhat strongly slightly fairly extremely moderately neither")
_NEGATIONS = word_set("no not non never without un")
_SEXES = {"man": "male", "men": "male", "woman": "female", "women": "female"}
_MOST_LABELS = 100
_FEWEST_VALUES = 15  # Fewer distinct numbers may be any rating or code.


class Agreement(IntEnum):
    """How well two columns' values agree."""

    NONE = 0
    COMMON = 1  # As those of many questions would: the same scale, or the same few codes.
    DISTRIBUTION = 2  # Numbers with a similar distribution.
    MOST_LABELS = 3  # Labels that tell which question was asked.
    ALL_LABELS = 4


@dataclass(frozen=True)
class Content:
    """What a column holds, without its codes for no answer."""

    profile: Profile

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each label's share. It is empty unless the column holds a few categories."""
        each = self.profile
        if each.kind != "category" or len(each.values) > _MOST_LABELS or each.is_numeric:
            return {}
        pairs = zip(each.labels, each.shares.tolist(), strict=True)
        return {label: share for label, share in pairs if not says_no_answer(label)}

    @cached_property
    def by_key(self) -> dict[str, str]:
        keys = ((plain_letters(label), label) for label in self.shares)
        return {_SEXES.get(key, key): label for key, label in keys}

    @cached_property
    def initials(self) -> set[str]:
        return {key[:1] for key in self.by_key}

    @cached_property
    def words(self) -> dict[str, frozenset[str]]:
        return {label: frozenset(split_words(label)) for label in self.shares}

    @cached_property
    def telling_words(self) -> frozenset[str]:
        return frozenset().union(*self.words.values()) - _SCALE_WORDS

    @cached_property
    def codes(self) -> frozenset[float]:
        """Its few numbers, or the codes behind its labels. Yes and no count as 1 and 0."""
        if self.profile.is_numeric:
            few = len(self._answers[0]) < _FEWEST_VALUES
            return frozenset(self._answers[0].tolist() if few else ())
        truths = {as_truth(label) for label in self.shares}
        if truths == {0, 1}:
            return frozenset({0, 1})
        return frozenset(self.profile.level_codes.values())

    @cached_property
    def percentiles(self) -> list[float]:
        """The 5th, 25th, 50th, 75th and 95th, if it has many distinct numbers."""
        numbers, shares = self._answers
        if len(numbers) < _FEWEST_VALUES or not self.profile.is_numeric:
            return []
        return quantiles(numbers, shares, (0.05, 0.25, 0.5, 0.75, 0.95)).tolist()

    @cached_property
    def _answers(self) -> tuple[np.ndarray, np.ndarray]:
        numbers = self.profile.numbers
        is_answer = np.isfinite(numbers) & ~np.isin(numbers, suspect_codes(numbers))
        return numbers[is_answer], self.profile.shares[is_answer]


def agreement(one: Content, other: Content) -> Agreement:
    """The strongest sign, in the values alone, that two columns are one variable."""
    if one.shares and other.shares and (found := _label_agreement(one, other)):
        return found
    if one.percentiles and other.percentiles:
        first, second = one.percentiles, other.percentiles
        width = max(first[-1] - first[0], second[-1] - second[0])
        distance = max(abs(a - b) for a, b in zip(first, second, strict=True))
        return Agreement.DISTRIBUTION if distance < 0.25 * width else Agreement.NONE
    if one.shares and other.shares and not one.codes == other.codes == {0, 1}:
        return Agreement.NONE  # Equal codes say nothing where the labels differ.
    shared_codes = len(one.codes & other.codes)
    is_common = shared_codes >= max(2, 0.75 * max(len(one.codes), len(other.codes)))
    return Agreement.COMMON if is_common else Agreement.NONE


def _label_agreement(one: Content, other: Content) -> Agreement:
    fewer, more = sorted((len(one.shares), len(other.shares)))
    # Most of both lists must match; or most of the shorter, where the longer splits some answers.
    needed = max(2.0, min(0.6 * more, max(3.0, 0.75 * fewer, 0.4 * more)))
    if fewer < needed:
        return Agreement.NONE
    partners = _partners(one, other, needed)
    if len(partners) < needed:
        return Agreement.NONE
    telling = [label for label in partners if _is_telling(label, one.words[label])]
    # Half of the sum of the differences in shares is the total variation distance.
    distance = sum(abs(one.shares[a] - other.shares[b]) for a, b in partners.items()) / 2
    if len(telling) < max(2, len(partners) / 2) or distance > 0.5:
        return Agreement.COMMON
    return Agreement.ALL_LABELS if len(partners) == more else Agreement.MOST_LABELS


def _partners(one: Content, other: Content, needed: float) -> dict[str, str]:
    """The labels that say the same, or of which one says a little more: "Own", "Own outright"."""
    partners = {one.by_key[key]: other.by_key[key] for key in one.by_key if key in other.by_key}

    def unmatched() -> tuple[list[str], list[str]]:
        mine = [label for label in one.shares if label not in partners]
        return mine, [label for label in other.shares if label not in partners.values()]

    may_be_shortened = sum(key[:1] in other.initials for key in one.by_key) >= needed
    if len(partners) == min(len(one.shares), len(other.shares)):
        return partners
    if may_be_shortened:
        partners |= match_labels(*unmatched()).sure
    if not one.telling_words.isdisjoint(other.telling_words):
        mine, theirs = unmatched()
        for label in mine:
            alike = [each for each in theirs if _one_extends(one.words[label], other.words[each])]
            if alike and not any(char.isdigit() for char in label):
                partners[label] = alike[0]
                theirs.remove(alike[0])
    return partners


def _one_extends(one: frozenset[str], other: frozenset[str]) -> bool:
    short, long = sorted((one, other), key=len)
    return bool(short - _SCALE_WORDS) and short <= long and _NEGATIONS.isdisjoint(long - short)


def _is_telling(label: str, words: frozenset[str]) -> bool:
    """Whether a label hints at its question, as "Widowed" or "18-24" does and "Often" does not."""
    if as_truth(label) is not None or not _DEGREES.isdisjoint(words):
        return False
    has_large_number = re.search(r"[0-9]{2}", label) is not None
    return bool(words - _SCALE_WORDS) or has_large_number
