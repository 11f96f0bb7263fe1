"""Which receivers lie in a stretch."""

from functools import cache

import numpy as np

from heatloss.diagnosis.results import ReceiverRange
from tof.media.field import Loop


def receivers_between(loop: Loop, start_m: float, end_m: float) -> tuple[ReceiverRange, ...]:
    """The receivers whose middle lies in this stretch."""
    return _between(tuple((*ends_m, loop.receivers_in(*ends_m)) for ends_m in loop.collectors_m), start_m, end_m)


@cache
def _between(
    collectors: tuple[tuple[float, float, int], ...], start_m: float, end_m: float
) -> tuple[ReceiverRange, ...]:
    ranges = []
    for number, (first_m, last_m, count) in enumerate(collectors, 1):
        middles_m = first_m + (np.arange(count) + 0.5) * (last_m - first_m) / count
        inside = np.flatnonzero((middles_m >= start_m) & (middles_m < end_m)) + 1
        if len(inside):
            ranges.append(ReceiverRange(number, int(inside[0]), int(inside[-1])))
    return tuple(ranges)
