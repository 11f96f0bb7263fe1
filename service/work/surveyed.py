"""Spans in which only a camera has found failed tubes: their work items, and what they cost."""

from dataclasses import replace

from heatloss.diagnosis.findings.economics import price
from heatloss.diagnosis.findings.kinds import Loss
from heatloss.diagnosis.model.intact import losses_of
from heatloss.diagnosis.results import SpanFinding
from heatloss.survey.tubes import receivers_of
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.work.book import book_of
from tof.media.field import Loop


def open_found(folder: DataFolder, plant: Plant) -> None:
    known = {(item.loop, item.span) for item in folder.work.items()}
    for tubes in (tubes for tubes in book_of(folder, plant).tubes.values() if tubes.found_on):
        loop = tubes.loop
        for span, day in tubes.found_on.items():
            if not any((loop.name, other) in known for other in (span, *loop.stretches) if loop.overlap(other, span)):
                folder.work.open(loop.name, day, camera_finding(plant, loop, span, tubes.known(span).count, None))


def camera_finding(plant: Plant, loop: Loop, span: str, tubes: int, now: SpanFinding | None) -> SpanFinding:
    """For tubes that the nights do not show. They are priced as filled with air, by the receiver model."""
    make, last = losses_of(plant.tubes.get(loop.make, plant.tube)), len(loop.sensors) - 1
    day_c = plant.operation.fluid_c(loop, *loop.stretches.get(span, (last, last)))
    cost = price(make, plant.operation, Loss("gas", max(tubes, 1) * make.air_w), day_c, confirmed=True)
    return replace(now or SpanFinding(span, "unknown", None, None, None, None, receivers_of(loop, span), ""), cost=cost)
