"""Reads what is known of each stretch and sensor out of the smoother and the mixture."""

from dataclasses import dataclass
from datetime import date
from math import inf

import numpy as np

from heatloss.diagnosis.mixture.posterior import Posterior
from heatloss.diagnosis.model.state import Normal
from heatloss.diagnosis.model.terms import CALIBRATION, EXCESS, READING
from heatloss.diagnosis.smoother.onsets import BARE, History, Onset, Place
from heatloss.diagnosis.smoother.window import C as WINDOW
from tof.arrays import Bools, Floats, runs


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
    nights_risen: int  # since the onset, that each show a third of the rise by themselves
    nights_faulty: int  # in the window, that each show half of a pre-existing fault by themselves
    old_probability: float  # that a fault was there from the start, or has crept in
    old: Watts  # if so
    old_overall: Watts  # whether so or not
    bare_tubes: float  # old ones if there is an old fault, and new ones
    bare: Watts  # old and new, by the wind alone; without it, all that may be
    argon_w: float  # what tubes that were filled with argon are expected to add
    resolution_w: float  # NaN if it has not been measured, or is out of sight
    replaced: date | None
    nights_since_replaced: int


@dataclass(frozen=True)
class Stretches:
    """Of one loop."""

    single: list[Estimate]
    merged: list[Estimate]  # across sensors that are out of use


@dataclass(frozen=True)
class SensorEstimates:
    """Each is (loops, sensors)."""

    baseline_k: Normal
    change_k: Normal
    rate_k_d: Normal
    drifted_k: Floats
    onsets: dict[Place, date]
    replaced: dict[Place, date]  # lately, so that the change is no fault


def stretch_estimates(history: History, posterior: Posterior, in_sight: Bools) -> list[Stretches]:
    smoother, loops, ends = history.smoother, posterior.observed.intact.field.loops, _stretch_ends(history, posterior)
    marked = _marked(ends, smoother.layout.spans)
    old, onsets = posterior.faults(marked), history.onsets()[0]
    change_kw, new_bare_kw = (smoother.tonight.along(marked @ smoother.layout.steps(terms)) for terms in (EXCESS, BARE))
    old_bare_kw = posterior.own.along(marked @ posterior.observed.variables.sums(BARE))
    change, faulty, overall, new_bare, old_bare = map(
        _in_watts, (change_kw, old.if_faulty, old.overall, new_bare_kw, old_bare_kw)
    )
    bare_tubes = old.bare_tubes * old.probability.round() + (marked * history.sudden().bare_tubes[:, None]).sum(axis=2)
    resolution_w = 1000 * np.where(marked > 0, np.where(in_sight, posterior.resolution_kw, np.nan)[:, None], 0).max(
        axis=2
    )
    nights = np.array([night.night for night in smoother.window])
    nightly_w = 1000 * np.where(marked > 0, smoother.nightly_steps_kw()[:, :, None], 0).sum(axis=3)
    lasting = (nightly_w > -500 * old.if_faulty.mean).sum(axis=0)
    dry_w = nightly_w - 1000 * np.where(marked > 0, smoother.wet_kw()[:, :, None], 0).max(axis=3)

    def estimate(loop: int, row: int) -> Estimate:
        first, last = ends[loop][row]
        places = [(loop, span) for span in range(first, last)]
        replaced, since = max((history.repairs[at] for at in places if at in history.repairs), default=(None, 0))
        onset = min((onsets[at] for at in places if at in onsets), default=None)
        whole_w = change[loop][row].mean + overall[loop][row].mean
        return Estimate(
            first=first - 1,
            last=last - 1,
            change=change[loop][row],
            onset=onset,
            nights_risen=_nights_risen(dry_w[:, loop, row], nights >= onset.night, change[loop][row].mean)
            if onset
            else 0,
            nights_faulty=int(lasting[loop, row]),
            old_probability=float(old.probability[loop, row]),
            old=faulty[loop][row],
            old_overall=overall[loop][row],
            bare_tubes=float(bare_tubes[loop, row]),
            bare=new_bare[loop][row] + old_bare[loop][row] if history.inferred_wind is None else Watts(whole_w, inf),
            argon_w=1000 * float(history.argon_kw[loop, first:last].sum()),
            resolution_w=float(resolution_w[loop, row]),
            replaced=replaced,
            nights_since_replaced=since,
        )

    rows = [[estimate(loop, row) for row in range(len(pairs))] for loop, pairs in enumerate(ends)]
    return [
        Stretches(row[: len(loop.sensors)], row[len(loop.sensors) :]) for loop, row in zip(loops, rows, strict=True)
    ]


def sensor_estimates(history: History, posterior: Posterior) -> SensorEstimates:
    return SensorEstimates(
        posterior.own.along(posterior.observed.variables.sums(READING)),
        history.steps(CALIBRATION),
        history.offset_rates_k_d(),
        posterior.observed.drifted_k,
        history.onsets()[1],
        history.new_sensors,
    )


def _nights_risen(nightly_w: Floats, since: Bools, rise_w: float) -> int:
    return int((nightly_w[since] > rise_w / 3).sum())


def _stretch_ends(history: History, posterior: Posterior) -> list[list[Place]]:
    """Each loop's spans, then the longer stretches that bridge sensors which the last nights could not use."""
    unseen = ~np.any([night.seen for night in history.smoother.window[-int(WINDOW.nights_to_confirm) :]], axis=0)
    ends = []
    for loop, gaps in zip(posterior.observed.intact.field.loops, unseen, strict=True):
        count = len(loop.sensors)
        dead = runs(gaps[:count]) if gaps.any() else []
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
