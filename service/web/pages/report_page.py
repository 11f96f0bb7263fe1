"""The month's report."""

import datetime

from fastapi import APIRouter, Request, Response

from messages import Message
from service.errors import UserError
from service.web.context import Records
from service.web.pages.content.days import lost_heat_rows
from service.web.pages.content.month import month_of
from service.web.pages.content.morning import state_chart
from service.web.pages.rendering import page

router = APIRouter()
EARLIEST_YEAR = 1980


@router.get("/report")
def report(request: Request, records: Records, month: str = "") -> Response:
    """Of the latest night's month, unless another is asked for."""
    nights = [night.date for night in records.nights.published()]
    days = [*nights, *(seen.date for own in records.reports().inspections.values() for seen in own)]
    today = datetime.datetime.now(records.plant.zone).date()
    try:
        first = datetime.date.fromisoformat(f"{month}-01") if month else max(nights, default=today).replace(day=1)
    except ValueError as error:
        raise UserError(
            Message("The month is {month!r}. Write it like {today:%Y-%m}.", month=month[:20], today=today)
        ) from error
    if not EARLIEST_YEAR <= first.year <= today.year + 1:
        raise UserError(
            Message(
                "The month is {month!r}. Give one from {earliest_year} up to now.",
                month=month[:20],
                earliest_year=EARLIEST_YEAR,
            )
        )
    found = month_of(records, first)
    return page(
        request,
        "month.html",
        month=found,
        lost_heat=lost_heat_rows(records.plant, found.lost_heat),
        months=sorted({first, *(day.replace(day=1) for day in [*days, today])}, reverse=True),
        work=records.work_list(),
        state_chart=state_chart(found.found.state if found.found else None),
    )
