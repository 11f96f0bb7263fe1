"""The delay between pairs of traces: cross-correlation finds it, and the fit of the whole record gives it."""

from dataclasses import dataclass, replace

import numpy as np

from tof.arrays import Bools, Floats, Ints, median
from tof.signal.cells import CellTraces
from tof.signal.correlation import overlap_correlation, peak_position
from tof.signal.response import FEWEST_CELLS, KNOWN_ENOUGH, Response, fit_response

LONGEST_DELAY_S = 2400.0  # a span of 170 m at 0.3 kg/s of oil
SEARCH_SMOOTHING_CELLS = 1.0
SMOOTHING = 0.12  # of the delay: about as much as the wall itself smooths a front, so little that counts is lost
SMOOTHING_TIMES, TRIAL_PAIRS = (1, 2.5, 6), 6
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
class Peaks:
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


def correlation_peaks(traces: CellTraces, upstream: Ints, downstream: Ints) -> Peaks:
    """The lag at which the two traces' slopes are most alike, by Pearson's r of their overlap."""
    smooth = traces.smoothed(max(SEARCH_SMOOTHING_CELLS, SAMPLE_SMOOTHING * traces.sample_cells))
    known = np.minimum(smooth.known[:, 1:], smooth.known[:, :-1]) >= KNOWN_ENOUGH
    slope_k = np.where(known, np.diff(smooth.temperature_c), np.nan)
    lags = max(3, min(round(LONGEST_DELAY_S / traces.clock.cell_s), slope_k.shape[1] - FEWEST_CELLS))
    r, overlap = overlap_correlation(slope_k[upstream], slope_k[downstream], lags)
    best = _evidence(r, overlap).argmax(axis=1)
    enough = overlap.max(axis=1) >= FEWEST_CELLS
    return Peaks(np.where(enough, peak_position(r, best), np.nan), np.where(enough, r[np.arange(len(r)), best], 0))


def _best_smoothing_cells(
    traces: CellTraces, stretch: Floats, air_c: float, upstream: Ints, downstream: Ints, peaks: Peaks
) -> float:
    """Sharp fronts want little smoothing, and gentle bends in noise much. A few pairs try each width."""
    alike = np.flatnonzero(peaks.r >= 0.8 * peaks.r.max(initial=0))
    least_cells = np.fmax(SMOOTHING * median(peaks.lag_cells[alike]), SAMPLE_SMOOTHING * max(traces.sample_cells, 1))
    widths_cells = [float(least_cells * times) for times in SMOOTHING_TIMES]
    widths_cells[1:] = [width for width in widths_cells[1:] if width < WIDEST_SMOOTHING * traces.known.shape[1]]
    tried = alike[:: len(alike) // TRIAL_PAIRS + 1]
    rows, pairs = np.r_[upstream[tried], downstream[tried]], np.arange(len(tried))
    few = replace(traces, temperature_c=traces.temperature_c[rows], known=traces.known[rows])

    def looseness(width_cells: float) -> float:
        smooth, start_cells = few.smoothed(width_cells), peaks.start_cells[tried]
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
