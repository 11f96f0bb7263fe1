"""The one price: from watts, light and tubes to heat, electricity, money, payback and advice.

A diagnosis is stored with its heat and its tubes, and priced when it is read. So a new price needs no night again.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import ceil, inf, sqrt

from heatloss.diagnosis.intact import REFERENCE, REFERENCE_FLUID_C, TubeLosses, excess_w
from heatloss.diagnosis.kinds import Loss
from heatloss.receiver import Annulus, Tube
from heatloss.results import (
    FLAGGED,
    Advice,
    ByDay,
    Cost,
    Diagnosis,
    FieldEvent,
    FieldState,
    HeatWorth,
    LoopFinding,
    PlannedWash,
    Reason,
    Valve,
    ValvePlan,
    Washing,
    WashPlan,
)
from tof.field import Loop
from tof.fluids import Fluid

GASES: tuple[Annulus, ...] = ("air", "hydrogen")
BARE: tuple[Annulus, ...] = ("broken",)
DARK_HOURS_PER_YEAR = 4380
USUAL_USABLE_SHARE = 0.4  # in four plants of NREL's SAM, 0.27 to 0.48 of a little more light became steam
USUAL_ROUND_D = 5  # where the plant file does not say how many loops the truck can wash
LONGEST_ROUND_D = 90  # rain comes sooner


@dataclass(frozen=True)
class Prices:
    """All in one currency."""

    electricity_per_mwh: float
    receiver: float  # one tube, fitted
    loop_drain: float  # draining and refilling a loop, however many tubes are changed
    currency: str = "EUR"
    longest_payback_years: float = 3.0
    argon: float | None = None  # filling one tube with argon, in place
    wash: float | None = None  # of one loop
    valve_trim: float | None = None
    collector_repair: float | None = None  # of its mirrors or its drive


@dataclass(frozen=True)
class Operation:
    """How the plant runs by day. The defaults are those of a Spanish plant with thermal oil."""

    inlet_c: float = 293.0
    outlet_c: float = 393.0
    hours_per_year: float = 3000.0
    electric_efficiency: float = 0.38
    prices: Prices | None = None
    usable_share: float | None = None  # in place of what the heat account measures
    washed_loops_per_night: int | None = None

    @classmethod
    def usual_for(cls, fluid: Fluid) -> "Operation":
        return cls(*fluid.usual_range_c)

    @property
    def night_c(self) -> float:
        """Oil cools through the night, and salt is kept warm."""
        return self.inlet_c if self.outlet_c > 500 else self.inlet_c - 100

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


def yearly_heat_mwh(make: TubeLosses, loss: Loss, fluid_c: float, hours: float) -> float:
    """A gas of unknown kind is taken for the one that costs less."""
    gas, bare, hydrogen = (
        min(_by_day(make.tube, one, round(fluid_c)) for one in kinds) for kinds in (GASES, BARE, GASES[1:])
    )
    return (loss.gas_w * gas + loss.bare_w * bare + loss.hydrogen_w * hydrogen) * hours / 1e6


def as_at_night_w(make: TubeLosses, loss: Loss, day_c: float) -> float:
    """The excess at night that would cost as much as this loss's hydrogen."""
    return loss.hydrogen_w and loss.hydrogen_w * _by_day(make.tube, "hydrogen", round(day_c)) / _by_day(
        make.tube, "air", round(day_c)
    )


def yearly_loss(make: TubeLosses, operation: Operation, loss: Loss, day_c: float) -> Cost:
    """The heat and the tubes of one span's fault, with its fluid at `day_c` by day. It has no price yet.

    A gas of unknown kind is taken to need the most tubes, so the advice errs on the side of waiting.
    """
    heat_mwh = yearly_heat_mwh(make, loss, day_c, operation.hours_per_year)
    night_mwh = yearly_heat_mwh(make, replace(loss, hydrogen_w=0), operation.night_c, DARK_HOURS_PER_YEAR)
    fewest = max(1, round(loss.fewest_tubes(make)))
    tubes = loss.tubes_to_order(make)
    cost = Cost(round(heat_mwh, 2), 0, tubes=tubes, fewest_tubes=fewest, night_heat_mwh_per_year=round(night_mwh, 2))
    if loss.kind not in ("gas", "hydrogen") or heat_mwh <= 0:
        return cost
    gas = replace(loss, bare_w=0)  # argon can take the place of a gas, but not of a glass
    left_w = gas.tubes_to_order(make) * make.argon_w * _by_day(make.tube, "argon", round(day_c))
    saved_mwh = yearly_heat_mwh(make, gas, day_c, operation.hours_per_year) - left_w * operation.hours_per_year / 1e6
    return replace(cost, argon_saving_share=round(saved_mwh / heat_mwh, 3))


