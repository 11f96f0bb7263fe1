"""Sends alerts through Apprise, and keeps trying until each recipient has taken each."""

import copy
import hashlib
import logging
import re
import time
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any
from urllib.parse import unquote

import apprise

from messages import Message
from service.errors import UserError
from service.messages.language import Language, in_language
from service.storage.alerts import Alert, AlertStore, NewAlert

# Sends one message through Apprise, and finds out what came of it. Apprise says only yes or no, and logs the rest.

_logged = ContextVar[list[str] | None]("logged", default=None)


@dataclass(frozen=True)
class _SendResult:
    """`cause` is None if it was delivered. One that is `unanswered` may have arrived."""

    cause: str | None = None
    busy: bool = False
    unanswered: bool = False


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        lines = _logged.get()
        if lines is not None and (record.levelno >= logging.WARNING or "Exception" in str(record.msg)[:30]):
            lines.append(record.getMessage())


@cache
def _listen_to_apprise() -> None:
    """Its messages quote the URL, so they go nowhere else."""
    logger = logging.getLogger("apprise")
    logger.handlers = [_LogLines()]
    logger.propagate = False
    logger.setLevel(logging.DEBUG)


def _attempt(notify: Callable[[], bool], url: str) -> _SendResult:
    lines: list[str] = []
    token = _logged.set(lines)
    try:
        return _SendResult() if notify() else _failure(" ".join(lines[-2:]), url)
    finally:
        _logged.reset(token)


def _failure(logged: str, url: str) -> _SendResult:
    status = int(found[1]) if (found := re.search(r"error=(\d{3})", logged)) else 0
    if 300 <= status < 400:
        return _SendResult(
            Message("it redirects to another address, perhaps a login page. Give the receiver's own address.")
        )
    if status:
        cause = Message("it answers {status}. Check the address and the login in its URL.", status=status)
        return _SendResult(cause, busy=status == 429)
    if "Read timed out" in logged:
        return _SendResult(
            Message("it took the message and did not answer in time. Raise rto= in its URL."), unanswered=True
        )
    if "SSLError" in logged:
        return _SendResult(Message("TLS failed. Check the scheme, the port and the receiver's certificate."))
    if refused := re.search(r"\[(?:Errno|WinError) -?\d+\] ([\w ]+)", logged):
        return _SendResult(
            Message("there is no connection ({cause}). Check the address and the port.", cause=refused[1])
        )
    return _SendResult(Message("{cause} Check the address and the login.", cause=_without_secrets(logged, url)[:300]))


def _without_secrets(text: str, url: str) -> str:
    """Any long word of the URL may be one."""
    for word in sorted(re.findall(r"[^/:@?&=,]{5,}", url.partition("://")[2]), key=len, reverse=True):
        text = text.replace(word, "…").replace(unquote(word), "…")
    return text


# Sends alerts through Apprise, and keeps trying until each recipient has taken each.

FIRST_RETRY_S, LONGEST_RETRY_S = 3.0, 900.0
ANSWER_S = 60.0
LONGEST_UNANSWERED_WAIT_S = 86400.0  # each try that got no answer may have arrived, so they become ever rarer

log = logging.getLogger(__name__)


