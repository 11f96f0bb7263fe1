"""Emittance from a series of steady points."""

from dataclasses import fields, replace
from math import isnan
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from heatloss.lab.emittance import (
    EmittanceBench,
    EmittanceResult,
    SteadyPoint,
    evaluate_emittance,
    fit_thermocouple_correction,
)
from heatloss.wording import with_interval
from messages import Message
from service.charts import Chart, Line
from service.errors import UserError
from service.lab.common import LabColumns, LabRequest, LabTable, TextTable, View, budget_table
from service.lab.overprediction import calibration_charts

ZONES = r"zone.*_w|zone_?\d+"
ZONES_AGREE = 0.01
AUTHORS_FOUND = Message(
    "DLR's bench read 0.02 to 0.03 above a spectrophotometer on all three samples, for a cause that its authors did "
    "not find. They count that as agreement."
)


def _power_w(table: LabTable) -> list[float]:
    if not (zones := table.matching(ZONES)):
        return table.column("electric_power_w")
    summed_w: list[float] = np.sum(list(zones.values()), axis=0).tolist()
    if "electric_power_w" in table and not np.allclose(summed_w, table.column("electric_power_w"), ZONES_AGREE):
        raise UserError(
            Message(
                "electric_power_w is not the sum of {zones}. Keep only the columns that are right.",
                zones=", ".join(zones),
            )
        )
    return table.column("electric_power_w") if "electric_power_w" in table else summed_w


def _points(table: LabTable) -> tuple[list[SteadyPoint], list[str]]:
    """With a note on all that is not used, or not given."""
    rows = zip(table.column("measured_temperature_c", "temperature_c"), _power_w(table), strict=True)
    optional = {part.name: table.column(part.name) for part in fields(SteadyPoint)[2:] if part.name in table}
    points = [
        SteadyPoint(*row, **{name: values[at] for name, values in optional.items() if not isnan(values[at])})
        for at, row in enumerate(rows)
    ]
    notes = [
        Message("Where {name} holds no number, it has its default.", name=name)
        for name in optional
        if np.isnan(optional[name]).any()
    ]
    notes += [Message("There is no cylinder_c, so it is 25 °C.")] * ("cylinder_c" not in table)
    if ("homogenising_tube_c" in table) != ("counter_heater_c" in table):
        notes.append(Message("Without both homogenising_tube_c and counter_heater_c, the wires lose nothing."))
    return points, [*notes, *table.unused()]


