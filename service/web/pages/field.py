"""The morning page, a loop's page, the paper's chart and the data page."""

import calendar
import datetime
from typing import Annotated, Literal, get_args

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import RedirectResponse

from heatloss.night.peak_method import QUADRANT_ADVICE
from heatloss.results import Diagnosis, LoopFinding
from ingest.nights import moment, night_of
from ingest.samples import Samples
from ingest.store.losses import LossKind
from messages import Message
from service.charts import Chart
from service.messages.defects import Defect, defects_in
from service.messages.language import _, translate
from service.messages.wording import AGES, SELF_TEST_SCOPE, found_share
from service.pipeline.results import ends_early
from service.pipeline.traces import dark_bounds_ns
from service.records.field import FieldRecords
from service.records.work_list import WorkList, as_planned
from service.storage.history import HistoryKind
from service.storage.nights import LEFT_OUT_NIGHTS, NightStore
from service.web.api.field import diagnosis_of, known_loop
from service.web.api.records import run_self_test, self_test, take_back_import
from service.web.api.tables import csv_response
from service.web.content.days import day_chart, gain_chart, trims_chart
from service.web.content.field_map import MAPS, field_map
from service.web.content.loop import Evidence, drawing, evidence_of, history_charts
from service.web.content.morning import hydrogen_charts, newly_flagged, news, quadrant_chart, ranking_rows, state_chart
from service.web.content.night import night_charts
from service.web.context import Id, Records, Status, UserName
from service.web.pages.records import in_words
from service.web.rendering import Paged, PageNumber, page
from tof.field import Loop

router = APIRouter()
ROWS_A_PAGE = 30
CALENDAR_MONTHS = 12
LOSSES_SHOWN = 50
BY_GAIN = ("weak_collector", "unwashed")
CAPTIONS = {
    "weak_collector": Message("Dirt lowers all collectors of a loop together. A weak one lies below the others."),
    "unwashed": Message("A wash raises the gain of all collectors of a loop in one step. This loop shows none."),
    "idle_collector": Message("The oil warms little between the sensors on both sides of an idle collector."),
    "overheating": Message("The last sunny day, as means over five minutes. A short peak may lie higher."),
    "valve": Message("With these changes, all loops would reach one outlet temperature with clean mirrors."),
}


