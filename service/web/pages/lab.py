"""The lab page: a form for each model, made from its request's fields."""

import io
import json
import re
from dataclasses import dataclass, fields, is_dataclass
from math import inf
from typing import Any, Literal, get_args, get_origin

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from ingest.errors import IngestError
from ingest.files.sources import sources_of
from messages import Message
from service.errors import UserError
from service.lab.common import LabRequest, as_csv, columns_in
from service.lab.emittance import EmittanceRequest
from service.lab.overprediction import OverpredictionRequest
from service.lab.receiver import ReceiverRequest
from service.lab.tau_alpha import TauAlphaRequest
from service.messages.language import translate, typed_number
from service.plant.problems import describe
from service.web.guard import MAX_LAB_BODY_BYTES
from service.web.pages.records import with_labels
from service.web.rendering import page
from tof.errors import InputError

router = APIRouter()
MODELS: dict[str, type[LabRequest]] = {
    "receiver": ReceiverRequest,
    "overprediction": OverpredictionRequest,
    "emittance": EmittanceRequest,
    "tau-alpha": TauAlphaRequest,
}


@dataclass(frozen=True)
class _Entry:
    """One input. The settings of a bench have a `group`, and a dot in their name."""

    name: str
    label: str
    text: str
    choices: tuple[str, ...] = ()
    group: str = ""

    @property
    def is_table(self) -> bool:
        return self.name.endswith("table")


def _text(value: object) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _entries(kind: type[LabRequest]) -> list[_Entry]:
    example = kind.example()
    entries = []
    for name, info in kind.model_fields.items():
        value = example.get(name, None if info.is_required() else info.get_default(call_default_factory=True))
        if is_dataclass(value):
            entries += [
                _Entry(f"{name}.{f.name}", kind.settings[f.name], _text(getattr(value, f.name)), group=info.title or "")
                for f in fields(value)
            ]
        elif info.title:
            text = as_csv(value) if isinstance(value, dict) else _text(value)
            entries.append(
                _Entry(
                    name, info.title, text, get_args(info.annotation) if get_origin(info.annotation) is Literal else ()
                )
            )
    return entries


def _value(entry: _Entry, text: str, upload: bytes) -> Any:
    if entry.is_table:
        data = upload or text.encode()
        return columns_in(sources_of("The table", lambda: io.BytesIO(data), len(data)))
    if text != entry.text and re.fullmatch(r"[-+−]?[\d.,' ]*\d", text):
        return typed_number(text, translate(entry.label), 1000 if entry.name.endswith(("_c", "_m", "_m_s")) else inf)
    try:
        return json.loads(text) if text.startswith(("[", "{")) else text
    except (ValueError, RecursionError) as error:
        raise UserError(
            Message("{label} is not well-formed. Keep its brackets, quotes and commas.", label=entry.label)
        ) from error


def _evaluate(request: Request, model: str, typed: dict[str, str] | None, uploads: dict[str, bytes]) -> Response:
    if model not in MODELS:
        raise HTTPException(404, Message("There is no lab model {model}.", model=model))
    kind = MODELS[model]
    view = None
    problem = None
    entries = _entries(kind)
    typed = {entry.name: entry.text if typed is None else typed.get(entry.name, "").strip() for entry in entries}
    try:
        values: dict[str, Any] = {}
        for entry in (entry for entry in entries if typed[entry.name] or uploads.get(entry.name)):
            section, _, name = entry.name.rpartition(".")
            (values.setdefault(section, {}) if section else values)[name] = value = _value(
                entry, typed[entry.name], uploads.get(entry.name, b"")
            )
            typed[entry.name] = as_csv(value) if uploads.get(entry.name) else typed[entry.name]
        asked = kind.model_validate(values)
        view = asked.view(asked.run())
    except (ValidationError, UserError, InputError, IngestError) as error:
        problem = describe(error, kind) if isinstance(error, ValidationError) else str(error)
        problem = with_labels(
            problem, {key: translate(e.label) for e in entries for key in (e.name, e.name.rpartition(".")[2])}
        )
    return page(
        request,
        "lab.html",
        422 if problem else 200,
        models=MODELS,
        model=model,
        entries=entries,
        typed=typed,
        view=view,
        problem=problem,
    )


@router.get("/lab")
def _lab() -> Response:
    return RedirectResponse("/lab/receiver")


@router.get("/lab/{model}")
def _example(request: Request, model: str) -> Response:
    return _evaluate(request, model, None, {})


@router.post("/lab/{model}")
async def evaluate(request: Request, model: str) -> Response:
    async with request.form(max_part_size=MAX_LAB_BODY_BYTES) as form:
        typed = {key: value for key, value in form.items() if isinstance(value, str)}
        uploads = {
            key.removesuffix(".file"): await value.read() for key, value in form.items() if not isinstance(value, str)
        }
    return await run_in_threadpool(_evaluate, request, model, typed, uploads)
