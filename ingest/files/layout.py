"""Gives every column of a table its role, by its cells as well as its label. A setting beats both."""

import re
from bisect import bisect
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

from ingest.errors import IngestError, NeedsSettingError, key_of
from ingest.files.roles import (
    Clock,
    Column,
    NoTimeError,
    are_of_tags,
    clocks_in,
    columns_of,
    is_named,
    the_samples_clock,
    zone_of_clock,
)
from ingest.files.stamps import written_as
from ingest.files.table import Head
from ingest.labels import (
    ASIDE,
    OFFSET_NAMES,
    TRUE_IS_BAD,
    TRUE_IS_DOUBT,
    TRUE_IS_GOOD,
    ZONE_NAMES,
    is_role,
    preference,
    scheme_of,
)
from ingest.samples import Flag
from ingest.settings import InputSettings, Scheme
from ingest.tags import TagMatcher, plain_name
from messages import Message

# The columns that make one series of samples.

_YES_OR_NO = {"0", "1", "true", "false", "yes", "no"}


@dataclass(frozen=True)
class Quality:
    """A column of words or codes; or of yes and no, where `if_true` is what yes means."""

    column: Column
    scheme: Scheme | None = None
    if_true: Flag | None = None


@dataclass(frozen=True)
class Channel:
    """One tag, called `name`; or all tags of a long table, by the column `names`.

    The `watched` columns are not understood. They are harmless only as long as they stay the same for a tag.
    """

    clock: Clock
    value: Column
    name: str = ""
    names: Column | None = None
    qualities: tuple[Quality, ...] = ()
    units: Column | None = None
    watched: tuple[Column, ...] = ()
    whole_numbers: Column | None = None  # has the values of integer tags, where `value` is empty


def _is_quality(column: Column) -> bool:
    """By its label, unless it holds measurements."""
    return column.hint.role == "quality" and (column.stated is not None or column.content != "decimal")


def _is_aside(column: Column) -> bool:
    return column.stated == "unused" or not column.may_be_a_class or ASIDE.search(column.name) is not None


def _qualities_among(columns: list[Column], labels: set[str]) -> tuple[Quality, ...]:
    """All that can be understood by themselves, and of the others the one with the most usual name."""
    flags = [Quality(column, if_true=flag) for column in columns if (flag := _if_true(column)) is not None]
    rest = sorted(
        (column for column in columns if _if_true(column) is None),
        key=lambda column: (not column.stated, preference(column.label, "quality")),
    )
    used = rest[:1] + [column for column in rest[1:] if column.content == "quality" or column.stated]
    return (*(Quality(column, _scheme(column.name, labels)) for column in used), *flags)


def _if_true(column: Column) -> Flag | None:
    if not {cell.casefold() for cell in column.filled} <= _YES_OR_NO:
        return None
    meanings = {Flag.GOOD: TRUE_IS_GOOD, Flag.UNCERTAIN_QUALITY: TRUE_IS_DOUBT, Flag.BAD_QUALITY: TRUE_IS_BAD}
    return next((flag for flag, names in meanings.items() if column.name in names), None)


def _scheme(name: str, labels: set[str]) -> Scheme | None:
    """Of the layouts that are known."""
    if name == "quality" and {"qualitydetail", "vvalue"} & labels:
        return "aveva"
    if name == "status" and {"name", "ts", "value"} <= labels:
        return "ip21"
    return scheme_of(name)


# A table with one column of values: a row a sample of any tag, or a file or sheet of one tag.

_FRACTIONAL = ("floatvalue", "doublevalue", "realvalue")
_WHOLE = ("intvalue", "integervalue", "longvalue")
_AROUND_A_TAG = r"(?:\d{4,}[\d_. T-]*|export|trend|data|history|raw|values?|\(\d+\))"


