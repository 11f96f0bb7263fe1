"""True flags, false alarms and detection on simulated plants, from traces: python -m tests.validation.detection"""

import argparse
from collections import Counter
from datetime import timedelta
from itertools import count, pairwise

import numpy as np
from scipy.stats import chi2

from tests.validation.nights import measured_nights, plant_of, pool, print_head, print_row
from tests.validation.scenarios import PLANTS, planted_field
from tests.validation.tally import MONTH_D, OLD_SIZES_W, PROBABILITIES, Tally

FIELD_YEAR = 152 * 365  # loop-nights
NEW_SINGLE, OLD_LARGE = ("new in 7 nights: 1 air",), ("old: 3", "old: 4")
ROUTINE = ("settling", "partial_focus", "stale_focus")  # of the day, which the simulator does spoil


def run(scenario, seed, days):
    simulated = planted_field(scenario, seed, days)
    plant, tally = plant_of(simulated, scenario.recording), Tally(simulated)
    diagnoser = plant.diagnoser().loops
    for day, (night, found) in enumerate(measured_nights(simulated, scenario.recording, [scenario.night] * days)):
        if found.measurement:
            diagnoser.add_night(simulated.first_night + timedelta(day), found.measurement)
            removed = (one for one in found.measurement.removed if one.check not in ROUTINE)
            tally.counts["hours left out", "hit"] += sum(one.hours * len(one.tags) for one in removed)
            tally.counts["hours left out", "of"] += len(plant.temperature_tags) * night.truth.dark_s / 3600
        tally.judge(day, diagnoser.diagnosis())
    return tally.counts, tally.false_alarms


def ratio(counts, *whats):
    cases = sum(counts[what, "of"] for what in whats)
    return sum(counts[what, "hit"] for what in whats) / cases if cases else np.nan


def share(counts, *whats):
    hits, cases = (sum(counts[what, part] for what in whats) for part in ("hit", "of"))
    return f"{hits:,} of {cases:,}" if cases else "–"


def upper_bound(episodes, years):
    """One-sided 95%, for a Poisson count."""
    return chi2.ppf(0.95, 2 * (episodes + 1)) / 2 / years


def print_plants(results):
    print_head(
        "Plant", "Flags true", "False alarms", "New single tube", "Old, from 1,900 W", "Size in interval", "Left out"
    )
    for name, runs in results.items():
        counts = sum((counts for counts, _ in runs), Counter())
        print_row(
            name, share(counts, "flags true"), counts["false", False] + counts["false", True],
            share(counts, *NEW_SINGLE), share(counts, *OLD_LARGE), share(counts, "size in its interval"),
            f"{ratio(counts, 'hours left out'):.2%}",
        )  # fmt: skip


def print_spread(plants):
    print_head("Over the plants", "Median", "Worst tenth")
    for whats in (("flags true",), NEW_SINGLE, OLD_LARGE, ("size in its interval",)):
        print_row(whats[0], *(f"{x:.0%}" for x in np.nanquantile([ratio(one, *whats) for one in plants], [0.5, 0.1])))


def print_probabilities(counts):
    print_head("Stated probability", "Spans", "Mean stated", "Observed")
    for band, (low, high) in enumerate(pairwise((0, *PROBABILITIES, 1))):
        if cases := counts[what := f"stated {band}", "of"]:
            print_row(
                f"{low} to {high}", f"{cases:,}", f"{counts[what, 'sum'] / cases:.3f}", f"{ratio(counts, what):.3f}"
            )


def print_totals(counts):
    print_head("Period", "Field-years", "False alarms", "A field-year", "At most (95%)")
    for later in (False, True):
        if years := counts["loop-nights", later] / FIELD_YEAR:
            false, name = counts["false", later], "Later months" if later else "First month"
            print_row(name, f"{years:.2f}", false, f"{false / years:.1f}", f"{upper_bound(false, years):.1f}")
    print_probabilities(counts)
    for what in sorted({key[0] for key in counts if key[1:] == ("of",) and not key[0].startswith(("stated", "hours"))}):
        print(f"{what}: {share(counts, what)}, {ratio(counts, what):.1%}")
    print(f"Old sizes 1 to 4 begin at {OLD_SIZES_W} W. Old faults dated as new: {counts['misdated']}.")
    print(f"Left out: {ratio(counts, 'hours left out'):.3%} of the sensors' dark hours.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--months", type=int, nargs="+", default=[1, 2], help="a plant of each kind for each figure")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--list", action="store_true", help="also list each false alarm")
    parser.add_argument("--only", default="", help="the kinds whose name holds this")
    given = parser.parse_args()
    seeds = count(given.first_seed)
    with pool() as workers:
        jobs = {
            name: [workers.submit(run, scenario, next(seeds), months * MONTH_D) for months in given.months]
            for name, scenario in PLANTS.items()
            if given.only in name
        }
        results = {name: [future.result() for future in futures] for name, futures in jobs.items()}
    plants = [counts for runs in results.values() for counts, _ in runs]
    print_plants(results)
    print_spread(plants)
    print_totals(sum(plants, Counter()))
    for name, runs in results.items() if given.list else ():
        print(name, *(alarm for _, alarms in runs for alarm in alarms), sep="\n  ")


if __name__ == "__main__":
    main()
