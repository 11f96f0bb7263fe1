"""A simulated field: how it is built, its flaws, its wear and the faults that are planted in it."""

from dataclasses import dataclass, fields, replace
from datetime import date, timedelta
from functools import cached_property
from string import ascii_uppercase
from typing import Any, Literal, get_args

import numpy as np

from service.simulator import thermal
from service.simulator.operation import HOUR_S, NightKind, NightOperation, wander
from service.simulator.optics import Optics
from service.simulator.thermal import CELL_M, Array, Indices

# How large each flaw of a simulated plant is. All are assumptions, and none is taken from the estimator.

WIDEST = 3.0  # a drawn size lies between this many times less and this many times more than the usual one


@dataclass(frozen=True)
class Sizes:
    """Standard deviations from one sensor, span or loop to the next, unless a comment says otherwise."""

    offset_k: float = 0.2
    gain: float = 0.0008
    pull: float = 0.001  # the median share of the difference by which a sensor reads toward the air
    far_pulled_share: float = 0.02  # of the sensors, which are pulled five times as far
    draught: float = 0.1  # how much more the wind pulls
    per_air_k: float = 0.008  # of a transmitter
    lag_s: float = 8.0  # the mean
    misplaced_m: float = 0.6
    noise_k: float = 0.03  # of a scan
    wander_k: float = 0.012  # within a night
    nightly_k: float = 0.008
    seasonal_k: float = 0.03
    sensor_faults: float = 1.0  # how often sensors jump and drift, against the usual
    coating: float = 0.03  # of a span's emittance
    coating_ageing: float = 0.05  # the share by which all emit more than new ones
    fittings: float = 0.04  # of a loop's
    span_fittings: float = 0.06  # and of a span's
    fittings_w_m_k: float = 0.055  # the mean, along the receivers
    joints_steel: float = 0.08  # the share by which the steel exceeds the tube's
    share: float = 0.06
    nightly_share: float = 0.02
    meter: float = 0.005
    header_delay: float = 1.0  # against the usual
    header_loss: float = 1.0
    header_lumps: float = 0.35
    local_wind: float = 0.15
    shelter: float = 0.54  # the inner rows have the mast's wind over one more than this
    wet_lagging: float = 0.4  # the mean share by which wet lagging loses more
    air_tubes: float = 1.0  # how many have failed, against the field's age
    broken_tubes: float = 1.0
    hydrogen_tubes: float = 1.0
    new_faults: float = 1.0
    spill: float = 0.004  # the mean share of its light that a collector out of focus still gives its tubes
    getter_c: float = 290.0  # where a getter has given back half of its hydrogen
    getter_width_k: float = 20.0

    @classmethod
    def drawn(cls, seed: int) -> "Sizes":
        """Each on its own, evenly in its logarithm. The getter's law is not known, so its range is wide too."""
        random = np.random.default_rng([seed, 13])
        usual = cls()
        sizes = {part.name: getattr(usual, part.name) * WIDEST ** random.uniform(-1, 1) for part in fields(cls)}
        return cls(**sizes | {"getter_c": random.uniform(250, 340)})


# How a simulated plant is built and instrumented. The default is like Andasol III.

CROSS_OVER_CELLS = 6


