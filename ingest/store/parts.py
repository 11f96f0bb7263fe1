"""The Parquet files of the store, and when each minute of data last changed."""

import base64
import logging
import os
import time
import uuid
import zlib
from collections.abc import Callable
from datetime import date, timedelta
from functools import lru_cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.errors import IngestError
from ingest.nights import moment
from ingest.samples import DAY_NS, MINUTE_NS, Samples, Series, Times, group
from ingest.store.disk import FolderChange, patiently, removed_but_there
from ingest.store.losses import DataLosses
from ingest.store.origins import BEFORE_ORIGINS, SampleRows
from messages import Message

# The Parquet files of the store. One never crosses an hour, and its name says what time it covers.

T = TypeVar("T")
EPOCH = date(1970, 1, 1)
ROWS_A_GROUP = 65_536  # rows are in tag order, so a reader that wants five tags skips most groups
DAMAGED = "_damaged"
# Rows that are not in force are kept for when an import is taken back. Other readers of the folder pass them over.
SUPERSEDED_START, SUPERSEDED_ENDING = "_", ".superseded"
ORIGINS = "troughwatch.origins"  # in the footer, so that all files have the same four columns


class _DamagedPartError(IngestError):
    """A file in the store that is no sound part of it."""


class Part(NamedTuple):
    path: Path
    first_ns: int
    last_ns: int

    @classmethod
    def at(cls, path: Path) -> "Part":
        try:
            first_us, last_us, _ = path.stem.removeprefix(SUPERSEDED_START).split("-")
            return cls(path, int(first_us) * 1000, int(last_us) * 1000)
        except ValueError as error:
            raise _DamagedPartError(
                Message("{name}/{path_name} is no file of the store.", name=path.parent.name, path_name=path.name)
            ) from error

    @classmethod
    def new(cls, root: Path, rows: SampleRows, in_force: bool) -> "Part":
        first_ns = int(rows.time_ns.min())
        last_ns = int(rows.time_ns.max())
        stem = f"{first_ns // 1000}-{last_ns // 1000}-{uuid.uuid4().hex[:8]}"
        name = f"{stem}.parquet" if in_force else f"{SUPERSEDED_START}{stem}{SUPERSEDED_ENDING}"
        return cls.at(day_folder(root, first_ns // DAY_NS) / name)

    @property
    def in_force(self) -> bool:
        return self.path.suffix != SUPERSEDED_ENDING


def day_folder(root: Path, day: int) -> Path:
    return root / f"day={EPOCH + timedelta(day)}"


def _day_of(folder: Path) -> int:
    return (date.fromisoformat(folder.name.removeprefix("day=")) - EPOCH).days


def as_table(rows: SampleRows) -> pa.Table:
    return pa.table(
        {
            "tag": pa.DictionaryArray.from_arrays(rows.code, list(rows.tags)),
            "timestamp": pa.array(rows.time_ns // 1000, pa.timestamp("us", "UTC")),
            "value": pa.array(rows.value, mask=np.isnan(rows.value)),
            "flag": rows.flag,
        }
    )


def write_part(path: Path, rows: SampleRows) -> None:
    table = as_table(rows)
    with pq.ParquetWriter(path, table.schema, compression="zstd", store_schema=False, write_page_checksum=True) as file:
        file.write_table(table, ROWS_A_GROUP)
        file.add_key_value_metadata({ORIGINS: _packed_origins(rows)})


def _packed_origins(rows: SampleRows) -> bytes:
    """For each run of rows with one origin and rank: its first row and those, each less that of the run before."""
    columns = (rows.origin, rows.first_origin, rows.rank)
    starts = np.flatnonzero(np.r_[True, np.logical_or.reduce([one[1:] != one[:-1] for one in columns])])
    runs = np.array([starts, *(column[starts] for column in columns)])
    return base64.b64encode(zlib.compress(np.diff(runs, prepend=0).astype("<i8").tobytes(), 1))


def _unpacked_origins(packed: bytes | None, count: int) -> list[np.ndarray]:
    runs = np.array([[0], [BEFORE_ORIGINS], [BEFORE_ORIGINS], [1]])
    if packed:
        runs = np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<i8").reshape(4, -1).cumsum(axis=1)
    lengths = np.diff(runs[0], append=count)
    return [np.repeat(run.astype(kind), lengths) for run, kind in zip(runs[1:], ("i4", "i4", "i8"), strict=True)]


def _series(table: pa.Table) -> Series:
    time_ns = table["timestamp"].cast(pa.int64()).to_numpy() * 1000
    return Series(time_ns, table["value"].to_numpy(), table["flag"].to_numpy())


def rows_in(file: pq.ParquetFile) -> SampleRows:
    table = file.read(use_threads=False).unify_dictionaries()
    names = table["tag"].combine_chunks()
    origins = _unpacked_origins((file.metadata.metadata or {}).get(ORIGINS.encode()), table.num_rows)
    return SampleRows(tuple(names.dictionary.to_pylist()), names.indices.to_numpy(), *_series(table), *origins)


def samples_in(file: pq.ParquetFile, start_ns: int, end_ns: int, tags: list[str] | None) -> Samples:
    """From `start_ns` up to but not including `end_ns`."""
    ranges = [file.metadata.row_group(at).column(0).statistics for at in range(file.num_row_groups)]
    wanted = [at for at, tag in enumerate(ranges) if tags is None or any(tag.min <= name <= tag.max for name in tags)]
    table = file.read_row_groups(wanted, use_threads=False).unify_dictionaries()
    if not table.num_rows:
        return {}
    names = table["tag"].combine_chunks()
    rows = _series(table)
    inside = (rows.time_ns >= start_ns) & (rows.time_ns < end_ns)
    known = [name if tags is None or name in tags else None for name in names.dictionary.to_pylist()]
    return group(names.indices.to_numpy()[inside], known, rows.pick(inside))


def read_part(path: Path, read: Callable[[pq.ParquetFile], T]) -> T:
    with path.open("rb") as stream:
        try:
            return read(pq.ParquetFile(stream, read_dictionary=["tag"], page_checksum_verification=True))
        except (pa.ArrowException, OSError, KeyError, AttributeError, ValueError, zlib.error) as error:
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise  # the machine's trouble, not the file's
            raise _DamagedPartError(
                Message("The stored file {name}/{path_name} is damaged.", name=path.parent.name, path_name=path.name)
            ) from error


class PartFiles:
    """The parts on disk. One that cannot be read is set aside and noted as a loss, so that it holds up nothing else."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.losses = DataLosses(root)

    def days(self) -> list[int]:
        """Those with data, counted from 1970 in UTC."""
        return sorted(_day_of(folder) for folder in self.root.glob("day=*"))

    def between(self, first_ns: int, last_ns: int, superseded_too: bool = False) -> list[Part]:
        endings = (".parquet", SUPERSEDED_ENDING) if superseded_too else (".parquet",)
        removed = removed_but_there(self.root)
        found = []
        for day in range(first_ns // DAY_NS, last_ns // DAY_NS + 1):
            folder = day_folder(self.root, day)
            names = sorted(os.listdir(folder)) if folder.is_dir() else []  # noqa: PTH208 (much faster)
            names = [name for name in names if f"{folder.name}/{name}" not in removed] if removed else names
            for path in (folder / name for name in names if name.endswith(endings)):
                try:
                    found.append(Part.at(path))
                except _DamagedPartError as error:
                    self._set_aside(path, Message("{error} If it holds samples, import it.", error=error))
        return [part for part in found if part.first_ns <= last_ns and part.last_ns >= first_ns]

    def read(self, part: Part, read: Callable[[pq.ParquetFile], T]) -> T | None:
        """None for a damaged one."""
        try:
            return read_part(part.path, read)
        except _DamagedPartError as error:
            period = f"{moment(part.first_ns):%Y-%m-%d %H:%M} to {moment(part.last_ns):%H:%M} UTC"
            self._set_aside(
                part.path,
                Message(
                    "{error} Its samples, of {period}, are missing: import that hour again.", error=error, period=period
                ),
            )
            return None

    def _set_aside(self, path: Path, why: str) -> None:
        try:
            (self.root / DAMAGED).mkdir(exist_ok=True)
            path.replace(self.root / DAMAGED / f"{path.name}.damaged")
            done = Message("It has been moved to {name}/{damaged}.", name=self.root.name, damaged=DAMAGED)
        except OSError as error:
            done = Message("It cannot be moved away ({strerror}), and is passed over.", strerror=error.strerror)
        self.losses.note("damaged_file", path.name, Message("{why} {done}", why=why, done=done))


# When each minute of data last changed. This is how the nightly job learns of new and late samples.

NAME = "_arrivals.npy"


class Arrival(NamedTuple):
    """The clock time of the latest change by a stream and by an import; 0 for never."""

    streamed_ns: int
    imported_ns: int

    @property
    def latest_ns(self) -> int:
        return max(self)


def note_arrivals(root: Path, change: FolderChange, minutes: Times, imported: bool) -> None:
    """The minutes count from 1970, and must lie in one day."""
    path = day_folder(root, int(minutes[0]) // 1440) / NAME
    stamps_ns = _stamps_ns(change.current(path)) if change.current(path).exists() else np.zeros((2, 1440), np.int64)
    stamps_ns[int(imported), minutes % 1440] = max(time.time_ns(), int(stamps_ns.max()) + 1)
    with change.put(path).open("wb") as stream:
        np.save(stream, stamps_ns)


def last_arrival(root: Path, start_ns: int, end_ns: int) -> Arrival:
    """For the minutes that begin in this period."""
    latest = Arrival(0, 0)
    for day in range(start_ns // DAY_NS, (end_ns - 1) // DAY_NS + 1):
        path = day_folder(root, day) / NAME
        try:
            status = path.stat()
            minutes = (min(max(-(-(edge_ns - day * DAY_NS) // MINUTE_NS), 0), 1440) for edge_ns in (start_ns, end_ns))
            found = _latest(path, (status.st_ino, status.st_mtime_ns), *minutes)
        except FileNotFoundError:
            continue  # a day without data
        latest = Arrival(max(latest[0], found[0]), max(latest[1], found[1]))
    return latest


def _stamps_ns(path: Path) -> Times:
    try:
        return np.asarray(patiently(partial(np.load, path)), np.int64).reshape(2, 1440)
    except (ValueError, EOFError, TokenError, SyntaxError):
        logging.getLogger(__name__).warning("%s is damaged, so all of that day counts as newly imported.", path)
        return np.outer([0, path.stat().st_mtime_ns], np.ones(1440, np.int64))


@lru_cache(maxsize=100_000)
def _latest(path: Path, version: tuple[int, int], first: int, last: int) -> list[int]:
    return list(_stamps_ns(path)[:, first:last].max(axis=1, initial=0).tolist())
