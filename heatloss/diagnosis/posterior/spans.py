"""The posterior of each stretch: whether it holds failed tubes today, how many watts, and since when."""

from dataclasses import dataclass, replace
from datetime import date
from math import inf
from typing import Literal

import numpy as np

from heatloss.diagnosis.intact import SMALLEST_FAULT
from heatloss.diagnosis.mixture.components import SINGLE
from heatloss.diagnosis.posterior.history import LoopAndSensor, SpanHistory
from heatloss.diagnosis.smoother import C as WINDOW
from heatloss.diagnosis.state_space import EXCESS, Normal
from heatloss.origin import Assumed, Tuned
from tof.arrays import Z95, Bools, Floats, Ints, runs


@dataclass(frozen=True)
class _SpanPosteriorConstants:
    spoilt_night: Assumed = 0.05  # that a loop's night is wrong in a way that only other nights can show
    calibrated_after: Tuned = 90  # nights; before that, errors that only the seasons show offset the priors' caution
    least_of_size: Assumed = 0.75  # a loss is surely this much of its size, whatever the shelter and the flow's error


C = _SpanPosteriorConstants()
# The mixture's priors for sensors and spreads are cautious, so a single old tube is there more often than it says.
# Stated against observed probability, tuned on simulated years. From 0.8 on, where flags are decided, nothing changes.
CALIBRATION = ((0, 0.1, 0.18, 0.42, 0.8, 1), (0, 0.13, 0.33, 0.65, 0.8, 1))
BARE = {"bare": EXCESS["bare"]}


@dataclass(frozen=True)
class Watts:
    """An estimate and its standard deviation."""

    mean: float
    sigma: float


@dataclass(frozen=True)
class HotSpan:
    """What the hot hours say of a span, with the oil at 350 °C."""

    excess_w: float
    excess_u95_w: float
    hydrogen_w: float  # the part of it that the nights do not explain
    probability: float  # of hydrogen, by these hours alone
    hydrogen_at_reference_w: float  # what those tubes would lose at 200 °C, were the gas not taken back
    is_large_once: bool  # that part is large enough for hydrogen, but only one day has shown it


NoEvidence = Literal["not_measured", "just_replaced", "impossible"]


@dataclass(frozen=True, kw_only=True)
class SpanPosterior:
    """Of the stretch from sensor `first`, which may be the inlet, to sensor `last`. Sizes are excess losses."""

    first: int
    last: int
    probability: float  # that it holds a failed tube today
    new_probability: float = 0.0  # that it does, and a step has shown it
    by_night: float  # `probability` without the hot hours
    hot: HotSpan | None = None
    no_evidence: NoEvidence | None = None  # why the data says nothing of it
    undried_w: float = 0.0  # a new loss that is taken for rain, and has had no dry night yet
    repaired_on: date | None = None  # lately
    if_failed: Watts
    overall: Watts  # failed or not
    since: date | None = None  # if failed
    rise: Watts | None = None  # on that night; None if it has crept in
    bare_tubes: float = 0.0  # if failed
    bare: Watts = Watts(0.0, 0.0)  # by the wind alone; without it, all that may be
    resolution_w: float  # NaN if it has not been measured, or is out of sight
    seen_on: date | None = None  # by a camera
    known_tubes: int = 0  # that people have found failed, and that are still there


@dataclass(frozen=True)
class Stretches:
    """Of one loop."""

    single: list[SpanPosterior]
    merged: list[SpanPosterior]  # across sensors that are out of use


