"""What one night gives the method, and what can be said of a loop afterwards."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tof.arrays import Bools, Floats, Ints

USUAL_AIR_C = 15.0  # where the plant has no weather tags


@dataclass(frozen=True)
class NightTraces:
    """A night on an even time grid, time on the last axis, NaN where there is no good sample."""

    step_s: float
    temperature_c: Floats  # (loops, sensors, samples)
    dark: Bools
    subfield_flow_kg_s: Floats  # (subfields, samples)
    ambient_c: Floats
    wind_m_s: Floats

    def at(self, values: Floats, time_s: Floats) -> Floats:
        """One of the weather traces at these times, across its gaps; NaN if it has no sample."""
        known = np.flatnonzero(np.isfinite(values))
        return np.interp(time_s, known * self.step_s, values[known]) if len(known) else np.full(time_s.shape, np.nan)


class Status(IntEnum):
    """Of a loop in a night. The numbers are stored."""

    OK = 0
    UNSTEADY_FLOW = 1
    DAYLIGHT = 2
    BAD_DATA = 3
    LOCKED = 4
    NO_STEP = 5


class Cause(IntEnum):
    """Why a loop was not measured, finer than its status. The numbers are stored."""

    NONE = 0
    MISFIT = 1
    SUN = 2
    GAP = 3
    LOCKED = 4
    NOTHING_TO_TIME = 5
    HEAT_GAIN = 6
    FEW_SENSORS = 7
    PUMPS_STOPPED = 8


def status_of(causes: Ints) -> Ints:
    shared = {Cause.HEAT_GAIN: Status.DAYLIGHT, Cause.FEW_SENSORS: Status.BAD_DATA, Cause.PUMPS_STOPPED: Status.LOCKED}
    return np.array([shared.get(cause, cause) for cause in Cause])[causes]
