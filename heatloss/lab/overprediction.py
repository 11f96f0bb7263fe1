"""How far a heat-loss bench's thermocouples read above the absorber.

Pernpeintner and Schiricke, AIP Conf. Proc. 2126, 120015 (2019), doi:10.1063/1.5117633.
"""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from heatloss.lab.budget import temperature_c as checked_c
from heatloss.lab.budget import within
from heatloss.receiver import KELVIN
from messages import Message
from tof.arrays import Z95, Floats
from tof.errors import InputError

Model = Literal["physical", "quadratic", "cubic"]
TERMS: dict[Model, int] = {"physical": 4, "quadratic": 3, "cubic": 6}
FEWEST_POINTS, MOST_POINTS = 8, 500
HULL_MARGIN = 0.02
COLDEST_ROOM_C = 10.0
FARTHEST = 3.0  # times the calibration's largest over-prediction

# The paper's Table 1, for DLR's bench: measured °C, heat loss in W, over-prediction in K.
DLR_TABLE = (
    (89.3, 174.5, 9.3), (199.0, 515.4, 14.7), (301.9, 1024.0, 15.3), (402.3, 1707.5, 14.7), (510.0, 2595.7, 13.8),
    (574.4, 3418.0, 13.2), (102.1, 122.0, 6.1), (198.6, 313.9, 8.9), (300.6, 621.7, 9.2), (407.7, 1096.1, 8.4),
    (510.2, 1698.3, 7.4), (573.9, 2178.7, 6.9), (98.3, 89.3, 4.4), (201.5, 258.2, 7.0), (244.5, 342.3, 7.2),
    (301.2, 478.3, 7.1), (402.0, 774.0, 6.3), (510.6, 1222.6, 5.5), (577.1, 1589.0, 5.1),
)  # fmt: skip
PUBLISHED: dict[Model, tuple[float, ...]] = {
    "quadratic": (8.13566e-7, -4.99739e-5, 2.92941e-2),
    "cubic": (2.37310e-7, -1.60982e-8, 5.81315e-10, -2.35862e-4, 6.52070e-6, 6.36650e-2),
}


@dataclass(frozen=True)
class Calibration:
    """One model of one bench, with the points that it was fitted to."""

    model: Model
    coefficients: tuple[float, ...]
    rms_k: float
    leave_one_out_k: float
    points: tuple[tuple[float, float, float], ...]

    def __post_init__(self) -> None:
        if len(self.coefficients) != TERMS[self.model] or len(self.points) < FEWEST_POINTS:
            raise InputError(Message("The {model} calibration is incomplete. Fit and save it again.", model=self.model))

    def overprediction_k(self, measured_c: ArrayLike, loss_w: ArrayLike) -> Floats:
        """The bare model, with no check of its range."""
        return _predict(self.model, self.coefficients, *np.broadcast_arrays(np.array(measured_c), np.array(loss_w)))

    def outside(self, measured_c: Floats, loss_w: Floats) -> list[bool]:
        """Beyond its points in some direction of the plane of temperature and log heat loss."""
        known, asked = (
            np.column_stack([t, np.log(np.maximum(loss, 1e-3))])
            for t, loss in (np.array(self.points).T[:2], (measured_c, loss_w))
        )
        angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
        directions = np.array([np.cos(angles), np.sin(angles)]) / (np.ptp(known, axis=0)[:, None] + 1e-9)
        return list(np.any(asked @ directions > (known @ directions).max(axis=0) + HULL_MARGIN, axis=1).tolist())


@dataclass(frozen=True)
class CorrectedPoint:
    """`overprediction_u95_k` is from the calibration's leave-one-out error."""

    measured_temperature_c: float
    heat_loss_w: float
    overprediction_k: float
    overprediction_u95_k: float
    absorber_c: float
    extrapolated: bool


@dataclass(frozen=True)
class LossCurve:
    """Heat loss in W = a · T + b · T⁴, with T the corrected absorber temperature in °C."""

    a_w_c: float
    a_u95_w_c: float
    b_w_c4: float
    b_u95_w_c4: float
    rms_w: float


def _terms(model: Model, t: Floats, loss: Floats) -> Floats:
    quadratic = (loss**2, t * loss, loss)
    return np.stack(
        quadratic if model == "quadratic" else (t**2 * loss, t * loss**2, loss**3, t * loss, loss**2, loss), axis=-1
    )


def _predict(model: Model, coefficients: ArrayLike, measured_c: Floats, loss_w: Floats) -> Floats:
    """The physical model is the heat flow over a conductance with a constant and a radiative part."""
    values = np.asarray(coefficients)
    if model != "physical":
        return np.asarray(_terms(model, measured_c, loss_w) @ values)
    a, b, m, n = values
    return np.asarray(100 * (loss_w / 100) ** n / (a + b * ((measured_c + KELVIN) / 500) ** m))


def _fit(model: Model, points: Floats) -> Floats:
    from scipy.optimize import least_squares  # slow to import, and the field analysis never needs it

    measured_c, loss_w, over_k = points.T
    if model != "physical":
        terms = _terms(model, measured_c, loss_w)
        scale = np.abs(terms).max(axis=0) + 1e-30
        return np.asarray(np.linalg.lstsq(terms / scale, over_k)[0] / scale)
    conductance = float(np.median(loss_w / np.maximum(over_k, 0.1)))
    start = [conductance / 3, conductance / 3, 3, 1]
    bounds = ([1e-6, 0, 0, 0.2], [np.inf, np.inf, 10, 2])
    return np.asarray(least_squares(lambda c: _predict(model, c, measured_c, loss_w) - over_k, start, bounds=bounds).x)


