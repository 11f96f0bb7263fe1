"""Delimited text, and workbooks and JSON records as such text. Its header is found here, and Arrow parses the rest."""

import csv
import io
import re
import zipfile
from bisect import bisect
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache
from itertools import accumulate, chain, groupby, islice
from typing import Any

import pyarrow as pa
import pyarrow.csv
from pydantic_core import to_json

from ingest.errors import IngestError
from ingest.files.sources import MAX_LINE_BYTES, Source, check_unpacked
from ingest.files.stamps import written_as
from ingest.files.table import MAX_COLUMNS, Cells, Head, Rows, TableLine, sample_rows, too_many_columns
from messages import Message

# Finds a table's header among the first lines of delimited text.

NUMERIC = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?$|\d{1,4}[-/. ]\d")
MOST_HEADER_LINES = 8
TIME_AND_ONE_MORE = 4  # as `_above` counts labels
CELLS_LOOKED_AT = 12  # from each end of a line, for its stamp
IsLabel = Callable[[str], bool]


@dataclass(frozen=True)
class _HeaderLines:
    """`at` is its line, or None if there is none. The lines from `first` up to `end` belong to it."""

    score: tuple[int, ...]
    at: int | None
    first: int
    end: int


def _find_header(rows: list[Cells], is_label: IsLabel) -> _HeaderLines:
    """It stands just above a run of dated rows; in a table without dates, it is the line with the most labels."""
    stamps = [_stamp_column(row) for row in rows]
    scores = [(-1, 0) if stamp is not None else _score(row, is_label) for row, stamp in zip(rows, stamps, strict=True)]
    at = scores.index(max(scores))
    undated = _HeaderLines((max(scores)[0] > 0, 0, *max(scores), len(rows[at])), at, at, _end(rows, at, len(rows)))
    runs = [
        [at for at, _ in run] for stamp, run in groupby(enumerate(stamps), lambda pair: pair[1]) if stamp is not None
    ]
    dated = [_above(run, rows, stamps[run[0]] or 0, scores, is_label) for run in runs if _has_values(rows, run)]
    best = max([undated, *dated], key=lambda header: header.score)
    return next((one for one in dated if best in dated and _heads_data_too(one, best, rows)), best)


def _heads_data_too(one: _HeaderLines, best: _HeaderLines, rows: list[Cells]) -> bool:
    """Then it is no preamble, however short its table, and reading must begin there."""
    if one.at is None or best.at is None:
        return one is best
    return rows[one.at] == rows[best.at] or one.score[2] >= min(max(best.score[2], 1), TIME_AND_ONE_MORE)


def _stamp_column(row: Cells) -> int | None:
    places = range(len(row)) if len(row) > 1 else range(0)
    outer: list[int] = [*places[:CELLS_LOOKED_AT], *places[CELLS_LOOKED_AT:][-CELLS_LOOKED_AT:]]
    for at in outer:
        if written_as(row[at]) or re.fullmatch(r"1\d{9}(\d{3})*(\.\d+)?", row[at]):
            return at
    return None


def _has_values(rows: list[Cells], run: list[int]) -> bool:
    """The lines "From" and "To" above a table are dated too."""
    return len(run) > 3 or any(re.match(r"[-+]?\d", cell) and not written_as(cell) for at in run for cell in rows[at])


