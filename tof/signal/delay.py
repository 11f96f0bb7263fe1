"""The delay between traces: steps, cross-correlation, and the time of flight between two sensors."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tof.arrays import Z95, Bools, Floats, Ints, median
from tof.errors import InputError
from tof.kernels import kernel, summing
from tof.signal.cells import CellTraces, begins_at_rest, on_cells, steady_clock
from tof.signal.cleaning import clean
from tof.signal.response import FEWEST_CELLS, KNOWN_ENOUGH, Response, fit_response

# The step detector: where does a trace's level change most, from one box of time to the next?
#
# The boxes double in width until something shows, which is how a slow ramp is found.

BOXES_S = (300.0, 600.0, 1200.0, 2400.0)
LEAST_RISE_K = 3.0  # above the bumps that a change of pump speed leaves, and the waves of a cooling circuit
LEAST_FALL_K = 15.0  # within the narrowest box; an evening's fall is a third of this


@dataclass(frozen=True)
class Step:
    """Its middle and the width of the box that found it, in samples."""

    at: int
    box: int
    height_k: float  # from box to box; below zero for a fall


def clearest_step(trace_c: Floats, usable: Bools, step_s: float) -> Step | None:
    """A warm step if there is one, or else an abrupt cold one. What follows a cut, as when pumps restart, is none."""
    boxes = [max(1, round(box_s / step_s)) for box_s in BOXES_S]
    for box, sign, least_k in [*((box, 1, LEAST_RISE_K) for box in boxes), (boxes[0], -1, LEAST_FALL_K)]:
        change_k = np.where(
            _box_sums(~usable, 2 * box).sum(axis=0) == 0, np.diff(_box_sums(trace_c, box), axis=0)[0] / box, 0
        )
        at = int((sign * change_k).argmax())
        if sign * change_k[at] >= least_k:
            return Step(at, box, float(change_k[at]))
    return None


def _box_sums(values: Floats | Bools, box: int) -> Floats:
    """Over the box before each sample, and the box from it on. A record may begin at its step, so its ends are held."""
    sums = np.r_[0, np.pad(values, box, mode="edge").cumsum()]
    boxes = sums[box:] - sums[:-box]
    return np.stack([boxes[: len(values)], boxes[box : box + len(values)]])


# Cross-correlation of many pairs of traces over a limited range of lags.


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


def _peak_position(scores: Floats, near: Ints) -> Floats:
    """Where each row peaks, finer than one column, from the parabola through the three values around `near`."""
    top = np.clip(near, 1, scores.shape[1] - 2)
    left, middle, right = (scores[np.arange(len(scores)), top + side] for side in (-1, 0, 1))
    curvature = np.minimum(left - 2 * middle + right, -1e-30)
    return np.asarray(top + np.clip((left - right) / (2 * curvature), -1, 1))


def _overlap_correlation(upstream: Floats, downstream: Floats, lags: int) -> tuple[Floats, Floats]:
    """For each row and each lag from zero: Pearson's r over the values that both have, and how many those are."""
    early_known, late_known = (np.isfinite(values).astype(float) for values in (upstream, downstream))
    count = correlate(early_known, late_known, 0, lags)
    early = correlate(upstream, late_known, 0, lags)
    late = correlate(early_known, downstream, 0, lags)
    per_value = 1 / np.maximum(count, 1)
    covariance = correlate(upstream, downstream, 0, lags) - early * late * per_value
    early_squares = correlate(upstream**2, late_known, 0, lags) - early**2 * per_value
    late_squares = correlate(early_known, downstream**2, 0, lags) - late**2 * per_value
    return covariance / np.sqrt(np.maximum(early_squares * late_squares, 0) + 1e-20), count


# The delay between pairs of traces: cross-correlation finds it, and the fit of the whole record gives it.

LONGEST_DELAY_S = 2400.0  # a span of 170 m at 0.3 kg/s of oil
SEARCH_SMOOTHING_CELLS = 1.0
SMOOTHING = 0.12  # of the delay: about as much as the wall itself smooths a front, so little that counts is lost
SMOOTHING_TIMES = (1, 2.5, 6)
TRIAL_PAIRS = 6
WIDEST_SMOOTHING = 1 / 50  # of the record; more leaves too few independent values to judge the fit by
WIDTH_PENALTY = 0.3  # twice the width must be a fifth surer, since it leans more on the model of the slow terms
SAMPLE_SMOOTHING = 0.6  # of the archive's spacing, to hide the corners at its samples

MISFIT_SIGMA = 0.05  # of the delay, if none of the bends were explained
SHAPE_SIGMA = 0.08  # of the response's width: a tail longer than the model's moves the mean by about this much

# Beyond these the two traces do not show the same bends.
GAIN_RANGE = (0.3, 1.5)  # wide, because another stream may mix in
LEAST_COHERENCE, COHERENCE_SIGMAS = 0.5, 4.0
LOOSEST_DELAY = 0.15
MOST_DISAGREEMENT = 0.3  # between fit and correlation; the wall alone explains half of it


@dataclass(frozen=True)
class _Peaks:
    """Of the cross-correlation of each pair; NaN where the two traces hardly overlap."""

    lag_cells: Floats
    r: Floats

    @property
    def start_cells(self) -> Floats:
        return np.fmax(self.lag_cells, 0.5)


@dataclass(frozen=True)
class Delays:
    """One value for each pair, in cells at a stretch of one. `cells` is NaN where nothing could be timed."""

    cells: Floats
    sigma_cells: Floats
    shape_sigma_cells: Floats  # what all pipes of one make share: the response is not exactly the fitted one
    correlation_cells: Floats
    coherence: Floats


