"""Watts into receivers, places and money."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from heatloss.diagnosis.findings.kinds import Loss
from heatloss.diagnosis.model.sound import REFERENCE, REFERENCE_FLUID_C, SoundField, gas_excess_w
from heatloss.diagnosis.results import Advice, Cost, ReceiverRange
from heatloss.receiver.model import Annulus
from heatloss.receiver.tubes import Tube
from tof.media.field import Loop

GASES: tuple[Annulus, ...] = ("air", "hydrogen")


@dataclass(frozen=True)
class Prices:
    """All in one currency."""

    electricity_per_mwh: float
    receiver: float  # one tube, fitted
    loop_drain: float  # draining and refilling a loop, however many tubes are changed
    currency: str = "EUR"
    longest_payback_years: float = 3.0


@dataclass(frozen=True)
class Operation:
    """How the plant runs by day. The defaults are those of a Spanish plant with thermal oil."""

    inlet_c: float = 293.0
    outlet_c: float = 393.0
    hours_per_year: float = 3000.0
    electric_efficiency: float = 0.38
    prices: Prices | None = None

    def fluid_c(self, loop: Loop, first: int, last: int) -> float:
        """Midway between two sensors."""
        position_m = (loop.position_m(first) + loop.position_m(last)) / 2
        end_m = max([loop.sensors[-1].position_m, *(end for _, end in loop.collectors_m)])
        return self.inlet_c + (self.outlet_c - self.inlet_c) * position_m / end_m


@cache
def receivers_between(loop: Loop, start_m: float, end_m: float) -> tuple[ReceiverRange, ...]:
    """The receivers whose middle lies in this stretch."""
    ranges = []
    for number, (first_m, last_m) in enumerate(loop.collectors_m, 1):
        count = loop.receivers_in(first_m, last_m)
        middles_m = first_m + (np.arange(count) + 0.5) * (last_m - first_m) / count
        inside = np.flatnonzero((middles_m >= start_m) & (middles_m < end_m)) + 1
        if len(inside):
            ranges.append(ReceiverRange(number, int(inside[0]), int(inside[-1])))
    return tuple(ranges)


@cache
def _by_day(tube: Tube, annulus: Annulus, fluid_c: float) -> float:
    """A failed tube's excess at this temperature, over that at reference conditions."""
    day_w, reference_w = (gas_excess_w(tube, annulus, at_c, REFERENCE) for at_c in (fluid_c, REFERENCE_FLUID_C))
    return float(day_w / reference_w)


def yearly_heat_mwh(tube: Tube, operation: Operation, loss: Loss, day_c: float) -> float:
    """A gas of unknown kind is taken for the one that costs less."""
    gas = min(_by_day(tube, gas, round(day_c)) for gas in (("hydrogen",) if loss.kind == "hydrogen" else GASES))
    day_w = (loss.gas_w + loss.hot_w) * gas + loss.bare_w * _by_day(tube, "broken", round(day_c))
    return day_w * operation.hours_per_year / 1e6


def price(sound: SoundField, operation: Operation, faults: list[tuple[Loss, float]], confirmed: bool) -> Cost:
    """The cost of a loop's faults, each with its fluid temperature by day.

    A gas of unknown kind is taken to need the most tubes, so the advice errs on the side of waiting.
    """
    heat_mwh = sum(yearly_heat_mwh(sound.tube, operation, loss, day_c) for loss, day_c in faults)
    fewest = sum(max(1, round(loss.fewest_tubes(sound))) for loss, _ in faults)
    return cost_of(operation, heat_mwh, sum(loss.tubes_to_order(sound) for loss, _ in faults), fewest, confirmed)


def cost_of(operation: Operation, heat_mwh: float, tubes: int, fewest_tubes: int, confirmed: bool) -> Cost:
    """Of losing this much heat a year, and of replacing so many tubes of one loop, which is drained once."""
    electricity_mwh, prices = heat_mwh * operation.electric_efficiency, operation.prices
    fewest_tubes = min(fewest_tubes, tubes)
    if prices is None:
        return Cost(round(heat_mwh, 2), round(electricity_mwh, 2), tubes=tubes, fewest_tubes=fewest_tubes)
    money = electricity_mwh * prices.electricity_per_mwh
    affordable = money * prices.longest_payback_years if confirmed else -1.0
    repair_cost = prices.receiver * tubes + prices.loop_drain
    advice: Advice = (
        "replace_now"
        if repair_cost <= affordable
        else "next_outage"
        if prices.receiver * tubes <= affordable
        else "not_yet"
    )
    payback_years = round(repair_cost / money, 2) if money > 0 else None
    return Cost(
        round(heat_mwh, 2),
        round(electricity_mwh, 2),
        round(money),
        repair_cost,
        prices.currency,
        payback_years,
        advice,
        tubes,
        fewest_tubes,
        prices.receiver * fewest_tubes + prices.loop_drain,
    )
