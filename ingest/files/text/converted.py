"""Workbooks and JSON records, turned into delimited text so that one reader serves all."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, timedelta
from itertools import islice
from typing import Any

from pydantic_core import to_json

from ingest.errors import IngestError
from ingest.files.text.sources import Source, check_unpacked
from ingest.files.text.table import MAX_COLUMNS, too_many_columns
from messages import Message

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
