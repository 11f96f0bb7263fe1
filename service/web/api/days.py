"""The routes for what the days show."""

import datetime
from dataclasses import dataclass

from fastapi import APIRouter, HTTPException, Response

from heatloss.day_results import IdleCollector, LoopGain, LostHeat, SensorCorrection, Valve, Washing, WeakCollector
from service.web.api.field import diagnosis_of
from service.web.api.tables import Page, Paging
from service.web.context import Records

router = APIRouter(prefix="/api/v1", tags=["days"])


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


@dataclass
class Valves(AfterNight):
    valves: list[Valve]


@dataclass
class Corrections(AfterNight):
    sensor_corrections: list[SensorCorrection]


@router.get("/days", response_model=Days)
def days(records: Records, paging: Paging) -> Response:
    """The sunny ones, oldest first, and the heat that was lost in the latest month."""
    found, dates = diagnosis_of(records, None)[1].by_day, records.nights.day_dates()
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
    """Every loop, first the one that a wash would help most."""
    date, found = diagnosis_of(records, date)
    return paging.answer(
        "washing",
        Washing,
        found.by_day.washing if found.by_day else (),
        date=date,
        lasting_dirt_loss=found.by_day and found.by_day.lasting_dirt_loss,
    )


@router.get("/valves", response_model=Valves)
def valves(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """For every loop, the change of flow that gives its subfield one outlet temperature."""
    date, found = diagnosis_of(records, date)
    return paging.answer("valves", Valve, found.by_day.valves if found.by_day else (), date=date)


@router.get("/sensor-corrections", response_model=Corrections)
def sensor_corrections(records: Records, paging: Paging, date: datetime.date | None = None) -> Response:
    """What to add to each sensor's reading. The nights alone give this."""
    date, found = diagnosis_of(records, date)
    return paging.answer("sensor_corrections", SensorCorrection, found.sensor_corrections, date=date)
