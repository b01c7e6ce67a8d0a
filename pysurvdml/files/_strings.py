"""Small questions about many texts at once, in Arrow. A null is passed over."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Texts: TypeAlias = pa.ChunkedArray

_PROBE = 100  # A property that all texts must have is tried on this many first.


def without(texts: Texts, missing: list[str] | tuple[str, ...]) -> Texts:
    return masked(texts, pc.is_in(texts, pa.array(missing))) if missing else texts


def masked(texts: Texts, where: pa.ChunkedArray) -> Texts:
    return pc.if_else(where, pa.scalar(None, pa.string()), texts) if any_of(where) else texts


def try_cast(texts: Texts, kind: pa.DataType) -> pa.ChunkedArray | None:
    try:
        return texts.cast(kind)
    except pa.ArrowInvalid:
        return None


def holds(texts: Texts, character: str) -> bool:
    """Whether any text has the character. A look at the raw bytes is a quick way to a no."""
    first = character.encode()[0]
    return any(
        (_raw_bytes(chunk) == first).any()
        and (
            (character.isascii() and not chunk.null_count)
            or any_of(pc.match_substring(chunk, character))
        )
        for chunk in texts.chunks
    )


def all_between(texts: Texts, low: str, high: str) -> bool:
    """True only if the texts have no character outside this range of ASCII."""
    raws = map(_raw_bytes, texts.chunks)
    return all(ord(low) <= raw.min() and raw.max() <= ord(high) for raw in raws if len(raw))


def trimmed(texts: Texts) -> Texts:
    return texts if all_between(texts, "!", "~") else pc.utf8_trim_whitespace(texts)


def matches(texts: Texts, pattern: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(texts, f"^({pattern})$")


def all_match(texts: Texts, pattern: str) -> bool:
    parts = (texts[:_PROBE], texts[_PROBE:])
    return all(pc.all(matches(part, pattern), min_count=0).as_py() for part in parts if len(part))


def any_of(flags: pa.ChunkedArray) -> bool:
    return bool(pc.any(flags).as_py())


def count_distinct(texts: Texts) -> int:
    return pc.count_distinct(texts).as_py()


def may_equal(texts: Texts, text: str) -> bool:
    """False only if no text is this one."""
    if text and not holds(texts, text[0]):
        return False
    return any((np.diff(_bounds(chunk)) == len(text.encode())).any() for chunk in texts.chunks)


def has_leading_zero(texts: Texts) -> bool:
    """Whether any text starts with a zero and another digit."""
    for chunk in texts.chunks:
        chunk = chunk.drop_null() if chunk.null_count else chunk
        raw, bounds = _raw_bytes(chunk), _bounds(chunk)
        starts = (bounds[:-1] - bounds[0])[np.diff(bounds) > 1]
        seconds = raw[starts[raw.take(starts) == ord("0")] + 1]
        if ((seconds >= ord("0")) & (seconds <= ord("9"))).any():
            return True
    return False


def _bounds(chunk: pa.StringArray) -> np.ndarray:
    """The byte at which each text starts, and the one at which the last ends."""
    if not len(chunk):
        return np.zeros(1, np.int32)
    return np.frombuffer(chunk.buffers()[1], np.int32, len(chunk) + 1, 4 * chunk.offset)


def _raw_bytes(chunk: pa.StringArray) -> np.ndarray:
    """The texts end to end, without a copy. A null may have left its bytes there."""
    bounds = _bounds(chunk)
    return np.frombuffer(chunk.buffers()[2] or b"", np.uint8)[bounds[0] : bounds[-1]]
