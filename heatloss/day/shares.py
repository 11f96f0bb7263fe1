"""Each loop's share of the flow on each day, from the nights around it."""

from dataclasses import dataclass

import numpy as np

from heatloss.origin import Assumed
from tof.arrays import Floats, Ints, mean, median


@dataclass(frozen=True)
class Constants:
    nearest: Assumed = 3  # nights, whose median says how the valve stood
    same_setting: Assumed = 0.05  # the nights within this of it are averaged


C = Constants()


def shares_on(days: Ints, nights: Ints, shares: Floats) -> Floats:
    """(days, loops), from `shares` (nights, loops). Dates are ordinals, and a night has that of its morning."""
    found = np.empty((len(days), shares.shape[1]))
    for row, day in zip(found, days.tolist(), strict=True):
        by_distance = shares[np.argsort(np.abs(nights - day - 0.5), kind="stable")]
        setting = median(np.where(np.isfinite(by_distance).cumsum(axis=0) <= C.nearest, by_distance, np.nan))
        row[:] = mean(np.where(np.abs(shares - setting) <= C.same_setting * setting, shares, np.nan))
        row[:] = np.where(np.isnan(row), setting, row)
    return found
