"""From a text file's bytes, in any encoding, to UTF-8."""

import codecs
import re

import pyarrow as pa
import pyarrow.compute as pc

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml.files._table import Doubt, read_option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)  # fmt: skip
_HEAD = 2000
_ENCODING = read_option("encoding")


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares."""
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, list[Doubt]]:
    """The text without null bytes and DOS's end mark. Plain UTF-8 is not copied."""
    known = encoding or marked_encoding(content)
    head = content[:_HEAD]
    doubts: list[Doubt] = []
    if not known and head.count(0) > len(head) / 3:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if known not in (None, "utf-8") or not _is_utf8(content):
        text, doubts = _decode(content, known)
        content = text.encode(errors="replace")
    _refuse_binary(content[:_HEAD])
    return content.rstrip(b"\x1a").replace(b"\0", b""), doubts


def as_one_value(content: bytes) -> pa.Array:
    """The bytes as an Arrow array of one value, without a copy."""
    offsets = pa.array([0, len(content)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(content)])


def _is_utf8(content: bytes) -> bool:
    try:
        as_one_value(content).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _decode(content: bytes, known: str | None) -> tuple[str, list[Doubt]]:
    try:
        return content.decode(known or "utf-8"), []
    except LookupError:
        raise OptionError(f"{read_option('encoding', known)} is not known; try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        place = error.start
    line = len(content[: place + 1].splitlines())
    if known:
        raise DataError(f"Line {line} is not {known} text. Set {_ENCODING}.")
    _refuse_binary(content[:_HEAD])
    return _decode_western(content, line, place)


def _refuse_binary(head: bytes) -> None:
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 100:
        raise DataError("It is not text, nor a Stata, SPSS, SAS, R, Excel or Parquet file.")


def _decode_western(content: bytes, line: int, place: int) -> tuple[str, list[Doubt]]:
    """Take Windows-1252 only where the bytes look like scattered accents."""

    def holds(pattern: str) -> bool:
        return pc.match_substring_regex(as_one_value(content), pattern)[0].as_py()

    problem = f"Line {line} is not UTF-8"
    if holds(r"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]"):
        raise DataError(
            f"{problem}, though other text is: the file mixes encodings. Mend that line, "
            f"or set {_ENCODING}."
        )
    if holds(r"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]"):
        raise DataError(
            f"{problem}, and its encoding cannot be told. Set {_ENCODING}, such as 'cp1252' "
            "(Western), 'cp1250' (Central European), 'cp1251' (Cyrillic) or 'gbk' (Chinese)."
        )
    text = content.decode("cp1252")
    word = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(place - 20, 0) : place + 21])[0]
    finding = f"{problem}, so the file was read as Windows-1252."
    return text, [Doubt(finding, f"If {word!r} is wrong, set {_ENCODING}.")]
