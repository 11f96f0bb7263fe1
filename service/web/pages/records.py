"""The forms that plan an item, and that record, correct and withdraw an inspection."""

import datetime
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from threading import Lock
from typing import Annotated, Any

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from heatloss.survey import single_spans
from messages import Message, verbatim
from service.errors import UserError
from service.messages.language import _, translate, typed_number
from service.messages.wording import STATES
from service.plant.loading import Plant
from service.plant.problems import describe
from service.records.field import FieldRecords
from service.records.work_list import USUAL_REPAIR, WorkItem, is_about
from service.storage.history import HistoryEntry
from service.storage.inspections import FINDINGS, Inspection, NewInspection
from service.storage.work import WorkChange
from service.web.api.records import acknowledge_many, known_inspection, withdraw_inspection
from service.web.api.work import change_item, known_item
from service.web.context import Id, Records, UserName
from service.web.pages.login import form_fields, local_path
from service.web.rendering import Paged, PageNumber, page
from tof.errors import InputError

# What all forms share: one that is sent twice counts once, and an error names the field by its label.

REMEMBERED = 200


class Once:
    """Each page gives its forms a number of their own. The same form with the same number leads where it did."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._led_to = dict[int, str]()

    def taken(self, typed: Mapping[str, str], take: Callable[[], Response]) -> Response:
        key = hash(frozenset(typed.items()))
        with self._lock:
            if key in self._led_to:
                return RedirectResponse(self._led_to[key], 303)
            if (response := take()).status_code == 303 and typed.get("once"):
                self._led_to = dict([*self._led_to.items(), (key, response.headers["location"])][-REMEMBERED:])
            return response


def once_of(request: Request) -> Once:
    once: Once = request.app.state.once
    return once


def with_labels(problem: str, labels: Mapping[str, str]) -> Message:
    """`labels` are by the keys that `problem` names."""
    return verbatim(problem).with_texts(lambda name, text: labels.get(text, text) if name in ("key", "name") else text)


# The form for a record: what it shows, and what was typed into it.

_TUBE = re.compile(r"(\d{1,4}) ?/ ?(\d{1,4})(?: ?= ?(-?\d{1,3}(?:[.,]\d+(?![\d ]*/))?) ?(?:°C)?)?")


@dataclass(frozen=True)
class _RecordForm:
    action: str
    entered: dict[str, str]
    spans: list[str]


def record_form(plant: Plant, entered: dict[str, str], action: str = "/planner/inspections") -> _RecordForm:
    loops = plant.field.loops
    today = datetime.datetime.now(plant.zone).date()
    spans = [span for loop in {tuple(loop.stretches): loop for loop in loops}.values() for span in single_spans(loop)]
    return _RecordForm(
        action, {"date": str(today)} | entered, list(dict.fromkeys(filter(None, [*spans, entered.get("span")])))
    )


def _tubes(typed: str) -> list[dict[str, str | None]]:
    if rest := _TUBE.sub("", typed).strip(",; \t"):
        raise UserError(
            Message(
                "Write each tube as collector/receiver, perhaps with its glass in °C: 2/21=140, 3/4. Not {rest!r}.",
                rest=rest[:30],
            )
        )
    return [
        {"collector": tube[1], "receiver": tube[2], "glass_c": tube[3] and tube[3].replace(",", ".")}
        for tube in _TUBE.finditer(typed)
    ]


def _as_typed(seen: Inspection) -> dict[str, str]:
    tubes = (f"{t.collector}/{t.receiver}" + ("" if t.glass_c is None else f"={t.glass_c:g}") for t in seen.tubes)
    values = {key: getattr(seen, key) for key in NewInspection.model_fields} | {
        "tubes": ", ".join(tubes),
        "receivers": seen.typed_receivers,
    }
    return {key: "" if value is None else str(value) for key, value in values.items()}


def _typed_record(entered: dict[str, str]) -> NewInspection:
    values: dict[str, object] = {key: value for key, value in entered.items() if value and key not in ("back", "once")}
    if "cleanliness" in values:
        values["cleanliness"] = typed_number(entered["cleanliness"], labels()["cleanliness"], below=2)
    return NewInspection.model_validate(values | {"tubes": _tubes(entered.get("tubes", ""))})


def labels() -> dict[str, str]:
    return {
        "loop": _("Loop"),
        "span": _("Span"),
        "finding": _("Finding"),
        "date": _("Date"),
        "tubes": _("Tubes: collector/receiver=°C"),
        "receivers": _("Or how many receivers"),
        "tag": _("Sensor's tag, if replaced"),
        "collector": _("Collector, for mirrors or a drive"),
        "cleanliness": _("Cleanliness, 0.3 to 1"),
        "note": _("Note"),
    }


# One work item's page, and its form for planning. Only what the user has changed is saved.

_saving = Lock()


def parted(typed: dict[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """The fields of the form that was sent, and of the one that came along with it."""
    other = {key.removeprefix("also."): value for key, value in typed.items() if key.startswith("also.")}
    return {key: value for key, value in typed.items() if not key.startswith("also.")}, other


def _labels() -> dict[str, str]:
    return {
        "state": _("State"),
        "assignee": _("Assignee"),
        "work_order": _("Work order"),
        "look_again": _("Look again on"),
    }


def in_words(entry: HistoryEntry) -> str:
    """Its detail, with the labels of the forms."""
    if entry.kind not in ("record", "survey", "work_item"):
        return entry.detail
    names = labels() | _labels() | {"receivers": _("Receivers"), "source": _("File"), "corrects": _("Corrects record")}

    def text(key: str, value: Any) -> str:
        if not value:
            return "–"
        if key == "tubes":
            return ", ".join(f"{tube['collector']}/{tube['receiver']}" for tube in value)
        return translate(FINDINGS[value] if key == "finding" else STATES[value] if key == "state" else str(value))

    values = json.loads(entry.detail).items()
    return " ".join(f"{names[key]}: {text(key, value)}." for key, value in values if value or entry.kind == "work_item")


def _shown(item: WorkItem) -> dict[str, str]:
    return {key: str(getattr(item, key) or "") for key in WorkChange.model_fields}


def _changed(typed: dict[str, str], now: dict[str, str]) -> dict[str, str]:
    """Against what the form showed when it was opened."""
    return {key: typed[key] for key in now if key in typed and typed[key] != typed.get(f"was_{key}", now[key])}


def save_planning(records: FieldRecords, name: str, number: int, typed: dict[str, str]) -> str | None:
    """Returns what stood in the way."""
    with _saving:
        now = _shown(known_item(records, number)[1])
        changed = {key: value for key, value in _changed(typed, now).items() if value != now[key]}
        if clashes := [key for key in changed if typed.get(f"was_{key}", now[key]) != now[key]]:
            theirs = now | {"state": translate(STATES[now["state"]])}
            said = _("Someone else has just saved other values. The form shows yours: save again to keep them.")
            return " ".join([said, *(f"{_labels()[key]}: {theirs[key] or '–'}." for key in clashes)])
        try:
            change = WorkChange.model_validate({key: value or None for key, value in changed.items()})
        except ValidationError as error:
            return with_labels(describe(error, WorkChange), _labels())
        change_item(records, name, number, change)
    return None


def show_item(
    request: Request,
    records: FieldRecords,
    number: int,
    entered: dict[str, str],
    planning: dict[str, str] | None = None,
    problem: str | None = None,
) -> Response:
    work, item = known_item(records, number)
    loop = records.plant.field.by_name.get(item.loop)
    path = f"/planner/work/{number}"
    now = _shown(item)
    usual = {"loop": item.loop, "span": item.span, "back": path}
    if item.defect and loop:
        usual["finding"] = USUAL_REPAIR[item.defect]
        usual["tag"] = (item.subject or "") if item.defect == "sensor" else ""
        usual["collector"] = str(item.collector or "")
    inspections = records.inspections.inspections(withdrawn_too=True)
    return page(
        request,
        "item.html",
        409 if problem else 200,
        item=item,
        worth=work.tariff.worth,
        problem=problem,
        labels=_labels(),
        now=now,
        typed=now | _changed(planning or {}, now),
        job=work.jobs.get(item.loop) if item.to_repair and not item.defect else None,
        others=[other for other in work.items if loop and other.loop == item.loop and other is not item],
        changes=[event for event in reversed(work.events[number]) if not isinstance(event, Inspection)],
        inspections=[
            seen for seen in inspections if loop and is_about(seen, loop, item.defect, item.subject or item.span)
        ],
        form=record_form(records.plant, usual | entered),
    )


# The forms that record, correct and withdraw an inspection or acknowledge alerts, and the lists of both.

router = APIRouter()
Back = Annotated[str, Form()]


def _record(request: Request, records: FieldRecords, typed: dict[str, str], corrects: Inspection | None) -> Response:
    """On an item's page, the planning that was typed below it comes along."""
    (entered, planning) = parted(typed)
    name = request.state.name
    item = int(planning["item"]) if planning.get("item", "").isdecimal() else None
    if item and (problem := save_planning(records, name, item, planning)):
        return show_item(request, records, item, entered, planning, problem)
    try:
        records.inspections.record(records.plant, _typed_record(entered), name, corrects)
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
def _inspections(request: Request, records: Records, number: PageNumber = 1) -> Response:
    return page(request, "inspections.html", listed=Paged.of(request, records.inspections.inspections(True), number))


