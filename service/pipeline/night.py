"""Measures one night and words the result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from math import isnan
from typing import cast

import numpy as np

from heatloss.account.hours import Hours
from heatloss.day.balance import DayBalance
from heatloss.night.measurement import Measurement, TimedNight, measure_timed, time_night
from heatloss.night.peak_method import PeakResult
from ingest.nights import moment
from ingest.samples import Samples, time_range_ns
from messages import Message, joined, verbatim
from service.pipeline.day import MeasuredDay, measure_day
from service.pipeline.left_out import left_out_of, misfits_in, refused_night
from service.pipeline.results import ENDS_EARLY, LoopNight, LoopStatus, NightResult, SpanNight
from service.pipeline.traces import (
    Gridded,
    LastBefore,
    UnfitDataError,
    WrongUnitError,
    check_units,
    dark_bounds_ns,
    night_traces,
    with_time_offsets,
    within,
)
from service.plant.loading import Plant
from tof.arrays import median
from tof.field import Field
from tof.flow.shares import Shares
from tof.traces import Cause, TimingStatus

REASONS = {
    Cause.NOTHING_TO_TIME: Message(
        "The oil's temperature had no change to time, and no recent night could replace it. Record from sunset on, "
        "name the subfields' flow meters in the plant file, or send a warm step before dawn."
    ),
    Cause.MISFIT: Message(
        "The temperature changed, but not alike from sensor to sensor, so no one flow fits. Check the order of "
        "sensors_m and the flow meters' tags in the plant file."
    ),
    Cause.SUN: Message(
        "The sun shone for nearly all of the record. If it was dark, check the site, the time zones and the DNI tag "
        "in the plant file."
    ),
    Cause.HEAT_GAIN: Message(
        "The oil grew warmer along the loops, so the sun or a heater added heat. If not, check the order of sensors_m "
        "in the plant file."
    ),
    Cause.GAP: Message("The data has gaps that leave too little of the night. Check the source."),
    Cause.FEW_SENSORS: Message("Most loops have fewer than two sensors with enough good samples. Check the source."),
    Cause.LOCKED: Message("Most loops were locked: their oil stood and cooled."),
    Cause.PUMPS_STOPPED: Message("The oil stood and cooled for nearly all of the night, so the pumps were stopped."),
}
NO_HOURS = Message("The day before has no hours with the DNI, a flow, an inlet and an outlet. Check the source.")


@dataclass(frozen=True)
class MeasuredNight:
    """`measurement` is None where the samples were unfit, and `problem` then says why."""

    result: NightResult
    measurement: Measurement | None = None
    start_ns: int = 0
    problem: UnfitDataError | None = None
    day: DayBalance | None = None  # before it, which counts whether or not the night does
    hours: Hours | None = None  # of that day


@dataclass(frozen=True)
class Earlier:
    """What a night takes from the last one that was measured."""

    night: date
    shares: Shares
    oil_c: float

    @classmethod
    def of(cls, night: date, measured: Measurement) -> "Earlier":
        return cls(night, measured.shares, float(median(measured.balance.parcel_c.ravel())))


def measure(
    plant: Plant,
    night: date | None,
    samples: Samples,
    source: str | None = None,
    earlier: Earlier | None = None,
    last_before: LastBefore | None = None,
    day: Samples | None = None,
) -> MeasuredNight:
    """Only the dark part of `samples` counts. `source` names a run that has no date. `day` has the day before."""
    return prepare(plant, night, samples, source, last_before, day)(earlier)


def prepare(
    plant: Plant,
    night: date | None,
    samples: Samples,
    source: str | None = None,
    last_before: LastBefore | None = None,
    day: Samples | None = None,
) -> Callable[[Earlier | None], MeasuredNight]:
    """Does all that needs no earlier night, so that nights can be worked on side by side. Returns the rest."""
    samples = with_time_offsets(plant, night, samples) if night else samples
    if not plant.field.loops:
        of_subfields = _with_day(
            plant, _of_subfields(night, source), measure_day(plant, night, day, None) if night and day else None
        )
        return lambda _: of_subfields

    def refused(problem: UnfitDataError) -> MeasuredNight:
        by_day = (
            measure_day(plant, night, day, None) if night and day and not isinstance(problem, WrongUnitError) else None
        )
        return _with_early_end(plant, samples, _with_day(plant, unmeasured(plant, night, source, problem), by_day))

    try:
        gridded = night_traces(plant, dark_bounds_ns(plant, night) if night else None, samples, last_before)
    except UnfitDataError as problem:
        result = refused(problem)
        return lambda _: result
    timed = time_night(plant.field, gridded.traces)

    def finish(earlier: Earlier | None) -> MeasuredNight:
        try:
            measured = _measure(plant, night, gridded, timed, earlier)
        except UnfitDataError as problem:
            return refused(problem)
        worded = _worded(plant, night, source, samples, gridded, measured)
        by_day = measure_day(plant, night, day, measured) if night and day else None
        return _with_early_end(plant, samples, _with_day(plant, worded, by_day))

    return finish


def _of_subfields(night: date | None, source: str | None) -> MeasuredNight:
    return MeasuredNight(NightResult(night, source, False, NO_HOURS, ()))


def _with_day(plant: Plant, night: MeasuredNight, day: MeasuredDay | None) -> MeasuredNight:
    """A plant without loops has nothing else to measure, so its night is usable if the day before it is."""
    if not day:
        return night
    result = night.result
    left_out = left_out_of(plant, result.date, list(day.removed))
    result = replace(result, left_out=(*result.left_out, *(one for one in left_out if one.check != "sun")))
    if not plant.field.loops and day.hours and day.hours.known.any():
        result = replace(result, usable=True, reason=None, hours_used=float(day.hours.known.any(axis=0).sum()))
    measured = replace(night.measurement, hot=day.hot) if night.measurement and day.hot else night.measurement
    return replace(night, result=result, measurement=measured, day=day.balance, hours=day.hours)


def _with_early_end(plant: Plant, samples: Samples, measured: MeasuredNight) -> MeasuredNight:
    if not measured.result.date:
        return measured
    sunset_ns, sunrise_ns = dark_bounds_ns(plant, measured.result.date)
    if (
        plant.file.latitude is None
        or (last_ns := time_range_ns(within(samples, sunset_ns, sunrise_ns) or samples)[1])
        >= (sunset_ns + sunrise_ns) // 2
    ):
        return measured
    result = measured.result
    ends = ENDS_EARLY.format(time=f"{moment(last_ns, plant.zone):%H:%M}")
    if result.usable:
        return replace(measured, result=replace(result, note=joined([ends, result.note])))
    return replace(measured, result=replace(result, reason=joined([ends, Message("Until then:"), result.reason])))


def _measure(
    plant: Plant, night: date | None, gridded: Gridded, timed: TimedNight, earlier: Earlier | None
) -> Measurement:
    if not (night and earlier):
        return measure_timed(plant.field, timed, None)
    check_units(plant, gridded.traces.temperature_c, gridded.traces.step_s, earlier.oil_c, [])
    return measure_timed(plant.field, timed, earlier.shares.after((night - earlier.night).days))


def _worded(
    plant: Plant, night: date | None, source: str | None, samples: Samples, gridded: Gridded, measured: Measurement
) -> MeasuredNight:
    reason = None if measured.usable else _reason(plant, samples, measured)
    loops = _loops(plant.field, measured)
    hours = round(measured.hours_used, 1)
    misfits = misfits_in(plant, gridded.traces, measured)
    left_out = left_out_of(plant, night, [*gridded.removed, *measured.removed])
    result = NightResult(night, source, measured.usable, reason, loops, hours, _note(measured), misfits, left_out)
    return MeasuredNight(result, measured, gridded.start_ns)


def unmeasured(plant: Plant, night: date | None, source: str | None, problem: UnfitDataError) -> MeasuredNight:
    loops = tuple(LoopNight(loop.name, "bad_data") for loop in plant.field.loops)
    return MeasuredNight(
        NightResult(night, source, False, verbatim(str(problem)), loops, left_out=refused_night(plant, night, problem)),
        problem=problem,
    )


def _note(measured: Measurement) -> Message | None:
    if not (carried := int(measured.carried.sum())):
        return None
    return Message(
        "Loops with too little to time: {count}. Their shares of the flow come from earlier nights.", count=carried
    )


def _reason(plant: Plant, samples: Samples, measured: Measurement) -> Message:
    loops = plant.field.loops
    if 2 * (absent := sum(all(sensor.tag not in samples for sensor in loop.sensors) for loop in loops)) > len(loops):
        return Message(
            "{absent} of {loops} loops have no samples, and half are needed. Check the source and the tags, or list "
            "only the recorded loops in the plant file.",
            absent=absent,
            loops=len(loops),
        )
    return REASONS[Cause(int(np.bincount(measured.cause[measured.cause != Cause.NONE]).argmax()))]


def _or_none(values: list[float]) -> list[float | None]:
    return [None if isnan(value) else value for value in values]


def _loops(field: Field, measured: Measurement) -> tuple[LoopNight, ...]:
    flows_kg_s = np.column_stack([measured.mass_flow_kg_s, measured.mass_flow_u95_kg_s]).round(5).tolist()
    losses_w = np.column_stack([measured.heat_loss_w, measured.heat_loss_u95_w]).round().tolist()
    spans_w = np.stack([measured.span_loss_w, measured.span_loss_u95_w], axis=2).round().tolist()
    loops = []
    for at, loop in enumerate(field.loops):
        status = cast(LoopStatus, TimingStatus(int(measured.status[at])).name.lower())
        if status != "ok":
            loops.append(LoopNight(loop.name, status))
            continue
        spans = tuple(
            SpanNight(loop.span_name(span, span + 1), *_or_none(spans_w[at][span]))
            for span in range(len(loop.sensors) - 1)
        )
        (flow, flow_u95) = flows_kg_s[at]
        (loss, loss_u95) = _or_none(losses_w[at])
        peak = PeakResult.rounded(measured.peak[at])
        carried = bool(measured.carried[at])
        loops.append(LoopNight(loop.name, status, flow, flow_u95, loss, loss_u95, peak, spans, carried))
    return tuple(loops)
