"""Samples in memory, the one rule for repeats and conflicts, and states as numbers."""

from collections import Counter
from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import pairwise
from math import nan
from typing import NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

# Samples in memory, and the one rule for repeats and conflicts.

SECOND_NS = 10**9
MINUTE_NS = 60 * SECOND_NS
HOUR_NS = 60 * MINUTE_NS
DAY_NS = 24 * HOUR_NS
FUTURE_NS = HOUR_NS  # a source's clock may run this far ahead
EARLIEST_S, LATEST_S = 315_532_800, 4_102_444_800  # 1980 to 2100; the epoch units do not overlap in this range
EPOCH_UNITS_NS = (SECOND_NS, 10**6, 10**3, 1)
Times = NDArray[np.int64]


class Flag(IntEnum):
    """Stored with each sample. Only a good one is ever taken for a measurement."""

    GOOD = 0
    UNCERTAIN_QUALITY = 1
    BAD_QUALITY = 2
    NOT_A_NUMBER = 3
    OUTAGE = 4  # no sample: the source was lost from here on, so the value before no longer holds


class Series(NamedTuple):
    """One tag. Times are nanoseconds since 1970 in UTC; the tags of a wide table share one array of them."""

    time_ns: Times
    value: NDArray[np.float64]
    flag: NDArray[np.uint8]

    def pick(self, index: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Series":
        return Series(self.time_ns[index], self.value[index], self.flag[index])

    @classmethod
    def joined(cls, parts: list["Series"]) -> "Series":
        return parts[0] if len(parts) == 1 else cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))


Samples = dict[str, Series]


def count(samples: Samples) -> int:
    return sum(len(series.time_ns) for series in samples.values())


def time_range_ns(samples: Samples) -> tuple[int, int]:
    """First and last time of samples that are not empty."""
    clocks = {id(series.time_ns): series.time_ns for series in samples.values() if len(series.time_ns)}.values()
    return min(int(times.min()) for times in clocks), max(int(times.max()) for times in clocks)


def merge(batches: Iterable[Samples], dropped: Counter[str] | None = None) -> Samples:
    """One sample for each tag and time, in time order.

    Of two that differ, the better flag wins and then the lower value, so the order of arrival does not matter.
    """
    parts: dict[str, list[Series]] = {}
    for batch in batches:
        for tag, series in batch.items():
            parts.setdefault(tag, []).append(series)
    return {tag: _in_order(Series.joined(parts.pop(tag)), dropped) for tag in list(parts)}


def _in_order(series: Series, dropped: Counter[str] | None) -> Series:
    if (series.time_ns[1:] > series.time_ns[:-1]).all():
        return series
    series = series.pick(np.lexsort((series.value, series.flag, series.time_ns)))
    again = np.r_[False, series.time_ns[1:] == series.time_ns[:-1]]
    if dropped is not None and again.any():
        repeats = int((again[1:] & _same_sample(series.pick(slice(1, None)), series.pick(slice(-1)))).sum())
        dropped += Counter(repeat=repeats, conflict=int(again.sum()) - repeats)
    return series.pick(~again)


def _same_sample(one: Series, other: Series) -> NDArray[np.bool_]:
    both_nan = np.isnan(one.value) & np.isnan(other.value)
    return np.asarray((one.flag == other.flag) & ((one.value == other.value) | both_nan))


def group(codes: NDArray[np.integer], tags: list[str | None], rows: Series) -> Samples:
    """Split rows by tag, keeping their order. `codes` index `tags`; a row whose tag is None is left out."""
    distinct = {tag: code for code, tag in enumerate(dict.fromkeys(tags))}
    codes = np.array([distinct[tag] for tag in tags], np.uint16 if len(distinct) < 2**16 else np.uint32)[codes]
    ordered = rows.pick(np.argsort(codes, kind="stable"))
    ends = np.r_[0, np.bincount(codes, minlength=len(distinct)).cumsum()].tolist()
    return {
        tag: ordered.pick(slice(ends[at], ends[at + 1]))
        for tag, at in distinct.items()
        if tag and ends[at] < ends[at + 1]
    }


def split_at(samples: Samples, edges_ns: Times) -> Iterator[tuple[int, Samples]]:
    """The samples between each two of the rising `edges_ns`, with the index of the earlier edge."""
    if len(edges_ns) == 2:
        yield 0, samples
        return
    parts: dict[int, Samples] = {}
    cuts: dict[int, list[tuple[int, slice | NDArray[np.bool_], Times]]] = {}  # by clock, which tags may share
    for tag, series in samples.items():
        if id(series.time_ns) not in cuts:
            cuts[id(series.time_ns)] = [
                (at, rows, series.time_ns[rows]) for at, rows in _cuts(series.time_ns, edges_ns)
            ]
        for at, rows, time_ns in cuts[id(series.time_ns)]:
            parts.setdefault(at, {})[tag] = Series(time_ns, series.value[rows], series.flag[rows])
    yield from sorted(parts.items())


def _cuts(time_ns: Times, edges_ns: Times) -> Iterator[tuple[int, slice | NDArray[np.bool_]]]:
    if (time_ns[1:] >= time_ns[:-1]).all():
        ends = pairwise(np.searchsorted(time_ns, edges_ns).tolist())
        return ((at, slice(start, end)) for at, (start, end) in enumerate(ends) if start < end)
    index = np.searchsorted(edges_ns, time_ns, side="right") - 1
    return ((at, index == at) for at in np.flatnonzero(np.bincount(index)).tolist())


# Tags that hold a state, such as a collector's. A state may come as a word or a truth value; a sample is a number.

_TRUTH = {"true": 1.0, "false": 0.0}
FIRST_CODE, CODES = 100_000, 800_000  # whole numbers that single precision keeps, clear of the loggers' marks


def state_number(state: object) -> float:
    """A word's number depends on the word alone, so stored samples keep their meaning when the plant file changes."""
    if not isinstance(state, bool | int | float | str) or not (word := str(state).strip().casefold()):
        return nan
    try:
        return float(word)
    except ValueError:
        return _TRUTH.get(word, float(FIRST_CODE + crc32(word.encode(errors="replace")) % CODES))
