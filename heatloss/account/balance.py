"""The field's heat balance, fitted to its own hours. All terms are for one metre of receiver.

    light on the oil = heat taken by the oil + heat loss + capacity · warming
                     = (a · beam − b · slant − c · low beam) · in focus

The nights give the heat loss, and the hours in which nothing is shed give the light and the capacity.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.account.hours import Hours, Subfields, Sun
from heatloss.diagnosis.intact import FITTINGS_W_M_K, REFERENCE_FLUID_C, REFERENCE_LIFT_K, intact_loss_w_m
from heatloss.night.balance import REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S
from heatloss.origin import Assumed, Measured
from heatloss.receiver import Tube
from tof.arrays import Bools, Floats, mean, median, spread


@dataclass(frozen=True)
class _BalanceOfFieldConstants:
    efficiency: Measured = 0.73  # of clean parabolic troughs at normal incidence, as SAM's defaults give it
    aperture_m: Measured = 5.77  # of the EuroTrough
    slant_loss: Assumed = 0.22  # ASHRAE's b0, with the end losses
    slant_loss_sigma: Assumed = 0.03
    capacity_j_m_k: Assumed = 12_000.0  # a 70 mm tube with its oil, and half as much again for the headers
    capacity_sigma: Assumed = 0.45  # of what the fit gives: it follows two temperatures, and not the field's mean
    light_sigma: Assumed = 0.03  # of a steady hour
    transient_sigma: Assumed = 0.3  # of the heat that an hour stores, or of a low sun's light
    shedding_odds: Assumed = 3.0  # an hour may lie this much further below the usual light than above it
    night_sigma: Assumed = 0.05
    fewest_dark_hours: Assumed = 3
    level_within: Assumed = 0.02  # hours whose heat is this alike,
    light_differs_by: Assumed = 0.08  # under light that is not, lie at a ceiling
    hot_within_k: Assumed = 20.0  # of the outlet's usual temperature by day


C = _BalanceOfFieldConstants()
LOSS_PRIOR = np.array([1.0, 2 * FITTINGS_W_M_K, 0.005])  # headers lose about as much again as the fittings
LOSS_PRIOR_SIGMA = np.array([0.15, 0.15, 0.005])


@dataclass(frozen=True)
class NightLosses:
    """Means over the settled dark hours, (subfields, days), each with the day of its morning. NaN where too few."""

    loss_w_m: Floats
    terms: Floats  # those of `_loss_terms`, on a last axis
    cooling_w_m: Floats  # the part of the loss that the field's own warmth gave

    @property
    def lift_k(self) -> Floats:
        return self.terms[..., 1]


@dataclass(frozen=True)
class FieldBalance:
    """By subfield and hour, in W/m, but for the field's `at_ceiling`, `hot` and `sigma_w_m`."""

    available_w_m: Floats
    loss_w_m: Floats
    stored_w_m: Floats
    on_oil_w_m: Floats
    sigma_w_m: Floats  # of an hour's light on the oil
    at_ceiling: Bools  # the plant took no more heat, whatever the light
    hot: Bools
    nights: NightLosses
    reference_loss_w_m: Floats  # by subfield


def usual_light_w_m(sun: Sun, dni_w_m2: Floats) -> Floats:
    """What a usual collector puts on its oil."""
    slant = sun.cos_incidence - C.slant_loss * (1 - sun.cos_incidence)
    return np.asarray(dni_w_m2 * slant.clip(0) * sun.unshaded * C.efficiency * C.aperture_m)


def _loss_terms(hours: Hours, tube: Tube) -> Floats:
    """(subfields, hours, 3): the receiver model's loss, the oil's lift over the air, and that times the wind."""
    lift_k = hours.oil_c - np.nan_to_num(hours.air_c, nan=REFERENCE_AMBIENT_C)
    wind_m_s = np.nan_to_num(hours.wind_m_s - REFERENCE_WIND_M_S)
    return np.stack([intact_loss_w_m(tube, hours.oil_c), lift_k, lift_k * wind_m_s], axis=2)


