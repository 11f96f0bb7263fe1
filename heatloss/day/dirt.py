"""Dirt is a sawtooth in a loop's gain: a slow fall, and a step up at a wash.

    log gain = clean level − soiling rate · days since the wash + what the subfield shares that day + noise

The days since the wash are the state of a hidden Markov model, and the rest is fitted by expectation-maximisation.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from heatloss.origin import Assumed
from tof.arrays import Bools, Floats, Ints, mean, median, spread
from tof.field import Field


@dataclass(frozen=True)
class _DirtConstants:
    """Sizes are shares of the gain."""

    rate_scatter: Assumed = 0.35  # of the field's soiling rate, from loop to loop
    regularity: Assumed = 4.0  # the log-logistic shape of the time between washes: a truck goes its round, roughly
    never_washed: Assumed = 0.05  # of the loops
    oldest_d: Assumed = 80  # of the dirt
    sound_scatter: Assumed = 0.025  # of clean loops' gains, most of it from their shares of the flow
    least_noise: Assumed = 0.003
    odd_days: Assumed = 0.2  # their density: one day in a hundred is off by some 5%
    missed_from: Assumed = 0.04  # below the field's median loop
    iterations: Assumed = 6


C = _DirtConstants()
AGES_D = np.arange(int(C.oldest_d)) + 0.5  # the truck works by night
ROUNDS_D, HEIGHTS = (10.0, 5.0, 7.0, 14.0, 25.0), (0.04, 0.02, 0.08)  # of the sawtooth; the fit starts from the best


@dataclass(frozen=True)
class Dirt:
    loss: Floats  # (days, loops): of the gain after a wash
    last_wash: Ints  # by loop: the first day after it, or 0
    missed: Bools


@dataclass(frozen=True)
class _Days:
    sunny: Ints  # counted from the first
    gain: Floats  # (sunny days, loops): its logarithm
    washed: Bools  # (all days, loops): the first day after each recorded wash


@dataclass(frozen=True)
class _Sawtooth:
    clean: Floats  # by loop
    rate_a_day: Floats
    shared: Floats | float  # (days, loops)
    noise: float
    round_d: float


@dataclass(frozen=True)
class _Forward:
    """The arrays are (all days, loops, ages)."""

    fits: Floats
    so_far: Floats
    wash: Floats  # by age: the probability of one in the next night
    log_likelihood: float


def dirt_of(field: Field, sunny: Ints, level: Floats, washed: Bools) -> Dirt:
    """`level` (days, loops) is the gain of each loop's sound collectors. See `_Days` for the rest."""
    days = _Days(sunny, np.log(level.clip(0.1)), washed)
    starts = (_start(days.gain, round_d, height) for round_d, height in product(ROUNDS_D, HEIGHTS))
    model = max(starts, key=lambda start: round(_forward(start, days).log_likelihood))
    for _ in range(int(C.iterations)):
        model = _fitted(field, model, days, ages := _smoothed(_forward(model, days)))
    just_washed = (ages[sunny] * (np.diff(sunny, prepend=0)[:, None, None] > AGES_D)).sum(axis=2)
    last_wash = ((just_washed > 0.5) * np.arange(len(sunny))[:, None]).max(axis=0)
    loss = -np.expm1(-model.rate_a_day * (ages[sunny] @ AGES_D))
    missed = (
        (last_wash == 0)
        & (loss[-1] > np.median(loss.max(axis=0)))
        & (mean(level) < (1 - C.missed_from) * median(mean(level)))
    )
    return Dirt(loss * np.isfinite(level).any(axis=0), last_wash, missed)


