"""The planner's page, its forms, and the inspection sheet."""

import datetime
from math import inf
from typing import Annotated

from fastapi import APIRouter, Form, Query, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from heatloss.diagnosis.results import FLAGGED, LoopFinding
from heatloss.lab.receiver import STATES
from heatloss.receiver.model import Receiver, Surroundings
from service.errors import UserError
from service.plant.problems import describe
from service.running.installation import Installation
from service.storage.inspections import NewInspection
from service.web.api.field import AlertId, acknowledge, diagnosis_of
from service.web.context import Site
from service.web.pages.login import local_path
from service.web.pages.rendering import page
from tof.errors import InputError
from tof.media.field import INLET

router = APIRouter()
INSPECTIONS_SHOWN = 100


def work_list(site: Installation) -> tuple[datetime.date | None, list[LoopFinding]]:
    """Quickest payback first, or without prices the most energy; less what has been replaced since the last night."""
    date, found = diagnosis_of(site, None)
    replaced = site.folder.inspections.replaced_since(date) if date else set()
    rows = [
        row
        for row in found.ranking
        if any(span.verdict in FLAGGED and (row.loop, span.span) not in replaced for span in row.spans)
    ]

    def urgency(row: LoopFinding) -> tuple[bool, float, float]:
        payback_years = row.cost.payback_years if row.cost else None
        return (
            row.verdict == "watch",
            inf if payback_years is None else payback_years,
            -(row.cost.heat_mwh_per_year if row.cost else 0),
        )

    return date, sorted(rows, key=urgency)


def _planner(request: Request, site: Installation, entered: dict[str, str], problem: str | None = None) -> Response:
    date, rows = work_list(site)
    loops = site.plant.field.loops
    return page(
        request,
        "planner.html",
        422 if problem else 200,
        date=date,
        work=rows,
        alerts=site.folder.alerts.alerts(only_open=True),
        inspections=site.folder.inspections.inspections()[:INSPECTIONS_SHOWN],
        tally=site.folder.inspections.tally(),
        spans=dict.fromkeys(
            [
                *(loop.span_name(at, at + 1) for loop in loops for at in range(len(loop.sensors) - 1)),
                *(loop.span_name(INLET, 0) for loop in loops if loop.has_inlet_span),
                *(s.span for r in rows for s in r.spans),
            ]
        ),
        entered={"date": str(datetime.datetime.now(site.plant.zone).date())} | entered,
        problem=problem,
    )


@router.get("/planner")
def planner(request: Request, site: Site) -> Response:
    return _planner(request, site, dict(request.query_params))


@router.post("/planner/alerts/{id}")
def acknowledge_alert(site: Site, id: AlertId, back: Annotated[str, Form()] = "/planner") -> Response:
    acknowledge(site, id)
    return RedirectResponse(local_path(back), 303)


@router.post("/planner/inspections")
async def record_inspection(request: Request, site: Site) -> Response:
    entered = {key: value.strip() for key, value in (await request.form()).items() if isinstance(value, str)}
    try:
        new = NewInspection.model_validate({key: value for key, value in entered.items() if value})
        await run_in_threadpool(site.folder.inspections.record, site.plant, new)
    except (ValidationError, UserError, InputError) as error:
        problem = describe(error, NewInspection) if isinstance(error, ValidationError) else str(error)
        return await run_in_threadpool(_planner, request, site, entered, problem)
    return RedirectResponse("/planner#inspections", 303)


@router.get("/planner/sheet")
def inspection_sheet(
    request: Request,
    site: Site,
    ambient_c: Annotated[float, Query(ge=-40, le=60)] = 20,
    wind_m_s: Annotated[float, Query(ge=0, le=30)] = 2,
) -> Response:
    date, rows = work_list(site)
    plant, around, stops = site.plant, Surroundings.outdoors(ambient_c, wind_m_s), []
    for loop in plant.field.loops:  # in the order of a walk through the field
        for span in (
            span
            for row in rows
            if row.loop == loop.name
            for span in row.spans
            if span.verdict in FLAGGED and span.span in loop.stretches
        ):
            oil_c = plant.operation.fluid_c(loop, *loop.stretches[span.span])
            stops.append(
                (
                    loop.name,
                    span,
                    oil_c,
                    [float(Receiver(plant.tube, state).at_temperature(oil_c, around).glass_c) for state in STATES],
                )
            )
    return page(request, "sheet.html", date=date, stops=stops, ambient_c=ambient_c, wind_m_s=wind_m_s)
