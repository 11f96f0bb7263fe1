"""The observation equation, term by term. For the same fluid as it passes the two ends of a span:

    drop = level · intact drop + Σ span terms + Σ upstream sensor's terms − Σ downstream sensor's terms + noise

A sensor's error moves its two spans in opposite directions, and a failed receiver moves one. Each term has one state
variable for every sensor, span or loop, and an effect in K for one unit of it. To add a term, add it here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from heatloss.diagnosis.model.conditions import Conditions
from heatloss.diagnosis.model.intact import REFERENCE_FLUID_C, REFERENCE_LIFT_K
from heatloss.night.balance import REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S
from heatloss.origin import Assumed
from tof.arrays import Floats

REFERENCE_FLOW_KG_S, REFERENCE_RATE_W_K = 2.0, 4100.0
FILM_POWER = 0.6  # forced convection across a cylinder grows so with the speed (Hilpert)
BARE_IN_WIND, GAS_IN_WIND = 0.6, 0.1  # the shares of their excess that go with that, by the receiver model
Owner = Literal["sensor", "span", "loop", "header"]


@dataclass(frozen=True)
class Term:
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
    return now.wet_w_m_k * now.intact.insulated_m[:, None] * now.lift_k / now.rate_w_k


def _flow_bias(now: Conditions) -> Floats:
    """A share of the loop's flow: parcels that are followed at the wrong pace seem to give up stored heat."""
    return now.transit_s * now.warming_k_s


def _header_loss(now: Conditions) -> Floats:
    """In K at reference conditions: what the oil loses on its way to the loop. The loop's own flow plays no part."""
    return now.lift_k / REFERENCE_LIFT_K * REFERENCE_FLOW_KG_S / now.header_flow_kg_s


def _header_delay(now: Conditions) -> Floats:
    """In s at the reference flow."""
    return now.warming_k_s * REFERENCE_FLOW_KG_S / now.header_flow_kg_s


# In this order: those with a rate, then the other sudden ones, then the rest.
TERMS = {
    "offset": Term("sensor", _constant, 1.5, 0.006, rate=2e-3, rate_noise=2e-4, sudden=True),
    "gas": Term("span", _gas, 6.0, 0.003, rate=3e-3, rate_noise=3e-4, sudden=True),
    "bare": Term("span", _bare, 4.0, 0.001, sudden=True),
    "gain": Term("sensor", _gain, 0.4, 0.001, sudden=True),
    "header_offset": Term("header", _constant, 1.0, 0.006, sudden=True),
    "stem": Term("sensor", _stem, 1.0, 0.001, sudden=True),
    "transmitter": Term("sensor", _transmitter, 0.15, 0.001, sudden=True),
    "coating": Term("span", _coating, 2.0, 0.002),
    "release": Term("span", _release, 5.0, 0.005),
    "stem_in_wind": Term("sensor", _stem_in_wind, 0.4, 0.001),
    "stem_in_gale": Term("sensor", _stem_in_gale, 0.3, 0.0),
    "stem_as_loss": Term("sensor", _stem_as_loss, 0.5, 0.0),
    "stem_as_bare": Term("sensor", _stem_as_bare, 0.5, 0.0),
    "header_loss": Term("header", _header_loss, 3.0, 0.002),
    "lag": Term("sensor", _lag, 20.0, 0.1),
    "unrecorded": Term("sensor", _unrecorded, 0.06, 0.001),
    "soaking": Term("span", _soaking, 2.0, 0.01),
    "flow_bias": Term("loop", _flow_bias, 0.02, 0.001),
    "header_delay": Term("header", _header_delay, 300.0, 0.5),
}
# What a span's terms add to its excess loss. Between the rows a failed tube has less wind than the mast, so it shows
# less than it would at reference conditions. The factors are for half the mast's wind, which is assumed.
EXCESS = {"gas": 1.08, "bare": 1.27, "coating": 1.0}
# And a sensor's terms to its error at reference conditions.
CALIBRATION = {"offset": 1.0, "gain": REFERENCE_FLUID_C / 100}
READING = CALIBRATION | {"stem": -1.0, "stem_as_loss": -1.0, "stem_as_bare": -1.0}


def design_matrix(now: Conditions) -> Floats:
    """The drop of each span in K for one unit of each state variable: (loops, windows, spans, variables)."""
    from_header, spans = now.intact.from_header, now.fluid_c.shape[2]
    own_sensor = ~np.outer(now.intact.field.from_header, np.arange(spans) == 0)
    pattern: dict[str, Floats] = {
        "span": np.eye(spans),
        "sensor": across(spans) * own_sensor[:, None, None],
        "loop": np.ones((spans, 1)),
        "header": from_header[:, None, :, None].astype(float),
    }
    return np.concatenate([pattern[t.of] * np.nan_to_num(t.effect(now))[..., None] for t in TERMS.values()], axis=3)


def across(sensors: int) -> Floats:
    """From the sensors' errors to the spans' drops."""
    return np.eye(sensors, k=-1) - np.eye(sensors)


def wind_film(wind_m_s: Floats) -> Floats:
    """The wind's cooling, over that at reference conditions."""
    return np.asarray((wind_m_s / REFERENCE_WIND_M_S) ** FILM_POWER)
