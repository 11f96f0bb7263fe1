"""Whether the sun is up."""

from datetime import date

import numpy as np

from ingest.nights import night_bounds_ns
from ingest.samples import SECOND_NS, Times
from service.plant.loading import Plant
from service.sun_position import SUNRISE_DEG, elevation_deg
from tof.arrays import Bools


def sun_is_down(plant: Plant, time_ns: Times) -> Bools:
    """Always, for a plant without a site."""
    if plant.file.latitude is None or plant.file.longitude is None:
        return np.ones(len(time_ns), bool)
    return np.asarray(elevation_deg(time_ns, plant.file.latitude, plant.file.longitude) < SUNRISE_DEG)


def dark_bounds_ns(plant: Plant, night: date) -> tuple[int, int]:
    """Sunset and sunrise, to the minute; noon and noon for a plant without a site."""
    start_ns, end_ns = night_bounds_ns(night, plant.zone)
    minutes_ns = np.arange(start_ns, end_ns + 1, 60 * SECOND_NS)
    dark_ns = minutes_ns[sun_is_down(plant, minutes_ns)]
    return (int(dark_ns[0]), int(dark_ns[-1])) if len(dark_ns) else (start_ns, end_ns)
