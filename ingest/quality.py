"""Qualities and loggers' marks. The same code is good in one scheme and bad in another, so none is guessed."""

import re
from functools import lru_cache
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from ingest.errors import NeedsSettingError
from ingest.samples import Flag
from ingest.settings import Qualities, Scheme
from messages import Message

_GOOD_AND_UNCERTAIN: dict[Scheme, tuple[set[int], set[int]]] = {
    "opc_da": ({0xC0}, {0x40}),
    "wincc": ({0x80, 0xC0}, {0x40}),
    "siemens_panel": ({1}, set()),
    "opc_ua": ({0}, {1}),
    "aveva": ({0, 133}, {16}),
    "ip21": ({0, 4}, {1, 5}),
    "ignition": ({192}, set()),
}
# Worst first, since "not good" and "good, but stale" hold a good word too.
_WORDS = {
    Flag.BAD_QUALITY: r"\b(status)?bad|\b(not?|nicht|non) (good|ok|valid|v[aá]lid|bon|gut|buen)|invalid|\bfalse$"
    r"|\b(mal[ao]?|schlecht|mauvaise?|error|fault|fail(ed|ure)?|stale)\b|坏|故障|异常|无效|不好|不正常|سيئ|غير",
    Flag.UNCERTAIN_QUALITY: r"\b((status)?uncertain|suspect|questionable|doubtful|dudos|unsicher|incertain)"
    r"|可疑|不确定",
    Flag.GOOD: r"\b(status)?good|\b(ok|true|gut|buen[ao]|bon(ne)?|valide?|v[aá]lid[ao]|normal)\b|好|正常|有效|جيد",
}
# What loggers write where they have no value: Campbell's and weather services' nines, and 16-bit limits.
LOGGER_MARKS = (
    -999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999, -3276.8, -32767, -32768,
    3276.7, 6553.5, 6999, 7999, 9999, 9999.9, 32767, 65535, 99999,
)  # fmt: skip
UNMARKED, LARGEST = (-999.0, 3276.0), 1e9  # no mark lies between these two, and no measurement beyond that
OPC_UA = Qualities("opc_ua")


def flag_of_code(code: int, scheme: Scheme) -> Flag:
    if scheme in ("opc_da", "wincc"):
        code &= 0xC0
    elif scheme == "opc_ua":
        code = (code & 0xFFFFFFFF) >> 30
    good, uncertain = _GOOD_AND_UNCERTAIN[scheme]
    return Flag.GOOD if code in good else Flag.UNCERTAIN_QUALITY if code in uncertain else Flag.BAD_QUALITY


@lru_cache(maxsize=4096)
def flag_of_word(text: str) -> Flag | None:
    """None if it holds no word that is known."""
    return next((flag for flag, words in _WORDS.items() if re.search(words, text.casefold())), None)


@lru_cache(maxsize=1024)
def understood_flag(quality: str, rules: Qualities) -> Flag | None:
    """A quality as written: a code, a word, or a word with its OPC UA code, as in "OK (0x0)". Empty is good."""
    text = quality.strip().casefold()
    if text in rules.bad_words:
        return Flag.BAD_QUALITY
    if text in rules.good_words or not text:
        return Flag.GOOD
    if named := re.search(r"\((0x[0-9a-f]{1,8})\)", text):
        return flag_of_code(int(named[1], 16), "opc_ua")
    if not (code := re.fullmatch(r"(0x[0-9a-f]{1,16})|(-?[0-9]{1,20})(?:[.,]0*)?", text)):
        return flag_of_word(text)
    number = int(code[1], 16) if code[1] else int(code[2])
    if rules.scheme or any(word.isdigit() for word in rules.good_words):
        return flag_of_code(number, rules.scheme) if rules.scheme else Flag.BAD_QUALITY
    schemes = sorted(get_args(Scheme), key=lambda scheme: flag_of_code(number, scheme))
    raise NeedsSettingError(
        Message(
            "cannot tell whether quality code {quality} is good or bad. Set quality_scheme to one of {choices}, or "
            "list the good codes.",
            quality=quality.strip(),
            choices=", ".join(get_args(Scheme)),
        ),
        {"quality_scheme": schemes[0]},
        {"good_words": [quality.strip()]},
    )


def flag_of(quality: str, rules: Qualities) -> Flag:
    """A word that is not understood is bad."""
    flag = understood_flag(quality, rules)
    return Flag.BAD_QUALITY if flag is None else flag


def value_flags(values: NDArray[np.float64], bad_values: tuple[float, ...]) -> NDArray[np.uint8]:
    """What the values alone show: that one is no number, or a logger's mark."""
    flags = np.zeros(len(values), np.uint8)
    if bad_values or not UNMARKED[0] < values.min(initial=0) <= values.max(initial=0) < UNMARKED[1]:
        with np.errstate(over="ignore"):  # a mark may have passed through single precision
            marked = np.isin(values.astype(np.float32), np.array([*LOGGER_MARKS, *bad_values], np.float32))
        flags[marked | (np.abs(values) > LARGEST)] = Flag.BAD_QUALITY
        flags[~np.isfinite(values)] = Flag.NOT_A_NUMBER
    return flags
