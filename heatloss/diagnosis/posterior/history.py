"""The smoother, the mixture and the records, kept in step with each other from night to night."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.change_points import SMALLEST_CHANGE_K, Change, ChangeKind, Dated, replacement, sensor_changes
from heatloss.diagnosis.intact import IntactField
from heatloss.diagnosis.mixture.components import (
    HEADER_TERMS,
    SENSORS,
    SPANS,
    Observed,
    SpanClasses,
    Variables,
    likelihood_of,
    without_wind,
)
from heatloss.diagnosis.mixture.fit import Baselines, fit_baselines
from heatloss.diagnosis.observation import Likelihood
from heatloss.diagnosis.posterior import transitions
from heatloss.diagnosis.posterior.hypotheses import Hypotheses, Steps, weigh_steps
from heatloss.diagnosis.posterior.transitions import Repair, ResetPoints, Sighting, SpanTrack, Transitions
from heatloss.diagnosis.smoother import Smoother
from heatloss.diagnosis.state_space import EXCESS, REFERENCE_RATE_W_K, Gaussian, Normal, across
from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats, Ints
from tof.field import Header

LoopAndSensor = tuple[int, int]  # a loop, and a span or sensor in it


@dataclass(frozen=True)
class _HistoryConstants:
    usually_wet: Tuned = 2.0  # times a span's mean wetting: lagging is never drier than dry, so its baseline holds some
    argon_sigma: Assumed = 0.25  # of what a filled tube loses
    stem_shape: Assumed = 0.4  # of a pulled sensor's error: how much may not follow the oil's temperature as assumed
    surely_mended: Assumed = 0.95  # that a recorded repair left no failed tube, if none is known
    repair_reported_nights: Assumed = 30
    trend_nights: Assumed = 120


C = _HistoryConstants()


@dataclass(frozen=True)
class _Changed:
    """By all steps up to one night."""

    night: date
    loops_kw: Normal
    tubes: Floats  # by span, over the field


class SpanHistory:
    """`course` is how every single span stands after the last night."""

    def __init__(self, intact: IntactField) -> None:
        self.intact = intact
        self.classes = SpanClasses.of(intact.tubes)
        shape = intact.lengths_m.shape
        self.smoother = Smoother(shape[1], ~intact.header_is_compared)
        self.variables, self.anchors = (
            Variables(self.smoother.layout),
            ResetPoints.none(shape[0], shape[1], len(self.classes.failed)),
        )
        self.repairs: dict[LoopAndSensor, tuple[date, int]] = {}  # and the nights measured since
        self.renewed: dict[LoopAndSensor, date] = {}  # the night from which a sensor has started anew
        self.nights = 0
        self.nights_seen: Ints = np.zeros(shape, int)  # by span
        self.changed: deque[_Changed] = deque(maxlen=int(C.trend_nights))
        self.baselines: Baselines | None = None
        self.course: SpanTrack | None = None
        self.sensors_seen: Bools = np.zeros(shape, bool)
        self._wettings_kw: Floats = np.zeros(shape)  # summed over the nights
        self._steps = Steps.none(*shape), Steps.none(*shape)
        self._winds: deque[float | None] = deque(maxlen=int(C.trend_nights))
        self._recorded: dict[int, list[Change]] = defaultdict(list)
        self._ordered: set[int] = set()  # the loops whose place along a header the baselines knew
        self._is_outdated = False  # the baselines, by an anchor

    def record(self, record: Sighting | Repair, loop: int, spans: range) -> None:
        """A sighting of a failed tube must be of one span."""
        known = self.anchors
        where = np.zeros(self.nights_seen.shape, bool)
        where[loop, spans] = True
        self._anchor(where, record.day)
        if isinstance(record, Repair):
            self._recorded[loop] += [replacement(self.smoother.layout, span) for span in spans]
            self.repairs |= {(loop, span): (record.day, 0) for span in spans}
            known.argon_tubes[where] = record.argon_tubes / len(spans)
            known.counted_tubes[where] = record.still_failed / len(spans)
            known.all_mended[where] = 0 if record.still_failed else C.surely_mended
            # Tubes that only a camera has shown may lose nothing at night, so no fall need follow their repair.
            known.evidence[where & (known.seen_on > 0) & (known.rise.probability < 0.5)] = 0
            if not record.still_failed or len(spans) > 1:
                return
            record = Sighting(record.day, record.loop, record.span, 0, record.still_failed)
        receivers = self.intact.receivers[where].sum()
        for at in ((loop, span) for span in spans):
            prior = self.baselines.prior[at] if self.baselines else np.eye(len(self.classes.failed))[0]
            known.weigh(at, record.likelihood(receivers, self.classes), prior)
        known.counted_tubes[where] = record.failed
        known.seen_on[where] = record.day.toordinal()
        seen_share = min(record.seen / max(receivers, 1), 1) * (1 - transitions.CAMERA.miss_rate)
        known.seen_share[where] = np.maximum(known.seen_share[where], seen_share)

    def sensor_changed(self, loop: int, sensor: int, night: date) -> None:
        """It was replaced, calibrated or exchanged before this night, and starts anew."""
        for change in sensor_changes(self.smoother.layout, sensor, 0)[:-1]:
            self._recorded[loop].append(change)
            self.smoother.anchor(loop, change, night)
        self.renewed[loop, sensor] = night
        self._is_outdated = True

    def with_argon(self, state: Gaussian) -> Gaussian:
        """The smoother counts from a span whose filled tubes lose what they are expected to."""
        return Gaussian(state.mean + self._argon(state.mean.shape[1]), state.covariance)

    def add(self, likelihood: Likelihood) -> None:
        if settling := self.smoother.settling_on_others():
            where = np.zeros(self.nights_seen.shape, bool)
            where[tuple(np.transpose(settling))] = True
            self._anchor(where, None)
        self.anchors.age((likelihood.night - self.changed[-1].night).days if self.changed else 0)
        self.smoother.add(likelihood.less(self._argon(self.smoother.layout.observed)), dict(self._recorded))
        self._recorded.clear()
        seen = _spans_between(likelihood.inlet_seen, likelihood.seen)
        self._is_outdated |= bool((seen & (self.nights_seen == 0)).any() or (likelihood.seen > self.sensors_seen).any())
        self.nights = self.nights + 1
        self.nights_seen = self.nights_seen + seen
        self.sensors_seen = self.sensors_seen | likelihood.seen
        self._wettings_kw += np.nan_to_num(likelihood.wetting_kw)
        self._winds.append(likelihood.inferred_wind)
        self.repairs = {
            place: (day, nights + bool(likelihood.seen[place[0]].any()))
            for place, (day, nights) in self.repairs.items()
            if nights < C.repair_reported_nights
        }

    def take_records(self) -> bool:
        """After a night that added nothing. Returns whether there were any."""
        if due := self._is_outdated and bool(self.smoother.window):
            self.smoother.refit()
        return due

    def weigh(self, level_w: Callable[[], Floats], headers: list[Header], unmetered: bool) -> None:
        """`level_w` gives what the terms count from, and `headers` are those whose order is trusted."""
        ordered = {int(loop) for header in headers for loop in header.loops}
        last = self.baselines
        new_order = not ordered <= self._ordered
        if self._is_outdated or new_order or not last or last.is_due(self.nights):
            self.baselines = fit_baselines(self._observed(level_w(), headers, unmetered), last, self.nights, new_order)
            self._ordered = ordered
            self._is_outdated = False
        self._steps = weigh_steps(self.smoother.open, self.intact.tubes, self._leeway_kw())
        self.course = course = self.course_of(self._single_spans)
        of_loop = np.isfinite(self.intact.lengths_m) & (np.arange(self.nights_seen.shape[1]) > 0)
        loops_kw = ((course.changed_kw.mean + self.anchors.changed_kw) * of_loop).sum(axis=1)
        sigma_kw = np.sqrt((course.changed_kw.sigma**2 * of_loop).sum(axis=1))
        if self.changed and self.changed[-1].night == self.smoother.window[-1].night:
            self.changed.pop()
        tubes = (course.changed_tubes + self.anchors.changed_tubes).round().sum(axis=0)
        self.changed.append(_Changed(self.smoother.window[-1].night, Normal(loops_kw, sigma_kw), tubes))

    def course_of(self, stretches: Floats) -> SpanTrack:
        assert self.baselines
        chain = self._chain(stretches)
        return chain.through(chain.from_baselines(self.baselines), *self._steps)

    def ways_at_anchors(self) -> Hypotheses:
        assert self.baselines
        return self._chain(self._single_spans).from_baselines(self.baselines)

    @property
    def inferred_wind(self) -> float | None:
        """Its mean, if most nights had no tag. It has no true scale, so how a loss follows it then says nothing."""
        inferred = [wind for wind in self._winds if wind is not None]
        return float(np.mean(inferred)) if 2 * len(inferred) > len(self._winds) else None

    def steps(self, terms: dict[str, float]) -> Normal:
        """Their sum since the anchor, as the smoother has it."""
        return self.smoother.tonight.along(self.smoother.layout.steps(terms))

    def rates(self, term: str) -> Normal:
        """A day."""
        layout = self.smoother.layout
        return self.smoother.tonight.along(np.eye(layout.size)[layout.rate(layout.of[term])])

    def changes(self, kind: ChangeKind) -> dict[LoopAndSensor, list[Dated]]:
        """Oldest first, without those that people have recorded."""
        found = defaultdict[LoopAndSensor, list[Dated]](list)
        smoother = self.smoother
        for loop in smoother.settled.keys() | smoother.recent.keys():
            for dated in (*smoother.settled.get(loop, {}).values(), *smoother.recent.get(loop, ())):
                if dated.owner[0] == kind and not dated.recorded and not smoother.is_anchored(loop, dated):
                    found[loop, dated.change.place].append(dated)
        return {place: sorted(changes, key=lambda dated: dated.night) for place, changes in found.items()}

    def sensor_onsets(self) -> dict[LoopAndSensor, date]:
        """When each sensor last jumped, or else began to drift."""
        onsets = {place: drifts[0].night for place, drifts in self.changes("drift").items()}
        for place, jumps in (*self.changes("jump").items(), *self.changes("damage").items()):
            for jump in (jump for jump in jumps if abs(jump.size) > SMALLEST_CHANGE_K):
                onsets[place] = max(jump.night, onsets.get(place, date.min))
        for (loop, _), rounds in self.changes("recalibration").items():
            onsets |= {(loop, sensor): rounds[-1].night for sensor in range(self.smoother.layout.spans)}
        return onsets

    def drifted_k(self) -> Floats:
        rate_k_d = self.rates("offset").mean
        drifted_k = np.zeros_like(rate_k_d)
        for place, drifts in self.changes("drift").items():
            drifted_k[place] = rate_k_d[place] * (self.smoother.window[-1].night - drifts[0].night).days
        return drifted_k

    def tubes_since(self, day: date) -> tuple[int, Floats]:
        """Back to the oldest night from `day` on: how many days ago that was, and the sudden change by span since."""
        last = self.changed[-1]
        then = next((night for night in self.changed if night.night >= day), last)
        return (last.night - then.night).days, last.tubes - then.tubes

    @property
    def _single_spans(self) -> Floats:
        loops, spans = self.nights_seen.shape
        return np.tile(np.eye(spans), (loops, 1, 1))

    def _chain(self, stretches: Floats) -> Transitions:
        today = self.smoother.window[-1].night.toordinal()
        return Transitions(self.intact, self.classes, self.anchors, C.argon_sigma * self._argon_kw(), stretches, today)

    def _argon_kw(self) -> Floats:
        return self.anchors.argon_tubes * self.intact.each_tube("argon_w") / 1000

    def _argon(self, variables: int) -> Floats:
        return self._argon_kw() / EXCESS["gas"] @ np.eye(variables)[self.smoother.layout.of["gas"]]

    def _header_k(self) -> Floats:
        """By loop: the whole drop from the header's middle to its first own sensor, at reference conditions."""
        state = self.smoother.tonight.mean
        variables = self.variables
        baselines = state[:, variables.state.baseline(variables.in_state)]
        inlet_kw = (baselines @ variables.loss_kw.T)[self.intact.from_header]
        drop_k = baselines @ variables.sums(dict.fromkeys(HEADER_TERMS, 1.0))[0] + 1000 * inlet_kw / REFERENCE_RATE_W_K
        return np.asarray(drop_k - self.intact.field.subfield_medians(drop_k)[self.intact.field.subfield_index])

    def _leeway_kw(self) -> Floats:
        """(loops, spans): what argon, and sensors out of their wells, may add beyond the shapes that are assumed."""
        stem_k = self.steps({"stem": 1.0})
        pulled_k = np.maximum(np.abs(stem_k.mean) - 3 * stem_k.sigma, 0)
        of_stems_kw = C.stem_shape * pulled_k @ np.abs(across(pulled_k.shape[1]).T) * REFERENCE_RATE_W_K / 1000
        return np.asarray(np.hypot(C.argon_sigma * self._argon_kw(), of_stems_kw))

    def _anchor(self, spans: Bools, day: date | None) -> None:
        """On that day, or else where the window begins."""
        steps = self._steps if day else self._steps[:1]
        known = self.anchors
        self._is_outdated = True
        if self.baselines and any(one.night[spans].any() for one in steps):
            chain = self._chain(self._single_spans)
            prior = self.baselines.prior
            shown, course = (chain.through(ways, *steps) for ways in (chain.from_prior(prior), self.ways_at_anchors()))
            known.set_probability(spans, shown.ways.weight, prior)
            known.rise = known.rise.replaced(spans & (course.rise.probability != known.rise.probability), course.rise)
            known.leeway_kw2[spans] += course.harmless_kw2[spans]
            known.changed_tubes[spans] += course.changed_tubes[spans]
            known.changed_kw[spans] += course.changed_kw.mean[spans]
            known.counted_tubes[spans] = (known.counted_tubes * course.kept + course.new_tubes)[spans]
            known.all_mended[spans] = transitions.RESET_POINT.usually_mended
            for one in steps:
                one.forget(spans)
        for loop, span in np.argwhere(spans).tolist():
            self.smoother.anchor(loop, replacement(self.smoother.layout, span), day or date.min)

    def _observed(self, level_w: Floats, headers: list[Header], unmetered: bool) -> Observed:
        seen = np.zeros((len(self.nights_seen), 2 * self.nights_seen.shape[1]), bool)
        seen[:, SPANS], seen[:, SENSORS] = self.nights_seen > 0, self.sensors_seen
        seen[self.intact.field.from_header, 1] = False
        likelihood = likelihood_of(self.variables, self.smoother.tonight)
        if (wind := self.inferred_wind) is not None:
            likelihood = without_wind(self.variables, likelihood, wind)
        leeway_kw2 = self.anchors.leeway_kw2 + self._leeway_kw() ** 2
        leeway_kw2 += (C.usually_wet * self._wettings_kw / np.maximum(self.nights_seen, 1)) ** 2
        known = self.drifted_k(), self._header_k(), leeway_kw2, self.anchors.evidence
        return Observed(self.intact, self.variables, likelihood, level_w / 1000, *known, seen, headers, unmetered)


def _spans_between(inlet: Bools, sensors: Bools) -> Bools:
    """A span is seen if a sensor before it, or the header, and one after it are."""
    before = np.logical_or.accumulate(np.column_stack([inlet, sensors[:, :-1]]), axis=1)
    return np.asarray(before & np.logical_or.accumulate(sensors[:, ::-1], axis=1)[:, ::-1])
