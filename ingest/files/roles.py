"""What the top of a table shows: what each column holds, which hold the time, and the zone and units that it states."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Literal

import numpy as np
import pyarrow as pa

from ingest.errors import IngestError, NeedsSettingError, key_of
from ingest.files.stamps import NO_TIME, StampReader, StatedZone, Written, written_as, zone_in, zone_in_cell
from ingest.files.table import Cells, Head
from ingest.files.wall_clock import QUARTER_NS
from ingest.labels import (
    FRACTIONS_NS,
    OTHER_TIME,
    TIME_PARTS,
    ZONE_NAMES,
    Hint,
    hint_of,
    is_role,
    preference,
    simplified,
)
from ingest.quality import flag_of_word
from ingest.samples import SECOND_NS, Flag, Times
from ingest.settings import ColumnRole, DateOrder, InputSettings
from ingest.tags import TagMatcher
from ingest.units import unit_of
from messages import Message

# A column as far as the top of its table shows it: its label, and what its cells hold.

Content = Written | Literal["empty", "decimal", "integer", "boolean", "quality", "unit", "text"]
CELLS_JUDGED = 12
_NUMBER = re.compile(r"[-+−]?(?:0x[0-9a-fA-F]+|[\d.,' ]*\d(?:[eE][-+]?\d+)?) ?(.{0,12})")


@dataclass(frozen=True, eq=False)
class Column:
    """`remarks` stand above or below its label. `stated` is its role in the plant file."""

    at: int
    label: str
    remarks: tuple[str, ...]
    cells: tuple[str, ...]
    stated: ColumnRole | None

    @property
    def title(self) -> str:
        """For messages and settings."""
        return self.label or str(self.at + 1)

    @cached_property
    def name(self) -> str:
        return simplified(self.label)

    @cached_property
    def hint(self) -> Hint:
        hint = hint_of(self.label)
        return Hint(self.stated, hint.stem) if self.stated else hint

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @cached_property
    def content(self) -> Content:
        return _content([unicodedata.normalize("NFKC", cell) for cell in dict.fromkeys(self.filled)])

    @property
    def is_numbers(self) -> bool:
        return self.content in ("decimal", "integer")

    @property
    def is_constant(self) -> bool:
        return len(self.filled) > 1 and len(set(self.filled)) == 1

    @property
    def may_be_a_class(self) -> bool:
        """Whether it could sort rows into kinds, unlike a measurement, a counter or a stamp."""
        if self.content in ("decimal", "stamp", "date", "clock"):
            return False
        return len(set(self.filled)) <= max(3, len(self.cells) / 2) and len(set(self.filled)) < max(len(self.cells), 2)


def _is_number(cell: str) -> bool:
    """Perhaps with a unit behind it."""
    found = _NUMBER.fullmatch(cell[:60] if cell.isascii() else unicodedata.normalize("NFKC", cell[:60]))
    return found is not None and (not found[1] or unit_of(found[1]) is not None)


def _content(distinct: list[str]) -> Content:
    if not distinct:
        return "empty"
    some = distinct[:CELLS_JUDGED]
    times = [kind for cell in some if (kind := written_as(cell))]
    if 3 * len(times) >= len(some):
        dated = [cell for cell in some if written_as(cell) == "stamp"]
        # A spreadsheet gives a bare date a time of midnight.
        midnights = all(re.search(r"[T ]0?0:00(:00[.0]*)?$", cell) for cell in dated)
        return "date" if dated and midnights else "stamp" if dated else times[0]
    numbers = [cell for cell in distinct if _is_number(cell)]
    if 3 * len(numbers) >= len(distinct):  # a historian writes its states among the values
        return "decimal" if any(re.search(r"[.,]\d*[1-9]", cell) for cell in numbers) else "integer"
    if all(cell.casefold() in ("true", "false") for cell in distinct):
        return "boolean"
    if any(flag_of_word(cell) == Flag.GOOD for cell in some) and max(map(len, some)) < 40:
        return "quality"
    return "unit" if all(unit_of(cell) for cell in some) and not all(len(cell) == 1 for cell in some) else "text"


_column = lru_cache(maxsize=2048)(Column)  # the files of an archive are alike, so most need not be judged again


def columns_of(head: Head, settings: InputSettings) -> list[Column]:
    labels = _labels(head)
    cells = list(zip(*head.sample, strict=True)) or [()] * len(labels)
    return [
        _column(at, label, tuple(row[at] for row in head.beside if row[at]), cells[at], _stated(at, label, settings))
        for at, label in enumerate(labels)
    ]


def _labels(head: Head) -> Cells:
    """Where one line names the tags and another says "time, value" under each, a label is made of both."""
    lines = [head.header, *head.beside]
    roles = next((row for row in lines if sum(hint_of(cell) == Hint("value") for cell in row) > 1), None)
    names = next((row for row in lines if any(cell and not is_role(cell) and not unit_of(cell) for cell in row)), None)
    if roles is None or names is None or names is roles:
        return head.header
    labels = []
    name = ""
    for above, role in zip(names, roles, strict=True):
        name = above if above and not is_role(above) else name
        labels.append(f"{name} {role}".strip() if role else above)
    return labels


def _stated(at: int, label: str, settings: InputSettings) -> ColumnRole | None:
    return next((role for key, role in settings.columns.items() if is_named(at, label, key)), None)


def is_named(at: int, label: str, key: str) -> bool:
    """By a key of the plant file: the label, in which * stands for any text, or the column's number."""
    pattern = ".*".join(map(re.escape, key.split("*")))
    return key == str(at + 1) or re.fullmatch(pattern, label, re.IGNORECASE) is not None


