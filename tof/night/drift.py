"""Collectors whose controllers' clocks have drifted apart, so that the oil seems to reach each sensor early or late.

In each loop the true arrivals lie on a line along the pipe, and a sensor's distance from that line is its clock's
error. The part of the errors that itself lies on a line passes for another flow, and stays in the flow's uncertainty.
"""

from dataclasses import dataclass, replace

import numpy as np

from tof.arrays import Bools, Floats, median, spread
from tof.field import Field
from tof.screening.stage import SensorFindings
from tof.signal.cells import CellTraces
from tof.signal.delay import time_delays

FEWEST_LOOPS, FEWEST_SENSORS = 8, 3  # any two arrivals lie on a line
LEAST_SCATTER_S = 20.0  # wells and late polling give a quarter of this
FURTHEST_AHEAD_S, SHORTEST_RECORD_S = 600.0, 3600.0
HEADER_SIGMA_S = 20.0  # of one loop's entry against a smooth curve along the header, at least. Assumed
UNKNOWN_S = 1e6


@dataclass(frozen=True)
class Drift:
    ahead_s: Floats  # (loops, sensors): zero where it is not known
    scatter_s: float
    flow_sigma: Floats  # relative, by loop


@dataclass(frozen=True)
class _ArrivalLines:
    """Each loop's arrivals against its sensors' positions."""

    entry_s: Floats
    entry_sigma_s: Floats
    pace_s_m: Floats
    pace_sigma_s_m: Floats
    residual_s: Floats  # (loops, sensors)


def clock_drift(field: Field, cells: CellTraces, stretch: Floats, live: Bools, air_c: float) -> Drift | None:
    """Of one subfield. None unless the arrivals scatter more than sensors and noise explain."""
    too_short = len(cells.clock.piece) * cells.clock.cell_s < SHORTEST_RECORD_S
    if too_short or (live.sum(axis=1) >= FEWEST_SENSORS).sum() < FEWEST_LOOPS:
        return None
    arrival_s, sigma_s = _arrivals_s(cells, stretch, live, air_c)
    timed = np.isfinite(arrival_s).sum(axis=1) >= FEWEST_SENSORS
    if timed.sum() < FEWEST_LOOPS:
        return None
    arrival_s[~timed] = np.nan
    no_entry_s = np.zeros(len(timed))
    free = _lines(field.positions_m, arrival_s, 1.0, no_entry_s, no_entry_s + UNKNOWN_S)
    sensors = np.isfinite(arrival_s[timed]).sum(axis=1).mean()
    own_s = free.residual_s - median(free.residual_s)  # what all loops share is uneven steel, or a wrong length
    scatter_s = float(spread(own_s.ravel()) * np.sqrt(sensors / (sensors - 2)))
    if scatter_s < max(LEAST_SCATTER_S, float(median(sigma_s.ravel()))):
        return None
    free = _lines(field.positions_m, arrival_s, scatter_s, no_entry_s, no_entry_s + UNKNOWN_S)
    found = _lines(field.positions_m, arrival_s, scatter_s, *_entries_s(field, free, timed))
    flow_sigma = found.pace_sigma_s_m / median(found.pace_s_m[timed])
    return Drift(np.nan_to_num(found.residual_s), scatter_s, np.where(timed, flow_sigma, flow_sigma[timed].max()))


def set_right(sensors: SensorFindings, ahead_s: Floats) -> SensorFindings:
    """A loop with too few sensors to show its clocks cannot be timed, and is left out."""
    traces = sensors.traces
    enough = sensors.live.sum(axis=1, keepdims=True) >= FEWEST_SENSORS
    filled_c = traces.filled_c.copy()
    known = traces.known.copy()
    samples = np.arange(traces.known.shape[-1])
    for at in map(tuple, np.argwhere(ahead_s)):
        stamped = samples + ahead_s[at] / traces.step_s
        filled_c[at] = np.interp(stamped, samples, traces.filled_c[at])
        known[at] = np.interp(stamped, samples, traces.known[at], left=0, right=0) > 0.5
    return replace(sensors, traces=replace(traces, filled_c=filled_c, known=known), live=sensors.live & enough)


def _arrivals_s(cells: CellTraces, stretch: Floats, live: Bools, air_c: float) -> tuple[Floats, Floats]:
    """From the median of the first working sensors. That is moved earlier, since only a delay can be timed."""
    lead = round(FURTHEST_AHEAD_S / cells.clock.cell_s)
    working = live.sum(axis=0)
    sensor = (2 * working >= working.max()).argmax()
    first = np.flatnonzero(live[:, sensor]) * live.shape[1] + sensor
    usual_c = np.pad(median(cells.temperature_c[first])[lead:], (0, lead), mode="edge")
    known = np.pad(median(cells.known[first])[lead:], (0, lead))
    both = replace(
        cells, temperature_c=np.vstack([cells.temperature_c, usual_c]), known=np.vstack([cells.known, known])
    )
    rows = np.flatnonzero(live)
    found = time_delays(both, np.vstack([stretch, stretch[0]]), air_c, np.full(len(rows), live.size), rows)
    arrival_s, sigma_s = np.full((2, *live.shape), np.nan)
    arrival_s[live] = found.cells * cells.clock.cell_s
    sigma_s[live] = found.sigma_cells * cells.clock.cell_s
    return arrival_s, sigma_s


def _lines(
    positions_m: Floats, arrival_s: Floats, scatter_s: float, entry_s: Floats, entry_sigma_s: Floats
) -> _ArrivalLines:
    """By least squares, with a prior for the time at which the oil enters each loop."""
    timed = np.isfinite(arrival_s)[..., None]
    design = np.where(timed, np.stack([np.ones_like(positions_m), positions_m], axis=2), 0)
    prior = np.column_stack([entry_sigma_s, np.full(len(entry_s), UNKNOWN_S)])[..., None] ** -2.0 * np.eye(2)
    covariance = np.linalg.inv(design.swapaxes(1, 2) @ design / scatter_s**2 + prior)
    pull = design.swapaxes(1, 2) @ np.nan_to_num(arrival_s - entry_s[:, None])[..., None] / scatter_s**2
    (later_s, pace_s_m) = (covariance @ pull)[..., 0].T
    sigma = np.sqrt(np.einsum("lii->il", covariance))
    residual_s = arrival_s - (entry_s + later_s)[:, None] - pace_s_m[:, None] * positions_m
    return _ArrivalLines(entry_s + later_s, sigma[0], pace_s_m, sigma[1], residual_s)


def _entries_s(field: Field, free: _ArrivalLines, timed: Bools) -> tuple[Floats, Floats]:
    """By a cubic along each header, and how far a loop may lie from it. A wrong order shows as a wide scatter."""
    entry_s = np.zeros(len(timed))
    sigma_s = np.full(len(timed), UNKNOWN_S)
    for header in field.headers:
        loops = header.loops[timed[header.loops]]
        places = header.places[timed[header.loops]]
        if len(loops) >= FEWEST_LOOPS and places.max():
            curves = np.vander(places / places.max(), 4)
            entry_s[loops] = curves @ np.linalg.lstsq(curves, free.entry_s[loops])[0]
            beyond_s2 = np.var((free.entry_s - entry_s)[loops], ddof=4) - np.mean(free.entry_sigma_s[loops] ** 2)
            sigma_s[loops] = np.sqrt(np.maximum(beyond_s2, 0) + HEADER_SIGMA_S**2)
    return entry_s, sigma_s
