"""The work list: one item for each fault of receivers, a collector, a valve, mirrors or a sensor, and its totals."""

import datetime
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

from heatloss.diagnosis.intact import losses_of
from heatloss.diagnosis.kinds import Loss
from heatloss.pricing import Tariff, part_of, priced_days, yearly_loss
from heatloss.results import (
    FLAGGED,
    Advice,
    Cost,
    Diagnosis,
    FaultKind,
    LoopFinding,
    ReceiverRange,
    SpanFinding,
    Verdict,
)
from heatloss.survey import SeenTube, receivers_of
from service.messages.defects import EVENTS, SEEN_BY_DAY, Defect, DefectKind, defects_in
from service.plant.loading import Plant
from service.records.states import (
    LOOKS_TO_REOPEN,
    ItemProgress,
    LatestLook,
    after_change,
    after_inspection,
    after_latest_night,
    after_outage,
    by_camera,
)
from service.records.tubes import KnownTubes, RepairCount, Reports
from service.storage.inspections import CONFIRMING, FaultSize, Finding, Inspection
from service.storage.work import ItemState, MadeChange, StoredItem
from tof.field import Loop

Event = Inspection | MadeChange
USUAL_REPAIR: dict[DefectKind | None, Finding] = {
    "sensor": "sensor_replaced",
    "weak_collector": "mirrors_repaired",
    "idle_collector": "drive_repaired",
    "unwashed": "washed",
    "valve": "valve_trimmed",
    "overheating": "valve_trimmed",
}
RECORDS_BEFORE_D = 15  # a defect is named days after it began, so work that is dated a little before its item counts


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
    collector: int | None = None
    share: float | None = None  # of a defect: the light that is lost, or the change of flow
    subfield: str | None = None  # of an event, whose `loop` is empty
    until: datetime.date | None = None  # of an outage that has ended
    repair_cost: float | None = None  # of a defect, where the plant file has its price
    payback_years: float | None = None

    @property
    def is_to_do(self) -> bool:
        return self.state not in ("accepted", "done", "withdrawn")


@dataclass(frozen=True)
class Subtotal:
    items: int
    tubes: int
    electricity_mwh_per_year: float
    money_per_year: float | None
    currency: str | None

    @classmethod
    def of(cls, items: Sequence[WorkItem]) -> "Subtotal":
        currency = next((item.currency for item in items), None)
        return cls(
            len(items),
            sum(item.tubes_to_order for item in items),
            round(sum(item.electricity_mwh_per_year for item in items), 2),
            sum(item.money_per_year or 0 for item in items) if currency else None,
            currency,
        )


@dataclass(frozen=True)
class Totals:
    """Of the items that are to be repaired. The first two parts are receivers. All three add up to the last."""

    by_nights: Subtotal
    by_camera_only: Subtotal
    others: Subtotal
    to_repair: Subtotal

    @classmethod
    def of(cls, items: Iterable[WorkItem]) -> "Totals":
        due = [item for item in items if item.to_repair]
        return cls(
            Subtotal.of([item for item in due if not item.defect and item.verdict == "vacuum_loss"]),
            Subtotal.of([item for item in due if not item.defect and item.verdict != "vacuum_loss"]),
            Subtotal.of([item for item in due if item.defect]),
            Subtotal.of(due),
        )


@dataclass(frozen=True)
class WorkList:
    """The job that pays back soonest, or saves most, comes first. A loop's receivers are one job."""

    date: datetime.date | None
    items: list[WorkItem]
    jobs: dict[str, Cost]  # of the receivers, by loop
    events: dict[int, list[Event]]  # by item, oldest first
    costs: dict[int, Cost]  # by item, if it were its loop's only one
    repaired: set[tuple[str, str]]  # loops and spans that wait for the nights
    tariff: Tariff
    washed: set[str]  # loops, since the last night that the diagnosis has taken in
    trimmed: set[str]

    @cached_property
    def of_receivers(self) -> list[WorkItem]:
        return [item for item in self.items if not item.defect]

    @cached_property
    def totals(self) -> Totals:
        return Totals.of(self.items)

    @cached_property
    def to_do(self) -> dict[DefectKind | None, list[WorkItem]]:
        """By kind, None being receivers. The costliest kind comes first, and the costliest item in each."""
        kinds = defaultdict[DefectKind | None, list[WorkItem]](list)
        for item in sorted((one for one in self.items if one.is_to_do), key=lambda one: -one.electricity_mwh_per_year):
            kinds[item.defect].append(item)
        return dict(sorted(kinds.items(), key=lambda pair: -Subtotal.of(pair[1]).electricity_mwh_per_year))


