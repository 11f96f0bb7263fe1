"""What the field would lose with every receiver intact, by the receiver model; and which loops can be compared."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from heatloss.night.balance import REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S
from heatloss.receiver import Annulus, Receiver, Surroundings, Tube
from tof.arrays import Bools, Floats, Ints, mean
from tof.field import Field

REFERENCE_FLUID_C = 200.0
REFERENCE_LIFT_K = REFERENCE_FLUID_C - REFERENCE_AMBIENT_C  # "lift" is the temperature above ambient
REFERENCE = Surroundings.outdoors(REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S)
JOINT_M = 0.2  # of lagged pipe that takes in as much rain as one receiver's joint; assumed
FITTINGS_W_M_K = 0.08  # brackets, bellows, joints and insulated pipe; assumed, and corrected by each hour's level
SMALLEST_FAULT = 0.5  # of one air-filled receiver; a change below this is no failed tube
FEWEST_LOOPS = 6  # in a comparison; with fewer, two faulty loops could pass for the norm


@dataclass(frozen=True)
class TubeLosses:
    """Of one make at reference conditions: an intact tube's loss a metre, and what one failed tube adds to it."""

    tube: Tube
    intact_w_m: float
    air_w: float
    hydrogen_w: float
    argon_w: float
    oxidised_w: float  # with air in it for so long that its coating has gone
    bare_w: float


def excess_w(tube: Tube, annulus: Annulus, fluid_c: Floats | float, around: Surroundings) -> Floats:
    """What one receiver loses beyond an intact one."""
    intact, failed = (Receiver(tube, state).at_temperature(fluid_c, around) for state in ("vacuum", annulus))
    return (failed.heat_loss_w_m - intact.heat_loss_w_m) * tube.length_m


@cache
def _intact_table(tube: Tube) -> tuple[Floats, Floats]:
    nodes_c = np.linspace(25, 600, 24)
    return nodes_c, Receiver(tube, "vacuum").at_temperature(nodes_c, REFERENCE).heat_loss_w_m


def intact_loss_w_m(tube: Tube, fluid_c: Floats | float) -> Floats:
    """In the reference weather, without fittings."""
    return np.asarray(np.interp(fluid_c, *_intact_table(tube)))


@cache
def losses_of(tube: Tube) -> TubeLosses:
    def loss_w_m(annulus: Annulus, oxidised: bool | None = None) -> float:
        return float(
            Receiver(tube, annulus, oxidised=oxidised).at_temperature(REFERENCE_FLUID_C, REFERENCE).heat_loss_w_m
        )

    failed_w_m = loss_w_m("air"), loss_w_m("hydrogen"), loss_w_m("argon"), loss_w_m("air", True), loss_w_m("broken")
    intact_w_m = loss_w_m("vacuum")
    return TubeLosses(tube, intact_w_m, *((one - intact_w_m) * tube.length_m for one in failed_w_m))


@dataclass(frozen=True)
class Shapes:
    """How each kind of loss varies with temperature and weather, over its value at reference conditions."""

    coating: Floats
    gas: Floats
    bare: Floats


