"""The very tubes that have been seen to fail, by the last survey or inspection that looked at each."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

from heatloss.survey.tubes import SeenTube, SurveyedTubes, lies_in, receivers_of
from service.storage.records.inspections import CONFIRMING, Inspection
from tof.media.field import Loop


@dataclass(frozen=True)
class DatedSurvey:
    date: datetime.date
    tubes: SurveyedTubes


def failed_tubes(loop: Loop, surveys: Sequence[DatedSurvey], inspections: Sequence[Inspection]) -> tuple[SeenTube, ...]:
    """Both come oldest first. On one day, the inspection is taken to follow the survey."""
    failed: dict[tuple[int, int], SeenTube] = {}
    sightings: list[DatedSurvey | Inspection] = [*surveys, *inspections]
    for seen in sorted(sightings, key=lambda seen: seen.date):
        if isinstance(seen, DatedSurvey):
            rows = seen.tubes.seen_in(loop.name, receivers_of(loop, None))
            gone = set(zip(seen.tubes.collector[rows].tolist(), seen.tubes.receiver[rows].tolist(), strict=True))
            found = seen.tubes.failed_among(rows)
        elif seen.finding in CONFIRMING:
            gone, found = set(), seen.tubes
        else:
            gone, found = _cleared(loop, seen, failed), ()
        failed = {place: tube for place, tube in failed.items() if place not in gone}
        failed |= {(tube.collector, tube.receiver): tube for tube in found}
    return tuple(failed[place] for place in sorted(failed))


def _cleared(loop: Loop, seen: Inspection, failed: dict[tuple[int, int], SeenTube]) -> set[tuple[int, int]]:
    """Those that it names as replaced or sound; else all of its span."""
    if seen.finding == "sensor_replaced":
        return set()
    named = {(tube.collector, tube.receiver) for tube in seen.tubes}
    return named or {place for place, tube in failed.items() if lies_in(tube, loop, seen.span)}
