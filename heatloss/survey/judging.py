"""Tells failed tubes by their glass, against the neighbours in their collector: oil, wind and camera differ between."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints

FEWEST_NEIGHBOURS = 5
SOUND_QUANTILE = 0.2  # a collector's coolest fifth is taken to be sound, so that most of it may have failed
LEAST_RISE_K = 12.0  # air warms the glass by 20 K and more at night, and by 45 K and more in operation
HOT_COLLECTOR_K = 25.0  # above the other collectors; wind and the angle of view make up to about half of that
MOST_FLIGHT_STEP_K = 30.0  # between two flights, by the hour, the wind and the camera's setting
FEWEST_OF_A_FLIGHT = 3
HOTTEST_INTACT_C = 105.0  # in full sun, with the oil at 400 °C
RISE_SIGMAS = 5.0  # 300,000 sound tubes then give no false one


@dataclass(frozen=True)
class Judgement:
    """`judged` is False for a tube with too few neighbours."""

    judged: Bools
    failed: Bools
    limit_k: float
    hot_collectors: int = 0  # with too few intact tubes to judge by
    flight_steps: int = 0  # collectors in which all readings step to the next collector's level


def judge_glass(collector: Ints, glass_c: Floats, loop: Ints, place: Ints, receiver: Ints) -> Judgement:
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
    above_place_k = glass_c - _quantiles(place.clip(0), level_c, judged, 0.4)
    steps = list(_flight_steps(collector, receiver, judged, rise_k, above_place_k, limit_k))
    for rows in steps:
        rise_k[rows] -= np.median(rise_k[rows])
    return Judgement(judged, judged & (rise_k > limit_k), limit_k, len(np.unique(collector[hot])), len(steps))


def lacks_intact_tubes(collector: Ints, glass_c: Floats) -> bool:
    """As a list of the failed tubes alone does: most of its collectors have too few readings, or all are hot."""
    counts = np.bincount(collector[read := np.isfinite(glass_c)])
    if not read.any():
        return False
    too_hot = np.quantile(glass_c[read], SOUND_QUANTILE) > HOTTEST_INTACT_C
    return bool(too_hot or np.median(counts[counts > 0]) < FEWEST_NEIGHBOURS)


def _flight_steps(
    collector: Ints, receiver: Ints, judged: Bools, rise_k: Floats, above_place_k: Floats, limit_k: float
) -> Iterator[Ints]:
    """The rows of each warm run that goes on, at its level, over its collector's end into the intact tubes beyond."""
    beyond_k = dict(
        zip(collector.tolist(), _quantiles(collector, above_place_k, judged & (rise_k < limit_k), 0.5), strict=True)
    )
    for number in np.unique(collector[judged & (rise_k > limit_k)]).tolist():
        rows = np.flatnonzero(judged & (collector == number))
        for side in (-1, 1):
            from_end = rows[np.argsort(-side * receiver[rows])]
            run = from_end[np.logical_and.accumulate(rise_k[from_end] > limit_k / 2)]
            if len(run) < FEWEST_OF_A_FLIGHT or np.median(rise_k[run]) > MOST_FLIGHT_STEP_K:
                continue
            if np.median(above_place_k[run]) - beyond_k.get(number + side, np.nan) < limit_k / 2:
                yield run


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
