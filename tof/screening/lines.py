"""Finds the stretches in which a trace is a straight line, level or sloping."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints
from tof.signal.compiler import FEWEST_ROWS_A_THREAD, kernel

EXACT_K = 3e-4  # what single precision leaves of a straight line at 400 °C
FEWEST_SAMPLES = 4  # any three samples of a rounded trace may be in line by chance
TRACES_LOOKED_AT = 40


@dataclass(frozen=True)
class Lines:
    """The long ones, with a value for each. `counts` is of all."""

    row: Ints
    start: Ints
    end: Ints  # exclusive
    level: Bools
    counts: Ints  # (sloping or level, length in samples)

    @property
    def length(self) -> Ints:
        return self.end - self.start

    @property
    def usual_length(self) -> int:
        """In samples: 95% of all lines are no longer."""
        so_far = self.counts.sum(axis=0).cumsum()
        return int(np.searchsorted(so_far, 0.95 * so_far[-1]))

    def share_of_time(self, *, level: bool, shortest: int = FEWEST_SAMPLES) -> float:
        steps = self.counts * np.maximum(np.arange(self.counts.shape[1]) - 1, 0)
        return float(steps[int(level), shortest:].sum() / max(steps.sum(), 1))

    def mask(self, chosen: Bools, shape: tuple[int, ...]) -> Bools:
        mask = np.zeros(shape, bool)
        for row, start, end in zip(self.row[chosen], self.start[chosen], self.end[chosen], strict=True):
            mask[row, start:end] = True
        return mask


def straight_lines(traces: Floats, tolerance: float, shortest: int) -> Lines:
    """Of (rows, samples). A line of `shortest` samples or more is listed."""
    rows, samples = traces.shape
    shortest = max(shortest, FEWEST_SAMPLES)
    found = np.zeros((rows, samples // (shortest - 1) + 1, 3), np.int64)
    counts = np.zeros((rows // FEWEST_ROWS_A_THREAD + 1, 2, samples + 1), np.int32)
    _follow_lines(rows, np.ascontiguousarray(traces, float), float(tolerance), shortest, found, counts)
    row, at = np.nonzero(found[..., 1])
    return Lines(row, found[row, at, 0], found[row, at, 1], found[row, at, 2] > 0, counts.sum(axis=0))


def quantum(traces: Floats) -> float:
    """The step to which the values are rounded, or their deadband. Near zero if there is neither."""
    bends = np.abs(np.diff(traces[:: len(traces) // TRACES_LOOKED_AT + 1], 2))
    bends = bends[bends > EXACT_K]
    return float(np.quantile(bends, 0.05)) if len(bends) else 0.0


@kernel
def _follow_lines(rows: Ints, traces: Floats, tolerance: float, shortest: int, found: Ints, counts: Ints) -> None:
    """A line goes on while some slope from its first sample passes within `tolerance` of all that follow."""
    samples = traces.shape[1]
    for row in rows:
        trace, start, listed = traces[row], 0, 0
        own = rows[0] // FEWEST_ROWS_A_THREAD  # no two threads count in one place
        while start < samples - 1:
            rise = trace[start + 1] - trace[start]
            low, high, end = rise - tolerance, rise + tolerance, start + 2
            if np.isnan(rise):
                start += 1
                continue
            while end < samples:
                rise, run = trace[end] - trace[start], end - start
                if not low * run <= rise + tolerance or not rise - tolerance <= high * run:
                    break
                low, high, end = max(low, (rise - tolerance) / run), min(high, (rise + tolerance) / run), end + 1
            level = int(low <= 0 <= high)
            counts[own, level, end - start] += 1
            if end - start >= shortest:
                found[row, listed, 0], found[row, listed, 1], found[row, listed, 2] = start, end, level
                listed += 1
            start = end - 1
