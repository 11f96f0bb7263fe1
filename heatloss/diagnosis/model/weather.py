"""The field as its own weather station, for nights without tags for the air or the wind.

The wind shows in the level of all spans. The air shows in the transmitters, each of which follows it in its own way.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.common_mode import robust_fit
from heatloss.diagnosis.model.conditions import Conditions
from heatloss.origin import Assumed, Tuned
from tof.arrays import Floats, mean, median, spread


@dataclass(frozen=True)
class Constants:
    """The wind is counted by its cooling, over that at reference conditions."""

    air_sigma_k: Assumed = 4.0  # around its usual course
    air_fall_k: Assumed = 6.0  # from sunset to sunrise
    level_in_wind: Assumed = 0.08  # how much more a field with its fittings loses, for one unit of the wind
    wind_sigma: Tuned = 0.1  # around what the level says
    local_wind: Assumed = 0.15  # at one span, against the field's
    first_wind: Assumed = 1.3  # about 3 m/s
    least_wind: Assumed = 0.25  # of a whole night
    memory: Assumed = 0.8  # of the level in the reference wind, from one night with a tag to the next
    ageing: Assumed = 0.005  # how fast it follows nights without one
    least_lagged: Assumed = 0.05  # of a span's length, beyond the other spans'
    dry_noise_w_m_k: Assumed = 0.06  # of insulated pipe: how far the driest night reads below a usual dry one
    wet_over_apart: Tuned = 2.0  # rain raises the level by at most this many times what it adds to the spread
    dry_rise_w_m_k: Assumed = 0.002  # a night, so that the seasons and ageing do not pass for rain


C = Constants()


def usual_air_k(windows: int) -> Floats:
    """The air's usual course through a night, around its mean."""
    fall = np.exp(-2.5 * np.linspace(0, 1, windows))
    return np.asarray(C.air_fall_k * (fall - fall.mean()))


class WindGauge:
    """Knows the field's level in the reference wind: from nights with a tag, or else as assumed for the first."""

    def __init__(self) -> None:
        self._level = np.nan

    def note(self, level: Floats, wind: Floats) -> None:
        """Of a night with a tag. Both are by window."""
        tonight = float(mean(np.log(level.clip(0.1)) - C.level_in_wind * (wind - 1)))
        self._level = float(
            np.nan_to_num(C.memory * self._level + (1 - C.memory) * tonight, nan=np.fmax(tonight, self._level))
        )

    def wind(self, level: Floats) -> Floats:
        """Of a night without, by window, beyond the reference wind. None is below calm; the level ages slowly."""
        level = np.log(level.clip(0.1))
        tonight, first, calm = (
            float(mean(level)) - C.level_in_wind * (wind - 1) for wind in (1, C.first_wind, C.least_wind)
        )
        self._level = (
            first if np.isnan(self._level) else min(self._level + C.ageing * np.nan_to_num(tonight - self._level), calm)
        )
        return np.asarray(np.nan_to_num((level - self._level) / C.level_in_wind).clip(-1, 2.5))


class RainGauge:
    """Wet insulation shows in the level of the spans that hold much of it, such as the cross-over pipe.

    Wind moves that level too, but alike in all loops. Rain also moves the loops apart.
    """

    def __init__(self) -> None:
        self._dry_w_m_k = self._dry_apart_w_m_k = np.inf

    def wet_w_m_k(self, now: Conditions, level: Floats, innovation_k: Floats) -> float:
        """What the typical insulated pipe loses beyond the driest of the last nights. The innovation is as if dry."""
        lagged = median(now.intact.insulated_m / now.intact.lengths_m)[1:]
        by_place = mean(mean(level, axis=1))[1:] * mean((now.model_w_m / now.lift_k).ravel())
        apart_w_k = spread(mean(innovation_k * now.rate_w_k / now.lift_k, axis=1))[1:]
        known = np.isfinite(lagged + by_place + apart_w_k)
        if known.sum() < 2 or np.ptp(lagged[known]) < C.least_lagged:
            return 0.0
        most = np.where(known, lagged, 0).argmax()
        level_w_m_k = float(np.polyfit(lagged[known], by_place[known], 1)[0])
        apart_w_m_k = float(apart_w_k[most] / median(now.intact.insulated_m)[1:][most])
        self._dry_w_m_k = min(self._dry_w_m_k + C.dry_rise_w_m_k, level_w_m_k)
        self._dry_apart_w_m_k = min(self._dry_apart_w_m_k + C.dry_rise_w_m_k, apart_w_m_k)
        by_level = max(level_w_m_k - self._dry_w_m_k - C.dry_noise_w_m_k, 0.0)
        return min(by_level, C.wet_over_apart * (apart_w_m_k - self._dry_apart_w_m_k))


def refined_weather(innovation_k: Floats, by_air_k: Floats, by_wind_k: Floats) -> tuple[Floats, Floats]:
    """What the innovations add to the air in K and to the wind, by window.

    The arguments are (loops, windows, spans): the innovation, and its change for one unit of each.
    """
    windows = innovation_k.shape[1]
    design = np.stack([by_air_k, by_wind_k], axis=3).swapaxes(1, 2).reshape(-1, windows, 2)
    values_k = innovation_k.swapaxes(1, 2).reshape(-1, windows)
    scale = np.hypot(1, C.local_wind * design[..., 1] / np.fmax(spread(values_k), 1e-3))
    fitted = robust_fit(
        design / scale[..., None], values_k / scale, np.array([C.air_sigma_k, C.wind_sigma]), gently=True
    )
    return fitted[:, 0], fitted[:, 1]