# Which columns hold the time.


class NoTimeError(IngestError):
    """The table has no column of times."""


@dataclass(frozen=True)
class Clock:
    """The columns that make a stamp when joined. A `relative` one counts seconds from the start of a run."""

    columns: tuple[Column, ...]
    fraction: Column | None = None  # of a second
    time_format: str | None = None
    relative: bool = False

    @property
    def first(self) -> Column:
        return self.columns[0]

    @property
    def places(self) -> set[int]:
        return {column.at for column in (*self.columns, self.fraction) if column}


def clocks_in(columns: list[Column]) -> list[Clock]:
    """Every time in the table, from left to right."""
    if stated := [column for column in columns if column.stated == "time"]:
        whole = len(stated) > 1 and all(column.content == "stamp" for column in stated)
        return [Clock((one,)) for one in stated] if whole else [Clock(tuple(stated), relative=_is_relative(stated[0]))]
    free = [column for column in columns if not column.stated]
    clocks = _dates_with_clocks(free) or _from_parts(free)
    taken = {at for clock in clocks for at in clock.places}
    clocks += [Clock((column,)) for column in free if column.at not in taken and _holds_stamps(column)]
    clocks = clocks or _by_name_alone(free)
    fractions = [column for column in free if column.name in FRACTIONS_NS and column.content == "integer"]
    if len(clocks) == len(fractions) == 1:
        return [Clock(clocks[0].columns, fractions[0], clocks[0].time_format)]
    return sorted(clocks, key=lambda clock: clock.first.at)


def _holds_stamps(column: Column) -> bool:
    if column.content == "stamp":
        return True
    counted = column.is_numbers and (column.hint.role == "time" or (not column.label and not column.at))
    return counted and _instants_ns(Clock((column,))).max(initial=NO_TIME) != NO_TIME and not _is_date(column)


def _is_date(column: Column) -> bool:
    packed = column.hint.role == "time" and column.content == "integer"
    return column.content == "date" or (packed and re.fullmatch(r"(19|20)\d{6}", column.filled[0]) is not None)


def _is_time_of_day(column: Column) -> bool:
    """Written with colons, or as HHMMSS."""
    packed = column.hint.role == "time" and column.content == "integer"
    return column.content == "clock" or (packed and max(map(len, column.filled)) in (5, 6))


def _dates_with_clocks(columns: list[Column]) -> list[Clock]:
    dates = list(filter(_is_date, columns))
    clocks = list(filter(_is_time_of_day, columns))
    halves = [c for c in columns if c.filled and all(re.fullmatch(r"(?i)[ap]\.? ?m\.?", cell) for cell in c.filled)]
    if len(dates) == len(clocks) == len(halves):
        return [Clock(parts) for parts in zip(dates, clocks, halves, strict=True)]
    if len(dates) == len(clocks):
        return [Clock(pair) for pair in zip(dates, clocks, strict=True)]
    return [Clock((date, clock)) for date in dates for clock in clocks]


def _from_parts(columns: list[Column]) -> list[Clock]:
    """Year, month and day, or the day of the year; then a clock, or hours and minutes."""
    parts = {
        code: c for code, names in TIME_PARTS.items() for c in columns if c.name in names and c.content == "integer"
    }
    parts |= {"%H:%M" + ":%S" * (c.filled[0].count(":") > 1): c for c in columns if c.content == "clock"}
    if dates := [c for c in columns if c.content == "date" and re.fullmatch(r"[\d-]{10}", c.filled[0])]:
        parts["%Y-%m-%d"] = dates[-1]
    day = next((codes for codes in (["%Y", "%m", "%d"], ["%Y", "%j"], ["%Y-%m-%d"]) if {*codes} <= {*parts}), None)
    times = (["%H:%M:%S"], ["%H:%M"], ["%H", "%M", "%S"], ["%H", "%M"])
    clock = next((codes for codes in times if {*codes} <= {*parts}), None)
    return [Clock(tuple(parts[code] for code in day + clock), None, " ".join(day + clock))] if day and clock else []


