"""Workbooks and JSON records, turned into delimited text so that one reader serves all."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError

from ingest.errors import IngestError
from ingest.files.text.sources import Source, check_unpacked
from ingest.files.text.table import MAX_COLUMNS, too_many_columns

MAX_WORKBOOK_BYTES = 4 << 30
ROWS_A_BLOCK = 2000


def _cell(value: Any) -> str:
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
    import openpyxl  # a quarter of a second that most runs can spare

    with source.open() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")  # about styles, which are not read
        check_unpacked(
            sum(m.file_size for m in zipfile.ZipFile(stream).infolist()), source.packed_bytes, MAX_WORKBOOK_BYTES
        )
        try:
            workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        except (KeyError, ValueError, ParseError) as error:
            raise _damaged(error) from error
        yield {sheet.title: as_blocks(_sheet_rows(sheet)) for sheet in workbook.worksheets}


def _sheet_rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers state them wrongly, which would cut the data short
    try:
        yield from sheet.iter_rows(values_only=True)
    except (KeyError, ValueError, ParseError) as error:
        raise _damaged(error) from error


def _damaged(error: Exception) -> IngestError:
    return IngestError(f"the workbook is damaged ({error}). Open it in Excel and save it again.")


def record_rows(records: list[Any]) -> Iterator[list[Any]]:
    """A header of every key, then a row for each record."""
    if not all(isinstance(record, dict) for record in records):
        raise IngestError("the JSON is no list of samples. Write each as an object with tag, timestamp and value.")
    keys = list(dict.fromkeys(key for record in records for key in record))
    if len(keys) > MAX_COLUMNS:
        raise too_many_columns()
    yield keys
    # A null beside a tag is a bad sample; in a wide record it is no sample.
    yield from (
        [("null" if key.lower() == "value" and record.get(key, "") is None else record.get(key)) for key in keys]
        for record in records
    )
