"""One work item's page, and its form for planning. Only what the user has changed is saved."""

from threading import Lock

from fastapi import Request, Response
from pydantic import ValidationError

from service.language.messages import _, translate
from service.plant.problems import describe
from service.storage.records.inspections import Inspection
from service.storage.records.work import WorkChange
from service.web.api.work import change_item, known_item
from service.web.pages.forms import with_labels
from service.web.pages.record_form import record_form
from service.web.pages.rendering import page
from service.wording import STATES
from service.work.items import USUAL_REPAIR, WorkItem, is_about
from service.work.records import FieldRecords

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
    loop, path, now = records.plant.field.by_name[item.loop], f"/planner/work/{number}", _shown(item)
    usual = {"loop": item.loop, "span": item.span, "back": path}
    if item.defect:
        usual["finding"] = USUAL_REPAIR[item.defect]
        usual["tag"] = (item.subject or "") if item.defect == "sensor" else ""
        usual["collector"] = str(item.collector or "")
    inspections = records.inspections.inspections(withdrawn_too=True)
    return page(
        request,
        "item.html",
        409 if problem else 200,
        item=item,
        problem=problem,
        labels=_labels(),
        now=now,
        typed=now | _changed(planning or {}, now),
        job=work.jobs.get(item.loop) if item.to_repair and not item.defect else None,
        others=[other for other in work.items if other.loop == item.loop and other is not item],
        changes=[event for event in reversed(work.events[number]) if not isinstance(event, Inspection)],
        inspections=[seen for seen in inspections if is_about(seen, loop, item.defect, item.subject or item.span)],
        form=record_form(records.plant, usual | entered),
    )
