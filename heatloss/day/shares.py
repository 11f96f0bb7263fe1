"""Each loop's share of the flow on each day, from the nights around it."""

from dataclasses import dataclass

import numpy as np

from heatloss.origin import Assumed
from tof.arrays import Floats, Ints, mean, median, spread


@dataclass(frozen=True)
class Constants:
    nearest: Assumed = 3  # nights, whose median says how the valve stood
    same_setting: Assumed = 0.05  # the nights within this of it are averaged,
    setting_sigmas: Assumed = 3.0  # or within this many times their scatter
    prior_days: Assumed = 30.0  # of single loops, for which a night's own share is taken to say nothing of a day


C = Constants()


@dataclass(frozen=True)
class NightShares:
    """Dates are ordinals, and a night has that of its morning."""

    nights: Ints
    shares: Floats  # (nights, loops)
    trims: list[tuple[int, int]]  # the day and the loop of each that was recorded

    def settings_on(self, days: Ints) -> Floats:
        """(days, loops): the usual share, as each valve stood. NaN between a trim and the next usable night."""
        nightly = np.nan_to_num(spread((np.diff(self.shares, axis=0) / self.shares[1:]).ravel())) / np.sqrt(2)
        found, within = np.empty((len(days), self.shares.shape[1])), max(C.same_setting, C.setting_sigmas * nightly)
        for row, day in zip(found, days.tolist(), strict=True):
            shares = self.shares.copy()
            for trimmed, loop in self.trims:
                shares[(self.nights > trimmed) != (day >= trimmed), loop] = np.nan
            by_distance = shares[np.argsort(np.abs(self.nights - day - 0.5), kind="stable")]
            setting = median(np.where(np.isfinite(by_distance).cumsum(axis=0) <= C.nearest, by_distance, np.nan))
            row[:] = mean(np.where(np.abs(shares - setting) <= within * setting, shares, np.nan))
            row[:] = np.where(np.isnan(row), setting, row)
        return found

    def on(self, days: Ints, light: Floats) -> Floats:
        """Shares also move from night to night. The days' `light`, (days, loops), shows how much of that lasts."""
        settings = self.settings_on(days)
        around = np.stack([self._of_night(days + later) / settings - 1 for later in (0, 1)], axis=2)
        around = np.nan_to_num(around).clip(-(most := 4 * np.nan_to_num(spread(around.ravel()))), most)
        moved = np.nan_to_num(median(light * settings) / (light * settings).clip(0.1) - 1).clip(-0.2, 0.2).ravel()
        design = (around - around.mean(axis=0)).reshape(-1, 2)
        prior = (C.prior_days * design.var() + 1e-9) * np.eye(2)
        lasting = np.linalg.solve(design.T @ design + prior, design.T @ moved).clip(0, 1)
        return np.asarray(settings * (1 + around @ lasting))

    def _of_night(self, dates: Ints) -> Floats:
        at = np.minimum(np.searchsorted(self.nights, dates), len(self.nights) - 1)
        return np.where((self.nights[at] == dates)[:, None], self.shares[at], np.nan)