@dataclass(frozen=True)
class WorkFacts:
    """All that the work list is worked out from."""

    plant: Plant
    today: datetime.date
    night: datetime.date | None
    found: Diagnosis
    reports: Reports
    changes: dict[int, list[MadeChange]]  # by item
    measured_nights: dict[str, list[datetime.date]]  # by loop
    sunny_days: list[datetime.date]
    unseen_from: datetime.date  # the diagnosis has not taken in the records of this day and later

    @cached_property
    def tariff(self) -> Tariff:
        return Tariff.of(self.plant.operation, self.found.measured_worth)


@dataclass(frozen=True)
class _PricedItem:
    item: WorkItem
    cost: Cost
    events: list[Event]
    repaired: datetime.date | None


def work_list(facts: WorkFacts, stored: list[StoredItem]) -> WorkList:
    by_loop = defaultdict[str, list[StoredItem]](list)
    for item in (item for item in stored if item.loop in facts.plant.field.by_name):
        by_loop[item.loop].append(item)
    spans = {row.loop: row.spans for row in facts.found.ranking}
    defects = {(one.loop, one.subject): one for one in defects_in(facts.found)}
    judged = [
        _of_defect(facts, None, one, one.last_flagged, defects.get(("", one.span)))
        for one in stored
        if not one.loop and isinstance(one.last_flagged, Defect)
    ]
    for name, own in by_loop.items():
        loop = facts.plant.field.by_name[name]
        judged += _of_receivers(
            facts, loop, [one for one in own if isinstance(one.last_flagged, SpanFinding)], spans.get(name, ())
        )
        judged += [
            _of_defect(facts, loop, one, one.last_flagged, defects.get((name, one.span)))
            for one in own
            if isinstance(one.last_flagged, Defect)
        ]
    return _in_order_of_urgency(facts, judged)


def is_about(seen: Inspection, loop: Loop, defect: DefectKind | None, subject: str) -> bool:
    """Whether a record speaks of this item. `subject` is its span, if it is of receivers."""
    if not defect:
        return seen.covers(loop, subject)
    if defect in ("weak_collector", "idle_collector"):
        return seen.is_of_collector(loop.name, subject)
    return seen.loop == loop.name and (
        subject in seen.tags(loop) if defect == "sensor" else seen.finding == USUAL_REPAIR[defect]
    )


def _of_defect(facts: WorkFacts, loop: Loop | None, item: StoredItem, last: Defect, now: Defect | None) -> _PricedItem:
    first = item.opened - datetime.timedelta(RECORDS_BEFORE_D)
    records = facts.reports.inspections.get(item.loop, ())
    own = [seen for seen in records if loop and seen.date >= first and is_about(seen, loop, last.kind, item.span)]
    events = _in_order(own, facts.changes.get(item.id, []))
    progress = ItemProgress()
    for event in events:
        if isinstance(event, Inspection):
            progress = after_inspection(progress, event, _size_of(last, event.date), RepairCount())
        else:
            progress = after_change(progress, event, _day_of(facts.plant, event))
    defect = now or last
    if defect.until:
        progress = after_outage(progress, defect.until, defect.is_recent(facts.night or facts.today))
    else:
        size = _size_of(now, facts.night) if now else None
        look = LatestLook(size, defect.since, last.kind, _looks(facts, last), item.last_clear)
        progress = after_latest_night(progress, look, facts.today)
    cost = (now.cost if now else None) or facts.tariff.worth_of(0.0)
    shown = replace(
        _item(facts.plant, item, progress, events, cost),
        span="",
        remark=progress.remark or defect.remark,
        since=defect.since,
        to_repair=_is_waiting(progress),
        collector_locations=facts.plant.collector_locations(item.loop, filter(None, [defect.collector])),
        defect=defect.kind,
        subject=item.span,
        title=defect.title,
        collector=defect.collector,
        share=defect.share,
        subfield=defect.subfield,
        until=defect.until,
        repair_cost=cost.repair_cost,
        payback_years=cost.payback_years,
    )
    return _PricedItem(shown, cost, events, progress.repaired)


def _looks(facts: WorkFacts, defect: Defect) -> list[datetime.date]:
    """The days or nights that could have shown it."""
    if defect.kind in EVENTS:
        last = facts.night or facts.today
        return [last - datetime.timedelta(back) for back in range(LOOKS_TO_REOPEN[defect.kind], -1, -1)]
    return facts.sunny_days if defect.kind in SEEN_BY_DAY else facts.measured_nights.get(defect.loop, [])


