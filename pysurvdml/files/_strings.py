"""Small questions about many texts at once, in Arrow. A null is passed over."""

import pyarrow as pa
import pyarrow.compute as pc

Texts = pa.ChunkedArray

PROBE = 100  # A property that all texts must have is tried on this many first.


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
    wanted = character.encode()
    return any(
        wanted in chunk.buffers()[2].to_pybytes() and any_of(pc.match_substring(chunk, character))
        for chunk in texts.chunks
        if len(chunk)
    )


def matches(texts: Texts, pattern: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(texts, f"^({pattern})$")


def all_match(texts: Texts, pattern: str) -> bool:
    parts = (texts[:PROBE], texts[PROBE:])
    return all(pc.all(matches(part, pattern), min_count=0).as_py() for part in parts if len(part))


def any_of(flags: pa.ChunkedArray) -> bool:
    return bool(pc.any(flags).as_py())


def count_distinct(texts: Texts) -> int:
    return pc.count_distinct(texts).as_py()
