"""Puts samples on an even time grid, rebuilding what a historian's compression left out."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ingest.samples import SECOND_NS, Flag, Series, Times
from ingest.settings import Compression, Stamps

Values = NDArray[np.float64]
GAP_SPACINGS = 3.0  # in evenly sampled data, a longer silence is a gap
USUAL_SCAN_NS = 10.0 * SECOND_NS
SLOWEST_SCAN_NS = 60.0 * SECOND_NS
LONGEST_GAP_S = 1800.0
LONGEST_DOOR_GAP_S = 4 * 3600.0  # a swinging door keeps nothing of an even cool-down
TAGS_LOOKED_AT = 15
FEW_LINES, WIDEST_DEADBAND = 30, 3.0  # a door cuts an even cool-down into a few lines that fall alike, by many degrees
MISSED_SAMPLES = 25.0  # by chance, that many due in a silence would fail to come once in 10¹¹ times
RATE_OVER_S = 300.0
MEANS_FROM_S = 900.0


@dataclass(frozen=True)
class Resolution:
    """How fine a set of tags is recorded."""

    spacing_s: float
    smallest_change: float  # the deadband, or the rounding; 0 if nothing changes, or behind a swinging door
    changes_only: bool = False
    swinging_door: bool = False


def _spacing_ns(intervals_ns: Times, values: Values) -> tuple[float, bool]:
    """A tag's scan interval, and whether it is stored at every scan."""
    typical_ns = float(np.median(intervals_ns))
    short_ns = float(np.quantile(intervals_ns, 0.02, method="lower"))
    changes = np.abs(np.diff(values[np.isfinite(values)]))
    if short_ns > USUAL_SCAN_NS and len(changes) and 0 < changes.max() < 3 * changes.min():
        return USUAL_SCAN_NS, False  # it only crept from deadband to deadband, so its scan never showed
    regular = (np.abs(intervals_ns / typical_ns - 1) < 0.2).mean() > 0.9
    if not regular and len(changes) and np.quantile(changes, 0.01) > np.median(changes) / 2:
        return short_ns, False  # an even cool-down passes a deadband at nearly even times, and never by much less
    close = intervals_ns <= 2 * typical_ns
    dense = close.mean() > 0.99 or (close.mean() > 0.8 and intervals_ns[close].sum() >= intervals_ns.sum() / 2)
    if typical_ns > 2 * SLOWEST_SCAN_NS and (np.abs(intervals_ns / typical_ns - 1) < 0.2).mean() < 0.5:
        return min(short_ns, SLOWEST_SCAN_NS), False  # so compressed that its shortest silence may span many scans
    return (typical_ns, True) if dense and 3 * short_ns >= typical_ns else (short_ns, False)


