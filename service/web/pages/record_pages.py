"""The forms that record, correct and withdraw an inspection or acknowledge alerts, and the lists of both."""

import datetime
import re
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from service.errors import UserError
from service.plant.loading import Plant
from service.plant.problems import describe
from service.running.installation import Installation
from service.storage.records.inspections import Inspection, NewInspection
from service.web.api.records import acknowledge_many, known_inspection, withdraw_inspection
from service.web.context import Id, Name, Site
from service.web.pages.login import form_fields, local_path
from service.web.pages.rendering import Paged, PageNumber, page
from tof.errors import InputError
from tof.media.field import INLET

router = APIRouter()
Back = Annotated[str, Form()]
_TUBE = re.compile(r"(\d{1,4}) ?/ ?(\d{1,4})(?: ?= ?(-?\d{1,3}(?:\.\d+)?) ?(?:°C)?)?")


@dataclass(frozen=True)
class RecordForm:
    action: str
    entered: dict[str, str]
    spans: list[str]


def record_form(plant: Plant, entered: dict[str, str], action: str = "/planner/inspections") -> RecordForm:
    loops, today = plant.field.loops, datetime.datetime.now(plant.zone).date()
    spans = [loop.span_name(at, at + 1) for loop in loops for at in range(len(loop.sensors) - 1)]
    spans += [loop.span_name(INLET, 0) for loop in loops if loop.has_inlet_span]
    return RecordForm(
        action, {"date": str(today)} | entered, list(dict.fromkeys(filter(None, [*spans, entered.get("span")])))
    )


def _tubes(typed: str) -> list[dict[str, str | None]]:
    if rest := _TUBE.sub("", typed).strip(",; \t"):
        raise UserError(
            f"Write each tube as collector/receiver, perhaps with its glass in °C: 2/21=140, 3/4. Not {rest[:30]!r}."
        )
    return [{"collector": tube[1], "receiver": tube[2], "glass_c": tube[3]} for tube in _TUBE.finditer(typed)]


def _as_typed(seen: Inspection) -> dict[str, str]:
    tubes = (f"{t.collector}/{t.receiver}" + ("" if t.glass_c is None else f"={t.glass_c:g}") for t in seen.tubes)
    values = {key: getattr(seen, key) for key in NewInspection.model_fields} | {"tubes": ", ".join(tubes)}
    return {key: "" if value is None else str(value) for key, value in values.items()}


def _record(request: Request, site: Installation, entered: dict[str, str], corrects: Inspection | None) -> Response:
    try:
        values: dict[str, object] = {key: value for key, value in entered.items() if value and key != "back"}
        new = NewInspection.model_validate(values | {"tubes": _tubes(entered.get("tubes", ""))})
        site.folder.inspections.record(site.plant, new, request.state.name, corrects)
    except (ValidationError, UserError, InputError) as error:
        problem = describe(error, NewInspection) if isinstance(error, ValidationError) else str(error)
        form = record_form(site.plant, entered, request.url.path)
        return page(request, "record.html", 422, form=form, corrects=corrects, problem=problem)
    return RedirectResponse(local_path(entered.get("back") or "/planner#inspections"), 303)


async def _entered(request: Request) -> dict[str, str]:
    return {key: value.strip() for key, value in await form_fields(request)}


@router.post("/planner/inspections")
async def record(request: Request, site: Site) -> Response:
    return await run_in_threadpool(_record, request, site, await _entered(request), None)


@router.get("/planner/inspections")
def inspections(request: Request, site: Site, number: PageNumber = 1) -> Response:
    return page(
        request, "inspections.html", listed=Paged.of(request, site.folder.inspections.inspections(True), number)
    )


@router.get("/planner/inspections/{id}")
def correction(request: Request, site: Site, id: Id, back: str = "") -> Response:
    form = record_form(site.plant, _as_typed(seen := known_inspection(site, id)) | {"back": back}, request.url.path)
    return page(request, "record.html", form=form, corrects=seen, problem=None)


@router.post("/planner/inspections/{id}")
async def correct(request: Request, site: Site, id: Id) -> Response:
    seen = await run_in_threadpool(known_inspection, site, id)
    return await run_in_threadpool(_record, request, site, await _entered(request), seen)


@router.post("/planner/inspections/{id}/withdraw")
def withdraw(site: Site, name: Name, id: Id, back: Back = "/planner#inspections") -> Response:
    withdraw_inspection(site, name, id)
    return RedirectResponse(local_path(back), 303)


@router.get("/planner/alerts")
def alerts(request: Request, site: Site, open: bool = False, number: PageNumber = 1) -> Response:
    return page(
        request, "alerts.html", listed=Paged.of(request, site.folder.alerts.alerts(open), number), only_open=open
    )


@router.post("/planner/alerts")
def acknowledge_chosen(
    site: Site,
    name: Name,
    id: Annotated[list[int] | None, Form()] = None,
    all_up_to: Annotated[int, Form()] = 0,
    back: Back = "/planner",
) -> Response:
    """`all_up_to` is the newest that the page knew, so that one which has come since stays open."""
    known = [alert.id for alert in site.folder.alerts.alerts(only_open=True) if alert.id <= all_up_to]
    if not (id or all_up_to):
        raise UserError("No alert was ticked. Go back, and tick those to acknowledge.")
    acknowledge_many(site, name, [*(id or ()), *known])
    return RedirectResponse(local_path(back), 303)


@router.post("/planner/alerts/{id}")
def acknowledge_one(site: Site, name: Name, id: Id, back: Back = "/planner") -> Response:
    acknowledge_many(site, name, [id])
    return RedirectResponse(local_path(back), 303)
