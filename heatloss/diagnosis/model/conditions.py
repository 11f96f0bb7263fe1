"""A night's balance, set out for the model. The header is sensor 0 of every loop, and `inlet-A` is span 0."""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.sound import FITTINGS_W_M_K, SoundField
from heatloss.night.balance import Balance, capacity_rate_w_k, weather_or_reference
from heatloss.night.parcels import fill_along
from tof.arrays import Bools, Floats


@dataclass(frozen=True)
class Conditions:
    """Every array is (loops, windows, ·): by sensor, by span, or of length one. NaN where nothing was measured."""

    sensor_c: Floats  # straight lines across sensors that were not used; the header's is its first sensor's
    known: Bools
    warming_k_s: Floats
    air_c: Floats
    wind_m_s: Floats
    flow_kg_s: Floats  # by sensor
    span_c: Floats
    transit_s: Floats
    rate_w_k: Floats  # ṁ cp
    receiver_w_m: Floats  # a sound receiver's loss, by its model
    gas_shape: Floats  # the excess of a gas-filled receiver, over that at reference conditions
    bare_shape: Floats  # likewise without glass
    guess_k: Floats  # the drop of a sound span, before the field's level corrects it

    @property
    def lift_k(self) -> Floats:
        return np.maximum(self.span_c - self.air_c, 1.0)

    @property
    def guess_w_m(self) -> Floats:
        return self.receiver_w_m + FITTINGS_W_M_K * self.lift_k


def night_conditions(sound: SoundField, balance: Balance) -> Conditions:
    field, flow_kg_s = sound.field, _with_header(balance.mass_flow_kg_s)
    sensor_c = _with_header(fill_along(balance.parcel_c, field.positions_m))
    warming_k_s = np.where(np.isfinite(balance.parcel_c), balance.warming_k_s, np.nan)
    air_c, wind_m_s = weather_or_reference(balance.ambient_c, balance.wind_m_s)
    span_c = (sensor_c[..., 1:] + sensor_c[..., :-1]) / 2
    rate_w_k, lengths_m = capacity_rate_w_k(field, flow_kg_s, sensor_c), sound.lengths_m[:, None, :]
    shapes = sound.shapes(span_c, air_c, wind_m_s)
    guess_w_m = shapes.receiver_w_m + FITTINGS_W_M_K * np.maximum(span_c - air_c[..., None], 1.0)
    return Conditions(
        sensor_c,
        np.pad(np.isfinite(balance.parcel_c), ((0, 0), (0, 0), (1, 0))),
        _with_header(fill_along(warming_k_s, field.positions_m)),
        air_c[..., None],
        wind_m_s[..., None],
        _with_header(flow_kg_s),
        span_c,
        field.front_kg_m(span_c) * lengths_m / flow_kg_s,
        rate_w_k,
        shapes.receiver_w_m,
        shapes.gas,
        shapes.bare,
        guess_w_m * lengths_m / rate_w_k,
    )


def _with_header(values: Floats) -> Floats:
    return np.concatenate([values[..., :1], values], axis=2)
