"""Temperatures that are not in the unit that the plant file gives."""

import numpy as np

from tof.arrays import Bools, Floats, median
from tof.media.fluids import Fluid

BEYOND_TABLE_K = 10.0  # readings this far outside the fluid's table still count as temperatures
APART_K, ALIKE_K = 60.0, 15.0  # a tag against the field: as it stands, and read as °F
WHOLE_NIGHT_S = 3 * 3600.0
# Shares of the fluid's highest temperature. Aste 1B's oil is above 250 °C, or 0.63, in 0.5% of the dark hours.
TOO_HOT, SUSPECT = 0.8, 0.65
LEAP_K, BACK_WITHIN_K = 100.0, 40.0  # from the night before: as it stands, and read as °F


def fluid_range_c(fluid: Fluid) -> tuple[float, float]:
    return fluid.temperatures_c[0] - BEYOND_TABLE_K, fluid.temperatures_c[-1] + BEYOND_TABLE_K


def from_fahrenheit(values: Floats) -> Floats:
    return (values - 32) / 1.8


def tags_in_fahrenheit(traces_c: Floats) -> Bools:
    """Of (rows, samples): the rows that agree with the others only if they are read as °F."""
    usual_c = median(traces_c[:, :: traces_c.shape[1] // 20 + 1], axis=1)
    if not np.isfinite(usual_c).any():
        return np.zeros(len(traces_c), bool)
    field_c = np.nanquantile(usual_c, 0.2)
    return np.asarray((usual_c > field_c + APART_K) & (np.abs(from_fahrenheit(usual_c) - field_c) < ALIKE_K))


def night_in_fahrenheit(field_c: Floats, step_s: float, fluid: Fluid, earlier_c: float) -> bool:
    """From the field's median temperature through the night, and that of an earlier night, which may be NaN."""
    if np.isfinite(field_c).sum() * step_s < WHOLE_NIGHT_S:
        return False
    usual_c, (low_c, high_c) = median(field_c), fluid_range_c(fluid)
    impossible = usual_c > TOO_HOT * high_c and np.nanmax(field_c) > high_c
    leapt = usual_c > max(SUSPECT * high_c, earlier_c + LEAP_K) and np.isfinite(earlier_c)
    back = abs(from_fahrenheit(usual_c) - earlier_c) < BACK_WITHIN_K
    return bool(low_c < from_fahrenheit(usual_c) < high_c and (impossible or (leapt and back)))
