"""A Parquet file, seen as a table like any other."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.errors import IngestError
from ingest.files.table.cells import as_text
from ingest.files.text.sources import BLOCK_BYTES
from ingest.files.text.table import MAX_COLUMNS, Head, Line, Rows, sample_rows, too_many_columns

WIDE_FROM_COLUMNS = 16
CELLS_A_BLOCK = 4_000_000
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


class ParquetTable:
    """Its columns have types, so a wide table's floats need no look at their rows."""

    def __init__(self, stream: IO[bytes], size_bytes: int, title: str = "") -> None:
        # Arrow's threads would queue up for a Python stream, so a small file is handed over whole.
        self._file = pq.ParquetFile(pa.py_buffer(stream.read()) if size_bytes < BLOCK_BYTES else stream)
        self._in_utc = _int96_columns(self._file)
        self._parents = {part.name: one.name for one in self._file.schema_arrow for part in one.flatten()}
        schema = pa.schema(part for one in self._file.schema_arrow for part in one.flatten())
        self._names: list[str] = schema.names
        if len(self._names) > MAX_COLUMNS:
            raise too_many_columns()
        if len(set(self._names)) < len(self._names):
            raise IngestError("two columns have the same name. Rename one.")
        wide = len(self._names) >= WIDE_FROM_COLUMNS
        looked_at = [
            one.name
            for one in schema
            if not (wide and pa.types.is_floating(one.type)) and not pa.types.is_nested(one.type)
        ]
        first = next(self._batches(sample_rows(len(self._names)), looked_at), None)
        cells = {name: as_text(first[name]).to_pylist() for name in looked_at} if first else {}
        count = max(map(len, cells.values()), default=0)
        sample = [[cells[name][row] if name in cells else "0.5" for name in self._names] for row in range(count)]
        self.head = Head([name.strip() for name in self._names], sample, title=title)

    def rows(
        self, texts: Collection[int], names: Collection[int], numbers: Collection[int], decimal_mark: str
    ) -> Iterator[Rows]:
        wanted = sorted({*texts, *names, *numbers})
        size = max(1, min(CELLS_A_BLOCK // len(wanted), self._file.metadata.num_rows))
        for batch in self._batches(size, [self._names[at] for at in wanted]):
            yield Rows(dict(zip(wanted, batch.values(), strict=True)), lambda text: f"row with {text}", _no_line)

    def _batches(self, size: int, names: list[str]) -> Iterator[dict[str, pa.Array]]:
        """Each field of a struct is a column of its own, named like `Status.Code`."""
        parents = list(dict.fromkeys(self._parents[name] for name in names))
        for batch in self._file.iter_batches(size, columns=parents):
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


def _no_line(row: int) -> Line:
    return Line(row + 1, [])
