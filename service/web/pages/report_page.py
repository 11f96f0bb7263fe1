"""The month's report."""

import datetime

from fastapi import APIRouter, Request, Response

from service.errors import UserError
from service.web.context import Site
from service.web.pages.content.month import month_of
from service.web.pages.content.morning import state_chart
from service.web.pages.rendering import page

router = APIRouter()
EARLIEST_YEAR = 1980


@router.get("/report")
def report(request: Request, site: Site, month: str = "") -> Response:
    """Of the latest night's month, unless another is asked for."""
    nights = [night.date for night in site.folder.nights.published()]
    days = [*nights, *(seen.date for seen in site.folder.inspections.inspections())]
    today = datetime.datetime.now(site.plant.zone).date()
    try:
        first = datetime.date.fromisoformat(f"{month}-01") if month else max(nights, default=today).replace(day=1)
    except ValueError as error:
        raise UserError(f"The month is {month[:20]!r}. Write it like {today:%Y-%m}.") from error
    if not EARLIEST_YEAR <= first.year <= today.year + 1:
        raise UserError(f"The month is {month[:20]!r}. Give one from {EARLIEST_YEAR} up to now.")
    found = month_of(site, first)
    return page(
        request,
        "month.html",
        month=found,
        months=sorted({first, *(day.replace(day=1) for day in [*days, today])}, reverse=True),
        work=site.work_list(),
        state_chart=state_chart(found.found.state if found.found else None),
    )
