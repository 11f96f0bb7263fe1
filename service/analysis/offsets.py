"""The plant file's time offsets, for groups of tags whose clock is wrong. Samples are stored as they came."""

from datetime import date

from ingest.samples import SECOND_NS, Samples, Series
from service.plant.loading import Plant


def with_time_offsets(plant: Plant, night: date, samples: Samples) -> Samples:
    moved = dict(samples)
    for offset in plant.file.input.time_offsets:
        for tag in filter(offset.covers, samples) if offset.since <= night <= offset.until else ():
            series = moved[tag]
            moved[tag] = Series(series.time_ns + round(offset.minutes * 60) * SECOND_NS, series.value, series.flag)
    return moved
