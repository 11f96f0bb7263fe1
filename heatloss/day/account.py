"""A day's lost heat by cause. Each cause counts on the light that the others leave, so nothing counts twice."""

from dataclasses import dataclass

import numpy as np

from heatloss.day.balance import DayBalance
from tof.arrays import Floats

J_A_MWH = 3.6e9


@dataclass(frozen=True)
class DayLosses:
    """In MWh of heat, by loop."""

    dirt: Floats
    weak_collectors: Floats
    idle: Floats
    imbalance: Floats
    shed_on_purpose: Floats


def losses_of_day(day: DayBalance, metres: Floats, level: Floats, dirt: Floats, weak: Floats) -> DayLosses:
    """`metres` and `weak` are by collector. `level` is the gain of each loop's sound collectors, with their `dirt`."""
    light_mwh = (day.light_j_m * np.nan_to_num(level, nan=1.0))[:, None] * metres / J_A_MWH
    focused_mwh = light_mwh * (1 - day.shed)
    shed_mwh = (light_mwh * (day.shed - day.idle)).sum(axis=1)
    on_purpose_mwh = np.minimum(shed_mwh, day.common_shed * light_mwh.sum(axis=1))
    return DayLosses(
        focused_mwh.sum(axis=1) * dirt / (1 - dirt),
        (focused_mwh * weak).sum(axis=1),
        (light_mwh * day.idle).sum(axis=1),
        shed_mwh - on_purpose_mwh,
        on_purpose_mwh,
    )
