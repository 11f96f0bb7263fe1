"""A table that holds no time series, by column name: a lab's points, an instrument list, a survey."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ingest.errors import IngestError
from ingest.files.delimited import IsLabel
from ingest.files.reader import tables_in
from ingest.files.sources import Decoder, Source, blaming
from ingest.files.stamps import NO_TIME, StampReader, UnknownDateOrderError, written_as
from ingest.files.table import Head, Table, as_text, decimal_mark_of, numbers, without_units
from ingest.samples import SECOND_NS
from ingest.settings import DateOrder
from ingest.units import unit_of
from messages import Message

MOST_ROWS = 500_000
Columns = dict[str, NDArray[np.float64]]


def column_name(label: str) -> str:
    """`Heat loss (W)` is heat_loss_w."""
    return re.sub(r"[\W_]+", "_", re.sub(r"[°º]", " ", label.lower().replace("²", "2"))).strip("_")


@dataclass(frozen=True)
class NamedCells:
    """Each named column as text."""

    head: Head
    cells: dict[str, pa.Array]

    def texts(self, name: str) -> list[str]:
        return list(self.cells[name].to_pylist())

    def numbers(self, name: str) -> NDArray[np.float64]:
        """NaN where a cell holds none."""
        mark = decimal_mark_of(cell for row in self.head.sample for cell in row[:50])
        return numbers(without_units(self.cells[name])[0], mark)[0]


def read_cells(source: Source, is_label: IsLabel, encoding: str | None = None) -> NamedCells:
    """Of a workbook, the sheets with the most labels in their header; they must have the same columns."""
    with blaming(source.name):
        parts = []
        for tables in tables_in(source, is_label, Decoder(encoding)):
            if isinstance(tables, list):
                raise IngestError(Message("it holds no table with a header. Save it as CSV."))
            most = max(_likeness(table, is_label) for table in tables)
            parts += [_cells(table) for table in tables if _likeness(table, is_label) == most]
        if not parts or any(part.cells.keys() != parts[0].cells.keys() for part in parts):
            raise IngestError(Message("it holds no table, or several with different columns. Give one."))
        if sum(len(next(iter(part.cells.values()))) for part in parts) > MOST_ROWS:
            raise _too_long()
        return NamedCells(
            parts[0].head, {n: pa.concat_arrays([part.cells[n] for part in parts]) for n in parts[0].cells}
        )


def header_of(source: Source, is_label: IsLabel) -> list[str]:
    """Of the first table; none for nested JSON."""
    with blaming(source.name):
        for tables in tables_in(source, is_label, Decoder(None)):
            return (
                [] if isinstance(tables, list) else list(max(tables, key=lambda t: _likeness(t, is_label)).head.header)
            )
    return []


def _likeness(table: Table, is_label: IsLabel) -> tuple[int, int]:
    return sum(map(is_label, table.head.header)), len(table.head.header)


def _too_long() -> IngestError:
    return IngestError(Message("it has more than {most_rows:,} rows. Give fewer.", most_rows=MOST_ROWS))


def _cells(table: Table) -> NamedCells:
    names = {at: name for at, label in enumerate(table.head.header) if (name := column_name(label))}
    if not names:
        raise IngestError(Message("it holds no table with a header. Name the columns in its first line."))
    if len(set(names.values())) < len(names):
        twice = next(name for name in names.values() if list(names.values()).count(name) > 1)
        raise IngestError(Message("two columns are named {twice}. Rename one.", twice=twice))
    worded = [row for row in table.head.beside if not _is_of_units(row)]  # first rows that only lack a number
    blocks = {at: [pa.array([row[at] for row in worded], pa.string())] for at in names}
    count = 0
    for rows in table.rows(names, [], [], "."):
        if rows.long:
            line = rows.line(rows.long[0])
            raise IngestError(
                Message(
                    "line {number}: {count} cells stand under a header of {other_count}. If the comma is both "
                    "separator and decimal mark, export with semicolons.",
                    number=line.number,
                    count=len(line.cells),
                    other_count=len(table.head.header),
                )
            )
        for at in names:
            blocks[at].append(as_text(rows.columns[at]))
        if (count := count + len(rows.columns[min(names)])) > MOST_ROWS:
            raise _too_long()
    return NamedCells(table.head, {name: pa.concat_arrays(blocks[at]) for at, name in names.items()})


def _is_of_units(row: list[str]) -> bool:
    return all(unit_of(cell) or re.fullmatch(r"[-–]*|[(\[].*[)\]]", cell) for cell in row)


def _is_lab_label(cell: str) -> bool:
    return re.search(r"_(c|k|w|s|min|m2|mbar)$|^time(stamp)?$", column_name(cell)) is not None


def read_columns(source: Source) -> Columns:
    """An empty cell is NaN, and so is text. Rows without any number are passed over; stamps become `time_s`."""
    table = read_cells(source, _is_lab_label)
    columns = Columns()
    with blaming(source.name):
        _refuse_unclear_thousands(table)
        for name, cells in table.cells.items():
            stamped = any(written_as(cell) in ("stamp", "date") for cell in cells[:20].to_pylist())
            if stamped and "time_s" not in (*table.cells, *columns):
                columns["time_s"] = _seconds(cells)
            else:
                columns[name] = table.numbers(name)
        filled = np.isfinite(np.array(list(columns.values()), ndmin=2)).any(axis=0)
        if not filled.any():
            raise IngestError(Message("the table has no rows of numbers."))
    return {name: values[filled] for name, values in columns.items()}


def _seconds(cells: pa.Array) -> NDArray[np.float64]:
    try:
        time_ns = StampReader(None).read(cells, ".", repr).time_ns
    except UnknownDateOrderError:  # only differences matter, and a test in the sun stays within one day
        time_ns = StampReader("dmy").read(cells, ".", repr).time_ns
    return np.where(time_ns == NO_TIME, np.nan, time_ns / SECOND_NS)


def days_in(texts: list[str], order: DateOrder | None) -> list[datetime.date]:
    """The dates among these, as written. None at all if day and month cannot be told apart."""
    try:
        time_ns = StampReader(order).read(pa.array(texts, pa.string()), ".", repr).time_ns
    except UnknownDateOrderError:
        return []
    return list(time_ns[time_ns != NO_TIME].astype("datetime64[ns]").astype("datetime64[D]").tolist())


def _refuse_unclear_thousands(table: NamedCells) -> None:
    """1,020 under 730 may be a thousand or one, unless another cell shows which mark is the decimal one."""
    columns = {name: cells[:200].to_pylist() for name, cells in table.cells.items()}
    if any(re.fullmatch(r"-?[\d.,]*[.,](\d{1,2}|\d{4,})", cell[:40]) for cells in columns.values() for cell in cells):
        return
    for name, cells in columns.items():
        unclear = [cell for cell in cells if re.fullmatch(r"[1-9]\d?[.,]\d{3}", cell)]
        if unclear and any(re.fullmatch(r"\d{3}", cell) for cell in cells):
            raise IngestError(
                Message(
                    "cannot tell whether the mark in {unclear}, under {name}, parts thousands or decimals. Save the "
                    "table without thousands separators, or with a fourth decimal.",
                    unclear=unclear[0],
                    name=name,
                )
            )
