"""The routes for infrared surveys."""

import datetime
import io
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Form, HTTPException, Response, UploadFile

from heatloss.survey import Agreement, ByCount, SpanComparison
from ingest.files.sources import sources_of
from service.pipeline.surveys import LeftOut, read_survey
from service.records.field import FieldRecords
from service.records.surveys import SurveyOutcome, outcome_of
from service.storage.surveys import StoredSurvey
from service.web.api.tables import Page, Paging
from service.web.context import Id, Records, UserName

router = APIRouter(prefix="/api/v1/surveys", tags=["surveys"])
Classes = Annotated[str, Form(description="The vendor's classes, with commas between.")]


@dataclass(frozen=True)
class Survey:
    """`night` is the one whose verdicts it is compared with."""

    id: int
    date: datetime.date
    source: str
    agreement: Agreement
    night: datetime.date | None
    tubes_seen: int
    tubes_failed: int
    spans_not_compared: int
    rows_left_out: int
    by_count: tuple[ByCount, ...]
    summary: str
    notes: tuple[str, ...]
    recorded_at: datetime.datetime
    recorded_by: str
    withdrawn_at: datetime.datetime | None
    withdrawn_by: str | None


@dataclass
class Surveys(Page):
    surveys: list[Survey]


@dataclass
class SurveySpans(Page):
    survey: Survey
    spans: list[SpanComparison]


@dataclass
class RowsLeftOut(Page):
    rows: list[LeftOut]


def compared(records: FieldRecords, stored: StoredSurvey) -> SurveyOutcome:
    return outcome_of(stored.date, records.surveys.tubes(stored), records.nights.as_of(stored.date))


def summarised(stored: StoredSurvey, outcome: SurveyOutcome) -> Survey:
    return Survey(
        **{key: value for key, value in (vars(stored) | vars(outcome)).items() if key not in ("loops", "spans")}
    )


def known_survey(records: FieldRecords, number: int) -> StoredSurvey:
    if not (found := next((one for one in records.surveys.surveys(True) if one.id == number), None)):
        raise HTTPException(404, f"There is no survey {number}.")
    return found


@router.get("", response_model=Surveys)
def surveys(records: Records, paging: Paging, withdrawn: bool = False) -> Response:
    """Newest first. The agreement is counted in spans."""
    found = [summarised(one, compared(records, one)) for one in records.surveys.surveys(withdrawn)]
    return paging.answer("surveys", Survey, found)


@router.post("", status_code=201)
def upload_survey(
    records: Records,
    name: UserName,
    file: UploadFile,
    date: Annotated[datetime.date | None, Form()] = None,
    failed_classes: Classes = "",
    sound_classes: Classes = "",
) -> Survey:
    """A table with a row for each receiver. All of it is stored, or nothing."""
    data = file.file.read()
    given = records.plant.file.survey
    classes = {
        key: [*getattr(given, key), *filter(None, map(str.strip, typed.split(",")))]
        for key, typed in (("failed_classes", failed_classes), ("sound_classes", sound_classes))
    }
    sources = sources_of(file.filename or "The survey", lambda: io.BytesIO(data), len(data))
    stored = records.surveys.add(read_survey(sources, records.plant, date, given.model_copy(update=classes)), name)
    return summarised(stored, compared(records, stored))


@router.get("/{id}", response_model=SurveySpans)
def survey(records: Records, paging: Paging, id: Id) -> Response:
    """Span by span, disagreements first."""
    outcome = compared(records, stored := known_survey(records, id))
    return paging.answer("spans", SpanComparison, outcome.spans, survey=summarised(stored, outcome))


@router.get("/{id}/left-out", response_model=RowsLeftOut)
def left_out(records: Records, paging: Paging, id: Id) -> Response:
    """The rows that fit no receiver, or could not be judged."""
    return paging.answer("rows", LeftOut, records.surveys.left_out(known_survey(records, id)))


@router.delete("/{id}")
def withdraw_survey(records: Records, name: UserName, id: Id) -> Survey:
    """It then names no tube, and stays in view on the surveys page."""
    if not known_survey(records, id).withdrawn_at:
        records.surveys.withdraw(id, name)
    return summarised(stored := known_survey(records, id), compared(records, stored))
