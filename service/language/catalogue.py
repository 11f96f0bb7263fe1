"""The languages, the one that is being spoken, and its catalogue of messages."""

import gettext
import io
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from babel.messages import Catalog

Language = Literal["en", "es"]
LANGUAGES: dict[Language, str] = {"en": "English", "es": "Español"}
_spoken: ContextVar[Language] = ContextVar("language", default="en")


def spoken() -> Language:
    return _spoken.get()


@contextmanager
def speaking(language: Language) -> Iterator[None]:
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

    with (files("service.language") / f"{language}.po").open("rb") as stream:
        return read_po(stream, language)


@cache
def translations(language: Language) -> gettext.NullTranslations:
    if language == "en":
        return gettext.NullTranslations()
    from babel.messages.mofile import write_mo

    whole = deepcopy(catalogue(language))
    for key, message in whole.obsolete.items():  # a stored message may have a key that the code no longer has
        whole[key] = message
    write_mo(compiled := io.BytesIO(), whole)
    return gettext.GNUTranslations(io.BytesIO(compiled.getvalue()))
