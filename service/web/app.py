"""The FastAPI app, and the server that runs it."""

import gc
import logging
import mimetypes
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version

import uvicorn
from fastapi import Depends, FastAPI, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.middleware.gzip import GZipMiddleware

from ingest.errors import IngestError
from service.alerts.troubles import disk_trouble
from service.errors import UserError
from service.running.installation import Host, stop_on_sigterm
from service.setup.steps import SetupSteps
from service.web.access import Access, EndedSessions, FailedLogins
from service.web.api import field, lab, metrics, records, surveys, work
from service.web.context import NoPlantError
from service.web.guard import Guard
from service.web.pages import days as day_pages
from service.web.pages import exports as export_pages
from service.web.pages import field as field_pages
from service.web.pages import lab as lab_page
from service.web.pages import login
from service.web.pages import manual as manual_pages
from service.web.pages import planner as planner_pages
from service.web.pages import records as record_pages
from service.web.pages import report as report_page
from service.web.pages import setup as setup_pages
from service.web.pages import surveys as survey_pages
from service.web.pages.records import Once
from service.web.rendering import page
from tof.errors import InputError

# The FastAPI app.

_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml", ".png": "image/png"}
_STORAGE = (sqlite3.DatabaseError, OSError)


def create_app(host: Host, access: Access, commands: object = None) -> FastAPI:
    """`commands` describes the command line, for the manual."""
    app = FastAPIOffline(
        title="troughwatch",
        version=version("troughwatch"),
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    access = access.with_tokens_of(host.folder)
    app.state.once = Once()
    app.state.commands = commands
    app.state.host = host
    app.state.access = access
    app.state.failed_logins = FailedLogins()
    app.state.setup = SetupSteps(host)
    app.state.ended_sessions = EndedSessions(host.folder.tokens)
    for router in (field.router, records.router, work.router, surveys.router, lab.router, metrics.router):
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
    for ending, media_type in _MEDIA_TYPES.items():  # Windows' registry may call a script plain text
        mimetypes.add_type(media_type, ending)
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
    status = 422
    detail = str(error)
    if isinstance(error, HTTPException):
        status = error.status_code
        detail = error.detail
    elif isinstance(error, RequestValidationError):
        detail = " ".join(
            f"{'.'.join(map(str, found['loc'][1:])) or 'The body'}: {found['msg']}." for found in error.errors()[:5]
        )
    elif isinstance(error, _STORAGE):
        logging.getLogger(__name__).error("%s %s failed: %s", request.method, request.url.path[:80], error)
        full = disk_trouble(request.app.state.host.folder)
        status = 503
        detail = full or f"The data folder cannot be used ({error}). Check its free space and its rights."
    if request.url.path.startswith("/api/") or "text/html" not in request.headers.get("accept", ""):
        return JSONResponse({"detail": detail}, status)
    return page(request, "refusal.html", status, detail=detail)


# Runs the app and the installation's threads until the process is told to stop.


def listen(host: str, port: int) -> socket.socket:
    """Port 0 takes any free one."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise UserError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from error
    # Connections inherit this as they arrive. Without it each answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"http://{host}:{port}"


def serve(host: Host, access: Access, listener: socket.socket, commands: object) -> None:
    config = uvicorn.Config(
        create_app(host, access, commands), log_config=None, access_log=False, timeout_graceful_shutdown=5
    )
    logging.getLogger("uvicorn").setLevel(logging.WARNING)
    stop_on_sigterm()
    gc.freeze()  # else the collector walks through every loaded library now and then, in the middle of a request
    with host.running(), suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])
