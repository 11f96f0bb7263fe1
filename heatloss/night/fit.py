"""The night's check of its own fit: a downstream trace must be the upstream one, delayed and cooled.

It knows no cause. It finds the hours in which a subfield, or one sensor, does not behave as in its other hours.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.night.balance import Balance, capacity_rate_w_k, weather_or_reference
from heatloss.night.parcels import at_last_sensor, fill_along
from tof.arrays import Bools, Floats, mean, median, spread
from tof.media.field import Field
from tof.night.conditions import HEAT_GAIN_K, STANDING_LIFT_K, STANDING_POWER, STANDING_W_M

# The typical loop's loss against that of the night's other hours. No change of weather moves it so far.
USUAL_LOSS = (0.65, 1.45)
POSSIBLE_LOSS = (0.45, 2.8)  # against an intact loop's: from the best coating to a tube in ten without vacuum
ODD_K, ODD_SIGMAS = 0.5, 7.0  # one hour of one span, against its other hours: three air-filled tubes' worth
ODD_SHARE = 0.8  # of what the span always loses beyond the others; a bare tube follows the wind by less
FEWEST_WINDOWS, FEWEST_LOOPS = 4, 3


@dataclass(frozen=True)
class Fit:
    """Of one subfield."""

    heated: Bools  # by window: the typical loop gained heat
    odd: Bools  # by window: it lost far more or less than in the others
    loss_over_intact: float  # of the typical loop, over the night; NaN if its drop is too small to tell
    unexplained: Bools  # (loops, windows, sensors)

    @property
    def possible(self) -> bool:
        return not (self.loss_over_intact < POSSIBLE_LOSS[0] or self.loss_over_intact > POSSIBLE_LOSS[1])


def check_fit(field: Field, balance: Balance) -> Fit:
    filled_c = fill_along(balance.parcel_c, field.positions_m)
    last_c, rate_w_k = (
        at_last_sensor(filled_c, field.positions_m),
        capacity_rate_w_k(field, balance.mass_flow_kg_s, filled_c),
    )
    drop_k = filled_c[..., 0] - last_c
    lift_k = np.maximum(last_c + drop_k / 2 - weather_or_reference(balance.ambient_c, balance.wind_m_s)[0], 1.0)
    length_m = np.fmax.reduce(field.positions_m, axis=1) - field.positions_m[:, 0]
    intact_w = STANDING_W_M * length_m[:, None] * (lift_k / STANDING_LIFT_K) ** STANDING_POWER
    loss = median(drop_k * mean(rate_w_k, axis=2) / intact_w)
    clear, relative = bool(median(median(drop_k)) > HEAT_GAIN_K), loss / median(loss)
    heated, odd = median(drop_k) < -HEAT_GAIN_K, clear & ((relative < USUAL_LOSS[0]) | (relative > USUAL_LOSS[1]))
    parcel_c = np.where((heated | odd)[:, None], np.nan, balance.parcel_c)
    receivers = clear and all(loop.collectors_m for loop in field.loops)
    return Fit(heated, odd & ~heated, float(median(loss)) if receivers else np.nan, _unexplained(parcel_c, rate_w_k))


def _unexplained(parcel_c: Floats, rate_w_k: Floats) -> Bools:
    """A sensor is to blame if the spans on both sides of it are odd. One odd span has only its two ends to blame."""
    drop_k = -np.diff(parcel_c)
    if np.isfinite(drop_k).any(axis=(1, 2)).sum() < FEWEST_LOOPS:
        return np.zeros(parcel_c.shape, bool)
    beyond_k = drop_k - median(drop_k * rate_w_k) / rate_w_k
    usual_k = median(beyond_k, axis=1)[:, None]
    residual_k = beyond_k - usual_k
    noise_k = spread(residual_k.swapaxes(0, 1).reshape(drop_k.shape[1], -1), axis=1)[:, None]
    odd = np.abs(residual_k) > np.maximum(ODD_K, ODD_SIGMAS * noise_k) + ODD_SHARE * np.abs(usual_k)
    odd &= np.isfinite(drop_k).sum(axis=1, keepdims=True) >= FEWEST_WINDOWS
    before, after = (np.pad(odd, ((0, 0), (0, 0), side)) for side in ((1, 0), (0, 1)))
    inner = before & after
    lone = odd & ~inner[..., 1:] & ~inner[..., :-1]
    at_end = np.arange(odd.shape[2]) == np.isfinite(parcel_c).any(axis=1).sum(axis=1)[:, None, None] - 2
    first, last = lone & ~at_end, lone & ((np.arange(odd.shape[2]) > 0) | at_end)
    return np.asarray(inner | np.pad(first, ((0, 0), (0, 0), (0, 1))) | np.pad(last, ((0, 0), (0, 0), (1, 0))))
