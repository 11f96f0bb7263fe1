"""What the service remembers of logins: the wrong ones, to slow them, and the sessions that were ended."""

import asyncio
import hashlib
import logging
import secrets
import sqlite3
import time
from functools import cached_property

from starlette.requests import Request

from service.storage.folder import DataFolder
from service.storage.records.tokens import Token, TokenStore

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
        self._minute, self._this_minute = 0, 0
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
        now_s, where = time.monotonic(), _address(request)
        if (minute := int(now_s / 60)) != self._minute:
            self._minute, self._this_minute = minute, 0
            self._failures = {key: one for key, one in self._failures.items() if one[1] > now_s - FORGOTTEN_S}
        self.count, self._this_minute = self.count + 1, self._this_minute + 1
        failures = self._failures.get(where, (0, 0.0))[0] + 1
        delay_s = min(FIRST_DELAY_S * 2 ** min(failures - FREE_TRIES - 1, 20), LONGEST_DELAY_S)
        self._failures[where] = failures, now_s + delay_s * (failures > FREE_TRIES)
        if self._this_minute <= LOGGED_A_MINUTE:
            log.warning("Failed login from %s at %r (%d since the start).", where, request.url.path[:80], self.count)


class OwnTokens:
    """Those of single people and programs. They are read for each request, so that a revoked one ends at once."""

    def __init__(self, folder: DataFolder) -> None:
        self._folder, self._known = folder, folder.tokens.tokens()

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
            path.touch(0o600)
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
