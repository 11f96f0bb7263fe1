"""Sensor faults: those that one night shows, and those that only the history can."""

from dataclasses import dataclass
from datetime import date
from typing import cast

import numpy as np

from heatloss.diagnosis.model.intact import REFERENCE_FLUID_C
from heatloss.diagnosis.model.terms import CALIBRATION, READING
from heatloss.diagnosis.posterior.history import History, Place
from heatloss.diagnosis.results import Reason, SensorFault, SensorFinding
from heatloss.diagnosis.smoother.open_changes import SMALLEST_CHANGE_K
from heatloss.night.losses import class_a_tolerance_k
from heatloss.night.measurement import NIGHTLY_SENSOR_FAULTS
from heatloss.origin import Assumed, Measured
from tof.arrays import Bools
from tof.media.field import Field


@dataclass(frozen=True)
class Constants:
    listed_for_d: Assumed = 14  # after a night last showed the fault
    jump_listed_for_d: Assumed = 90
    offset_k: Measured = 2 * float(class_a_tolerance_k(REFERENCE_FLUID_C))  # twice class A of IEC 60751
    smallest_drift_k_d: Assumed = 0.002
    sigmas: Assumed = 4.5


C = Constants()
_UNDATED = date.min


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

    def findings(self, history: History) -> tuple[SensorFinding, ...]:
        found = _from_history(self._night, history) if history.baselines else {}
        for (loop, sensor, fault), (first, last) in sorted(
            self._seen.items(), key=lambda item: (item[1][1], -item[0][2])
        ):
            name = NIGHTLY_SENSOR_FAULTS[fault]
            reasons = (Reason(name), Reason("last_seen", {"day": last}))[: 1 + (last < self._night)]
            found[loop, sensor] = (None if first == _UNDATED else first, reasons)
        loops = self._field.loops
        named = (
            SensorFinding(
                loops[loop].sensors[sensor].tag, cast(SensorFault, reasons[0].key), loops[loop].name, since, "", reasons
            )
            for (loop, sensor), (since, reasons) in sorted(found.items())
        )
        return tuple({finding.tag: finding for finding in named}.values())  # loops may share an inlet sensor


def _from_history(night: date, history: History) -> dict[Place, tuple[date | None, tuple[Reason, ...]]]:
    assert history.baselines
    baseline_k, change_k = history.baselines.own.along(history.variables.sums(READING)), history.steps(CALIBRATION)
    rate_k_d, onsets = history.rates("offset"), history.sensor_onsets()
    changed = np.abs(change_k.mean) > np.maximum(SMALLEST_CHANGE_K, C.sigmas * change_k.sigma)
    drifting = (np.abs(history.drifted_k()) > SMALLEST_CHANGE_K) & (
        np.abs(rate_k_d.mean) > np.maximum(C.smallest_drift_k_d, C.sigmas * rate_k_d.sigma)
    )
    offset_k, sigma_k = baseline_k.mean + change_k.mean, np.hypot(baseline_k.sigma, change_k.sigma)
    off = np.abs(offset_k) > C.offset_k + sigma_k / 2
    found: dict[Place, tuple[date | None, tuple[Reason, ...]]] = {}
    for loop, sensor in np.argwhere(changed | drifting | off).tolist():
        at, onset = (loop, sensor), onsets.get((loop, sensor))
        if drifting[at]:
            found[at] = onset, (Reason("drift", {"rate": round(30 * float(rate_k_d.mean[at]), 2)}),)
        elif changed[at] and onset and (night - onset).days <= C.jump_listed_for_d:
            found[at] = onset, (Reason("jump", {"change": round(float(change_k.mean[at]), 2)}),)
        elif off[at]:
            found[at] = onset, (Reason("offset", {"offset": round(float(offset_k[at]), 1)}),)
    return found
