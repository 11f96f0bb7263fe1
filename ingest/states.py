"""Tags that hold a state, such as a collector's. A state may come as a word or a truth value; a sample is a number."""

from math import nan
from zlib import crc32

_TRUTH = {"true": 1.0, "false": 0.0}
FIRST_CODE, CODES = 100_000, 800_000  # whole numbers that single precision keeps, clear of the loggers' marks


def state_number(state: object) -> float:
    """A word's number depends on the word alone, so stored samples keep their meaning when the plant file changes."""
    if not isinstance(state, bool | int | float | str) or not (word := str(state).strip().casefold()):
        return nan
    try:
        return float(word)
    except ValueError:
        return _TRUTH.get(word, float(FIRST_CODE + crc32(word.encode(errors="replace")) % CODES))
