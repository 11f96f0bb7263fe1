"""Follows parcels of fluid past the sensors, which takes the heat stored in fluid and wall out of the balance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tof.arrays import Floats, Ints
from tof.flow.timing import UNUSED
from tof.night.subfield import Circulation
from tof.signal.compiler import kernel


@dataclass(frozen=True)
class Parcels:
    """Each cell's fluid on its way from the inlet, (loops, sensors, cells). NaN once it has left the usable time."""

    temperature_c: Floats
    time_s: Floats
    known: Floats  # whether that sensor was recording
    cell: Floats  # which was entering the loop by then

    @cached_property
    def midway_s(self) -> Floats:
        """Between the first and the last sensor in use, (loops, cells)."""
        return np.asarray((np.fmin.reduce(self.time_s, axis=1) + np.fmax.reduce(self.time_s, axis=1)) / 2)


def follow_parcels(circulation: Circulation, transit_cells: Floats, source: Ints) -> Parcels:
    """`transit_cells` is from the inlet to each sensor at a stretch of one; `source` says which trace stands there."""
    cells, clock = circulation.cells, circulation.cells.clock
    found = np.full((4, *source.shape, len(clock.piece)), np.nan)
    _follow(
        len(source), cells.temperature_c, cells.known, circulation.stretch, clock.time_s, clock.piece, transit_cells,
        source, found,
    )  # fmt: skip
    return Parcels(*found)


@kernel
def _follow(
    loops: Ints,
    temperature_c: Floats,
    known: Floats,
    stretch: Floats,
    time_s: Floats,
    piece: Ints,
    transit: Floats,
    source: Ints,
    found: Floats,
) -> None:
    sensors, cells = source.shape[1], len(piece)
    for loop in loops:
        for cell in range(cells):
            at, covered, before = float(cell), 0.0, -1
            for sensor in range(sensors):
                if source[loop, sensor] == UNUSED or np.isnan(transit[loop, sensor]):
                    continue
                row, ahead = loop * sensors + source[loop, sensor], transit[loop, sensor] - covered
                # The parcel's own temperature sets its pace: as last seen, or else as it will be at the first sensor.
                if before >= 0:
                    at += ahead * stretch[before, int(at + 0.5)]
                else:
                    at += ahead * stretch[row, min(max(int(at + ahead), 0), cells - 1)]
                if not 0 <= at < cells - 1 or piece[cell] < 0 or piece[int(at) + 1] != piece[cell]:
                    break
                i, part = int(at), at - int(at)
                found[0, loop, sensor, cell] = temperature_c[row, i] + part * (
                    temperature_c[row, i + 1] - temperature_c[row, i]
                )
                found[1, loop, sensor, cell] = time_s[i] + part * (time_s[i + 1] - time_s[i])
                found[2, loop, sensor, cell] = min(known[row, i], known[row, i + 1])
                found[3, loop, sensor, cell] = at
                covered, before = transit[loop, sensor], row


def fill_along(values: Floats, positions_m: Floats) -> Floats:
    """Straight lines along the loop through the sensors that have a value. `values` is (loops, windows, sensors)."""
    seen = np.isfinite(values)
    order = np.arange(values.shape[-1])
    before = np.maximum.accumulate(np.where(seen, order, -1), axis=-1)
    after = np.minimum.accumulate(np.where(seen, order, len(order))[..., ::-1], axis=-1)[..., ::-1]
    outside = (before < 0) | (after == len(order))
    before = np.where(outside, after[..., :1], before).clip(0, len(order) - 1)
    after = np.where(outside, len(order) - 1 - seen[..., ::-1].argmax(axis=-1, keepdims=True), after)
    x_m = np.broadcast_to(positions_m[:, None, :], values.shape)
    (x0, y0), (x1, y1) = ([np.take_along_axis(v, at, -1) for v in (x_m, values)] for at in (before, after))
    return np.where(seen, values, y0 + (y1 - y0) * (x_m - x0) / np.where(x1 > x0, x1 - x0, np.nan))


def at_last_sensor(values: Floats, positions_m: Floats) -> Floats:
    """Of (loops, windows, sensors), each loop's own last sensor."""
    return values[np.arange(len(values)), :, np.isfinite(positions_m).sum(axis=1) - 1]
