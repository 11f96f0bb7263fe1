"""Numbers and dates as the spoken language writes them. English keeps ISO dates, which no country misreads."""

import datetime
import re
from contextlib import suppress

from service.language.catalogue import spoken

FIGURE = r"[-−+]?\d(?:[-\d,.:e+]*\d)?(?: ± [\d,.]*\d)?(?:%| (?:W|MWh|[A-Z]{3}|°C|K|W/m|kg/s)\b)?"
_DAY = r"\d{4}-\d\d-\d\d"


class Local(str):
    """Text that is in the spoken language already."""


def local(figure: object, spec: str = "") -> Local:
    """Of a date, a number, or a figure that was written in English. Any other text stays as it is."""
    if isinstance(figure, datetime.datetime):
        return Local(f"{local(figure.date())} {figure:%H:%M}")
    if isinstance(figure, Local) or spoken() == "en":
        return Local(format(figure, spec))
    if re.fullmatch(_DAY, text := format(figure, spec)):
        with suppress(ValueError):  # it only looked like a date
            return calendar_text(datetime.date.fromisoformat(text), "d MMM y")
    if not re.fullmatch(FIGURE, text):
        return Local(text)
    from babel.numbers import get_decimal_symbol, get_group_symbol

    return Local(text.translate({ord("."): get_decimal_symbol(spoken()), ord(","): get_group_symbol(spoken())}))


def calendar_text(day: datetime.date, pattern: str) -> Local:
    """`pattern` is one of Unicode's, such as "MMMM y"."""
    from babel.dates import format_date

    return Local(format_date(day, pattern, spoken()))
