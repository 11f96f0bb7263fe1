"""Where each stored sample came from: the rule that says which origin wins, and the list of imports."""

import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ingest.errors import IngestError
from ingest.nights import moment
from ingest.samples import DAY_NS, HOUR_NS, Flag, Samples, Series, Times, group
from ingest.settings import DateOrder
from ingest.store.disk import FolderChange
from messages import Message

# Samples with their origin, and the one rule that says which of several for a tag and time is in force.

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
    key = rows.key
    other_key = among.key
    places = np.minimum(np.searchsorted(other_key, key), len(among) - 1)
    found = other_key[places] == key
    return found, places[found]


def repeats(rows: SampleRows, among: SampleRows) -> Mask:
    """Which rows say just what their counterpart says."""
    found, places = counterparts(rows, among)
    value = rows.value[found]
    other_value = among.value[places]
    same_value = (value == other_value) | (np.isnan(value) & np.isnan(other_value))
    found[found] = same_value & (rows.flag[found] == among.flag[places])
    return found


def below_samples(rows: SampleRows) -> SampleRows:
    """The start of an outage is no correction, so it gives way to any sample of the same time."""
    return replace(rows, rank=np.where(rows.flag == Flag.OUTAGE, 0, rows.rank))


# The list of imports: where each stored sample came from, and what each import did.

FOLDER, KEPT_FILES = "_imports", "_uploads"
ORIGINS_A_FILE = 64
BEFORE_ORIGINS = 1  # the origin, and the import, of all that was stored before the store knew origins
ImportKind = Literal["file", "upload", "watch", "historian", "live", "earlier"]


@dataclass(frozen=True)
class Origin:
    """One file of an import, one run of `import --since`, or one day of a live source.

    `source` is the same for all versions of a file, and for all answers to one query.
    """

    kind: ImportKind
    name: str
    source: str
    by: str = ""
    id: int = 0
    import_id: int = 0
    made_ns: int = 0  # also the rank of its samples, unless they came live
    clears: bool = False  # it came with --replace
    first_ns: int | None = None  # of all that it has said anything about
    last_ns: int | None = None
    samples: int = 0
    added: int = 0
    changed: int = 0
    removed: int = 0
    replaces: tuple[int, ...] = ()
    taken_back_ns: int | None = None
    taken_back_by: str | None = None
    digest: str = ""  # of a file's content
    stamp_settings: str = ""  # with which its times were read, if they rest on any
    date_order: DateOrder | None = None  # that its own dates settled
    plant_file: str = ""  # that it was read with

    def reaching(self, first_ns: int, last_ns: int) -> "Origin":
        return replace(self, first_ns=min(first_ns, self.first_ns or first_ns), last_ns=max(last_ns, self.last_ns or 0))

    def kept_file(self, root: Path) -> Path:
        """Of an upload."""
        return root / KEPT_FILES / str(self.id) / self.name


@dataclass(frozen=True)
class Import:
    """What one command, upload or watched file did to the store; or a live source in one day."""

    id: int
    kind: ImportKind
    names: tuple[str, ...]
    by: str
    made_at: datetime | None
    replace: bool
    first_sample_at: datetime | None
    last_sample_at: datetime | None
    added: int
    changed: int
    removed: int
    taken_back_at: datetime | None
    taken_back_by: str | None


