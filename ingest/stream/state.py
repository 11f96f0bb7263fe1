"""What every live source is, and how it says how it is doing."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from threading import Event
from typing import Protocol

from ingest.files.report import describe_dropped
from messages import Message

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
        self.ready, self.detail = ready, detail

    def concern(self, subject: str, text: str | None) -> None:
        """None ends it."""
        if text and subject not in self.concerns:
            log.warning("%s: %s", self.name, text)
        self.concerns = {key: value for key, value in (self.concerns | {subject: text}).items() if value}


class Source(Protocol):
    state: SourceState

    def run(self, stop: Event) -> None:
        """Goes on through every outage until `stop` is set."""
