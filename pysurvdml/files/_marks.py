"""What is written among numbers: percent signs, footnote marks, symbols and lists of answers.

The patterns mean the same to Python and to Arrow.
"""

import re

SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"  # 0 to 9.
# What statistical offices print in place of a count that is nil, suppressed or not available.
SYMBOL = (
    "[-\u2010-\u2015\u2212]{1,2}|[.]{2,3}|[. ]{3}|[\u2026\u00b7\u2022/xXFNSDcz~]|:( ?[a-z]{1,2})?"
    r"|[*]{1,5}|\[[a-z]{1,3}\]|\([A-Z]{1,2}\)|n[.]?p[.]?|n[.]a[.]|[Nn]il|< ?(3|5|10)"
)
PERCENT_SIGN = " ?%"
FOOTNOTE_MARK = (
    f" ?([*\u2020\u2021]{{1,3}}|[{SUPERSCRIPTS}]+[)\u207e]?"
    r"|\[([Nn]ote )?[0-9a-z]{1,2}\]|\([a-z]{1,2}\))| [0-9]\)| ?\([0-9]\)"
)
# Letters that flag a figure as provisional, estimated and so on. Elsewhere they could be units.
QUALITY_FLAG = " ?[Erp]| [bcdefnprsuz]{1,3}"

_ONE_OR_TWO_CODES = re.compile(r"(0|[1-9][0-9]?)(?:,([1-9][0-9]?))?")
_CODES_FOR_OTHER = {77, 88, 95, 96, 97, 98, 99}


def may_be_ticked_codes(texts: list[str]) -> bool:
    """Whether a column's distinct texts, such as "2" and "1,3", could be select-all answers.

    Real decimals soon show a value that no list has, such as 2,2 or 1,05. Failing that, lists are
    told by their codes, which run from about 1 with few left out, or are written in rising order.
    """
    alone, pairs = set(), []
    for text in texts:
        found = _ONE_OR_TWO_CODES.fullmatch(text)
        if not found or found[1] == found[2]:
            return False
        if found[2]:
            pairs.append((int(found[1]), int(found[2])))
        else:
            alone.add(int(found[1]))
    firsts, seconds = {first for first, _ in pairs}, {second for _, second in pairs}
    are_halves = seconds == {5} and len(pairs) > 2
    are_fractions = 0 in firsts and not seconds <= alone
    if not pairs or len(texts) == 1 or are_halves or are_fractions:
        return False
    codes = (alone | firsts | seconds) - _CODES_FOR_OTHER
    are_rising = all(first < second for first, second in pairs)
    return max(codes, default=0) <= 2 * len(codes) or (are_rising and bool(alone))
