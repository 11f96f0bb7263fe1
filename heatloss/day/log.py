"""Keeps the last days, and works out from them, with what the nights know by now, all that is said of the days."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from math import isnan
from typing import Literal

import numpy as np

from heatloss.day.balance import DayBalance, collector_lengths_m
from heatloss.day.collectors import Weakness, weak_collectors
from heatloss.day.dirt import Dirt, dirt_of
from heatloss.day.gains import GAIN, NightCalibration, NightShares, gains_of
from heatloss.day.valves import gains_of_trims
from heatloss.origin import Assumed, Tuned
from heatloss.results import ByDay, Day, IdleCollector, LoopGain, LostHeat, Valve, Washing, WeakCollector
from tof.arrays import Z95, Bools, Floats, mean, median, spread
from tof.field import Field

# What people did to a loop's valve or mirrors, or measured on them.

UpkeepKind = Literal["valve_trimmed", "washed", "reflectometer_read", "mirrors_repaired", "drive_repaired"]
OF_COLLECTORS: tuple[UpkeepKind, ...] = ("mirrors_repaired", "drive_repaired")


@dataclass(frozen=True)
class Upkeep:
    """`cleanliness` is a reflectometer's reading, over that of a clean mirror."""

    day: date
    loop: str
    work: UpkeepKind
    cleanliness: float | None = None
    collector: int | None = None  # counted from 1; None for all of the loop's


# A day's lost heat by cause. Each cause counts on the light that the others leave, so nothing counts twice.

J_A_MWH = 3.6e9


@dataclass(frozen=True)
class _DayLosses:
    """In MWh of heat, by loop."""

    dirt: Floats
    weak_collectors: Floats
    idle: Floats
    imbalance: Floats
    shed_on_purpose: Floats


def _losses_of_day(
    day: DayBalance, metres: Floats, level: Floats, dirt: Floats, weak: Floats, idle: Bools
) -> _DayLosses:
    """`level` is the gain of each loop's sound collectors, with their `dirt`. The others are by collector.

    One that stood out of focus and is not `idle` was turned away on purpose.
    """
    light_mwh = (day.light_j_m * np.nan_to_num(level, nan=1.0))[:, None] * metres / J_A_MWH
    focused_mwh = light_mwh * (1 - day.shed)
    shed_mwh = (light_mwh * (day.shed - day.idle)).sum(axis=1)
    common_mwh = np.minimum(shed_mwh, day.common_shed * light_mwh.sum(axis=1))
    return _DayLosses(
        focused_mwh.sum(axis=1) * dirt / (1 - dirt),
        (focused_mwh * weak).sum(axis=1),
        (light_mwh * day.idle * idle).sum(axis=1),
        shed_mwh - common_mwh,
        common_mwh + (light_mwh * day.idle * ~idle).sum(axis=1),
    )


# Keeps the last days, and works out from them, with what the nights know by now, all that is said of the days.


@dataclass(frozen=True)
class _DayLogConstants:
    kept_d: Assumed = 45
    over_limit_for_d: Assumed = 30
    overheats_within_d: Assumed = 7
    overheats_from_h: Assumed = 1.0
    fewest_readings: Assumed = 3  # of different loops, before a reflectometer speaks for the field
    whole_day_s: Assumed = 2.5 * 3600  # of sun; a duller day says nothing of an idle collector
    sunny_share: Assumed = 0.5  # of the loops, that must have a gain
    good_days: Assumed = 0.3  # this share of the days that measured a collector shows how sharply it can be measured
    sharp_within: Tuned = 1.12  # of their sigma; else a collector keeps its part of the loop's gain,
    carried_sigma: Assumed = 0.015  # which may have moved by this
    idle_share: Assumed = 0.7  # of a day's light,
    idle_days: Assumed = 2  # on this many days in a row


C = _DayLogConstants()


