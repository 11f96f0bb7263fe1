"""Fits the response of a fluid-and-wall pipe to pairs of traces, over the whole record.

    downstream(x) = gain · spread(upstream)(x − delay · stretch) − loss · (T − T_air)^1.5 · transit time + drift

The wall takes heat from a front and gives it back later. Two first-order lags in a row stand for that: they have the
mean and the spread of the exact response, and lean the same way. `delay` is the mean delay, lags included, so it is
the pipe's heat capacity over ṁ cp however badly the wall keeps up. `stretch` says how much slower than usual a front
of that temperature is.

Slopes are fitted, not levels, so that a sensor's offset and its slow wander drop out.
"""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Floats, Ints
from tof.kernels import helper, kernel, summing
from tof.signal.cells import CellTraces

KNOWN_ENOUGH = 0.97  # of a smoothed cell; a bridged gap that weighs more would pull the delay
FEWEST_CELLS = 10
MOST_ITERATIONS = 10
SETTLED = 3e-3  # relative change of the delay; the steps shrink fast, so what is left is far smaller
FIRST_SPREAD, MOST_SPREAD = 0.15, 0.4  # standard deviation of the response, over the delay
LOSS_SIGMA_PER_S = 2e-6  # standing oil 185 K above the air cools by some 20 K/h, which is this times 185^1.5
LEAST_MISFIT_K = 1e-4  # of a slope; keeps the interval of noiseless traces above zero

# The columns of the least-squares problem: what is fitted, then the downstream bend, then what is to be explained.
_DELAY, _SPREAD, _GAIN, _LOSS, _DRIFT, _ECHO, _MISS = range(7)
_FITTED = _DRIFT + 1


@dataclass(frozen=True)
class Response:
    """One value for each pair; NaN where the two traces share too little of the record."""

    delay_cells: Floats
    sigma_cells: Floats  # from the misfit where the bends are, allowing for its memory
    spread_cells2: Floats
    gain: Floats
    coherence: Floats  # correlation of the two traces' bends, once they are lined up
    independent: Floats  # how many independent values that rests on
    stretch: Floats  # at the bends that set the delay


def fit_response(
    traces: CellTraces, stretch: Floats, air_c: float, upstream: Ints, downstream: Ints, start_cells: Floats
) -> Response:
    """Gauss-Newton for each pair of rows of the smoothed `traces`, from a delay of `start_cells`."""
    found = np.full((7, len(upstream)), np.nan)
    clock = traces.clock
    _fit_pairs(
        len(upstream), traces.temperature_c, traces.known, stretch, clock.time_s, clock.piece, air_c,
        upstream, downstream, np.ascontiguousarray(start_cells, float), found,
    )  # fmt: skip
    return Response(*found)


@helper
def _through_wall(trace: Floats, spread_cells2: float, out: Floats) -> float:
    """Two lags with this variance between them, into `out[0]`. Returns their mean delay.

    `out[1]` has passed a third: half its curvature is how `out[0]` changes with the variance.
    """
    lag = (np.sqrt(1 + 2 * spread_cells2) - 1) / 2
    first = second = third = trace[0]
    follow = 1 / (1 + lag)
    for i in range(len(trace)):
        first += (trace[i] - first) * follow
        second += (first - second) * follow
        third += (second - third) * follow
        out[0, i], out[1, i] = second, third
    return float(2 * lag)


@helper
def _cubic(trace: Floats, at: float) -> tuple[float, float, float]:
    """Value, slope and curvature between cells, by the cubic through the four nearest."""
    i = min(max(int(at), 1), len(trace) - 3)
    x = at - i
    second = trace[i - 1] - 2 * trace[i] + trace[i + 1]
    third = trace[i] - 2 * trace[i + 1] + trace[i + 2] - second
    first = (trace[i + 1] - trace[i - 1]) / 2 - third / 6
    return (
        trace[i] + x * (first + x * (second / 2 + x * third / 6)),
        first + x * (second + x * third / 2),
        second + x * third,
    )


@helper
def _slope_columns(
    walled: Floats,
    wall_cells: float,
    late: Floats,
    source: Floats,
    transit_s: Floats,
    stretch: Floats,
    air_c: float,
    columns: Floats,
) -> int:
    """Fill `columns` with the change of each term from cell to cell, and count the rows. NaN in `source` is unused."""
    rows = 0
    cells = len(late)
    now = np.empty(7)
    before = np.empty(7)
    for i in range(cells):
        if np.isnan(source[i]):
            continue
        at = min(source[i] + wall_cells, cells - 1)
        (value, slope, _) = _cubic(walled[0], at)
        curvature = _cubic(walled[1], at)[2]
        now[_DELAY], now[_SPREAD], now[_GAIN] = -slope * stretch[i], curvature / 2, value
        lift_k = max(value - air_c, 1.0)
        now[_LOSS], now[_DRIFT], now[_MISS] = lift_k * np.sqrt(lift_k) * transit_s[i], i, late[i] - value
        now[_ECHO] = (late[max(i - 1, 0)] - late[min(i + 1, cells - 1)]) / (2 - (i == 0 or i == cells - 1))
        if i and not np.isnan(source[i - 1]):
            for column in range(7):
                columns[column, rows] = now[column] - before[column]
            columns[7, rows] = stretch[i]
            rows += 1
        now, before = before, now
    return rows