def _size_of(defect: Defect, night: datetime.date | None) -> FaultSize:
    return FaultSize(defect.subject, "unknown", night, None, None, share=defect.share)


def _of_receivers(
    facts: WorkFacts, loop: Loop, items: list[StoredItem], found: tuple[SpanFinding, ...]
) -> list[_PricedItem]:
    items = [item for item in items if not _has_stand_in(loop, item, items, found)]
    known = facts.reports.tubes[loop.name].shared_among(item.span for item in items)
    return [_of_span(facts, loop, item, _tonight(loop, item, found), known[item.span]) for item in items]


def _of_span(facts: WorkFacts, loop: Loop, item: StoredItem, now: SpanFinding | None, known: KnownTubes) -> _PricedItem:
    records = [seen for seen in facts.reports.inspections.get(loop.name, ()) if seen.covers(loop, item.span)]
    events = _in_order(records, facts.changes.get(item.id, []))
    progress = _progress_of_span(facts, loop, item, events)
    is_flagged = bool(now and now.verdict in FLAGGED)
    # A flag that a record has raised is not the nights' own, so they cannot confirm its repair.
    if item.by_record or (known.confirmed and not is_flagged and not progress.repaired):
        last_find = facts.reports.tubes[loop.name].last_find(item.span)
        progress = by_camera(progress, known.confirmed, last_find, facts.today)
    else:
        progress = after_latest_night(progress, _look_at(facts, item, now), facts.today)
    span, night = _finding(facts, item, now, progress, known)
    cost = _cost(facts.tariff, span, progress, known, progress.replaced_since(night))
    is_due = (
        span.verdict == "vacuum_loss"
        or progress.finding in CONFIRMING
        or known.confirmed
        or progress.state == "scheduled"
    )
    shown = replace(
        _item(facts.plant, item, progress, events, cost),
        verdict=now.verdict if now else "unknown",
        since=span.since,
        kind=span.kind,
        excess_loss_w=span.excess_loss_w,
        excess_loss_u95_w=span.excess_loss_u95_w,
        failed_receivers=span.failed_receivers,
        where=span.where,
        tubes=known.named,
        collector_locations=facts.plant.collector_locations(
            item.loop, (one.collector for one in known.named or span.where)
        ),
        on_round=progress.state == "open" and span.verdict in FLAGGED,
        to_repair=_is_waiting(progress) and is_due,
    )
    return _PricedItem(shown, cost, events, progress.repaired)


def _is_waiting(progress: ItemProgress) -> bool:
    return progress.state in ("open", "inspected", "scheduled") and not (progress.aside or progress.repaired)


def _tonight(loop: Loop, item: StoredItem, found: tuple[SpanFinding, ...]) -> SpanFinding | None:
    overlapping = (span for span in found if loop.overlap(span.span, item.span))
    return min(overlapping, key=lambda span: span.span != item.span, default=None)


def _look_at(facts: WorkFacts, item: StoredItem, now: SpanFinding | None) -> LatestLook | None:
    if not now or now.verdict == "unknown":
        return None
    size = FaultSize.of(now, facts.night) if now.verdict in FLAGGED else None
    kind = "watch" if now.verdict == "watch" else "vacuum_loss"
    return LatestLook(size, now.since, kind, facts.measured_nights.get(item.loop, []), item.last_clear)


def _has_stand_in(loop: Loop, item: StoredItem, items: list[StoredItem], found: tuple[SpanFinding, ...]) -> bool:
    """Whether another item stands for these tubes, since a sensor has died or come back."""
    flagged = {span.span for span in found if span.verdict in FLAGGED} & {other.span for other in items}
    return all(span.span != item.span for span in found) and any(loop.overlap(one, item.span) for one in flagged)


def _day_of(plant: Plant, made: MadeChange) -> datetime.date:
    return made.made_at.astimezone(plant.zone).date()


def _stamp_of(event: Event) -> tuple[datetime.datetime, str | None]:
    return (event.recorded_at, event.recorded_by) if isinstance(event, Inspection) else (event.made_at, event.made_by)