class EmittanceRequest(LabRequest):
    title = Message("Emittance")
    about = Message(
        "A sample's emittance from the power that keeps it hot in vacuum (Effertz, Pernpeintner and Schiricke, 2017)."
    )
    settings: ClassVar = {
        "sample_diameter_m": Message("Sample's diameter (m)"),
        "sample_length_m": Message("Sample's length (m)"),
        "cylinder_area_m2": Message("Cylinder's area (m²)"),
        "cylinder_emittance": Message("Cylinder's emittance"),
        "gap_area_m2": Message("Gap's area (m²)"),
        "gap_emittance": Message("Gap's emittance"),
        "wire_conductivity_w_m_k": Message("Wire's conductivity (W/(m K))"),
        "wire_emittance": Message("Wire's emittance"),
        "wire_diameter_m": Message("Wire's diameter (m)"),
        "correction": Message("Thermocouples' correction: a, b and c"),
        "correction_u95_k": Message("Uncertainty of the correction (K)"),
        "thermocouple_u95_k": Message("Uncertainty of the thermocouples (K)"),
        "cylinder_u95_k": Message("Uncertainty of the cylinder's temperature (K)"),
        "power_u95_percent": Message("Uncertainty of the power (%)"),
        "gap_u95_percent": Message("Uncertainty of the gap's loss (%)"),
        "sample_area_u95_m2": Message("Uncertainty of the sample's area (m²)"),
        "cylinder_area_u95_m2": Message("Uncertainty of the cylinder's area (m²)"),
        "cylinder_emittance_u95": Message("Uncertainty of the cylinder's emittance"),
        "wires_u95_w": Message("Uncertainty of the wires' loss (W)"),
        "unlisted_u95_percent": Message("Other uncertainties (%)"),
        "reads_high_by": Message("The bench reads high by"),
    }

    table: LabColumns | None = Field(
        None, title=Message("Steady points: measured_temperature_c, electric_power_w, cylinder_c, and perhaps gap_w")
    )
    spectrophotometer: float | None = Field(None, title=Message("Spectrophotometer's emittance"))
    spectrophotometer_u95: float = Field(0.02, title=Message("Its uncertainty"))
    spectrophotometer_c: float = Field(300.0, title=Message("Its temperature (°C)"))
    fit_table: LabColumns | None = Field(
        None, title=Message("Your thermocouples' calibration: measured_temperature_c, radiated_w, correction_k")
    )
    bench: EmittanceBench = Field(EmittanceBench(), title=Message("The bench"))

    @classmethod
    def example(cls) -> dict[str, Any]:
        """Invented points around the paper's one, 100 W at 300 °C."""
        table = {
            "measured_temperature_c": [150, 200, 250, 300, 350, 400],
            "electric_power_w": [19.5, 36.5, 62.5, 100, 153, 226],
            "cylinder_c": [25] * 6,
        }
        return {"table": table, "spectrophotometer": 0.157}

    def run(self) -> EmittanceResult:
        if not (self.table or self.fit_table):
            raise UserError(Message("Name the file to evaluate, or try --example."))
        fit = None
        result = EmittanceResult((), None, ())
        notes = list[str]()
        if self.fit_table:
            own = LabTable(self.fit_table, "calibration")
            measured_c = own.column("measured_temperature_c", "temperature_c")
            fit = fit_thermocouple_correction(measured_c, own.column("radiated_w"), own.column("correction_k"))
            notes += own.unused()
        if self.table:
            points, said = _points(LabTable(self.table))
            other = self.spectrophotometer, self.spectrophotometer_u95, self.spectrophotometer_c
            bench = self.bench.calibrated(fit) if fit else self.bench
            result = evaluate_emittance(points, bench, None if other[0] is None else (other[0], *other[1:]))
            notes += said
        if fit and result.points:
            measured = np.array([(p.absorber_c + p.correction_k, p.radiated_w) for p in result.points])
            notes += [Message("A point lies outside your calibration, so its interval does not hold.")] * any(
                fit.outside(*measured.T)
            )
        return replace(result, warnings=(*result.warnings, *notes), fitted_correction=fit)

    def view(self, result: EmittanceResult) -> View:
        shown = self._of_points(result) if result.points else View([], [], result.warnings)
        if not (fit := result.fitted_correction):
            return shown
        row = (
            *(Message("{value:.4g}", value=value) for value in fit.coefficients),
            Message("{rms_k:.2f}", rms_k=fit.rms_k),
            Message("{leave_one_out_k:.2f}", leave_one_out_k=fit.leave_one_out_k),
        )
        headings = (">a", ">b", ">c", ">RMS (K)", Message(">Leave-one-out (K)"))
        fitted = TextTable(Message("Your correction: dT = a P² + b T P + c P"), headings, [row])
        return View([*shown.tables, fitted], [*shown.charts, *calibration_charts(fit)], result.warnings)

    def _of_points(self, result: EmittanceResult) -> View:
        points = result.points
        rows = [
            (
                Message("{absorber_c:.1f}", absorber_c=p.absorber_c),
                with_interval(p.emittance, p.emittance_u95),
                *(
                    Message("{value:.2f}", value=value)
                    for value in (p.correction_k, p.radiated_w, p.gap_w, p.wires_w, p.gas_w)
                ),
            )
            for p in points
        ]
        headings = (
            Message(">Absorber (°C)"),
            Message(">Emittance"),
            Message(">Correction (K)"),
            Message(">Radiated (W)"),
            Message(">Gap (W)"),
            Message(">Wires (W)"),
            Message(">Gas (W)"),
        )
        near = min(points, key=lambda point: abs(point.absorber_c - self.spectrophotometer_c))
        tables = [
            TextTable(Message("Emittance"), headings, rows),
            budget_table(Message("Uncertainty at {absorber:.0f} °C (k = 2)", absorber=near.absorber_c), near.budget),
        ]
        lines = [
            Line(
                Message("Calorimetric"),
                [p.absorber_c for p in points],
                [p.emittance for p in points],
                [p.emittance_u95 for p in points],
                "both",
            )
        ]
        if found := result.comparison:
            row = (
                Message("{calorimetric:.3f}", calorimetric=found.calorimetric),
                Message("{spectrophotometer:.3f}", spectrophotometer=self.spectrophotometer),
                with_interval(found.difference, found.difference_u95),
                Message("{known_difference:+.3f}", known_difference=found.known_difference),
                "yes" if found.agrees else "no",
            )
            tables.append(
                TextTable(
                    Message("At {temperature:g} °C", temperature=self.spectrophotometer_c),
                    (
                        Message(">Calorimetric"),
                        Message(">Spectro."),
                        Message(">Difference"),
                        Message(">Known"),
                        Message("Agree"),
                    ),
                    [row],
                    AUTHORS_FOUND,
                )
            )
            lines.append(
                Line(
                    Message("Spectrophotometer"),
                    [self.spectrophotometer_c],
                    [self.spectrophotometer],
                    [self.spectrophotometer_u95],
                    "points",
                )
            )
        return View(
            tables,
            [Chart(Message("Emittance"), Message("Absorber (°C)"), Message("Emittance"), lines)],
            result.warnings,
        )
