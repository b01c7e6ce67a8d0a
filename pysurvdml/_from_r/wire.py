"""Plain values to and from R's serialization format, by the rules of `_bridge/convert.py`.

The format is described under "Serialization Formats" in the R Internals manual. Numbers cross as
their bits, so none is rounded.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysurvdml._bridge.convert import as_vector
from pysurvdml.files._r_objects import Kind, RObject, unserialize

_HEADER = b"X\n" + struct.pack(">3i", 2, 0x040000, 0x020300)  # The format, and R's versions.
_SYMBOL, _STRING, _NULL = 1, 9, 254
_HAS_CLASS, _HAS_ATTRIBUTES, _HAS_TAG, _IS_UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 15
_KINDS = {"b": Kind.LOGICAL, "i": Kind.INTEGER, "f": Kind.DOUBLE}


@dataclass(frozen=True)
class Classed:
    """A named list with an S3 class, which tells the R package what to make of it."""

    name: str
    content: Mapping[str, Any]


def dumps(value: Any) -> bytes:
    """What R's `unserialize` reads as this value."""
    return b"".join([_HEADER, *_item(value)])


def loads(content: bytes, hold: Callable[[int], Any]) -> Any:
    """What R's `serialize` wrote. `hold` gets the number of each value that stays in R."""
    return _plain(unserialize(content, None), hold)


def _plain(value: RObject | None, hold: Callable[[int], Any]) -> Any:
    """Numbers become arrays, text a list, and a list a dict if it has names."""
    if value is None:
        return None
    if value.kind == Kind.CHARACTER:
        return value.values
    if value.kind == Kind.LIST:
        if "opaque" in value.attribute("class"):
            return hold(int(value.values[0].values[0]))
        items = [_plain(item, hold) for item in value.values]
        is_named = "names" in value.attributes
        return dict(zip(value.attribute("names"), items, strict=True)) if is_named else items
    numbers = value.values.astype(bool) if value.kind == Kind.LOGICAL else value.values
    shape = value.attribute("dim")
    return numbers.reshape(shape, order="F") if len(shape) else numbers


def _item(value: Any, attributes: Mapping[str, Any] | None = None) -> Iterator[bytes]:
    attributes = dict(attributes or {})
    if hasattr(value, "as_r"):
        value = value.as_r()
    if value is None:
        yield _integers(_NULL)
    elif isinstance(value, Classed):
        yield from _item(value.content, {"class": value.name})
    elif isinstance(value, Mapping):
        names = {"names": [str(name) for name in value]} if value else {}
        yield from _vector(Kind.LIST, list(value.values()), names | attributes)
    elif (vector := as_vector(value)) is None:
        yield from _vector(Kind.LIST, list(value), attributes)
    elif isinstance(vector, list):
        yield from _vector(Kind.CHARACTER, vector, attributes)
    else:
        shape = {"dim": vector.shape} if vector.ndim > 1 else {}
        yield from _vector(_KINDS[vector.dtype.kind], vector.ravel("F"), shape | attributes)


def _vector(kind: Kind, values: Any, attributes: Mapping[str, Any]) -> Iterator[bytes]:
    flags = (_HAS_ATTRIBUTES if attributes else 0) | (_HAS_CLASS if "class" in attributes else 0)
    yield _integers(kind | flags, len(values))
    if kind == Kind.LIST:
        for value in values:
            yield from _item(value)
    elif kind == Kind.CHARACTER:
        yield from map(_string, values)
    else:
        yield np.asarray(values, ">f8" if kind == Kind.DOUBLE else ">i4").tobytes()
    if attributes:
        for name, value in attributes.items():
            yield _integers(Kind.PAIRLIST | _HAS_TAG, _SYMBOL) + _string(name)
            yield from _item(value)
        yield _integers(_NULL)


def _string(text: str) -> bytes:
    encoded = text.encode(errors="replace")
    return _integers(_STRING | _IS_UTF8, len(encoded)) + encoded


def _integers(*values: int) -> bytes:
    return struct.pack(f">{len(values)}i", *values)
