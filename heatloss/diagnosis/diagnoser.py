"""Takes nights in order, and says after any of them how the field stands."""

from collections import defaultdict
from dataclasses import replace
from datetime import date

import numpy as np

from heatloss.diagnosis.findings.economics import Operation
from heatloss.diagnosis.findings.ranking import Estimates, limits, rank
from heatloss.diagnosis.findings.sensors import SensorLog
from heatloss.diagnosis.findings.state import field_state
from heatloss.diagnosis.flow_log import FlowLog
from heatloss.diagnosis.level import LevelHistory
from heatloss.diagnosis.memory.changes import Change, recalibration, replacement, sensor_changes
from heatloss.diagnosis.memory.estimates import sensor_estimates
from heatloss.diagnosis.memory.tracking import Tracker
from heatloss.diagnosis.model.evidence import weigh_night
from heatloss.diagnosis.model.header import Headers
from heatloss.diagnosis.model.scatter import NoiseLog
from heatloss.diagnosis.model.sound import FEWEST_LOOPS, SoundField
from heatloss.diagnosis.old.baseline import Baseline, weigh_baseline
from heatloss.diagnosis.old.layout import SENSORS, SPANS, Layout
from heatloss.diagnosis.old.population import Given, Population
from heatloss.diagnosis.results import Diagnosis, Trend
from heatloss.night.measurement import NIGHTLY_SENSOR_FAULTS, Measurement
from heatloss.receiver.tubes import PTR70, Tube
from tof.arrays import Floats, median
from tof.errors import InputError
from tof.media.field import Field

UPSET = 6.0  # a night this much noisier than usual means that many sensors have changed at once
LEARN_EVERY_NIGHTS = 12  # what is usual in a field changes slowly, so it is kept from these nights as a start
FIRST_ROUNDS, LATER_ROUNDS = 5, 1


