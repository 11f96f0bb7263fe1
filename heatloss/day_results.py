"""What the days say. A `loss` is a fraction of the light that would otherwise reach the oil."""

import datetime
from dataclasses import dataclass
from typing import Literal

Pattern = Literal["all_day", "morning", "afternoon"]
Advice = Literal["replace_now", "next_outage", "not_yet"]


@dataclass(frozen=True)
class Cost:
    """A year of a loop's faults at operating temperature. Money, payback and advice need prices."""

    heat_mwh_per_year: float
    electricity_mwh_per_year: float
    money_per_year: float | None = None
    repair_cost: float | None = None
    currency: str | None = None
    payback_years: float | None = None
    advice: Advice | None = None
    tubes: int | None = None  # that the repair is priced for
    fewest_tubes: int | None = None  # with oxidised coatings, each of which loses more
    least_repair_cost: float | None = None  # of those
    argon_cost: float | None = None  # of filling the tubes with argon instead, which needs no draining
    argon_saving_per_year: float | None = None
    argon_saving_mwh_per_year: float | None = None  # of electricity


@dataclass(frozen=True)
class LoopGain:
    """For each collector along the flow, over the subfield's median collector. None where it is not known."""

    loop: str
    gain: tuple[float | None, ...]
    gain_u95: tuple[float | None, ...]
    loop_gain: float | None = None  # of all its collectors together


@dataclass(frozen=True)
class Day:
    date: datetime.date
    loops: tuple[LoopGain, ...]


@dataclass(frozen=True)
class WeakCollector:
    """`loss` is over the whole day, also where `pattern` names the side of noon on which it arises."""

    loop: str
    collector: int
    loss: float
    since: datetime.date | None
    loss_u95: float
    pattern: Pattern
    heat_mwh_per_year: float
    cost: Cost | None = None


@dataclass(frozen=True)
class IdleCollector:
    """It has stood out of focus while its neighbours tracked."""

    loop: str
    collector: int
    since: datetime.date | None
    heat_mwh_per_year: float
    cost: Cost | None = None


@dataclass(frozen=True)
class Washing:
    """`dirt_loss` is the fraction of its clean gain that a wash would bring back."""

    loop: str
    dirt_loss: float
    last_wash: datetime.date | None  # the first sunny day that showed it
    missed: bool  # far dirtier than the loops that are washed, and never washed itself
    heat_mwh_per_year: float  # if it stayed as it is
    cost: Cost | None = None


@dataclass(frozen=True)
class Valve:
    """`flow_change` is the fraction by which its flow should change."""

    loop: str
    flow_change: float
    worth_a_walk: bool
    heat_mwh_per_year: float  # that it sheds beyond its neighbours
    hours_over_limit: float  # of the oil, in the last 30 days
    cost: Cost | None = None


@dataclass(frozen=True)
class SensorCorrection:
    """What to add to its reading, against the field's other sensors: at 200 °C, and at the outlet's temperature."""

    tag: str
    correction_k: float
    correction_u95_k: float
    loop: str
    hot_correction_k: float
    hot_correction_u95_k: float


@dataclass(frozen=True)
class LostHeat:
    """In the recorded days of one month, in MWh of heat. What all loops shed together is no loss to mend."""

    month: datetime.date
    days: int
    receivers: float
    dirt: float
    weak_collectors: float
    idle: float
    imbalance: float
    shed_on_purpose: float
    metered: bool  # else the light is an assumed one

    @property
    def total(self) -> float:
        return self.receivers + self.dirt + self.weak_collectors + self.idle + self.imbalance


@dataclass(frozen=True)
class ByDay:
    """How things stand after the last sunny day."""

    last: Day
    sunny_days: int
    collectors: tuple[WeakCollector, ...]
    idle: tuple[IdleCollector, ...]
    washing: tuple[Washing, ...]
    valves: tuple[Valve, ...]
    lost_heat: LostHeat
    lasting_dirt_loss: float | None = None  # that no wash removes; known only from a reflectometer
