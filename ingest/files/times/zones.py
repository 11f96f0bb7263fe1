"""Time zones as files state them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from babel.core import get_global

from ingest.errors import IngestError, NeedsSettingError
from ingest.settings import InputSettings, zone_named
from messages import Message

ABBREVIATIONS_H = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3,
    "sast": 2, "gst": 4, "pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "cdt": -5, "est": -5, "edt": -4,
}  # fmt: skip
SHARED_ABBREVIATIONS = ("cst", "ist", "ast")  # each names several zones, so only the plant's own can be meant
# People write these above stamps that do change to summer time.
_WITH_SUMMER = {
    "wet": "Europe/Lisbon", "cet": "Europe/Madrid", "mez": "Europe/Madrid", "eet": "Europe/Athens",
    "pst": "America/Los_Angeles", "mst": "America/Denver", "est": "America/New_York",
}  # fmt: skip
_OFFSET = r"([-+−]) ?(\d\d?)(?::?(\d\d))?(?![\d.,])"
_ABBREVIATION = "|".join(name.upper() for name in (*ABBREVIATIONS_H, *SHARED_ABBREVIATIONS) if name != "z")


@dataclass(frozen=True)
class StatedZone:
    """`readings` are the zones that the text may mean; there is none if it is not understood."""

    text: str
    readings: tuple[tzinfo, ...]


def _seasons(zone: tzinfo) -> list[datetime]:
    return [datetime(datetime.now(UTC).year, month, 15, tzinfo=zone) for month in (1, 7)]


def abbreviation_offset(name: str, own: tzinfo) -> timedelta | None:
    if name in ABBREVIATIONS_H:
        return timedelta(hours=ABBREVIATIONS_H[name])
    return next((day.utcoffset() for day in _seasons(own) if (day.tzname() or "").lower() == name), None)


def zone_in(text: str, own: tzinfo) -> StatedZone | None:
    """The zone that a label or a line names. `own` is the one that would count otherwise."""
    readings = _by_name(text) or _by_offset(text, own) or _by_abbreviation(text, own)
    return StatedZone(text.strip(), readings) if readings or re.search(rf"\b({_ABBREVIATION})\b", text) else None


def zone_in_cell(label: str, cell: str, own: tzinfo) -> StatedZone:
    """Of a cell that is labelled as a zone or an offset. A plain number counts hours ahead of UTC."""
    hours = float(cell.replace(",", ".")) if re.fullmatch(r"[-+]?\d\d?([.,]\d+)?", cell) else None
    if hours is not None and abs(hours) <= 14 and "bias" not in label.casefold():
        return StatedZone(Message("{label}: {cell}", label=label, cell=cell), (timezone(timedelta(hours=hours)),))
    return zone_in(cell, own) or StatedZone(Message("{label}: {cell}", label=label, cell=cell), ())


def _by_name(text: str) -> tuple[tzinfo, ...]:
    for name in re.findall(r"\b[A-Z][a-z]{2,10}/[A-Z][A-Za-z_]{1,30}", text):
        with suppress(IngestError):  # such as Date/Time
            return (zone_named(name),)
    if "Standard Time" in text:
        names = get_global("windows_zone_mapping")
        if found := max((name for name in names if name in text and name != "UTC"), key=len, default=None):
            return (zone_named(names[found]),)
    return (zone_named("+08:00"),) if "北京" in text else ()


def _by_offset(text: str, own: tzinfo) -> tuple[tzinfo, ...]:
    if not (found := re.search(rf"(?i)(?:utc|gmt|offset\W*?|[(\[]|^) ?{_OFFSET}", text)) or int(found[2]) > 14:
        return ()
    offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0) % 60) * (1 if found[1] == "+" else -1)
    if not re.search(r"\((UTC|GMT)[^)]*\) ?[A-Za-z]", text):
        return (timezone(offset),)
    # Windows lists a zone by its winter offset and its cities.
    return (own,) if min(day.utcoffset() or timedelta() for day in _seasons(own)) == offset else ()


def _by_abbreviation(text: str, own: tzinfo) -> tuple[tzinfo, ...]:
    pattern = rf"(?<![A-Z])({_ABBREVIATION})(?![A-Z])|(?i:(?<![a-z])(utc|gmt)(?![a-z]))|(Utc|^utc)"
    names = ["".join(groups).lower() for groups in re.findall(pattern, text)]
    if not names or re.search(rf"(?i)(utc|gmt) ?{_OFFSET}", text):
        return ()
    if (offset := abbreviation_offset(names[0], own)) is None:
        return ()
    summer = (zone_named(_WITH_SUMMER[names[0]]),) if names[0] in _WITH_SUMMER else ()
    return summer if summer and len(set(names)) > 1 else (timezone(offset), *summer)


def zone_of_stamps(stated: StatedZone | None, settings: InputSettings, walls: list[datetime]) -> tzinfo:
    """A file's statement beats the plant's zone, and must agree with a setting at these wall-clock times."""
    if stated is None:
        return settings.zone
    offsets = [[zone.utcoffset(wall) for wall in walls] for zone in stated.readings]
    usual = [settings.zone.utcoffset(wall) for wall in walls]
    choices = [{"timezone": name_of(zone)} for zone in stated.readings]
    if settings.zone_is_set:
        if offsets and usual not in offsets:
            raise NeedsSettingError(
                Message(
                    "the file says {text!r}, and the plant file sets timezone = {zone}. Remove that setting, or "
                    "correct it.",
                    text=stated.text,
                    zone=name_of(settings.zone),
                ),
                choices[0],
            )
        return settings.zone
    if offsets and (offsets[0] == usual or offsets[0] == offsets[-1]):
        return stated.readings[0]
    doubt = (
        Message("which may or may not include summer time") if offsets else Message("which is no zone that is known")
    )
    raise NeedsSettingError(
        Message(
            "the file says {text!r} of its stamps, {doubt}. Say which zone they are in.", text=stated.text, doubt=doubt
        ),
        *(choices or [{"timezone": name_of(settings.zone)}, {"timezone": "UTC"}]),
    )


def name_of(zone: tzinfo) -> str:
    """As the plant file writes it."""
    return str(zone).removeprefix("UTC") or "UTC"
