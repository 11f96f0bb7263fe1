"""Emittance of an absorber sample from the power that keeps it hot in vacuum.

Effertz, Pernpeintner and Schiricke, AIP Conf. Proc. 1850, 020003 (2017), doi:10.1063/1.4984327.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from math import hypot, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heatloss.lab.budget import Budget, budget_of, temperature_c, within
from heatloss.lab.overprediction import Calibration, fit_overprediction
from heatloss.receiver import AIR, GAS_CONSTANT_J_MOL_K, KELVIN, exchange_factor
from heatloss.receiver import STEFAN_BOLTZMANN_W_M2_K4 as SIGMA
from messages import Message
from tof.arrays import Z95, Floats
from tof.errors import InputError

CALIBRATED_UP_TO_C = 450.0
FREE_MOLECULAR_MBAR = 1e-4
MOST_POINTS = 200


@dataclass(frozen=True)
class EmittanceBench:
    """The defaults are DLR's bench and budget. The paper gives no figures for the lead wire: those are examples."""

    sample_diameter_m: float = 0.070
    sample_length_m: float = 0.500
    cylinder_area_m2: float = 1.335
    cylinder_emittance: float = 0.8
    gap_area_m2: float = 0.002
    gap_emittance: float = 0.5
    wire_conductivity_w_m_k: float = 90.0
    wire_emittance: float = 0.2
    wire_diameter_m: float = 0.001
    correction: tuple[float, float, float] = (-1.33e-4, -5.54e-4, 0.333)  # dT = a P² + b T P + c P, with T in °C
    correction_u95_k: float = 1.4
    thermocouple_u95_k: float = 2.77  # with the correction's, the paper's 3.1 K
    cylinder_u95_k: float = 1.0
    power_u95_percent: float = 1.4
    gap_u95_percent: float = 50.0
    sample_area_u95_m2: float = 4e-5
    cylinder_area_u95_m2: float = 0.014
    cylinder_emittance_u95: float = 0.1
    wires_u95_w: float = 0.02
    unlisted_u95_percent: float = (
        8.0  # what the listed inputs lack of the intervals that the authors give their samples
    )
    reads_high_by: float = 0.02  # against a spectrophotometer, for a cause that the authors did not find

    def __post_init__(self) -> None:
        for name in (part.name for part in fields(self) if part.name != "correction"):
            may_vanish = "u95" in name or name.startswith(("gap_area", "wire_", "reads_"))
            within(name, getattr(self, name), 0 if may_vanish else 1e-4, 1 if "emittance" in name else 1000)
        within("correction", self.correction, -10, 10)
        if self.cylinder_area_m2 <= self.sample_area_m2:
            raise InputError(Message("The cylinder must be larger than the sample inside it. Give both in metres."))

    @property
    def sample_area_m2(self) -> float:
        return pi * self.sample_diameter_m * self.sample_length_m

    def calibrated(self, fit: Calibration) -> "EmittanceBench":
        a, b, c = fit.coefficients
        return replace(self, correction=(a, b, c), correction_u95_k=Z95 * fit.leave_one_out_k)

    def thermocouple_error_k(self, radiated_w: Floats | float, measured_c: Floats | float) -> Floats:
        a, b, c = self.correction
        return np.asarray(radiated_w * (a * radiated_w + b * measured_c + c))


@dataclass(frozen=True)
class SteadyPoint:
    """`gap_w` replaces the gap equation. The wires lose nothing unless both of their end temperatures are given."""

    measured_temperature_c: float
    electric_power_w: float
    cylinder_c: float = 25.0
    gap_w: float | None = None
    pressure_mbar: float = 0.0
    homogenising_tube_c: float | None = None
    counter_heater_c: float | None = None


@dataclass(frozen=True)
class EmittancePoint:
    """One point, evaluated."""

    absorber_c: float
    emittance: float
    emittance_u95: float
    correction_k: float
    radiated_w: float
    gap_w: float
    wires_w: float
    gas_w: float
    budget: Budget


@dataclass(frozen=True)
class EmittanceComparison:
    """Calorimetric less spectrophotometer, at the spectrophotometer's temperature.

    They agree if the difference lies between 0 and what the bench is known to read high, give or take its interval.
    """

    calorimetric: float
    difference: float
    difference_u95: float
    agrees: bool
    known_difference: float


@dataclass(frozen=True)
class EmittanceResult:
    """Coldest point first. `fitted_correction` is the lab's own, if it gave a calibration."""

    points: tuple[EmittancePoint, ...]
    comparison: EmittanceComparison | None
    warnings: tuple[str, ...]
    fitted_correction: Calibration | None = None


