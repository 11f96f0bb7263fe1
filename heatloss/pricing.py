"""The one price: from watts, light and tubes to heat, electricity, money, payback and advice.

A diagnosis is stored with its heat and its tubes, and priced when it is read. So a new price needs no night again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from heatloss.diagnosis.intact import REFERENCE, REFERENCE_FLUID_C, TubeLosses, excess_w
from heatloss.diagnosis.kinds import Loss
from heatloss.receiver import Annulus, Tube
from heatloss.results import FLAGGED, Advice, ByDay, Cost, Diagnosis, FieldState, LoopFinding, Reason
from tof.field import Loop
from tof.fluids import Fluid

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


def yearly_loss(make: TubeLosses, operation: Operation, loss: Loss, day_c: float) -> Cost:
    """The heat and the tubes of one span's fault, with its fluid at `day_c` by day. It has no price yet.

    A gas of unknown kind is taken to need the most tubes, so the advice errs on the side of waiting.
    """
    heat_mwh = round(yearly_heat_mwh(make, operation, loss, day_c), 2)
    fewest = max(1, round(loss.fewest_tubes(make)))
    cost = Cost(heat_mwh, 0, tubes=loss.tubes_to_order(make), fewest_tubes=fewest)
    if loss.kind not in ("gas", "hydrogen"):
        return cost
    gas = replace(loss, bare_w=0)  # argon can take the place of a gas, but not of a glass
    left_w = gas.tubes_to_order(make) * make.argon_w * _by_day(make.tube, "argon", round(day_c))
    saved_mwh = yearly_heat_mwh(make, operation, gas, day_c) - left_w * operation.hours_per_year / 1e6
    return replace(cost, argon_saving_mwh_per_year=round(saved_mwh * operation.electric_efficiency, 3))


def part_of(cost: Cost, share: float) -> Cost:
    """Of the tubes that are left after a repair of some."""
    argon_mwh = cost.argon_saving_mwh_per_year
    return replace(
        cost,
        heat_mwh_per_year=share * cost.heat_mwh_per_year,
        argon_saving_mwh_per_year=argon_mwh and share * argon_mwh,
    )


def worth_of(operation: Operation, heat_mwh: float) -> Cost:
    """Of losing this much heat, with no repair."""
    electricity_mwh = heat_mwh * operation.electric_efficiency
    cost = Cost(round(heat_mwh, 2), round(electricity_mwh, 2), tubes=0, fewest_tubes=0)
    if prices := operation.prices:
        return replace(
            cost, money_per_year=round(electricity_mwh * prices.electricity_per_mwh), currency=prices.currency
        )
    return cost


def price_repair(operation: Operation, spans: Sequence[Cost], confirmed: bool) -> Cost:
    """Of spans in one loop, which is drained once for all. It takes only their heat and their tubes."""
    heat_mwh = round(sum(one.heat_mwh_per_year for one in spans), 2)
    tubes = sum(one.tubes or 0 for one in spans)
    fewest = min(sum(one.fewest_tubes or one.tubes or 0 for one in spans), tubes)
    cost = _with_argon(
        replace(worth_of(operation, heat_mwh), tubes=tubes, fewest_tubes=fewest), spans, operation.prices
    )
    if not (prices := operation.prices):
        return cost
    money = heat_mwh * operation.electric_efficiency * prices.electricity_per_mwh
    repair_cost = prices.receiver * tubes + prices.loop_drain
    return replace(
        cost,
        repair_cost=repair_cost,
        least_repair_cost=prices.receiver * fewest + prices.loop_drain,
        payback_years=round(repair_cost / money, 2) if money > 0 else None,
        advice=_advice(prices, tubes, money) if confirmed else "not_yet",
    )


def _advice(prices: Prices, tubes: int, money_per_year: float) -> Advice:
    """At an outage the loop is drained anyway."""
    affordable = money_per_year * prices.longest_payback_years
    if prices.receiver * tubes + prices.loop_drain <= affordable:
        return "replace_now"
    return "next_outage" if prices.receiver * tubes <= affordable else "not_yet"


def _with_argon(cost: Cost, spans: Sequence[Cost], prices: Prices | None) -> Cost:
    fillable = [one for one in spans if one.argon_saving_mwh_per_year is not None]
    if not fillable:
        return cost
    saved_mwh = round(sum(one.argon_saving_mwh_per_year or 0 for one in fillable), 3)
    cost = replace(cost, argon_saving_mwh_per_year=saved_mwh)
    if not prices or prices.argon is None:
        return cost
    argon_cost = prices.argon * sum(one.tubes or 0 for one in fillable)
    return replace(cost, argon_cost=argon_cost, argon_saving_per_year=round(saved_mwh * prices.electricity_per_mwh))


def priced(found: Diagnosis, operation: Operation) -> Diagnosis:
    """Every cost in it, at these prices."""
    return replace(
        found,
        ranking=tuple(_priced_loop(row, operation) if row.verdict in FLAGGED else row for row in found.ranking),
        state=found.state and _priced_state(found.state, operation.prices),
        by_day=found.by_day and _priced_days(found.by_day, operation),
    )


def _priced_loop(row: LoopFinding, operation: Operation) -> LoopFinding:
    spans = tuple(
        replace(span, cost=span.cost and price_repair(operation, [span.cost], span.verdict == "vacuum_loss"))
        for span in row.spans
    )
    worst = [span.cost for span in spans if span.cost and span.verdict == row.verdict]
    costs = worst or list(filter(None, [row.cost]))
    return replace(row, spans=spans, cost=price_repair(operation, costs, row.verdict == "vacuum_loss"))


def _priced_state(state: FieldState, prices: Prices | None) -> FieldState:
    figures: dict[str, object] = {"heat": state.heat_mwh_per_year, "electricity": state.electricity_mwh_per_year}
    money = round(state.electricity_mwh_per_year * prices.electricity_per_mwh) if prices else None
    cost = (
        Reason("cost_in_money", figures | {"money": money, "currency": prices.currency})
        if prices
        else Reason("cost", figures)
    )
    reasons = tuple(cost if one.key in ("cost", "cost_in_money") else one for one in state.reasons)
    return replace(state, money_per_year=money, currency=prices.currency if prices else None, reasons=reasons)


def _priced_days(found: ByDay, operation: Operation) -> ByDay:
    lists: dict[str, Any] = {
        name: tuple(replace(one, cost=worth_of(operation, one.heat_mwh_per_year)) for one in getattr(found, name))
        for name in ("collectors", "idle", "washing", "valves")
    }
    return replace(found, **lists)
