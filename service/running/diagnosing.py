"""Keeps each night's diagnosis up to date, from the last checkpoint that no change has touched."""

import copy
import logging
from collections import deque
from datetime import date, timedelta
from threading import Event

from heatloss.diagnoser import Diagnoser
from service.plant.loading import Plant
from service.running.alerting import Alerter
from service.storage.folder import DataFolder
from service.storage.nights import DamagedNightError, StoredNight
from service.storage.records.inspections import REPAIRS, REPLACEMENTS, Inspection
from service.storage.records.surveys import StoredSurvey

CHECKPOINTS = 4

log = logging.getLogger(__name__)


class Diagnosing:
    def __init__(self, plant: Plant, folder: DataFolder, alerter: Alerter) -> None:
        self._plant, self._folder, self._alerter = plant, folder, alerter
        self._checkpoints: deque[tuple[date, Diagnoser]] = deque(maxlen=CHECKPOINTS)
        self._replacements: dict[int, Inspection] = {}

    def run(self, stop: Event) -> None:
        plant, store, digest = self._plant, self._folder.nights, self._plant.diagnosing_digest
        replacements, surveys, nights = self._read_replacements(), self._folder.surveys.surveys(), store.nights()
        first = next((night.date for night in nights if night.diagnosed != digest), None)
        self._drop_outdated_checkpoints(first, replacements)
        if first is None:
            return
        done, diagnoser = copy.deepcopy(self._checkpoints[-1]) if self._checkpoints else (date.min, plant.diagnoser())
        for night, following in zip(nights, [*nights[1:], None], strict=True):
            if night.date <= done:
                continue
            if stop.is_set():
                return
            self._tell_replacements(diagnoser, done, night.date)
            self._add(diagnoser, night)
            done = night.date
            if night.date >= first:
                diagnosis = self._with_survey(diagnoser, surveys, night.date).diagnosis()
                with self._folder.database.writing() as connection:
                    if (self._read_replacements().keys(), self._folder.surveys.surveys()) != (
                        replacements.keys(),
                        surveys,
                    ):
                        return  # one was recorded or withdrawn meanwhile; the next run takes it in
                    store.save_diagnosis(connection, night.date, diagnosis, digest)
                    self._alerter.after_night(connection, night, following, diagnosis, list(replacements.values()))
            if night in nights[-CHECKPOINTS:]:
                self._checkpoints.append((done, copy.deepcopy(diagnoser)))

    def _with_survey(self, diagnoser: Diagnoser, surveys: list[StoredSurvey], night: date) -> Diagnoser:
        """A copy, so that no checkpoint holds a survey. Its own day does without it, to be compared with it."""
        if survey := next((survey for survey in surveys if survey.date < night), None):
            failed, diagnoser = self._folder.surveys.tubes(survey).failed, copy.copy(diagnoser)
            diagnoser.surveyed(survey.date, int(failed.sum()), len(failed))
        return diagnoser

    def _drop_outdated_checkpoints(self, first: date | None, replacements: dict[int, Inspection]) -> None:
        """A replacement on some day shows from the next night on."""
        either = self._replacements | replacements
        differing = (either[number].date + timedelta(1) for number in replacements.keys() ^ self._replacements.keys())
        changed, self._replacements = min([first or date.max, *differing]), replacements
        while self._checkpoints and self._checkpoints[-1][0] >= changed:
            self._checkpoints.pop()

    def _add(self, diagnoser: Diagnoser, night: StoredNight) -> None:
        try:
            if measured := self._folder.nights.measurement_for(self._plant, night):
                diagnoser.add_night(night.date, measured)
        except DamagedNightError as error:
            self._folder.samples.losses.note("damaged_file", f"{night.date}/{night.version}", str(error))

    def _read_replacements(self) -> dict[int, Inspection]:
        inspections = reversed(self._folder.inspections.inspections())
        return {seen.id: seen for seen in inspections if seen.finding in REPLACEMENTS}

    def _tell_replacements(self, diagnoser: Diagnoser, since: date, night: date) -> None:
        loops = self._plant.field.by_name
        for seen in (seen for seen in self._replacements.values() if since <= seen.date < night):
            if seen.finding == "sensor_replaced" and seen.tag in self._plant.temperature_tags:
                diagnoser.sensor_replaced(seen.date, seen.tag)
            elif seen.finding in REPAIRS and seen.loop in loops and seen.span in loops[seen.loop].stretches:
                argon_tubes = (seen.receivers or len(seen.tubes)) * (seen.finding == "argon_filled")
                diagnoser.receivers_replaced(seen.date, seen.loop, seen.span, argon_tubes)
            else:
                log.warning(
                    "Inspection %d names a place that the plant file no longer has, and is passed over.", seen.id
                )
