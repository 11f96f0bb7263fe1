"""The work list: an item for each span that a night or a survey has flagged, and a job for each loop to repair."""

import datetime
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from math import inf

from heatloss.diagnosis.results import FLAGGED, Advice, Cost, Diagnosis, FaultKind, ReceiverRange, SpanFinding, Verdict
from heatloss.economics import together
from heatloss.survey.tubes import SeenTube, lies_in
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.records.inspections import CONFIRMING, Finding, Inspection
from service.storage.records.work import MadeChange, State, StoredItem
from service.work.states import Event, Standing, after_change, after_inspection, by_camera, tonight
from service.work.tubes import DatedSurvey, camera_finding, failed_tubes, surveyed_on
from tof.media.field import Loop


@dataclass(frozen=True, kw_only=True)
class WorkItem:
    """The `loop_…` figures are for all of its loop's items that are `to_repair`, since draining is paid once."""

    id: int
    loop: str
    span: str
    state: State
    remark: str
    verdict: Verdict
    since: datetime.date | None
    kind: FaultKind | None
    excess_loss_w: float | None
    excess_loss_u95_w: float | None
    failed_receivers: tuple[int, int] | None
    where: tuple[ReceiverRange, ...]
    tubes: tuple[SeenTube, ...]  # that a survey or an inspection has named
    tubes_to_order: int
    fewest_tubes: int
    heat_mwh_per_year: float
    electricity_mwh_per_year: float
    money_per_year: float | None
    currency: str | None
    on_round: bool
    to_repair: bool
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


@dataclass(frozen=True)
class WorkList:
    """The items of a loop stand together; the loop whose repair pays back soonest, or saves most, comes first."""

    date: datetime.date | None
    items: list[WorkItem]
    jobs: dict[str, Cost]  # by loop
    events: dict[int, list[Event]]  # by item, oldest first
    costs: dict[int, Cost]  # by item, if it were its loop's only one


def surveys_of(folder: DataFolder) -> list[DatedSurvey]:
    return [DatedSurvey(one.date, folder.surveys.tubes(one)) for one in reversed(folder.surveys.surveys())]


def inspections_by_loop(folder: DataFolder) -> dict[str, list[Inspection]]:
    """Oldest first."""
    inspections = defaultdict[str, list[Inspection]](list)
    for seen in reversed(folder.inspections.inspections()):
        inspections[seen.loop].append(seen)
    return inspections


def work_list(folder: DataFolder, plant: Plant) -> WorkList:
    return work_after(folder, plant, folder.nights.diagnosis(), folder.work.items())


def work_after(
    folder: DataFolder, plant: Plant, latest: tuple[datetime.date, Diagnosis] | None, stored: list[StoredItem]
) -> WorkList:
    spans, surveys = {row.loop: row.spans for row in latest[1].ranking} if latest else {}, surveys_of(folder)
    inspections, changes = inspections_by_loop(folder), defaultdict[int, list[MadeChange]](list)
    for made in folder.work.changes():
        changes[made.item].append(made)
    stored = [item for item in stored if item.loop in plant.field.by_name]
    tubes = {
        name: failed_tubes(plant.field.by_name[name], surveys, inspections[name]) for name in {i.loop for i in stored}
    }
    items, events, costs, today = [], {}, {}, datetime.datetime.now(plant.zone).date()
    for item in stored:
        loop, own = plant.field.by_name[item.loop], spans.get(item.loop, ())
        now = next((span for span in own if span.span == item.span), None)
        if not now and any(span.verdict in FLAGGED and loop.overlap(span.span, item.span) for span in own):
            continue  # another item stands for these tubes
        now = now or next((span for span in own if loop.overlap(span.span, item.span)), None)
        events[item.id] = _in_order(
            plant, [s for s in inspections[item.loop] if s.covers(loop, item.span)], changes[item.id]
        )
        named = tuple(tube for tube in tubes[item.loop] if lies_in(tube, loop, item.span))
        standing = _standing(plant, loop, item, events[item.id])
        if item.last_flagged.verdict in FLAGGED and not (
            named and now and now.verdict == "ok" and not standing.repaired
        ):
            standing = tonight(standing, now, today, partial(folder.nights.nights_measured, item.loop))
        else:
            standing = by_camera(standing, bool(named), surveyed_on(loop, item.span, surveys), today)
        if standing.state != "done" or item.was_vacuum_loss or events[item.id]:  # else a doubt that has passed
            span = _finding(plant, item, now, standing, named)
            costs[item.id] = _cost(plant, span, standing, named, events[item.id])
            items.append(_item(item, now, span, standing, named, events[item.id], costs[item.id]))
    return _by_loop(plant, WorkList(latest[0] if latest else None, items, {}, events, costs))


