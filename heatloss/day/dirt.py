"""Dirt is a sawtooth in a loop's gain: a slow fall, and a step up at a wash.

    log gain = clean level − soiling rate · days since the wash + what the subfield shares that day + noise

The days since the wash are the state of a hidden Markov model, and the rest is fitted by expectation-maximisation.
Some further states hold dust that has come at once, and stays until the next wash.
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
    dusted: Assumed = 0.003  # the chance for a loop, in one day, of far more dust than usual
    oldest_d: Assumed = 60  # of the dirt
    sound_scatter: Assumed = 0.025  # of clean loops' gains, most of it from their shares of the flow
    least_noise: Assumed = 0.003
    odd_days: Assumed = 0.2  # their density: one day in a hundred is off by some 5%
    missed_from: Assumed = 0.04  # below the field's median loop
    sudden_a_day: Assumed = 0.025  # dust that comes faster is not the truck's fault
    iterations: Assumed = 6


C = _DirtConstants()
AGES_D = np.arange(int(C.oldest_d)) + 0.5  # the truck works by night
DUST = np.arange(0.05, 0.4, 0.015)  # in the logarithm of the gain
ROUNDS_D, HEIGHTS = (10.0, 5.0, 7.0, 14.0, 25.0), (0.04, 0.02, 0.08)  # of the sawtooth; the fit starts from the best


@dataclass(frozen=True)
class Dirt:
    loss: Floats  # (days, loops): of the gain after a wash
    last_wash: Ints  # by loop: the first day after it, or 0
    missed: Bools
    clean: Floats  # by loop: its gain after a wash, over that of its subfield's usual loop
    rate_a_day: float


@dataclass(frozen=True)
class _Days:
    sunny: Ints  # counted from the first
    gain: Floats  # (sunny days, loops): its logarithm
    washed: Bools  # (all days, loops): the first day after each recorded wash
    dusted: Floats  # by day: the chance of dust on a loop


@dataclass(frozen=True)
class _Sawtooth:
    clean: Floats  # by loop
    rate_a_day: Floats
    shared: Floats  # (days, loops)
    noise: float
    round_d: float


@dataclass(frozen=True)
class _Forward:
    """The arrays are (all days, loops, states): the ages, and then the amounts of dust."""

    fits: Floats
    so_far: Floats
    transition: Floats  # (all days, states, states)
    log_likelihood: float


def dirt_of(field: Field, sunny: Ints, level: Floats, washed: Bools) -> Dirt:
    """`level` (days, loops) is the gain of each loop's sound collectors. See `_Days` for the rest."""
    gain = np.log(level.clip(0.1))
    days = _Days(sunny, gain, washed, _dusted(field, sunny, gain))
    starts = (_start(field, days.gain, round_d, height) for round_d, height in product(ROUNDS_D, HEIGHTS))
    model = max(starts, key=lambda start: round(_forward(start, days).log_likelihood))
    for _ in range(int(C.iterations)):
        model = _fitted(field, model, days, ages := _smoothed(_forward(model, days)))
    just_washed = (ages[sunny, :, : len(AGES_D)] * (np.diff(sunny, prepend=0)[:, None, None] > AGES_D)).sum(axis=2)
    last_wash = ((just_washed > 0.5) * np.arange(len(sunny))[:, None]).max(axis=0)
    loss = -np.expm1(-(ages[sunny] * _dirt_of_states(model)).sum(axis=2))
    missed = (
        (last_wash == 0)
        & (np.diff(loss, axis=0) < C.sudden_a_day * np.diff(sunny)[:, None]).all(axis=0)
        & (loss[-1] > np.median(loss.max(axis=0)) * max(1, min(model.round_d / (sunny[-1] + 1), 2)))
        & (mean(level) < (1 - C.missed_from) * median(mean(level)))
    )
    seen = np.isfinite(level).any(axis=0)
    clean = np.exp(model.clean - field.subfield_medians(model.clean)[field.subfield_index])
    return Dirt(loss * seen, last_wash, missed, np.where(seen, clean, np.nan), float(np.median(model.rate_a_day)))


def _dusted(field: Field, sunny: Ints, gain: Floats) -> Floats:
    """Dust strikes many loops at once. So its chance on a day is the share of the loops whose gain fell then."""
    changes = np.diff(gain, axis=0)
    changes -= _of_subfields(field, changes)
    fell = changes < -max(DUST[0], 3 * float(np.nan_to_num(spread(changes.ravel()))))
    chance = np.full(sunny[-1] + 1, C.dusted)
    chance[sunny[1:]] = ((fell.sum(axis=1) - 1) / gain.shape[1]).clip(C.dusted)
    return chance


def _start(field: Field, gain: Floats, round_d: float, height: float) -> _Sawtooth:
    """Most changes from day to day are noise. A loop that lies far below the others, or its own best, is dirty."""
    shared = _of_subfields(field, gain - median(gain))
    own = gain - shared
    changes = float(np.nan_to_num(spread(np.diff(own, axis=0).ravel()))) if len(gain) > 2 else C.sound_scatter
    noise = max(changes / np.sqrt(2), C.least_noise)
    clean = np.fmax(np.fmax(mean(own), -2 * C.sound_scatter) + height / 2, np.fmax.reduce(own) - 2 * noise)
    return _Sawtooth(clean, np.full(len(clean), height / round_d), shared, noise, round_d)


