"""Who may read and who may write, and under which name."""

import base64
import binascii
import hashlib
import hmac
import ipaddress
import re
import secrets
import time
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from starlette.requests import Request

from service.errors import UserError
from service.storage.folder import DataFolder
from service.storage.records.tokens import digest_of, plain_name
from service.web.logins import SESSION_S, OwnTokens
from service.web.roles import Right

COOKIE, NAME_COOKIE = "troughwatch", "troughwatch_name"
SHORTEST_TOKEN = 8
PROXY_USER = ("x-forwarded-user", "x-auth-request-user", "remote-user", "x-remote-user", "x-forwarded-email")


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Groups:
    """The proxy's groups, by role. Where none is named for reading, all whom the proxy lets in may read."""

    header: str
    names: dict[Right, set[str]]

    @classmethod
    def of(cls, header: str, readers: str, planners: str, administrators: str) -> "Groups | None":
        given = {Right.READER: readers, Right.PLANNER: planners, Right.ADMINISTRATOR: administrators}
        return cls(header, {right: _listed(text) for right, text in given.items()}) if any(given.values()) else None

    def right_of(self, request: Request) -> Right:
        own = _listed(",".join(request.headers.getlist(self.header)))
        least = Right.NONE if self.names[Right.READER] else Right.READER
        return max((right for right, names in self.names.items() if names & own), default=least)


def _listed(text: str) -> set[str]:
    return {name.strip().casefold() for name in re.split("[,|]", text)} - {""}


@dataclass(frozen=True)
class Key:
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
    """Without any token or group, everyone who can connect may do everything."""

    read_token: str | None = field(default=None, repr=False)
    write_token: str | None = field(default=None, repr=False)
    behind_proxy: bool = False
    groups: Groups | None = None
    own: OwnTokens | None = None

    def __post_init__(self) -> None:
        if any(token and len(token) < SHORTEST_TOKEN for token in (self.read_token, self.write_token)) or (
            self.read_token and self.read_token == self.write_token
        ):
            raise UserError(
                f"TROUGHWATCH_READ_TOKEN and TROUGHWATCH_WRITE_TOKEN must differ, and have {SHORTEST_TOKEN} "
                "characters or more."
            )
        if self.groups and not self.behind_proxy:
            raise UserError("Groups come from a proxy, and anyone could claim one without it. Add --behind-proxy.")

    def with_tokens_of(self, folder: DataFolder) -> "Access":
        return replace(self, own=OwnTokens(folder))

    @property
    def guarded(self) -> bool:
        """Whether it needs a token to get in. Revoking the last one does not open the service."""
        shared = self.read_token or self.write_token
        return bool(shared or (self.own and not self.behind_proxy and self.own.tokens()))

    @property
    def everyone_may_write(self) -> bool:
        return not (self.guarded or self.groups)

    def check_host(self, host: str) -> None:
        if not (is_loopback(host) or self.guarded or self.behind_proxy):
            raise UserError(
                f"On {host} anyone in the network could read and change the data. Set TROUGHWATCH_READ_TOKEN and "
                "TROUGHWATCH_WRITE_TOKEN, use `troughwatch token add`, or pass --behind-proxy if a proxy logs users in."
            )

    def _keys(self) -> list[Key]:
        shared = ((Right.READER, self.read_token), (Right.ADMINISTRATOR, self.write_token))
        keys = [Key(right, digest_of(token), token) for right, token in shared if token]
        if own := self.own:
            in_use = (token for token in own.tokens() if not token.revoked_at)
            keys += [Key(Right[one.role.upper()], one.digest, own.secret + one.digest, one.name) for one in in_use]
        return keys

    def key_of_token(self, given: str) -> Key | None:
        return next((key for key in self._keys() if hmac.compare_digest(key.digest, digest_of(given))), None)

    def key_of(self, request: Request, logged_out: bool) -> Key | None:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() in ("bearer", "basic"):
            return self.key_of_token(given.strip() if scheme.lower() == "bearer" else _basic_login(request)[1])
        cookie = request.cookies.get(COOKIE, "")
        until, session = cookie.partition(".")[0], cookie.rpartition(".")[0]
        if logged_out or not (until.isascii() and until.isdigit() and len(until) < 12 and int(until) > time.time()):
            return None
        return next((k for k in self._keys() if hmac.compare_digest(cookie.encode(), k.signed(session).encode())), None)

    def right_of(self, request: Request, key: Key | None) -> Right:
        """A token decides where there is one. One of ours that has been revoked gets nothing."""
        if key:
            return key.right
        sent = request.headers.get("authorization", "").partition(" ")[2].strip()
        if self.own and {digest_of(sent), digest_of(_basic_login(request)[1])} & {t.digest for t in self.own.tokens()}:
            return Right.NONE
        return self.groups.right_of(request) if self.groups else Right.NONE if self.guarded else Right.ADMINISTRATOR

    def name_of(self, request: Request, key: Key | None) -> str:
        """Who acts: the token's owner, the proxy's user, or else the name given at login, which nobody has checked."""
        names = [(key and key.name) or "", *(request.headers.get(one, "") for one in PROXY_USER if self.behind_proxy)]
        names += [_basic_login(request)[0], unquote(request.cookies.get(NAME_COOKIE, ""))]
        return next(filter(None, map(plain_name, names)), "the write token" if key else "unnamed")


def _basic_login(request: Request) -> tuple[str, str]:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    try:
        name, _, token = base64.b64decode(given * (scheme.lower() == "basic")).decode(errors="replace").partition(":")
    except (binascii.Error, ValueError):
        return "", ""
    return name, token