def _calibration(model: Model, points: Floats, coefficients: ArrayLike) -> Calibration:
    misses_k = [
        _predict(model, _fit(model, np.delete(points, at, 0)), *points[at, :2]) - points[at, 2]
        for at in range(len(points))
    ]
    rms_k, left_out_k = (
        float(np.sqrt(np.mean(np.square(k))))
        for k in (_predict(model, coefficients, *points.T[:2]) - points[:, 2], misses_k)
    )
    return Calibration(
        model, tuple(np.asarray(coefficients).tolist()), rms_k, left_out_k, tuple(map(tuple, points.tolist()))
    )


def _columns(measured_c: ArrayLike, loss_w: ArrayLike) -> tuple[Floats, Floats]:
    columns = np.atleast_1d(checked_c("measured_temperature_c", measured_c), within("heat_loss_w", loss_w, 0, 1e5))
    if columns[0].shape != columns[1].shape:
        raise InputError(Message("Give a heat loss for each temperature."))
    return columns[0], columns[1]


def fit_overprediction(
    measured_temperature_c: ArrayLike, heat_loss_w: ArrayLike, overprediction_k: ArrayLike
) -> tuple[Calibration, ...]:
    """All three models on a bench's own calibration, the best by leave-one-out error first."""
    columns = (*_columns(measured_temperature_c, heat_loss_w), within("overprediction_k", overprediction_k, -20, 200))
    if columns[2].shape != columns[0].shape:
        raise InputError(Message("Give an over-prediction for each temperature."))
    points = np.column_stack(columns)
    if not FEWEST_POINTS <= len(np.unique(points[:, :2], axis=0)) <= len(points) <= MOST_POINTS:
        raise InputError(
            Message(
                "A calibration needs {fewest_points} to {most_points} different points; this has {count} rows.",
                fewest_points=FEWEST_POINTS,
                most_points=MOST_POINTS,
                count=len(points),
            )
        )
    return tuple(
        sorted(
            (_calibration(model, points, _fit(model, points)) for model in TERMS), key=lambda fit: fit.leave_one_out_k
        )
    )


@cache
def dlr_calibration(model: Model = "physical") -> Calibration:
    """DLR's bench: the polynomials as published, and the physical model fitted to their table."""
    points = np.array(DLR_TABLE)
    return _calibration(model, points, PUBLISHED[model] if model in PUBLISHED else _fit(model, points))


def correct_overprediction(
    measured_temperature_c: ArrayLike, heat_loss_w: ArrayLike, calibration: Calibration | None = None
) -> tuple[CorrectedPoint, ...]:
    """One point or many. Without a calibration it takes DLR's, which holds only for a bench like theirs."""
    fit = calibration or dlr_calibration()
    measured_c, loss_w = _columns(measured_temperature_c, heat_loss_w)
    with np.errstate(all="ignore"):
        over_k = fit.overprediction_k(measured_c, loss_w)
    rows = zip(measured_c.tolist(), loss_w.tolist(), over_k.tolist(), fit.outside(measured_c, loss_w), strict=True)
    points = tuple(
        CorrectedPoint(t, loss, over, Z95 * fit.leave_one_out_k, t - over, outside) for t, loss, over, outside in rows
    )
    for point in points:
        if why := _why_impossible(point, fit):
            raise InputError(
                Message(
                    "{measured_temperature_c:g} °C at {heat_loss_w:g} W cannot be on this bench: {why}. Check the "
                    "units (°C, and W for the whole receiver), or fit a calibration that reaches so far.",
                    measured_temperature_c=point.measured_temperature_c,
                    heat_loss_w=point.heat_loss_w,
                    why=why,
                )
            )
    return points


def _why_impossible(point: CorrectedPoint, fit: Calibration) -> str | None:
    if not point.extrapolated:
        return None
    known_k = [over_k for *_, over_k in fit.points]
    if point.heat_loss_w > 0 and not point.absorber_c > COLDEST_ROOM_C:
        return Message("the absorber would be colder than the room, and still lose heat")
    if point.overprediction_k < min(0, *known_k) - point.overprediction_u95_k:
        return Message("the thermocouples, which see the heater, would read below the absorber")
    if point.overprediction_k > FARTHEST * max(known_k) + point.overprediction_u95_k:
        return Message(
            "the correction would be {overprediction_k:.0f} K, and the calibration ends at {known_k:.0f} K",
            overprediction_k=point.overprediction_k,
            known_k=max(known_k),
        )
    return None


def fit_loss_curve(points: tuple[CorrectedPoint, ...]) -> LossCurve:
    """The intervals hold the points' scatter, and the correction's uncertainty as a shift common to all."""
    from scipy.stats import t as student

    absorber_c, loss_w = np.array([(point.absorber_c, point.heat_loss_w) for point in points]).reshape(-1, 2).T
    if len(np.unique(absorber_c.round())) < 3:
        raise InputError(Message("A loss curve needs three or more different temperatures."))
    scale = np.array([1e-2, 1e-10])
    terms, shifted = (
        np.column_stack([t, t**4]) * scale for t in (absorber_c, absorber_c + points[0].overprediction_u95_k)
    )
    fitted = np.linalg.lstsq(terms, loss_w)[0]
    misfit_w = loss_w - terms @ fitted
    free = len(points) - 2
    scatter = student.ppf(0.975, free) * np.sqrt(np.diag(np.linalg.pinv(terms.T @ terms)) * (misfit_w**2).sum() / free)
    (a, b) = (fitted * scale).tolist()
    (a_u95, b_u95) = (np.hypot(scatter, np.linalg.lstsq(shifted, loss_w)[0] - fitted) * scale).tolist()
    return LossCurve(a, a_u95, b, b_u95, float(np.sqrt(np.mean(misfit_w**2))))
