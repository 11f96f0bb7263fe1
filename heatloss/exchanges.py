"""Tags that have changed places.

| Which | How it shows |
|---|---|
| Two sensors of a loop | The timing fits the other order better (`tof/flow/timing.py`). Or their span gains heat. |
| One sensor of two loops | Both keep pace once they are changed back. Or they jump by opposite amounts in one night. |
| Two whole loops | Its sensors' errors give each loop a pattern of drops that no other has. |
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from itertools import permutations
from typing import Any, TypeVar

import numpy as np

from heatloss.diagnosis.posterior.history import LoopAndSensor
from heatloss.night.measurement import NIGHTLY_SENSOR_FAULTS, Measurement, measure_night
from tof.arrays import Bools, Floats, Ints, mean, median
from tof.field import Field
from tof.traces import NightTraces

T = TypeVar("T")
FEWEST_SPANS = 3  # fewer could match by chance
LEAST_CHANGE_K = 0.15  # in the mean over a loop's spans: one air-filled tube in each
CLEARLY_BETTER = 3.0
REVERSED = 1.2  # times its usual drop, by which a span's has fallen
_SIDES = ((1, 0), slice(-1)), ((0, 1), slice(1, None))
CANCEL_WITHIN = 0.3  # of the difference of two jumps
MEMORY = 0.7  # of the pattern, from one night to the next


class Exchanges:
    """The loops keep the names that they had. `pairs` gives each exchanged loop's partner, and since when."""

    def __init__(self, loops: int, sensors: int) -> None:
        self._pattern_k = np.full((loops, sensors - 1), np.nan)
        self._swapped = np.zeros((loops, sensors), bool)
        self.pairs: dict[int, tuple[int, date]] = {}

    def newly_swapped(self, measured: Measurement) -> list[LoopAndSensor]:
        """The sensors that have changed places since the last call, or have changed back."""
        before = self._swapped
        tonight = measured.sensor_faults[..., NIGHTLY_SENSOR_FAULTS.index("swapped")]
        self._swapped = np.where(np.isfinite(measured.mass_flow_kg_s)[:, None], tonight, before)
        return [(loop, sensor) for loop, sensor in np.argwhere(self._swapped != before).tolist()]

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


def partners_of_strays(field: Field, night: NightTraces, strays: Bools) -> dict[tuple[int, int], str]:
    """Where two loops have the same sensor astray, the other loop, if both keep pace once they have changed places."""
    pairs = {int(sensor): np.flatnonzero(strays[:, sensor]) for sensor in np.flatnonzero(strays.sum(axis=0) == 2)}
    if not pairs:
        return {}
    temperature_c = night.temperature_c.copy()
    for sensor, loops in pairs.items():
        temperature_c[loops, sensor] = temperature_c[loops[::-1], sensor]
    struck = np.isin(field.subfield_index, field.subfield_index[np.concatenate(list(pairs.values()))])
    temperature_c[~struck] = np.nan  # which spares timing the other subfields again
    transit_kg = measure_night(field, replace(night, temperature_c=temperature_c)).transit_kg
    return {
        (int(loop), sensor): field.loops[other].name
        for sensor, loops in pairs.items()
        if np.isfinite(transit_kg[loops, sensor]).all()
        for loop, other in (loops, loops[::-1])
    }


def crossed_sensors(jumps_k: dict[LoopAndSensor, float]) -> Iterator[tuple[LoopAndSensor, LoopAndSensor]]:
    """Of one night's jumps, the pairs at the same place in their loops that cancel, each in both orders."""
    for (at, one_k), (other, other_k) in permutations(jumps_k.items(), 2):
        if at[1] == other[1] and abs(one_k + other_k) < CANCEL_WITHIN * abs(one_k - other_k):
            yield at, other
