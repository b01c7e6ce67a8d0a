"""The words of a formula or a condition: names, numbers, texts and symbols."""

import re
from dataclasses import dataclass

from pysurvdml._base.errors import FormulaError

MOST_CHARACTERS = 100_000

_TOKEN = re.compile(
    r"""(?P<quoted>`(?:\\[`\\]|[^`])++`)
    |(?P<string>"(?:\\.|[^"\\])*+"|'(?:\\.|[^'\\])*+')
    |(?P<number>0[xX][0-9a-fA-F]{1,16}L?|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>(?:(?:base|splines|stats)::)?(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)
    |(?P<symbol>%(?:[A-Za-z]+|[/*])?%|\*\*|//|&&|\|\||<-|[<>=!]=|\S)""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = ("and", "or", "not", "in")
_ESCAPE = re.compile(r"\\(?:[uU]\{([0-9a-fA-F]{1,5})\}|u([0-9a-fA-F]{4})|(['\"\\nt]))")


@dataclass(frozen=True)
class Token:
    """`kind` is quoted, string, number, name, symbol or end."""

    kind: str
    word: str
    start: int
    end: int

    @property
    def content(self) -> str:
        """The word without its quotes and escapes."""
        if self.kind == "quoted":
            return re.sub(r"\\([`\\])", r"\1", self.word[1:-1])
        return _ESCAPE.sub(_unescape, self.word[1:-1]) if self.kind == "string" else self.word

    @property
    def number(self) -> float:
        digits = self.word.removesuffix("L")
        return float(int(digits, 16)) if digits[:2].lower() == "0x" else float(digits)


def tokenize(text: str) -> list[Token]:
    """The tokens, with one of kind `end` last."""
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(
            f"{brief(text)!r} has {len(text):,} characters, past the limit of "
            f"{MOST_CHARACTERS:,}. Compute columns beforehand, or write . for all shared columns."
        )
    tokens = []
    for found in _TOKEN.finditer(text):
        kind = "symbol" if found[0] in _KEYWORDS else str(found.lastgroup)
        tokens.append(Token(kind, found[0], found.start(), found.end()))
        if found[0] in ("'", '"', "`"):  # Unclosed, so the parser stops here.
            break
    return [*tokens, Token("end", "", len(text), len(text))]


def quote(name: str) -> str:
    """A column's name as an expression."""
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def brief(text: str, most: int = 120) -> str:
    """A user's text, cut short for a message."""
    text = text.strip()
    return text if len(text) <= most else text[:most] + "..."


def _unescape(found: re.Match[str]) -> str:
    if code := found[1] or found[2]:
        return chr(int(code, 16)) if not 0xD800 <= int(code, 16) < 0xE000 else found[0]
    return {"n": "\n", "t": "\t"}.get(found[3], found[3])
