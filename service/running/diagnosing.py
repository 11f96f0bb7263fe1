"""Keeps each night's diagnosis up to date, from the last saved state that no change has touched."""

import hashlib
import logging
from bisect import bisect_right
from dataclasses import dataclass
from datetime import date
from threading import Event

from heatloss.day.log import Upkeep
from heatloss.diagnosis.posterior.transitions import Repair, Sighting
from heatloss.plant_diagnoser import PlantDiagnoser
from service.alerts.rules import Alerter
from service.pipeline.driver import NightFindings, add_to_diagnosis
from service.records.field import FieldRecords
from service.records.tubes import Reports
from service.storage.checkpoints import Checkpoints, kept_nights
from service.storage.folder import CACHE, DataFolder
from service.storage.inspections import REPLACEMENTS
from service.storage.nights import DamagedNightError, StoredNight

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _NewSensor:
    day: date
    tag: str


Record = Sighting | Repair | _NewSensor | Upkeep


@dataclass(frozen=True)
class Backlog:
    """The nights that are still to be measured, oldest first. `imported` is of the first."""

    nights: list[date]
    imported: bool


class Diagnosing:
    def __init__(self, records: FieldRecords, folder: DataFolder, alerter: Alerter) -> None:
        self._plant = records.plant
        self._field_records = records
        self._folder = folder
        self._alerter = alerter
        self._checkpoints = Checkpoints(folder.path / CACHE)
        self._state: tuple[str, PlantDiagnoser] | None = None  # after the night with this key
        self._records: tuple[Reports, list[Record]] | None = None
        self._digests: dict[tuple[int, int], str] = {}
        self.nights_added = 0

    def run(self, stop: Event, backlog: Backlog | None = None) -> None:
        """Up to the backlog. A record on some day shows from the next night on."""
        store = self._folder.nights
        reports = self._field_records.reports()
        nights = [night for night in store.nights() if not backlog or night.date < backlog.nights[0]]
        keys, before = self._keys(nights, reports)
        due = [night.date for night in nights if night.diagnosed != keys[night.date]]
        due += [night.date for night in nights[-1:] if not backlog and night.date > store.alerted_until()]
        if not due:
            return
        done, diagnoser = self._start(keys, due[0])
        kept = kept_nights([*keys, *(backlog.nights if backlog else ())])
        following = [*(night.imported for night in nights[1:]), backlog.imported if backlog else None]
        for night, next_imported in ((n, one) for n, one in zip(nights, following, strict=True) if n.date > done):
            if stop.is_set():
                return
            self._state = None
            self._add(diagnoser, night, before[night.date])
            self._state = keys[night.date], diagnoser
            if night.date in due and not self._publish(diagnoser, night, keys[night.date], next_imported, reports):
                return
            if night.date in kept:
                self._checkpoints.save(keys, night.date, diagnoser)
        if not backlog:
            self._checkpoints.keep_only(keys)

    def _keys(self, nights: list[StoredNight], reports: Reports) -> tuple[dict[date, str], dict[date, list[Record]]]:
        """For each night: a digest of all that its diagnosis rests on, and the records since the night before."""
        records = self._records_of(reports)
        key = self._plant.diagnosing_digest
        first = 0
        keys = {}
        before = {}
        for night in nights:
            last = bisect_right(records, night.date.toordinal() - 1, first, key=lambda record: record.day.toordinal())
            if (first, last) not in self._digests:
                self._digests[first, last] = hashlib.sha256(repr(records[first:last]).encode()).hexdigest()
            key = hashlib.sha256(
                f"{key}{night.version}{night.layout}{self._digests[first, last]}".encode()
            ).hexdigest()[:16]
            keys[night.date] = key
            before[night.date] = records[first:last]
            first = last
        return keys, before

    def _records_of(self, reports: Reports) -> list[Record]:
        """Oldest first."""
        if not self._records or self._records[0] is not reports:
            records: list[Record] = [*reports.evidence()]
            for seen in (seen for own in reports.inspections.values() for seen in own):
                loop = self._plant.field.by_name.get(seen.loop)
                records += [_NewSensor(seen.date, tag) for tag in seen.tags(loop)] if loop else []
                records += [seen.upkeep] if loop and seen.upkeep else []
                if not loop or (seen.tag and seen.tag not in self._plant.temperature_tags):
                    log.warning(
                        "Inspection %d names a place that the plant file no longer has, and is passed over.", seen.id
                    )
            self._records = (reports, sorted(records, key=lambda record: record.day))
            self._digests = {}
        return self._records[1]

    def _start(self, keys: dict[date, str], first: date) -> tuple[date, PlantDiagnoser]:
        """The latest state before that night: the one at hand, a saved one, or none."""
        held = next(
            (night for night, key in keys.items() if self._state and key == self._state[0] and night < first), None
        )
        if not held:
            self._state = None  # which frees its memory
        if saved := self._checkpoints.latest(keys, first, held or date.min):
            return saved
        return (held, self._state[1]) if held and self._state else (date.min, self._plant.diagnoser())

    def _add(self, diagnoser: PlantDiagnoser, night: StoredNight, records: list[Record]) -> None:
        for record in records if diagnoser.loops else ():
            assert diagnoser.loops
            if isinstance(record, _NewSensor):
                diagnoser.loops.sensor_replaced(record.day, record.tag)
            else:
                diagnoser.loops.record(record)
        store, found = self._folder.nights, NightFindings()
        try:
            found = NightFindings(
                store.measurement_for(self._plant, night),
                store.day_before(self._plant, night),
                store.hours_before(self._plant, night),
            )
        except DamagedNightError as error:
            self._folder.samples.losses.note("damaged_file", f"{night.date}/{night.version}", str(error))
        add_to_diagnosis(diagnoser, self._plant, night.date, found)
        self.nights_added += 1

    def _publish(
        self, diagnoser: PlantDiagnoser, night: StoredNight, key: str, next_imported: bool | None, reports: Reports
    ) -> bool:
        """False if a record was made or withdrawn meanwhile. The next run takes it in."""
        found = diagnoser.diagnosis()
        with self._folder.database.writing() as connection:
            if self._folder.inspections.stamp() != reports.stamp:
                return False
            self._folder.nights.save_diagnosis(connection, night.date, found, key)
            replacements = [
                seen for own in reports.inspections.values() for seen in own if seen.finding in REPLACEMENTS
            ]
            self._alerter.after_night(connection, night, next_imported, found, replacements)
        return True
