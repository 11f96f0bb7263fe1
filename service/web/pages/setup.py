"""Set-up and later uploads in the browser."""

from collections.abc import Callable
from itertools import groupby
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile

from messages import Message
from service.errors import UserError
from service.messages.language import _
from service.plant.abilities import abilities
from service.records.field import NOTHING_YET
from service.setup.changes import differences, merged
from service.setup.form import filled_in, with_changes
from service.setup.steps import SetupSteps
from service.web.content.field_map import field_map
from service.web.content.loop import drawing
from service.web.guard import MAX_EXPORT_BYTES, MAX_PLANT_FILE_BYTES
from service.web.pages.login import LOGIN_FIELDS
from service.web.pages.records import once_of, parted, with_labels
from service.web.rendering import page

router = APIRouter(prefix="/setup")
MOST_FILES = 1000
MOST_FIELDS = 20_000


def _steps(request: Request) -> SetupSteps:
    steps: SetupSteps = request.app.state.setup
    return steps


AtSteps = Annotated[SetupSteps, Depends(_steps)]


def _page(request: Request, steps: SetupSteps, problems: list[str], typed: dict[str, str] | None = None) -> Response:
    """`typed` is a form that could not be taken, and is shown again as it was."""
    editing = steps.editing(request.state.name)
    text = (typed or {}).get("before") or editing.text or None
    base = (typed or {}).get("base", editing.base)
    changes = []
    shown = None
    entries = {}
    if text is not None:
        try:
            entries = filled_in(text)
            changes = differences(base, text) if base else []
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
        base=base,
        changes=changes,
        typed={entry.name: value for entry, value in entries.items()} | {"text": text} | (typed or {}),
        groups=[(group, list(members)) for group, members in groupby(entries, lambda entry: entry.group)],
        shown=shown,
        doubts=[] if base else steps.doubts(text or ""),
        map=shown and shown.field.loops and field_map(shown, NOTHING_YET, "excess"),
        drawing=shown and shown.field.loops and drawing(shown.field.loops[0], None),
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


def _keep_typed(steps: SetupSteps, by: str, typed: dict[str, str]) -> str:
    """Returns the whole text. What others have saved meanwhile is taken in; what they have not saved is not."""
    editing = steps.editing(by)
    before = typed.get("before") or editing.text
    base = typed.get("base", editing.base if before == editing.text else before)
    text = with_changes(typed.get("text", before), before, typed)
    now = steps.in_use()
    if base != now:
        text, clashes = merged(text, base, now)
        if clashes:
            typed |= {"before": now, "base": now, "text": now}
            typed |= {entry.name: shown for entry, shown in filled_in(text).items()}
            typed["text"] = now if with_changes(now, now, typed) == text else text
            theirs = " ".join(f"{key}: {value}." for key, value in clashes.items())
            said = _("Someone else has just saved other values. The form shows yours: save again to keep them.")
            raise UserError(Message("{said} {theirs}", said=said, theirs=theirs))
    steps.loaded(text)
    steps.keep(by, text=text, base=now)
    return text


async def _beside_form(request: Request, steps: SetupSteps, act: Callable[[FormData], list[str] | None]) -> Response:
    """A step with the files, which keeps what was typed below them. `act` gives its problems, or None to recognise."""
    by = request.state.name

    def take(form: FormData) -> Response:
        _refuse_while_busy(steps)
        typed = parted(_typed(form))[1]
        problems = act(form)
        try:
            if typed:
                _keep_typed(steps, by, typed)
        except UserError as error:
            return _page(request, steps, [*(problems or ()), str(error)], typed)
        if problems:
            return _page(request, steps, problems)
        editing = steps.editing(by)
        has_files = steps.uploads.exports or steps.uploads.lists
        if has_files and (problems is None or not editing.text):
            steps.recognise(by)
            return RedirectResponse("/setup/progress", 303)
        if not has_files and editing.text == editing.recognised:  # it came from those files alone
            steps.discard(by)
        return RedirectResponse("/setup", 303)

    async with request.form(max_files=MOST_FILES, max_fields=MOST_FIELDS, max_part_size=MAX_PLANT_FILE_BYTES) as form:
        return await run_in_threadpool(take, form)


def _typed(form: FormData) -> dict[str, str]:
    texts = ((key, value) for key, value in form.items() if isinstance(value, str))
    return {key: value.replace("\r\n", "\n") for key, value in texts if key not in LOGIN_FIELDS}


@router.post("/files")
async def _upload(request: Request, steps: AtSteps) -> Response:
    def add(form: FormData) -> list[str]:
        files = [one for one in form.getlist("file") if isinstance(one, UploadFile)]
        problems: list[str] = [] if files else [Message("No file was chosen. Choose an export.")]
        for one in files:
            try:
                steps.uploads.add(one.filename or "", one.file)
            except UserError as error:
                problems.append(str(error))
        return problems

    return await _beside_form(request, steps, add)


@router.post("/recognise")
async def _recognise(request: Request, steps: AtSteps) -> Response:
    if not (steps.uploads.exports or steps.uploads.lists):
        raise UserError(Message("There is no upload to recognise a field from. Upload an export first."))
    return await _beside_form(request, steps, lambda _form: None)


@router.post("/remove")
async def _remove(request: Request, steps: AtSteps) -> Response:
    def remove(form: FormData) -> list[str] | None:
        files = (*steps.uploads.exports, *steps.uploads.lists)
        steps.uploads.remove([file for file in files if file.name == form.get("name")])
        return [] if steps.in_use() else None

    return await _beside_form(request, steps, remove)


@router.post("/discard")
def _discard(request: Request, steps: AtSteps) -> Response:
    _refuse_while_busy(steps)
    steps.discard(request.state.name)
    return RedirectResponse("/setup", 303)


def _save(request: Request, steps: SetupSteps, typed: dict[str, str]) -> Response:
    try:
        _refuse_while_busy(steps)
        text = _keep_typed(steps, request.state.name, typed)
        if "apply" not in typed:
            return RedirectResponse("/setup", 303)
        steps.apply(text, "replace" in typed, request.state.name)
    except UserError as error:
        return _page(request, steps, [str(error)], typed)
    return RedirectResponse("/setup/progress", 303)


@router.post("")
async def save(request: Request, steps: AtSteps) -> Response:
    async with request.form(max_fields=MOST_FIELDS, max_part_size=MAX_PLANT_FILE_BYTES) as form:
        typed = _typed(form)
    return await run_in_threadpool(once_of(request).taken, typed, lambda: _save(request, steps, dict(typed)))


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
