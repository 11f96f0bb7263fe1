"""Times each subfield by its flow meters, and believes a meter only as far as the oil bears it out.

A meter may serve the field, some subfields or one loop. The smallest that serves a subfield gives its course.
"""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats
from tof.flow.calibration import PLAUSIBLE_CALIBRATION, Comparison, compared
from tof.flow.header import COMMON_SIGMA
from tof.media.field import Field, Meter
from tof.media.traces import Cause
from tof.night.subfield import LostSubfield, MeterCutOffError, TimedSubfield, time_subfield
from tof.screening.checks import Check, Removed
from tof.screening.stage import Screened

RECORDED_SHARE = 0.6  # of the night; a meter with less is passed over for the next larger one


@dataclass(frozen=True)
class TimedField:
    parts: list[TimedSubfield | LostSubfield]
    comparisons: list[Comparison]
    removed: list[Removed]


def course_meters(part: Field, meters: dict[Meter, Floats]) -> list[Meter]:
    """The smallest meter that serves the whole subfield, or else all that serve some of its loops."""
    recorded = [meter for meter, flow_kg_s in meters.items() if np.isfinite(flow_kg_s).mean() >= RECORDED_SHARE]
    whole = [meter for meter in recorded if part.by_name.keys() <= set(meter.loops)]
    inside = [meter for meter in recorded if set(meter.loops) <= part.by_name.keys()]
    return [min(whole, key=lambda meter: len(meter.loops))] if whole else inside


def time_with_meters(field: Field, screened: Screened, meters: dict[Meter, Floats]) -> TimedField:
    """A meter that the oil belies is taken out of `meters`, and its subfields are timed again without it."""
    removed, done = list[Removed](), dict[tuple[int, tuple[Meter, ...]], TimedSubfield | LostSubfield]()

    def disbelieve(meter: Meter, check: Check, value: float | None = None) -> None:
        hours = np.isfinite(meters.pop(meter)).sum() * screened.night.step_s / 3600
        removed.append(Removed(check, (meter.tag,), float(hours), value))

    def timed(at: int) -> TimedSubfield | LostSubfield:
        while (key := (at, tuple(course_meters(field.parts[at], meters)))) not in done:
            try:
                done[key] = _timed(field, screened, at, {meter: meters[meter] for meter in key[1]})
            except MeterCutOffError:
                for meter in key[1]:
                    disbelieve(meter, Check.METER_CUT_OFF)
        return done[key]

    while True:
        before, parts = len(meters), [timed(at) for at in range(len(field.parts))]
        found = {meter: one for meter, flow in meters.items() if (one := _compared(field, parts, meter, flow))}
        most = PLAUSIBLE_CALIBRATION[1] + 3 * COMMON_SIGMA * field.from_header.any()
        for meter, one in found.items():
            if not PLAUSIBLE_CALIBRATION[0] - 3 * one.timing_sigma <= one.factor <= most + 3 * one.timing_sigma:
                disbelieve(meter, Check.METER_SCALE, float(f"{one.factor:.3g}"))
        if len(meters) == before:
            return TimedField(parts, list(found.values()), removed + _drifted(parts))


def _drifted(parts: list[TimedSubfield | LostSubfield]) -> list[Removed]:
    drifts = [(part.field, part.drift) for part in parts if isinstance(part, TimedSubfield) and part.drift]
    tags = [field.padded_tags[at] for field, drift in drifts for at in np.flatnonzero(drift.ahead_s)]
    return [Removed(Check.CLOCKS_APART, tuple(tags), 0.0, round(max(d.scatter_s for _, d in drifts)))] if tags else []


def _timed(field: Field, screened: Screened, at: int, meters: dict[Meter, Floats]) -> TimedSubfield | LostSubfield:
    part = field.parts[at]
    sensors = screened.sensors.of(np.flatnonzero(field.subfield_index == at), part.positions_m.shape[1])
    loops = sum(len(meter.loops) for meter in meters)
    flow_kg_s = np.sum(list(meters.values()), axis=0) / loops if meters else np.full(len(screened.night.dark), np.nan)
    return time_subfield(part, screened.night, sensors, flow_kg_s)


def _compared(
    field: Field, parts: list[TimedSubfield | LostSubfield], meter: Meter, reading_kg_s: Floats
) -> Comparison | None:
    """Over the time that all its subfields used. None if the flow of one of them was not timed."""
    served, names = np.zeros(len(field.loops), bool), set(meter.loops)
    served[[at for at, loop in enumerate(field.loops) if loop.name in names]] = True
    timed = {
        int(at): part
        for at in np.unique(field.subfield_index[served])
        if isinstance(part := parts[at], TimedSubfield) and part.absolute and part.circulation.course.metered
    }
    during: Bools = np.logical_and.reduce(
        [np.isfinite(reading_kg_s), *(p.circulation.course.usable for p in timed.values())]
    )
    if len(timed) < len(set(field.subfield_index[served])) or not during.any():
        return None
    flow_kg_s, sigma, locked = np.full(len(served), np.nan), np.zeros(len(served)), ~served
    for at, part in timed.items():
        members = field.subfield_index == at
        flow_kg_s[members] = part.share.value * part.circulation.course.flow_kg_s[during].mean()
        sigma[members], locked[members] = part.share.sigma, locked[members] | (part.cause == Cause.LOCKED)
    return compared(float(reading_kg_s[during].mean()), np.where(locked, np.nan, flow_kg_s), sigma, locked, field)
