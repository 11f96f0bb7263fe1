"""Times the loops of a subfield: each by itself, against the typical loop, and from the header."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import combinations

import numpy as np

from tof.arrays import Bools, Floats, Ints, location, mean, median, spread
from tof.field import Field
from tof.flow.shares import LOOP_STEEL_SIGMA
from tof.signal.cells import CellTraces
from tof.signal.delay import LEAST_COHERENCE, Delays, time_delays

# Times each loop of a subfield: how many cells a front takes for a metre, and which sensors bear that out.

UNUSED = -1
SENSOR_LAG_SIGMA_S = 2.5
SENSOR_POSITION_SIGMA_M = 0.5
SPAN_SLACK, SENSOR_SLACK_S = 0.07, 15.0  # of a span's time for uneven steel and misplacement; seconds for sensor lag
FEWEST_FOR_MEDIAN = 5
MANY_LINKS = 0.3  # of all; clocks that are apart by more than a span's transit time spoil the rest
CLEAR_COHERENCE = 0.9  # a sensor is moved or distrusted only if all the others then fit this well
CLEARLY_BETTER = 5.0  # times less unexplained, before two sensors count as swapped


@dataclass(frozen=True)
class Timing:
    """A row for each loop. The pace is NaN where a loop could not be timed."""

    pace_cells_m: Floats
    sigma: Floats  # relative
    fit_sigma: Floats  # the part of that which the traces leave; the rest is the sensors' lags and places
    shape_sigma: float  # relative, and common to all
    source: Ints  # (loops, sensors): the trace that belongs at each position, or UNUSED
    shift_m: Floats  # (sensors,): how much further along each seems to lie in the typical loop, for uneven steel
    out_of_step: bool  # many links could be timed, and yet in most loops they kept no one pace


@dataclass(frozen=True)
class _Line:
    """Arrivals against positions, by least squares."""

    pace_cells_m: Floats
    residual_cells: Floats  # (loops, sensors)
    lever_m: Floats  # the root of Σ(x − x̄)²


@dataclass(frozen=True)
class _Order:
    """Which trace stands at each position, (loops, sensors): for the timing, and for all else."""

    timed: Ints
    trusted: Ints
    agrees: Bools


def time_loops(positions_m: Floats, traces: CellTraces, stretch: Floats, live: Bools, air_c: float) -> Timing:
    """`traces` and `stretch` have a row for each sensor of each loop."""
    source = np.where(live, np.arange(live.shape[1]), UNUSED)
    table = _empty_table(*live.shape)
    _time_pairs(table, traces, stretch, air_c, _pairs_of(source))
    usual_m = _usual_shift_m(_line(positions_m, _links(table, source), source), FEWEST_FOR_MEDIAN)
    cell_s = traces.clock.cell_s
    agree = _agree(positions_m + usual_m, _links(table, source), source, cell_s)
    doubtful = ~agree & (live.sum(axis=1) >= 2)
    timed_links = np.isfinite(table.cells).sum()
    out_of_step = bool(doubtful.sum() > agree.sum() and timed_links > MANY_LINKS * _pairs_of(source).sum())
    if doubtful.any():
        others = doubtful[:, None, None] & live[:, :, None] & live[:, None, :] & ~np.eye(live.shape[1], dtype=bool)
        _time_pairs(table, traces, stretch, air_c, others & ~_pairs_of(source))
    order = _best_order(positions_m + usual_m, table, _Order(source, source, agree), cell_s)

    links = _links(table, order.timed)
    links.cells[~order.agrees] = np.nan
    shift_m = _usual_shift_m(_line(positions_m, links, order.timed), 1)
    line = _line(positions_m + usual_m, links, order.timed)
    fit_sigma = _fit_sigma(line, links)
    sigma = np.hypot(fit_sigma, _sensors_sigma(line, cell_s))
    shape_sigma = float(np.nan_to_num(median((links.shape_sigma_cells / links.cells).ravel())))
    return Timing(line.pace_cells_m, sigma, fit_sigma, shape_sigma, order.trusted, shift_m, out_of_step)


def _empty_table(loops: int, sensors: int) -> Delays:
    """Delays by loop, upstream sensor and downstream sensor."""
    return Delays(*np.full((len(fields(Delays)), loops, sensors, sensors), np.nan))


def _time_pairs(table: Delays, traces: CellTraces, stretch: Floats, air_c: float, wanted: Bools) -> None:
    loop, early, late = np.nonzero(wanted)
    if len(loop):
        found = time_delays(traces, stretch, air_c, loop * wanted.shape[1] + early, loop * wanted.shape[1] + late)
        for name, values in vars(found).items():
            getattr(table, name)[wanted] = values


def _before(source: Ints) -> Ints:
    """At each position in use, the trace at the one in use before it."""
    used_at = np.maximum.accumulate(np.where(source != UNUSED, np.arange(source.shape[1]), UNUSED), axis=1)
    before_at = np.full_like(used_at, UNUSED)
    before_at[:, 1:] = used_at[:, :-1]
    return np.where(
        (before_at != UNUSED) & (source != UNUSED), source[np.arange(len(source))[:, None], before_at], UNUSED
    )


def _pairs_of(source: Ints) -> Bools:
    pairs = np.zeros((*source.shape, source.shape[1]), bool)
    before = _before(source)
    loop, at = np.nonzero(before != UNUSED)
    pairs[loop, before[loop, at], source[loop, at]] = True
    return pairs


def _links(table: Delays, source: Ints) -> Delays:
    """At each position, the delay from the sensor in use before it; NaN at the first and at those not in use."""
    loop = np.arange(len(source))[:, None]
    before = _before(source)
    return Delays(
        *(np.where(before != UNUSED, values[loop, before, source], np.nan) for values in vars(table).values())
    )


def _line(positions_m: Floats, links: Delays, source: Ints) -> _Line:
    linked = _before(source) != UNUSED
    whole = (np.isfinite(links.cells) == linked).all(axis=1) & linked.any(axis=1)
    used = (source != UNUSED) & whole[:, None]
    x_m, arrival = (np.where(used, values, np.nan) for values in (positions_m, np.nancumsum(links.cells, axis=1)))
    x_m, arrival = (values - mean(values, axis=1)[:, None] for values in (x_m, arrival))
    squares_m2 = np.where(whole, np.nansum(x_m**2, axis=1), np.nan)
    pace = np.nansum(x_m * arrival, axis=1) / squares_m2
    return _Line(pace, arrival - pace[:, None] * x_m, np.sqrt(squares_m2))


def _usual_shift_m(line: _Line, fewest: int) -> Floats:
    shift_m = line.residual_cells / line.pace_cells_m[:, None]
    return np.where(np.isfinite(shift_m).sum(axis=0) >= fewest, median(shift_m), 0.0)


def _agree(positions_m: Floats, links: Delays, source: Ints, cell_s: float) -> Bools:
    """Loops in which the fronts kept one pace from sensor to sensor."""
    slack = SPAN_SLACK * mean(links.cells, axis=1) + SENSOR_SLACK_S / cell_s + mean(links.sigma_cells, axis=1)
    return np.asarray(np.fmax.reduce(np.abs(_line(positions_m, links, source).residual_cells), axis=1) <= slack)


def _best_order(positions_m: Floats, table: Delays, given: _Order, cell_s: float) -> _Order:
    """For the loops that do not agree: two sensors swapped if that is clearly right, or else one left out."""
    if given.agrees.all():
        return given
    found = _Order(given.timed.copy(), given.trusted.copy(), given.agrees.copy())
    best = np.where(given.agrees, 0.0, np.inf)
    given_links = _links(table, given.timed)
    as_given = _unexplained(given_links, given.timed)
    for trial, swapped in _other_orders(given.timed):
        links = _links(table, trial)
        unexplained = _unexplained(links, trial)
        clear = unexplained < 1 - CLEAR_COHERENCE**2
        allowed = (
            clear & (CLEARLY_BETTER * unexplained < as_given) if swapped else _enough_left(given.timed, trial, clear)
        )
        score = unexplained + (not swapped)  # an order that uses all sensors goes first
        better = allowed & _agree(positions_m, links, trial, cell_s) & (score < best)
        found.timed[better] = trial[better]
        best[better] = score[better]
        found.agrees[better] = True
        distrusted = swapped | (clear & ~_merely_faint(given_links))
        found.trusted[better] = np.where(distrusted[:, None], trial, given.trusted)[better]
    return found


def _merely_faint(links: Delays) -> Bools:
    """Loops in which a link could not be timed although its two traces are alike: no sign of a bad sensor."""
    untimed = np.isnan(links.cells) & np.isfinite(links.coherence)
    return np.asarray(untimed.any(axis=1) & (np.fmin.reduce(links.coherence, axis=1) > LEAST_COHERENCE))


def _other_orders(given: Ints) -> Iterator[tuple[Ints, bool]]:
    """With two sensors swapped, or with one left out."""
    for pair in combinations(range(given.shape[1]), 2):
        trial = given.copy()
        both = (given[:, pair] != UNUSED).all(axis=1)
        trial[np.ix_(both, pair)] = given[np.ix_(both, pair[::-1])]
        yield trial, True
    for sensor in range(given.shape[1]):
        yield np.where(np.arange(given.shape[1]) == sensor, UNUSED, given), False


def _unexplained(links: Delays, source: Ints) -> Floats:
    """The share of the bends that the worst link leaves unexplained; all, if it could not be timed."""
    share = np.where(np.isfinite(links.cells), 1 - links.coherence**2, 1.0)
    return np.asarray(np.where(_before(source) != UNUSED, share, 0).max(axis=1))


def _enough_left(given: Ints, trial: Ints, clear: Bools) -> Bools:
    """Two sensors always agree, so they are enough only where they fit clearly."""
    left = (trial != UNUSED).sum(axis=1)
    return np.asarray((left < (given != UNUSED).sum(axis=1)) & (left >= np.where(clear, 2, 3)))


def _fit_sigma(line: _Line, links: Delays) -> Floats:
    whole_cells = np.where(np.isfinite(line.pace_cells_m), np.nansum(links.cells, axis=1), np.nan)
    return np.asarray(np.sqrt(np.nansum(links.sigma_cells**2, axis=1)) / whole_cells)


def _sensors_sigma(line: _Line, cell_s: float) -> Floats:
    """Relative: from the sensors' lags and places, or their scatter if that is larger."""
    sensor_cells = np.hypot(SENSOR_LAG_SIGMA_S / cell_s, SENSOR_POSITION_SIGMA_M * line.pace_cells_m)
    sensors = np.isfinite(line.residual_cells).sum(axis=1)
    if (spare := sensors > 2).sum() >= FEWEST_FOR_MEDIAN:
        unbiased = np.sqrt(sensors[spare] / (sensors[spare] - 2))
        sensor_cells = np.maximum(sensor_cells, spread((line.residual_cells[spare] * unbiased[:, None]).ravel()))
    own_cells2 = np.nansum(line.residual_cells**2, axis=1)
    sensor_cells = np.maximum(sensor_cells, np.sqrt((own_cells2 + sensor_cells**2) / np.maximum(sensors - 1, 1)))
    return np.asarray(np.hypot(sensor_cells / (line.pace_cells_m * line.lever_m), LOOP_STEEL_SIGMA))


