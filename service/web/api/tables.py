"""Paging, and tables as JSON or CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from fastapi import Depends, Query, Response
from pydantic_core import to_json, to_jsonable_python

from heatloss.day_results import Cost
from heatloss.night.peak_method import PeakResult
from heatloss.survey.comparison import Agreement
from service.work.table import workbook

_NESTED = {"cost": Cost, "peak_method": PeakResult, "agreement": Agreement}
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
        workbook(name.partition("-")[0].capitalize(), header, rows),
        media_type="application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        headers={"Content-Disposition": f'attachment; filename="{name}.xlsx"'},
    )
