"""Cross-correlation of many pairs of traces over a limited range of lags."""

import numpy as np

from tof.arrays import Floats, Ints
from tof.signal.compiler import kernel, summing


@summing
def _product_sum(early: Floats, late: Floats) -> float:
    total = 0.0
    for i in range(len(early)):
        total += early[i] * late[i]
    return total


@kernel
def _correlate(pairs: Ints, upstream: Floats, downstream: Floats, first_lag: int, sums: Floats) -> None:
    for pair in pairs:
        for at in range(sums.shape[1]):
            lag = first_lag + at
            start = max(-lag, 0)
            end = max(min(upstream.shape[1], downstream.shape[1] - lag), start)
            sums[pair, at] = _product_sum(upstream[pair, start:end], downstream[pair, start + lag : end + lag])


def correlate(upstream: Floats, downstream: Floats, first_lag: int, lags: int) -> Floats:
    """For each row, Σ upstream[i] · downstream[i + lag] at `lags` lags from `first_lag`. NaN counts as zero."""
    sums = np.empty((len(upstream), lags))
    early, late = (np.ascontiguousarray(np.where(np.isnan(x), 0.0, x), float) for x in (upstream, downstream))
    _correlate(len(early), early, late, first_lag, sums)
    return sums


def peak_position(scores: Floats, near: Ints) -> Floats:
    """Where each row peaks, finer than one column, from the parabola through the three values around `near`."""
    top = np.clip(near, 1, scores.shape[1] - 2)
    left, middle, right = (scores[np.arange(len(scores)), top + side] for side in (-1, 0, 1))
    curvature = np.minimum(left - 2 * middle + right, -1e-30)
    return np.asarray(top + np.clip((left - right) / (2 * curvature), -1, 1))


def overlap_correlation(upstream: Floats, downstream: Floats, lags: int) -> tuple[Floats, Floats]:
    """For each row and each lag from zero: Pearson's r over the values that both have, and how many those are."""
    early_known, late_known = (np.isfinite(values).astype(float) for values in (upstream, downstream))
    count = correlate(early_known, late_known, 0, lags)
    early, late = correlate(upstream, late_known, 0, lags), correlate(early_known, downstream, 0, lags)
    per_value = 1 / np.maximum(count, 1)
    covariance = correlate(upstream, downstream, 0, lags) - early * late * per_value
    early_squares = correlate(upstream**2, late_known, 0, lags) - early**2 * per_value
    late_squares = correlate(early_known, downstream**2, 0, lags) - late**2 * per_value
    return covariance / np.sqrt(np.maximum(early_squares * late_squares, 0) + 1e-20), count
