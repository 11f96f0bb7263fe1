"""A simulated drone survey: the glass of every tube by day, with the plant in operation."""

from datetime import timedelta

import numpy as np
import pyarrow as pa

from service.simulator import thermal
from service.simulator.field import SimulatedField

# Assumptions: a lost vacuum warms the glass by 50 K and more.
GLASS_K_PER_W_M, SOUND_GLASS_C = 0.2, (52.0, 74.0)
FLIGHT_K, CAMERA_K, UNREAD_SHARE = 4.0, 1.5, 0.005
OIL_C, AIR_C = (293.0, 393.0), 25.0


def _scattered(field: SimulatedField, cells: thermal.Array) -> thermal.Array:
    """The field keeps a span's failed tubes in one fixed place, which the nights cannot tell. A camera can."""
    random, layout = np.random.default_rng([field.seed, 12]), field.layout
    for span in np.unique(layout.span_of_cell):
        tubes = np.flatnonzero((layout.span_of_cell == span) & (layout.collector_of_cell >= 0))
        for loop in range(cells.shape[1]):
            cells[:, loop, tubes] = cells[:, loop, np.roll(tubes, random.integers(len(tubes) + 1))]
    return cells


def simulate_survey(field: SimulatedField, day: int) -> pa.Table:
    """Wind and camera differ from collector to collector, and a few tubes are not read."""
    cells, random = (
        _scattered(field, field.cells(day))[:, :, field.layout.collector_of_cell >= 0],
        np.random.default_rng([field.seed, day, 11]),
    )
    loops, tubes = cells.shape[1:]
    collector = 1 + np.arange(tubes) // field.layout.receivers
    receiver = np.arange(tubes) - np.searchsorted(collector, collector) + 1
    lift_k = np.linspace(*OIL_C, tubes) - AIR_C
    rise_k = (
        GLASS_K_PER_W_M * (cells[thermal.GAS] + cells[thermal.GETTER]) * lift_k + 0.5 * lift_k * cells[thermal.BARE]
    )
    glass_c = np.linspace(*SOUND_GLASS_C, tubes) + rise_k + random.normal(0, CAMERA_K, rise_k.shape)
    glass_c += random.normal(0, FLIGHT_K, (loops, field.layout.collectors))[:, collector - 1]
    return pa.table(
        {
            "date": np.full(loops * tubes, str(field.first_night + timedelta(day))),
            "loop": np.repeat(field.names, tubes),
            "collector": np.tile(collector, loops),
            "receiver": np.tile(receiver, loops),
            "glass_c": pa.array(glass_c.ravel().round(1), mask=random.random(glass_c.size) < UNREAD_SHARE),
        }
    )
