"""R's serialization format, which saveRDS() and save() write.

The format is described under "Serialization Formats" in the R Internals manual, and defined by
R's serialize.c. Vectors and lists are kept. Functions, environments and the like are passed over,
and nothing is evaluated.
"""

import codecs
import io
import math
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._bridge.convert import NA_INTEGER
from pysurvdml.files._table import read_option


class Kind(IntEnum):
    """R's numbers for the types that are kept."""

    PAIRLIST = 2
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    CHARACTER = 16
    LIST = 19
    RAW = 24


# The other types, by their numbers in serialize.c.
_SYMBOL, _ENVIRONMENT, _STRING, _EXPRESSION, _BYTECODE = 1, 4, 9, 20, 21
_POINTER, _WEAK_REFERENCE, _S4, _ALTREP, _SEEN_BEFORE = 22, 23, 25, 238, 255
_PAIRS = (2, 3, 5, 6, 17)  # Pairlists, functions, promises, calls and dots.
_PRIMITIVES = (7, 8)
_NAMED_ENVIRONMENTS = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment and so on.
_CODE_WITH_ATTRIBUTES, _CODE_SEEN_BEFORE, _CODE_TO_REPEAT = (239, 240), 243, 244
_CODE = (2, 6, *_CODE_WITH_ATTRIBUTES, _CODE_SEEN_BEFORE, _CODE_TO_REPEAT)
# Each item starts with an integer: its type in the lowest byte, and then these flags.
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN1, _IS_UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_LONGEST_SEQUENCE = 10**8  # A few bytes can stand for 1:1e12.


@dataclass
class RObject:
    """A vector or a list. `values` is an array of numbers, or else a list.

    Among texts, NA is None, and one that cannot be decoded stays as bytes.
    """

    kind: int
    values: Any
    attributes: dict[str, Any] = field(default_factory=dict)
    tags: list[str | None] = field(default_factory=list)  # The names in a pairlist.

    def attribute(self, name: str) -> Any:
        """An attribute's values; none if it is absent."""
        found = self.attributes.get(name)
        return found.values if isinstance(found, RObject) else []


def unserialize(content: bytes, encoding: str | None) -> Any:
    """The object in an uncompressed .rds file, or the pairlist of those in an .RData file.

    `encoding` serves the texts that R did not mark, in place of the one that the file records.
    """
    stream = io.BytesIO(content)
    if content.startswith(b"RD"):
        stream.readline()
    form = stream.readline()[:1]
    source = _AsciiSource(stream) if form == b"A" else _BinarySource(stream, form)
    version, _, _ = source.integers(3)
    recorded = source.text(source.integer()).decode() if version == 3 else "utf-8"
    try:
        native = codecs.lookup(encoding or recorded).name
    except LookupError:
        if encoding:
            raise OptionError(f"{read_option('encoding', encoding)} is not known.") from None
        native = "utf-8"
    # Under the C locale R records ASCII, and passes other bytes through as they came.
    return _Parser(source, "utf-8" if native == "ascii" else native).item()


class _BinarySource:
    """The usual big-endian form, X, or the little-endian one, B."""

    def __init__(self, stream: io.BytesIO, form: bytes) -> None:
        self._stream, self._order = stream, ">" if form == b"X" else "<"
        self._integer = struct.Struct(f"{self._order}i")

    def text(self, size: int) -> bytes:
        found = self._stream.read(size)
        if len(found) != size:
            raise EOFError("it ends within a value")
        return found

    def integer(self) -> int:
        return self._integer.unpack(self._stream.read(4))[0]

    def integers(self, count: int) -> np.ndarray:
        return np.frombuffer(self.text(4 * count), f"{self._order}i4").astype(np.int32)

    def doubles(self, count: int) -> np.ndarray:
        bits = np.frombuffer(self.text(8 * count), f"{self._order}i8")
        return bits.astype(np.int64).view(np.float64)  # Every bit is kept, for integer64.

    def raw(self, count: int) -> np.ndarray:
        return np.frombuffer(self.text(count), np.uint8)


class _AsciiSource:
    """The form of `ascii = TRUE`, which has one value on each line."""

    def __init__(self, stream: io.BytesIO) -> None:
        self._stream = stream

    def _line(self) -> bytes:
        if not (line := self._stream.readline()):
            raise EOFError("it ends within a value")
        return line.rstrip(b"\r\n")

    def text(self, size: int) -> bytes:
        # R writes C's escapes, all of which Python knows but for that of a question mark.
        escaped = self._line().replace(b"\\?", b"?")
        return escaped.decode("unicode_escape").encode("latin-1")

    def integer(self) -> int:
        line = self._line()
        return NA_INTEGER if line == b"NA" else int(line)

    def integers(self, count: int) -> np.ndarray:
        return np.array([self.integer() for _ in range(count)], np.int32)

    def doubles(self, count: int) -> np.ndarray:
        words = (self._line().decode().replace("NA", "nan") for _ in range(count))
        return np.array([float.fromhex(w) if "x" in w else float(w) for w in words], np.float64)

    def raw(self, count: int) -> np.ndarray:
        return np.array([int(self._line(), 16) for _ in range(count)], np.uint8)


