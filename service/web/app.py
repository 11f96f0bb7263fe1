"""The FastAPI app."""

import logging
import sqlite3
from importlib.metadata import version
from importlib.resources import files

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.middleware.gzip import GZipMiddleware

from ingest.errors import IngestError
from service.errors import UserError
from service.running.installation import Installation
from service.running.troubles import disk_trouble
from service.web.access import Access
from service.web.api import field, lab, metrics, records, surveys, work
from service.web.guard import Guard
from service.web.logins import EndedSessions, FailedLogins
from service.web.pages import field_pages, lab_page, login, planner_pages, record_pages, survey_pages
from service.web.pages.rendering import page, templates
from tof.errors import InputError

_STORAGE = (sqlite3.DatabaseError, OSError)


def create_app(installation: Installation, access: Access) -> FastAPI:
    app = FastAPIOffline(
        title="troughwatch",
        version=version("troughwatch"),
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.installation, app.state.access, app.state.failed_logins = installation, access, FailedLogins()
    app.state.ended_sessions = EndedSessions(installation.folder.database)
    for router in (field.router, records.router, work.router, surveys.router, lab.router, metrics.router):
        app.include_router(router)
    for pages in (field_pages, planner_pages, record_pages, survey_pages, lab_page, login):
        app.include_router(pages.router, include_in_schema=False)
    for name in templates.list_templates():  # compiled now, so that the first visitor does not wait
        templates.get_template(name)
    app.add_api_route("/static/plotly.min.js", _plotly, include_in_schema=False)
    app.mount("/static", StaticFiles(packages=[("service.web", "static")]))
    for kind in (HTTPException, RequestValidationError, UserError, InputError, IngestError, *_STORAGE):
        app.add_exception_handler(kind, _refusal)
    app.add_middleware(GZipMiddleware, minimum_size=20_000, compresslevel=1)
    app.add_middleware(Guard, access=access, failed=app.state.failed_logins, ended=app.state.ended_sessions)
    return app


def _plotly() -> Response:
    return FileResponse(
        str(files("plotly") / "package_data" / "plotly.min.js"), headers={"Cache-Control": "max-age=86400"}
    )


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
        full = disk_trouble(request.app.state.installation.folder)
        status, detail = 503, full or f"The data folder cannot be used ({error}). Check its free space and its rights."
    if request.url.path.startswith("/api/") or "text/html" not in request.headers.get("accept", ""):
        return JSONResponse({"detail": detail}, status)
    return page(request, "refusal.html", status, detail=detail)
