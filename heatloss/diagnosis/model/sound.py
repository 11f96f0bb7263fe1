"""What a sound span loses: the receiver model gives the shape, and the other loops give tonight's level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatloss.night.balance import REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S
from heatloss.receiver.model import Annulus, Receiver, Surroundings
from heatloss.receiver.tubes import Tube
from tof.arrays import Bools, Floats, Ints, location, mean, median
from tof.media.field import Field

REFERENCE_FLUID_C = 200.0
REFERENCE_LIFT_K = REFERENCE_FLUID_C - REFERENCE_AMBIENT_C
FITTINGS_W_M_K = 0.08  # brackets, bellows, joints and lagged pipe; a first guess that each night's level corrects
SMALLEST_FAULT = 0.5  # of one air-filled receiver; a change below this is no failed tube
FEWEST_LOOPS = 6  # in a comparison; with fewer, two faulty loops could pass for the norm
FEWEST_SPANS_IN_SUBFIELD = 24


def gas_excess_w(tube: Tube, annulus: Annulus, fluid_c: Floats | float, around: Surroundings) -> Floats:
    """What one receiver loses beyond a sound one."""
    sound, failed = (Receiver(tube, state).at_temperature(fluid_c, around) for state in ("vacuum", annulus))
    return (failed.heat_loss_w_m - sound.heat_loss_w_m) * tube.length_m


REFERENCE = Surroundings.outdoors(REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S)


@dataclass(frozen=True)
class Shapes:
    """By the receiver model: a sound one's loss, and a failed one's excess over that at reference conditions."""

    receiver_w_m: Floats
    gas: Floats
    bare: Floats


@dataclass(frozen=True)
class SoundField:
    """The loss that a field would have with every receiver sound."""

    field: Field
    tube: Tube

    @cached_property
    def reference_w_m(self) -> float:
        return float(Receiver(self.tube).at_temperature(REFERENCE_FLUID_C, REFERENCE).heat_loss_w_m)

    @cached_property
    def air_filled_w(self) -> float:
        return float(gas_excess_w(self.tube, "air", REFERENCE_FLUID_C, REFERENCE))

    @cached_property
    def hydrogen_w(self) -> float:
        return float(gas_excess_w(self.tube, "hydrogen", REFERENCE_FLUID_C, REFERENCE))

    @cached_property
    def oxidised_w(self) -> float:
        """With air in it for so long that its coating has gone."""
        failed = Receiver(self.tube, "air", oxidised=True).at_temperature(REFERENCE_FLUID_C, REFERENCE)
        return float(failed.heat_loss_w_m - self.reference_w_m) * self.tube.length_m

    @cached_property
    def bare_w(self) -> float:
        return float(gas_excess_w(self.tube, "broken", REFERENCE_FLUID_C, REFERENCE))

    @cached_property
    def lengths_m(self) -> Floats:
        """(loops, spans), from the header on. NaN where a loop has no such span."""
        inlet_m = [loop.sensors[0].position_m if loop.has_inlet_span else np.nan for loop in self.field.loops]
        return np.column_stack([inlet_m, np.diff(self.field.positions_m)])

    @cached_property
    def receivers(self) -> Floats:
        """How many lie in each span; by its length where the collectors are not given."""
        counts = np.nan_to_num(self.lengths_m / self.tube.length_m).round()
        for row, loop in zip(counts, self.field.loops, strict=True):
            for at in range(len(loop.sensors) if loop.collectors_m else 0):
                row[at] = np.histogram(loop.receivers_m, [loop.position_m(at - 1), loop.position_m(at)])[0][0] * (
                    row[at] > 0
                )
        return np.asarray(counts)

    @cached_property
    def model_w(self) -> Floats:
        """What each span should lose at reference conditions, by the receiver model and usual fittings."""
        return self.lengths_m * (self.reference_w_m + FITTINGS_W_M_K * REFERENCE_LIFT_K)

    @cached_property
    def at_edge(self) -> Bools:
        """The loops at either end of a row, as far as the plant file tells."""
        places = np.array([loop.header_place[1] if loop.header_place else np.nan for loop in self.field.loops])
        last = np.array([np.fmax.reduce(places[self.field.subfield_index == at]) for at in self.field.subfield_index])
        return np.asarray((places == 0) | (places == last))

    @cached_property
    def neighbours(self) -> Ints:
        """The loops beside and across from each, (loops, 5), padded with -1."""
        at: dict[tuple[str, int, int], list[int]] = {}
        for index, loop in enumerate(self.field.loops):
            if loop.header_place:
                at.setdefault((loop.subfield, *loop.header_place), []).append(index)
        found = np.full((len(self.field.loops), 5), -1)
        for (subfield, header, place), loops in at.items():
            near = [other for step in (-1, 0, 1) for other in at.get((subfield, header, place + step), [])]
            for index in loops:
                found[index, : len(near) - 1] = [other for other in near if other != index]
        return found

    def around(self, values: Floats) -> Floats:
        """For each loop, the median of its neighbours' rows of `values`; NaN if the plant file names none."""
        return median(np.where(self.neighbours[..., None] >= 0, values[self.neighbours], np.nan), axis=1)

    @cached_property
    def kinds(self) -> list[Ints]:
        """Groups of loops built alike, where there are enough of them to compare."""
        _, kind = np.unique(np.nan_to_num(self.lengths_m).round(), axis=0, return_inverse=True)
        groups = (np.flatnonzero(kind.ravel() == value) for value in range(kind.max() + 1))
        return [group for group in groups if len(group) >= FEWEST_LOOPS]

    @cached_property
    def kinds_in_subfields(self) -> list[Ints]:
        subfield = self.field.subfield_index
        groups = (loops[subfield[loops] == at] for loops in self.kinds for at in range(len(self.field.subfields)))
        return [group for group in groups if len(group) >= 2 * FEWEST_LOOPS]

    def shapes(self, fluid_c: Floats, ambient_c: Floats, wind_m_s: Floats) -> Shapes:
        """`fluid_c` is (loops, windows, spans) and the weather (loops, windows).

        The model runs at a few temperatures a window, in its mean weather; what is left of each loop's own air
        temperature is scaled linearly.
        """
        measured = np.where(np.isfinite(fluid_c).any(axis=2), 1.0, 1e-9)
        air_c, wind = mean(ambient_c, measured), mean(wind_m_s, measured)
        lift_k = np.maximum(fluid_c - ambient_c[..., None], 1.0)
        nodes_k = np.linspace(np.nanmin(lift_k), np.nanmax(lift_k) + 1, 24)[:, None]

        def loss_w_m(state: Annulus) -> Floats:
            receiver, around = Receiver(self.tube, state), Surroundings.outdoors(air_c, wind)
            table = receiver.at_temperature(air_c + nodes_k, around).heat_loss_w_m
            return np.stack([np.interp(lift_k[:, w], nodes_k[:, 0], table[:, w]) for w in range(len(air_c))], axis=1)

        sound_w_m, length_m = loss_w_m("vacuum"), self.tube.length_m
        gas_w, bare_w = ((loss_w_m(state) - sound_w_m) * length_m for state in ("air", "broken"))
        return Shapes(sound_w_m, gas_w / self.air_filled_w, bare_w / self.bare_w)

    def level(self, values: Floats, unmetered: bool) -> Floats:
        """The part of `values` (loops, windows, spans) that a span shares with its like and with its subfield.

        An `unmetered` subfield's flow is wrong in its own way at each place and hour, so its like are only its own.
        """

        def pooled(rows: Floats, fewest: int) -> Floats:
            flat = rows.swapaxes(1, 2).reshape(-1, rows.shape[1])
            return np.where(np.isfinite(flat).sum(axis=0) >= fewest, location(flat), np.nan)[:, None]

        enough = np.isfinite(values).any(axis=2).sum(axis=0) >= FEWEST_LOOPS
        level = np.zeros_like(values) + np.where(enough[:, None], pooled(values, FEWEST_LOOPS), np.nan)
        for loops in self.kinds:
            rest = (values - level)[loops]
            level[loops] += np.where(np.isfinite(rest).sum(axis=0) >= FEWEST_LOOPS, location(rest), 0)
        for subfield in range(len(self.field.subfields)):
            members = self.field.subfield_index == subfield
            level[members] += np.nan_to_num(pooled((values - level)[members], FEWEST_SPANS_IN_SUBFIELD))
        for loops in self.kinds_in_subfields if unmetered else ():
            level[loops] += np.nan_to_num(location((values - level)[loops]))
        return level
