"""The geometry of a solar field."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import pi

import numpy as np

from messages import Message
from tof.arrays import Bools, Floats, Ints, median
from tof.errors import InputError
from tof.fluids import Fluid

INLET = -1  # in place of a sensor's index: where the loop leaves the header, at 0 m


@dataclass(frozen=True)
class Pipe:
    """The tube that the fluid runs in."""

    inner_diameter_m: float
    outer_diameter_m: float
    wall_density_kg_m3: float
    wall_heat_capacity_j_kg_k: float
    extra_steel_percent: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.inner_diameter_m < self.outer_diameter_m:
            raise InputError(Message("outer_diameter_m must be larger than inner_diameter_m, and both above 0."))

    @property
    def bore_m2(self) -> float:
        return pi / 4 * self.inner_diameter_m**2

    @property
    def wall_j_m_k(self) -> float:
        steel_m2 = (pi / 4 * self.outer_diameter_m**2 - self.bore_m2) * (1 + self.extra_steel_percent / 100)
        return steel_m2 * self.wall_density_kg_m3 * self.wall_heat_capacity_j_kg_k


@dataclass(frozen=True)
class Sensor:
    """A sensor, `position_m` along the flow. One `in_header` is at the subfield's inlet, and counts as 0 m."""

    name: str
    tag: str
    position_m: float
    in_header: bool = False


@dataclass(frozen=True)
class Meter:
    """A flow meter, and the names of the loops whose flow passes it."""

    tag: str
    loops: tuple[str, ...]


@dataclass(frozen=True)
class Header:
    """The loops that draw from one header, and how far along it each is, from 0."""

    loops: Ints
    places: Ints


@dataclass(frozen=True)
class Loop:
    """Collectors in series. Each of `collectors_m` is a start and an end along the flow."""

    name: str
    subfield: str
    pipe: Pipe
    sensors: tuple[Sensor, ...]
    collectors_m: tuple[tuple[float, float], ...] = ()
    receiver_length_m: float = 4.06
    header_place: tuple[int, int] | None = None  # which header of its subfield, and how many loops along it
    make: str = ""  # of its tubes; empty for the plant's usual one
    focus_tags: tuple[str, ...] = ()  # one for each collector

    def __post_init__(self) -> None:
        positions_m = [sensor.position_m for sensor in self.sensors]
        if len(positions_m) < 2 or not np.all(np.diff(positions_m) > 0):
            raise InputError(
                Message(
                    "Loop {name} needs two sensors or more, each further along than the one before.", name=self.name
                )
            )

    @cached_property
    def stretches(self) -> dict[str, tuple[int, int]]:
        """Every pair of sensors, by the name of the stretch between them; and the stretch from the `INLET`."""
        pairs = [*combinations(range(len(self.sensors)), 2), *[(INLET, 0)] * self.has_inlet_span]
        return {self.span_name(*ends): ends for ends in pairs}

    @property
    def has_inlet_span(self) -> bool:
        """Whether receivers lie before the first sensor."""
        start_m = self.collectors_m[0][0] if self.collectors_m else 0.0
        return self.sensors[0].position_m > max(start_m, 0) + self.receiver_length_m

    def position_m(self, sensor: int) -> float:
        return 0.0 if sensor == INLET else self.sensors[sensor].position_m

    def receivers_in(self, start_m: float, end_m: float) -> int:
        """Of one collector."""
        return max(1, round((end_m - start_m) / self.receiver_length_m))

    @cached_property
    def receivers_m(self) -> Floats:
        """The middle of each."""
        edges_m = (np.linspace(*ends, 2 * self.receivers_in(*ends) + 1) for ends in self.collectors_m)
        return np.concatenate([[], *(edges[1::2] for edges in edges_m)])

    def overlap(self, one: str, other: str) -> bool:
        """Of two spans, by name. A span's name widens when the sensor between two dies."""
        if one not in self.stretches or other not in self.stretches:
            return one == other
        (start, end) = self.stretches[one]
        (other_start, other_end) = self.stretches[other]
        return start < other_end and other_start < end

    def span_name(self, first: int, last: int) -> str:
        return f"{'inlet' if first == INLET else self.sensors[first].name}-{self.sensors[last].name}"


