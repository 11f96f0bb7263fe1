"""The observation noise: what differs from night to night or hour to hour, and says nothing of a lasting state.

It is a sum of variance components. Each has a shape, and a scale that `noise_scales` estimates from the innovations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from heatloss.diagnosis.model.conditions import Conditions, Drops
from heatloss.diagnosis.model.terms import across, wind_film
from heatloss.night.balance import WINDOW_S
from heatloss.night.measurement import Measurement
from heatloss.origin import Assumed
from tof.arrays import Bools, Floats, median

Pattern = Literal["span", "sensor", "loop"]


@dataclass(frozen=True)
class Constants:
    """Standard deviations at a scale of one. Where no unit is named, they are shares of the drop in question."""

    sensor_night_k: Assumed = 0.01
    sensor_hour_k: Assumed = 0.006
    stem_night: Assumed = 0.15  # of what the wind does to a sensor, whose wind is not the mast's
    lag_night_s: Assumed = 0.7
    intact_night: Assumed = 0.007  # local wind
    intact_hour: Assumed = 0.004
    loop_hour: Assumed = 0.003  # a flow that wavers; mirrors being washed
    least_flow: Assumed = 0.003
    insulation_w_m_k: Assumed = 0.05  # rain soaks it for a night or two
    insulation_hour: Assumed = 0.15  # of that, as it dries
    transient: Assumed = 0.005  # of the heat that oil and steel store, and of its change from hour to hour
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


C = Constants()


@dataclass(frozen=True)
class Component:
    """One source of noise. It takes one random value for each span, sensor or loop, anew each night or each hour."""

    pattern: Pattern
    nightly: bool
    size_k: Floats  # (loops, windows, spans): its effect on each drop
    weight: Floats | None = None  # (loops, sensors): for a noise that differs from sensor to sensor

    @cached_property
    def effect_k(self) -> Floats:
        """Of each of its random values: (loops, windows, spans, values)."""
        spans = self.size_k.shape[2]
        pattern = {"span": np.eye(spans), "sensor": across(spans), "loop": np.ones((spans, 1))}[self.pattern]
        return self.size_k[..., None] * (pattern if self.weight is None else pattern * self.weight[:, None, None, :])

    def of(self, loops: slice) -> "Component":
        return replace(self, size_k=self.size_k[loops], weight=None if self.weight is None else self.weight[loops])


@dataclass(frozen=True)
class Expected:
    """The parts of each drop in K, (loops, windows, spans), by the state before the night."""

    intact: Floats
    gas: Floats
    bare: Floats
    header: Floats
    unexpected: Floats  # the night's mean innovation
    stem_in_wind: Floats  # (loops, sensors): in K, how far the wind moves each sensor


def components(now: Conditions, measured: Measurement, expected: Expected) -> dict[str, Component]:
    """Those whose scale is estimated."""
    intact, balance, ones = now.intact, measured.balance, np.ones_like(now.fluid_c)
    averaging = np.sqrt(WINDOW_S / np.maximum(balance.duration_s, 60))[..., None]
    stored_k = now.transit_s * now.warming_k_s
    gas_k, bare_k = np.abs(expected.gas), np.abs(expected.bare)
    flow_sigma = np.fmax(measured.own_flow_sigma / 2, C.least_flow)[:, None, None]
    insulation_k = C.insulation_w_m_k * intact.insulated_m[:, None] * now.lift_k / now.rate_w_k
    header_k = intact.from_header[:, None] * np.hypot(C.header_k, C.header_share * expected.header)
    unsteady_k_s = np.abs(now.warming_k_s - median(now.warming_k_s, axis=1)[:, None])
    edge_k = (C.edge_intact * expected.intact + C.edge_gas * gas_k + insulation_k / 2) * wind_film(now.wind_m_s)
    edge_k += C.edge_bare * bare_k
    return {
        "sensor by night": Component("sensor", True, C.sensor_night_k * ones),
        "sensor by hour": Component(
            "sensor", False, np.hypot(balance.sensor_noise_k[..., None], C.sensor_hour_k * averaging) * ones
        ),
        "stem by night": Component(
            "sensor", True, C.stem_night * wind_film(now.wind_m_s) * ones, expected.stem_in_wind
        ),
        "lag by night": Component("sensor", True, C.lag_night_s * now.warming_k_s),
        "intact by night": Component("span", True, C.intact_night * expected.intact),
        "intact by hour": Component("span", False, C.intact_hour * expected.intact * averaging),
        "flow": Component("loop", True, flow_sigma * (expected.intact + gas_k + bare_k + stored_k)),
        "loop by hour": Component("loop", False, C.loop_hour * (expected.intact + gas_k + 3 * bare_k)),
        "insulation": Component("span", True, insulation_k),
        "insulation by hour": Component("span", False, C.insulation_hour * insulation_k),
        "transient": Component("span", False, C.transient * now.transit_s * unsteady_k_s * averaging),
        "header by night": Component("span", True, header_k),
        "header by hour": Component("span", False, header_k * averaging * (1 + 300 * unsteady_k_s)),
        "excess by night": Component("span", True, np.hypot(C.gas_night * gas_k, C.bare_night * bare_k)),
        "excess by hour": Component("span", False, C.excess_hour * (gas_k + bare_k)),
        "edge": Component("loop", True, np.where(intact.at_edge, 1, C.inner_row)[:, None, None] * edge_k),
    }


def fixed_covariance(now: Conditions, measured: Measurement, drops: Drops, expected: Expected, valid: Bools) -> Floats:
    """Of the noise whose size the night itself has measured. A drop that is not `valid` gets a variance of one."""
    intact, spans = now.intact, valid.shape[2]
    scatter_k = np.pad(measured.balance.span_noise_k, ((0, 0), (0, 0), (1, 0)), mode="edge")
    # An error of the flow's course drops out with the level, but less so in a much slower loop.
    off_pace = np.maximum(np.abs(now.header_flow_kg_s / now.flow_kg_s - 1) - C.usual_pace, 0)
    moved_k = expected.intact + now.transit_s * np.abs(now.warming_k_s)
    unexpected_k = C.unexpected_night * expected.unexpected
    parts = [
        Component("span", False, np.hypot(np.nan_to_num(scatter_k), unexpected_k / 3)),
        Component("span", False, off_pace * measured.shared_flow_sigma[:, None, None] * moved_k),
        Component("span", True, unexpected_k),
        Component("span", True, C.closed_beyond_k * (_closed_beyond(now)[:, None] * intact.from_header)[:, None]),
    ]
    total = covariance([within(part, valid) for part in parts], np.ones(len(parts)))
    unused = across(spans) * (C.unused_sensor_k * ~drops.ends_at_sensor)[:, :, None, :] * valid[..., None]
    _add_hourly(total, unused @ unused.swapaxes(2, 3) + np.eye(spans) * ~valid[..., None])
    return total


def within(component: Component, valid: Bools) -> Component:
    return replace(component, size_k=np.where(valid, np.nan_to_num(component.size_k), 0))


def covariance(parts: list[Component], scales: Floats) -> Floats:
    """Of each loop's drops, (loops, windows · spans, windows · spans)."""
    loops, windows, spans = parts[0].size_k.shape
    effects = {True: list[Floats](), False: list[Floats]()}
    for part, scale in zip(parts, scales, strict=True):
        effects[part.nightly].append(scale * part.effect_k)
    nightly, hourly = (
        np.concatenate(effects[True], axis=3).reshape(loops, windows * spans, -1),
        np.concatenate(effects[False], axis=3),
    )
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
    closed, share = np.asarray(np.isnan(now.fluid_c).all(axis=(1, 2))), np.zeros(len(now.fluid_c))
    for header in now.intact.field.headers:
        beyond = header.places >= header.places[:, None]
        share[header.loops] = beyond @ closed[header.loops].astype(float) / beyond.sum(axis=1)
    return share
