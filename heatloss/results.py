"""What a diagnosis says of the days and of the nights."""

import datetime
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Literal

from heatloss.night.peak_method import PeakResult

# What the days say. A `loss` is a fraction of the light that would otherwise reach the oil.

EventKind = Literal["outage", "low_gain", "high_loss"]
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
    argon_saving_share: float | None = None  # of the loss
    night_heat_mwh_per_year: float = 0.0  # lost in the dark, beside `heat_mwh_per_year`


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
    """It has stood out of focus while its neighbours tracked. `collector` is None for a whole loop."""

    loop: str
    collector: int | None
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
    """`flow_change` is the fraction by which its flow should change, for clean mirrors. None where it is not known."""

    loop: str
    flow_change: float | None
    worth_a_walk: bool  # it is one of the fewest trims that win most of the imbalance
    heat_mwh_per_year: float  # that its trim adds to what those win
    hours_over_limit: float  # of the oil, in the last 30 days
    cost: Cost | None = None
    overheats_since: date | None = None  # if it has in the last week, and since its last trim


@dataclass(frozen=True)
class PlannedWash:
    """What it brings until the loop's next wash."""

    loop: str
    dirt_loss: float
    heat_mwh: float
    electricity_mwh: float
    earns: float | None


@dataclass(frozen=True)
class WashPlan:
    """`tonight` is in driving order. `best_round_days` needs the price of a wash, and is None if no round pays."""

    tonight: tuple[PlannedWash, ...]
    round_days: int  # the best that the truck can do
    best_round_days: int | None
    pays: bool | None
    wash_cost: float | None
    currency: str | None


@dataclass(frozen=True)
class ValvePlan:
    """The trims in walking order, and what they win together."""

    loops: tuple[str, ...]
    share_of_imbalance: float | None
    cost: Cost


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
    soiling_per_day: float = 0.0  # of the usual loop's gain
    loop_light_mwh_per_day: float = 0.0  # in the last weeks, dull days included
    imbalance_mwh_per_year: float = 0.0
    wash_plan: WashPlan | None = None
    valve_plan: ValvePlan | None = None


# What a diagnosis says. Losses are at reference conditions: fluid at 200 °C, air at 15 °C, wind at 2 m/s.

Verdict = Literal["vacuum_loss", "watch", "ok", "unknown"]
SensorFault = Literal["offset", "drift", "jump", "frozen", "missing", "spikes", "swapped"]
FaultKind = Literal["broken_glass", "hydrogen", "gas", "unknown"]  # "gas" is air or hydrogen
VERDICTS: tuple[Verdict, ...] = ("vacuum_loss", "watch", "ok", "unknown")
FLAGGED = VERDICTS[:2]


@dataclass(frozen=True)
class Reason:
    """One sentence, as a key of `wording.TEMPLATES` and the figures for it. Text fields hold the same in English."""

    key: str
    figures: dict[str, Any] = field(default_factory=dict, compare=False)  # as JSON, dates become text


@dataclass(frozen=True)
class ReceiverRange:
    """Collectors count from 1 along the flow, and receivers from 1 within their collector."""

    collector: int
    first_receiver: int
    last_receiver: int


@dataclass(frozen=True)
class SpanFinding:
    """One stretch between two sensors."""

    span: str
    verdict: Verdict
    since: date | None
    excess_loss_w: float | None
    excess_loss_u95_w: float | None
    failed_receivers: tuple[int, int] | None  # fewest to most
    where: tuple[ReceiverRange, ...]
    evidence: str
    kind: FaultKind | None = None
    rise_w: float | None = None  # the part of the excess that came suddenly, on `since`
    rise_u95_w: float | None = None
    cost: Cost | None = None  # if it were its loop's only fault
    hot_excess_loss_w: float | None = None  # with the oil at 350 °C, where hot hours have measured it
    hot_excess_loss_u95_w: float | None = None
    probability: float | None = None  # that it holds a failed tube
    reasons: tuple[Reason, ...] = ()
    smallest_old_fault_w: float | None = None  # from which nine such faults in ten would be flagged by now
    smallest_new_fault_w: float | None = None  # likewise, after three nights


