"""The month's report."""

import calendar
from dataclasses import dataclass, replace
from datetime import date, timedelta

from fastapi import APIRouter, Request, Response

from heatloss.pricing import part_of
from heatloss.results import Account, Cost, Diagnosis, FieldEvent, FieldState, LostHeat, SpanFinding
from service.charts import Chart, Envelope, Line
from service.messages.language import _
from service.pipeline.results import LeftOutData, gathered_left_out
from service.records.field import FieldRecords
from service.records.work_list import WorkItem, WorkList
from service.storage.inspections import REPAIRS, Inspection
from service.storage.nights import NightSummary
from service.storage.work import MadeChange
from service.web.api.field import diagnosis_of, month_of
from service.web.content.days import lost_heat_of, lost_heat_rows
from service.web.content.morning import state_chart
from service.web.context import Records
from service.web.rendering import page

# What the month's report shows.

MOST_TREND_NIGHTS = 8
NIGHTS_TO_MEASURE = 2  # after a repair


@dataclass(frozen=True)
class _MeasuredRepair:
    """`fall_w` and `saving` are None unless the nights before and after it have measured a fall."""

    day: date
    loop: str
    span: str
    tubes: int | None
    item: WorkItem | None
    awaited: bool
    fall_w: float | None = None
    fall_u95_w: float | None = None
    saving: Cost | None = None


@dataclass(frozen=True)
class _Month:
    first: date
    nights: list[NightSummary]
    found: Diagnosis | None  # after its last night
    earlier: tuple[date, FieldState] | None  # at the end of the month before, or else after its first night
    trend: Chart | None
    findings: list[WorkItem]
    repairs: list[_MeasuredRepair]
    saving: Cost
    left_out: tuple[LeftOutData, ...]
    lost_heat: LostHeat | None
    account: Account | None
    events: list[FieldEvent]


def _month_of(records: FieldRecords, first: date) -> _Month:
    store = records.nights
    work = records.work_list()
    last = first.replace(day=calendar.monthrange(first.year, first.month)[1])
    published = store.published()
    nights = [night for night in published if first <= night.date <= last]
    before = [night.date for night in published if night.date < first][-1:]
    picked = [night.date for night in nights[:: -(len(nights) // MOST_TREND_NIGHTS + 1)]][::-1]
    diagnoses = list(filter(None, map(store.diagnosis, before * bool(nights) + picked)))
    states = [(night, found.state) for night, found in diagnoses if found.state]
    measured = store.measured_since(first)
    repairs = [
        _measured(records, repair, measured.get(repair.loop, []))
        for repair in _repairs(records, work)
        if first <= repair.day <= last
    ]
    savings = [repair.saving for repair in repairs if repair.saving]
    saved_mwh = (sum(one.heat_mwh_per_year for one in savings), sum(one.night_heat_mwh_per_year for one in savings))
    account = store.account()
    results = filter(None, (store.result(night.date) for night in nights))
    return _Month(
        first,
        nights,
        diagnoses[-1][1] if nights else None,
        states[0] if len(states) > 1 else None,
        _trend(states) if len(states) > 1 else None,
        [item for item in work.items if first <= item.opened <= last and item.state != "withdrawn"],
        repairs,
        work.tariff.worth_of(*saved_mwh),
        gathered_left_out(one for result in results for one in result.left_out),
        lost_heat_of(store, first, last),
        account and account.of_month(first),
        [one for one in diagnosis_of(records, None)[1].events if one.reaches_into(first)],
    )


def _trend(states: list[tuple[date, FieldState]]) -> Chart:
    nights = [night for night, _state in states]
    fewest, most = zip(*(state.failed_receivers_range for _night, state in states), strict=True)
    line = Line(_("Estimate"), nights, [state.failed_receivers for _night, state in states], style="both")
    envelope = Envelope(_("95% interval"), nights, fewest, most)
    return Chart(_("Failed receivers in the field"), _("Night"), _("Failed receivers"), [line], envelope=envelope)


def _repairs(records: FieldRecords, work: WorkList) -> list[_MeasuredRepair]:
    """Those that were recorded, and items that were only set to done. Oldest first."""
    item_of = {e.id: item for item in work.of_receivers for e in work.events[item.id] if isinstance(e, Inspection)}
    repairs = [
        _MeasuredRepair(seen.date, seen.loop, seen.span or "", seen.receivers, item_of.get(seen.id), False)
        for own in records.reports().inspections.values()
        for seen in own
        if seen.finding in REPAIRS
    ]
    for item in work.of_receivers:
        closed = [e for e in work.events[item.id] if isinstance(e, MadeChange) and e.change.state == "done"]
        if closed and item.state in ("scheduled", "done") and all(repair.item is not item for repair in repairs):
            day = closed[-1].made_at.astimezone(records.plant.zone).date()
            repairs.append(_MeasuredRepair(day, item.loop, item.span, None, item, False))
    return sorted(repairs, key=lambda repair: repair.day)


def _measured(records: FieldRecords, repair: _MeasuredRepair, nights: list[date]) -> _MeasuredRepair:
    """From the span's finding on the day of the repair, to the one of the next two weeks' last night."""
    store = records.nights
    if sum(night > repair.day for night in nights) < NIGHTS_TO_MEASURE:
        return replace(repair, awaited=True)
    days = (repair.day, repair.day + timedelta(days=14))
    before, after = (_span(store.as_of(day), repair.loop, repair.span) for day in days)
    if not (before and after and before.cost and before.excess_loss_w and after.excess_loss_w is not None):
        return repair
    left_mwh = after.cost.heat_mwh_per_year if after.cost else 0.0
    fall_w = before.excess_loss_w - after.excess_loss_w
    u95_w = max(before.excess_loss_u95_w or 0.0, after.excess_loss_u95_w or 0.0)
    if fall_w <= u95_w or left_mwh >= before.cost.heat_mwh_per_year:
        return repair
    saved_mwh = min(
        before.cost.heat_mwh_per_year - left_mwh, before.cost.heat_mwh_per_year * fall_w / before.excess_loss_w
    )
    saving = records.work_list().tariff.without_repair(part_of(before.cost, saved_mwh / before.cost.heat_mwh_per_year))
    return replace(repair, fall_w=fall_w, fall_u95_w=u95_w, saving=saving)


def _span(then: tuple[date, Diagnosis] | None, loop: str, name: str) -> SpanFinding | None:
    rows = then[1].ranking if then else ()
    return next((span for row in rows if row.loop == loop for span in row.spans if span.span == name), None)


# The month's report.

router = APIRouter()


@router.get("/report")
def _report(request: Request, records: Records, month: str = "") -> Response:
    """Of the latest night's month, unless another is asked for."""
    nights = [night.date for night in records.nights.published()]
    days = [*nights, *(seen.date for own in records.reports().inspections.values() for seen in own)]
    today = records.today()
    account = records.nights.account()
    days += [day.date for day in account.days] if account else []
    last = max(nights, default=today)
    if account and account.days[-1].date == last - timedelta(1):  # on the first morning, the month that has just ended
        last = account.days[-1].date
    first = month_of(records, month) if month else last.replace(day=1)
    found = _month_of(records, first)
    return page(
        request,
        "month.html",
        month=found,
        lost_heat=lost_heat_rows(records.work_list().tariff, found.lost_heat, account),
        months=sorted({first, *(day.replace(day=1) for day in [*days, today])}, reverse=True),
        work=records.work_list(),
        state_chart=state_chart(found.found.state if found.found else None),
    )
