"""A survey against our verdicts, span by span."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from heatloss.diagnosis.results import LoopFinding, Verdict
from heatloss.survey.tubes import SeenTube, SurveyedTubes

Outcome = Literal["both", "only_survey", "only_troughwatch", "neither"]
SEEN_SHARE = 0.8  # of a span's tubes must have been seen, before the survey counts as finding none there
COUNTS = ((0, 0), (1, 1), (2, 2), (3, 5), (6, None))


@dataclass(frozen=True)
class Agreement:
    """In spans. For troughwatch only `vacuum_loss` counts."""

    both: int = 0
    only_survey: int = 0
    only_troughwatch: int = 0
    neither: int = 0


@dataclass(frozen=True)
class SpanComparison:
    loop: str
    span: str
    outcome: Outcome
    verdict: Verdict
    excess_loss_w: float | None
    excess_loss_u95_w: float | None
    tubes_seen: int
    tubes_failed: int
    tubes: tuple[SeenTube, ...]


@dataclass(frozen=True)
class ByCount:
    """The spans in which the survey counts this many failed tubes, and what we said of them."""

    fewest_tubes: int
    most_tubes: int | None
    spans: int
    vacuum_loss: int
    watch: int
    median_excess_loss_w: float


@dataclass(frozen=True)
class Comparison:
    """`spans_not_compared` had no verdict, or too few of their tubes were seen."""

    agreement: Agreement
    spans_not_compared: int
    by_count: tuple[ByCount, ...]
    spans: tuple[SpanComparison, ...]


def compare(tubes: SurveyedTubes, ranking: Sequence[LoopFinding]) -> Comparison:
    """The spans come with disagreements first: ours that the survey denies, then those that we missed."""
    order: dict[Outcome, int] = {"only_troughwatch": 0, "only_survey": 1, "both": 2, "neither": 3}
    spans = sorted(_compared(tubes, ranking), key=lambda span: (order[span.outcome], -span.tubes_failed, span.loop))
    counts = Counter(span.outcome for span in spans)
    return Comparison(
        Agreement(*(counts[outcome] for outcome in get_args(Outcome))),
        sum(bool(span.where) for row in ranking for span in row.spans) - len(spans),
        tuple(_by_count(spans)),
        tuple(spans),
    )


def _compared(tubes: SurveyedTubes, ranking: Sequence[LoopFinding]) -> Iterator[SpanComparison]:
    for loop, span in ((row.loop, span) for row in ranking for span in row.spans if span.verdict != "unknown"):
        seen = tubes.seen_in(loop, span.where)
        failed, present = tubes.failed_among(seen), sum(p.last_receiver - p.first_receiver + 1 for p in span.where)
        if failed or len(seen) >= max(SEEN_SHARE * present, 1):
            ours = span.verdict == "vacuum_loss"
            outcome: Outcome = (
                ("both" if ours else "only_survey") if failed else "only_troughwatch" if ours else "neither"
            )
            loss_w, u95_w = span.excess_loss_w, span.excess_loss_u95_w
            yield SpanComparison(loop, span.span, outcome, span.verdict, loss_w, u95_w, len(seen), len(failed), failed)


def _by_count(spans: list[SpanComparison]) -> Iterator[ByCount]:
    for fewest, most in COUNTS:
        if some := [span for span in spans if fewest <= span.tubes_failed <= (np.inf if most is None else most)]:
            verdicts, loss_w = Counter(span.verdict for span in some), np.median([s.excess_loss_w or 0 for s in some])
            yield ByCount(fewest, most, len(some), verdicts["vacuum_loss"], verdicts["watch"], round(loss_w))
