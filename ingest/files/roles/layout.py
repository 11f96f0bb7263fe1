"""Gives every column of a table its role, by its cells as well as its label. A setting beats both."""

from dataclasses import dataclass, replace
from typing import Literal

from ingest.errors import IngestError
from ingest.files.roles.channels import Channel
from ingest.files.roles.clocks import Clock, NoTimeError, are_of_tags, clocks_in, the_samples_clock
from ingest.files.roles.columns import Column, columns_of, is_named
from ingest.files.roles.long import lone_tag, long_channel, tag_column
from ingest.files.roles.names import OFFSET_NAMES, ZONE_NAMES, is_role
from ingest.files.roles.statements import zone_of_clock
from ingest.files.roles.wide import wide_channels
from ingest.files.text.table import Head
from ingest.files.times.stamps import written_as
from ingest.settings import InputSettings
from ingest.tags import TagMatcher
from messages import Message

Kind = Literal["wide", "long", "paired", "one tag"]


@dataclass(frozen=True)
class Layout:
    """`zones` is a column that names the stamps' zone. Only rows whose cells are as in `filters` are taken."""

    kind: Kind
    columns: list[Column]
    channels: list[Channel]
    zones: Column | None
    filters: dict[Column, str]


def find_layout(head: Head, matcher: TagMatcher, settings: InputSettings) -> Layout:
    _refuse_times_across(head)
    columns = columns_of(head, settings)
    clocks = clocks_in(columns)
    zones = next((column for column in columns if _names_the_zone(column, matcher)), None)
    filters = {c: text for key, text in settings.keep_rows.items() for c in columns if is_named(c.at, c.label, key)}
    timed = {at for clock in clocks for at in clock.places}
    rest = [column for column in columns if column.at not in timed and column is not zones and column not in filters]
    kind, channels = _channels(head, rest, clocks, matcher, settings)
    if not channels:
        raise NoTimeError(Message("no column of values has a name. Export with a header that names the tags."))
    if zones:
        channels = [replace(channel, watched=(*channel.watched, zones)) for channel in channels]
    return Layout(kind, columns, channels, zones, filters)


def _names_the_zone(column: Column, matcher: TagMatcher) -> bool:
    by_name = column.name in ZONE_NAMES or OFFSET_NAMES.fullmatch(column.name)
    bare_offset = column.name == "offset" and column.is_constant and column.filled[0] != "0"
    return bool(by_name or bare_offset) and not column.stated and not matcher.knows(column.label)


def _channels(
    head: Head, columns: list[Column], clocks: list[Clock], matcher: TagMatcher, settings: InputSettings
) -> tuple[Kind, list[Channel]]:
    def has_zone(clock: Clock) -> bool:
        offsets = any(cell.endswith("Z") or "+" in cell for cell in clock.first.filled[:1])
        return offsets or clock.first.is_numbers or zone_of_clock(clock, settings.zone) is not None

    names = tag_column(columns, matcher)
    name = lone_tag(head, columns, matcher)
    if names and not (name and matcher.knows(name) and not any(map(matcher.knows, names.filled))):
        rows_differ = len(set(names.filled)) < len(names.filled)
        return "long", [long_channel(columns, the_samples_clock(clocks, has_zone, rows_differ), names)]
    pairs = _with_empty_pairs(columns, clocks, head)
    if are_of_tags(pairs, head.header) or (
        len(head.header) == 2 and not head.header[1] and matcher.knows(head.header[0])
    ):
        timed = {clock.first.at for clock in pairs}
        return "paired", wide_channels(head, [c for c in columns if c.at not in timed], pairs, matcher)
    clock = the_samples_clock(clocks, has_zone, rows_differ=True)
    if name:
        return "one tag", [long_channel(columns, clock, None, name)]
    return "wide", wide_channels(head, columns, [clock], matcher)


def _with_empty_pairs(columns: list[Column], clocks: list[Clock], head: Head) -> list[Clock]:
    """A tag without samples shows no stamps, but its columns are labelled as the others'."""
    first = clocks[0].first

    def is_alike(column: Column) -> bool:
        if is_role(first.label) or first.hint.role == "time":
            return column.hint.role == "time" and bool(column.hint.stem) == bool(first.hint.stem)
        return bool(first.label and column.label) and head.header[column.at + 1 : column.at + 2] == [""]

    more = [Clock((column,)) for column in columns if not column.is_numbers and is_alike(column)]
    return sorted([*clocks, *more], key=lambda clock: clock.first.at)


def _refuse_times_across(head: Head) -> None:
    across = any(
        len(row) > 2 and all(map(written_as, row[-2:])) for row in (*head.above, head.header, *head.sample[:1])
    )
    if across and not any(written_as(cell) for row in head.sample[-1:] for cell in row):
        raise IngestError(
            Message("the times run along a row. Export with a row for each time, or transpose the table.")
        )
