"""Tables whose columns have types: a Parquet file, or a database's answer."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ingest.errors import IngestError
from ingest.files.sources import BLOCK_BYTES, check_unpacked
from ingest.files.table import MAX_COLUMNS, Head, Rows, TableLine, as_text, sample_rows, too_many_columns
from messages import Message

# Tables whose columns have types: a Parquet file, or a database's answer.

WIDE_FROM_COLUMNS = 16
CELLS_A_BLOCK = 4_000_000
# AWS IoT SiteWise and Ignition keep a column for each type of value, of which each row fills one.
_VALUES_BY_TYPE = ("doublevalue", "floatvalue", "integervalue", "intvalue", "booleanvalue", "stringvalue")

Batches = Callable[[int, list[str]], Iterator[dict[str, pa.Array]]]  # so many rows at a time, of these columns


class TypedTable:
    """A wide table's floats need no look at their rows."""

    def __init__(self, schema: pa.Schema, batches: Batches, title: str = "") -> None:
        if len(schema) > MAX_COLUMNS:
            raise too_many_columns()
        if len(set(schema.names)) < len(schema):
            raise IngestError(Message("two columns have the same name. Rename one."))
        self._read = batches
        self._values = [name for kind in _VALUES_BY_TYPE for name in schema.names if name.casefold() == kind]
        self._names: list[str] = [name for name in schema.names if name not in self._values[1:]]
        wide = len(self._names) >= WIDE_FROM_COLUMNS
        types = {name: schema.field(name).type for name in self._names}
        looked_at = [
            name
            for name, kind in types.items()
            if not (wide and pa.types.is_floating(kind)) and not pa.types.is_nested(kind)
        ]
        first = next(self._batches(sample_rows(len(self._names)), looked_at), None)
        cells = {name: as_text(first[name]).to_pylist() for name in looked_at} if first else {}
        count = max(map(len, cells.values()), default=0)
        sample = [[cells[name][row] if name in cells else "0.5" for name in self._names] for row in range(count)]
        self.head = Head([name.strip() for name in self._names], sample, title=title)

    @classmethod
    def of(cls, table: pa.Table) -> "TypedTable":
        def batches(size: int, names: list[str]) -> Iterator[dict[str, pa.Array]]:
            return (dict(zip(names, some.columns, strict=True)) for some in table.select(names).to_batches(size))

        return cls(table.schema, batches)

    def rows(
        self, texts: Collection[int], names: Collection[int], numbers: Collection[int], decimal_mark: str
    ) -> Iterator[Rows]:
        wanted = sorted({*texts, *names, *numbers})
        for batch in self._batches(CELLS_A_BLOCK // len(wanted), [self._names[at] for at in wanted]):
            yield Rows(
                dict(zip(wanted, batch.values(), strict=True)),
                lambda text: Message("row with {text}", text=text),
                _no_line,
            )

    def _batches(self, size: int, names: list[str]) -> Iterator[dict[str, pa.Array]]:
        others = self._values[1:] if self._values and self._values[0] in names else []
        for batch in self._read(size, [*names, *others]):
            if filled := [column for column in map(batch.pop, others) if column.null_count < len(column)]:
                parts = (column.cast(pa.string()) for column in (batch[self._values[0]], *filled))
                batch[self._values[0]] = pc.coalesce(*parts)
            yield batch


def _no_line(row: int) -> TableLine:
    return TableLine(row + 1, [])


# A Parquet file, seen as a table like any other.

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
        self._in_utc = _int96_columns(self._file)
        self._schema = self._file.schema_arrow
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
