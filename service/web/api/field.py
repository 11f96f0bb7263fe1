"""The routes for what the nights and the days show."""

import datetime
from dataclasses import dataclass, replace
from typing import Literal

from fastapi import APIRouter, HTTPException, Response
from pydantic_core import to_json

from heatloss.results import (
    FLAGGED,
    Account,
    AccountDay,
    AccountMonth,
    Diagnosis,
    FieldEvent,
    FieldState,
    FlowFinding,
    HeatWorth,
    HydrogenState,
    IdleCollector,
    LoopFinding,
    LoopGain,
    LostHeat,
    SensorCorrection,
    SensorFinding,
    Storm,
    Trend,
    Valve,
    ValvePlan,
    Washing,
    WashPlan,
    WeakCollector,
)
from messages import Message
from service.errors import UserError
from service.pipeline.results import LeftOutData, LoopNight, Misfit
from service.records.field import NOTHING_YET, FieldRecords
from service.running.job import CatchingUp
from service.storage.nights import LoopPoint, NightSummary
from service.web.api.tables import Page, Paging, csv_response
from service.web.context import Records, Status

# The routes for the field's results.

router = APIRouter(prefix="/api/v1", tags=["field"])
EARLIEST_YEAR = 1980


@dataclass
class Ranking(Page):
    date: datetime.date | None
    ranking: list[LoopFinding]
    flow_balance: list[FlowFinding]
    trends: list[Trend]
    limits: list[str]
    state: FieldState | None
    storms: list[Storm]
    hydrogen: HydrogenState | None
    left_out: list[LeftOutData]
    catching_up: CatchingUp | None


@dataclass
class StateAnswer:
    date: datetime.date | None
    state: FieldState | None


@dataclass
class Hydrogen:
    date: datetime.date | None
    hydrogen: HydrogenState | None
    limits: list[str]


@dataclass
class LeftOutList(Page):
    left_out: list[LeftOutData]


@dataclass
class Flags(Page):
    date: datetime.date | None
    flags: list[LoopFinding]


@dataclass
class Nights(Page):
    nights: list[NightSummary]


@dataclass
class Night(Page):
    date: datetime.date
    source: None
    usable: bool
    reason: str | None
    hours_used: float | None
    note: str | None
    misfits: list[Misfit]
    left_out: list[LeftOutData]
    loops: list[LoopNight]


@dataclass
class LoopHistory(Page):
    loop: str
    date: datetime.date | None
    finding: LoopFinding | None
    nights: list[LoopPoint]


@dataclass
class Sensors(Page):
    date: datetime.date | None
    sensors: list[SensorFinding]


def _no_night(date: datetime.date) -> HTTPException:
    return HTTPException(404, f"There is no night {date}. /api/v1/nights lists them.")


def diagnosis_of(records: FieldRecords, date: datetime.date | None) -> tuple[datetime.date | None, Diagnosis]:
    found = records.diagnosis(date)
    if date and not found:
        raise _no_night(date)
    return found or (None, NOTHING_YET)


def known_loop(records: FieldRecords, loop: str) -> int:
    try:
        return records.plant.field.find_loop(records.plant.former.loops.get(loop, loop))
    except ValueError as error:
        raise HTTPException(404, str(error)) from error


@router.get("/ranking", response_model=Ranking)
def ranking(records: Records, status: Status, paging: Paging, date: datetime.date | None = None) -> Response:
    """Every loop, worst first, as things stood after that night or the latest."""
    date, found = diagnosis_of(records, date)
    return paging.answer(
        "ranking",
        LoopFinding,
        found.ranking,
        date=date,
        flow_balance=found.flow_balance,
        trends=found.trends,
        limits=found.limits,
        state=found.state,
        storms=found.storms,
        hydrogen=found.hydrogen,
        left_out=_left_out_of(records, date) if date else (),
        catching_up=status.job.catching_up(),
    )


