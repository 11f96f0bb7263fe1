"""Every public name, in one place. The manual's page on the Python API says what each does."""

from heatloss.diagnoser import Diagnoser
from heatloss.lab.emittance import EmittanceBench, SteadyPoint, evaluate_emittance, fit_thermocouple_correction
from heatloss.lab.overprediction import correct_overprediction, dlr_calibration, fit_loss_curve, fit_overprediction
from heatloss.lab.receiver import receiver_at_power, receiver_at_temperature, receiver_from_glass
from heatloss.lab.tau_alpha import evaluate_tau_alpha
from heatloss.lab.warming import TauAlphaSetup, Transient
from heatloss.night.measurement import measure_night
from heatloss.pricing import Operation, Prices
from heatloss.receiver.model import Receiver, Surroundings
from heatloss.receiver.tubes import Tube, tube_named
from ingest.errors import IngestError, NeedsSettingError
from service.analysis.batch import analyze
from service.errors import UserError
from service.plant.loading import load_plant
from tof.errors import InputError
from tof.media.field import Field, Loop, Pipe, Sensor
from tof.media.fluids import Fluid, fluid_named
from tof.media.traces import NightTraces
from tof.signal.pair import TimeOfFlight, time_of_flight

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
