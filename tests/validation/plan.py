"""A season with the plan, against a fixed round of washing with no trims: python -m tests.validation.plan

Each night the simulated crew washes the plan's loops, and once a fortnight it makes the plan's trims, each within a
fifth. The earnings are those of the light that the simulator puts on the oil, less the washes and the trims.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from service.plant.loading import load_plant
from service.running.installation import Installation
from service.simulator.example import write_night, write_plant
from service.simulator.night import Recording
from service.simulator.optics import Optics
from service.storage.inspections import NewInspection
from tests.support.days import true_light_mwh
from tests.support.sites import stream
from tests.validation.days import planted_field

DAYS, LEARNS_D = 90, 14


@dataclass
class PlannedOptics(Optics):
    """The fixed round goes on until the plan has learnt the field."""

    washed_on: dict[int, list[int]] = field(default_factory=dict)

    def clean(self, seed, loops, day):
        if day < LEARNS_D:
            return super().clean(seed, loops, day)
        rate = self.dust_a_day * np.random.default_rng([seed, 32]).lognormal(0, 0.3, loops)
        dirt = 1 - super().clean(seed, loops, LEARNS_D - 1) + rate * (day - LEARNS_D + 1)
        for loop, days in self.washed_on.items():
            if before := [washed for washed in days if washed <= day]:
                dirt[loop] = rate[loop] * (day - max(before))
        return 1 - dirt


def tried(seed):
    logging.disable(logging.WARNING)
    simulated = planted_field(2 * seed, 28, "usual")
    season = range(LEARNS_D, LEARNS_D + DAYS)
    fixed_mwh = true_light_mwh(simulated, season)["on_oil"]
    fixed_washes = DAYS * len(simulated.names) / simulated.optics.round_d
    simulated.optics = optics = PlannedOptics(**vars(simulated.optics))
    random = np.random.default_rng([seed, 42])
    light_mwh, washes, trims = 0.0, 0, 0
    with TemporaryDirectory() as scratch:
        path = write_plant(simulated, Recording(), Path(scratch))
        path.write_text(path.read_text(encoding="utf-8") + "\n[service]\nsettle_s = 0\n", encoding="utf-8")
        site = Installation(plant := load_plant(path), Path(scratch, "data"))

        def record(loop, finding, day):
            when = simulated.first_night + timedelta(day)
            site.folder.inspections.record(plant, NewInspection(loop=loop, finding=finding, date=when), "crew")

        for day in range(season.stop):
            light_mwh += true_light_mwh(simulated, [day])["on_oil"] if day in season else 0
            stream(site, write_night(simulated, day, Recording(), Path(scratch)))
            if day + 1 not in season:
                continue
            found = site.folder.nights.diagnosis()[1].by_day
            for one in found.wash_plan.tonight:
                optics.washed_on.setdefault(simulated.names.index(one.loop), []).append(day + 1)
                record(one.loop, "washed", day)
                washes += 1
            for one in (one for one in found.valves if one.worth_a_walk and (day + 1) % LEARNS_D == 0):
                simulated.flow_share[simulated.names.index(one.loop)] *= 1 + one.flow_change * random.uniform(0.8, 1.2)
                record(one.loop, "valve_trimmed", day)
                trims += 1
    prices = plant.operation.prices
    a_mwh = plant.operation.electric_efficiency * prices.electricity_per_mwh
    fixed = a_mwh * fixed_mwh - prices.wash * fixed_washes
    planned = a_mwh * light_mwh - prices.wash * washes - prices.valve_trim * trims
    print(
        f"Plant {2 * seed}, from {simulated.first_night:%B}: {planned - fixed:+,.0f} EUR, {planned / fixed - 1:+.1%}; "
        f"{washes} washes against {fixed_washes:.0f}, and {trims} trims",
        flush=True,
    )
    return planned / fixed - 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=3000)
    given = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        gains = list(pool.map(tried, range(given.first_seed, given.first_seed + given.plants)))
    print(f"The plan earns {np.median(gains):+.1%} in the median plant, from {min(gains):+.1%} to {max(gains):+.1%}.")
