"""Estimates the scale of each variance component from a night's innovations, by maximum marginal likelihood.

This is the only way in which the noise adapts. It uses MacKay's fixed point, with the earlier nights as the prior.
"""

from dataclasses import dataclass, replace

import numpy as np

from heatloss.diagnosis.model.noise import Component, covariance
from heatloss.diagnosis.model.state import apply
from heatloss.origin import Assumed, Tuned
from tof.arrays import Floats


@dataclass(frozen=True)
class Constants:
    first_scale: Tuned = 1.8  # of what lasts a night: the first has no past to show how noisy it was
    least_nightly: Tuned = 0.25
    least_hourly: Tuned = 0.6  # neighbouring hours err alike, which makes their noise seem smaller than it counts
    prior_values: Tuned = 4.0  # the earlier nights weigh as much as this many values of tonight
    memory: Tuned = 0.75  # of the usual scale, from one night to the next
    outlier_sigmas: Tuned = 4.0  # a value beyond this may be a new fault, and does not count as noise
    hour_sigmas: Assumed = 3.0  # one hour of one span beyond this gets the variance that its miss shows
    prior_nights: Assumed = 2.0  # likewise, nights of one span or loop
    own_memory: Assumed = 0.98
    lasting: Tuned = 0.4  # the share of a night's noise from insulation and wind that outlasts it
    wet_from: Assumed = 1.3  # times the insulation's noise in a dry night,
    dry_rise: Assumed = 1.03  # which may rise by this factor a night
    soaking: Tuned = 4.0  # rain soaks a few spans this many times more than the rest,
    prior_wet_nights: Assumed = 3.0  # until wet nights have shown which
    iterations: Assumed = 8
    settled: Assumed = 0.15  # the largest change of a scale, at which they stop
    most_drops: Assumed = 5000  # that are looked at; a large field is sampled


C = Constants()
# Components whose size is learnt for each span or loop, and those that follow them.
OWN_SIZE = {"insulation": "insulation", "insulation by hour": "insulation", "edge": "edge"}
# Sensors that have all moved were calibrated, and losses that have all gone were repaired. That is the search's to
# find, and would pass for noise for ever.
LARGEST_SCALE: dict[str, Assumed] = {"sensor by night": 5.0, "excess by night": 1.5}


@dataclass(frozen=True)
class _Weights:
    """The innovations' precision, and what every component needs of it."""

    precision: Floats
    hourly: Floats  # its blocks along the diagonal, (loops, windows, spans, spans)
    weighted: Floats  # the innovations times it, (loops, windows, spans)

    @classmethod
    def of(cls, precision: Floats, innovation_k: Floats, spans: int) -> "_Weights":
        loops, windows = len(precision), precision.shape[1] // spans
        hourly = np.einsum("lwawb->lwab", precision.reshape(loops, windows, spans, windows, spans)).copy()
        return cls(precision, hourly, apply(precision, innovation_k).reshape(loops, windows, spans))


