"""The forms that record, correct and withdraw an inspection or acknowledge alerts, and the lists of both."""

from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from messages import Message
from service.errors import UserError
from service.plant.problems import describe
from service.storage.records.inspections import Inspection, NewInspection
from service.web.api.records import acknowledge_many, known_inspection, withdraw_inspection
from service.web.context import Id, Name, Records
from service.web.pages.forms import once_of, with_labels
from service.web.pages.item_page import parted, save_planning, show_item
from service.web.pages.login import form_fields, local_path
from service.web.pages.record_form import as_typed, labels, record_form, typed_record
from service.web.pages.rendering import Paged, PageNumber, page
from service.work.records import FieldRecords
from tof.errors import InputError

router = APIRouter()
Back = Annotated[str, Form()]


def _record(request: Request, records: FieldRecords, typed: dict[str, str], corrects: Inspection | None) -> Response:
    """On an item's page, the planning that was typed below it comes along."""
    (entered, planning), name = parted(typed), request.state.name
    item = int(planning["item"]) if planning.get("item", "").isdecimal() else None
    if item and (problem := save_planning(records, name, item, planning)):
        return show_item(request, records, item, entered, planning, problem)
    try:
        records.inspections.record(records.plant, typed_record(entered), name, corrects)
    except (ValidationError, UserError, InputError) as error:
        problem = describe(error, NewInspection) if isinstance(error, ValidationError) else str(error)
        form = record_form(records.plant, entered, request.url.path)
        return page(request, "record.html", 422, form=form, corrects=corrects, problem=with_labels(problem, labels()))
    return RedirectResponse(local_path(entered.get("back") or "/planner#inspections"), 303)


async def _record_once(request: Request, records: FieldRecords, corrects: Inspection | None) -> Response:
    typed = {key: value.strip() for key, value in await form_fields(request)}
    return await run_in_threadpool(once_of(request).taken, typed, lambda: _record(request, records, typed, corrects))


@router.post("/planner/inspections")
async def record(request: Request, records: Records) -> Response:
    return await _record_once(request, records, None)


@router.get("/planner/inspections")
def inspections(request: Request, records: Records, number: PageNumber = 1) -> Response:
    return page(request, "inspections.html", listed=Paged.of(request, records.inspections.inspections(True), number))


@router.get("/planner/inspections/{id}")
def correction(request: Request, records: Records, id: Id, back: str = "") -> Response:
    form = record_form(
        records.plant, as_typed(seen := known_inspection(records, id)) | {"back": back}, request.url.path
    )
    return page(request, "record.html", form=form, corrects=seen, problem=None)


@router.post("/planner/inspections/{id}")
async def correct(request: Request, records: Records, id: Id) -> Response:
    seen = await run_in_threadpool(known_inspection, records, id)
    return await _record_once(request, records, seen)


@router.post("/planner/inspections/{id}/withdraw")
def withdraw(records: Records, name: Name, id: Id, back: Back = "/planner#inspections") -> Response:
    withdraw_inspection(records, name, id)
    return RedirectResponse(local_path(back), 303)


@router.get("/planner/alerts")
def alerts(request: Request, records: Records, open: bool = False, number: PageNumber = 1) -> Response:
    return page(request, "alerts.html", listed=Paged.of(request, records.alerts.alerts(open), number), only_open=open)


@router.post("/planner/alerts")
def acknowledge_chosen(
    records: Records,
    name: Name,
    id: Annotated[list[int] | None, Form()] = None,
    all_up_to: Annotated[int, Form()] = 0,
    back: Back = "/planner",
) -> Response:
    """`all_up_to` is the newest that the page knew, so that one which has come since stays open."""
    known = [alert.id for alert in records.alerts.alerts(only_open=True) if alert.id <= all_up_to]
    if not (id or all_up_to):
        raise UserError(Message("No alert was ticked. Go back, and tick those to acknowledge."))
    acknowledge_many(records, name, [*(id or ()), *known])
    return RedirectResponse(local_path(back), 303)


@router.post("/planner/alerts/{id}")
def acknowledge_one(records: Records, name: Name, id: Id, back: Back = "/planner") -> Response:
    acknowledge_many(records, name, [id])
    return RedirectResponse(local_path(back), 303)
