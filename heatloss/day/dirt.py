"""Dirt is a sawtooth in a loop's gain: a slow fall, and a step up at a wash."""

from dataclasses import dataclass

import numpy as np

from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats, Ints, mean, median, spread


@dataclass(frozen=True)
class Constants:
    least_wash: Assumed = 0.035  # of the gain; a loop's flow moves it by about half of that from day to day
    least_sawtooth: Assumed = 0.045  # from its lowest to a later high, in means of two days
    sound_scatter: Assumed = 0.03  # of clean loops' gains, most of it from their shares of the flow
    own_weight: Assumed = 0.7  # of a loop's own level after a wash, against the field's
    missed_from: Assumed = 0.04  # below the field's median loop
    peak_sigmas: Tuned = 0.5
    recent_days: Assumed = 2


C = Constants()


@dataclass(frozen=True)
class Dirt:
    loss: Floats  # (days, loops): of the clean gain; noise may take one day's below zero
    last_wash: Ints  # by loop: the first day after it, or 0
    missed: Bools


def dirt_of(level: Floats) -> Dirt:
    """`level` (days, loops) is the gain of each loop's sound collectors, on the sunny days in order."""
    level, days = filled_in(level), np.arange(len(level))[:, None]
    previous = np.vstack([level[:1], level[:-1]])
    lasting = (level + np.vstack([level[1:], level[-1:]])) / 2
    washed = (level - previous > C.least_wash) & (lasting - previous > C.least_wash / 2)
    washed &= (lasting - np.fmin.accumulate(lasting, axis=0)).max(axis=0) > C.least_sawtooth
    last_wash, peak = (washed * days).max(axis=0), np.fmax.reduce(lasting[: max(len(level) - 1, 1)], axis=0)
    peak = np.where(washed[-1], np.fmax(peak, level[-1]), peak)
    daily = np.nan_to_num(spread((level - previous)[1:].ravel())) / np.sqrt(2)
    peak = np.fmax(peak - C.peak_sigmas * daily, mean(level))  # the highest of noisy days lies too high
    usual_peak = median(peak[last_wash > 0]) if (last_wash > 0).mean() > 0.25 else median(peak)
    below = np.maximum(usual_peak - peak, 0)
    # A loop that was never seen clean is dirty as far as the scatter of clean ones cannot explain it.
    never = peak + below**3 / (below**2 + C.sound_scatter**2)
    clean = np.where(last_wash > 0, C.own_weight * peak + (1 - C.own_weight) * usual_peak, never)
    level[-1] = mean(np.where(days >= np.maximum(last_wash, len(level) - C.recent_days), level, np.nan))
    missed = (last_wash == 0) & (mean(level) < (1 - C.missed_from) * median(mean(level)))
    return Dirt(np.nan_to_num(1 - level / clean).clip(None, 0.9), last_wash, missed)


def filled_in(values: Floats) -> Floats:
    """For each day, the last value up to it, or else the first after it."""
    seen = np.isfinite(values)
    days = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray(np.take_along_axis(values, np.maximum.accumulate(np.where(seen, days, seen.argmax(0)), 0), 0))
