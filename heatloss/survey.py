"""An infrared survey: single tubes, which of them have failed, and how that compares with our verdicts."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, isnan
from typing import Literal, get_args

import numpy as np

from heatloss.diagnosis.kinds import receivers_between
from heatloss.results import LoopFinding, ReceiverRange, Verdict
from tof.arrays import Bools, Floats, Ints
from tof.field import Loop

# Single receivers, as a camera names them.


@dataclass(frozen=True)
class SeenTube:
    """Collectors count from 1 along the flow, and receivers from 1 within their collector."""

    collector: int
    receiver: int
    glass_c: float | None = None

    def __post_init__(self) -> None:
        if self.glass_c is not None and not -60 <= self.glass_c <= 700:
            raise ValueError(f"a glass at {self.glass_c:g} °C cannot be. Give it in °C.")


def outlet_span(loop: Loop) -> str:
    """After the last sensor, where only a camera can see."""
    return f"{loop.sensors[-1].name}-outlet"


def single_spans(loop: Loop) -> list[str]:
    """Every tube lies in one of them."""
    own = sorted((ends, name) for name, ends in loop.stretches.items() if ends[1] == ends[0] + 1)
    return [name for _, name in own] + [outlet_span(loop)] * bool(receivers_of(loop, outlet_span(loop)))


def receivers_of(loop: Loop, span: str | None) -> tuple[ReceiverRange, ...]:
    """Of the whole loop, for None."""
    if span is None:
        return receivers_between(loop, -inf, inf)
    if span == outlet_span(loop):
        return receivers_between(loop, loop.sensors[-1].position_m, inf)
    return receivers_between(loop, *map(loop.position_m, loop.stretches[span])) if span in loop.stretches else ()


def lies_in(tube: SeenTube, loop: Loop, span: str | None) -> bool:
    return any(
        part.collector == tube.collector and part.first_receiver <= tube.receiver <= part.last_receiver
        for part in receivers_of(loop, span)
    )


@dataclass(frozen=True)
class SurveyedTubes:
    """A row for each tube that a survey could judge, in the order of `loop`, which indexes `loops`."""

    loops: tuple[str, ...]
    loop: Ints
    collector: Ints
    receiver: Ints
    failed: Bools
    glass_c: Floats

    @cached_property
    def _rows(self) -> dict[str, slice]:
        edges = np.searchsorted(self.loop, np.arange(len(self.loops) + 1)).tolist()
        return {name: slice(edges[at], edges[at + 1]) for at, name in enumerate(self.loops)}

    def seen_in(self, loop: str, where: tuple[ReceiverRange, ...]) -> Ints:
        """The rows."""
        rows = self._rows.get(loop, slice(0, 0))
        collector = self.collector[rows]
        receiver = self.receiver[rows]
        inside = np.zeros(rows.stop - rows.start, bool)
        for part in where:
            inside |= (
                (collector == part.collector) & (receiver >= part.first_receiver) & (receiver <= part.last_receiver)
            )
        return np.asarray(rows.start + np.flatnonzero(inside))

    def failed_among(self, rows: Ints) -> tuple[SeenTube, ...]:
        rows = rows[self.failed[rows]]
        columns = (values[rows].tolist() for values in (self.collector, self.receiver, self.glass_c))
        return tuple(
            SeenTube(c, r, None if isnan(glass_c) else glass_c) for c, r, glass_c in zip(*columns, strict=True)
        )


# Tells failed tubes by their glass, against the neighbours in their collector: oil, wind and camera differ between.

FEWEST_NEIGHBOURS = 5
SOUND_QUANTILE = 0.2  # a collector's coolest fifth is taken to be sound, so that most of it may have failed
LEAST_RISE_K = 12.0  # air warms the glass by 20 K and more at night, and by 45 K and more in operation
HOT_COLLECTOR_K = 25.0  # above the other collectors; wind and the angle of view make up to about half of that
MOST_FLIGHT_STEP_K = 30.0  # between two flights, by the hour, the wind and the camera's setting
FEWEST_OF_A_FLIGHT = 3
HOTTEST_INTACT_C = 105.0  # in full sun, with the oil at 400 °C
RISE_SIGMAS = 5.0  # 300,000 sound tubes then give no false one


@dataclass(frozen=True)
class _Judgement:
    """`judged` is False for a tube with too few neighbours."""

    judged: Bools
    failed: Bools
    limit_k: float
    hot_collectors: int = 0  # with too few intact tubes to judge by
    flight_steps: int = 0  # collectors in which all readings step to the next collector's level


def judge_glass(collector: Ints, glass_c: Floats, loop: Ints, place: Ints, receiver: Ints) -> _Judgement:
    """`collector` and `loop` number those of the whole field from 0, and `place` is the collector's along its loop.

    A glass that was not read is NaN.
    """
    read = np.isfinite(glass_c)
    judged = read & (np.bincount(collector, read)[collector] >= FEWEST_NEIGHBOURS)
    if not judged.any():
        return _Judgement(judged, judged, LEAST_RISE_K)
    level_c = _quantiles(collector, glass_c, judged, SOUND_QUANTILE)
    expected_c = _expected_c(level_c, judged, loop, place.clip(0))
    hot = judged & (level_c - expected_c > HOT_COLLECTOR_K)
    rise_k = glass_c - np.where(hot, expected_c, level_c)
    limit_k = 2 * LEAST_RISE_K
    for _ in range(3):
        level_c = _quantiles(collector, glass_c, judged & (rise_k < limit_k), 0.5)
        rise_k = glass_c - np.where(np.isnan(level_c), expected_c, level_c)
        limit_k = max(LEAST_RISE_K, RISE_SIGMAS * _sigma_k(rise_k[judged]))
    above_place_k = glass_c - _quantiles(place.clip(0), level_c, judged, 0.4)
    steps = list(_flight_steps(collector, receiver, judged, rise_k, above_place_k, limit_k))
    for rows in steps:
        rise_k[rows] -= np.median(rise_k[rows])
    return _Judgement(judged, judged & (rise_k > limit_k), limit_k, len(np.unique(collector[hot])), len(steps))


def lacks_intact_tubes(collector: Ints, glass_c: Floats) -> bool:
    """As a list of the failed tubes alone does: most of its collectors have too few readings, or all are hot."""
    counts = np.bincount(collector[read := np.isfinite(glass_c)])
    if not read.any():
        return False
    too_hot = np.quantile(glass_c[read], SOUND_QUANTILE) > HOTTEST_INTACT_C
    return bool(too_hot or np.median(counts[counts > 0]) < FEWEST_NEIGHBOURS)


def _flight_steps(
    collector: Ints, receiver: Ints, judged: Bools, rise_k: Floats, above_place_k: Floats, limit_k: float
) -> Iterator[Ints]:
    """The rows of each warm run that goes on, at its level, over its collector's end into the intact tubes beyond."""
    beyond_k = dict(
        zip(collector.tolist(), _quantiles(collector, above_place_k, judged & (rise_k < limit_k), 0.5), strict=True)
    )
    for number in np.unique(collector[judged & (rise_k > limit_k)]).tolist():
        rows = np.flatnonzero(judged & (collector == number))
        for side in (-1, 1):
            from_end = rows[np.argsort(-side * receiver[rows])]
            run = from_end[np.logical_and.accumulate(rise_k[from_end] > limit_k / 2)]
            if len(run) < FEWEST_OF_A_FLIGHT or np.median(rise_k[run]) > MOST_FLIGHT_STEP_K:
                continue
            if np.median(above_place_k[run]) - beyond_k.get(number + side, np.nan) < limit_k / 2:
                yield run


