"""The reader's language: its catalogue, its messages, numbers and dates, and the numbers that people type."""

import datetime
import gettext
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from functools import cache
from importlib.resources import files
from math import inf
from string import Formatter
from typing import TYPE_CHECKING, Any, Literal

from messages import Message
from service.errors import UserError

# The languages, the one that is being spoken, and its catalogue of messages.

if TYPE_CHECKING:
    from babel.messages import Catalog

Language = Literal["en", "es"]
LANGUAGES: dict[Language, str] = {"en": "English", "es": "Español"}
_spoken: ContextVar[Language] = ContextVar("language", default="en")


def current_language() -> Language:
    return _spoken.get()


@contextmanager
def in_language(language: Language) -> Iterator[None]:
    token = _spoken.set(language)
    try:
        yield
    finally:
        _spoken.reset(token)


def preferred(accept_language: str) -> Language:
    """Of ours, the one with the highest weight in a browser's header."""
    offers = []
    for at, offer in enumerate(accept_language.lower().split(",")[:30]):
        name, _, weight = offer.partition(";")
        digits = weight.strip().removeprefix("q=") or "1"
        if digits.replace(".", "", 1).isdecimal() and float(digits) > 0:
            offers += [(-float(digits), at, one) for one in LANGUAGES if one == name.strip().partition("-")[0]]
    return min(offers)[2] if offers else "en"


@cache
def catalogue(language: Language) -> "Catalog":
    from babel.messages.pofile import read_po  # slow to import, and English does without

    with (files("service.messages") / f"{language}.po").open("rb") as stream:
        return read_po(stream, language)


@cache
def _translations(language: Language) -> gettext.NullTranslations:
    if language == "en":
        return gettext.NullTranslations()
    from babel.messages.mofile import write_mo

    whole = deepcopy(catalogue(language))
    for key, message in whole.obsolete.items():  # a stored message may have a key that the code no longer has
        whole[key] = message
    write_mo(compiled := io.BytesIO(), whole)
    return gettext.GNUTranslations(io.BytesIO(compiled.getvalue()))


# Messages, numbers and dates in the reader's language. English keeps ISO dates, which no country misreads.


def translate(text: str | None) -> str:
    """Text without a key stays as it is, and so does a message that the catalogue lacks."""
    if not isinstance(text, Message) or not text or current_language() == "en":
        return str.__str__(text or "")
    template = _translations(current_language()).gettext(text.key)
    return _LOCAL.format(template, **text.figures) if text.figures else template


def _(template: str, /, **figures: object) -> str:
    return translate(Message(template, **figures))


def _n(one: str, many: str, count: int, /, **figures: object) -> str:
    return _LOCAL.format(
        _translations(current_language()).ngettext(one, many, count), count=Message("{n:,}", n=count), **figures
    )


def local(figure: object, spec: str = "") -> str:
    """Of a date, a number or a message. Any other text stays as it is."""
    if isinstance(figure, datetime.datetime):
        return f"{local(figure.date())} {figure:%H:%M}" if spec in ("", "%Y-%m-%d %H:%M") else format(figure, spec)
    if current_language() == "en":
        return str.__str__(format(figure, spec))
    if isinstance(figure, datetime.date):
        return calendar_text(figure, "d MMM y")
    if isinstance(figure, str) or figure is None:
        return translate(figure) if isinstance(figure, Message) else str(figure)
    from babel.numbers import get_decimal_symbol, get_group_symbol

    symbols = {ord("."): get_decimal_symbol(current_language()), ord(","): get_group_symbol(current_language())}
    return format(figure, spec).translate(symbols)


def calendar_text(day: datetime.date, pattern: str) -> str:
    """`pattern` is one of Unicode's, such as "MMMM y"."""
    from babel.dates import format_date

    return format_date(day, pattern, current_language())


class _LocalFormatter(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return local(value, format_spec)


_LOCAL = _LocalFormatter()


# The one reader for numbers that people type, in any country's way.

_PLAIN = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,2})?"
_GROUPED = r"[-+]?[1-9]\d{0,2}([., '\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?"


def typed_number(text: str, label: str, below: float = inf) -> float:
    """Asks where it could be either of two numbers, as 1.200 can, unless one of them is not `below` the limit."""
    text = text.strip().replace("−", "-")
    readings = []
    if len(text) < 40 and re.fullmatch(_PLAIN, text):
        readings.append(text.replace(",", "."))
    if len(text) < 40 and (grouped := re.fullmatch(_GROUPED, text)):
        readings.append(text.replace(grouped[1], "").replace(",", "."))
    numbers = [int(one) if one.lstrip("+-").isdecimal() else float(one) for one in readings]
    if not numbers:
        raise UserError(
            _("{name}: “{detail}” is no number. Write it like 1200 or 37.23.", name=label, detail=text[:60])
        )
    if len(numbers) > 1 and abs(numbers[1]) < below:
        whole = numbers[1]
        decimal = f"{text}0"
        ask = _(
            "{name}: is {detail} meant as {other} or as {tag}? Write it in one of these two ways.",
            name=label,
            detail=text,
            other=whole,
            tag=decimal,
        )
        raise UserError(ask)
    return numbers[0]
