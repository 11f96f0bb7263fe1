"""How a fault stood when somebody decided about it, and whether it has grown since."""

import datetime
from dataclasses import dataclass
from math import hypot

from heatloss.diagnosis.results import SpanFinding, Verdict

GROWN_W = 500.0  # less than one more receiver is no news
GROWN_SHARE = 0.05  # of a collector's light or a loop's flow: twice what the days know them to


@dataclass(frozen=True)
class FaultSize:
    """After the night of `night`. A span's is in watts, and that of any other fault is a `share`."""

    span: str
    verdict: Verdict
    night: datetime.date | None
    excess_loss_w: float | None
    excess_loss_u95_w: float | None
    fewest_failed_receivers: int | None = None
    share: float | None = None

    @classmethod
    def of(cls, span: SpanFinding, night: datetime.date | None) -> "FaultSize":
        fewest = span.failed_receivers[0] if span.failed_receivers else None
        return cls(span.span, span.verdict, night, span.excess_loss_w, span.excess_loss_u95_w, fewest)

    def has_grown(self, now: "FaultSize", since: datetime.date | None) -> bool:
        """`since` is the day on which today's fault began."""
        if now.verdict != "watch" and since and self.night and since > self.night:
            return True
        if now.share is not None and self.share is not None:
            return abs(now.share) > abs(self.share) + GROWN_SHARE
        margin_w = max(GROWN_W, hypot(now.excess_loss_u95_w or 0, self.excess_loss_u95_w or 0))
        return (now.excess_loss_w or 0) > (self.excess_loss_w or 0) + margin_w
