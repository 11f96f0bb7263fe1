"""What is refused before a route sees it."""

from urllib.parse import urlencode, urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.messages.language import _, in_language
from service.web.access import (
    COOKIE,
    FORWARDING_HEADERS,
    Access,
    EndedSessions,
    FailedLogins,
    Right,
    is_loopback,
    needed_for,
)
from service.web.rendering import language_of, page

MAX_BODY_BYTES = 64 << 10
MAX_LAB_BODY_BYTES = 8 << 20
MAX_SURVEY_BYTES = 128 << 20
MAX_EXPORT_BYTES = 2 << 30
MAX_PLANT_FILE_BYTES = 4 << 20
SETUP_LIMITS = dict.fromkeys(("/setup", "/setup/remove", "/setup/recognise"), MAX_PLANT_FILE_BYTES) | {
    "/setup/files": MAX_EXPORT_BYTES
}
SURVEY_PATHS = ("/api/v1/surveys", "/surveys")
LAB_PATHS = ("/api/v1/lab/", "/lab/")
POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'none'"
)
FORWARDED = (
    "This request has come through a proxy, and no login is set up. Make a token with `troughwatch token add`, or "
    "start the service with --behind-proxy."
)
TOO_MANY = "Too many wrong logins have come from this address. Wait a minute."


def _cross_site(headers: Headers) -> bool:
    """Browsers say where a request comes from, and a page cannot forge that. Programs send neither header."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")


class Guard:
    """ASGI middleware."""

    def __init__(self, app: ASGIApp, access: Access, failed: FailedLogins, ended: EndedSessions) -> None:
        self._app = app
        self._access = access
        self._failed = failed
        self._ended = ended

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        request = Request(scope)
        received = 0
        most_bytes = MAX_LAB_BODY_BYTES if scope["path"].startswith(LAB_PATHS) else MAX_BODY_BYTES
        most_bytes = MAX_SURVEY_BYTES if scope["path"] in SURVEY_PATHS else SETUP_LIMITS.get(scope["path"], most_bytes)
        if (has_token := "authorization" in request.headers) and not await self._failed.turn(request):
            await _refuse(429, TOO_MANY, {"Retry-After": "60"})(scope, receive, send)
            return
        key = self._access.key_of(request, request.cookies.get(COOKIE, "") in self._ended)
        request.state.right, request.state.name = (
            self._access.right_of(request, key),
            self._access.name_of(request, key),
        )
        if has_token and not request.state.right:
            self._failed.note(request)

        async def limited() -> Message:
            nonlocal received
            message = await receive()
            if (received := received + len(message.get("body", b""))) > most_bytes:
                raise HTTPException(413, _too_large(most_bytes))
            return message

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["X-Content-Type-Options"] = "nosniff"
                # The API's docs page starts from a script in its own text.
                headers["Content-Security-Policy"] = POLICY + "; script-src 'self' 'unsafe-inline'" * (
                    scope["path"] == "/docs"
                )
            await send(message)

        with in_language(language_of(request)):
            await (self._refusal(request, most_bytes) or self._app)(scope, limited, with_headers)

    def _refusal(self, request: Request, most_bytes: int) -> Response | None:
        path = request.scope["path"]
        changes = request.method not in ("GET", "HEAD", "OPTIONS")
        forwarded = any(name in request.headers for name in FORWARDING_HEADERS)
        if self._access.everyone_may_write and forwarded:
            return _refuse(403, FORWARDED)
        if self._access.everyone_may_write and not is_loopback(_host(request.headers)):
            # Else a web page could reach this open service through a name of its own that points at 127.0.0.1.
            return _refuse(421, "This service answers only to localhost. Behind a proxy, start it with --behind-proxy.")
        if changes and _cross_site(request.headers):
            return _refuse(403, "This request came from another site. Use troughwatch's own pages.")
        needed = needed_for(request.method, path)
        if request.state.right < needed:
            return self._without_right(request, needed, changes)
        length = request.headers.get("content-length", "")
        if not length.isdigit() or int(length) <= most_bytes:
            return None
        if path == "/setup/files" and "text/html" in request.headers.get("accept", ""):
            return RedirectResponse("/setup?too_large=true", 303)
        return _refuse(413, _too_large(most_bytes))

    def _without_right(self, request: Request, needed: Right, changes: bool) -> Response:
        path = request.scope["path"]
        role = needed.name.lower()
        if "text/html" in request.headers.get("accept", "") and not path.startswith("/api/"):
            if not (self._access.guarded or self._access.has_tokens):
                detail = _("This needs the role of {role}. Ask whoever runs this service for it.", role=_(role))
                return page(request, "refusal.html", 403, detail=detail)
            if changes and "urlencoded" in request.headers.get("content-type", ""):  # what was typed comes along
                return RedirectResponse(f"/login/first?{urlencode({'next': path})}", 307)
            back = path.removesuffix("/files") if changes else f"{request.url.path}?{request.url.query}".rstrip("?")
            return RedirectResponse(f"/login?{urlencode({'next': back} | ({'file': 'lost'} if changes else {}))}", 303)
        if request.state.right or (self._access.proxy and self._access.proxy.gives_roles):
            return _refuse(403, f"This needs the role of {role}, or the write token.")
        return _refuse(401, "Send a token as `Authorization: Bearer …`.", {"WWW-Authenticate": "Bearer"})


def _host(headers: Headers) -> str:
    try:
        return urlsplit(f"//{headers.get('host', 'localhost')}").hostname or ""
    except ValueError:
        return ""


def _too_large(most_bytes: int) -> str:
    return f"The request is larger than {most_bytes >> 10:,} KB. Send less."


def _refuse(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)
