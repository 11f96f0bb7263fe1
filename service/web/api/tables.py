"""Paging, and tables as JSON, CSV or a workbook."""

import csv
import datetime
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from fastapi import Depends, Query, Response
from pydantic_core import to_json, to_jsonable_python

from heatloss.night.peak_method import PeakResult
from heatloss.results import Cost, LostHeat
from heatloss.survey import Agreement
from service.messages.wording import named_tubes, places
from service.records.work_list import WorkItem

# The work list for a maintenance system: a row for each item, and one plain value in each cell.

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SPLIT = {"failed_receivers": ("failed_receivers_fewest", "failed_receivers_most")}
COLUMNS = [name for part in fields(WorkItem) for name in _SPLIT.get(part.name, (part.name,))]


def row_of(item: WorkItem) -> list[object]:
    cells = vars(item) | {"where": places(item.where), "tubes": named_tubes(item.tubes)}
    cells |= dict(zip(_SPLIT["failed_receivers"], item.failed_receivers or (None, None), strict=True))
    cells["collector_locations"] = "; ".join(item.collector_locations)
    cells["changed_at"] = item.changed_at and item.changed_at.isoformat(timespec="seconds")
    return [cells[name] for name in COLUMNS]


def _workbook(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    from openpyxl import Workbook  # slow to import

    book = Workbook()
    sheet = book.active
    sheet.title = title
    sheet.freeze_panes = "D2"
    for row in (header, *rows):
        sheet.append([_NOT_IN_XML.sub(" ", cell) if isinstance(cell, str) else cell for cell in row])
    for column in sheet.columns:
        sheet.column_dimensions[column[0].column_letter].width = min(
            60, 2 + max(10, *(len(str(cell.value or "")) for cell in column))
        )
        for cell in column:
            if isinstance(cell.value, str):
                cell.data_type = "s"  # or text that begins with = would be a formula
            elif isinstance(cell.value, datetime.date):
                cell.number_format = "yyyy-mm-dd"
    book.save(data := io.BytesIO())
    return data.getvalue()


# Paging, and tables as JSON or CSV.

_NESTED = {"cost": Cost, "peak_method": PeakResult, "agreement": Agreement, "lost_heat": LostHeat}
_LISTS = ("spans", "out_of_sight", "spans_then", "by_count", "notes", "reasons")  # too deep for a cell


@dataclass
class Page:
    """`total` counts the rows of all pages."""

    total: int


@dataclass
class _Paging:
    offset: Annotated[int, Query(ge=0)] = 0
    limit: Annotated[int, Query(ge=1, le=10_000)] = 10_000
    format: Literal["json", "csv"] = "json"
    bom: Annotated[bool, Query(description="Begin a CSV with a byte-order mark, for Excel.")] = False

    def answer(self, name: str, kind: type, rows: Sequence[Any], **beside: object) -> Response:
        """The rows of this page under `name`, with the count of all."""
        page = rows[self.offset : self.offset + self.limit]
        if self.format == "csv":
            return csv_response(name, kind, page, self.bom)
        return Response(
            to_json({**beside, name: page, "total": len(rows)}, inf_nan_mode="null"), media_type="application/json"
        )


Paging = Annotated[_Paging, Depends()]


def _cell(value: object) -> object:
    """A spreadsheet would run text that begins like a formula."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return " ".join(f"{tube['collector']}/{tube['receiver']}" for tube in value)
    if isinstance(value, list) and value and isinstance(value[0], str):
        value = " ".join(value)
    if isinstance(value, list) and any(one is None or isinstance(one, float) for one in value):
        return " ".join("–" if one is None else str(one) for one in value)
    if isinstance(value, list):
        return " to ".join(map(str, dict.fromkeys(value)))
    return (
        f"'{value}"
        if isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
        else value
    )


def csv_response(name: str, kind: type, rows: Sequence[Any], bom: bool = False) -> Response:
    columns = [
        (part.name, inner)
        for part in fields(kind)
        if part.name not in _LISTS
        for inner in ([f.name for f in fields(_NESTED[part.name])] if part.name in _NESTED else [""])
    ]
    cells = (
        [(row[outer] or {}).get(inner) if inner else row[outer] for outer, inner in columns]
        for row in to_jsonable_python(rows)
    )
    return csv_of_cells(name, [f"{outer}_{inner}".rstrip("_") for outer, inner in columns], cells, bom)


def csv_of_cells(name: str, header: Sequence[str], rows: Iterable[Sequence[object]], bom: bool = False) -> Response:
    csv.writer(text := io.StringIO()).writerows(map(_cell, row) for row in (header, *rows))
    return Response(
        "\ufeff" * bom + text.getvalue(),
        media_type="text/csv",
        headers={"Content-Disposition": f'attachment; filename="{name}.csv"'},
    )


def xlsx_of_cells(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> Response:
    return Response(
        _workbook(name.partition("-")[0].capitalize(), header, rows),
        media_type="application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        headers={"Content-Disposition": f'attachment; filename="{name}.xlsx"'},
    )
