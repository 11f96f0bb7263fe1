"""Detection rates and false alarms on simulated fields: python -m tests.validation.detection"""

import argparse
from collections import Counter
from datetime import timedelta

from scipy.stats import chi2

from heatloss import Diagnoser
from tests.validation.nights import measured_nights, plant_of, pool, print_head, print_row
from tests.validation.scenarios import MONTHS, YEARS, planted_field
from tests.validation.summaries import summarised_night
from tests.validation.tally import OLD_JUDGED_ON_DAYS, Tally

MONTH_D, YEAR_D = 30, 365
NEW_A_DAY = {MONTH_D: 2.0, YEAR_D: 0.25}  # in 152 loops; far more than a plant has, to have cases to count


def run(scenario, seed, days, loops_per_subfield=38):
    """A month goes through the traces, and a year through the hourly balances."""
    simulated = planted_field(scenario, seed, days, NEW_A_DAY[days] * loops_per_subfield / 38, loops_per_subfield)
    field, tally = plant_of(simulated, scenario.recording).field, Tally(simulated)
    if days == YEAR_D:
        nights = (summarised_night(simulated, field, day, scenario.recording) for day in range(days))
    else:
        nights = (found.measurement for _, found in measured_nights(simulated, scenario.recording, [None] * days))
    diagnoser = Diagnoser(field)
    for day, measured in enumerate(nights):
        diagnoser.add_night(simulated.first_night + timedelta(day), measured)
        tally.judge(day, diagnoser.diagnosis())
    tally.counts["days"] = days * loops_per_subfield / 38
    return tally.counts, tally.false_alarms, dict(tally.count_errors)


def share(counts, what):
    return f"{counts[what, 'hit'] / counts[what, 'of']:.0%} of {counts[what, 'of']}" if counts[what, "of"] else "–"


def upper_bound(episodes, years):
    """One-sided 95%, for a Poisson count."""
    return chi2.ppf(0.95, 2 * (episodes + 1)) / 2 / years


def print_table(title, results):
    print(f"\n{title}\n")
    print_head(
        "Field", "Field-years", "False alarms", "Old dated as new", "Sound spans on watch", "New single found",
        "Old from 1,900 W", "Failed tubes, counted / true",
    )  # fmt: skip
    totals = {name: sum((counts for counts, _, _ in runs), Counter()) for name, runs in results.items()}
    for name, counts in totals.items():
        counted = [f"{found} / {true}" for *_, errors in results[name] for found, true, _ in errors[max(errors)]]
        print_row(
            name, f"{counts['days'] / YEAR_D:.1f}", counts["false"], counts["misdated"],
            f"{counts['watch'] / counts['nights']:.1f}", share(counts, "new 1 air"), share(counts, "old large 29"),
            ", ".join(counted),
        )  # fmt: skip
    counts = sum(totals.values(), Counter())
    years = counts["days"] / YEAR_D
    print(f"\n{counts['false']} false in {years:.1f} field-years, at most {upper_bound(counts['false'], years):.2f}")
    for what in sorted({key[0] for key in counts if key[1:] == ("of",)}):
        print(f"{what}: {share(counts, what)}")
    for day in OLD_JUDGED_ON_DAYS:
        held = [held for runs in results.values() for *_, errors in runs for *_, held in errors.get(day, [])]
        print(f"count in its range on day {day + 1}: {sum(held)} of {len(held)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=2, help="fields of one year each, for each scenario")
    parser.add_argument("--months", type=int, default=1, help="fields of 30 days from traces, for each scenario")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--list", action="store_true", help="also list each false alarm")
    parser.add_argument("--only", default="", help="the scenarios whose name ends so")
    given = parser.parse_args()
    seeds = iter(range(given.first_seed, 2**31))
    with pool() as workers:
        tables = {
            title: {
                name: [workers.submit(run, scenario, next(seeds), days) for _ in range(fields)]
                for name, scenario in scenarios.items()
                if name.endswith(given.only) and fields
            }
            for title, scenarios, days, fields in (
                ("A month each, from traces", MONTHS, MONTH_D, given.months),
                ("A year each, from hourly balances", YEARS, YEAR_D, given.years),
            )
        }
        for title, jobs in ((title, jobs) for title, jobs in tables.items() if jobs):
            results = {name: [future.result() for future in futures] for name, futures in jobs.items()}
            print_table(title, results)
            for name, runs in results.items() if given.list else ():
                print(name, *(alarm for _, alarms, _ in runs for alarm in alarms), sep="\n  ")


if __name__ == "__main__":
    main()
