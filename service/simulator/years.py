"""What only years bring, and what differs from plant to plant in the way it is built and run. All are assumptions."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from service.simulator.operation import HOUR_S, Operation, wander
from service.simulator.thermal import Array

COLDEST_DAY, YEAR_D = 10, 365
FORGOTTEN_D = 20  # rain that long ago has dried


@dataclass(frozen=True)
class Years:
    seed: int
    winter_cooling: float  # the share of the oil's lift that a usual winter night lacks
    usual_flow: float  # against Aste 1B's
    flow_swing: float  # how far the flow wanders within a night, in its logarithm
    header_taper: float  # the power of the dwindling flow by which a stretch of header cools the oil more
    header_power: float  # its loss grows with this power of the lift,
    header_wind: float  # and by this share for each (m/s)^0.6
    ageing_a_year: float  # the median share by which a span's coatings emit more
    drying_d: float
    wind_spell_d: float  # for which the wind comes from one side

    @classmethod
    def drawn(cls, seed: int) -> "Years":
        ranges = ((0.1, 0.4), (0.75, 1.4), (0.0, 0.35), (0.2, 1.1), (1, 1.6), (0, 0.2), (0.005, 0.04), (1, 5), (1, 6))
        return cls(seed, *np.random.default_rng([seed, 17]).uniform(*np.transpose(ranges)).tolist())

    def _spell(self, purpose: int, day: float, length_d: float) -> float:
        """A standard normal that keeps its value for about this long."""
        knot, part = divmod(day / length_d + 100, 1)
        before, after = (np.random.default_rng([self.seed, purpose, int(knot) + at]).normal() for at in (0, 1))
        return float(((1 - part) * before + part * after) / np.hypot(1 - part, part))

    def in_season(self, night: date, day: int, usual: Operation, salt: bool) -> Operation:
        """Winter and dull weeks leave the oil cooler, down to about 80 °C."""
        winter = _winter(night)
        warmth = 1 - self.winter_cooling * winter - 0.2 * (0.3 + winter) * max(self._spell(18, day, 5) - 0.3, 0)
        swing = wander(np.random.default_rng([self.seed, day, 19]), self.flow_swing, 3 * HOUR_S, usual.time_s)
        return replace(
            usual,
            supply_c=usual.supply_c if salt else 20 + (usual.supply_c - 20) * max(warmth, 0.38),
            flow_kg_s=usual.flow_kg_s * self.usual_flow * np.exp(swing),
        )

    def wetness(self, night: date, day: int) -> float:
        """1 in the night after rain, which comes in spells and most in winter."""
        rained = [self._spell(20, day - ago, 3) > 1.7 - _winter(night) for ago in range(FORGOTTEN_D)]
        return float((np.array(rained) * np.exp(-np.arange(FORGOTTEN_D) / self.drying_d)).max())

    def wind_from_first_row(self, day: int) -> bool:
        return self._spell(21, day, self.wind_spell_d) > 0

    def header_loss(self, operation: Operation) -> Array:
        """Over that of a plain conductance."""
        lift = np.maximum(operation.supply_c - operation.air_c, 1) / 185
        return np.asarray(lift ** (self.header_power - 1) * (1 + self.header_wind * (operation.wind_m_s**0.6 - 1.5)))


def _winter(night: date) -> float:
    return float(1 + np.cos(2 * np.pi * (night.timetuple().tm_yday - COLDEST_DAY) / YEAR_D)) / 2
