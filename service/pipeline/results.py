"""The results as people and programs get them. Their JSON is the shape that the manual promises."""

import datetime
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Literal

from pydantic_core import to_json

from heatloss.night.peak_method import PeakResult
from heatloss.results import (
    Account,
    Day,
    Diagnosis,
    FieldEvent,
    FieldState,
    FlowFinding,
    HeatWorth,
    HydrogenState,
    IdleCollector,
    LoopFinding,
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

LoopStatus = Literal["ok", "locked", "no_step", "unsteady_flow", "daylight", "bad_data"]
LASTING_NIGHTS = 3
ROUTINE = ("settling", "partial_focus", "unexplained_hours")  # a plant in good order has these too


@dataclass(frozen=True)
class SpanNight:
    """One span in one night."""

    span: str
    heat_loss_w: float | None
    heat_loss_u95_w: float | None


@dataclass(frozen=True)
class LoopNight:
    """One loop in one night. What was not measured is None."""

    loop: str
    status: LoopStatus
    mass_flow_kg_s: float | None = None
    mass_flow_u95_kg_s: float | None = None
    heat_loss_w: float | None = None
    heat_loss_u95_w: float | None = None
    peak_method: PeakResult | None = None
    spans: tuple[SpanNight, ...] = ()
    carried: bool = False  # its share of the flow is an earlier night's


@dataclass(frozen=True)
class Misfit:
    """Something in the plant file that a night belies."""

    subject: str
    message: Message


@dataclass(frozen=True)
class LeftOutData:
    """What screening took out or did without. `tags` is empty where it concerns no tag in particular."""

    check: str
    tags: tuple[str, ...]
    hours: float  # of the tag that lost most in each night; zero if the data was still used
    cause: Message
    remedy: Message
    first_night: datetime.date | None
    last_night: datetime.date | None
    nights: int = 1

    @property
    def key(self) -> tuple[str, ...]:
        """Meters and stations each have a trouble of their own."""
        return (self.check, *self.tags) if self.check.startswith(("meter", "weather")) else (self.check,)


@dataclass(frozen=True)
class NightResult:
    """`date` is None for a run without one, and `source` is then its file."""

    date: datetime.date | None
    source: str | None
    usable: bool
    reason: Message | None
    loops: tuple[LoopNight, ...]
    hours_used: float | None = None
    note: Message | None = None
    misfits: tuple[Misfit, ...] = ()
    left_out: tuple[LeftOutData, ...] = ()


ENDS_EARLY = Message("The data ends before the middle of this night, at {time}.")


def ends_early(night: NightResult) -> bool:
    return any(ENDS_EARLY in message.keys() for message in (night.reason, night.note) if message)  # noqa: SIM118


def gathered_left_out(found: Iterable[LeftOutData]) -> tuple[LeftOutData, ...]:
    """One entry for each check, over nights in order, in the words of the latest."""
    gathered: dict[tuple[str, ...], LeftOutData] = {}
    for one in found:
        if before := gathered.get(one.key):
            tags = tuple(dict.fromkeys(before.tags + one.tags))
            hours = round(before.hours + one.hours, 1)
            one = replace(
                one,
                tags=tags,
                hours=hours,
                first_night=before.first_night,
                nights=before.nights + (one.last_night != before.last_night or not one.last_night),
            )
        gathered[one.key] = one
    return tuple(gathered.values())


def lasting_left_out(nights: Sequence[NightResult]) -> tuple[LeftOutData, ...]:
    """What needs a remedy, and has struck the same tags in LASTING_NIGHTS of these nights or more."""
    found = [one for night in nights for one in night.left_out if one.check not in ROUTINE]
    counts = Counter((one.check, tag) for one in found for tag in one.tags or ("",))

    def lasting(one: LeftOutData) -> list[str]:
        return [tag for tag in one.tags or ("",) if counts[one.check, tag] >= LASTING_NIGHTS]

    return gathered_left_out(replace(one, tags=tuple(filter(None, lasting(one)))) for one in found if lasting(one))


def repeated_reasons(nights: Iterable[NightResult]) -> dict[Message, int]:
    """A number for each reason that several nights share, so that it is printed once."""
    counts = Counter(night.reason for night in nights if night.reason)
    return {reason: number for number, reason in enumerate((r for r, count in counts.items() if count > 1), 1)}


@dataclass(frozen=True)
class SpanEvidence:
    """What one night by itself says of a span, corrected for flow, weather and the sensors' errors."""

    loop: str
    span: str
    night: datetime.date
    excess_loss_w: float | None


@dataclass(frozen=True)
class Analysis:
    """Every night, and how the field stands after the last."""

    plant: str
    nights: tuple[NightResult, ...]
    ranking: tuple[LoopFinding, ...]
    sensors: tuple[SensorFinding, ...]
    flow_balance: tuple[FlowFinding, ...]
    trends: tuple[Trend, ...]
    limits: tuple[str, ...]
    state: FieldState | None = None
    left_out: tuple[LeftOutData, ...] = ()
    storms: tuple[Storm, ...] = ()
    hydrogen: HydrogenState | None = None
    days: tuple[Day, ...] = ()  # the sunny ones
    collectors: tuple[WeakCollector, ...] = ()
    idle: tuple[IdleCollector, ...] = ()
    washing: tuple[Washing, ...] = ()
    valves: tuple[Valve, ...] = ()
    lost_heat: LostHeat | None = None  # in the last day's month
    sensor_corrections: tuple[SensorCorrection, ...] = ()
    wash_plan: WashPlan | None = None
    valve_plan: ValvePlan | None = None
    account: Account | None = None
    events: tuple[FieldEvent, ...] = ()  # as in the account; a risen loss needs none
    worth: HeatWorth | None = None
    evidence: tuple[SpanEvidence, ...] = ()  # of the last usable nights; only in Python, as it would double the JSON

    def __repr__(self) -> str:
        tables = {name: value for name, value in vars(self).items() if isinstance(value, tuple) and value}
        lines = [f"{name}: {len(rows)} rows" for name, rows in tables.items()]
        lines += [name for name, value in vars(self).items() if is_dataclass(value)]
        flagged = sum(row.verdict == "vacuum_loss" for row in self.ranking)
        return (
            f"<Analysis of {self.plant}, with a vacuum loss in {flagged} loops. It has:\n  " + "\n  ".join(lines) + ">"
        )

    @classmethod
    def of(
        cls,
        plant: str,
        nights: list[NightResult],
        found: Diagnosis,
        days: Iterable[Day] = (),
        of_log: Iterable[LeftOutData] = (),
    ) -> "Analysis":
        of_days = (
            ("collectors", "idle", "washing", "valves", "lost_heat", "wash_plan", "valve_plan") if found.by_day else ()
        )
        return cls(
            plant,
            tuple(nights),
            found.ranking,
            found.sensors,
            found.flow_balance,
            found.trends,
            found.limits,
            found.state,
            (*gathered_left_out(one for night in nights for one in night.left_out), *of_log),
            found.storms,
            found.hydrogen,
            tuple(days),
            **{name: getattr(found.by_day, name) for name in of_days},
            sensor_corrections=found.sensor_corrections,
            account=found.account,
            events=found.events,
            worth=found.worth,
        )

    def to_json(self, **more: object) -> str:
        return to_json(vars(self) | more, exclude={"evidence"}, inf_nan_mode="null").decode()
