"""A field laid out like Andasol III, with the flaws of a real one and whatever faults are planted in it."""

from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, get_args

import numpy as np

from service.simulator import thermal
from service.simulator.thermal import CELL_M, Array

SUBFIELDS = ("NW", "NE", "SE", "SW")
SENSORS = "ABCDE"
SENSORS_M = np.array([73.1, 223.3, 393.8, 544.0, 621.2])
COLLECTORS_M = ((0.0, 146.2), (150.2, 296.4), (320.7, 466.9), (471.0, 617.1))
_MIDDLES_M = (np.arange(155) + 0.5) * CELL_M
IS_RECEIVER = np.any([(start < _MIDDLES_M) & (end > _MIDDLES_M) for start, end in COLLECTORS_M], axis=0)
SPAN_OF_CELL = np.searchsorted(SENSORS_M, _MIDDLES_M) - 1
SPANS = ("A-B", "B-C", "C-D", "D-E", "inlet-A")  # so that -1 is the span before the first sensor
FIRST_NIGHT = date(2025, 9, 1)

# What looks like a loss and is none. The sizes below are assumptions, not measurements.
Hardship = Literal["pull", "transmitters", "polling", "valves", "edge_wind", "wet_lagging"]
HARDSHIPS: tuple[Hardship, ...] = get_args(Hardship)
Damage = Literal["air", "hydrogen", "getter", "broken"]


@dataclass(frozen=True)
class Fault:
    """Failed receivers. Days count from the first night; -1 is before it. A gas may take `growing_d` to seep in."""

    loop: int
    span: int
    receivers: int
    gas: Damage = "air"
    since: int = -1
    repaired: float = np.inf
    growing_d: float = 0.0

    def present(self, day: int) -> bool:
        return self.since <= day < self.repaired

    def apply(self, cells: Array, at: Any, day: float) -> None:
        grown = min((day - self.since + 1) / self.growing_d, 1.0) if self.growing_d else 1.0
        row = {"getter": thermal.GETTER, "broken": thermal.BARE}.get(self.gas, thermal.GAS)
        cells[row][at] = grown * thermal.GAS_W_M_K.get(self.gas.replace("getter", "hydrogen"), 1.0)


@dataclass(frozen=True)
class SensorFault:
    """`size` is in K, or K a day for a drift. A swap is with the next sensor; a replacement also changes the gain."""

    loop: int
    sensor: int
    fault: Literal["offset", "jump", "replaced", "drift", "frozen", "missing", "spikes", "swapped"]
    since: int = -1
    size: float = 0.0