def part_of(cost: Cost, share: float) -> Cost:
    """Of the tubes that are left after a repair of some."""
    night_mwh = share * cost.night_heat_mwh_per_year
    return replace(cost, heat_mwh_per_year=share * cost.heat_mwh_per_year, night_heat_mwh_per_year=night_mwh)


@dataclass(frozen=True)
class Tariff:
    """What heat is worth in this plant, and what work costs. Every price comes from here."""

    operation: Operation
    worth: HeatWorth

    @classmethod
    def of(cls, operation: Operation, measured: HeatWorth | None) -> "Tariff":
        """A winter's light is worth far more than a summer's. So the unmeasured part of a year has the default."""
        if (stated := operation.usable_share) is not None:
            return cls(operation, HeatWorth(stated, stated, stated, stated=True))
        if not measured:
            return cls(operation, HeatWorth(USUAL_USABLE_SHARE, USUAL_USABLE_SHARE, USUAL_USABLE_SHARE))
        part = min(measured.measured_days / 365, 1)
        day, night = (
            round(part * share + (1 - part) * USUAL_USABLE_SHARE, 3)
            for share in (measured.usable_share, measured.night_usable_share)
        )
        return cls(operation, replace(measured, usable_share=day, night_usable_share=night))

    def in_month(self, usable_share: float | None) -> "Tariff":
        """With the share that the account has measured for one month, or some other days."""
        if usable_share is None or self.worth.stated:
            return self
        return replace(self, worth=replace(self.worth, usable_share=usable_share))

    def electricity_mwh(self, heat_mwh: float, usable_share: float | None = None) -> float:
        share = self.worth.usable_share if usable_share is None else usable_share
        return heat_mwh * share * self.operation.electric_efficiency

    def money(self, electricity_mwh: float) -> float | None:
        prices = self.operation.prices
        return round(electricity_mwh * prices.electricity_per_mwh) if prices else None

    def worth_of(self, heat_mwh: float, night_heat_mwh: float = 0.0) -> Cost:
        """Of losing this much heat, with no repair."""
        electricity_mwh = self.electricity_mwh(heat_mwh) + self.electricity_mwh(
            night_heat_mwh, self.worth.night_usable_share
        )
        return Cost(
            round(heat_mwh, 2),
            round(electricity_mwh, 2),
            self.money(electricity_mwh),
            currency=self.operation.prices.currency if self.operation.prices else None,
            tubes=0,
            fewest_tubes=0,
            night_heat_mwh_per_year=round(night_heat_mwh, 2),
        )

    def without_repair(self, cost: Cost) -> Cost:
        return self.worth_of(cost.heat_mwh_per_year, cost.night_heat_mwh_per_year)

    def job(self, heat_mwh: float, repair_cost: float | None) -> Cost:
        """Of work that is not on receivers."""
        cost = self.worth_of(heat_mwh)
        if repair_cost is None or not cost.money_per_year:
            return replace(cost, repair_cost=repair_cost)
        return replace(cost, repair_cost=repair_cost, payback_years=round(repair_cost / cost.money_per_year, 2))

    def repair(self, spans: Sequence[Cost], confirmed: bool) -> Cost:
        """Of spans in one loop, which is drained once for all. It takes only their heat and their tubes."""
        tubes = sum(one.tubes or 0 for one in spans)
        fewest = min(sum(one.fewest_tubes or one.tubes or 0 for one in spans), tubes)
        lost = self.worth_of(
            sum(one.heat_mwh_per_year for one in spans), sum(one.night_heat_mwh_per_year for one in spans)
        )
        cost = self._with_argon(replace(lost, tubes=tubes, fewest_tubes=fewest), spans)
        if not (prices := self.operation.prices):
            return cost
        money = cost.money_per_year or 0
        repair_cost = prices.receiver * tubes + prices.loop_drain
        return replace(
            cost,
            repair_cost=repair_cost,
            least_repair_cost=prices.receiver * fewest + prices.loop_drain,
            payback_years=round(repair_cost / money, 2) if money > 0 else None,
            advice=_advice(prices, tubes, money) if confirmed else "not_yet",
        )

    def _with_argon(self, cost: Cost, spans: Sequence[Cost]) -> Cost:
        fillable = [one for one in spans if one.argon_saving_share is not None]
        if not fillable or not cost.heat_mwh_per_year:
            return cost
        share = sum((one.argon_saving_share or 0) * one.heat_mwh_per_year for one in fillable) / cost.heat_mwh_per_year
        saved_mwh = round(share * cost.electricity_mwh_per_year, 3)
        cost = replace(cost, argon_saving_share=round(share, 3), argon_saving_mwh_per_year=saved_mwh)
        prices = self.operation.prices
        if not prices or prices.argon is None:
            return cost
        argon_cost = prices.argon * sum(one.tubes or 0 for one in fillable)
        return replace(cost, argon_cost=argon_cost, argon_saving_per_year=self.money(saved_mwh))


