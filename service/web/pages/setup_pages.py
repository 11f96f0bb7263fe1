"""Set-up and later uploads in the browser."""

from itertools import groupby
from typing import Annotated

from fastapi import APIRouter, Depends, Form, Request, Response, UploadFile
from fastapi.responses import RedirectResponse
from starlette.concurrency import run_in_threadpool

from messages import Message
from service.errors import UserError
from service.language.messages import _
from service.plant.abilities import abilities
from service.setup.desk import Desk
from service.setup.form import filled_in, merged, with_changes
from service.web.guard import MAX_EXPORT_BYTES, MAX_PLANT_FILE_BYTES
from service.web.pages.content.drawing import drawing
from service.web.pages.content.field_map import field_map
from service.web.pages.forms import once_of, with_labels
from service.web.pages.login import LOGIN_FIELDS
from service.web.pages.rendering import page
from service.work.records import NOTHING_YET

router = APIRouter(prefix="/setup")
MOST_FILES = 1000


def _desk(request: Request) -> Desk:
    desk: Desk = request.app.state.desk
    return desk


AtDesk = Annotated[Desk, Depends(_desk)]


def _page(request: Request, desk: Desk, problems: list[str], typed: dict[str, str] | None = None) -> Response:
    """`typed` is a form that could not be taken, and is shown again as it was."""
    text, shown, entries = (typed or {}).get("before") or desk.text(), None, {}
    if text is not None:
        try:
            entries = filled_in(text)
            shown = desk.loaded(text)
        except UserError as error:
            problems = problems or [str(error)]
    status = 422 if problems and request.method == "POST" else 200
    return page(
        request,
        "setup.html",
        status,
        problems=[with_labels(one, {entry.name: entry.label for entry in entries}) for one in problems],
        desk=desk,
        text=text,
        typed={entry.name: value for entry, value in entries.items()} | {"text": text} | (typed or {}),
        groups=[(group, list(members)) for group, members in groupby(entries, lambda entry: entry.group)],
        shown=shown,
        doubts=desk.doubts(text or ""),
        map=shown and field_map(shown, NOTHING_YET, "excess"),
        drawing=shown and drawing(shown.field.loops[0], None),
        abilities=list(abilities(shown)) if shown else [],
        most_gb=MAX_EXPORT_BYTES >> 30,
        most_files=MOST_FILES,
    )


@router.get("")
def setup(request: Request, desk: AtDesk, too_large: bool = False) -> Response:
    if desk.is_busy:
        return RedirectResponse("/setup/progress", 303)
    problems = [
        Message(
            "That upload was larger than {max_export_bytes} GB. Send it in parts.",
            max_export_bytes=MAX_EXPORT_BYTES >> 30,
        )
    ] * too_large
    return _page(request, desk, problems + list(filter(None, [desk.task.problem if desk.task else None])))


def _refuse_while_busy(desk: Desk) -> None:
    if desk.is_busy:
        raise UserError(Message("An upload is still being read. Wait until that has ended, and send this again."))
    desk.task = None


@router.post("/files")
def upload(request: Request, desk: AtDesk, file: list[UploadFile]) -> Response:
    _refuse_while_busy(desk)
    problems = []
    for one in file:
        try:
            desk.uploads.add(one.filename or "", one.file)
        except UserError as error:
            problems.append(str(error))
    if problems:
        return _page(request, desk, problems)
    return recognise(desk) if desk.text() is None else RedirectResponse("/setup", 303)


@router.post("/recognise")
def recognise(desk: AtDesk) -> Response:
    if not (desk.uploads.exports or desk.uploads.lists):
        raise UserError(Message("There is no upload to recognise a field from. Upload an export first."))
    desk.recognise()
    return RedirectResponse("/setup/progress", 303)


@router.post("/remove")
def remove(request: Request, desk: AtDesk, name: Annotated[str, Form()]) -> Response:
    _refuse_while_busy(desk)
    desk.uploads.remove([file for file in (*desk.uploads.exports, *desk.uploads.lists) if file.name == name])
    if not request.app.state.host.site:  # the draft came from those files
        desk.discard()
        return recognise(desk) if desk.uploads.exports or desk.uploads.lists else RedirectResponse("/setup", 303)
    return RedirectResponse("/setup", 303)


@router.post("/discard")
def discard(desk: AtDesk) -> Response:
    _refuse_while_busy(desk)
    desk.discard()
    return RedirectResponse("/setup", 303)


def _save(request: Request, desk: Desk, typed: dict[str, str]) -> Response:
    before = typed.get("before") or desk.text() or ""
    try:
        _refuse_while_busy(desk)
        text, now = with_changes(typed.get("text", before), before, typed), desk.text() or ""
        if before != now:
            text, clashes = merged(text, before, now)
            if clashes:
                typed = {"before": now, "text": now} | {entry.name: shown for entry, shown in filled_in(text).items()}
                typed["text"] = now if with_changes(now, now, typed) == text else text
                theirs = " ".join(f"{key}: {value}." for key, value in clashes.items())
                said = _("Someone else has just saved other values. The form shows yours: save again to keep them.")
                raise UserError(Message("{said} {theirs}", said=said, theirs=theirs))
        desk.loaded(text)
        if text != now:
            desk.keep(text)
        if "apply" not in typed:
            return RedirectResponse("/setup", 303)
        desk.apply(text, "replace" in typed, request.state.name)
    except UserError as error:
        return _page(request, desk, [str(error)], typed)
    return RedirectResponse("/setup/progress", 303)


@router.post("")
async def save(request: Request, desk: AtDesk) -> Response:
    async with request.form(max_fields=20_000, max_part_size=MAX_PLANT_FILE_BYTES) as form:
        typed = {key: str(value).replace("\r\n", "\n") for key, value in form.items() if key not in LOGIN_FIELDS}
    return await run_in_threadpool(once_of(request).taken, typed, lambda: _save(request, desk, typed))


@router.get("/progress")
def progress(request: Request, desk: AtDesk) -> Response:
    """It leads on to the form, or to the map once the nights are analysed."""
    task, site = desk.task, request.app.state.host.site
    if not task or (task.ended and (task.problem or not task.imports)):
        return RedirectResponse("/setup", 303)
    if task.ended and site.is_up_to_date:
        return RedirectResponse("/#map", 303)
    nights = site.folder.nights.nights() if task.ended else []
    trouble = site.job_state.detail if task.ended and not site.job_state.ready else None
    return page(request, "progress.html", task=task, nights=nights, trouble=trouble)
