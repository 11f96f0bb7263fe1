"""What the usable nights say of the flows: balance, variety, and the published method's averages."""

from collections import deque

import numpy as np

from heatloss.diagnosis.results import FlowFinding
from heatloss.night.measurement import Measurement
from tof.arrays import Floats, mean, median
from tof.media.field import Field
from tof.media.traces import Status

AVERAGED_NIGHTS = 30  # for the published method, so that a repaired loop is not flagged for ever
THROTTLED_SHARE = 0.75  # of the subfield's median; loops of a balanced field lie within about 15%


class FlowLog:
    """Keeps the last usable nights."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._peaks: deque[Floats] = deque(maxlen=AVERAGED_NIGHTS)
        self._losses_w: deque[Floats] = deque(maxlen=AVERAGED_NIGHTS)
        self._medians_kg_s: deque[tuple[float, float]] = deque(maxlen=AVERAGED_NIGHTS)
        self._share = np.full(len(field.loops), np.nan)
        self.flow_sigma = np.zeros(len(field.loops))
        self._fluids_c: deque[float] = deque(maxlen=AVERAGED_NIGHTS)
        self.nights = 0

    def add(self, measured: Measurement) -> None:
        flow_kg_s = measured.mass_flow_kg_s
        usual_kg_s = self._field.subfield_medians(flow_kg_s)[self._field.subfield_index]
        share = np.where(measured.status == Status.LOCKED, 0, flow_kg_s / usual_kg_s)
        self._share = np.where(np.isnan(share), self._share, share)
        self.flow_sigma = np.where(np.isnan(flow_kg_s), self.flow_sigma, measured.shared_flow_sigma)
        if np.isfinite(measured.peak).any():
            self._peaks.append(measured.peak)
        self._losses_w.append(measured.heat_loss_w)
        measured_kg_s = np.where(
            np.isfinite(measured.balance.parcel_c).any(axis=2), measured.balance.mass_flow_kg_s[..., 0], np.nan
        )
        hourly_kg_s = np.r_[median(measured_kg_s), median(flow_kg_s)]
        self._medians_kg_s.append((float(np.nanmin(hourly_kg_s)), float(np.nanmax(hourly_kg_s))))
        self._fluids_c.append(float(median(measured.balance.parcel_c.ravel())))
        self.nights += 1

    @property
    def fluid_c(self) -> float:
        return float(median(np.array(self._fluids_c)))

    @property
    def peak_averages(self) -> Floats:
        return mean(np.array(self._peaks).reshape(-1, len(self._share), 3))

    @property
    def heat_loss_w(self) -> Floats:
        return mean(np.array(self._losses_w).reshape(-1, len(self._share)))

    @property
    def flow_range_kg_s(self) -> tuple[float, float]:
        return min(low for low, _ in self._medians_kg_s), max(high for _, high in self._medians_kg_s)

    def findings(self) -> tuple[FlowFinding, ...]:
        return tuple(
            FlowFinding(loop.name, "throttled", round(share, 2)) if share else FlowFinding(loop.name, "locked", None)
            for loop, share in zip(self._field.loops, self._share.tolist(), strict=True)
            if share < THROTTLED_SHARE
        )
