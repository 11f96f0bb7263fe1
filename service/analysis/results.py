"""The results as people and programs get them. Their JSON is the shape that the manual promises."""

import datetime
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from pydantic_core import to_json

from heatloss.diagnosis.results import Diagnosis, FieldState, FlowFinding, LoopFinding, SensorFinding, Trend
from heatloss.night.peak_method import PeakResult

LoopStatus = Literal["ok", "locked", "no_step", "unsteady_flow", "daylight", "bad_data"]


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
    message: str


@dataclass(frozen=True)
class NightResult:
    """`date` is None for a run without one, and `source` is then its file."""

    date: datetime.date | None
    source: str | None
    usable: bool
    reason: str | None
    loops: tuple[LoopNight, ...]
    hours_used: float | None = None
    note: str | None = None
    misfits: tuple[Misfit, ...] = ()


def repeated_reasons(nights: Iterable[NightResult]) -> dict[str, int]:
    """A number for each reason that several nights share, so that it is printed once."""
    counts = Counter(night.reason for night in nights if night.reason)
    return {reason: number for number, reason in enumerate((r for r, count in counts.items() if count > 1), 1)}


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

    @classmethod
    def of(cls, plant: str, nights: list[NightResult], found: Diagnosis) -> "Analysis":
        return cls(
            plant,
            tuple(nights),
            found.ranking,
            found.sensors,
            found.flow_balance,
            found.trends,
            found.limits,
            found.state,
        )

    def to_json(self, **more: object) -> str:
        return to_json(vars(self) | more, inf_nan_mode="null").decode()
