"""Takes spikes out of traces and bridges their gaps, keeping a record of both."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints
from tof.kernels import helper, kernel

# A sample this far from the median of five is a spike: oil and steel cannot leave and return so quickly.
SPIKE_K = 1.5
SPIKE_SIGMAS = 7.0
REAL_PULSE_S = 30.0  # between samples further apart a real pulse can come and go, so the limit grows


@dataclass(frozen=True)
class CleanTraces:
    """Traces on an even grid, time on the last axis. The last two fields hold one value a trace."""

    step_s: float
    filled_c: Floats  # straight lines across gaps, held at the ends; NaN only where a trace has no sample at all
    known: Bools
    noise_k: Floats
    spikes: Ints


@helper
def _noise_k(trace: Floats) -> float:
    """From second differences, clipped twice so that spikes and steps do not count."""
    limit_k = np.inf
    typical_k = 0.0
    for _ in range(3):
        total_k = 0.0
        count = 0
        for i in range(2, len(trace), 3):
            bend_k = abs(trace[i] - 2 * trace[i - 1] + trace[i - 2])
            if np.isfinite(bend_k):
                total_k += min(bend_k, limit_k)
                count += 1
        typical_k = total_k / max(count, 1)
        limit_k = 4 * typical_k
    return typical_k / 1.95  # mean |second difference| of unit white noise


@helper
def _is_spike(trace: Floats, at: int, limit_k: float) -> bool:
    reach = min(2, at, len(trace) - 1 - at)
    if reach == 0:  # an end of the record: a leap that the next sample does not carry on
        near, far = (1, 2) if at == 0 else (at - 1, at - 2)
        return len(trace) > 2 and abs(trace[at] - trace[near]) > limit_k + 5 * abs(trace[near] - trace[far])
    if reach == 2:  # the top of a real pulse has flanks on both sides
        flank_k = min(abs(trace[at - 1] - trace[at - 2]), abs(trace[at + 1] - trace[at + 2]))
        limit_k += 3 * flank_k if np.isfinite(flank_k) else 0.0
    above = below = 0
    for side in (-1, 1):
        higher = lower = 0
        for i in range(1, reach + 1):
            higher += trace[at] - trace[at + side * i] > limit_k
            lower += trace[at + side * i] - trace[at] > limit_k
        above += higher if higher else -4
        below += lower if lower else -4
    return max(above, below) > reach


@helper
def _bridge(trace: Floats, known: Bools) -> None:
    last = -1
    for i in range(len(trace)):
        if known[i]:
            for j in range(last + 1, i):
                trace[j] = trace[i] if last < 0 else trace[last] + (trace[i] - trace[last]) * (j - last) / (i - last)
            last = i
    for j in range(last + 1, len(trace)):
        trace[j] = trace[last] if last >= 0 else np.nan


@kernel
def _clean(
    rows: Ints,
    raw: Floats,
    spike_k: float,
    low_c: float,
    high_c: float,
    filled: Floats,
    known: Bools,
    noise: Floats,
    spikes: Ints,
) -> None:
    for row in rows:
        trace = raw[row]
        noise[row] = _noise_k(trace)
        limit_k = max(spike_k, SPIKE_SIGMAS * noise[row])
        missing = 0
        count = 0
        was_spike = False
        for i in range(len(trace)):
            spike = (trace[i] < low_c) | (trace[i] > high_c)
            if not spike and (i < 2 or not abs(trace[i] - trace[i - 2]) <= limit_k):
                spike = _is_spike(trace, i, limit_k)
            count += spike & (not was_spike)
            was_spike = spike
            good = (not spike) & np.isfinite(trace[i])
            known[row, i] = good
            filled[row, i] = trace[i]
            missing = missing + (not good)
        spikes[row] = count
        if missing:
            _bridge(filled[row], known[row])


def clean(temperature_c: Floats, step_s: float, low_c: float = -np.inf, high_c: float = np.inf) -> CleanTraces:
    """Clean traces of any shape. A value outside `low_c` to `high_c` counts as a spike."""
    shape = temperature_c.shape
    raw = np.ascontiguousarray(temperature_c, float).reshape(-1, shape[-1])
    filled = np.empty_like(raw)
    known = np.empty(raw.shape, bool)
    noise = np.empty(len(raw))
    spikes = np.zeros(len(raw), np.int64)
    spike_k = SPIKE_K * max(1.0, step_s / REAL_PULSE_S) ** 2
    _clean(len(raw), raw, spike_k, float(low_c), float(high_c), filled, known, noise, spikes)
    return CleanTraces(
        step_s,
        filled.reshape(shape),
        known.reshape(shape),
        noise.reshape(shape[:-1]),
        spikes.reshape(shape[:-1]),
    )
