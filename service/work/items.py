"""The work list: an item for each span that a night or a survey has flagged, and a job for each loop to repair."""

import datetime
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf

from heatloss.diagnosis.findings.economics import cost_of, together
from heatloss.diagnosis.results import (
    FLAGGED,
    Advice,
    Cost,
    Diagnosis,
    FaultKind,
    ReceiverRange,
    SpanFinding,
    Verdict,
)
from heatloss.survey.tubes import SeenTube
from service.defects import DefectKind
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.records.inspections import CONFIRMING, Finding, Inspection
from service.storage.records.work import ItemState, MadeChange, StoredItem
from service.work.book import book_of
from service.work.states import Event, Standing, after_change, after_inspection, by_camera, tonight
from service.work.surveyed import camera_finding
from service.work.tubes import KnownTubes, LoopTubes
from tof.media.field import Loop


@dataclass(frozen=True, kw_only=True)
class WorkItem:
    """The `loop_…` figures are for all of its loop's items that are `to_repair`, since draining is paid once."""

    id: int
    loop: str
    span: str
    state: ItemState
    remark: str
    verdict: Verdict = "unknown"
    since: datetime.date | None
    kind: FaultKind | None = None
    excess_loss_w: float | None = None
    excess_loss_u95_w: float | None = None
    failed_receivers: tuple[int, int] | None = None
    where: tuple[ReceiverRange, ...] = ()
    tubes: tuple[SeenTube, ...] = ()  # that a survey or an inspection has named
    tubes_to_order: int = 0
    fewest_tubes: int = 0
    heat_mwh_per_year: float = 0.0
    electricity_mwh_per_year: float = 0.0
    money_per_year: float | None = None
    currency: str | None = None
    on_round: bool = False
    to_repair: bool = False
    loop_repair_cost: float | None = None
    loop_payback_years: float | None = None
    loop_advice: Advice | None = None
    finding: Finding | None
    assignee: str | None
    work_order: str | None
    look_again: datetime.date | None
    opened: datetime.date
    changed_at: datetime.datetime | None
    changed_by: str | None
    functional_location: str | None = None  # of the loop
    collector_locations: tuple[str, ...] = ()
    defect: DefectKind | None = None  # of an item that is not for receivers. Its `span` is empty
    subject: str | None = None  # such as a sensor's tag
    title: str | None = None


@dataclass(frozen=True)
class WorkList:
    """The items of a loop stand together; the loop whose repair pays back soonest, or saves most, comes first."""

    date: datetime.date | None
    items: list[WorkItem]
    jobs: dict[str, Cost]  # by loop
    events: dict[int, list[Event]]  # by item, oldest first
    costs: dict[int, Cost]  # by item, if it were its loop's only one
    repaired: set[tuple[str, str]] = field(default_factory=set)  # loops and spans that wait for the nights
    others: list[WorkItem] = field(default_factory=list)


def work_after(
    folder: DataFolder, plant: Plant, latest: tuple[datetime.date, Diagnosis] | None, stored: list[StoredItem]
) -> WorkList:
    spans, book = {row.loop: row.spans for row in latest[1].ranking} if latest else {}, book_of(folder, plant)
    changes, by_loop = defaultdict[int, list[MadeChange]](list), defaultdict[str, list[StoredItem]](list)
    for made in folder.work.changes():
        changes[made.item].append(made)
    for item in (item for item in stored if item.loop in plant.field.by_name):
        by_loop[item.loop].append(item)
    work, today = WorkList(latest[0] if latest else None, [], {}, {}, {}), datetime.datetime.now(plant.zone).date()
    for name, own in by_loop.items():
        loop, tubes, found = plant.field.by_name[name], book.tubes[name], spans.get(name, ())
        own = [item for item in own if not _has_stand_in(loop, item, own, found)]
        shares = tubes.shared_among(item.span for item in own)
        for item in own:
            now, known = _tonight(loop, item, found), shares[item.span]
            records = [seen for seen in book.inspections.get(name, ()) if seen.covers(loop, item.span)]
            work.events[item.id] = events = in_order(records, changes[item.id])
            standing = _standing(plant, tubes, item, events)
            if _rests_on_camera(item, now, known, standing):
                standing = by_camera(standing, known.confirmed, tubes.last_find(item.span), today)
            else:
                standing = tonight(standing, now, today, partial(folder.nights.nights_measured, name))
            span = _finding(plant, item, now, standing, known)
            work.costs[item.id] = cost = _cost(plant, span, standing, known)
            work.items.append(_item(plant, item, now, span, standing, known, events, cost))
            work.repaired.update([(name, item.span)] * bool(standing.repaired))
    return _by_loop(plant, work)


