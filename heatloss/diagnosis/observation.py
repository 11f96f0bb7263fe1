"""Turns one night's heat balance into a likelihood for each loop's state."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np

from heatloss.diagnosis import common_mode, noise
from heatloss.diagnosis.conditions import Conditions, Drops, night_conditions, night_drops
from heatloss.diagnosis.intact import REFERENCE_LIFT_K, IntactField
from heatloss.diagnosis.noise import NoiseScales, outlier_variance_k2
from heatloss.diagnosis.state_space import (
    BARE_IN_WIND,
    FILM_POWER,
    GAS_IN_WIND,
    Gaussian,
    Normal,
    across,
    apply,
    design_matrix,
    layout_of,
    wind_film,
)
from heatloss.diagnosis.wet_lagging import Wetness, wetness_of
from heatloss.night.balance import REFERENCE_WIND_M_S, weather_or_reference
from heatloss.night.measurement import Measurement
from tof.arrays import Bools, Floats, mean, median

SURE_SIGMAS = 3.0


@dataclass(frozen=True)
class Likelihood:
    """Of one night, for each loop: its logarithm is vector · x − x · information · x / 2, in the observed variables."""

    night: date
    root: Floats  # (loops, drops, observed), of the information. Single precision halves what the window holds
    vector: Floats
    seen: Bools  # (loops, sensors)
    inlet_seen: Bools
    inferred_wind: float | None  # its cooling over that at reference conditions, in a night without a tag
    anomaly_kw: Floats  # (loops, spans): the night's mean drop beyond the level, as a gas at reference conditions
    design_kw: Floats  # (loops, spans, observed): what each variable adds to that
    wetting_kw: Floats  # (loops, spans): the standard deviation of what rain and windward rows added to it

    def information(self, loops: int | slice = slice(None), rows: int | None = None) -> Floats:
        """Of these loops, and in the first `rows` variables on one side."""
        root = self.root[loops].astype(float)
        return np.asarray(root[..., :rows].swapaxes(-1, -2) @ root)

    def less(self, known: Floats) -> "Likelihood":
        """Of the state beyond these values of the observed variables."""
        vector = self.vector - apply(self.information(), known) if known.any() else self.vector
        return replace(self, vector=vector, anomaly_kw=self.own_reading_kw(known))

    def own_reading_kw(self, baselines: Floats) -> Floats:
        """What this night alone says of each span's loss, beyond a state of the observed variables."""
        return self.anomaly_kw - apply(self.design_kw, baselines)


@dataclass(frozen=True)
class FieldLevel:
    """What the field as a whole did in each of the night's windows. The arrays are (loops, windows, spans)."""

    now: Conditions
    level: Floats  # of the typical span, over the model's
    weight: Floats


@dataclass(frozen=True)
class _Anomalies:
    """The drops less their common mode, and what the state had predicted of them."""

    now: Conditions
    design: Floats
    level: Floats
    anomaly_k: Floats  # NaN where there is none
    state: Gaussian

    def predicted_k(self, *terms: str) -> Floats:
        """Of these terms, or of all."""
        layout = layout_of(self.design.shape[2])
        at = np.concatenate([layout.of[term] for term in terms]) if terms else slice(layout.observed)
        return apply(self.design[..., at], self.state.mean[:, None, at])

    @cached_property
    def innovation_k(self) -> Floats:
        return self.anomaly_k - self.predicted_k()

    @cached_property
    def valid_design(self) -> Floats:
        """(loops, drops, observed), with zeros for a drop that there is not."""
        return (self.design * np.isfinite(self.anomaly_k)[..., None]).reshape(
            len(self.design), -1, self.design.shape[3]
        )


@dataclass(frozen=True)
class _NoiseBudget:
    """The covariance of the innovations, by its sources."""

    parts: dict[str, noise.NoiseComponent]  # whose scales are estimated
    fixed: Floats
    of_state: Floats


@dataclass(frozen=True)
class _Noise:
    covariance: Floats  # of each loop's drops
    wetting_k: Floats  # (loops, windows, spans): the standard deviation of what tonight adds to the wet state


