"""The date in a stamp, and the order of its day, month and year."""

import calendar
import re
from collections.abc import Callable
from datetime import UTC, date, datetime

import numpy as np

from ingest.errors import NeedsSettingError
from ingest.files.times.words import month_of
from ingest.samples import DAY_NS, Times
from ingest.settings import DateOrder
from messages import Message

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
        self.order, self._is_set = order, order is not None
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
            one, two = int(found[1]), int(found[3])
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
            parts.insert(1, str(month_of(word[0]) or 0))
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
