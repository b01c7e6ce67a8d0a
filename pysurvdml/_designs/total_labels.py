"""What labels say about totals: their words, their indentation, and bands that hold others."""

import math
import re
from collections.abc import Iterator, Sequence

from pysurvdml._base.labels import plain

# These seldom name anything but a total, so a row that has one and does not add up is refused.
_TOTAL = re.compile(
    r"\b(sub-?|grand ?)?(totals?|totale?s?|totaux|totaal|totalt|insgesamt|zusammen|gesamt|summe"
    r"|ogółem|razem|celkem|spolu|yhteensä|i alt|összesen|ukupno|skupaj|toplam|σύνολο|всего|итого"
    r"|both sexes|all (ages|persons|people|categories))\b|[合总總小][计計]|総[数計]|합계"
)
# These may also name an ordinary answer, so they only lend weight to the arithmetic.
_PERHAPS_TOTAL = re.compile(
    r"\b(all|both|overall|sum|tot|persons|people|everyone|ensemble|tous|toutes|todos|todas|ambos"
    r"|tutti|alle|alla|kaikki)\b|^_?t$|^[計计계]$|^$"
)
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_BELOW = re.compile(r"<(?!=)|under|less than|below|unter|moins de|menos de|_lt")
_UP_TO = re.compile(r"<=|≤|up to|(and|or) (under|less|younger)")
_ABOVE = re.compile(r"\+|>|≥|over|more|older|above|plus|mehr|älter|más|_ge")


def names_a_total(label: str) -> bool:
    return _TOTAL.search(_key(label)) is not None


def may_name_a_total(label: str) -> bool:
    """A blank label may too: pivot tables and SQL leave their totals unnamed."""
    return names_a_total(label) or _PERHAPS_TOTAL.search(_key(label)) is not None


def _key(label: str) -> str:
    return " ".join(plain(label).casefold().split())


def indented_under(labels: Sequence[str]) -> Iterator[tuple[int, list[int]]]:
    """Each label that deeper ones follow, with the innermost of those."""
    depths = [len(label) - len(label.lstrip(" \t\u00a0\u2003\u3000.·-\u2013")) for label in labels]
    opens = [depths[i] < depths[i + 1] for i in range(len(labels) - 1)] + [False]
    for parent in (i for i in range(len(labels)) if opens[i]):
        end = parent + 1
        while end < len(labels) and depths[end] > depths[parent]:
            end += 1
        yield parent, [i for i in range(parent + 1, end) if not opens[i]]


def nested_bands(labels: Sequence[str]) -> Iterator[tuple[int, list[int]]]:
    """Each band, such as "15-64" or "65+", that holds others, with the narrowest of those."""
    bands = {i: band for i, label in enumerate(labels) if (band := _band(label))}
    if len(bands) < len(labels) / 2:
        return
    inside: dict[int, list[int]] = {}
    for outer, (low, high) in bands.items():
        if low < high:
            inside[outer] = [
                i
                for i, band in bands.items()
                if low <= band[0] and band[1] <= high and band != (low, high)
            ]
    for outer, inner in inside.items():
        if inner:
            yield outer, [i for i in inner if not inside.get(i)]


def _band(label: str) -> tuple[float, float] | None:
    """The least and the greatest value that a label covers."""
    text = _key(label)
    numbers = [float(number) for number in _NUMBER.findall(re.sub(r",(?=\d{3})", "", text))]
    if len(numbers) == 2 and numbers[0] < numbers[1]:
        if not re.search(r"\d\W*(-|\u2013|\u2014|to|bis|à|a|tot)(\W|under|unter)*\d", text):
            return None
        return numbers[0], numbers[1] - 1e-9 if _BELOW.search(text) else numbers[1]
    if len(numbers) != 1:
        return None
    if _UP_TO.search(text):
        return 0, numbers[0]
    if _BELOW.search(text):
        return 0, numbers[0] - 1e-9
    if re.search(r"(>|over|more than|above)\W*\d", text) and not re.search(">=", text):
        return numbers[0] + 1e-9, math.inf
    return numbers[0], math.inf if _ABOVE.search(text) else numbers[0]
