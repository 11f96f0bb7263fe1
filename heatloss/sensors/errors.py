"""Each sensor's error, as all nights so far show it."""

import numpy as np

from heatloss.day_results import SensorCorrection
from heatloss.diagnosis.model.intact import REFERENCE_FLUID_C, REFERENCE_LIFT_K
from heatloss.diagnosis.model.state import Normal
from heatloss.diagnosis.model.terms import FILM_POWER, READING, REFERENCE_FLOW_KG_S
from heatloss.diagnosis.posterior.history import History
from heatloss.origin import Assumed
from tof.arrays import Z95, median

DAY_FLOW_KG_S: Assumed = 6.0
BEYOND_THE_NIGHTS_K: Assumed = 0.1  # for each 100 K: how far an error may bend away from a straight line


def errors_k(history: History, fluid_c: float = REFERENCE_FLUID_C) -> Normal:
    """(loops, sensors), against the field's median sensor. Any other temperature than the reference is by day."""
    assert history.baselines
    terms, above_k = READING, fluid_c - REFERENCE_FLUID_C
    if above_k:
        stem = -(1 + above_k / REFERENCE_LIFT_K) * (DAY_FLOW_KG_S / REFERENCE_FLOW_KG_S) ** -FILM_POWER
        terms = dict.fromkeys(READING, stem) | {"offset": 1.0, "gain": fluid_c / 100}
    baseline = history.baselines.own.along(history.variables.sums(terms))
    steps = history.steps({term: terms[term] for term in ("offset", "gain", "stem")})
    error_k, present = baseline.mean + steps.mean, np.isfinite(history.intact.field.positions_m)
    sigma_k = np.sqrt(baseline.sigma**2 + steps.sigma**2 + (BEYOND_THE_NIGHTS_K * above_k / 100) ** 2)
    return Normal(error_k - median(error_k[present]), sigma_k)


def corrections(history: History, outlet_c: float) -> tuple[SensorCorrection, ...]:
    """Of the loops' own sensors that some night has measured."""
    usual, hot = errors_k(history), errors_k(history, outlet_c)
    figures = np.stack([-usual.mean, Z95 * usual.sigma, -hot.mean, Z95 * hot.sigma], axis=2).round(2).tolist()
    return tuple(
        SensorCorrection(sensor.tag, own[at][0], own[at][1], loop.name, own[at][2], own[at][3])
        for loop, own, seen in zip(history.intact.field.loops, figures, history.sensors_seen, strict=True)
        for at, sensor in enumerate(loop.sensors)
        if seen[at] and not sensor.in_header
    )