# Times each loop against the typical loop of its subfield, where the archive is too coarse to time bends.
#
# A loop with the share s of the typical flow shows at x what the typical loop shows at x / s: both the delay
# and the loss
# go with 1 / s. So the gradient along it is the typical gradient times 1 / s. A loss and an offset also change that
# gradient, but slowly; only the flow changes it in step with the rate of cooling.

FEWEST_LOOPS = 5
BLOCK_S = 900.0
FEWEST_BLOCKS = 8
LEAST_KNOWN = 0.9
MODEL_SIGMA = 0.012  # sensor lags and uneven steel, which do not average out
CURVATURE = 0.3  # the relation is exact only for s near 1: its error, over (1 / s − 1)²
LONGEST_MEMORY = 0.85  # of the residuals, from block to block


@dataclass(frozen=True)
class RelativeShares:
    """Of the typical loop's flow; NaN where a loop could not be compared."""

    share: Floats
    sigma: Floats  # relative


def relative_shares(
    positions_m: Floats, temperature_c: Floats, known: Floats, alike: Bools, cell_s: float
) -> RelativeShares:
    """`temperature_c` and `known` are (loops, sensors, cells). Only the loops `alike` are compared."""
    found = RelativeShares(np.full(len(alike), np.nan), np.full(len(alike), np.nan))
    if alike.sum() < FEWEST_LOOPS:
        return found
    blocks_c = _blocks(temperature_c[alike], known[alike], max(1, round(BLOCK_S / cell_s)))
    typical_c = location(blocks_c)
    used = np.isfinite(blocks_c).mean(axis=2, keepdims=True) > 0.5
    lever_m = np.where(used[..., 0], positions_m[alike], np.nan)
    lever_m = np.nan_to_num(lever_m - mean(lever_m, axis=1)[:, None])
    lever_m /= np.maximum(np.linalg.norm(lever_m, axis=1, keepdims=True), 1e-9)

    def gradient_k(values_c: Floats) -> Floats:
        return np.asarray(np.where(lever_m[..., None] != 0, lever_m[..., None] * values_c, 0).sum(axis=1))

    def middle_c(values_c: Floats) -> Floats:
        return np.asarray(np.where(used, values_c, 0).sum(axis=1) / np.maximum(used.sum(axis=1), 1))

    # The header, and the share itself, make the oil reach a loop's middle later. That moves its gradient in time.
    level = mean(typical_c) / 100
    change_k = _change_by_block(typical_c)
    level -= mean(level)
    late_blocks, _ = _regress(middle_c(blocks_c - typical_c), -middle_c(change_k), level)
    typical_k = gradient_k(typical_c) - late_blocks[:, None] * gradient_k(change_k)
    slowness, sigma = _regress(gradient_k(blocks_c) - typical_k, typical_k, level)
    found.share[alike] = 1 / np.where(slowness > -0.7, 1 + slowness, np.nan)
    found.sigma[alike] = np.sqrt(sigma**2 + MODEL_SIGMA**2 + (CURVATURE * slowness**2) ** 2) * found.share[alike]
    return found


