"""Sends alerts through Apprise, and keeps trying until each recipient has taken each."""

import copy
import hashlib
import logging
import time
from collections import Counter
from typing import Any

import apprise

from service.errors import UserError
from service.storage.records.alerts import Alert, AlertStore, NewAlert

FIRST_RETRY_S, LONGEST_RETRY_S = 3.0, 900.0

log = logging.getLogger(__name__)


def _key(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


class Target:
    """One recipient of an Apprise URL. That holds secrets, so only its number and scheme are ever shown."""

    def __init__(self, name: str, url: str, service: Any, recipient: str = "") -> None:
        self.name, self._apprise = name, apprise.Apprise(service)
        self.key = _key(url + recipient)
        self.keys = {self.key, _key(url)}  # format 1 noted the whole URL
        self.failures, self.next_try_s = 0, 0.0  # in a row
        self.refused: Counter[int] = Counter()  # by alert
        self.taken: set[int] = set()  # in case that this cannot be stored

    def send(self, title: str, body: str) -> bool:
        return bool(self._apprise.notify(body, title, apprise.NotifyType.WARNING, apprise.NotifyFormat.TEXT))


def targets_in(urls: str | None) -> list[Target]:
    logging.getLogger("apprise").disabled = True  # its messages quote the URL
    return [target for number, url in enumerate((urls or "").split(), 1) for target in _targets(number, url)]


def _targets(number: int, url: str) -> list[Target]:
    """Apprise fails a whole URL for one refused recipient, after it has sent to the others. So each gets its own."""
    service: Any = apprise.Apprise.instantiate(url)
    if service is None:
        raise UserError(
            f"Alert URL {number} is none that Apprise knows. Write it like json://host/path or mailtos://user:password@host."
        )
    name, listed = f"target {number} ({url.partition(':')[0]})", getattr(service, "targets", None)
    is_mail = url.lower().startswith("mailto")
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
            Target(f"{name}, {recipient[1] if is_mail else f'recipient {place}'}", url, alone, str(recipient))
        )
    return targets


class Courier:
    """A recipient that is down holds up only its own messages, and a message that it refuses holds up no other."""

    def __init__(self, store: AlertStore, targets: list[Target], plant_name: str, public_url: str) -> None:
        self._store, self._targets = store, targets
        self._plant_name, self._public_url = plant_name, public_url.rstrip("/")

    def deliver(self, target: Target) -> None:
        """Every alert is tried once at once. Those that failed then take turns, ever more rarely."""
        waiting = [alert for alert, done in self._store.pending() if not done & target.keys]
        for alert in sorted(waiting, key=lambda alert: target.refused[alert.id]):
            if alert.id in target.taken or self._tried(target, alert):
                self._store.delivered(alert, target.key)
                target.taken.discard(alert.id)
        for alert, done in self._store.pending():
            if all(done & other.keys for other in self._targets):
                self._store.delivered_to_all(alert)

    def send_unstored(self, alert: NewAlert) -> None:
        """For when the database cannot be written."""
        for target in self._targets:
            if not self._send(target, alert):
                log.warning("It did not reach %s.", target.name)

    def _send(self, target: Target, alert: NewAlert) -> bool:
        return target.send(f"{self._plant_name}: {alert.title}", f"{alert.body}\n{self._public_url}{alert.path}")

    def _tried(self, target: Target, alert: Alert) -> bool:
        if target.refused[alert.id] and time.monotonic() < target.next_try_s:
            return False
        if self._send(target, alert):
            target.failures, target.next_try_s = 0, 0.0
            target.taken.add(alert.id)
            del target.refused[alert.id]
            return True
        wait_s = min(FIRST_RETRY_S * 2 ** min(target.failures, 20), LONGEST_RETRY_S)
        target.failures, target.next_try_s = target.failures + 1, time.monotonic() + wait_s
        target.refused[alert.id] += 1
        log.warning("Alert %d did not reach %s; next try in %.0f s.", alert.id, target.name, wait_s)
        return False
