"""A Parquet file, seen as a table like any other."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.errors import IngestError
from ingest.files.text.sources import BLOCK_BYTES, check_unpacked
from ingest.files.text.typed import TypedTable
from messages import Message

MOST_CELLS_A_BYTE, CELLS_CHECKED_FROM = 50, 20_000_000  # measurements take a byte or more for each cell
_NS_IN = {"s": 10**6, "ms": 10**6, "us": 10**3, "ns": 1}  # Parquet has no seconds, and stores them as milliseconds


def earliest_ns(path: Path) -> int | None:
    """From the footer of a Parquet file with one column of timestamps. None for any other file, or a broken one,
    which the reader will then report.
    """
    try:
        with pq.ParquetFile(path) as file:
            (name,) = (one.name for one in file.schema_arrow if pa.types.is_timestamp(one.type))
            # Not by `file.schema`, whose cycle of references would keep the whole footer in memory.
            groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
            at = next(at for at in range(file.metadata.num_columns) if groups[0].column(at).path_in_schema == name)
            earliest = min(group.column(at).statistics.min_raw for group in groups)
            return int(earliest) * _NS_IN[file.schema_arrow.field(name).type.unit]
    except (OSError, ValueError, TypeError, AttributeError, IndexError, StopIteration):
        return None


class ParquetFile:
    def __init__(self, stream: IO[bytes], size_bytes: int) -> None:
        # Arrow's threads would queue up for a Python stream, so a small file is handed over whole.
        self._file = pq.ParquetFile(pa.py_buffer(stream.read()) if size_bytes < BLOCK_BYTES else stream)
        _check_size(self._file.metadata, size_bytes)
        self._in_utc, self._schema = _int96_columns(self._file), self._file.schema_arrow
        self._parents = {part.name: one.name for one in self._schema for part in one.flatten()}

    def table(self, title: str) -> TypedTable:
        return TypedTable(pa.schema(part for one in self._schema for part in one.flatten()), self._batches, title)

    def _batches(self, size: int, names: list[str]) -> Iterator[dict[str, pa.Array]]:
        """Each field of a struct is a column of its own, named like `Status.Code`."""
        parents = list(dict.fromkeys(self._parents[name] for name in names))
        for batch in self._file.iter_batches(max(1, min(size, self._file.metadata.num_rows)), columns=parents):
            columns = dict(zip(batch.schema.names, batch.columns, strict=True))
            for one in (one for one in batch.schema if pa.types.is_struct(one.type)):
                columns |= zip((part.name for part in one.flatten()), columns[one.name].flatten(), strict=True)
            columns |= {name: columns[name].cast(pa.timestamp("ns", "UTC")) for name in self._in_utc & columns.keys()}
            yield {name: columns[name] for name in names}


def _int96_columns(file: pq.ParquetFile) -> set[str]:
    """Spark and Hive write instants so, in UTC, and name no zone."""
    naive = {one.name for one in file.schema_arrow if pa.types.is_timestamp(one.type) and not one.type.tz}
    if not naive or not file.num_row_groups:
        return set()
    group = file.metadata.row_group(0)
    chunks = (group.column(at) for at in range(group.num_columns))
    return {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "INT96"} & naive


def _check_size(footer: pq.FileMetaData, size_bytes: int) -> None:
    groups = [footer.row_group(at) for at in range(footer.num_row_groups)]
    rows = sum(group.num_rows for group in groups)
    if rows * footer.num_columns > max(CELLS_CHECKED_FROM, MOST_CELLS_A_BYTE * size_bytes):
        raise IngestError(
            Message(
                "it has {rows:,} rows in {size_bytes:,} KB, which is more than {most_cells_a_byte} cells a byte. If "
                "it is an export, split it into shorter periods.",
                rows=rows,
                size_bytes=size_bytes >> 10,
                most_cells_a_byte=MOST_CELLS_A_BYTE,
            )
        )
    check_unpacked(sum(group.total_byte_size for group in groups), size_bytes)
