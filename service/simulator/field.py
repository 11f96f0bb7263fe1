"""A simulated field, with the flaws of a real one and whatever faults are planted in it."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, Literal, get_args

import numpy as np

from service.simulator import thermal
from service.simulator.layout import Layout
from service.simulator.optics import Optics
from service.simulator.sizes import Sizes
from service.simulator.thermal import Array
from service.simulator.years import YEAR_D, Years

FIRST_NIGHT = date(2025, 9, 1)

# What looks like a loss and is none. `Sizes` says how large each is.
Hardship = Literal["pull", "transmitters", "polling", "valves", "edge_wind", "wet_lagging", "washing"]
HARDSHIPS: tuple[Hardship, ...] = get_args(Hardship)
Damage = Literal["air", "hydrogen", "getter", "broken", "argon"]


@dataclass(frozen=True)
class Fault:
    """Failed receivers. Days count from the first night; -1 is before it. A gas may take `growing_d` to seep in.

    A coating that air has reached may oxidise, and then emits four times as much after `oxidising_d`.
    """

    loop: int
    span: int
    receivers: int
    gas: Damage = "air"
    since: int = -1
    repaired: float = np.inf
    growing_d: float = 0.0
    oxidising_d: float = np.inf

    def present(self, day: int) -> bool:
        return self.since <= day < self.repaired

    def apply(self, cells: Array, at: Any, day: float) -> None:
        grown = min((day - self.since + 1) / self.growing_d, 1.0) if self.growing_d else 1.0
        row = {"getter": thermal.GETTER, "broken": thermal.BARE}.get(self.gas, thermal.GAS)
        cells[row][at] = grown * thermal.GAS_W_M_K.get(self.gas.replace("getter", "hydrogen"), 1.0)
        if self.oxidising_d < np.inf:
            cells[thermal.COATING][at] *= 1 + 3 * min((day - self.since) / self.oxidising_d, 1.0)


@dataclass(frozen=True)
class SensorFault:
    """`size` is in K, or K a day for a drift. A swap is with the next sensor; a replacement also changes the gain."""

    loop: int
    sensor: int
    fault: Literal["offset", "jump", "replaced", "drift", "frozen", "missing", "spikes", "swapped"]
    since: int = -1
    size: float = 0.0


class SimulatedField:
    """Change `faults`, `sensor_faults`, `flow_share`, `closed` and `hardships` to plant what is to be found."""

    def __init__(
        self,
        seed: int,
        loops_per_subfield: int = 38,
        first_night: date = FIRST_NIGHT,
        layout: Layout | None = None,
        sizes: Sizes | None = None,
        years: Years | None = None,
    ) -> None:
        """Without `years`, every night is of one season, and nothing ages."""
        self.seed, self.first_night, self.years = seed, first_night, years
        self.layout, self.sizes = layout, sizes = layout or Layout(), sizes or Sizes()
        self.names = [f"{name}{number:02}" for name in layout.subfields for number in range(1, loops_per_subfield + 1)]
        self.loops_per_row = -(-loops_per_subfield // 2)
        self.faults: list[Fault] = []
        self.sensor_faults: list[SensorFault] = []
        self.closed: dict[int, range] = {}  # the days on which a loop's valve is shut
        self.optics: Optics | None = None  # without it, all mirrors are alike and clean
        self.hardships: set[Hardship] = set()
        self._place = np.tile(np.arange(loops_per_subfield) % self.loops_per_row, len(layout.subfields))
        self.other_make = self._place >= self.loops_per_row * (1 - layout.other_make_share)
        random = np.random.default_rng(seed)
        self.flow_share = random.normal(1, sizes.share, len(self.names)).clip(0.6, 1.4)
        self.meter_gain = random.normal(1, sizes.meter, len(layout.subfields))
        self._draw_sensors(random)
        self._draw_headers(random)
        self._cells = self._intact_cells(random)

    def _draw_sensors(self, random: np.random.Generator) -> None:
        sizes, shape = self.sizes, (len(self.names), len(self.layout.sensors_m))
        self.sensors_m = list(self.layout.sensors_m.values()) + random.normal(0, sizes.misplaced_m, shape).clip(-3, 3)
        self._lag_s, self._polled_late_s = sizes.lag_s * random.uniform(0.5, 1.5, shape), random.uniform(0, 12, shape)
        self._offset_k = sizes.offset_k * random.normal(0, 1, shape).clip(-3, 3)
        self._gain, self._walk_k = random.normal(0, sizes.gain, shape), random.normal(0, sizes.seasonal_k, (2, *shape))
        self._pull = sizes.pull * np.where(
            random.random(shape) < sizes.far_pulled_share, 5, random.lognormal(0, 0.4, shape)
        )
        self._per_air_k = random.normal(0, sizes.per_air_k, shape)

    def _draw_headers(self, random: np.random.Generator) -> None:
        """Along a header the flow dwindles, so each stretch cools the oil more than the last, and no two alike."""
        sizes, subfields = self.sizes, len(self.layout.subfields)
        beyond = self.loops_per_row - np.arange(self.loops_per_row)
        stretches = random.lognormal(0, sizes.header_lumps, (2, subfields, self.loops_per_row))
        at = (np.arange(subfields).repeat(len(self.names) // subfields), self._place)
        # Both are for each kg/s a loop; the second is a conductance over the heat capacity.
        self.header_kg = 40 + sizes.header_delay * np.cumsum(stretches[0] ** 0.3 * 65 / beyond**0.5, axis=1)[at]
        taper = self.years.header_taper if self.years else 0.7
        self.header_kg_s = sizes.header_loss * np.cumsum(stretches[1] * 0.0016 / beyond**taper, axis=1)[at]

    def _intact_cells(self, random: np.random.Generator) -> Array:
        sizes, loops, is_receiver = self.sizes, len(self.names), self.layout.is_receiver
        cells = np.zeros((thermal.ROWS, loops, self.layout.cells))
        batches = self._by_span(random.normal(1, sizes.coating, self._spans_shape)) * (0.95 + sizes.coating_ageing)
        cells[thermal.COATING] = is_receiver * batches * random.normal(1, 0.08, batches.shape)
        cells[thermal.FITTINGS] = np.where(is_receiver, sizes.fittings_w_m_k, 0.35) * random.normal(
            1, sizes.fittings, (loops, 1)
        )
        cells[thermal.FITTINGS] *= self._by_span(random.lognormal(0, sizes.span_fittings, self._spans_shape))
        cells[thermal.COATING, self.other_make] *= random.choice([0.7, 0.8, 1.25, 1.4])
        cells[thermal.WALL] = thermal.TUBE_J_M_K * np.where(is_receiver, 1 + sizes.joints_steel, 1.7)
        cells[thermal.WIND], cells[thermal.GETTER_C], cells[thermal.GETTER_K] = (
            1.0,
            sizes.getter_c,
            sizes.getter_width_k,
        )
        return cells

    @property
    def _spans_shape(self) -> tuple[int, int]:
        return len(self.names), len(self.layout.sensors_m) + 1

    def _by_span(self, values: Array) -> Array:
        return values[:, self.layout.span_of_cell + 1]

    def tag(self, loop: int, sensor: int) -> str:
        return f"{self.names[loop]}_T{list(self.layout.sensors_m)[sensor]}"

    @property
    def lag_s(self) -> Array:
        return self._lag_s + self._polled_late_s * ("polling" in self.hardships)

    def shares(self, day: int) -> Array:
        random, valves = np.random.default_rng([self.seed, day, 5]), "valves" in self.hardships
        share = self.flow_share * random.normal(1, self.sizes.nightly_share if valves else 0.004, len(self.names))
        resets = np.random.default_rng([self.seed, 6])  # each valve about once a year
        when, by = resets.exponential(365, (4, len(share))).cumsum(axis=0), resets.normal(0, 0.12, (4, len(share)))
        last = (when <= day).sum(axis=0) * valves
        share[[loop for loop, days in self.closed.items() if day in days]] = 0
        return np.asarray(share * np.exp(np.where(last, by[last - 1, np.arange(len(share))], 0)))

    def cells(self, day: int) -> Array:
        """The properties of every cell on that day, (rows, loops, cells)."""
        cells, random = self._cells.copy(), np.random.default_rng([self.seed, day, 8])
        failed = ~np.tile(self.layout.is_receiver > 0, (len(self.names), 1))
        for fault in (fault for fault in self.faults if fault.present(day)):
            sound = np.roll(np.flatnonzero(~failed[fault.loop] & (fault.span == self.layout.span_of_cell)), -3)
            failed[at := (fault.loop, sound[: fault.receivers])] = True
            fault.apply(cells, at, day)
        cells[thermal.WIND] = self._by_span(random.lognormal(0, self.sizes.local_wind, self._spans_shape))
        if "edge_wind" in self.hardships:
            windward = self._place == random.choice([0, self.loops_per_row - 1])
            if self.years:
                from_edge = self._place if self.years.wind_from_first_row(day) else self.loops_per_row - 1 - self._place
                windward = from_edge < 2
            cells[thermal.WIND] *= np.where(windward, 1.3, 1 / (1 + self.sizes.shelter))[:, None]
        if "wet_lagging" in self.hardships:
            rained = [np.random.default_rng([self.seed, max(day + 2 - ago, 0), 9]).random() < 0.1 for ago in (0, 1)]
            leaky = self._by_span(
                np.random.default_rng([self.seed, 10]).exponential(self.sizes.wet_lagging, self._spans_shape)
            )
            wet = (
                self.years.wetness(self.first_night + timedelta(day), day)
                if self.years
                else max(rained[0], 0.4 * rained[1])
            )
            cells[thermal.FITTINGS] *= 1 + wet * leaky * (1 - self.layout.is_receiver)
        if self.years:
            pace = self._by_span(np.random.default_rng([self.seed, 22]).lognormal(0, 0.5, self._spans_shape))
            cells[thermal.COATING] *= 1 + self.years.ageing_a_year * pace * day / YEAR_D
        return cells

    def washed(self, day: int, time_s: Array) -> Array:
        """(loops, times): 1 while a loop's tubes are wet. A truck washes nine loops a night, one after another."""
        turn = (np.arange(len(self.names)) - 9 * day) % max(len(self.names), 27)
        since_s = time_s - 3600 - 2700 * turn[:, None]
        return np.asarray(((since_s > 0) & (since_s < 2700) & (turn < 9)[:, None]) * float("washing" in self.hardships))

    def excess_w(self, fault: Fault, day: float = np.inf, fluid_c: float = 200.0) -> float:
        """With the air at 15 °C and wind at 2 m/s."""
        pair = np.zeros((thermal.ROWS, 2))
        pair[[thermal.COATING, thermal.WIND]] = 1
        pair[thermal.GETTER_C], pair[thermal.GETTER_K] = self.sizes.getter_c, self.sizes.getter_width_k
        fault.apply(pair, 1, day)
        return fault.receivers * float(np.diff(thermal.steady_loss_w(pair, fluid_c, 15.0, 2.0))[0])

    def readings_c(self, day: int, oil_c: Array, flow_kg_s: Array, air_c: Array, wind_m_s: Array) -> Array:
        """What the sensors make of `oil_c` (loops, sensors, times), noise apart."""
        offset_k, gain = self._calibration(day)
        read_c = oil_c * (1 + gain[..., None]) + offset_k[..., None]
        if "pull" in self.hardships:
            exposed = (np.maximum(flow_kg_s, 0.3) / 2) ** -0.5 * (0.85 + self.sizes.draught * wind_m_s**0.6)
            read_c -= self._pull[..., None] * exposed[:, None, :] * (oil_c - air_c)
        if "transmitters" in self.hardships:
            read_c += self._per_air_k[..., None] * (air_c - 20)
        return np.asarray(read_c)

    def _calibration(self, day: int) -> tuple[Array, Array]:
        """Each sensor's offset in K at 0 °C, and its gain error. Offsets wander by season and by night."""
        season, random = 2 * np.pi * day / 365, np.random.default_rng([self.seed, day, 1])
        offset_k = self._offset_k + self._walk_k[0] * np.sin(season) + self._walk_k[1] * np.cos(2.7 * season)
        offset_k, gain = offset_k + random.normal(0, self.sizes.nightly_k, offset_k.shape), self._gain.copy()
        for fault in self.sensor_faults:
            if fault.since <= day:
                offset_k[fault.loop, fault.sensor] += fault.size * (day - fault.since if fault.fault == "drift" else 1)
                gain[fault.loop, fault.sensor] *= -1 if fault.fault == "replaced" else 1
        return offset_k, gain
