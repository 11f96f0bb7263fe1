"""What the nights say of the whole field: its flows, and the loss that all loops share."""

from collections import deque
from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.account.balance import NightLosses
from heatloss.account.events import high_losses
from heatloss.account.hours import Subfields
from heatloss.diagnosis.intact import FITTINGS_W_M_K, REFERENCE_LIFT_K, IntactField
from heatloss.diagnosis.observation import FieldLevel
from heatloss.night.balance import REFERENCE_WIND_M_S
from heatloss.night.measurement import Measurement
from heatloss.origin import Assumed
from heatloss.results import FieldEvent, FlowFinding, Trend
from tof.arrays import Z95, Floats, mean, median
from tof.field import Field
from tof.traces import TimingStatus

# What the usable nights say of the flows: balance, variety, and the published method's averages.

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
        self._coarse: deque[bool] = deque(maxlen=AVERAGED_NIGHTS)
        self.nights = 0

    def add(self, measured: Measurement) -> None:
        flow_kg_s = measured.mass_flow_kg_s
        usual_kg_s = self._field.subfield_medians(flow_kg_s)[self._field.subfield_index]
        share = np.where(measured.status == TimingStatus.LOCKED, 0, flow_kg_s / usual_kg_s)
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
        self._coarse.append(measured.coarse)
        self.nights += 1

    @property
    def is_coarse(self) -> bool:
        """Whether most nights come from a rounded or compressed archive."""
        return 2 * sum(self._coarse) > len(self._coarse)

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


# The level that all loops share, carried to reference conditions and followed over time.

YEAR_D = 365.25
SHORTEST_TREND_D = 28
# Fitted: the receivers against their model, fittings in W/(m K), their share per m/s of wind, and their growth a year.
PRIOR = np.array([1.0, FITTINGS_W_M_K, 0.0, 0.0])
PRIOR_SIGMA = np.array([0.3, 0.1, 0.01, 0.1])


@dataclass(frozen=True)
class _LevelConstants:
    kept_nights: Assumed = 365
    recent_nights: Assumed = 8
    night_scatter: Assumed = 0.015  # of the level at least: the sky and the mean offset of the sensors are not known
    rising_sigmas: Assumed = 3.0
    rising_share: Assumed = 0.05  # the seasons move the level by a few percent that the weather tags miss


C = _LevelConstants()


@dataclass(frozen=True)
class _Night:
    night: date
    terms: Floats  # receiver model in W/m, fluid above air in K, and that times the wind beyond the reference
    level_w_m: Floats  # the field, then each subfield


