"""One Parquet file of the store. It never crosses an hour, and its name says what time it covers."""

import uuid
from datetime import date, timedelta
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.errors import IngestError
from ingest.samples import DAY_NS, Samples, Series, group, time_range_ns

EPOCH = date(1970, 1, 1)
ROWS_A_GROUP = 65_536  # rows are in tag order, so a reader that wants five tags skips most groups


class DamagedPartError(IngestError):
    """A file in the store that is no sound part of it."""


class Part(NamedTuple):
    path: Path
    first_ns: int
    last_ns: int

    @classmethod
    def at(cls, path: Path) -> "Part":
        try:
            first_us, last_us, _ = path.stem.split("-")
            return cls(path, int(first_us) * 1000, int(last_us) * 1000)
        except ValueError as error:
            raise DamagedPartError(f"{path.parent.name}/{path.name} is no file of the store.") from error

    @classmethod
    def new(cls, root: Path, samples: Samples) -> "Part":
        first_ns, last_ns = time_range_ns(samples)
        return cls.at(
            day_folder(root, first_ns // DAY_NS)
            / f"{first_ns // 1000}-{last_ns // 1000}-{uuid.uuid4().hex[:8]}.parquet"
        )


def day_folder(root: Path, day: int) -> Path:
    return root / f"day={EPOCH + timedelta(day)}"


def day_of(folder: Path) -> int:
    return (date.fromisoformat(folder.name.removeprefix("day=")) - EPOCH).days


def as_table(samples: Samples) -> pa.Table:
    tags = sorted(samples)
    rows = Series.joined([samples[tag] for tag in tags])
    codes = np.repeat(np.arange(len(tags), dtype=np.int32), [len(samples[tag].time_ns) for tag in tags])
    return pa.table(
        {
            "tag": pa.DictionaryArray.from_arrays(codes, tags),
            "timestamp": pa.array(rows.time_ns // 1000, pa.timestamp("us", "UTC")),
            "value": pa.array(rows.value, mask=np.isnan(rows.value)),
            "flag": rows.flag,
        }
    )


def write_part(path: Path, samples: Samples) -> None:
    pq.write_table(
        as_table(samples),
        path,
        row_group_size=ROWS_A_GROUP,
        compression="zstd",
        store_schema=False,
        write_page_checksum=True,
    )


def read_part(path: Path, start_ns: int, end_ns: int, tags: list[str] | None = None) -> Samples:
    """The samples from `start_ns` up to but not including `end_ns`."""
    with path.open("rb") as stream:
        try:
            return _samples_in(stream, start_ns, end_ns, tags)
        except (pa.ArrowException, OSError, KeyError, AttributeError, ValueError) as error:
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise  # the machine's trouble, not the file's
            raise DamagedPartError(f"The stored file {path.parent.name}/{path.name} is damaged.") from error


def _samples_in(stream: BinaryIO, start_ns: int, end_ns: int, tags: list[str] | None) -> Samples:
    file = pq.ParquetFile(stream, read_dictionary=["tag"], page_checksum_verification=True)
    ranges = [file.metadata.row_group(at).column(0).statistics for at in range(file.num_row_groups)]
    wanted = [at for at, tag in enumerate(ranges) if tags is None or any(tag.min <= name <= tag.max for name in tags)]
    table = file.read_row_groups(wanted, use_threads=False).unify_dictionaries()
    if not table.num_rows:
        return {}
    names = table["tag"].combine_chunks()
    rows = Series(
        table["timestamp"].cast(pa.int64()).to_numpy() * 1000, table["value"].to_numpy(), table["flag"].to_numpy()
    )
    inside = (rows.time_ns >= start_ns) & (rows.time_ns < end_ns)
    known = [name if tags is None or name in tags else None for name in names.dictionary.to_pylist()]
    return group(names.indices.to_numpy()[inside], known, rows.pick(inside))
