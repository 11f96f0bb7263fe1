"""The Parquet files of the store. One never crosses an hour, and its name says what time it covers."""

import base64
import os
import uuid
import zlib
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.errors import IngestError
from ingest.nights import moment
from ingest.samples import DAY_NS, Samples, Series, group
from ingest.store.imports import BEFORE_ORIGINS
from ingest.store.losses import Losses
from ingest.store.rows import SampleRows
from messages import Message

T = TypeVar("T")
EPOCH = date(1970, 1, 1)
ROWS_A_GROUP = 65_536  # rows are in tag order, so a reader that wants five tags skips most groups
DAMAGED = "_damaged"
# Rows that are not in force are kept for when an import is taken back. Other readers of the folder pass them over.
SUPERSEDED_START, SUPERSEDED_ENDING = "_", ".superseded"
ORIGINS = "troughwatch.origins"  # in the footer, so that all files have the same four columns


class DamagedPartError(IngestError):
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
            raise DamagedPartError(
                Message("{name}/{path_name} is no file of the store.", name=path.parent.name, path_name=path.name)
            ) from error

    @classmethod
    def new(cls, root: Path, rows: SampleRows, in_force: bool) -> "Part":
        first_ns, last_ns = int(rows.time_ns.min()), int(rows.time_ns.max())
        stem = f"{first_ns // 1000}-{last_ns // 1000}-{uuid.uuid4().hex[:8]}"
        name = f"{stem}.parquet" if in_force else f"{SUPERSEDED_START}{stem}{SUPERSEDED_ENDING}"
        return cls.at(day_folder(root, first_ns // DAY_NS) / name)

    @property
    def in_force(self) -> bool:
        return self.path.suffix != SUPERSEDED_ENDING


def day_folder(root: Path, day: int) -> Path:
    return root / f"day={EPOCH + timedelta(day)}"


def day_of(folder: Path) -> int:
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
            raise DamagedPartError(
                Message("The stored file {name}/{path_name} is damaged.", name=path.parent.name, path_name=path.name)
            ) from error


class PartFiles:
    """The parts on disk. One that cannot be read is set aside and noted as a loss, so that it holds up nothing else."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.losses = Losses(root)

    def days(self) -> list[int]:
        """Those with data, counted from 1970 in UTC."""
        return sorted(day_of(folder) for folder in self.root.glob("day=*"))

    def between(self, first_ns: int, last_ns: int, superseded_too: bool = False) -> list[Part]:
        endings = (".parquet", SUPERSEDED_ENDING) if superseded_too else (".parquet",)
        found = []
        for day in range(first_ns // DAY_NS, last_ns // DAY_NS + 1):
            folder = day_folder(self.root, day)
            names = sorted(os.listdir(folder)) if folder.is_dir() else []  # noqa: PTH208 (much faster)
            for path in (folder / name for name in names if name.endswith(endings)):
                try:
                    found.append(Part.at(path))
                except DamagedPartError as error:
                    self._set_aside(path, Message("{error} If it holds samples, import it.", error=error))
        return [part for part in found if part.first_ns <= last_ns and part.last_ns >= first_ns]

    def read(self, part: Part, read: Callable[[pq.ParquetFile], T]) -> T | None:
        """None for a damaged one."""
        try:
            return read_part(part.path, read)
        except DamagedPartError as error:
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
