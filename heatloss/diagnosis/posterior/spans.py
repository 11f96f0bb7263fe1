"""The posterior of each stretch: whether it holds failed tubes today, how many watts, and since when."""

from dataclasses import dataclass
from datetime import date
from math import inf

import numpy as np

from heatloss.diagnosis.intact import SMALLEST_FAULT
from heatloss.diagnosis.mixture.components import SINGLE
from heatloss.diagnosis.posterior.history import LoopAndSensor, SpanHistory
from heatloss.diagnosis.smoother import C as WINDOW
from heatloss.diagnosis.state_space import EXCESS, Normal
from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats, Ints, runs


@dataclass(frozen=True)
class _SpanPosteriorConstants:
    spoilt_night: Assumed = 0.05  # that a loop's night is wrong in a way that only other nights can show
    calibrated_after: Tuned = 90  # nights; before that, errors that only the seasons show offset the priors' caution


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


@dataclass(frozen=True, kw_only=True)
class SpanPosterior:
    """Of the stretch from sensor `first`, which may be the inlet, to sensor `last`. Sizes are excess losses."""

    first: int
    last: int
    probability: float  # that it holds a failed tube today
    new_probability: float = 0.0  # that it does, and a step has shown it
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


def span_posteriors(history: SpanHistory, in_sight: Bools) -> list[Stretches]:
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

    def posterior(loop: int, row: int) -> SpanPosterior:
        at = (loop, row)
        (first, last) = ends[loop][row]
        risen = course.rise.probability[at] > probability[at] / 2
        crept = min((creeping[loop, span] for span in range(first, last) if (loop, span) in creeping), default=None)
        return SpanPosterior(
            first=first - 1,
            last=last - 1,
            probability=float(calibrated[at]),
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

    rows = [[posterior(loop, row) for row in range(len(pairs))] for loop, pairs in enumerate(ends)]
    counts = [len(loop.sensors) for loop in history.intact.field.loops]
    return [Stretches(row[:count], row[count:]) for count, row in zip(counts, rows, strict=True)]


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