def time_delays(traces: CellTraces, stretch: Floats, air_c: float, upstream: Ints, downstream: Ints) -> Delays:
    """`stretch` is shaped like the traces; `upstream` and `downstream` are rows of them."""
    peaks = correlation_peaks(traces, upstream, downstream)
    width_cells = _best_smoothing_cells(traces, stretch, air_c, upstream, downstream, peaks)
    fit = fit_response(traces.smoothed(width_cells), stretch, air_c, upstream, downstream, peaks.start_cells)
    return _judged(fit, peaks.lag_cells)


def correlation_peaks(traces: CellTraces, upstream: Ints, downstream: Ints) -> _Peaks:
    """The lag at which the two traces' slopes are most alike, by Pearson's r of their overlap."""
    smooth = traces.smoothed(max(SEARCH_SMOOTHING_CELLS, SAMPLE_SMOOTHING * traces.sample_cells))
    known = np.minimum(smooth.known[:, 1:], smooth.known[:, :-1]) >= KNOWN_ENOUGH
    slope_k = np.where(known, np.diff(smooth.temperature_c), np.nan)
    lags = max(3, min(round(LONGEST_DELAY_S / traces.clock.cell_s), slope_k.shape[1] - FEWEST_CELLS))
    r, overlap = _overlap_correlation(slope_k[upstream], slope_k[downstream], lags)
    best = _evidence(r, overlap).argmax(axis=1)
    enough = overlap.max(axis=1) >= FEWEST_CELLS
    return _Peaks(np.where(enough, _peak_position(r, best), np.nan), np.where(enough, r[np.arange(len(r)), best], 0))


def _best_smoothing_cells(
    traces: CellTraces, stretch: Floats, air_c: float, upstream: Ints, downstream: Ints, peaks: _Peaks
) -> float:
    """Sharp fronts want little smoothing, and gentle bends in noise much. A few pairs try each width."""
    alike = np.flatnonzero(peaks.r >= 0.8 * peaks.r.max(initial=0))
    least_cells = np.fmax(SMOOTHING * median(peaks.lag_cells[alike]), SAMPLE_SMOOTHING * max(traces.sample_cells, 1))
    widths_cells = [float(least_cells * times) for times in SMOOTHING_TIMES]
    widths_cells[1:] = [width for width in widths_cells[1:] if width < WIDEST_SMOOTHING * traces.known.shape[1]]
    tried = alike[:: len(alike) // TRIAL_PAIRS + 1]
    rows = np.r_[upstream[tried], downstream[tried]]
    pairs = np.arange(len(tried))
    few = replace(traces, temperature_c=traces.temperature_c[rows], known=traces.known[rows])

    def looseness(width_cells: float) -> float:
        smooth = few.smoothed(width_cells)
        start_cells = peaks.start_cells[tried]
        found = _judged(
            fit_response(smooth, stretch[rows], air_c, pairs, pairs + len(pairs), start_cells), peaks.lag_cells[tried]
        )
        relative = np.nan_to_num(found.sigma_cells / found.cells, nan=LOOSEST_DELAY)
        return float(relative.sum() * width_cells**WIDTH_PENALTY)

    return min(widths_cells, key=looseness)


def _judged(fit: Response, lag_cells: Floats) -> Delays:
    """Widens the fit's interval by all that speaks against it, and refuses where that is too much."""
    peak_cells = lag_cells / np.nan_to_num(fit.stretch, nan=1.0)
    sigma_cells = np.sqrt(_noise_cells(fit) ** 2 + _misfit_cells(fit) ** 2 + _disagreement_cells(fit, peak_cells) ** 2)
    timed = _same_bends(fit) & (sigma_cells < LOOSEST_DELAY * fit.delay_cells)
    timed &= np.abs(fit.delay_cells - peak_cells) < MOST_DISAGREEMENT * fit.delay_cells
    shape_sigma_cells = SHAPE_SIGMA * np.sqrt(fit.spread_cells2)
    return Delays(np.where(timed, fit.delay_cells, np.nan), sigma_cells, shape_sigma_cells, peak_cells, fit.coherence)


def _evidence(r: Floats, overlap: Floats) -> Floats:
    """Fisher's z: a short overlap agrees by chance more easily, so it counts for less."""
    return np.asarray(np.arctanh(np.clip(r, -0.9999, 0.9999)) * np.sqrt(np.maximum(overlap - FEWEST_CELLS / 2, 0)))


def _same_bends(fit: Response) -> Bools:
    coherence = np.clip(fit.coherence, -0.9999, 0.9999)
    significant = np.arctanh(coherence) * np.sqrt(np.maximum(fit.independent - 3, 1)) > COHERENCE_SIGMAS
    return significant & (coherence > LEAST_COHERENCE) & (fit.gain > GAIN_RANGE[0]) & (fit.gain < GAIN_RANGE[1])


def _noise_cells(fit: Response) -> Floats:
    """Noise in the upstream trace passes for bends in the fit, so only their coherent part counts."""
    return np.asarray(fit.sigma_cells / np.maximum(fit.coherence, 0.1) ** 2)


def _misfit_cells(fit: Response) -> Floats:
    """What the model leaves unexplained, such as an unsteady flow, need not average out."""
    return np.asarray(MISFIT_SIGMA * np.sqrt(1 - np.minimum(fit.coherence**2, 1)) * fit.delay_cells)


def _disagreement_cells(fit: Response, peak_cells: Floats) -> Floats:
    """How far the correlation's peak lies from where the fitted response puts it: up to one spread before its mean."""
    early_cells = fit.delay_cells - peak_cells
    return np.asarray(np.abs(early_cells - np.clip(early_cells, 0, np.sqrt(fit.spread_cells2))) / 2)


# Time of flight between two sensors, for use on its own.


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