class NoiseScales:
    """A night may be noisier than usual, as after rain, but is never taken to be quieter."""

    def __init__(self, loops: int, spans: int) -> None:
        self.usual: dict[str, float] = {}
        self._dry, self._wet_nights = np.inf, 0.0  # the scale of the insulation in a dry night
        self._seen = {"insulation": np.zeros((loops, spans)), "edge": np.zeros((loops, 1))}
        self._due = {name: seen.copy() for name, seen in self._seen.items()}

    def with_own_size(self, name: str, part: Component) -> Component:
        """Rain soaks some spans' insulation more than others', and the wind reaches some rows more."""
        if name not in OWN_SIZE:
            return part
        return replace(part, size_k=part.size_k * np.sqrt(self._own_variance(OWN_SIZE[name]))[:, None])

    def _own_variance(self, name: str) -> Floats:
        return (C.prior_nights + self._seen[name]) / (C.prior_nights + self._due[name])

    def note_own_sizes(
        self, parts: dict[str, Component], scales: dict[str, float], precision: Floats, innovation_k: Floats
    ) -> None:
        """The same fixed point, for each span or loop over the nights. A new fault counts only up to a limit."""
        for name in self._seen:
            weights = _Weights.of(precision, innovation_k, parts[name].size_k.shape[2])
            score2, due = (values[:, 0] * scales[name] ** 2 for values in _scores(parts[name], weights))
            seen = np.minimum(score2, C.hour_sigmas**2 * due) * self._own_variance(name)
            self._seen[name], self._due[name] = (
                C.own_memory * self._seen[name] + seen,
                C.own_memory * self._due[name] + due,
            )

    def wetting_k(self, parts: dict[str, Component], scales: dict[str, float], gauged: float) -> Floats:
        """What of tonight's noise may last for nights: a part of the usual, and all that rain has added.

        `gauged` is the rain gauge's reading as a scale of the insulation. The term `soaking` takes that much out of the
        noise, but its prior has no long tail.
        """
        insulation_k, edge_k = (scales[name] * parts[name].size_k for name in ("insulation", "edge"))
        self._dry = min(self._dry * C.dry_rise, scales["insulation"])
        in_noise, in_gauge = (max(scale - C.wet_from * self._dry, 0) for scale in (scales["insulation"], gauged))
        tail = C.soaking / (1 + self._wet_nights / C.prior_wet_nights)
        self._wet_nights += max(in_noise / scales["insulation"], in_gauge / (1 + in_gauge))
        rain_k = max((1 + tail) * in_noise, tail * in_gauge) * parts["insulation"].size_k
        return np.asarray(np.hypot(C.lasting * np.hypot(insulation_k, edge_k), rain_k))

    def estimate(self, parts: dict[str, Component], known: Floats, innovation_k: Floats) -> Floats:
        """Tonight's scales. `known` is the rest of the innovations' covariance: the state's, and the fixed noise."""
        some = slice(None, None, int(innovation_k.size // C.most_drops) + 1)
        sampled = [part.of(some) for part in parts.values()]
        scales = usual = np.array([self.usual.get(name, C.first_scale**part.nightly) for name, part in parts.items()])
        for _ in range(int(C.iterations)):
            precision = np.linalg.inv(known[some] + covariance(sampled, scales))
            weights = _Weights.of(precision, innovation_k[some], sampled[0].size_k.shape[2])
            seen, due = np.array([_scatter(part, weights) for part in sampled]).T * scales**2
            before, scales = scales, np.sqrt((C.prior_values * usual**2 + scales**2 * seen) / (C.prior_values + due))
            if np.abs(np.log(scales / before)).max() < C.settled:
                break
        scales = np.minimum(scales, [LARGEST_SCALE.get(name, np.inf) for name in parts])
        later = np.maximum(
            usual**C.memory * scales ** (1 - C.memory),
            [C.least_nightly if part.nightly else C.least_hourly for part in parts.values()],
        )
        self.usual = dict(zip(parts, later.tolist(), strict=True))
        return np.asarray(np.maximum(scales, later))


def outlier_variance_k2(precision: Floats, innovation_k: Floats) -> Floats:
    """What to add for each drop that the loop's other drops do not explain, so that it counts for little."""
    alone = np.diagonal(precision, axis1=1, axis2=2)
    score2 = apply(precision, innovation_k) ** 2 / alone
    return np.asarray(np.where(score2 > C.hour_sigmas**2, (score2 - 1) / alone, 0))


def _scatter(part: Component, weights: _Weights) -> tuple[float, float]:
    """Over a component's random values: the sum of their squared scores, and what that sum should be."""
    score2, due = _scores(part, weights)
    counted = score2 <= C.outlier_sigmas**2 * due
    return float(score2[counted].sum()), float(due[counted].sum())


def _scores(part: Component, weights: _Weights) -> tuple[Floats, Floats]:
    effect, weighted, blocks = part.effect_k, weights.weighted, weights.hourly
    if part.nightly:
        effect = effect.reshape(len(effect), 1, -1, effect.shape[3])
        weighted, blocks = weighted.reshape(len(effect), 1, -1), weights.precision[:, None]
    return np.einsum("lwsv,lws->lwv", effect, weighted) ** 2, np.einsum("lwsv,lwsv->lwv", blocks @ effect, effect)