@dataclass(frozen=True)
class IntactField:
    """Its arrays are (loops, spans). Span k ends at sensor k, so span 0 runs from the header to the first sensor."""

    field: Field
    makes: Mapping[str, Tube]  # the plant's usual one has no name

    @cached_property
    def tubes(self) -> list[TubeLosses]:
        return [losses_of(self.makes.get(loop.make, self.makes[""])) for loop in self.field.loops]

    def each_tube(self, name: str) -> Floats:
        """One of `TubeLosses`, (loops, 1)."""
        return np.array([[getattr(tube, name)] for tube in self.tubes])

    @cached_property
    def lengths_m(self) -> Floats:
        """NaN where a loop has no such span."""
        inlet_m = [loop.sensors[0].position_m if loop.has_inlet_span else np.nan for loop in self.field.loops]
        return np.column_stack([inlet_m, np.diff(self.field.positions_m)])

    @cached_property
    def receivers(self) -> Floats:
        """How many lie in each span; by its length where the collectors are not given."""
        counts = np.nan_to_num(self.lengths_m / self.makes[""].length_m).round()
        for row, loop in zip(counts, self.field.loops, strict=True):
            if loop.collectors_m:
                ends_m = [min(0, loop.position_m(0)), *(sensor.position_m for sensor in loop.sensors)]
                row[: len(loop.sensors)] = np.histogram(loop.receivers_m, ends_m)[0] * (row[: len(loop.sensors)] > 0)
        return np.asarray(counts)

    @cached_property
    def insulated_m(self) -> Floats:
        return np.asarray(np.nan_to_num(self.lengths_m - self.receivers * self.makes[""].length_m).clip(0))

    @cached_property
    def lagged_m(self) -> Floats:
        """All that rain can soak: the pipes, and the joint at each receiver."""
        return self.insulated_m + JOINT_M * self.receivers

    @cached_property
    def intact_w_m(self) -> Floats:
        return self.each_tube("intact_w_m")

    @cached_property
    def model_w(self) -> Floats:
        """At reference conditions, with usual fittings."""
        return self.lengths_m * (self.intact_w_m + FITTINGS_W_M_K * REFERENCE_LIFT_K)

    @cached_property
    def from_header(self) -> Bools:
        """The one span of each loop that begins in the header."""
        return np.asarray(np.arange(self.lengths_m.shape[1]) == self.field.from_header[:, None])

    @cached_property
    def subfields(self) -> list[Ints]:
        return [np.flatnonzero(self.field.subfield_index == at) for at in range(len(self.field.subfields))]

    @cached_property
    def header_is_compared(self) -> Bools:
        """By loop: whether its subfield has enough others to show the header's temperature without a sensor."""
        return np.asarray(np.bincount(self.field.subfield_index)[self.field.subfield_index] >= FEWEST_LOOPS)

    @cached_property
    def build(self) -> Ints:
        """By loop: the same number for those with the same lengths."""
        return np.asarray(np.unique(np.nan_to_num(self.lengths_m).round(), axis=0, return_inverse=True)[1].ravel())

    @cached_property
    def comparable(self) -> list[Ints]:
        """Groups of loops of one build, where there are enough of them to compare."""
        groups = (np.flatnonzero(self.build == value) for value in range(self.build.max() + 1))
        return [group for group in groups if len(group) >= FEWEST_LOOPS]

    @cached_property
    def at_edge(self) -> Bools:
        """By loop: at either end of a row, as far as the plant file tells."""
        edge = np.zeros(len(self.field.loops), bool)
        for header in self.field.headers:
            edge[header.loops] = np.isin(header.places, (0, header.places.max()))
        return edge

    def shapes(self, fluid_c: Floats, ambient_c: Floats, wind_m_s: Floats) -> Shapes:
        """`fluid_c` is (loops, windows, spans) and the weather (loops, windows).

        The model runs at a few temperatures a window, in its mean weather; what is left of each loop's own air
        temperature is scaled linearly.
        """
        measured = np.where(np.isfinite(fluid_c).any(axis=2), 1.0, 1e-9)
        around = Surroundings.outdoors(air_c := mean(ambient_c, measured), mean(wind_m_s, measured))
        lift_k = np.maximum(fluid_c - ambient_c[..., None], 1.0)
        nodes_k = np.linspace(np.nanmin(lift_k), np.nanmax(lift_k) + 1, 24)
        found = np.empty((3, *lift_k.shape))
        for make in set(self.tubes):
            loops = [tube == make for tube in self.tubes]
            states = list[Annulus](("vacuum", "air", "broken"))
            receivers = (Receiver(make.tube, state) for state in states)
            intact, air, bare = (
                one.at_temperature(air_c + nodes_k[:, None], around).heat_loss_w_m for one in receivers
            )
            tables = intact / make.intact_w_m, (air - intact) / make.air_w, (bare - intact) / make.bare_w
            for shape, table, times in zip(found, tables, (1, make.tube.length_m, make.tube.length_m), strict=True):
                for window in range(len(air_c)):
                    shape[loops, window] = times * np.interp(lift_k[loops, window], nodes_k, table[:, window])
        return Shapes(*found)