def _in_order(inspections: list[Inspection], changes: list[MadeChange]) -> list[Event]:
    """By when they were entered; but a record dated before another one goes first."""
    events: list[Event] = [*changes, *inspections]
    entered = sorted(events, key=lambda event: _stamp_of(event)[0])
    by_date = iter(inspections)
    return [next(by_date) if isinstance(event, Inspection) else event for event in entered]


def _progress_of_span(facts: WorkFacts, loop: Loop, item: StoredItem, events: list[Event]) -> ItemProgress:
    progress = ItemProgress()
    for event in events:
        if isinstance(event, Inspection):
            flagged = (then for then in event.spans_then or () if then.verdict in FLAGGED)
            then = next((then for then in flagged if loop.overlap(then.span, item.span)), None)
            known = facts.reports.tubes[loop.name].repairs.get((event.id, item.span), RepairCount())
            progress = after_inspection(progress, event, then, known)
        else:
            progress = after_change(progress, event, _day_of(facts.plant, event))
    return progress


def _finding(
    facts: WorkFacts, item: StoredItem, now: SpanFinding | None, progress: ItemProgress, known: KnownTubes
) -> tuple[SpanFinding, datetime.date]:
    """Tonight's while the nights show the fault, and else the camera's or the last night's that did. With its night."""
    last = item.last_flagged
    assert isinstance(last, SpanFinding)
    if now and facts.night and (now.verdict in FLAGGED or progress.state in ("done", "withdrawn")):
        return now, facts.night
    if known.confirmed and (now.verdict == "ok" if now else last.verdict not in FLAGGED):
        loop = facts.plant.field.by_name[item.loop]
        return camera_finding(facts.plant, loop, item.span, known.count, now), datetime.date.max
    return last, item.last_seen or item.opened


def camera_finding(plant: Plant, loop: Loop, span: str, tubes: int, now: SpanFinding | None) -> SpanFinding:
    """For tubes that the nights do not show. They are priced as filled with air, by the receiver model."""
    make = losses_of(plant.tubes.get(loop.make, plant.tube))
    last = len(loop.sensors) - 1
    day_c = plant.operation.fluid_c(loop, *loop.stretches.get(span, (last, last)))
    cost = yearly_loss(make, plant.operation, Loss("gas", max(tubes, 1) * make.air_w), day_c)
    return replace(now or SpanFinding(span, "unknown", None, None, None, None, receivers_of(loop, span), ""), cost=cost)


def _cost(tariff: Tariff, span: SpanFinding, progress: ItemProgress, known: KnownTubes, replaced: int) -> Cost:
    """The loss is the nights', less the part of the tubes that were `replaced` since they measured it.

    The tubes to order are a camera's count, where there is one, and none once the span is repaired.
    """
    cost = span.cost or Cost(0.0, 0.0)
    if progress.repaired or progress.state in ("done", "withdrawn"):
        return tariff.without_repair(cost)
    if known.count:
        cost = replace(cost, tubes=known.count, fewest_tubes=known.count)
    elif replaced:
        fewest = max(progress.uncounted_left, 1)
        cost = replace(cost, tubes=max((cost.tubes or 0) - replaced, fewest), fewest_tubes=fewest)
    if replaced and cost.tubes:
        cost = part_of(cost, cost.tubes / (cost.tubes + replaced))
    return tariff.repair([cost], confirmed=True)


def _item(plant: Plant, item: StoredItem, progress: ItemProgress, events: list[Event], cost: Cost) -> WorkItem:
    """What items of all kinds have alike."""
    changed_at, changed_by = max(map(_stamp_of, events), key=lambda stamp: stamp[0], default=(None, None))
    return WorkItem(
        id=item.id,
        loop=item.loop,
        span=item.span,
        state=progress.state,
        remark=progress.remark,
        since=None,
        tubes_to_order=cost.tubes or 0,
        fewest_tubes=cost.fewest_tubes or 0,
        heat_mwh_per_year=cost.heat_mwh_per_year,
        electricity_mwh_per_year=cost.electricity_mwh_per_year,
        money_per_year=cost.money_per_year,
        currency=cost.currency,
        finding=progress.finding,
        assignee=progress.assignee,
        work_order=progress.work_order,
        look_again=progress.look_again,
        opened=item.opened,
        changed_at=changed_at,
        changed_by=changed_by,
        functional_location=plant.locations.get((item.loop, None)),
    )


def job_of(item: WorkItem) -> tuple[str, str | None]:
    """Items with the same one are done together."""
    return item.loop, item.subject