def _tonight(loop: Loop, item: StoredItem, found: tuple[SpanFinding, ...]) -> SpanFinding | None:
    overlapping = (span for span in found if loop.overlap(span.span, item.span))
    return min(overlapping, key=lambda span: span.span != item.span, default=None)


def _has_stand_in(loop: Loop, item: StoredItem, items: list[StoredItem], found: tuple[SpanFinding, ...]) -> bool:
    """Whether another item stands for these tubes, since a sensor has died or come back."""
    flagged = {span.span for span in found if span.verdict in FLAGGED} & {other.span for other in items}
    return all(span.span != item.span for span in found) and any(loop.overlap(one, item.span) for one in flagged)


def _rests_on_camera(item: StoredItem, now: SpanFinding | None, known: KnownTubes, standing: Standing) -> bool:
    """Rather than on the nights. A flag that a record has raised is not theirs, so they cannot confirm its repair."""
    flagged = now and now.verdict in FLAGGED
    return item.by_record or (known.confirmed and not flagged and not standing.repaired)


def day_of(plant: Plant, event: Event) -> datetime.date:
    return event.date if isinstance(event, Inspection) else event.made_at.astimezone(plant.zone).date()


def stamp_of(event: Event) -> tuple[datetime.datetime, str | None]:
    return (event.recorded_at, event.recorded_by) if isinstance(event, Inspection) else (event.made_at, event.made_by)


def in_order(inspections: list[Inspection], changes: list[MadeChange]) -> list[Event]:
    """By when they were entered; but a record dated before another one goes first."""
    events: list[Event] = [*changes, *inspections]
    entered = sorted(events, key=lambda event: stamp_of(event)[0])
    by_date = iter(inspections)
    return [next(by_date) if isinstance(event, Inspection) else event for event in entered]


def _standing(plant: Plant, tubes: LoopTubes, item: StoredItem, events: list[Event]) -> Standing:
    standing, loop = Standing(), tubes.loop
    for event in events:
        if isinstance(event, Inspection):
            same = (
                then
                for then in event.spans_then or ()
                if then.verdict in FLAGGED and loop.overlap(then.span, item.span)
            )
            standing = after_inspection(
                standing, event, next(same, None), tubes.left_after.get((event.id, item.span), 0)
            )
        else:
            standing = after_change(standing, event, day_of(plant, event))
    return standing


def _finding(
    plant: Plant, item: StoredItem, now: SpanFinding | None, standing: Standing, known: KnownTubes
) -> SpanFinding:
    """Tonight's while the nights show the fault, and else the camera's or the last night's that did."""
    if now and (now.verdict in FLAGGED or standing.state in ("done", "withdrawn")):
        return now
    if known.confirmed and (now.verdict == "ok" if now else item.last_flagged.verdict not in FLAGGED):
        return camera_finding(plant, plant.field.by_name[item.loop], item.span, known.count, now)
    return item.last_flagged


