"""Traces over what has flowed, in place of time: each cell holds the same mass of fluid.

A front crosses a pipe once a fixed mass has entered it, however the flow varied meanwhile. Over cells, a downstream
trace is therefore the upstream one moved by a fixed number of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from tof.arrays import Bools, Floats, Ints
from tof.kernels import helper, kernel
from tof.signal.cleaning import CleanTraces

FEWEST_CELLS_PER_S = 1 / 100  # coarse archives are cut finer than their samples, so that a delay spans some cells
MOST_CELLS = 480  # a minute and a half each in a whole night; finer cells cost time and tell little more
AT_REST_SHARE = 0.05  # of the range: sensors this close at the first sample have seen no front yet
STEP_AT_START = 0.5  # of the range, within the first tenth of the record
LEAD_SHARE = 0.5  # of the record; more than the longest delay that it could show


@dataclass(frozen=True)
class MassClock:
    """When each cell passed. Time that cannot be used holds no cell, and cuts the record into pieces."""

    edges_s: Floats  # one more than there are cells; negative before the record
    cell_kg: float
    piece: Ints  # counts the cuts so far; -1 in a cell that holds one

    @property
    def time_s(self) -> Floats:
        return (self.edges_s[1:] + self.edges_s[:-1]) / 2

    @property
    def cell_s(self) -> float:
        """Of the typical cell."""
        return float(np.median(np.diff(self.edges_s)))


@dataclass(frozen=True)
class CellTraces:
    """Traces that share a clock. The arrays are (traces, cells)."""

    clock: MassClock
    temperature_c: Floats
    known: Floats  # the share of each cell that was recorded
    sample_cells: float  # how many cells lie between two of the archive's samples

    def smoothed(self, width_cells: float) -> "CellTraces":
        """By a Gaussian of this standard deviation."""
        reach = int(3 * width_cells) + 1
        weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_cells) ** 2)
        temperature_c = np.empty_like(self.temperature_c)
        known = np.empty_like(self.known)
        _convolve(len(known), self.temperature_c, self.known, weights / weights.sum(), temperature_c, known)
        near_cut = np.convolve(self.clock.piece < 0, weights)[reach:-reach] > 0  # the trace leaps there
        return replace(self, temperature_c=temperature_c, known=known * ~near_cut)


def flow_clock(flow_kg_s: Floats, usable: Bools, step_s: float, lead: bool = False) -> MassClock:
    """The clock of a flow that is above zero wherever it is `usable`. `lead` adds cells before the record."""
    passed_kg = np.r_[0, np.cumsum(np.where(usable, flow_kg_s, 1e-9)) * step_s]
    cells = round(min(usable.sum() * max(1, step_s * FEWEST_CELLS_PER_S), MOST_CELLS))
    sample_edges = np.arange(len(passed_kg)) - 0.5
    first, last = np.flatnonzero(usable)[[0, -1]]
    edges = np.interp(np.linspace(passed_kg[first], passed_kg[last + 1], cells + 1), passed_kg, sample_edges)
    cuts = np.interp(edges, sample_edges, np.r_[0, np.cumsum(~usable)]).round()
    piece = np.where(np.diff(cuts) > 0, -1, np.cumsum(np.diff(cuts) > 0))
    before = round(LEAD_SHARE * cells) if lead else 0
    edges = np.r_[edges[0] - np.arange(before, 0, -1) * (edges[1] - edges[0]), edges]
    return MassClock(edges * step_s, float(passed_kg[-1] / cells), np.r_[np.zeros(before, int), piece])


def steady_clock(usable: Bools, step_s: float, lead: bool = False) -> MassClock:
    """Cells of equal duration."""
    return flow_clock(np.ones(len(usable)), usable, step_s, lead)


def on_cells(traces: CleanTraces, rows: Ints, clock: MassClock) -> CellTraces:
    """The mean of each of `rows` in each cell. Before the record, its first value stands in."""
    samples = traces.known.shape[-1]
    temperature_c, known = np.empty((2, len(rows), len(clock.piece)))
    filled_c = traces.filled_c.reshape(-1, samples)
    recorded = traces.known.reshape(-1, samples)
    _cell_means(len(rows), filled_c, recorded, rows, clock.edges_s / traces.step_s, temperature_c, known)
    return CellTraces(clock, temperature_c, known * (clock.piece >= 0), traces.step_s / clock.cell_s)


def begins_at_rest(filled_c: Floats) -> bool:
    """Whether a record of (sensors along a pipe, samples) begins right at a step, with the pipe at one temperature.

    What came before it is then known, and without that the step could not be followed.
    """
    range_k = np.ptp(filled_c[0])
    early_k = np.ptp(filled_c[0, : filled_c.shape[1] // 10 + 2])
    return bool(np.ptp(filled_c[:, 0]) < AT_REST_SHARE * range_k and early_k > STEP_AT_START * range_k)


@helper
def _integral(trace: Floats, sums: Floats, at: float) -> float:
    """Of the straight lines between the samples, from the first sample to `at`. The ends are held."""
    if at <= 0:
        return float(at * trace[0])
    i = min(int(at), len(trace) - 1)
    rise = trace[i + 1] - trace[i] if i + 1 < len(trace) else 0.0
    return float(sums[i] + (at - i) * (trace[i] + rise * (at - i) / 2))


@kernel
def _cell_means(
    wanted: Ints, filled: Floats, recorded: Bools, rows: Ints, edges: Floats, means: Floats, known: Floats
) -> None:
    samples = filled.shape[1]
    for at in wanted:
        trace = filled[rows[at]]
        seen = recorded[rows[at]]
        sums = np.zeros(samples)
        for i in range(1, samples):
            sums[i] = sums[i - 1] + (trace[i - 1] + trace[i]) / 2
        before = _integral(trace, sums, edges[0])
        for cell in range(len(edges) - 1):
            until = _integral(trace, sums, edges[cell + 1])
            means[at, cell] = (until - before) / (edges[cell + 1] - edges[cell])
            before = until
            first = min(max(int(edges[cell] + 0.501), 0), samples - 1)
            last = min(max(int(edges[cell + 1] + 0.499), first), samples - 1)
            count = 0
            for i in range(first, last + 1):
                count += seen[i] or (0 < i < samples - 1 and seen[i - 1] and seen[i + 1])  # one sample is no gap
            known[at, cell] = count / (last + 1 - first)


@kernel
def _convolve(rows: Ints, values: Floats, known: Floats, weights: Floats, smooth: Floats, smooth_known: Floats) -> None:
    """Beyond each end the trace is mirrored through its end point, which keeps its slope but counts as unknown."""
    cells = values.shape[1]
    reach = len(weights) // 2
    for row in rows:
        wide = np.empty(cells + 2 * reach)
        wide_known = np.empty(cells + 2 * reach)
        for i in range(-reach, cells + reach):
            end = min(max(i, 0), cells - 1)
            wide[i + reach] = 2 * values[row, end] - values[row, min(max(2 * end - i, 0), cells - 1)]
            wide_known[i + reach] = known[row, end] * (i == end)
        total = np.zeros(cells)
        total_known = np.zeros(cells)
        for k in range(len(weights)):
            for i in range(cells):
                total[i] += weights[k] * wide[i + k]
                total_known[i] += weights[k] * wide_known[i + k]
        for i in range(cells):
            smooth[row, i] = total[i]
            smooth_known[row, i] = total_known[i]
