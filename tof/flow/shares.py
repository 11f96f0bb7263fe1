"""Loops keep their shares of a subfield's flow from night to night, so a night with nothing to time can borrow them."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Floats, Ints, median

NIGHTLY_SIGMA = 0.025  # a share moves by about 2% from one night to another, with the header's pressure
AGEING_SIGMA = 0.012  # and by this much more with each day's root, since a valve may have been reset
LOOSEST_SHARE = 0.055
LONGEST_CARRY_D = int((LOOSEST_SHARE**2 - NIGHTLY_SIGMA**2) / AGEING_SIGMA**2)  # 16 days
FEWEST_TO_SCALE = 5


@dataclass(frozen=True)
class Shares:
    """Each loop's share as it was last timed; NaN if never, or too long ago."""

    share: Floats  # of the subfield's flow over its number of loops
    sigma: Floats  # relative
    source: Ints  # (loops, sensors): the trace that belonged at each position

    @classmethod
    def unknown(cls, loops: int, sensors: int) -> "Shares":
        return cls(np.full(loops, np.nan), np.full(loops, np.nan), np.tile(np.arange(sensors), (loops, 1)))

    def after(self, days: float) -> "Shares":
        sigma = np.sqrt(self.sigma**2 + days * AGEING_SIGMA**2)
        return Shares(np.where(carried_sigma(sigma) < LOOSEST_SHARE, self.share, np.nan), sigma, self.source)


def carried_sigma(sigma: Floats) -> Floats:
    return np.hypot(sigma, NIGHTLY_SIGMA)


def carried_level(timed_share: Floats, earlier_share: Floats, metered: bool) -> float:
    """What a subfield's earlier shares are multiplied by, to stand beside tonight's. NaN if nothing tells."""
    ratio = timed_share / earlier_share
    if np.isfinite(ratio).sum() >= FEWEST_TO_SCALE:
        return float(median(ratio))
    return 1.0 if metered else np.nan