def _cost(plant: Plant, span: SpanFinding, standing: Standing, known: KnownTubes) -> Cost:
    """The loss is the nights'. The tubes to order are a camera's count, where there is one, and none once repaired."""
    cost = span.cost or Cost(0.0, 0.0)
    if standing.repaired or standing.state in ("done", "withdrawn"):
        return nothing_to_order(plant, cost)
    counted = replace(cost, tubes=known.count, fewest_tubes=known.count) if known.count else cost
    return together(plant.operation, [counted], confirmed=True)


def nothing_to_order(plant: Plant, cost: Cost) -> Cost:
    lost = cost_of(plant.operation, cost.heat_mwh_per_year, 0, 0, confirmed=False)
    return replace(lost, repair_cost=None, least_repair_cost=None, payback_years=None, advice=None)


def _item(
    plant: Plant,
    item: StoredItem,
    now: SpanFinding | None,
    span: SpanFinding,
    standing: Standing,
    known: KnownTubes,
    events: list[Event],
    cost: Cost,
) -> WorkItem:
    confirmed = standing.finding in CONFIRMING
    waiting = standing.state in ("open", "inspected", "scheduled") and not (standing.aside or standing.repaired)
    changed_at, changed_by = max(map(stamp_of, events), key=lambda stamp: stamp[0], default=(None, None))
    return WorkItem(
        id=item.id,
        loop=item.loop,
        span=item.span,
        verdict=now.verdict if now else "unknown",
        tubes=known.named,
        functional_location=plant.locations.get((item.loop, None)),
        collector_locations=plant.collector_locations(item.loop, (one.collector for one in known.named or span.where)),
        tubes_to_order=cost.tubes or 0,
        fewest_tubes=cost.fewest_tubes or 0,
        heat_mwh_per_year=cost.heat_mwh_per_year,
        electricity_mwh_per_year=cost.electricity_mwh_per_year,
        money_per_year=cost.money_per_year,
        currency=cost.currency,
        on_round=standing.state == "open" and span.verdict in FLAGGED,
        to_repair=waiting
        and (span.verdict == "vacuum_loss" or confirmed or known.confirmed or standing.state == "scheduled"),
        opened=item.opened,
        changed_at=changed_at,
        changed_by=changed_by,
        **{
            name: getattr(standing, name)
            for name in ("state", "remark", "finding", "assignee", "work_order", "look_again")
        },
        **{
            name: getattr(span, name)
            for name in ("since", "kind", "excess_loss_w", "excess_loss_u95_w", "failed_receivers", "where")
        },
    )


def job_cost(plant: Plant, work: WorkList, items: list[WorkItem]) -> Cost:
    """Of items in one loop."""
    return together(plant.operation, [work.costs[item.id] for item in items], confirmed=True)


def _by_loop(plant: Plant, work: WorkList) -> WorkList:
    loops = defaultdict[str, list[WorkItem]](list)
    for item in sorted(work.items, key=lambda item: (not item.to_repair, -item.heat_mwh_per_year)):
        loops[item.loop].append(item)
    jobs = {
        name: job_cost(plant, work, [i for i in own if i.to_repair]) for name, own in loops.items() if own[0].to_repair
    }

    def urgency(loop: str) -> tuple[bool, bool, float, float]:
        job = jobs.get(loop)
        heat_mwh = job.heat_mwh_per_year if job else loops[loop][0].heat_mwh_per_year
        return (
            not job,
            not any(item.on_round for item in loops[loop]) and not job,
            (job and job.payback_years) or inf,
            -heat_mwh,
        )

    def with_job(item: WorkItem) -> WorkItem:
        if not item.to_repair:
            return item
        job = jobs[item.loop]
        return replace(
            item, loop_repair_cost=job.repair_cost, loop_payback_years=job.payback_years, loop_advice=job.advice
        )

    order = sorted(loops, key=urgency)
    items = [with_job(item) for loop in order for item in loops[loop]]
    return replace(work, items=items, jobs={loop: jobs[loop] for loop in order if loop in jobs})
