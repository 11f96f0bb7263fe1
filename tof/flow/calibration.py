"""Sets the timed flows against the subfield meters, which fix the steel that the drawing does not show."""

import logging
from dataclasses import dataclass

import numpy as np

from tof.arrays import Z95, Bools, Floats, median
from tof.media.field import Field

# Standard uncertainties.
WALL_SIGMA = 0.12  # joints, cross-over and supports add up to a quarter to the tube's own steel
FLUID_SIGMA = 0.01  # data-sheet density against aged fluid, and the bore's tolerance
LOOP_STEEL_SIGMA = 0.003  # of the flow, between loops built to one drawing

METERED_SHARE = 0.8  # of the open loops must be timed before their sum is compared with the meter
PLAUSIBLE_CALIBRATION = (0.85, 1.2)  # unknown steel cannot explain more


@dataclass(frozen=True)
class Calibration:
    """For each subfield: what its timed flows are multiplied by, and the relative uncertainty that its loops share."""

    factor: Floats
    sigma: Floats


def calibrate(field: Field, factors: Floats, unmetered_sigma: Floats) -> Calibration:
    """From each subfield's `meter_factor`, NaN where it has none."""
    if np.isnan(factors).all():
        return Calibration(np.ones(len(factors)), unmetered_sigma)
    return _pool(factors, field.flow_meter_u95_percent / 100 / Z95)


def steel_sigma(field: Field, temperature_c: float) -> float:
    """Relative, of a flow from timing alone."""
    wall_kg_m = field.wall_j_m_k / field.fluid.heat_capacity_j_kg_k(temperature_c)
    wall_share = median(wall_kg_m / field.front_kg_m(np.full(len(field.loops), temperature_c)))
    return float(np.hypot(WALL_SIGMA * wall_share, FLUID_SIGMA))


def meter_factor(subfield: str, share: Floats, locked: Bools) -> float:
    """The meter's reading over the sum of its loops, or NaN where the two cannot be compared."""
    timed = np.isfinite(share[~locked])
    if not timed.any() or timed.mean() < METERED_SHARE:
        return np.nan
    factor = float(len(share) / np.where(timed, share[~locked], median(share[~locked])).sum())
    if not PLAUSIBLE_CALIBRATION[0] <= factor <= PLAUSIBLE_CALIBRATION[1]:
        logging.getLogger(__name__).warning(
            "The flow meter of subfield %s reads %.1f times the sum of its loops, so it is not used for calibration. "
            "Check its unit, the number of loops and the pipe's diameters.",
            subfield,
            factor,
        )
        return np.nan
    return factor


def _pool(factors: Floats, meter_sigma: float) -> Calibration:
    """Subfields are built alike, so the others' meters say something too, and speak for one that has none."""
    metered = np.isfinite(factors)
    common = factors[metered].mean()
    between = max(factors[metered].var(ddof=1) - meter_sigma**2 if metered.sum() > 1 else 0.0, LOOP_STEEL_SIGMA**2)
    trust = np.where(metered, between / (between + meter_sigma**2), 0.0)
    variance = (1 - trust) * between + (1 - trust) ** 2 * (between + meter_sigma**2) / metered.sum()
    return Calibration(
        common + trust * np.nan_to_num(factors - common), np.sqrt(variance + (FLUID_SIGMA * ~metered) ** 2)
    )
