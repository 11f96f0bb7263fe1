"""Weighs the combinations of states of a loop's sensors and spans, by a beam search along the loop.

The belief starts with a wide prior on every unknown. Place by place, that prior is swapped for each state's. The swap
is exact for Gaussians, and gives the state's evidence; only the least likely combinations are dropped.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.unknowns import Belief
from tof.arrays import Floats, Ints
from tof.signal.compiler import helper, kernel

BEAM = 32
NEGLIGIBLE = 11.0  # in the logarithm of a weight, below the best


@dataclass(frozen=True)
class Priors:
    """For each loop, place and state. A place is a sensor or a span, with three unknowns in a row."""

    log_chance: Floats
    mean: Floats  # (loops, places, states, 3)
    variance: Floats


@dataclass(frozen=True)
class Cases:
    """For each loop its likeliest cases, best first."""

    weight: Floats  # (loops, cases)
    state: Ints  # (loops, cases, places)
    mean: Floats  # (loops, cases, unknowns)
    variance: Floats
    best_covariance: Floats  # (loops, unknowns, unknowns)


def weigh_cases(wide: Belief, wide_variance: Floats, priors: Priors) -> Cases:
    """`wide` rests on a prior of mean zero and `wide_variance` for each unknown."""
    loops, size = wide.mean.shape
    weight, state = np.zeros((loops, BEAM)), np.zeros((loops, BEAM, size // 3), np.int64)
    mean, variance, best = np.zeros((loops, BEAM, size)), np.zeros((loops, BEAM, size)), np.empty((loops, size, size))
    given = (wide.mean, wide.covariance, wide_variance, priors.log_chance, priors.mean, priors.variance)
    start, covariance, wide_variance, log_chance, prior_mean, prior_variance = map(np.ascontiguousarray, given)
    _search(
        loops, start, covariance, wide_variance, log_chance, prior_mean, prior_variance,
        weight, state, mean, variance, best,
    )  # fmt: skip
    return Cases(weight, state, mean, variance, best)


@helper
def _swap(mean: Floats, covariance: Floats, size: int, at: int, wide: float, prior_mean: float, prior: float) -> float:
    """Give unknown `at`, of the first `size`, its new prior. Returns the logarithm of the evidence's ratio.

    The swap multiplies the belief by exp(pull · x − precision · x² / 2), up to a constant.
    """
    precision, pull = 1 / prior - 1 / wide, prior_mean / prior
    was, variance = mean[at], covariance[at, at]
    shrink = 1 / (1 + precision * variance)
    slope = pull - precision * was
    for i in range(size):
        mean[i] += covariance[at, i] * slope * shrink
    for i in range(size):
        if i != at:
            factor = covariance[at, i] * precision * shrink
            for j in range(size):
                covariance[i, j] -= factor * covariance[at, j]
    for j in range(size):
        covariance[at, j] *= shrink
    fit = pull * was - precision * was * was / 2 + slope * slope * variance * shrink / 2 - prior_mean * pull / 2
    return float(fit + np.log(shrink * wide / prior) / 2)


@kernel
def _search(
    loops: Ints,
    start: Floats,
    start_covariance: Floats,
    wide: Floats,
    log_chance: Floats,
    prior_mean: Floats,
    prior: Floats,
    weight: Floats,
    state: Ints,
    mean: Floats,
    variance: Floats,
    best: Floats,
) -> None:
    size, places, states = start.shape[1], log_chance.shape[1], log_chance.shape[2]
    for loop in loops:
        means, covariances = np.empty((2, BEAM, size)), np.empty((2, BEAM, size, size))
        paths, logs = np.zeros((2, BEAM, places), np.int64), np.zeros(BEAM)
        small_mean, small, scores = np.empty(3), np.empty((3, 3)), np.empty(BEAM * states)
        _copy(start[loop], start_covariance[loop], means[0, 0], covariances[0, 0], 0)
        count = 1
        for place in range(places):
            old, new, first = place % 2, 1 - place % 2, 3 * place
            for tried in range(count * states):
                case, one = tried // states, tried % states
                scores[tried] = logs[case] + log_chance[loop, place, one]
                if np.isfinite(scores[tried]):
                    _copy(means[old, case], covariances[old, case], small_mean, small, first)
                    for k in range(3):
                        scores[tried] += _swap(
                            small_mean,
                            small,
                            3,
                            k,
                            wide[first + k],
                            prior_mean[loop, place, one, k],
                            prior[loop, place, one, k],
                        )
            tries, count = count * states, 0
            while count < BEAM:
                tried = int(np.argmax(scores[:tries]))
                if count and not scores[tried] > logs[0] - NEGLIGIBLE:
                    break
                case, one = tried // states, tried % states
                logs[count], scores[tried] = scores[tried], -np.inf
                _copy(means[old, case], covariances[old, case], means[new, count], covariances[new, count], 0)
                for k in range(3):
                    _swap(
                        means[new, count],
                        covariances[new, count],
                        size,
                        first + k,
                        wide[first + k],
                        prior_mean[loop, place, one, k],
                        prior[loop, place, one, k],
                    )
                for before in range(place):
                    paths[new, count, before] = paths[old, case, before]
                paths[new, count, place] = one
                count += 1
        last, total = places % 2, 0.0
        for case in range(count):
            total += np.exp(logs[case] - logs[0])
        for case in range(count):
            weight[loop, case] = np.exp(logs[case] - logs[0]) / total
            for i in range(size):
                mean[loop, case, i], variance[loop, case, i] = means[last, case, i], covariances[last, case, i, i]
                state[loop, case, i // 3] = paths[last, case, i // 3]
        _copy(means[last, 0], covariances[last, 0], means[1 - last, 0], best[loop], 0)


@helper
def _copy(mean: Floats, covariance: Floats, to_mean: Floats, to_covariance: Floats, first: int) -> None:
    for i in range(len(to_mean)):
        to_mean[i] = mean[first + i]
        for j in range(len(to_mean)):
            to_covariance[i, j] = covariance[first + i, first + j]