class Observer:
    """Remembers only how noisy the field usually is, its level in the reference wind, and whether it is wet."""

    def __init__(self, intact: IntactField) -> None:
        self._intact = intact
        self._scales = NoiseScales(*intact.lengths_m.shape)
        self._gauge = common_mode.WindGauge()
        self._wetness = Wetness()  # of the last night
        self._leakiness_when_dry: Floats = np.zeros(intact.lengths_m.shape)

    def undried_w(self, state: Gaussian) -> Floats:
        """(loops, spans): what the last night's rain adds in places where no rain before the last dry night did."""
        leakiness = _leakiness(state, self._intact)
        new = leakiness.mean - self._leakiness_when_dry.clip(0)
        new[new < SURE_SIGMAS * leakiness.sigma] = 0
        return np.asarray(self._wetness.w_m_k * new * self._intact.lagged_m * REFERENCE_LIFT_K)

    def observe(self, night: date, measured: Measurement, predicted: Gaussian) -> tuple[Likelihood, FieldLevel]:
        balance = measured.balance
        drops = night_drops(self._intact, measured.balance)

        def anomalies(air_c: Floats, wind_m_s: Floats) -> _Anomalies:
            return _anomalies(
                night_conditions(self._intact, balance, air_c, wind_m_s), drops, measured.unmetered, predicted
            )

        air_c, wind_m_s = weather_or_reference(balance.ambient_c, balance.wind_m_s)
        no_air = bool(np.isnan(balance.ambient_c).all())
        no_wind = bool(np.isnan(balance.wind_m_s).all())
        found = anomalies(air_c + no_air * common_mode.usual_air_k(air_c.shape[1]), wind_m_s)
        level = median(mean(np.where(drops.direct, found.level, np.nan), axis=2))
        if no_air or no_wind:  # without a meter the level errs by more than the wind moves it
            found = anomalies(
                *_inferred_weather(
                    found,
                    drops,
                    no_air,
                    no_wind,
                    self._gauge.wind(level) if no_wind and not measured.unmetered else np.zeros(len(level)),
                )
            )
        budget = _noise_budget(found, drops, measured, self._scales)
        if not self._wetness.w_m_k:
            self._leakiness_when_dry = _leakiness(predicted, self._intact).mean
        self._wetness = wetness = _wetness(found, budget, self._scales)
        if wetness.w_m_k:
            found = _anomalies(replace(found.now, wet_w_m_k=wetness.w_m_k), drops, measured.unmetered, predicted)
            budget = _noise_budget(found, drops, measured, self._scales)
        film = mean(wind_film(found.now.wind_m_s[..., 0]))
        if not no_wind:
            self._gauge.note(level, film)
        tonight = _noise(found, budget, self._scales, wetness)
        weight = np.where(drops.direct, balance.duration_s[..., None], np.nan)
        return _likelihood(night, found, drops, tonight, float(mean(film)) if no_wind else None), FieldLevel(
            found.now, found.level, weight
        )


def _anomalies(now: Conditions, drops: Drops, unmetered: bool, state: Gaussian) -> _Anomalies:
    intact = now.intact
    model_k = now.model_k
    raw = _Anomalies(now, design_matrix(now), np.zeros_like(model_k), drops.drop_k, state)
    compared = drops.direct & (np.arange(model_k.shape[2]) > 0)
    level = common_mode.hourly_level(intact, np.where(compared, raw.innovation_k, np.nan), model_k, unmetered)
    anomaly_k = drops.drop_k - level * model_k

    def of_header(values: Floats) -> Floats:
        return values.swapaxes(1, 2)[intact.from_header]

    innovation_k = of_header(np.where(drops.direct, anomaly_k - raw.predicted_k(), np.nan))
    shapes_k = (of_header(raw.predicted_k(term)) for term in ("header_loss", "header_delay"))
    anomaly_k.swapaxes(1, 2)[intact.from_header] -= common_mode.header_mode_k(intact, innovation_k, *shapes_k)
    return _Anomalies(now, raw.design, level, anomaly_k, state)


def _inferred_weather(
    found: _Anomalies, drops: Drops, air: bool, wind: bool, by_level: Floats
) -> tuple[Floats, Floats]:
    now = found.now
    layout = layout_of(found.design.shape[2])
    by_air_k, stems_k = (
        found.state.mean[:, layout.of[term]] @ across(layout.spans).T for term in ("transmitter", "stem_in_wind")
    )
    by_wind_k = BARE_IN_WIND * found.predicted_k("bare") + GAS_IN_WIND * found.predicted_k("gas")
    by_wind_k, by_air_k = np.broadcast_arrays(by_wind_k - stems_k[:, None], by_air_k[:, None] / 10)
    innovation_k = np.where(drops.direct, found.innovation_k - wind * by_level[:, None] * by_wind_k, np.nan)
    air_k, film = common_mode.refined_weather(innovation_k, air * by_air_k, wind * by_wind_k)
    film = np.maximum(wind_film(now.wind_m_s[..., 0]) + wind * by_level + film, 0.02 * wind)
    return now.air_c[..., 0] + air_k, REFERENCE_WIND_M_S * film ** (1 / FILM_POWER)


def _noise_budget(found: _Anomalies, drops: Drops, measured: Measurement, scales: NoiseScales) -> _NoiseBudget:
    now = found.now
    valid = np.isfinite(found.anomaly_k)
    innovation_k = found.innovation_k
    observed = found.design.shape[3]
    design = found.valid_design
    of_state = design @ found.state.covariance[:, :observed, :observed] @ design.swapaxes(1, 2)
    unexpected_k = median(np.where(drops.direct, innovation_k, np.nan), axis=1)[:, None] * np.ones_like(innovation_k)
    of_sensors = {term: found.state.mean[:, layout_of(valid.shape[2]).of[term]] for term in ("stem", "stem_in_wind")}
    expected = noise.Expected(
        np.abs(found.level * now.model_k),
        *_split_excess_k(found),
        np.abs(found.predicted_k("soaking")),
        np.abs(found.predicted_k("header_loss")) + np.abs(found.predicted_k("header_delay")),
        unexpected_k,
        np.hypot(of_sensors["stem_in_wind"], of_sensors["stem"] / 4),
    )
    parts = {
        name: scales.with_own_size(name, noise.within(part, valid))
        for name, part in noise.components(now, measured, expected).items()
    }
    return _NoiseBudget(parts, noise.fixed_covariance(now, measured, drops, expected, valid), of_state)


