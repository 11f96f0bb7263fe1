"""Whole simulated days, in plants that each draw their own sizes: python -m tests.validation.days

It says how well the gains, the weak collectors, the trims and the lost heat hold against the simulator's truth.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from service.pipeline.notebook import analyze
from service.plant.loading import load_plant
from service.simulator.example import write_night, write_plant
from service.simulator.field import HARDSHIPS, Layout, SimulatedField, Sizes, old_faults
from service.simulator.night import Recording
from service.simulator.optics import Flaw, Optics
from tests.support.days import true_light_mwh

CAUSES = ("dirt", "weak_collectors", "idle", "imbalance")
SET_UPS = ("usual", "no-focus-tags", "no-meter", "outlets", "four-loops", "east-west")


def planted_field(seed, days, set_up):
    """Every other plant has no faulty collector."""
    random = np.random.default_rng([seed, 40])
    count = 4 if set_up == "four-loops" else 38
    sensors = "outlet" if set_up == "outlets" else "each_and_outlet"
    layout = Layout(("NW",), sensors=sensors, focus_tags=set_up != "no-focus-tags")
    field = SimulatedField(seed, count, date(2025, int(random.integers(1, 13)), 2), layout, Sizes.drawn(seed))
    field.hardships = set(HARDSHIPS)
    field.faults = old_faults(field, "worn")
    field.optics = Optics.drawn(seed)
    field.optics.rows_deg = 90.0 * (set_up == "east-west")
    field.optics.most_w_m = random.uniform(2400, 3600)
    loops = random.permutation(count).tolist()
    for kind in ("weak", "stowed", "weak", "weak", "off_angle")[: count // 2] * (seed % 2):
        since = int(random.choice([-1, random.integers(3, days - 4)]))
        field.optics.flaws.append(Flaw(loops.pop(), int(random.integers(4)), kind, random.uniform(0.1, 0.3), since))
        field.optics.unwashed |= {loops.pop(): 0.08} if kind == "stowed" and count > 4 else {}
    return field


def gain_misses(field, found):
    """Each gain's error and interval."""
    optics = field.optics
    shape = (len(field.names), 4)
    for day in found.days:
        number = (day.date + timedelta(1) - field.first_night).days
        true = optics.as_built(field.seed, shape) * optics.clean(field.seed, shape[0], number)[:, None]
        true *= optics.left(shape, number, np.array([1.0, 0.0]))[0].mean(axis=2)
        gain, u95 = (np.array([getattr(row, part) for row in day.loops], float) for part in ("gain", "gain_u95"))
        yield from (
            pair for pair in zip(abs(gain - true / np.median(true)).flat, u95.flat, strict=True) if pair[0] >= 0
        )


def trim_errors(field, found, days):
    built = field.optics.as_built(field.seed, (len(field.names), 4)).mean(axis=1)
    shares = np.mean([field.shares(day) for day in range(days - 5, days)], axis=0)
    shares *= field.optics.shares(field.seed, len(built))
    true = built / shares * shares.sum() / built.sum() - 1
    return [
        abs(one.flow_change - own) for one, own in zip(found.valves, true, strict=True) if one.flow_change is not None
    ]


def tried(seed, days, set_up):
    logging.disable(logging.WARNING)
    field = planted_field(seed, days, set_up)
    recording = Recording(meters=set_up != "no-meter")
    with TemporaryDirectory() as scratch:
        plant = load_plant(write_plant(field, recording, Path(scratch)))
        found = analyze([write_night(field, day, recording, Path(scratch)) for day in range(days)], plant)
    true_mwh = np.array([true_light_mwh(field, range(days))[cause] for cause in CAUSES])
    said_mwh = np.array([getattr(found.lost_heat, cause, 0.0) for cause in CAUSES])
    flaws = {(field.names[one.loop], one.collector + 1) for one in field.optics.flaws}
    named = {(one.loop, one.collector) for one in (*found.collectors, *found.idle)}
    print(
        f"Plant {seed}, {field.first_night:%b}: MWh by cause {said_mwh.round()}, truly {true_mwh.round()}; "
        f"sound ones named: {list(named - flaws)}; missed: {list(flaws - named)}",
        flush=True,
    )
    return (
        said_mwh.sum() / true_mwh.sum(),
        flaws,
        named,
        list(gain_misses(field, found)),
        trim_errors(field, found, days),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set_ups", nargs="*", default=SET_UPS, help=", ".join(SET_UPS))
    parser.add_argument("--plants", type=int, default=10)
    parser.add_argument("--days", type=int, default=28, choices=range(10, 29))
    parser.add_argument("--first-seed", type=int, default=4000)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.plants)
    for set_up in given.set_ups:
        print(f"\n{set_up}")
        with ProcessPoolExecutor() as pool:
            results = pool.map(partial(tried, days=given.days, set_up=set_up), seeds)
            ratios, flaws, named, misses, trims = zip(*results, strict=True)
        print(f"Lost heat over the truth: {' '.join(f'{ratio:.2f}' for ratio in sorted(ratios))}")
        if pairs := [pair for own in misses for pair in own]:
            error, u95 = np.transpose(pairs)
            print(
                f"Gains: nine in ten within {np.quantile(error, 0.9):.1%}; {np.mean(error <= u95):.1%} in their "
                f"interval."
            )
        print(f"Trims: nine in ten within {100 * np.quantile(np.concatenate(trims), 0.9):.1f} points.")
        print(
            f"Faulty collectors named: {sum(map(len, map(set.intersection, flaws, named)))} of {sum(map(len, flaws))}."
        )
        print(f"Sound ones named: {sum(map(len, map(set.difference, named, flaws)))}.")
