"""Samples with their origin, and the one rule that says which of several for a tag and time is in force."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ingest.samples import HOUR_NS, Flag, Samples, Series, Times, group

Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Origins = NDArray[np.int32]

# Beside the values of `Flag`, a row may have one of these two. It is then no sample, but takes earlier ones away.
WITHDRAWN = 254  # those of its own source
CLEARED = 255  # those of every source
HOUR_US = HOUR_NS // 1000
_COLUMNS = ("code", "time_ns", "value", "flag", "origin", "first_origin", "rank")


@dataclass(frozen=True)
class SampleRows:
    """`code` is a place in `tags`. Of two rows for one tag and time, the one with the higher `rank` was said later.

    Where the versions of a file repeat a sample, one row stands for all of them, from `first_origin` to `origin`.
    """

    tags: tuple[str, ...]
    code: NDArray[np.int32]
    time_ns: Times
    value: NDArray[np.float64]
    flag: NDArray[np.uint8]
    origin: Origins
    first_origin: Origins
    rank: NDArray[np.int64]

    @classmethod
    def of(cls, samples: Samples, origin: int = 0, rank: int = 0) -> "SampleRows":
        tags = tuple(sorted(samples))
        empty = Series(np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint8))
        series = Series.joined([samples[tag] for tag in tags] or [empty])
        code = np.repeat(np.arange(len(tags), dtype=np.int32), [len(samples[tag].time_ns) for tag in tags])
        origins = np.full(len(code), origin, np.int32)
        return cls(tags, code, *series, origins, origins, np.full(len(code), rank, np.int64))

    @classmethod
    def joined(cls, parts: Sequence["SampleRows"]) -> "SampleRows":
        """In the order given, with the tags of all."""
        tags = tuple(sorted({tag for part in parts for tag in part.tags}))
        parts = [part.with_tags(tags) for part in parts] or [cls.of({})]
        if len(parts) == 1:
            return parts[0]
        return cls(tags, *(np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS))

    def __len__(self) -> int:
        return len(self.code)

    def with_tags(self, tags: tuple[str, ...]) -> "SampleRows":
        if tags == self.tags:
            return self
        place = {tag: at for at, tag in enumerate(tags)}
        return replace(self, tags=tags, code=np.array([place[tag] for tag in self.tags], np.int32)[self.code])

    def pick(self, index: Mask | Index) -> "SampleRows":
        return SampleRows(self.tags, *(getattr(self, name)[index] for name in _COLUMNS))

    def said_by(self, origin: int, rank: int | None = None) -> "SampleRows":
        origins = np.full(len(self), origin, np.int32)
        ranks = self.rank if rank is None else np.full(len(self), rank, np.int64)
        return replace(self, origin=origins, first_origin=origins, rank=ranks)

    def as_marks(self, flag: int) -> "SampleRows":
        return replace(self, value=np.full(len(self), np.nan), flag=np.full(len(self), flag, np.uint8))

    @property
    def series(self) -> Series:
        return Series(self.time_ns, self.value, self.flag)

    @property
    def is_sample(self) -> Mask:
        return self.flag < WITHDRAWN

    @property
    def key(self) -> NDArray[np.int64]:
        """One number for each tag and time, for rows that lie in one hour."""
        return self.code.astype(np.int64) * HOUR_US + self.time_ns // 1000 % HOUR_US

    def samples(self) -> Samples:
        return group(self.code, list(self.tags), self.series)


def in_force(rows: SampleRows, source_of: Origins) -> Index:
    """For each tag and time, the latest sample that nothing has taken away. They come by tag, and then by time.

    Of two with one rank, the better flag wins and then the lower value, so the order of the rows does not matter.
    """
    key = rows.key
    order = np.argsort(key, kind="stable")
    again = np.diff(key[order]) == 0
    if not again.any():
        return order[rows.is_sample[order]]
    contested = np.r_[again, False] | np.r_[False, again]
    rivals = order[contested]
    order[contested] = rivals[np.lexsort((rows.value[rivals], rows.flag[rivals], -rows.rank[rivals], key[rivals]))]
    order = order[~_taken_away(rows, key, source_of)[order]]
    return np.asarray(order[np.diff(key[order], prepend=-1) != 0])


def _taken_away(rows: SampleRows, key: NDArray[np.int64], source_of: Origins) -> Mask:
    """The marks themselves, and each sample that a later mark is about."""
    gone = ~rows.is_sample
    if not gone.any():
        return gone
    place = np.unique(key, return_inverse=True)[1]
    place_and_source = np.unique(place * len(source_of) + source_of[rows.origin], return_inverse=True)[1]
    for flag, scope in ((CLEARED, place), (WITHDRAWN, place_and_source)):
        marks = rows.flag == flag
        latest_mark = np.zeros(len(rows), np.int64)
        np.maximum.at(latest_mark, scope[marks], rows.rank[marks])
        gone |= rows.rank < latest_mark[scope]
    return gone


def last_of_each(rows: SampleRows) -> SampleRows:
    """The latest row for each tag and time, be it a sample or a mark, in the order of `in_force`."""
    key = rows.key
    order = np.argsort(key, kind="stable")
    if (np.diff(key[order]) == 0).any():
        order = np.lexsort((rows.value, rows.flag, -rows.rank, key))
    return rows.pick(order[np.diff(key[order], prepend=-1) != 0])


def counterparts(rows: SampleRows, among: SampleRows) -> tuple[Mask, Index]:
    """Which rows have one of their tag and time in `among`, and where it is. `among` is in the order of `in_force`."""
    if not len(among):
        return np.zeros(len(rows), bool), np.empty(0, np.intp)
    key, other_key = rows.key, among.key
    places = np.minimum(np.searchsorted(other_key, key), len(among) - 1)
    found = other_key[places] == key
    return found, places[found]


def repeats(rows: SampleRows, among: SampleRows) -> Mask:
    """Which rows say just what their counterpart says."""
    found, places = counterparts(rows, among)
    value, other_value = rows.value[found], among.value[places]
    same_value = (value == other_value) | (np.isnan(value) & np.isnan(other_value))
    found[found] = same_value & (rows.flag[found] == among.flag[places])
    return found


def below_samples(rows: SampleRows) -> SampleRows:
    """The start of an outage is no correction, so it gives way to any sample of the same time."""
    return replace(rows, rank=np.where(rows.flag == Flag.OUTAGE, 0, rows.rank))
