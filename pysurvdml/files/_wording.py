"""What a value label says: that there is no answer, or an amount."""

import re
from collections import Counter

from pysurvdml._columns.no_answers import says_no_answer
from pysurvdml.files._table import Code, Labels

_TREND = re.compile(r"improv|increas|gr[eo]w|\brose\b|same|stable|unchanged|accept", re.IGNORECASE)
_CODE_IN_FRONT = re.compile(r"^[\[(]?-?[0-9]+([\])]|[.:=]| -)?\s+")
_NUMBER = re.compile(r"(?:(?<![\w.])-)?[0-9]+(?:\.[0-9]+)?")
_OPEN_ENDED = re.compile(r"\b(than|over|under|above|below)\b|[<>]", re.IGNORECASE)
_WORDS_OF_AMOUNT = frozenset(
    """or and at least most more less fewer than over under above below up plus older younger
    higher lower greater later earlier before after top bottom topcoded code coded age aged old of
    year years yr yrs month months week weeks day days hour hours minute minutes time times percent
    oder und mehr älter jahr jahre ou et ans o y más años""".split()  # noqa: SIM905
)
_LONGEST_LABEL = 200


def no_answer_codes(labels: Labels) -> list[Code]:
    """The codes whose label, seen beside the others, says that there is no answer."""
    words = {code: _without_code(label) for code, label in labels.items()}
    # Denmark is among other countries, and a business that declined among ones that grew.
    has_countries = any(
        re.fullmatch("[A-Z]{2}", word) and word not in ("DK", "NA", "RF", "NO")
        for word in words.values()
    )
    has_trends = any(map(_TREND.search, words.values()))

    def says_none(word: str) -> bool:
        if word.upper() in ("DK", "NA"):
            return not has_countries
        if word.lower() in ("decline", "declined"):
            return not has_trends
        return says_no_answer(word)

    return [code for code, word in words.items() if says_none(word)]


def amount_codes(labels: Labels) -> set[Code]:
    """The codes whose label spells that number: "18", "2 children", "97 or older"."""
    rests = {code: _beside_code(label, code) for code, label in labels.items()}
    # A unit follows several numbers. In "1 Male" and "Region 1", the words are no unit.
    units = Counter(
        rest.removesuffix("s")
        for code, rest in rests.items()
        if rest and re.match(r"[0-9]+\+? ", labels[code])
    )
    return {
        code
        for code, rest in rests.items()
        if rest == "" or (rest and units[rest.removesuffix("s")] > 1)
    }


def numbers_in(label: str) -> list[float]:
    """The numbers that a label mentions, apart from a code in front of it."""
    return list(map(float, _NUMBER.findall(_without_remark(_without_code(label)))))


def _beside_code(label: str, code: Code) -> str | None:
    """The label's words that are not about amounts; None unless its number is the code."""
    text = _without_remark(label[:_LONGEST_LABEL])
    numbers = _NUMBER.findall(text)
    if isinstance(code, str) or not numbers or re.match(r"0[0-9]", numbers[-1]):
        return None
    slack = 1 if _OPEN_ENDED.search(text) else 0  # 97 may be "More than 96".
    if any(abs(float(number) - code) > slack for number in numbers):
        return None
    words = re.findall(r"[^\W\d]+", text.lower())
    return " ".join(word for word in words if word not in _WORDS_OF_AMOUNT)


def _without_code(label: str) -> str:
    """Some archives repeat the code in front, as in "-9. Refused"."""
    return _CODE_IN_FRONT.sub("", label[:_LONGEST_LABEL].strip()).replace("_", " ")


def _without_remark(label: str) -> str:
    """Without thousands marks, or a bracket such as that of "90 (90+ in 1980)"."""
    return re.sub(r"(?<=[0-9]),(?=[0-9]{3}\b)|(?<=.)\([^()]*[0-9][^()]*\)", "", label)
