"""Reads Parquet."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from vpp.series.files.cells import Table
from vpp.series.files.limits import MOST_BYTES, MOST_CELLS, check_limit


def read_parquet(data: bytes, name: str) -> Table:
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    layout = file.metadata
    check_limit(name, layout.num_rows * layout.num_columns, MOST_CELLS, "cells")
    unpacked_bytes = sum(layout.row_group(group).total_byte_size for group in range(layout.num_row_groups))
    check_limit(name, unpacked_bytes, MOST_BYTES, "bytes when unpacked")
    table = file.read()
    table.validate(full=True)
    columns = [(header, _plain(column)) for header, column in zip(table.column_names, table.columns, strict=True)]
    # Pandas saves a frame's row numbers; they are no column of the user's.
    columns = [(h, c) for h, c in columns if not (h.startswith("__index_level_") and pa.types.is_integer(c.type))]
    columns = [(h, c) for h, c in columns if not pa.types.is_nested(c.type)]
    return Table.of(name, "Parquet", [header for header, _ in columns], [column for _, column in columns])


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As one of the types that a table expects: numbers, stamps or text."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_timestamp(kind):
        return pc.cast(column, pa.timestamp(kind.unit, kind.tz and "UTC"))
    if pa.types.is_decimal(kind) or pa.types.is_float16(kind):
        return pc.cast(column, pa.float64())
    kept = (
        pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_nested(kind) or pa.types.is_string(kind)
    )
    return column if kept else pc.cast(column, pa.string())