def _expected_c(level_c: Floats, judged: Bools, loop: Ints, place: Ints) -> Floats:
    """Of intact glass: the level at that place in the other loops, moved by how warm this loop is as a whole."""
    of_place_c = _quantiles(place, level_c, judged, 0.4)
    return of_place_c + _quantiles(loop, level_c - of_place_c, judged, 0.4)


def _quantiles(group: Ints, values: Floats, among: Bools, share: float) -> Floats:
    """For each row, that quantile of its group's values."""
    counts = np.bincount(group[among], minlength=group.max() + 1)
    ordered = np.r_[values[among][np.lexsort((values[among], group[among]))], np.nan]
    at = counts.cumsum() - counts + (share * (counts - 1)).round().astype(int)
    return np.asarray(ordered[np.where(counts > 0, at, -1)][group])


def _sigma_k(rise_k: Floats) -> float:
    """From the cool side, where no failed tube lies."""
    return float(-1.4826 * np.median(rise_k[rise_k <= 0]))


# A survey against our verdicts, span by span.

SpanOutcome = Literal["both", "only_survey", "only_troughwatch", "neither"]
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
    outcome: SpanOutcome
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
class _SurveyComparison:
    """`spans_not_compared` had no verdict, or too few of their tubes were seen."""

    agreement: Agreement
    spans_not_compared: int
    by_count: tuple[ByCount, ...]
    spans: tuple[SpanComparison, ...]


def compare(tubes: SurveyedTubes, ranking: Sequence[LoopFinding]) -> _SurveyComparison:
    """The spans come with disagreements first: ours that the survey denies, then those that we missed."""
    order: dict[SpanOutcome, int] = {"only_troughwatch": 0, "only_survey": 1, "both": 2, "neither": 3}
    spans = sorted(_compared(tubes, ranking), key=lambda span: (order[span.outcome], -span.tubes_failed, span.loop))
    counts = Counter(span.outcome for span in spans)
    return _SurveyComparison(
        Agreement(*(counts[outcome] for outcome in get_args(SpanOutcome))),
        sum(bool(span.where) for row in ranking for span in row.spans) - len(spans),
        tuple(_by_count(spans)),
        tuple(spans),
    )


def _compared(tubes: SurveyedTubes, ranking: Sequence[LoopFinding]) -> Iterator[SpanComparison]:
    for loop, span in ((row.loop, span) for row in ranking for span in row.spans if span.verdict != "unknown"):
        seen = tubes.seen_in(loop, span.where)
        failed = tubes.failed_among(seen)
        present = sum(p.last_receiver - p.first_receiver + 1 for p in span.where)
        if failed or len(seen) >= max(SEEN_SHARE * present, 1):
            ours = span.verdict == "vacuum_loss"
            outcome: SpanOutcome = (
                ("both" if ours else "only_survey") if failed else "only_troughwatch" if ours else "neither"
            )
            loss_w = span.excess_loss_w
            u95_w = span.excess_loss_u95_w
            yield SpanComparison(loop, span.span, outcome, span.verdict, loss_w, u95_w, len(seen), len(failed), failed)


def _by_count(spans: list[SpanComparison]) -> Iterator[ByCount]:
    for fewest, most in COUNTS:
        if some := [span for span in spans if fewest <= span.tubes_failed <= (np.inf if most is None else most)]:
            verdicts = Counter(span.verdict for span in some)
            loss_w = np.median([s.excess_loss_w or 0 for s in some])
            yield ByCount(fewest, most, len(some), verdicts["vacuum_loss"], verdicts["watch"], round(loss_w))
