"""The sample store. Each tag and time stands in it once, at every moment, whatever is written."""

import hashlib
import json
import logging
import os
import shutil
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ingest.samples import DAY_NS, HOUR_NS, Flag, Samples, merge
from ingest.store.disk import FOLDER as BOOKMARKS
from ingest.store.disk import (
    Bookmark,
    FolderChange,
    changing,
    holding,
    migrate,
    note_older_format,
    read_bookmark,
    sync,
    write_bookmark,
)
from ingest.store.origins import FOLDER as IMPORTS
from ingest.store.origins import KEPT_FILES, Import, ImportList, Origin, SampleRows
from ingest.store.parts import Arrival, Part, PartFiles, as_table, day_folder, last_arrival, rows_in, samples_in
from ingest.store.writer import Writer, WriteTally

# The sample store. Each tag and time stands in it once, at every moment, whatever is written how often.

MOST_PARTS_AN_HOUR = 60
QUIET_S = 600.0  # an hour that nothing was added to for this long becomes one file
EXPIRED = "_expired_before"


def _list_as_one_import(root: Path, change: FolderChange) -> None:
    """The files that were imported stay known by their digests, so that a copy of one says nothing new."""
    files = PartFiles(root)
    imports = ImportList(root)
    if not (days := files.days()):
        return
    parts = files.between(days[0] * DAY_NS, (days[-1] + 1) * DAY_NS - 1)
    samples = sum(files.read(part, lambda file: file.metadata.num_rows) or 0 for part in parts)
    whole = Origin("earlier", "", "earlier", import_id=1, samples=samples, added=samples)
    imports.add(whole.reaching(parts[0].first_ns, max(part.last_ns for part in parts)) if parts else whole)
    for record in sorted((root / IMPORTS).glob("*.json")):
        imports.add(Origin("earlier", "", record.stem, import_id=1, digest=record.stem))
        change.remove(record)
    imports.save(change)
    for path in (root / BOOKMARKS).glob("tags-*.json"):
        change.remove(path)
    for path in (root / BOOKMARKS).glob(f"watch-{'?' * 16}.json"):  # format 3 had one for the whole folder
        whole_folder = read_bookmark(root, path.stem)
        for file, version in whole_folder.get("files", {}).items():
            name = f"{path.stem}-{hashlib.sha256(os.fsencode(file)).hexdigest()[:16]}"
            if not read_bookmark(root, name):
                write_bookmark(root, change, name, {"version": version, "reading": whole_folder.get("reading")})
        change.remove(path)
    for path in (path for name in ("sql", "pi") for path in (root / BOOKMARKS).glob(f"{name}-*.json")):
        bookmark = read_bookmark(root, path.stem)
        change.put(path).write_text(json.dumps(bookmark | {"oldest_ns": days[0] * DAY_NS}))


# Step n takes format version n to n + 1. Add steps; never change one that has been released.
# Version 2 may hold the flag OUTAGE, and moves nothing. Version 3 keeps the sources' bookmarks, and 4 the origins.
MIGRATIONS: tuple[Callable[[Path, FolderChange], None], ...] = (
    *(lambda root, change: None,) * 2,
    note_older_format,
    _list_as_one_import,
)


class SampleStore:
    """Several threads and processes may use one store at once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._files = PartFiles(root)
        self.losses = self._files.losses
        root.mkdir(parents=True, exist_ok=True)
        migrate(root, MIGRATIONS)

    @contextmanager
    def writing(self, imported: bool = False) -> Iterator[Writer]:
        """Everything is on disk when the block ends, or nothing is."""
        with changing(self.root) as change:
            yield (writer := Writer(self._files, change, imported))
            writer.finish()

    def import_list(self) -> ImportList:
        """Without waiting for a long import."""
        return ImportList(self.root)

    def imports(self) -> list[Import]:
        return self.import_list().imports()

    def take_back(self, import_id: int, by: str) -> WriteTally:
        """Leaves the store as it would be without that import."""
        with self.writing(imported=True) as writer:
            writer.take_back(import_id, by)
        self._delete_needless_uploads()
        return writer.tally

    def _delete_needless_uploads(self) -> None:
        """An uploaded file is kept as long as its samples."""
        with holding(self.root):
            origins = self.import_list().origins
            for folder in (self.root / KEPT_FILES).glob("*"):
                origin = origins[int(folder.name)]
                if origin.taken_back_ns or (origin.last_ns or 0) < self.expired_before_ns:
                    shutil.rmtree(folder)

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
            {part.first_ns // HOUR_NS for part in self._files.between(start_ns, end_ns - 1)}, reverse=True
        ):
            if not (wanted := [tag for tag in tags if tag not in found]):
                break
            samples = self.peek(max(hour * HOUR_NS, start_ns), min((hour + 1) * HOUR_NS, end_ns), wanted)
            found |= {tag: series.pick(np.array([-1])) for tag, series in samples.items()}
        return found

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Reads every part, so that the damaged ones are set aside, and then holds the store still."""
        for day in self.days():
            for part in self._files.between(day * DAY_NS, (day + 1) * DAY_NS - 1, superseded_too=True):
                with holding(self.root):
                    if part.path.exists():
                        self._files.read(part, rows_in)
        with holding(self.root):
            yield

    def _of_day(self, day: int) -> list[Part]:
        return self._files.between(day * DAY_NS, (day + 1) * DAY_NS - 1)

    def peek(self, start_ns: int, end_ns: int, tags: list[str]) -> Samples:
        """For a page, which should not wait for a long import. It may miss what is being written."""
        try:
            return self._read(start_ns, end_ns, tags)
        except (FileNotFoundError, PermissionError):  # compacted meanwhile
            return self.read(start_ns, end_ns, tags)

    def _read(self, start_ns: int, end_ns: int, tags: list[str] | None) -> Samples:
        read = partial(samples_in, start_ns=start_ns, end_ns=end_ns, tags=tags)
        return merge(self._files.read(part, read) or {} for part in self._files.between(start_ns, end_ns - 1))

    def days(self) -> list[int]:
        """Those with data, counted from 1970 in UTC."""
        return self._files.days()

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
                start_ns = hour * HOUR_NS
                end_ns = (hour + 1) * HOUR_NS
                if (
                    files > MOST_PARTS_AN_HOUR
                    or time.time() - self.last_arrival(start_ns, end_ns).latest_ns / 1e9 > QUIET_S
                ):
                    with self.writing() as writer:
                        writer.compact(hour)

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
                try:
                    shutil.rmtree(day_folder(self.root, day))
                except PermissionError as error:
                    logging.getLogger(__name__).warning(
                        "%s has expired, and is deleted later: %s", error.filename, error
                    )
        self._delete_needless_uploads()

    @property
    def expired_before_ns(self) -> int:
        return int((self.root / EXPIRED).read_text()) if (self.root / EXPIRED).exists() else 0


# Gets the good samples out of the store.

SCHEMA = pa.schema({"tag": pa.string(), "timestamp": pa.timestamp("us", "UTC"), "value": pa.float64()})


def export_good(store: SampleStore, path: Path) -> int:
    """Write one Parquet file, an hour at a time, and count its rows."""
    rows = 0
    draft = path.with_name(f".{path.name}.part")
    try:
        with pq.ParquetWriter(draft, SCHEMA, compression="zstd") as writer:
            for table in (as_table(SampleRows.of(samples)) for samples in store.hours() if samples):
                good = table.filter(pc.equal(table["flag"], int(Flag.GOOD))).select(SCHEMA.names).cast(SCHEMA)
                writer.write_table(good)
                rows += good.num_rows
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return rows