@dataclass(frozen=True, kw_only=True)
class LoopFinding:
    """A row of the ranking."""

    rank: int = 0
    loop: str
    verdict: Verdict = "unknown"
    span: str | None = None
    since: date | None = None
    excess_loss_w: float | None = None
    excess_loss_u95_w: float | None = None
    reference_loss_w: float | None = None
    failed_receivers: tuple[int, int] | None = None
    evidence: str
    cost: Cost | None = None
    trend_w_per_year: float | None = None
    trend_u95_w_per_year: float | None = None
    smallest_old_fault_w: float | None = None
    smallest_new_fault_w: float | None = None
    out_of_sight: tuple[ReceiverRange, ...] = ()
    peak_method_flag: bool
    peak_method_quadrant: str | None = None
    peak_method_advice: str | None = None
    peak_method: PeakResult | None = None
    peak_method_rank: int | None = None  # among the loops that it flags, by its heat loss
    spans: tuple[SpanFinding, ...] = ()
    kind: FaultKind | None = None  # of `span`
    reasons: tuple[Reason, ...] = ()


@dataclass(frozen=True)
class SensorFinding:
    """A sensor that needs attention."""

    tag: str
    fault: SensorFault
    loop: str
    since: date | None
    evidence: str
    reasons: tuple[Reason, ...] = ()


@dataclass(frozen=True)
class FlowFinding:
    """A loop that gets too little flow, or none."""

    loop: str
    finding: Literal["throttled", "locked"]
    share_of_subfield_median: float | None


@dataclass(frozen=True)
class Trend:
    """The level of a sound loop in the whole field (`subfield` None) or in one subfield."""

    subfield: str | None
    sound_loss_w: float
    receiver_model_w: float  # what its receivers alone should lose
    trend_w_per_year: float | None
    trend_u95_w_per_year: float | None
    rising: bool


@dataclass(frozen=True)
class SpanState:
    """One place along the loops, over the whole field."""

    span: str
    receivers: int
    failed_receivers: float
    change_receivers: float


@dataclass(frozen=True, kw_only=True)
class FieldState:
    """All failed tubes in sight, those too small to name included. `summary` says the rest in a paragraph."""

    failed_receivers: int
    failed_receivers_range: tuple[int, int]  # 95%
    receivers_in_sight: int
    heat_mwh_per_year: float
    electricity_mwh_per_year: float
    money_per_year: float | None
    currency: str | None
    compared_days: int
    change_receivers: int  # by sudden failures and repairs, over those days
    floor_over_model: float  # an intact span's loss, over the receiver model's with usual fittings
    along: tuple[SpanState, ...]
    summary: str
    reasons: tuple[Reason, ...] = ()
    night_heat_mwh_per_year: float = 0.0


@dataclass(frozen=True)
class Storm:
    """Many spans that failed in one night."""

    night: date
    spans: tuple[tuple[str, str], ...]  # each with its loop
    rise_w: float


@dataclass(frozen=True)
class HotPlace:
    """One place along the loops, with the oil at 350 °C: the mean loss of its measured spans."""

    span: str
    spans: int
    with_hydrogen: int
    loss_w: float
    receiver_model_w: float


@dataclass(frozen=True)
class HotDay:
    date: date
    spans: int
    loss_over_model: float


@dataclass(frozen=True)
class HydrogenState:
    """What the hot hours show of the whole field."""

    spans_measured: int
    spans_with_hydrogen: int
    hydrogen_loss_w: float  # of all measured spans at 350 °C, those too small to name included
    loss_over_model: float
    along: tuple[HotPlace, ...]
    days: tuple[HotDay, ...]
    summary: str
    reasons: tuple[Reason, ...] = ()


@dataclass(frozen=True)
class SpanReadings:
    loop: str
    span: str
    excess_loss_w: tuple[float | None, ...]


@dataclass(frozen=True)
class NeighbourBand:
    """Nine in ten of the other loops' unflagged spans of this name lie inside."""

    span: str
    low_w: tuple[float | None, ...]
    high_w: tuple[float | None, ...]


@dataclass(frozen=True)
class Readings:
    """What each of the last usable nights said by itself, for the spans that are flagged or were lately repaired."""

    nights: tuple[date, ...] = ()
    spans: tuple[SpanReadings, ...] = ()
    neighbours: tuple[NeighbourBand, ...] = ()


# The heat account. Energies are heat.


