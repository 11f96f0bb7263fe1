"""Events of the whole field or a subfield: an outage, a gain that has fallen, and a night loss that has risen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.account.balance import C as BALANCE
from heatloss.account.balance import FieldBalance, NightLosses
from heatloss.account.hours import Hours, Subfields
from heatloss.origin import Assumed
from heatloss.results import EventKind, FieldEvent
from tof.arrays import Bools, Floats, mean, median, runs, spread


@dataclass(frozen=True)
class _EventConstants:
    sunny_dni_wh_m2: Assumed = 3500.0  # in a day; a clear one has 7,000 to 11,000
    outage_gain: Assumed = 0.4  # of the available light
    least_gain_loss: Assumed = 0.08
    fewest_days: Assumed = 5
    least_field_rise: Assumed = 0.12  # wind, rain and the seasons move the field's loss by several percent
    least_subfield_rise: Assumed = 0.08
    fewest_nights: Assumed = 14  # wet insulation dries sooner
    warm_night_k: Assumed = 90.0  # of lift; below it the sensors' offsets count for too much
    sigmas: Assumed = 2.5  # of one day or night
    odd_days: Assumed = 4.0  # so many in a row end an event


C = _EventConstants()


@dataclass(frozen=True)
class Episode:
    """`days` are indices, and `subfield` is None for the whole field. `size` is a share of the usual."""

    kind: EventKind
    subfield: int | None
    days: slice
    size: float
    lasts: bool

    def event(
        self, dates: Sequence[date], subfields: Subfields, lost_mwh: float, yearly_mwh: float, usable: float | None
    ) -> FieldEvent:
        return FieldEvent(
            self.kind,
            None if self.subfield is None else subfields.names[self.subfield],
            dates[self.days][0],
            None if self.lasts else dates[self.days][-1],
            round(lost_mwh, 1),
            None if self.kind == "outage" else round(self.size, 3),
            usable,
            round(yearly_mwh, 1) if self.lasts else 0.0,
        )


def outages(hours: Hours, balance: FieldBalance, metres: Floats) -> Iterator[Episode]:
    """Sunny days on which little of the light reached the oil. A dull day between two does not end one."""
    available, on_oil = (
        hours.by_day(one * hours.known * (hours.daylight > 0)) * metres[:, None]
        for one in (balance.available_w_m, balance.on_oil_w_m)
    )
    sunny = hours.by_day(hours.dni_w_m2 * hours.known * (hours.beam_w_m2 > 0)) > C.sunny_dni_wh_m2
    of_field = sunny.any(axis=0) & (on_oil.sum(axis=0) < C.outage_gain * available.sum(axis=0))
    of_subfields = sunny & (on_oil < C.outage_gain * available) & ~of_field
    for subfield, out in [(None, of_field), *enumerate(of_subfields)]:
        judged = np.flatnonzero(sunny.any(axis=0) if subfield is None else sunny[subfield])
        for start, end in runs(out[judged]):
            yield Episode("outage", subfield, slice(judged[start], judged[end - 1] + 1), 1.0, end == len(judged))


def low_gains(hours: Hours, balance: FieldBalance, metres: Floats, out: Bools) -> Iterator[Episode]:
    """`out` marks the subfields' days of outage."""
    expected_w_m = balance.available_w_m * np.nan_to_num(hours.in_focus, nan=1.0)
    steady = hours.known & (balance.sigma_w_m < 3 * BALANCE.light_sigma * expected_w_m) & ~out[:, hours.day_index]
    gain = np.where(steady, balance.on_oil_w_m / np.where(steady, expected_w_m, 1), np.nan)
    of_field = _unshed_gain(hours, mean(gain, metres[:, None]), balance.at_ceiling)
    if np.isfinite(of_field).any():
        shortfall = 1 - of_field / np.nanquantile(of_field, 0.6)
        yield from _episodes("low_gain", None, shortfall, C.least_gain_loss, C.fewest_days)
    for subfield in range(len(metres)) if len(metres) > 1 else ():
        others = median(np.delete(gain, subfield, axis=0))
        ratio = np.where(balance.at_ceiling, np.nan, gain[subfield] / np.where(others > 0, others, np.nan))
        daily = median(hours.as_table(ratio), 1)
        yield from _episodes("low_gain", subfield, 1 - daily / median(daily), C.least_gain_loss, C.fewest_days)


