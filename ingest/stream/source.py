"""What every live source is, how it says how it is doing, and how long it waits before it tries again."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from threading import Event
from typing import Protocol

from ingest.errors import IngestError, LoginRefusedError
from ingest.files.report import describe_dropped
from messages import Message

# What every live source is, and how it says how it is doing.

RETRY_S = 3.0
AFTER_REFUSAL_S = 900.0  # a domain locks an account after a few wrong logins in a short time
log = logging.getLogger(__name__)


@dataclass
class SourceState:
    """Read by the pages, `/readyz` and the metrics. `concerns` say what it lacks although it works."""

    name: str
    ready: bool = False
    detail: str = "starting"
    stored: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    lag_messages: int | None = None
    concerns: dict[str, str] = field(default_factory=dict)
    corrected: int = 0  # stored samples for which it has later given another value, or none

    @property
    def summary(self) -> str:
        return Message(
            "{detail}; {stored:,} samples stored; dropped: {dropped}",
            detail=self.detail,
            stored=self.stored,
            dropped=describe_dropped(self.dropped),
        )

    def report(self, ready: bool, detail: str) -> None:
        if (ready, detail) != (self.ready, self.detail):
            log.log(logging.INFO if ready else logging.WARNING, "%s: %s", self.name, detail)
        self.ready = ready
        self.detail = detail

    def back_off(self, error: IngestError, stop: Event) -> None:
        """Says that it has failed, and waits until the next try is due."""
        if not isinstance(error, LoginRefusedError):
            self.report(False, str(error))
            stop.wait(RETRY_S)
            return
        text = Message("{error} The next try is in {after_refusal_s:.0f} minutes, or at a restart.")
        self.report(False, text.format(error=error, after_refusal_s=AFTER_REFUSAL_S / 60))
        stop.wait(AFTER_REFUSAL_S)

    def concern(self, subject: str, text: str | None) -> None:
        """None ends it."""
        if text and subject not in self.concerns:
            log.warning("%s: %s", self.name, text)
        self.concerns = {key: value for key, value in (self.concerns | {subject: text}).items() if value}


class LiveSource(Protocol):
    state: SourceState

    def run(self, stop: Event) -> None:
        """Goes on through every outage until `stop` is set."""


# How long a server asks us to wait.


def retry_after_s(header: str | None) -> float:
    """`Retry-After` is a count of seconds or a date (RFC 9110, 10.2.3). Anything else asks for no wait."""
    text = (header or "").strip()
    try:
        if text.isdecimal():
            return float(text)
        until = parsedate_to_datetime(text)
    except ValueError:
        return 0.0
    return max((until.replace(tzinfo=until.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), 0.0)
