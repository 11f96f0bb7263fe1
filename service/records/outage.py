"""Which repairs to make in an outage that has room for so many loops, or so much money."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from heatloss.results import Cost
from messages import Message
from service.errors import UserError
from service.plant.loading import Plant
from service.records.work_list import Subtotal, WorkItem, WorkList

SEARCH_S = 3.0  # the best plan found by then is taken


@dataclass(frozen=True)
class _PlannedLoop:
    loop: str
    spans: tuple[str, ...]
    items: tuple[int, ...]
    cost: Cost


@dataclass(frozen=True)
class OutagePlan:
    """What it saves a year, and what it costs once."""

    loops: tuple[_PlannedLoop, ...]
    tubes: int
    electricity_mwh_per_year: float
    money_per_year: float | None
    repair_cost: float | None
    payback_years: float | None
    currency: str | None


def plan_outage(plant: Plant, work: WorkList, most_loops: int | None, budget: float | None) -> OutagePlan:
    """It saves as much as it can. A span whose tubes would not pay for themselves even in a drained loop is left."""
    prices = plant.operation.prices
    if budget is not None and not prices:
        raise UserError(Message("A budget needs prices. Add [prices] to the plant file, or give a number of loops."))
    worth = [item for item in work.of_receivers if item.to_repair and work.costs[item.id].advice != "not_yet"]
    chosen = _best(plant, worth, most_loops, budget) if worth else []
    loops = [
        _PlannedLoop(
            loop,
            tuple(item.span for item in own),
            tuple(item.id for item in own),
            work.tariff.repair([work.costs[item.id] for item in own], confirmed=True),
        )
        for loop in dict.fromkeys(item.loop for item in chosen)
        for own in [[item for item in chosen if item.loop == loop]]
    ]
    whole = Subtotal.of(chosen)
    cost = sum(one.cost.repair_cost or 0 for one in loops)
    money = whole.money_per_year or 0
    return OutagePlan(
        tuple(loops),
        whole.tubes,
        whole.electricity_mwh_per_year,
        money if prices else None,
        cost if prices else None,
        round(cost / money, 2) if money else None,
        prices.currency if prices else None,
    )


def in_walking_order(plant: Plant, items: Iterable[WorkItem]) -> list[WorkItem]:
    """Subfield by subfield and row by row, as the plant file lists the loops; and in each loop along the flow."""
    field = plant.field
    return sorted(items, key=lambda i: (field.find_loop(i.loop), field.by_name[i.loop].stretches.get(i.span, (0, 0))))


def _best(plant: Plant, items: list[WorkItem], most_loops: int | None, budget: float | None) -> list[WorkItem]:
    """An integer programme, with a yes or no for each item and then for draining each loop."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    loops = list(dict.fromkeys(item.loop for item in items))
    prices = plant.operation.prices
    is_loop = np.r_[np.zeros(len(items)), np.ones(len(loops))]
    needs_drain = np.hstack([np.eye(len(items)), -np.eye(len(loops))[[loops.index(item.loop) for item in items]]])
    limits = [
        LinearConstraint(needs_drain, ub=0),
        LinearConstraint(is_loop, ub=len(loops) if most_loops is None else most_loops),
    ]
    if budget is not None and prices:
        costs = [*(item.tubes_to_order * prices.receiver for item in items), *[prices.loop_drain] * len(loops)]
        limits.append(LinearConstraint(costs, ub=budget))
    saving_mwh = np.r_[[item.electricity_mwh_per_year for item in items], np.zeros(len(loops))]
    best = milp(-saving_mwh, constraints=limits, integrality=1, bounds=Bounds(0, 1), options={"time_limit": SEARCH_S})
    if best.x is None:
        raise UserError(Message("No plan was found in time. Give a number of loops, or try again."))
    return [item for item, taken in zip(items, best.x, strict=False) if taken > 0.5]
