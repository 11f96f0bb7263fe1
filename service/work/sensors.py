"""The work items for faulty sensors."""

from dataclasses import replace

from heatloss.diagnosis.results import SensorFinding
from service.language.catalogue import N_
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.records.inspections import Inspection
from service.storage.records.work import StoredSensorItem
from service.work.book import book_of
from service.work.items import WorkItem, WorkList, day_of, in_order, stamp_of
from service.work.states import NIGHTS_TO_REOPEN, Event, Standing, after_change


def with_sensors(folder: DataFolder, plant: Plant, work: WorkList, faults: tuple[SensorFinding, ...]) -> WorkList:
    loops = {sensor.tag: loop for loop in plant.field.loops for sensor in loop.sensors}
    inspections, changes, faulty = book_of(folder, plant).inspections, folder.work.changes(), {f.tag for f in faults}
    items, events = [], dict(work.events)
    for item in folder.work.sensor_items():
        if loop := loops.get(plant.former.tags.get(item.tag, item.tag)):
            records = [seen for seen in inspections.get(loop.name, ()) if item.tag in seen.tags(loop)]
            events[item.id] = in_order(records, [made for made in changes if made.item == item.id])
            standing = _standing(plant, events[item.id])
            nights = folder.nights.nights_measured(loop.name, standing.repaired) if standing.repaired else 0
            items.append(_item(plant, item, loop.name, _tonight(standing, item.tag in faulty, nights), events[item.id]))
    return replace(work, sensors=items, events=events)


def _standing(plant: Plant, events: list[Event]) -> Standing:
    standing = Standing()
    for event in events:
        if isinstance(event, Inspection):
            standing = replace(standing, state="scheduled", finding=event.finding, repaired=event.date)
        else:
            standing = after_change(standing, event, day_of(plant, event))
    return standing


def _tonight(standing: Standing, faulty: bool, nights_after_repair: int) -> Standing:
    if not faulty and (standing.state != "scheduled" or nights_after_repair):
        return replace(standing, state="done", remark=N_("The nights no longer show it."))
    if not standing.repaired:
        return standing
    if nights_after_repair >= NIGHTS_TO_REOPEN["watch"]:
        still = N_("The fault is still there after the repair of {day}.")
        return replace(standing, state="open", remark=still.format(day=standing.repaired))
    waiting = N_("Repaired on {day}; the next nights will show whether it worked.")
    return replace(standing, remark=waiting.format(day=standing.repaired))


def _item(plant: Plant, item: StoredSensorItem, loop: str, standing: Standing, events: list[Event]) -> WorkItem:
    changed_at, changed_by = max(map(stamp_of, events), key=lambda stamp: stamp[0], default=(None, None))
    return WorkItem(
        id=item.id,
        loop=loop,
        span="",
        sensor_tag=item.tag,
        sensor_fault=item.last_found.fault,
        since=item.last_found.since,
        opened=item.opened,
        changed_at=changed_at,
        changed_by=changed_by,
        functional_location=plant.locations.get((loop, None)),
        remark=standing.remark or item.last_found.evidence,
        **{name: getattr(standing, name) for name in ("state", "finding", "assignee", "work_order", "look_again")},
    )