class LevelHistory:
    """Holds a year of nights at most."""

    def __init__(self, intact: IntactField) -> None:
        self._intact = intact
        self._model_w_m = float(median(intact.intact_w_m[:, 0]))
        self._nights: deque[_Night] = deque(maxlen=int(C.kept_nights))
        self._patterns: deque[Floats] = deque(maxlen=int(C.recent_nights))

    def add(self, night: date, level: FieldLevel) -> None:
        """From the first sensor to the last; the inlet's span has no level of its own."""
        field = self._intact.field
        lengths_m = self._intact.lengths_m[:, 1:]
        now = level.now
        wind_k = now.lift_k * (now.wind_m_s - REFERENCE_WIND_M_S)
        level_w_m, receiver_w_m, lift_k, wind_k = (
            mean(values, level.weight, axis=1)[:, 1:]
            for values in (level.level * now.model_w_m, now.receiver_w_m, now.lift_k, wind_k)
        )
        terms = np.array([median(mean(values, lengths_m, axis=1)) for values in (receiver_w_m, lift_k, wind_k)])
        # Loops differ in temperature; bring each to the median loop's before they are compared.
        level_w_m = level_w_m * (terms[:2] @ PRIOR[:2]) / (PRIOR[0] * receiver_w_m + PRIOR[1] * lift_k)
        loop_w_m = mean(level_w_m, lengths_m, axis=1)
        by_subfield = field.subfield_medians(loop_w_m)
        self._nights.append(_Night(night, terms, np.r_[median(loop_w_m), by_subfield]))
        self._patterns.append(level_w_m / by_subfield[field.subfield_index, None])

    def rises(self) -> list[FieldEvent]:
        """Of the level that the loops share. It leaves out the headers, and needs neither a meter nor a day."""
        field = self._intact.field
        level_w_m = np.array([night.level_w_m[1:] for night in self._nights]).T
        terms = np.broadcast_to([night.terms for night in self._nights], (*level_w_m.shape, 3))
        metres = np.bincount(field.subfield_index, np.nansum(self._intact.lengths_m, axis=1)).astype(float)
        subfields = Subfields(field.subfields, metres, np.bincount(field.subfield_index), field.fluid)
        return high_losses(
            NightLosses(level_w_m, terms, 0 * level_w_m), [night.night for night in self._nights], subfields
        )

    def fit(self) -> tuple[Floats, tuple[Trend, ...]]:
        """The level of each span in W at reference conditions, and the trends."""
        field = self._intact.field
        lengths_m = self._intact.lengths_m
        loop_m = float(median(np.nansum(lengths_m[:, 1:], axis=1)))
        years = np.array([(night.night - self._nights[-1].night).days for night in self._nights]) / YEAR_D
        terms = np.array([night.terms for night in self._nights])
        design = np.column_stack([terms, terms[:, 1] * years])
        levels_w_m = []
        trends = []
        for name, values in zip(
            (None, *field.subfields), np.array([night.level_w_m for night in self._nights]).T, strict=True
        ):
            known = np.isfinite(values)
            if not known.any():
                levels_w_m.append(np.nan)
                continue
            now_w_m, slope, slope_sigma = self._regress(design[known], values[known])
            levels_w_m.append(now_w_m)
            long_enough = np.ptp(years[known]) * YEAR_D >= SHORTEST_TREND_D
            risen = slope * np.ptp(years[known]) > C.rising_share * now_w_m
            trends.append(
                Trend(
                    name,
                    round(now_w_m * loop_m),
                    round(self._model_w_m * loop_m),
                    round(slope * loop_m) if long_enough else None,
                    round(Z95 * slope_sigma * loop_m) if long_enough else None,
                    bool(long_enough and risen and slope > C.rising_sigmas * slope_sigma),
                )
            )
        pattern = np.nan_to_num(median(np.array(self._patterns)), nan=1.0)
        level_w_m = np.nan_to_num(levels_w_m, nan=levels_w_m[0])[1 + field.subfield_index, None]
        return level_w_m * np.column_stack([pattern[:, 0], pattern]) * lengths_m, tuple(trends)

    def _regress(self, design: Floats, level_w_m: Floats) -> tuple[float, float, float]:
        """Tonight's level in W/m at reference conditions, and its change a year with that change's deviation."""
        relative = design / np.maximum(level_w_m, 1.0)[:, None]
        scatter = C.night_scatter
        for _ in range(2):
            covariance = np.linalg.inv(relative.T @ relative / scatter**2 + np.diag(PRIOR_SIGMA**-2))
            fitted = covariance @ (relative.sum(axis=0) / scatter**2 + PRIOR / PRIOR_SIGMA**2)
            misfit = 1 - relative @ fitted
            scatter = max(C.night_scatter, float(np.sqrt(np.mean(misfit**2))))
        tonight_w_m = (fitted[0] * self._model_w_m + fitted[1] * REFERENCE_LIFT_K) * (
            1 + misfit[-int(C.recent_nights) :].mean()
        )
        return (
            float(tonight_w_m),
            float(fitted[3] * REFERENCE_LIFT_K),
            float(np.sqrt(covariance[3, 3]) * REFERENCE_LIFT_K),
        )
