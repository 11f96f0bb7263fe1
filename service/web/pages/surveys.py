"""The list of surveys with its upload, and one survey's comparison."""

import datetime
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response, UploadFile
from fastapi.responses import RedirectResponse

from ingest.errors import IngestError
from service.errors import UserError
from service.records.field import FieldRecords
from service.records.surveys import watts_against_tubes
from service.web.api.surveys import Classes, compared, known_survey, summarised, upload_survey, withdraw_survey
from service.web.context import Id, Records, UserName
from service.web.rendering import Paged, PageNumber, page

router = APIRouter()
LEFT_OUT_SHOWN = 20


def _listing(
    request: Request, records: FieldRecords, entered: dict[str, object], problem: str | None = None
) -> Response:
    found = [summarised(one, compared(records, one)) for one in records.surveys.surveys(withdrawn_too=True)]
    return page(request, "surveys.html", 422 if problem else 200, surveys=found, entered=entered, problem=problem)


@router.get("/surveys")
def _surveys(request: Request, records: Records) -> Response:
    return _listing(request, records, {})


@router.post("/surveys")
def _upload(
    request: Request,
    records: Records,
    name: UserName,
    file: UploadFile,
    date: Annotated[datetime.date | None, Form()] = None,
    failed_classes: Classes = "",
    sound_classes: Classes = "",
) -> Response:
    try:
        stored = upload_survey(records, name, file, date, failed_classes, sound_classes)
    except (UserError, IngestError) as error:
        entered: dict[str, object] = {
            "date": date or "",
            "failed_classes": failed_classes,
            "sound_classes": sound_classes,
        }
        return _listing(request, records, entered, str(error))
    return RedirectResponse(f"/surveys/{stored.id}", 303)


@router.get("/surveys/{id}")
def _survey(request: Request, records: Records, id: Id, outcome: str = "", number: PageNumber = 1) -> Response:
    found = compared(records, stored := known_survey(records, id))
    spans = [span for span in found.spans if span.outcome == outcome or (not outcome and span.outcome != "neither")]
    return page(
        request,
        "survey.html",
        stored=stored,
        found=found,
        chart=watts_against_tubes(found),
        outcome=outcome,
        listed=Paged.of(request, spans, number),
        left_out=records.surveys.left_out(stored)[:LEFT_OUT_SHOWN],
    )


@router.post("/surveys/{id}/withdraw")
def _withdraw(records: Records, name: UserName, id: Id) -> Response:
    withdraw_survey(records, name, id)
    return RedirectResponse("/surveys", 303)