def resolution(tags: Iterable[Series]) -> Resolution | None:
    """Of the typical tag; None if none has three samples."""
    usable = [series for series in tags if len(series.time_ns) > 2]
    spacings_ns = []
    changes = []
    uneven = []
    doors = []
    for series in usable[:: max(1, len(usable) // TAGS_LOOKED_AT)]:
        intervals_ns = np.abs(np.diff(series.time_ns))
        if intervals_ns.any():
            spacing_ns, even = _spacing_ns(intervals_ns[intervals_ns > 0], series.value)
            spacings_ns.append(spacing_ns)
            uneven.append(not even)
            steps = np.abs(np.diff(series.value[series.flag == Flag.GOOD]))
            steps = steps[steps > 1e-9]
            lines = not even and not _looks_held(intervals_ns / SECOND_NS, series.value, spacing_ns / SECOND_NS)
            lines = lines or (not even and 0 < len(steps) < FEW_LINES and np.median(steps) > WIDEST_DEADBAND)
            doors.append(lines)
            changes.append(np.quantile(steps, 0.05) if len(steps) and not lines else 0.0)
    if not changes:
        return None
    door = 2 * sum(doors) > len(doors)
    spacing_ns = min(float(np.median(spacings_ns)), SLOWEST_SCAN_NS if door else np.inf)
    return Resolution(spacing_ns / SECOND_NS, float(np.median(changes)), 2 * sum(uneven) > len(uneven), door)


def on_grid(series: Series, grid_ns: Times, compression: Compression, longest_gap_s: float | None) -> Values:
    """The tag's value at each grid time. NaN in a gap, and on both sides of a bad sample. `series` is in time order."""
    values = np.where(series.flag == Flag.GOOD, series.value, np.nan) if series.flag.any() else series.value
    if len(values) == len(grid_ns) and (series.time_ns is grid_ns or (series.time_ns == grid_ns).all()):
        return values
    if not len(values):
        return np.full(len(grid_ns), np.nan)
    time_s = (series.time_ns - grid_ns[0]) / SECOND_NS
    grid_s = (grid_ns - grid_ns[0]) / SECOND_NS
    intervals_s = np.diff(time_s)
    spacing_ns, even = _spacing_ns(np.diff(series.time_ns), values) if len(values) > 2 else (0.0, False)
    spacing_s = spacing_ns / SECOND_NS
    if compression == "auto":
        compression = "none" if even else "deadband" if _looks_held(intervals_s, values, spacing_s) else "swinging_door"
    hold_s = longest_gap_s or LONGEST_GAP_S
    longest_gap_s = longest_gap_s or (LONGEST_DOOR_GAP_S if compression == "swinging_door" else LONGEST_GAP_S)
    longest_s = min(longest_gap_s, GAP_SPACINGS * spacing_s) if compression == "none" else longest_gap_s
    gaps = np.flatnonzero(intervals_s > longest_s)
    extra_s = (time_s[gaps] + time_s[gaps + 1]) / 2
    extra = np.full(len(gaps), np.nan)
    if compression == "deadband":
        # A straight line is best while the value creeps; holding would delay it. But a leap came in the last scan.
        changes = np.abs(np.diff(values))
        leaps = np.flatnonzero(
            (intervals_s > 1.5 * spacing_s) & (intervals_s <= longest_s) & (changes > 2 * _deadband(changes))
        )
        extra_s = np.r_[extra_s, time_s[leaps + 1] - max(spacing_s, 1e-3)]
        extra = np.r_[extra, values[leaps]]
    if compression != "none" and len(cuts := np.flatnonzero(series.flag[1:] == Flag.OUTAGE)):
        cuts = cuts[(intervals_s[cuts] > 2e-3) & (intervals_s[cuts] <= hold_s)]  # unchanged until the link was lost
        extra_s = np.r_[extra_s, time_s[cuts + 1] - 1e-3]
        extra = np.r_[extra, values[cuts]]
    held_s = hold_s if compression == "deadband" else 0.0  # behind a door, the last line's slope is not known
    time_s = np.r_[time_s, extra_s, time_s[-1] + max(held_s, 1e-3)]
    values = np.r_[values, extra, values[-1]]
    order = np.argsort(time_s, kind="stable")
    return np.asarray(np.interp(grid_s, time_s[order], values[order], left=np.nan, right=np.nan))


def period_means(series: Series, edges_ns: Times, stamps: Stamps, longest_gap_s: float | None) -> Values:
    """The tag's mean between each two edges. NaN where less than half of that time has good samples.

    Rows that are a quarter of an hour or more apart are means themselves, and `stamps` says where in its period a
    stamp lies. Closer ones are joined by straight lines.
    """
    if len(series.time_ns) < 2:
        return np.full(len(edges_ns) - 1, np.nan)
    time_s = (series.time_ns - edges_ns[0]) / SECOND_NS
    values = np.where(series.flag == Flag.GOOD, series.value, np.nan)
    intervals_s = np.diff(time_s)
    spacing_s = np.sort(intervals_s)[len(intervals_s) // 2]
    if spacing_s >= MEANS_FROM_S and (intervals_s == spacing_s).mean() > 0.5:
        starts_s = time_s - spacing_s * {"start": 0, "middle": 0.5, "end": 1}[stamps]
        lengths_s = np.minimum(np.append(intervals_s, spacing_s), spacing_s)
    else:
        starts_s = time_s[:-1]
        lengths_s = intervals_s * (intervals_s <= (longest_gap_s or LONGEST_GAP_S))
        values = (values[:-1] + values[1:]) / 2
    good_s = lengths_s * np.isfinite(values)
    knots_s = np.column_stack([starts_s, starts_s + lengths_s]).ravel()
    edges_s = (edges_ns - edges_ns[0]) / SECOND_NS

    def between_edges(amounts: Values) -> Values:
        so_far = np.cumsum(amounts)
        return np.asarray(np.diff(np.interp(edges_s, knots_s, np.column_stack([so_far - amounts, so_far]).ravel())))

    covered_s = between_edges(good_s)
    enough = covered_s >= np.diff(edges_s) / 2
    return between_edges(np.where(good_s > 0, values, 0) * good_s) / np.where(enough, covered_s, np.nan)


def silent(tags: Iterable[Series], grid_ns: Times, longest_gap_s: float | None) -> NDArray[np.bool_]:
    """The grid times within a silence of all these tags at once that no compression explains.

    It is either long, or the tags were reporting so often on both sides of it that many samples were due.
    """
    clocks = {id(series.time_ns): series.time_ns for series in tags}.values()
    if len(grid_ns) < 2 or any(clock is grid_ns for clock in clocks):
        return np.zeros(len(grid_ns), bool)
    step_s = (grid_ns[1] - grid_ns[0]) / SECOND_NS
    places = (np.concatenate(list(clocks)) - grid_ns[0] - 1) // (grid_ns[1] - grid_ns[0]) + 1
    counts = np.bincount(places.clip(0, len(grid_ns) - 1), minlength=len(grid_ns))
    heard = counts > 0
    heard[[0, -1]] = True
    at = np.flatnonzero(heard)
    so_far = counts.cumsum()
    over = max(1, round(RATE_OVER_S / step_s))
    before = so_far[at[:-1]] - so_far[np.maximum(at[:-1] - over, 0)]
    after = so_far[np.minimum(at[1:] + over, len(grid_ns) - 1)] - so_far[at[1:]]
    due = np.minimum(before, after) / over * (np.diff(at) - 1)
    long = np.diff(at) * step_s > (longest_gap_s or LONGEST_GAP_S)
    outage = long | ((due > MISSED_SAMPLES) & (np.diff(at) > GAP_SPACINGS))
    return np.asarray(np.r_[np.repeat(outage, np.diff(at)), False] & ~heard)


def _deadband(changes: Values) -> float:
    return float(np.quantile(changes[changes > 0], 0.1)) if (changes > 0).any() else 0.0


def _looks_held(intervals_s: Values, values: Values, spacing_s: float) -> bool:
    """Behind a deadband every long silence ends with about the same small change."""
    changes = np.abs(np.diff(values))[intervals_s > GAP_SPACINGS * spacing_s]
    changes = changes[np.isfinite(changes)]
    alike = 2.5 if len(changes) > 20 else 1.5  # a door's few lines may be about as long by chance
    return len(changes) < 4 or bool(changes[changes > alike * _deadband(changes)].sum() <= changes.sum() / 4)
