"""Who may do what: roles, tokens, sessions and the proxy."""

import asyncio
import base64
import binascii
import hashlib
import hmac
import ipaddress
import logging
import re
import secrets
import sqlite3
import time
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from urllib.parse import unquote

from starlette.datastructures import Headers
from starlette.requests import Request

from ingest.privacy import new_private_file
from service.errors import UserError
from service.storage.folder import DataFolder
from service.storage.tokens import Token, TokenStore, digest_of, plain_name

# The role that a request needs.


class Right(IntEnum):
    """Each may do all that those before it may."""

    NONE = 0
    READER = 1
    PLANNER = 2
    ADMINISTRATOR = 3


_OPEN_TO_READ = (
    "/healthz",
    "/readyz",
    "/login",
    "/preferences",
    "/static/style.css",
    "/static/dark.css",
    "/static/forms.js",
)
_OPEN_TO_POST = ("/login", "/login/first", "/logout")
_STORE_NOTHING = ("/lab/", "/api/v1/lab/")
_OF_PLANNERS = ("/planner/", "/surveys", "/api/v1/alerts", "/api/v1/inspections", "/api/v1/surveys", "/api/v1/work")


def needed_for(method: str, path: str) -> Right:
    """A change that no rule names is for administrators alone."""
    if method in ("GET", "HEAD", "OPTIONS"):
        if path in _OPEN_TO_READ:
            return Right.NONE
        return Right.ADMINISTRATOR if path.startswith("/setup") else Right.READER
    if path in _OPEN_TO_POST:
        return Right.NONE
    if path.startswith(_STORE_NOTHING):
        return Right.READER
    return Right.PLANNER if path.startswith(_OF_PLANNERS) else Right.ADMINISTRATOR


# Who a reverse proxy says that the user is, and the role that follows from it.

