"""Workbooks and JSON records, turned into delimited text so that one reader serves all."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import date, datetime, timedelta
from itertools import islice
from typing import Any

from ingest.errors import IngestError
from ingest.files.text.sources import BLOCK_BYTES, Source, check_unpacked
from ingest.files.text.table import MAX_COLUMNS, too_many_columns
from messages import Message

MAX_WORKBOOK_BYTES = 4 << 30
MOST_EMPTY_CELLS = 1_100_000  # more than a sheet has rows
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


def as_blocks(rows: Iterable[Iterable[Any]]) -> Iterator[bytes]:
    remaining = iter(rows)
    while some := list(islice(remaining, ROWS_A_BLOCK)):
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows([_cell(value) for value in row] for row in some)
        yield text.getvalue().encode(errors="replace")


@contextmanager
def sheets(source: Source) -> Iterator[dict[str, Iterator[bytes]]]:
    """Each sheet's text, by its name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    with source.open() as stream:
        archive = zipfile.ZipFile(stream)
        check_unpacked(sum(member.file_size for member in archive.infolist()), source.packed_bytes, MAX_WORKBOOK_BYTES)
        for member in archive.infolist():
            _refuse_far_cells(archive, member)
        stream.seek(0)
        try:
            workbook = CalamineWorkbook.from_filelike(stream)
            names = [one.name for one in workbook.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
            read = {name: workbook.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        except CalamineError as error:
            raise _damaged(error) from error
        yield {name: as_blocks(sheet.iter_rows()) for name, sheet in read.items() if sheet.height}


def _refuse_far_cells(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    """A sheet is read as one rectangle, so a lone cell in its far corner would take all the memory."""
    if not member.filename.endswith(".xml"):
        return
    rows, letters = 0, 1
    with archive.open(member) as sheet:
        while block := sheet.read(BLOCK_BYTES):
            rows = max([rows, *map(int, re.findall(rb'row r="(\d{1,9})"', block))])
            while letters < 3 and re.search(rb'c r="[A-Z]{%d}' % (letters + 1), block):
                letters += 1
    if rows * 26 ** (letters - 1) > max(MOST_EMPTY_CELLS, member.file_size):
        raise IngestError(Message("a sheet has cells far outside its table. Delete those, or save the table as CSV."))


def _damaged(error: Exception) -> IngestError:
    return IngestError(Message("the workbook is damaged ({error}). Open it in Excel and save it again.", error=error))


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
