"""Set-up and later uploads in the browser."""

from itertools import groupby
from typing import Annotated

from fastapi import APIRouter, Depends, Form, Request, Response, UploadFile
from fastapi.responses import RedirectResponse
from starlette.concurrency import run_in_threadpool

from messages import Message
from service.errors import UserError
from service.messages.language import _
from service.plant.abilities import abilities
from service.records.field import NOTHING_YET
from service.setup.form import filled_in, merged, with_changes
from service.setup.steps import SetupSteps
from service.web.content.field_map import field_map
from service.web.content.loop import drawing
from service.web.guard import MAX_EXPORT_BYTES, MAX_PLANT_FILE_BYTES
from service.web.pages.login import LOGIN_FIELDS
from service.web.pages.records import once_of, with_labels
from service.web.rendering import page

router = APIRouter(prefix="/setup")
MOST_FILES = 1000


def _steps(request: Request) -> SetupSteps:
    steps: SetupSteps = request.app.state.setup
    return steps


AtSteps = Annotated[SetupSteps, Depends(_steps)]


def _page(request: Request, steps: SetupSteps, problems: list[str], typed: dict[str, str] | None = None) -> Response:
    """`typed` is a form that could not be taken, and is shown again as it was."""
    text = (typed or {}).get("before") or steps.text()
    shown = None
    entries = {}
    if text is not None:
        try:
            entries = filled_in(text)
            shown = steps.loaded(text)
        except UserError as error:
            problems = problems or [str(error)]
    status = 422 if problems and request.method == "POST" else 200
    return page(
        request,
        "setup.html",
        status,
        problems=[with_labels(one, {entry.name: entry.label for entry in entries}) for one in problems],
        steps=steps,
        text=text,
        typed={entry.name: value for entry, value in entries.items()} | {"text": text} | (typed or {}),
        groups=[(group, list(members)) for group, members in groupby(entries, lambda entry: entry.group)],
        shown=shown,
        doubts=steps.doubts(text or ""),
        map=shown and field_map(shown, NOTHING_YET, "excess"),
        drawing=shown and drawing(shown.field.loops[0], None),
        abilities=list(abilities(shown)) if shown else [],
        most_gb=MAX_EXPORT_BYTES >> 30,
        most_files=MOST_FILES,
    )


@router.get("")
def _setup(request: Request, steps: AtSteps, too_large: bool = False) -> Response:
    if steps.is_busy:
        return RedirectResponse("/setup/progress", 303)
    problems = [
        Message(
            "That upload was larger than {max_export_bytes} GB. Send it in parts.",
            max_export_bytes=MAX_EXPORT_BYTES >> 30,
        )
    ] * too_large
    return _page(request, steps, problems + list(filter(None, [steps.task.problem if steps.task else None])))


def _refuse_while_busy(steps: SetupSteps) -> None:
    if steps.is_busy:
        raise UserError(Message("An upload is still being read. Wait until that has ended, and send this again."))
    steps.task = None


@router.post("/files")
def _upload(request: Request, steps: AtSteps, file: list[UploadFile]) -> Response:
    _refuse_while_busy(steps)
    problems = []
    for one in file:
        try:
            steps.uploads.add(one.filename or "", one.file)
        except UserError as error:
            problems.append(str(error))
    if problems:
        return _page(request, steps, problems)
    return _recognise(steps) if steps.text() is None else RedirectResponse("/setup", 303)


@router.post("/recognise")
def _recognise(steps: AtSteps) -> Response:
    if not (steps.uploads.exports or steps.uploads.lists):
        raise UserError(Message("There is no upload to recognise a field from. Upload an export first."))
    steps.recognise()
    return RedirectResponse("/setup/progress", 303)


@router.post("/remove")
def _remove(request: Request, steps: AtSteps, name: Annotated[str, Form()]) -> Response:
    _refuse_while_busy(steps)
    steps.uploads.remove([file for file in (*steps.uploads.exports, *steps.uploads.lists) if file.name == name])
    if not request.app.state.host.site:  # the draft came from those files
        steps.discard()
        return _recognise(steps) if steps.uploads.exports or steps.uploads.lists else RedirectResponse("/setup", 303)
    return RedirectResponse("/setup", 303)


@router.post("/discard")
def _discard(steps: AtSteps) -> Response:
    _refuse_while_busy(steps)
    steps.discard()
    return RedirectResponse("/setup", 303)


def _save(request: Request, steps: SetupSteps, typed: dict[str, str]) -> Response:
    before = typed.get("before") or steps.text() or ""
    try:
        _refuse_while_busy(steps)
        text = with_changes(typed.get("text", before), before, typed)
        now = steps.text() or ""
        if before != now:
            text, clashes = merged(text, before, now)
            if clashes:
                typed = {"before": now, "text": now} | {entry.name: shown for entry, shown in filled_in(text).items()}
                typed["text"] = now if with_changes(now, now, typed) == text else text
                theirs = " ".join(f"{key}: {value}." for key, value in clashes.items())
                said = _("Someone else has just saved other values. The form shows yours: save again to keep them.")
                raise UserError(Message("{said} {theirs}", said=said, theirs=theirs))
        steps.loaded(text)
        if text != now:
            steps.keep(text)
        if "apply" not in typed:
            return RedirectResponse("/setup", 303)
        steps.apply(text, "replace" in typed, request.state.name)
    except UserError as error:
        return _page(request, steps, [str(error)], typed)
    return RedirectResponse("/setup/progress", 303)


@router.post("")
async def save(request: Request, steps: AtSteps) -> Response:
    async with request.form(max_fields=20_000, max_part_size=MAX_PLANT_FILE_BYTES) as form:
        typed = {key: str(value).replace("\r\n", "\n") for key, value in form.items() if key not in LOGIN_FIELDS}
    return await run_in_threadpool(once_of(request).taken, typed, lambda: _save(request, steps, typed))


@router.get("/progress")
def _progress(request: Request, steps: AtSteps) -> Response:
    """It leads on to the form, or to the map once the nights are analysed."""
    task = steps.task
    site = request.app.state.host.site
    if not task or (task.ended and (task.problem or not task.imports)):
        return RedirectResponse("/setup", 303)
    if task.ended and site.is_up_to_date:
        return RedirectResponse("/#map", 303)
    nights = site.folder.nights.nights() if task.ended else []
    trouble = site.job_state.detail if task.ended and not site.job_state.ready else None
    return page(request, "progress.html", task=task, nights=nights, trouble=trouble)
