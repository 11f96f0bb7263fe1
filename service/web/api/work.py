"""The routes for the work list."""

import datetime
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query, Response

from service.records.field import FieldRecords
from service.records.outage import OutagePlan, plan_outage
from service.records.work_list import Totals, WorkItem, WorkList
from service.storage.inspections import FaultSize
from service.storage.work import ItemState, WorkChange
from service.web.api import tables
from service.web.api.tables import Page, csv_of_cells, xlsx_of_cells
from service.web.context import Id, Records, UserName

router = APIRouter(prefix="/api/v1/work", tags=["work"])


@dataclass
class Work(Page):
    date: datetime.date | None
    work: list[WorkItem]
    totals: Totals


def known_item(records: FieldRecords, number: int) -> tuple[WorkList, WorkItem]:
    work = records.work_list()
    if not (item := next((item for item in work.items if item.id == number), None)):
        raise HTTPException(404, f"There is no work item {number} on the list.")
    return work, item


@router.get("", response_model=Work)
def work(
    records: Records,
    state: ItemState | None = None,
    of: Literal["receivers", "others", "all"] = "all",
    work_order: str | None = None,
    changed_since: datetime.datetime | None = None,
    offset: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 10_000,
    format: Literal["json", "csv", "xlsx"] = "json",
) -> Work | Response:
    """An item for each fault, the most urgent first. `of` keeps those of receivers, or all the others.

    Withdrawn items come only with `state=withdrawn` or `changed_since`, which keeps those that were opened, or
    changed by a person, at that time or later. A time without a zone is the plant's.
    """
    found = records.work_list()
    since = changed_since and changed_since.replace(tzinfo=changed_since.tzinfo or records.plant.zone)
    items = [
        item
        for item in found.items
        if of in ("all", "others" if item.defect else "receivers")
        and (item.state == state if state else since or item.state != "withdrawn")
        and work_order in (None, item.work_order)
        and (not since or _last_change(records, item) >= since)
    ]
    page = items[offset : offset + limit]
    if format == "csv":
        return csv_of_cells("work", tables.COLUMNS, map(tables.row_of, page))
    if format == "xlsx":
        return xlsx_of_cells("work", tables.COLUMNS, map(tables.row_of, page))
    return Work(len(items), found.date, page, Totals.of(items))


def _last_change(records: FieldRecords, item: WorkItem) -> datetime.datetime:
    """A night ends at noon, so the item that it opens has come by then."""
    opened = datetime.datetime.combine(item.opened, datetime.time(12), records.plant.zone)
    return max(min(opened, datetime.datetime.now(datetime.UTC)), item.changed_at) if item.changed_at else opened


@router.get("/plan")
def plan(
    records: Records,
    loops: Annotated[int | None, Query(ge=0, le=100_000)] = None,
    budget: Annotated[float | None, Query(ge=0, le=1e12)] = None,
) -> OutagePlan:
    """The repairs that save most, for an outage of so many loops, or a budget, or both."""
    return plan_outage(records.plant, records.work_list(), loops, budget)


@router.get("/{id}")
def item(records: Records, id: Id) -> WorkItem:
    return known_item(records, id)[1]


@router.patch("/{id}")
def change_item(records: Records, name: UserName, id: Id, change: WorkChange) -> WorkItem:
    """Set the state, the assignee, the work-order number or the date to look again."""
    found, old = known_item(records, id)
    if change.model_fields_set:
        then = FaultSize(
            old.subject or old.span, old.verdict, found.date, old.excess_loss_w, old.excess_loss_u95_w, share=old.share
        )
        records.work.change(id, records.plant.field.by_name.get(old.loop), then, change, name)
    return known_item(records, id)[1]
