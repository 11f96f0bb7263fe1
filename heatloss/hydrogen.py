"""Hydrogen, from the hours out of focus: in each span, and in the field as a whole."""

from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, fields
from datetime import date, timedelta

import numpy as np
from scipy.special import expit, logit, ndtr

from heatloss.diagnosis.conditions import Conditions, conditions_of
from heatloss.diagnosis.intact import REFERENCE, IntactField, excess_w
from heatloss.diagnosis.mixture.components import SPAN_TERMS
from heatloss.diagnosis.posterior.history import SpanHistory
from heatloss.diagnosis.posterior.spans import HotSpan
from heatloss.diagnosis.state_space import Normal, design_matrix
from heatloss.night import hot_hours
from heatloss.night.balance import weather_or_reference
from heatloss.night.hot_hours import HotBalance
from heatloss.night.measurement import Measurement
from heatloss.origin import Assumed, Tuned
from heatloss.pricing import Operation
from heatloss.receiver import Annulus
from heatloss.results import HotDay, HotPlace, HydrogenState, LoopFinding, Reason
from tof.arrays import Z95, Floats, mean, median

# Each span's excess loss with the oil at 350 °C, and how much of it is hydrogen.
#
# The observation equation is the nights': the same terms, at the day's temperature and flow. The sensors' errors and
# the faults that the nights have learnt are taken out, and what is left is hydrogen, less the sun that reached
# the tubes.

HOT_C = 350.0


@dataclass(frozen=True)
class _HotSpanConstants:
    absorbed: Assumed = 0.85  # of the sun that falls straight on a tube, through its glass
    usual_dni_w_m2: Assumed = 700.0  # without a tag
    baseline_sigma: Assumed = 0.12  # of an intact span's loss by day: the receiver model, and light that mirrors spill
    day_sigma: Tuned = 0.05  # likewise, from day to day
    flow_sigma: Assumed = 0.03
    sunlit_sigmas: Assumed = 2.5  # a day that loses this much less than the span's others had sunlight in it
    getter_k: Assumed = 0.005  # a getter gives off more as it warms: this share of the loss, for each kelvin
    getter_sigma_k: Assumed = 0.006
    release_sigma: Assumed = 0.08
    typical_hydrogen_w: Assumed = 15_000.0  # in a span that has any
    flag_sigmas: Tuned = 3.5
    least_tubes: Assumed = 4.0  # with hydrogen; fewer could be air, whose loss by day is not known better
    most_hydrogen: Assumed = 1.6  # times what all tubes of a span would lose with it; more is a wrong sensor
    at_threshold: Assumed = 0.99  # the probability of hydrogen at the least size that those two constants allow
    steepness: Assumed = 20.0  # of its log odds, with the size over that least one
    by_one_day: Assumed = 0.955  # at most, as a focus tag may be wrong for a day


HOT_SPAN = _HotSpanConstants()


@dataclass(frozen=True)
class HotLosses:
    """In W at 350 °C. The arrays are (loops, spans), but for `by_day_w`, which has the days between those."""

    spans: list[dict[int, HotSpan]]
    model_w: Floats
    intact_w: Floats
    by_day_w: Floats  # the excess
    days: list[date]


