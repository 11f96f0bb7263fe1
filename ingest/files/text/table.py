"""A table of cells, whatever file it came from."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa

from ingest.errors import IngestError
from messages import Message

MAX_COLUMNS = 50_000
SAMPLE_CELLS, SAMPLE_ROWS, FEWEST_SAMPLE_ROWS = 10_000, 200, 6
Cells = list[str]


@dataclass(frozen=True)
class Head:
    """What is known of a table before its rows are read."""

    header: Cells
    sample: list[Cells]  # the first rows and some later ones, each as long as the header
    beside: list[Cells] = field(default_factory=list)  # more lines of the header, such as a row of units
    above: list[Cells] = field(default_factory=list)
    title: str = ""  # of the sheet or the file


@dataclass(frozen=True)
class Line:
    number: int
    cells: Cells


@dataclass(frozen=True)
class Rows:
    """Some rows of a table, by column number. `locate` says where a cell's text stands, for a message."""

    columns: dict[int, pa.Array]
    locate: Callable[[str], str]
    line: Callable[[int], Line]
    short: Sequence[int] = ()  # the rows that had fewer cells than the header
    long: Sequence[int] = ()


class Table(Protocol):
    """Delimited text or Parquet."""

    head: Head

    def rows(
        self, texts: Collection[int], names: Collection[int], numbers: Collection[int], decimal_mark: str
    ) -> Iterator[Rows]: ...


def sample_rows(columns: int) -> int:
    return max(FEWEST_SAMPLE_ROWS, min(SAMPLE_ROWS, SAMPLE_CELLS // max(columns, 1)))


def too_many_columns() -> IngestError:
    return IngestError(
        Message("the table has more than {max_columns:,} columns. Export fewer tags a file.", max_columns=MAX_COLUMNS)
    )
