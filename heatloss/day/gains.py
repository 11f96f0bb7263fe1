"""From the light on the spans to the gain of each collector, with the nights' flows and sensor errors."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from heatloss.day.balance import C as BALANCE
from heatloss.day.balance import DayBalance, collector_lengths_m
from heatloss.diagnosis.state_space import Normal, across, apply
from heatloss.origin import Assumed, Tuned
from tof.arrays import Floats, Ints, mean, median, spread
from tof.field import Field

# Each loop's share of the flow on each day, from the nights around it.


@dataclass(frozen=True)
class _ShareConstants:
    nearest: Assumed = 3  # nights, whose median says how the valve stood
    same_setting: Assumed = 0.05  # the nights within this of it are averaged,
    setting_sigmas: Assumed = 3.0  # or within this many times their scatter
    prior_days: Assumed = 30.0  # of single loops, for which a night's own share is taken to say nothing of a day


SHARE = _ShareConstants()


@dataclass(frozen=True)
class NightShares:
    """Dates are ordinals, and a night has that of its morning."""

    nights: Ints
    shares: Floats  # (nights, loops)
    trims: list[tuple[int, int]]  # the day and the loop of each that was recorded

    def settings_on(self, days: Ints) -> Floats:
        """(days, loops): the usual share, as each valve stood. NaN between a trim and the next usable night."""
        nightly = np.nan_to_num(spread((np.diff(self.shares, axis=0) / self.shares[1:]).ravel())) / np.sqrt(2)
        found = np.empty((len(days), self.shares.shape[1]))
        within = max(SHARE.same_setting, SHARE.setting_sigmas * nightly)
        for row, day in zip(found, days.tolist(), strict=True):
            shares = self.shares.copy()
            for trimmed, loop in self.trims:
                shares[(self.nights > trimmed) != (day >= trimmed), loop] = np.nan
            by_distance = shares[np.argsort(np.abs(self.nights - day - 0.5), kind="stable")]
            setting = median(np.where(np.isfinite(by_distance).cumsum(axis=0) <= SHARE.nearest, by_distance, np.nan))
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
        prior = (SHARE.prior_days * design.var() + 1e-9) * np.eye(2)
        lasting = np.linalg.solve(design.T @ design + prior, design.T @ moved).clip(0, 1)
        return np.asarray(settings * (1 + around @ lasting))

    def _of_night(self, dates: Ints) -> Floats:
        at = np.minimum(np.searchsorted(self.nights, dates), len(self.nights) - 1)
        return np.where((self.nights[at] == dates)[:, None], self.shares[at], np.nan)


# From the light on the spans to the gain of each collector, with the nights' flows and sensor errors.


@dataclass(frozen=True)
class _GainConstants:
    share_sigma: Tuned = 0.019  # a loop's share of the flow by day, against that by night
    span_sigma: Assumed = 0.005  # a sensor that is not where the drawing says
    block_sigma: Tuned = 0.015
    excess_sigma: Assumed = 1.0  # of a faulty span's loss by day: hydrogen and the wind make it differ from the night's
    header_sigma_k: Assumed = 0.3
    unknown_sensor_k: Assumed = 1.5
    loop_sigma: Assumed = 0.5  # the priors are wide, so that a weak collector keeps its whole loss
    collector_sigma: Assumed = 0.15
    misfit_sigmas: Assumed = 2.0  # spans that fit no set of gains better than this get a noise to match
    known_within: Assumed = 0.07  # a gain with a larger sigma is not given


GAIN = _GainConstants()


@dataclass(frozen=True)
class NightCalibration:
    """What the nights have measured. Each is (loops, sensors), and span k ends at sensor k."""

    error_k: Normal  # of the readings by day
    excess: Floats  # each span's heat loss beyond an intact one's, over that
    changed_on: Ints  # the ordinal of the night in which a sensor last jumped or was renewed

    def on(self, day: date) -> "NightCalibration":
        """A sensor's error is not known for the days before it changed."""
        sigma_k = np.where(day.toordinal() < self.changed_on, GAIN.unknown_sensor_k, self.error_k.sigma)
        return replace(self, error_k=Normal(self.error_k.mean, sigma_k))


@dataclass(frozen=True)
class _Gains:
    """Of one day, over the subfield's median collector. NaN where they are not known."""

    whole: Normal  # (loops, collectors), without the error of the loop's share
    halves: Floats  # (loops, collectors, 2): before and after noon
    loop: Floats