def _is_relative(column: Column) -> bool:
    seconds = re.fullmatch(r"(?i)time[ _]*[(\[]?s[)\]]?", column.label)
    return seconds is not None and not any(re.match(r"\d{9}|\d+[-/]", cell) for cell in column.filled)


def _by_name_alone(columns: list[Column]) -> list[Clock]:
    """No cell showed a time. Reading the rows will say what is wrong with them."""
    named = [c for c in columns if c.content == "date" or (c.hint.role == "time" and is_role(c.label))]
    named = named or [
        c for c in columns[:1] if not c.at and (not c.label or c.name.startswith(("time", "epoch", "unix")))
    ]
    if not named:
        raise NoTimeError(
            Message(
                "no column holds the time. Export with a date and a time in each row; or, for a test run, name its "
                "seconds time_s."
            )
        )
    column = min(named, key=lambda one: (one.content != "date", not _is_relative(one), preference(one.label, "time")))
    return [Clock((column,), relative=_is_relative(column))]


def _instants_ns(clock: Clock) -> Times:
    """Of the sample's rows, as written, only to compare columns."""
    cells = [" ".join(row) for row in zip(*(column.cells for column in clock.columns), strict=True)]
    for order in ("dmy", "mdy"):
        try:
            return (
                StampReader(order, time_format=clock.time_format).read(pa.array(cells, pa.string()), ".", str).time_ns
            )
        except NeedsSettingError:
            continue  # the other order
    return np.full(len(cells), NO_TIME)


def are_of_tags(clocks: list[Clock], header: list[str]) -> bool:
    """Whether each tag has a time of its own: the times then stand apart, and are labelled alike."""
    firsts = [clock.first for clock in clocks]
    apart = all(later.first.at > max(clock.places) + 1 for clock, later in pairwise(clocks))
    start = os.path.commonprefix([column.name for column in firsts])
    alike = (
        all(len(start) >= min(3, len(column.name.rstrip("0123456789"))) for column in firsts)
        or all(column.hint.stem for column in firsts)
        or all(column.hint.role is None and _names_its_pair(column, header) for column in firsts)
        or len(os.path.commonprefix([column.name[::-1] for column in firsts])) >= 3
    )
    other = any(OTHER_TIME.search(column.name) and column.hint.role == "time" for column in firsts)
    return len(clocks) > 1 and apart and alike and not other


def _names_its_pair(time: Column, header: list[str]) -> bool:
    """Of a time and the values beside it, only one bears a name."""
    values = "".join(header[time.at + 1 : time.at + 2])
    return (
        not time.label
        or not values
        or is_role(values)
        or values.startswith(time.label)
        or time.label.startswith(values)
    )


def the_samples_clock(clocks: list[Clock], has_zone: Callable[[Clock], bool], rows_differ: bool) -> Clock:
    """Of several times for the same rows. `rows_differ` if the sample's rows cannot all be of one moment."""
    slashes = any("/" in cell for clock in clocks for cell in clock.first.filled[:1])
    for is_better in (
        lambda clock: not OTHER_TIME.search(clock.first.name),
        lambda clock: not (rows_differ and all(column.is_constant for column in clock.columns)),
        lambda clock: slashes and clock.first.name == "timems",  # a Siemens panel's own count settles the date order
        lambda clock: clock.first.name != "timems",
    ):
        clocks = list(filter(is_better, clocks)) or clocks
    clocks.sort(key=lambda clock: (not has_zone(clock), preference(clock.first.label, "time")))
    if all(_agree(clocks[0], other, has_zone(clocks[0])) for other in clocks[1:]):
        return clocks[0]
    raise NeedsSettingError(
        Message(
            "it has several times, {clocks}, and they differ. Say which is the sample's.",
            clocks=" and ".join(repr(clock.first.title) for clock in clocks[:4]),
        ),
        *({key_of("columns", column.title): "time" for column in clock.columns} for clock in clocks[:4]),
    )


def _agree(one: Clock, other: Clock, but_for_zone: bool) -> bool:
    one_ns = _instants_ns(one)
    other_ns = _instants_ns(other)
    apart_ns = np.abs(one_ns - other_ns)[(one_ns != NO_TIME) & (other_ns != NO_TIME)]
    if but_for_zone:
        apart_ns = np.abs((apart_ns + SECOND_NS) % QUARTER_NS - SECOND_NS)
    return bool(len(apart_ns) and (apart_ns < SECOND_NS).all())


