"""What one night gives the method, and what can be said of a loop afterwards."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from messages import Message
from tof.arrays import Bools, Floats, Ints
from tof.errors import InputError
from tof.field import Field, Meter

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
    meter_flow_kg_s: Floats | None = None  # (meters, samples), for a field that lists its meters
    inlet_c: Floats | None = None  # (subfields, samples): where the oil enters each header

    def meters(self, field: Field) -> dict[Meter, Floats]:
        """Each meter's trace. Without `meter_flow_kg_s`, a subfield's flow stands for a meter of its name."""
        own = [Meter(part.subfields[0], tuple(part.by_name)) for part in field.parts]
        meters, flows = (
            (own, self.subfield_flow_kg_s)
            if self.meter_flow_kg_s is None
            else (list(field.meters), self.meter_flow_kg_s)
        )
        if len(flows) < len(meters):
            raise InputError(
                Message(
                    "The flows need {count} rows, one for each subfield or meter. Use NaN for none.", count=len(meters)
                )
            )
        return {meter: flows[at] for at, meter in enumerate(meters) if np.isfinite(flows[at]).any()}

    def at(self, values: Floats, time_s: Floats) -> Floats:
        """One of the weather traces at these times, across its gaps; NaN if it has no sample."""
        known = np.flatnonzero(np.isfinite(values))
        return np.interp(time_s, known * self.step_s, values[known]) if len(known) else np.full(time_s.shape, np.nan)


class TimingStatus(IntEnum):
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
    shared = {
        Cause.HEAT_GAIN: TimingStatus.DAYLIGHT,
        Cause.FEW_SENSORS: TimingStatus.BAD_DATA,
        Cause.PUMPS_STOPPED: TimingStatus.LOCKED,
    }
    return np.array([shared.get(cause, cause) for cause in Cause])[causes]