def _unshed_gain(hours: Hours, gain: Floats, at_ceiling: Bools) -> Floats:
    """By day. Shedding only lowers the gain, so it is that of the better hours; one at a ceiling is a lower limit."""
    free = hours.as_table(np.where(at_ceiling, np.nan, gain))
    better = mean(np.where(free >= median(free, 1)[:, None], free, np.nan), axis=1)
    at_least = np.fmax.reduce(hours.as_table(np.where(at_ceiling, gain, np.nan)), axis=1)
    return np.where(np.isfinite(free).sum(axis=1) >= 2, np.fmax(better, at_least), np.nan)


def high_losses(nights: NightLosses, dates: Sequence[date], subfields: Subfields) -> list[FieldEvent]:
    """The heat that is lost counts as by night for all 24 hours, so it is a lower limit."""
    events = []
    for one in _high_losses(nights):
        own = slice(None) if one.subfield is None else slice(one.subfield, one.subfield + 1)
        loss_mw = np.nansum(mean(nights.loss_w_m[own, one.days], axis=1) * subfields.receivers_m[own]) / 1e6
        daily_mwh = 24 * float(loss_mw) * one.size / (1 + one.size)
        days = (dates[one.days][-1] - dates[one.days][0]).days + 1
        events.append(one.event(dates, subfields, daily_mwh * days, daily_mwh * 365, None))
    return events


def _high_losses(nights: NightLosses) -> Iterator[Episode]:
    """Subfields compare with each other far better than each is known."""
    warm = (nights.lift_k > C.warm_night_k) & (nights.loss_w_m > 0)
    loss = np.log(np.where(warm, nights.loss_w_m, np.nan))
    lift = np.log(median(np.where(warm, nights.lift_k, np.nan)) / 185)
    wind_m_s = median(nights.terms[..., 2] / nights.lift_k)
    cooling = median(nights.cooling_w_m / np.where(warm, nights.loss_w_m, np.nan))
    receiver = np.log(median(np.where(warm, nights.terms[..., 0] / nights.lift_k, np.nan)))
    weather = np.column_stack([0 * lift + 1, lift, receiver, wind_m_s, cooling])
    own = loss - np.nan_to_num(median(loss - median(loss), 1))[:, None]
    yield from _episodes("high_loss", None, _rise(median(own), weather), C.least_field_rise, C.fewest_nights)
    for subfield in range(len(loss)) if len(loss) > 1 else ():
        rise = _rise(own[subfield] - median(np.delete(own, subfield, axis=0)), weather[:, :2])
        yield from _episodes("high_loss", subfield, rise, C.least_subfield_rise, C.fewest_nights)


def _rise(log_loss: Floats, weather: Floats) -> Floats:
    """Each night's loss over the usual one in its weather, less one. The weather is fitted with the best step."""
    known = np.isfinite(log_loss + weather.sum(axis=1))
    rise = np.full(len(log_loss), np.nan)
    if (count := int(known.sum())) < 2 * C.fewest_nights:
        return rise
    values = log_loss[known]
    basis = np.linalg.svd(weather[known], full_matrices=False)[0]
    steps = np.tri(count)[:, int(C.fewest_nights) : 1 - int(C.fewest_nights)]
    unexplained = steps - basis @ (basis.T @ steps)
    cleaned = values
    for _ in range(3):
        sizes = cleaned @ unexplained / np.maximum((unexplained**2).sum(axis=0), 1e-9)
        best = int((sizes * (cleaned @ unexplained)).argmax())
        step = sizes[best] * steps[:, best]
        usual = basis @ (basis.T @ (cleaned - step))
        left = values - usual - step
        cleaned = usual + step + left.clip(-2 * spread(left), 2 * spread(left))
    rise[known] = np.expm1(values - usual - min(sizes[best], 0))
    return rise


def _episodes(kind: EventKind, subfield: int | None, excess: Floats, least: float, fewest: float) -> Iterator[Episode]:
    """Periods whose `excess` is clearly above nothing, after usual days. Each is where a cumulative sum climbs."""
    days = np.flatnonzero(np.isfinite(excess))
    values = excess[days]
    if len(days) < 2 * fewest:
        return
    least = max(least, C.sigmas * float(spread(np.diff(values))) / np.sqrt(2))
    score = (values / least - 0.6).clip(-0.6, 0.6)
    start, total, best, end = 0, 0.0, 0.0, 0
    for at, gained in enumerate([*score.tolist(), -np.inf]):
        total += gained
        if total > best:
            best, end = total, at + 1
        if total > 0 and total > best - 0.6 * C.odd_days:
            continue
        if start >= fewest and end - start >= fewest and (size := float(np.median(values[start:end]))) >= least:
            lasts = at == len(days)
            yield Episode(kind, subfield, slice(days[start], len(excess) if lasts else days[end - 1] + 1), size, lasts)
        start, total, best, end = at + 1, 0.0, 0.0, at + 1
