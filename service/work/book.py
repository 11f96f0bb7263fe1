"""All that people have reported of the field, read from the database once for each change."""

import datetime
from collections import defaultdict
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.records.inspections import Inspection
from service.work.tubes import DatedSurvey, LoopTubes
from tof.media.field import Loop

STAMP = """SELECT (SELECT count(*) + count(withdrawn_at) + count(spans_then) FROM inspections) AS inspections,
    (SELECT count(*) + count(withdrawn_at) FROM surveys) AS surveys"""


@dataclass(frozen=True)
class Book:
    """Both are by loop, and the records oldest first."""

    stamp: object
    inspections: dict[str, list[Inspection]]
    tubes: dict[str, LoopTubes]
    first_exact: int  # see `LoopTubes.of`
    surveys: list[DatedSurvey]

    def before(self, loop: Loop, night: datetime.date) -> LoopTubes:
        """As that night's verdicts knew them."""
        inspections = [seen for seen in self.inspections.get(loop.name, ()) if seen.date < night]
        return LoopTubes.of(loop, [one for one in self.surveys if one.date < night], inspections, self.first_exact)


_books = WeakKeyDictionary[DataFolder, tuple[Plant, Book]]()


def book_of(folder: DataFolder, plant: Plant) -> Book:
    stamp, known = folder.database.rows(STAMP), _books.get(folder)
    if known and known[0] is plant and known[1].stamp == stamp:
        return known[1]
    surveys = [DatedSurvey(one.date, folder.surveys.tubes(one)) for one in reversed(folder.surveys.surveys())]
    inspections, first_exact = defaultdict[str, list[Inspection]](list), folder.inspections.first_exact()
    for seen in reversed(folder.inspections.inspections()):
        inspections[seen.loop].append(seen)
    tubes = {loop.name: LoopTubes.of(loop, surveys, inspections[loop.name], first_exact) for loop in plant.field.loops}
    _books[folder] = plant, (book := Book(stamp, dict(inspections), tubes, first_exact, surveys))
    return book


def forget_book(folder: DataFolder) -> None:
    """After a change that the stamp does not show."""
    _books.pop(folder, None)
