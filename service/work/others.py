"""The work items for sensors, collectors, valves and dirt."""

from collections import defaultdict
from dataclasses import replace

from heatloss.diagnosis.findings.economics import cost_of
from service.defects import Defect, DefectKind
from service.language.catalogue import N_
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.records.inspections import Inspection
from service.storage.records.work import MadeChange, StoredDefect
from service.work.book import book_of
from service.work.items import WorkItem, WorkList, day_of, in_order, stamp_of
from service.work.states import Event, Standing, after_change
from tof.media.field import Loop

NIGHTS_TO_REOPEN = 15  # a sensor stays listed for 14, and a collector needs some sunny days
MENDED_BY: dict[DefectKind | None, str] = {"valve": "valve_trimmed", "unwashed": "washed"}


def mends(seen: Inspection, loop: Loop, kind: DefectKind, subject: str | None) -> bool:
    return seen.loop == loop.name and (subject in seen.tags(loop) or seen.finding == MENDED_BY.get(kind))


def with_others(folder: DataFolder, plant: Plant, work: WorkList, now: list[Defect]) -> WorkList:
    inspections, changes = book_of(folder, plant).inspections, defaultdict[int, list[MadeChange]](list)
    for made in folder.work.changes():
        changes[made.item].append(made)
    items, events, present = [], dict(work.events), {(one.loop, one.subject) for one in now}
    for item in folder.work.defects():
        if loop := plant.field.by_name.get(item.loop):
            kind = item.last_found.kind
            own = (seen for seen in inspections.get(loop.name, ()) if kind == "sensor" or seen.date >= item.opened)
            records = [seen for seen in own if mends(seen, loop, kind, item.subject)]
            events[item.id] = in_order(records, changes[item.id])
            standing = _standing(plant, events[item.id])
            nights = folder.nights.nights_measured(loop.name, standing.repaired) if standing.repaired else 0
            standing = _tonight(standing, (item.loop, item.subject) in present, nights)
            items.append(_item(plant, item, standing, events[item.id]))
    return replace(work, others=sorted(items, key=lambda item: -item.heat_mwh_per_year), events=events)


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
    if nights_after_repair >= NIGHTS_TO_REOPEN:
        still = N_("The fault is still there after the repair of {day}.")
        return replace(standing, state="open", remark=still.format(day=standing.repaired))
    waiting = N_("Repaired on {day}; the next nights will show whether it worked.")
    return replace(standing, remark=waiting.format(day=standing.repaired))


def _item(plant: Plant, item: StoredDefect, standing: Standing, events: list[Event]) -> WorkItem:
    changed_at, changed_by = max(map(stamp_of, events), key=lambda stamp: stamp[0], default=(None, None))
    defect = item.last_found
    cost = cost_of(plant.operation, defect.heat_mwh_per_year * (standing.state != "done"), 0, 0, confirmed=False)
    return WorkItem(
        id=item.id,
        loop=item.loop,
        span="",
        defect=defect.kind,
        subject=item.subject,
        title=defect.title,
        since=defect.since,
        opened=item.opened,
        changed_at=changed_at,
        changed_by=changed_by,
        functional_location=plant.locations.get((item.loop, None)),
        collector_locations=plant.collector_locations(item.loop, filter(None, [defect.collector])),
        remark=standing.remark or defect.remark,
        **{name: getattr(standing, name) for name in ("state", "finding", "assignee", "work_order", "look_again")},
        **{
            name: getattr(cost, name)
            for name in ("heat_mwh_per_year", "electricity_mwh_per_year", "money_per_year", "currency")
        },
    )
