"""Telling a file's format from its first bytes, whatever its name, and unpacking it."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from pysurvdml._base.errors import DataError
from pysurvdml.files._columnar import read_feather, read_parquet
from pysurvdml.files._excel import read_xls, read_xlsx
from pysurvdml.files._rds import read_r
from pysurvdml.files._statistical import read_statistical
from pysurvdml.files._table import RawTable, ReadOptions, read_option
from pysurvdml.files._text import read_text

LARGEST_UNPACKED = 2 * 10**9
_R_START = rb"RD[ABX][23]\r?\n|X\n\0\0\0|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n[0-9]{6}"
_CELL_OPTIONS = ("decimal", "header_row", "skip_rows", "text", "na_values", "zero_values")


@dataclass(frozen=True)
class Format:
    """A kind of file: how it starts, who reads it, and which options it can honour."""

    name: str
    start: bytes  # A regular expression.
    read: Callable[[bytes, ReadOptions], RawTable]
    options: tuple[str, ...] = ()


def _statistical(name: str, start: bytes, reader: str, *options: str) -> Format:
    return Format(name, start, partial(read_statistical, reader), options)


_FORMATS = (
    _statistical("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "read_dta", "encoding"),
    _statistical("SPSS", rb"\$FL[23]", "read_sav", "encoding"),
    _statistical("SPSS portable", rb".{0,200}ASCII SPSS PORT FILE", "read_por"),
    _statistical("SAS", rb"\x00{12}\xc2\xea\x81\x60", "read_sas7bdat", "encoding", "catalog"),
    _statistical("SAS transport", rb"HEADER RECORD\*{7}LIB", "read_xport", "encoding", "catalog"),
    Format("R", _R_START, read_r, ("encoding",)),
    Format("Excel", rb"PK\x03\x04", read_xlsx, ("sheet", *_CELL_OPTIONS)),
    Format("Excel 97", rb"\xd0\xcf\x11\xe0", read_xls, ("sheet", *_CELL_OPTIONS)),
    Format("Parquet", rb"PAR1\x15", read_parquet),
    Format("Feather", rb"ARROW1\x00|FEA1.*FEA1\Z", read_feather),
    Format("text", rb"", read_text, ("encoding", "sep", *_CELL_OPTIONS)),
)


def format_of(content: bytes) -> Format:
    """The format of unpacked content; text where nothing else fits."""
    return next(kind for kind in _FORMATS if re.match(kind.start, content, re.DOTALL))


def unpack(content: bytes) -> bytes:
    """Undo gzip, bzip2, xz, zstd, or a zip archive of one file; twice, as for a zipped .rds."""
    return _unpack_once(_unpack_once(content))


def _unpack_once(content: bytes) -> bytes:
    if content.startswith(b"\x1f\x8b"):
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
    if re.match(rb"BZh[1-9]1AY&SY", content):
        return _read_within_limit(bz2.BZ2File(io.BytesIO(content)))
    if content.startswith(b"\xfd7zXZ"):
        return _read_within_limit(lzma.LZMAFile(io.BytesIO(content)))
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        return _read_within_limit(pa.CompressedInputStream(pa.BufferReader(content), "zstd"))
    if content[:16] == bytes(12) + b"\xc2\xea\x81\x63":
        raise DataError(
            "It is a catalogue of SAS labels. Read the .sas7bdat file, and give this one as "
            f"{read_option('catalog')}."
        )
    if not content.startswith(b"PK\x03\x04"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
        # zipfile never unpacks more than the sizes that the archive declares.
        unpacked = sum(member.file_size for member in archive.infolist())
        if "xl/workbook.xml" in names:
            _check_size(unpacked, "Save the sheet as CSV.")
            return content
        if "content.xml" in names or "xl/workbook.bin" in names:
            raise DataError("It is an .ods or .xlsb workbook. Save it as .xlsx or CSV.")
        if len(names) != 1:
            raise DataError(f"It is a zip archive of {len(names)} files. Unpack the one to read.")
        _check_size(unpacked)
        return archive.read(names[0])


def _read_within_limit(packed: io.BufferedIOBase) -> bytes:
    """A small file can unpack to more than the machine holds."""
    with packed, io.BytesIO() as content:
        while content.write(packed.read(1 << 24)):
            _check_size(content.tell())
        return content.getvalue()


def _check_size(unpacked: int, advice: str = "Unpack it first.") -> None:
    if unpacked > LARGEST_UNPACKED:
        raise DataError(
            f"It unpacks to more than the limit of {LARGEST_UNPACKED / 1e9:g} GB. {advice}"
        )
