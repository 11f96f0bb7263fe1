"""The simulated fields that the diagnosis is validated on. All are in ordinary operation."""

from dataclasses import dataclass, field

import numpy as np

from service.simulator.field import HARDSHIPS, Fault, SensorFault, SimulatedField
from service.simulator.historian import Recording
from service.simulator.wear import old_faults

FIRST_NEW_FAULT_DAY = 8
NEW_SIZES = [(1, "air")] * 7 + [(2, "air"), (1, "hydrogen"), (1, "broken")]
SENSOR_FAULTS_A_DAY = 0.3  # in 760 sensors


@dataclass(frozen=True)
class Scenario:
    age: str = "worn"
    hardships: tuple[str, ...] = (*HARDSHIPS, "drifts")
    recording: Recording = field(default_factory=Recording)
    repairs: bool = False
    creeping: bool = False


YEARS = {
    "Worn": Scenario(),
    "Old": Scenario("old"),
    "New": Scenario("new"),
    "Worn, with unrecorded repairs and creeping losses": Scenario(repairs=True, creeping=True),
}
MONTHS = {
    "Worn": Scenario(),
    "Old": Scenario("old"),
    "Worn, no hardship but lag": Scenario(hardships=()),
    "Worn, pull toward the air": Scenario(hardships=("pull",)),
    "Worn, transmitters follow the air": Scenario(hardships=("transmitters",)),
    "Worn, drifts and jumps": Scenario(hardships=("drifts",)),
    "Worn, late polling": Scenario(hardships=("polling",)),
    "Worn, moving shares and reset valves": Scenario(hardships=("valves",)),
    "Worn, edge rows in the wind": Scenario(hardships=("edge_wind",)),
    "Worn, wet lagging": Scenario(hardships=("wet_lagging",)),
    "Worn, no flow meters": Scenario(recording=Recording(meters=False)),
    "Worn, no weather tags": Scenario(recording=Recording(weather=False)),
    "Worn, 5 min means": Scenario(recording=Recording(300)),
}


def planted_field(scenario, seed, days, new_per_day, loops_per_subfield=38):
    """No span gets two new faults. Three loops are throttled and one is locked."""
    simulated, random = SimulatedField(seed, loops_per_subfield), np.random.default_rng([seed, 7])
    simulated.hardships = set(scenario.hardships) - {"drifts"}
    *loops, locked = random.permutation(len(simulated.names)).tolist()
    simulated.flow_share[[*loops[-3:], locked]] = 0.5, 0.6, 0.65, 0
    simulated.faults = [fault for fault in old_faults(simulated, scenario.age) if fault.loop != locked]
    places = iter(random.permutation([(loop, span) for loop in loops for span in range(-1, 4)]).tolist())
    for _ in range(round(new_per_day * (days - FIRST_NEW_FAULT_DAY))):
        since = int(random.integers(FIRST_NEW_FAULT_DAY, days))
        repaired = since + random.integers(10, 60) if scenario.repairs else np.inf
        simulated.faults.append(Fault(*next(places), *NEW_SIZES[random.integers(len(NEW_SIZES))], since, repaired))
    for _ in range(12 * scenario.creeping):
        since, growing_d = int(random.integers(FIRST_NEW_FAULT_DAY, days // 3)), random.uniform(90, 300)
        simulated.faults.append(Fault(*next(places), int(random.integers(2, 5)), "hydrogen", since, np.inf, growing_d))
    count = round(SENSOR_FAULTS_A_DAY * days * len(loops) / 152) * ("drifts" in scenario.hardships)
    for at in random.permutation(5 * len(loops))[:count]:
        kind = ("drift", "jump", "replaced")[random.integers(3)]
        size = 10 ** random.uniform(-3, -2) if kind == "drift" else random.uniform(0.05, 0.8)
        since = int(random.integers(2, days))
        simulated.sensor_faults.append(SensorFault(loops[at // 5], at % 5, kind, since, random.choice([-1, 1]) * size))
    return simulated
