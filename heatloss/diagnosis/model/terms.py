"""The model, term by term. For the same fluid as it passes two sensors in turn:

    drop = sound span's drop + Σ span terms + Σ sensor terms upstream − Σ sensor terms downstream

A sensor's error moves its two spans in opposite directions, and a failed receiver moves one. Each term has one unknown
for every sensor or span, its effect in K for one unit of that, and what is expected of it. To add a term, add it here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from heatloss.diagnosis.model.conditions import Conditions
from heatloss.diagnosis.model.sound import REFERENCE_FLUID_C, REFERENCE_LIFT_K
from heatloss.night.balance import REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S
from tof.arrays import Floats, mean

REFERENCE_FLOW_KG_S, REFERENCE_RATE_W_K = 2.0, 4100.0
EVENING_ABOVE_REFERENCE_K = 80.0


@dataclass(frozen=True)
class Term:
    """`sigma` is its prior. Where `weighed`, that is wide, so that an old fault is never mistaken for a change, and
    `old.baseline` puts the field's own spread in its place.
    """

    of: Literal["sensor", "span"]
    effect: Callable[[Conditions], Floats]
    sigma: float
    walk: float  # what ordinary ageing may do in a day, at random
    rate: float = 0.0  # and steadily
    rate_walk: float = 0.0
    sudden: bool = False  # it may change from one night to the next
    weighed: bool = False


def _offset(now: Conditions) -> Floats:
    """In K."""
    return np.ones_like(now.sensor_c)


def _gain(now: Conditions) -> Floats:
    """In K for 100 K; class A allows 0.2."""
    return _along_loop(now.sensor_c - REFERENCE_FLUID_C) / 100


def _lag(now: Conditions) -> Floats:
    """In s: its thermowell, and late polling. The header's is a delay in mass, so it shrinks with the flow."""
    of_header = np.arange(now.sensor_c.shape[2]) == 0
    return np.asarray(-_along_loop(now.warming_k_s) * np.where(of_header, 2 * REFERENCE_FLOW_KG_S / now.flow_kg_s, 1))


def _pull(now: Conditions) -> Floats:
    """In K at reference conditions: its stem conducts to the air, against a film that grows as the flow to 0.6."""
    return _along_loop(-(now.sensor_c - now.air_c) / REFERENCE_LIFT_K * (now.flow_kg_s / REFERENCE_FLOW_KG_S) ** -0.6)


def _like_loss(now: Conditions) -> Floats:
    """In K: that law is a guess, so some of the pull may have the very shape of a loss."""
    return -mean(_gas(now), axis=2)[..., None] * REFERENCE_RATE_W_K / 1000 * np.ones_like(now.sensor_c)


def _draught(now: Conditions) -> Floats:
    """In K: how much further the wind pulls it."""
    return np.asarray(_pull(now) * ((now.wind_m_s / REFERENCE_WIND_M_S) ** 0.6 - 1))


def _transmitter(now: Conditions) -> Floats:
    """In K for 10 K of air around its electronics."""
    return (now.air_c - REFERENCE_AMBIENT_C) / 10 * np.ones_like(now.sensor_c)


def _gas(now: Conditions) -> Floats:
    """In kW at reference conditions: air or hydrogen in the annulus, and the spread of coatings and fittings."""
    return 1000 * now.gas_shape / now.rate_w_k


def _bare(now: Conditions) -> Floats:
    """In kW at reference conditions: steel without glass, which follows the wind. So does a windy row, a little."""
    return 1000 * now.bare_shape / now.rate_w_k


def _hot(now: Conditions) -> Floats:
    """In kW, as `gas`, but only in the hot evening: hydrogen that a getter takes back as the tube cools."""
    return np.asarray(_gas(now) * np.clip((now.span_c - REFERENCE_FLUID_C) / EVENING_ABOVE_REFERENCE_K, 0, 1))


# In this order: those with a rate, then the other sudden ones, then the rest.
TERMS = {
    "offset": Term("sensor", _offset, 1.5, 0.003, rate=2e-3, rate_walk=1e-4, sudden=True, weighed=True),
    "gas": Term("span", _gas, 6.0, 0.003, rate=3e-3, rate_walk=3e-4, sudden=True, weighed=True),
    "bare": Term("span", _bare, 4.0, 0.001, sudden=True, weighed=True),
    "hot": Term("span", _hot, 2.0, 0.005, sudden=True, weighed=True),
    "gain": Term("sensor", _gain, 0.15, 0.001, sudden=True),
    "pull": Term("sensor", _pull, 0.8, 0.001, weighed=True),
    "draught": Term("sensor", _draught, 0.4, 0.001, weighed=True),
    "like_loss": Term("sensor", _like_loss, 0.03, 0.0),
    "lag": Term("sensor", _lag, 7.0, 0.1),
    "transmitter": Term("sensor", _transmitter, 0.1, 0.001),
}


def design_matrix(now: Conditions) -> Floats:
    """The drop of each span in K for one unit of each unknown: (loops, windows, spans, unknowns)."""
    spans = now.span_c.shape[2]
    pattern = {"span": np.eye(spans), "sensor": across(spans + 1)}
    return np.concatenate([pattern[t.of] * np.nan_to_num(t.effect(now))[:, :, None, :] for t in TERMS.values()], axis=3)


def _along_loop(values: Floats) -> Floats:
    """One value for all of a loop's sensors, so that an error which they all share changes no drop at all.

    What it would change is too small to measure, and looks like the field's level, which would seem to confirm it.
    """
    return mean(values, axis=2)[..., None] * np.ones(values.shape[2])


def across(sensors: int) -> Floats:
    """From the sensors' errors to the spans' drops."""
    return -np.diff(np.eye(sensors), axis=0)