class Diagnoser:
    """Its size and the cost of a night stay the same however many nights it has seen."""

    def __init__(self, field: Field, tube: Tube = PTR70, operation: Operation | None = None) -> None:
        self._sound = SoundField(field, tube)
        self._operation = operation or Operation()
        self._tracker = Tracker(self._sound)
        self._headers = Headers(self._sound)
        self._noise = NoiseLog(self._sound)
        self._level = LevelHistory(self._sound)
        self._sensors = SensorLog(field)
        self._flows = FlowLog(field)
        self._layout = Layout(self._sound, self._tracker.history.unknowns)
        self._population: Population | None = None
        self._night: date | None = None
        self._weighed_nights = 0
        self._unmetered = False
        self._swapped = np.zeros(field.positions_m.shape, bool)
        self._recorded: dict[int, list[Change]] = defaultdict(list)

    def add_night(self, night: date | None, measured: Measurement) -> None:
        """Add the next night. A run without a date counts towards flows and sensor faults, but gives no verdict."""
        if night and self._night and night <= self._night:
            raise InputError(f"The night of {night} does not come after {self._night}. Add the nights in order.")
        self._night = night or self._night
        self._sensors.add(night, measured.sensor_faults)
        if not measured.usable:
            return
        self._flows.add(measured)
        if night and (np.isfinite(measured.balance.parcel_c).any(axis=2).sum(axis=0) >= FEWEST_LOOPS).any():
            self._note_swaps(measured)
            self._weigh(night, measured)

    def receivers_replaced(self, day: date, loop: str, span: str) -> None:
        """Record work done since the last night added. `span` is named as in the ranking, such as "B-C"."""
        index, (first, last) = self._sound.field.find_span(loop, span)
        for at in range(first + 1, last + 1):
            self._recorded[index].append(replacement(self._tracker.history.unknowns, at))
            self._tracker.repairs[index, at] = (day, 0)

    def sensor_replaced(self, day: date, tag: str) -> None:
        """Record work done since the last night added."""
        loop, sensor = self._sound.field.find_sensor(tag)
        self._recorded[loop] += sensor_changes(self._tracker.history.unknowns, sensor + 1, 0)[:2]
        self._tracker.new_sensors[loop, sensor + 1] = day
        self._sensors.forget(loop, sensor)

    def diagnosis(self) -> Diagnosis:
        """The verdicts as they stand."""
        field, tracker = self._sound.field, self._tracker
        estimates = sensors = state = None
        trends: tuple[Trend, ...] = ()
        if tracker.history.open:
            level_w, trends = self._level.fit()
            baseline = self._baseline(level_w)
            estimates, sensors = Estimates.of(field, tracker, baseline), sensor_estimates(tracker, baseline)
            state, trends = field_state(self._operation, tracker, baseline), _at_floor(field, trends, baseline)
        ranking = rank(self._sound, self._operation, estimates, self._flows)
        return Diagnosis(
            ranking,
            self._sensors.findings(sensors),
            self._flows.findings(),
            trends,
            self._flows.nights,
            limits(field, self._headers, ranking, self._flows),
            state,
        )

    def _note_swaps(self, measured: Measurement) -> None:
        """Sensors that change places take their offsets with them."""
        history, tonight = self._tracker.history, measured.sensor_faults[..., NIGHTLY_SENSOR_FAULTS.index("swapped")]
        swapped = np.where(np.isfinite(measured.mass_flow_kg_s)[:, None], tonight, self._swapped)
        for loop, sensor in np.argwhere(swapped != self._swapped).tolist() if history.open else ():
            self._recorded[loop].append(sensor_changes(history.unknowns, sensor + 1, 0)[0])
        self._swapped = swapped

    def _weigh(self, night: date, measured: Measurement) -> None:
        history = self._tracker.history
        self._headers.note_arrivals(measured.balance)
        weighed = weigh_night(self._sound, self._headers, self._noise, night, measured, history.expected(night))
        if upset := weighed.scale > UPSET * self._noise.usual and len(history.open) > 3:
            for loop in range(len(self._swapped)):
                self._recorded[loop].append(recalibration(history.unknowns, 0))
        underrated = self._tracker.add(weighed.evidence, dict(self._recorded))
        self._recorded.clear()
        if not upset:
            self._noise.note(weighed.surprise, weighed.scales, weighed.scale, underrated)
        self._level.add(night, weighed.level)
        self._weighed_nights += 1
        self._unmetered |= measured.unmetered
        if self._weighed_nights % LEARN_EVERY_NIGHTS == 0:
            self._population = self._baseline(self._level.fit()[0], more_rounds=1).population

    def _baseline(self, level_w: Floats, more_rounds: int = 0) -> Baseline:
        tracker, headers = self._tracker, self._headers.trusted
        sensors = tracker.ever_seen.copy()
        sensors[:, 0] &= np.isin(np.arange(len(sensors)), [loop for header in headers for loop in header.loops])
        seen = np.zeros((len(sensors), self._layout.places), bool)
        seen[:, SENSORS] = sensors
        seen[:, SPANS] = (
            np.logical_or.accumulate(sensors, axis=1)[:, :-1]
            & np.logical_or.accumulate(sensors[:, ::-1], axis=1)[:, -2::-1]
        )
        given = Given(level_w / 1000, tracker.drifted_k(), seen, headers, self._unmetered)
        start = self._population or Population.first_guess(self._layout)
        rounds = LATER_ROUNDS + more_rounds if self._population else FIRST_ROUNDS
        return weigh_baseline(self._layout, tracker.history.tonight, given, start, rounds)


def _at_floor(field: Field, trends: tuple[Trend, ...], baseline: Baseline) -> tuple[Trend, ...]:
    """The nights' level is that of the middle span, and a sound loop lies lower by what has failed in that."""
    below_w = 1000 * np.nansum((baseline.floor_kw - baseline.given.level_kw)[:, 1:], axis=1)
    by_name = {None: median(below_w)} | dict(zip(field.subfields, field.subfield_medians(below_w), strict=True))
    return tuple(replace(t, sound_loss_w=round(t.sound_loss_w + float(by_name[t.subfield]))) for t in trends)