class ImportList:
    """As it stood when it was made, with the changes that `save` is to write."""

    def __init__(self, root: Path) -> None:
        self._folder = root / FOLDER
        files = ((path, path.stat()) for path in sorted(self._folder.glob("*.origins")))
        listed = (_read(path, (status.st_ino, status.st_mtime_ns, status.st_size)) for path, status in files)
        self.origins = {origin.id: origin for some in listed for origin in some}
        self._changed: set[int] = set()
        self._sources = np.zeros(0, np.int32)

    def begin(self, origins: Iterable[Origin]) -> list[Origin]:
        """Numbers them as one new import, which is later than every other."""
        import_id = max((one.import_id for one in self.origins.values()), default=0) + 1
        made_ns = max(time.time_ns(), max((one.made_ns for one in self.origins.values()), default=0) + 1)
        return [self.add(replace(one, import_id=import_id, made_ns=made_ns)) for one in origins]

    def add(self, origin: Origin) -> Origin:
        return self.put(replace(origin, id=len(self.origins) + 1))

    def put(self, origin: Origin) -> Origin:
        if origin != self.origins.get(origin.id):
            self.origins[origin.id] = origin
            self._changed.add(origin.id // ORIGINS_A_FILE)
        return origin

    def live(self, name: str, source: str) -> Origin:
        """Today's origin of a live source."""
        today = time.time_ns() // DAY_NS
        for one in reversed(self.origins.values()):
            if one.made_ns // DAY_NS < today:
                break
            if one.kind == "live" and one.source == source and not one.taken_back_ns:
                return one
        return self.begin([Origin("live", name, source)])[0]

    def forget_if_empty(self, origin_id: int) -> None:
        """A live source that has said nothing new is not listed."""
        if origin_id == len(self.origins) and self.origins[origin_id].first_ns is None:
            del self.origins[origin_id]

    def earlier_version(self, origin: Origin) -> Origin | None:
        earlier = (one for one in reversed(self.origins.values()) if one.id < origin.id and one.source == origin.source)
        return next((one for one in earlier if one.kind != "live" and not one.taken_back_ns), None)

    def in_force(self) -> list[Origin]:
        """Those that have been neither taken back nor replaced, oldest first."""
        standing = [one for one in self.origins.values() if not one.taken_back_ns]
        replaced = {number for one in standing for number in one.replaces}
        return [one for one in standing if one.id not in replaced]

    def settled_date_order(self) -> DateOrder | None:
        orders = {one.date_order for one in self.origins.values() if one.date_order and not one.taken_back_ns}
        return orders.pop() if len(orders) == 1 else None

    def sources(self) -> Origins:
        """By origin, a number for its source."""
        if len(self._sources) != len(self.origins) + 1:
            numbers: dict[str, int] = {}
            listed = [numbers.setdefault(one.source, one.id) for one in self.origins.values()]
            self._sources = np.array([0, *listed], np.int32)
        return self._sources

    def imports(self) -> list[Import]:
        """Newest first."""
        by_import = sorted(self.origins.values(), key=lambda one: -one.import_id)
        return [_summed(list(own)) for _, own in groupby(by_import, lambda one: one.import_id)]

    def save(self, change: FolderChange) -> None:
        for number in self._changed:
            places = range(number * ORIGINS_A_FILE, (number + 1) * ORIGINS_A_FILE)
            listed = [vars(self.origins[place]) for place in places if place in self.origins]
            change.put(self._folder / f"{number:08}.origins").write_text(json.dumps(listed))


@lru_cache(maxsize=20_000)
def _read(path: Path, version: tuple[int, int, int]) -> list[Origin]:
    try:
        return [Origin(**one | {"replaces": tuple(one["replaces"])}) for one in json.loads(path.read_bytes())]
    except (ValueError, TypeError, KeyError) as error:
        raise IngestError(
            Message("{path} is damaged. Restore the last backup, and import what came since.", path=path)
        ) from error


def _summed(origins: list[Origin]) -> Import:
    first = origins[0]
    return Import(
        id=first.import_id,
        kind=first.kind,
        names=tuple(one.name for one in origins if one.name),
        by=first.by,
        made_at=_moment(first.made_ns),
        replace=first.clears,
        first_sample_at=_moment(min((one.first_ns for one in origins if one.first_ns), default=None)),
        last_sample_at=_moment(max((one.last_ns for one in origins if one.last_ns), default=None)),
        added=sum(one.added for one in origins),
        changed=sum(one.changed for one in origins),
        removed=sum(one.removed for one in origins),
        taken_back_at=_moment(first.taken_back_ns),
        taken_back_by=first.taken_back_by,
    )


def _moment(time_ns: int | None) -> datetime | None:
    return moment(time_ns) if time_ns else None
