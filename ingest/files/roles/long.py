"""A table with one column of values: a row a sample of any tag, or a file or sheet of one tag."""

import re

from ingest.errors import NeedsSettingError, key_of
from ingest.files.roles.channels import Channel, is_aside, is_quality, qualities_among
from ingest.files.roles.clocks import Clock
from ingest.files.roles.columns import Column
from ingest.files.roles.names import ASIDE, is_role, preference
from ingest.files.text.table import Head
from ingest.tags import TagMatcher
from messages import Message

_FRACTIONAL, _WHOLE = ("floatvalue", "doublevalue", "realvalue"), ("intvalue", "integervalue", "longvalue")
_AROUND_A_TAG = r"(?:\d{4,}[\d_. T-]*|export|trend|data|history|raw|values?|\(\d+\))"


def tag_column(columns: list[Column], matcher: TagMatcher) -> Column | None:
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


def lone_tag(head: Head, columns: list[Column], matcher: TagMatcher) -> str | None:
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


def long_channel(columns: list[Column], clock: Clock, names: Column | None, name: str = "") -> Channel:
    """`columns` are all but those of times."""
    labels = {column.name for column in (*columns, *clock.columns)}
    rest = [column for column in columns if column is not names and column.stated != "unused"]
    value = _value_column(rest)
    rest.remove(value)
    whole = next((c for c in rest if value.name in _FRACTIONAL and c.name in _WHOLE and not c.stated), None)
    rest = [column for column in rest if column is not whole]
    graded = [
        c for c in rest if is_quality(c) or (c.content == "quality" and not c.stated and not ASIDE.search(c.name))
    ]
    qualities = qualities_among(graded, labels)
    units = next((c for c in rest if c.hint.role == "unit" or (c.content == "unit" and not c.stated)), None)
    known = [units, *(quality.column for quality in qualities)]
    if any(quality.scheme == "opc_da" for quality in qualities):  # AVEVA's own quality only restates OPC's
        known += graded
    watched = tuple(column for column in rest if column not in known and not is_aside(column))
    return Channel(clock, value, name, names, qualities, units, watched, whole)


def _value_column(columns: list[Column]) -> Column:
    named = [column for column in columns if column.hint.role == "value"]
    if stated := [column for column in named if column.stated]:
        return stated[0]
    named = [column for column in named if column.is_numbers or column.name in _FRACTIONAL] or named
    usual = [column for column in named if preference(column.label, "value") < preference("", "value")]
    if usual or len(named) == 1:
        return min(usual or named, key=lambda column: preference(column.label, "value"))
    numbers = named or [column for column in columns if column.is_numbers and not is_quality(column)]
    numbers = [column for column in numbers if column.content == "decimal"] or numbers or columns
    if len(numbers) == 1:
        return numbers[0]
    titles = ", ".join(column.title for column in numbers[:8])
    raise NeedsSettingError(
        Message("cannot tell which column holds the values: {titles}.", titles=titles or "none is left"),
        *([{key_of("columns", column.title): "value"} for column in numbers[:4]] or [{'columns."LABEL"': "value"}]),
    )
