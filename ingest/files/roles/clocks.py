"""Which columns hold the time."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ingest.errors import IngestError, NeedsSettingError, key_of
from ingest.files.roles.columns import Column
from ingest.files.roles.names import FRACTIONS_NS, OTHER_TIME, TIME_PARTS, is_role, preference
from ingest.files.times.clock import QUARTER_NS
from ingest.files.times.dates import NO_TIME
from ingest.files.times.stamps import StampReader
from ingest.samples import SECOND_NS, Times
from messages import Message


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
    dates, clocks = list(filter(_is_date, columns)), list(filter(_is_time_of_day, columns))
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
    one_ns, other_ns = _instants_ns(one), _instants_ns(other)
    apart_ns = np.abs(one_ns - other_ns)[(one_ns != NO_TIME) & (other_ns != NO_TIME)]
    if but_for_zone:
        apart_ns = np.abs((apart_ns + SECOND_NS) % QUARTER_NS - SECOND_NS)
    return bool(len(apart_ns) and (apart_ns < SECOND_NS).all())
