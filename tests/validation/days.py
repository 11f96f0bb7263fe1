"""Whole simulated days, in plants that each draw their own sizes: python -m tests.validation.days

It says how well the gains, the weak collectors and the month's lost heat hold against the simulator's truth.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from service.pipeline.batch import analyze
from service.plant.loading import load_plant
from service.simulator.day import operate_by_day
from service.simulator.example import write_night, write_plant
from service.simulator.field import HARDSHIPS, Layout, SimulatedField, Sizes
from service.simulator.night import Recording, operation_of
from service.simulator.optics import Flaw, Optics

LOOPS = 38
CAUSES = ("dirt", "weak_collectors", "idle", "imbalance")


def planted_field(seed, days):
    """Every other plant is sound."""
    random, layout = np.random.default_rng([seed, 40]), Layout(("NW",), focus_tags=True)
    field = SimulatedField(seed, LOOPS, date(2025, int(random.integers(2, 11)), 2), layout, Sizes.drawn(seed))
    field.hardships, field.optics = set(HARDSHIPS), Optics.drawn(seed)
    loops = random.permutation(LOOPS).tolist()
    for kind in ("weak", "weak", "weak", "off_angle", "stowed") * (seed % 2):
        since = int(random.choice([-1, random.integers(3, days - 4)]))
        field.optics.flaws.append(Flaw(loops.pop(), int(random.integers(4)), kind, random.uniform(0.1, 0.3), since))
        field.optics.unwashed |= {loops.pop(): 0.08} if kind == "stowed" else {}
    return field


def tried(seed, days):
    field, recording = planted_field(seed, days), Recording()
    with TemporaryDirectory() as scratch:
        plant = load_plant(write_plant(field, recording, Path(scratch)))
        found = analyze([write_night(field, day, recording, Path(scratch)) for day in range(days)], plant)
    lights = (operate_by_day(field, day, operation_of(field, day, None, 4), 4)[1] for day in range(days))
    true_mwh = np.sum([[light.lost_j[cause] for cause in CAUSES] for light in lights], axis=0) / 3.6e9
    said_mwh = np.array([getattr(found.lost_heat, cause) for cause in CAUSES])
    print(f"Plant {seed}, MWh by cause: {said_mwh.round()}, truly {true_mwh.round()}", flush=True)
    flaws = {(field.names[f.loop], f.collector + 1) for f in field.optics.flaws}
    named = {(one.loop, one.collector) for one in (*found.collectors, *found.idle)}
    print(f"Plant {seed}, sound ones named: {sorted(named - flaws)}", flush=True)
    misses = []
    for day in found.days:
        number = (day.date + timedelta(1) - field.first_night).days
        true = field.optics.as_built(seed, (LOOPS, 4)) * field.optics.clean(seed, LOOPS, number)[:, None]
        true *= field.optics.left((LOOPS, 4), number, np.array([1.0, 0.0]))[0].mean(axis=2)
        gain, u95 = (np.array([getattr(row, part) for row in day.loops], float) for part in ("gain", "gain_u95"))
        misses += [pair for pair in zip(abs(gain - true / np.median(true)).flat, u95.flat, strict=True) if pair[0] >= 0]
    return said_mwh.sum() / true_mwh.sum(), flaws, named, misses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=10)
    parser.add_argument("--days", type=int, default=28, choices=range(10, 29))
    parser.add_argument("--first-seed", type=int, default=4000)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.plants)
    with ProcessPoolExecutor() as pool:
        ratios, flaws, named, misses = zip(*pool.map(tried, seeds, [given.days] * len(seeds)), strict=True)
    error, u95 = np.concatenate(misses).T
    print(f"Lost heat over the truth: {' '.join(f'{ratio:.2f}' for ratio in sorted(ratios))}")
    print(f"Gains: nine in ten within {np.quantile(error, 0.9):.1%}; {np.mean(error <= u95):.1%} in their interval.")
    print(f"Faulty collectors named: {sum(map(len, map(set.intersection, flaws, named)))} of {sum(map(len, flaws))}.")
    print(f"Sound ones named: {sum(map(len, map(set.difference, named, flaws)))}, in {LOOPS * len(seeds)} loops.")
