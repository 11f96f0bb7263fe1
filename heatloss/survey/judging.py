"""Tells failed tubes by their glass, against the neighbours in their collector: oil, wind and camera differ between."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints

FEWEST_NEIGHBOURS = 5
SOUND_QUANTILE = 0.2  # a collector's coolest fifth is taken to be sound, so that most of it may have failed
LEAST_RISE_K = 12.0  # air warms the glass by 20 K and more at night, and by 45 K and more in operation
HOT_COLLECTOR_K = 25.0  # above the other collectors; wind and the angle of view make up to about half of that
RISE_SIGMAS = 5.0  # 300,000 sound tubes then give no false one


@dataclass(frozen=True)
class Judgement:
    """`judged` is False for a tube with too few neighbours."""

    judged: Bools
    failed: Bools
    limit_k: float
    hot_collectors: int = 0  # with too few intact tubes to judge by


def judge_glass(collector: Ints, glass_c: Floats, loop: Ints, place: Ints) -> Judgement:
    """`collector` and `loop` number those of the whole field from 0, and `place` is the collector's along its loop.

    A glass that was not read is NaN.
    """
    read = np.isfinite(glass_c)
    judged = read & (np.bincount(collector, read)[collector] >= FEWEST_NEIGHBOURS)
    if not judged.any():
        return Judgement(judged, judged, LEAST_RISE_K)
    level_c = _quantiles(collector, glass_c, judged, SOUND_QUANTILE)
    expected_c = _expected_c(level_c, judged, loop, place.clip(0))
    hot = judged & (level_c - expected_c > HOT_COLLECTOR_K)
    rise_k, limit_k = glass_c - np.where(hot, expected_c, level_c), 2 * LEAST_RISE_K
    for _ in range(3):
        level_c = _quantiles(collector, glass_c, judged & (rise_k < limit_k), 0.5)
        rise_k = glass_c - np.where(np.isnan(level_c), expected_c, level_c)
        limit_k = max(LEAST_RISE_K, RISE_SIGMAS * _sigma_k(rise_k[judged]))
    return Judgement(judged, judged & (rise_k > limit_k), limit_k, len(np.unique(collector[hot])))


def _expected_c(level_c: Floats, judged: Bools, loop: Ints, place: Ints) -> Floats:
    """Of intact glass: the level at that place in the other loops, moved by how warm this loop is as a whole."""
    of_place_c = _quantiles(place, level_c, judged, 0.4)
    return of_place_c + _quantiles(loop, level_c - of_place_c, judged, 0.4)


def _quantiles(group: Ints, values: Floats, among: Bools, share: float) -> Floats:
    """For each row, that quantile of its group's values."""
    counts = np.bincount(group[among], minlength=group.max() + 1)
    ordered = np.r_[values[among][np.lexsort((values[among], group[among]))], np.nan]
    at = counts.cumsum() - counts + (share * (counts - 1)).round().astype(int)
    return np.asarray(ordered[np.where(counts > 0, at, -1)][group])


def _sigma_k(rise_k: Floats) -> float:
    """From the cool side, where no failed tube lies."""
    return float(-1.4826 * np.median(rise_k[rise_k <= 0]))