USER_MARK = "user:"
# A proxy adds one of these, so a request that has one has not come from this machine's own browser.
FORWARDING_HEADERS = ("forwarded", "via", "x-real-ip", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto")
_TOP_OF_A_DIRECTORY = ("dc", "o", "c")


@dataclass(frozen=True)
class Proxy:
    """Everyone whom it lets in may read, unless readers are named."""

    groups_header: str = "X-Forwarded-Groups"
    user_header: str = "X-Forwarded-User"
    names: dict[Right, set[str]] = field(default_factory=dict)  # of groups, and of users behind USER_MARK

    @classmethod
    def of(cls, groups_header: str, user_header: str | None, names: dict[Right, str]) -> "Proxy":
        """A proxy sets only its own headers, and lets a client's others through. So the two must be of one family."""
        listed = {right: {n for part in text.split(";") for n in _names_in(part)} for right, text in names.items()}
        if not user_header and any(name.startswith(USER_MARK) for own in listed.values() for name in own):
            raise UserError(
                "A role for a named user needs --user-header: the header in which your proxy gives the user, such as "
                "X-Forwarded-Preferred-Username or Remote-User."
            )
        of_its_family, fits = re.subn(r"(?i)groups$", "User", groups_header)
        return cls(groups_header, user_header or (of_its_family if fits else ""), listed)

    @property
    def gives_roles(self) -> bool:
        return any(self.names.values())

    def user(self, headers: Headers) -> str:
        """None if the header comes twice, as one of them is then the client's own."""
        values = _values(headers, self.user_header)
        return values[0].strip() if len(values) == 1 else ""

    def right_of(self, headers: Headers) -> Right:
        groups = {name for value in _values(headers, self.groups_header) for name in _names_in(value)}
        own = {name for name in groups if not name.startswith(USER_MARK)}
        if user := self.user(headers):
            own.add(USER_MARK + user.casefold())
        least = Right.NONE if self.names.get(Right.READER) else Right.READER
        return max((right for right, names in self.names.items() if names & own), default=least)


def _values(headers: Headers, name: str) -> list[str]:
    """Proxies write UTF-8, which Starlette has read as Latin-1."""
    return [value.encode("latin-1").decode(errors="replace") for value in headers.getlist(name)]


def _names_in(text: str) -> set[str]:
    """Commas part the names, and also the pieces of an LDAP name such as CN=Admins,OU=Groups,DC=plant.

    Such a name ends where the top of its directory is followed by anything else.
    """
    names: list[str] = []
    for listed in text.casefold().split("|"):
        before = None
        for piece in filter(None, map(str.strip, re.split(r"(?<!\\),", listed))):
            attribute = piece.partition("=")[0].strip() if "=" in piece else None
            ended = before in _TOP_OF_A_DIRECTORY and attribute not in _TOP_OF_A_DIRECTORY
            if attribute and before and not ended:
                names[-1] += f",{piece}"
            else:
                names.append(piece)
            before = attribute
    return set(names)


# What the service remembers of logins: the wrong ones, to slow them, and the sessions that were ended.

SESSION_S = 30 * 86400  # a control-room screen should not need a login every shift
LOGGED_A_MINUTE = 30  # of failed logins; the rest are counted
FREE_TRIES, FIRST_DELAY_S, LONGEST_DELAY_S = 2, 0.25, 4.0
LONGEST_WAIT_S, FORGOTTEN_S = 15.0, 600.0

log = logging.getLogger(__name__)


def _address(request: Request) -> str:
    return request.client.host if request.client else "an unknown address"


class FailedLogins:
    """Each one makes its address wait longer before any token is looked at. What was typed is never logged."""

    def __init__(self) -> None:
        self.count = 0
        self._minute = 0
        self._this_minute = 0
        self._failures: dict[str, tuple[int, float]] = {}  # by address: how many, and the time of its next turn

    async def turn(self, request: Request) -> bool:
        """Waits for it. False if it has not come in time."""
        deadline_s = time.monotonic() + LONGEST_WAIT_S
        while (next_s := self._failures.get(_address(request), (0, 0.0))[1]) > time.monotonic():
            if next_s > deadline_s:
                return False
            await asyncio.sleep(next_s - time.monotonic())
        return True

    def note(self, request: Request) -> None:
        now_s = time.monotonic()
        where = _address(request)
        if (minute := int(now_s / 60)) != self._minute:
            self._minute = minute
            self._this_minute = 0
            self._failures = {key: one for key, one in self._failures.items() if one[1] > now_s - FORGOTTEN_S}
        self.count = self.count + 1
        self._this_minute = self._this_minute + 1
        failures = self._failures.get(where, (0, 0.0))[0] + 1
        delay_s = min(FIRST_DELAY_S * 2 ** min(failures - FREE_TRIES - 1, 20), LONGEST_DELAY_S)
        self._failures[where] = failures, now_s + delay_s * (failures > FREE_TRIES)
        if self._this_minute <= LOGGED_A_MINUTE:
            log.warning("Failed login from %s at %r (%d since the start).", where, request.url.path[:80], self.count)


class _OwnTokens:
    """Those of single people and programs. They are read for each request, so that a revoked one ends at once."""

    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._known = folder.tokens.tokens()

    def tokens(self) -> list[Token]:
        try:
            self._known = self._folder.tokens.tokens()
        except (sqlite3.Error, OSError) as error:  # or nobody could see the page that says what is wrong
            log.error("The tokens cannot be read (%s), so those last read still count.", error)
        return self._known

    @cached_property
    def secret(self) -> str:
        """It is in no backup, so that nobody can make a session from one."""
        if not (path := self._folder.path / "sessions.key").exists() or not path.stat().st_size:
            path.unlink(missing_ok=True)
            new_private_file(path)
            path.write_text(secrets.token_hex(32))
        return path.read_text()


class EndedSessions:
    """They are stored, so that a restart does not bring one back."""

    def __init__(self, tokens: TokenStore) -> None:
        self._tokens = tokens
        self._ended = tokens.ended_sessions()

    def __contains__(self, cookie: str) -> bool:
        return _name(cookie) in self._ended

    def end(self, cookie: str) -> None:
        self._ended.add(name := _name(cookie))
        self._tokens.end_session(name, SESSION_S)


def _name(cookie: str) -> str:
    return f"logout {hashlib.sha256(cookie.encode()).hexdigest()}"


# Who may read and who may write, and under which name.

COOKIE, NAME_COOKIE = "troughwatch", "troughwatch_name"
SHORTEST_TOKEN = 8


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class _Key:
    """A token that is in use. Sessions are signed with `secret`, so they end with the token."""

    right: Right
    digest: str
    secret: str = field(repr=False)
    name: str | None = None  # none for the two shared tokens

    def session(self) -> str:
        """A cookie: its end, a number of its own, and a signature."""
        return self.signed(f"{int(time.time()) + SESSION_S}.{secrets.token_hex(8)}")

    def signed(self, session: str) -> str:
        signature = hmac.new(self.secret.encode(), f"session {session}".encode(), hashlib.sha256)
        return f"{session}.{signature.hexdigest()}"


@dataclass(frozen=True)
class Access:
    """Without any token or proxy, everyone who can connect may do everything."""

    read_token: str | None = field(default=None, repr=False)
    write_token: str | None = field(default=None, repr=False)
    proxy: Proxy | None = None
    own: _OwnTokens | None = None

    def __post_init__(self) -> None:
        if any(token and len(token) < SHORTEST_TOKEN for token in (self.read_token, self.write_token)) or (
            self.read_token and self.read_token == self.write_token
        ):
            raise UserError(
                f"TROUGHWATCH_READ_TOKEN and TROUGHWATCH_WRITE_TOKEN must differ, and have {SHORTEST_TOKEN} "
                "characters or more."
            )

    def with_tokens_of(self, folder: DataFolder) -> "Access":
        return replace(self, own=_OwnTokens(folder))

    @property
    def guarded(self) -> bool:
        """Whether it needs a token to get in. Revoking the last one does not open the service."""
        shared = self.read_token or self.write_token
        return bool(shared or (self.own and not self.proxy and self.own.tokens()))

    @property
    def everyone_may_write(self) -> bool:
        return not (self.guarded or self.proxy)

    @property
    def has_tokens(self) -> bool:
        return bool(self._keys())

    @property
    def nobody_may_write(self) -> bool:
        by_proxy = self.proxy and any(names for right, names in self.proxy.names.items() if right > Right.READER)
        return not (self.everyone_may_write or by_proxy or any(key.right > Right.READER for key in self._keys()))

    def check_host(self, host: str) -> None:
        if not (is_loopback(host) or self.guarded or self.proxy):
            raise UserError(
                f"On {host} anyone in the network could read and change the data. Set TROUGHWATCH_READ_TOKEN and "
                "TROUGHWATCH_WRITE_TOKEN, use `troughwatch token add`, or pass --behind-proxy if a proxy logs users in."
            )

    def _keys(self) -> list[_Key]:
        shared = ((Right.READER, self.read_token), (Right.ADMINISTRATOR, self.write_token))
        keys = [_Key(right, digest_of(token), token) for right, token in shared if token]
        if own := self.own:
            in_use = (token for token in own.tokens() if not token.revoked_at)
            keys += [_Key(Right[one.role.upper()], one.digest, own.secret + one.digest, one.name) for one in in_use]
        return keys

    def key_of_token(self, given: str) -> _Key | None:
        return next((key for key in self._keys() if hmac.compare_digest(key.digest, digest_of(given.strip()))), None)

    def key_of(self, request: Request, logged_out: bool) -> _Key | None:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() in ("bearer", "basic"):
            return self.key_of_token(given if scheme.lower() == "bearer" else _basic_login(request)[1])
        cookie = request.cookies.get(COOKIE, "")
        until = cookie.partition(".")[0]
        session = cookie.rpartition(".")[0]
        if logged_out or not (until.isascii() and until.isdigit() and len(until) < 12 and int(until) > time.time()):
            return None
        return next((k for k in self._keys() if hmac.compare_digest(cookie.encode(), k.signed(session).encode())), None)

    def right_of(self, request: Request, key: _Key | None) -> Right:
        """A token decides where there is one. One of ours that has been revoked gets nothing."""
        if key:
            return key.right
        sent = request.headers.get("authorization", "").partition(" ")[2].strip()
        if self.own and {digest_of(sent), digest_of(_basic_login(request)[1])} & {t.digest for t in self.own.tokens()}:
            return Right.NONE
        if self.proxy and (self.proxy.gives_roles or not self.guarded):
            return self.proxy.right_of(request.headers)
        return Right.NONE if self.guarded else Right.ADMINISTRATOR

    def name_of(self, request: Request, key: _Key | None) -> str:
        """Who acts: the token's owner, the proxy's user, or else the name given at login, which nobody has checked."""
        names = [(key and key.name) or "", self.proxy.user(request.headers) if self.proxy else ""]
        names += [_basic_login(request)[0], unquote(request.cookies.get(NAME_COOKIE, ""))]
        return next(filter(None, map(plain_name, names)), "the write token" if key else "unnamed")


def _basic_login(request: Request) -> tuple[str, str]:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    try:
        name, _, token = base64.b64decode(given * (scheme.lower() == "basic")).decode(errors="replace").partition(":")
    except (binascii.Error, ValueError):
        return "", ""
    return name, token
