"""The smoother, with the dates that go with it: when each standing change began, and what has been replaced."""

from collections import deque
from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.model.intact import SMALLEST_FAULT, IntactField
from heatloss.diagnosis.model.observation import Likelihood
from heatloss.diagnosis.model.state import Normal
from heatloss.diagnosis.model.terms import EXCESS
from heatloss.diagnosis.smoother.change_points import LOSSES, Change
from heatloss.diagnosis.smoother.window import Dated, Smoother
from heatloss.origin import Assumed
from tof.arrays import Floats

Place = tuple[int, int]  # a loop, and a span or sensor in it
BARE = {"bare": EXCESS["bare"]}


@dataclass(frozen=True)
class Constants:
    smallest_change_k: Assumed = 0.1  # of a sensor; less would not pass for a failed receiver at any night flow
    counted_sigmas: Assumed = 3.0  # for a step to count as tubes
    bare_share: Assumed = 0.3  # of a step; hydrogen follows the wind a little more than air does, but by less
    repair_reported_nights: Assumed = 30
    trend_nights: Assumed = 120


C = Constants()


@dataclass(frozen=True, order=True)
class Onset:
    """When a span's drop rose, and the loss that this would be if no sensor is to blame."""

    night: date
    size_w: float
    gradual: bool
    prior_times: float


@dataclass(frozen=True)
class Sudden:
    """The steps that stand clear of the noise, by loop and span. A gas counts as air."""

    gas_tubes: Floats
    bare_tubes: Floats


@dataclass(frozen=True)
class _Night:
    night: date
    steps_kw: Normal  # by loop
    tubes: Floats  # by span: all sudden failures so far, less the repairs


