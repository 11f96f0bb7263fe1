"""Sensor faults: those that one night shows, and those that only the history can."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from itertools import permutations
from typing import cast

import numpy as np

from heatloss.diagnosis.model.intact import REFERENCE_FLUID_C
from heatloss.diagnosis.model.state import Normal
from heatloss.diagnosis.model.terms import CALIBRATION, READING
from heatloss.diagnosis.posterior.history import History, Place
from heatloss.diagnosis.results import Reason, SensorFault, SensorFinding
from heatloss.diagnosis.smoother.open_changes import SMALLEST_CHANGE_K
from heatloss.night.losses import class_a_tolerance_k
from heatloss.night.measurement import NIGHTLY_SENSOR_FAULTS
from heatloss.origin import Assumed, Measured
from heatloss.sensors.exchanges import Exchanges
from tof.arrays import Bools
from tof.media.field import Field


@dataclass(frozen=True)
class Constants:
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


C = Constants()
_UNDATED = date.min
Found = dict[Place, tuple[date | None, tuple[Reason, ...]]]  # since when, and why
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

    def findings(self, history: History, exchanges: Exchanges) -> tuple[SensorFinding, ...]:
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


def _from_history(night: date, history: History) -> Found:
    assert history.baselines
    baseline_k, change_k = history.baselines.own.along(history.variables.sums(READING)), history.steps(CALIBRATION)
    rate_k_d, onsets = history.rates("offset"), history.sensor_onsets()
    changed = np.abs(change_k.mean) > np.maximum(SMALLEST_CHANGE_K, C.sigmas * change_k.sigma)
    drifting = (np.abs(history.drifted_k()) > SMALLEST_CHANGE_K) & (
        np.abs(rate_k_d.mean) > np.maximum(C.smallest_drift_k_d, C.sigmas * rate_k_d.sigma)
    )
    offset_k, sigma_k = baseline_k.mean + change_k.mean, np.hypot(baseline_k.sigma, change_k.sigma)
    off = np.abs(offset_k) > C.offset_k + sigma_k / 2
    found: Found = {}
    for loop, sensor in np.argwhere(changed | drifting | off).tolist():
        at, onset = (loop, sensor), onsets.get((loop, sensor))
        if drifting[at]:
            found[at] = onset, (Reason("drift", {"rate": round(30 * float(rate_k_d.mean[at]), 2)}),)
        elif changed[at] and onset and (night - onset).days <= C.jump_listed_for_d:
            found[at] = onset, (Reason("jump", {"change": round(float(change_k.mean[at]), 2)}),)
        elif off[at]:
            found[at] = onset, (Reason("offset", {"offset": round(float(offset_k[at]), 1)}),)
    return found | _jumped_together(history.intact.field, found) | _damaged(history, onsets)


def _jumped_together(field: Field, found: Found) -> Found:
    """Many in one night were calibrated. Two at the same place in their loops, by opposite amounts, were crossed."""
    nights, named = defaultdict[date | None, dict[Place, float]](dict), Found()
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


def _damaged(history: History, onsets: dict[Place, date]) -> Found:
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


def drifting_clocks(history: History) -> Iterator[Reason]:
    """A sensor whose clock is off seems to lag, or to lead, by more than a well could."""
    lag_s = history.smoother.tonight.along(history.smoother.layout.values({"lag": 1.0}))
    off = np.abs(lag_s.mean) > np.maximum(C.late_s, C.sigmas * lag_s.sigma)
    if tags := [tag for tag, is_off in zip(history.intact.field.padded_tags, off.ravel(), strict=True) if is_off]:
        yield Reason("clocks_apart", {"count": len(tags), "tags": ", ".join(tags[:3])})
