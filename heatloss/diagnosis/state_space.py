"""The state-space model of one loop: its state vector, its Kalman filter and its observation equation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np

from heatloss.diagnosis.conditions import Conditions
from heatloss.diagnosis.intact import REFERENCE_FLUID_C, REFERENCE_LIFT_K
from heatloss.night.balance import REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S
from heatloss.origin import Assumed
from tof.arrays import Floats, Ints

# The observation equation, term by term. For the same fluid as it passes the two ends of a span:
#
#     drop = level · intact drop + Σ span terms + Σ upstream sensor's terms − Σ downstream sensor's terms + noise
#
# A sensor's error moves its two spans in opposite directions, and a failed receiver moves one. Each term has one state
# variable for every sensor, span or header, and an effect in K for one unit of it. To add a term, add it here.

REFERENCE_FLOW_KG_S, REFERENCE_RATE_W_K = 2.0, 4100.0
FILM_POWER = 0.6  # forced convection across a cylinder grows so with the speed (Hilpert)
BARE_IN_WIND, GAS_IN_WIND = 0.6, 0.1  # the shares of their excess that go with that, by the receiver model
Owner = Literal["sensor", "span", "header"]


@dataclass(frozen=True)
class _Term:
    """`sigma` is the smoother's prior. It is wide, so that a pre-existing fault is never mistaken for a change."""

    of: Owner
    effect: Callable[[Conditions], Floats]
    sigma: Assumed
    process_noise: Assumed  # what ordinary ageing may do in a day, at random
    rate: Assumed = 0.0  # and steadily, a day
    rate_noise: Assumed = 0.0
    sudden: bool = False  # it may have change points


def _constant(now: Conditions) -> Floats:
    """In K: an offset, as at 0 °C."""
    return np.ones_like(now.fluid_c)


def _gain(now: Conditions) -> Floats:
    """In K for 100 °C; class A allows 0.2."""
    return now.fluid_c / 100


def _lag(now: Conditions) -> Floats:
    """In s: its thermowell, and late polling."""
    return -now.warming_k_s


def _stem(now: Conditions) -> Floats:
    """In K at reference conditions: its stem conducts to the air, against the oil's film."""
    return np.asarray(-now.lift_k / REFERENCE_LIFT_K * (now.flow_kg_s / REFERENCE_FLOW_KG_S) ** -FILM_POWER)


def _stem_as_loss(now: Conditions) -> Floats:
    """In K: that law is assumed, so some of the stem's error may have the very shape of a loss."""
    return -_gas(now) * REFERENCE_RATE_W_K / 1000


def _stem_as_bare(now: Conditions) -> Floats:
    """In K: or of a tube without glass."""
    return -_bare(now) * REFERENCE_RATE_W_K / 1000


def _stem_in_wind(now: Conditions) -> Floats:
    """In K: how much the wind adds to it."""
    return np.asarray(_stem(now) * (wind_film(now.wind_m_s) - 1))


def _stem_in_gale(now: Conditions) -> Floats:
    """In K: likewise, if it grows in step with the wind's speed."""
    return np.asarray(_stem(now) * (now.wind_m_s / REFERENCE_WIND_M_S - wind_film(now.wind_m_s)))


def _transmitter(now: Conditions) -> Floats:
    """In K for 10 K of air around its electronics."""
    return (now.air_c - REFERENCE_AMBIENT_C) / 10 * np.ones_like(now.fluid_c)


def _unrecorded(now: Conditions) -> Floats:
    """In K: weather that had to be inferred leaves errors, and they go with the hour, as the oil's temperature does."""
    return np.square((now.fluid_c - REFERENCE_FLUID_C) / 40) * float(not now.weather_recorded)


def _gas(now: Conditions) -> Floats:
    """In kW at reference conditions: air or hydrogen in the annulus. Fittings lose in much the same way."""
    return 1000 * now.shapes.gas / now.rate_w_k


