"""The nightly job: measures each night once its data is complete, and has the diagnoses brought up to date."""

import logging
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import takewhile
from threading import Event

from ingest.nights import night_bounds_ns, night_of
from ingest.samples import DAY_NS, HOUR_NS, SECOND_NS
from ingest.store.parts import Arrival
from ingest.stream.intake import FLUSH_S
from messages import Message
from service.alerts.rules import Alerter
from service.messages.wording import counted, some_of
from service.pipeline.driver import MethodError, NightOutcome, StoredSamples, measure_in_order
from service.pipeline.night import Earlier, MeasuredNight
from service.pipeline.traces import dark_bounds_ns
from service.pipeline.workers import Workers, usable_cores
from service.records.field import FieldRecords
from service.running.diagnosing import Backlog, Diagnosing
from service.storage.folder import DataFolder
from service.storage.importing import follow_stamp_settings
from service.storage.nights import DamagedNightError, StoredNight
from service.storage.renaming import rename_loops
from tof.flow.shares import LONGEST_CARRY_D

BACKLOG_FOR_WORKERS = 4  # nights; fewer are done before workers have started
PASSED_WITHIN_NS = 36 * HOUR_NS  # a sample later than this after sunrise may be a wrong stamp, and closes no night
PASSED_QUIET_S = 2.5 * FLUSH_S  # other partitions may be a few writes behind the one that passed sunrise

log = logging.getLogger(__name__)


def _version(earlier: list[StoredNight]) -> str:
    return earlier[0].version if earlier else ""


@dataclass(frozen=True)
class _DueNight:
    """`arrival` is noted before reading, so that samples which arrive meanwhile cause another run."""

    night: date
    period_ns: tuple[int, int]
    arrival: Arrival


@dataclass(frozen=True)
class CatchingUp:
    """Until it ends, the latest ranking and the work list stay those of the last night that was complete."""

    nights_done: int
    nights: int


