"""Each sensor's error and faults."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from typing import cast

import numpy as np

from heatloss.diagnosis.change_points import SMALLEST_CHANGE_K
from heatloss.diagnosis.intact import REFERENCE_FLUID_C, REFERENCE_LIFT_K
from heatloss.diagnosis.posterior.history import LoopAndSensor, SpanHistory
from heatloss.diagnosis.state_space import CALIBRATION, FILM_POWER, READING, REFERENCE_FLOW_KG_S, Normal
from heatloss.exchanges import Exchanges, crossed_sensors
from heatloss.night.balance import class_a_tolerance_k
from heatloss.night.measurement import NIGHTLY_SENSOR_FAULTS
from heatloss.origin import Assumed, Measured
from heatloss.results import Reason, SensorCorrection, SensorFault, SensorFinding
from tof.arrays import Z95, Bools, median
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
        for at, other in crossed_sensors(jumps_k):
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
