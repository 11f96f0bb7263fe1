"""Who sits at the browser: their login, language and theme."""

import re
from urllib.parse import quote

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from service.messages.language import Language
from service.storage.tokens import plain_name
from service.web.access import COOKIE, NAME_COOKIE, SESSION_S
from service.web.guard import TOO_MANY
from service.web.rendering import LANGUAGE_COOKIE, THEME_COOKIE, THEMES, page

router = APIRouter()
PREFERENCES_S = 365 * 86400
LOGIN_FIELDS = ("token", "next", "login_name", "login_then_send")


def local_path(path: str) -> str:
    """Never another site's address."""
    return path if re.fullmatch(r"/(?![/\\])[^\s\\]*", path) else "/"


@router.get("/login")
def _login_form(request: Request, next: str = "/") -> Response:
    return page(request, "login.html", next=next, wrong=False, kept=[])


async def _typed(request: Request) -> list[tuple[str, str]]:
    return [(key, value) for key, value in (await request.form()).multi_items() if isinstance(value, str)]


async def form_fields(request: Request) -> list[tuple[str, str]]:
    """Without those that a login on the way has added."""
    return [(key, value) for key, value in await _typed(request) if key not in LOGIN_FIELDS]


@router.post("/login/first")
async def _log_in_first(request: Request, next: str = "/") -> Response:
    """A form that needs more rights rides through the login in hidden fields, and is then sent on."""
    return page(
        request, "login.html", next=next, wrong=False, kept=[("login_then_send", "1"), *await form_fields(request)]
    )


@router.post("/login")
async def _log_in(request: Request) -> Response:
    access = request.app.state.access
    typed = dict(await _typed(request))
    if not await request.app.state.failed_logins.turn(request):
        raise HTTPException(429, TOO_MANY)
    key = access.key_of_token(typed.get("token", ""))
    back = typed.get("next", "/")
    sending = "login_then_send" in typed
    if not key and (access.guarded or typed.get("token")):
        request.app.state.failed_logins.note(request)
        kept = [("login_then_send", "1"), *await form_fields(request)] * sending
        return page(request, "login.html", 401, next=back, wrong=True, kept=kept)
    response = RedirectResponse(local_path(back), 307 if sending else 303)
    secure = "https" in (request.url.scheme, request.headers.get("x-forwarded-proto"))
    cookies = {NAME_COOKIE: quote(plain_name(typed.get("login_name", "")))} | ({COOKIE: key.session()} if key else {})
    for name, value in cookies.items():
        response.set_cookie(name, value, SESSION_S, httponly=True, secure=secure, samesite="lax")
    return response


@router.post("/logout")
def _log_out(request: Request) -> Response:
    if request.state.right and (cookie := request.cookies.get(COOKIE)):
        request.app.state.ended_sessions.end(cookie)
    response = RedirectResponse("/login", 303)
    response.delete_cookie(COOKIE)
    response.delete_cookie(NAME_COOKIE)
    return response


@router.get("/preferences")
def _preferences(language: Language | None = None, theme: str | None = None, next: str = "/") -> Response:
    """They are kept in this browser alone."""
    response = RedirectResponse(local_path(next), 303)
    for name, value in ((LANGUAGE_COOKIE, language), (THEME_COOKIE, theme if theme in THEMES else None)):
        if value is not None:
            response.set_cookie(name, value, PREFERENCES_S, httponly=True, samesite="lax")
    return response
