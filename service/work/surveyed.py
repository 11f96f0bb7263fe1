"""Opens a work item for each span in which only a camera has found failed tubes."""

from heatloss.survey.tubes import lies_in
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.work.items import inspections_by_loop, surveys_of
from service.work.tubes import camera_finding, failed_tubes, surveyed_on


def open_surveyed(folder: DataFolder, plant: Plant) -> None:
    if not (surveys := surveys_of(folder)):
        return
    inspections, known = inspections_by_loop(folder), folder.work.items()
    for loop in plant.field.loops:
        tubes = failed_tubes(loop, surveys, inspections[loop.name])
        for span in (name for name, (first, last) in loop.stretches.items() if tubes and last == first + 1):
            count = sum(lies_in(tube, loop, span) for tube in tubes)
            if not count or any(item.loop == loop.name and loop.overlap(item.span, span) for item in known):
                continue
            if day := surveyed_on(loop, span, surveys):
                folder.work.open(loop.name, day, camera_finding(plant, loop, span, count, None))