def _bare(now: Conditions) -> Floats:
    """In kW at reference conditions: steel without glass, which follows the wind."""
    return 1000 * now.shapes.bare / now.rate_w_k


def _coating(now: Conditions) -> Floats:
    """In kW at reference conditions: radiation, which grows far faster with the temperature than conduction does."""
    return 1000 * now.shapes.coating / now.rate_w_k


def _release(now: Conditions) -> Floats:
    """In kW at 245 °C, and none at reference conditions: hydrogen that a getter still gives off in the first warm hour.

    The law is assumed. Hot hours measure hydrogen by themselves, and molten salt gives none off.
    """
    released = np.expm1((now.fluid_c.clip(REFERENCE_FLUID_C, 265) - REFERENCE_FLUID_C) / 25) / 5
    return np.asarray(_gas(now) * released * (now.fluid_c < 310) * now.intact.field.fluid.is_oil)


def _soaking(now: Conditions) -> Floats:
    """A share of what rain adds in the typical span: some insulation takes in water at every rain, and some never."""
    return now.wet_w_m_k * now.intact.lagged_m[:, None] * now.lift_k / now.rate_w_k


def _header_loss(now: Conditions) -> Floats:
    """In K at reference conditions: what the oil loses on its way to the loop. The loop's own flow plays no part."""
    return now.lift_k / REFERENCE_LIFT_K * REFERENCE_FLOW_KG_S / now.header_flow_kg_s


def _header_delay(now: Conditions) -> Floats:
    """In s at the reference flow."""
    return now.warming_k_s * REFERENCE_FLOW_KG_S / now.header_flow_kg_s


# In this order: those with a rate, then the other sudden ones, then the rest.
TERMS = {
    "offset": _Term("sensor", _constant, 1.5, 0.006, rate=2e-3, rate_noise=2e-4, sudden=True),
    "gas": _Term("span", _gas, 6.0, 0.003, rate=3e-3, rate_noise=3e-4, sudden=True),
    "bare": _Term("span", _bare, 4.0, 0.001, sudden=True),
    "gain": _Term("sensor", _gain, 0.4, 0.001, sudden=True),
    "header_offset": _Term("header", _constant, 1.0, 0.006, sudden=True),
    "stem": _Term("sensor", _stem, 1.0, 0.001, sudden=True),
    "transmitter": _Term("sensor", _transmitter, 0.15, 0.001, sudden=True),
    "coating": _Term("span", _coating, 2.0, 0.002),
    "release": _Term("span", _release, 5.0, 0.005),
    "stem_in_wind": _Term("sensor", _stem_in_wind, 0.4, 0.001),
    "stem_in_gale": _Term("sensor", _stem_in_gale, 0.3, 0.0),
    "stem_as_loss": _Term("sensor", _stem_as_loss, 0.5, 0.0),
    "stem_as_bare": _Term("sensor", _stem_as_bare, 0.5, 0.0),
    "header_loss": _Term("header", _header_loss, 3.0, 0.002),
    "lag": _Term("sensor", _lag, 20.0, 0.1),
    "unrecorded": _Term("sensor", _unrecorded, 0.06, 0.001),
    "soaking": _Term("span", _soaking, 2.0, 0.01),
    "header_delay": _Term("header", _header_delay, 300.0, 0.5),
}
# What a span's terms add to its excess loss. Between the rows a failed tube has less wind than the mast, so it shows
# less than it would at reference conditions. The factors are for half the mast's wind, which is assumed.
EXCESS = {"gas": 1.08, "bare": 1.27, "coating": 1.0}
# And a sensor's terms to its error at reference conditions.
CALIBRATION = {"offset": 1.0, "gain": REFERENCE_FLUID_C / 100}
READING = CALIBRATION | {"stem": -1.0, "stem_as_loss": -1.0, "stem_as_bare": -1.0}


