"""Reads what is known of each stretch and sensor out of the history and the baseline."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.memory.history import CONFIRMING_NIGHTS
from heatloss.diagnosis.memory.tracking import EXCESS, Onset, Place, Tracker
from heatloss.diagnosis.model.unknowns import Normal
from heatloss.diagnosis.old.baseline import Baseline
from heatloss.diagnosis.old.layout import SPANS
from tof.arrays import Floats, runs
from tof.media.field import Field

BARE_SIGMA = 0.1


@dataclass(frozen=True)
class Watts:
    """An estimate and its standard deviation."""

    mean: float
    sigma: float

    def __add__(self, other: "Watts") -> "Watts":
        return Watts(self.mean + other.mean, (self.sigma**2 + other.sigma**2) ** 0.5)


@dataclass(frozen=True)
class Estimate:
    """Of the stretch from sensor `first`, which may be the inlet, to sensor `last`."""

    first: int
    last: int
    change: Watts  # the sum of sudden steps
    onset: Onset | None
    nights_since_onset: int  # that saw this loop, the first included
    around_w: float  # the steps that the same stretch of its neighbours has in common
    old_chance: float
    pulled_end_chance: float
    usual_chance: float  # of an old fault in such a span of this field
    old: Watts  # if there is an old fault
    old_overall: Watts  # whether there is or not
    old_bare_tubes: float  # if there is an old fault
    new_bare_tubes: int
    bare: Watts  # old and new, by the wind alone: no guess of which faults are common is in it
    hot: Watts  # likewise, by the evenings alone
    resolution_w: float  # NaN if it has not been measured
    replaced: date | None
    nights_since_replaced: int


@dataclass(frozen=True)
class Stretches:
    """Of one loop."""

    single: list[Estimate]
    merged: list[Estimate]  # across sensors that are out of use


@dataclass(frozen=True)
class SensorEstimates:
    """Each is (loops, sensors), without the header."""

    baseline_k: Normal
    change_k: Normal
    rate_k_d: Normal
    drifted_k: Floats
    onsets: dict[Place, date]
    replaced: dict[Place, date]  # lately, so that the change is no fault


def stretch_estimates(field: Field, tracker: Tracker, baseline: Baseline) -> list[Stretches]:
    ends = _stretch_ends(field, tracker)
    marked = _marked(ends, tracker.history.unknowns.spans)
    old, tonight, unknowns = baseline.faults(marked), tracker.history.tonight, tracker.history.unknowns

    change_kw = tonight.along(marked @ unknowns.steps(*EXCESS))
    bare_tubes = tracker.bare_tubes(change_kw, tonight.along(marked @ unknowns.steps("bare")))

    around_w = 1000 * np.nan_to_num(baseline.layout.sound.around(tracker.steps(*EXCESS).mean))

    def above_usual(term: str, at: int) -> Normal:
        found = tonight.along(marked @ unknowns.rows(term))
        return Normal(found.mean - (marked @ baseline.population.centre[:, SPANS, at, None])[..., 0], found.sigma)

    change, faulty, overall, bare, hot = map(
        _in_watts,
        (
            _unsheltered(change_kw, bare_tubes, baseline.layout.sound.bare_w / 1000),
            old.if_faulty,
            old.overall,
            above_usual("bare", 1),
            above_usual("hot", 2),
        ),
    )
    chance, resolution_w, onsets = old.chance.tolist(), (1000 * old.resolution_kw).tolist(), tracker.loss_onsets()

    def estimate(loop: int, row: int) -> Estimate:
        first, last = ends[loop][row]
        places = [(loop, span) for span in range(first, last)]
        replaced, nights = max((tracker.repairs[at] for at in places if at in tracker.repairs), default=(None, 0))
        onset = min((onsets[at] for at in places if at in onsets), default=None)
        return Estimate(
            first=first - 1,
            last=last - 1,
            change=change[loop][row],
            onset=onset,
            nights_since_onset=sum(n.night >= onset.night for n in tracker.history.open if n.seen[loop].any())
            if onset
            else 0,
            around_w=float(around_w[loop, first:last].sum()),
            old_chance=chance[loop][row],
            pulled_end_chance=float(old.pulled_end_chance[loop, row]),
            usual_chance=float(1 - baseline.population.span_chance[first:last, 0].prod()),
            old=faulty[loop][row],
            old_overall=overall[loop][row],
            old_bare_tubes=float(old.bare_tubes[loop, row]),
            new_bare_tubes=int(bare_tubes[loop, row]),
            bare=bare[loop][row],
            hot=hot[loop][row],
            resolution_w=resolution_w[loop][row],
            replaced=replaced,
            nights_since_replaced=nights,
        )

    rows = [[estimate(loop, row) for row in range(len(pairs))] for loop, pairs in enumerate(ends)]
    return [
        Stretches(row[: len(loop.sensors)], row[len(loop.sensors) :])
        for loop, row in zip(field.loops, rows, strict=True)
    ]


def sensor_estimates(tracker: Tracker, baseline: Baseline) -> SensorEstimates:
    def real(values: Normal) -> Normal:
        return Normal(values.mean[:, 1:], values.sigma[:, 1:])

    return SensorEstimates(
        real(baseline.sensor_errors_k()),
        real(tracker.steps("offset")),
        real(tracker.offset_rates_k_d()),
        baseline.given.drifted_k[:, 1:],
        *(
            {(loop, at - 1): day for (loop, at), day in days.items() if at}
            for days in (tracker.sensor_onsets(), tracker.new_sensors)
        ),
    )


def _unsheltered(change_kw: Normal, bare_tubes: Floats, bare_kw: float) -> Normal:
    """A broken glass is sized as it would lose in the reference wind, whatever its row keeps off."""
    broken = bare_tubes != 0
    sigma_kw = np.where(broken, BARE_SIGMA * bare_kw * np.abs(bare_tubes), change_kw.sigma)
    return Normal(np.where(broken, bare_tubes * bare_kw, change_kw.mean), sigma_kw)


def _stretch_ends(field: Field, tracker: Tracker) -> list[list[Place]]:
    """Each loop's spans, then the longer stretches that bridge sensors which the last nights could not use.

    The header is sensor 0 here.
    """
    unseen = ~np.any([night.seen for night in tracker.history.open[-CONFIRMING_NIGHTS:]], axis=0)
    ends = []
    for loop, gaps in zip(field.loops, unseen, strict=True):
        count = len(loop.sensors)
        dead = runs(gaps[1 : count + 1]) if gaps[1:].any() else []
        ends.append([(span, span + 1) for span in range(count)] + [(a, b + 1) for a, b in dead if a and b < count])
    return ends


def _marked(ends: list[list[Place]], spans: int) -> Floats:
    """(loops, stretches, spans): one where a span is part of a stretch."""
    marked = np.zeros((len(ends), max(map(len, ends)), spans))
    for loop, pairs in enumerate(ends):
        for row, (first, last) in enumerate(pairs):
            marked[loop, row, first:last] = 1
    return marked


def _in_watts(kilowatts: Normal) -> list[list[Watts]]:
    means, sigmas = (1000 * kilowatts.mean).tolist(), (1000 * kilowatts.sigma).tolist()
    return [list(map(Watts, *row)) for row in zip(means, sigmas, strict=True)]
