"""The heat account against the simulator's own: python -m tests.validation.account

Each plant has a limit on its heat, defocusing by order, a day or two in stow, and a week of dust. It is analysed from
its loops' temperatures, and again from an hourly log of its subfield alone.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from service.pipeline.notebook import analyze
from service.plant.loading import load_plant
from service.simulator.example import write_plant
from service.simulator.field import HARDSHIPS, Layout, SimulatedField, Sizes, old_faults
from service.simulator.night import Recording
from service.simulator.optics import Optics
from tests.support.days import hourly_log, plant_of_log, rows_of, true_account_mwh

LOOPS, DAYS = 20, range(28)
CAUSES = ("available", "delivered", "shed", "outage", "heat_loss", "warm_up", "shortfall")


def planted_field(seed):
    random = np.random.default_rng([seed, 41])
    first_night = date(2025, int(random.integers(1, 13)), 2)
    field = SimulatedField(seed, LOOPS, first_night, Layout(("NW",), focus_tags=True), Sizes.drawn(seed))
    field.hardships = set(HARDSHIPS)
    field.faults = old_faults(field, "worn")
    field.optics = optics = Optics.drawn(seed)
    stowed, dusty = random.integers(2, 10), random.integers(13, 20)
    optics.dumping = True
    optics.rows_deg = float(random.choice([0, 0, 2, -15, 90]))
    optics.most_w_m = random.uniform(2200, 3200)
    optics.stowed_days = range(stowed, stowed + random.integers(1, 3))
    optics.storm_days = range(dusty, dusty + 8)
    field.nights = dict.fromkeys(optics.stowed_days, "cloudy")
    return field


def without_loops(true):
    """Light that loops short of flow shed on every day is part of how good the field usually is."""
    return true | {cause: true[cause] - true["imbalance"] for cause in ("available", "shortfall")}


def misses(account, true):
    """Of each cause, over what is allowed: 20% of it, or 1% of the available heat."""
    said = {cause: sum(getattr(month, f"{cause}_mwh") for month in account.months) for cause in CAUSES}
    return [(said[c] - true[c]) / max(0.2 * abs(true[c]), 0.01 * true["available"]) for c in CAUSES], said


def tried(seed):
    field = planted_field(seed)
    rows = [rows_of(field, day) for day in DAYS]
    true = true_account_mwh(field, DAYS, rows)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch, "loops")
        folder.mkdir()
        for day, table in zip(DAYS, rows, strict=True):
            table.drop(columns="SUPPLY").to_parquet(folder / f"{day:02}.parquet")
        of_loops = analyze([folder], load_plant(write_plant(field, Recording(), Path(scratch))))
        Path(scratch, "log.toml").write_text(plant_of_log(field))
        of_log = analyze(hourly_log(field, DAYS, rows), load_plant(Path(scratch, "log.toml")))
    found = []
    lines = [f"Plant {seed}, {field.first_night:%B}, rows at {field.optics.rows_deg:g}°", _row("true", true)]
    for name, analysis in (("loops", of_loops), ("log", of_log)):
        over, said = misses(analysis.account, without_loops(true) if name == "log" else true)
        kinds = [event.kind for event in analysis.events]
        short = [cause for cause, miss in zip(CAUSES, over, strict=True) if abs(miss) > 1]
        lines.append(f"{_row(name, said)}  {kinds} {short}")
        found.append([*(np.abs(over) <= 1), kinds.count("outage") == 1, kinds.count("low_gain") == 1])
    print("\n".join(lines), flush=True)
    return found


def _row(name, heat_mwh):
    return f"  {name:6}" + "".join(f"{heat_mwh[cause]:8.0f}" for cause in CAUSES)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=5000)
    given = parser.parse_args()
    print(f"MWh: {', '.join(CAUSES)}")
    with ProcessPoolExecutor() as pool:
        held = np.array(list(pool.map(tried, range(given.first_seed, given.first_seed + given.plants))))
    for name, own in zip(("From the loops", "From an hourly log"), held.swapaxes(0, 1), strict=True):
        counts = zip((*CAUSES, "the outage", "the dust"), own.sum(axis=0), strict=True)
        print(f"{name}, of {given.plants} plants: {', '.join(f'{cause} {count}' for cause, count in counts)}.")
