"""The plans for the truck and the valves, and the worth of heat."""

from datetime import date

import numpy as np
import pytest

from heatloss.day.valves import gains_of_trims
from heatloss.pricing import Operation, Prices, Tariff, priced_days
from heatloss.results import ByDay, Day, HeatWorth, LostHeat, Valve, Washing


def plan(wash, dirt=(0.01, 0.09, 0.02, 0.08, 0.12, 0.0), **more):
    names = [f"L{number}" for number in range(len(dirt))]
    washing = tuple(Washing(name, loss, None, False, 0) for name, loss in zip(names, dirt, strict=True))
    valves = tuple(Valve(name, 0, False, 0, 0) for name in names)
    lost = LostHeat(date.min, 1, 0, 0, 0, 0, 0, 0, True)
    found = ByDay(Day(date.min, ()), 10, (), (), washing, valves, lost, None, 0.005, 10.0, 0.0)
    operation = Operation(electric_efficiency=0.4, prices=Prices(100, 0, 0, wash=wash), usable_share=0.5, **more)
    return priced_days(found, Tariff.of(operation, None)).wash_plan


def test_the_round_is_the_cheapest_and_the_list_is_in_driving_order():
    """A day's dirt costs 0.005 · 10 MWh · 0.5 · 0.4 · 100 = 1 for each day that it lies."""
    found = plan(wash=50, washed_loops_per_night=2)
    assert found.best_round_days == min(range(1, 90), key=lambda days: 50 / days + days / 2) == 10
    assert [(one.loop, one.earns) for one in found.tonight] == [("L1", 180), ("L4", 240)]


def test_washing_that_costs_too_much_is_not_advised():
    found = plan(wash=6000)
    assert (found.pays, found.tonight, found.best_round_days) == (False, (), None)


def test_few_trims_win_most_and_an_unknown_one_is_not_made():
    change = np.array([0.3, 0.12, 0.02, -0.02, np.nan, -0.05, -0.04, -0.03, 0.0, -0.06])
    shed_mwh = 3000 * np.nan_to_num(1 - 1.03 / (1 + change)).clip(0)
    won_mwh = gains_of_trims(change, shed_mwh)
    assert (np.argsort(-won_mwh)[:2].tolist(), won_mwh[2:5].tolist()) == ([0, 1], [0, 0, 0])
    assert (np.count_nonzero(won_mwh) <= 4, won_mwh.sum() > 0.8 * shed_mwh.sum()) == (True, True)


def test_a_month_of_measured_worth_moves_the_years_by_a_twelfth():
    worth = Tariff.of(Operation(), HeatWorth(1.0, 1.0, 1.0, measured_days=30)).worth
    assert (worth.usable_share, worth.season_usable_share) == (pytest.approx(0.45, abs=0.002), 1.0)