def fit_balance(hours: Hours, subfields: Subfields, tube: Tube, usual_days: Bools) -> FieldBalance:
    """Only the `usual_days` say how good the field usually is."""
    field = hours.of_field(subfields)
    field_w_m = field.heat_w[0] / subfields.receivers_m.sum()
    optics = np.array([1, -C.slant_loss, 0, 0]) * C.efficiency * (subfields.aperture_m or C.aperture_m)
    low_w_m2 = (hours.low_beam_w_m2 * side for side in (hours.before_noon, ~hours.before_noon))  # horizons differ
    sun = np.column_stack([hours.beam_w_m2, hours.slant_w_m2, *low_w_m2])
    hot = _is_hot(field, sun @ optics)
    at_ceiling = _at_ceiling(field, np.where(hot, field_w_m, np.nan), sun @ optics)
    ample = np.isnan(field.in_focus[0]) & _is_ample(field, at_ceiling, sun @ optics)
    usual = usual_days[hours.day_index]
    focused_sun = sun * np.nan_to_num(field.in_focus[0], nan=1.0)[:, None]
    terms = _loss_terms(field, tube)
    capacity_j_m_k = C.capacity_j_m_k
    for _ in range(3):
        loss = _fit_loss(_nights(field, field_w_m[None], terms, capacity_j_m_k))[0]
        sigma_w_m = _sigma_w_m(field, sun * optics, capacity_j_m_k)
        taken_w_m = np.where(usual, field_w_m + terms[0] @ loss, np.nan)
        optics, capacity_j_m_k = _fit_light(field, focused_sun, taken_w_m, sigma_w_m, ample, optics)

    terms = _loss_terms(hours, tube)
    heat_w_m = hours.heat_w / subfields.receivers_m[:, None]
    nights = _nights(hours, heat_w_m, terms, capacity_j_m_k)
    losses = _fit_loss(nights)
    level = _recent_level(nights.loss_w_m / np.einsum("sdt,st->sd", nights.terms, losses))
    loss_w_m = np.einsum("sht,st->sh", terms, losses) * level[:, hours.day_index]
    stored_w_m = capacity_j_m_k * hours.warming_k_s
    on_oil_w_m = heat_w_m + loss_w_m + stored_w_m
    light_w_m = (sun @ optics).clip(0)
    reference = np.array([float(intact_loss_w_m(tube, REFERENCE_FLUID_C)), REFERENCE_LIFT_K, 0])
    steady = usual & ~at_ceiling & (sigma_w_m < 2 * C.light_sigma * light_w_m)
    return FieldBalance(
        _against_field(hours, on_oil_w_m, subfields, steady)[:, None] * light_w_m,
        loss_w_m,
        stored_w_m,
        on_oil_w_m,
        sigma_w_m,
        at_ceiling,
        hot,
        nights,
        losses @ reference * level[:, -1],
    )


def _is_hot(field: Hours, light_w_m: Floats) -> Bools:
    """The outlet is where the plant's control holds it. Only then has it a reason to shed light."""
    sunny_c = field.outlet_c[0, field.known[0] & (light_w_m > 0.3 * np.nanmax(light_w_m, initial=0))]
    usual_c = np.quantile(sunny_c, 0.75) if len(sunny_c) else np.inf
    return np.asarray(field.outlet_c[0] > usual_c - C.hot_within_k)