class _Parser:
    def __init__(self, source: _BinarySource | _AsciiSource, native: str) -> None:
        self._source, self._native = source, native
        self._seen: list[str | None] = []  # Symbols and environments are written once.

    def item(self, flags: int | None = None) -> Any:
        """An `RObject`, a text for a symbol or a string, or None for anything else."""
        source = self._source
        flags = source.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind == _STRING:
            return self._string(flags)
        if kind in _PAIRS:
            return self._pairlist(flags)
        if kind == _SEEN_BEFORE:
            return self._seen[(flags >> 8 or source.integer()) - 1]
        if kind == _SYMBOL:
            self._seen.append(self.item())
            return self._seen[-1]
        if kind == _ALTREP:
            description, state = self.item(), self.item()
            expanded = _expand(description.values[0], state)
            return RObject(expanded.kind, expanded.values, self._attributes())
        if kind == _ENVIRONMENT or kind in _NAMED_ENVIRONMENTS:
            source.integer()
            count = 4 if kind == _ENVIRONMENT else source.integer()
            self._seen.append(None)
            self._items(count)
            return None
        if kind in _CONSTANTS:
            return None
        values = self._values(kind)
        return RObject(kind, values, self._attributes() if flags & _HAS_ATTRIBUTES else {})

    def _items(self, count: int) -> list[Any]:
        return [self.item() for _ in range(count)]

    def _values(self, kind: int) -> Any:
        source = self._source
        if kind in (Kind.LOGICAL, Kind.INTEGER):
            return source.integers(source.integer())
        if kind == Kind.DOUBLE:
            return source.doubles(source.integer())
        if kind == Kind.COMPLEX:
            return source.doubles(2 * source.integer()).view(np.complex128)
        if kind == Kind.RAW:
            return source.raw(source.integer())
        if kind in (Kind.CHARACTER, Kind.LIST, _EXPRESSION):
            return self._items(source.integer())
        if kind in (_POINTER, _WEAK_REFERENCE):  # Each data.table has a pointer to itself.
            self._seen.append(None)
            self._items(2 if kind == _POINTER else 0)
        elif kind in _PRIMITIVES:
            source.text(source.integer())
        elif kind == _BYTECODE:
            source.integer()
            self._skip_bytecode()
        elif kind != _S4:
            raise ValueError(f"{kind} is no type of R's")
        return []

    def _string(self, flags: int) -> str | bytes | None:
        size = self._source.integer()
        if size == -1:
            return None
        text = self._source.text(size)
        if flags & _IS_LATIN1:
            with suppress(UnicodeDecodeError):  # R takes latin1 to mean Windows-1252.
                return text.decode("cp1252")
            return text.decode("latin-1")
        try:
            return text.decode("utf-8" if flags & _IS_UTF8 else self._native)
        except UnicodeDecodeError:
            return text

    def _pairlist(self, flags: int) -> RObject:
        pairs = RObject(Kind.PAIRLIST, [])
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            pairs.tags.append(self.item() if flags & _HAS_TAG else None)
            pairs.values.append(self.item())
            flags = self._source.integer()
        if (last := self.item(flags)) is not None:  # A pair may end in a value, not in NULL.
            pairs.tags.append(None)
            pairs.values.append(last)
        return pairs

    def _attributes(self) -> dict[str, Any]:
        pairs = self.item()
        return {} if pairs is None else dict(zip(pairs.tags, pairs.values, strict=True))

    def _skip_bytecode(self) -> None:
        """Pass over a compiled function, which a workspace may hold beside the data."""
        self.item()
        for _ in range(self._source.integer()):
            kind = self._source.integer()
            if kind == _BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_code(kind)

    def _skip_code(self, kind: int) -> None:
        while kind in _CODE:
            if kind == _CODE_SEEN_BEFORE:
                self._source.integer()
                return
            if kind == _CODE_TO_REPEAT:
                _, kind = self._source.integers(2)
            self._items(2 if kind in _CODE_WITH_ATTRIBUTES else 1)
            self._skip_code(self._source.integer())
            kind = self._source.integer()
        self.item()


def _expand(name: str, state: RObject) -> RObject:
    """The plain form of a vector that R stored in a short one (an ALTREP class)."""
    if name in ("compact_intseq", "compact_realseq"):
        length, start, step = state.values
        if length > _LONGEST_SEQUENCE:
            raise DataError(f"It has a sequence past the limit of {_LONGEST_SEQUENCE:,} values.")
        values = start + step * np.arange(length)
        if name == "compact_intseq":
            return RObject(Kind.INTEGER, values.astype(np.int32))
        return RObject(Kind.DOUBLE, values)
    if name == "deferred_string":  # as.character() of numbers, which R spells only on demand.
        numbers, scipen = state.values
        if numbers.kind == Kind.INTEGER:
            texts = [None if n == NA_INTEGER else str(n) for n in numbers.values.tolist()]
        else:
            texts = _spell_doubles(numbers.values, int(scipen.values[0]))
        return RObject(Kind.CHARACTER, texts)
    if name.startswith("wrap_"):
        return state.values[0]
    raise DataError(f"It has a vector of the class {name!r}, which only R can open. Save a CSV.")


def _spell_doubles(values: np.ndarray, scipen: int) -> list[str | None]:
    """As R prints them: to 15 significant digits, in the shorter of its two notations."""

    def spell(value: float) -> str | None:
        if math.isnan(value):
            return None
        if math.isinf(value):
            return "Inf" if value > 0 else "-Inf"
        mantissa, exponent = f"{value:.14e}".split("e")
        decimals = len(mantissa.partition(".")[2].rstrip("0"))
        scientific = f"{value:.{decimals}e}"
        fixed = f"{value:.{max(decimals - int(exponent), 0)}f}" if value else "0"
        return fixed if len(fixed) <= len(scientific) + scipen else scientific

    return list(map(spell, values.tolist()))
