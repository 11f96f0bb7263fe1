"""The page of the days, and its sheets for the crews."""

import datetime

from fastapi import APIRouter, Request, Response

from service.messages.defects import defects_in
from service.messages.language import _
from service.web.api.field import diagnosis_of
from service.web.content.days import day_map, lost_heat_rows
from service.web.context import Records
from service.web.pages.exports import ExportRow, Format, table
from service.web.rendering import page

router = APIRouter()
WASHED_A_NIGHT = 0.2  # of the loops: so many are listed for the truck


@router.get("/days")
def _days(request: Request, records: Records, date: datetime.date | None = None) -> Response:
    pinned = date
    (date, found) = diagnosis_of(records, date)
    by_day = found.by_day
    return page(
        request,
        "days.html",
        date=date,
        pinned=pinned,
        found=by_day,
        map=by_day and day_map(records.plant, by_day),
        collectors=[one for one in defects_in(found) if one.collector],
        lost_heat=lost_heat_rows(records.plant, by_day.lost_heat if by_day else None),
        to_wash=by_day.washing[: max(round(WASHED_A_NIGHT * len(by_day.washing)), 1)] if by_day else (),
    )


@router.get("/exports/valves.{format}")
def _valves(records: Records, format: Format, date: datetime.date | None = None) -> Response:
    """Those worth a walk, in walking order."""
    date, found = diagnosis_of(records, date)
    rows: list[ExportRow] = [
        {_("Loop"): one.loop, _("Change of flow (%)"): round(100 * one.flow_change), _("Done"): None}
        for one in (found.by_day.valves if found.by_day else ())
        if one.worth_a_walk
    ]
    return table("valves", date, format, rows)


@router.get("/exports/sensor-corrections.{format}")
def _sensor_corrections(records: Records, format: Format, date: datetime.date | None = None) -> Response:
    (date, found) = diagnosis_of(records, date)
    interval = _("95% interval") + " (± K)"
    usual, hot = (_("Add at {degrees:g} °C (K)", degrees=one) for one in (200, records.plant.operation.outlet_c))
    rows: list[ExportRow] = [
        {_("Tag"): one.tag, _("Loop"): one.loop, usual: one.correction_k, interval: one.correction_u95_k}
        | {hot: one.hot_correction_k, f"{interval} ": one.hot_correction_u95_k}
        for one in found.sensor_corrections
    ]
    return table("corrections", date, format, rows)
