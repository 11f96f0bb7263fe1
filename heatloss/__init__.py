"""Heat loss, verdicts and prices; the receiver and laboratory models. The names below are the public ones."""

from heatloss.diagnoser import Diagnoser
from heatloss.diagnosis.findings.economics import Operation, Prices
from heatloss.lab.emittance import EmittanceBench, SteadyPoint, evaluate_emittance, fit_thermocouple_correction
from heatloss.lab.overprediction import correct_overprediction, dlr_calibration, fit_loss_curve, fit_overprediction
from heatloss.lab.receiver import receiver_at_power, receiver_at_temperature, receiver_from_glass
from heatloss.lab.tau_alpha import evaluate_tau_alpha
from heatloss.lab.warming import TauAlphaSetup, Transient
from heatloss.night.measurement import measure_night
from heatloss.receiver.model import Receiver, Surroundings
from heatloss.receiver.tubes import Tube, tube_named

__all__ = [
    "Diagnoser",
    "EmittanceBench",
    "Operation",
    "Prices",
    "Receiver",
    "SteadyPoint",
    "Surroundings",
    "TauAlphaSetup",
    "Transient",
    "Tube",
    "correct_overprediction",
    "dlr_calibration",
    "evaluate_emittance",
    "evaluate_tau_alpha",
    "fit_loss_curve",
    "fit_overprediction",
    "fit_thermocouple_correction",
    "measure_night",
    "receiver_at_power",
    "receiver_at_temperature",
    "receiver_from_glass",
    "tube_named",
]
