"""What the plant file says about its data."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ingest.errors import IngestError
from ingest.units import ExpectedUnit
from messages import Message

Scheme = Literal["opc_da", "wincc", "siemens_panel", "opc_ua", "aveva", "ip21", "ignition"]
Stamps = Literal["start", "middle", "end"]
Compression = Literal["auto", "none", "deadband", "swinging_door"]
DateOrder = Literal["dmy", "mdy", "ymd"]
ColumnRole = Literal["time", "tag", "value", "quality", "unit", "unused"]
BrokenRows = Literal["read", "skip"]


@dataclass(frozen=True)
class Qualities:
    """How to read a quality. The words are in lower case, and beat the scheme."""

    scheme: Scheme | None = None
    good_words: frozenset[str] = frozenset()
    bad_words: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True)
class InputSettings:
    """None means that the data must say, and that a message asks where it does not."""

    zone: tzinfo = UTC  # of stamps that have no offset
    zone_is_set: bool = False  # otherwise it is the plant's, and a file's own statement beats it
    date_order: DateOrder | None = None
    usual_date_order: DateOrder | None = None  # that earlier files have settled, for a file that shows none
    time_format: str | None = None
    sample_interval_s: float | None = None  # for stamps cut to whole minutes
    decimal_mark: Literal[".", ","] | None = None
    encoding: str | None = None
    qualities: Qualities = Qualities()
    bad_values: tuple[float, ...] = ()
    columns: Mapping[str, ColumnRole] = field(
        default_factory=dict
    )  # by label, in which * stands for any text; or by number
    keep_rows: Mapping[str, str] = field(default_factory=dict)
    broken_rows: BrokenRows | None = None
    state_tags: frozenset[str] = frozenset()  # whose values may be words
    units: Mapping[str, ExpectedUnit] = field(default_factory=dict)  # by tag


@dataclass(frozen=True)
class Wanted:
    """What the plant file asks of every source."""

    tags: Collection[str]
    settings: InputSettings
    former_tags: Mapping[str, str] = field(default_factory=dict)  # from each that it has renamed to today's
    may_be_fewer: bool = False  # the user means to read fewer tags than before
    loop_tags: frozenset[str] = frozenset()  # of the loops' own sensors and collectors
    zone: tzinfo = UTC  # of the plant, for its nights
    plant_file: str = ""


def zone_named(name: str) -> tzinfo:
    """A zone such as Europe/Madrid, or a fixed offset such as +01:00."""
    if offset := re.fullmatch(r"(?:UTC)?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise IngestError(
            Message('{name!r} is no time zone. Write it like "Europe/Madrid", "UTC" or "+01:00".', name=name)
        ) from error