def fit_thermocouple_correction(
    measured_temperature_c: ArrayLike, radiated_w: ArrayLike, correction_k: ArrayLike
) -> Calibration:
    """dT = a P² + b T P + c P, which is the quadratic model of over-prediction. See `EmittanceBench.calibrated`."""
    within("radiated_w", radiated_w, 0, 1e4)
    within("correction_k", correction_k, -20, 200)
    fits = fit_overprediction(measured_temperature_c, radiated_w, correction_k)
    return next(fit for fit in fits if fit.model == "quadratic")


def evaluate_emittance(
    points: Sequence[SteadyPoint],
    bench: EmittanceBench | None = None,
    spectrophotometer: tuple[float, float, float] | None = None,
) -> EmittanceResult:
    """`spectrophotometer` is its emittance, that value's u95, and the temperature in °C that it is for."""
    bench = bench or EmittanceBench()
    if not 1 <= len(points) <= MOST_POINTS:
        raise InputError(Message("Give 1 to {most_points} steady points.", most_points=MOST_POINTS))
    for name, low, high in (("electric_power_w", 1e-3, 1e4), ("gap_w", 0, 1e4), ("pressure_mbar", 0, 1)):
        within(name, [getattr(point, name) or 0 for point in points], low, high)
    for name in ("measured_temperature_c", "cylinder_c", "homogenising_tube_c", "counter_heater_c"):
        temperature_c(name, [getattr(point, name) or 0 for point in points])
    coldest, *others = sorted(points, key=lambda point: point.measured_temperature_c)
    first = _evaluate(bench, coldest, None)
    found = (first, *(_evaluate(bench, point, first) for point in others))

    warnings = []
    hottest_c = max(point.measured_temperature_c for point in points)
    if hottest_c > CALIBRATED_UP_TO_C and bench.correction == EmittanceBench.correction:
        warnings.append(
            Message(
                "The published thermocouple correction holds up to {calibrated_up_to_c:.0f} °C; beyond, it is "
                "extrapolated.",
                calibrated_up_to_c=CALIBRATED_UP_TO_C,
            )
        )
    if any(point.correction_k < 0 or point.correction_k > 40 for point in found):
        warnings.append(
            Message(
                "The thermocouple correction is far outside its usual 0 to 20 K: the power is beyond its calibration."
            )
        )
    if any(point.pressure_mbar > FREE_MOLECULAR_MBAR for point in points):
        warnings.append(
            Message(
                "The pressure is above {free_molecular_mbar:g} mbar, where the gas loss is only roughly known.",
                free_molecular_mbar=FREE_MOLECULAR_MBAR,
            )
        )
    comparison = None
    if spectrophotometer:
        value, u95, at_c = spectrophotometer
        within(Message("The spectrophotometer's emittance and its u95"), [value, u95], 0, 1)
        series = np.array([(point.absorber_c, point.emittance, point.emittance_u95) for point in found]).T
        ours, ours_u95 = (
            float(np.interp(temperature_c("spectrophotometer_c", at_c), series[0], column)) for column in series[1:]
        )
        difference = ours - value
        both_u95 = hypot(ours_u95, u95)
        agrees = -both_u95 <= difference <= bench.reads_high_by + both_u95
        comparison = EmittanceComparison(ours, difference, both_u95, agrees, bench.reads_high_by)
        if not series[0, 0] - 20 <= at_c <= series[0, -1] + 20:
            warnings.append(
                Message("No point is near {at_c:g} °C, so the comparison takes the nearest one.", at_c=at_c)
            )
    return EmittanceResult(found, comparison, tuple(warnings))


