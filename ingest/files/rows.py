"""The time of each row of a table, and the lines that are no plain row."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ingest.errors import IngestError, NeedsSettingError
from ingest.files.delimited import NUMERIC, IsLabel
from ingest.files.layout import TableLayout
from ingest.files.report import FileReport
from ingest.files.roles import Clock, date_order_of, units_in, zone_of_clock, zone_of_lines
from ingest.files.stamps import NO_TIME, DateReader, StampReader, Stamps, name_of, zone_in_cell, zone_of_stamps
from ingest.files.table import Head, Rows, TableLine, as_text, numbers
from ingest.files.wall_clock import to_utc
from ingest.labels import FRACTIONS_NS
from ingest.nights import moment
from ingest.samples import MINUTE_NS, SECOND_NS, Times
from ingest.settings import InputSettings
from ingest.tags import TagMatcher
from messages import Message

# The times of a table's rows, in UTC.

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


class RowTimer:
    """Reads one table's clocks. `stated` is what the file says of their zone."""

    def __init__(self, head: Head, layout: TableLayout, settings: InputSettings, decimal_mark: str) -> None:
        first = layout.channels[0].clock
        own = settings.zone
        self._settings = settings
        self._decimal_mark = decimal_mark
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
        self.any_local = True
        local_ns = stamps.time_ns[stamps.local]
        walls = [moment(int(end)).replace(tzinfo=None) for end in (local_ns.min(), local_ns.max())]
        return RowTimes(*to_utc(stamps, zone_of_stamps(self.stated, self._settings, walls)))


def _joined(rows: Rows, clock: Clock) -> pa.Array:
    if len(clock.columns) == 1:
        return rows.columns[clock.first.at]
    day, *rest = (as_text(rows.columns[column.at]) for column in clock.columns)
    if len(rest) == 1 and clock.columns[1].content == "integer" and max(map(len, clock.columns[1].filled)) > 4:
        rest = [pc.utf8_lpad(rest[0], 6, "0")]  # HHMMSS as a number has lost its zeros
    return pc.binary_join_element_wise(pc.replace_substring_regex(day, r"[T ]0?0:00(:00[.0]*)?$", ""), *rest, " ")


# Accounts for the lines of a table that are no plain row: footers, second headers, broken rows.

MOST_LINES_LOOKED_AT = 5000  # of a block
HABIT_ROWS, HABIT_SHARE = 3, 0.01  # so many short rows show a writer that leaves out empty tails


class OddLines:
    """`units` collects what rows of units say, by column."""

    def __init__(
        self,
        head: Head,
        layout: TableLayout,
        timing: RowTimer,
        is_label: IsLabel,
        matcher: TagMatcher,
        settings: InputSettings,
    ) -> None:
        self._head = head
        self._layout = layout
        self._timing = timing
        self._settings = settings
        self._is_label = is_label
        self._matcher = matcher
        self._seen = {_text(row) for row in (*head.above, head.header, *head.beside)}
        self._other_header: TableLine | None = None
        self._short_by_habit = layout.kind == "paired"
        self.units: dict[int, set[str]] = {}

    def check(self, rows: Rows, timed: NDArray[np.bool_], report: FileReport) -> NDArray[np.bool_] | None:
        """Which rows are to be taken; None for all. `timed` marks those with a time in any column."""
        self._refuse_other_header(bool(timed.any()))
        last_timed = int(np.flatnonzero(timed).max(initial=-1))
        for row in np.flatnonzero(~timed)[:MOST_LINES_LOOKED_AT].tolist():
            if any((line := rows.line(row)).cells):
                report.lines_not_used += 1
                self._look_at(line, row < last_timed)
        return self._without_broken(rows, timed, report)

    def _look_at(self, line: TableLine, rows_follow: bool) -> None:
        if _text(line.cells) in self._seen:
            return
        words = [cell for cell in line.cells if cell and not NUMERIC.match(cell)]
        for at, cell in enumerate(line.cells):
            self.units.setdefault(at, set()).update(units_in([cell]))
        self._refuse_other_zone(line)
        if self._is_header(line, words):
            self._other_header = self._other_header or line
            self._refuse_other_header(rows_follow)

    def _is_header(self, line: TableLine, words: list[str]) -> bool:
        if self._layout.kind == "one tag":
            return len(words) == sum(map(bool, line.cells))
        at = self._layout.channels[0].clock.first.at
        retitled = len(words) > 1 and line.cells[at : at + 1] == self._head.header[at : at + 1] and not units_in(words)
        tagged = self._layout.kind != "long" and any(map(self._matcher.knows, words))
        return retitled or tagged or (len(words) == sum(map(bool, line.cells)) and sum(map(self._is_label, words)) > 1)

    def _refuse_other_header(self, rows_follow: bool) -> None:
        if self._other_header and rows_follow:
            raise IngestError(
                Message(
                    "line {number}: another table begins here, with other columns ({text}). Split the file at this "
                    "line, or export each part by itself.",
                    number=self._other_header.number,
                    text=_text(self._other_header.cells)[:80],
                )
            )

    def _refuse_other_zone(self, line: TableLine) -> None:
        stated = zone_of_lines([line.cells], self._settings.zone)
        settings = self._settings
        used = (settings.zone,) if settings.zone_is_set or not self._timing.stated else self._timing.stated.readings
        differs = stated and not set(map(name_of, stated.readings)) & set(map(name_of, used))
        if stated and differs and self._timing.any_local and (stated.readings or not settings.zone_is_set):
            raise NeedsSettingError(
                Message(
                    "line {number}: the file says {text!r} only here, among or below its rows. If that holds for all "
                    "its stamps, set it; if not, split the file.",
                    number=line.number,
                    text=stated.text,
                ),
                {"timezone": name_of((*stated.readings, settings.zone)[0])},
            )

    def _without_broken(self, rows: Rows, timed: NDArray[np.bool_], report: FileReport) -> NDArray[np.bool_] | None:
        short, long = ([row for row in some if timed[row]] for some in (rows.short, rows.long))
        self._short_by_habit |= len(short) >= min(max(HABIT_ROWS, HABIT_SHARE * len(timed)), max(timed.sum(), 1))
        broken = sorted(long + short * (not self._short_by_habit and self._settings.broken_rows != "read"))
        if not broken:
            return None
        if self._settings.broken_rows == "skip" and 2 * len(broken) <= timed.sum():
            report.dropped["broken_row"] += len(broken)
            return ~np.isin(np.arange(len(timed)), broken)
        line = rows.line(broken[0])
        problem = Message(
            "line {number}: {count} cells stand under a header of {other_count}",
            number=line.number,
            count=len(line.cells),
            other_count=len(self._head.header),
        )
        if 2 * len(broken) > timed.sum():
            raise IngestError(
                Message(
                    "{problem}. If the comma is both separator and decimal mark, export with semicolons.",
                    problem=problem,
                )
            )
        raise NeedsSettingError(
            Message(
                "{problem}, so the row is broken and its values may stand in the wrong columns. Mend it, or say what "
                "to do.",
                problem=problem,
            ),
            {"broken_rows": "skip"},
            *[{"broken_rows": "read"}] * (not long),
        )


def _text(cells: list[str]) -> str:
    return ", ".join(cells).lstrip("# ").rstrip(", ")
