"""Fonts for labels in scripts that matplotlib's own font lacks."""

import re
from contextlib import suppress
from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font


def lettering(texts: list[str], stand_ins: dict[str, str]) -> tuple[list[str], list[str]]:
    """The texts as they can be drawn, and the font families that draw them.

    Words that no installed font has become "[1]", "[2]", ..., and are added to `stand_ins`.
    """
    own = _letters(font_manager.findfont(font_manager.FontProperties()))
    needed = {letter for text in texts for letter in text if ord(letter) not in own} - {"\n"}
    families = list(rcParams["font.family"])
    for family, path in _installed() if needed else ():
        if covered := {letter for letter in needed if ord(letter) in _letters(path)}:
            families.append(family)
            if not (needed := needed - covered):
                break
    if not needed:
        return texts, families
    lacking = f"[{re.escape(''.join(needed))}]+"
    words = re.compile(rf"{lacking}(?:[\s…]+{lacking})*")

    def stand_in(match: re.Match[str]) -> str:
        return stand_ins.setdefault(" ".join(match[0].split()), f"[{len(stand_ins) + 1}]")

    return [words.sub(stand_in, text) for text in texts], families


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _installed() -> list[tuple[str, str]]:
    """Each upright family and its file, sans-serif ones first."""
    manager = font_manager.fontManager
    # matplotlib lists the fonts only once, and so misses any that were installed since.
    for path in sorted(
        set(font_manager.findSystemFonts()) - {one.fname for one in manager.ttflist}
    ):
        with suppress(OSError, RuntimeError):  # Such as a font of bitmaps.
            manager.addfont(path)
    files = {
        font.name: font.fname
        for font in manager.ttflist
        # The font of last resort has a box for every letter.
        if font.style == "normal" and font.weight == 400 and "last" not in font.name.lower()
    }
    return sorted(files.items(), key=lambda item: ("Sans" not in item[0], item[0]))