def _tag_column(columns: list[Column], matcher: TagMatcher) -> Column | None:
    """The one that holds our tags, or else the one that is labelled so. None in a table with a column for each tag."""
    if stated := [column for column in columns if column.stated == "tag"]:
        return stated[0]
    free = [column for column in columns if not column.stated]
    one_value = any(column.hint.role == "value" and is_role(column.label) for column in columns)
    if not one_value and any(matcher.knows(column.hint.stem or column.label) for column in free):
        return None
    texts = [column for column in free if column.content not in ("decimal", "boolean")]
    ours = {column: sum(map(matcher.knows, set(column.filled))) for column in texts}
    named = [column for column in texts if column.hint.role == "tag"]
    if any(ours.values()):
        return min(texts, key=lambda column: (-ours[column], column not in named, preference(column.label, "tag")))
    if not one_value and sum(column.content == "decimal" for column in free) != 1:
        return None
    named = [column for column in named if one_value or column.content == "text"]
    unnamed = [c for c in texts if c.content == "text" and c.hint.role is None and not ASIDE.search(c.name)]
    return min(named or unnamed, key=_unlikely_as_tags, default=None)


def _unlikely_as_tags(column: Column) -> tuple[bool, bool, int]:
    return column.is_constant, column.is_numbers, preference(column.label, "tag")


def _lone_tag(head: Head, columns: list[Column], matcher: TagMatcher) -> str | None:
    """The tag of a table that holds only one and does not label a column so: from a line above it, or its title."""
    values = [column for column in columns if column.is_numbers or column.hint.role == "value"]
    if any(map(matcher.knows, (text for c in columns for text in (c.label, c.hint.stem)))) or not values:
        return None
    plain = [column for column in values if not column.label or is_role(column.label) or ASIDE.search(column.name)]
    decimals = [column for column in values if column.content == "decimal" and column not in plain]
    if len(decimals) > (not matcher.takes_all) or (matcher.takes_all and not plain):
        return None
    cells = [cell.lstrip("# ") for row in (*head.above, head.header, *head.beside) for cell in row if cell]
    if len(named := {fit[1] for cell in cells if matcher.knows(cell) and (fit := matcher.fit(cell))}) == 1 and plain:
        return named.pop()
    bare = re.sub(rf"^({_AROUND_A_TAG}[_ .-]+)+|([_ .-]+{_AROUND_A_TAG})+$", "", head.title[:100], flags=re.I)
    return next((title for title in (head.title, bare) if matcher.knows(title)), head.title if plain else None)


def _long_channel(columns: list[Column], clock: Clock, names: Column | None, name: str = "") -> Channel:
    """`columns` are all but those of times."""
    labels = {column.name for column in (*columns, *clock.columns)}
    rest = [column for column in columns if column is not names and column.stated != "unused"]
    value = _value_column(rest)
    rest.remove(value)
    whole = next((c for c in rest if value.name in _FRACTIONAL and c.name in _WHOLE and not c.stated), None)
    rest = [column for column in rest if column is not whole]
    graded = [
        c for c in rest if _is_quality(c) or (c.content == "quality" and not c.stated and not ASIDE.search(c.name))
    ]
    qualities = _qualities_among(graded, labels)
    units = next((c for c in rest if c.hint.role == "unit" or (c.content == "unit" and not c.stated)), None)
    known = [units, *(quality.column for quality in qualities)]
    if any(quality.scheme == "opc_da" for quality in qualities):  # AVEVA's own quality only restates OPC's
        known += graded
    watched = tuple(column for column in rest if column not in known and not _is_aside(column))
    return Channel(clock, value, name, names, qualities, units, watched, whole)


def _value_column(columns: list[Column]) -> Column:
    named = [column for column in columns if column.hint.role == "value"]
    if stated := [column for column in named if column.stated]:
        return stated[0]
    named = [column for column in named if column.is_numbers or column.name in _FRACTIONAL] or named
    usual = [column for column in named if preference(column.label, "value") < preference("", "value")]
    if usual or len(named) == 1:
        return min(usual or named, key=lambda column: preference(column.label, "value"))
    numbers = named or [column for column in columns if column.is_numbers and not _is_quality(column)]
    numbers = [column for column in numbers if column.content == "decimal"] or numbers or columns
    if len(numbers) == 1:
        return numbers[0]
    titles = ", ".join(column.title for column in numbers[:8])
    raise NeedsSettingError(
        Message("cannot tell which column holds the values: {titles}.", titles=titles or "none is left"),
        *([{key_of("columns", column.title): "value"} for column in numbers[:4]] or [{'columns."LABEL"': "value"}]),
    )


