"""Sends alerts through Apprise, and keeps trying until each recipient has taken each."""

import copy
import hashlib
import logging
import re
import time
from collections import Counter
from typing import Any

import apprise

from messages import Message
from service.errors import UserError
from service.language.catalogue import Language, speaking
from service.running.sending import Outcome, attempt, listen_to_apprise
from service.storage.records.alerts import Alert, AlertStore, NewAlert

FIRST_RETRY_S, LONGEST_RETRY_S = 3.0, 900.0
ANSWER_S = 60.0
LONGEST_UNANSWERED_WAIT_S = 86400.0  # each try that got no answer may have arrived, so they become ever rarer

log = logging.getLogger(__name__)


def _key(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


class Target:
    """One recipient of an Apprise URL. That holds secrets, so only its number and scheme are ever shown."""

    def __init__(self, name: str, url: str, service: Any) -> None:
        self.name, self._url, self._apprise = name, url, apprise.Apprise(service)
        self.key = _key(_address(url, service))
        self.failures, self.next_try_s, self.asked_to_wait = 0, 0.0, False  # failures in a row
        self.refused: Counter[int] = Counter()  # by alert
        self.unanswered: Counter[int] = Counter()
        self.taken: set[int] = set()  # in case that this cannot be stored
        self.cause = ""

    def send(self, title: str, body: str) -> Outcome:
        kind, form = apprise.NotifyType.WARNING, apprise.NotifyFormat.TEXT
        return attempt(lambda: bool(self._apprise.notify(body, title, kind, form)), self._url)


def _address(url: str, service: Any) -> str:
    """Who gets the message. It stays the same when a password or another recipient is corrected."""
    listed = getattr(service, "targets", None)
    if url.lower().startswith("mailto") and listed:
        return f"mail {listed[0][1].lower()}"
    if isinstance(listed, list) and listed:
        return f"{service.service_name} {service.host} {listed[0]}"
    return f"{service.service_name} {service.host}:{service.port}{service.fullpath}" if service.host else url


def targets_in(urls: str | None) -> list[Target]:
    listen_to_apprise()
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
    name, listed = f"target {number} ({url.partition(':')[0]})", getattr(service, "targets", None)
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
            alone.cc, alone.bcc = set(), set()
        targets.append(
            Target(
                Message("{name}, {recipient}", name=name, recipient=recipient[1] if is_mail else f"recipient {place}"),
                url,
                alone,
            )
        )
    return targets


class Courier:
    """A recipient that is down holds up only its own messages, and a message that it refuses holds up no other."""

    def __init__(
        self, store: AlertStore, targets: list[Target], plant_name: str, public_url: str, language: Language = "en"
    ) -> None:
        self._store, self._targets, self._language = store, targets, language
        self._plant_name, self._public_url = plant_name, public_url.rstrip("/")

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

    def _send(self, target: Target, alert: NewAlert) -> Outcome:
        with speaking(self._language):
            title, body = alert.spoken_title, alert.spoken_body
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
            target.failures, target.next_try_s, target.asked_to_wait = 0, 0.0, False
            target.taken.add(alert.id)
            del target.refused[alert.id], target.unanswered[alert.id]
            return True
        wait_s = min(FIRST_RETRY_S * 2 ** min(target.failures, 20), LONGEST_RETRY_S)
        wait_s = LONGEST_RETRY_S if outcome.busy else wait_s
        if outcome.unanswered:
            wait_s = min(LONGEST_RETRY_S * 2 ** min(target.unanswered[alert.id] - 1, 20), LONGEST_UNANSWERED_WAIT_S)
        target.failures, target.next_try_s = target.failures + 1, time.monotonic() + wait_s
        target.asked_to_wait, target.cause = outcome.busy, outcome.cause
        target.refused[alert.id] += 1
        log.warning("Alert %d did not reach %s: %s Next try in %.0f s.", alert.id, target.name, outcome.cause, wait_s)
        return False