def _start(gain: Floats, round_d: float, height: float) -> _Sawtooth:
    """What the sawtooth leaves of the gains' scatter is noise. A loop that lies far below the others is dirty."""
    scatter = float(np.nan_to_num(spread((gain - mean(gain)).ravel()))) if len(gain) > 2 else C.sound_scatter
    noise = max(np.sqrt(max(scatter**2 - height**2 / 12, scatter**2 / 4)), C.least_noise)
    clean = np.fmax(mean(gain), -2 * C.sound_scatter) + height / 2
    return _Sawtooth(clean, np.full(len(clean), height / round_d), 0.0, noise, round_d)


def _forward(model: _Sawtooth, days: _Days) -> _Forward:
    miss = (days.gain - model.shared - model.clean)[..., None] + model.rate_a_day[:, None] * AGES_D
    density = np.exp(-0.5 * (miss / model.noise) ** 2) / (np.sqrt(2 * np.pi) * model.noise) + C.odd_days
    fits = np.ones((*days.washed.shape, len(AGES_D)))
    fits[days.sunny] = np.nan_to_num(density, nan=1.0)
    fits[..., 1:] *= ~days.washed[..., None]
    unwashed = 1 / (1 + (np.arange(len(AGES_D) + 1) / model.round_d) ** C.regularity)
    wash = 1 - unwashed[1:] / unwashed[:-1]
    so_far = np.empty_like(fits)
    total = 0.0
    ahead = (1 - C.never_washed) * unwashed[:-1] / unwashed[:-1].sum() + C.never_washed / len(AGES_D)
    for day, fit in enumerate(fits):
        so_far[day] = now = ahead * fit / (evidence := (ahead * fit).sum(axis=1, keepdims=True))
        ahead = np.column_stack([now @ wash, ((1 - wash) * now)[:, :-1]])
        total = total + np.log(evidence).sum()
        ahead[:, -1] += (1 - wash[-1]) * now[:, -1]
    return _Forward(fits, so_far, wash, total)


def _smoothed(forward: _Forward) -> Floats:
    """The probability of each age, given all days."""
    backward = np.ones_like(forward.fits)
    for day in range(len(backward) - 1, 0, -1):
        later = forward.fits[day] * backward[day]
        behind = forward.wash * later[:, :1] + (1 - forward.wash) * np.column_stack([later[:, 1:], later[:, -1]])
        backward[day - 1] = behind / behind.sum(axis=1, keepdims=True)
    return np.asarray((both := forward.so_far * backward) / both.sum(axis=2, keepdims=True))


def _fitted(field: Field, model: _Sawtooth, days: _Days, ages: Floats) -> _Sawtooth:
    """Each loop's line by ridge regression, which leans on the field's usual line."""
    age_d = ages[days.sunny] @ AGES_D
    seen = np.isfinite(days.gain)
    doubt_d2 = ages[days.sunny] @ AGES_D**2 - age_d**2
    left = days.gain - model.clean + model.rate_a_day * age_d
    shared = np.nan_to_num(field.subfield_medians(left.T)[field.subfield_index].T)
    own = np.nan_to_num(days.gain - shared)
    design = np.stack([seen, -age_d * seen], axis=2)
    normal = np.einsum("dla,dlb->lab", design, design)
    normal[:, 1, 1] += (doubt_d2 * seen).sum(axis=0)
    usual = np.array([median(model.clean), mean(model.rate_a_day)])
    prior = np.diag((model.noise / np.array([C.sound_scatter, C.rate_scatter * usual[1]])) ** 2)
    pull = np.einsum("dla,dl->la", design, own) + prior @ usual
    clean, rate = np.linalg.solve(normal + prior, pull[..., None])[..., 0].T
    squares = np.minimum((own - clean + rate * age_d) ** 2 + rate**2 * doubt_d2, (3 * model.noise) ** 2)[seen]
    noise = max(float(np.sqrt(squares.mean())), C.least_noise) if len(own) > 2 else model.noise
    round_d = (ages[1:, :, 0].size + model.round_d) / (ages[1:, :, 0].sum() + 1)
    return _Sawtooth(clean, rate.clip(usual[1] / 10), shared, noise, float(round_d))
