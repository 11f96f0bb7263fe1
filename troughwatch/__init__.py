"""Every public name, in one place. The manual's page on the Python API says what each does."""

from heatloss.diagnoser import Diagnoser
from heatloss.lab.emittance import EmittanceBench, SteadyPoint, evaluate_emittance, fit_thermocouple_correction
from heatloss.lab.overprediction import correct_overprediction, dlr_calibration, fit_loss_curve, fit_overprediction
from heatloss.lab.receiver import receiver_at_power, receiver_at_temperature, receiver_from_glass
from heatloss.lab.tau_alpha import TauAlphaSetup, Transient, evaluate_tau_alpha
from heatloss.night.measurement import measure_night
from heatloss.pricing import Operation, Prices
from heatloss.receiver import Receiver, Surroundings, Tube, tube_named
from ingest.errors import IngestError, NeedsSettingError
from service.errors import UserError
from service.pipeline.notebook import analyze
from service.plant.loading import load_plant
from tof.errors import InputError
from tof.field import Field, Loop, Pipe, Sensor
from tof.fluids import Fluid, fluid_named
from tof.signal.delay import TimeOfFlight, time_of_flight
from tof.traces import NightTraces

__all__ = [
    "Diagnoser",
    "EmittanceBench",
    "Field",
    "Fluid",
    "IngestError",
    "InputError",
    "Loop",
    "NeedsSettingError",
    "NightTraces",
    "Operation",
    "Pipe",
    "Prices",
    "Receiver",
    "Sensor",
    "SteadyPoint",
    "Surroundings",
    "TauAlphaSetup",
    "TimeOfFlight",
    "Transient",
    "Tube",
    "UserError",
    "analyze",
    "correct_overprediction",
    "dlr_calibration",
    "evaluate_emittance",
    "evaluate_tau_alpha",
    "fit_loss_curve",
    "fit_overprediction",
    "fit_thermocouple_correction",
    "fluid_named",
    "load_plant",
    "measure_night",
    "receiver_at_power",
    "receiver_at_temperature",
    "receiver_from_glass",
    "time_of_flight",
    "tube_named",
]
