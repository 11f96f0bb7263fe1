"""Watts into heat and money a year."""

from dataclasses import dataclass, replace
from functools import cache

from heatloss.diagnosis.findings.kinds import Loss
from heatloss.diagnosis.model.intact import REFERENCE, REFERENCE_FLUID_C, TubeLosses, excess_w
from heatloss.diagnosis.results import Advice, Cost
from heatloss.receiver.model import Annulus
from heatloss.receiver.tubes import Tube
from tof.media.field import Loop
from tof.media.fluids import Fluid

GASES: tuple[Annulus, ...] = ("air", "hydrogen")
BARE: tuple[Annulus, ...] = ("broken",)


@dataclass(frozen=True)
class Prices:
    """All in one currency."""

    electricity_per_mwh: float
    receiver: float  # one tube, fitted
    loop_drain: float  # draining and refilling a loop, however many tubes are changed
    currency: str = "EUR"
    longest_payback_years: float = 3.0
    argon: float | None = None  # filling one tube with argon, in place


@dataclass(frozen=True)
class Operation:
    """How the plant runs by day. The defaults are those of a Spanish plant with thermal oil."""

    inlet_c: float = 293.0
    outlet_c: float = 393.0
    hours_per_year: float = 3000.0
    electric_efficiency: float = 0.38
    prices: Prices | None = None

    @classmethod
    def usual_for(cls, fluid: Fluid) -> "Operation":
        return cls(*fluid.usual_range_c)

    def fluid_c(self, loop: Loop, first: int, last: int) -> float:
        """Midway between two sensors."""
        position_m = (loop.position_m(first) + loop.position_m(last)) / 2
        end_m = max([loop.sensors[-1].position_m, *(end for _, end in loop.collectors_m)])
        return self.inlet_c + (self.outlet_c - self.inlet_c) * position_m / end_m


@cache
def _by_day(tube: Tube, annulus: Annulus, fluid_c: float) -> float:
    """A failed tube's excess at this temperature, over that at reference conditions."""
    day_w, reference_w = (excess_w(tube, annulus, at_c, REFERENCE) for at_c in (fluid_c, REFERENCE_FLUID_C))
    return float(day_w / reference_w)


def yearly_heat_mwh(make: TubeLosses, operation: Operation, loss: Loss, day_c: float) -> float:
    """A gas of unknown kind is taken for the one that costs less."""
    gas, bare, hydrogen = (
        min(_by_day(make.tube, one, round(day_c)) for one in kinds) for kinds in (GASES, BARE, GASES[1:])
    )
    return (loss.gas_w * gas + loss.bare_w * bare + loss.hydrogen_w * hydrogen) * operation.hours_per_year / 1e6


def as_at_night_w(make: TubeLosses, loss: Loss, day_c: float) -> float:
    """The excess at night that would cost as much as this loss's hydrogen."""
    return loss.hydrogen_w and loss.hydrogen_w * _by_day(make.tube, "hydrogen", round(day_c)) / _by_day(
        make.tube, "air", round(day_c)
    )


def price(make: TubeLosses, operation: Operation, loss: Loss, day_c: float, confirmed: bool) -> Cost:
    """Of one span's fault, with its fluid at `day_c` by day.

    A gas of unknown kind is taken to need the most tubes, so the advice errs on the side of waiting.
    """
    heat_mwh, fewest = round(yearly_heat_mwh(make, operation, loss, day_c), 2), max(1, round(loss.fewest_tubes(make)))
    cost = Cost(heat_mwh, 0, tubes=loss.tubes_to_order(make), fewest_tubes=fewest)
    if loss.kind in ("gas", "hydrogen"):
        gas = replace(loss, bare_w=0)  # argon can take the place of a gas, but not of a glass
        left_w = gas.tubes_to_order(make) * make.argon_w * _by_day(make.tube, "argon", round(day_c))
        saved_mwh = yearly_heat_mwh(make, operation, gas, day_c) - left_w * operation.hours_per_year / 1e6
        cost = replace(cost, argon_saving_mwh_per_year=round(saved_mwh * operation.electric_efficiency, 3))
    return together(operation, [cost], confirmed)


def together(operation: Operation, costs: list[Cost], confirmed: bool) -> Cost:
    """Of the spans of one loop, repaired with one draining, at today's prices. It takes no money from `costs`."""
    tubes, fewest = sum(one.tubes or 0 for one in costs), sum(one.fewest_tubes or one.tubes or 0 for one in costs)
    whole = cost_of(operation, round(sum(one.heat_mwh_per_year for one in costs), 2), tubes, fewest, confirmed)
    if not (fillable := [one for one in costs if one.argon_saving_mwh_per_year is not None]):
        return whole
    saved_mwh, prices = round(sum(one.argon_saving_mwh_per_year or 0 for one in fillable), 3), operation.prices
    whole = replace(whole, argon_saving_mwh_per_year=saved_mwh)
    if not prices or prices.argon is None:
        return whole
    argon_cost = prices.argon * sum(one.tubes or 0 for one in fillable)
    return replace(whole, argon_cost=argon_cost, argon_saving_per_year=round(saved_mwh * prices.electricity_per_mwh))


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