# A table with a column of values for each tag. A time, a quality or a unit may be all tags' or one's.

MOST_OF_ALL_TAGS = 20  # nameless columns at a table's edge that may be a quality or a unit of whole rows


def _wide_channels(head: Head, columns: list[Column], clocks: list[Clock], matcher: TagMatcher) -> list[Channel]:
    """`columns` are all but those of times."""
    columns = [column for column in columns if column.stated != "unused"]
    legend = _legend(head, matcher)
    names = {
        c: name for c in columns if not _is_about_values(c, matcher) and (name := _name(c, clocks, legend, matcher))
    }
    companions = _companions([column for column in columns if column not in names], names)
    strangers = [] if matcher.takes_all else [column for column, name in names.items() if not matcher.knows(name)]
    of_rows = tuple(filter(_may_grade_rows, strangers))
    of_tags = _named_after_a_tag(strangers, matcher)
    by_stem = {clock.first.hint.stem: clock for clock in clocks if clock.first.hint.stem}
    return [
        Channel(
            by_stem.get(value.hint.stem or name) or _clock_beside(value, clocks, columns[0]),
            value,
            name,
            qualities=_qualities_among([c for c in companions[value] if c.hint.role != "unit"], set()),
            units=next((column for column in companions[value] if column.hint.role == "unit"), None),
            watched=of_rows + tuple(of_tags.get((matcher.fit(name) or (0, ""))[1], ())),
        )
        for value, name in names.items()
    ]


def _is_about_values(column: Column, matcher: TagMatcher) -> bool:
    """A quality or a unit, unless that very label is one of our tags."""
    if not column.stated and matcher.knows(column.label) and not matcher.knows(column.hint.stem):
        return False
    unit = column.hint.role == "unit" and (bool(column.stated) or not column.is_numbers)
    return unit or _is_quality(column) or (not column.label and column.content == "quality")


def _legend(head: Head, matcher: TagMatcher) -> dict[str, str]:
    """The lines above a table may say which tag "Pen 3" is."""
    lines = ((row, [cell for cell in row if matcher.knows(cell)]) for row in head.above)
    return {cell: tags[0] for row, tags in lines if len(tags) == 1 for cell in row if cell}


def _name(column: Column, clocks: list[Clock], legend: dict[str, str], matcher: TagMatcher) -> str:
    stem = column.hint.stem if column.hint.role == "value" else ""
    if not column.label or (is_role(column.label) and len(clocks) > 1):  # a pair may be named by its time
        before = next((clock.first for clock in clocks if max(clock.places) == column.at - 1), None)
        stem = "" if not before else before.hint.stem if before.hint.role == "time" else before.label
    for name in (column.label, stem, *column.remarks, legend.get(column.label, "")):
        if matcher.knows(name):
            return name
    return stem or column.label


def _companions(others: list[Column], names: dict[Column, str]) -> dict[Column, list[Column]]:
    """Each belongs to the tag that it names. One that names none belongs to its neighbour, or if alone, to all."""
    by_name: dict[str, list[Column]] = defaultdict(list)
    for value, name in names.items():
        for key in {plain_name(name), value.hint.stem and plain_name(value.hint.stem)} - {""}:
            by_name[key.casefold()].append(value)
    companions = defaultdict[Column, list[Column]](list)
    values = list(names)
    places = [value.at for value in values]
    bare = [column for column in others if column.filled and (not column.hint.stem or column.stated)]
    leading = bool(bare and places) and bare[0].at < places[0]
    alone = all(bisect(places, column.at) in (0, len(places)) for column in bare)
    unowned = set(bare[:MOST_OF_ALL_TAGS] if alone else bare)
    for column in others:
        owners = by_name.get(plain_name(column.hint.stem).casefold(), [])
        if not owners and column in unowned and values:
            after = bisect(places, column.at)
            owners = values if alone else [values[min(after, len(values) - 1) if leading else max(after - 1, 0)]]
        for owner in owners:
            companions[owner].append(column)
    return companions


