"""Who may read and who may write, and under which name."""

import base64
import binascii
import hashlib
import hmac
import ipaddress
import secrets
import time
from dataclasses import dataclass, field
from enum import IntEnum
from urllib.parse import unquote

from starlette.requests import Request

from service.errors import UserError

COOKIE = "troughwatch"
SESSION_S = 30 * 86400  # a control-room screen should not need a login every shift
SHORTEST_TOKEN = 8
NAME_COOKIE, LONGEST_NAME = "troughwatch_name", 60
PROXY_USER = ("x-forwarded-user", "x-auth-request-user", "remote-user", "x-remote-user", "x-forwarded-email")


class Right(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Access:
    """Without any token, everyone who can connect may do everything."""

    read_token: str | None = field(default=None, repr=False)
    write_token: str | None = field(default=None, repr=False)
    behind_proxy: bool = False

    def __post_init__(self) -> None:
        if any(len(token) < SHORTEST_TOKEN for token in self._tokens.values()) or (
            self.read_token and self.read_token == self.write_token
        ):
            raise UserError(
                f"TROUGHWATCH_READ_TOKEN and TROUGHWATCH_WRITE_TOKEN must differ, and have {SHORTEST_TOKEN} "
                "characters or more."
            )

    @property
    def _tokens(self) -> dict[Right, str]:
        return {
            right: token for right, token in ((Right.READ, self.read_token), (Right.WRITE, self.write_token)) if token
        }

    @property
    def guarded(self) -> bool:
        return bool(self._tokens)

    def check_host(self, host: str) -> None:
        if not (is_loopback(host) or self.guarded or self.behind_proxy):
            raise UserError(
                f"On {host} anyone in the network could read and change the data. Set TROUGHWATCH_READ_TOKEN and "
                "TROUGHWATCH_WRITE_TOKEN, or pass --behind-proxy if a proxy asks for a login."
            )

    def right_of_token(self, given: str) -> Right:
        return max(
            (right for right, token in self._tokens.items() if hmac.compare_digest(given.encode(), token.encode())),
            default=Right.NONE,
        )

    def session(self, right: Right) -> str:
        """A cookie: its end, a number of its own, and a signature."""
        return self._signed(right, f"{int(time.time()) + SESSION_S}.{secrets.token_hex(8)}")

    def _signed(self, right: Right, session: str) -> str:
        """With the token itself, so that a new token ends every session."""
        signature = hmac.new(self._tokens[right].encode(), f"session {session}".encode(), hashlib.sha256)
        return f"{session}.{signature.hexdigest()}"

    def right_of(self, request: Request, logged_out: bool = False) -> Right:
        if not self.guarded:
            return Right.WRITE
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self.right_of_token(given.strip())
        if scheme.lower() == "basic":
            return self.right_of_token(_basic_login(request)[1])
        cookie = request.cookies.get(COOKIE, "")
        until, session = cookie.partition(".")[0], cookie.rpartition(".")[0]
        if logged_out or not (until.isascii() and until.isdigit() and len(until) < 12 and int(until) > time.time()):
            return Right.NONE
        signed = (r for r in self._tokens if hmac.compare_digest(cookie.encode(), self._signed(r, session).encode()))
        return max(signed, default=Right.NONE)

    def name_of(self, request: Request) -> str:
        """Who acts: the proxy's user, or else the name given at login, which nobody has checked."""
        names = [request.headers.get(header, "") for header in PROXY_USER if self.behind_proxy]
        names += [_basic_login(request)[0], unquote(request.cookies.get(NAME_COOKIE, ""))]
        named = next(filter(None, map(plain_name, names)), None)
        return named or ("the write token" if self.guarded else "unnamed")


def plain_name(typed: str) -> str:
    return " ".join("".join(letter for letter in typed if letter.isprintable()).split())[:LONGEST_NAME]


def _basic_login(request: Request) -> tuple[str, str]:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    try:
        name, _, token = base64.b64decode(given * (scheme.lower() == "basic")).decode(errors="replace").partition(":")
    except (binascii.Error, ValueError):
        return "", ""
    return name, token
