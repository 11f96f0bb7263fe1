"""When each minute of data last changed. This is how the nightly job learns of new and late samples."""

import logging
import time
from functools import lru_cache
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from ingest.samples import DAY_NS, MINUTE_NS, Times
from ingest.store.disk import Change
from ingest.store.parts import day_folder

NAME = "_arrivals.npy"


class Arrival(NamedTuple):
    """The clock time of the latest change by a stream and by an import; 0 for never."""

    streamed_ns: int
    imported_ns: int

    @property
    def latest_ns(self) -> int:
        return max(self)


def note_arrivals(root: Path, change: Change, minutes: Times, imported: bool) -> None:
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
        return np.asarray(np.load(path), np.int64).reshape(2, 1440)
    except (ValueError, EOFError, TokenError, SyntaxError):
        logging.getLogger(__name__).warning("%s is damaged, so all of that day counts as newly imported.", path)
        return np.outer([0, path.stat().st_mtime_ns], np.ones(1440, np.int64))


@lru_cache(maxsize=100_000)
def _latest(path: Path, version: tuple[int, int], first: int, last: int) -> list[int]:
    return list(_stamps_ns(path)[:, first:last].max(axis=1, initial=0).tolist())