def _blocks(temperature_c: Floats, known: Floats, cells: int) -> Floats:
    """Means over triangles, so that a front which straddles two does no harm. NaN where too little was recorded."""
    middles = np.arange(cells // 2, known.shape[2], cells)
    weight = np.clip(1 - np.abs(np.arange(known.shape[2])[:, None] - middles) / cells, 0, None)
    weight /= weight.sum(axis=0)
    return np.where(known @ weight >= LEAST_KNOWN, np.nan_to_num(temperature_c) @ weight, np.nan)


def _change_by_block(typical_c: Floats) -> Floats:
    """Beside a gap, from the other side alone."""
    steps_k = np.diff(typical_c, prepend=np.nan, append=np.nan)
    return mean(np.stack([steps_k[:, 1:], steps_k[:, :-1]]))


def _regress(apart_k: Floats, typical_k: Floats, level: Floats) -> tuple[Floats, Floats]:
    """Each loop's `apart_k` on `typical_k`, beside an offset and a loss: the coefficient and its deviation.

    Generalised least squares. All loops share the noise of each block, and its memory from one block to the next.
    """
    design = np.stack(np.broadcast_arrays(typical_k, 1.0, level), axis=2)
    used = np.isfinite(apart_k) & np.isfinite(design).all(axis=2)
    enough = used.sum(axis=1) >= FEWEST_BLOCKS
    if not enough.any():
        return np.full(len(used), np.nan), np.full(len(used), np.nan)
    both = np.where(used[..., None], np.concatenate([design, apart_k[..., None]], axis=2), 0)
    noise_k = np.ones(len(level))
    memory = 0.0
    for _ in range(3):
        scaled = both / noise_k[:, None]
        follows = np.pad(used[:, 1:] & used[:, :-1], ((0, 0), (1, 0)))[..., None]
        white = np.where(follows, (scaled - memory * np.roll(scaled, 1, axis=1)) / np.sqrt(1 - memory**2), scaled)
        gram = white.swapaxes(1, 2) @ white
        covariance = np.linalg.inv(gram[:, :3, :3] + 1e-9 * np.eye(3))
        fitted = covariance @ gram[:, :3, 3:]
        residual_k = np.where(used & enough[:, None], both[..., 3] - (both[..., :3] @ fitted)[..., 0], np.nan)
        usual_k = max(float(spread(residual_k.ravel())), 1e-4)
        noise_k = np.fmax(spread(residual_k), usual_k)
        pairs = mean((residual_k[:, 1:] * residual_k[:, :-1]).clip(-9 * usual_k**2, 9 * usual_k**2).ravel())
        memory = float(np.clip(np.nan_to_num(pairs) / usual_k**2, 0, LONGEST_MEMORY))
    scatter2 = (gram[:, 3, 3] - (fitted * gram[:, :3, 3:]).sum(axis=(1, 2))) / np.maximum(used.sum(axis=1) - 3, 1)
    sigma = np.sqrt(covariance[:, 0, 0] * np.maximum(scatter2, max(float(median(scatter2[enough])), 1)))
    return np.where(enough, fitted[:, 0, 0], np.nan), sigma


# The header's part in the delay, for loops that are timed from a sensor at their subfield's inlet.
#
# The delay grows smoothly along the header, while the loops' shares differ at random. That parts the two.

FEWEST_ALONG_HEADER = 8
# Shares of a loop's own transit time, assumed from header speeds of 0.3 to 1 m/s at night.
SLOPE_SIGMA, CURVE_SIGMA = 0.3, 0.05  # over the header's length
TREND_SIGMA = 0.015  # the valves may leave a true trend in the shares, which passes for the header
UNORDERED_SIGMA = 0.07  # where the loops' order is not known, the whole spread of the header's delays stays in
COMMON_SIGMA = 0.1  # the main before the first loop, which only a meter can show


@dataclass(frozen=True)
class HeaderDelay:
    """A value for each loop; zero for those that are timed between their own sensors."""

    pace_cells_m: Floats  # spread over the length that is timed
    sigma: Floats  # what that leaves in the loop's share, relative


def header_delay(field: Field, pace_cells_m: Floats) -> HeaderDelay:
    """`field` holds one subfield."""
    found = HeaderDelay(np.zeros(len(pace_cells_m)), UNORDERED_SIGMA * field.from_header * (len(pace_cells_m) > 1))
    for header in field.headers:
        loops = header.loops[field.from_header[header.loops]]
        along = (header.places + 1) / (header.places.max() + 1)
        along = along[field.from_header[header.loops]]
        timed = np.isfinite(pace_cells_m[loops])
        if timed.sum() < FEWEST_ALONG_HEADER:
            continue
        usual = float(median(pace_cells_m[loops]))
        design = np.column_stack([np.ones(len(loops)), along, along**2])
        fitted, covariance = _robust_fit(design[timed], pace_cells_m[loops][timed] / usual)
        found.pace_cells_m[loops] = usual * (design[:, 1:] @ fitted[1:]).clip(0, 0.5)
        centred = design - design.mean(axis=0)
        found.sigma[loops] = np.sqrt(((centred @ covariance) * centred).sum(axis=1) + TREND_SIGMA**2)
    return found


def _robust_fit(design: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Ridge regression with Cauchy weights, so that a throttled loop does not bend the curve."""
    residual = values - median(values)
    for _ in range(4):
        sigma = max(float(spread(residual)), 0.01)
        weighted = design.T / (sigma**2 + residual**2 / 9)
        covariance = np.linalg.inv(weighted @ design + np.diag([0, SLOPE_SIGMA**-2, CURVE_SIGMA**-2]))
        residual = values - design @ (fitted := covariance @ weighted @ values)
    return fitted, covariance