def _in_order_of_urgency(facts: WorkFacts, judged: list[_PricedItem]) -> WorkList:
    costs = {one.item.id: one.cost for one in judged}
    jobs = defaultdict[tuple[str, str | None], list[WorkItem]](list)
    for item in sorted((one.item for one in judged), key=lambda item: (not item.to_repair, -item.heat_mwh_per_year)):
        jobs[job_of(item)].append(item)
    repairs = {
        own[0].loop: facts.tariff.repair([costs[item.id] for item in own if item.to_repair], confirmed=True)
        for own in jobs.values()
        if own[0].to_repair and not own[0].defect
    }

    def urgency(own: list[WorkItem]) -> tuple[bool, bool, float, float]:
        first = own[0]
        if not first.to_repair:
            return True, not any(item.on_round for item in own), inf, -first.heat_mwh_per_year
        if not first.defect:
            return False, False, repairs[first.loop].payback_years or inf, -repairs[first.loop].heat_mwh_per_year
        return False, False, _payback_years(facts.tariff, first), -first.heat_mwh_per_year

    def with_job(item: WorkItem) -> WorkItem:
        if item.defect or not item.to_repair:
            return item
        job = repairs[item.loop]
        return replace(
            item, loop_repair_cost=job.repair_cost, loop_payback_years=job.payback_years, loop_advice=job.advice
        )

    items = [with_job(item) for own in sorted(jobs.values(), key=urgency) for item in own]
    return WorkList(
        facts.night,
        items,
        {item.loop: repairs[item.loop] for item in items if item.to_repair and not item.defect},
        {one.item.id: one.events for one in judged},
        costs,
        {(one.item.loop, one.item.span) for one in judged if one.repaired and not one.item.defect},
        facts.tariff,
        _just_done(facts, judged, "unwashed"),
        _just_done(facts, judged, "valve"),
    )


def _payback_years(tariff: Tariff, item: WorkItem) -> float:
    """Work without a price is ranked as if it cost as much as one tube."""
    if item.payback_years is not None:
        return item.payback_years
    prices = tariff.operation.prices
    return prices.receiver / item.money_per_year if prices and item.money_per_year else inf


def _just_done(facts: WorkFacts, judged: list[_PricedItem], kind: DefectKind) -> set[str]:
    """The loops that have had this work, which the diagnosis does not know yet."""
    recorded = (seen for own in facts.reports.inspections.values() for seen in own)
    done = [(seen.loop, seen.date) for seen in recorded if seen.finding == USUAL_REPAIR[kind]]
    done += [(one.item.loop, one.repaired) for one in judged if one.item.defect == kind and one.repaired]
    return {loop for loop, day in done if day >= facts.unseen_from}


def as_planned(found: Diagnosis, work: WorkList) -> Diagnosis:
    """The ranking with the work list's advice, cost and tubes, and the plans less what has just been done."""
    tariff = work.tariff
    to_repair = {(item.loop, item.span): work.costs[item.id] for item in work.of_receivers if item.to_repair}

    def of_span(loop: str, span: str, cost: Cost | None) -> Cost | None:
        """One that is not to be repaired is only on watch, has been set aside, or is repaired already."""
        if (loop, span) in to_repair or not cost:
            return to_repair.get((loop, span))
        if (loop, span) in work.repaired:
            return tariff.without_repair(cost)
        return tariff.repair([cost], confirmed=False)

    def planned(row: LoopFinding) -> LoopFinding:
        if not row.cost and row.loop not in work.jobs:
            return row
        spans = tuple(replace(span, cost=of_span(row.loop, span.span, span.cost)) for span in row.spans)
        worst = [span for span in spans if span.verdict == row.verdict and span.cost]
        costs = [span.cost for span in worst if span.cost] or [row.cost or Cost(0, 0)]
        waiting = tariff.repair(costs, confirmed=False)
        if not waiting.tubes:
            waiting = tariff.without_repair(waiting)
        due = [span for span in worst if (row.loop, span.span) in to_repair]
        if due and (row.loop, row.span) not in to_repair:  # the row names the span whose repair it prices
            first = max(due, key=lambda span: span.cost.heat_mwh_per_year if span.cost else 0)
            row = replace(row, span=first.span, since=first.since, kind=first.kind)
        return replace(row, cost=work.jobs.get(row.loop, waiting), spans=spans)

    by_day = found.by_day
    if by_day and (work.washed or work.trimmed):
        by_day = priced_days(by_day, tariff, work.washed, work.trimmed)
    return replace(found, ranking=tuple(map(planned, found.ranking)), by_day=by_day)
