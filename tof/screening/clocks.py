"""Subfields whose clocks disagree. All get the same oil, so their first sensors must show the same course."""

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median

QUARTER_S = 900.0  # time zones differ by whole quarters of an hour, and no header delays the oil so long
MOST_QUARTERS = 12
MISMATCH_K = 1.0  # on average, beyond a constant difference
CLEARLY_BETTER = 3.0
SUNLIT_RISE_K = 2.0


def clock_shifts(first_c: Floats, last_c: Floats, dark: Bools, step_s: float) -> Ints:
    """By how many samples each subfield's clock is ahead. The traces are (subfields, samples), of a typical loop.

    The clock that most subfields share is taken as right. In a tie, it is the one with least sunlit oil in the dark.
    """
    ahead = np.zeros((len(first_c), len(first_c)), int)
    for one, other in zip(*np.triu_indices(len(first_c), 1), strict=True):
        ahead[one, other] = _shift(first_c[one], first_c[other], step_s)
    ahead -= ahead.T
    sunlit = ((last_c > first_c + SUNLIT_RISE_K) & dark).mean(axis=1)
    disagreeing = np.where(np.isfinite(first_c).any(axis=1), (ahead != 0).sum(axis=1), len(first_c))
    return np.asarray(ahead[np.argmin(disagreeing + sunlit / 2)])


def set_back(traces: Floats, samples: int) -> Floats:
    """What a clock that is `samples` ahead has stamped, at its true time."""
    moved, count = np.full_like(traces, np.nan), traces.shape[-1] - abs(samples)
    moved[..., max(-samples, 0) :][..., :count] = traces[..., max(samples, 0) :][..., :count]
    return moved


def _shift(reference_c: Floats, trace_c: Floats, step_s: float) -> int:
    def mismatch_k(samples: int) -> float:
        apart_k = set_back(trace_c, samples) - reference_c
        enough = np.isfinite(apart_k).sum() > np.isfinite(reference_c).sum() / 2
        return float(mean(np.abs(apart_k - median(apart_k)))) if enough else np.inf

    if not MISMATCH_K < (as_given_k := mismatch_k(0)) < np.inf:
        return 0
    shifts = [round(quarters * QUARTER_S / step_s) for quarters in range(-MOST_QUARTERS, MOST_QUARTERS + 1)]
    best = min((shift for shift in shifts if abs(shift) < len(trace_c)), key=mismatch_k)
    return best if CLEARLY_BETTER * mismatch_k(best) < as_given_k else 0
