"""Sends one message through Apprise, and finds out what came of it. Apprise itself only says yes or no."""

import logging
import re
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from urllib.parse import unquote

import requests

from ingest.stream.patience import retry_after_s


@dataclass(frozen=True)
class Outcome:
    """`cause` is None if it was delivered. One that is `unanswered` may have arrived."""

    cause: str | None = None
    wait_s: float = 0.0
    unanswered: bool = False


@dataclass
class _Heard:
    answer: requests.Response | None = None
    error: Exception | None = None
    lines: list[str] = field(default_factory=list)


_heard = ContextVar[_Heard | None]("heard", default=None)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if (heard := _heard.get()) and (record.levelno >= logging.WARNING or "Exception" in str(record.msg)[:30]):
            heard.lines.append(record.getMessage())


@cache
def listen_to_apprise() -> None:
    """Apprise has no hook for the answer, so this sits under `requests`. It only looks on, and only in `attempt`."""
    logger, send = logging.getLogger("apprise"), requests.adapters.HTTPAdapter.send
    logger.handlers, logger.propagate = [_Lines()], False  # its messages quote the URL
    logger.setLevel(logging.DEBUG)

    def watched(*arguments: Any, **keywords: Any) -> requests.Response:
        heard = _heard.get() or _Heard()
        try:
            heard.answer = send(*arguments, **keywords)
        except requests.RequestException as error:
            heard.error = error
            raise
        return heard.answer

    requests.adapters.HTTPAdapter.send = watched  # type: ignore[method-assign]


def attempt(notify: Callable[[], bool], url: str) -> Outcome:
    token = _heard.set(heard := _Heard())
    try:
        delivered = notify()
    finally:
        _heard.reset(token)
    if heard.answer is not None and 300 <= heard.answer.status_code < 400:
        return Outcome("it redirects to another address, perhaps a login page. Give the receiver's own address.")
    if delivered:
        return Outcome()
    if isinstance(heard.error, requests.ReadTimeout):
        return Outcome("it took the message and did not answer in time. Raise rto= in its URL.", unanswered=True)
    if isinstance(heard.error, requests.exceptions.SSLError):
        return Outcome("TLS failed. Check the scheme, the port and the receiver's certificate.")
    if heard.error:
        return Outcome(f"there is no connection ({_root_cause(heard.error)}). Check the address and the port.")
    if (answer := heard.answer) is not None:
        cause = f"it answers {answer.status_code} {answer.reason}. Check the address and the login in its URL."
        return Outcome(cause, retry_after_s(answer.headers.get("Retry-After")))
    return Outcome(f"{_without_secrets(' '.join(heard.lines[-2:]), url)[:300]} Check the address and the login.")


def _root_cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return (isinstance(error, OSError) and error.strerror) or type(error).__name__


def _without_secrets(text: str, url: str) -> str:
    """Any long word of the URL may be one."""
    for word in sorted(re.findall(r"[^/:@?&=,]{5,}", url.partition("://")[2]), key=len, reverse=True):
        text = text.replace(word, "…").replace(unquote(word), "…")
    return text
