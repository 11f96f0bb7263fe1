"""A loop's state vector, and the two steps of the Kalman filter: predict and update."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from heatloss.diagnosis.model.terms import TERMS, Term
from tof.arrays import Floats, Ints

LOOPS_A_BLOCK = 8


@dataclass(frozen=True)
class Normal:
    """Estimates and their standard deviations."""

    mean: Floats
    sigma: Floats


@dataclass
class Gaussian:
    """A state estimate for each loop."""

    mean: Floats
    covariance: Floats

    def transformed(self, matrix: Floats) -> "Gaussian":
        return Gaussian(self.mean @ matrix.T, matrix @ self.covariance @ matrix.T)

    def update(self, information: Floats, vector: Floats) -> "Gaussian":
        """By data whose log-likelihood is vector · x − x · information · x / 2, in the first variables x.

        The covariance may be singular.
        """
        after = Gaussian(np.empty_like(self.mean), np.empty_like(self.covariance))
        for some in in_blocks(self.mean):
            block = Gaussian(self.mean[some], self.covariance[some])._update(information[some], vector[some])
            after.mean[some], after.covariance[some] = block.mean, block.covariance
        return after

    def _update(self, information: Floats, vector: Floats) -> "Gaussian":
        seen = vector.shape[-1]
        mean, near, far = self.mean, self.covariance[..., :seen, :], self.covariance[..., seen:, :]
        gain = np.linalg.solve(np.eye(seen) + near[..., :seen] @ information, near)
        covariance = np.empty_like(self.covariance)
        covariance[..., :seen, :], covariance[..., seen:, :seen] = gain, gain[..., seen:].swapaxes(-1, -2)
        covariance[..., seen:, seen:] = far[..., seen:] - far[..., :seen] @ (information @ gain[..., seen:])
        covariance += covariance.swapaxes(-1, -2).copy()
        covariance /= 2
        return Gaussian(mean + apply(covariance[..., :seen], vector - apply(information, mean[..., :seen])), covariance)

    def along(self, directions: Floats) -> Normal:
        """Along each row of `directions`."""
        used = np.flatnonzero(directions.reshape(-1, directions.shape[-1]).any(axis=0))
        directions, covariance = directions[..., used], self.covariance[..., used[:, None], used]
        variance = ((directions @ covariance) * directions).sum(axis=-1)
        return Normal(apply(directions, self.mean[..., used]), np.sqrt(np.maximum(variance, 1e-12)))


@dataclass(frozen=True)
class StateLayout:
    """In order: the terms, which a night observes; the rates of those that have one; the baselines of the sudden ones.

    A baseline follows all slow change, so a value less its baseline is the sum of its steps.
    """

    spans: int  # and as many sensors

    @cached_property
    def of(self) -> dict[str, Ints]:
        """Each term's variables, along the loop."""
        ends = np.cumsum([self._count(term) for term in TERMS.values()])
        return dict(zip(TERMS, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    @cached_property
    def observed(self) -> int:
        return len(self.each(lambda term: 0))

    @cached_property
    def moving(self) -> int:
        return int(self.each(lambda term: term.rate > 0).sum())

    @cached_property
    def sudden(self) -> int:
        return int(self.each(lambda term: term.sudden).sum())

    @property
    def size(self) -> int:
        return self.observed + self.moving + self.sudden

    def term_of(self, index: int) -> str:
        return next(name for name, variables in self.of.items() if index <= variables[-1])

    def rate(self, index: Ints) -> Ints:
        return index + self.observed

    def baseline(self, index: Ints) -> Ints:
        """A term that never changes suddenly is its own."""
        return np.where(index < self.sudden, index + self.observed + self.moving, index)

    def values(self, weights: Mapping[str, float]) -> Floats:
        """For each place along the loop, the direction of the weighted sum of these terms."""
        return np.asarray(sum(weight * np.eye(self.size)[self.of[name]] for name, weight in weights.items()))

    def steps(self, weights: Mapping[str, float]) -> Floats:
        """Likewise, of their sudden steps."""
        baselines = (weight * np.eye(self.size)[self.baseline(self.of[name])] for name, weight in weights.items())
        return self.values(weights) - sum(baselines)

    def each(self, value: Callable[[Term], float]) -> Floats:
        return np.repeat([value(term) for term in TERMS.values()], [self._count(term) for term in TERMS.values()])

    def prior(self) -> Floats:
        return self._covariance(self.each(lambda term: term.sigma), self.each(lambda term: term.rate))

    def process_noise(self, days: float) -> Floats:
        return days * self._covariance(self.each(lambda t: t.process_noise), self.each(lambda t: t.rate_noise))

    def transition(self, days: float) -> Floats:
        moving, matrix = np.arange(self.moving), np.eye(self.size)
        matrix[moving, self.rate(moving)] = matrix[self.baseline(moving), self.rate(moving)] = days
        return matrix

    def predict(self, state: Gaussian, days: float) -> Gaussian:
        """A copy of `state.transformed(self.transition(days))`, for less work. It adds no process noise."""
        mean, covariance = state.mean.copy(), state.covariance.copy()
        rates, baselines = (slice(start, start + self.moving) for start in (self.observed, self.observed + self.moving))
        for values in (mean, covariance, covariance.swapaxes(-1, -2)):
            values[..., : self.moving] += days * values[..., rates]
            values[..., baselines] += days * values[..., rates]
        return Gaussian(mean, covariance)

    def _count(self, term: Term) -> int:
        return self.spans if term.of in ("span", "sensor") else 1

    def _covariance(self, sigmas: Floats, rate_sigmas: Floats) -> Floats:
        sudden = np.arange(self.sudden)
        covariance = np.diag(np.concatenate([sigmas, rate_sigmas[: self.moving], sigmas[sudden]]) ** 2)
        covariance[sudden, self.baseline(sudden)] = covariance[self.baseline(sudden), sudden] = sigmas[sudden] ** 2
        return covariance


@cache
def layout_of(spans: int) -> StateLayout:
    return StateLayout(spans)


def in_blocks(mean: Floats) -> list[slice]:
    """A few loops at a time stay in the processor's cache."""
    return (
        [slice(at, at + LOOPS_A_BLOCK) for at in range(0, len(mean), LOOPS_A_BLOCK)] if mean.ndim > 1 else [slice(None)]
    )


def apply(matrix: Floats, vector: Floats) -> Floats:
    return np.asarray((matrix @ vector[..., None])[..., 0])