@dataclass(frozen=True)
class Energies:
    """`available_mwh` is the light that the field, as good as usual and wholly in focus, would have put on its oil.

    The next six add up to it. `usable_share` is the part of a little more light that would have become steam.
    """

    available_mwh: float
    delivered_mwh: float
    shed_mwh: float
    outage_mwh: float
    heat_loss_mwh: float  # in daylight
    warm_up_mwh: float
    shortfall_mwh: float
    night_loss_mwh: float
    usable_share: float | None
    recorded_hours: float  # the others are left out of every figure


@dataclass(frozen=True)
class _OfDay:
    date: date


@dataclass(frozen=True)
class AccountDay(Energies, _OfDay):
    """From local midnight to midnight."""


@dataclass(frozen=True)
class _OfMonth:
    month: str


@dataclass(frozen=True)
class AccountMonth(Energies, _OfMonth):
    """`lost_heat` is what the loops explain of the shortfall."""

    lost_heat: LostHeat | None = None


@dataclass(frozen=True)
class FieldEvent:
    """`subfield` is None for the whole field, and `until` while it lasts. `lost_mwh` is before any shedding."""

    kind: EventKind
    subfield: str | None
    since: date
    until: date | None
    lost_mwh: float
    size: float | None  # the fall of the gain or the rise of the loss, as a share
    usable_share: float | None  # of `lost_mwh`; None where the year's counts
    heat_mwh_per_year: float  # if it lasts
    lost_electricity_mwh: float | None = None
    lost_money: float | None = None
    cost: Cost | None = None  # of a year, while it lasts

    def reaches_into(self, month: date) -> bool:
        """`month` is its first day."""
        return self.since.replace(day=1) <= month <= (self.until or date.max)


@dataclass(frozen=True)
class SubfieldAccount:
    """Its loss is for a metre of receiver at the reference conditions, headers included, in the last nights."""

    subfield: str
    night_loss_w_m: float | None
    night_loss_u95_w_m: float | None
    months: tuple[AccountMonth, ...]
    days: tuple[AccountDay, ...]


@dataclass(frozen=True)
class Account:
    """The two shares are of the last year: of a little more light, and of heat that is saved by night."""

    months: tuple[AccountMonth, ...]
    usable_share: float | None
    night_usable_share: float | None
    events: tuple[FieldEvent, ...]
    subfields: tuple[SubfieldAccount, ...]
    days: tuple[AccountDay, ...]

    @property
    def places(self) -> "tuple[Account | SubfieldAccount, ...]":
        """The whole field, and then each subfield."""
        return (self, *self.subfields)

    def of_month(self, first: date) -> "Account":
        """With the events that reach into it."""

        def within(place: Account | SubfieldAccount) -> dict[str, Any]:
            months = tuple(one for one in place.months if one.month == f"{first:%Y-%m}")
            return {"months": months, "days": tuple(one for one in place.days if one.date.replace(day=1) == first)}

        events = tuple(one for one in self.events if one.reaches_into(first))
        subfields = tuple(replace(one, **within(one)) for one in self.subfields)
        return replace(self, events=events, subfields=subfields, **within(self))


@dataclass(frozen=True)
class HeatWorth:
    """The share of saved heat that becomes steam: by day over a year, by night, and by day in the last month.

    `measured_days` of the year rest on the heat account, and the rest on the default; `stated` on the plant file alone.
    """

    usable_share: float
    night_usable_share: float
    season_usable_share: float
    measured_days: int = 0
    stated: bool = False


@dataclass(frozen=True)
class WrongClock:
    """`minutes` must be added to the stamps of these tags."""

    quantity: str  # "flow", "inlet" or "dni"
    minutes: int
    since: date | None
    until: date | None


@dataclass(frozen=True)
class Diagnosis:
    """How things stood after one night."""

    ranking: tuple[LoopFinding, ...]
    sensors: tuple[SensorFinding, ...]
    flow_balance: tuple[FlowFinding, ...]
    trends: tuple[Trend, ...]
    usable_nights: int
    limits: tuple[str, ...]
    state: FieldState | None = None
    storms: tuple[Storm, ...] = ()
    hydrogen: HydrogenState | None = None
    limit_reasons: tuple[Reason, ...] = ()
    readings: Readings = Readings()
    by_day: ByDay | None = None
    sensor_corrections: tuple[SensorCorrection, ...] = ()
    events: tuple[FieldEvent, ...] = ()
    wrong_clocks: tuple[WrongClock, ...] = ()
    measured_worth: HeatWorth | None = None
    worth: HeatWorth | None = None  # as the costs have it
    account: Account | None = None
