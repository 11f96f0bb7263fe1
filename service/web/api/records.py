"""The routes for alerts, inspections and troubles."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Body, HTTPException, Response
from pydantic import ValidationError

from ingest.store.imports import Import
from service.errors import UserError
from service.plant.problems import describe
from service.running.installation import Installation
from service.running.troubles import Trouble
from service.storage import importing
from service.storage.records.alerts import Alert
from service.storage.records.history import Change, Kind
from service.storage.records.inspections import Inspection, NewInspection
from service.web.api.tables import Page, Paging
from service.web.context import Id, Name, Site
from service.work.tally import Tally, tally_of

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
    history: list[Change]


@dataclass
class Imports(Page):
    imports: list[Import]


@dataclass
class Troubles(Page):
    troubles: list[Trouble]


@router.get("/alerts", response_model=Alerts)
def alerts(site: Site, paging: Paging, open: bool = False) -> Response:
    """Newest first. `open` keeps those neither acknowledged nor closed."""
    return paging.answer("alerts", Alert, site.folder.alerts.alerts(open))


@router.post("/alerts/acknowledge")
def acknowledge_many(site: Site, name: Name, ids: Annotated[list[int], Body(embed=True)]) -> Alerts:
    """All of these, or none."""
    try:
        found = site.folder.alerts.acknowledge(ids, name)
    except KeyError as error:
        raise HTTPException(404, f"There is no alert {error}.") from error
    return Alerts(len(found), found)


@router.post("/alerts/{id}/acknowledge")
def acknowledge(site: Site, name: Name, id: Id) -> Alert:
    """Take an alert off the open list. Its cause does not alert again unless it grows."""
    return acknowledge_many(site, name, [id]).alerts[0]


@router.get("/inspections", response_model=Inspections)
def inspections(site: Site, paging: Paging, withdrawn: bool = True) -> Response:
    """Newest first, with the tally of confirmed against not found. A withdrawn one has `withdrawn_at`."""
    found = site.folder.inspections.inspections(withdrawn)
    return paging.answer("inspections", Inspection, found, tally=tally_of(site.plant, found))


@router.post("/inspections", status_code=201)
def record_inspection(site: Site, name: Name, inspection: NewInspection) -> Inspection:
    """Record what was found or replaced. A replacement shows from the next night on."""
    return site.folder.inspections.record(site.plant, inspection, name)


def known_inspection(site: Installation, number: int) -> Inspection:
    if not (found := site.folder.inspections.inspection(number)):
        raise HTTPException(404, f"There is no inspection {number}.")
    return found


@router.patch("/inspections/{id}")
def correct_inspection(site: Site, name: Name, id: Id, changes: dict[str, object]) -> Inspection:
    """Withdraw a record, and make a new one with these keys changed. The answer is the new one."""
    old = known_inspection(site, id)
    kept = {key: getattr(old, key) for key in NewInspection.model_fields} | {"receivers": old.typed_receivers}
    try:
        new = NewInspection.model_validate(kept | changes)
    except ValidationError as error:
        raise UserError(describe(error, NewInspection)) from error
    return site.folder.inspections.record(site.plant, new, name, corrects=old)


@router.delete("/inspections/{id}")
def withdraw_inspection(site: Site, name: Name, id: Id) -> Inspection:
    """Undo a record and all that followed from it. It stays in the list."""
    if not (found := known_inspection(site, id)).withdrawn_at:
        site.folder.inspections.withdraw(site.plant, found, name)
    return known_inspection(site, id)


@router.get("/history", response_model=Changes)
def history(site: Site, paging: Paging, kind: Kind | None = None) -> Response:
    """Who changed what, newest first: records, surveys, work items, imports, the plant file and tokens."""
    return paging.answer("history", Change, site.folder.history.changes(kind))


@router.get("/imports", response_model=Imports)
def imports(site: Site, paging: Paging) -> Response:
    """Newest first, each with the samples that it added, changed and removed."""
    return paging.answer("imports", Import, site.folder.samples.imports())


def _known_import(site: Installation, number: int) -> Import:
    if not (found := next((one for one in site.folder.samples.imports() if one.id == number), None)):
        raise HTTPException(404, f"There is no import {number}.")
    return found


@router.delete("/imports/{id}")
def take_back_import(site: Site, name: Name, id: Id) -> Import:
    """Leave the samples as they would be without this import. It stays in the list."""
    if not _known_import(site, id).taken_back_at:
        importing.take_back(site.folder, id, name)
    return _known_import(site, id)


@router.get("/troubles", response_model=Troubles)
def troubles(site: Site, paging: Paging) -> Response:
    """What troughwatch lacks now, or has lately lost."""
    return paging.answer("troubles", Trouble, site.troubles())
