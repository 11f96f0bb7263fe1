"""Where a night's data belies the description of the field."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, median
from tof.media.traces import NightTraces

FEWEST_LOOPS = 3  # fewer cannot tell a wrong drawing from a wrong sensor
CLEAR_RISE_K = 0.7  # from one sensor to the next, in most loops and for most of the night
WRONG_LENGTH = 0.15  # a cross-over's extra steel and a misplaced sensor stay below this share of a span
SAMPLES_SEEN = 60


@dataclass(frozen=True)
class WrongLength:
    """A span whose fronts take as long as they would for `timed_m`."""

    first: int
    stated_m: float
    timed_m: float


def order_by_cooling(night: NightTraces, loops: Bools, sensors: int) -> list[int] | None:
    """The sensors from warm to cool, if that is clearly not the order given."""
    dark = np.flatnonzero(night.dark)
    if loops.sum() < FEWEST_LOOPS or not len(dark):
        return None
    seen_c = night.temperature_c[:, :sensors, dark[:: len(dark) // SAMPLES_SEEN + 1]][loops]
    rise_k = median(median(np.diff(seen_c, axis=1)), axis=1)
    if not np.isfinite(rise_k).all() or rise_k.max() < CLEAR_RISE_K:
        return None
    return [int(sensor) for sensor in np.argsort(-np.r_[0, rise_k.cumsum()])]


def wrong_lengths(positions_m: Floats, transit_kg: Floats) -> list[WrongLength]:
    """Of loops of one build, against the pace of their other spans. With under three spans, none can be singled out."""
    lengths_m, taken_kg = np.diff(positions_m), np.diff(transit_kg, axis=1)
    whole = np.isfinite(taken_kg).all(axis=1)
    if whole.sum() < FEWEST_LOOPS or len(lengths_m) < 3:
        return []
    timed_m = median(taken_kg[whole] / median(taken_kg[whole] / lengths_m, axis=1)[:, None])
    wrong = np.flatnonzero(np.abs(timed_m / lengths_m - 1) > WRONG_LENGTH).tolist()
    return [WrongLength(first, float(lengths_m[first]), float(timed_m[first])) for first in wrong]
