"""The routes for alerts, inspections, the self-test and troubles."""

import datetime
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Body, HTTPException, Response
from pydantic import ValidationError

from heatloss.self_test import SelfTest
from ingest.store.origins import Import
from service.alerts.troubles import Trouble
from service.errors import UserError
from service.plant.problems import describe
from service.records.field import FieldRecords
from service.records.tubes import Tally, tally_of
from service.storage import importing
from service.storage.alerts import Alert
from service.storage.history import HistoryEntry, HistoryKind
from service.storage.inspections import Inspection, NewInspection
from service.web.api.tables import Page, Paging
from service.web.context import Id, Records, Status, UserName

router = APIRouter(prefix="/api/v1", tags=["records"])


@dataclass
class Alerts(Page):
    alerts: list[Alert]


@dataclass
class Inspections(Page):
    tally: Tally
    inspections: list[Inspection]


@dataclass
class Changes(Page):
    history: list[HistoryEntry]


@dataclass
class Imports(Page):
    imports: list[Import]


@dataclass
class Troubles(Page):
    troubles: list[Trouble]


@dataclass
class SelfTestState:
    made_at: datetime.datetime | None
    running: bool
    result: SelfTest | None
    tally: Tally


@router.get("/self-test")
def self_test(records: Records, status: Status) -> SelfTestState:
    """The last self-test, and how often a camera has confirmed a flag."""
    last = records.nights.self_test()
    tally = tally_of(records.plant, records.inspections.inspections(withdrawn_too=True))
    running = status.self_testing.is_wanted
    return SelfTestState(last.made_at if last else None, running, last.result if last else None, tally)


@router.post("/self-test", status_code=202)
def run_self_test(records: Records, status: Status) -> SelfTestState:
    """Run it as soon as the nightly job is idle."""
    if hindrance := status.self_testing.hindrance():
        raise UserError(hindrance)
    status.self_testing.is_wanted = True
    return self_test(records, status)


@router.get("/alerts", response_model=Alerts)
def alerts(records: Records, paging: Paging, open: bool = False) -> Response:
    """Newest first. `open` keeps those neither acknowledged nor closed."""
    return paging.answer("alerts", Alert, records.alerts.alerts(open))


@router.post("/alerts/acknowledge")
def acknowledge_many(records: Records, name: UserName, ids: Annotated[list[int], Body(embed=True)]) -> Alerts:
    """All of these, or none."""
    try:
        found = records.alerts.acknowledge(ids, name)
    except KeyError as error:
        raise HTTPException(404, f"There is no alert {error}.") from error
    return Alerts(len(found), found)


@router.post("/alerts/{id}/acknowledge")
def acknowledge(records: Records, name: UserName, id: Id) -> Alert:
    """Take an alert off the open list. Its cause does not alert again unless it grows."""
    return acknowledge_many(records, name, [id]).alerts[0]


@router.get("/inspections", response_model=Inspections)
def inspections(records: Records, paging: Paging, withdrawn: bool = True) -> Response:
    """Newest first, with the tally of confirmed against not found. A withdrawn one has `withdrawn_at`."""
    found = records.inspections.inspections(withdrawn)
    return paging.answer("inspections", Inspection, found, tally=tally_of(records.plant, found))


@router.post("/inspections", status_code=201)
def record_inspection(records: Records, name: UserName, inspection: NewInspection) -> Inspection:
    """Record what was found or replaced. A replacement shows from the next night on."""
    return records.inspections.record(records.plant, inspection, name)


def known_inspection(records: FieldRecords, number: int) -> Inspection:
    if not (found := records.inspections.inspection(number)):
        raise HTTPException(404, f"There is no inspection {number}.")
    return found


@router.patch("/inspections/{id}")
def correct_inspection(records: Records, name: UserName, id: Id, changes: dict[str, object]) -> Inspection:
    """Withdraw a record, and make a new one with these keys changed. The answer is the new one."""
    old = known_inspection(records, id)
    kept = {key: getattr(old, key) for key in NewInspection.model_fields} | {"receivers": old.typed_receivers}
    try:
        new = NewInspection.model_validate(kept | changes)
    except ValidationError as error:
        raise UserError(describe(error, NewInspection)) from error
    return records.inspections.record(records.plant, new, name, corrects=old)


@router.delete("/inspections/{id}")
def withdraw_inspection(records: Records, name: UserName, id: Id) -> Inspection:
    """Undo a record and all that followed from it. It stays in the list."""
    if not (found := known_inspection(records, id)).withdrawn_at:
        records.inspections.withdraw(records.plant, found, name)
    return known_inspection(records, id)


@router.get("/history", response_model=Changes)
def history(records: Records, paging: Paging, kind: HistoryKind | None = None) -> Response:
    """Who changed what, newest first: records, surveys, work items, imports, the plant file and tokens."""
    return paging.answer("history", HistoryEntry, records.history.changes(kind))


@router.get("/imports", response_model=Imports)
def imports(records: Records, paging: Paging) -> Response:
    """Newest first, each with the samples that it added, changed and removed."""
    return paging.answer("imports", Import, records.samples.imports())


def _known_import(records: FieldRecords, number: int) -> Import:
    if not (found := next((one for one in records.samples.imports() if one.id == number), None)):
        raise HTTPException(404, f"There is no import {number}.")
    return found


@router.delete("/imports/{id}")
def take_back_import(records: Records, name: UserName, id: Id) -> Import:
    """Leave the samples as they would be without this import. It stays in the list."""
    if not _known_import(records, id).taken_back_at:
        importing.take_back(records.samples, records.history, id, name)
    return _known_import(records, id)


@router.get("/troubles", response_model=Troubles)
def troubles(status: Status, paging: Paging) -> Response:
    """What troughwatch lacks now, or has lately lost."""
    return paging.answer("troubles", Trouble, status.troubles())
