"""The very tubes that have been seen to fail, by the last survey or inspection that looked at each."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace

from heatloss.diagnosis.findings.kinds import Loss
from heatloss.diagnosis.model.intact import losses_of
from heatloss.diagnosis.results import SpanFinding
from heatloss.economics import price
from heatloss.survey.tubes import SeenTube, SurveyedTubes, lies_in, receivers_of
from service.plant.loading import Plant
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


def surveyed_on(loop: Loop, span: str, surveys: Sequence[DatedSurvey]) -> datetime.date | None:
    """The last day on which a survey found a failed tube in this span."""
    where = receivers_of(loop, span)
    return max((s.date for s in surveys if s.tubes.failed[s.tubes.seen_in(loop.name, where)].any()), default=None)


def camera_finding(plant: Plant, loop: Loop, span: str, tubes: int, now: SpanFinding | None) -> SpanFinding:
    """For tubes that the nights do not show. They are priced as filled with air, by the receiver model."""
    make, day_c = (
        losses_of(plant.tubes.get(loop.make, plant.tube)),
        plant.operation.fluid_c(loop, *loop.stretches[span]),
    )
    cost = price(make, plant.operation, Loss("gas", tubes * make.air_w), day_c, confirmed=True)
    return replace(now or SpanFinding(span, "unknown", None, None, None, None, receivers_of(loop, span), ""), cost=cost)
