"""Verdicts on every morning of simulated years, from hourly balances: python -m tests.validation.years"""

import argparse
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import date, timedelta
from functools import cache

import numpy as np

from service.simulator.field import (
    HARDSHIPS,
    YEAR_D,
    Fault,
    Layout,
    PlantedSensorFault,
    SimulatedField,
    Sizes,
    Years,
    old_faults,
)
from service.simulator.night import Recording
from tests.support.summaries import summarised_night
from tests.validation.detection import FIELD_YEAR, print_probabilities, ratio, share, upper_bound
from tests.validation.nights import plant_of, pool, print_head, print_row
from tests.validation.tally import MONTH_D, OLD_SIZES_W, PROBABILITIES

FAILURES_A_YEAR = 0.004  # of the tubes; about twice Aste 1B's, to have cases to count
SENSOR_FAULTS_A_YEAR = 0.12
PROMPT_D, OUTAGE_D = 14, 14
NEW = [("air", np.inf)] * 5 + [("air", 200.0)] * 3 + [("hydrogen", np.inf), ("broken", np.inf)]
LINES = (
    "flags that are true", "flags that stay", "new tubes in 14 days", "of them, dated within a week",
    "new tubes at the end", "from 1,900 W", "mended and let go", "size in its interval", "sound on watch",
    "count in its range",
)  # fmt: skip


