"""Each sensor's error and faults, and tags that have been exchanged."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from itertools import permutations
from typing import Any, TypeVar, cast

import numpy as np

from heatloss.diagnosis.change_points import SMALLEST_CHANGE_K
from heatloss.diagnosis.intact import REFERENCE_FLUID_C, REFERENCE_LIFT_K
from heatloss.diagnosis.posterior.history import LoopAndSensor, SpanHistory
from heatloss.diagnosis.state_space import CALIBRATION, FILM_POWER, READING, REFERENCE_FLOW_KG_S, Normal
from heatloss.night.balance import class_a_tolerance_k
from heatloss.night.measurement import NIGHTLY_SENSOR_FAULTS, Measurement
from heatloss.origin import Assumed, Measured
from heatloss.results import Reason, SensorCorrection, SensorFault, SensorFinding
from tof.arrays import Z95, Bools, Floats, Ints, mean, median
from tof.field import Field

# Each sensor's error, as all nights so far show it.

DAY_FLOW_KG_S: Assumed = 6.0
BEYOND_THE_NIGHTS_K: Assumed = 0.1  # for each 100 K: how far an error may bend away from a straight line


def errors_k(history: SpanHistory, fluid_c: float = REFERENCE_FLUID_C) -> Normal:
    """(loops, sensors), against the field's median sensor. Any other temperature than the reference is by day."""
    assert history.baselines
    terms = READING
    above_k = fluid_c - REFERENCE_FLUID_C
    if above_k:
        stem = -(1 + above_k / REFERENCE_LIFT_K) * (DAY_FLOW_KG_S / REFERENCE_FLOW_KG_S) ** -FILM_POWER
        terms = dict.fromkeys(READING, stem) | {"offset": 1.0, "gain": fluid_c / 100}
    baseline = history.baselines.own.along(history.variables.sums(terms))
    steps = history.steps({term: terms[term] for term in ("offset", "gain", "stem")})
    error_k = baseline.mean + steps.mean
    present = np.isfinite(history.intact.field.positions_m)
    sigma_k = np.sqrt(baseline.sigma**2 + steps.sigma**2 + (BEYOND_THE_NIGHTS_K * above_k / 100) ** 2)
    return Normal(error_k - median(error_k[present]), sigma_k)


def corrections(history: SpanHistory, outlet_c: float) -> tuple[SensorCorrection, ...]:
    """Of the loops' own sensors that some night has measured."""
    usual = errors_k(history)
    hot = errors_k(history, outlet_c)
    figures = np.stack([-usual.mean, Z95 * usual.sigma, -hot.mean, Z95 * hot.sigma], axis=2).round(2).tolist()
    return tuple(
        SensorCorrection(sensor.tag, own[at][0], own[at][1], loop.name, own[at][2], own[at][3])
        for loop, own, seen in zip(history.intact.field.loops, figures, history.sensors_seen, strict=True)
        for at, sensor in enumerate(loop.sensors)
        if seen[at] and not sensor.in_header
    )


# Tags that have been exchanged, between two loops or two neighbours.
#
# Its sensors' errors give each loop a pattern of drops that no other has.

T = TypeVar("T")
FEWEST_SPANS = 3  # fewer could match by chance
LEAST_CHANGE_K = 0.15  # in the mean over a loop's spans: one air-filled tube in each
CLEARLY_BETTER = 3.0
REVERSED = 1.2  # times its usual drop, by which a span's has fallen
_SIDES = ((1, 0), slice(-1)), ((0, 1), slice(1, None))
MEMORY = 0.7  # of the pattern, from one night to the next


