"""Keeps the dates that go with the history. The header is sensor 0 here, and `inlet-A` is span 0."""

from collections import deque
from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.memory.changes import LOSSES, Change
from heatloss.diagnosis.memory.history import OPEN_NIGHTS, Dated, History
from heatloss.diagnosis.model.evidence import Evidence
from heatloss.diagnosis.model.sound import SMALLEST_FAULT, SoundField
from heatloss.diagnosis.model.unknowns import Normal
from heatloss.diagnosis.old.states import SPAN_TERMS
from tof.arrays import Floats

Place = tuple[int, int]  # a loop, and a span or sensor in it
EXCESS = ("gas", "bare")
SMALLEST_CHANGE_K = 0.1  # of a sensor; less would not pass for a failed receiver at any night flow
COUNTED_SIGMAS, BARE_SIGMAS = 3.0, 4.5
SHELTERED = 0.8  # of its loss in the open, a bare tube shows about this much between the rows
BARE_SHARE = 0.3  # of a step; hydrogen follows the wind a little more than air does, but by less
REPAIR_REPORTED_NIGHTS = 30
TREND_NIGHTS = 120


@dataclass(frozen=True, order=True)
class Onset:
    """When a span's drop rose, and the loss that this would be if no sensor is to blame."""

    night: date
    size_w: float
    gradual: bool


@dataclass(frozen=True)
class Sudden:
    """The steps that stand clear of the noise, by loop and span."""

    tubes: Floats
    terms_kw: Floats  # (loops, spans, SPAN_TERMS)


@dataclass(frozen=True)
class _Night:
    day: int
    loop_kw: Normal
    tubes: Floats  # by span: all sudden failures so far, less the repairs


