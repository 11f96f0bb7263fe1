"""Nights used, flow error and interval coverage on simulated nights: python -m tests.validation.flow"""

import argparse
from datetime import date, timedelta

import numpy as np

from service.simulator.field import HARDSHIPS, SimulatedField, old_faults
from service.simulator.night import Recording
from service.simulator.operation import ordinary_kind
from tests.validation.nights import measured_nights, pool, print_head, print_row, true_flows_kg_s

USUAL = Recording()
# Each is a kind of night, or None for the ordinary mix, and an archive.
CASES = {
    "Quiet nights": ("quiet", USUAL),
    "Waves and pump changes": ("waves", USUAL),
    "A preheat": ("preheat", USUAL),
    "A preheat on a pump ramp": ("preheat_on_ramp", USUAL),
    "Pumps stopped for 2 h": ("stopped_pumps", USUAL),
    "A cloudy day's cool evening": ("cloudy", USUAL),
    "A heater for 1.5 h": ("heater", USUAL),
    "An hour's outage": ("outage", USUAL),
    "Nothing to time": ("still", USUAL),
    "Ordinary, 10 s": (None, Recording(10)),
    "Ordinary, 10 s, 0.2 K deadband": (None, Recording(10, deadband_k=0.2)),
    "Ordinary, 1 min means": (None, USUAL),
    "Ordinary, 1 min samples": (None, Recording(means=False)),
    "Ordinary, 5 min means": (None, Recording(300)),
    "Ordinary, 5 min samples": (None, Recording(300, means=False)),
    "Ordinary, swinging door 0.1 K": (None, Recording(10, door_k=0.1)),
    "Ordinary, swinging door 0.5 K": (None, Recording(10, door_k=0.5)),
    "Ordinary, no meter": (None, Recording(meters=False)),
    "A preheat, no meter": ("preheat", Recording(meters=False)),
    "Pumps stopped, no meter": ("stopped_pumps", Recording(meters=False)),
    "Nothing to time, no meter": ("still", Recording(meters=False)),
}


def run(case, seed, nights, loops_per_subfield=19):
    """Rows of (usable, hours) by night, and of (error, error of the share, interval, carried) by loop and night.

    One night with waves comes first and is not counted, as a plant's earlier nights would.
    """
    kind, recording = CASES[case]
    simulated = SimulatedField(seed, loops_per_subfield, date(2025, 1, 1) + timedelta(seed * 97 % 365))
    simulated.faults, simulated.hardships = old_faults(simulated, "worn"), set(HARDSHIPS)
    kinds = ["waves", *(kind or ordinary_kind(seed, day) for day in range(nights))]
    by_night, by_loop = [], []
    for kind, (night, found) in list(zip(kinds, measured_nights(simulated, recording, kinds), strict=True))[1:]:
        by_night.append((found.result.usable, found.result.hours_used or 0))
        if measured := found.measurement:
            ratio = (measured.mass_flow_kg_s / (true_kg_s := true_flows_kg_s(night, kind))).reshape(4, -1)
            shares = ratio / np.ma.median(np.ma.masked_invalid(ratio), axis=1).filled(np.nan)[:, None]
            by_loop += zip(
                ratio.ravel() - 1,
                shares.ravel() - 1,
                measured.mass_flow_u95_kg_s / true_kg_s,
                measured.carried,
                strict=True,
            )
    return np.array(by_night), np.array(by_loop).reshape(-1, 4)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=6)
    parser.add_argument("--nights", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="the cases whose name holds this")
    given = parser.parse_args()
    print_head("Case", "Nights used", "Loops measured", "Carried", "Flow, 95% within", "Shares", "Interval", "It holds")
    with pool() as workers:
        seeds = range(given.first_seed, given.first_seed + given.fields)
        jobs = {c: [workers.submit(run, c, seed, given.nights) for seed in seeds] for c in CASES if given.only in c}
        for case, futures in jobs.items():
            nights, loops = (np.concatenate(parts) for parts in zip(*(f.result() for f in futures), strict=True))
            error, share, interval, carried = np.abs(loops[np.isfinite(loops[:, 0])]).T
            figures = ["–"] * 5
            if len(error):
                within = (f"{np.quantile(values, 0.95):.1%}" for values in (error, share))
                figures = [
                    f"{carried.mean():.0%}",
                    *within,
                    f"±{np.median(interval):.1%}",
                    f"{(error <= interval).mean():.0%}",
                ]
            print_row(
                case, f"{nights[:, 0].sum():.0f} of {len(nights)}", f"{len(error) / len(nights) / 76:.0%}", *figures
            )


if __name__ == "__main__":
    main()
