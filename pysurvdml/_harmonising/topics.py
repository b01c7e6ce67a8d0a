"""Whether two columns' names, or the wordings of their questions, are about the same thing."""

import re
import unicodedata
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from pysurvdml._harmonising.label_matching import Words, same_words


def word_set(text: str) -> frozenset[str]:
    """The words of a list that is written with spaces."""
    return frozenset(text.split())


# The usual names and abbreviations of the background questions that surveys share.
_SYNONYMS = {
    word: usual
    for usual, others in {
        "sex": "gender gendr gndr",
        "age": "old",
        "education": "educ edu schooling educational qualification qualifications",
        "household": "hh hhld hhold",
        "household size": "hhsize",
        "household income": "hhincome hhinc",
        "race": "ethnicity ethnic",
        "marital": "marstat",
        "employment": "empstat",
        "children": "kids",
        "hours": "hrs",
    }.items()
    for word in others.split()
}
# These say how a variable is held or asked, and not what it is.
_DECORATIONS = word_set(
    """q r rs s resp respondent respondents cat category group grp band level status type code
    recode recoded year years yr yrs cm kg n num number many highest completed attained current
    currently what which who how is are was were do does did have has had you your the a an of in
    at on to for and or please select following best describes would say"""
)
# One of these turns a variable into another: a partner's age is not the respondent's.
_QUALIFIERS = word_set(
    """partner partners spouse spouses wife husband mother mothers father fathers parent parents
    child childs head interviewer first last previous past former birth born start started ever
    when not non no un min max youngest oldest log change"""
)
_MOST_WORDS = 4  # In a name that may be abbreviated. Longer texts are written out.
_LONGEST = 300  # In characters. The rest of a question's wording is left out.


class Likeness(IntEnum):
    """How alike two names or wordings are."""

    CONTRASTING = -1  # They share a word but differ in another, as a battery's questions do.
    UNRELATED = 0
    RELATED = 1  # One has all the other's words, and more.
    NEAR = 2  # The same words, shortened or in another order.
    SAME = 3


@dataclass(frozen=True)
class Topic:
    """A column's name, or its question's wording."""

    text: str

    @cached_property
    def words(self) -> Words:
        """The words that say what it is about."""
        words = [
            part for word in split_words(self.text) for part in _SYNONYMS.get(word, word).split()
        ]
        return tuple(dict.fromkeys([word for word in words if word not in _DECORATIONS]))

    @cached_property
    def numbers(self) -> list[int]:
        """Its numbers, but for a question's own number in front, as in Q12_age."""
        text = re.sub(r"^[A-Za-z]{1,2}\d+[\W_]+(?=[^\W\d]{3})", "", self.text[:_LONGEST])
        return [int(number) for number in re.findall(r"\d{1,18}", text)]

    @cached_property
    def letters(self) -> str:
        return "".join(self.words or split_words(self.text))

    @cached_property
    def stems(self) -> frozenset[str]:
        return frozenset(word[:3] for word in self.words)

    @cached_property
    def qualifiers(self) -> frozenset[str]:
        return _QUALIFIERS.intersection(self.words)


def split_words(text: str) -> list[str]:
    """The words of a name such as HHIncome or hh_income, in lower case and without accents."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text[:_LONGEST]))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return re.findall(r"[^\W\d_]+", re.sub("['\u2019]", "", spaced).casefold())


def likeness(one: Topic, other: Topic) -> Likeness:
    """Similar spelling counts for nothing, because a battery's names differ by a letter."""
    if one.letters == other.letters and one.numbers == other.numbers:
        return Likeness.SAME if one.letters or one.numbers else Likeness.UNRELATED
    if not (one.words and other.words):
        return Likeness.UNRELATED
    if one.stems.isdisjoint(other.stems) and one.letters[0] != other.letters[0]:
        return Likeness.UNRELATED
    shorter, longer = sorted((one.words, other.words), key=len)
    stems = one.stems & other.stems
    candidates = [word for word in longer if word[:3] in stems]
    shared = [word for word in shorter if word[:3] in stems and _is_among(word, candidates)]
    are_near = len(shared) == len(longer) or _is_abbreviation(one, other)
    if not (shared or are_near):
        return Likeness.UNRELATED
    differ_in_number = bool(one.numbers and other.numbers) and one.numbers != other.numbers
    if differ_in_number or (one.qualifiers != other.qualifiers and one.letters != other.letters):
        return Likeness.CONTRASTING
    if are_near and one.numbers == other.numbers:
        return Likeness.NEAR
    return Likeness.RELATED if are_near or len(shared) == len(shorter) else Likeness.CONTRASTING


def _is_among(word: str, words: list[str]) -> bool:
    return word in words or any(_is_same_word(word, each) for each in words)


def _is_same_word(one: str, other: str) -> bool:
    """Equal, or the same but for an ending: smoke, smoker and smoking."""
    short, long = sorted((one, other), key=len)
    stem = re.sub(r"(?<=\w{4})(e|es|ed|er|ing|s)$", "", short)
    return short == long or (len(short) > 3 and long.startswith(stem))


def _is_abbreviation(one: Topic, other: Topic) -> bool:
    short, long = sorted((one.letters, other.letters), key=len)
    if short == long:
        return True
    if (
        len(short) < 3
        or long.endswith(short)
        or max(len(one.words), len(other.words)) > _MOST_WORDS
    ):
        return False  # An ending is no abbreviation: employed and unemployed.
    if len(one.words) == len(other.words) == 1 and long.startswith(short):
        return True
    orders = (one.words, other.words), (tuple(sorted(one.words)), tuple(sorted(other.words)))
    return any(
        first[0][0] == second[0][0] and same_words(first, second) for first, second in orders
    )
