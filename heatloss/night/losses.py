"""What one night's balance says of each loop's heat loss, on its own."""

from dataclasses import dataclass

import numpy as np

from heatloss.night.balance import Balance, capacity_rate_w_k
from heatloss.night.parcels import at_last_sensor, fill_along
from tof.arrays import Z95, Floats, mean
from tof.media.field import Field

EXTRAPOLATION_SIGMA = 0.25  # of the loss assumed for a stretch beyond the last working sensor


@dataclass(frozen=True)
class Losses:
    """Means over the night, with their 95% intervals."""

    loop_w: Floats
    loop_u95_w: Floats
    span_w: Floats
    span_u95_w: Floats


def class_a_tolerance_k(temperature_c: Floats | float) -> Floats:
    """Of a Pt100, by IEC 60751."""
    return np.asarray(0.15 + 0.002 * np.abs(temperature_c))


def night_losses(field: Field, balance: Balance, flow_sigma: Floats) -> Losses:
    """Q = ṁ cp ΔT. One night cannot know the sensors' offsets, which dominate the interval."""
    filled_c = fill_along(balance.parcel_c, field.positions_m)
    rate_w_k = capacity_rate_w_k(field, balance.mass_flow_kg_s, filled_c)
    weight = np.where(np.isfinite(filled_c[..., 0]), 1 / balance.sensor_noise_k**2, np.nan)
    span_w = mean(-np.diff(filled_c) * rate_w_k, weight[..., None], axis=1)
    offset_k = class_a_tolerance_k(mean(at_last_sensor(filled_c, field.positions_m), weight, axis=1)) / np.sqrt(3)
    noise_k2 = 1 / np.maximum(np.nansum(weight, axis=1), 1e-9)
    ends_w = mean(mean(rate_w_k, axis=2), weight, axis=1) * np.sqrt(2 * (offset_k**2 + noise_k2))

    seen = np.any(np.isfinite(balance.parcel_c), axis=1)
    stretch = _length_m(field.positions_m) / _length_m(np.where(seen, field.positions_m, np.nan))
    loop_w = np.where(seen.any(axis=1), np.nansum(span_w, axis=1), np.nan)
    loop_sigma_w = np.hypot(ends_w * stretch, loop_w * np.hypot(flow_sigma, EXTRAPOLATION_SIGMA * (1 - 1 / stretch)))
    span_w[~(seen[:, 1:] & seen[:, :-1])] = np.nan
    return Losses(loop_w, Z95 * loop_sigma_w, span_w, Z95 * np.hypot(ends_w[:, None], span_w * flow_sigma[:, None]))


def _length_m(positions_m: Floats) -> Floats:
    return np.asarray(np.fmax.reduce(positions_m, axis=1) - np.fmin.reduce(positions_m, axis=1))