@router.get("/planner/inspections/{id}")
def _correction(request: Request, records: Records, id: Id, back: str = "") -> Response:
    form = record_form(
        records.plant, _as_typed(seen := known_inspection(records, id)) | {"back": back}, request.url.path
    )
    return page(request, "record.html", form=form, corrects=seen, problem=None)


@router.post("/planner/inspections/{id}")
async def _correct(request: Request, records: Records, id: Id) -> Response:
    seen = await run_in_threadpool(known_inspection, records, id)
    return await _record_once(request, records, seen)


@router.post("/planner/inspections/{id}/withdraw")
def _withdraw(records: Records, name: UserName, id: Id, back: Back = "/planner#inspections") -> Response:
    withdraw_inspection(records, name, id)
    return RedirectResponse(local_path(back), 303)


@router.get("/planner/alerts")
def _alerts(request: Request, records: Records, open: bool = False, number: PageNumber = 1) -> Response:
    return page(request, "alerts.html", listed=Paged.of(request, records.alerts.alerts(open), number), only_open=open)


@router.post("/planner/alerts")
def _acknowledge_chosen(
    records: Records,
    name: UserName,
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
def _acknowledge_one(records: Records, name: UserName, id: Id, back: Back = "/planner") -> Response:
    acknowledge_many(records, name, [id])
    return RedirectResponse(local_path(back), 303)
