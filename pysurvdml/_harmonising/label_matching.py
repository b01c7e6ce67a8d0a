"""Guessing which labels say the same thing. Every word and number of both must be accounted for."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations

Words = tuple[str, ...]

_MOST_WORDS = 12  # Longer labels must have the same words.
_LONGEST = 300  # In characters. A longer text is no label.
_MOST_REORDERED = 4
_MOST_PAIRS = 250_000
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^\(?\d+(\s*[.):=])\s*(?=[^\W\d])", ""),  # The code in "1. Male".
        (r"['\u2019]", ""),
        (r"[\u2010-\u2015\u2212]", "-"),
        (r"(?<=\d),(?=\d{3}\b)", ""),
        (r"(?<=\d)k\b", "000"),
        (r"\b(north|south)(east|west)", r"\1 \2"),
        (r"\+|>=|\b(or|and|&) (more|over|older|above|higher|up)\b|\bplus\b|\bat least\b", "≥"),
        (r"<=|\b(or|and) (less|fewer|under|younger|below|lower)\b|\bup to\b|\bat most\b", "≤"),
        (r"\b(under|below|(less|fewer|younger) than)\b", "<"),
        (r"\b(over|above|(more|older|greater) than)\b", ">"),
        (r"(^|(?<=to )|(?<=[(\[,=]))-(?=\d)|(?<=\s)-(?=\d)(?<!\d\s-)|-$", "\u2212"),
    )
]
_QUANTITY = re.compile(r"\u2212?\d+(?:\.\d+)?|[<>≤≥\u2212]")
_INTERVAL = re.compile(r"([(\[])[^,]*\d[^,]*,[^,]*([)\]])")
_FILLERS = frozenset({"the", "of", "and", "or"})
_RANGE_FILLERS = _FILLERS | {"to", "through", "between", "age", "aged", "years", "yrs", "old"}
_DIRECTED = frozenset({"than", "to", "from", "then", "but", "before", "after"})  # Order matters.
_NEGATIONS = frozenset({"no", "not", "non", "never", "without", "dont"})


@dataclass(frozen=True)
class _ParsedLabel:
    words: Words  # A word that ends in a full stop keeps it.
    quantities: Words  # Numbers in their order, and then the signs that qualify them.
    letters: str


@dataclass(frozen=True)
class LabelMatches:
    """`sure` is one to one. `doubtful` has the candidates of the labels that are left."""

    sure: dict[str, str]
    doubtful: dict[str, list[str]]


def match_labels(
    labels: Sequence[str], targets: Sequence[str], taken: Sequence[str] = ()
) -> LabelMatches:
    """Pair labels with targets. The `taken` ones have partners, but can still cast doubt."""
    sure: dict[str, str] = {}
    doubtful: dict[str, list[str]] = {}
    if len(labels) * (len(targets) + len(taken)) > _MOST_PAIRS:
        return LabelMatches(sure, doubtful)
    offered = {target: _read(target) for target in (*targets, *taken)}
    best: dict[str, tuple[int, list[str]]] = {}
    claims: dict[str, list[int]] = {}
    for label in labels:
        parsed = _read(label)
        ranks = {name: rank for name, other in offered.items() if (rank := _rank(parsed, other))}
        if ranks:
            closest = min(ranks.values())
            best[label] = closest, [name for name, rank in ranks.items() if rank == closest]
            for name in best[label][1]:
                claims.setdefault(name, []).append(closest)
    for label, (closest, (first, *others)) in best.items():
        contested = sum(rank <= closest for rank in claims[first]) > 1
        if others or contested or first in taken:
            doubtful[label] = [first, *others]
        else:
            sure[label] = first
    return LabelMatches(sure, doubtful)


def plain_letters(label: str) -> str:
    """A label without its case, accents, spaces and punctuation."""
    parsed = _read(label)
    return parsed.letters + " ".join(parsed.quantities)


def same_words(first: Words, second: Words) -> bool:
    """Whether the words agree in order, allowing for abbreviations and initials."""
    if not (first and second):
        return not (first or second)
    for short, long in ((first, second), (second, first)):
        if _shortens(short[0], long[0]) and same_words(short[1:], long[1:]):
            return True
        initials = short[0].rstrip(".")
        spelt = "".join(word[0] for word in long[: len(initials)])
        is_initials = len(initials) > 1 and initials == spelt and initials not in _NEGATIONS
        if is_initials and same_words(short[1:], long[len(initials) :]):
            return True
    return False


@lru_cache(maxsize=20_000)
def _read(label: str) -> _ParsedLabel:
    if len(label) > _LONGEST:
        return _ParsedLabel((), (label,), "")
    text = unicodedata.normalize("NFKD", label).casefold()
    text = " ".join(re.sub("[\u0300-\u036f]", "", text).split())
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    found = _QUANTITY.findall(text)
    numbers = [each for each in found if each[-1].isdigit()]
    signs = [each for each in found if not each[-1].isdigit()]
    if interval := _INTERVAL.fullmatch(text):  # R's (18,25] is not 18-25.
        signs += interval.groups()
    words = [word for word in "".join(map(_spaced, text)).split() if word != "."]
    fillers = _RANGE_FILLERS if len(found) > 1 else _FILLERS
    if numbers or len(words) > 1:
        words = [word for word in words if word.rstrip(".") not in fillers]
    currencies = {char for char in text if unicodedata.category(char) == "Sc"}
    letters = "".join(words).replace(".", "")
    return _ParsedLabel(tuple(words), (*numbers, *signs, *sorted(currencies)), letters)


def _spaced(char: str) -> str:
    """Only letters stay, with the marks that some scripts write vowels as, and full stops."""
    return char if unicodedata.category(char)[0] in "LM" else ". " if char == "." else " "


def _rank(first: _ParsedLabel, second: _ParsedLabel) -> int | None:
    """1 for the same letters, 2 for the same words in another order, 3 for abbreviations."""
    if first.quantities != second.quantities or not (first.letters or first.quantities):
        return None
    if first.letters == second.letters:
        return 1
    one, other = first.words, second.words
    if len(one) == len(other) and _DIRECTED.isdisjoint(one):
        one, other = _bind_negations(one), _bind_negations(other)
        if sorted(one) == sorted(other):
            return 2
        alike = sorted(word[0] for word in one) == sorted(word[0] for word in other)
        orders = permutations(other) if alike and len(one) <= _MOST_REORDERED else ()
        if any(all(map(_either_shortens, one, order)) for order in orders):
            return 3
    short = max(len(first.words), len(second.words)) <= _MOST_WORDS
    begin_alike = first.letters[:1] == second.letters[:1]
    return 3 if short and begin_alike and same_words(first.words, second.words) else None


def _bind_negations(words: Words) -> Words:
    """Join each negation to its word, so that no reordering moves it to another."""
    bound: list[str] = []
    for word in words:
        bound.append(f"{bound.pop()} {word}" if bound and bound[-1] in _NEGATIONS else word)
    return tuple(bound)


def _either_shortens(one: str, other: str) -> bool:
    return _shortens(one, other) or _shortens(other, one)


def _shortens(short: str, long: str) -> bool:
    stem, long = short.rstrip("."), long.rstrip(".")
    if long in (stem, stem + "s"):
        return True
    if stem[0] != long[0] or len(stem) >= len(long) or short in _NEGATIONS or not stem.isascii():
        return False
    if long.startswith(stem):  # But Niger is not Nigeria, nor high highest.
        ending = long.removeprefix(stem)
        whole_word = len(stem) > 4 or ending in ("er", "est", "less")
        return short.endswith(".") or not whole_word
    letters = iter(long)  # Such as Mtn or Govt.
    contracted = stem[-1] == long[-1] and len(stem) <= min(4, len(long) - 3)
    return contracted and stem[-2] not in "aeiou" and all(letter in letters for letter in stem)
