"""Temperatures that no sensor measured, or that are in the wrong unit."""

from dataclasses import dataclass, replace

import numpy as np

from tof.arrays import Bools, Floats, Ints, median, runs
from tof.fluids import Fluid
from tof.kernels import FEWEST_ROWS_A_THREAD, kernel

# Finds the stretches in which a trace is a straight line, level or sloping.

EXACT_K = 3e-4  # what single precision leaves of a straight line at 400 °C
FEWEST_SAMPLES = 4  # any three samples of a rounded trace may be in line by chance
TRACES_LOOKED_AT = 40


@dataclass(frozen=True)
class _Lines:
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


def straight_lines(traces: Floats, tolerance: float, shortest: int) -> _Lines:
    """Of (rows, samples). A line of `shortest` samples or more is listed."""
    rows, samples = traces.shape
    shortest = max(shortest, FEWEST_SAMPLES)
    found = np.zeros((rows, samples // (shortest - 1) + 1, 3), np.int64)
    counts = np.zeros((rows // FEWEST_ROWS_A_THREAD + 1, 2, samples + 1), np.int32)
    _follow_lines(rows, np.ascontiguousarray(traces, float), float(tolerance), shortest, found, counts)
    row, at = np.nonzero(found[..., 1])
    return _Lines(row, found[row, at, 0], found[row, at, 1], found[row, at, 2] > 0, counts.sum(axis=0))


def _quantum(traces: Floats) -> float:
    """The step to which the values are rounded, or their deadband. Near zero if there is neither."""
    bends = np.abs(np.diff(traces[:: len(traces) // TRACES_LOOKED_AT + 1], 2))
    bends = bends[bends > EXACT_K]
    return float(np.quantile(bends, 0.05)) if len(bends) else 0.0


@kernel
def _follow_lines(rows: Ints, traces: Floats, tolerance: float, shortest: int, found: Ints, counts: Ints) -> None:
    """A line goes on while some slope from its first sample passes within `tolerance` of all that follow."""
    samples = traces.shape[1]
    for row in rows:
        trace = traces[row]
        start = 0
        listed = 0
        own = rows[0] // FEWEST_ROWS_A_THREAD  # no two threads count in one place
        while start < samples - 1:
            rise = trace[start + 1] - trace[start]
            low = rise - tolerance
            high = rise + tolerance
            end = start + 2
            if np.isnan(rise):
                start += 1
                continue
            while end < samples:
                rise = trace[end] - trace[start]
                run = end - start
                if not low * run <= rise + tolerance or not rise - tolerance <= high * run:
                    break
                low = max(low, (rise - tolerance) / run)
                high = min(high, (rise + tolerance) / run)
                end = end + 1
            level = int(low <= 0 <= high)
            counts[own, level, end - start] += 1
            if end - start >= shortest:
                found[row, listed, 0], found[row, listed, 1], found[row, listed, 2] = start, end, level
                listed += 1
            start = end - 1


# Stretches of temperature that no sensor measured: clamped, filled by a line, held, or copied from another tag.
#
# Behind a deadband level lines are natural, and behind a swinging door sloping ones. Such a line is then taken out only
# if something else speaks against it. All traces are (loops · sensors, samples).

SHORTEST_S = 600.0  # a shorter fill is within a sensor's noise of the truth, or shows as a spike
NATURAL_LEVEL, NATURAL_SLOPING = 0.15, 0.4  # shares of the time in such lines, from which the archive itself makes them
UNUSUAL_LENGTH = 4.0  # times the 95th percentile: with a geometric tail, six in a million lines are so long by chance
ROUNDED_LINE_S, ROUNDED_LINE_TIMES = 2700.0, 6.0  # a line that was rounded again is harder to tell from a calm hour
AT_ONCE_SHARE, AT_ONCE_TRACES = 0.8, 8  # of a subfield's traces; compression never cuts so many at the same two times
BELIED_FOR_S, BELIED_BY_K = 2400.0, 1.0  # oil cooling at 2 K/h crosses a 0.2 K deadband six times in this time
LEAP_TIMES = 3.0  # the step that ends a hold, against the rounding and against the step after it
FEWEST_CLAMPED = 3
COPIED_SAMPLES = 30  # two sensors that agree in two samples of three agree in all of these once in 200,000 times
STUCK_FOR_S, STUCK_WITHIN_K, STUCK_TIMES = 3 * 3600.0, 0.5, 15.0  # no span of a loop damps the oil's cooling so far
COARSE_LINE_S = 1500.0  # half of the time in lines this long: a swinging door of more than about 0.2 K


@dataclass(frozen=True)
class _Archive:
    """What the traces show of how they were stored."""

    step_s: float
    quantum_k: float
    lines: _Lines
    level_is_natural: bool
    sloping_is_natural: bool

    @property
    def coarsely_compressed(self) -> bool:
        return self.lines.share_of_time(level=False, shortest=round(COARSE_LINE_S / self.step_s)) > 0.5


def archive_of(traces_c: Floats, step_s: float) -> _Archive:
    lines = straight_lines(traces_c, EXACT_K, round(SHORTEST_S / step_s))
    level = lines.share_of_time(level=True)
    sloping = lines.share_of_time(level=False)
    natural = sloping > NATURAL_SLOPING  # a swinging door draws level lines too
    return _Archive(step_s, _quantum(traces_c), lines, natural or level > NATURAL_LEVEL, natural)


def range_ends_c(traces_c: Floats, archive: _Archive, sensors: int) -> list[float]:
    """The lowest or highest value of all, if sensors at both ends of a loop stay at it together: oil would cool."""
    lines = archive.lines
    ends_c = []
    value_c = traces_c[lines.row, lines.start]
    for extreme_c in _extremes_c(traces_c) if lines.level.sum() >= FEWEST_CLAMPED else ():
        there = lines.level & (np.abs(value_c - extreme_c) < EXACT_K)
        if len(set(lines.row[there])) < FEWEST_CLAMPED:
            continue
        together = lines.mask(there, traces_c.shape).reshape(-1, sensors, traces_c.shape[1]).sum(axis=1)
        at_rest = len(traces_c) < AT_ONCE_TRACES or np.nanmax(traces_c) - np.nanmin(traces_c) < BELIED_BY_K
        if not at_rest and (not archive.level_is_natural or together.max() >= min(sensors, max(4, sensors / 2))):
            ends_c.append(float(extreme_c))
    return ends_c


def _extremes_c(traces_c: Floats) -> tuple[float, float]:
    """But for two traces, which may be broken in another way."""
    lows_c = np.sort(np.fmin.reduce(traces_c, axis=1))
    highs_c = np.sort(-np.fmax.reduce(traces_c, axis=1))
    at = min(FEWEST_CLAMPED, len(traces_c)) - 1
    return float(lows_c[at]), float(-highs_c[at])


def filled_at_once(traces_c: Floats, archive: _Archive, subfield: Ints) -> Bools:
    """Sloping lines that begin and end together in nearly all traces of a subfield: an outage that was bridged."""
    lines = archive.lines
    recorded = np.isfinite(traces_c).any(axis=1)
    places = np.column_stack([subfield[lines.row], lines.start, lines.end])
    _, group, count = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    needed = np.maximum(AT_ONCE_SHARE * np.bincount(subfield, recorded), AT_ONCE_TRACES)[subfield[lines.row]]
    mask = lines.mask(~lines.level & (count[group.ravel()] >= needed), traces_c.shape)
    for at in np.unique(subfield[mask.any(axis=1)]):
        mask[subfield == at] = mask[subfield == at].any(axis=0)
    return mask & np.isfinite(traces_c)


def filled(traces_c: Floats, archive: _Archive, sensors: int) -> Bools:
    """Sloping lines that are too long for this archive, or that the loop's other sensors do not follow."""
    lines = archive.lines
    unusual = (lines.length >= UNUSUAL_LENGTH * lines.usual_length) & (not archive.sloping_is_natural)
    mask = lines.mask(~lines.level & unusual, traces_c.shape)
    if archive.quantum_k < 10 * EXACT_K or archive.sloping_is_natural:
        return mask
    lines = straight_lines(traces_c, archive.quantum_k + EXACT_K, round(ROUNDED_LINE_S / archive.step_s))
    unusual = (lines.length >= ROUNDED_LINE_TIMES * lines.usual_length) & (not archive.level_is_natural)
    return mask | lines.mask(~lines.level & (unusual | _belied(traces_c, lines, archive, sensors)), traces_c.shape)


def held(traces_c: Floats, archive: _Archive, sensors: int) -> Bools:
    """Level lines that are too long for this archive, end in a leap, or stand while the loop's other sensors move."""
    lines = archive.lines
    unusual = (lines.length >= UNUSUAL_LENGTH * lines.usual_length) & (not archive.level_is_natural)
    after = np.minimum(lines.end[:, None] + np.arange(-1, 2), traces_c.shape[1] - 1)
    leap_k, next_k = np.abs(np.diff(traces_c[lines.row[:, None], after])).T
    leaps = leap_k > np.maximum(LEAP_TIMES * np.maximum(next_k, archive.quantum_k), BELIED_BY_K)
    return lines.mask(lines.level & (unusual | leaps | _belied(traces_c, lines, archive, sensors)), traces_c.shape)


def stuck(traces_c: Floats, step_s: float, sensors: int) -> Bools:
    """By trace: those that hardly move all night while the loop's others do, though their last digit may flicker."""
    thinned_c = np.sort(traces_c[:, :: traces_c.shape[1] // 60 + 1], axis=1)
    count = np.isfinite(thinned_c).sum(axis=1)
    low_c, high_c = (
        thinned_c[np.arange(len(count)), (share * count).astype(int).clip(0, count - 1)] for share in (0.05, 0.95)
    )
    moved_k = np.where(count * traces_c.shape[1] / thinned_c.shape[1] * step_s >= STUCK_FOR_S, high_c - low_c, np.nan)
    of_loop_k = np.fmax.reduce(moved_k.reshape(-1, sensors), axis=1).repeat(sensors)
    return np.asarray((moved_k < STUCK_WITHIN_K) & (of_loop_k > np.maximum(STUCK_TIMES * moved_k, 2 * BELIED_BY_K)))


def repeated(traces_c: Floats, step_s: float) -> Bools:
    """By sample: rows that stand twice, an hour apart. The data cannot say which is the true one, so both go."""
    hour = round(3600 / step_s)
    twice = np.zeros(traces_c.shape[1], bool)
    if len(traces_c) < AT_ONCE_TRACES or not 2 <= hour < traces_c.shape[1]:
        return twice
    some_c = traces_c[:: len(traces_c) // TRACES_LOOKED_AT + 1]
    first_c = some_c[:, :-hour]
    between_c = some_c[:, hour // 2 :][:, : traces_c.shape[1] - hour]
    same = ((first_c == some_c[:, hour:]) & (first_c != between_c)).sum(axis=0)
    found = same >= np.maximum(AT_ONCE_SHARE * np.isfinite(first_c).sum(axis=0), AT_ONCE_TRACES)
    if found.sum() * step_s >= SHORTEST_S:
        twice[:-hour] |= found
        twice[hour:] |= found
    return twice


def copied(traces_c: Floats, archive: _Archive, tags: list[str]) -> Bools:
    """Two tags with the very same values. The data cannot say which is the true one, so both go."""
    mask = np.zeros(traces_c.shape, bool)
    if archive.level_is_natural:
        return mask
    size = max(COPIED_SAMPLES, round(SHORTEST_S / archive.step_s))
    blocks_c = traces_c[:, : traces_c.shape[1] // size * size].reshape(len(traces_c), -1, size)
    digest = (blocks_c * np.sqrt(np.arange(2, size + 2))).sum(axis=2)
    order = np.argsort(digest, axis=0)
    at, block = np.nonzero(np.diff(np.take_along_axis(digest, order, 0), axis=0) == 0)
    for one, other in set(zip(order[at, block].tolist(), order[at + 1, block].tolist(), strict=True)):
        for start, end in runs(traces_c[one] == traces_c[other]) if tags[one] != tags[other] else ():
            mask[[one, other], start:end] |= end - start >= size and np.ptp(traces_c[one, start:end]) > BELIED_BY_K
    return mask


def _belied(traces_c: Floats, lines: _Lines, archive: _Archive, sensors: int) -> Bools:
    """Lines that every other sensor of the loop moves away from, unless it is a level line itself.

    Only the middle counts: a sound sensor is calm too while a front is still on its way to it.
    """
    belied = np.zeros(len(lines.row), bool)
    known = np.count_nonzero(np.isfinite(traces_c), axis=1)
    quarter = lines.length // 4 * (lines.length < known[lines.row])
    limit_k = BELIED_BY_K + 2 * archive.quantum_k
    middles = replace(lines, start=lines.start + quarter, end=lines.end - quarter)
    long = np.flatnonzero(lines.length * archive.step_s >= BELIED_FOR_S)
    for at in long[~_followed_by_neighbour(traces_c, middles, long, sensors, limit_k)]:
        row = lines.row[at]
        loop_c = traces_c[row - row % sensors :][:sensors, middles.start[at] : middles.end[at]]
        others_c = np.delete(loop_c, row % sensors, axis=0)
        apart_k = _range(others_c - loop_c[row % sensors])[_range(others_c) > 0]
        belied[at] = len(apart_k) and apart_k.min() > limit_k
    return belied


def _followed_by_neighbour(traces_c: Floats, lines: _Lines, chosen: Ints, sensors: int, limit_k: float) -> Bools:
    """One sensor that keeps pace clears a line. That settles nearly all of them, and can be seen for all at once."""
    if sensors < 2 or not len(chosen):
        return np.zeros(len(chosen), bool)
    row = lines.row[chosen]
    start = lines.start[chosen]
    end = lines.end[chosen]
    neighbour = np.where(row % sensors, row - 1, row + 1)
    apart_k, samples = np.empty(traces_c.size), traces_c.shape[1]  # its last row only ends the last stretch
    np.subtract(traces_c[1:].ravel(), traces_c[:-1].ravel(), out=apart_k[:-samples])
    apart_k[-samples:] = np.nan
    edges = (np.minimum(row, neighbour)[:, None] * samples + np.column_stack([start, end])).ravel()
    range_k = (np.maximum.reduceat(apart_k, edges) - np.minimum.reduceat(apart_k, edges))[::2]
    return np.asarray((range_k <= limit_k) & (traces_c[neighbour, start] != traces_c[neighbour, end - 1]))


def _range(traces_c: Floats) -> Floats:
    return np.asarray(np.fmax.reduce(traces_c, axis=1) - np.fmin.reduce(traces_c, axis=1))


# Temperatures that are not in the unit that the plant file gives.

BEYOND_TABLE_K = 10.0  # readings this far outside the fluid's table still count as temperatures
APART_K, ALIKE_K = 60.0, 15.0  # a tag against the field: as it stands, and read as °F
WHOLE_NIGHT_S = 3 * 3600.0
# Shares of the fluid's highest temperature. Aste 1B's oil is above 250 °C, or 0.63, in 0.5% of the dark hours.
TOO_HOT, SUSPECT = 0.8, 0.65
LEAP_K, BACK_WITHIN_K = 100.0, 40.0  # from the night before: as it stands, and read as °F


def fluid_range_c(fluid: Fluid) -> tuple[float, float]:
    return fluid.temperatures_c[0] - BEYOND_TABLE_K, fluid.temperatures_c[-1] + BEYOND_TABLE_K


def _from_fahrenheit(values: Floats) -> Floats:
    return (values - 32) / 1.8


def tags_in_fahrenheit(traces_c: Floats) -> Bools:
    """Of (rows, samples): the rows that agree with the others only if they are read as °F."""
    usual_c = median(traces_c[:, :: traces_c.shape[1] // 20 + 1], axis=1)
    if not np.isfinite(usual_c).any():
        return np.zeros(len(traces_c), bool)
    field_c = np.nanquantile(usual_c, 0.2)
    return np.asarray((usual_c > field_c + APART_K) & (np.abs(_from_fahrenheit(usual_c) - field_c) < ALIKE_K))


def night_in_fahrenheit(field_c: Floats, step_s: float, fluid: Fluid, earlier_c: float) -> bool:
    """From the field's median temperature through the night, and that of an earlier night, which may be NaN."""
    if np.isfinite(field_c).sum() * step_s < WHOLE_NIGHT_S:
        return False
    usual_c = median(field_c)
    (low_c, high_c) = fluid_range_c(fluid)
    impossible = usual_c > TOO_HOT * high_c and np.nanmax(field_c) > high_c
    leapt = usual_c > max(SUSPECT * high_c, earlier_c + LEAP_K) and np.isfinite(earlier_c)
    back = abs(_from_fahrenheit(usual_c) - earlier_c) < BACK_WITHIN_K
    return bool(low_c < _from_fahrenheit(usual_c) < high_c and (impossible or (leapt and back)))
