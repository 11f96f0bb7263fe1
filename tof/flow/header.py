"""The header's part in the delay, for loops that are timed from a sensor at their subfield's inlet.

The delay grows smoothly along the header, while the loops' shares differ at random. That parts the two.
"""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Floats, median, spread
from tof.media.field import Field

FEWEST_LOOPS = 8
# Shares of a loop's own transit time, assumed from header speeds of 0.3 to 1 m/s at night.
SLOPE_SIGMA, CURVE_SIGMA = 0.3, 0.05  # over the header's length
TREND_SIGMA = 0.015  # the valves may leave a true trend in the shares, which passes for the header
UNORDERED_SIGMA = 0.07  # where the loops' order is not known, the whole spread of the header's delays stays in
COMMON_SIGMA = 0.1  # the main before the first loop, which only a meter can show


@dataclass(frozen=True)
class HeaderDelay:
    """A value for each loop; zero for those that are timed between their own sensors."""

    pace_cells_m: Floats  # spread over the length that is timed
    sigma: Floats  # what that leaves in the loop's share, relative


def header_delay(field: Field, pace_cells_m: Floats) -> HeaderDelay:
    """`field` holds one subfield."""
    found = HeaderDelay(np.zeros(len(pace_cells_m)), UNORDERED_SIGMA * field.from_header * (len(pace_cells_m) > 1))
    for header in field.headers:
        loops, along = header.loops[field.from_header[header.loops]], (header.places + 1) / (header.places.max() + 1)
        along, timed = along[field.from_header[header.loops]], np.isfinite(pace_cells_m[loops])
        if timed.sum() < FEWEST_LOOPS:
            continue
        usual = float(median(pace_cells_m[loops]))
        design = np.column_stack([np.ones(len(loops)), along, along**2])
        fitted, covariance = _robust_fit(design[timed], pace_cells_m[loops][timed] / usual)
        found.pace_cells_m[loops] = usual * (design[:, 1:] @ fitted[1:]).clip(0, 0.5)
        centred = design - design.mean(axis=0)
        found.sigma[loops] = np.sqrt(((centred @ covariance) * centred).sum(axis=1) + TREND_SIGMA**2)
    return found


def _robust_fit(design: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Ridge regression with Cauchy weights, so that a throttled loop does not bend the curve."""
    residual = values - median(values)
    for _ in range(4):
        sigma = max(float(spread(residual)), 0.01)
        weighted = design.T / (sigma**2 + residual**2 / 9)
        covariance = np.linalg.inv(weighted @ design + np.diag([0, SLOPE_SIGMA**-2, CURVE_SIGMA**-2]))
        residual = values - design @ (fitted := covariance @ weighted @ values)
    return fitted, covariance