class Tracker:
    """The history, with when each standing change began and what has been replaced."""

    def __init__(self, sound: SoundField) -> None:
        loops, spans = sound.lengths_m.shape
        self._sound = sound
        self._smallest_kw = SMALLEST_FAULT * sound.air_filled_w / 1000
        self.history = History(loops, spans + 1)
        self.repairs: dict[Place, tuple[date, int]] = {}  # and the nights measured since
        self.new_sensors: dict[Place, date] = {}
        self.ever_seen = np.zeros((loops, spans + 1), bool)
        self._nights: deque[_Night] = deque(maxlen=TREND_NIGHTS)
        self._loss_onsets: dict[Place, Onset] = {}
        self._sensor_onsets: dict[Place, date] = {}
        self._was_faulty = np.zeros((loops, spans), bool)
        self._settled_tubes = np.zeros(spans)

    def add(self, evidence: Evidence, recorded: dict[int, list[Change]]) -> float:
        """As `History.add`."""
        self._settle_dates()
        underrated = self.history.add(evidence, recorded, self._was_faulty)
        self.ever_seen |= evidence.seen
        rows = self.history.unknowns.rows(*EXCESS)
        for found in (self.history.tonight.along(rows), self.steps(*EXCESS)):
            self._was_faulty |= found.mean - 2 * found.sigma > self._smallest_kw
        whole = self.history.tonight.along((np.isfinite(self._sound.lengths_m[:, 1:]) @ rows[1:])[:, None, :])
        tubes = self._settled_tubes + self.sudden().tubes.sum(axis=0)
        self._nights.append(_Night(evidence.night.toordinal(), Normal(whole.mean[:, 0], whole.sigma[:, 0]), tubes))
        self.repairs = {
            place: (day, nights + bool(evidence.seen[place[0]].any()))
            for place, (day, nights) in self.repairs.items()
            if nights < REPAIR_REPORTED_NIGHTS
        }
        return underrated

    @property
    def tracked_d(self) -> int:
        return self._nights[-1].day - self._nights[0].day

    def steps(self, *terms: str) -> Normal:
        return self.history.tonight.along(self.history.unknowns.steps(*terms))

    def sudden(self) -> Sudden:
        whole = self.steps(*EXCESS)
        clear = np.abs(whole.mean) > np.maximum(self._smallest_kw, COUNTED_SIGMAS * whole.sigma)
        terms_kw = np.stack([self.steps(term).mean for term in SPAN_TERMS], axis=2) * clear[..., None]
        bare = self.bare_tubes(whole, self.steps("bare"))
        gas = 1000 * whole.mean * clear / np.mean([self._sound.air_filled_w, self._sound.hydrogen_w])
        return Sudden(np.where(bare != 0, bare, np.sign(gas) * np.maximum(np.abs(gas), 1)), terms_kw)

    def bare_tubes(self, whole_kw: Normal, bare_kw: Normal) -> Floats:
        """How many glasses the steps come to, where they are certain and follow the wind; otherwise none."""
        tubes = np.round(1000 * whole_kw.mean / (SHELTERED * self._sound.bare_w))
        clear = [np.sign(tubes) * step.mean > BARE_SIGMAS * step.sigma for step in (whole_kw, bare_kw)]
        return np.asarray(tubes * (clear[0] & clear[1] & (np.abs(bare_kw.mean) > BARE_SHARE * np.abs(whole_kw.mean))))

    def tubes_since(self, days: int) -> tuple[int, Floats]:
        """Back to the oldest night within `days`: how long ago that was, and the sudden change by span since."""
        last = self._nights[-1]
        then = next(night for night in self._nights if last.day - night.day <= days)
        return last.day - then.day, last.tubes - then.tubes

    def offset_rates_k_d(self) -> Normal:
        unknowns = self.history.unknowns
        return self.history.tonight.along(np.eye(unknowns.size)[unknowns.rate(unknowns.of["offset"])])

    def drifted_k(self) -> Floats:
        rate_k_d = self.offset_rates_k_d().mean
        drifted_k = np.zeros_like(rate_k_d)
        for place, onset in self.sensor_onsets().items():
            drifted_k[place] = rate_k_d[place] * (self.history.open[-1].night - onset).days
        return drifted_k

    def trend_w_d(self) -> Normal:
        """Each loop's mean rate of change, steps included, from the kept night that gives the narrowest interval."""
        levels_kw = np.array([night.loop_kw.mean for night in self._nights])
        sigmas_kw = np.array([night.loop_kw.sigma for night in self._nights])
        elapsed_d = np.maximum([[self._nights[-1].day - night.day] for night in self._nights], 1e-9)
        sigmas_kw_d = np.hypot(sigmas_kw, sigmas_kw[-1]) / elapsed_d
        best = sigmas_kw_d.argmin(axis=0), np.arange(levels_kw.shape[1])
        return Normal(1000 * ((levels_kw[-1] - levels_kw) / elapsed_d)[best], 1000 * sigmas_kw_d[best])

    def loss_onsets(self) -> dict[Place, Onset]:
        return self._onsets()[0]

    def sensor_onsets(self) -> dict[Place, date]:
        return self._onsets()[1]

    def _onsets(self) -> tuple[dict[Place, Onset], dict[Place, date]]:
        """When the standing change of each span and sensor began: the settled date, or else the open night's."""
        losses, sensors = dict(self._loss_onsets), dict(self._sensor_onsets)
        for loop, changes in self.history.changes.items():
            for dated in sorted(changes, key=lambda dated: -dated.size):
                self._date(loop, dated, losses, sensors)
        return losses, sensors

    def _date(self, loop: int, dated: Dated, losses: dict[Place, Onset], sensors: dict[Place, date]) -> None:
        place = (loop, dated.change.place)
        if dated.recorded:
            return
        if dated.change.kind in LOSSES and dated.size > 0:
            # The first change as large as a receiver dates the fault; failing that, the largest.
            onset = Onset(dated.night, 1000 * dated.size, dated.change.kind == "growth")
            earlier = losses.setdefault(place, onset)
            if dated.size > self._smallest_kw and (
                earlier.size_w < 1000 * self._smallest_kw or onset.night < earlier.night
            ):
                losses[place] = onset
        elif dated.change.kind == "drift":
            sensors.setdefault(place, dated.night)
        elif dated.change.kind == "jump" and abs(dated.size) > SMALLEST_CHANGE_K:
            sensors[place] = max(sensors.get(place, date.min), dated.night)
        elif dated.change.kind == "recalibration":
            sensors.update({(loop, sensor): dated.night for sensor in range(1, self.history.unknowns.sensors)})

    def _settle_dates(self) -> None:
        """Before the oldest night is folded away, keep the dates of its changes and drop those that have lapsed."""
        history, unknowns = self.history, self.history.unknowns
        if len(history.open) < OPEN_NIGHTS:
            return
        for loop, changes in history.changes.items():
            for dated in (dated for dated in changes if dated.night == history.open[0].night):
                self._date(loop, dated, self._loss_onsets, self._sensor_onsets)
        change, rate_kw_d = self.steps(*EXCESS), history.tonight.mean[:, unknowns.rate(unknowns.of["gas"])]
        stands = change.mean + change.sigma > self._smallest_kw / 2
        self._loss_onsets = {
            place: onset
            for place, onset in self._loss_onsets.items()
            if stands[place] or (onset.gradual and rate_kw_d[place] > 0)
        }
        self._settle_repairs(change)
        for (loop, sensor), day in list(self.new_sensors.items()):
            if day < history.open[0].night and not any(d.recorded for d in history.changes.get(loop, [])):
                history.restart(loop, int(unknowns.of["offset"][sensor]))
                del self.new_sensors[loop, sensor]
                self._sensor_onsets.pop((loop, sensor), None)

    def _settle_repairs(self, change: Normal) -> None:
        """Once an old fault's repair is certain, later changes count from the new level."""
        history = self.history
        for loop, span in np.argwhere(change.mean + 2 * change.sigma < -self._smallest_kw).tolist():
            if not any(d.change.kind in LOSSES and d.change.place == span for d in history.changes.get(loop, [])):
                self._settled_tubes[span] += self.sudden().tubes[loop, span]
                for term in SPAN_TERMS:
                    history.restart(loop, int(history.unknowns.of[term][span]))
