"""Tells failed tubes by their glass, against the neighbours in their collector: oil, wind and camera differ between."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints

FEWEST_NEIGHBOURS = 5
SOUND_QUANTILE = 0.2  # a collector's coolest fifth is taken to be sound, so that most of it may have failed
LEAST_RISE_K = 12.0  # air warms the glass by 20 K and more at night, and by 45 K and more in operation
RISE_SIGMAS = 5.0  # 300,000 sound tubes then give no false one


@dataclass(frozen=True)
class Judgement:
    """`judged` is False for a tube with too few neighbours."""

    judged: Bools
    failed: Bools
    limit_k: float


def judge_glass(collector: Ints, glass_c: Floats) -> Judgement:
    """`collector` numbers the collectors of the whole field from 0. A glass that was not read is NaN."""
    read = np.isfinite(glass_c)
    judged = read & (np.bincount(collector, read)[collector] >= FEWEST_NEIGHBOURS)
    if not judged.any():
        return Judgement(judged, judged, LEAST_RISE_K)
    rise_k = glass_c - _quantiles(collector, glass_c, judged, SOUND_QUANTILE)
    limit_k = 2 * LEAST_RISE_K
    for _ in range(3):
        rise_k = glass_c - _quantiles(collector, glass_c, judged & (rise_k < limit_k), 0.5)
        limit_k = max(LEAST_RISE_K, RISE_SIGMAS * _sigma_k(rise_k[judged]))
    return Judgement(judged, judged & (rise_k > limit_k), limit_k)


def _quantiles(group: Ints, values: Floats, among: Bools, share: float) -> Floats:
    """For each row, that quantile of its group's values."""
    counts = np.bincount(group[among], minlength=group.max() + 1)
    ordered = np.r_[values[among][np.lexsort((values[among], group[among]))], np.nan]
    at = counts.cumsum() - counts + (share * (counts - 1)).round().astype(int)
    return np.asarray(ordered[np.where(counts > 0, at, -1)][group])


def _sigma_k(rise_k: Floats) -> float:
    """From the cool side, where no failed tube lies."""
    return float(-1.4826 * np.median(rise_k[rise_k <= 0]))
