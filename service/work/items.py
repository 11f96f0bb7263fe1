"""The work list: an item for each span that has been flagged, and a job for each loop with something to repair."""

import datetime
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from math import inf

from heatloss.diagnosis.findings.economics import cost_of
from heatloss.diagnosis.results import FLAGGED, Advice, Cost, FaultKind, ReceiverRange, SpanFinding, Verdict
from heatloss.survey.tubes import SeenTube, lies_in
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.records.inspections import CONFIRMING, Finding, Inspection
from service.storage.records.work import MadeChange, State, StoredItem
from service.work.states import Event, Standing, after_change, after_inspection, tonight
from service.work.tubes import DatedSurvey, failed_tubes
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


def surveys_of(folder: DataFolder) -> list[DatedSurvey]:
    return [DatedSurvey(one.date, folder.surveys.tubes(one)) for one in reversed(folder.surveys.surveys())]


def work_list(folder: DataFolder, plant: Plant) -> WorkList:
    if not (latest := folder.nights.diagnosis()):
        return WorkList(None, [], {}, {})
    spans, surveys = {row.loop: row.spans for row in latest[1].ranking}, surveys_of(folder)
    inspections, changes = defaultdict[str, list[Inspection]](list), defaultdict[int, list[MadeChange]](list)
    for seen in reversed(folder.inspections.inspections()):
        inspections[seen.loop].append(seen)
    for made in folder.work.changes():
        changes[made.item].append(made)
    stored = [item for item in folder.work.items() if item.loop in plant.field.by_name]
    tubes = {
        name: failed_tubes(plant.field.by_name[name], surveys, inspections[name]) for name in {i.loop for i in stored}
    }
    items, events, today = [], {}, datetime.datetime.now(plant.zone).date()
    for item in stored:
        loop, own = plant.field.by_name[item.loop], spans.get(item.loop, ())
        now = next((span for span in own if span.span == item.span), None)
        if not now and any(span.verdict in FLAGGED and loop.overlap(span.span, item.span) for span in own):
            continue  # another item stands for these tubes
        now = now or next((span for span in own if loop.overlap(span.span, item.span)), None)
        events[item.id] = _in_order(
            plant, [s for s in inspections[item.loop] if s.covers(loop, item.span)], changes[item.id]
        )
        standing = _standing(plant, loop, item, events[item.id])
        standing = tonight(standing, now, today, partial(folder.nights.nights_measured, item.loop))
        if standing.state != "done" or item.was_vacuum_loss or events[item.id]:  # else a doubt that has passed
            named = tuple(tube for tube in tubes[item.loop] if lies_in(tube, loop, item.span))
            items.append(_item(plant, item, now, standing, named, events[item.id]))
    return _by_loop(plant, latest[0], items, events)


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


def _item(
    plant: Plant,
    item: StoredItem,
    now: SpanFinding | None,
    standing: Standing,
    named: tuple[SeenTube, ...],
    events: list[Event],
) -> WorkItem:
    span = now if now and (now.verdict in FLAGGED or standing.state == "done") else item.last_flagged
    counts = [e.receivers for e in events if isinstance(e, Inspection) and e.finding in CONFIRMING and e.receivers]
    confirmed = standing.finding in CONFIRMING
    seen, by_nights = len(named) or (counts[-1] if confirmed and counts else 0), span.cost or Cost(0.0, 0.0)
    tubes, fewest = seen or by_nights.tubes or 0, seen or by_nights.fewest_tubes or by_nights.tubes or 0
    cost = cost_of(plant.operation, by_nights.heat_mwh_per_year, tubes, fewest, confirmed=True)
    waiting = standing.state in ("open", "inspected", "scheduled") and not (standing.aside or standing.repaired)
    changed_at, changed_by = max(map(stamp_of, events), key=lambda stamp: stamp[0], default=(None, None))
    return WorkItem(
        id=item.id,
        loop=item.loop,
        span=item.span,
        verdict=now.verdict if now else "unknown",
        tubes=named,
        tubes_to_order=tubes,
        fewest_tubes=fewest,
        heat_mwh_per_year=cost.heat_mwh_per_year,
        electricity_mwh_per_year=cost.electricity_mwh_per_year,
        money_per_year=cost.money_per_year,
        currency=cost.currency,
        on_round=standing.state == "open",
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


def job_cost(plant: Plant, items: list[WorkItem]) -> Cost:
    """Of items in one loop."""
    heat_mwh, tubes = sum(item.heat_mwh_per_year for item in items), sum(item.tubes_to_order for item in items)
    return cost_of(plant.operation, heat_mwh, tubes, sum(item.fewest_tubes for item in items), confirmed=True)


def _by_loop(plant: Plant, night: datetime.date, items: list[WorkItem], events: dict[int, list[Event]]) -> WorkList:
    loops = defaultdict[str, list[WorkItem]](list)
    for item in sorted(items, key=lambda item: (not item.to_repair, -item.heat_mwh_per_year)):
        loops[item.loop].append(item)
    jobs = {name: job_cost(plant, [i for i in own if i.to_repair]) for name, own in loops.items() if own[0].to_repair}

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

    return WorkList(
        night, [with_job(item) for loop in sorted(loops, key=urgency) for item in loops[loop]], jobs, events
    )