@dataclass(frozen=True)
class _Sunny:
    """The sunny days, oldest first. The arrays begin (days, loops)."""

    dates: list[date]
    gain: Floats
    sigma: Floats
    measured: Floats  # without what was carried from another day
    halves: Floats
    loop: Floats
    share_now: Floats  # by loop

    def nearest(self, day: date) -> int:
        return int(np.argmin([abs((day - one).days) for one in self.dates]))


@dataclass(frozen=True)
class DayFindings:
    by_day: ByDay
    days: list[Day]  # the sunny ones
    lost_heat: dict[date, LostHeat]  # by month
    faults_mwh: dict[date, Floats]  # by day and subfield: the light of idle collectors, closed loops and imbalance


class DayLog:
    def __init__(self, field: Field) -> None:
        self._field = field
        self._days = deque[tuple[date, DayBalance]]()
        self._upkeep = deque[tuple[int, Upkeep]]()  # with its loop
        self._nights = deque[tuple[date, Floats]](maxlen=int(C.kept_d))

    def __bool__(self) -> bool:
        return bool(self._days and self._nights)

    def add_day(self, day: date, balance: DayBalance) -> None:
        self._days.append((day, balance))

    def record(self, upkeep: Upkeep) -> None:
        self._upkeep.append((self._field.find_loop(upkeep.loop), upkeep))

    def add_night(self, night: date, flow_kg_s: Floats | None) -> None:
        """`flow_kg_s` is None for one that was not usable."""
        while self._days and (night - self._days[0][0]).days > C.kept_d:
            self._days.popleft()
        while self._upkeep and (night - self._upkeep[0][1].day).days > C.kept_d:
            self._upkeep.popleft()
        if flow_kg_s is not None:
            self._nights.append((night, flow_kg_s / self._of_subfield(flow_kg_s)))

    def findings(
        self, known: NightCalibration, hours_per_year: float, receivers_mwh_per_year: float
    ) -> DayFindings | None:
        if not (sunny := self._sunny(known)):
            return None
        metres = collector_lengths_m(self._field).sum(axis=1)
        mended = self._before_repair(sunny)
        measured = np.where(mended, np.nan, sunny.measured)
        weak = weak_collectors(
            measured, np.where(mended[..., None], np.nan, sunny.halves), np.nanmin(sunny.sigma, axis=0)
        )
        weak_loss = np.zeros_like(sunny.gain)
        for one in weak:
            weak_loss[one.first :, one.loop, one.collector] = one.loss
        level = mean(np.where((weak_loss > 0) | mended, np.nan, sunny.gain), metres + 0 * weak_loss, 2)
        level = np.where(np.isnan(level), sunny.loop, level)
        dirt = self._dirt(sunny, level)
        lasting = self._lasting_dirt(sunny, dirt)
        all_dirt = 1 - (1 - dirt.loss) * (1 - (lasting or 0))
        has_flow = sunny.share_now > 0
        idle = self._idle_days(has_flow)
        losses = {
            when: _losses_of_day(day, metres, level[at], all_dirt[at], weak_loss[at], idle[number])
            for number, (when, day) in enumerate(self._days)
            for at in [sunny.nearest(when)]
        }
        index = self._field.subfield_index
        faults_mwh = {
            when: np.bincount(index, one.idle + one.imbalance + one.shed_on_purpose * ~has_flow).astype(float)
            for when, one in losses.items()
        }
        losses = {when: replace(one, shed_on_purpose=one.shed_on_purpose * has_flow) for when, one in losses.items()}
        a_year = 3600 * hours_per_year / np.maximum(sum(day.lit_s for _, day in self._days), 1.0)
        light_mwh = np.sum([day.light_j_m for _, day in self._days], axis=0)[:, None] * metres / J_A_MWH
        yearly_mwh = light_mwh * a_year[:, None]
        imbalance_mwh = sum(one.imbalance for one in losses.values()) * a_year
        months = dict.fromkeys(when.replace(day=1) for when in losses)
        lost_heat = {month: self._lost_heat(month, losses, receivers_mwh_per_year / hours_per_year) for month in months}
        days = self._gains(sunny, dirt, level, (weak_loss > 0) | mended)
        by_day = ByDay(
            days[-1],
            len(days),
            tuple(sorted((self._weak(one, sunny, yearly_mwh) for one in weak), key=lambda one: -one.loss)),
            tuple(self._idle(idle, metres > 0, yearly_mwh)),
            self._washing(dirt, sunny, yearly_mwh.sum(axis=1)),
            self._valves(sunny, dirt, imbalance_mwh),
            lost_heat[max(months)],
            lasting,
            round(dirt.rate_a_day, 5),
            round(float(np.median(light_mwh.sum(axis=1))) / ((self._days[-1][0] - self._days[0][0]).days + 1), 2),
            round(float(imbalance_mwh.sum()), 1),
        )
        return DayFindings(by_day, days, lost_heat, faults_mwh)

    def _before_repair(self, sunny: _Sunny) -> Bools:
        """(days, loops, collectors): the days that say nothing of a collector any more."""
        before = np.zeros(sunny.gain.shape, bool)
        for loop, one in self._upkeep:
            if one.work in OF_COLLECTORS:
                days = sum(day <= one.day for day in sunny.dates)
                before[:days, loop, one.collector - 1 if one.collector else slice(None)] = True
        return before

    def _of_subfield(self, values: Floats) -> Floats:
        return np.asarray(self._field.subfield_medians(values)[self._field.subfield_index])

    def _sunny(self, known: NightCalibration) -> _Sunny | None:
        days = [(when, day) for when, day in self._days if day.blocks.any(axis=(1, 2)).mean() >= C.sunny_share]
        if not days or not self._nights:
            return None
        nights, by_night = (np.array(one) for one in zip(*((n.toordinal(), s) for n, s in self._nights), strict=True))
        trims = [(one.day.toordinal(), loop) for loop, one in self._upkeep if one.work == "valve_trimmed"]
        known_shares = NightShares(nights, by_night, trims)
        light = [mean(day.light, day.blocks, 2) for _, day in days]
        shares = known_shares.on(np.array([when.toordinal() for when, _ in days]), median(np.array(light), 2))
        (now,) = known_shares.settings_on(nights[-1:])
        found = [
            gains_of(self._field, day, share, known.on(when)) for (when, day), share in zip(days, shares, strict=True)
        ]
        gain = np.array([one.whole.mean for one in found])
        sigma = np.array([one.whole.sigma for one in found])
        rank = np.ceil(C.good_days * (np.isfinite(gain).sum(axis=0, keepdims=True) - 1)).astype(int)
        (best,) = np.take_along_axis(np.sort(sigma, axis=0), rank, axis=0)
        loop = np.array([one.loop for one in found])
        sharp = np.where(sigma <= C.sharp_within * best, gain, np.nan)
        stands = np.array([day.idle >= C.idle_share for _, day in days])
        carried = np.where(stands, np.nan, _filled_in(sharp / loop[..., None]) * loop[..., None])
        halves = np.where(np.isnan(sharp)[..., None], np.nan, [one.halves for one in found])
        wider = np.where(np.isnan(sharp), np.hypot(best, C.carried_sigma), sigma)
        return _Sunny([when for when, _ in days], carried, wider, sharp, halves, loop, now)

    def _dirt(self, sunny: _Sunny, level: Floats) -> Dirt:
        """A wash is recorded for the day on which the mirrors were first clean."""
        days = np.array([(when - sunny.dates[0]).days for when in sunny.dates])
        washed = np.zeros((days[-1] + 1, level.shape[1]), bool)
        for loop, one in self._upkeep:
            if one.work == "washed" and sunny.dates[0] <= one.day <= sunny.dates[-1]:
                washed[(one.day - sunny.dates[0]).days, loop] = True
        return dirt_of(self._field, days, level, washed)

    def _lasting_dirt(self, sunny: _Sunny, dirt: Dirt) -> float | None:
        """What the reflectometer's readings show beyond the dirt that a wash removes."""
        left = {
            loop: 1 - one.cleanliness / (1 - dirt.loss[sunny.nearest(one.day), loop])
            for loop, one in self._upkeep
            if one.cleanliness
        }
        return round(max(float(np.median(list(left.values()))), 0), 3) if len(left) >= C.fewest_readings else None

    def _gains(self, sunny: _Sunny, dirt: Dirt, level: Floats, weak: Bools) -> list[Day]:
        """A loop's lasting difference is mostly its share of the flow by day, which is not its share by night."""
        scatter2 = np.fmax(spread((sunny.gain / level[..., None])[~weak]) ** 2, 1e-4)
        of_flow = GAIN.share_sigma**2 / (GAIN.share_sigma**2 + scatter2 / sunny.gain.shape[2])
        flow = np.nan_to_num(dirt.clean, nan=1.0).clip(0.9, 1.1) ** of_flow
        gains = sunny.gain / flow[:, None]
        u95 = Z95 * np.hypot(sunny.sigma, GAIN.share_sigma * gains)
        loops = np.where(np.isnan(mean(gains, axis=2)), sunny.loop, mean(gains, axis=2))

        def figures(values: Floats) -> tuple[float | None, ...]:
            return tuple(None if isnan(value) else value for value in values.round(3).tolist())

        def rows(at: int) -> Iterator[LoopGain]:
            for row, (loop, whole) in enumerate(zip(self._field.loops, figures(loops[at]), strict=True)):
                count = len(loop.collectors_m)
                yield LoopGain(loop.name, figures(gains[at, row, :count]), figures(u95[at, row, :count]), whole)

        return [Day(when, tuple(rows(at))) for at, when in enumerate(sunny.dates)]

    def _weak(self, one: Weakness, sunny: _Sunny, yearly_mwh: Floats) -> WeakCollector:
        since = sunny.dates[one.first] if one.first else None
        loss = min(one.loss, 1.0)
        figures = round(Z95 * one.sigma, 3), one.pattern, round(loss * float(yearly_mwh[one.loop, one.collector]), 1)
        return WeakCollector(self._field.loops[one.loop].name, one.collector + 1, round(loss, 3), since, *figures)

    def _idle_days(self, has_flow: Bools) -> Bools:
        """(days, loops, collectors): out of focus through whole sunny days in a row, and on the dull ones between."""
        whole = np.array([day.lit_s >= C.whole_day_s for _, day in self._days])[..., None]
        standing = np.array([day.idle >= C.idle_share for _, day in self._days]) & has_flow[:, None]
        so_far = np.zeros(standing.shape, int)
        for at in range(len(standing)):
            before = so_far[at - 1] if at else 0
            so_far[at] = np.where(whole[at], (before + 1) * standing[at], before)
        idle = so_far >= C.idle_days
        for at in range(len(standing) - 2, -1, -1):
            idle[at] |= idle[at + 1] & (so_far[at] > 0)
        return np.asarray(idle)

    def _idle(self, idle: Bools, present: Bools, yearly_mwh: Floats) -> Iterator[IdleCollector]:
        in_a_row = np.logical_and.accumulate(idle[::-1], axis=0).sum(axis=0)
        first_sunny = next(
            at
            for at, (_, day) in enumerate([*self._days, self._days[-1]])
            if at == len(idle) or day.lit_s.max() >= C.whole_day_s
        )
        for loop in np.flatnonzero(in_a_row.any(axis=1)).tolist():
            is_whole = bool((in_a_row[loop] > 0)[present[loop]].all())
            for at in [slice(None)] if is_whole else np.flatnonzero(in_a_row[loop]).tolist():
                first = len(idle) - int(np.max(in_a_row[loop, at]))
                since = self._days[first][0] if first > first_sunny else None
                number = at + 1 if isinstance(at, int) else None
                yield IdleCollector(
                    self._field.loops[loop].name, number, since, round(float(np.sum(yearly_mwh[loop, at])), 1)
                )

    def _washing(self, dirt: Dirt, sunny: _Sunny, yearly_mwh: Floats) -> tuple[Washing, ...]:
        washes = [loop for loop, one in self._upkeep if one.work == "washed" and one.day > sunny.dates[-1]]
        loss_now = np.where(since := np.isin(np.arange(len(yearly_mwh)), washes), 0, dirt.loss[-1])
        rows = (
            Washing(loop.name, round(loss, 3), sunny.dates[wash] if wash else None, missed, round(loss * whole_mwh, 1))
            for loop, loss, wash, missed, whole_mwh in zip(
                self._field.loops,
                *(one.tolist() for one in (loss_now, dirt.last_wash, dirt.missed & ~since, yearly_mwh)),
                strict=True,
            )
        )
        return tuple(sorted(rows, key=lambda row: -row.dirt_loss))

    def _valves(self, sunny: _Sunny, dirt: Dirt, imbalance_mwh: Floats) -> tuple[Valve, ...]:
        """A loop needs flow in step with its gain, with clean mirrors and mended collectors."""
        rise = np.where(dirt.missed, 1.0, dirt.clean) / np.where(sunny.share_now > 0, sunny.share_now, np.nan)
        change = np.full(len(rise), np.nan)
        won_mwh = np.zeros(len(rise))
        for own in self._field.subfield_index == np.arange(len(self._field.subfields))[:, None]:
            change[own] = rise[own] / mean(rise[own], sunny.share_now[own]) - 1
            change[own & dirt.missed] = np.nan  # nobody has seen its mirrors clean
            won_mwh[own] = gains_of_trims(change[own], imbalance_mwh[own])
        last = self._days[-1][0]
        over_h = sum(day.over_limit_s for when, day in self._days if (last - when).days < C.over_limit_for_d) / 3600
        columns = (change.round(3), won_mwh.round(1), np.round(over_h, 1))
        return tuple(
            Valve(
                loop.name, None if isnan(own) else own, mwh > 0, mwh, hours, overheats_since=self._overheats_since(at)
            )
            for at, (loop, own, mwh, hours) in enumerate(
                zip(self._field.loops, *(one.tolist() for one in columns), strict=True)
            )
        )

    def _overheats_since(self, loop: int) -> date | None:
        trims = [one.day for at, one in self._upkeep if at == loop and one.work == "valve_trimmed"]
        hot = [
            (when, day.over_limit_s[loop])
            for when, day in self._days
            if day.over_limit_s[loop] and when > max(trims, default=date.min)
        ]
        recent_s = sum(over_s for when, over_s in hot if (self._days[-1][0] - when).days < C.overheats_within_d)
        return hot[0][0] if recent_s >= 3600 * C.overheats_from_h else None

    def _lost_heat(self, month: date, losses: dict[date, _DayLosses], receivers_mw: float) -> LostHeat:
        days = [(losses[when], day) for when, day in self._days if when.replace(day=1) == month]
        causes = {
            name: round(max(sum(float(getattr(one, name).sum()) for one, _ in days), 0), 1) for name in vars(days[0][0])
        }
        lit_h = sum(float(median(day.lit_s)) for _, day in days) / 3600
        metered = any(np.isfinite(day.flow_kg_s).any() for _, day in days)
        return LostHeat(month, len(days), round(receivers_mw * lit_h, 1), **causes, metered=metered)


def _filled_in(values: Floats) -> Floats:
    """For each day, the last value up to it, or else the first after it."""
    seen = np.isfinite(values)
    days = np.arange(len(values))[:, None, None]
    return np.asarray(np.take_along_axis(values, np.maximum.accumulate(np.where(seen, days, seen.argmax(0)), 0), 0))