@router.get("/state")
def state(records: Records, date: datetime.date | None = None) -> StateAnswer:
    """How many tubes of the whole field have probably failed, what they cost, and where they lie."""
    date, found = diagnosis_of(records, date)
    return StateAnswer(date, found.state)


@router.get("/hydrogen")
def hydrogen(records: Records, date: datetime.date | None = None) -> Hydrogen:
    """What the hours out of focus show of the whole field. Without any, `limits` says how to get some."""
    date, found = diagnosis_of(records, date)
    return Hydrogen(date, found.hydrogen, list(found.limits))


@router.get("/left-out", response_model=LeftOutList)
def left_out(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """What screening took out or did without, in that night or over the last 14."""
    found = _left_out_of(records, date) if date else records.nights.left_out()
    return paging.answer("left_out", LeftOutData, found)


def _left_out_of(records: FieldRecords, date: datetime.date) -> tuple[LeftOutData, ...]:
    if not (found := records.nights.result(date)):
        raise _no_night(date)
    return found.left_out


@router.get("/flags", response_model=Flags)
def flags(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """The ranking's `vacuum_loss` and `watch` rows."""
    date, found = diagnosis_of(records, date)
    return paging.answer("flags", LoopFinding, [row for row in found.ranking if row.verdict in FLAGGED], date=date)


@router.get("/nights", response_model=Nights)
def nights(records: Records, paging: Paging) -> Response:
    """Oldest first."""
    return paging.answer("nights", NightSummary, records.nights.published())


@router.get("/nights/{date}", response_model=Night)
def night(records: Records, paging: Paging, date: datetime.date) -> Response:
    """Each loop's flow and heat loss in one night."""
    if not (found := records.nights.result(date)):
        raise _no_night(date)
    return paging.answer(
        "loops",
        LoopNight,
        found.loops,
        date=date,
        source=None,
        usable=found.usable,
        reason=found.reason,
        hours_used=found.hours_used,
        note=found.note,
        misfits=found.misfits,
        left_out=found.left_out,
    )


@router.get("/loops/{loop:path}", response_model=LoopHistory)
def loop(records: Records, paging: Paging, loop: str) -> Response:
    """One loop's row of the ranking, and its nights, oldest first."""
    loop = records.plant.field.loops[known_loop(records, loop)].name
    date, found = diagnosis_of(records, None)
    finding = next((row for row in found.ranking if row.loop == loop), None)
    return paging.answer("nights", LoopPoint, records.nights.history(loop), loop=loop, date=date, finding=finding)


@router.get("/sensors", response_model=Sensors)
def sensors(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """The sensors that need attention."""
    date, found = diagnosis_of(records, date)
    return paging.answer("sensors", SensorFinding, found.sensors, date=date)


# The routes for what the days show.


@dataclass
class DaySummary:
    date: datetime.date


@dataclass
class Days(Page):
    days: list[DaySummary]
    lost_heat: LostHeat | None


@dataclass
class DayGains(Page):
    date: datetime.date
    loops: list[LoopGain]


@dataclass
class AfterNight(Page):
    date: datetime.date | None


@dataclass
class Collectors(AfterNight):
    collectors: list[WeakCollector]
    idle: list[IdleCollector]


@dataclass
class WashingList(AfterNight):
    washing: list[Washing]
    lasting_dirt_loss: float | None = None  # that no wash removes, by the recorded reflectometer readings
    plan: WashPlan | None = None


@dataclass
class Valves(AfterNight):
    valves: list[Valve]
    plan: ValvePlan | None = None


@dataclass
class Corrections(AfterNight):
    sensor_corrections: list[SensorCorrection]


@router.get("/days", response_model=Days)
def days(records: Records, paging: Paging) -> Response:
    """The sunny ones, oldest first, and the heat that was lost in the latest month."""
    found = diagnosis_of(records, None)[1].by_day
    dates = records.nights.day_dates()
    return paging.answer("days", DaySummary, list(map(DaySummary, dates)), lost_heat=found and found.lost_heat)


@router.get("/days/{date}", response_model=DayGains)
def day(records: Records, paging: Paging, date: datetime.date) -> Response:
    """Each collector's gain, over that of its subfield's median collector."""
    if not (found := records.nights.days(date, date)):
        raise HTTPException(404, f"There is no sunny day {date}. /api/v1/days lists them.")
    return paging.answer("loops", LoopGain, found[0].loops, date=date)


@router.get("/collectors", response_model=Collectors)
def collectors(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """Those that gain clearly too little, and those that stand idle."""
    date, found = diagnosis_of(records, date)
    weak, idle = (found.by_day.collectors, found.by_day.idle) if found.by_day else ((), ())
    return paging.answer("collectors", WeakCollector, weak, date=date, idle=idle)


@router.get("/washing", response_model=WashingList)
def washing(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """Every loop, first the one that a wash would help most. `plan` has tonight's list, in driving order."""
    date, found = diagnosis_of(records, date)
    return paging.answer(
        "washing",
        Washing,
        found.by_day.washing if found.by_day else (),
        date=date,
        lasting_dirt_loss=found.by_day and found.by_day.lasting_dirt_loss,
        plan=found.by_day and found.by_day.wash_plan,
    )


@router.get("/valves", response_model=Valves)
def valves(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """For every loop, the change of flow that gives its subfield one outlet temperature. `plan` has the set to trim."""
    date, found = diagnosis_of(records, date)
    by_day = found.by_day
    return paging.answer("valves", Valve, by_day.valves if by_day else (), date=date, plan=by_day and by_day.valve_plan)


@router.get("/sensor-corrections", response_model=Corrections)
def sensor_corrections(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """What to add to each sensor's reading. The nights alone give this."""
    date, found = diagnosis_of(records, date)
    return paging.answer("sensor_corrections", SensorCorrection, found.sensor_corrections, date=date)


# The heat account.


@dataclass(frozen=True)
class AccountAnswer(Account):
    """`worth` is what the prices use."""

    worth: HeatWorth | None = None


def month_of(records: FieldRecords, month: str) -> datetime.date:
    """Its first day."""
    today = records.today()
    try:
        first = datetime.date.fromisoformat(f"{month}-01")
    except ValueError as error:
        text = Message("The month is {month!r}. Write it like {today:%Y-%m}.", month=month[:20], today=today)
        raise UserError(text) from error
    if not EARLIEST_YEAR <= first.year <= today.year + 1:
        text = Message("The month is {month!r}. Give one from {earliest_year} up to now.")
        raise UserError(text.format(month=month[:20], earliest_year=EARLIEST_YEAR))
    return first


def account_of(records: FieldRecords, month: str) -> Account | None:
    """All of it, or that of one month."""
    first = month_of(records, month) if month else None
    account = records.nights.account()
    return account.of_month(first) if account and first else account


@router.get("/account", response_model=AccountAnswer)
def account(records: Records, month: str = "", format: Literal["json", "csv"] = "json") -> Response:
    """Where the light went, for the field and each subfield: by month, and with `month=2026-07` also by day."""
    if not (found := account_of(records, month)):
        found = Account((), None, None, (), (), ())
    elif month and not found.months:
        raise HTTPException(404, f"The account has no month {month}. /api/v1/account lists them.")
    if format == "csv":
        return csv_response("account", *((AccountDay, found.days) if month else (AccountMonth, found.months)))
    if not month:
        found = replace(found, days=(), subfields=tuple(replace(one, days=()) for one in found.subfields))
    answer = vars(found) | {"worth": diagnosis_of(records, None)[1].worth}
    return Response(to_json(answer, inf_nan_mode="null"), media_type="application/json")


@dataclass
class Events(AfterNight):
    events: list[FieldEvent]


@router.get("/events", response_model=Events)
def events(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """Outages, and times of low gain or of high loss by night, oldest first. The last kind needs no account."""
    date, found = diagnosis_of(records, date)
    return paging.answer("events", FieldEvent, found.events, date=date)
