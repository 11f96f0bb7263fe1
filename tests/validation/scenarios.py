"""The simulated plants that the diagnosis is validated on. Each draws its own sizes, and has every hardship."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta

import numpy as np

from service.simulator.field import (
    HARDSHIPS,
    Fault,
    Layout,
    PlantedSensorFault,
    SimulatedField,
    Sizes,
    gettered_faults,
    hail_faults,
    old_faults,
)
from service.simulator.night import Recording

FIRST_NEW_FAULT_DAY = 8
NEW_SIZES = [(1, "air")] * 6 + [(2, "air"), (3, "air"), (1, "hydrogen"), (1, "broken")]
NEW_FAULTS_A_DAY = 0.01  # in one loop; far more than a plant has, to have cases to count
SENSOR_FAULTS_A_DAY = 4e-4  # in one sensor
ONE = Layout(subfields=("NW",))
TWO = Layout(subfields=("NW", "NE"))


@dataclass(frozen=True)
class Scenario:
    layout: Layout = ONE
    loops: int = 32  # in each subfield
    age: str = "worn"
    recording: Recording = field(default_factory=Recording)
    night: str | None = None  # a kind for every night, in place of the ordinary mix
    events: bool = False  # closed loops, and repairs and a recalibration that nobody records
    hail: bool = False
    unbroken: bool = False
    creeping: bool = False
    rain: bool = False  # a wet fortnight
    gettered: float = 0.0  # the share of loops with hydrogen that the nights cannot see


PLANTS = {
    "Worn": Scenario(),
    "Old": Scenario(age="old"),
    "New": Scenario(age="new"),
    "No broken glass": Scenario(unbroken=True),
    "Cycling pumps": Scenario(night="cycling"),
    "Closed loops, unrecorded work": Scenario(events=True),
    "Hailstorm": Scenario(hail=True),
    "Creeping losses": Scenario(creeping=True),
    "Sixteen short collectors": Scenario(replace(ONE, collectors=16, receivers=12, sensors="each"), loops=16),
    "Molten salt": Scenario(replace(ONE, collectors=6, receivers=24, salt=True), loops=24),
    "Two makes, one meter, three stations": Scenario(
        replace(TWO, meters="field", other_make_share=0.25, stations=3), 20
    ),
    "A meter in every loop": Scenario(replace(ONE, meters="loop"), loops=24),
    "No flow meter": Scenario(recording=Recording(meters=False)),
    "No weather tags": Scenario(recording=Recording(weather=False)),
    "Outlets only": Scenario(replace(TWO, sensors="outlet"), loops=24),
    "Four loops": Scenario(replace(ONE, receivers=24), loops=4),
    "One loop": Scenario(loops=1),
    "Swinging door 0.5 K": Scenario(recording=Recording(10, door_k=0.5)),
    "Whole kelvins": Scenario(recording=Recording(whole_kelvins=True)),
    "5 min means": Scenario(recording=Recording(300)),
    "Defocusing, with hydrogen": Scenario(replace(ONE, focus_tags=True), gettered=0.5),
    "Defocusing, no hydrogen": Scenario(replace(ONE, focus_tags=True)),
    "A wet fortnight": Scenario(rain=True),
    "A wet fortnight, new tubes, no meter": Scenario(age="new", recording=Recording(meters=False), rain=True),
}


def planted_field(scenario, seed, days, new_per_day=NEW_FAULTS_A_DAY):
    """No span gets two new faults. In a large field one loop is throttled."""
    sizes, random = Sizes.drawn(seed), np.random.default_rng([seed, 7])
    sizes = replace(sizes, broken_tubes=0) if scenario.unbroken else sizes
    first_night = date(2025, 1, 1) + timedelta(seed * 97 % 365)
    simulated = SimulatedField(seed, scenario.loops, first_night, scenario.layout, sizes)
    simulated.hardships, loops = set(HARDSHIPS), random.permutation(len(simulated.names)).tolist()
    simulated.flow_share[loops[15:16]] = 0.6
    simulated.faults = old_faults(simulated, scenario.age)
    spans = list(simulated.layout.receivers_in_span)
    places = random.permutation([(loop, span) for loop in loops for span in spans]).tolist()
    kinds = NEW_SIZES[:-1] if scenario.unbroken else NEW_SIZES
    for _ in range(max(1, len(loops) // 8)):
        simulated.faults.append(Fault(*places.pop(), int(random.integers(3, 7))))
    count = new_per_day * sizes.new_faults * (days - FIRST_NEW_FAULT_DAY) * len(loops)
    for _ in range(min(max(2, round(count)), len(places) // 3)):
        since = int(random.integers(FIRST_NEW_FAULT_DAY, days))
        simulated.faults.append(Fault(*places.pop(), *kinds[random.integers(len(kinds))], since))
    for _ in range(4 * scenario.creeping):
        since, growing_d = int(random.integers(FIRST_NEW_FAULT_DAY, days // 2)), random.uniform(30, 120)
        simulated.faults.append(Fault(*places.pop(), int(random.integers(2, 5)), "hydrogen", since, np.inf, growing_d))
    simulated.faults += hail_faults(simulated, days // 3) if scenario.hail else []
    simulated.faults += gettered_faults(simulated, scenario.gettered) if scenario.gettered else []
    _plant_sensor_faults(simulated, random, days)
    if scenario.rain:
        first = int(random.integers(2, days // 2))
        simulated.rainy_days = [day for day in range(first, first + 14) if random.random() < 0.7]
    if scenario.events:
        _plant_events(simulated, random, loops, days)
    return simulated


def _plant_sensor_faults(simulated, random, days):
    shape = simulated.lag_s.shape
    count = random.poisson(SENSOR_FAULTS_A_DAY * simulated.sizes.sensor_faults * days * shape[0] * shape[1])
    for at in random.permutation(shape[0] * shape[1])[:count].tolist():
        kind = ("drift", "jump", "replaced")[random.integers(3)]
        size = 10 ** random.uniform(-3, -2) if kind == "drift" else random.uniform(0.05, 0.8)
        since = int(random.integers(2, days))
        simulated.sensor_faults.append(
            PlantedSensorFault(*divmod(at, shape[1]), kind, since, random.choice([-1, 1]) * size)
        )


def _plant_events(simulated, random, loops, days):
    for loop in loops[:4]:
        simulated.closed[loop] = range(start := int(random.integers(0, days - 5)), start + int(random.integers(2, 8)))
    mended = {loop: int(random.integers(FIRST_NEW_FAULT_DAY, days - 4)) for loop in loops[: len(loops) // 4]}
    simulated.faults = [
        replace(fault, repaired=mended[fault.loop]) if fault.since < mended.get(fault.loop, -9) else fault
        for fault in simulated.faults
    ]
    day = int(random.integers(FIRST_NEW_FAULT_DAY, days))
    for loop in loops[-6:]:
        for sensor in range(simulated.lag_s.shape[1]):
            simulated.sensor_faults.append(PlantedSensorFault(loop, sensor, "replaced", day, random.normal(0, 0.3)))


def worn_field(days, loops=152):
    """Of four subfields, with about as many new faults as a plant has. For the benchmarks."""
    return planted_field(Scenario(Layout(), loops // 4), seed=1, days=days, new_per_day=8e-4)