def _hot_losses(dates: list[date], days: HotBalance, history: SpanHistory) -> HotLosses:
    """Each array of `days` is (loops, days, spans)."""
    assert history.baselines
    assert history.course
    intact = history.intact
    now = _day_conditions(intact, days)
    hot = _hot_conditions(intact)
    known_k, sigma_k = _known_drop_k(now, history)
    baseline = (1000 * history.baselines.floor_kw / intact.model_w)[:, None]
    intact_w = baseline * now.model_w_m * intact.lengths_m[:, None]
    sun_w = (
        HOT_SPAN.absorbed * np.nan_to_num(days.dni_w_m2, nan=HOT_SPAN.usual_dni_w_m2) * _tube_area_m2(intact)[:, None]
    )
    to_hot = hot.shapes.gas / now.shapes.gas
    unexplained_w: Floats = ((days.drop_k - known_k) * now.rate_w_k + sun_w - intact_w) * to_hot

    day_sigma_w = np.hypot(HOT_SPAN.day_sigma * intact_w, HOT_SPAN.flow_sigma * days.drop_k * now.rate_w_k)
    unexplained_w = _without_sunlit(unexplained_w, day_sigma_w)
    count = np.isfinite(unexplained_w).sum(axis=1)
    mean_w = mean(unexplained_w, axis=1)
    usual_w = mean(intact_w, axis=1)
    sigma_w = np.hypot(mean(sigma_k * now.rate_w_k, axis=1), mean(day_sigma_w, axis=1) / np.sqrt(np.maximum(count, 1)))
    mean_w[mean_w > HOT_SPAN.most_hydrogen * intact.receivers * _by_tube(intact, "hydrogen")] = np.nan
    shift = _baseline_shift(mean_w / usual_w, sigma_w / usual_w, HOT_SPAN.typical_hydrogen_w / usual_w)
    hydrogen_w = mean_w - shift.mean * usual_w
    sigma_w = np.hypot(sigma_w, shift.sigma * usual_w)

    by_night_w, night_sigma_w = _fault_w(hot, history)
    apart_k = HOT_C - mean(np.where(np.isfinite(unexplained_w), now.fluid_c, np.nan), axis=1)
    released = np.where(hydrogen_w > 0, np.exp(HOT_SPAN.getter_k * apart_k), 1)
    hydrogen_w = hydrogen_w * released
    sigma_w = sigma_w * released
    u95_w = Z95 * np.hypot(
        np.hypot(sigma_w, night_sigma_w),
        hydrogen_w * np.hypot(HOT_SPAN.release_sigma, HOT_SPAN.getter_sigma_k * apart_k),
    )
    tube_w = _by_tube(intact, "hydrogen")
    least_w = np.maximum(HOT_SPAN.flag_sigmas * sigma_w, np.maximum(HOT_SPAN.least_tubes * tube_w, by_night_w / 2))
    probability = expit(logit(HOT_SPAN.at_threshold) + HOT_SPAN.steepness * (hydrogen_w / least_w - 1))
    large_once = (count == 1) & (probability > HOT_SPAN.by_one_day)
    probability[large_once] = HOT_SPAN.by_one_day
    at_reference_w = hydrogen_w * intact.each_tube("hydrogen_w") / tube_w
    spans: list[dict[int, HotSpan]] = [{} for _ in intact.field.loops]
    for loop, span in np.argwhere(np.isfinite(u95_w) & (hydrogen_w > -HOT_SPAN.flag_sigmas * sigma_w)).tolist():
        at = (loop, span)
        whole_w, u95, own_w, cooled_w = (
            float(w[at]) for w in (hydrogen_w + by_night_w, u95_w, hydrogen_w, at_reference_w)
        )
        spans[loop][span] = HotSpan(whole_w, u95, own_w, float(probability[at]), cooled_w, bool(large_once[at]))
    model_w = hot.model_w_m[:, 0] * intact.lengths_m
    by_day_w = unexplained_w + (by_night_w - shift.mean * usual_w)[:, None]
    return HotLosses(spans, model_w, (baseline[:, 0] + shift.mean) * model_w, by_day_w, dates)


def _day_conditions(intact: IntactField, days: HotBalance) -> Conditions:
    air_c, wind_m_s = weather_or_reference(mean(days.ambient_c, axis=2), mean(days.wind_m_s, axis=2))
    return conditions_of(intact, days.fluid_c, np.zeros_like(days.fluid_c), days.flow_kg_s, air_c, wind_m_s)


def _hot_conditions(intact: IntactField) -> Conditions:
    ones = np.ones((len(intact.lengths_m), 1, intact.lengths_m.shape[1]))
    return conditions_of(
        intact, HOT_C * ones, 0 * ones, ones, *weather_or_reference(*np.full((2, len(ones), 1), np.nan))
    )


def _known_drop_k(now: Conditions, history: SpanHistory) -> tuple[Floats, Floats]:
    """What the nights' terms add to each drop, and its standard deviation: their baselines, steps and transmitters."""
    assert history.baselines
    layout = history.smoother.layout
    design = design_matrix(now)
    design = design.reshape(len(design), -1, layout.observed)
    design[..., layout.of["coating"]] = 0  # by night it cannot be told from a getter that is still warm
    rest = np.zeros((layout.observed, layout.size))
    rest[: layout.sudden] = (np.eye(layout.size) - np.eye(layout.size)[layout.baseline(np.arange(layout.size))])[
        : layout.sudden
    ]
    rest[layout.of["transmitter"]] = np.eye(layout.size)[layout.of["transmitter"]]
    old = history.baselines.own.along(design[..., history.variables.in_state])
    new = history.with_argon(history.smoother.tonight).along(design @ rest)
    return (old.mean + new.mean).reshape(now.fluid_c.shape), np.hypot(old.sigma, new.sigma).reshape(now.fluid_c.shape)


