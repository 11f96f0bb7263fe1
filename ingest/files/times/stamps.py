"""Time stamps as they are written, into nanoseconds."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ingest.files.table.cells import as_text, numbers
from ingest.files.times.dates import DATE, LETTER, NO_TIME, DateReader
from ingest.files.times.words import in_plain_letters, is_plain, month_of
from ingest.files.times.zones import ABBREVIATIONS_H, SHARED_ABBREVIATIONS, abbreviation_offset
from ingest.samples import DAY_NS, EARLIEST_S, EPOCH_UNITS_NS, LATEST_S, SECOND_NS, Times
from ingest.settings import DateOrder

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
    text = cell.lower() if is_plain(cell) else in_plain_letters(cell)
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    if re.fullmatch(rf"\d\d?:\d\d[\d:.,]* ?{_HALF}", text):
        return "clock"
    if not (found := re.match(_STAMP, text, re.ASCII)):
        return None
    if (word := re.search(f"{LETTER}{{3,}}", found["day"])) and not month_of(word[0]):
        return None
    return "stamp" if found["hour"] else "date"


class StampReader:
    """Reads one file's stamps. `zone` settles an abbreviation that several zones share."""

    def __init__(self, date_order: DateOrder | None, zone: tzinfo = UTC, time_format: str | None = None) -> None:
        self.dates, self._zone, self._format = DateReader(date_order), zone, time_format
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
            if (offset := abbreviation_offset(name, self._zone)) is None:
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
        text = pa.array([cell if is_plain(cell) else in_plain_letters(cell) for cell in cells], pa.string())
    text = pc.utf8_lower(text)
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _by_format(text: pa.Array, time_format: str) -> Stamps:
    time_ns, local = np.zeros(len(text), np.int64), np.zeros(len(text), bool)
    for at, cell in enumerate(text.to_pylist()):
        try:
            moment = datetime.strptime(cell, time_format)  # noqa: DTZ007 (`local` marks those without a zone)
        except ValueError:
            continue  # it stays without a time, and is counted
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
        if 0 < since.total_seconds() < LATEST_S:
            time_ns[at], local[at] = since // timedelta(microseconds=1) * 1000, moment.tzinfo is None
    plausible = Stamps.all(time_ns, True)
    return Stamps(plausible.time_ns, plausible.local & local)


def _from_numbers(text: pa.Array, decimal_mark: str) -> Stamps:
    """Excel's days, the same in millionths as Siemens panels write them, or an epoch in any unit."""
    values = np.nan_to_num(numbers(text, decimal_mark)[0], posinf=0, neginf=0)
    time_ns, local = np.zeros(len(values), np.int64), np.zeros(len(values), bool)
    for unit_ns in EPOCH_UNITS_NS:
        fits = (values >= EARLIEST_S * SECOND_NS / unit_ns) & (values < LATEST_S * SECOND_NS / unit_ns)
        time_ns[fits] = np.round(values[fits] * (unit_ns / 1000)).astype(np.int64) * 1000
    for per_day in (1, 1e6):
        seconds = (np.clip(values, 0, 1e12) / per_day - EXCEL_1970_D) * 86400
        fits = (seconds >= EARLIEST_S) & (seconds < LATEST_S)
        time_ns[fits], local[fits] = np.round(seconds[fits] * 100).astype(np.int64) * 10**7, True
    return Stamps(Stamps.all(time_ns, False).time_ns, local)
