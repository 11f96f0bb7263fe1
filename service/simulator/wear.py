"""The failed tubes that years of service leave in a field."""

from typing import Literal

import numpy as np

from service.simulator.field import Damage, Fault, SimulatedField

Age = Literal["new", "worn", "old"]
# Shares of all tubes. Worn: Aste 1B after four years. Old: SAM's defaults, and hydrogen at the hot end.
FAILED: dict[Age, dict[Damage, float]] = {
    "new": {},
    "worn": {"air": 1 / 144, "broken": 20 / 17280},
    "old": {"air": 0.01, "broken": 0.005},
}
HYDROGEN_LOOPS, HYDROGEN_TUBES = 0.5, 2.5  # in an old field: the share of loops, and the mean count in each hot span


def old_faults(field: SimulatedField, age: Age) -> list[Fault]:
    random, faults = np.random.default_rng([field.seed, 11]), []
    times, hot_from = {"air": field.sizes.air_tubes, "broken": field.sizes.broken_tubes}, len(field.layout.spans) // 2
    for loop in range(len(field.names)):
        hydrogen = age == "old" and random.random() < HYDROGEN_LOOPS
        for span, receivers in field.layout.receivers_in_span.items():
            counts: dict[Damage, int] = {
                kind: random.binomial(receivers, share * times[kind]) for kind, share in FAILED[age].items()
            }
            counts["hydrogen"] = random.poisson(HYDROGEN_TUBES * field.sizes.hydrogen_tubes * receivers / 36) * (
                hydrogen and span >= hot_from
            )
            faults += [Fault(loop, span, int(count), kind) for kind, count in counts.items() if count]
    return faults


def gettered_faults(field: SimulatedField, share: float) -> list[Fault]:
    """Hydrogen that getters hold while they are cool: dozens of tubes at the hot end of this share of the loops."""
    random, spans = np.random.default_rng([field.seed, 14]), len(field.layout.spans) - 1
    return [
        Fault(loop, span, count, "getter")
        for loop in np.flatnonzero(random.random(len(field.names)) < share).tolist()
        for span in (spans - 2, spans - 1)
        if (count := int(field.layout.receivers_in_span[span] * random.uniform(0, 0.8)))
    ]


def hail_faults(field: SimulatedField, day: int) -> list[Fault]:
    """One storm breaks glass in the far third of the first subfield."""
    random, loops = np.random.default_rng([field.seed, 15]), len(field.names) // len(field.layout.subfields)
    return [
        Fault(loop, span, count, "broken", day)
        for loop in range(loops)
        for span, receivers in field.layout.receivers_in_span.items()
        if loop % field.loops_per_row >= field.loops_per_row * 2 / 3 and (count := random.binomial(receivers, 0.04))
    ]
