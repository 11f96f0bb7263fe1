"""The observation noise: its components, and the estimate of their scales."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from heatloss.diagnosis.conditions import Conditions, Drops
from heatloss.diagnosis.state_space import across, apply, wind_film
from heatloss.night.balance import WINDOW_S
from heatloss.night.measurement import Measurement
from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats, median

# The observation noise: what differs from night to night or hour to hour, and says nothing of a lasting state.
#
# It is a sum of variance components. Each has a shape, and a scale that `noise_scales` estimates from the innovations.

NoisePattern = Literal["span", "sensor", "loop"]


@dataclass(frozen=True)
class _NoiseConstants:
    """Standard deviations at a scale of one. Where no unit is named, they are shares of the drop in question."""

    sensor_night_k: Assumed = 0.01
    sensor_hour_k: Assumed = 0.006
    stem_night: Assumed = 0.15  # of what the wind does to a sensor, whose wind is not the mast's
    lag_night_s: Assumed = 0.7
    intact_night: Assumed = 0.007  # local wind
    loop_hour: Assumed = 0.003  # a flow that wavers; mirrors being washed
    least_flow: Assumed = 0.003
    insulation_w_m_k: Assumed = 0.05  # rain soaks it for a night or two
    wet_night: Assumed = 0.3  # a joint takes in more or less of each rain
    insulation_hour: Assumed = 0.15  # of that, as it dries
    header_k: Assumed = 0.01
    header_share: Assumed = 0.02  # of the header's own drop
    closed_beyond_k: Assumed = 0.4  # if all loops further along the header were closed, which slows its oil
    gas_night: Assumed = 0.04  # a failed tube's wind is not the mast's
    bare_night: Assumed = 0.15
    unexpected_night: Assumed = 0.1  # of an innovation, which may be a new fault of either kind
    excess_hour: Assumed = 0.03
    edge_intact: Assumed = 0.015  # the end of a row is windward or in the lee
    inner_row: Assumed = 0.3  # of that, until a loop's own nights show how exposed it is
    edge_gas: Assumed = 0.05
    edge_bare: Assumed = 0.4
    usual_pace: Assumed = 0.15  # the loops of a balanced field lie this close to the median flow
    unused_sensor_k: Assumed = 30.0


NOISE = _NoiseConstants()


@dataclass(frozen=True)
class NoiseComponent:
    """One source of noise. It takes one random value for each span, sensor or loop, anew each night or each hour."""

    pattern: NoisePattern
    nightly: bool
    size_k: Floats  # (loops, windows, spans): its effect on each drop
    weight: Floats | None = None  # (loops, sensors): for a noise that differs from sensor to sensor

    @cached_property
    def effect_k(self) -> Floats:
        """Of each of its random values: (loops, windows, spans, values)."""
        spans = self.size_k.shape[2]
        pattern = {"span": np.eye(spans), "sensor": across(spans), "loop": np.ones((spans, 1))}[self.pattern]
        return self.size_k[..., None] * (pattern if self.weight is None else pattern * self.weight[:, None, None, :])

    def of(self, loops: slice) -> "NoiseComponent":
        return replace(self, size_k=self.size_k[loops], weight=None if self.weight is None else self.weight[loops])


@dataclass(frozen=True)
class Expected:
    """The parts of each drop in K, (loops, windows, spans), by the state before the night."""

    intact: Floats
    gas: Floats
    bare: Floats
    wet: Floats
    header: Floats
    unexpected: Floats  # the night's mean innovation
    stem_in_wind: Floats  # (loops, sensors): in K, how far the wind moves each sensor


def components(now: Conditions, measured: Measurement, expected: Expected) -> dict[str, NoiseComponent]:
    """Those whose scale is estimated."""
    intact = now.intact
    balance = measured.balance
    ones = np.ones_like(now.fluid_c)
    averaging = np.sqrt(WINDOW_S / np.maximum(balance.duration_s, 60))[..., None]
    stored_k = now.transit_s * now.warming_k_s
    gas_k = np.abs(expected.gas)
    bare_k = np.abs(expected.bare)
    flow_sigma = np.fmax(measured.own_flow_sigma / 2, NOISE.least_flow)[:, None, None]
    insulation_k = NOISE.insulation_w_m_k * intact.insulated_m[:, None] * now.lift_k / now.rate_w_k
    header_k = intact.from_header[:, None] * np.hypot(NOISE.header_k, NOISE.header_share * expected.header)
    unsteady_k_s = np.abs(now.warming_k_s - median(now.warming_k_s, axis=1)[:, None])
    edge_k = (NOISE.edge_intact * expected.intact + NOISE.edge_gas * gas_k + insulation_k / 2) * wind_film(now.wind_m_s)
    edge_k += NOISE.edge_bare * bare_k
    return {
        "sensor by night": NoiseComponent("sensor", True, NOISE.sensor_night_k * ones),
        "sensor by hour": NoiseComponent(
            "sensor", False, np.hypot(balance.sensor_noise_k[..., None], NOISE.sensor_hour_k * averaging) * ones
        ),
        "stem by night": NoiseComponent(
            "sensor", True, NOISE.stem_night * wind_film(now.wind_m_s) * ones, expected.stem_in_wind
        ),
        "lag by night": NoiseComponent("sensor", True, NOISE.lag_night_s * now.warming_k_s),
        "intact by night": NoiseComponent("span", True, NOISE.intact_night * expected.intact),
        "flow": NoiseComponent("loop", True, flow_sigma * (expected.intact + gas_k + bare_k + stored_k)),
        "loop by hour": NoiseComponent("loop", False, NOISE.loop_hour * (expected.intact + gas_k + 3 * bare_k)),
        "insulation": NoiseComponent("span", True, insulation_k),
        "insulation by hour": NoiseComponent("span", False, NOISE.insulation_hour * insulation_k),
        "header by hour": NoiseComponent("span", False, header_k * averaging * (1 + 300 * unsteady_k_s)),
        "excess by night": NoiseComponent("span", True, np.hypot(NOISE.gas_night * gas_k, NOISE.bare_night * bare_k)),
        "excess by hour": NoiseComponent("span", False, NOISE.excess_hour * (gas_k + bare_k)),
        "edge": NoiseComponent("loop", True, np.where(intact.at_edge, 1, NOISE.inner_row)[:, None, None] * edge_k),
    }


def fixed_covariance(now: Conditions, measured: Measurement, drops: Drops, expected: Expected, valid: Bools) -> Floats:
    """Of the noise whose size the night itself has measured. A drop that is not `valid` gets a variance of one."""
    intact = now.intact
    spans = valid.shape[2]
    scatter_k = np.pad(measured.balance.span_noise_k, ((0, 0), (0, 0), (1, 0)), mode="edge")
    # An error of the flow's course drops out with the level, but less so in a much slower loop.
    off_pace = np.maximum(np.abs(now.header_flow_kg_s / now.flow_kg_s - 1) - NOISE.usual_pace, 0)
    moved_k = expected.intact + now.transit_s * np.abs(now.warming_k_s)
    unexpected_k = NOISE.unexpected_night * expected.unexpected
    parts = [
        NoiseComponent("span", False, np.hypot(np.nan_to_num(scatter_k), unexpected_k / 3)),
        NoiseComponent("span", False, off_pace * measured.shared_flow_sigma[:, None, None] * moved_k),
        NoiseComponent("span", True, np.hypot(unexpected_k, NOISE.wet_night * expected.wet)),
        NoiseComponent(
            "span", True, NOISE.closed_beyond_k * (_closed_beyond(now)[:, None] * intact.from_header)[:, None]
        ),
    ]
    total = covariance([within(part, valid) for part in parts], np.ones(len(parts)))
    unused = across(spans) * (NOISE.unused_sensor_k * ~drops.ends_at_sensor)[:, :, None, :] * valid[..., None]
    _add_hourly(total, unused @ unused.swapaxes(2, 3) + np.eye(spans) * ~valid[..., None])
    return total


def within(component: NoiseComponent, valid: Bools) -> NoiseComponent:
    return replace(component, size_k=np.where(valid, np.nan_to_num(component.size_k), 0))


def covariance(parts: list[NoiseComponent], scales: Floats) -> Floats:
    """Of each loop's drops, (loops, windows · spans, windows · spans)."""
    loops, windows, spans = parts[0].size_k.shape
    effects = {True: list[Floats](), False: list[Floats]()}
    for part, scale in zip(parts, scales, strict=True):
        effects[part.nightly].append(scale * part.effect_k)
    nightly = np.concatenate(effects[True], axis=3).reshape(loops, windows * spans, -1)
    hourly = np.concatenate(effects[False], axis=3)
    total = nightly @ nightly.swapaxes(1, 2)
    _add_hourly(total, hourly @ hourly.swapaxes(2, 3))
    return np.asarray(total)