@dataclass(frozen=True)
class _Fit:
    collectors: Normal
    loop: Floats
    misfit: Floats  # by loop: chi-squared for each span beyond those that the collectors need


def gains_of(field: Field, day: DayBalance, share: Floats, known: NightCalibration) -> _Gains:
    lengths_m = collector_lengths_m(field)
    design = lengths_m / np.maximum(lengths_m.sum(axis=2, keepdims=True), 1e-9)
    light = _evened(field, _true_light(day, share, known))
    whole = mean(light, day.blocks, 2)
    noise = _noise(day, known, day.blocks.sum(axis=2))
    noise *= np.maximum(_solved(design, whole, noise).misfit / GAIN.misfit_sigmas**2, 1)[:, None, None]
    collectors = (fit := _solved(design, whole, noise)).collectors
    loop = fit.loop
    halves = [
        _solved(design, light[..., at], _noise(day, known, day.blocks[..., at])).collectors.mean for at in range(2)
    ]
    usual = np.where(np.isnan(collectors.mean).all(), loop[:, None], collectors.mean)
    groups = (usual[field.subfield_index == at].ravel() for at in range(len(field.subfields)))
    level = np.array([median(group) for group in groups])[field.subfield_index, None]
    return _Gains(
        Normal(collectors.mean / level, collectors.sigma), np.stack(halves, 2) / level[..., None], loop / level[:, 0]
    )


def _true_light(day: DayBalance, share: Floats, known: NightCalibration) -> Floats:
    """light = share · (what the oil took up, by true sensors) + the span's own loss"""
    taken_up = (
        day.light - (day.lost_share - day.per_kelvin * (known.error_k.mean @ across(day.light.shape[1]).T))[..., None]
    )
    return np.asarray(share[:, None, None] * taken_up + (day.lost_share * (1 + known.excess))[..., None])


def _evened(field: Field, light: Floats) -> Floats:
    """What all loops have at one place along them comes from the model of the loss and of the oil, and is taken out."""
    of_loop = light / median(light, 1)[:, None].clip(0.1)
    counts = np.array(
        [np.isfinite(of_loop[field.subfield_index == at]).sum(axis=0) for at in range(len(field.subfields))]
    )
    of_place = np.where(counts >= BALANCE.fewest_loops, field.subfield_medians(of_loop), 1.0)
    return np.asarray(light / of_place[field.subfield_index].clip(0.5, 2))


def _noise(day: DayBalance, known: NightCalibration, blocks: Floats) -> Floats:
    """(loops, spans, spans). A sensor's error moves its two spans in opposite directions."""
    spans = blocks.shape[1]
    per_kelvin = np.nan_to_num(day.per_kelvin)
    effect = per_kelvin[..., None] * across(spans) * known.error_k.sigma[:, None]
    own = GAIN.span_sigma**2 + GAIN.block_sigma**2 / np.maximum(blocks, 1e-9)
    own += np.nan_to_num(GAIN.excess_sigma * day.lost_share * known.excess) ** 2
    own[:, 0] += (GAIN.header_sigma_k * per_kelvin[:, 0]) ** 2
    return np.asarray(effect @ effect.swapaxes(1, 2) + own[..., None] * np.eye(spans))


def _solved(design: Floats, light: Floats, noise: Floats) -> _Fit:
    """Generalised least squares: each collector, and the loop as a whole."""
    seen = np.isfinite(light)
    present = design.sum(axis=1) > 0
    design, prior = design * seen[..., None], GAIN.loop_sigma**2 + GAIN.collector_sigma**2 * np.eye(design.shape[2])
    noise = np.where(seen[:, None] & seen[..., None], noise, np.eye(light.shape[1]))
    covariance = np.linalg.inv(
        np.linalg.inv(prior) + design.swapaxes(1, 2) @ (weighed := np.linalg.solve(noise, design))
    )
    gain = 1 + apply(covariance @ weighed.swapaxes(1, 2), np.nan_to_num(light - 1))
    sigma = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    loop = np.where(seen.any(axis=1), (gain * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1), np.nan)
    left = np.nan_to_num(light - 1) - apply(design, gain - 1)
    chi2 = (left * apply(np.linalg.inv(noise), left)).sum(axis=1)
    known = Normal(np.where(present & (sigma < GAIN.known_within), gain, np.nan), sigma)
    return _Fit(known, loop, chi2 / np.maximum(seen.sum(axis=1) - present.sum(axis=1), 1))
