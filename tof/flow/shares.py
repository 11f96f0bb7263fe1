"""Each loop's share of its subfield's flow, and the calibration of the timed flows by the meters."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Z95, Bools, Floats, Ints, median
from tof.field import Field

# Loops keep their shares of a subfield's flow from night to night, so the timing of several nights can be pooled.
#
# Each loop has a scalar Kalman filter: a lasting share that wanders slowly, and each night's own departure from it.

NIGHTLY_SIGMA = 0.02  # a night's share against the lasting one, with the header's pressure
AGEING_SIGMA = 0.012  # of the lasting share, with each day's root, since a valve may have been reset
ALONE_SIGMA = 0.015  # a night that is timed this well gains little from earlier ones, and does not depend on them
POOLED_SIGMA = 0.012  # no pooled share is surer
LOOSEST_SHARE = 0.055  # a share less sure than this is not given
RESET_SIGMAS = 3.5  # tonight against the earlier nights; beyond this the valve has been moved
LONGEST_CARRY_D = 16  # by then ageing alone has made a share too loose
FEWEST_TO_SCALE = 5


@dataclass(frozen=True)
class Shares:
    """Each loop's lasting share; NaN if it has never been timed, or too long ago."""

    share: Floats  # of the subfield's flow over its number of loops
    sigma: Floats  # relative
    source: Ints  # (loops, sensors): the trace that belonged at each position

    @classmethod
    def unknown(cls, loops: int, sensors: int) -> "Shares":
        return cls(np.full(loops, np.nan), np.full(loops, np.nan), np.tile(np.arange(sensors), (loops, 1)))

    def after(self, days: float) -> "Shares":
        share = self.share if days <= LONGEST_CARRY_D else self.share * np.nan
        return Shares(share, np.sqrt(self.sigma**2 + days * AGEING_SIGMA**2), self.source)


@dataclass(frozen=True)
class Share:
    """A value for each loop, and its relative standard deviation. NaN where there is none."""

    value: Floats
    sigma: Floats


@dataclass(frozen=True)
class _Pooled:
    tonight: Share
    lasting: Share
    carried: Bools  # the earlier nights weigh more than this one


def pooled(timed: Share, earlier: Share) -> _Pooled:
    """Tonight's share and the lasting one, from tonight's timing and the lasting share as it was known before."""
    expected = Share(earlier.value, np.hypot(earlier.sigma, NIGHTLY_SIGMA))
    reset = np.abs(np.log(timed.value / earlier.value)) > RESET_SIGMAS * np.hypot(timed.sigma, expected.sigma)
    heard = np.where(reset | (np.isfinite(timed.value) & (timed.sigma <= ALONE_SIGMA)), np.nan, earlier.value)
    return _Pooled(
        _combined(timed, Share(heard, expected.sigma)),
        _combined(Share(timed.value, np.hypot(timed.sigma, NIGHTLY_SIGMA)), Share(heard, earlier.sigma)),
        np.isfinite(heard) & (np.isnan(timed.value) | (timed.sigma > expected.sigma)),
    )


def carried_level(timed: Share, earlier_share: Floats, metered: bool) -> float:
    """What a subfield's earlier shares are multiplied by, to stand beside tonight's. NaN if nothing tells.

    Loose timings of one night err together, so they never overrule a meter.
    """
    ratio = np.where(metered & ~(timed.sigma < LOOSEST_SHARE), np.nan, timed.value / earlier_share)
    if np.isfinite(ratio).sum() >= FEWEST_TO_SCALE:
        return float(median(ratio))
    return 1.0 if metered else np.nan


def _combined(one: Share, other: Share) -> Share:
    """The mean by inverse variance, of those that exist."""
    weights = [np.nan_to_num(np.where(np.isfinite(part.value), part.sigma, np.nan) ** -2.0) for part in (one, other)]
    total = np.where(sum(weights) > 0, sum(weights), np.nan)
    value = weights[0] * np.nan_to_num(one.value) + weights[1] * np.nan_to_num(other.value)
    return Share(value / total, total**-0.5)


# Sets the timed flows against the flow meters, which calibrate the heat capacity of joints and supports.

# Standard uncertainties.
WALL_SIGMA = 0.12  # joints, cross-over and supports add up to a quarter to the tube's own steel
FLUID_SIGMA = 0.01  # data-sheet density against aged fluid, and the bore's tolerance
LOOP_STEEL_SIGMA = 0.003  # of the flow, between loops built to one drawing

METERED_SHARE = 0.8  # of the open loops must be timed before their sum is compared with the meter
PLAUSIBLE_CALIBRATION = (0.85, 1.2)  # unknown steel cannot explain more


@dataclass(frozen=True)
class MeterComparison:
    """One meter's reading over the timed flow of its loops."""

    factor: float
    timing_sigma: float
    subfields: Floats  # each one's part in that flow


@dataclass(frozen=True)
class _MeterCalibration:
    """For each subfield: what its timed flows are multiplied by, and the relative uncertainty that its loops share."""

    factor: Floats
    sigma: Floats


def compared(
    reading_kg_s: float, flow_kg_s: Floats, sigma: Floats, locked: Bools, field: Field
) -> MeterComparison | None:
    """The arrays are of the meter's loops, which `field` holds in part. None if too few were timed."""
    timed = np.isfinite(flow_kg_s)
    if not timed.any() or timed[~locked].mean() < METERED_SHARE:
        return None
    flow_kg_s = np.where(locked, 0, np.where(timed, flow_kg_s, median(flow_kg_s)))
    parts = np.bincount(field.subfield_index, flow_kg_s) / flow_kg_s.sum()
    return MeterComparison(reading_kg_s / flow_kg_s.sum(), float(median(sigma[timed]) / np.sqrt(timed.sum())), parts)


def calibrate(field: Field, comparisons: list[MeterComparison], unmetered_sigma: Floats) -> _MeterCalibration:
    """Subfields are built alike, so each meter says something of all, and speaks for one that has none."""
    if not comparisons:
        return _MeterCalibration(np.ones(len(field.subfields)), unmetered_sigma)
    factors = np.array([one.factor for one in comparisons])
    parts = np.array([one.subfields for one in comparisons])
    noise = (field.flow_meter_u95_percent / 100 / Z95) ** 2 + np.array([one.timing_sigma for one in comparisons]) ** 2
    between = max(factors.var(ddof=1) - noise.mean() if len(factors) > 1 else 0.0, LOOP_STEEL_SIGMA**2)
    prior = 1.0 + between * np.eye(len(field.subfields))  # what all share is left to the meters
    gain = np.linalg.solve(parts @ prior @ parts.T + np.diag(noise), parts @ prior).T
    variance = np.diag(prior - gain @ parts @ prior) + (FLUID_SIGMA * ~parts.any(axis=0)) ** 2
    return _MeterCalibration(1 + gain @ (factors - 1), np.sqrt(variance))


def steel_sigma(field: Field, temperature_c: float) -> float:
    """Relative, of a flow from timing alone."""
    wall_kg_m = field.wall_j_m_k / field.fluid.heat_capacity_j_kg_k(temperature_c)
    wall_share = median(wall_kg_m / field.front_kg_m(np.full(len(field.loops), temperature_c)))
    return float(np.hypot(WALL_SIGMA * wall_share, FLUID_SIGMA))