def _add_hourly(total: Floats, blocks: Floats) -> None:
    loops, windows, spans, _ = blocks.shape
    total.reshape(loops, windows, spans, windows, spans)[:, range(windows), :, range(windows), :] += blocks.swapaxes(
        0, 1
    )


def _closed_beyond(now: Conditions) -> Floats:
    """By loop: the share of the loops at its place or further along its header that were not measured."""
    closed = np.asarray(np.isnan(now.fluid_c).all(axis=(1, 2)))
    share = np.zeros(len(now.fluid_c))
    for header in now.intact.field.headers:
        beyond = header.places >= header.places[:, None]
        share[header.loops] = beyond @ closed[header.loops].astype(float) / beyond.sum(axis=1)
    return share


# Estimates the scale of each variance component from a night's innovations, by maximum marginal likelihood.
#
# This is the only way in which the noise adapts. It uses MacKay's fixed point, with the earlier nights as the prior.


@dataclass(frozen=True)
class _NoiseScalesConstants:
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
    iterations: Assumed = 8
    settled: Assumed = 0.15  # the largest change of a scale, at which they stop
    most_drops: Assumed = 5000  # that are looked at; a large field is sampled


NOISE_SCALES = _NoiseScalesConstants()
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
        loops = len(precision)
        windows = precision.shape[1] // spans
        hourly = np.einsum("lwawb->lwab", precision.reshape(loops, windows, spans, windows, spans)).copy()
        return cls(precision, hourly, apply(precision, innovation_k).reshape(loops, windows, spans))


