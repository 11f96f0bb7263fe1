"""The self-test against the simulator's own faults, from traces: python -m tests.validation.self_test

Each plant is tested as it is. Its nights are then simulated again with more failed tubes, which gives the true shares.
"""

import argparse
from collections import Counter
from copy import copy
from datetime import timedelta

import numpy as np

from service.pipeline.self_test import self_test_of
from service.simulator.field import Fault
from tests.validation.detection import ratio, share
from tests.validation.nights import measured_nights, plant_of, pool, print_head, print_row
from tests.validation.scenarios import PLANTS, planted_field

LEFT_OUT = ("One loop", "Sixteen short collectors", "Defocusing, with hydrogen", "Defocusing, no hydrogen")
NIGHTS, WAITED, ROUNDS = 24, 7, 2
SHARES = ("new, self-test", "new, true", "old, self-test", "old, true")


def nights_of(simulated, scenario):
    found = measured_nights(simulated, scenario.recording, [scenario.night] * NIGHTS)
    return [(simulated.first_night + timedelta(day), one.measurement) for day, (_, one) in enumerate(found)]


def verdicts_of(plant, nights):
    diagnoser = plant.diagnoser().loops
    for night, measured in nights:
        if measured:
            diagnoser.add_night(night, measured)
        yield {(row.loop, span.span): span.verdict for row in diagnoser.findings().ranking for span in row.spans}


def more_faults(simulated, free, random):
    """One new tube a night, and an old fault of 1,900 to 4,000 W in every eighth loop."""
    spans = dict(zip(simulated.layout.spans, simulated.layout.receivers_in_span, strict=True))
    places = list({loop: (loop, span) for loop, span in random.permutation(free).tolist()}.values())
    ages = [-1] * max(len(places) // 8, 1) + random.permutation(range(8, NIGHTS - WAITED + 1)).tolist()
    return {
        (loop, span): Fault(simulated.names.index(loop), spans[span], 1 if since > 0 else 3 + at % 3, since=since)
        for at, ((loop, span), since) in enumerate(zip(places, ages, strict=False))
    }


def run(scenario, seed):
    simulated, counts = planted_field(scenario, seed, NIGHTS, new_per_day=8e-4), Counter()
    plant, nights = plant_of(simulated, scenario.recording), nights_of(simulated, scenario)
    for row in self_test_of(plant, nights, 1).rows:
        if (row.tubes, row.nights) == (1, WAITED) or (row.age == "old" and 1900 <= row.excess_loss_w <= 4000):
            counts.update({(f"{row.age}, self-test", "of"): row.planted, (f"{row.age}, self-test", "hit"): row.found})
    mornings = list(verdicts_of(plant, nights))
    free = [place for place in mornings[-1] if all(one.get(place) != "vacuum_loss" for one in mornings)]
    for number in range(ROUNDS):
        added, worse = more_faults(simulated, free, np.random.default_rng([seed, number])), copy(simulated)
        worse.faults = [*simulated.faults, *added.values()]
        mornings = list(verdicts_of(plant, nights_of(worse, scenario)))
        for place, fault in added.items():
            what, day = ("new, true", fault.since + WAITED - 1) if fault.since > 0 else ("old, true", -1)
            counts.update({(what, "of"): 1, (what, "hit"): int(mornings[day].get(place) == "vacuum_loss")})
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1000)
    first_seed = parser.parse_args().first_seed
    plants = {name: scenario for name, scenario in PLANTS.items() if name not in LEFT_OUT}
    with pool() as workers:
        results = list(workers.map(run, plants.values(), range(first_seed, first_seed + len(plants))))
    print_head("Plant", *SHARES)
    for name, counts in zip(plants, results, strict=True):
        print_row(name, *(share(counts, what) for what in SHARES))
    for age in ("new", "old"):
        said, true = (np.array([ratio(one, f"{age}, {by}") for one in results]) for by in ("self-test", "true"))
        print(
            f"{age}: self-test {said.mean():.0%}, true {true.mean():.0%}; {np.abs(said - true).mean():.0%} apart in "
            f"one plant, on average; correlation {np.corrcoef(said, true)[0, 1]:.2f}"
        )


if __name__ == "__main__":
    main()
