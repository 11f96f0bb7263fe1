"""The sample store. Each tag and time stands in it once, at every moment, whatever is written how often."""

import shutil
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ingest.samples import (
    DAY_NS,
    HOUR_NS,
    MINUTE_NS,
    Samples,
    Series,
    count,
    merge,
    same_sample,
    split_at,
    time_range_ns,
)
from ingest.store.arrivals import Arrival, last_arrival, note_arrivals
from ingest.store.bookmarks import Bookmark, note_older_format, read_bookmark, write_bookmark
from ingest.store.disk import Change, changing, holding, migrate, sync
from ingest.store.parts import Part, day_folder, day_of, read_part, write_part
from ingest.store.shelf import Shelf

# Step n takes format version n to n + 1. Add steps; never change one that has been released.
# Version 2 may hold the flag OUTAGE, and moves nothing. Version 3 keeps the sources' bookmarks.
MIGRATIONS: tuple[Callable[[Path, Change], None], ...] = (*(lambda root, change: None,) * 2, note_older_format)
MOST_PARTS_AN_HOUR = 60
QUIET_S = 600.0  # an hour that nothing was added to for this long becomes one file
EXPIRED = "_expired_before"


Word = Literal["later", "earlier", "unordered"]


class Writer:
    """Changes that take effect together. `added` counts new samples, and `dropped` repeats and conflicts.

    `corrected` counts the stored samples that gave way.
    """

    def __init__(self, shelf: Shelf, change: Change, imported: bool) -> None:
        self.root, self._shelf, self.change, self._imported = shelf.root, shelf, change, imported
        self.added = self.corrected = 0
        self.dropped: Counter[str] = Counter()
        self._staged = defaultdict[int, list[Part]](list)  # by day, since an import may stage years
        self._changed = defaultdict[int, set[int]](set)  # each day's minutes

    def add(self, samples: Samples, word: Word = "unordered") -> None:
        """The one rule for a second value. A source's `later` word stands, and an `earlier` one changes no good sample.

        Where nobody knows which came first, as in a topic that may be replayed, the rule of `merge` decides.
        """
        if not count(samples):
            return
        first_ns, last_ns = time_range_ns(samples)
        for _, some in split_at(samples, np.arange(first_ns // HOUR_NS, last_ns // HOUR_NS + 2) * HOUR_NS):
            self._add_within_hour(merge([some], self.dropped), word)

    def mark(self, source: str, bookmark: Bookmark) -> None:
        write_bookmark(self.root, self.change, source, bookmark)

    def remove(self, tags: set[str], first_ns: int, last_ns: int, but: Samples | None = None) -> int:
        """It leaves the samples whose times are in `but`. Returns how many it took out."""
        removed, but = 0, but or {}
        for part in self._parts(first_ns, last_ns):
            samples = self._read(part)
            inside = {
                tag: (s.time_ns >= first_ns) & (s.time_ns <= last_ns) & (tag in tags) & ~_among(s, but.get(tag))
                for tag, s in samples.items()
            }
            if number := sum(int(mask.sum()) for mask in inside.values()):
                self._note({tag: samples[tag].pick(mask) for tag, mask in inside.items()})
                self._replace([part], {tag: samples[tag].pick(~mask) for tag, mask in inside.items() if not mask.all()})
                removed += number
        return removed

    def compact(self, parts: list[Part]) -> None:
        self._replace(parts, merge(map(self._read, parts)))

    def finish(self) -> None:
        for minutes in self._changed.values():
            note_arrivals(self.root, self.change, np.array(list(minutes)), self._imported)

    def _add_within_hour(self, samples: Samples, word: Word) -> None:
        first_ns, last_ns = time_range_ns(samples)
        parts = self._parts(first_ns, last_ns)
        stored = merge(self._read_between(part, first_ns, last_ns + 1) for part in parts)
        news: Samples = {}
        overrules = False
        for tag, series in samples.items():
            if tag in stored:
                series, wins = self._against(series, stored[tag], word)
                overrules |= wins
            else:
                self.added += len(series.time_ns)
            if len(series.time_ns):
                news[tag] = series
        if news:
            self._note(news)
            olds = map(self._read, parts * overrules)
            left = ({tag: one.pick(~_among(one, news.get(tag))) for tag, one in old.items()} for old in olds)
            self._replace(parts * overrules, merge([news, *left]) if overrules else news)

    def _against(self, series: Series, stored: Series, word: Word) -> tuple[Series, bool]:
        """The samples that are new or that overrule a stored one, and whether any does the latter."""
        rival = stored.pick(np.minimum(np.searchsorted(stored.time_ns, series.time_ns), len(stored.time_ns) - 1))
        taken = rival.time_ns == series.time_ns
        repeat = taken & same_sample(series, rival)
        lower = (series.value < rival.value) | (np.isnan(rival.value) & ~np.isnan(series.value))
        better, alike = series.flag < rival.flag, series.flag == rival.flag
        wins = taken & {"later": ~repeat, "earlier": better, "unordered": better | (alike & lower)}[word]
        self.added += int((~taken).sum())
        self.corrected += int(wins.sum())
        self.dropped += Counter(repeat=int(repeat.sum()), conflict=int((taken & ~repeat).sum()) * (word != "later"))
        return series.pick(~taken | wins), bool(wins.any())

    def _parts(self, first_ns: int, last_ns: int) -> list[Part]:
        days = range(first_ns // DAY_NS, last_ns // DAY_NS + 1)
        staged = (part for day in days for part in self._staged.get(day, ()) if part.path in self.change.staged)
        parts = [*self._shelf.parts(first_ns, last_ns), *staged]
        return [
            p for p in parts if p.first_ns <= last_ns and p.last_ns >= first_ns and p.path not in self.change.removed
        ]

    def _read(self, part: Part) -> Samples:
        return self._read_between(part, part.first_ns, part.last_ns + 1)

    def _read_between(self, part: Part, start_ns: int, end_ns: int) -> Samples:
        if part.path in self.change.staged:
            return read_part(self.change.current(part.path), start_ns, end_ns)
        return self._shelf.read(part, start_ns, end_ns) if part.path.exists() else {}  # or it has just been set aside

    def _note(self, samples: Samples) -> None:
        """All lie in one day."""
        minutes = np.unique(np.concatenate([series.time_ns for series in samples.values()]) // MINUTE_NS).tolist()
        self._changed[minutes[0] // 1440].update(minutes)

    def _replace(self, parts: list[Part], samples: Samples) -> None:
        for part in parts:
            self.change.remove(part.path)
        if samples:
            write_part(self.change.put((part := Part.new(self.root, samples)).path), samples)
            self._staged[part.first_ns // DAY_NS].append(part)


def _among(series: Series, others: Series | None) -> NDArray[np.bool_]:
    """By their times."""
    return np.zeros(len(series.time_ns), bool) if others is None else np.isin(series.time_ns, others.time_ns)


class SampleStore:
    """Several threads and processes may use one store at once."""

    def __init__(self, root: Path) -> None:
        self.root, self._shelf = root, Shelf(root)
        self.losses = self._shelf.losses
        root.mkdir(parents=True, exist_ok=True)
        migrate(root, MIGRATIONS)

    @contextmanager
    def writing(self, imported: bool = False) -> Iterator[Writer]:
        """Everything is on disk when the block ends, or nothing is."""
        with changing(self.root) as change:
            yield (writer := Writer(self._shelf, change, imported))
            writer.finish()

    def read(self, start_ns: int, end_ns: int, tags: list[str] | None = None) -> Samples:
        with holding(self.root):
            return self._read(start_ns, end_ns, tags)

    def bookmark(self, source: str) -> Bookmark:
        with holding(self.root):
            return read_bookmark(self.root, source)

    def last_before(self, tags: Collection[str], start_ns: int, end_ns: int) -> Samples:
        """Each tag's last sample in this period, if it has one."""
        found: Samples = {}
        for hour in sorted(
            {part.first_ns // HOUR_NS for part in self._shelf.parts(start_ns, end_ns - 1)}, reverse=True
        ):
            if not (wanted := [tag for tag in tags if tag not in found]):
                break
            samples = self.peek(max(hour * HOUR_NS, start_ns), min((hour + 1) * HOUR_NS, end_ns), wanted)
            found |= {tag: series.pick(np.array([-1])) for tag, series in samples.items()}
        return found

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Reads every part, so that the damaged ones are set aside, and then holds the store still."""
        for part in (part for day in self.days() for part in self._of_day(day)):
            with holding(self.root):
                if part.path.exists():
                    self._shelf.read(part, 0, 0)
        with holding(self.root):
            yield

    def _of_day(self, day: int) -> list[Part]:
        return self._shelf.parts(day * DAY_NS, (day + 1) * DAY_NS - 1)

    def peek(self, start_ns: int, end_ns: int, tags: list[str]) -> Samples:
        """For a page, which should not wait for a long import. It may miss what is being written."""
        try:
            return self._read(start_ns, end_ns, tags)
        except FileNotFoundError:  # compacted meanwhile
            return self.read(start_ns, end_ns, tags)

    def _read(self, start_ns: int, end_ns: int, tags: list[str] | None) -> Samples:
        return merge(self._shelf.read(part, start_ns, end_ns, tags) for part in self._shelf.parts(start_ns, end_ns - 1))

    def days(self) -> list[int]:
        """Those with data, counted from 1970 in UTC."""
        return sorted(day_of(folder) for folder in self.root.glob("day=*"))

    def hours(self) -> Iterator[Samples]:
        for day in self.days():
            for hour in sorted({part.first_ns // HOUR_NS for part in self._of_day(day)}):
                yield self.read(hour * HOUR_NS, (hour + 1) * HOUR_NS)

    def last_arrival(self, start_ns: int, end_ns: int) -> Arrival:
        return last_arrival(self.root, start_ns, end_ns)

    def newest_sample_ns(self) -> int | None:
        for day in reversed(self.days()):
            if parts := self._of_day(day):
                return max(part.last_ns for part in parts)
        return None

    def compact(self) -> None:
        for day in self.days():
            for hour, found in groupby(self._of_day(day), lambda part: part.first_ns // HOUR_NS):
                if (files := len(list(found))) == 1:
                    continue
                start_ns, end_ns = hour * HOUR_NS, (hour + 1) * HOUR_NS
                if (
                    files > MOST_PARTS_AN_HOUR
                    or time.time() - self.last_arrival(start_ns, end_ns).latest_ns / 1e9 > QUIET_S
                ):
                    with self.writing() as writer:
                        writer.compact(self._shelf.parts(start_ns, end_ns - 1))

    def expire(self, before_ns: int, seen_until_ns: int | None = None) -> None:
        """Delete the days that ended before this time, unless samples have come for one since `seen_until_ns`."""
        if not any((day + 1) * DAY_NS <= before_ns for day in self.days()):
            return
        with holding(self.root):
            old = [day for day in self.days() if (day + 1) * DAY_NS <= before_ns]
            if not old or self.last_arrival(old[0] * DAY_NS, before_ns).latest_ns > (seen_until_ns or np.inf):
                return
            if (until_ns := (old[-1] + 1) * DAY_NS) > self.expired_before_ns:
                (draft := self.root / f"{EXPIRED}.new").write_text(str(until_ns))
                sync(draft)
                draft.replace(self.root / EXPIRED)
            for day in old:
                shutil.rmtree(day_folder(self.root, day))

    @property
    def expired_before_ns(self) -> int:
        return int((self.root / EXPIRED).read_text()) if (self.root / EXPIRED).exists() else 0
