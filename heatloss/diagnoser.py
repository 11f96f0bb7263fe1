"""Takes nights in order, and says after any of them how the field stands."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np

from heatloss.diagnosis.findings.economics import Operation
from heatloss.diagnosis.findings.estimates import sensor_estimates
from heatloss.diagnosis.findings.limits import limits
from heatloss.diagnosis.findings.ranking import Estimates, rank
from heatloss.diagnosis.findings.sensors import SensorLog
from heatloss.diagnosis.findings.state import field_state
from heatloss.diagnosis.findings.storms import storms_in
from heatloss.diagnosis.flow_log import FlowLog
from heatloss.diagnosis.level import LevelHistory
from heatloss.diagnosis.mixture.census import Surveyed
from heatloss.diagnosis.mixture.likelihood import SENSORS, SPANS, Observed, Variables, likelihood_of, without_wind
from heatloss.diagnosis.mixture.posterior import Posterior, fit_mixture
from heatloss.diagnosis.model.header import HeaderOrder
from heatloss.diagnosis.model.intact import IntactField
from heatloss.diagnosis.model.observation import Observer
from heatloss.diagnosis.results import Diagnosis, Readings, Trend
from heatloss.diagnosis.smoother.change_points import Change, replacement, sensor_changes
from heatloss.diagnosis.smoother.onsets import History
from heatloss.hydrogen.log import HotLog
from heatloss.night.measurement import NIGHTLY_SENSOR_FAULTS, Measurement
from heatloss.readings import ReadingLog
from heatloss.receiver.tubes import PTR70, Tube
from heatloss.wording import worded
from tof.arrays import Bools, Floats, median
from tof.errors import InputError
from tof.media.field import Field

SURVEY_COUNTS_FOR_D = 365


class Diagnoser:
    """Its size and the cost of a night stay the same however many nights it has seen."""

    def __init__(
        self,
        field: Field,
        tube: Tube = PTR70,
        operation: Operation | None = None,
        makes: Mapping[str, Tube] | None = None,
    ) -> None:
        """`makes` gives the tube of each `Loop.make`; one that it does not name is like `tube`."""
        self._intact = intact = IntactField(field, {**(makes or {}), "": tube})
        self._operation = operation or Operation()
        self._history, self._order, self._observer = History(intact), HeaderOrder(intact), Observer(intact)
        self._level, self._sensors, self._flows, self._hot = (
            LevelHistory(intact),
            SensorLog(field),
            FlowLog(field),
            HotLog(intact),
        )
        self._readings = ReadingLog(field)
        self._night: date | None = None
        self._unmetered = False
        self._swapped = np.zeros(field.positions_m.shape, bool)
        self._recorded: dict[int, list[Change]] = defaultdict(list)
        self._survey: tuple[date, Surveyed] | None = None

    def add_night(self, night: date | None, measured: Measurement) -> None:
        """Add the next night. A run without a date counts towards flows and sensor faults, but gives no verdict."""
        if night and self._night and night <= self._night:
            raise InputError(f"The night of {night} does not come after {self._night}. Add the nights in order.")
        self._night = night or self._night
        self._sensors.add(night, measured.sensor_faults)
        if night:
            self._hot.add(night, measured.hot)
        if not measured.usable:
            return
        self._flows.add(measured)
        if night and np.isfinite(measured.balance.parcel_c).any():
            self._note_swaps(measured)
            self._order.note_arrivals(measured.balance)
            likelihood, level = self._observer.observe(night, measured, self._history.smoother.predicted(night))
            self._history.add(likelihood, dict(self._recorded))
            self._readings.add(self._history)
            self._recorded.clear()
            self._level.add(night, level)
            self._unmetered |= measured.unmetered

    def receivers_replaced(self, day: date, loop: str, span: str, argon_tubes: int = 0) -> None:
        """Record work done since the last night added. `span` is named as in the ranking, such as "B-C".

        `argon_tubes` were filled with argon in place, and are then expected to lose a little more than intact ones.
        """
        index, (first, last) = self._intact.field.find_span(loop, span)
        for at in range(first + 1, last + 1):
            self._recorded[index].append(replacement(self._history.smoother.layout, at))
            self._history.repairs[index, at] = (day, 0)
            self._history.argon_kw[index, at] += argon_tubes * self._intact.tubes[index].argon_w / 1000 / (last - first)
            self._hot.forget(index, at)

    def sensor_replaced(self, day: date, tag: str) -> None:
        """Record work done since the last night added."""
        loop, sensor = self._intact.field.find_sensor(tag)
        self._recorded[loop] += sensor_changes(self._history.smoother.layout, sensor, 0)[:2]
        self._history.new_sensors[loop, sensor] = day
        self._sensors.forget(loop, sensor)

    def surveyed(self, day: date, failed: int, seen: int) -> None:
        """Record an infrared survey that found `failed` of the `seen` tubes. It narrows the count for a year."""
        self._survey = day, Surveyed(failed, seen)

    def diagnosis(self) -> Diagnosis:
        """The verdicts as they stand."""
        field, history = self._intact.field, self._history
        estimates = sensors = state = None
        trends, hot = tuple[Trend, ...](), self._hot.nothing()
        if history.smoother.window:
            level_w, trends = self._level.fit()
            posterior = fit_mixture(self._observed(level_w))
            in_sight, hot = self._in_sight(posterior.observed), self._hot.judged(history, posterior)
            estimates, sensors = (
                Estimates.of(history, posterior, in_sight, hot.spans),
                sensor_estimates(history, posterior),
            )
            state = field_state(self._operation, history, posterior, in_sight, self._survey_today())
            trends = _at_floor(field, trends, posterior)
        ranking = rank(self._intact, self._operation, estimates, self._flows)
        reasons = (*limits(field, self._order, ranking, self._flows), *self._hot.limits(hot, self._operation))
        found = (self._sensors.findings(sensors), self._flows.findings(), trends, self._flows.nights)
        readings = self._readings.readings(history, ranking) if estimates else Readings()
        return worded(Diagnosis(ranking, *found, (), state, storms_in(ranking), hot.field, reasons, readings))

    def _note_swaps(self, measured: Measurement) -> None:
        """Sensors that change places take their offsets with them."""
        smoother, tonight = self._history.smoother, measured.sensor_faults[..., NIGHTLY_SENSOR_FAULTS.index("swapped")]
        swapped = np.where(np.isfinite(measured.mass_flow_kg_s)[:, None], tonight, self._swapped)
        for loop, sensor in np.argwhere(swapped != self._swapped).tolist() if smoother.window else ():
            self._recorded[loop].append(sensor_changes(smoother.layout, sensor, 0)[0])
        self._swapped = swapped

    def _observed(self, level_w: Floats) -> Observed:
        """A span is seen if a sensor before it, or the header, and one after it have been."""
        history, sensors = self._history, self._history.nights_seen > 0
        before = np.logical_or.accumulate(np.column_stack([history.inlet_seen, sensors[:, :-1]]), axis=1)
        seen = np.zeros((len(sensors), 2 * sensors.shape[1]), bool)
        seen[:, SPANS], seen[:, SENSORS] = before & np.logical_or.accumulate(sensors[:, ::-1], axis=1)[:, ::-1], sensors
        seen[self._intact.field.from_header, 1] = False
        variables = Variables(history.smoother.layout)
        likelihood = likelihood_of(variables, history.smoother.tonight)
        if (wind := history.inferred_wind) is not None:
            likelihood = without_wind(variables, likelihood, wind)
        return Observed(
            self._intact,
            variables,
            likelihood,
            level_w / 1000,
            history.drifted_k(),
            seen,
            self._order.trusted,
            self._unmetered,
        )

    def _in_sight(self, observed: Observed) -> Bools:
        """(loops, spans). Span 0 needs the header's temperature at that loop: from the order along it, or a sensor."""
        ordered = np.isin(np.arange(len(observed.seen)), [loop for header in observed.headers for loop in header.loops])
        in_sight = observed.seen[:, SPANS].copy()
        in_sight[:, 0] &= ordered | ~self._intact.header_is_compared
        return in_sight

    def _survey_today(self) -> Surveyed | None:
        if not self._survey or not self._night or (self._night - self._survey[0]).days > SURVEY_COUNTS_FOR_D:
            return None
        day, survey = self._survey
        since = self._history.tubes_since(day)[1].sum() * min(survey.seen / self._intact.receivers.sum(), 1)
        return replace(survey, failed=max(survey.failed + since, 0))


def _at_floor(field: Field, trends: tuple[Trend, ...], posterior: Posterior) -> tuple[Trend, ...]:
    """The nights' level is that of the middle span, and an intact loop lies lower by what has failed in that."""
    below_w = 1000 * np.nansum((posterior.floor_kw - posterior.observed.level_kw)[:, 1:], axis=1)
    by_name = {None: median(below_w)} | dict(zip(field.subfields, field.subfield_medians(below_w), strict=True))
    return tuple(replace(t, sound_loss_w=round(t.sound_loss_w + float(by_name[t.subfield]))) for t in trends)