def _fault_w(hot: Conditions, history: SpanHistory) -> tuple[Floats, Floats]:
    """What the faults that the nights show would lose at 350 °C, and how far that carrying may err."""
    assert history.baselines
    own = history.baselines.own
    sums = history.variables.sums
    parts_kw = {term: own.mean @ sums({term: 1.0}).T + history.steps({term: 1.0}).mean for term in SPAN_TERMS[:2]}
    fault_w = 1000 * sum(kw * getattr(hot.shapes, term)[:, 0] for term, kw in parts_kw.items())
    return np.asarray(fault_w), np.asarray(0.1 * np.abs(fault_w))


def _without_sunlit(unexplained_w: Floats, sigma_w: Floats) -> Floats:
    """Sunlight only ever lowers a loss. So a day counts only if it is not far below the span's upper days."""
    upper_w = median(np.where(unexplained_w >= median(unexplained_w, axis=1)[:, None], unexplained_w, np.nan), axis=1)
    allowed_w = 2 * HOT_SPAN.sunlit_sigmas * sigma_w + 0.3 * np.abs(upper_w)[:, None]
    return np.where(unexplained_w > upper_w[:, None] - allowed_w, unexplained_w, np.nan)


def _baseline_shift(share: Floats, sigma: Floats, hydrogen: Floats) -> Normal:
    """Where spans without hydrogen lie, as a share of the intact loss: between the receiver model and the lowest spans.

    A span has no hydrogen, or an amount with an exponential prior. Any share of the spans may have some.
    """
    known = np.isfinite(share) & np.isfinite(sigma)
    shifts = np.linspace(-3, 3, 61) * HOT_SPAN.baseline_sigma
    clean = np.array([0.02, 0.1, 0.3, 0.6, 0.9, 0.99])[:, None, None]
    above = share[known] - shifts[:, None]
    sigma = sigma[known]
    hydrogen = hydrogen[known]
    without = np.exp(-0.5 * (above / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    with_some = (
        np.exp(np.minimum((sigma / hydrogen) ** 2 / 2 - above / hydrogen, 50))
        * ndtr(above / sigma - sigma / hydrogen)
        / hydrogen
    )
    log_weight = (
        np.log(clean * without + (1 - clean) * with_some + 0.005).sum(axis=2)
        - 0.5 * (shifts / HOT_SPAN.baseline_sigma) ** 2
    )
    weight = np.exp(log_weight - log_weight.max()).sum(axis=0)
    shift = np.average(shifts, weights=weight)
    return Normal(
        np.asarray(shift),
        np.sqrt(np.average((shifts - shift) ** 2, weights=weight) + (HOT_SPAN.baseline_sigma / 4) ** 2),
    )


def _tube_area_m2(intact: IntactField) -> Floats:
    return np.asarray(intact.receivers * [[make.tube.absorber_outer_m * make.tube.length_m] for make in intact.tubes])


def _by_tube(intact: IntactField, annulus: Annulus) -> Floats:
    """One failed tube's excess at 350 °C, (loops, 1)."""
    each = {make: float(excess_w(make.tube, annulus, HOT_C, REFERENCE)) for make in set(intact.tubes)}
    return np.array([[each[make]] for make in intact.tubes])


# Keeps the recent days' hot hours, and says what they show of the field as a whole, or how to get some.


@dataclass(frozen=True)
class _HotLogConstants:
    kept_days: Assumed = 60  # with hot hours
    oldest_d: Assumed = 365
    test_days: Assumed = 2
    test_minutes: Assumed = 40
    collected_w_m: Assumed = 2700.0  # into the oil, for a trough 5.8 m wide on a clear day


HOT_LOG = _HotLogConstants()


class HotLog:
    def __init__(self, intact: IntactField) -> None:
        self._intact = intact
        self._days: deque[tuple[date, HotBalance]] = deque(maxlen=int(HOT_LOG.kept_days))

    def add(self, night: date, measured: Measurement) -> None:
        """Its hot hours are of the day before. A sensor that the night could not use is not believed by day either."""
        if measured.hot and np.isfinite(measured.hot.drop_k).any():
            balance = deepcopy(measured.hot)
            used = np.asarray(np.isfinite(measured.balance.parcel_c).any(axis=1))
            balance.drop_k[:, 1:][~(used[:, 1:] & used[:, :-1])] = np.nan
            self._days.append((night - timedelta(1), balance))
        while self._days and (night - self._days[0][0]).days > HOT_LOG.oldest_d:
            self._days.popleft()

    def forget(self, loop: int, spans: range, before: date = date.max) -> None:
        """Their tubes or sensors have changed."""
        for _, balance in (one for one in self._days if one[0] < before):
            balance.drop_k[loop, spans.start : spans.stop] = np.nan

    def losses(self, history: SpanHistory) -> HotLosses | None:
        if not self._days:
            return None
        days = HotBalance(
            *(np.stack([getattr(day, part.name) for _, day in self._days], axis=1) for part in fields(HotBalance))
        )
        dates = np.array([day for day, _ in self._days])
        for (loop, sensor), onset in history.sensor_onsets().items():  # the nights know it only as it is since then
            days.drop_k[loop, dates < onset, sensor : sensor + 2] = np.nan
        found = _hot_losses(dates.tolist(), days, history)
        return found if any(found.spans) else None

    def limits(self, hot: HotLosses | None, operation: Operation) -> Iterator[Reason]:
        field = self._intact.field
        if not field.fluid.is_oil:
            return
        due = [
            (at, span)
            for at, loop in enumerate(field.loops)
            for span in range(1, len(loop.sensors))
            if operation.fluid_c(loop, span - 1, span)
            > operation.outlet_c - 0.45 * (operation.outlet_c - operation.inlet_c)
        ]
        if hot:
            if unseen := sum(span not in hot.spans[at] for at, span in due):
                yield Reason("hydrogen_partly_seen", {"count": unseen, "spans": len(due)})
            return
        yield Reason("hydrogen_hidden")
        if not (loops := [loop for loop in field.loops if loop.collectors_m and not loop.sensors[0].in_header]):
            return
        if operation.outlet_c < hot_hours.C.least_fluid_c:
            return
        if not any(loop.focus_tags for loop in loops):
            yield Reason("hydrogen_needs_tags")
        if not field.meters:
            yield Reason("hydrogen_needs_meter")
        last = len(loops[0].collectors_m)
        metres = sum(end - start for loop in loops for start, end in loop.collectors_m[len(loop.collectors_m) // 2 :])
        electricity_mwh = (
            metres
            * HOT_LOG.collected_w_m
            * HOT_LOG.test_days
            * HOT_LOG.test_minutes
            / 60
            * operation.electric_efficiency
            / 1e6
        )
        test = {"days": HOT_LOG.test_days, "minutes": HOT_LOG.test_minutes, "first": last // 2 + 1, "last": last}
        yield Reason("hydrogen_test", {**test, "electricity": electricity_mwh})

    def state(self, found: HotLosses, ranking: tuple[LoopFinding, ...]) -> HydrogenState:
        excess_w = np.full(found.model_w.shape, np.nan)
        flagged = np.zeros(found.model_w.shape, bool)
        named = {
            (row.loop, one.span)
            for row in ranking
            for one in row.spans
            if one.verdict == "vacuum_loss" and one.kind == "hydrogen"
        }
        for at, (loop, spans) in enumerate(zip(self._intact.field.loops, found.spans, strict=True)):
            for span, one in spans.items():
                excess_w[at, span] = one.excess_w
                flagged[at, span] = (loop.name, loop.span_name(span - 1, span)) in named
        seen = np.isfinite(excess_w)
        longest = max(self._intact.field.loops, key=lambda loop: len(loop.sensors))
        loss_w = found.intact_w + excess_w
        model_w = np.where(seen, found.model_w, np.nan)
        along = tuple(
            HotPlace(
                longest.span_name(at - 1, at),
                int(seen[:, at].sum()),
                int(flagged[:, at].sum()),
                round(float(mean(loss_w[:, at]))),
                round(float(mean(model_w[:, at]))),
            )
            for at in np.flatnonzero(seen.any(axis=0)).tolist()
        )
        ratios = (
            ((found.by_day_w + found.intact_w[:, None]) / model_w[:, None]).swapaxes(0, 1).reshape(len(found.days), -1)
        )
        days = tuple(
            HotDay(day, int(np.isfinite(ratio).sum()), round(float(mean(ratio)), 2))
            for day, ratio in zip(found.days, ratios, strict=True)
            if np.isfinite(ratio).any()
        )
        ratio = round(float(np.nansum(loss_w) / np.nansum(model_w)), 2)
        hydrogen_w = sum(one.hydrogen_w for spans in found.spans for one in spans.values())
        reason = Reason("hydrogen_in_field", {"flagged": int(flagged.sum()), "spans": int(seen.sum()), "ratio": ratio})
        return HydrogenState(
            int(seen.sum()), int(flagged.sum()), max(round(hydrogen_w), 0), ratio, along, days, "", (reason,)
        )