class NoiseScales:
    """A night may be noisier than usual, as after rain, but is never taken to be quieter."""

    def __init__(self, loops: int, spans: int) -> None:
        self.usual: dict[str, float] = {}
        self._seen = {"insulation": np.zeros((loops, spans)), "edge": np.zeros((loops, 1))}
        self._due = {name: seen.copy() for name, seen in self._seen.items()}

    def with_own_size(self, name: str, part: NoiseComponent) -> NoiseComponent:
        """Rain soaks some spans' insulation more than others', and the wind reaches some rows more."""
        if name not in OWN_SIZE:
            return part
        return replace(part, size_k=part.size_k * np.sqrt(self._own_variance(OWN_SIZE[name]))[:, None])

    def _own_variance(self, name: str) -> Floats:
        return (NOISE_SCALES.prior_nights + self._seen[name]) / (NOISE_SCALES.prior_nights + self._due[name])

    def note_own_sizes(
        self, parts: dict[str, NoiseComponent], scales: dict[str, float], precision: Floats, innovation_k: Floats
    ) -> None:
        """The same fixed point, for each span or loop over the nights. A new fault counts only up to a limit."""
        for name in self._seen:
            weights = _Weights.of(precision, innovation_k, parts[name].size_k.shape[2])
            score2, due = (values[:, 0] * scales[name] ** 2 for values in _scores(parts[name], weights))
            seen = np.minimum(score2, NOISE_SCALES.hour_sigmas**2 * due) * self._own_variance(name)
            self._seen[name] = NOISE_SCALES.own_memory * self._seen[name] + seen
            self._due[name] = NOISE_SCALES.own_memory * self._due[name] + due

    def as_usual(self, parts: dict[str, NoiseComponent]) -> Floats:
        return np.array([self.usual.get(name, NOISE_SCALES.first_scale**part.nightly) for name, part in parts.items()])

    def estimate(self, parts: dict[str, NoiseComponent], known: Floats, innovation_k: Floats) -> Floats:
        """Tonight's scales. `known` is the rest of the innovations' covariance: the state's, and the fixed noise."""
        some = slice(None, None, int(innovation_k.size // NOISE_SCALES.most_drops) + 1)
        sampled = [part.of(some) for part in parts.values()]
        scales = usual = self.as_usual(parts)
        for _ in range(int(NOISE_SCALES.iterations)):
            precision = np.linalg.inv(known[some] + covariance(sampled, scales))
            weights = _Weights.of(precision, innovation_k[some], sampled[0].size_k.shape[2])
            seen, due = np.array([_scatter(part, weights) for part in sampled]).T * scales**2
            before = scales
            scales = np.sqrt(
                (NOISE_SCALES.prior_values * usual**2 + scales**2 * seen) / (NOISE_SCALES.prior_values + due)
            )
            if np.abs(np.log(scales / before)).max() < NOISE_SCALES.settled:
                break
        scales = np.minimum(scales, [LARGEST_SCALE.get(name, np.inf) for name in parts])
        later = np.maximum(
            usual**NOISE_SCALES.memory * scales ** (1 - NOISE_SCALES.memory),
            [NOISE_SCALES.least_nightly if part.nightly else NOISE_SCALES.least_hourly for part in parts.values()],
        )
        self.usual = dict(zip(parts, later.tolist(), strict=True))
        return np.asarray(np.maximum(scales, later))


def lasting_k(parts: dict[str, NoiseComponent], scales: dict[str, float]) -> Floats:
    """What of tonight's noise may last for some nights, as wind from one side does."""
    insulation_k, edge_k = (scales[name] * parts[name].size_k for name in ("insulation", "edge"))
    return np.asarray(NOISE_SCALES.lasting * np.hypot(insulation_k, edge_k))


def outlier_variance_k2(precision: Floats, innovation_k: Floats) -> Floats:
    """What to add for each drop that the loop's other drops do not explain, so that it counts for little."""
    alone = np.diagonal(precision, axis1=1, axis2=2)
    score2 = apply(precision, innovation_k) ** 2 / alone
    return np.asarray(np.where(score2 > NOISE_SCALES.hour_sigmas**2, (score2 - 1) / alone, 0))


def _scatter(part: NoiseComponent, weights: _Weights) -> tuple[float, float]:
    """Over a component's random values: the sum of their squared scores, and what that sum should be."""
    score2, due = _scores(part, weights)
    counted = score2 <= NOISE_SCALES.outlier_sigmas**2 * due
    return float(score2[counted].sum()), float(due[counted].sum())


def _scores(part: NoiseComponent, weights: _Weights) -> tuple[Floats, Floats]:
    effect = part.effect_k
    weighted = weights.weighted
    blocks = weights.hourly
    if part.nightly:
        effect = effect.reshape(len(effect), 1, -1, effect.shape[3])
        weighted = weighted.reshape(len(effect), 1, -1)
        blocks = weights.precision[:, None]
    return np.einsum("lwsv,lws->lwv", effect, weighted) ** 2, np.einsum("lwsv,lwsv->lwv", blocks @ effect, effect)
