"""Readings into samples: the tag is matched, and the time and the unit are checked."""

import re
import time
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from math import isfinite, nan
from typing import Any

import numpy as np

from ingest.errors import IngestError
from ingest.messages.decoding import Reading
from ingest.quality import value_flags
from ingest.samples import EARLIEST_S, EPOCH_UNITS_NS, LATEST_S, SECOND_NS, Samples, state_number
from ingest.settings import InputSettings
from ingest.store.origins import SampleRows
from ingest.tags import TagMatcher
from ingest.units import unit_of
from messages import Message

MOST_UNUSED_KEYS = 100  # that are remembered
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@lru_cache(maxsize=4096)
def _stamp_ns(stamp: str | float, zone: tzinfo) -> int:
    """An ISO 8601 time, or an epoch in any unit."""
    if isinstance(stamp, str) and not re.fullmatch(r"\d{9,19}(\.\d+)?", stamp):
        try:
            moment = datetime.fromisoformat(stamp)
        except ValueError as error:
            raise IngestError(Message("{stamp!r} is no ISO 8601 time.", stamp=stamp[:40])) from error
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
            if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                raise IngestError(
                    Message("{stamp} falls in a clock change and has no offset. Send times in UTC.", stamp=stamp)
                )
        micro = (moment - _EPOCH) // datetime.resolution
        if EARLIEST_S <= micro // 10**6 < LATEST_S:
            return micro * 1000
    else:
        number = stamp if not isinstance(stamp, str) else int(stamp) if stamp.isdigit() else float(stamp)
        for unit_ns in EPOCH_UNITS_NS:
            if EARLIEST_S * SECOND_NS <= number * unit_ns < LATEST_S * SECOND_NS:
                return (
                    round(number * unit_ns / 1000) * 1000
                    if isinstance(number, float)
                    else number * unit_ns // 1000 * 1000
                )
    raise IngestError(Message("the time {stamp} is not between 1980 and 2100.", stamp=str(stamp)[:40]))


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return nan


class SampleBuffer:
    """Collects readings one by one. What it leaves out is counted in `dropped`.

    `names` has each name in the order of its last arrival, with its tag, or None if it has none.
    """

    def __init__(self, matcher: TagMatcher, settings: InputSettings) -> None:
        self._matcher = matcher
        self._zone = settings.zone
        self._bad_values = settings.bad_values
        self._state_tags = settings.state_tags
        self._codes: dict[str, int] = {}
        self._rows: list[tuple[int, int, float, int, int]] = []
        self.rank: int | None = None  # of what is added next, where the source orders its messages; else the clock's
        self._last_rank = 0
        self.dropped: Counter[str] = Counter()
        self._units = settings.units
        self.names: dict[str, str | None] = {}
        self.unused_keys: set[str] = set()
        self.earliest_allowed_ns = 0
        self.latest_allowed_ns = LATEST_S * SECOND_NS

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, readings: Iterable[Reading]) -> None:
        """Keeps every reading that it can, then raises for the first that it could not."""
        problem = None
        self._last_rank = self.rank or max(time.time_ns(), self._last_rank + 1)
        try:
            for reading in readings:
                try:
                    self._add(reading)
                except IngestError as error:
                    problem = problem or error
        except KeyError as error:
            raise IngestError(Message("the key {error} is missing.", error=error)) from error
        except (TypeError, AttributeError) as error:
            raise IngestError(Message("a part of it has the wrong type ({error}).", error=error)) from error
        if problem:
            raise problem

    def _add(self, reading: Reading) -> None:
        name, stamp, value, flag, unit, unused = reading
        self.names.pop(name, None)
        self.names[name] = tag = self._matcher.match(name)
        if tag is None:
            self.dropped["unknown_tag"] += 1
            return
        if stamp is None:
            raise IngestError(Message("{tag} has no time. Have the source send its own with each value.", tag=tag))
        time_ns = _stamp_ns(stamp, self._zone)
        if time_ns > self.latest_allowed_ns:
            raise IngestError(Message("the time {stamp} lies in the future. Check the source's clock.", stamp=stamp))
        if time_ns < self.earliest_allowed_ns:
            raise IngestError(
                Message(
                    "the time {stamp} is so early that a clock has been reset. Set the source's clock. Data that is "
                    "truly so old can come by `import`.",
                    stamp=stamp,
                )
            )
        if unit and tag in self._units:
            self._check_unit(tag, unit)
        if unused and len(self.unused_keys) < MOST_UNUSED_KEYS:
            self.unused_keys.update(key[:40] for key in unused)
        value = value if type(value) is float else (state_number if tag in self._state_tags else _number)(value)
        value = value if isfinite(value) else nan
        self._rows.append((self._codes.setdefault(tag, len(self._codes)), time_ns, value, flag, self._last_rank))

    def _check_unit(self, tag: str, unit: str) -> None:
        if known := unit_of(unit):
            self._units[tag].check(tag, {known})
        elif len(self.unused_keys) < MOST_UNUSED_KEYS:
            self.unused_keys.add(f"the unit {unit[:20]!r}")

    def rows(self) -> SampleRows:
        """In the order of their arrival."""
        table = np.array(self._rows, "i4,i8,f8,u1,i8")
        code, time_ns, value, flag, rank = (table[f"f{at}"] for at in range(5))
        flag = np.where(flag, flag, value_flags(value, self._bad_values))
        no_origin = np.zeros(len(code), np.int32)
        return SampleRows(tuple(self._codes), code, time_ns, value, flag, no_origin, no_origin, rank)

    def samples(self) -> Samples:
        return self.rows().samples()

    def clear(self) -> None:
        self._rows.clear()
        self.dropped.clear()
        self.names.clear()
