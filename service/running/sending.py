"""Sends one message through Apprise, and finds out what came of it. Apprise says only yes or no, and logs the rest."""

import logging
import re
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from urllib.parse import unquote

from messages import Message

_logged = ContextVar[list[str] | None]("logged", default=None)


@dataclass(frozen=True)
class Outcome:
    """`cause` is None if it was delivered. One that is `unanswered` may have arrived."""

    cause: str | None = None
    busy: bool = False
    unanswered: bool = False


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        lines = _logged.get()
        if lines is not None and (record.levelno >= logging.WARNING or "Exception" in str(record.msg)[:30]):
            lines.append(record.getMessage())


@cache
def listen_to_apprise() -> None:
    """Its messages quote the URL, so they go nowhere else."""
    logger = logging.getLogger("apprise")
    logger.handlers = [_Lines()]
    logger.propagate = False
    logger.setLevel(logging.DEBUG)


def attempt(notify: Callable[[], bool], url: str) -> Outcome:
    lines: list[str] = []
    token = _logged.set(lines)
    try:
        return Outcome() if notify() else _failure(" ".join(lines[-2:]), url)
    finally:
        _logged.reset(token)


def _failure(logged: str, url: str) -> Outcome:
    status = int(found[1]) if (found := re.search(r"error=(\d{3})", logged)) else 0
    if 300 <= status < 400:
        return Outcome(
            Message("it redirects to another address, perhaps a login page. Give the receiver's own address.")
        )
    if status:
        cause = Message("it answers {status}. Check the address and the login in its URL.", status=status)
        return Outcome(cause, busy=status == 429)
    if "Read timed out" in logged:
        return Outcome(
            Message("it took the message and did not answer in time. Raise rto= in its URL."), unanswered=True
        )
    if "SSLError" in logged:
        return Outcome(Message("TLS failed. Check the scheme, the port and the receiver's certificate."))
    if refused := re.search(r"\[(?:Errno|WinError) -?\d+\] ([\w ]+)", logged):
        return Outcome(Message("there is no connection ({cause}). Check the address and the port.", cause=refused[1]))
    return Outcome(Message("{cause} Check the address and the login.", cause=_without_secrets(logged, url)[:300]))


def _without_secrets(text: str, url: str) -> str:
    """Any long word of the URL may be one."""
    for word in sorted(re.findall(r"[^/:@?&=,]{5,}", url.partition("://")[2]), key=len, reverse=True):
        text = text.replace(word, "…").replace(unquote(word), "…")
    return text
