"""Sets the timed flows against the flow meters, which calibrate the heat capacity of joints and supports."""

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
class Comparison:
    """One meter's reading over the timed flow of its loops."""

    factor: float
    timing_sigma: float
    subfields: Floats  # each one's part in that flow


@dataclass(frozen=True)
class Calibration:
    """For each subfield: what its timed flows are multiplied by, and the relative uncertainty that its loops share."""

    factor: Floats
    sigma: Floats


def compared(reading_kg_s: float, flow_kg_s: Floats, sigma: Floats, locked: Bools, field: Field) -> Comparison | None:
    """The arrays are of the meter's loops, which `field` holds in part. None if too few were timed."""
    timed = np.isfinite(flow_kg_s)
    if not timed.any() or timed[~locked].mean() < METERED_SHARE:
        return None
    flow_kg_s = np.where(locked, 0, np.where(timed, flow_kg_s, median(flow_kg_s)))
    parts = np.bincount(field.subfield_index, flow_kg_s) / flow_kg_s.sum()
    return Comparison(reading_kg_s / flow_kg_s.sum(), float(median(sigma[timed]) / np.sqrt(timed.sum())), parts)


def calibrate(field: Field, comparisons: list[Comparison], unmetered_sigma: Floats) -> Calibration:
    """Subfields are built alike, so each meter says something of all, and speaks for one that has none."""
    if not comparisons:
        return Calibration(np.ones(len(field.subfields)), unmetered_sigma)
    factors, parts = np.array([one.factor for one in comparisons]), np.array([one.subfields for one in comparisons])
    noise = (field.flow_meter_u95_percent / 100 / Z95) ** 2 + np.array([one.timing_sigma for one in comparisons]) ** 2
    between = max(factors.var(ddof=1) - noise.mean() if len(factors) > 1 else 0.0, LOOP_STEEL_SIGMA**2)
    prior = 1.0 + between * np.eye(len(field.subfields))  # what all share is left to the meters
    gain = np.linalg.solve(parts @ prior @ parts.T + np.diag(noise), parts @ prior).T
    variance = np.diag(prior - gain @ parts @ prior) + (FLUID_SIGMA * ~parts.any(axis=0)) ** 2
    return Calibration(1 + gain @ (factors - 1), np.sqrt(variance))


def steel_sigma(field: Field, temperature_c: float) -> float:
    """Relative, of a flow from timing alone."""
    wall_kg_m = field.wall_j_m_k / field.fluid.heat_capacity_j_kg_k(temperature_c)
    wall_share = median(wall_kg_m / field.front_kg_m(np.full(len(field.loops), temperature_c)))
    return float(np.hypot(WALL_SIGMA * wall_share, FLUID_SIGMA))
