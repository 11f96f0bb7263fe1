"""A Parquet file, seen as a table like any other."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.files.text.delimited import MAX_COLUMNS, Rows, too_many_columns
from ingest.files.text.sources import BLOCK_BYTES

CELLS_A_BLOCK = 4_000_000
_NS_IN = {"s": 10**6, "ms": 10**6, "us": 10**3, "ns": 1}  # Parquet has no seconds, and stores them as milliseconds


def earliest_ns(path: Path) -> int | None:
    """From the footer of a Parquet file with one column of timestamps. None for any other file, or a broken one,
    which the reader will then report.
    """
    try:
        with pq.ParquetFile(path) as file:
            (name,) = (one.name for one in file.schema_arrow if pa.types.is_timestamp(one.type))
            at, unit = file.schema.names.index(name), file.schema_arrow.field(name).type.unit
            facts = [file.metadata.row_group(group).column(at).statistics for group in range(file.num_row_groups)]
            return int(min(one.min_raw for one in facts)) * _NS_IN[unit]
    except (OSError, ValueError, TypeError, AttributeError):
        return None


class ParquetTable:
    """Its columns have types, so only the small tables, which may be long ones, need a look at their rows."""

    def __init__(self, stream: IO[bytes], size_bytes: int) -> None:
        # Arrow's threads would queue up for a Python stream, so a small file is handed over whole.
        self._file = pq.ParquetFile(pa.py_buffer(stream.read()) if size_bytes < BLOCK_BYTES else stream)
        schema = self._file.schema_arrow
        self._names: list[str] = schema.names
        if len(self._names) > MAX_COLUMNS:
            raise too_many_columns()
        self.header = [name.strip() for name in self._names]
        row = ["2000-01-01 00:00" if pa.types.is_timestamp(kind) else "" for kind in schema.types]
        self.first_rows = [row]
        if not any(row) and (first := next(self._file.iter_batches(4), None)):
            self.first_rows = [[str(cell) for cell in cells.values()] for cells in first.to_pylist()]

    def rows(
        self, texts: Collection[int], names: Collection[int], numbers: Collection[int], decimal_mark: str
    ) -> Iterator[Rows]:
        wanted = sorted({*texts, *names, *numbers})
        size = max(1, min(CELLS_A_BLOCK // len(wanted), self._file.metadata.num_rows))
        for batch in self._file.iter_batches(size, columns=[self._names[at] for at in wanted]):
            yield Rows(dict(zip(wanted, batch.columns, strict=True)), lambda text: f"row with {text}")