def _day(plant: Plant, event: Event) -> datetime.date:
    return event.date if isinstance(event, Inspection) else event.made_at.astimezone(plant.zone).date()


def stamp_of(event: Event) -> tuple[datetime.datetime, str | None]:
    return (event.recorded_at, event.recorded_by) if isinstance(event, Inspection) else (event.made_at, event.made_by)


def _in_order(plant: Plant, inspections: list[Inspection], changes: list[MadeChange]) -> list[Event]:
    """By when they were entered; but a record dated before another one goes first."""
    events: list[Event] = [*changes, *inspections]
    entered = sorted(events, key=lambda event: stamp_of(event)[0])
    by_date = iter(inspections)
    return [next(by_date) if isinstance(event, Inspection) else event for event in entered]


def _standing(plant: Plant, loop: Loop, item: StoredItem, events: list[Event]) -> Standing:
    standing = Standing()
    for event in events:
        if isinstance(event, Inspection):
            same = (
                then
                for then in event.spans_then or ()
                if then.verdict in FLAGGED and loop.overlap(then.span, item.span)
            )
            standing = after_inspection(standing, event, next(same, None))
        else:
            standing = after_change(standing, event, _day(plant, event))
    return standing


def _finding(
    plant: Plant, item: StoredItem, now: SpanFinding | None, standing: Standing, named: tuple[SeenTube, ...]
) -> SpanFinding:
    """Tonight's while the nights show the fault, and else the camera's or the last night's that did."""
    if now and (now.verdict in FLAGGED or standing.state == "done"):
        return now
    if named and (now.verdict == "ok" if now else item.last_flagged.verdict not in FLAGGED):
        return camera_finding(plant, plant.field.by_name[item.loop], item.span, len(named), now)
    return item.last_flagged


def _cost(
    plant: Plant, span: SpanFinding, standing: Standing, named: tuple[SeenTube, ...], events: list[Event]
) -> Cost:
    """The loss is the nights'. The tubes to order are a camera's count, where there is one."""
    counts = [e.receivers for e in events if isinstance(e, Inspection) and e.finding in CONFIRMING and e.receivers]
    seen = len(named) or (counts[-1] if standing.finding in CONFIRMING and counts else 0)
    cost = span.cost or Cost(0.0, 0.0)
    if seen:
        argon = cost.argon_cost and cost.tubes and cost.argon_cost * seen / cost.tubes
        cost = replace(cost, tubes=seen, fewest_tubes=seen, argon_cost=argon)
    return together(plant.operation, [cost], confirmed=True)


def _item(
    item: StoredItem,
    now: SpanFinding | None,
    span: SpanFinding,
    standing: Standing,
    named: tuple[SeenTube, ...],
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
        tubes=named,
        tubes_to_order=cost.tubes or 0,
        fewest_tubes=cost.fewest_tubes or 0,
        heat_mwh_per_year=cost.heat_mwh_per_year,
        electricity_mwh_per_year=cost.electricity_mwh_per_year,
        money_per_year=cost.money_per_year,
        currency=cost.currency,
        on_round=standing.state == "open" and span.verdict in FLAGGED,
        to_repair=waiting
        and (span.verdict == "vacuum_loss" or confirmed or bool(named) or standing.state == "scheduled"),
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
