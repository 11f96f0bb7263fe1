"""Sensor faults: those that one night shows, and those that only the history can."""

from datetime import date
from typing import cast

import numpy as np

from heatloss.diagnosis.memory.estimates import SensorEstimates
from heatloss.diagnosis.memory.tracking import SMALLEST_CHANGE_K
from heatloss.diagnosis.model.sound import REFERENCE_FLUID_C
from heatloss.diagnosis.results import SensorFault, SensorFinding
from heatloss.night.losses import class_a_tolerance_k
from heatloss.night.measurement import NIGHTLY_SENSOR_FAULTS
from tof.arrays import Bools
from tof.media.field import Field

LISTED_FOR_D = 14  # after a night last showed the fault
JUMP_LISTED_FOR_D = 90
OFFSET_K = 2 * float(class_a_tolerance_k(REFERENCE_FLUID_C))
SMALLEST_DRIFT_K_D = 0.002
SIGMAS = 4.5
_UNDATED = date.min

_NIGHTLY_TEXT = {
    "missing": "It gave no good sample while the others did. Check its wiring and its tag.",
    "frozen": "It repeated one value while the oil's temperature moved. Check its transmitter.",
    "swapped": "Fronts reach it out of turn, so it is swapped with its neighbour. The analysis allows for that.",
    "spikes": "It jumps for single samples, which are left out. Check its contacts and shielding.",
}


class SensorLog:
    """When each nightly fault was first and last seen."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._night = _UNDATED
        self._seen: dict[tuple[int, int, int], tuple[date, date]] = {}

    def add(self, night: date | None, faults: Bools) -> None:
        self._night = night = night or self._night
        self._seen = {key: days for key, days in self._seen.items() if (night - days[1]).days <= LISTED_FOR_D}
        for loop, sensor, fault in np.argwhere(faults).tolist():
            self._seen[loop, sensor, fault] = (self._seen.get((loop, sensor, fault), (night,))[0], night)

    def forget(self, loop: int, sensor: int) -> None:
        self._seen = {key: days for key, days in self._seen.items() if key[:2] != (loop, sensor)}

    def findings(self, estimates: SensorEstimates | None) -> tuple[SensorFinding, ...]:
        found = _from_history(self._night, estimates) if estimates else {}
        for (loop, sensor, fault), (first, last) in sorted(
            self._seen.items(), key=lambda item: (item[1][1], -item[0][2])
        ):
            name = NIGHTLY_SENSOR_FAULTS[fault]
            text = _NIGHTLY_TEXT[name] + (f" Last seen on {last}." if last < self._night else "")
            found[loop, sensor] = (cast(SensorFault, name), None if first == _UNDATED else first, text)
        loops = self._field.loops
        return tuple(
            SensorFinding(loops[loop].sensors[sensor].tag, fault, loops[loop].name, since, text)
            for (loop, sensor), (fault, since, text) in sorted(found.items())
        )


def _from_history(night: date, e: SensorEstimates) -> dict[tuple[int, int], tuple[SensorFault, date | None, str]]:
    changed = np.abs(e.change_k.mean) > np.maximum(SMALLEST_CHANGE_K, SIGMAS * e.change_k.sigma)
    drifting = (np.abs(e.drifted_k) > SMALLEST_CHANGE_K) & (
        np.abs(e.rate_k_d.mean) > np.maximum(SMALLEST_DRIFT_K_D, SIGMAS * e.rate_k_d.sigma)
    )
    offset_k, sigma_k = e.baseline_k.mean + e.change_k.mean, np.hypot(e.baseline_k.sigma, e.change_k.sigma)
    off = np.abs(offset_k) > OFFSET_K + sigma_k / 2
    found: dict[tuple[int, int], tuple[SensorFault, date | None, str]] = {}
    for loop, sensor in np.argwhere(changed | drifting | off).tolist():
        at, onset = (loop, sensor), e.onsets.get((loop, sensor))
        if at in e.replaced:
            continue
        if drifting[at]:
            found[at] = (
                "drift",
                onset,
                f"It drifts by {30 * e.rate_k_d.mean[at]:+.2f} K a month. Calibrate or replace it.",
            )
        elif changed[at] and onset and (night - onset).days <= JUMP_LISTED_FOR_D:
            found[at] = (
                "jump",
                onset,
                f"Its reading moved by {e.change_k.mean[at]:+.2f} K. If it was replaced, record that.",
            )
        elif off[at]:
            found[at] = (
                "offset",
                onset,
                f"It reads {offset_k[at]:+.1f} K off at 200 °C, over twice class A. Calibrate it.",
            )
    return found