def _score(row: Cells, is_label: IsLabel) -> tuple[int, int]:
    words = [cell for cell in row if cell and not NUMERIC.match(cell)]
    if len(row) < 2 or row[0].startswith("#datatype"):
        return -1, 0
    return sum(map(is_label, words[:40] + words[40 :: max(1, len(words) // 40)])), len(words)


def _above(
    run: list[int], rows: list[Cells], stamp: int, scores: list[tuple[int, int]], is_label: IsLabel
) -> _HeaderLines:
    width = len(rows[run[0]])
    lines = list[int]()
    for at in reversed(range(max(run[0] - MOST_HEADER_LINES, 0), run[0])):
        if (lines and not any(rows[at])) or _stamp_column(rows[at]) is not None:
            break
        lines += [at] * (scores[at][1] > 0)
    if not lines:
        return _HeaderLines((len(run) > 2 and max(scores)[0] <= 1, 1, 0, len(run), width), None, run[0], run[0])

    def likelihood(at: int) -> tuple[int, bool, int, int]:
        names_the_time = stamp < len(rows[at]) and is_label(rows[at][stamp]) and len(rows[at]) >= width - 1
        return scores[at][0] + 2 * names_the_time, len(rows[at]) == width, scores[at][1], -at

    at = first = max(lines, key=likelihood)
    while first - 1 in lines and abs(len(rows[first - 1]) - len(rows[at])) <= 1:
        first -= 1
    labels = likelihood(at)[0]
    return _HeaderLines((labels > 0 or len(run) > 2, 1, labels, len(run), width), at, first, _end(rows, at, run[0]))


def _end(rows: list[Cells], at: int, latest: int) -> int:
    """After the lines of words below the header, in a table of numbers."""
    below = range(at + 1, min(latest + 1, len(rows), at + MOST_HEADER_LINES))
    return next((end for end in below if end == latest or any(map(NUMERIC.match, rows[end]))), at + 1)


# Delimited text: its first lines are looked at here, and the rest is parsed by Arrow.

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
        block = next(blocks, b"")
        self._ragged = ragged
        lines = _first_lines(block)
        if not any(line.strip(SEPARATORS + ' "') for line in lines):
            raise IngestError(Message("the file is empty. Export it again."))
        if max(line.count(separator) for line in lines[:3] for separator in SEPARATORS) >= 2 * MAX_COLUMNS:
            raise too_many_columns()
        present = [separator for separator in SEPARATORS if any(separator in line for line in lines)] or [","]
        split = {separator: [_cells(line, separator) for line in lines] for separator in present}
        found = {separator: _find_header(rows, is_label) for separator, rows in split.items()}
        self._separator = max(found, key=lambda separator: found[separator].score)
        rows = split[self._separator]
        place = found[self._separator]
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
        self._line = place.end + 1
        self._blocks = chain([body], blocks)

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
            types = dict.fromkeys(numbers, pa.string()) | plain
            evened = _Evened(block, [], [])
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

    def _liner(self, block: bytes, first_line: int) -> Callable[[int], TableLine]:
        @cache
        def lines() -> list[tuple[int, bytes]]:
            return [(number, line) for number, line in enumerate(block.split(b"\n"), first_line) if line]

        return lambda row: TableLine(lines()[row][0], _cells(lines()[row][1].decode(), self._separator))

    def _evened(self, block: bytes, first_line: int) -> _Evened:
        """Every row at the header's length."""
        lines = block.split(b"\n")
        separator = self._separator.encode()
        width = len(self.head.header)
        short = []
        long = []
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
    lines = list[bytes]()
    start = 0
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


# Workbooks and JSON records, turned into delimited text so that one reader serves all.

MAX_WORKBOOK_BYTES = 4 << 30
ROWS_A_BLOCK = 2000


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if type(value) is date:  # a workbook's midnight
        return f"{value}T00:00:00.000"
    if isinstance(value, datetime):  # Excel counts in days, so its times are a few microseconds off
        return (value + timedelta(microseconds=500)).isoformat(timespec="milliseconds")
    if isinstance(value, dict | list):
        return "state"  # PI writes a digital state as an object in place of the number
    return "" if value is None else re.sub(r"[\r\n]", " ", value) if isinstance(value, str) else str(value)


def _line(row: Sequence[Any]) -> bytes:
    """Most rows are a stamp and numbers, which a JSON writer prints seven times as fast as Python does."""
    is_plain = len(row) > 1 and type(row[-1]) is float
    numbers = to_json(row[1:], inf_nan_mode="strings").replace(b'""', b"") if is_plain else b""
    is_plain = numbers.translate(None, b"0123456789.,-+e") == b"[]"
    cells = [_cell(row[0]), ""] if is_plain else [_cell(value) for value in row]
    csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="").writerow(cells)
    rest = numbers[1:-1].replace(b",", b"\t") if is_plain else b""
    return text.getvalue().encode(errors="replace") + (rest + b"\n").replace(b".0\t", b"\t").replace(b".0\n", b"\n")


def as_blocks(rows: Iterable[Sequence[Any]]) -> Iterator[bytes]:
    remaining = iter(rows)
    while some := list(islice(remaining, ROWS_A_BLOCK)):
        yield b"".join(map(_line, some))


@contextmanager
def sheets(source: Source) -> Iterator[dict[str, Iterator[bytes]]]:
    """Each sheet's text, by its name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    with source.open() as stream:
        archive = zipfile.ZipFile(stream)
        check_unpacked(sum(member.file_size for member in archive.infolist()), source.packed_bytes, MAX_WORKBOOK_BYTES)
        stream.seek(0)
        try:
            workbook = CalamineWorkbook.from_filelike(stream)
            names = [one.name for one in workbook.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
            read = {name: workbook.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        except CalamineError as error:
            problem = Message(
                "the workbook cannot be read ({error}). Delete any cells far outside its table, or save it as CSV."
            )
            raise IngestError(problem.format(error=error)) from error
        yield {name: as_blocks(sheet.iter_rows()) for name, sheet in read.items() if sheet.height}


def record_rows(records: list[Any]) -> Iterator[list[Any]]:
    """A header of every key, then a row for each record."""
    if not all(isinstance(record, dict) for record in records):
        raise IngestError(
            Message("the JSON is no list of samples. Write each as an object with tag, timestamp and value.")
        )
    keys = list(dict.fromkeys(key for record in records for key in record))
    if len(keys) > MAX_COLUMNS:
        raise too_many_columns()
    yield keys
    # A null beside a tag is a bad sample; in a wide record it is no sample.
    yield from (
        [("null" if key.lower() == "value" and record.get(key, "") is None else record.get(key)) for key in keys]
        for record in records
    )