def span_posteriors(
    history: SpanHistory, in_sight: Bools, hot: list[dict[int, HotSpan]], undried_w: Floats
) -> list[Stretches]:
    """From the nights and the records, and then the hot hours, which are by loop and span."""
    baselines = history.baselines
    known = history.anchors
    classes = history.classes
    ends = _stretch_ends(history)
    assert baselines
    assert history.course
    marked = _marked(ends, history.smoother.layout.spans)
    course = history.course_of(marked) if (marked.sum(axis=2) > 1).any() else history.course

    def most(by_span: Floats | Ints) -> Floats:
        return np.asarray(np.where(marked > 0, by_span[:, None], 0).max(axis=2))

    counted = (marked * known.counted_tubes[:, None]).sum(axis=2) * course.kept
    trusted = np.where(counted > 0.5, 1, 1 - C.spoilt_night ** most(history.nights_seen))
    shows = classes.failed * course.ways.above(SMALLEST_FAULT / 2 * classes.mean_kw[..., SINGLE, None])
    probability = trusted * (course.ways.weight * shows).sum(axis=2)
    if_failed = course.ways.given(shows + 1e-99 * classes.failed)
    caution = np.interp(probability, *CALIBRATION) - probability
    calibrated = probability + caution * min(history.nights / C.calibrated_after, 1)
    failed = _in_watts(if_failed.covering_size_kw())
    overall = _in_watts(course.ways.size_kw())
    rise = _in_watts(Normal(course.rise.mean_kw, course.rise.sigma_kw))
    bare = _in_watts(_bare_kw(history, marked))
    resolution_w = 1000 * most(np.where(in_sight, baselines.resolution_kw, np.nan))
    seen_on = most(known.seen_on)
    bare_tubes = if_failed.weight @ classes.bare_tubes
    creeping = _creeping(history)
    wet_w = most(undried_w)
    largest_w = (marked * _largest_loss_w(history)[:, None]).sum(axis=2)

    def posterior(loop: int, row: int) -> SpanPosterior:
        at = (loop, row)
        (first, last) = ends[loop][row]
        risen = course.rise.probability[at] > probability[at] / 2
        crept = min((creeping[loop, span] for span in range(first, last) if (loop, span) in creeping), default=None)
        repairs = [history.repairs[loop, span] for span in range(first, last) if (loop, span) in history.repairs]
        repaired_on, nights_since = max(repairs, default=(None, 1))
        least_w = max(C.least_of_size * one.mean - Z95 * one.sigma for one in (failed[loop][row], overall[loop][row]))
        span = SpanPosterior(
            first=first - 1,
            last=last - 1,
            probability=float(calibrated[at]),
            by_night=float(calibrated[at]),
            no_evidence=_no_evidence(resolution_w[at], nights_since, least_w > largest_w[at]),
            undried_w=float(wet_w[at]),
            repaired_on=repaired_on,
            new_probability=float(min(course.rise.probability[at], probability[at])),
            if_failed=failed[loop][row],
            overall=overall[loop][row],
            since=date.fromordinal(course.rise.night[at]) if risen else crept,
            rise=rise[loop][row] if risen else None,
            bare_tubes=float(bare_tubes[at]),
            bare=bare[loop][row] if history.inferred_wind is None else Watts(failed[loop][row].mean, inf),
            resolution_w=float(resolution_w[at]),
            seen_on=date.fromordinal(int(seen_on[at])) if seen_on[at] else None,
            known_tubes=round(counted[at]),
        )
        return _with_hot_hours(span, hot[loop][first]) if last == first + 1 and first in hot[loop] else span

    rows = [[posterior(loop, row) for row in range(len(pairs))] for loop, pairs in enumerate(ends)]
    counts = [len(loop.sensors) for loop in history.intact.field.loops]
    return [Stretches(row[:count], row[count:]) for count, row in zip(counts, rows, strict=True)]


def _with_hot_hours(span: SpanPosterior, hot: HotSpan) -> SpanPosterior:
    """The nights and the hot hours are two chances to see a failed tube.

    But hydrogen does not come in one night. A sudden rise and one day of a far larger loss may be one wrong sensor,
    so together they count no more than that day does.
    """
    if hot.is_large_once and span.since and not span.seen_on:
        return replace(span, hot=hot, probability=hot.probability)
    return replace(span, hot=hot, probability=1 - (1 - span.by_night) * (1 - hot.probability))


def _no_evidence(resolution_w: float, nights_since_repair: int, is_too_large: bool) -> NoEvidence | None:
    if np.isnan(resolution_w):
        return "not_measured"
    if not nights_since_repair:
        return "just_replaced"
    return "impossible" if is_too_large else None


def _largest_loss_w(history: SpanHistory) -> Floats:
    """(loops, spans): with no glass on any tube. A span without receivers counts by its length."""
    intact = history.intact
    by_length = np.nan_to_num(intact.lengths_m) / intact.makes[""].length_m
    return np.asarray(np.where(intact.receivers, intact.receivers, by_length).clip(1) * intact.each_tube("bare_w"))


def _bare_kw(history: SpanHistory, marked: Floats) -> Normal:
    assert history.baselines
    new = history.smoother.tonight.along(marked @ history.smoother.layout.steps(BARE))
    old = history.baselines.own.along(marked @ history.variables.sums(BARE))
    return Normal(old.mean + new.mean, np.hypot(old.sigma, new.sigma))


def _creeping(history: SpanHistory) -> dict[LoopAndSensor, date]:
    rate_kw_d = history.rates("gas").mean
    return {place: ramps[0].night for place, ramps in history.changes("growth").items() if rate_kw_d[place] > 0}


def _stretch_ends(history: SpanHistory) -> list[list[LoopAndSensor]]:
    """Each loop's spans, then the longer stretches that bridge sensors which the last nights could not use."""
    unseen = ~np.any([night.seen for night in history.smoother.window[-int(WINDOW.nights_to_confirm) :]], axis=0)
    ends = []
    for loop, gaps in zip(history.intact.field.loops, unseen, strict=True):
        count = len(loop.sensors)
        dead = runs(gaps[:count]) if gaps.any() else []
        ends.append([(span, span + 1) for span in range(count)] + [(a, b + 1) for a, b in dead if a and b < count])
    return ends


def _marked(ends: list[list[LoopAndSensor]], spans: int) -> Floats:
    """(loops, stretches, spans): one where a span is part of a stretch. The single spans come first."""
    marked = np.tile(np.eye(max(map(len, ends)), spans), (len(ends), 1, 1))
    for loop, pairs in enumerate(ends):
        for row, (first, last) in enumerate(pairs):
            marked[loop, row] = (np.arange(spans) >= first) & (np.arange(spans) < last)
    return marked


def _in_watts(kilowatts: Normal) -> list[list[Watts]]:
    means = (1000 * kilowatts.mean).tolist()
    sigmas = (1000 * kilowatts.sigma).tolist()
    return [list(map(Watts, *row)) for row in zip(means, sigmas, strict=True)]