def _may_grade_rows(column: Column) -> bool:
    """Words such as "OK", or a few words that take turns, may be about the whole row; or be some other tag's."""
    if column.is_numbers or _is_aside(column):
        return False
    turns = sum(one != other for one, other in pairwise(column.cells))
    return column.content == "quality" or (column.content == "text" and 3 * turns > len(column.cells) > 3)


def _named_after_a_tag(strangers: list[Column], matcher: TagMatcher) -> dict[str, list[Column]]:
    """Such as NW01_TA_flag."""
    found = defaultdict(list)
    for column in strangers:
        stem = re.sub(r"[\W_]+[^\W_]*$", "", column.label[:200])
        if (fit := matcher.fit(stem)) and not _is_aside(column):
            found[fit[1]].append(column)
    return found


def _clock_beside(value: Column, clocks: list[Clock], first: Column) -> Clock:
    """To its left; or to its right in a table that begins with values."""
    left = bisect([clock.first.at for clock in clocks], value.at)
    values_lead = first.at < clocks[0].first.at and first.content == "decimal"
    return clocks[min(left, len(clocks) - 1) if values_lead else max(left - 1, 0)]


# Gives every column of a table its role, by its cells as well as its label. A setting beats both.

LayoutKind = Literal["wide", "long", "paired", "one tag"]


@dataclass(frozen=True)
class TableLayout:
    """`zones` is a column that names the stamps' zone. Only rows whose cells are as in `filters` are taken."""

    kind: LayoutKind
    columns: list[Column]
    channels: list[Channel]
    zones: Column | None
    filters: dict[Column, str]


def find_layout(head: Head, matcher: TagMatcher, settings: InputSettings) -> TableLayout:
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
    return TableLayout(kind, columns, channels, zones, filters)


def _names_the_zone(column: Column, matcher: TagMatcher) -> bool:
    by_name = column.name in ZONE_NAMES or OFFSET_NAMES.fullmatch(column.name)
    bare_offset = column.name == "offset" and column.is_constant and column.filled[0] != "0"
    return bool(by_name or bare_offset) and not column.stated and not matcher.knows(column.label)


def _channels(
    head: Head, columns: list[Column], clocks: list[Clock], matcher: TagMatcher, settings: InputSettings
) -> tuple[LayoutKind, list[Channel]]:
    def has_zone(clock: Clock) -> bool:
        offsets = any(cell.endswith("Z") or "+" in cell for cell in clock.first.filled[:1])
        return offsets or clock.first.is_numbers or zone_of_clock(clock, settings.zone) is not None

    names = _tag_column(columns, matcher)
    name = _lone_tag(head, columns, matcher)
    if names and not (name and matcher.knows(name) and not any(map(matcher.knows, names.filled))):
        rows_differ = len(set(names.filled)) < len(names.filled)
        return "long", [_long_channel(columns, the_samples_clock(clocks, has_zone, rows_differ), names)]
    pairs = _with_empty_pairs(columns, clocks, head)
    if are_of_tags(pairs, head.header) or (
        len(head.header) == 2 and not head.header[1] and matcher.knows(head.header[0])
    ):
        timed = {clock.first.at for clock in pairs}
        return "paired", _wide_channels(head, [c for c in columns if c.at not in timed], pairs, matcher)
    clock = the_samples_clock(clocks, has_zone, rows_differ=True)
    if name:
        return "one tag", [_long_channel(columns, clock, None, name)]
    return "wide", _wide_channels(head, columns, [clock], matcher)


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
