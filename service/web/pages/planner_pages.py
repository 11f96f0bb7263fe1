"""The planner's pages: the work list, one item, the plan for an outage, and the sheet for the round."""

from collections import Counter
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from heatloss.lab.receiver import STATES
from heatloss.receiver.model import Receiver, Surroundings
from service.errors import UserError
from service.plant.loading import Plant
from service.plant.problems import describe
from service.running.installation import Installation
from service.storage.records.inspections import Inspection
from service.storage.records.work import WorkChange
from service.web.api.work import change_item, known_item
from service.web.context import Id, Name, Site
from service.web.pages.login import form_fields
from service.web.pages.record_pages import record_form
from service.web.pages.rendering import Paged, PageNumber, page
from service.work.items import WorkItem
from service.work.outage import OutagePlan, in_walking_order, plan_outage
from service.work.tally import tally_of

router = APIRouter()
LOOPS_A_PAGE, ALERTS_SHOWN, INSPECTIONS_SHOWN = 20, 10, 10


@dataclass(frozen=True)
class Stop:
    """Of the round. `glass_c` is what to expect with vacuum, air and hydrogen."""

    item: WorkItem
    oil_c: float
    glass_c: list[float]


def _fits(item: WorkItem, state: str, search: str) -> bool:
    texts = (item.loop, item.assignee or "", item.work_order or "")
    in_state = state == "all" or item.state == state or (not state and item.state not in ("accepted", "done"))
    return in_state and any(search.strip().casefold() in text.casefold() for text in texts)


@router.get("/planner")
def planner(request: Request, site: Site, state: str = "", search: str = "", number: PageNumber = 1) -> Response:
    work, inspections = site.work_list(), site.folder.inspections.inspections(withdrawn_too=True)
    shown = (item for item in work.items if _fits(item, state, search))
    loops = [(loop, list(items)) for loop, items in groupby(shown, lambda item: item.loop)]
    alerts = site.folder.alerts.alerts(only_open=True)
    return page(
        request,
        "planner.html",
        date=work.date,
        work=work,
        counts=Counter(item.state for item in work.items),
        loops=Paged.of(request, loops, number, LOOPS_A_PAGE),
        state=state,
        search=search,
        alerts=alerts,
        alerts_shown=ALERTS_SHOWN,
        inspections=inspections[:INSPECTIONS_SHOWN],
        recorded=len(inspections),
        tally=tally_of(site.plant, inspections),
        form=record_form(site.plant, dict(request.query_params)),
    )


@router.get("/planner/work/{id}")
def item_page(request: Request, site: Site, id: Id) -> Response:
    work, item = known_item(site, id)
    loop = site.plant.field.by_name[item.loop]
    return page(
        request,
        "item.html",
        item=item,
        job=work.jobs.get(item.loop) if item.to_repair else None,
        others=[other for other in work.items if other.loop == item.loop and other is not item],
        changes=[event for event in reversed(work.events[id]) if not isinstance(event, Inspection)],
        inspections=[seen for seen in site.folder.inspections.inspections(True) if seen.covers(loop, item.span)],
        form=record_form(site.plant, {"loop": item.loop, "span": item.span, "back": request.url.path}),
    )


@router.post("/planner/work/{id}")
async def change(request: Request, site: Site, name: Name, id: Id) -> Response:
    """Only what differs from the item as it stands is recorded."""
    typed = {key: value.strip() or None for key, value in await form_fields(request)}
    item = (await run_in_threadpool(known_item, site, id))[1]
    try:
        given = WorkChange.model_validate(typed).model_dump(exclude_unset=True)
    except ValidationError as error:
        raise UserError(describe(error, WorkChange)) from error
    changed = WorkChange(**{key: value for key, value in given.items() if value != getattr(item, key)})
    await run_in_threadpool(change_item, site, name, id, changed)
    return RedirectResponse(f"/planner/work/{id}", 303)


def _amount(typed: str, what: str) -> float | None:
    try:
        amount = float(typed) if typed.strip() else None
    except ValueError:
        amount = -1.0
    if amount is not None and not 0 <= amount < 1e12:
        raise UserError(f"{what} must be a number, 0 or more.")
    return amount


def planned(site: Installation, loops: str, budget: str) -> OutagePlan:
    most = _amount(loops, "The number of loops")
    return plan_outage(site.plant, site.work_list(), None if most is None else int(most), _amount(budget, "The budget"))


@router.get("/planner/outage")
def outage(request: Request, site: Site, loops: str = "", budget: str = "") -> Response:
    plan, jobs = planned(site, loops, budget), site.work_list().jobs
    return page(request, "outage.html", plan=plan, loops=loops, budget=budget, jobs=jobs)


@router.get("/planner/sheet")
def inspection_sheet(
    request: Request,
    site: Site,
    ambient_c: Annotated[float, Query(ge=-40, le=60)] = 20,
    wind_m_s: Annotated[float, Query(ge=0, le=30)] = 2,
) -> Response:
    work, around = site.work_list(), Surroundings.outdoors(ambient_c, wind_m_s)
    items = in_walking_order(site.plant, (item for item in work.items if item.on_round))
    return page(
        request,
        "sheet.html",
        date=work.date,
        stops=_stops(site.plant, items, around),
        ambient_c=ambient_c,
        wind_m_s=wind_m_s,
    )


def _stops(plant: Plant, items: list[WorkItem], around: Surroundings) -> list[Stop]:
    loops = [plant.field.by_name[item.loop] for item in items]
    oil_c = [
        plant.operation.fluid_c(loop, *loop.stretches.get(item.span, (0, len(loop.sensors) - 1)))
        for loop, item in zip(loops, items, strict=True)
    ]
    glass_c = np.array(
        [Receiver(plant.tube, state).at_temperature(np.array(oil_c), around).glass_c for state in STATES]
    )
    return [Stop(*row) for row in zip(items, oil_c, glass_c.T.tolist(), strict=True)]
