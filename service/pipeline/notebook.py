"""`analyze` for Python: files or a DataFrame in, and a result whose tables become DataFrames."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, is_dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Self, get_args, get_origin, get_type_hints

from heatloss.results import Readings, Reason
from messages import Message
from service.errors import UserError
from service.pipeline.batch import analyze_files
from service.pipeline.progress import SILENT
from service.pipeline.results import Analysis, SpanEvidence
from service.plant.loading import Plant

if TYPE_CHECKING:
    import pandas as pd

TABLES_DEEP = 2  # a loop's spans are a table, and so are a night's loops


@dataclass(frozen=True)
class _Columns:
    """Of one kind of record, by name."""

    plain: list[str]
    records: dict[str, type]
    tables: dict[str, type]


@cache
def _columns_of(kind: type) -> _Columns:
    columns = _Columns([], {}, {})
    for name, hint in get_type_hints(kind).items():
        inner = next((one for one in (hint, *get_args(hint)) if isinstance(one, type) and is_dataclass(one)), None)
        if inner is None:
            columns.plain.append(name)
        elif inner is not Reason:
            (columns.tables if get_origin(hint) is tuple else columns.records)[name] = inner
    return columns


class ResultTable(tuple[Any, ...]):
    """A tuple of records of one kind."""

    kind: type = object

    @classmethod
    def of(cls, kind: type, rows: Iterable[Any]) -> Self:
        table = cls(rows)
        table.kind = kind
        return table

    def to_frame(self) -> "pd.DataFrame":
        """A row for each record. A cost's figures are columns such as `cost_money_per_year`; inner tables stay out."""
        import pandas as pd

        columns = _columns_of(self.kind)
        values = {name: [getattr(row, name) for row in self] for name in columns.plain}
        for outer, kind in columns.records.items():
            for name in _columns_of(kind).plain:
                values[f"{outer}_{name}"] = [getattr(getattr(row, outer), name, None) for row in self]
        return pd.DataFrame({name: list(map(_plain, own)) for name, own in values.items()})

    def __repr__(self) -> str:
        return f"<{len(self)} rows of {self.kind.__name__}>"


def _plain(value: object) -> object:
    """A date as pandas can compare and plot it, and a message as its text."""
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    return str.__str__(value) if isinstance(value, Message) else value


def _with_tables(record: Any, depth: int) -> Any:
    kind: type = type(record)
    columns = _columns_of(kind)
    if not record or not depth or not (columns.tables or columns.records):
        return record
    tables = {
        name: ResultTable.of(of_rows, (_with_tables(row, depth - 1) for row in getattr(record, name)))
        for name, of_rows in columns.tables.items()
    }
    inner = {name: _with_tables(one, depth) for name in columns.records if (one := getattr(record, name))}
    return replace(record, **tables, **inner)


def analyze(files: "Iterable[str | Path] | pd.DataFrame", plant: Plant) -> Analysis:
    """Measure every night in these files or folders, or in this DataFrame. Raises ValueError for bad input."""
    diagnoser = plant.diagnoser()
    with TemporaryDirectory(prefix="troughwatch-") as scratch:
        if hasattr(files, "to_parquet"):
            files = _written(files, Path(scratch, "DataFrame"))
        paths = [files] if isinstance(files, str | Path) else files
        analysis = analyze_files(paths, plant, SILENT, diagnoser=diagnoser)
    readings = diagnoser.loops.readings() if diagnoser.loops else Readings()
    evidence = (
        SpanEvidence(one.loop, one.span, night, excess_w)
        for one in readings.spans
        for night, excess_w in zip(readings.nights, one.excess_loss_w, strict=True)
    )
    tabled: Analysis = _with_tables(replace(analysis, evidence=tuple(evidence)), TABLES_DEEP)
    return tabled


def _written(frame: Any, path: Path) -> Path:
    """So it is read as any export is: wide or long, with its times in a column or in its index."""
    import pyarrow as pa

    has_times = frame.index.nlevels > 1 or frame.index.name or frame.index.dtype.kind == "M"
    named = frame.rename_axis("timestamp") if has_times and frame.index.names == [None] else frame
    try:
        named.reset_index(drop=not has_times).rename(columns=str).to_parquet(path, index=False)
    except (pa.ArrowException, ValueError) as error:
        text = Message("The DataFrame cannot be read ({error}). Give each column one name, and one type of value.")
        raise UserError(text.format(error=error)) from error
    return path
