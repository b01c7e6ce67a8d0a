"""What the text of one cell is: a number, a figure with a mark, or a blank."""

import re
import string
import unicodedata

from pysurvdml.files import _marks

MISSING_NUMBER = (
    *("", "na", "n/a", "#na", "#n/a", "<na>", "nan", "null", "null!", "#null", "#null!", "\\n"),
    *(f".{letter}" for letter in ("", "_", *string.ascii_lowercase)),
)
OTHER_MARK = {".": ",", ",": "."}
# The patterns mean the same to Python and to Arrow. `NUMBER` has one for each decimal mark.
_INDIAN_GROUPING = {".": "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}", ",": ""}  # As in 12,34,567.
NUMBER = {
    mark: (
        f"[-+\u2212]?((([0-9]+|[1-9][0-9]{{0,2}}([{other} '\u2019][0-9]{{3}})+"
        f"{_INDIAN_GROUPING[mark]})([{mark}][0-9]*)?"
        f"|[{mark}][0-9]+)([eE][-+]?[0-9]+)?|(?i:inf(inity)?))"
    )
    for mark, other in OTHER_MARK.items()
}
ANY_NUMBER = "|".join(NUMBER.values())
_SIGNS = f"{_marks.PERCENT_SIGN}|{_marks.FOOTNOTE_MARK}|{_marks.QUALITY_FLAG}"
FIGURE = re.compile(f"({ANY_NUMBER})({_SIGNS})?|{_marks.SYMBOL}")
UNUSUAL_SPACES = "\u00a0\u2007\u2008\u2009\u200a\u202f"  # No-break and thin ones.


def tidy_text(text: str) -> str:
    """Trim a value, and spell its accents and spaces in one way."""
    if text.isascii():
        return text.strip()
    text = re.sub("[\u200b\ufeff]", "", re.sub(f"[{UNUSUAL_SPACES}]", " ", text))
    full_width_number = re.fullmatch(r"[\s\uff0b-\uff0e\uff10-\uff19]+", text)
    return unicodedata.normalize("NFKC" if full_width_number else "NFC", text).strip()


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return bool(re.fullmatch(ANY_NUMBER, tidy_text(text)))


def is_figure(text: str) -> bool:
    """Whether the text is a number, with any mark after it, or a symbol such as a dash.

    A letter that may stand for a number, such as "x" or "F", does not count.
    """
    return not text.strip().isalpha() and bool(FIGURE.fullmatch(tidy_text(text)))


def fits_among_figures(text: str) -> bool:
    """Whether a column of counts could hold the text."""
    return is_blank(text) or bool(FIGURE.fullmatch(tidy_text(text)))


def is_blank(text: str) -> bool:
    """Whether the text means "missing" among numbers."""
    return text.strip().lower() in MISSING_NUMBER