class Exchanges:
    """The loops keep the names that they had. `pairs` gives each exchanged loop's partner, and since when."""

    def __init__(self, loops: int, sensors: int) -> None:
        self._pattern_k = np.full((loops, sensors - 1), np.nan)
        self.pairs: dict[int, tuple[int, date]] = {}

    def forget(self, loop: int) -> None:
        """Its tags are right as they are now."""
        self._pattern_k[loop] = np.nan

    def undone(self, night: date, measured: Measurement) -> Measurement:
        drop_k = -np.diff(measured.balance.parcel_c)
        flow_kg_s = measured.balance.mass_flow_kg_s
        pattern_k = mean(drop_k - (usual_k := median(drop_k * flow_kg_s) / flow_kg_s), axis=1)
        source = self._sources(pattern_k)
        moved = np.flatnonzero(source != np.arange(len(source))).tolist()
        self.pairs = {loop: (int(source[loop]), self.pairs.get(loop, (0, night))[1]) for loop in moved}
        pattern_k, traded = (
            pattern_k[source],
            _traded(pattern_k[source] - self._pattern_k, mean(usual_k, axis=1)[source]),
        )
        pattern_k[traded[:, 1:] | traded[:, :-1]] = np.nan
        both = np.stack([self._pattern_k, pattern_k])
        self._pattern_k = mean(both, np.array([MEMORY, 1 - MEMORY])[:, None, None])
        if not moved and not traded.any():
            return measured
        balance = _in_order(measured.balance, source)
        hot = measured.hot and _in_order(measured.hot, source)
        balance.parcel_c[traded.any(axis=1)] = balance.entry_c[traded.any(axis=1)] = np.nan  # their flow is wrong too
        undone = replace(_in_order(measured, source), balance=balance, hot=hot, course_kg_s=measured.course_kg_s)
        undone.sensor_faults[traded, NIGHTLY_SENSOR_FAULTS.index("swapped")] = True
        return undone

    def _sources(self, pattern_k: Floats) -> Ints:
        """By loop: under whose tags its values came tonight."""
        source = np.arange(len(pattern_k))
        own_k = _apart_k(self._pattern_k, pattern_k)
        odd = np.flatnonzero(own_k > LEAST_CHANGE_K)
        cross_k = _apart_k(self._pattern_k[odd, None], pattern_k[odd])
        fits = np.triu((CLEARLY_BETTER * cross_k < own_k[odd, None]) & (own_k[odd] > CLEARLY_BETTER * cross_k.T), 1)
        for one, other in odd[np.argwhere(fits)].tolist():
            if (source[one], source[other]) == (one, other):
                source[[one, other]] = other, one
        return source


def _traded(change_k: Floats, usual_k: Floats) -> Bools:
    """Neighbours that have changed places without the timing showing it: their span now gains what it lost."""
    beside_k = np.fmin(*(np.pad(change_k, ((0, 0), side), constant_values=np.nan)[:, at] for side, at in _SIDES))
    reversed_ = (change_k < -np.maximum(REVERSED * usual_k, LEAST_CHANGE_K)) & (beside_k > -change_k / 4)
    return np.asarray(np.pad(reversed_, ((0, 0), (0, 1))) | np.pad(reversed_, ((0, 0), (1, 0))))


def _apart_k(one_k: Floats, other_k: Floats) -> Floats:
    squares_k2 = (one_k - other_k) ** 2
    return np.where(np.isfinite(squares_k2).sum(axis=-1) >= FEWEST_SPANS, np.sqrt(mean(squares_k2, axis=-1)), np.nan)


def _in_order(record: T, source: Ints) -> T:
    arrays: dict[str, Any] = {name: one for name, one in vars(record).items() if isinstance(one, np.ndarray)}
    return replace(record, **{name: one[source] for name, one in arrays.items() if len(one) == len(source)})  # type: ignore[type-var]


# Sensor faults: those that one night shows, and those that only the history can.


@dataclass(frozen=True)
class _SensorFaultConstants:
    listed_for_d: Assumed = 14  # after a night last showed the fault
    jump_listed_for_d: Assumed = 90
    offset_k: Measured = 2 * float(class_a_tolerance_k(REFERENCE_FLUID_C))  # twice class A of IEC 60751
    smallest_drift_k_d: Assumed = 0.002
    sigmas: Assumed = 4.5
    out_of_well_k: Assumed = 1.5  # by which a sensor has begun to read toward the air
    follows_air_k: Assumed = 0.4  # for 10 K of air; a sound transmitter moves a tenth of a kelvin
    round_sensors: Assumed = 6  # that jump in one night, from which a crew was at work
    crossed_within: Assumed = 0.3  # of two jumps: how nearly they must cancel
    late_s: Assumed = 40.0  # a well and late polling make up to half of that


C = _SensorFaultConstants()
_UNDATED = date.min
Found = dict[LoopAndSensor, tuple[date | None, tuple[Reason, ...]]]  # since when, and why
FAULT_OF = {"out_of_well": "offset", "follows_air": "drift", "crossed": "swapped", "loops_exchanged": "swapped"}


