"""A night runs from local noon to noon, and is named by the date of its morning."""

import pickle
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Self

import numpy as np

from ingest.samples import SECOND_NS, Samples, count, merge, split_at, time_range_ns

SAMPLES_IN_MEMORY = 24_000_000  # 200 MB from wide tables, 400 MB from long ones; the rest waits in a temporary file


def moment(time_ns: int, zone: tzinfo = UTC) -> datetime:
    return datetime.fromtimestamp(time_ns // SECOND_NS, zone)


def night_of(time_ns: int, zone: tzinfo) -> date:
    local = moment(time_ns, zone)
    return local.date() + timedelta(days=local.hour >= 12)


def night_bounds_ns(night: date, zone: tzinfo) -> tuple[int, int]:
    start, end = (
        int(datetime.combine(day, time(12), zone).timestamp()) * SECOND_NS for day in (night - timedelta(1), night)
    )
    return start, end


def by_night(samples: Samples, zone: tzinfo) -> Iterator[tuple[date, Samples]]:
    if not count(samples):
        return
    first, last = (night_of(time_ns, zone) for time_ns in time_range_ns(samples))
    nights = [first + timedelta(day) for day in range((last - first).days + 2)]
    for at, part in split_at(samples, np.array([night_bounds_ns(night, zone)[0] for night in nights])):
        yield nights[at], part


class NightSorter:
    """Takes samples in any order and any amount, and gives them back a night at a time."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._parts: dict[date, dict[Path, list[Samples | int]]] = {}  # a number is a place in the temporary file
        self._held = 0
        self._spill: IO[bytes] | None = None
        self.dropped: Counter[str] = Counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._spill:
            self._spill.close()

    def add(self, samples: Samples, file: Path) -> None:
        for night, part in by_night(samples, self._zone):
            fits = self._held + count(part) < SAMPLES_IN_MEMORY
            if fits:
                self._held += count(part)
            self._parts.setdefault(night, {}).setdefault(file, []).append(part if fits else self._put_away(part))

    @property
    def nights(self) -> list[date]:
        return sorted(self._parts)

    def take_each(self, night: date) -> dict[Path, Samples]:
        """By file."""
        taken = {}
        for file, parts in self._parts.pop(night, {}).items():
            self._held -= sum(count(part) for part in parts if not isinstance(part, int))
            taken[file] = merge((self._fetch(part) if isinstance(part, int) else part for part in parts), self.dropped)
        return taken

    def take(self, night: date) -> Samples:
        return merge(self.take_each(night).values(), self.dropped)

    def _put_away(self, samples: Samples) -> int:
        self._spill = self._spill or TemporaryFile()  # noqa: SIM115 (closed on exit)
        place = self._spill.seek(0, 2)
        pickle.dump(samples, self._spill, pickle.HIGHEST_PROTOCOL)
        return place

    def _fetch(self, place: int) -> Samples:
        assert self._spill
        self._spill.seek(place)
        samples: Samples = pickle.load(self._spill)
        return samples
