"""The routes for the work list."""

import datetime
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query, Response

from service.running.installation import Installation
from service.storage.records.standing import SpanThen
from service.storage.records.work import State, WorkChange
from service.web.api.tables import Page, csv_of_cells, xlsx_of_cells
from service.web.context import Id, Name, Site
from service.work import table
from service.work.items import WorkItem, WorkList
from service.work.outage import OutagePlan, plan_outage

router = APIRouter(prefix="/api/v1/work", tags=["work"])


@dataclass
class Work(Page):
    date: datetime.date | None
    work: list[WorkItem]


def known_item(site: Installation, number: int) -> tuple[WorkList, WorkItem]:
    work = site.work_list()
    if not (item := next((item for item in work.items if item.id == number), None)):
        raise HTTPException(404, f"There is no work item {number} on the list.")
    return work, item


@router.get("", response_model=Work)
def work(
    site: Site,
    state: State | None = None,
    offset: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 10_000,
    format: Literal["json", "csv", "xlsx"] = "json",
) -> Work | Response:
    """An item for each span that a night or a survey has flagged, loop by loop, the most urgent first."""
    found = site.work_list()
    items = [item for item in found.items if state in (None, item.state)]
    page = items[offset : offset + limit]
    if format == "csv":
        return csv_of_cells("work", table.COLUMNS, map(table.row_of, page))
    if format == "xlsx":
        return xlsx_of_cells("work", table.COLUMNS, map(table.row_of, page))
    return Work(len(items), found.date, page)


@router.get("/plan")
def plan(
    site: Site,
    loops: Annotated[int | None, Query(ge=0, le=100_000)] = None,
    budget: Annotated[float | None, Query(ge=0, le=1e12)] = None,
) -> OutagePlan:
    """The repairs that save most, for an outage of so many loops, or a budget, or both."""
    return plan_outage(site.plant, site.work_list(), loops, budget)


@router.get("/{id}")
def item(site: Site, id: Id) -> WorkItem:
    return known_item(site, id)[1]


@router.patch("/{id}")
def change_item(site: Site, name: Name, id: Id, change: WorkChange) -> WorkItem:
    """Set the state, the assignee, the work-order number or the date to look again."""
    found, old = known_item(site, id)
    if change.model_fields_set:
        then = SpanThen(old.span, old.verdict, found.date, old.excess_loss_w, old.excess_loss_u95_w)
        site.folder.work.change(id, site.plant.field.by_name[old.loop], then, change, name)
    return known_item(site, id)[1]