def _of_subfields(field: Field, values: Floats) -> Floats:
    """(days, loops): the median of each loop's subfield."""
    return np.asarray(np.nan_to_num(field.subfield_medians(values.T)[field.subfield_index].T))


def _dirt_of_states(model: _Sawtooth) -> Floats:
    """(loops, states)"""
    return np.hstack([model.rate_a_day[:, None] * AGES_D, np.tile(DUST, (len(model.clean), 1))])


def _transitions(round_d: float, dusted: Floats) -> tuple[Floats, Floats]:
    """For each day, from the states of the day before to its own; and the states on the first day."""
    unwashed = 1 / (1 + (np.arange(len(AGES_D) + 1) / round_d) ** C.regularity)
    wash = np.r_[1 - unwashed[1:] / unwashed[:-1], np.full(len(DUST), 1 / max(round_d, 2))]
    ages = np.arange(len(AGES_D))
    dust = np.arange(len(AGES_D), len(wash))
    stays = np.zeros((len(dusted), len(wash), len(wash)))
    stays[:, ages, np.minimum(ages + 1, ages[-1])] = 1 - dusted[:, None]
    stays[:, : len(AGES_D), len(AGES_D) :] = dusted[:, None, None] / len(DUST)
    stays[:, dust, dust] += 0.8
    stays[:, dust, np.minimum(dust + 1, dust[-1])] += 0.2
    transition = stays * (1 - wash)[:, None]
    transition[..., 0] += wash
    first = (1 - C.never_washed) * unwashed[:-1] / unwashed[:-1].sum()
    return transition, np.r_[first, 0 * DUST] + C.never_washed / len(wash)


def _forward(model: _Sawtooth, days: _Days) -> _Forward:
    miss = (days.gain - model.shared - model.clean)[..., None] + _dirt_of_states(model)
    density = np.exp(-0.5 * (miss / model.noise) ** 2) / (np.sqrt(2 * np.pi) * model.noise) + C.odd_days
    fits = np.ones((*days.washed.shape, miss.shape[2]))
    fits[days.sunny] = np.nan_to_num(density, nan=1.0)
    fits[..., 1:] *= ~days.washed[..., None]
    transition, first = _transitions(model.round_d, days.dusted)
    so_far = np.empty_like(fits)
    total = 0.0
    for day, fit in enumerate(fits):
        ahead = so_far[day - 1] @ transition[day] if day else first
        evidence = (ahead * fit).sum(axis=1, keepdims=True)
        so_far[day] = ahead * fit / evidence
        total += np.log(evidence).sum()
    return _Forward(fits, so_far, transition, total)


def _smoothed(forward: _Forward) -> Floats:
    """The probability of each state, given all days."""
    backward = np.ones_like(forward.fits)
    for day in range(len(backward) - 1, 0, -1):
        behind = (forward.fits[day] * backward[day]) @ forward.transition[day].T
        backward[day - 1] = behind / behind.sum(axis=1, keepdims=True)
    both = forward.so_far * backward
    return np.asarray(both / both.sum(axis=2, keepdims=True))


def _fitted(field: Field, model: _Sawtooth, days: _Days, states: Floats) -> _Sawtooth:
    """Each loop's line by ridge regression, which leans on the field's usual line. Days under dust do not count."""
    ages = states[days.sunny, :, : len(AGES_D)]
    weight = ages.sum(axis=2) * np.isfinite(days.gain)
    age_d = ages @ AGES_D / ages.sum(axis=2).clip(1e-9)
    doubt_d2 = ages @ AGES_D**2 / ages.sum(axis=2).clip(1e-9) - age_d**2
    left = days.gain - model.clean + (states[days.sunny] * _dirt_of_states(model)).sum(axis=2)
    shared = _of_subfields(field, left)
    own = np.nan_to_num(days.gain - shared)
    design = np.stack([np.ones_like(age_d), -age_d], axis=2)
    normal = np.einsum("dla,dlb,dl->lab", design, design, weight)
    normal[:, 1, 1] += (doubt_d2 * weight).sum(axis=0)
    usual = np.array([median(model.clean), mean(model.rate_a_day)])
    prior = np.diag((model.noise / np.array([C.sound_scatter, C.rate_scatter * usual[1]])) ** 2)
    pull = np.einsum("dla,dl->la", design, own * weight) + prior @ usual
    clean, rate = np.linalg.solve(normal + prior, pull[..., None])[..., 0].T
    squares = np.minimum((own - clean + rate * age_d) ** 2 + rate**2 * doubt_d2, (3 * model.noise) ** 2)
    noise = max(float(np.sqrt(mean(squares.ravel(), weight.ravel()))), C.least_noise) if len(own) > 2 else model.noise
    round_d = (states[1:, :, 0].size + model.round_d) / (states[1:, :, 0].sum() + 1)
    return _Sawtooth(clean, rate.clip(usual[1] / 10), shared, noise, float(round_d))
