"""Parquet and Feather files."""

import warnings

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from pysurvdml.files._table import RawTable, ReadOptions, impossible_dates, repeated_names


def read_parquet(content: bytes, options: ReadOptions) -> RawTable:
    """Read the chosen columns, and unpack no other."""
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    names = _names(file.schema_arrow)
    return _table(file.read(options.chosen(names), use_pandas_metadata=True), names, options)


def read_feather(content: bytes, options: ReadOptions) -> RawTable:
    """Read an Arrow file, or one in the first Feather format."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Feather|feather)")  # That the first one is old.
        table = pyarrow.feather.read_table(pa.BufferReader(content))
    return _table(table, _names(table.schema), options)


def _names(schema: pa.Schema) -> list[str]:
    """A pandas index that has a name counts as a column, and comes first."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    named = [each.get("name") if isinstance(each, dict) else each for each in index]
    first = [name for name in named if name and not name.startswith("__index_level_")]
    others = [name for name in schema.names if name not in index]
    return [name for name in first if name not in others] + others


def _table(table: pa.Table, names: list[str], options: ReadOptions) -> RawTable:
    chosen, doubts = options.chosen(names), repeated_names(names)
    table = table.select([table.column_names.index(n) for n in chosen if n in table.column_names])
    for j, column in enumerate(table.schema):
        if pa.types.is_date(column.type):
            try:
                table.column(j).to_pandas()
            except (OverflowError, ValueError):
                stored = pa.int32() if pa.types.is_date32(column.type) else pa.int64()
                table = table.set_column(j, column.name, table.column(j).cast(stored))
                doubts.append(impossible_dates(column.name))
    frame = table.to_pandas()
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    return RawTable(frame, names, doubts=doubts)
