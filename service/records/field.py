"""What is known of the field: the nights' results with people's records. Pages and routes read this."""

import datetime
import sqlite3
from collections import defaultdict

from heatloss.pricing import priced
from heatloss.results import Diagnosis
from heatloss.wording import worded
from service.plant.loading import Plant
from service.records.tubes import DatedSurvey, Reports
from service.records.work_list import RECORDS_BEFORE_D, WorkFacts, WorkList, as_planned, camera_finding, work_list
from service.storage.folder import DataFolder
from service.storage.inspections import Inspection
from service.storage.work import MadeChange, StoredItem, items_in, open_items

NOTHING_YET = Diagnosis((), (), (), (), 0, ())


class FieldRecords:
    """What it works out is kept until something that it rests on has changed."""

    def __init__(self, plant: Plant, folder: DataFolder) -> None:
        self.plant = plant
        self.samples = folder.samples
        self.nights = folder.nights
        self.inspections = folder.inspections
        self.surveys = folder.surveys
        self.alerts = folder.alerts
        self.work = folder.work
        self.history = folder.history
        self.has_days = bool(self.nights.day_dates())
        self._reports: Reports | None = None
        self._work_list: tuple[object, WorkList] | None = None

    def today(self) -> datetime.date:
        return datetime.datetime.now(self.plant.zone).date()

    def reports(self) -> Reports:
        stamp = self.inspections.stamp()
        if not self._reports or self._reports.stamp != stamp:
            surveys = [DatedSurvey(one.date, self.surveys.tubes(one)) for one in reversed(self.surveys.surveys())]
            inspections = defaultdict[str, list[Inspection]](list)
            for seen in reversed(self.inspections.inspections()):
                inspections[seen.loop].append(seen)
            self._reports = Reports(self.plant.field, stamp, surveys, dict(inspections))
        return self._reports

    def forget(self) -> None:
        """After a change that the stamps do not show, such as a loop's new name."""
        self._reports = None
        self._work_list = None

    def work_list(self) -> WorkList:
        stamp = (self.today(), self.nights.stamp(), self.work.stamp(), self.inspections.stamp())
        known = self._work_list
        if not known or known[0] != stamp:
            self.open_found()
            night, found = self.nights.diagnosis() or (None, NOTHING_YET)
            known = self._work_list = stamp, self._work_after(night, found, self.work.items())
        return known[1]

    def diagnosis(self, night: datetime.date | None = None) -> tuple[datetime.date, Diagnosis] | None:
        """The latest night has the work list's costs. An earlier one is as the nights alone saw it then."""
        stored = self.nights.diagnosis(night)
        if not stored:
            return None
        work = self.work_list()
        return (stored[0], as_planned(stored[1], work)) if work.date == stored[0] else stored

    def open_items(self, connection: sqlite3.Connection, night: datetime.date, found: Diagnosis) -> Diagnosis:
        """For what this night has found. Returns it with the work list's costs."""
        open_items(connection, self.plant.field, night, found)
        found = worded(priced(found, self.plant.operation))
        return as_planned(found, self._work_after(night, found, items_in(connection)))

    def open_found(self) -> None:
        """An item for each span in which only a camera has found failed tubes."""
        known = {(item.loop, item.span) for item in self.work.items()}
        for tubes in self.reports().tubes.values():
            loop = tubes.loop
            for span, day in tubes.found_on.items():
                if not any(
                    (loop.name, other) in known for other in (span, *loop.stretches) if loop.overlap(other, span)
                ):
                    self.work.open(
                        loop.name, day, camera_finding(self.plant, loop, span, tubes.known(span).count, None)
                    )

    def _work_after(self, night: datetime.date | None, found: Diagnosis, stored: list[StoredItem]) -> WorkList:
        reports = self.reports()
        changes = defaultdict[int, list[MadeChange]](list)
        for made in self.work.changes():
            changes[made.item].append(made)
        days = [seen.date for own in reports.inspections.values() for seen in own]
        days += [made.made_at.date() - datetime.timedelta(1) for own in changes.values() for made in own]
        measured = self.nights.measured_since(min(days)) if days else {}
        sunny = self.nights.day_dates()
        self.has_days = bool(sunny)
        unseen_from = (night or self.today()) - datetime.timedelta(RECORDS_BEFORE_D * self.nights.has_undiagnosed())
        facts = WorkFacts(self.plant, self.today(), night, found, reports, changes, measured, sunny, unseen_from)
        return work_list(facts, stored)
