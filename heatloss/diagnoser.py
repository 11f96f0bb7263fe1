"""Takes nights in order, and says after any of them how the field stands."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np

from heatloss.clocks import drifting_clocks
from heatloss.day.balance import DayBalance
from heatloss.day.gains import NightCalibration
from heatloss.day.log import DayFindings, DayLog, Upkeep
from heatloss.diagnosis.common_mode import HeaderOrder
from heatloss.diagnosis.intact import IntactField
from heatloss.diagnosis.mixture.fit import Baselines
from heatloss.diagnosis.observation import Observer
from heatloss.diagnosis.posterior.history import LoopAndSensor, SpanHistory
from heatloss.diagnosis.posterior.spans import Stretches, span_posteriors
from heatloss.diagnosis.posterior.transitions import Repair, Sighting
from heatloss.diagnosis.verdict import Verdicts, verdicts
from heatloss.exchanges import Exchanges
from heatloss.findings.field_logs import FlowLog, LevelHistory
from heatloss.findings.field_state import Surveyed, field_state
from heatloss.findings.limits import limits
from heatloss.findings.ranking import Estimates, rank, storms_in
from heatloss.findings.readings import ReadingLog
from heatloss.hydrogen import HotLog, HotLosses
from heatloss.night.measurement import Measurement
from heatloss.pricing import Operation, priced
from heatloss.receiver import PTR70, Tube
from heatloss.results import Diagnosis, FieldEvent, Readings, Trend, Verdict
from heatloss.sensors import SensorLog, corrections, errors_k
from heatloss.wording import worded
from tof.arrays import Bools, median
from tof.errors import InputError
from tof.field import Field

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
        self._operation = operation or Operation.usual_for(field.fluid)
        self._history = SpanHistory(intact)
        self._order = HeaderOrder(intact)
        self._observer = Observer(intact)
        self._level = LevelHistory(intact)
        self._sensors = SensorLog(field)
        self._flows = FlowLog(field)
        self._hot = HotLog(intact)
        self._readings = ReadingLog(field)
        self._exchanges = Exchanges(*field.positions_m.shape)
        self._days = DayLog(field)
        self._day_findings: DayFindings | None = None  # until anything is added
        self._night: date | None = None
        self._unmetered = False
        self._hot_losses: HotLosses | None = None
        self._new_sensors: list[LoopAndSensor] = []  # since the last usable night
        self._survey: tuple[date, Surveyed] | None = None
        self._stretches: list[Stretches] = []
        self._verdicts: Verdicts = [{} for _ in field.loops]

    def add_night(self, night: date | None, measured: Measurement) -> None:
        """Add the next night. A run without a date counts towards flows and sensor faults, but gives no verdict."""
        if night and self._night and night <= self._night:
            raise InputError(f"The night of {night} does not come after {self._night}. Add the nights in order.")
        self._night = night or self._night
        self._day_findings = None
        if night and measured.usable:
            measured = self._exchanges.undone(night, measured)
        self._sensors.add(night, measured.sensor_faults)
        if night:
            self._hot.add(night, measured)
            self._days.add_night(night, measured.mass_flow_kg_s if measured.usable else None)
        if measured.usable:
            self._flows.add(measured)
        if night and measured.usable and np.isfinite(measured.balance.parcel_c).any():
            self._observe(night, measured)
            self._judge()
        else:
            self.take_records()
            if measured.hot and self._history.baselines:
                self._decide()

    def add_day(self, day: date, balance: DayBalance) -> None:
        self._days.add_day(day, balance)
        self._day_findings = None

    def day_findings(self) -> DayFindings | None:
        """The days as the nights so far calibrate them."""
        if not self._days or not self._history.baselines:
            return None
        if not self._day_findings:
            state = field_state(self._operation, self._history, self._in_sight(), self._survey_today())
            self._day_findings = self._days.findings(
                self._calibration(), self._operation.hours_per_year, state.heat_mwh_per_year
            )
        return self._day_findings

    def take_records(self) -> None:
        """Lets what was recorded show, after a night that could not be measured."""
        self._day_findings = None
        if self._history.take_records():
            self._judge()

    def record(self, record: Sighting | Repair | Upkeep) -> None:
        """Take what was seen or done since the last night added. It shows from the next night on."""
        if isinstance(record, Upkeep):
            self._days.record(record)
            self._day_findings = None
            return
        loop, (first, last) = self._intact.field.find_span(record.loop, record.span)
        spans = range(first + 1, last + 1)
        if isinstance(record, Repair):
            self._hot.forget(loop, spans)
        elif record.failed and len(spans) > 1:  # it does not say where, so it counts for the likeliest span
            at = max(spans, key=lambda at: self._stretches[loop].single[at].probability if self._stretches else 0)
            spans = range(at, at + 1)
        self._history.record(record, loop, spans)

    def receivers_replaced(self, day: date, loop: str, span: str, argon_tubes: int = 0) -> None:
        """Record work done since the last night added. `span` is named as in the ranking, such as "B-C".

        `argon_tubes` were filled with argon in place, and are then expected to lose a little more than intact ones.
        Without any, the span's earlier filled tubes count as replaced too.
        """
        index, (first, last) = self._intact.field.find_span(loop, span)
        filled = round(self._history.anchors.argon_tubes[index, first + 1 : last + 1].sum())
        self.record(Repair(day, loop, span, argon_tubes and filled + argon_tubes))

    def sensor_replaced(self, day: date, tag: str) -> None:
        """Record that a sensor was replaced or calibrated since the last night added."""
        loop, sensor = self._intact.field.find_sensor(tag)
        self._new_sensors.append((loop, sensor))
        self._sensors.forget(loop, sensor)
        self._exchanges.forget(loop)

    def surveyed(self, day: date, failed: int, seen: int) -> None:
        """Record an infrared survey that found `failed` of the `seen` tubes. It narrows the count for a year."""
        self._survey = day, Surveyed(failed, seen)

    def diagnosis(self) -> Diagnosis:
        """The verdicts as they stand."""
        return worded(priced(self.findings(), self._operation))

    def span_verdicts(self) -> dict[LoopAndSensor, Verdict]:
        """Of the spans in sight, by loop and last sensor. A flag across a dead sensor counts for each of its spans."""
        found = dict[LoopAndSensor, Verdict]()
        for loop, (stretches, known) in enumerate(zip(self._stretches, self._verdicts, strict=False)):
            for one in (*stretches.single, *stretches.merged):
                verdict = known[one.first, one.last]
                if one.no_evidence != "not_measured" and (one.last == one.first + 1 or verdict == "vacuum_loss"):
                    found |= {(loop, span): verdict for span in range(one.first + 1, one.last + 1)}
        return found

    @property
    def intact(self) -> IntactField:
        return self._intact

    def readings(self) -> Readings:
        """Of every span. A diagnosis has only those of the flagged ones."""
        if not self._history.baselines:
            return Readings()
        return self._readings.readings(self._history, self.findings().ranking, every=True)

    def findings(self) -> Diagnosis:
        field = self._intact.field
        history = self._history
        estimates = state = None
        trends = tuple[Trend, ...]()
        events = []
        hot = self._hot_losses
        if history.baselines:
            in_sight = self._in_sight()
            estimates = Estimates.of(history, self._stretches, self._verdicts, self._flows)
            state = field_state(self._operation, history, in_sight, self._survey_today())
            events = self._level.rises()
            trends = _at_floor(field, self._level.fit()[1], history.baselines, events)
        ranking = rank(self._intact, self._operation, estimates, self._flows)
        reasons = (
            *limits(history, self._order, ranking, self._flows),
            *self._hot.limits(hot, self._operation),
            *drifting_clocks(history),
        )
        found = (self._sensors.findings(history, self._exchanges), self._flows.findings(), trends, self._flows.nights)
        readings = self._readings.readings(history, ranking) if estimates else Readings()
        hydrogen = self._hot.state(hot, ranking) if hot else None
        whole = Diagnosis(ranking, *found, (), state, storms_in(ranking), hydrogen, reasons, readings)
        if not history.baselines:
            return whole
        days = self.day_findings()
        sensor_corrections = corrections(history, self._operation.outlet_c)
        return replace(
            whole, by_day=days.by_day if days else None, sensor_corrections=sensor_corrections, events=tuple(events)
        )

    def _calibration(self) -> NightCalibration:
        assert self._history.course
        excess_w = 1000 * self._history.course.ways.size_kw().mean
        error_k = errors_k(self._history, (self._operation.inlet_c + self._operation.outlet_c) / 2)
        changed_on = np.zeros(excess_w.shape, int)
        for place, night in (*self._history.sensor_onsets().items(), *self._history.renewed.items()):
            changed_on[place] = max(changed_on[place], night.toordinal())
        return NightCalibration(error_k, np.nan_to_num(excess_w / self._intact.model_w), changed_on)

    def _observe(self, night: date, measured: Measurement) -> None:
        history = self._history
        swapped = self._exchanges.newly_swapped(measured)  # they take their offsets with them
        for loop, sensor in dict.fromkeys(self._new_sensors + (swapped if history.nights else [])):
            history.sensor_changed(loop, sensor, night)
            self._hot.forget(loop, range(sensor, sensor + 2), night)
        self._new_sensors = []
        self._order.note_arrivals(measured.balance)
        likelihood, level = self._observer.observe(
            night, measured, history.with_argon(history.smoother.predicted(night))
        )
        history.add(likelihood)
        self._readings.add(history)
        self._level.add(night, level)
        self._unmetered |= measured.unmetered

    def _judge(self) -> None:
        self._history.weigh(lambda: self._level.fit()[0], self._order.trusted, self._unmetered)
        self._decide()

    def _decide(self) -> None:
        self._hot_losses = self._hot.losses(self._history)
        hot = self._hot_losses.spans if self._hot_losses else [{} for _ in self._verdicts]
        undried_w = self._observer.undried_w(self._history.smoother.tonight)
        self._stretches = span_posteriors(self._history, self._in_sight(), hot, undried_w)
        self._verdicts = verdicts(self._stretches, self._verdicts)

    def _in_sight(self) -> Bools:
        """(loops, spans). Span 0 needs the header's temperature at that loop: from the order along it, or a sensor."""
        in_sight = self._history.nights_seen > 0
        ordered = np.isin(np.arange(len(in_sight)), [loop for header in self._order.trusted for loop in header.loops])
        in_sight[:, 0] &= ordered | ~self._intact.header_is_compared
        return in_sight

    def _survey_today(self) -> Surveyed | None:
        if not self._survey or not self._night or (self._night - self._survey[0]).days > SURVEY_COUNTS_FOR_D:
            return None
        day, survey = self._survey
        since = self._history.tubes_since(day)[1].sum() * min(survey.seen / self._intact.receivers.sum(), 1)
        return replace(survey, failed=max(survey.failed + since, 0))


def _at_floor(
    field: Field, trends: tuple[Trend, ...], baselines: Baselines, events: list[FieldEvent]
) -> tuple[Trend, ...]:
    """The nights' level is that of the middle span, and an intact loop lies lower by what has failed in that."""
    below_w = 1000 * np.nansum((baselines.floor_kw - baselines.level_kw)[:, 1:], axis=1)
    by_name = {None: median(below_w)} | dict(zip(field.subfields, field.subfield_medians(below_w), strict=True))
    risen = {one.subfield for one in events if not one.until}
    return tuple(
        replace(
            t,
            sound_loss_w=round(t.sound_loss_w + float(by_name[t.subfield])),
            rising=t.rising or bool({None, t.subfield} & risen),
        )
        for t in trends
    )