@router.get("/")
def _morning(
    request: Request,
    records: Records,
    status: Status,
    date: datetime.date | None = None,
    shown: Annotated[Literal["excess", "drop", "flow", "loss", "flagged"], Query(alias="map")] = "excess",
    search: str = "",
    verdict: str = "",
    sort: str = "rank",
    number: Annotated[int, Query(alias="page", ge=1)] = 1,
    format: str = "",
) -> Response:
    store = records.nights
    pinned = date
    instead = None if date else _before_cut_off_night(store)
    date, found = diagnosis_of(records, date or instead)
    if instead:
        found = as_planned(found, records.work_list())
    if date is None:
        return page(
            request, "empty.html", title=_("Morning"), troubles=status.troubles(), catching_up=status.job.catching_up()
        )
    nights = store.published()
    night = store.result(date)
    account = store.account()
    rows = ranking_rows(found, night, search.strip(), verdict, sort)
    if format == "csv":
        return csv_response(f"ranking-{date}", LoopFinding, [row for row, _night in rows])
    earlier = [n for n in nights if n.date < date]
    later = [n for n in nights if n.date > date]
    before = store.diagnosis(earlier[-1].date) if earlier else None
    work = None if later and "date" in request.query_params else records.work_list()
    return page(
        request,
        "morning.html" if records.plant.field.loops else "morning_of_subfields.html",
        account=account and account.of_month((date - datetime.timedelta(1)).replace(day=1)),
        date=date,
        night=night,
        found=found,
        nights=nights,
        days_old=0 if later else (datetime.datetime.now(records.plant.zone).date() - date).days,
        news=news((store.diagnosis(date) or (date, found))[1], before[1] if before else None, date),
        catching_up=status.job.catching_up(),
        pinned=pinned if work is None else None,
        state_chart=state_chart(found.state),
        hydrogen_charts=hydrogen_charts(found.hydrogen),
        troubles=status.troubles(),
        work=work,
        new=newly_flagged(found, before[1] if before else None, date),
        open_work={item.loop for item in work.items if item.to_repair or item.on_round} if work else set(),
        open_alerts=len(records.alerts.alerts(only_open=True)),
        replaced=_waiting(work, records, date),
        maps=[field_map(records.plant, found, shown)] if records.plant.field.loops else [],
        choices=MAPS,
        chosen={"map": shown, "search": search, "verdict": verdict, "sort": sort, "page": number}
        | ({"date": pinned} if pinned else {}),
        rows=rows[(number - 1) * ROWS_A_PAGE : number * ROWS_A_PAGE],
        pages=-(-len(rows) // ROWS_A_PAGE),
    )


def _waiting(work: WorkList | None, records: FieldRecords, night: datetime.date) -> set[tuple[str, str]]:
    """The spans that were repaired, with nothing left to do, after this night's verdicts."""
    loops = {loop for loop, _span in records.inspections.replaced_since(night)}
    return {place for place in work.repaired if place[0] in loops} if work else set()


def _before_cut_off_night(store: NightStore) -> datetime.date | None:
    """An export that ends at midnight brings a stub of the next night, which is not what the morning page is for."""
    nights = store.nights()[-2:]
    last = store.result(nights[-1].date) if len(nights) > 1 and nights[-1].imported else None
    is_stub = last and ends_early(last)
    return nights[0].date if is_stub and nights[0].diagnosed else None


@router.get("/loops/{name:path}")
def _loop_page(
    request: Request,
    records: Records,
    status: Status,
    name: str,
    date: datetime.date | None = None,
    zoom: Annotated[int | None, Query(ge=0)] = None,
) -> Response:
    index = known_loop(records, name)
    plant = records.plant
    store = records.nights
    loop = plant.field.loops[index]
    name = loop.name
    date, found = diagnosis_of(records, date)
    if date is None:
        return page(request, "empty.html", title=name, troubles=status.troubles())
    finding = next((row for row in found.ranking if row.loop == name), None)
    history = [point for point in store.history(name) if point.date <= date]
    # Unless a night was asked for, show the last one in which the loop was measured.
    shown = (
        date if "date" in request.query_params else next((p.date for p in reversed(history) if p.status == "ok"), date)
    )
    stored = next(night for night in store.nights() if night.date == shown)
    result = store.result(shown)
    measured = store.measurement_for(plant, stored)
    dark_ns = dark_bounds_ns(plant, shown)
    samples = _samples_of(records, loop, dark_ns)
    inspections = [seen for seen in records.inspections.inspections(withdrawn_too=True) if seen.loop == name]
    work = records.work_list()
    reports = records.reports()
    is_latest = date == work.date
    nights = [night.date for night in store.published()]
    inspections = [seen for seen in inspections if is_latest or seen.date < date]
    standing = [seen for seen in inspections if not seen.withdrawn_at]
    tubes = (reports.tubes[name] if is_latest else reports.before(loop, date)).named
    defects = [one for one in defects_in(found) if one.loop == name and one.kind != "sensor"]
    of_receivers_mwh = finding.cost.electricity_mwh_per_year if finding and finding.cost else -1.0
    judged = [(one, _evidence_by_day(records, found, date, one)) for one in defects]
    worse = [
        pair for pair in judged if (pair[0].cost.electricity_mwh_per_year if pair[0].cost else 0) > of_receivers_mwh
    ]
    gains = None if any(one.kind in BY_GAIN for one in defects) else gain_chart(store, name, date)
    return page(
        request,
        "loop.html",
        worse=worse,
        lesser=judged[len(worse) :],
        date=date,
        shown=shown,
        loop=loop,
        row=finding,
        found=found,
        tonight=next((one for one in result.loops if one.loop == name), None) if result else None,
        drawing=drawing(loop, finding, tubes),
        tubes=tubes,
        items=[item for item in work.items if item.loop == name and is_latest and item.state != "withdrawn"],
        is_job=date == work.date and name in work.jobs,
        is_latest=is_latest,
        pinned=None if is_latest else date,
        night_before=max((night for night in nights if night < date), default=None),
        night_after=min((night for night in nights if night > date), default=None),
        neighbours=[plant.field.loops[(index + step) % len(plant.field.loops)].name for step in (-1, 1)],
        traces=night_charts(plant, index, samples, stored.start_ns or dark_ns[0], measured, zoom),
        zoom=zoom,
        evidence=evidence_of(found, finding, standing),
        charts=history_charts(history, finding, standing) + ([gains] if gains else []),
        alerts=[alert for alert in records.alerts.alerts(only_open=True) if alert.loop == name and is_latest],
        inspections=inspections,
        replaced=_waiting(work if is_latest else None, records, date),
    )


def _samples_of(records: FieldRecords, loop: Loop, bounds_ns: tuple[int, int]) -> Samples:
    tags = [sensor.tag for sensor in loop.sensors]
    former = [old for old, tag in records.plant.former.tags.items() if tag in tags]
    return records.plant.former.under_todays_tags(records.samples.peek(*bounds_ns, tags + former))


def _evidence_by_day(records: FieldRecords, found: Diagnosis, night: datetime.date, defect: Defect) -> Evidence | None:
    assert found.by_day
    plant = records.plant
    loop = plant.field.by_name[defect.loop]
    if defect.kind == "valve":
        chart: Chart | None = trims_chart(plant, found.by_day, loop)
    elif defect.kind in BY_GAIN:
        chart = gain_chart(records.nights, loop.name, night, defect.collector)
    else:
        day = found.by_day.last.date
        bounds_ns = dark_bounds_ns(plant, day)[1], dark_bounds_ns(plant, day + datetime.timedelta(1))[0]
        chart = day_chart(plant, loop, day, bounds_ns, _samples_of(records, loop, bounds_ns))
    return Evidence(chart, translate(CAPTIONS[defect.kind])) if chart else None


@router.get("/quadrants")
def _quadrants(request: Request, records: Records, status: Status, date: datetime.date | None = None) -> Response:
    pinned = date
    (date, found) = diagnosis_of(records, date)
    if date is None:
        return page(request, "empty.html", title=_("Published method"), troubles=status.troubles())
    chart = quadrant_chart(found, f"?date={pinned}" if pinned else "")
    return page(request, "quadrants.html", date=date, pinned=pinned, found=found, chart=chart, advice=QUADRANT_ADVICE)


@router.get("/history")
def _history(request: Request, records: Records, kind: HistoryKind | None = None, number: PageNumber = 1) -> Response:
    return page(
        request,
        "history.html",
        kind=kind,
        in_words=in_words,
        listed=Paged.of(request, records.history.changes(kind), number),
    )


@router.get("/imports")
def _imports(request: Request, records: Records, number: PageNumber = 1) -> Response:
    return page(request, "imports.html", listed=Paged.of(request, records.samples.imports(), number))


@router.post("/imports/{id}/take-back")
def _take_back(records: Records, name: UserName, id: Id) -> Response:
    take_back_import(records, name, id)
    return RedirectResponse(f"/imports#import-{id}", 303)


@router.get("/data")
def _data(request: Request, records: Records, status: Status) -> Response:
    date, found = diagnosis_of(records, None)
    nights = {night.date: night for night in records.nights.published()}
    months = sorted({(night.year, night.month) for night in nights})[-CALENDAR_MONTHS:]
    newest_ns = records.samples.newest_sample_ns()
    return page(
        request,
        "data.html",
        date=date,
        found=found,
        states=status.states,
        catching_up=status.job.catching_up(),
        everyone_may_write=request.app.state.access.everyone_may_write,
        troubles=[trouble for trouble in status.troubles() if trouble.kind not in get_args(LossKind)],
        losses=[
            (moment(loss.noticed_ns, records.plant.zone), loss)
            for loss in records.samples.losses.all()[::-1][:LOSSES_SHOWN]
        ],
        newest=newest_ns and moment(newest_ns, records.plant.zone),
        collecting=newest_ns and (night := night_of(newest_ns, records.plant.zone)) not in nights and night,
        left_out=records.nights.left_out(),
        left_out_nights=min(len(nights), LEFT_OUT_NIGHTS),
        unseen=records.nights.unseen_tags(date) if date else [],
        nights=nights,
        months=[
            (datetime.date(*month, 1), calendar.Calendar().monthdatescalendar(*month)) for month in reversed(months)
        ],
        targets=[target.name for target in status.targets],
        undelivered=len(records.alerts.pending()),
    )


@router.get("/self-test")
def _self_test(request: Request, records: Records, status: Status) -> Response:
    state = self_test(records, status)
    return page(
        request,
        "self_test.html",
        state=state,
        scope=state.result and SELF_TEST_SCOPE.format(first=state.result.first_night, last=state.result.last_night),
        hindrance=status.self_testing.hindrance(),
        limits=diagnosis_of(records, None)[1].limits,
        AGES=AGES,
        found_share=found_share,
    )


@router.post("/self-test")
def _run_self_test(records: Records, status: Status) -> Response:
    run_self_test(records, status)
    return RedirectResponse("/self-test", 303)
