"""Clocks that many days or nights show to be wrong: a meter's, an inlet's, a loop sensor's, or all of them.

What a single night shows is set right before it is timed, in `tof/screening/clocks.py`.
"""

from collections.abc import Iterator
from datetime import date
from itertools import groupby, product

import numpy as np

from heatloss.account.balance import C as BALANCE
from heatloss.account.hours import HOUR_S, Hours, Subfields, heat_w
from heatloss.diagnosis.posterior.history import SpanHistory
from heatloss.results import Reason, WrongClock
from tof.arrays import Floats, median

SHIFTS_H = (0, -1, 1, -2, 2, -3, 3)
CHANGE_COSTS_D = 3.0  # a clock is taken to change only if that explains this many days' misfit
FEWEST_DAYS = 5
LEAST_MISFIT_W_M = 100.0  # the root of a day's sum of squares; hourly means alone leave less
SUN_OFF_MINUTES = 20.0  # clouds move the middle of a day's light by less
LATE_S = 40.0  # a sensor's well and late polling make up to half of that
LATE_SIGMAS = 4.5


def drifting_clocks(history: SpanHistory) -> Iterator[Reason]:
    """A sensor whose clock is off seems to lag, or to lead, by more than a well could."""
    lag_s = history.smoother.tonight.along(history.smoother.layout.values({"lag": 1.0}))
    off = np.abs(lag_s.mean) > np.maximum(LATE_S, LATE_SIGMAS * lag_s.sigma)
    if tags := [tag for tag, is_off in zip(history.intact.field.padded_tags, off.ravel(), strict=True) if is_off]:
        yield Reason("clocks_apart", {"count": len(tags), "tags": ", ".join(tags[:3])})


def wrong_clocks(hours: Hours, subfields: Subfields) -> tuple[WrongClock, ...]:
    return (*_against_sun(hours), *_against_outlet(hours.of_field(subfields), subfields))


def _against_sun(hours: Hours) -> list[WrongClock]:
    """On a clear day, the DNI rises and falls as far from noon."""
    dni = np.nan_to_num(hours.as_table(hours.dni_w_m2))
    daylight = np.nan_to_num(hours.as_table(hours.daylight))
    clear = dni.sum(axis=1) > 600 * daylight.sum(axis=1).clip(1)
    if clear.sum() < FEWEST_DAYS:
        return []
    lit = (dni[clear] / (0.7 * dni[clear].max(axis=1, keepdims=True))).clip(0, 1)
    middle_h, noon_h = (one @ np.arange(25) / one.sum(axis=1) for one in (lit, daylight[clear]))
    minutes = 60 * float(median(noon_h - middle_h))
    return [WrongClock("dni", 30 * round(minutes / 30), None, None)] if abs(minutes) > SUN_OFF_MINUTES else []


def _against_outlet(field: Hours, subfields: Subfields) -> list[WrongClock]:
    if (_misfit(field, subfields, 0, 0) > LEAST_MISFIT_W_M**2).sum() < FEWEST_DAYS:
        return []
    shifts = list(product(SHIFTS_H, SHIFTS_H))
    misfits = np.array([_misfit(field, subfields, *pair) for pair in shifts])
    usual = float(np.mean(misfits[0]))
    chosen = _best_path(misfits, CHANGE_COSTS_D * usual)
    found = []
    for at, run in groupby(range(len(chosen)), chosen.__getitem__):
        days = list(run)
        is_wrong = np.median(misfits[0, days]) > LEAST_MISFIT_W_M**2
        if len(days) >= FEWEST_DAYS and is_wrong and misfits[at, days].sum() < 0.5 * misfits[0, days].sum():
            since = date.fromordinal(field.days[days[0]]) if days[0] else None
            until = date.fromordinal(field.days[days[-1]]) if days[-1] < len(chosen) - 1 else None
            found += [
                WrongClock(quantity, 60 * shift_h, since, until)
                for quantity, shift_h in zip(("flow", "inlet"), shifts[at], strict=True)
                if shift_h
            ]
    return found


def _misfit(field: Hours, subfields: Subfields, flow_h: int, inlet_h: int) -> Floats:
    """By day: the light on the oil that cannot be, as it is less than none, or more than the sun gave."""
    inlet_c = np.roll(field.inlet_c[0], inlet_h)
    taken_w = heat_w(subfields.fluid, np.roll(field.flow_kg_s[0], flow_h), inlet_c, field.outlet_c[0])
    warming_k_s = np.gradient((inlet_c + field.outlet_c[0]) / 2) / HOUR_S
    on_oil_w_m = taken_w / subfields.receivers_m.sum() + BALANCE.capacity_j_m_k * warming_k_s
    most_w_m = field.beam_w_m2 * BALANCE.efficiency * (subfields.aperture_m or BALANCE.aperture_m)
    return field.by_day((on_oil_w_m - on_oil_w_m.clip(-150, most_w_m + 100)) ** 2)


def _best_path(costs: Floats, change: float) -> list[int]:
    """Viterbi: the row of each column, for the least sum with `change` for each change of row."""
    total = np.zeros(len(costs))
    came_from = []
    for column in costs.T:
        came_from.append(np.where(total <= total.min() + change, np.arange(len(costs)), total.argmin()))
        total = np.minimum(total, total.min() + change) + column
    path = [int(total.argmin())]
    for before in came_from[:0:-1]:
        path.append(int(before[path[-1]]))
    return path[::-1]
