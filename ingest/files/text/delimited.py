"""Delimited text: its first lines are looked at here, and the rest is parsed by Arrow."""

import csv
import re
from bisect import bisect
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, chain

import pyarrow as pa
import pyarrow.csv

from ingest.errors import IngestError
from ingest.files.text.header import NUMERIC, IsLabel, find_header
from ingest.files.text.sources import MAX_LINE_BYTES
from ingest.files.text.table import MAX_COLUMNS, Cells, Head, Line, Rows, sample_rows, too_many_columns
from messages import Message

HEAD_LINES, HEAD_BYTES = 60, 100_000  # looked at beyond the lines above the table
LONGEST_PREAMBLE_BYTES = 300_000
SEPARATORS = ",;\t|"
_TIMED_LINES = re.compile(rb"(?m)^(?:(?=.{0,300}?(?:\d:\d\d|\d{10}|\d{5}[.,]\d)).*\n){4}")

csv.field_size_limit(MAX_LINE_BYTES + 1)


@dataclass(frozen=True)
class _Evened:
    block: bytes
    short: list[int]
    long: list[int]


class DelimitedTable:
    """`is_label` says which cells would make sense in a header. A sheet's rows are `ragged`: empty tails are cut."""

    def __init__(self, blocks: Iterator[bytes], is_label: IsLabel, title: str = "", ragged: bool = False) -> None:
        block, self._ragged = next(blocks, b""), ragged
        lines = _first_lines(block)
        if not any(line.strip(SEPARATORS + ' "') for line in lines):
            raise IngestError(Message("the file is empty. Export it again."))
        if max(line.count(separator) for line in lines[:3] for separator in SEPARATORS) >= 2 * MAX_COLUMNS:
            raise too_many_columns()
        present = [separator for separator in SEPARATORS if any(separator in line for line in lines)] or [","]
        split = {separator: [_cells(line, separator) for line in lines] for separator in present}
        found = {separator: find_header(rows, is_label) for separator, rows in split.items()}
        self._separator = max(found, key=lambda separator: found[separator].score)
        rows, place = split[self._separator], found[self._separator]
        header = [""] * len(rows[place.end]) if place.at is None else list(rows[place.at])
        if not any(header[1:]) and 0 < place.end < len(
            rows
        ):  # Node-RED may write its header with another separator than its rows
            above = (other[place.end - 1] for other in split.values())
            header = next(
                (row for row in above if len(row) == len(rows[place.end]) and any(map(is_label, row))), header
            )
        if ragged or not any(header[1::2]):  # PI names only the first column of each pair
            header += [""] * (min(max(map(len, rows[place.first :])), 2 * len(header)) - len(header))
        if len(header) > MAX_COLUMNS:
            raise too_many_columns()
        body = block[sum(len(line.encode()) + 1 for line in lines[: place.end]) :]
        self.head = Head(
            ["No." if header[0] == "#" else header[0].lstrip("# "), *header[1:]],
            [_padded(_cells(line, self._separator), len(header)) for line in _sample(body, sample_rows(len(header)))],
            [_padded(rows[at], len(header)) for at in range(place.first, place.end) if at != place.at],
            rows[: place.first],
            title,
        )
        self._line, self._blocks = place.end + 1, chain([body], blocks)

    def rows(
        self, texts: Collection[int], names: Collection[int], numbers: Collection[int], decimal_mark: str
    ) -> Iterator[Rows]:
        """`numbers` come as floats where a whole block parses so, and otherwise as text; `names` as dictionaries."""
        plain = dict.fromkeys(texts, pa.string()) | dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
        for block in self._blocks:
            line = self._line
            self._line += block.count(b"\n")
            if block.isspace() or not block:
                continue
            types, evened = dict.fromkeys(numbers, pa.string()) | plain, _Evened(block, [], [])
            table = self._parse(block, dict.fromkeys(numbers, pa.float64()) | plain, decimal_mark)
            table = table or self._parse(block, types, ".")
            if table is None:
                evened = self._evened(block, line)
                table = self._parse(evened.block, types, ".")
            if table is None:
                raise IngestError(
                    Message("line {line} or later: a quotation mark is not closed. Export the file again.", line=line)
                )
            columns = {
                int(name): column.combine_chunks()
                for name, column in zip(table.column_names, table.unify_dictionaries().columns, strict=True)
            }
            short = [] if self._ragged else evened.short
            yield Rows(columns, _locator(block, line), self._liner(block, line), short, evened.long)

    def _parse(self, block: bytes, types: dict[int, pa.DataType], decimal_mark: str) -> pa.Table | None:
        """None if a cell is not of its type or a row is of another length."""
        try:
            return pa.csv.read_csv(
                pa.py_buffer(block),
                pa.csv.ReadOptions(
                    column_names=[str(at) for at in range(len(self.head.header))], block_size=MAX_LINE_BYTES + 2
                ),
                pa.csv.ParseOptions(delimiter=self._separator),
                pa.csv.ConvertOptions(
                    column_types={str(at): kind for at, kind in types.items()},
                    include_columns=[str(at) for at in types],
                    null_values=[""],
                    decimal_point=decimal_mark,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _liner(self, block: bytes, first_line: int) -> Callable[[int], Line]:
        @cache
        def lines() -> list[tuple[int, bytes]]:
            return [(number, line) for number, line in enumerate(block.split(b"\n"), first_line) if line]

        return lambda row: Line(lines()[row][0], _cells(lines()[row][1].decode(), self._separator))

    def _evened(self, block: bytes, first_line: int) -> _Evened:
        """Every row at the header's length."""
        lines, separator, width = block.split(b"\n"), self._separator.encode(), len(self.head.header)
        short, long = [], []
        for row, (at, line) in enumerate((at, line) for at, line in enumerate(lines) if line):
            if line.count(separator) == width - 1 and b'"' not in line:
                continue
            cells = _cells(line.decode(), self._separator)
            if at == len(lines) - 1 and len(cells) < width and self._is_cut(cells):
                raise IngestError(
                    Message(
                        "line {first_line}: the file is cut short in the middle of a row. Export it again.",
                        first_line=first_line + at,
                    )
                )
            if len(cells) < width:
                short.append(row)
            elif any(cells[width:]):
                long.append(row)
            quoted = ('"' + cell.replace('"', '""') + '"' if cell else "" for cell in _padded(cells, width))
            lines[at] = self._separator.join(quoted).encode() or b'""'
        return _Evened(b"\n".join(lines) + b"\n", short, long)

    def _is_cut(self, cells: list[str]) -> bool:
        """A last row without a line end is cut if it holds a date where the rows above do, or begins as they do."""
        whole = [row for row in self.head.sample[:-1] if row[-1]]
        return (
            bool(whole)
            and any(
                cell[:4] == above[:4] and bool(NUMERIC.match(cell))
                for cell, above in zip(cells, whole[-1], strict=False)
            )
        ) or (len(whole) > 1 and len(cells) > 1 and all(map(NUMERIC.match, cells[:-1])))


def _first_lines(block: bytes) -> list[str]:
    start = block[:LONGEST_PREAMBLE_BYTES]
    timed = _TIMED_LINES.search(start)
    above = start.count(b"\n", 0, timed.start()) if timed else 0
    lines = block[: LONGEST_PREAMBLE_BYTES + 7 * MAX_LINE_BYTES].split(b"\n", above + HEAD_LINES)[: above + HEAD_LINES]
    within = bisect(list(accumulate(map(len, lines[above:]))), HEAD_BYTES)
    return [line.decode() for line in lines[: above + max(6, within)]]


def _sample(body: bytes, count: int) -> list[str]:
    """Half from the top, and half from all over, since a long table may take its tags one after another."""
    lines, start = list[bytes](), 0
    while start < len(body):
        end = body.find(b"\n", start) + 1 or len(body)
        lines.append(body[start:end].removesuffix(b"\n"))
        leap = len(body) // (count // 2) if len(lines) > count // 2 else 0
        start = max(end, body.rfind(b"\n", end, start + leap) + 1)
    return [line.decode() for line in lines if line]


def _padded(cells: Cells, width: int) -> Cells:
    return cells[:width] + [""] * (width - len(cells))


def _cells(line: str, separator: str) -> Cells:
    quoted = '"' in line
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) if quoted else line.split(separator)
    )
    return [cell.strip() for cell in cells]


def _locator(block: bytes, first_line: int) -> Callable[[str], str]:
    return lambda text: Message(
        "line {first_line}", first_line=first_line + block.count(10, 0, max(block.find(text.encode()), 0))
    )