@dataclass(frozen=True)
class Field:
    """All loops of a plant. Its arrays have a row for each loop; a loop with fewer sensors is padded with NaN."""

    loops: tuple[Loop, ...]
    fluid: Fluid
    flow_meter_u95_percent: float = 1.5
    meters: tuple[Meter, ...] = ()  # if there is none here, `NightTraces` may give each subfield's flow

    @cached_property
    def subfields(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(loop.subfield for loop in self.loops))

    @cached_property
    def subfield_index(self) -> Ints:
        return np.array([self.subfields.index(loop.subfield) for loop in self.loops])

    @cached_property
    def parts(self) -> tuple["Field", ...]:
        """Each subfield as a field of its own."""
        return tuple(
            replace(self, loops=tuple(loop for loop in self.loops if loop.subfield == name)) for name in self.subfields
        )

    def alone(self, loop: int) -> "Field":
        return replace(self, loops=(self.loops[loop],))

    @cached_property
    def positions_m(self) -> Floats:
        positions_m = np.full((len(self.loops), max(len(loop.sensors) for loop in self.loops)), np.nan)
        for row, loop in zip(positions_m, self.loops, strict=True):
            row[: len(loop.sensors)] = [sensor.position_m for sensor in loop.sensors]
        return positions_m

    @cached_property
    def padded_tags(self) -> list[str]:
        """In the order of `positions_m`, and empty where that has NaN."""
        most = self.positions_m.shape[1]
        return [tag for loop in self.loops for tag in [*(s.tag for s in loop.sensors), *[""] * most][:most]]

    @cached_property
    def last_sensor(self) -> Ints:
        return np.array([len(loop.sensors) - 1 for loop in self.loops])

    @cached_property
    def from_header(self) -> Bools:
        """The loops whose first sensor is their subfield's."""
        return np.array([loop.sensors[0].in_header for loop in self.loops])

    @cached_property
    def headers(self) -> list[Header]:
        """Those whose loops have a stated place."""
        members: dict[tuple[str, int], dict[int, int]] = {}
        for index, loop in enumerate(self.loops):
            if loop.header_place:
                members.setdefault((loop.subfield, loop.header_place[0]), {})[index] = loop.header_place[1]
        return [Header(np.array(list(one)), np.array(list(one.values()))) for one in members.values()]

    @cached_property
    def bore_m2(self) -> Floats:
        return np.array([loop.pipe.bore_m2 for loop in self.loops])

    @cached_property
    def wall_j_m_k(self) -> Floats:
        return np.array([loop.pipe.wall_j_m_k for loop in self.loops])

    def commonest_build(self, among: Bools) -> Bools:
        """Those of the loops `among` that have their sensors where most do."""
        build = np.unique(np.nan_to_num(self.positions_m), axis=0, return_inverse=True)[1].ravel()
        return np.asarray(among & (build == np.bincount(build[among]).argmax()))

    def subfield_medians(self, values: Floats) -> Floats:
        """Of `values`, which have a row for each loop: a row for each subfield."""
        return np.array([median(values[self.subfield_index == at]) for at in range(len(self.subfields))])

    def front_kg_m(self, temperature_c: Floats) -> Floats:
        """The mass that must enter a loop for a front to move a metre: ρ A + C_wall / cp. Loops on the first axis."""
        along = (-1,) + (1,) * (temperature_c.ndim - 1)
        wall_kg_m = self.wall_j_m_k.reshape(along) / self.fluid.heat_capacity_j_kg_k(temperature_c)
        return self.fluid.density_kg_m3(temperature_c) * self.bore_m2.reshape(along) + wall_kg_m

    def find_loop(self, name: str) -> int:
        if name.casefold() not in self._index:
            raise InputError(
                Message(
                    "There is no loop named {name!r}. Loops are named like {other_name}.",
                    name=name,
                    other_name=self.loops[0].name,
                )
            )
        return self._index[name.casefold()]

    @cached_property
    def _index(self) -> dict[str, int]:
        return {loop.name.casefold(): index for index, loop in reversed(list(enumerate(self.loops)))}

    @cached_property
    def by_name(self) -> dict[str, Loop]:
        return {loop.name: loop for loop in self.loops}

    def find_span(self, loop: str, span: str) -> tuple[int, tuple[int, int]]:
        """The loop's index, and those of the span's two sensors."""
        index = self.find_loop(loop)
        found = self.loops[index]
        for name in sorted(found.stretches, key=lambda name: name != span):
            if name.casefold() == span.casefold():
                return index, found.stretches[name]
        raise InputError(
            Message(
                "Loop {loop} has no span {span!r}. Name two of its sensors, such as {span_name}.",
                loop=loop,
                span=span,
                span_name=found.span_name(0, 1),
            )
        )

    def find_sensor(self, tag: str) -> tuple[int, int]:
        for index, loop in enumerate(self.loops):
            for place, sensor in enumerate(loop.sensors):
                if sensor.tag == tag:
                    return index, place
        raise InputError(
            Message(
                "No loop has a sensor tagged {tag!r}. Tags are like {other_tag}.",
                tag=tag,
                other_tag=self.loops[0].sensors[0].tag,
            )
        )
