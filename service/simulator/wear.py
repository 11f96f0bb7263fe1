"""The failed tubes that years of service leave in a field."""

from typing import Literal

import numpy as np

from service.simulator.field import Damage, Fault, SimulatedField

Age = Literal["new", "worn", "old"]
RECEIVERS_IN_SPAN = {0: 36, 1: 36, 2: 36, 3: 18, -1: 18}
# Shares of all tubes. Worn: Aste 1B after four years. Old: SAM's defaults, and hydrogen at the hot end.
FAILED: dict[Age, dict[Damage, float]] = {
    "new": {},
    "worn": {"air": 1 / 144, "broken": 20 / 17280},
    "old": {"air": 0.01, "broken": 0.005},
}
HYDROGEN_LOOPS, HYDROGEN_TUBES = 0.5, 2.5  # in an old field: the share of loops, and the mean count in each hot span


def old_faults(field: SimulatedField, age: Age) -> list[Fault]:
    random, faults = np.random.default_rng([field.seed, 11]), []
    for loop in range(len(field.names)):
        hydrogen = age == "old" and random.random() < HYDROGEN_LOOPS
        for span, receivers in RECEIVERS_IN_SPAN.items():
            counts: dict[Damage, int] = {kind: random.binomial(receivers, share) for kind, share in FAILED[age].items()}
            counts["hydrogen"] = random.poisson(HYDROGEN_TUBES * receivers / 36) * (hydrogen and span >= 2)
            faults += [Fault(loop, span, int(count), kind) for kind, count in counts.items() if count]
    return faults
