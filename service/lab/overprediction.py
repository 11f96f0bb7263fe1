"""Over-prediction: one point, a whole heat-loss test, or a bench's own calibration with its charts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from heatloss.lab.overprediction import (
    Calibration,
    CorrectedPoint,
    LossCurve,
    Model,
    correct_overprediction,
    dlr_calibration,
    fit_loss_curve,
    fit_overprediction,
)
from heatloss.wording import with_interval
from ingest.files.sources import read_text
from messages import Message
from service.charts import Chart, Line
from service.errors import UserError
from service.lab.common import LabColumns, LabRequest, LabTable, TextTable, View

# A calibration of thermocouples, drawn over temperature and over heat loss, with what its model misses.

OVER = Message("Over-prediction (K)")


def calibration_charts(fit: Calibration, yours: Sequence[CorrectedPoint] = ()) -> list[Chart]:
    measured_c, loss_w, over_k = np.array(fit.points).T
    model_k = fit.overprediction_k(measured_c, loss_w)
    charts = []
    axes = (
        (
            Message("Over-prediction over temperature"),
            Message("Measured (°C)"),
            measured_c,
            [point.measured_temperature_c for point in yours],
        ),
        (
            Message("Over-prediction over heat loss"),
            Message("Heat loss (W)"),
            loss_w,
            [point.heat_loss_w for point in yours],
        ),
    )
    for name, title, x, your_x in axes:
        lines = [
            Line(Message("Calibration"), x.tolist(), over_k.tolist(), style="points"),
            Line(
                Message("The {name} model", name=fit.model),
                x.tolist(),
                model_k.round(3).tolist(),
                style="points",
                series=2,
            ),
        ]
        if yours:
            your_k = [p.overprediction_k for p in yours]
            u95_k = [p.overprediction_u95_k for p in yours]
            lines.append(Line(Message("Yours"), your_x, your_k, u95_k, "points", abnormal=True))
        charts.append(Chart(name, title, OVER, lines))
    misses = Line(Message("Residual"), measured_c.tolist(), (over_k - model_k).round(3).tolist(), style="points")
    return [
        *charts,
        Chart(
            Message("Residuals"), Message("Measured (°C)"), Message("Calibration less model (K)"), [misses], cross=True
        ),
    ]


# Over-prediction: one point, a whole heat-loss test, or a bench's own calibration.


@dataclass(frozen=True)
class OverpredictionResult:
    """The three figures after `model` are those of a single point."""

    model: Model
    overprediction_k: float | None
    overprediction_u95_k: float | None
    absorber_c: float | None
    points: tuple[CorrectedPoint, ...]
    loss_curve: LossCurve | None
    calibrations: tuple[Calibration, ...]
    warnings: tuple[str, ...]


class _Saved(BaseModel):
    format: Literal[1]
    calibrations: list[Calibration]


def save_calibrations(calibrations: tuple[Calibration, ...], path: Path) -> None:
    path.write_text(_Saved(format=1, calibrations=list(calibrations)).model_dump_json(indent=1), encoding="utf-8")


def load_calibrations(path: Path) -> list[Calibration]:
    try:
        return _Saved.model_validate_json(read_text(path)).calibrations
    except ValidationError as error:
        raise UserError(
            Message(
                "{path} is no calibration that this troughwatch saved ({msg}). Make one with --fit and --save.",
                path=path,
                msg=error.errors()[0]["msg"],
            )
        ) from error


def _temperatures_and_losses(table: LabTable) -> tuple[list[float], list[float]]:
    return table.column("measured_temperature_c", "temperature_c"), table.column("heat_loss_w")


class OverpredictionRequest(LabRequest):
    title = Message("Over-prediction")
    about = Message(
        "How far a heat-loss bench's thermocouples read above the absorber (Pernpeintner and Schiricke, 2019)."
    )

    temperature_c: float | None = Field(None, title=Message("Measured temperature (°C)"))
    heat_loss_w: float | None = Field(None, title=Message("Heat loss (W)"))
    model: Model = Field("physical", title=Message("Model"))
    table: LabColumns | None = Field(None, title=Message("Or a whole test: measured_temperature_c, heat_loss_w"))
    fit_table: LabColumns | None = Field(
        None, title=Message("Your bench's calibration: the same columns and overprediction_k")
    )
    calibrations: list[Calibration] | None = Field(None, description="As an earlier answer gave them.")

    @classmethod
    def example(cls) -> dict[str, Any]:
        """An invented test of a sound receiver."""
        return {
            "table": {"measured_temperature_c": [250, 300, 350, 400, 450], "heat_loss_w": [370, 520, 730, 1020, 1410]}
        }

    def run(self) -> OverpredictionResult:
        single = self.temperature_c is not None and self.heat_loss_w is not None
        if (
            (self.temperature_c, self.heat_loss_w).count(None) == 1
            or (single and self.table)
            or not (single or self.table or self.fit_table)
        ):
            raise UserError(
                Message(
                    "Give either a temperature and a heat loss or the table of a test, not both; or a calibration to "
                    "fit."
                )
            )
        own = tuple(self.calibrations or ())
        table = LabTable(self.table or {})
        fit_table = LabTable(self.fit_table or {}, "calibration")
        if self.fit_table:
            own = fit_overprediction(*_temperatures_and_losses(fit_table), fit_table.column("overprediction_k"))
        calibrations = own or (dlr_calibration(self.model),)
        if not (chosen := next((fit for fit in calibrations if fit.model == self.model), None)):
            raise UserError(
                Message(
                    "The calibration has no {model} model. Choose {other_model}.",
                    model=self.model,
                    other_model=calibrations[0].model,
                )
            )
        points: tuple[CorrectedPoint, ...] = ()
        if self.table:
            points = correct_overprediction(*_temperatures_and_losses(table), chosen)
        elif self.temperature_c is not None and self.heat_loss_w is not None:
            points = correct_overprediction(self.temperature_c, self.heat_loss_w, chosen)
        warnings: list[str] = [
            Message(
                "{measured_temperature_c:g} °C at {heat_loss_w:g} W lies outside the calibration, so its interval "
                "does not hold.",
                measured_temperature_c=point.measured_temperature_c,
                heat_loss_w=point.heat_loss_w,
            )
            for point in points
            if point.extrapolated
        ]
        warnings += [*table.unused(), *fit_table.unused()]
        over_k, u95_k, absorber_c = (
            (points[0].overprediction_k, points[0].overprediction_u95_k, points[0].absorber_c)
            if len(points) == 1
            else (None, None, None)
        )
        curve = fit_loss_curve(points) if len({round(point.absorber_c) for point in points}) > 2 else None
        return OverpredictionResult(self.model, over_k, u95_k, absorber_c, points, curve, calibrations, tuple(warnings))

    def view(self, result: OverpredictionResult) -> View:
        points = result.points
        curve = result.loss_curve
        bench = (
            Message("Your bench")
            if self.fit_table or self.calibrations
            else Message("DLR's bench; another bench needs its own calibration")
        )
        tables = [
            TextTable(
                Message("Corrected by the {name} model", name=result.model),
                (
                    Message(">Measured (°C)"),
                    Message(">Heat loss (W)"),
                    Message(">Over-prediction (K)"),
                    Message(">Absorber (°C)"),
                ),
                [
                    (
                        Message("{measured_temperature_c:g}", measured_temperature_c=p.measured_temperature_c),
                        Message("{heat_loss_w:g}", heat_loss_w=p.heat_loss_w),
                        with_interval(p.overprediction_k, p.overprediction_u95_k),
                        Message("{absorber_c:.1f}", absorber_c=p.absorber_c),
                    )
                    for p in points
                ],
            ),
            TextTable(
                bench,
                (Message("Model"), ">RMS (K)", Message(">Leave-one-out (K)")),
                [
                    (
                        c.model,
                        Message("{rms_k:.2f}", rms_k=c.rms_k),
                        Message("{leave_one_out_k:.2f}", leave_one_out_k=c.leave_one_out_k),
                    )
                    for c in result.calibrations
                ],
            ),
        ]
        charts = calibration_charts(next(fit for fit in result.calibrations if fit.model == result.model), points)
        if curve:
            figures = (
                with_interval(curve.a_w_c, curve.a_u95_w_c),
                with_interval(1e9 * curve.b_w_c4, 1e9 * curve.b_u95_w_c4),
                Message("{rms_w:.1f}", rms_w=curve.rms_w),
            )
            tables.insert(
                1, TextTable(Message("Heat loss = a·T + b·T⁴"), (">a (W/°C)", ">b (10⁻⁹ W/°C⁴)", ">RMS (W)"), [figures])
            )
            losses_w = [p.heat_loss_w for p in points]
            range_c = np.linspace(0, max(p.measured_temperature_c for p in points), 60)
            lines = [
                Line("a·T + b·T⁴", range_c.tolist(), (curve.a_w_c * range_c + curve.b_w_c4 * range_c**4).tolist()),
                Line(Message("Corrected"), [p.absorber_c for p in points], losses_w, style="points"),
                Line(
                    Message("As measured"),
                    [p.measured_temperature_c for p in points],
                    losses_w,
                    style="points",
                    abnormal=True,
                ),
            ]
            charts.insert(0, Chart(Message("Heat loss"), Message("Temperature (°C)"), Message("Heat loss (W)"), lines))
        return View(tables, charts, result.warnings)