def design_matrix(now: Conditions) -> Floats:
    """The drop of each span in K for one unit of each state variable: (loops, windows, spans, variables)."""
    from_header = now.intact.from_header
    spans = now.fluid_c.shape[2]
    own_sensor = ~np.outer(now.intact.field.from_header, np.arange(spans) == 0)
    pattern: dict[str, Floats] = {
        "span": np.eye(spans),
        "sensor": across(spans) * own_sensor[:, None, None],
        "header": from_header[:, None, :, None].astype(float),
    }
    return np.concatenate([pattern[t.of] * np.nan_to_num(t.effect(now))[..., None] for t in TERMS.values()], axis=3)


def across(sensors: int) -> Floats:
    """From the sensors' errors to the spans' drops."""
    return np.eye(sensors, k=-1) - np.eye(sensors)


def wind_film(wind_m_s: Floats) -> Floats:
    """The wind's cooling, over that at reference conditions."""
    return np.asarray((wind_m_s / REFERENCE_WIND_M_S) ** FILM_POWER)


# A loop's state vector, and the two steps of the Kalman filter: predict and update.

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
        seen = vector.shape[-1]
        mean = self.mean
        near = self.covariance[..., :seen, :]
        far = self.covariance[..., seen:, :]
        gain = np.linalg.solve(np.eye(seen) + near[..., :seen] @ information, near)
        covariance = np.empty_like(self.covariance)
        covariance[..., :seen, :], covariance[..., seen:, :seen] = gain, gain[..., seen:].swapaxes(-1, -2)
        covariance[..., seen:, seen:] = far[..., seen:] - far[..., :seen] @ (information @ gain[..., seen:])
        covariance += covariance.swapaxes(-1, -2).copy()
        covariance /= 2
        return Gaussian(mean + apply(covariance[..., :seen], vector - apply(information, mean[..., :seen])), covariance)

    def update_by_rows(self, root: Floats, vector: Floats) -> "Gaussian":
        """The same for the information rootᵀ · root. It is less work where `root` has fewer rows than columns."""
        seen = vector.shape[-1]
        across_rows = root @ self.covariance[..., :seen, :]
        of_rows = np.eye(root.shape[-2]) + across_rows[..., :seen] @ root.swapaxes(-1, -2)
        explained = np.linalg.inv(np.linalg.cholesky(of_rows)) @ across_rows
        covariance = self.covariance - explained.swapaxes(-1, -2) @ explained
        score = vector - apply(root.swapaxes(-1, -2), apply(root, self.mean[..., :seen]))
        return Gaussian(self.mean + apply(covariance[..., :seen], score), covariance)

    def along(self, directions: Floats) -> Normal:
        """Along each row of `directions`."""
        used = np.flatnonzero(directions.reshape(-1, directions.shape[-1]).any(axis=0))
        directions = directions[..., used]
        covariance = self.covariance[..., used[:, None], used]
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

    def each(self, value: Callable[[_Term], float]) -> Floats:
        return np.repeat([value(term) for term in TERMS.values()], [self._count(term) for term in TERMS.values()])

    def prior(self) -> Floats:
        return self._covariance(self.each(lambda term: term.sigma), self.each(lambda term: term.rate))

    def process_noise(self, days: float) -> Floats:
        return days * self._covariance(self.each(lambda t: t.process_noise), self.each(lambda t: t.rate_noise))

    def transition(self, days: float) -> Floats:
        moving = np.arange(self.moving)
        matrix = np.eye(self.size)
        matrix[moving, self.rate(moving)] = matrix[self.baseline(moving), self.rate(moving)] = days
        return matrix

    def predict(self, state: Gaussian, days: float) -> Gaussian:
        """A copy of `state.transformed(self.transition(days))`, for less work. It adds no process noise."""
        mean = state.mean.copy()
        covariance = state.covariance.copy()
        rates, baselines = (slice(start, start + self.moving) for start in (self.observed, self.observed + self.moving))
        for values in (mean, covariance, covariance.swapaxes(-1, -2)):
            values[..., : self.moving] += days * values[..., rates]
            values[..., baselines] += days * values[..., rates]
        return Gaussian(mean, covariance)

    def _count(self, term: _Term) -> int:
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
