"""Who may read and who may write, and under which name."""

import base64
import binascii
import hashlib
import hmac
import ipaddress
import secrets
import time
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from starlette.requests import Request

from service.errors import UserError
from service.storage.folder import DataFolder
from service.storage.records.tokens import digest_of, plain_name
from service.web.logins import SESSION_S, OwnTokens
from service.web.proxy import Proxy
from service.web.roles import Right

COOKIE, NAME_COOKIE = "troughwatch", "troughwatch_name"
SHORTEST_TOKEN = 8


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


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
    """Without any token or proxy, everyone who can connect may do everything."""

    read_token: str | None = field(default=None, repr=False)
    write_token: str | None = field(default=None, repr=False)
    proxy: Proxy | None = None
    own: OwnTokens | None = None

    def __post_init__(self) -> None:
        if any(token and len(token) < SHORTEST_TOKEN for token in (self.read_token, self.write_token)) or (
            self.read_token and self.read_token == self.write_token
        ):
            raise UserError(
                f"TROUGHWATCH_READ_TOKEN and TROUGHWATCH_WRITE_TOKEN must differ, and have {SHORTEST_TOKEN} "
                "characters or more."
            )

    def with_tokens_of(self, folder: DataFolder) -> "Access":
        return replace(self, own=OwnTokens(folder))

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
        if self.proxy and (self.proxy.gives_roles or not self.guarded):
            return self.proxy.right_of(request.headers)
        return Right.NONE if self.guarded else Right.ADMINISTRATOR

    def name_of(self, request: Request, key: Key | None) -> str:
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