@dataclass(frozen=True)
class Layout:
    subfields: tuple[str, ...] = ("NW", "NE", "SE", "SW")
    collectors: int = 4
    receivers: int = 36  # in each collector
    sensors: Literal["each_and_outlet", "each", "outlet"] = "each_and_outlet"  # "each" is at a collector's middle
    meters: Literal["subfield", "field", "loop"] = "subfield"
    salt: bool = False
    other_make_share: float = 0.0  # of the loops, at the far end of each row
    focus_tags: bool = False
    stations: int = 1

    @cached_property
    def _first_cells(self) -> Indices:
        """Of each collector. One cell of lagged pipe follows each, and a cross-over the first half."""
        number = np.arange(self.collectors)
        return number * (self.receivers + 1) + (CROSS_OVER_CELLS - 1) * (number >= self.collectors / 2)

    @property
    def cells(self) -> int:
        return int(self._first_cells[-1]) + self.receivers + 3

    @cached_property
    def collector_of_cell(self) -> Indices:
        """-1 for lagged pipe."""
        offset = np.arange(self.cells)[:, None] - self._first_cells
        inside = (offset >= 0) & (offset < self.receivers)
        return np.where(inside.any(axis=1), inside.argmax(axis=1), -1)

    @property
    def is_receiver(self) -> Array:
        return np.asarray(self.collector_of_cell >= 0)

    @property
    def collectors_m(self) -> list[list[float]]:
        return [[round(at * CELL_M, 1), round((at + self.receivers) * CELL_M, 1)] for at in self._first_cells.tolist()]

    @cached_property
    def sensors_m(self) -> dict[str, float]:
        middles = (self._first_cells + self.receivers / 2).tolist()
        outlet = self.cells - 2
        cells = {"each_and_outlet": [*middles, outlet], "each": middles, "outlet": [outlet]}[self.sensors]
        names = ["OUT"] if self.sensors == "outlet" else ascii_uppercase
        return {name: round(cell * CELL_M, 1) for name, cell in zip(names, cells, strict=False)}

    @cached_property
    def span_of_cell(self) -> Indices:
        """-1 before the first sensor."""
        return np.searchsorted(list(self.sensors_m.values()), (np.arange(self.cells) + 0.5) * CELL_M) - 1

    @cached_property
    def spans(self) -> tuple[str, ...]:
        """The one before the first sensor comes last, so that -1 names it."""
        names = list(self.sensors_m)
        return *(f"{names[at]}-{name}" for at, name in enumerate(names[1:])), f"inlet-{names[0]}"

    @cached_property
    def receivers_in_span(self) -> dict[int, int]:
        spans = [*range(len(self.sensors_m) - 1), -1]
        return {span: int((self.is_receiver * (self.span_of_cell == span)).sum()) for span in spans}


# What only years bring, and what differs from plant to plant in the way it is built and run. All are assumptions.

COLDEST_DAY, YEAR_D = 10, 365
FORGOTTEN_D = 20  # rain that long ago has dried


@dataclass(frozen=True)
class Years:
    seed: int
    winter_cooling: float  # the share of the oil's lift that a usual winter night lacks
    usual_flow: float  # against Aste 1B's
    flow_swing: float  # how far the flow wanders within a night, in its logarithm
    header_taper: float  # the power of the dwindling flow by which a stretch of header cools the oil more
    header_power: float  # its loss grows with this power of the lift,
    header_wind: float  # and by this share for each (m/s)^0.6
    ageing_a_year: float  # the median share by which a span's coatings emit more
    drying_d: float
    wind_spell_d: float  # for which the wind comes from one side

    @classmethod
    def drawn(cls, seed: int) -> "Years":
        ranges = ((0.1, 0.4), (0.75, 1.4), (0.0, 0.35), (0.2, 1.1), (1, 1.6), (0, 0.2), (0.005, 0.04), (1, 5), (1, 6))
        return cls(seed, *np.random.default_rng([seed, 17]).uniform(*np.transpose(ranges)).tolist())

    def _spell(self, purpose: int, day: float, length_d: float) -> float:
        """A standard normal that keeps its value for about this long."""
        knot, part = divmod(day / length_d + 100, 1)
        before, after = (np.random.default_rng([self.seed, purpose, int(knot) + at]).normal() for at in (0, 1))
        return float(((1 - part) * before + part * after) / np.hypot(1 - part, part))

    def in_season(self, night: date, day: int, usual: NightOperation, salt: bool) -> NightOperation:
        """Winter and dull weeks leave the oil cooler, down to about 80 °C."""
        winter = _winter(night)
        warmth = 1 - self.winter_cooling * winter - 0.2 * (0.3 + winter) * max(self._spell(18, day, 5) - 0.3, 0)
        swing = wander(np.random.default_rng([self.seed, day, 19]), self.flow_swing, 3 * HOUR_S, usual.time_s)
        return replace(
            usual,
            supply_c=usual.supply_c if salt else 20 + (usual.supply_c - 20) * max(warmth, 0.38),
            flow_kg_s=usual.flow_kg_s * self.usual_flow * np.exp(swing),
        )

    def wetness(self, night: date, day: int) -> float:
        """1 in the night after rain, which comes in spells and most in winter."""
        rained = [self._spell(20, day - ago, 3) > 1.7 - _winter(night) for ago in range(FORGOTTEN_D)]
        return float((np.array(rained) * np.exp(-np.arange(FORGOTTEN_D) / self.drying_d)).max())

    def wind_from_first_row(self, day: int) -> bool:
        return self._spell(21, day, self.wind_spell_d) > 0

    def header_loss(self, operation: NightOperation) -> Array:
        """Over that of a plain conductance."""
        lift = np.maximum(operation.supply_c - operation.air_c, 1) / 185
        return np.asarray(lift ** (self.header_power - 1) * (1 + self.header_wind * (operation.wind_m_s**0.6 - 1.5)))


