"""Time stamps and zones as they are written, into nanoseconds."""

import calendar
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from babel import Locale
from babel.core import get_global
from numpy.typing import NDArray

from ingest.errors import IngestError, NeedsSettingError
from ingest.files.table import as_text, numbers
from ingest.samples import DAY_NS, EARLIEST_S, EPOCH_UNITS_NS, LATEST_S, SECOND_NS, Times
from ingest.settings import DateOrder, InputSettings, zone_named
from messages import Message

# Time zones as files state them.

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


def _abbreviation_offset(name: str, own: tzinfo) -> timedelta | None:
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
    if (offset := _abbreviation_offset(names[0], own)) is None:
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


# The words in stamps. Months and AM/PM come from the Unicode CLDR, through Babel.

# Of the countries where troughs stand, and of those whose control systems they have.
LOCALES = ("en", "es", "es_PE", "de", "de_AT", "fr", "it", "pt", "nl", "af", "ar", "ar_MA", "hi", "zh")
_WINDOWS_MONTHS = {"mrz": 3, "maer": 3, "maerz": 3}  # which the CLDR lacks
_CHINESE_MARKS = str.maketrans({"年": "-", "月": "-", "日": " ", "时": ":", "時": ":", "分": ":", "秒": "", "،": ","})


def _folded(word: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", word.casefold()) if unicodedata.category(c)[0] == "L")


@cache
def _months(locale: str) -> dict[str, int]:
    widths = Locale.parse(locale).months["format"]
    return {_folded(name): month for width in ("abbreviated", "wide") for month, name in widths[width].items()}


@lru_cache(maxsize=1024)
def _month_of(word: str) -> int | None:
    """From its name, or from a beginning of it that no other month shares."""
    word = _folded(word)
    for locale in LOCALES:  # one by one, so that English loads no other
        if word in _months(locale):
            return _months(locale)[word]
    begun = {month for locale in LOCALES for name, month in _months(locale).items() if name.startswith(word)}
    return _WINDOWS_MONTHS.get(word) or (begun.pop() if len(begun) == 1 else None)


@cache
def _halves() -> dict[str, str]:
    periods = (Locale.parse(locale).day_periods["format"]["abbreviated"] for locale in LOCALES)
    return {names[half].casefold(): half for names in periods for half in ("am", "pm") if half in names}


@cache
def _half_pattern() -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d])({'|'.join(map(re.escape, _halves()))})(?![^\W\d])")


def _is_plain(stamp: str) -> bool:
    """Whether `in_plain_letters` has nothing to do. Afrikaans alone has other Latin letters for AM and PM."""
    return stamp.isascii() and not re.search(r"(?i)\b[vn]m\.", stamp)


def _in_plain_letters(stamp: str) -> str:
    """With Latin digits and marks, and am or pm. Only a month's name keeps its script."""
    text = unicodedata.normalize("NFKC", stamp).casefold().translate(_CHINESE_MARKS)
    text = "".join(str(unicodedata.decimal(c, c)) for c in text if unicodedata.category(c) != "Cf")
    text = re.sub(r"(星期|周)\S", "", text)
    return " ".join(_half_pattern().sub(lambda word: f" {_halves()[word[1]]} ", text).split()).removesuffix(":")


# The date in a stamp, and the order of its day, month and year.

NO_TIME = np.iinfo(np.int64).min
LETTER = r"[^\x00-\x60{-\x7f]"  # in lower case or beyond ASCII; Python and Arrow read this alike
DATE = (
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d\d?\.? \d\d?\.? \d{{4}}|\d{{4}} \d\d? \d\d?|(?:19|20)\d{{6}}"
    rf"|{LETTER}{{3,12}}\.?[-/ ]\d{{1,2}},?[-/ ]\d{{4}}|\d{{4}}[-/. ]{LETTER}{{3,12}}[-/. ]+\d\d?"
    rf"|\d{{1,2}}[-/. ]*(?:de )?{LETTER}{{3,12}}[-/., ]*(?:de )?\d{{2,4}}"
)
_FIGURES = re.compile(r"(\d\d?)([-/. ]+)(\d\d?)[-/. ]+(\d+)")
LONG_AGO_Y = 8  # a two-digit year this far back is more likely the day of a date that begins with the year


class UnknownDateOrderError(NeedsSettingError):
    """None of the dates so far has a day above 12."""


