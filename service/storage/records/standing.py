"""How a span stood when somebody decided about it, and whether it has grown since."""

import datetime
from dataclasses import dataclass
from math import hypot

from heatloss.diagnosis.results import SpanFinding, Verdict

GROWN_W = 500.0  # less than one more receiver is no news


@dataclass(frozen=True)
class SpanThen:
    """After the night of `night`."""

    span: str
    verdict: Verdict
    night: datetime.date | None
    excess_loss_w: float | None
    excess_loss_u95_w: float | None

    @classmethod
    def of(cls, span: SpanFinding, night: datetime.date) -> "SpanThen":
        return cls(span.span, span.verdict, night, span.excess_loss_w, span.excess_loss_u95_w)

    def has_grown(self, now: SpanFinding) -> bool:
        if now.verdict == "vacuum_loss" and now.since and self.night and now.since > self.night:
            return True
        margin_w = max(GROWN_W, hypot(now.excess_loss_u95_w or 0, self.excess_loss_u95_w or 0))
        return (now.excess_loss_w or 0) > (self.excess_loss_w or 0) + margin_w
