"""Tables whose columns have types: a Parquet file, or a database's answer."""

from collections.abc import Callable, Collection, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from ingest.errors import IngestError
from ingest.files.table.cells import as_text
from ingest.files.text.table import MAX_COLUMNS, Head, Line, Rows, sample_rows, too_many_columns
from messages import Message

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
        wide, types = len(self._names) >= WIDE_FROM_COLUMNS, {name: schema.field(name).type for name in self._names}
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


def _no_line(row: int) -> Line:
    return Line(row + 1, [])