class History:
    def __init__(self, intact: IntactField) -> None:
        self._intact, self._smallest_kw = intact, SMALLEST_FAULT * intact.each_tube("air_w") / 1000
        self.smoother = Smoother(intact.lengths_m.shape[1], ~intact.header_is_compared)
        self.repairs: dict[Place, tuple[date, int]] = {}  # and the nights measured since
        self.argon_kw = np.zeros(intact.lengths_m.shape)  # what tubes that were filled with argon are expected to add
        self.new_sensors: dict[Place, date] = {}
        self.nights_seen = np.zeros(intact.lengths_m.shape, int)  # by sensor
        self.inlet_seen = np.zeros(len(intact.lengths_m), bool)
        self._winds: deque[float | None] = deque(maxlen=int(C.trend_nights))
        self._nights: deque[_Night] = deque(maxlen=int(C.trend_nights))
        self._loss_onsets: dict[Place, Onset] = {}
        self._sensor_onsets: dict[Place, date] = {}
        self._settled_tubes = np.zeros(intact.lengths_m.shape[1])

    def add(self, likelihood: Likelihood, recorded: dict[int, list[Change]]) -> None:
        if self.smoother.is_full:
            self._settle_dates()
        self.smoother.add(likelihood, recorded)
        self.nights_seen += likelihood.seen
        self._winds.append(likelihood.inferred_wind)
        self.inlet_seen |= likelihood.inlet_seen
        sudden = self.sudden()
        tubes = self._settled_tubes + (sudden.gas_tubes + sudden.bare_tubes).sum(axis=0)
        self._nights.append(_Night(likelihood.night, self._of_loop(self.smoother.layout.steps(EXCESS)), tubes))
        self.repairs = {
            place: (day, nights + bool(likelihood.seen[place[0]].any()))
            for place, (day, nights) in self.repairs.items()
            if nights < C.repair_reported_nights
        }

    @property
    def inferred_wind(self) -> float | None:
        """Its mean, if most nights had no tag. It has no true scale, so how a loss follows it then says nothing."""
        inferred = [wind for wind in self._winds if wind is not None]
        return float(np.mean(inferred)) if 2 * len(inferred) > len(self._winds) else None

    @property
    def tracked_d(self) -> int:
        return (self._nights[-1].night - self._nights[0].night).days

    def steps(self, terms: dict[str, float]) -> Normal:
        return self.smoother.tonight.along(self.smoother.layout.steps(terms))

    def sudden(self) -> Sudden:
        whole, bare = self.steps(EXCESS), self.steps(BARE)
        whole_kw = whole.mean - self.argon_kw * (whole.mean < 0)
        clear = np.abs(whole_kw) > np.maximum(self._smallest_kw, C.counted_sigmas * whole.sigma)
        in_wind = np.sign(whole_kw) * bare.mean > np.maximum(
            C.counted_sigmas * bare.sigma, C.bare_share * np.abs(whole_kw)
        )
        bare_tubes = clear * in_wind * np.round(1000 * whole_kw / self._intact.each_tube("bare_w"))
        gas_tubes = np.sign(whole_kw) * np.maximum(np.abs(1000 * whole_kw / self._intact.each_tube("air_w")), 1)
        return Sudden(clear * (bare_tubes == 0) * gas_tubes, bare_tubes)

    def tubes_since(self, day: date) -> tuple[int, Floats]:
        """Back to the oldest night from `day` on: how many days ago that was, and the sudden change by span since."""
        last = self._nights[-1]
        then = next((night for night in self._nights if night.night >= day), last)
        return (last.night - then.night).days, last.tubes - then.tubes

    def offset_rates_k_d(self) -> Normal:
        layout = self.smoother.layout
        return self.smoother.tonight.along(np.eye(layout.size)[layout.rate(layout.of["offset"])])

    def drifted_k(self) -> Floats:
        rate_k_d = self.offset_rates_k_d().mean
        drifted_k = np.zeros_like(rate_k_d)
        for place, onset in self.onsets()[1].items():
            drifted_k[place] = rate_k_d[place] * (self.smoother.window[-1].night - onset).days
        return drifted_k

    def trend_w_d(self) -> Normal:
        """Each loop's rate of change: its steady creep, and its steps over the nights that are kept."""
        layout, first, last = self.smoother.layout, self._nights[0].steps_kw, self._nights[-1].steps_kw
        rates = self._of_loop(np.eye(layout.size)[layout.rate(layout.of["gas"])] * EXCESS["gas"])
        sigma_kw_d = np.hypot(rates.sigma, np.hypot(first.sigma, last.sigma) / self.tracked_d)
        return Normal(1000 * (rates.mean + (last.mean - first.mean) / self.tracked_d), 1000 * sigma_kw_d)

    def _of_loop(self, by_span: Floats) -> Normal:
        """The sum from each loop's first sensor to its last."""
        whole = self.smoother.tonight.along((np.isfinite(self._intact.lengths_m[:, 1:]) @ by_span[1:])[:, None, :])
        return Normal(whole.mean[:, 0], whole.sigma[:, 0])

    def onsets(self) -> tuple[dict[Place, Onset], dict[Place, date]]:
        """When the standing change of each span and sensor began: the settled date, or else one in the window."""
        losses, sensors = dict(self._loss_onsets), dict(self._sensor_onsets)
        for loop, changes in self.smoother.changes.items():
            for dated in sorted(changes, key=lambda dated: -dated.size):
                self._date(loop, dated, losses, sensors)
        return losses, sensors

    def _date(self, loop: int, dated: Dated, losses: dict[Place, Onset], sensors: dict[Place, date]) -> None:
        place, kind, smallest_w = (loop, dated.change.place), dated.change.kind, 1000 * self._smallest_kw[loop, 0]
        if dated.recorded:
            return
        if kind in LOSSES and dated.size > 0:
            # The first change as large as a receiver dates the fault; failing that, the largest.
            earlier = losses.setdefault(
                place, onset := Onset(dated.night, 1000 * dated.size, kind == "growth", dated.prior_times)
            )
            if onset.size_w > smallest_w and (earlier.size_w < smallest_w or onset.night < earlier.night):
                losses[place] = onset
        elif kind == "drift":
            sensors.setdefault(place, dated.night)
        elif kind == "jump" and abs(dated.size) > C.smallest_change_k:
            sensors[place] = max(sensors.get(place, date.min), dated.night)
        elif kind == "recalibration":
            sensors.update({(loop, sensor): dated.night for sensor in range(self.smoother.layout.spans)})

    def _settle_dates(self) -> None:
        """Before the oldest night leaves the window, keep the dates of its changes and drop those that have lapsed."""
        smoother, layout, oldest = self.smoother, self.smoother.layout, self.smoother.window[0].night
        for loop, changes in smoother.changes.items():
            for dated in (dated for dated in changes if dated.night == oldest):
                self._date(loop, dated, self._loss_onsets, self._sensor_onsets)
        change, rate_kw_d = self.steps(EXCESS), smoother.tonight.mean[:, layout.rate(layout.of["gas"])]
        stands = change.mean + change.sigma > self._smallest_kw / 2
        self._loss_onsets = {
            place: onset
            for place, onset in self._loss_onsets.items()
            if stands[place] or (onset.gradual and rate_kw_d[place] > 0)
        }
        self._settle_repairs(change)
        for (loop, sensor), day in list(self.new_sensors.items()):
            if day < oldest and not any(dated.recorded for dated in smoother.changes.get(loop, [])):
                for term in ("offset", "gain"):
                    smoother.restart(loop, int(layout.of[term][sensor]))
                del self.new_sensors[loop, sensor]
                self._sensor_onsets.pop((loop, sensor), None)

    def _settle_repairs(self, change: Normal) -> None:
        """Once the repair of a pre-existing fault is certain, later changes count from the new level."""
        smoother, sudden = self.smoother, self.sudden()
        for loop, span in np.argwhere(change.mean + 2 * change.sigma < -self._smallest_kw / 2).tolist():
            if not any(d.change.kind in LOSSES and d.change.place == span for d in smoother.changes.get(loop, [])):
                self._settled_tubes[span] += sudden.gas_tubes[loop, span] + sudden.bare_tubes[loop, span]
                for term in ("gas", "bare"):
                    smoother.restart(loop, int(smoother.layout.of[term][span]))
