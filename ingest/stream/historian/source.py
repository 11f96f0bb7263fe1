"""Asks a historian for what is new, and now and then for the last days again, since values may reach it late."""

import time
from collections import Counter
from threading import Event

from ingest.errors import IngestError, LoginRefusedError
from ingest.files.report import count_flags
from ingest.nights import moment
from ingest.samples import DAY_NS, FUTURE_NS, MINUTE_NS, Samples, count, time_range_ns
from ingest.store.store import SampleStore
from ingest.stream.historian.periods import Historian, Session, Window, bookmark_name, timely, windows
from ingest.stream.intake import AFTER_CLOCK_RESETS_NS, RETRY_S, Wanted
from ingest.stream.state import SourceState
from ingest.tags import describe_missing

NOT_TAKEN = ("unknown_tag", "unreadable_time", "repeated_hour")
POLL_S = 15.0
OVERLAP_NS = 5 * MINUTE_NS
LATE_NS = 3 * DAY_NS  # before the newest sample; a first start also goes back this far
AFTER_REFUSAL_S = 900.0  # a domain locks an account after a few wrong logins in a short time
STANDSTILL_S = 1800.0
SWEEPING_SHARE = 0.02  # of the time, at most, goes into reading those days again


class HistorianSource:
    """Its bookmark is the time of the newest sample, so a historian that stands still is waited for."""

    def __init__(self, historian: Historian, store: SampleStore, wanted: Wanted, state: SourceState) -> None:
        self._historian, self._store, self._wanted, self.state = historian, store, wanted, state
        self._name, self._matching = bookmark_name(historian), wanted.matching(())
        self._newest_ns, self._sweep_at_s = 0, 0.0
        self._moved_s, self._not_taken = time.monotonic(), Counter[str]()

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                self._resume()
                with self._historian.session(self._wanted) as session:
                    while not stop.is_set():
                        self._poll(session, stop)
                        stop.wait(POLL_S)
            except LoginRefusedError as error:
                self.state.report(
                    False, f"{error} The next try is in {AFTER_REFUSAL_S / 60:.0f} minutes, or at a restart."
                )
                stop.wait(AFTER_REFUSAL_S)
            except IngestError as error:
                self.state.report(False, str(error))
            except OSError as error:
                self.state.report(False, f"cannot store samples ({error}). They wait in the historian.")
            stop.wait(RETRY_S)

    def _resume(self) -> None:
        bookmark = self._store.bookmark(self._name)
        self._matching = self._wanted.matching(bookmark.get("tags", ()))
        if blockage := self._matching.blockage:
            raise IngestError(blockage)
        self._newest_ns = bookmark.get("newest_ns") or self._store.newest_sample_ns() or time.time_ns()

    def _poll(self, session: Session, stop: Event) -> None:
        """It asks up to a day ahead, in case that the historian compares the bounds with a local clock."""
        began_s, now_ns = time.monotonic(), time.time_ns()
        sweeps, self._not_taken = began_s >= self._sweep_at_s, Counter()
        start_ns = min(self._newest_ns, now_ns) - (LATE_NS if sweeps else OVERLAP_NS)
        for window in windows(session, self.state.name, start_ns, now_ns + DAY_NS):
            for samples in window.samples:
                self._keep(samples)
            self._close(window)
            if stop.is_set():
                return
        self.state.dropped = self.state.dropped | self._not_taken  # each poll sees the same rows again
        if sweeps:
            self._sweep_at_s = time.monotonic() + (time.monotonic() - began_s) / SWEEPING_SHARE
        self._report()

    def _keep(self, samples: Samples) -> None:
        """What is read again is not counted again."""
        dropped = Counter[str]()
        samples = timely(samples, AFTER_CLOCK_RESETS_NS, time.time_ns() + FUTURE_NS, dropped)
        with self._store.writing() as writer:
            writer.add(samples, "later")
        self.state.stored, self.state.corrected = (
            self.state.stored + writer.added,
            self.state.corrected + writer.corrected,
        )
        self._not_taken += dropped + Counter(conflict=writer.dropped["conflict"])
        self._moved_s = time.monotonic() if writer.added else self._moved_s
        self.state.concern("time", "some stamps lie in the future. Check the zone and the clock." if dropped else None)
        if count(samples) and (last_ns := time_range_ns(samples)[1]) > self._newest_ns:
            flagged = count_flags({tag: one.pick(one.time_ns > self._newest_ns) for tag, one in samples.items()})
            flagged.pop("good", None)
            self.state.dropped, self._newest_ns = self.state.dropped + flagged, last_ns

    def _close(self, window: Window) -> None:
        report, matching = window.report, self._matching
        self._not_taken += Counter({cause: report.dropped[cause] for cause in NOT_TAKEN})
        names: dict[str, str | None] = dict.fromkeys(report.unknown)
        unknown = report.dropped["unknown_tag"] or len(report.unknown) * max(window.fetched, 1)
        matching.note(names | {tag: tag for tag in report.matched}, unknown)
        missing = f"the historian has no {describe_missing(report.missing, ())}. Check the plant file's tags."
        if 2 * len(report.missing) > len(self._wanted.tags) or matching.blockage:
            raise IngestError(matching.blockage or missing)
        self.state.concern("tags", missing if report.missing else None)
        if window.fetched:
            self.state.concern("table", " ".join(report.notes) or None)
        if matching.settled and matching.usual:
            with self._store.writing() as writer:
                writer.mark(self._name, {"newest_ns": self._newest_ns, "tags": sorted(matching.usual)})

    def _report(self) -> None:
        seen, tags = len(self._matching.usual), len(self._wanted.tags)
        nothing = "connected; it has had no sample of the last three days. `import --since` brings older ones"
        if time.monotonic() - self._moved_s > STANDSTILL_S:
            since = f"{moment(self._newest_ns, self._wanted.settings.zone):%Y-%m-%d %H:%M}"
            self.state.report(False, f"it answers, but with no row after {since}. Check the historian and the query.")
            return
        wait_s, zone = self._sweep_at_s - time.monotonic(), self._wanted.settings.zone
        when = (
            f"next at {moment(time.time_ns() + int(wait_s * 1e9), zone):%H:%M}" if wait_s > 300 else "every few minutes"
        )
        self.state.report(
            True, f"{seen} of {tags} tags have come; late rows are looked for {when}" if seen else nothing
        )
