"""Loops keep their shares of a subfield's flow from night to night, so the timing of several nights can be pooled.

Each loop has a scalar Kalman filter: a lasting share that wanders slowly, and each night's own departure from it.
"""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints, median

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
class Pooled:
    tonight: Share
    lasting: Share
    carried: Bools  # the earlier nights weigh more than this one


def pooled(timed: Share, earlier: Share) -> Pooled:
    """Tonight's share and the lasting one, from tonight's timing and the lasting share as it was known before."""
    expected = Share(earlier.value, np.hypot(earlier.sigma, NIGHTLY_SIGMA))
    reset = np.abs(np.log(timed.value / earlier.value)) > RESET_SIGMAS * np.hypot(timed.sigma, expected.sigma)
    heard = np.where(reset | (np.isfinite(timed.value) & (timed.sigma <= ALONE_SIGMA)), np.nan, earlier.value)
    return Pooled(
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
