"""Accounts for the lines of a table that are no plain row: footers, second headers, broken rows."""

import numpy as np
from numpy.typing import NDArray

from ingest.errors import IngestError, NeedsSettingError
from ingest.files.report import FileReport
from ingest.files.roles.layout import Layout
from ingest.files.roles.statements import units_in, zone_of_lines
from ingest.files.table.timing import Timing
from ingest.files.text.header import NUMERIC, IsLabel
from ingest.files.text.table import Head, Line, Rows
from ingest.files.times.zones import name_of
from ingest.settings import InputSettings
from ingest.tags import TagMatcher
from messages import Message

MOST_LINES_LOOKED_AT = 5000  # of a block
HABIT_ROWS, HABIT_SHARE = 3, 0.01  # so many short rows show a writer that leaves out empty tails


class OddLines:
    """`units` collects what rows of units say, by column."""

    def __init__(
        self,
        head: Head,
        layout: Layout,
        timing: Timing,
        is_label: IsLabel,
        matcher: TagMatcher,
        settings: InputSettings,
    ) -> None:
        self._head, self._layout, self._timing, self._settings = head, layout, timing, settings
        self._is_label, self._matcher = is_label, matcher
        self._seen = {_text(row) for row in (*head.above, head.header, *head.beside)}
        self._other_header: Line | None = None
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

    def _look_at(self, line: Line, rows_follow: bool) -> None:
        if _text(line.cells) in self._seen:
            return
        words = [cell for cell in line.cells if cell and not NUMERIC.match(cell)]
        for at, cell in enumerate(line.cells):
            self.units.setdefault(at, set()).update(units_in([cell]))
        self._refuse_other_zone(line)
        if self._is_header(line, words):
            self._other_header = self._other_header or line
            self._refuse_other_header(rows_follow)

    def _is_header(self, line: Line, words: list[str]) -> bool:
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

    def _refuse_other_zone(self, line: Line) -> None:
        stated, settings = zone_of_lines([line.cells], self._settings.zone), self._settings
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