def _key(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


class Target:
    """One recipient of an Apprise URL. That holds secrets, so only its number and scheme are ever shown."""

    def __init__(self, name: str, url: str, service: Any) -> None:
        self.name = name
        self._url = url
        self._apprise = apprise.Apprise(service)
        self.key = _key(_address(url, service))
        self.failures, self.next_try_s, self.asked_to_wait = 0, 0.0, False  # failures in a row
        self.refused: Counter[int] = Counter()  # by alert
        self.unanswered: Counter[int] = Counter()
        self.taken: set[int] = set()  # in case that this cannot be stored
        self.cause = ""

    def send(self, title: str, body: str) -> _SendResult:
        kind = apprise.NotifyType.WARNING
        form = apprise.NotifyFormat.TEXT
        return _attempt(lambda: bool(self._apprise.notify(body, title, kind, form)), self._url)


def _address(url: str, service: Any) -> str:
    """Who gets the message. It stays the same when a password or another recipient is corrected."""
    listed = getattr(service, "targets", None)
    if url.lower().startswith("mailto") and listed:
        return f"mail {listed[0][1].lower()}"
    if isinstance(listed, list) and listed:
        return f"{service.service_name} {service.host} {listed[0]}"
    return f"{service.service_name} {service.host}:{service.port}{service.fullpath}" if service.host else url


def targets_in(urls: str | None) -> list[Target]:
    _listen_to_apprise()
    targets = [target for number, url in enumerate((urls or "").split(), 1) for target in _targets(number, url)]
    seen = Counter[str]()
    for target in targets:  # two that differ only in their options are still two
        seen[key := target.key] += 1
        if seen[key] > 1:
            target.key = _key(f"{key} {seen[key]}")
    return targets


def _targets(number: int, url: str) -> list[Target]:
    """Apprise fails a whole URL for one refused recipient, after it has sent to the others. So each gets its own."""
    service: Any = apprise.Apprise.instantiate(url)
    if service is None:
        raise UserError(
            Message(
                "Alert URL {number} is none that Apprise knows. Write it like json://host/path or mailtos://user:password@host.",
                number=number,
            )
        )
    service.redirects = False  # it would follow with a GET, which drops the message
    if not re.search(r"[?&]rto=", url):
        service.socket_read_timeout = ANSWER_S
    name = f"target {number} ({url.partition(':')[0]})"
    listed = getattr(service, "targets", None)
    is_mail = url.lower().startswith("mailto")
    if is_mail and not re.search(r"[?&]cto=", url):
        service.socket_connect_timeout = ANSWER_S  # SMTP has this one limit for all
    recipients = list(listed) if isinstance(listed, list) else []
    recipients += [(False, address) for address in sorted(service.cc | service.bcc)] if is_mail else []
    if len(recipients) < 2:
        return [Target(name, url, service)]
    targets = []
    for place, recipient in enumerate(recipients, 1):
        alone = copy.copy(service)
        alone.targets = [recipient]
        if is_mail:
            alone.cc = set()
            alone.bcc = set()
        targets.append(
            Target(
                Message("{name}, {recipient}", name=name, recipient=recipient[1] if is_mail else f"recipient {place}"),
                url,
                alone,
            )
        )
    return targets


class AlertSender:
    """A recipient that is down holds up only its own messages, and a message that it refuses holds up no other."""

    def __init__(
        self, store: AlertStore, targets: list[Target], plant_name: str, public_url: str, language: Language = "en"
    ) -> None:
        self._store = store
        self._targets = targets
        self._language = language
        self._plant_name = plant_name
        self._public_url = public_url.rstrip("/")

    def deliver(self, target: Target) -> None:
        """Every alert is tried once at once. Those that failed then take turns, ever more rarely."""
        waiting = [alert for alert, done in self._store.pending() if target.key not in done]
        for alert in sorted(waiting, key=lambda alert: target.refused[alert.id]):
            if alert.id in target.taken or self._tried(target, alert):
                self._store.delivered(alert, target.key)
                target.taken.discard(alert.id)
        for alert, done in self._store.pending():
            if all(other.key in done for other in self._targets):
                self._store.delivered_to_all(alert)

    def send_unstored(self, alert: NewAlert) -> None:
        """For when the database cannot be written."""
        for target in self._targets:
            if cause := self._send(target, alert).cause:
                log.warning("It did not reach %s: %s", target.name, cause)

    def _send(self, target: Target, alert: NewAlert) -> _SendResult:
        with in_language(self._language):
            title = alert.local_title
            body = alert.local_body
        return target.send(
            Message("{plant_name}: {title}", plant_name=self._plant_name, title=title),
            f"{body}\n{self._public_url}{alert.path}",
        )

    def _tried(self, target: Target, alert: Alert) -> bool:
        if (target.refused[alert.id] or target.asked_to_wait) and time.monotonic() < target.next_try_s:
            return False
        outcome = self._send(target, alert)
        target.unanswered[alert.id] += outcome.unanswered
        if not outcome.cause:
            target.failures = 0
            target.next_try_s = 0.0
            target.asked_to_wait = False
            target.taken.add(alert.id)
            del target.refused[alert.id], target.unanswered[alert.id]
            return True
        wait_s = min(FIRST_RETRY_S * 2 ** min(target.failures, 20), LONGEST_RETRY_S)
        wait_s = LONGEST_RETRY_S if outcome.busy else wait_s
        if outcome.unanswered:
            wait_s = min(LONGEST_RETRY_S * 2 ** min(target.unanswered[alert.id] - 1, 20), LONGEST_UNANSWERED_WAIT_S)
        target.failures = target.failures + 1
        target.next_try_s = time.monotonic() + wait_s
        target.asked_to_wait = outcome.busy
        target.cause = outcome.cause
        target.refused[alert.id] += 1
        log.warning("Alert %d did not reach %s: %s Next try in %.0f s.", alert.id, target.name, outcome.cause, wait_s)
        return False
