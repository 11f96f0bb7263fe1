"""What a historian must offer, and how a long period is read from one: in windows that fit the memory."""

import hashlib
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

from ingest.files.report import FileReport
from ingest.samples import DAY_NS, HOUR_NS, Flag, Samples, count
from ingest.settings import Wanted

SAMPLES_A_WINDOW = 500_000
LONGEST_WINDOW_NS = 32 * DAY_NS


class Session(Protocol):
    def fetch(self, start_ns: int, end_ns: int, report: FileReport) -> Iterator[Samples]:
        """It may bring more than was asked for. Every failure is an `IngestError` that quotes no secret."""


class Historian(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def identity(self) -> str:
        """What is read from where, without secrets."""

    def session(self, wanted: Wanted) -> AbstractContextManager[Session]: ...


def bookmark_name(historian: Historian, *more: object) -> str:
    return f"{historian.name}-{hashlib.sha256(repr((historian.identity, *more)).encode()).hexdigest()[:16]}"


def source_name(historian: Historian) -> str:
    """Only an answer to the same question can take a sample away."""
    return bookmark_name(historian, getattr(historian, "query", ""))


@dataclass
class Window:
    """`samples` must be read to its end before `report` is complete, and before the next window is asked for."""

    end_ns: int
    report: FileReport
    samples: Iterator[Samples] = field(default_factory=lambda: iter(()))
    fetched: int = 0

    @property
    def is_complete(self) -> bool:
        """Whether a sample that it lacks is one that the historian does not have."""
        return not (self.report.notes or self.report.dropped["unreadable_time"] or self.report.dropped["repeated_hour"])


def windows(session: Session, name: str, start_ns: int, end_ns: int) -> Iterator[Window]:
    """They end on whole hours, as the store's files do, and grow while they bring little."""
    length_ns = HOUR_NS
    while start_ns < end_ns:
        window = Window(min((start_ns + length_ns) // HOUR_NS * HOUR_NS, end_ns), FileReport(name))
        window.samples = _counted(session.fetch(start_ns, window.end_ns, window.report), window)
        yield window
        rows = window.fetched + window.report.dropped["unknown_tag"]
        wanted_ns = (window.end_ns - start_ns) * SAMPLES_A_WINDOW // max(rows, 1)
        start_ns, length_ns = window.end_ns, max(HOUR_NS, min(wanted_ns, 4 * length_ns, LONGEST_WINDOW_NS))


def _counted(batches: Iterator[Samples], window: Window) -> Iterator[Samples]:
    for samples in batches:
        window.fetched += count(samples)
        yield samples


def timely(samples: Samples, earliest_ns: int, latest_ns: int, dropped: Counter[str]) -> Samples:
    """Without those whose stamp cannot be true. A bad one in the future only says that there is nothing yet."""
    kept, now_ns = {}, time.time_ns()
    for tag, series in samples.items():
        inside = (series.time_ns >= earliest_ns) & (series.time_ns <= latest_ns)
        not_yet = (series.time_ns > now_ns) & (series.flag != Flag.GOOD)
        if wrong := int((~inside & ~not_yet).sum()):
            dropped["wrong_time"] += wrong
        if (inside := inside & ~not_yet).any():
            kept[tag] = series if inside.all() else series.pick(inside)
    return kept