def _advice(prices: Prices, tubes: int, money_per_year: float) -> Advice:
    """At an outage the loop is drained anyway."""
    affordable = money_per_year * prices.longest_payback_years
    if prices.receiver * tubes + prices.loop_drain <= affordable:
        return "replace_now"
    return "next_outage" if prices.receiver * tubes <= affordable else "not_yet"


def priced(found: Diagnosis, operation: Operation) -> Diagnosis:
    """Every cost in it, at these prices."""
    tariff = Tariff.of(operation, found.measured_worth)
    events = tuple(_priced_event(one, tariff) for one in found.events)
    return replace(
        found,
        ranking=tuple(_priced_loop(row, tariff) if row.verdict in FLAGGED else row for row in found.ranking),
        state=found.state and _priced_state(found.state, tariff),
        by_day=found.by_day and priced_days(found.by_day, tariff),
        events=events,
        worth=tariff.worth,
        account=found.account and replace(found.account, events=events),
    )


def _priced_loop(row: LoopFinding, tariff: Tariff) -> LoopFinding:
    spans = tuple(
        replace(span, cost=span.cost and tariff.repair([span.cost], span.verdict == "vacuum_loss"))
        for span in row.spans
    )
    worst = [span.cost for span in spans if span.cost and span.verdict == row.verdict]
    costs = worst or list(filter(None, [row.cost]))
    return replace(row, spans=spans, cost=tariff.repair(costs, row.verdict == "vacuum_loss"))


def _priced_state(state: FieldState, tariff: Tariff) -> FieldState:
    cost = tariff.worth_of(state.heat_mwh_per_year, state.night_heat_mwh_per_year)
    electricity_mwh = round(cost.electricity_mwh_per_year, 1)
    figures = {"heat": state.heat_mwh_per_year + state.night_heat_mwh_per_year, "electricity": electricity_mwh}
    in_money = {"money": cost.money_per_year, "currency": cost.currency}
    reason = Reason("cost_in_money", figures | in_money) if cost.currency else Reason("cost", figures)
    return replace(
        state,
        electricity_mwh_per_year=electricity_mwh,
        money_per_year=cost.money_per_year,
        currency=cost.currency,
        reasons=tuple(reason if one.key in ("cost", "cost_in_money") else one for one in state.reasons),
    )


def _priced_event(event: FieldEvent, tariff: Tariff) -> FieldEvent:
    electricity_mwh = tariff.in_month(event.usable_share).electricity_mwh(event.lost_mwh)
    cost = tariff.worth_of(event.heat_mwh_per_year)
    return replace(
        event, lost_electricity_mwh=round(electricity_mwh, 1), lost_money=tariff.money(electricity_mwh), cost=cost
    )


