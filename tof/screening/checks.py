"""The name of every check, and the record that it leaves when it takes something out."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from tof.arrays import Bools


class Check(StrEnum):
    """The values are stored, and appear in `left_out`."""

    FILLED = "filled"
    HELD = "held"
    CLAMPED = "clamped"
    COPIED = "copied"
    REPEATED = "repeated"
    FAHRENHEIT = "fahrenheit"
    COMPRESSED = "compressed"
    ROUNDED = "rounded"
    CLOCK = "clock"
    CLOCKS_APART = "clocks_apart"
    LATE_SUN = "late_sun"
    SUN = "sun"
    DNI_OFFSET = "dni_offset"
    WEATHER_STUCK = "weather_stuck"
    WEATHER_UNIT = "weather_unit"
    WEATHER_ODD = "weather_odd"
    METER_REVERSED = "meter_reversed"
    METER_HELD = "meter_held"
    METER_CUT_OFF = "meter_cut_off"
    METER_SCALE = "meter_scale"
    METER_COURSE = "meter_course"
    METER_CLOCK = "meter_clock"
    UNEXPLAINED = "unexplained"
    UNEXPLAINED_HOURS = "unexplained_hours"
    PARTIAL_FOCUS = "partial_focus"
    SETTLING = "settling"
    STALE_FOCUS = "stale_focus"
    FOCUS_BACKWARDS = "focus_backwards"
    FOCUS_CLOCK = "focus_clock"
    FOCUS_MEANING = "focus_meaning"
    FOCUS_UNFIT = "focus_unfit"
    METER_RANGE = "meter_range"


@dataclass(frozen=True)
class Removed:
    """What one check took out of one night, or did without."""

    check: Check
    tags: tuple[str, ...]
    hours: float  # of the tag that lost most
    value: float | None = None  # what the check measured, such as the end of the range
    setting: str | None = None  # of the plant file, that would mend it


def removed_by(check: Check, mask: Bools, tags: list[str], step_s: float, value: float | None = None) -> list[Removed]:
    """`mask` is (tags, samples). Empty if it takes out nothing."""
    samples = np.count_nonzero(mask, axis=1)
    named = tuple(dict.fromkeys(tags[row] for row in np.flatnonzero(samples)))
    return [Removed(check, named, float(samples.max() * step_s / 3600), value)] if named else []
