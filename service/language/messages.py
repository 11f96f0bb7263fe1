"""Messages, numbers and dates in the reader's language. English keeps ISO dates, which no country misreads."""

import datetime
from string import Formatter
from typing import Any

from messages import Message
from service.language.catalogue import spoken, translations


def translate(text: str | None) -> str:
    """Text without a key stays as it is, and so does a message that the catalogue lacks."""
    if not isinstance(text, Message) or not text or spoken() == "en":
        return str.__str__(text or "")
    template = translations(spoken()).gettext(text.key)
    return _LOCAL.format(template, **text.figures) if text.figures else template


def _(template: str, /, **figures: object) -> str:
    return translate(Message(template, **figures))


def _n(one: str, many: str, count: int, /, **figures: object) -> str:
    return _LOCAL.format(translations(spoken()).ngettext(one, many, count), count=Message("{n:,}", n=count), **figures)


def local(figure: object, spec: str = "") -> str:
    """Of a date, a number or a message. Any other text stays as it is."""
    if isinstance(figure, datetime.datetime):
        return f"{local(figure.date())} {figure:%H:%M}" if spec in ("", "%Y-%m-%d %H:%M") else format(figure, spec)
    if spoken() == "en":
        return str.__str__(format(figure, spec))
    if isinstance(figure, datetime.date):
        return calendar_text(figure, "d MMM y")
    if isinstance(figure, str) or figure is None:
        return translate(figure) if isinstance(figure, Message) else str(figure)
    from babel.numbers import get_decimal_symbol, get_group_symbol

    symbols = {ord("."): get_decimal_symbol(spoken()), ord(","): get_group_symbol(spoken())}
    return format(figure, spec).translate(symbols)


def calendar_text(day: datetime.date, pattern: str) -> str:
    """`pattern` is one of Unicode's, such as "MMMM y"."""
    from babel.dates import format_date

    return format_date(day, pattern, spoken())


class _LocalFormatter(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return local(value, format_spec)


_LOCAL = _LocalFormatter()
