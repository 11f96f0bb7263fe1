"""What a file says about itself, in its header and in the lines around its table."""

import re
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from itertools import pairwise

from ingest.errors import NeedsSettingError
from ingest.files.roles.clocks import Clock
from ingest.files.roles.names import ZONE_NAMES, hint_of, simplified
from ingest.files.text.table import Cells
from ingest.files.times.zones import StatedZone, zone_in, zone_in_cell
from ingest.settings import DateOrder, InputSettings
from ingest.tags import TagMatcher
from ingest.units import unit_of
from messages import Message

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
