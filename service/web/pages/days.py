"""The page of the days, and its sheets for the crews."""

import datetime

from fastapi import APIRouter, Request, Response

from heatloss.pricing import Tariff
from service.messages.defects import defects_in
from service.messages.language import _
from service.records.field import FieldRecords
from service.web.api.field import diagnosis_of
from service.web.content.days import day_map, lost_heat_rows
from service.web.context import Records
from service.web.pages.exports import ExportRow, Format, in_money, table
from service.web.rendering import page

router = APIRouter()


def _of_days(request: Request, records: FieldRecords, template: str, asked: datetime.date | None) -> Response:
    date, found = diagnosis_of(records, asked)
    by_day = found.by_day
    tariff = Tariff.of(records.plant.operation, found.measured_worth)
    return page(
        request,
        template,
        date=date,
        pinned=None if date == records.work_list().date else asked,
        nights=records.nights.published(),
        found=by_day,
        worth=found.worth,
        map=by_day and day_map(records.plant, by_day),
        collectors=[one for one in defects_in(found) if one.kind in ("weak_collector", "idle_collector")],
        lost_heat=lost_heat_rows(tariff, by_day.lost_heat if by_day else None, records.nights.account()),
    )


@router.get("/days")
def _days(request: Request, records: Records, date: datetime.date | None = None) -> Response:
    return _of_days(request, records, "days.html", date)


@router.get("/days/washing")
def _washing_sheet(request: Request, records: Records, date: datetime.date | None = None) -> Response:
    return _of_days(request, records, "washing_sheet.html", date)


@router.get("/days/valves")
def _valve_sheet(request: Request, records: Records, date: datetime.date | None = None) -> Response:
    return _of_days(request, records, "valve_sheet.html", date)


@router.get("/exports/washing.{format}")
def _washing(records: Records, format: Format, date: datetime.date | None = None) -> Response:
    """Tonight's, in driving order."""
    date, found = diagnosis_of(records, date)
    plan = found.by_day.wash_plan if found.by_day else None
    rows: list[ExportRow] = [
        {_("Loop"): one.loop, _("Dirt") + " (%)": round(100 * one.dirt_loss, 1)}
        | {_("Electricity until the next wash (MWh)"): one.electricity_mwh}
        | in_money(records, {_("Earns until the next wash"): one.earns})
        | {_("Done"): None}
        for one in (plan.tonight if plan else ())
    ]
    return table("washing", date, format, rows)


@router.get("/exports/valves.{format}")
def _valves(records: Records, format: Format, date: datetime.date | None = None) -> Response:
    """The set of trims, in walking order."""
    date, found = diagnosis_of(records, date)
    rows: list[ExportRow] = [
        {_("Loop"): one.loop, _("Change of flow (%)"): round(100 * one.flow_change), _("Done"): None}
        for one in (found.by_day.valves if found.by_day else ())
        if one.worth_a_walk and one.flow_change is not None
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
