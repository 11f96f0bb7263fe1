"""The nightly job: measures each night once its data is complete, and keeps the diagnoses up to date."""

import copy
import logging
import time
from collections import deque
from datetime import date, timedelta
from threading import Event

from heatloss.diagnosis.diagnoser import Diagnoser
from ingest.nights import night_bounds_ns, night_of
from ingest.samples import DAY_NS, HOUR_NS, SECOND_NS, Flag
from ingest.store.arrivals import Arrival
from ingest.stream.intake import FLUSH_S
from service.analysis.night import Earlier, measure
from service.analysis.sun import dark_bounds_ns
from service.plant.loading import Plant
from service.running.alerting import Alerter
from service.storage.folder import DataFolder
from service.storage.inspections import REPLACEMENTS, Inspection
from service.storage.nights import StoredNight, layout_of
from tof.flow.shares import LONGEST_CARRY_D

PASSED_WITHIN_NS = 36 * HOUR_NS  # a sample later than this after sunrise may be a wrong stamp, and closes no night
PASSED_QUIET_S = 2.5 * FLUSH_S  # other partitions may be a few writes behind the one that passed sunrise
CHECKPOINTS = 4

log = logging.getLogger(__name__)


def _version(earlier: list[StoredNight]) -> str:
    return earlier[0].version if earlier else ""