def _at_ceiling(field: Hours, heat_w_m: Floats, light_w_m: Floats) -> Bools:
    """A turbine, a pump or an operator's order holds the heat level while the light varies."""
    heat = field.as_table(np.where(heat_w_m > 0, heat_w_m, np.nan))
    alike = np.abs(heat[:, None, :] / heat[:, :, None] - 1) < C.level_within
    light = np.where(alike, field.as_table(light_w_m)[:, None, :], np.nan)
    varies = np.fmin.reduce(light, axis=2) < (1 - C.light_differs_by) * np.fmax.reduce(light, axis=2)
    level = ((alike.sum(axis=2) >= 3) & varies)[field.day_index, field.hour_of_day]
    if level.sum() < 10:
        return np.asarray(level)
    usual_w_m = np.quantile(heat_w_m[level], 0.8)  # one hour at the usual ceiling needs no others to show it
    return np.asarray(level | (np.abs(heat_w_m / usual_w_m - 1) < 2 * C.level_within))


def _is_ample(field: Hours, at_ceiling: Bools, light_w_m: Floats) -> Bools:
    """The day has reached its ceiling with no more light than this. So the hour gives only a lower limit."""
    enough_w_m = np.fmin.accumulate(field.as_table(np.where(at_ceiling, light_w_m, np.nan)), axis=1)
    return np.asarray(light_w_m >= enough_w_m[field.day_index, field.hour_of_day])


def _sigma_w_m(field: Hours, lights_w_m: Floats, capacity_j_m_k: float) -> Floats:
    """An hourly mean hides how the light and the temperatures moved within the hour."""
    light_w_m = np.nan_to_num(lights_w_m.sum(axis=1))
    swing_k_s = np.abs(np.diff(np.nan_to_num(field.warming_k_s[0]), prepend=0)) + np.abs(field.warming_k_s[0])
    low_w_m = light_w_m * np.nan_to_num(field.low_beam_w_m2 / np.maximum(field.beam_w_m2, 1e-9))
    unsteady_w_m = C.transient_sigma * np.hypot(capacity_j_m_k * swing_k_s, low_w_m)
    return np.asarray(np.hypot(np.hypot(C.light_sigma * light_w_m, unsteady_w_m), 30.0))


def _nights(hours: Hours, heat_w_m: Floats, terms: Floats, capacity_j_m_k: float) -> NightLosses:
    """From two hours after sunset, while the oil circulates."""
    dark = hours.daylight == 0
    settled = dark & np.roll(dark, 1) & np.roll(dark, 2) & np.roll(dark, -1)
    used = settled & np.isfinite(heat_w_m + terms[..., 1]) & (hours.flow_kg_s > 0)
    mornings = hours.day + (hours.hour_of_day >= 12)
    member = np.isin(mornings, hours.days) & used
    index = np.searchsorted(hours.days, mornings).clip(0, len(hours.days) - 1)

    def nightly(values: Floats) -> Floats:
        sums, counts = (
            np.array([np.bincount(index, row, len(hours.days)) for row in np.where(member, one, 0.0)])
            for one in (values, 1.0)
        )
        return np.asarray(sums / np.where(counts >= C.fewest_dark_hours, counts, np.nan))

    cooling_w_m = nightly(-capacity_j_m_k * hours.warming_k_s)
    means = np.stack([nightly(terms[..., at]) for at in range(terms.shape[2])], axis=2)
    return NightLosses(nightly(-heat_w_m) + cooling_w_m, means, cooling_w_m)


def _fit_loss(nights: NightLosses) -> Floats:
    """(subfields, terms). Seasons and steps bend a night's loss, so many nights count as no more than twenty."""
    fits = []
    for loss_w_m, terms in zip(nights.loss_w_m, nights.terms, strict=True):
        sigma_w_m = C.night_sigma * np.abs(terms @ LOSS_PRIOR) + 2.0
        fits.append(_robust_fit(terms, loss_w_m, sigma_w_m, LOSS_PRIOR, LOSS_PRIOR_SIGMA, counts_as=20))
    return np.array(fits)