class SensorLog:
    """When each nightly fault was first and last seen."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._night = _UNDATED
        self._seen: dict[tuple[int, int, int], tuple[date, date]] = {}

    def add(self, night: date | None, faults: Bools) -> None:
        self._night = night = night or self._night
        self._seen = {key: days for key, days in self._seen.items() if (night - days[1]).days <= C.listed_for_d}
        for loop, sensor, fault in np.argwhere(faults).tolist():
            self._seen[loop, sensor, fault] = (self._seen.get((loop, sensor, fault), (night,))[0], night)

    def forget(self, loop: int, sensor: int) -> None:
        self._seen = {key: days for key, days in self._seen.items() if key[:2] != (loop, sensor)}

    def findings(self, history: SpanHistory, exchanges: Exchanges) -> tuple[SensorFinding, ...]:
        loops = self._field.loops
        found = _from_history(self._night, history) if history.baselines else {}
        for (loop, sensor, fault), (first, last) in sorted(
            self._seen.items(), key=lambda item: (item[1][1], -item[0][2])
        ):
            name = NIGHTLY_SENSOR_FAULTS[fault]
            reasons = (Reason(name), Reason("last_seen", {"day": last}))[: 1 + (last < self._night)]
            found[loop, sensor] = (None if first == _UNDATED else first, reasons)
        for loop, (other, since) in exchanges.pairs.items():
            reason = Reason("loops_exchanged", {"loop": loops[loop].name, "other": loops[other].name})
            found |= {(loop, sensor): (since, (reason,)) for sensor in range(len(loops[loop].sensors))}
        named = (
            SensorFinding(
                loops[loop].sensors[sensor].tag,
                cast(SensorFault, FAULT_OF.get(reasons[0].key, reasons[0].key)),
                loops[loop].name,
                since,
                "",
                reasons,
            )
            for (loop, sensor), (since, reasons) in sorted(found.items())
        )
        return tuple({finding.tag: finding for finding in named}.values())  # loops may share an inlet sensor


def _from_history(night: date, history: SpanHistory) -> Found:
    assert history.baselines
    baseline_k = history.baselines.own.along(history.variables.sums(READING))
    change_k = history.steps(CALIBRATION)
    rate_k_d = history.rates("offset")
    onsets = history.sensor_onsets()
    changed = np.abs(change_k.mean) > np.maximum(SMALLEST_CHANGE_K, C.sigmas * change_k.sigma)
    drifting = (np.abs(history.drifted_k()) > SMALLEST_CHANGE_K) & (
        np.abs(rate_k_d.mean) > np.maximum(C.smallest_drift_k_d, C.sigmas * rate_k_d.sigma)
    )
    offset_k = baseline_k.mean + change_k.mean
    sigma_k = np.hypot(baseline_k.sigma, change_k.sigma)
    off = np.abs(offset_k) > C.offset_k + sigma_k / 2
    found: Found = {}
    for loop, sensor in np.argwhere(changed | drifting | off).tolist():
        at = (loop, sensor)
        onset = onsets.get((loop, sensor))
        if drifting[at]:
            found[at] = onset, (Reason("drift", {"rate": round(30 * float(rate_k_d.mean[at]), 2)}),)
        elif changed[at] and onset and (night - onset).days <= C.jump_listed_for_d:
            found[at] = onset, (Reason("jump", {"change": round(float(change_k.mean[at]), 2)}),)
        elif off[at]:
            found[at] = onset, (Reason("offset", {"offset": round(float(offset_k[at]), 1)}),)
    return found | _jumped_together(history.intact.field, found) | _damaged(history, onsets)


def _jumped_together(field: Field, found: Found) -> Found:
    """Many in one night were calibrated. Two at the same place in their loops, by opposite amounts, were crossed."""
    nights = defaultdict[date | None, dict[LoopAndSensor, float]](dict)
    named = Found()
    for at, (since, (reason,)) in found.items():
        if reason.key == "jump":
            nights[since][at] = reason.figures["change"]
    for night, jumps_k in nights.items():
        if len(jumps_k) >= C.round_sensors:
            named |= {
                at: (night, (*found[at][1], Reason("calibration_round", {"count": len(jumps_k)}))) for at in jumps_k
            }
            continue
        for (at, one_k), (other, other_k) in permutations(jumps_k.items(), 2):
            if at[1] == other[1] and abs(one_k + other_k) < C.crossed_within * abs(one_k - other_k):
                named[at] = night, (Reason("crossed", {"tag": field.loops[other[0]].sensors[other[1]].tag}),)
    return named


def _damaged(history: SpanHistory, onsets: dict[LoopAndSensor, date]) -> Found:
    found = Found()
    air_k = history.smoother.tonight.along(history.smoother.layout.values({"transmitter": 1.0}))
    for key, size, least_k in (
        ("follows_air", Normal(np.abs(air_k.mean), air_k.sigma), C.follows_air_k),
        ("out_of_well", history.steps({"stem": 1.0}), C.out_of_well_k),
    ):
        for loop, sensor in np.argwhere(size.mean > np.maximum(least_k, C.sigmas * size.sigma)).tolist():
            found[loop, sensor] = (
                onsets.get((loop, sensor)),
                (Reason(key, {"change": round(float(size.mean[loop, sensor]), 1)}),),
            )
    return found


def drifting_clocks(history: SpanHistory) -> Iterator[Reason]:
    """A sensor whose clock is off seems to lag, or to lead, by more than a well could."""
    lag_s = history.smoother.tonight.along(history.smoother.layout.values({"lag": 1.0}))
    off = np.abs(lag_s.mean) > np.maximum(C.late_s, C.sigmas * lag_s.sigma)
    if tags := [tag for tag, is_off in zip(history.intact.field.padded_tags, off.ravel(), strict=True) if is_off]:
        yield Reason("clocks_apart", {"count": len(tags), "tags": ", ".join(tags[:3])})
