"""The times of a table's rows, in UTC."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ingest.errors import IngestError
from ingest.files.roles.clocks import Clock
from ingest.files.roles.layout import Layout
from ingest.files.roles.names import FRACTIONS_NS
from ingest.files.roles.statements import date_order_of, zone_of_clock, zone_of_lines
from ingest.files.table.cells import as_text, numbers
from ingest.files.text.table import Head, Rows
from ingest.files.times.clock import to_utc
from ingest.files.times.dates import NO_TIME, DateReader
from ingest.files.times.stamps import StampReader, Stamps
from ingest.files.times.zones import zone_in_cell, zone_of_stamps
from ingest.nights import moment
from ingest.samples import MINUTE_NS, SECOND_NS, Times
from ingest.settings import InputSettings
from messages import Message

LONGEST_RUN_S = 1e8


@dataclass(frozen=True)
class RowTimes:
    """`repeat_ns` is how much later each time occurs again, where the clocks go back."""

    time_ns: Times
    repeat_ns: Times | None = None

    @cached_property
    def timed(self) -> NDArray[np.bool_] | None:
        """None if all rows are."""
        return None if (timed := self.time_ns != NO_TIME).all() else timed

    @cached_property
    def whole_minutes(self) -> bool:
        return not (self.time_ns[self.time_ns != NO_TIME] % MINUTE_NS).any()


class Timing:
    """Reads one table's clocks. `stated` is what the file says of their zone."""

    def __init__(self, head: Head, layout: Layout, settings: InputSettings, decimal_mark: str) -> None:
        first, own = layout.channels[0].clock, settings.zone
        self._settings, self._decimal_mark = settings, decimal_mark
        if rounded := next(
            (cell for cell in first.first.filled if re.fullmatch(r"1[.,]\d{1,6}E\+(09|1\d)", cell)), None
        ):
            raise IngestError(
                Message(
                    "its times are written like {rounded}: a spreadsheet has rounded them, and the seconds are lost. "
                    "Take the file as it was exported, without saving it from Excel.",
                    rounded=rounded,
                )
            )
        order = date_order_of(first, head.above, settings)
        self._stamps = StampReader(order, own, settings.time_format or first.time_format)
        self.stated = zone_of_clock(first, own)
        if not self.stated and layout.zones and (cells := layout.zones.filled):
            self.stated = zone_in_cell(layout.zones.title, cells[0], own)
        self.stated = self.stated or zone_of_lines(head.above, own)
        self.any_local = False

    @property
    def dates(self) -> DateReader:
        return self._stamps.dates

    def of(self, rows: Rows, clock: Clock) -> RowTimes:
        if clock.relative:
            seconds = numbers(rows.columns[clock.first.at], self._decimal_mark)[0]
            valid = np.abs(seconds) < LONGEST_RUN_S
            return RowTimes(
                np.where(valid, np.round(np.where(valid, seconds, 0) * SECOND_NS).astype(np.int64), NO_TIME)
            )
        stamps = self._stamps.read(_joined(rows, clock), self._decimal_mark, rows.locate)
        if clock.fraction:
            counts = np.nan_to_num(numbers(rows.columns[clock.fraction.at], ".")[0])
            extra_us = np.round(counts * FRACTIONS_NS[clock.fraction.name] / 1000).clip(0, 999_999)
            whole = (stamps.time_ns != NO_TIME) & (stamps.time_ns % SECOND_NS == 0)
            stamps = Stamps(stamps.time_ns + whole * extra_us.astype(np.int64) * 1000, stamps.local)
        if not stamps.local.any():
            return RowTimes(stamps.time_ns)
        self.any_local, local_ns = True, stamps.time_ns[stamps.local]
        walls = [moment(int(end)).replace(tzinfo=None) for end in (local_ns.min(), local_ns.max())]
        return RowTimes(*to_utc(stamps, zone_of_stamps(self.stated, self._settings, walls)))


def _joined(rows: Rows, clock: Clock) -> pa.Array:
    if len(clock.columns) == 1:
        return rows.columns[clock.first.at]
    day, *rest = (as_text(rows.columns[column.at]) for column in clock.columns)
    if len(rest) == 1 and clock.columns[1].content == "integer" and max(map(len, clock.columns[1].filled)) > 4:
        rest = [pc.utf8_lpad(rest[0], 6, "0")]  # HHMMSS as a number has lost its zeros
    return pc.binary_join_element_wise(pc.replace_substring_regex(day, r"[T ]0?0:00(:00[.0]*)?$", ""), *rest, " ")