def _fit_light(
    field: Hours, sun_w_m2: Floats, taken_w_m: Floats, sigma_w_m: Floats, ample: Bools, optics: Floats
) -> tuple[Floats, float]:
    """The light's factors, and the heat capacity as the mornings show it.

    In the evening the flow is low, so inlet and outlet say less of the field's mean. It gets a capacity of its own.
    Sums over three hours make up for the delay from the inlet to the outlet.
    """
    prior = np.array([optics[0], -C.slant_loss * optics[0], 0, 0, C.capacity_j_m_k, C.capacity_j_m_k])
    prior_sigma = np.r_[optics[0] * np.array([0.3, C.slant_loss_sigma, 0.15, 0.15]), C.capacity_j_m_k, C.capacity_j_m_k]
    morning = field.before_noon
    cooling_k_s = -field.warming_k_s[0]
    hourly = np.column_stack([sun_w_m2, cooling_k_s * morning, cooling_k_s * ~morning, taken_w_m, sigma_w_m**2 / 2])
    sums = (hourly[:-2] + hourly[1:-1] + hourly[2:])[field.daylight[1:-1] > 0]
    below = np.where((ample[:-2] | ample[1:-1] | ample[2:])[field.daylight[1:-1] > 0], 1e3, C.shedding_odds)
    fitted = _robust_fit(sums[:, :-2], sums[:, -2], np.sqrt(sums[:, -1]), prior, prior_sigma, 600, below)
    return fitted[:4], max(float(fitted[4]), C.capacity_j_m_k / 2)


def _robust_fit(
    design: Floats,
    values: Floats,
    sigma: Floats,
    prior: Floats,
    prior_sigma: Floats,
    counts_as: int,
    below: Floats | float = 1.0,
) -> Floats:
    """Least squares with a normal prior and Cauchy errors. A value that lies low is doubted `below` times as soon."""
    known = np.isfinite(values + design.sum(axis=1) + sigma)
    rows = design[known] / sigma[known, None] * prior_sigma
    misses = (values[known] - design[known] @ prior) / sigma[known]
    step = np.zeros(len(prior))
    for scale in (10, 5, 3, 2, 2, 2):
        left = misses - rows @ step
        weight = min(counts_as / max(len(rows), 1), 1) / (
            1 + (np.where(left < 0, (below + 0 * values)[known], 1) * left / scale) ** 2
        )
        step = np.linalg.solve((rows.T * weight) @ rows + np.eye(len(prior)), (rows.T * weight) @ misses)
    return prior + step * prior_sigma


def _recent_level(ratios: Floats) -> Floats:
    """(subfields, days): the median of the fortnight around each day; 1 where there is none."""
    padded = np.pad(ratios, ((0, 0), (7, 7)), constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(padded, 15, axis=1)
    return np.asarray(np.nan_to_num(median(around, 2), nan=1.0).clip(0.3, 5))


def _against_field(hours: Hours, on_oil_w_m: Floats, subfields: Subfields, used: Bools) -> Floats:
    """Each subfield's usual light on the oil, over the field's."""
    focused_w_m = np.where(used, on_oil_w_m / np.nan_to_num(hours.in_focus, nan=1.0).clip(0.1), np.nan)
    field_w_m = mean(focused_w_m, subfields.receivers_m[:, None])
    return np.nan_to_num(median(focused_w_m / np.where(field_w_m > 0, field_w_m, np.nan), 1), nan=1.0)


def loss_sigma_w_m(balance: FieldBalance, meter_sigma: float) -> Floats:
    """Of each subfield's loss at reference conditions. Half a kelvin between two sensors is a part of it."""
    nights = balance.nights
    cooling = np.nan_to_num(median(nights.cooling_w_m / nights.loss_w_m, 1), nan=1.0)
    scatter = np.nan_to_num(spread(nights.loss_w_m / (nights.terms @ LOSS_PRIOR), 1), nan=0.3)
    count = np.isfinite(nights.loss_w_m).sum(axis=1).clip(1, 15)
    shares = np.stack(
        [C.capacity_sigma * cooling, scatter / np.sqrt(count), 0 * cooling + np.hypot(meter_sigma, C.night_sigma)]
    )
    return np.asarray(np.linalg.norm(shares, axis=0) * balance.reference_loss_w_m)
