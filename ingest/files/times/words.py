"""The words in stamps. Months and AM/PM come from the Unicode CLDR, through Babel."""

import re
import unicodedata
from functools import cache, lru_cache

from babel import Locale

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
def month_of(word: str) -> int | None:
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


def is_plain(stamp: str) -> bool:
    """Whether `in_plain_letters` has nothing to do. Afrikaans alone has other Latin letters for AM and PM."""
    return stamp.isascii() and not re.search(r"(?i)\b[vn]m\.", stamp)


def in_plain_letters(stamp: str) -> str:
    """With Latin digits and marks, and am or pm. Only a month's name keeps its script."""
    text = unicodedata.normalize("NFKC", stamp).casefold().translate(_CHINESE_MARKS)
    text = "".join(str(unicodedata.decimal(c, c)) for c in text if unicodedata.category(c) != "Cf")
    text = re.sub(r"(星期|周)\S", "", text)
    return " ".join(_half_pattern().sub(lambda word: f" {_halves()[word[1]]} ", text).split()).removesuffix(":")