def priced_days(found: ByDay, tariff: Tariff, washed: Collection[str] = (), trimmed: Collection[str] = ()) -> ByDay:
    """With the plans for the truck and the valves. `washed` and `trimmed` are loops that no night has seen since."""
    prices = tariff.operation.prices or Prices(0, 0, 0)
    washing = [
        replace(one, dirt_loss=0, missed=False, heat_mwh_per_year=0) if one.loop in washed else one
        for one in found.washing
    ]
    valves = [
        Valve(one.loop, None, False, 0, one.hours_over_limit, overheats_since=one.overheats_since)
        if one.loop in trimmed
        else one
        for one in found.valves
    ]
    valves = [replace(one, cost=tariff.job(one.heat_mwh_per_year, prices.valve_trim)) for one in valves]
    pays = [
        one.worth_a_walk and one.cost and (one.cost.payback_years or 0) <= prices.longest_payback_years
        for one in valves
    ]
    found = replace(
        found,
        collectors=tuple(
            replace(one, cost=tariff.job(one.heat_mwh_per_year, prices.collector_repair)) for one in found.collectors
        ),
        idle=tuple(replace(one, cost=tariff.job(one.heat_mwh_per_year, prices.collector_repair)) for one in found.idle),
        washing=tuple(
            replace(one, cost=tariff.job(one.heat_mwh_per_year, prices.wash))
            for one in sorted(washing, key=lambda one: -one.dirt_loss)
        ),
        valves=tuple(replace(one, worth_a_walk=bool(due)) for one, due in zip(valves, pays, strict=True)),
    )
    return replace(found, wash_plan=_wash_plan(found, tariff), valve_plan=_valve_plan(found, tariff))


def _valve_plan(found: ByDay, tariff: Tariff) -> ValvePlan:
    trims = [one for one in found.valves if one.worth_a_walk]
    heat_mwh = sum(one.heat_mwh_per_year for one in trims)
    price = tariff.operation.prices.valve_trim if tariff.operation.prices else None
    share = round(min(heat_mwh / found.imbalance_mwh_per_year, 1), 2) if found.imbalance_mwh_per_year else None
    return ValvePlan(tuple(one.loop for one in trims), share, tariff.job(heat_mwh, price and price * len(trims)))


def _wash_plan(found: ByDay, tariff: Tariff) -> WashPlan:
    """A round of T days costs wash / T a day, and loses half of the dirt that settles in T days.

    That is least at T = √(2 · wash / the worth of one day's dirt for one day). A loop is due with T days of dirt.
    """
    prices = tariff.operation.prices
    a_night = tariff.operation.washed_loops_per_night or ceil(len(found.washing) / USUAL_ROUND_D)
    round_d = len(found.washing) / a_night
    day_mwh = tariff.electricity_mwh(found.loop_light_mwh_per_day, tariff.worth.season_usable_share)
    best_d, due_from = None, 0.0
    if prices and prices.wash is not None:
        daily = found.soiling_per_day * day_mwh * prices.electricity_per_mwh
        best_d = sqrt(2 * prices.wash / daily) if daily > 0 else inf
        round_d = min(max(round_d, best_d), LONGEST_ROUND_D)
        due_from = 2 * prices.wash / max(day_mwh * prices.electricity_per_mwh * round_d, 1e-9)
    order = {one.loop: at for at, one in enumerate(found.valves)}  # the plant file's

    def planned(one: Washing) -> PlannedWash:
        heat_mwh = one.dirt_loss * round_d * found.loop_light_mwh_per_day
        electricity_mwh = one.dirt_loss * round_d * day_mwh
        figures = round(heat_mwh, 1), round(electricity_mwh, 2), tariff.money(electricity_mwh)
        return PlannedWash(one.loop, one.dirt_loss, *figures)

    due = [one for one in found.washing if one.missed or one.dirt_loss > due_from][:a_night]
    tonight = map(planned, sorted(due, key=lambda one: order.get(one.loop, 0)))
    pays = None if best_d is None else best_d <= LONGEST_ROUND_D
    best = max(round(best_d), 1) if best_d is not None and pays else None
    return WashPlan(
        tuple(tonight),
        max(round(round_d), 1),
        best,
        pays,
        prices.wash if prices else None,
        prices.currency if prices else None,
    )
