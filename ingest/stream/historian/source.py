"""What a historian must offer, and how it is asked for its past and for what is new."""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from threading import Event
from typing import Protocol

from ingest.errors import IngestError, LoginRefusedError
from ingest.files.report import FileReport, count_flags
from ingest.nights import moment
from ingest.samples import DAY_NS, FUTURE_NS, HOUR_NS, MINUTE_NS, Flag, Samples, count, merge, time_range_ns
from ingest.settings import Wanted
from ingest.store.disk import Bookmark
from ingest.store.store import SampleStore
from ingest.stream.intake import AFTER_CLOCK_RESETS_NS, Matching
from ingest.stream.source import SourceState
from ingest.tags import describe_missing
from messages import Message, joined

# What a historian must offer, and how a long period is read from one: in windows that fit the memory.

SAMPLES_A_WINDOW = 500_000
LONGEST_WINDOW_NS = 32 * DAY_NS


class _Session(Protocol):
    def fetch(self, start_ns: int, end_ns: int, report: FileReport) -> Iterator[Samples]:
        """It may bring more than was asked for. Every failure is an `IngestError` that quotes no secret."""


class Historian(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def identity(self) -> str:
        """What is read from where, without secrets."""

    def session(self, wanted: Wanted) -> AbstractContextManager[_Session]: ...


def bookmark_name(historian: Historian, *more: object) -> str:
    return f"{historian.name}-{hashlib.sha256(repr((historian.identity, *more)).encode()).hexdigest()[:16]}"


def source_name(historian: Historian) -> str:
    """Only an answer to the same question can take a sample away."""
    return bookmark_name(historian, getattr(historian, "query", ""))


@dataclass
class HistorianWindow:
    """`samples` must be read to its end before `report` is complete, and before the next window is asked for."""

    end_ns: int
    report: FileReport
    samples: Iterator[Samples] = field(default_factory=lambda: iter(()))
    fetched: int = 0

    @property
    def is_complete(self) -> bool:
        """Whether a sample that it lacks is one that the historian does not have."""
        return not (self.report.notes or self.report.dropped["unreadable_time"] or self.report.dropped["repeated_hour"])


def windows(session: _Session, name: str, start_ns: int, end_ns: int) -> Iterator[HistorianWindow]:
    """They end on whole hours, as the store's files do, and grow while they bring little."""
    length_ns = HOUR_NS
    while start_ns < end_ns:
        window = HistorianWindow(min((start_ns + length_ns) // HOUR_NS * HOUR_NS, end_ns), FileReport(name))
        window.samples = _counted(session.fetch(start_ns, window.end_ns, window.report), window)
        yield window
        rows = window.fetched + window.report.dropped["unknown_tag"]
        wanted_ns = (window.end_ns - start_ns) * SAMPLES_A_WINDOW // max(rows, 1)
        start_ns = window.end_ns
        length_ns = max(HOUR_NS, min(wanted_ns, 4 * length_ns, LONGEST_WINDOW_NS))


def _counted(batches: Iterator[Samples], window: HistorianWindow) -> Iterator[Samples]:
    for samples in batches:
        window.fetched += count(samples)
        yield samples


def timely(samples: Samples, earliest_ns: int, latest_ns: int, dropped: Counter[str]) -> Samples:
    """Without those whose stamp cannot be true. A bad one in the future only says that there is nothing yet."""
    kept = {}
    now_ns = time.time_ns()
    for tag, series in samples.items():
        inside = (series.time_ns >= earliest_ns) & (series.time_ns <= latest_ns)
        not_yet = (series.time_ns > now_ns) & (series.flag != Flag.GOOD)
        if wrong := int((~inside & ~not_yet).sum()):
            dropped["wrong_time"] += wrong
        if (inside := inside & ~not_yet).any():
            kept[tag] = series if inside.all() else series.pick(inside)
    return kept


# Asks a historian for what is new, and now and then for earlier days, since values come late or are corrected.

NOT_TAKEN = ("unknown_tag", "unreadable_time", "repeated_hour")
POLL_S = 15.0
OVERLAP_NS = 5 * MINUTE_NS
LATE_NS = 3 * DAY_NS  # before the newest sample; a first start also goes back this far
STANDSTILL_S = 1800.0
SWEEPING_SHARE = 0.02  # of the time, at most, goes into reading those days again; and as much into the older ones
OLD_DAYS_AT_ONCE_S = 2.0  # a poll goes on to the next older day for this long
log = logging.getLogger(__name__)


class HistorianSource:
    """Its bookmark is the time of the newest sample, so a historian that stands still is waited for."""

    def __init__(self, historian: Historian, store: SampleStore, wanted: Wanted, state: SourceState) -> None:
        self._historian = historian
        self._store = store
        self._wanted = wanted
        self.state = state
        self._name = bookmark_name(historian)
        self._matching = Matching(wanted)
        self._newest_ns = 0
        self._sweep_at_s = 0.0
        self._source = source_name(historian)
        self._old_days_at_s = 0.0
        self._place: Bookmark = {}  # how far back it has been read, and the old day that is next
        self._moved_s = time.monotonic()
        self._not_taken = Counter[str]()

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                self._resume()
                with self._historian.session(self._wanted) as session:
                    while not stop.is_set():
                        self._poll(session, stop)
                        stop.wait(POLL_S)
            except IngestError as error:
                self.state.back_off(error, stop)
            except OSError as error:
                text = Message("cannot store samples ({error}). They wait in the historian.", error=error)
                self.state.back_off(IngestError(text), stop)

    def _resume(self) -> None:
        bookmark = self._store.bookmark(self._name)
        self._matching = Matching(self._wanted, bookmark.get("tags", ()))
        if blockage := self._matching.blockage:
            raise IngestError(blockage)
        self._newest_ns = bookmark.get("newest_ns") or self._store.newest_sample_ns() or time.time_ns()
        self._place = {key: bookmark[key] for key in ("oldest_ns", "old_day") if key in bookmark}

    def _poll(self, session: _Session, stop: Event) -> None:
        """It asks up to a day ahead, in case that the historian compares the bounds with a local clock."""
        began_s = time.monotonic()
        now_ns = time.time_ns()
        sweeps = began_s >= self._sweep_at_s
        self._not_taken = Counter()
        start_ns = min(self._newest_ns, now_ns) - (LATE_NS if sweeps else OVERLAP_NS)
        self._place["oldest_ns"] = min(start_ns, self._place.get("oldest_ns", start_ns))
        self._read(session, start_ns, now_ns + DAY_NS, stop)
        if stop.is_set():
            return
        self.state.dropped = self.state.dropped | self._not_taken  # each poll sees the same rows again
        if sweeps:
            self._sweep_at_s = time.monotonic() + (time.monotonic() - began_s) / SWEEPING_SHARE
        if time.monotonic() >= self._old_days_at_s:
            self._read_old_days(session, min(self._newest_ns, now_ns) - LATE_NS, stop)
        self._report()

    def _read(self, session: _Session, start_ns: int, end_ns: int, stop: Event) -> None:
        for window in windows(session, self.state.name, start_ns, end_ns):
            self._keep(merge(window.samples, self._not_taken), window.is_complete)
            self._close(window)
            if stop.is_set():
                return

    def _read_old_days(self, session: _Session, before_ns: int, stop: Event) -> None:
        """In turn, newest first, each stored day that this historian has been asked for; then it begins again."""
        began_s = time.monotonic()
        origins = self._store.import_list().origins.values()
        imported = (one.first_ns for one in origins if one.source == self._source and not one.taken_back_ns)
        oldest_ns = max(min([self._place["oldest_ns"], *filter(None, imported)]), self._store.expired_before_ns)
        days = [day for day in reversed(self._store.days()) if oldest_ns // DAY_NS <= day <= before_ns // DAY_NS]
        for day in [day for day in days if day < self._place.get("old_day", 0)] or days:
            self._read_old_day(session, max(day * DAY_NS, oldest_ns), min((day + 1) * DAY_NS, before_ns), stop)
            if stop.is_set():
                return
            self._place["old_day"] = day
            self._mark()
            if time.monotonic() - began_s > OLD_DAYS_AT_ONCE_S:
                break
        self._old_days_at_s = time.monotonic() + (time.monotonic() - began_s) / SWEEPING_SHARE

    def _read_old_day(self, session: _Session, start_ns: int, end_ns: int, stop: Event) -> None:
        """The historian may have dropped that month's table, which must not hold up today's samples."""
        try:
            self._read(session, start_ns, end_ns, stop)
        except LoginRefusedError:
            raise
        except IngestError as error:
            log.info("%s: %s is not checked for corrections: %s", self.state.name, moment(start_ns).date(), error)

    def _keep(self, samples: Samples, complete: bool) -> None:
        """What is read again is not counted again."""
        dropped = Counter[str]()
        samples = timely(samples, AFTER_CLOCK_RESETS_NS, time.time_ns() + FUTURE_NS, dropped)
        if not samples and not dropped:
            return
        with self._store.writing() as writer:
            writer.add_live(samples, self.state.name, self._source, complete)
        self.state.stored += writer.tally.added
        self.state.corrected += writer.tally.changed + writer.tally.removed
        self._not_taken += dropped
        if writer.tally.added:
            self._moved_s = time.monotonic()
        self.state.concern(
            "time", Message("some stamps lie in the future. Check the zone and the clock.") if dropped else None
        )
        if count(samples) and (last_ns := time_range_ns(samples)[1]) > self._newest_ns:
            flagged = count_flags({tag: one.pick(one.time_ns > self._newest_ns) for tag, one in samples.items()})
            flagged.pop("good", None)
            self.state.dropped = self.state.dropped + flagged
            self._newest_ns = last_ns

    def _close(self, window: HistorianWindow) -> None:
        report = window.report
        matching = self._matching
        self._not_taken += Counter({cause: report.dropped[cause] for cause in NOT_TAKEN})
        names: dict[str, str | None] = dict.fromkeys(report.unknown)
        unknown = report.dropped["unknown_tag"] or len(report.unknown) * max(window.fetched, 1)
        matching.note(names | {tag: tag for tag in report.matched}, unknown)
        missing = Message(
            "the historian has no {missing}. Check the plant file's tags.", missing=describe_missing(report.missing, ())
        )
        if 2 * len(report.missing) > len(self._wanted.tags) or matching.blockage:
            raise IngestError(matching.blockage or missing)
        self.state.concern("tags", missing if report.missing else None)
        if window.fetched:
            self.state.concern("table", joined(report.notes) or None)
        self._mark()

    def _mark(self) -> None:
        if self._matching.settled and self._matching.usual:
            reached = {"newest_ns": self._newest_ns, "tags": sorted(self._matching.usual)}
            with self._store.writing() as writer:
                writer.mark(self._name, self._place | reached)

    def _report(self) -> None:
        seen = len(self._matching.usual)
        tags = len(self._wanted.tags)
        nothing = Message("connected; it has had no sample of the last three days. `import --since` brings older ones")
        if time.monotonic() - self._moved_s > STANDSTILL_S:
            since = f"{moment(self._newest_ns, self._wanted.settings.zone):%Y-%m-%d %H:%M}"
            self.state.report(
                False,
                Message("it answers, but with no row after {since}. Check the historian and the query.", since=since),
            )
            return
        wait_s = self._sweep_at_s - time.monotonic()
        zone = self._wanted.settings.zone
        when = (
            f"next at {moment(time.time_ns() + int(wait_s * 1e9), zone):%H:%M}"
            if wait_s > 300
            else Message("every few minutes")
        )
        self.state.report(
            True,
            Message("{seen} of {tags} tags have come; late rows are looked for {when}", seen=seen, tags=tags, when=when)
            if seen
            else nothing,
        )
