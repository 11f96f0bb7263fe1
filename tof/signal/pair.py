"""Time of flight between two sensors, for use on its own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tof.arrays import Z95
from tof.errors import InputError
from tof.signal.cells import begins_at_rest, on_cells, steady_clock
from tof.signal.cleaning import clean
from tof.signal.delay import time_delays
from tof.signal.response import FEWEST_CELLS


@dataclass(frozen=True)
class TimeOfFlight:
    """The mean delay of a front, its 95% interval, misfit included, and the correlation peak that it began at."""

    delay_s: float
    delay_u95_s: float
    correlation_delay_s: float


def time_of_flight(time_s: ArrayLike, upstream_c: ArrayLike, downstream_c: ArrayLike) -> TimeOfFlight | None:
    """Delay between two traces at a steady flow, from every bend in them; None if none passes both.

    The samples may be uneven, and a missing one is NaN.
    """
    times_s, *readings_c = (np.asarray(values, float) for values in (time_s, upstream_c, downstream_c))
    if times_s.ndim != 1 or any(values.shape != times_s.shape for values in readings_c):
        raise InputError("Give time_s, upstream_c and downstream_c as three lists of one length.")
    if len(times_s) < 2 or not np.all(np.diff(times_s) > 0):
        raise InputError("time_s needs two values or more, each later than the one before. Sort the samples.")
    step_s = float(np.median(np.diff(times_s)))
    grid_s = np.arange(times_s[0], times_s[-1] + step_s / 2, step_s)
    gridded_c = np.array([np.interp(grid_s, times_s, values) for values in readings_c])
    after = np.clip(np.searchsorted(times_s, grid_s), 1, len(times_s) - 1)
    gridded_c[:, np.minimum(times_s[after] - grid_s, grid_s - times_s[after - 1]) > 2 * step_s] = np.nan

    traces = clean(gridded_c, step_s)
    if traces.known.sum(axis=1).min() < FEWEST_CELLS:
        return None
    clock = steady_clock(np.ones(len(grid_s), bool), step_s, begins_at_rest(traces.filled_c))
    cells = on_cells(traces, np.arange(2), clock)
    found = time_delays(cells, np.ones_like(cells.known), 0.0, np.array([0]), np.array([1]))
    if np.isnan(found.cells[0]):
        return None
    sigma_cells = np.hypot(found.sigma_cells[0], found.shape_sigma_cells[0])
    in_cells = (found.cells[0], Z95 * sigma_cells, found.correlation_cells[0])
    return TimeOfFlight(*(float(value * clock.cell_s) for value in in_cells))
