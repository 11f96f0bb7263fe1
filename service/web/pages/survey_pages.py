"""The list of surveys with its upload, and one survey's comparison."""

import datetime
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response, UploadFile
from fastapi.responses import RedirectResponse

from ingest.errors import IngestError
from service.errors import UserError
from service.running.installation import Installation
from service.survey.outcome import watts_against_tubes
from service.web.api.surveys import Classes, compared, known_survey, summarised, upload_survey, withdraw_survey
from service.web.context import Id, Name, Site
from service.web.pages.rendering import Paged, PageNumber, page

router = APIRouter()
LEFT_OUT_SHOWN = 20


def _listing(request: Request, site: Installation, entered: dict[str, object], problem: str | None = None) -> Response:
    found = [summarised(one, compared(site, one)) for one in site.folder.surveys.surveys(withdrawn_too=True)]
    return page(request, "surveys.html", 422 if problem else 200, surveys=found, entered=entered, problem=problem)


@router.get("/surveys")
def surveys(request: Request, site: Site) -> Response:
    return _listing(request, site, {})


@router.post("/surveys")
def upload(
    request: Request,
    site: Site,
    name: Name,
    file: UploadFile,
    date: Annotated[datetime.date | None, Form()] = None,
    failed_classes: Classes = "",
    sound_classes: Classes = "",
) -> Response:
    try:
        stored = upload_survey(site, name, file, date, failed_classes, sound_classes)
    except (UserError, IngestError) as error:
        entered: dict[str, object] = {
            "date": date or "",
            "failed_classes": failed_classes,
            "sound_classes": sound_classes,
        }
        return _listing(request, site, entered, str(error))
    return RedirectResponse(f"/surveys/{stored.id}", 303)


@router.get("/surveys/{id}")
def survey(request: Request, site: Site, id: Id, outcome: str = "", number: PageNumber = 1) -> Response:
    found = compared(site, stored := known_survey(site, id))
    spans = [span for span in found.spans if span.outcome == outcome or (not outcome and span.outcome != "neither")]
    return page(
        request,
        "survey.html",
        stored=stored,
        found=found,
        chart=watts_against_tubes(found),
        outcome=outcome,
        listed=Paged.of(request, spans, number),
        left_out=site.folder.surveys.left_out(stored)[:LEFT_OUT_SHOWN],
    )


@router.post("/surveys/{id}/withdraw")
def withdraw(site: Site, name: Name, id: Id) -> Response:
    withdraw_survey(site, name, id)
    return RedirectResponse("/surveys", 303)