class SimulatedField:
    """Change `faults`, `sensor_faults`, `flow_share` and `hardships` to plant what is to be found."""

    def __init__(self, seed: int, loops_per_subfield: int = 38, first_night: date = FIRST_NIGHT) -> None:
        self.seed, self.first_night = seed, first_night
        self.names = [f"{subfield}{number:02}" for subfield in SUBFIELDS for number in range(1, loops_per_subfield + 1)]
        self.loops_per_row = -(-loops_per_subfield // 2)
        self.faults: list[Fault] = []
        self.sensor_faults: list[SensorFault] = []
        self.hardships: set[Hardship] = set()
        random, loops = np.random.default_rng(seed), len(self.names)
        shape = (loops, len(SENSORS))
        self.flow_share = random.normal(1, 0.06, loops).clip(0.8, 1.2)
        self.meter_gain = random.normal(1, 0.005, len(SUBFIELDS))
        self.sensors_m = SENSORS_M + random.normal(0, 0.6, shape).clip(-2, 2)
        self._lag_s, self._polled_late_s = random.uniform(4, 12, shape), random.uniform(0, 12, shape)
        self._offset_k, self._gain = random.normal(0, 0.2, shape).clip(-0.6, 0.6), random.normal(0, 0.0008, shape)
        self._walk_k = random.normal(0, 0.03, (2, *shape))
        self._pull = np.where(random.random(shape) < 0.02, 0.005, random.lognormal(np.log(0.001), 0.4, shape))
        self._per_air_k = random.normal(0, 0.008, shape)

        # Along a header the flow dwindles, so each stretch cools the oil more than the last, and no two alike.
        self._place = np.tile(np.arange(loops_per_subfield) % self.loops_per_row, len(SUBFIELDS))
        beyond = self.loops_per_row - np.arange(self.loops_per_row)
        stretches = random.lognormal(0, 0.35, (2, len(SUBFIELDS), self.loops_per_row))
        at = (np.repeat(np.arange(len(SUBFIELDS)), loops_per_subfield), self._place)
        self.header_kg = 40 + np.cumsum(stretches[0] ** 0.3 * 65 / beyond**0.5, axis=1)[at]  # for each kg/s a loop
        self.header_kg_s = np.cumsum(stretches[1] * 0.0016 / beyond**0.7, axis=1)[at]  # conductance over cp, likewise

        self._cells = np.zeros((thermal.ROWS, loops, len(_MIDDLES_M)))
        batches = random.normal(1, 0.03, (loops, 6))[:, SPAN_OF_CELL + 1]
        self._cells[thermal.COATING] = IS_RECEIVER * batches * random.normal(1, 0.08, batches.shape)
        self._cells[thermal.FITTINGS] = np.where(IS_RECEIVER, 0.055, 0.35) * random.normal(1, 0.04, (loops, 1))
        self._cells[thermal.WALL] = thermal.TUBE_J_M_K * np.where(IS_RECEIVER, 1.08, 1.7)
        self._cells[thermal.WIND] = 1.0

    def tag(self, loop: int, sensor: int) -> str:
        return f"{self.names[loop]}_T{SENSORS[sensor]}"

    @property
    def lag_s(self) -> Array:
        return self._lag_s + self._polled_late_s * ("polling" in self.hardships)

    def shares(self, day: int) -> Array:
        random, valves = np.random.default_rng([self.seed, day, 5]), "valves" in self.hardships
        share = self.flow_share * random.normal(1, 0.02 if valves else 0.004, len(self.names))
        resets = np.random.default_rng([self.seed, 6])  # each valve about once a year
        when, by = resets.exponential(365, (4, len(share))).cumsum(axis=0), resets.normal(0, 0.12, (4, len(share)))
        last = (when <= day).sum(axis=0) * valves
        return np.asarray(share * np.exp(np.where(last, by[last - 1, np.arange(len(share))], 0)))

    def cells(self, day: int) -> Array:
        """The properties of every cell on that day, (rows, loops, cells)."""
        cells, random = self._cells.copy(), np.random.default_rng([self.seed, day, 8])
        failed = ~np.tile(IS_RECEIVER, (len(self.names), 1))
        for fault in (fault for fault in self.faults if fault.present(day)):
            sound = np.roll(np.flatnonzero(~failed[fault.loop] & (fault.span == SPAN_OF_CELL)), -3)
            failed[at := (fault.loop, sound[: fault.receivers])] = True
            fault.apply(cells, at, day)
        cells[thermal.WIND] = random.lognormal(0, 0.15, (len(self.names), 6))[:, SPAN_OF_CELL + 1]
        if "edge_wind" in self.hardships:
            windward = self._place == random.choice([0, self.loops_per_row - 1])
            cells[thermal.WIND] *= np.where(windward, 1.3, 0.65)[:, None]
        if "wet_lagging" in self.hardships:
            rained = [np.random.default_rng([self.seed, max(day + 2 - ago, 0), 9]).random() < 0.1 for ago in (0, 1)]
            leaky = np.random.default_rng([self.seed, 10]).exponential(0.4, (len(self.names), 6))[:, SPAN_OF_CELL + 1]
            cells[thermal.FITTINGS] *= 1 + max(rained[0], 0.4 * rained[1]) * leaky * ~IS_RECEIVER
        return cells

    def excess_w(self, fault: Fault, day: float = np.inf) -> float:
        """With the fluid at 200 °C, air at 15 °C and wind at 2 m/s."""
        pair = np.zeros((thermal.ROWS, 2))
        pair[[thermal.COATING, thermal.WIND]] = 1
        fault.apply(pair, 1, day)
        return fault.receivers * float(np.diff(thermal.steady_loss_w(pair, 200.0, 15.0, 2.0))[0])

    def readings_c(self, day: int, oil_c: Array, flow_kg_s: Array, air_c: Array, wind_m_s: Array) -> Array:
        """What the sensors make of `oil_c` (loops, sensors, times), noise apart."""
        offset_k, gain = self._calibration(day)
        read_c = oil_c * (1 + gain[..., None]) + offset_k[..., None]
        if "pull" in self.hardships:
            exposed = (np.maximum(flow_kg_s, 0.3) / 2) ** -0.5 * (0.85 + 0.1 * wind_m_s**0.6)
            read_c -= self._pull[..., None] * exposed[:, None, :] * (oil_c - air_c)
        if "transmitters" in self.hardships:
            read_c += self._per_air_k[..., None] * (air_c - 20)
        return np.asarray(read_c)

    def _calibration(self, day: int) -> tuple[Array, Array]:
        """Each sensor's offset in K at 0 °C, and its gain error. Offsets wander by season and by night."""
        season, random = 2 * np.pi * day / 365, np.random.default_rng([self.seed, day, 1])
        offset_k = self._offset_k + self._walk_k[0] * np.sin(season) + self._walk_k[1] * np.cos(2.7 * season)
        offset_k, gain = offset_k + random.normal(0, 0.008, offset_k.shape), self._gain.copy()
        for fault in self.sensor_faults:
            if fault.since <= day:
                offset_k[fault.loop, fault.sensor] += fault.size * (day - fault.since if fault.fault == "drift" else 1)
                gain[fault.loop, fault.sensor] *= -1 if fault.fault == "replaced" else 1
        return offset_k, gain