class NightlyJob:
    """All that it must remember is in the database, so it may be killed at any moment."""

    def __init__(self, plant: Plant, folder: DataFolder, alerter: Alerter) -> None:
        self._plant, self._folder, self._alerter = plant, folder, alerter
        self._layout = layout_of(plant)
        self._dark_ns: dict[date, tuple[int, int]] = {}
        self._checkpoints: deque[tuple[date, Diagnoser]] = deque(maxlen=CHECKPOINTS)
        self._replacements: list[Inspection] = []
        self.needed_from_ns = 0  # the samples of earlier times have been measured
        self.nights_measured = 0
        self.last_duration_s: float | None = None

    def run(self, stop: Event) -> bool:
        """Do what is due. Returns whether some night still waits for its data."""
        began_s, before = time.monotonic(), self.nights_measured
        waiting = self._measure_due(stop)
        self._diagnose_due(stop)
        if self.nights_measured > before:
            self.last_duration_s = time.monotonic() - began_s
        return waiting

    def _measure_due(self, stop: Event) -> bool:
        store, zone = self._folder.samples, self._plant.zone
        stored = {night.date: night for night in self._folder.nights.nights()}
        expired_ns, waiting = store.expired_before_ns, False
        self.needed_from_ns = time.time_ns()
        for night in sorted({night_of(day * DAY_NS + edge, zone) for day in store.days() for edge in (0, DAY_NS - 1)}):
            known, earlier = stored.get(night), self._recent(stored, night)
            sunset_ns, sunrise_ns = self._dark_ns.get(night) or self._dark_ns.setdefault(
                night, dark_bounds_ns(self._plant, night)
            )
            if stop.is_set() or (known and sunset_ns < expired_ns):
                continue
            # A night without a sample in the dark still gets a result, which says so.
            in_dark = store.last_arrival(sunset_ns, sunrise_ns).latest_ns
            period_ns = (sunset_ns, sunrise_ns) if in_dark else night_bounds_ns(night, zone)
            arrival = store.last_arrival(*period_ns)
            if not arrival.latest_ns or (known and self._up_to_date(known, arrival, earlier)):
                continue
            if self._complete(period_ns[1], arrival):
                self._measure(night, period_ns, arrival, earlier)
                stored = {night.date: night for night in self._folder.nights.nights()}
                continue
            waiting, self.needed_from_ns = True, min(self.needed_from_ns, period_ns[0])
            if not known:
                break  # later nights wait too, so that alerts come in the nights' order
        return waiting

    def _recent(self, stored: dict[date, StoredNight], night: date) -> list[StoredNight]:
        """The nights whose shares this one might borrow, newest first."""
        before = (stored.get(night - timedelta(days)) for days in range(1, LONGEST_CARRY_D + 1))
        return [earlier for earlier in before if earlier and earlier.layout == self._layout]

    def _up_to_date(self, known: StoredNight, arrival: Arrival, earlier: list[StoredNight]) -> bool:
        same = (known.arrival_ns, known.digest) == (arrival.latest_ns, self._plant.measuring_digest)
        return same and known.rests_on in (None, _version(earlier))

    def _complete(self, end_ns: int, arrival: Arrival) -> bool:
        now_ns = time.time_ns()
        quiet_s, settle_s = (now_ns - arrival.latest_ns) / SECOND_NS, self._plant.file.service.settle_s
        passed = self._folder.samples.last_arrival(end_ns, end_ns + PASSED_WITHIN_NS).latest_ns > 0
        imported = arrival.imported_ns > arrival.streamed_ns
        return now_ns >= end_ns and (imported or quiet_s >= settle_s or (passed and quiet_s >= PASSED_QUIET_S))

    def _measure(self, night: date, period_ns: tuple[int, int], arrival: Arrival, earlier: list[StoredNight]) -> None:
        """`arrival` was noted before reading, so that samples which arrive meanwhile cause another run."""
        nights, plant = self._folder.nights, self._plant
        if not (samples := self._folder.samples.read(*period_ns)):
            if any(known.date == night for known in nights.nights()):
                nights.delete(night)  # an import has taken its samples away
            return
        lenders = (Earlier(one.date, found) for one in earlier if (found := nights.measurement(one.date)))
        measured = measure(plant, night, samples, earlier=next(lenders, None))
        unseen = [tag for tag in plant.tags if tag not in samples or not (samples[tag].flag == Flag.GOOD).any()]
        alone = measured.measurement and measured.measurement.self_contained
        nights.save(plant, measured, arrival, unseen, None if alone else _version(earlier))
        self.nights_measured += 1
        log.info("Night of %s: %s", night, measured.result.reason or "usable")

    def _diagnose_due(self, stop: Event) -> None:
        store, digest, layout = self._folder.nights, self._plant.diagnosing_digest, self._layout
        replacements, nights = self._read_replacements(), store.nights()
        first = next((night.date for night in nights if night.diagnosed != digest), None)
        # A replacement on some day shows from the next night on.
        changed = min(
            [first or date.max, *(seen.date + timedelta(1) for seen in replacements if seen not in self._replacements)]
        )
        self._replacements = replacements
        while self._checkpoints and self._checkpoints[-1][0] >= changed:
            self._checkpoints.pop()
        if first is None:
            return
        plant = self._plant
        done, diagnoser = (
            copy.deepcopy(self._checkpoints[-1])
            if self._checkpoints
            else (date.min, Diagnoser(plant.field, plant.tube, plant.operation))
        )
        for night, following in zip(nights, [*nights[1:], None], strict=True):
            if night.date <= done:
                continue
            if stop.is_set():
                return
            self._tell_replacements(diagnoser, done, night.date)
            if night.layout == layout and (measured := store.measurement(night.date)):
                diagnoser.add_night(night.date, measured)
            done = night.date
            if night.date >= first:
                diagnosis = diagnoser.diagnosis() if night.layout == layout or not night.diagnosed else None
                with self._folder.database.writing() as connection:
                    if self._read_replacements() != replacements:
                        return  # one was recorded meanwhile; the next run takes it in
                    store.save_diagnosis(connection, night.date, diagnosis, digest)
                    if diagnosis:
                        self._alerter.after_night(connection, night, following, diagnosis, replacements)
            if night in nights[-CHECKPOINTS:]:
                self._checkpoints.append((done, copy.deepcopy(diagnoser)))

    def _read_replacements(self) -> list[Inspection]:
        return [seen for seen in reversed(self._folder.inspections.inspections()) if seen.finding in REPLACEMENTS]

    def _tell_replacements(self, diagnoser: Diagnoser, since: date, night: date) -> None:
        loops = {loop.name: loop for loop in self._plant.field.loops}
        for seen in (seen for seen in self._replacements if since <= seen.date < night):
            if seen.finding == "sensor_replaced" and seen.tag in self._plant.temperature_tags:
                diagnoser.sensor_replaced(seen.date, seen.tag)
            elif (
                seen.finding == "receivers_replaced" and seen.loop in loops and seen.span in loops[seen.loop].stretches
            ):
                diagnoser.receivers_replaced(seen.date, seen.loop, seen.span)
            else:
                log.warning(
                    "Inspection %d names a place that the plant file no longer has, and is passed over.", seen.id
                )
