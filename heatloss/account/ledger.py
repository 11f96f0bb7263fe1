"""Keeps the hours of the last year, and books them: by day and month, for the field and each subfield."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import groupby

import numpy as np

from heatloss.account.balance import FieldBalance, fit_balance, loss_sigma_w_m
from heatloss.account.events import Episode, high_losses, low_gains, outages
from heatloss.account.hours import Hours, Subfields
from heatloss.diagnosis.intact import losses_of
from heatloss.receiver import Tube
from heatloss.results import Account, AccountDay, AccountMonth, FieldEvent, LostHeat, SubfieldAccount
from tof.arrays import Z95, Bools, Floats

KEPT_D = 400  # older days stay as they were booked when they left
EVENTS_SETTLE_D = 45  # an event needs usual days before it, so it is settled this long before its own days leave
FULL_POWER = 0.85  # of the turbine's best
STORAGE_FULL = 0.8  # a ceiling this far below the day's best heat is the turbine's alone
PARTS = ("available", "delivered", "shed", "outage", "heat_loss", "warm_up", "night_loss")
COLUMNS = (*PARTS, "usable", "night_usable", "hours")  # the two usable ones are parts of available and of night_loss


@dataclass(frozen=True)
class _Booked:
    days: list[date]
    table: Floats  # (subfields, days, COLUMNS), in MWh
    events: list[FieldEvent]


class Ledger:
    def __init__(self, subfields: Subfields, tube: Tube, meter_sigma: float) -> None:
        self.subfields = subfields
        self._tube = tube
        self.intact_w_m = losses_of(tube).intact_w_m
        self._meter_sigma = meter_sigma
        self._days = deque[Hours]()
        self._settled = _Booked([], np.empty((len(subfields.names), 0, len(COLUMNS))), [])
        self._events_from = date.min

    def __bool__(self) -> bool:
        return bool(self._days)

    def add_day(self, hours: Hours, faults_mwh: Mapping[date, Floats]) -> None:
        """`faults_mwh` is as for `account`. Once a month, the oldest days are settled."""
        today = date.fromordinal(hours.day[0])
        if self._days and hours.day[0] - self._days[0].day[0] > KEPT_D + 30:
            first = today - timedelta(KEPT_D)
            whole = self._with_settled(self._book(self.hours, faults_mwh)[0])
            count = sum(day < first for day in whole.days)
            self._events_from = first + timedelta(EVENTS_SETTLE_D)
            events = [replace(one, until=one.until or today) for one in whole.events if one.since < self._events_from]
            self._settled = _Booked(whole.days[:count], whole.table[:, :count], events)
            self._days = deque(day for day in self._days if day.day[0] >= first.toordinal())
        self._days.append(hours)

    @property
    def hours(self) -> Hours:
        """Of the days that are not settled yet."""
        return Hours.joined(self._days)

    def account(self, faults_mwh: Mapping[date, Floats], causes: Mapping[date, LostHeat]) -> Account:
        """The loops have shown that `faults_mwh` of each subfield's light was turned away by faults, and not shed.

        `causes` is by month.
        """
        booked, balance = self._book(self.hours, faults_mwh)
        whole = self._with_settled(booked)
        known = np.isfinite(balance.nights.loss_w_m).sum(axis=1) > 0
        u95_w_m = Z95 * loss_sigma_w_m(balance, self._meter_sigma)
        subfields = tuple(
            SubfieldAccount(
                name,
                round(float(balance.reference_loss_w_m[at]), 1) if known[at] else None,
                round(float(u95_w_m[at]), 1) if known[at] else None,
                _months(whole.days, whole.table[at], {}),
                _days(whole.days, whole.table[at]),
            )
            for at, name in enumerate(self.subfields.names)
        )
        field = whole.table.sum(axis=0)
        field[:, -1] /= len(subfields)
        sums = _sums(field[-365:])
        return Account(
            _months(whole.days, field, causes),
            _share(sums["usable"], sums["available"] - sums["outage"]),
            _share(sums["night_usable"], sums["night_loss"]),
            tuple(whole.events),
            subfields,
            _days(whole.days, field),
        )

    def _with_settled(self, booked: _Booked) -> _Booked:
        events = [one for one in booked.events if one.since >= self._events_from]
        table = np.concatenate([self._settled.table, booked.table], axis=1)
        return _Booked(self._settled.days + booked.days, table, self._settled.events + events)

    def _book(self, hours: Hours, faults_mwh: Mapping[date, Floats]) -> tuple[_Booked, FieldBalance]:
        """The first fit finds the days that were not usual, and the second does without them."""
        metres = self.subfields.receivers_m
        usual = np.ones(len(hours.days), bool)
        for _ in range(2):
            balance = fit_balance(hours, self.subfields, self._tube, usual)
            episodes = list(outages(hours, balance, metres))
            out = _sizes(episodes, len(metres), len(usual)) > 0
            fallen = list(low_gains(hours, balance, metres, out))
            weak = _sizes(fallen, len(metres), len(usual))
            usual[:] = ~out.any(axis=0) & ~weak.all(axis=0)
        days = [date.fromordinal(day) for day in hours.days.tolist()]
        table = _table_mwh(hours, balance, metres, out, weak)
        faults = np.array([faults_mwh.get(day, 0 * metres) for day in days]).T
        table[..., COLUMNS.index("shed")] = (table[..., COLUMNS.index("shed")] - faults).clip(0)
        events = [self._event(one, days, table) for one in (*episodes, *fallen)]
        events += high_losses(balance.nights, days, self.subfields)
        return _Booked(days, table, sorted(events, key=lambda event: event.since)), balance

    def _event(self, episode: Episode, days: list[date], table: Floats) -> FieldEvent:
        own = table.sum(axis=0) if episode.subfield is None else table[episode.subfield]
        during = _sums(own[episode.days])
        if episode.kind == "outage":  # a whole day's light is worth what the days around it made of theirs
            near = _sums(own[max(episode.days.start - 15, 0) : episode.days.stop + 15])
            usable = _share(near["delivered"], near["available"] - near["outage"])
            return episode.event(days, self.subfields, during["outage"], 0.0, usable or None)
        light_mwh = during["available"] - during["outage"]
        yearly_mwh = episode.size * _sums(own)["available"] * 365 / len(days)
        return episode.event(
            days, self.subfields, episode.size * light_mwh, yearly_mwh, _share(during["usable"], light_mwh)
        )


def _sums(rows: Floats) -> dict[str, float]:
    return dict(zip(COLUMNS, rows.sum(axis=0).tolist(), strict=True))


def _sizes(episodes: list[Episode], subfields: int, days: int) -> Floats:
    sizes = np.zeros((subfields, days))
    for one in episodes:
        sizes[slice(None) if one.subfield is None else one.subfield, one.days] += one.size
    return sizes.clip(0, 1)


def _table_mwh(hours: Hours, balance: FieldBalance, metres: Floats, out: Bools, weak: Floats) -> Floats:
    """(subfields, days, COLUMNS). `out` and `weak` are by subfield and day."""
    known = hours.known
    light = hours.daylight > 0
    is_out = out[:, hours.day_index]
    heat_w_m = hours.heat_w / metres[:, None]
    delivers = np.nansum(hours.heat_w, axis=0) > 0
    expected_w_m = balance.available_w_m * (1 - weak[:, hours.day_index])
    turned_away_w_m = expected_w_m * (1 - np.nan_to_num(hours.in_focus, nan=1.0))
    missing_w_m = expected_w_m - turned_away_w_m - balance.on_oil_w_m
    sheds = _sheds(hours, balance, np.nansum(missing_w_m * metres[:, None], axis=0) / metres.sum())
    limited = sheds | (np.nansum(turned_away_w_m, axis=0) > 0.05 * np.nansum(expected_w_m, axis=0))
    usable = _usable(hours, balance, limited, np.nansum(hours.heat_w, axis=0)) * ~is_out
    first_light = np.nan_to_num(hours.as_table(1.0 * light)).argmax(axis=1)
    makes_up = np.array([hours.as_table(row)[np.arange(len(first_light)), first_light] for row in usable])
    columns = (
        balance.available_w_m,
        heat_w_m * delivers,
        (turned_away_w_m + missing_w_m * sheds) * ~is_out,
        (balance.available_w_m - balance.on_oil_w_m) * light * is_out,
        balance.loss_w_m * light,
        (balance.stored_w_m + heat_w_m) * light - heat_w_m * delivers,
        balance.loss_w_m * ~light,
        balance.available_w_m * usable,
        balance.loss_w_m * ~light * makes_up[:, hours.day_index],
    )
    sums = [hours.by_day(np.where(known, column, 0)) * metres[:, None] / 1e6 for column in columns]
    return np.stack([*sums, hours.by_day(known)], axis=2)


def _sheds(hours: Hours, balance: FieldBalance, missing_w_m: Floats) -> Bools:
    """The hours in which light is missing because the plant could take no more."""
    near_ceiling = np.convolve(balance.at_ceiling, np.ones(3), "same") > 0
    short_of_power = hours.power_mw < FULL_POWER * np.nanquantile(np.r_[hours.power_mw, 0], 0.98)
    clearly = (missing_w_m > 2 * balance.sigma_w_m) & (near_ceiling | (balance.hot & ~short_of_power))
    return np.asarray((balance.at_ceiling & (missing_w_m > 0)) | clearly)


def _usable(hours: Hours, balance: FieldBalance, limited: Bools, heat_w: Floats) -> Floats:
    """The share of each hour in which a little more light would have become steam.

    It would not while the plant sheds, nor on a day too dull to start, nor before the storage is full.
    """
    heat = np.nan_to_num(hours.as_table(heat_w))
    full = (hours.as_table(1.0 * (limited & balance.hot)) == 1) & (
        heat < STORAGE_FULL * np.maximum.accumulate(heat, axis=1)
    )
    fills = np.logical_or.accumulate(full[:, ::-1], axis=1)[:, ::-1][hours.day_index, hours.hour_of_day]
    started = hours.by_day(heat_w > 0.15 * np.quantile(heat_w, 0.99)) > 0
    partly = np.convolve(limited, np.ones(3), "same") > 0  # shedding begins and ends within an hour
    return np.asarray((~limited & ~fills & started[hours.day_index]) * (1 - partly / 2))


def _share(part: float, whole: float) -> float | None:
    return round(min(max(part / whole, 0), 1), 3) if whole > 0 else None


def _figures(row: Floats) -> Iterator[float | None]:
    """In the order of `Energies`. The shortfall is the rest, so the rounded parts add up too."""
    available, delivered, shed, outage, loss, warm_up, night, usable, _, hours = row.round(1).tolist()
    yield from (available, delivered, shed, outage, loss, warm_up)
    yield round(available - delivered - shed - outage - loss - warm_up, 1)
    yield from (night, _share(usable, available - outage), hours)


def _days(days: list[date], table: Floats) -> tuple[AccountDay, ...]:
    return tuple(AccountDay(day, *_figures(row)) for day, row in zip(days, table, strict=True))  # type: ignore[arg-type]


def _months(days: list[date], table: Floats, causes: Mapping[date, LostHeat]) -> tuple[AccountMonth, ...]:
    months = groupby(range(len(days)), lambda at: days[at].replace(day=1))
    return tuple(
        AccountMonth(f"{first:%Y-%m}", *_figures(table[list(rows)].sum(axis=0)), causes.get(first))  # type: ignore[arg-type,call-arg]
        for first, rows in months
    )
