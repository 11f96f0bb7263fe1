"""The one way into the store. It works an hour at a time: what is stored, what is said, and what is then in force."""

import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ingest.errors import IngestError
from ingest.samples import DAY_NS, HOUR_NS, MINUTE_NS, Samples, count, split_at, time_range_ns
from ingest.store.disk import Bookmark, FolderChange, write_bookmark
from ingest.store.origins import (
    CLEARED,
    WITHDRAWN,
    ImportList,
    Mask,
    Origin,
    SampleRows,
    below_samples,
    counterparts,
    in_force,
    last_of_each,
    repeats,
)
from ingest.store.parts import Part, PartFiles, note_arrivals, read_part, rows_in, write_part
from messages import Message

FEW_SAMPLES = 10  # that one hour may lose by corrections, even if it has no others
TagPeriod = tuple[int, int]  # its first and its last time
Periods = Mapping[str, TagPeriod]  # by tag


@dataclass(frozen=True)
class Statement:
    """Samples of a file or of a historian's past, each tag and time once.

    In `complete` it gives all that its source has: what that source gave there before, and does not give now, goes.
    """

    origin: Origin
    samples: Samples
    complete: Periods = field(default_factory=dict)


@dataclass(frozen=True)
class Misreading:
    """An origin that is read again. What it has said of these tags gives way to what it says now."""

    origin: Origin
    tags: Collection[str]


@dataclass
class WriteTally:
    """What a change did to the samples in force. `dropped` counts the repeats and the conflicts."""

    added: int = 0
    changed: int = 0
    removed: int = 0
    dropped: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "WriteTally") -> "WriteTally":
        counts = self.added + other.added, self.changed + other.changed, self.removed + other.removed
        return WriteTally(*counts, self.dropped + other.dropped)


@dataclass(frozen=True)
class _Stored:
    """The rows of some parts. `before` are those in force, in order."""

    parts: list[Part]
    rows: SampleRows
    before: SampleRows