def plant_through_years(seed, loops, days):
    """One in four is old, and one in five has no meter. Nothing is recorded for the product."""
    random, sizes = np.random.default_rng([seed, 23]), Sizes.drawn(seed)
    first_night = date(2025, 1, 1) + timedelta(seed * 97 % YEAR_D)
    field = SimulatedField(seed, loops, first_night, Layout(subfields=("NW",)), sizes, Years.drawn(seed))
    field.hardships, field.faults = set(HARDSHIPS), old_faults(field, "old" if seed % 4 == 3 else "worn")
    for loop, (span, tubes) in ((loop, one) for loop in range(loops) for one in field.layout.receivers_in_span.items()):
        for _ in range(random.poisson(FAILURES_A_YEAR * sizes.new_faults * tubes * days / YEAR_D)):
            gas, oxidising_d = NEW[random.integers(len(NEW))]
            field.faults.append(Fault(loop, span, 1, gas, int(random.integers(days)), oxidising_d=oxidising_d))
    shape = field.lag_s.shape
    count = random.poisson(SENSOR_FAULTS_A_YEAR * sizes.sensor_faults * np.prod(shape) * days / YEAR_D)
    for at in random.permutation(np.prod(shape))[:count].tolist():
        kind = ("drift", "jump", "replaced")[random.integers(3)]
        size = random.choice([-1, 1]) * (
            10 ** random.uniform(-3.3, -2.3) if kind == "drift" else random.uniform(0.05, 0.8)
        )
        field.sensor_faults.append(PlantedSensorFault(*divmod(at, shape[1]), kind, int(random.integers(days)), size))
    outage = range(start := int(random.integers(days // 3, 2 * days // 3)), start + OUTAGE_D)
    mended = {(fault.loop, fault.span) for fault in field.faults if fault.gas == "broken" and fault.loop % 2}
    field.faults = [
        replace(fault, repaired=outage.stop) if (fault.loop, fault.span) in mended and fault.since < start else fault
        for fault in field.faults
    ]
    return field, Recording(meters=seed % 5 != 4), outage


def mornings(seed, loops, days):
    """The plant, and by day what was said of each span, with the range of the count."""
    field, recording, outage = plant_through_years(seed, loops, days)
    plant, said = plant_of(field, recording), {}
    diagnoser, spans = (
        plant.diagnoser().loops,
        dict(zip(field.layout.spans, field.layout.receivers_in_span, strict=True)),
    )
    for day in (day for day in range(days) if day not in outage):
        diagnoser.add_night(field.first_night + timedelta(day), summarised_night(field, plant.field, day, recording))
        found = diagnoser.diagnosis()
        by_place = {(field.names.index(row.loop), spans.get(s.span)): s for row in found.ranking for s in row.spans}
        said[day] = {place: replace(s, reasons=(), evidence="") for place, s in by_place.items()}, found.state
    return field, said


def judged(field, said):
    """Counts as in `Tally`, and the false alarms."""
    counts, alarms, faults, days = Counter(), [], defaultdict(list), list(said)
    excess_w = cache(field.excess_w)
    for fault in field.faults:
        faults[fault.loop, fault.span].append(fault)

    def note(what, hit):
        counts.update({(what, "of"): 1, (what, "hit"): int(hit)})

    for place in ((loop, span) for loop in range(len(field.names)) for span in field.layout.receivers_in_span):
        own, spans = faults[place], {day: said[day][0][place] for day in days if place in said[day][0]}
        flagged = [day for day, span in spans.items() if span.verdict == "vacuum_loss"]
        lately = {day for day in spans if any(f.since <= day < f.repaired + PROMPT_D for f in own)}
        counts.update(
            {
                ("flags that are true", "of"): len(flagged),
                ("flags that are true", "hit"): len(lately.intersection(flagged)),
            }
        )
        if false := [day for day in flagged if day not in lately]:
            alarms.append(
                f"seed {field.seed} {place}: {len(false)} mornings from day {false[0]}, {spans[false[0]].since}"
            )
        mended = min((fault.repaired for fault in own), default=np.inf)
        if due := [day for day in spans if flagged and flagged[0] <= day < mended and day in lately]:
            note("flags that stay", set(flagged).issuperset(due))
        if mended - OUTAGE_D - 1 in flagged and mended + PROMPT_D not in lately:
            note("mended and let go", mended + PROMPT_D not in flagged)
        for fault in (
            f for f in own if PROMPT_D <= f.since < days[-1] - PROMPT_D and f.since < f.repaired - 2 * OUTAGE_D
        ):
            first = next(day for day in days if day >= fault.since)
            if not any(first - OUTAGE_D - 1 <= day < first for day in flagged):
                found = [spans[day].since for day in flagged if first <= day < first + PROMPT_D]
                note("new tubes in 14 days", found != [])
                for since in found[-1:]:
                    note(
                        "of them, dated within a week",
                        bool(since) and abs((since - field.first_night).days - first) <= 7,
                    )
                if fault.present(days[-1]):
                    note("new tubes at the end", days[-1] in flagged)
        for day in (day for day in spans if day % MONTH_D == MONTH_D - 1 and spans[day].probability is not None):
            span, true_w = (
                spans[day],
                sum(excess_w(f, day if f.oxidising_d < np.inf else 0) for f in own if f.present(day)),
            )
            note(band := f"stated {np.searchsorted(PROBABILITIES, span.probability, 'right')}", true_w > 0)
            counts[band, "sum"] += span.probability
            if true_w >= OLD_SIZES_W[2]:
                note("from 1,900 W", day in flagged)
            if day in flagged and true_w:
                note("size in its interval", abs(span.excess_loss_w - true_w) <= span.excess_loss_u95_w)
            if day not in lately:
                note("sound on watch", span.verdict == "watch")
    for day in (day for day in days if day % MONTH_D == MONTH_D - 1):
        true = sum(f.receivers for f in field.faults if f.present(day) and (f.loop, f.span) in said[day][0])
        note(
            "count in its range",
            said[day][1].failed_receivers_range[0] <= true <= said[day][1].failed_receivers_range[1],
        )
    counts["loop-nights"] = len(days) * len(field.names)
    return counts, alarms


def run(seed, loops, days):
    return judged(*mornings(seed, loops, days))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=20)
    parser.add_argument("--loops", type=int, default=40)
    parser.add_argument("--days", type=int, default=YEAR_D)
    parser.add_argument("--first-seed", type=int, default=1000)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.plants)
    with pool() as workers:
        results = list(workers.map(run, seeds, [given.loops] * len(seeds), [given.days] * len(seeds)))
    counts, alarms = sum((one for one, _ in results), Counter()), [alarm for _, some in results for alarm in some]
    years = counts["loop-nights"] / FIELD_YEAR
    print(
        f"False alarms: {len(alarms)} in {years:.2f} field-years; "
        f"at most {upper_bound(len(alarms), years):.1f} a year (95%)."
    )
    print(*alarms, sep="\n")
    print_head("", "Cases", "All", "Median plant", "Worst tenth")
    for what in (what for what in LINES if counts[what, "of"]):
        spread = np.nanquantile([ratio(one, what) for one, _ in results], [0.5, 0.9 if "watch" in what else 0.1])
        print_row(what, share(counts, what), f"{ratio(counts, what):.1%}", *(f"{x:.0%}" for x in spread))
    print_probabilities(counts)


if __name__ == "__main__":
    main()