class NightlyJob:
    """All that it must remember is in the database, so it may be killed at any moment."""

    def __init__(self, records: FieldRecords, folder: DataFolder, alerter: Alerter) -> None:
        self._plant = records.plant
        self._records = records
        self._folder = folder
        self.diagnosing = Diagnosing(records, folder, alerter)
        self._prepared = False
        self._expired_ns = 0
        self.needed_from_ns = 0  # the samples of earlier times have been measured,
        self.scanned_ns = 0  # as far as they had come by this time
        self.nights_measured = 0
        self.backlog: list[date] = []  # the nights that are being measured
        self.last_duration_s: float | None = None

    def run(self, stop: Event) -> bool:
        """Do what is due. Returns whether some night still waits for its data."""
        began_s = time.monotonic()
        before = self.nights_measured
        if not self._prepared:
            self._prepare()
        waiting = self._measure_due(stop)
        if not self._prepared and not stop.is_set():
            self._say_what_stays_as_it_was()
            self._prepared = True
        self.diagnosing.run(stop)
        self._folder.inspections.note_how_spans_stood()
        self._records.open_found()
        if self.nights_measured > before:
            self.last_duration_s = time.monotonic() - began_s
        return waiting

    def catching_up(self) -> CatchingUp | None:
        """None once every night that is complete has its diagnosis."""
        backlog = self.backlog
        (done, nights) = self._folder.nights.progress()
        left = (
            nights
            - done
            + (len(set(backlog) - {n.date for n in self._folder.nights.nights() if not n.diagnosed}) if backlog else 0)
        )
        return CatchingUp(done, done + left) if left else None

    def _prepare(self) -> None:
        """Brings what is stored into line with the plant file, before any of it is worked out again."""
        follow_stamp_settings(self._folder, self._plant)
        self._folder.inspections.note_how_spans_stood()
        rename_loops(self._folder, self._plant)
        self._records.forget()

    def _say_what_stays_as_it_was(self) -> None:
        plant = self._plant
        store = self._folder.nights
        expired_ns = self._folder.samples.expired_before_ns
        old = [
            n
            for n in store.nights()
            if n.digest != plant.measuring_digest and dark_bounds_ns(self._plant, n.date)[0] < expired_ns
        ]
        if old:
            then = store.stored_field(old[-1]) or plant.field
            changed = [loop.name for loop in plant.field.loops if loop != then.by_name.get(loop.name)]
            names = some_of(changed, 8)
            self._folder.samples.losses.note(
                "history",
                plant.measuring_digest,
                Message(
                    "The plant file or the method has changed. {nights} up to {date} cannot be worked out again, as "
                    "the samples have expired, and count as they were measured",
                    nights=counted(len(old), "night"),
                    date=old[-1].date,
                )
                + (
                    Message(
                        "; for {names}, flows are scaled to the new sizes, and new sensors have no past", names=names
                    )
                    if changed
                    else ""
                )
                + Message(". To work them out again, import that period."),
                slight=True,
            )

    def _measure_due(self, stop: Event) -> bool:
        self.needed_from_ns = self.scanned_ns = time.time_ns()
        stored = self._stored()
        nights = self._nights_with_samples()
        backlog = [due for due in nights if self._is_due(due, stored) and self._complete(due)]
        waiting = False
        measured_until = date.min
        with Workers(usable_cores() if len(backlog) >= BACKLOG_FOR_WORKERS else 1, self._plant) as workers:
            for at, due in enumerate(nights):
                if due.night <= measured_until or stop.is_set() or not self._is_due(due, stored):
                    continue
                if self._complete(due):
                    in_a_row = [due, *takewhile(set(backlog).__contains__, nights[at + 1 :])]
                    self.backlog = [due.night, *(one.night for one in backlog if one.night > due.night)]
                    self._measure(in_a_row, workers, stop)
                    stored = self._stored()
                    measured_until = in_a_row[-1].night
                    continue
                waiting = True
                self.needed_from_ns = min(self.needed_from_ns, due.period_ns[0])
                if due.night not in stored:
                    break  # later nights wait too, so that alerts come in the nights' order
        self.backlog = []
        return waiting

    def _stored(self) -> dict[date, StoredNight]:
        return {night.date: night for night in self._folder.nights.nights()}

    def _nights_with_samples(self) -> list[_DueNight]:
        store = self._folder.samples
        zone = self._plant.zone
        found = []
        for night in sorted({night_of(day * DAY_NS + edge, zone) for day in store.days() for edge in (0, DAY_NS - 1)}):
            # A night without a sample in the dark still gets a result, which says so.
            dark_ns = dark_bounds_ns(self._plant, night)
            period_ns = dark_ns if store.last_arrival(*dark_ns).latest_ns else night_bounds_ns(night, zone)
            if (arrival := store.last_arrival(*period_ns)).latest_ns:
                if self._plant.file.latitude is not None:  # the day before may have come later than the night
                    arrival = store.last_arrival(dark_bounds_ns(self._plant, night - timedelta(1))[1], period_ns[1])
                found.append(_DueNight(night, period_ns, arrival))
        self._expired_ns = store.expired_before_ns
        return found

    def _has_expired(self, night: date) -> bool:
        return dark_bounds_ns(self._plant, night)[0] < self._expired_ns

    def _recent(self, stored: dict[date, StoredNight], night: date) -> list[StoredNight]:
        """The nights whose shares this one might borrow, newest first."""
        return list(filter(None, (stored.get(night - timedelta(days)) for days in range(1, LONGEST_CARRY_D + 1))))

    def _is_due(self, due: _DueNight, stored: dict[date, StoredNight]) -> bool:
        """What is left of an expired night is no reason to measure it again. Samples that have come since are."""
        if not (known := stored.get(due.night)):
            return True
        if self._has_expired(due.night):
            return due.arrival.latest_ns > known.arrival_ns
        same = (known.arrival_ns, known.digest) == (due.arrival.latest_ns, self._plant.measuring_digest)
        return not same or known.rests_on not in (None, _version(self._recent(stored, due.night)))

    def _complete(self, due: _DueNight) -> bool:
        now_ns = time.time_ns()
        end_ns = due.period_ns[1]
        arrival = due.arrival
        if self._folder.samples.last_arrival(*due.period_ns).latest_ns > arrival.latest_ns:
            return False  # more has come while earlier nights were measured
        quiet_s = (now_ns - arrival.latest_ns) / SECOND_NS
        settle_s = self._plant.file.service.settle_s
        passed = self._folder.samples.last_arrival(end_ns, end_ns + PASSED_WITHIN_NS).latest_ns > 0
        imported = arrival.imported_ns > arrival.streamed_ns
        return now_ns >= end_ns and (imported or quiet_s >= settle_s or (passed and quiet_s >= PASSED_QUIET_S))

    def _measure(self, nights: list[_DueNight], workers: Workers, stop: Event) -> None:
        """They follow each other. The diagnosis takes each night while the workers measure the next ones."""
        earlier = next(filter(None, map(self._lender, self._recent(self._stored(), nights[0].night))), None)
        samples = (StoredSamples(due.night, self._folder.samples.root) for due in nights)
        with closing(measure_in_order(samples, workers, earlier)) as outcomes:
            for due, (_, outcome) in zip(nights, outcomes, strict=True):
                self.backlog = [night for night in self.backlog if night >= due.night]
                self.diagnosing.run(stop, Backlog(self.backlog, due.arrival.imported_ns > due.arrival.streamed_ns))
                self._save(due, outcome)
                if stop.is_set():
                    return

    def _save(self, due: _DueNight, found: NightOutcome) -> None:
        nights = self._folder.nights
        night = due.night
        stored = self._stored()
        earlier = self._recent(stored, night)
        if found.measured and isinstance(found.measured.problem, MethodError):
            self._folder.samples.losses.note("history", f"{night}/failed", str(found.measured.problem))
        if night in stored and self._has_expired(night) and self._is_less(found.measured, stored[night]):
            nights.keep(night, due.arrival)
            text = Message(
                "The samples that came again for {night} are only a part of that night, so its result stands.",
                night=night,
            )
            self._folder.samples.losses.note("history", f"{night}/{due.arrival.latest_ns}", text, slight=True)
        elif found.measured:
            alone = found.measured.measurement and found.measured.measurement.self_contained
            nights.save(
                self._plant, found.measured, due.arrival, found.unseen_tags, None if alone else _version(earlier)
            )
            self.nights_measured += 1
            log.info("Night of %s: %s", night, found.measured.result.reason or "usable")
        elif night in stored:
            nights.delete(night)  # an import has taken its samples away

    def _is_less(self, measured: MeasuredNight | None, stored: StoredNight) -> bool:
        """Whether it has clearly fewer loop-hours than the stored result."""
        old = self._folder.nights.result(stored.date)
        new = measured and measured.result
        if not new or not old:
            return not new
        loops = sum(loop.status == "ok" for loop in new.loops)
        return loops * (new.hours_used or 0) < 0.8 * stored.loops_ok * (old.hours_used or 1)

    def _lender(self, night: StoredNight) -> Earlier | None:
        with suppress(DamagedNightError):  # the diagnosis tells of it
            if measured := self._folder.nights.measurement_for(self._plant, night):
                return Earlier.of(night.date, measured)
        return None
