"""The planner's pages: the work list, one item, the plan for an outage, and the sheet for the round."""

from collections import Counter
from dataclasses import dataclass
from itertools import groupby
from typing import Any
from urllib.parse import urlencode

import numpy as np
from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse
from starlette.concurrency import run_in_threadpool

from heatloss.lab.receiver import STATES
from heatloss.receiver import Receiver, Surroundings
from service.errors import UserError
from service.messages.language import _, typed_number
from service.plant.loading import Plant
from service.records.field import FieldRecords
from service.records.outage import OutagePlan, in_walking_order, plan_outage
from service.records.tubes import tally_of
from service.records.work_list import WorkItem, job_of
from service.web.context import Id, Records
from service.web.pages.login import form_fields
from service.web.pages.records import parted, record_form, save_planning, show_item
from service.web.rendering import Paged, PageNumber, page

router = APIRouter()
LOOPS_A_PAGE, ALERTS_SHOWN, INSPECTIONS_SHOWN = 20, 10, 10


@dataclass(frozen=True)
class _Stop:
    """Of the round. `glass_c` is what to expect with vacuum, air and hydrogen."""

    item: WorkItem
    oil_c: float
    glass_c: list[float]


def fits(item: WorkItem, state: str, search: str) -> bool:
    texts = (item.loop, item.subject or "", item.assignee or "", item.work_order or "")
    in_state = state in ("all", item.state) or (not state and item.is_to_do)
    return in_state and any(search.strip().casefold() in text.casefold() for text in texts)


@router.get("/planner")
def _planner(request: Request, records: Records, state: str = "", search: str = "", number: PageNumber = 1) -> Response:
    work = records.work_list()
    inspections = records.inspections.inspections(withdrawn_too=True)
    shown = (item for item in work.items if fits(item, state, search))
    loops = [list(items) for _job, items in groupby(shown, job_of)]
    alerts = records.alerts.alerts(only_open=True)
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
        tally=tally_of(records.plant, inspections),
        form=record_form(records.plant, dict(request.query_params)),
    )


@router.get("/planner/work/{id}")
def _item_page(request: Request, records: Records, id: Id) -> Response:
    """The query fills the form for a record."""
    return show_item(request, records, id, dict(request.query_params))


@router.post("/planner/work/{id}")
async def _change(request: Request, records: Records, id: Id) -> Response:
    typed = {key: value.strip() for key, value in await form_fields(request)}
    planning, record = parted(typed)

    def take() -> Response:
        if problem := save_planning(records, request.state.name, id, planning):
            return show_item(request, records, id, record, planning, problem)
        kept = {key: value for key, value in record.items() if value and key not in ("once", "back")}
        has_typed = kept.keys() & {"tubes", "receivers", "note"}
        return RedirectResponse(f"/planner/work/{id}" + f"?{urlencode(kept)}" * bool(has_typed), 303)

    return await run_in_threadpool(take)


def _amount(typed: str, label: str) -> float | None:
    if (amount := typed_number(typed, label) if typed.strip() else None) is not None and not 0 <= amount < 1e12:
        raise UserError(_("{name} must be a number, 0 or more.", name=label))
    return amount


def planned(records: FieldRecords, loops: str, budget: str) -> OutagePlan:
    most = _amount(loops, _("At most, loops"))
    return plan_outage(
        records.plant, records.work_list(), None if most is None else int(most), _amount(budget, _("Budget"))
    )


@router.get("/planner/outage")
def _outage(request: Request, records: Records, loops: str = "", budget: str = "") -> Response:
    work = records.work_list()
    try:
        plan, problem = planned(records, loops, budget), None
    except UserError as error:
        plan, problem = None, error.args[0]
    shown = {"plan": plan, "problem": problem, "loops": loops, "budget": budget, "work": work}
    return page(request, "outage.html", 422 if problem else 200, **shown)


def _within(typed: str, label: str, least: float, most: float) -> float:
    if not least <= (number := typed_number(typed, label)) <= most:
        raise UserError(_("{name} must be a number from {least:g} to {most:g}.", name=label, least=least, most=most))
    return number


@router.get("/planner/sheet")
def _inspection_sheet(request: Request, records: Records, ambient_c: str = "20", wind_m_s: str = "2") -> Response:
    work = records.work_list()
    shown: dict[str, Any] = {"date": work.date, "ambient_c": ambient_c, "wind_m_s": wind_m_s}
    try:
        weather = _within(ambient_c, _("Air (°C)"), -40, 60), _within(wind_m_s, _("Wind (m/s)"), 0, 30)
    except UserError as error:
        return page(request, "sheet.html", 422, problem=error.args[0], **shown)
    items = in_walking_order(records.plant, (item for item in work.items if item.on_round))
    stops = _stops(records.plant, items, Surroundings.outdoors(*weather))
    return page(request, "sheet.html", problem=None, stops=stops, weather=weather, **shown)


def _stops(plant: Plant, items: list[WorkItem], around: Surroundings) -> list[_Stop]:
    loops = [plant.field.by_name[item.loop] for item in items]
    oil_c = [
        plant.operation.fluid_c(loop, *loop.stretches.get(item.span, (0, len(loop.sensors) - 1)))
        for loop, item in zip(loops, items, strict=True)
    ]
    glass_c = np.array(
        [Receiver(plant.tube, state).at_temperature(np.array(oil_c), around).glass_c for state in STATES]
    )
    return [_Stop(*row) for row in zip(items, oil_c, glass_c.T.tolist(), strict=True)]