# What a file says about itself, in its header and in the lines around its table.

_ZONE_KEY = re.compile(r"(?i)(?:time[ _]?zone|\btz\b|zona horaria|zeitzone|fuseau(?: horaire)?|时区)[\s:=,：]*(.*)")
_LOCAL = re.compile(r"(?i)local|lokal|plant|site|server|client|browser|default|本地|^$")
_STAMP_WITH_ZONE = re.compile(r"\d:\d\d(:\d\d)?[\d.,]* ?([AP]M )?\(?[A-Z]")
_OF_TIMES = re.compile(r"(?i)time|stamp|date|hora|zeit|heure|时间|^\W*(utc|gmt)\S*$")
_ORDERS: dict[DateOrder, str] = {"mdy": r"mm?\Wdd?\Wyy", "dmy": r"dd?\Wmm?\W(yy|aa|jj)", "ymd": r"(?<!y)yy\Wmm\Wdd"}
_UNIT_KEY = re.compile(
    r"(?i)(?:units?|unidad(?:es)?|einheit|unité|单位|temperatures?(?: are)? in)[\s:=：]+(\S+(?: [CFK]\b)?)"
)
_BRACKETS = re.compile(r"[(\[（]([^()\[\]（）]{1,20})[)\]）]")


def zone_of_clock(clock: Clock, own: tzinfo) -> StatedZone | None:
    """From its labels. That of a PI pair is a tag's name, and no statement."""
    texts = (
        text
        for column in clock.columns
        for text in (column.label, *column.remarks)
        if hint_of(text).role == "time" or _OF_TIMES.search(text) or re.fullmatch(r"\W*[A-Z]{3,4}\W*", text)
    )
    return next(filter(None, (zone_in(text, own) for text in texts)), None)


def zone_of_lines(lines: Iterable[Cells], own: tzinfo) -> StatedZone | None:
    """A zone behind a clock, as in "Exported 09:30 UTC", is that clock's alone."""
    for labels, cells in pairwise(lines := list(lines)):  # a row of names above a row of values
        for cell in (cell for label, cell in zip(labels, cells, strict=False) if simplified(label) in ZONE_NAMES):
            if len(labels) > 2 and cell and not _LOCAL.search(cell):
                return zone_in_cell("Time Zone", cell, own)
    for text in (" ".join(filter(None, row))[:300] for row in lines):
        if keyed := _ZONE_KEY.search(text):
            if (found := zone_in(keyed[1], own)) or not _LOCAL.search(keyed[1]):
                return found or StatedZone(keyed[1], ())
        elif _OF_TIMES.search(text) and not _STAMP_WITH_ZONE.search(text) and (found := zone_in(text, own)):
            return found
    return None


def date_order_of(clock: Clock, lines: list[Cells], settings: InputSettings) -> DateOrder | None:
    texts = [*(text for column in clock.columns for text in (column.label, *column.remarks)), *map(" ".join, lines)]
    stated = next((order for text in texts for order, shape in _ORDERS.items() if re.search(shape, text.lower())), None)
    if stated and settings.date_order not in (None, stated):
        raise NeedsSettingError(
            Message(
                "the file says that its dates are {stated}, and the plant file sets date_order = {date_order}. Remove "
                "that setting, or correct it.",
                stated=stated,
                date_order=settings.date_order,
            ),
            {"date_order": stated},
        )
    return stated or settings.date_order


def units_in(texts: Iterable[str]) -> set[str]:
    """Cells that are a unit, or hold one in brackets."""
    return {unit for text in texts for part in (text, *_BRACKETS.findall(text)) if (unit := unit_of(part))}


def units_of_lines(lines: list[Cells], matcher: TagMatcher) -> Iterator[tuple[str | None, str]]:
    """A line that names one tag gives that tag's unit, and a line such as "Unit: °F" that of all (None)."""
    for row in lines:
        tags = [fit[1] for cell in row if matcher.knows(cell) and (fit := matcher.fit(cell))]
        if len(tags) == 1:  # a lone letter is a unit only in a short line, since it may name a sensor
            cells = (cell for cell in row if cell != tags[0] and (len(cell) > 1 or sum(map(bool, row)) <= 3))
            yield from ((tags[0], unit) for unit in units_in(cells))
        elif (keyed := _UNIT_KEY.search(" ".join(filter(None, row))[:300])) and (unit := unit_of(keyed[1].rstrip("."))):
            yield None, unit
