"""A calibration of thermocouples, drawn over temperature and over heat loss, with what its model misses."""

from collections.abc import Sequence

import numpy as np

from heatloss.lab.overprediction import Calibration, CorrectedPoint
from messages import Message
from service.charts.chart import Chart, Line

OVER = Message("Over-prediction (K)")


def calibration_charts(fit: Calibration, yours: Sequence[CorrectedPoint] = ()) -> list[Chart]:
    measured_c, loss_w, over_k = np.array(fit.points).T
    model_k, charts = fit.overprediction_k(measured_c, loss_w), []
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
            your_k, u95_k = [p.overprediction_k for p in yours], [p.overprediction_u95_k for p in yours]
            lines.append(Line(Message("Yours"), your_x, your_k, u95_k, "points", abnormal=True))
        charts.append(Chart(name, title, OVER, lines))
    misses = Line(Message("Residual"), measured_c.tolist(), (over_k - model_k).round(3).tolist(), style="points")
    return [
        *charts,
        Chart(
            Message("Residuals"), Message("Measured (°C)"), Message("Calibration less model (K)"), [misses], cross=True
        ),
    ]