class Writer:
    """Changes that take effect together."""

    def __init__(self, files: PartFiles, change: FolderChange, imported: bool) -> None:
        self.root = files.root
        self.change = change
        self.imports = ImportList(files.root)
        self.tally = WriteTally()
        self.conflicts = Counter[int]()  # by origin: its samples for which the same import has another value
        self._files = files
        self._imported = imported
        self._staged = defaultdict[int, list[Part]](list)  # by day, since an import may stage years
        self._changed_minutes = defaultdict[int, set[int]](set)  # by day
        self._covered = defaultdict[int, Counter[int]](Counter)  # by origin: the samples of others that it covers

    def add_live(self, samples: Samples | SampleRows, name: str, source: str = "", complete: bool = False) -> None:
        """A sample that repeats its source's last word says nothing new. Rows bring their own ranks.

        A `complete` answer takes away what the source gave between its first and last time, and no longer has.
        """
        rows = samples if isinstance(samples, SampleRows) else SampleRows.of(samples, rank=time.time_ns())
        if not len(rows):
            return
        origin = self.imports.live(name, source or name)
        rows = below_samples(rows.said_by(origin.id))
        period = int(rows.time_ns.min()), int(rows.time_ns.max())
        hours = rows.time_ns // HOUR_NS
        stored_hours = {part.first_ns // HOUR_NS for part in self._parts(*period)} if complete else set()
        for hour in sorted({*np.unique(hours).tolist(), *stored_hours}):
            said = rows.pick(hours == hour)
            periods = _within(dict.fromkeys(rows.tags, period), hour) if complete else {}
            inside = next(iter(periods.values())) if complete else (int(said.time_ns.min()), int(said.time_ns.max()))
            self._add_live_hour(origin, said, inside, periods)
        self.imports.forget_if_empty(origin.id)

    def add(self, statements: Sequence[Statement], period: TagPeriod, misread: Sequence[Misreading] = ()) -> None:
        """They lie within `period`."""
        by_hour = [dict(_by_hour(one.samples)) for one in statements]
        hours = {hour for own in by_hour for hour in own}
        if misread or any(one.complete for one in statements):
            hours |= {part.first_ns // HOUR_NS for part in self._parts(*period)}
        for hour in sorted(hours):
            said = [
                Statement(one.origin, own.get(hour, {}), _within(one.complete, hour))
                for one, own in zip(statements, by_hour, strict=True)
            ]
            inside = max(period[0], hour * HOUR_NS), min(period[1], (hour + 1) * HOUR_NS - 1)
            self._add_hour([one for one in said if one.samples or one.complete], inside, misread)

    def take_back(self, import_id: int, by: str) -> None:
        origins = [one for one in self.imports.origins.values() if one.import_id == import_id]
        if not origins:
            raise IngestError(
                Message("There is no import {import_id}. `troughwatch imports list` shows them.", import_id=import_id)
            )
        if origins[0].taken_back_ns:
            raise IngestError(
                Message(
                    "Import {import_id} has been taken back already. To have its samples, import it again.",
                    import_id=import_id,
                )
            )
        periods = {(one.first_ns, one.last_ns) for one in origins if one.first_ns and one.last_ns}
        earlier = {one.id: self.imports.earlier_version(one) for one in origins if one.kind != "live"}
        for hour in sorted({part.first_ns // HOUR_NS for period in periods for part in self._parts(*period)}):
            stored = self._stored(self._parts_of_hour(hour))
            rows = _with_earlier_versions(stored.rows, earlier)
            kept = ~np.isin(rows.origin, [one.id for one in origins])
            if rows is not stored.rows or not kept.all():
                self._settle(stored, rows.pick(kept), rows.pick(np.zeros(len(rows), bool)))
        for origin in origins:
            self.imports.put(replace(origin, taken_back_ns=time.time_ns(), taken_back_by=by))

    def count_in_force(self, period: TagPeriod) -> int:
        """Those of the parts that reach into it."""
        parts = (part for part in self._parts(*period) if part.in_force)
        return sum(read_part(self.change.current(part.path), lambda file: file.metadata.num_rows) for part in parts)

    def mark(self, source: str, bookmark: Bookmark) -> None:
        write_bookmark(self.root, self.change, source, bookmark)

    def compact(self, hour: int) -> None:
        stored = self._stored([part for part in self._parts_of_hour(hour) if part.in_force])
        self._replace(stored.parts, stored.before, in_force=True)

    def finish(self) -> None:
        for minutes in self._changed_minutes.values():
            note_arrivals(self.root, self.change, np.array(list(minutes)), self._imported)
        for number, covered in self._covered.items():
            origin = self.imports.origins[number]
            most = (other for other, rows in covered.items() if 2 * rows > self.imports.origins[other].samples)
            self.imports.put(replace(origin, replaces=tuple(sorted({*origin.replaces, *most}))))
        self.imports.save(self.change)

    def _add_live_hour(self, origin: Origin, said: SampleRows, period: TagPeriod, complete: Periods) -> None:
        near = self._stored(self._parts(*period), said.tags)
        said = said.with_tags(near.rows.tags)
        new = last_of_each(said)
        last_words = last_of_each(near.rows.pick(self._of_source(near.rows, origin) & (near.rows.flag != CLEARED)))
        given = last_words.pick(_inside(last_words, complete) & last_words.is_sample)
        missing = given.pick(~counterparts(given, new)[0])
        if len(missing) > max(len(given) / 2, FEW_SAMPLES):  # the archive has been thinned, which corrects nothing
            missing = missing.pick(np.zeros(len(missing), bool))
        known = repeats(new, last_words)
        overtaken = int((~repeats(said, new)).sum())
        repeated = len(said) - len(new) - overtaken + int(known.sum())
        self.tally.dropped += Counter(repeat=repeated, conflict=overtaken)
        marks = missing.as_marks(WITHDRAWN).said_by(origin.id, time.time_ns())
        new = SampleRows.joined([new.pick(~known), marks])
        if not len(new):
            return
        if not counterparts(near.rows, last_of_each(new))[0].any():
            self._append(origin, new)
            return
        stored = self._stored(self._parts_of_hour(period[0] // HOUR_NS), new.tags)
        new = new.with_tags(stored.rows.tags)
        own = stored.rows.origin == origin.id
        rows = SampleRows.joined(
            [stored.rows.pick(~own), last_of_each(SampleRows.joined([stored.rows.pick(own), new]))]
        )
        self._settle(stored, rows, new)

    def _add_hour(self, statements: list[Statement], period: TagPeriod, misread: Sequence[Misreading]) -> None:
        if not statements and not misread:
            return
        said = [SampleRows.of(one.samples, one.origin.id, one.origin.made_ns) for one in statements]
        if len(said) == 1 and not self._parts(*period):
            self._append(statements[0].origin, said[0])
            return
        stored = self._stored(self._parts_of_hour(period[0] // HOUR_NS), {tag for one in said for tag in one.tags})
        rows = stored.rows
        for one in misread:
            rows = rows.pick(~self._misread(rows, one, period))
        news = []
        for statement, own in zip(statements, said, strict=True):
            new = own.with_tags(rows.tags)
            if self._may_meet_earlier(statement.origin):
                new = SampleRows.joined([new, self._marks(rows, new, statement)])
                rows, new = self._with_repeats_joined(rows, new, statement.origin)
            news.append(new)
        new = SampleRows.joined([*news, rows.pick(np.zeros(len(rows), bool))])
        self._settle(stored, SampleRows.joined([rows, new]), new)

    def _may_meet_earlier(self, origin: Origin) -> bool:
        """Whether it clears, or its source has been heard before."""
        return origin.clears or self.imports.sources()[origin.id] != origin.id

    def _of_source(self, rows: SampleRows, origin: Origin) -> Mask:
        sources = self.imports.sources()
        return np.asarray(sources[rows.origin] == sources[origin.id])

    def _misread(self, rows: SampleRows, misreading: Misreading, period: TagPeriod) -> Mask:
        """Its own rows, and those of its earlier versions that lie under them."""
        origin = misreading.origin
        inside = _inside(rows, dict.fromkeys(misreading.tags, period))
        own = last_of_each(rows.pick(inside & (rows.origin == origin.id)))
        return counterparts(rows, own)[0] & self._of_source(rows, origin) & (rows.rank <= origin.made_ns)

    def _marks(self, rows: SampleRows, new: SampleRows, statement: Statement) -> SampleRows:
        """For the earlier samples that this statement takes away."""
        origin = statement.origin
        earlier = _inside(rows, statement.complete) & rows.is_sample & (rows.rank < origin.made_ns)
        covered = rows.pick(earlier if origin.clears else earlier & self._of_source(rows, origin))
        self._covered[origin.id].update(_counts(covered.origin))
        places = last_of_each(covered).said_by(origin.id, origin.made_ns)
        if origin.clears:
            return places.as_marks(CLEARED)
        return places.pick(~counterparts(places, new)[0]).as_marks(WITHDRAWN)

    def _with_repeats_joined(self, rows: SampleRows, new: SampleRows, origin: Origin) -> tuple[SampleRows, SampleRows]:
        """A file that grows all day would else be stored once for each version."""
        if not (earlier := self.imports.earlier_version(origin)):
            return rows, new
        candidates = (rows.origin == earlier.id) & (rows.flag != CLEARED)
        said_before = last_of_each(rows.pick(candidates))
        again = repeats(new, said_before)
        first_origin = new.first_origin.copy()
        first_origin[again] = said_before.first_origin[counterparts(new.pick(again), said_before)[1]]
        joined = candidates & counterparts(rows, last_of_each(new.pick(again)))[0]
        return rows.pick(~joined), replace(new, first_origin=first_origin)

    def _append(self, origin: Origin, new: SampleRows) -> None:
        """Samples in order, for whose tags and times nothing is stored."""
        if len(new):
            self._replace([], new, in_force=True)
            self._note_changed(new)
            self._credit(new, "samples")
            self._credit(new, "added")
            self.tally.added += len(new)

    def _settle(self, stored: _Stored, rows: SampleRows, new: SampleRows) -> None:
        """`rows` take the place of the stored ones. `new` are those among them that have just been said."""
        standing = in_force(rows, self.imports.sources())
        superseded = np.ones(len(rows), bool)
        superseded[standing] = False
        after = rows.pick(standing)
        self._replace(stored.parts, after, in_force=True)
        self._replace([], rows.pick(superseded), in_force=False)
        was_there = counterparts(after, stored.before)[0]
        added = after.pick(~was_there)
        changed = after.pick(was_there & ~repeats(after, stored.before))
        removed = stored.before.pick(~counterparts(stored.before, after)[0])
        for some in (added, changed, removed):
            self._note_changed(some)
        self.tally += WriteTally(len(added), len(changed), len(removed))
        if len(new):
            self._account_for(new, after, added, changed, removed)

    def _account_for(
        self, new: SampleRows, after: SampleRows, added: SampleRows, changed: SampleRows, removed: SampleRows
    ) -> None:
        """Says of each new row what became of it."""
        latest = last_of_each(new)
        samples = new.pick(new.is_sample)
        self._credit(samples, "samples")
        self._credit(new, None)
        for some, effect in ((added, "added"), (changed, "changed"), (removed, "removed")):
            self._credit(latest.pick(counterparts(some, latest)[1]), effect)
        lost = ~repeats(samples, after)
        effective = int(repeats(added, latest).sum() + repeats(changed, latest).sum())
        self.tally.dropped += Counter(conflict=int(lost.sum()), repeat=int((~lost).sum()) - effective)
        disputed = last_of_each(samples.pick(~repeats(samples, latest)))
        self.conflicts.update(_counts(samples.origin[counterparts(samples, disputed)[0]]))

    def _credit(self, rows: SampleRows, effect: str | None) -> None:
        """Counts these rows for their origins, whose periods then reach to them."""
        for number, rows_of_it in _counts(rows.origin).items():
            origin = self.imports.origins[number].reaching(int(rows.time_ns.min()), int(rows.time_ns.max()))
            self.imports.put(replace(origin, **{effect: getattr(origin, effect) + rows_of_it}) if effect else origin)

    def _note_changed(self, rows: SampleRows) -> None:
        """They lie in one hour."""
        if len(rows):
            hour = int(rows.time_ns[0]) // HOUR_NS
            minutes = np.flatnonzero(np.bincount((rows.time_ns - hour * HOUR_NS) // MINUTE_NS)) + 60 * hour
            self._changed_minutes[hour // 24].update(minutes.tolist())

    def _parts_of_hour(self, hour: int) -> list[Part]:
        return self._parts(hour * HOUR_NS, (hour + 1) * HOUR_NS - 1)

    def _parts(self, first_ns: int, last_ns: int) -> list[Part]:
        days = range(first_ns // DAY_NS, last_ns // DAY_NS + 1)
        staged = (part for day in days for part in self._staged.get(day, ()) if part.path in self.change.staged)
        parts = [*self._files.between(first_ns, last_ns, superseded_too=True), *staged]
        return [
            p for p in parts if p.first_ns <= last_ns and p.last_ns >= first_ns and p.path not in self.change.removed
        ]

    def _stored(self, parts: list[Part], more_tags: Iterable[str] = ()) -> _Stored:
        read = {part: rows for part in parts if (rows := self._read(part)) is not None}
        tags = tuple(sorted({*more_tags, *(tag for rows in read.values() for tag in rows.tags)}))
        rows = SampleRows.joined(list(read.values())).with_tags(tags)
        before = SampleRows.joined([own for part, own in read.items() if part.in_force]).with_tags(tags)
        return _Stored(list(read), rows, last_of_each(before))

    def _read(self, part: Part) -> SampleRows | None:
        if part.path in self.change.staged:
            return read_part(self.change.current(part.path), rows_in)
        return self._files.read(part, rows_in)

    def _replace(self, parts: list[Part], rows: SampleRows, in_force: bool) -> None:
        for part in parts:
            self.change.remove(part.path)
        if len(rows):
            part = Part.new(self.root, rows, in_force)
            write_part(self.change.put(part.path), rows)
            self._staged[part.first_ns // DAY_NS].append(part)


def _by_hour(samples: Samples) -> Iterator[tuple[int, Samples]]:
    if count(samples):
        first_hour, last_hour = (time_ns // HOUR_NS for time_ns in time_range_ns(samples))
        for at, some in split_at(samples, np.arange(first_hour, last_hour + 2) * HOUR_NS):
            yield first_hour + at, some


def _within(periods: Periods, hour: int) -> Periods:
    start_ns = hour * HOUR_NS
    end_ns = (hour + 1) * HOUR_NS - 1
    reaching = (item for item in periods.items() if item[1][0] <= end_ns and item[1][1] >= start_ns)
    return {tag: (max(first_ns, start_ns), min(last_ns, end_ns)) for tag, (first_ns, last_ns) in reaching}


def _inside(rows: SampleRows, periods: Periods) -> Mask:
    first_ns, last_ns = np.array([periods.get(tag, (0, -1)) for tag in rows.tags], np.int64).reshape(-1, 2).T
    return np.asarray((rows.time_ns >= first_ns[rows.code]) & (rows.time_ns <= last_ns[rows.code]))


def _counts(origins: np.ndarray) -> dict[int, int]:
    if not len(origins):
        return {}
    least = int(origins.min())
    counts = np.bincount(origins - least)
    return {least + at: int(counts[at]) for at in np.flatnonzero(counts).tolist()}


def _with_earlier_versions(rows: SampleRows, earlier: Mapping[int, Origin | None]) -> SampleRows:
    """Each row that an earlier version had said too goes back to that. `earlier` is by the origin that is to go."""
    for number, version in earlier.items():
        if version and (back := (rows.origin == number) & (rows.first_origin <= version.id)).any():
            origin = np.where(back, version.id, rows.origin).astype(np.int32)
            rows = replace(rows, origin=origin, rank=np.where(back, version.made_ns, rows.rank))
    return rows
