"""Where each unknown of a loop sits in a vector, and a Gaussian belief about it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatloss.diagnosis.model.terms import TERMS, Term
from tof.arrays import Floats, Ints


@dataclass(frozen=True)
class Unknowns:
    """In order: the terms, which are what a night sees; the rates of those that have one; and the baselines of the
    weighed sudden ones. A baseline follows all slow change, so a value less its baseline is the sum of its steps.
    """

    sensors: int  # the header included

    @property
    def spans(self) -> int:
        return self.sensors - 1

    @cached_property
    def of(self) -> dict[str, Ints]:
        """Each term's places, along the loop."""
        ends = np.cumsum([self._count(term) for term in TERMS.values()])
        return dict(zip(TERMS, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    @cached_property
    def seen(self) -> int:
        return self._how_many(lambda term: True)

    @cached_property
    def moving(self) -> int:
        return self._how_many(lambda term: term.rate > 0)

    @cached_property
    def based(self) -> int:
        return self._how_many(lambda term: term.sudden and term.weighed)

    @cached_property
    def sudden(self) -> int:
        return self._how_many(lambda term: term.sudden)

    @property
    def size(self) -> int:
        return self.seen + self.moving + self.based

    def rate(self, index: Ints) -> Ints:
        return index + self.seen

    def baseline(self, index: Ints) -> Ints:
        """A term that never changes suddenly is its own."""
        return np.where(index < self.based, index + self.seen + self.moving, index)

    def rows(self, *terms: str) -> Floats:
        """For each place, the direction of the sum of these terms."""
        return np.asarray(sum(np.eye(self.size)[self.of[name]] for name in terms))

    def steps(self, *terms: str) -> Floats:
        """Likewise, of their sudden steps."""
        return self.rows(*terms) - sum(np.eye(self.size)[self.baseline(self.of[name])] for name in terms)

    def each(self, value: Callable[[Term], float]) -> Floats:
        return np.repeat([value(term) for term in TERMS.values()], [self._count(term) for term in TERMS.values()])

    def prior(self) -> Floats:
        return self._covariance(self.each(lambda term: term.sigma), self.each(lambda term: term.rate))

    def walk(self, days: float, restlessness: float) -> Floats:
        """`restlessness` is how much more this field's sensors wander than the least assumed."""
        times = self.each(lambda term: restlessness if term.of == "sensor" and term.sudden else 1.0)
        walk, rate_walk = self.each(lambda term: term.walk), self.each(lambda term: term.rate_walk)
        return days * self._covariance(times * walk, times * rate_walk)

    def after(self, days: float) -> Floats:
        """The matrix that carries the unknowns forward in time."""
        moving, matrix = np.arange(self.moving), np.eye(self.size)
        matrix[moving, self.rate(moving)] = matrix[self.baseline(moving), self.rate(moving)] = days
        return matrix

    def forward(self, belief: "Belief", days: float) -> "Belief":
        """A copy of `belief.moved(self.after(days))`, for less work."""
        mean, covariance = belief.mean.copy(), belief.covariance.copy()
        rates, baselines = (slice(start, start + self.moving) for start in (self.seen, self.seen + self.moving))
        for values in (mean, covariance, covariance.swapaxes(-1, -2)):
            values[..., : self.moving] += days * values[..., rates]
            values[..., baselines] += days * values[..., rates]
        return Belief(mean, covariance)

    def _count(self, term: Term) -> int:
        return self.sensors if term.of == "sensor" else self.spans

    def _how_many(self, counts: Callable[[Term], bool]) -> int:
        return sum(self._count(term) for term in TERMS.values() if counts(term))

    def _covariance(self, sigmas: Floats, rate_sigmas: Floats) -> Floats:
        based = np.arange(self.based)
        covariance = np.diag(np.concatenate([sigmas, rate_sigmas[: self.moving], sigmas[based]]) ** 2)
        covariance[based, self.baseline(based)] = covariance[self.baseline(based), based] = sigmas[based] ** 2
        return covariance


@dataclass(frozen=True)
class Normal:
    """Estimates and their standard deviations."""

    mean: Floats
    sigma: Floats


@dataclass
class Belief:
    """A Gaussian for each loop."""

    mean: Floats
    covariance: Floats

    def moved(self, matrix: Floats) -> "Belief":
        return Belief(self.mean @ matrix.T, matrix @ self.covariance @ matrix.T)

    def updated(self, information: Floats, pull: Floats) -> "Belief":
        """After data whose log-likelihood is pull · z − z · information · z / 2, in the first unknowns z.

        The covariance may be singular.
        """
        seen = pull.shape[-1]
        mean, near, far = self.mean, self.covariance[..., :seen, :], self.covariance[..., seen:, :]
        gain = np.linalg.solve(np.eye(seen) + near[..., :seen] @ information, near)
        covariance = np.empty_like(self.covariance)
        covariance[..., :seen, :], covariance[..., seen:, :seen] = gain, gain[..., seen:].swapaxes(-1, -2)
        covariance[..., seen:, seen:] = far[..., seen:] - far[..., :seen] @ (information @ gain[..., seen:])
        covariance += covariance.swapaxes(-1, -2).copy()
        covariance /= 2
        return Belief(mean + apply(covariance[..., :seen], pull - apply(information, mean[..., :seen])), covariance)

    def along(self, directions: Floats) -> Normal:
        """Along each row of `directions`."""
        used = np.flatnonzero(directions.reshape(-1, directions.shape[-1]).any(axis=0))
        whole = len(used) == directions.shape[-1]
        directions, covariance = (
            directions[..., used],
            self.covariance if whole else self.covariance[..., used[:, None], used],
        )
        variance = ((directions @ covariance) * directions).sum(axis=-1)
        return Normal(apply(directions, self.mean[..., used]), np.sqrt(np.maximum(variance, 1e-12)))


def apply(matrix: Floats, vector: Floats) -> Floats:
    return np.asarray((matrix @ vector[..., None])[..., 0])