def _wetness(dry: _Anomalies, budget: _NoiseBudget, scales: NoiseScales) -> Wetness:
    """By generalised least squares for each span, with the noise as it usually is."""
    now = dry.now
    loops, _, spans = dry.anomaly_k.shape
    soaked_k = np.where(np.isfinite(dry.anomaly_k), 1000 * now.lift_k / REFERENCE_LIFT_K / now.rate_w_k, 0)
    design = (np.nan_to_num(soaked_k)[..., None] * np.eye(spans)).reshape(loops, -1, spans)
    usual = noise.covariance(list(budget.parts.values()), scales.as_usual(budget.parts))
    weighted = np.linalg.solve(budget.fixed + budget.of_state + usual, design).swapaxes(1, 2)
    covariance = np.linalg.inv(weighted @ design + 1e-3 * np.eye(spans))
    loss_kw = apply(covariance @ weighted, np.nan_to_num(dry.innovation_k).reshape(loops, -1))
    tonight_kw = Normal(loss_kw, np.sqrt(np.einsum("lss->ls", covariance)))
    return wetness_of(tonight_kw, _leakiness(dry.state, now.intact), now.intact.lagged_m * REFERENCE_LIFT_K / 1000)


def _leakiness(state: Gaussian, intact: IntactField) -> Normal:
    return state.along(np.eye(state.mean.shape[1])[layout_of(intact.lengths_m.shape[1]).of["soaking"]])


def _noise(found: _Anomalies, budget: _NoiseBudget, scales: NoiseScales, wetness: Wetness) -> _Noise:
    now = found.now
    parts, fixed, of_state = budget.parts, budget.fixed, budget.of_state
    flat_k = np.nan_to_num(found.innovation_k).reshape(len(fixed), -1)
    tonight = dict(zip(parts, scales.estimate(parts, fixed + of_state, flat_k).tolist(), strict=True))
    total = fixed + noise.covariance(list(parts.values()), np.array(list(tonight.values())))
    precision = np.linalg.inv(total + of_state)
    scales.note_own_sizes(parts, tonight, precision, flat_k)
    np.einsum("lii->li", total)[...] += outlier_variance_k2(precision, flat_k)
    elsewhere_k = wetness.elsewhere_w_m_k * now.intact.lagged_m[:, None] * now.lift_k / now.rate_w_k
    return _Noise(total, np.hypot(noise.lasting_k(parts, tonight), np.nan_to_num(elsewhere_k)))


def _split_excess_k(found: _Anomalies) -> tuple[Floats, Floats]:
    """As gas and as bare steel. While the state cannot part the two, their errors are equal and opposite."""
    whole_k = np.maximum(found.predicted_k("gas", "bare", "coating"), 0)
    bare_k = np.clip(found.predicted_k("bare"), 0, np.maximum(whole_k, found.predicted_k("gas", "bare")))
    return np.maximum(whole_k - bare_k, 0), bare_k


def _likelihood(
    night: date, found: _Anomalies, drops: Drops, tonight: _Noise, inferred_wind: float | None
) -> Likelihood:
    valid = np.isfinite(found.anomaly_k)
    given = np.concatenate([found.valid_design, np.nan_to_num(found.anomaly_k).reshape(len(valid), -1, 1)], axis=2)
    white = np.linalg.solve(np.linalg.cholesky(tonight.covariance), given).astype(np.float32)
    vector = apply(white[..., :-1].swapaxes(1, 2), white[..., -1].astype(float))
    seen = np.any(drops.ends_at_sensor & valid.any(axis=2, keepdims=True), axis=1)
    share = valid / np.maximum(valid.sum(axis=1, keepdims=True), 1)
    share = (
        share
        / np.where(
            valid.any(axis=1),
            (share * np.nan_to_num(1000 * found.now.shapes.gas / found.now.rate_w_k)).sum(axis=1),
            np.nan,
        )[:, None]
    )
    means = (
        (share * np.nan_to_num(found.anomaly_k)).sum(axis=1),
        np.einsum("lws,lwsv->lsv", share, found.design).astype(np.float32),
    )
    inlet_seen = np.asarray(valid[..., 0].any(axis=1))
    wetting_kw = (share * tonight.wetting_k).sum(axis=1)
    return Likelihood(night, white[..., :-1], vector, seen, inlet_seen, inferred_wind, *means, wetting_kw)
