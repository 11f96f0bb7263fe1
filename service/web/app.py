"""The FastAPI app."""

import logging
import sqlite3
from collections.abc import Iterator
from importlib.metadata import version

from fastapi import Depends, FastAPI, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.middleware.gzip import GZipMiddleware

from ingest.errors import IngestError
from service.errors import UserError
from service.running.host import Host
from service.running.troubles import disk_trouble
from service.setup.desk import Desk
from service.web.access import Access
from service.web.api import days, field, lab, metrics, records, surveys, work
from service.web.context import NoPlantError
from service.web.guard import Guard
from service.web.logins import EndedSessions, FailedLogins
from service.web.pages import (
    day_pages,
    export_pages,
    field_pages,
    lab_page,
    login,
    manual_pages,
    planner_pages,
    record_pages,
    report_page,
    setup_pages,
    survey_pages,
)
from service.web.pages.forms import Once
from service.web.pages.rendering import page
from tof.errors import InputError

_STORAGE = (sqlite3.DatabaseError, OSError)


def create_app(host: Host, access: Access, commands: object = None) -> FastAPI:
    """`commands` describes the command line, for the manual."""
    app = FastAPIOffline(
        title="troughwatch",
        version=version("troughwatch"),
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    access, app.state.once, app.state.commands = access.with_tokens_of(host.folder), Once(), commands
    app.state.host, app.state.access, app.state.failed_logins = host, access, FailedLogins()
    app.state.desk, app.state.ended_sessions = Desk(host), EndedSessions(host.folder.tokens)
    for router in (field.router, days.router, records.router, work.router, surveys.router, lab.router, metrics.router):
        app.include_router(router, dependencies=[Depends(_refuse_unknown_parameters)])
    for pages in (
        field_pages,
        day_pages,
        planner_pages,
        record_pages,
        survey_pages,
        report_page,
        export_pages,
        setup_pages,
        lab_page,
        manual_pages,
        login,
    ):
        app.include_router(pages.router, include_in_schema=False)
    app.mount("/static", StaticFiles(packages=[("service.web", "static")]))
    for kind in (HTTPException, RequestValidationError, UserError, InputError, IngestError, *_STORAGE):
        app.add_exception_handler(kind, _refusal)
    app.add_exception_handler(NoPlantError, _to_setup)
    app.add_middleware(GZipMiddleware, minimum_size=20_000, compresslevel=1)
    app.add_middleware(Guard, access=access, failed=app.state.failed_logins, ended=app.state.ended_sessions)
    return app


def _known_parameters(dependant: Dependant) -> Iterator[str]:
    yield from (parameter.alias for parameter in dependant.query_params)
    for inner in dependant.dependencies:
        yield from _known_parameters(inner)


async def _refuse_unknown_parameters(request: Request) -> None:
    """A mistyped filter would otherwise give every row."""
    known = sorted(set(_known_parameters(request.scope["route"].dependant)))
    unknown = sorted(request.query_params.keys() - set(known))
    if unknown and request.url.path.startswith("/api/"):
        names = ", ".join(name[:60] for name in unknown[:20])
        raise HTTPException(
            422, f"This route does not know the parameter {names}. It knows: {', '.join(known) or 'none'}."
        )


def _to_setup(request: Request, _: Exception) -> Response:
    if request.url.path.startswith(("/api/", "/metrics", "/readyz")):
        return JSONResponse({"detail": "There is no plant file yet. Make one at /setup."}, 503)
    return RedirectResponse("/setup", 303)


def _refusal(request: Request, error: Exception) -> Response:
    """One sentence: as JSON for a program, as a page for a person."""
    status, detail = 422, str(error)
    if isinstance(error, HTTPException):
        status, detail = error.status_code, error.detail
    elif isinstance(error, RequestValidationError):
        detail = " ".join(
            f"{'.'.join(map(str, found['loc'][1:])) or 'The body'}: {found['msg']}." for found in error.errors()[:5]
        )
    elif isinstance(error, _STORAGE):
        logging.getLogger(__name__).error("%s %s failed: %s", request.method, request.url.path[:80], error)
        full = disk_trouble(request.app.state.host.folder)
        status, detail = 503, full or f"The data folder cannot be used ({error}). Check its free space and its rights."
    if request.url.path.startswith("/api/") or "text/html" not in request.headers.get("accept", ""):
        return JSONResponse({"detail": detail}, status)
    return page(request, "refusal.html", status, detail=detail)