def _winter(night: date) -> float:
    return float(1 + np.cos(2 * np.pi * (night.timetuple().tm_yday - COLDEST_DAY) / YEAR_D)) / 2


# A simulated field, with the flaws of a real one and whatever faults are planted in it.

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
class PlantedSensorFault:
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
        self.seed = seed
        self.first_night = first_night
        self.years = years
        self.layout, self.sizes = layout, sizes = layout or Layout(), sizes or Sizes()
        self.names = [f"{name}{number:02}" for name in layout.subfields for number in range(1, loops_per_subfield + 1)]
        self.loops_per_row = -(-loops_per_subfield // 2)
        self.faults: list[Fault] = []
        self.sensor_faults: list[PlantedSensorFault] = []
        self.closed: dict[int, range] = {}  # the days on which a loop's valve is shut
        self.nights: dict[int, NightKind] = {}  # the days whose night is not left to chance
        self.rainy_days: list[int] = []  # on which rain gets into the lagging of every span's joints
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
        sizes = self.sizes
        shape = (len(self.names), len(self.layout.sensors_m))
        self.sensors_m = list(self.layout.sensors_m.values()) + random.normal(0, sizes.misplaced_m, shape).clip(-3, 3)
        self._lag_s = sizes.lag_s * random.uniform(0.5, 1.5, shape)
        self._polled_late_s = random.uniform(0, 12, shape)
        self._offset_k = sizes.offset_k * random.normal(0, 1, shape).clip(-3, 3)
        self._gain = random.normal(0, sizes.gain, shape)
        self._walk_k = random.normal(0, sizes.seasonal_k, (2, *shape))
        self._pull = sizes.pull * np.where(
            random.random(shape) < sizes.far_pulled_share, 5, random.lognormal(0, 0.4, shape)
        )
        self._per_air_k = random.normal(0, sizes.per_air_k, shape)

    def _draw_headers(self, random: np.random.Generator) -> None:
        """Along a header the flow dwindles, so each stretch cools the oil more than the last, and no two alike."""
        sizes = self.sizes
        subfields = len(self.layout.subfields)
        beyond = self.loops_per_row - np.arange(self.loops_per_row)
        stretches = random.lognormal(0, sizes.header_lumps, (2, subfields, self.loops_per_row))
        at = (np.arange(subfields).repeat(len(self.names) // subfields), self._place)
        # Both are for each kg/s a loop; the second is a conductance over the heat capacity.
        self.header_kg = 40 + sizes.header_delay * np.cumsum(stretches[0] ** 0.3 * 65 / beyond**0.5, axis=1)[at]
        taper = self.years.header_taper if self.years else 0.7
        self.header_kg_s = sizes.header_loss * np.cumsum(stretches[1] * 0.0016 / beyond**taper, axis=1)[at]

    def _intact_cells(self, random: np.random.Generator) -> Array:
        sizes = self.sizes
        loops = len(self.names)
        is_receiver = self.layout.is_receiver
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
        random = np.random.default_rng([self.seed, day, 5])
        valves = "valves" in self.hardships
        share = self.flow_share * random.normal(1, self.sizes.nightly_share if valves else 0.004, len(self.names))
        resets = np.random.default_rng([self.seed, 6])  # each valve about once a year
        when = resets.exponential(365, (4, len(share))).cumsum(axis=0)
        by = resets.normal(0, 0.12, (4, len(share)))
        last = (when <= day).sum(axis=0) * valves
        share[[loop for loop, days in self.closed.items() if day in days]] = 0
        return np.asarray(share * np.exp(np.where(last, by[last - 1, np.arange(len(share))], 0)))

    def cells(self, day: int) -> Array:
        """The properties of every cell on that day, (rows, loops, cells)."""
        cells = self._cells.copy()
        random = np.random.default_rng([self.seed, day, 8])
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
        if days_since_rain := [day - wet_day for wet_day in self.rainy_days if wet_day <= day]:
            leaks = np.random.default_rng([self.seed, 24]).lognormal(
                np.log(self.sizes.wet_lagging / 6), 1, self._spans_shape
            )
            soaked = np.exp(-min(days_since_rain) / 1.3) * random.lognormal(0, 0.25, self._spans_shape)
            cells[thermal.FITTINGS] *= 1 + self._by_span(soaked * leaks) * np.where(self.layout.is_receiver, 1, 2)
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
        season = 2 * np.pi * day / 365
        random = np.random.default_rng([self.seed, day, 1])
        offset_k = self._offset_k + self._walk_k[0] * np.sin(season) + self._walk_k[1] * np.cos(2.7 * season)
        offset_k = offset_k + random.normal(0, self.sizes.nightly_k, offset_k.shape)
        gain = self._gain.copy()
        for fault in self.sensor_faults:
            if fault.since <= day:
                offset_k[fault.loop, fault.sensor] += fault.size * (day - fault.since if fault.fault == "drift" else 1)
                gain[fault.loop, fault.sensor] *= -1 if fault.fault == "replaced" else 1
        return offset_k, gain


# The failed tubes that years of service leave in a field.

Age = Literal["new", "worn", "old"]
# Shares of all tubes. Worn: Aste 1B after four years. Old: SAM's defaults, and hydrogen at the hot end.
FAILED: dict[Age, dict[Damage, float]] = {
    "new": {},
    "worn": {"air": 1 / 144, "broken": 20 / 17280},
    "old": {"air": 0.01, "broken": 0.005},
}
HYDROGEN_LOOPS, HYDROGEN_TUBES = 0.5, 2.5  # in an old field: the share of loops, and the mean count in each hot span


def old_faults(field: SimulatedField, age: Age) -> list[Fault]:
    random = np.random.default_rng([field.seed, 11])
    faults = []
    times = {"air": field.sizes.air_tubes, "broken": field.sizes.broken_tubes}
    hot_from = len(field.layout.spans) // 2
    for loop in range(len(field.names)):
        hydrogen = age == "old" and random.random() < HYDROGEN_LOOPS
        for span, receivers in field.layout.receivers_in_span.items():
            counts: dict[Damage, int] = {
                kind: random.binomial(receivers, share * times[kind]) for kind, share in FAILED[age].items()
            }
            counts["hydrogen"] = random.poisson(HYDROGEN_TUBES * field.sizes.hydrogen_tubes * receivers / 36) * (
                hydrogen and span >= hot_from
            )
            faults += [Fault(loop, span, int(count), kind) for kind, count in counts.items() if count]
    return faults


def gettered_faults(field: SimulatedField, share: float) -> list[Fault]:
    """Hydrogen that getters hold while they are cool: dozens of tubes at the hot end of this share of the loops."""
    random = np.random.default_rng([field.seed, 14])
    spans = len(field.layout.spans) - 1
    return [
        Fault(loop, span, count, "getter")
        for loop in np.flatnonzero(random.random(len(field.names)) < share).tolist()
        for span in (spans - 2, spans - 1)
        if (count := int(field.layout.receivers_in_span[span] * random.uniform(0, 0.8)))
    ]


def hail_faults(field: SimulatedField, day: int) -> list[Fault]:
    """One storm breaks glass in the far third of the first subfield."""
    random = np.random.default_rng([field.seed, 15])
    loops = len(field.names) // len(field.layout.subfields)
    return [
        Fault(loop, span, count, "broken", day)
        for loop in range(loops)
        for span, receivers in field.layout.receivers_in_span.items()
        if loop % field.loops_per_row >= field.loops_per_row * 2 / 3 and (count := random.binomial(receivers, 0.04))
    ]
