"""Temperature traces in, transit time and mass flow out. The names below are the public ones."""

from tof.errors import InputError
from tof.media.field import Field, Loop, Pipe, Sensor
from tof.media.fluids import Fluid, fluid_named
from tof.media.traces import NightTraces
from tof.signal.pair import TimeOfFlight, time_of_flight

__all__ = [
    "Field",
    "Fluid",
    "InputError",
    "Loop",
    "NightTraces",
    "Pipe",
    "Sensor",
    "TimeOfFlight",
    "fluid_named",
    "time_of_flight",
]