def _evaluate(bench: EmittanceBench, point: SteadyPoint, coldest: EmittancePoint | None) -> EmittancePoint:
    inputs = {
        "electric_power_w": (point.electric_power_w, point.electric_power_w * bench.power_u95_percent / 100),
        "measured_temperature_c": (point.measured_temperature_c, bench.thermocouple_u95_k),
        "correction_error_k": (0.0, bench.correction_u95_k),
        "cylinder_c": (point.cylinder_c, bench.cylinder_u95_k),
        "gap_factor": (1.0, bench.gap_u95_percent / 100),
        "gas_factor": (1.0, 1.0 if point.pressure_mbar else 0.0),
        "wires_w": (_wires_w(bench, point), bench.wires_u95_w),
        "sample_area_m2": (bench.sample_area_m2, bench.sample_area_u95_m2),
        "cylinder_area_m2": (bench.cylinder_area_m2, bench.cylinder_area_u95_m2),
        "cylinder_emittance": (bench.cylinder_emittance, bench.cylinder_emittance_u95),
        "unlisted_factor": (1.0, bench.unlisted_u95_percent / 100),
    } | ({"cold_emittance": (coldest.emittance, coldest.emittance_u95)} if coldest else {})
    balance = partial(_balance, bench, point)
    with np.errstate(all="ignore"):
        emittance, absorber_c, radiated_w, gap_w, gas_w = map(
            float, balance({name: np.array(value) for name, (value, _) in inputs.items()})
        )
    if not (
        point.cylinder_c + 1 < absorber_c < point.measured_temperature_c + 50 and radiated_w > 0 and 0 < emittance <= 1
    ):
        raise InputError(
            Message(
                "No emittance between 0 and 1 fits {electric_power_w:g} W at {measured_temperature_c:g} °C in a "
                "cylinder at {cylinder_c:g} °C. Check the units, the losses and the sample's size.",
                electric_power_w=point.electric_power_w,
                measured_temperature_c=point.measured_temperature_c,
                cylinder_c=point.cylinder_c,
            )
        )
    budget = budget_of(lambda values: values["unlisted_factor"] * balance(values).emittance, inputs)
    correction_k = point.measured_temperature_c - absorber_c
    return EmittancePoint(
        absorber_c, emittance, budget.u95, correction_k, radiated_w, gap_w, inputs["wires_w"][0], gas_w, budget
    )


def _wires_w(bench: EmittanceBench, point: SteadyPoint) -> float:
    if point.homogenising_tube_c is None or point.counter_heater_c is None:
        return 0.0
    hot_k, counter_k, cold_k = (
        t + KELVIN for t in (point.homogenising_tube_c, point.counter_heater_c, point.cylinder_c)
    )
    drive = hot_k**5 - counter_k**5 - 5 * cold_k**4 * (hot_k - counter_k)
    fin = 0.1 * SIGMA * bench.wire_conductivity_w_m_k * bench.wire_emittance * bench.wire_diameter_m**3
    return float(np.sign(drive) * pi * np.sqrt(fin * abs(drive)))


class _Balance(NamedTuple):
    emittance: Floats
    absorber_c: Floats
    radiated_w: Floats
    gap_w: Floats
    gas_w: Floats


def _balance(bench: EmittanceBench, point: SteadyPoint, x: dict[str, Floats]) -> _Balance:
    """The losses and the correction need each other."""
    cold_k = x["cylinder_c"] + KELVIN
    area_m2 = x["sample_area_m2"]
    area_ratio = x["sample_area_m2"] / x["cylinder_area_m2"]
    gamma = AIR.heat_capacity_ratio
    molecules_w_m2_k_pa = (
        (gamma + 1) / (gamma - 1) * np.sqrt(GAS_CONSTANT_J_MOL_K / (8 * pi * AIR.molar_mass_kg_mol * cold_k))
    )
    gap = exchange_factor(bench.gap_emittance, x["cylinder_emittance"], bench.gap_area_m2 / x["cylinder_area_m2"])
    radiated_w = x["electric_power_w"]
    for _ in range(12):
        error_k = bench.thermocouple_error_k(radiated_w, x["measured_temperature_c"]) + x["correction_error_k"]
        hot_k = x["measured_temperature_c"] - error_k + KELVIN
        gap_w = x["gap_factor"] * (
            0.5 * SIGMA * bench.gap_area_m2 * (hot_k**4 - cold_k**4) * gap if point.gap_w is None else point.gap_w
        )
        gas_w = x["gas_factor"] * molecules_w_m2_k_pa * 100 * point.pressure_mbar * area_m2 * (hot_k - cold_k)
        radiated_w = x["electric_power_w"] - x["wires_w"] - gap_w - gas_w
    if "cold_emittance" in x:
        absorbed_k4 = cold_k**4 * exchange_factor(x["cold_emittance"], x["cylinder_emittance"], area_ratio)
        exchange = (radiated_w / (area_m2 * SIGMA) + absorbed_k4) / hot_k**4
    else:
        exchange = radiated_w / (area_m2 * SIGMA * (hot_k**4 - cold_k**4))
    emittance = 1 / (1 / exchange - area_ratio * (1 / x["cylinder_emittance"] - 1))
    return _Balance(emittance, hot_k - KELVIN, radiated_w, gap_w, gas_w)
