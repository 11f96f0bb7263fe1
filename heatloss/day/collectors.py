"""Weak collectors. Each is held against the others of its own loop, which share its flow and its dirt."""

from dataclasses import dataclass

import numpy as np

from heatloss.origin import Assumed, Tuned
from heatloss.results import Pattern
from tof.arrays import Bools, Floats, mean, median, spread


@dataclass(frozen=True)
class _CollectorsConstants:
    fewest_days: Assumed = 2
    least_old: Assumed = 0.095  # of a loss that was there from the start
    least_new: Assumed = 0.065
    old_sigmas: Assumed = 3.3  # which 600 sound collectors pass less than once in three fields
    doubt_sigmas: Assumed = 3.0
    new_sigmas: Assumed = 5.0
    least_scatter: Assumed = 0.02  # among sound collectors
    least_daily: Assumed = 0.01
    zigzag_within: Tuned = 0.075  # of the next collector but one
    most_zigzag: Assumed = 0.2
    one_sided: Assumed = 0.5  # of the loss, that must differ between the two sides of noon


C = _CollectorsConstants()
SIDES: tuple[Pattern, ...] = ("all_day", "morning", "afternoon")


@dataclass(frozen=True)
class Weakness:
    """`first` is the first of the days that show it, and 0 if all do."""

    loop: int
    collector: int
    first: int
    loss: float
    sigma: float
    pattern: Pattern


@dataclass(frozen=True)
class _Shortfall:
    """Of each collector, (loops, collectors): how far it lies below where it should, since its best change point."""

    first: Floats
    fall: Floats
    sigma: Floats
    is_clear: Floats


def weak_collectors(whole: Floats, halves: Floats, sigma: Floats) -> list[Weakness]:
    """From the gains of the sunny days, oldest first. A loop's weakest is found first, and is then no yardstick.

    `sigma` is how far the nights' sensor errors and receiver losses leave each gain in doubt.
    """
    found = list[Weakness]()
    named = np.zeros(whole.shape[1:], bool)
    while len(whole) >= C.fewest_days:
        day, morning, afternoon = (_contrasts(gains, named) for gains in (whole, halves[..., 0], halves[..., 1]))
        # A sensor's error is the same on both sides of noon, so a drive that is off its angle shows between them.
        courses = [_course(day), _course((morning - afternoon) / 2), _course((afternoon - morning) / 2)]
        falls = np.array([course.fall * course.is_clear * ~named for course in courses])
        falls[0] *= (courses[0].first > 0) | (falls[0] > C.most_zigzag) | ~_zigzags(whole)
        falls[0] *= falls[0] > C.doubt_sigmas * sigma * (courses[0].first == 0)
        falls[0] *= (falls[0] > C.least_old) | _is_seen_whole(whole, courses[0].first)
        for side, contrast in enumerate((morning, afternoon), 1):  # its neighbour reads high on that side, not low
            since = np.arange(len(whole))[:, None, None] >= courses[side].first
            falls[side] *= mean(np.where(since, contrast, np.nan)) < -falls[side]
        if not falls.any():
            break
        for loop in np.flatnonzero(falls.any(axis=(0, 2))).tolist():
            named[at := (loop, int(falls[:, loop].max(axis=0).argmax()))] = True
            side = int((falls[:, loop, at[1]] * [C.one_sided, 1, 1]).argmax())
            first = courses[side].first[at]
            fall = courses[side].fall[at]
            own_sigma = courses[side].sigma[at]
            found.append(Weakness(*at, int(first), float(fall), float(own_sigma), SIDES[side]))
    return found


def _contrasts(gains: Floats, weak: Bools) -> Floats:
    """(days, loops, collectors): each gain over the median of its loop's sound others, less one."""
    others = np.where(np.eye(gains.shape[2], dtype=bool) | weak[:, None, :], np.nan, gains[:, :, None, :])
    return np.asarray(gains / median(others, 3).clip(0.1) - 1)


def _is_seen_whole(gains: Floats, first: Floats) -> Bools:
    """(loops, collectors): whether all collectors of the loop have a gain on most days from `first` on.

    While some shed, the others' gains come from fewer spans. That moves them by some percent, like a small step.
    """
    seen = np.isfinite(gains)
    all_seen = (seen == seen.any(axis=0)).all(axis=2, keepdims=True)
    since = seen & (np.arange(len(gains))[:, None, None] >= first)
    return np.asarray(2 * (all_seen & since).sum(axis=0) > since.sum(axis=0))


def _zigzags(gains: Floats) -> Bools:
    """(loops, collectors): those that lie little below the next but one.

    Each span holds parts of two collectors, so a small error of a sensor makes every other collector read low.
    """
    usual = mean(gains)
    at = np.arange(gains.shape[2])
    alike = np.where(np.abs(at[:, None] - at) == 2, usual[:, None], np.nan)
    return np.asarray(usual / mean(alike, axis=2).clip(0.1) > 1 - C.zigzag_within)


def _course(contrast: Floats) -> _Shortfall:
    """One step or none. A step is judged against the scatter from day to day, and a level against the field's."""
    seen = np.isfinite(contrast)
    days = np.arange(len(contrast))[:, None, None]
    daily = np.fmax(spread(np.diff(contrast, axis=0).reshape(-1, contrast.shape[2])) / np.sqrt(2), C.least_daily)
    count_before, sum_before = (np.cumsum(one, axis=0) - one for one in (seen * 1.0, np.nan_to_num(contrast)))
    count_after = seen.sum(axis=0) - count_before
    sum_after = np.nansum(contrast, axis=0) - sum_before
    possible = seen & (count_before >= 1) & (count_after >= C.fewest_days)
    before = np.maximum(count_before, 1)
    after = np.maximum(count_after, 1)
    step = sum_after / after - sum_before / before
    sigma = daily * np.sqrt(1 / before + 1 / after)
    best = np.where(possible, np.abs(step) / sigma, 0).argmax(axis=0)[None]
    step, sigma, possible = (np.take_along_axis(one, best, 0)[0] for one in (step, sigma, possible))
    stepped = possible & (np.abs(step) > np.maximum(C.least_new, C.new_sigmas * sigma))
    since = np.where(days >= best * stepped, contrast, np.nan)
    level = median(since)
    count = np.isfinite(since).sum(axis=0)
    usual = np.sqrt(spread(mean(contrast)) * spread(mean(contrast).ravel()))  # one place alone has too few collectors
    scatter = np.hypot(np.fmax(usual, C.least_scatter), daily / np.sqrt(np.maximum(count, 1)))
    first_shows = np.take_along_axis(contrast, best, 0)[0] < level - step / 2
    new = stepped & first_shows & (step < 0) & (level < -0.75 * C.least_new)
    old = (
        (count >= C.fewest_days) & ~(stepped & (step < 0)) & (-level > np.maximum(C.least_old, C.old_sigmas * scatter))
    )
    fall = np.where(new, -step / (1 + level - step).clip(0.5), -level)
    return _Shortfall(
        best[0] * new, np.nan_to_num(fall), np.where(new, np.hypot(sigma, fall / 20), scatter), (new | old) * 1.0
    )
