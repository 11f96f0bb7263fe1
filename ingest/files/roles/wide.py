"""A table with a column of values for each tag. A time, a quality or a unit may be all tags' or one's."""

import re
from bisect import bisect
from collections import defaultdict
from itertools import pairwise

from ingest.files.roles.channels import Channel, is_aside, is_quality, qualities_among
from ingest.files.roles.clocks import Clock
from ingest.files.roles.columns import Column
from ingest.files.roles.names import is_role
from ingest.files.text.table import Head
from ingest.tags import TagMatcher, plain_name

MOST_OF_ALL_TAGS = 20  # nameless columns at a table's edge that may be a quality or a unit of whole rows


def wide_channels(head: Head, columns: list[Column], clocks: list[Clock], matcher: TagMatcher) -> list[Channel]:
    """`columns` are all but those of times."""
    columns = [column for column in columns if column.stated != "unused"]
    legend = _legend(head, matcher)
    names = {
        c: name for c in columns if not _is_about_values(c, matcher) and (name := _name(c, clocks, legend, matcher))
    }
    companions = _companions([column for column in columns if column not in names], names)
    strangers = [] if matcher.takes_all else [column for column, name in names.items() if not matcher.knows(name)]
    of_rows, of_tags = tuple(filter(_may_grade_rows, strangers)), _named_after_a_tag(strangers, matcher)
    by_stem = {clock.first.hint.stem: clock for clock in clocks if clock.first.hint.stem}
    return [
        Channel(
            by_stem.get(value.hint.stem or name) or _clock_beside(value, clocks, columns[0]),
            value,
            name,
            qualities=qualities_among([c for c in companions[value] if c.hint.role != "unit"], set()),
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
    return unit or is_quality(column) or (not column.label and column.content == "quality")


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
    companions, values = defaultdict[Column, list[Column]](list), list(names)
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
    if column.is_numbers or is_aside(column):
        return False
    turns = sum(one != other for one, other in pairwise(column.cells))
    return column.content == "quality" or (column.content == "text" and 3 * turns > len(column.cells) > 3)


def _named_after_a_tag(strangers: list[Column], matcher: TagMatcher) -> dict[str, list[Column]]:
    """Such as NW01_TA_flag."""
    found = defaultdict(list)
    for column in strangers:
        stem = re.sub(r"[\W_]+[^\W_]*$", "", column.label[:200])
        if (fit := matcher.fit(stem)) and not is_aside(column):
            found[fit[1]].append(column)
    return found


def _clock_beside(value: Column, clocks: list[Clock], first: Column) -> Clock:
    """To its left; or to its right in a table that begins with values."""
    left = bisect([clock.first.at for clock in clocks], value.at)
    values_lead = first.at < clocks[0].first.at and first.content == "decimal"
    return clocks[min(left, len(clocks) - 1) if values_lead else max(left - 1, 0)]