@summing
def _gram(columns: Floats, rows: int) -> Floats:
    gram = np.empty((7, 7))
    for a in range(7):
        for b in range(a + 1):
            total = 0.0
            for row in range(rows):
                total += columns[a, row] * columns[b, row]
            gram[a, b] = gram[b, a] = total
    return gram


@helper
def _sweep(gram: Floats, column: np.int64) -> None:
    """Goodnight's sweep: regress all other columns on this one. A column that adds nothing new is left at zero."""
    pivot = gram[column, column] + 1e-12
    for a in range(7):
        for b in range(7):
            if a != column and b != column:
                gram[a, b] -= gram[a, column] * gram[column, b] / pivot
    for a in range(7):
        gram[a, column] /= pivot
        gram[column, a] = gram[a, column]
    gram[column, column] = -1 / pivot


@helper
def _solve(gram: Floats, rows: int) -> tuple[float, float]:
    """Sweep all fitted terms. Returns the gain, loss included, and the coherence once the slow terms are out."""
    for column in range(_FITTED):
        gram[column, column] *= 1 + 1e-9
    _sweep(gram, np.int64(_DRIFT))  # a plain constant would compile the helper once for each
    _sweep(gram, np.int64(_GAIN))
    gain = 1 + gram[_GAIN, _MISS]
    gram[_LOSS, _LOSS] += gram[_MISS, _MISS] / rows / LOSS_SIGMA_PER_S**2
    _sweep(gram, np.int64(_LOSS))
    coherence = gram[_DELAY, _ECHO] / np.sqrt(abs(gram[_DELAY, _DELAY] * gram[_ECHO, _ECHO]) + 1e-30)
    _sweep(gram, np.int64(_SPREAD))
    _sweep(gram, np.int64(_DELAY))
    return float(gain), float(coherence)


@helper
def _scatter(columns: Floats, rows: int, swept: Floats) -> tuple[float, float, float]:
    """The delay's standard deviation, the number of independent values, and the stretch at the bends.

    Each row's misfit counts by its pull on the delay (a sandwich estimate), times the rows over which both persist.
    """
    variance = pull2 = pull_next = miss2 = miss_next = stretch = last_pull = last_miss = 0.0
    for row in range(rows):
        pull = 0.0
        miss = columns[_MISS, row]
        for column in range(_FITTED):
            pull -= swept[_DELAY, column] * columns[column, row]
            miss -= swept[column, _MISS] * columns[column, row]
        variance += pull * pull * (miss * miss + LEAST_MISFIT_K**2)
        pull2 = pull2 + pull * pull
        pull_next = pull_next + (pull - last_pull) ** 2
        miss2 = miss2 + miss * miss
        miss_next = miss_next + (miss - last_miss) ** 2
        stretch += pull * pull * columns[7, row]
        last_pull = pull
        last_miss = miss
    memory = max(1.0, np.sqrt(2 * np.pi / (pull_next / pull2 + miss_next / (miss2 + 1e-30))))
    independent = rows / memory
    variance = max(variance, pull2 * miss2 / rows) * memory * independent / max(independent - _FITTED, 1.0)
    return np.sqrt(variance), independent, stretch / pull2


@kernel
def _fit_pairs(
    pairs: Ints,
    traces: Floats,
    known: Floats,
    stretch: Floats,
    time_s: Floats,
    piece: Ints,
    air_c: float,
    upstream: Ints,
    downstream: Ints,
    start: Floats,
    found: Floats,
) -> None:
    cells = traces.shape[1]
    for pair in pairs:
        early = upstream[pair]
        late = downstream[pair]
        walled = np.empty((2, cells))
        source = np.empty(cells)
        transit_s = np.empty(cells)
        columns = np.empty((8, cells))
        delay = start[pair]
        spread = (FIRST_SPREAD * start[pair]) ** 2
        for iteration in range(MOST_ITERATIONS):
            for i in range(cells):
                source[i] = i - delay * stretch[late, i]
                j = int(source[i]) if source[i] >= 0 else -1
                if (
                    j < 0
                    or piece[j] != piece[i]
                    or min(known[late, i], known[early, j], known[early, j + 1]) < KNOWN_ENOUGH
                ):
                    source[i] = np.nan
                    continue
                transit_s[i] = time_s[i] - time_s[j] - (source[i] - j) * (time_s[j + 1] - time_s[j])
            wall_cells = _through_wall(traces[early], spread, walled)
            rows = _slope_columns(walled, wall_cells, traces[late], source, transit_s, stretch[late], air_c, columns)
            if rows < FEWEST_CELLS:
                break
            gram = _gram(columns, rows)
            gain, coherence = _solve(gram, rows)
            change = min(max(gram[_DELAY, _MISS] / max(gain, 0.3), -0.2 * delay), 0.2 * delay)
            before = spread
            delay += change
            spread = min(max(spread + gram[_SPREAD, _MISS] / max(gain, 0.3), 0.0), (MOST_SPREAD * delay) ** 2)
            settled = abs(change) < SETTLED * delay and abs(spread - before) < SETTLED * delay * delay
            if settled or iteration == MOST_ITERATIONS - 1:
                sigma, independent, at_bends = _scatter(columns, rows, gram)
                found[0, pair], found[1, pair] = delay, np.hypot(sigma / max(gain, 0.3), change * (not settled))
                found[2, pair], found[3, pair], found[4, pair] = spread, gain, coherence
                found[5, pair], found[6, pair] = independent, at_bends
                break