class DateReader:
    """Learns a file's date order from the first date that shows it."""

    def __init__(self, order: DateOrder | None) -> None:
        self.order = order
        self._is_set = order is not None
        self.shown: DateOrder | None = None  # by a date without dots

    def days_ns(self, days: list[str], locate: Callable[[str], str]) -> Times:
        figures = [found for day in days if (found := _FIGURES.fullmatch(day))]
        if not self._is_set:
            _refuse_year_first([found for found in figures if len(found[4]) == 2], locate)
        if self.order != "ymd":
            self._learn(figures, locate)
        return np.array([self._day_ns(day) for day in days], np.int64)

    def _learn(self, figures: list[re.Match[str]], locate: Callable[[str], str]) -> None:
        places: tuple[tuple[DateOrder, int], ...] = (("dmy", 1), ("mdy", 3))
        shown = {order: found for found in figures for order, at in places if int(found[at]) > 12}
        if list(shown) == ["dmy"] and "." in shown["dmy"][2]:  # European, whatever is set for the plant's other files
            self.order = "dmy"
        self.order = self.order or next(iter(shown), None)
        for order, found in shown.items():
            if "." not in found[2]:
                self.shown = order
            if order != self.order:
                raise NeedsSettingError(
                    Message(
                        "{locate}: {found} does not fit the date order {order}. Export in one order, or correct "
                        "date_order.",
                        locate=locate(found[0]),
                        found=found[0],
                        order=self.order,
                    ),
                    {"date_order": order},
                )
        for found in () if self.order else figures:
            one = int(found[1])
            two = int(found[3])
            if one != two and one and two and "." not in found[2]:  # with dots, the day comes first unless told
                raise UnknownDateOrderError(
                    Message(
                        "{locate}: cannot tell whether {found} is {one} {month_name} or {other_month_name} {two}. Set "
                        'date_order to "dmy" or "mdy".',
                        locate=locate(found[0]),
                        found=found[0],
                        one=one,
                        month_name=calendar.month_name[two],
                        other_month_name=calendar.month_name[one],
                        two=two,
                    ),
                    {"date_order": "dmy"},
                    {"date_order": "mdy"},
                )

    def _day_ns(self, text: str) -> int:
        parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"[0-9]+", text)
        if word := re.search(f"{LETTER}{{3,}}", text):
            parts.insert(1, str(_month_of(word[0]) or 0))
        if len(parts) != 3:
            return NO_TIME
        day, month, year = map(int, parts)
        if len(parts[0]) == 4 or (self.order == "ymd" and len(parts[2]) < 4 and not word):
            day, year = year, day
        elif self.order == "mdy" and not word:
            day, month = month, day
        year += 0 if year > 99 else 2000 if year < 80 else 1900
        if not (1980 <= year < 2100 and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
            return NO_TIME
        return (date(year, month, day) - date(1970, 1, 1)).days * DAY_NS


def _refuse_year_first(figures: list[re.Match[str]], locate: Callable[[str], str]) -> None:
    """26/06/15 is read day first, unless the last figure moves from day to day or lies long ago."""
    firsts, lasts = ({int(found[at]) for found in figures} for at in (1, 4))
    if len(firsts) != 1 or max(lasts) > 31 or any(int(found[3]) > 12 for found in figures):
        return
    this_year = datetime.now(UTC).year % 100
    if len(lasts) > 1 or max(lasts) + LONG_AGO_Y <= this_year >= min(firsts) > this_year - LONG_AGO_Y:
        raise NeedsSettingError(
            Message(
                "{locate}: cannot tell whether {figures} begins or ends with its year.",
                locate=locate(figures[0][0]),
                figures=figures[0][0],
            ),
            {"date_order": "ymd"},
            {"date_order": "dmy"},
        )


# Time stamps as they are written, into nanoseconds.

EXCEL_1970_D = 25569
LONGEST_STAMP = 80
_CLOCK = r"(?P<hour>\d{1,2})[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,9})\d*)?)?"
_HALF = r"(?:(?P<half>[ap])\.? ?(?:m\.?)?)?"
_STAMP = (
    rf"^(?:{LETTER}{{2,10}}\.?,? )??(?P<day>{DATE})(?:[t_ ,]+(?:- )?{_CLOCK})?\s*{_HALF}\s*"
    rf"(?P<zone>{'|'.join((*ABBREVIATIONS_H, *SHARED_ABBREVIATIONS))})?\s*"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
# Each brings a rarer way to write a stamp into the order above.
_REWRITES = (
    (r"^(\d{8})(\d{6})$", r"\1 \2"),
    (r"^\w{3} (\w{3}) +(\d\d?) ([\d:.]+)( [a-z+:\d-]+|) (\d{4})$", r"\1 \2 \5 \3\4"),  # Java and C
    (r"([-+]\d\d:?\d\d) ?(?:\[.*\]|\(.*\)|[a-z]{3,4})$", r"\1"),  # an offset, and its zone's name
    (r"(^| )([ap]m) (\d\d?:[\d:.]+)$", r"\1\3 \2"),  # Chinese
    (r"^(\d\d?:[\d:.]+(?: ?[ap]m)?),? (\d+[-/.].+)$", r"\2 \1"),
)
Written = Literal["stamp", "date", "clock"]


@dataclass(frozen=True)
class Stamps:
    """`local` marks those that count wall-clock time and still need their zone."""

    time_ns: Times
    local: NDArray[np.bool_]

    @classmethod
    def all(cls, time_ns: Times, local: bool) -> "Stamps":
        plausible = (time_ns >= EARLIEST_S * SECOND_NS) & (time_ns < LATEST_S * SECOND_NS)
        return cls(np.where(plausible, time_ns // 1000 * 1000, NO_TIME), plausible & local)

    def or_else(self, other: "Stamps") -> "Stamps":
        own = self.time_ns != NO_TIME
        return Stamps(np.where(own, self.time_ns, other.time_ns), np.where(own, self.local, other.local))


@lru_cache(maxsize=4096)
def written_as(cell: str) -> Written | None:
    """None for a cell that is no time. That goes for a bare number too, though it may count seconds or days."""
    if not 3 < len(cell) < LONGEST_STAMP or not re.search(r"\d\D+\d", cell) or re.fullmatch(r"\d+[.,]\d+", cell):
        return None
    text = cell.lower() if _is_plain(cell) else _in_plain_letters(cell)
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    if re.fullmatch(rf"\d\d?:\d\d[\d:.,]* ?{_HALF}", text):
        return "clock"
    if not (found := re.match(_STAMP, text, re.ASCII)):
        return None
    if (word := re.search(f"{LETTER}{{3,}}", found["day"])) and not _month_of(word[0]):
        return None
    return "stamp" if found["hour"] else "date"


class StampReader:
    """Reads one file's stamps. `zone` settles an abbreviation that several zones share."""

    def __init__(self, date_order: DateOrder | None, zone: tzinfo = UTC, time_format: str | None = None) -> None:
        self.dates = DateReader(date_order)
        self._zone = zone
        self._format = time_format
        self._hour_24_begins: bool | None = None

    def read(self, column: pa.Array, decimal_mark: str, locate: Callable[[str], str]) -> Stamps:
        if pa.types.is_timestamp(column.type):
            time_ns = column.cast(pa.timestamp("ns", column.type.tz), safe=False).cast(pa.int64()).fill_null(0)
            return Stamps.all(time_ns.to_numpy(), column.type.tz is None)
        encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        distinct = self._distinct(as_text(encoded.dictionary), decimal_mark, locate)
        index = encoded.indices.fill_null(-1).to_numpy()
        return Stamps(np.r_[distinct.time_ns, NO_TIME][index], np.r_[distinct.local, False][index])

    def _distinct(self, text: pa.Array, decimal_mark: str, locate: Callable[[str], str]) -> Stamps:
        if self._format and (formatted := _by_format(text, self._format)).time_ns.max(initial=NO_TIME) != NO_TIME:
            return formatted
        for zone in ("UTC", None) if len(text) and re.match(r"\d{4}-", text[0].as_py()) else ():
            try:
                return self.read(text.cast(pa.timestamp("ns", zone)), decimal_mark, locate)
            except pa.ArrowInvalid:
                continue  # not all are ISO stamps of this kind; the general way below takes any mix
        return _from_numbers(text, decimal_mark).or_else(self._from_text(_in_usual_order(text), locate))

    def _from_text(self, text: pa.Array, locate: Callable[[str], str]) -> Stamps:
        found = pc.extract_regex(text, _STAMP)
        part = {field.name: column.fill_null("") for field, column in zip(found.type, found.flatten(), strict=True)}

        def number(name: str, digits: int = 0) -> Times:
            cells = pc.utf8_rpad(part[name], digits, "0") if digits else pc.utf8_lpad(part[name], 1, "0")
            return np.asarray(cells.cast(pa.int64()).to_numpy())

        def equals(name: str, word: str) -> NDArray[np.bool_]:
            return np.asarray(pc.equal(part[name], word).to_numpy(zero_copy_only=False))

        days = part["day"].dictionary_encode()
        day_ns = self.dates.days_ns(days.dictionary.to_pylist(), locate)[days.indices.to_numpy()]
        hour = np.where(equals("half", ""), number("hour"), number("hour") % 12 + 12 * equals("half", "p"))
        clock_ns = (hour * 3600 + number("minute") * 60 + number("second")) * SECOND_NS + number("fraction", 9)
        offset_ns = (number("hours") * 60 + number("minutes")) * 60 * SECOND_NS * np.where(equals("sign", "-"), -1, 1)
        valid = (day_ns != NO_TIME) & (hour <= 24) & (number("minute") < 60) & (number("second") <= 60)
        for name in filter(None, part["zone"].unique().to_pylist()):
            if (offset := _abbreviation_offset(name, self._zone)) is None:
                valid &= ~equals("zone", name)
            else:
                offset_ns += equals("zone", name) * round(offset.total_seconds()) * SECOND_NS
        time_ns = np.where(valid, day_ns + clock_ns - offset_ns, 0)
        if (late := valid & (hour == 24)).any():
            time_ns -= DAY_NS * (late & self._begins_its_day(time_ns[valid], late[valid], clock_ns[valid]))
        stamps = Stamps.all(time_ns, True)
        return Stamps(stamps.time_ns, stamps.local & equals("zone", "") & equals("sign", ""))

    def _begins_its_day(self, time_ns: Times, late: NDArray[np.bool_], clock_ns: Times) -> bool:
        """Hour 24 ends its date in ISO 8601, and begins it in Java's pattern kk. The rows beside it show which."""
        others = np.flatnonzero(~late)
        if len(others):
            after = np.searchsorted(others, np.flatnonzero(late))
            beside_ns = time_ns[others[np.clip([after - 1, after], 0, len(others) - 1)]]
            as_end, as_start = (np.abs(beside_ns - time_ns[late] + back).min(axis=0).sum() for back in (0, DAY_NS))
            self._hour_24_begins = bool(as_start < as_end) if as_start != as_end else self._hour_24_begins
        return bool((clock_ns > DAY_NS).any()) if self._hour_24_begins is None else self._hour_24_begins


def _in_usual_order(text: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring_regex(text, r"[^\x00-\x7f]|(?i)\b[vn]m\.")).as_py():
        cells = (cell[:LONGEST_STAMP] for cell in text.to_pylist())
        text = pa.array([cell if _is_plain(cell) else _in_plain_letters(cell) for cell in cells], pa.string())
    text = pc.utf8_lower(text)
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _by_format(text: pa.Array, time_format: str) -> Stamps:
    time_ns = np.zeros(len(text), np.int64)
    local = np.zeros(len(text), bool)
    for at, cell in enumerate(text.to_pylist()):
        try:
            moment = datetime.strptime(cell, time_format)  # noqa: DTZ007 (`local` marks those without a zone)
        except ValueError:
            continue  # it stays without a time, and is counted
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
        if 0 < since.total_seconds() < LATEST_S:
            time_ns[at] = since // timedelta(microseconds=1) * 1000
            local[at] = moment.tzinfo is None
    plausible = Stamps.all(time_ns, True)
    return Stamps(plausible.time_ns, plausible.local & local)


def _from_numbers(text: pa.Array, decimal_mark: str) -> Stamps:
    """Excel's days, the same in millionths as Siemens panels write them, or an epoch in any unit."""
    values = np.nan_to_num(numbers(text, decimal_mark)[0], posinf=0, neginf=0)
    time_ns = np.zeros(len(values), np.int64)
    local = np.zeros(len(values), bool)
    for unit_ns in EPOCH_UNITS_NS:
        fits = (values >= EARLIEST_S * SECOND_NS / unit_ns) & (values < LATEST_S * SECOND_NS / unit_ns)
        time_ns[fits] = np.round(values[fits] * (unit_ns / 1000)).astype(np.int64) * 1000
    for per_day in (1, 1e6):
        seconds = (np.clip(values, 0, 1e12) / per_day - EXCEL_1970_D) * 86400
        fits = (seconds >= EARLIEST_S) & (seconds < LATEST_S)
        time_ns[fits] = np.round(seconds[fits] * 100).astype(np.int64) * 10**7
        local[fits] = True
    return Stamps(Stamps.all(time_ns, False).time_ns, local)
