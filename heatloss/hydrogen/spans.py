"""Each span's excess loss with the oil at 350 °C, and how much of it is hydrogen.

The observation equation is the nights': the same terms, at the day's temperature and flow. The sensors' errors and
the faults that the nights have learnt are taken out, and what is left is hydrogen, less the sun that reached the tubes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from heatloss.diagnosis.findings.kinds import HotSpan
from heatloss.diagnosis.mixture.likelihood import SPAN_TERMS
from heatloss.diagnosis.model.conditions import Conditions, conditions_of
from heatloss.diagnosis.model.intact import REFERENCE, IntactField, excess_w
from heatloss.diagnosis.model.state import Normal
from heatloss.diagnosis.model.terms import design_matrix
from heatloss.diagnosis.posterior.history import History
from heatloss.night.balance import weather_or_reference
from heatloss.night.hot_hours import HotBalance
from heatloss.origin import Assumed, Tuned
from heatloss.receiver.model import Annulus
from tof.arrays import Z95, Floats, mean, median

HOT_C = 350.0


@dataclass(frozen=True)
class Constants:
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
    fewest_days: Assumed = 2
    by_night: Assumed = 0.9  # a fault this probable by the nights stands in for one of those days


C = Constants()


@dataclass(frozen=True)
class HotLosses:
    """In W at 350 °C. The arrays are (loops, spans), but for `by_day_w`, which has the days between those."""

    spans: list[dict[int, HotSpan]]
    model_w: Floats
    intact_w: Floats
    by_day_w: Floats  # the excess


def hot_losses(days: HotBalance, history: History) -> HotLosses:
    """Each array of `days` is (loops, days, spans)."""
    assert history.baselines
    assert history.course
    intact = history.intact
    now, hot = _day_conditions(intact, days), _hot_conditions(intact)
    known_k, sigma_k = _known_drop_k(now, history)
    baseline = (1000 * history.baselines.floor_kw / intact.model_w)[:, None]
    intact_w = baseline * now.model_w_m * intact.lengths_m[:, None]
    sun_w = C.absorbed * np.nan_to_num(days.dni_w_m2, nan=C.usual_dni_w_m2) * _tube_area_m2(intact)[:, None]
    to_hot = hot.shapes.gas / now.shapes.gas
    unexplained_w: Floats = ((days.drop_k - known_k) * now.rate_w_k + sun_w - intact_w) * to_hot

    day_sigma_w = np.hypot(C.day_sigma * intact_w, C.flow_sigma * days.drop_k * now.rate_w_k)
    unexplained_w = _without_sunlit(unexplained_w, day_sigma_w)
    count = np.isfinite(unexplained_w).sum(axis=1)
    mean_w, usual_w = mean(unexplained_w, axis=1), mean(intact_w, axis=1)
    sigma_w = np.hypot(mean(sigma_k * now.rate_w_k, axis=1), mean(day_sigma_w, axis=1) / np.sqrt(np.maximum(count, 1)))
    mean_w[mean_w > C.most_hydrogen * intact.receivers * _by_tube(intact, "hydrogen")] = np.nan
    shift = _baseline_shift(mean_w / usual_w, sigma_w / usual_w, C.typical_hydrogen_w / usual_w)
    hydrogen_w, sigma_w = mean_w - shift.mean * usual_w, np.hypot(sigma_w, shift.sigma * usual_w)

    by_night_w, night_sigma_w = _fault_w(hot, history)
    apart_k = HOT_C - mean(np.where(np.isfinite(unexplained_w), now.fluid_c, np.nan), axis=1)
    released = np.where(hydrogen_w > 0, np.exp(C.getter_k * apart_k), 1)
    hydrogen_w, sigma_w = hydrogen_w * released, sigma_w * released
    u95_w = Z95 * np.hypot(
        np.hypot(sigma_w, night_sigma_w), hydrogen_w * np.hypot(C.release_sigma, C.getter_sigma_k * apart_k)
    )
    tube_w = _by_tube(intact, "hydrogen")
    large = hydrogen_w > np.maximum(C.flag_sigmas * sigma_w, np.maximum(C.least_tubes * tube_w, by_night_w / 2))
    flagged = large & (count + (1 - history.course.ways.weight[..., 0] > C.by_night) >= C.fewest_days)
    at_reference_w = hydrogen_w * intact.each_tube("hydrogen_w") / tube_w
    spans: list[dict[int, HotSpan]] = [{} for _ in intact.field.loops]
    for loop, span in np.argwhere(np.isfinite(u95_w) & (hydrogen_w > -C.flag_sigmas * sigma_w)).tolist():
        at = (loop, span)
        whole_w, u95, own_w, cooled_w = (
            float(w[at]) for w in (hydrogen_w + by_night_w, u95_w, hydrogen_w, at_reference_w)
        )
        once = bool(count[at] < C.fewest_days)
        spans[loop][span] = HotSpan(whole_w, u95, own_w, bool(large[at]), bool(flagged[at]), cooled_w, once)
    model_w = hot.model_w_m[:, 0] * intact.lengths_m
    by_day_w = unexplained_w + (by_night_w - shift.mean * usual_w)[:, None]
    return HotLosses(spans, model_w, (baseline[:, 0] + shift.mean) * model_w, by_day_w)


def _day_conditions(intact: IntactField, days: HotBalance) -> Conditions:
    air_c, wind_m_s = weather_or_reference(mean(days.ambient_c, axis=2), mean(days.wind_m_s, axis=2))
    return conditions_of(intact, days.fluid_c, np.zeros_like(days.fluid_c), days.flow_kg_s, air_c, wind_m_s)


def _hot_conditions(intact: IntactField) -> Conditions:
    ones = np.ones((len(intact.lengths_m), 1, intact.lengths_m.shape[1]))
    return conditions_of(
        intact, HOT_C * ones, 0 * ones, ones, *weather_or_reference(*np.full((2, len(ones), 1), np.nan))
    )


def _known_drop_k(now: Conditions, history: History) -> tuple[Floats, Floats]:
    """What the nights' terms add to each drop, and its standard deviation: their baselines, steps and transmitters."""
    assert history.baselines
    layout, design = history.smoother.layout, design_matrix(now)
    design = design.reshape(len(design), -1, layout.observed)
    design[..., layout.of["coating"]] = 0  # by night it cannot be told from a getter that is still warm
    rest = np.zeros((layout.observed, layout.size))
    rest[: layout.sudden] = (np.eye(layout.size) - np.eye(layout.size)[layout.baseline(np.arange(layout.size))])[
        : layout.sudden
    ]
    rest[layout.of["transmitter"]] = np.eye(layout.size)[layout.of["transmitter"]]
    old, new = (
        history.baselines.own.along(design[..., history.variables.in_state]),
        history.with_argon(history.smoother.tonight).along(design @ rest),
    )
    return (old.mean + new.mean).reshape(now.fluid_c.shape), np.hypot(old.sigma, new.sigma).reshape(now.fluid_c.shape)


def _fault_w(hot: Conditions, history: History) -> tuple[Floats, Floats]:
    """What the faults that the nights show would lose at 350 °C, and how far that carrying may err."""
    assert history.baselines
    own, sums = history.baselines.own, history.variables.sums
    parts_kw = {term: own.mean @ sums({term: 1.0}).T + history.steps({term: 1.0}).mean for term in SPAN_TERMS[:2]}
    fault_w = 1000 * sum(kw * getattr(hot.shapes, term)[:, 0] for term, kw in parts_kw.items())
    return np.asarray(fault_w), np.asarray(0.1 * np.abs(fault_w))


def _without_sunlit(unexplained_w: Floats, sigma_w: Floats) -> Floats:
    """Sunlight only ever lowers a loss. So a day counts only if it is not far below the span's upper days."""
    upper_w = median(np.where(unexplained_w >= median(unexplained_w, axis=1)[:, None], unexplained_w, np.nan), axis=1)
    allowed_w = 2 * C.sunlit_sigmas * sigma_w + 0.3 * np.abs(upper_w)[:, None]
    return np.where(unexplained_w > upper_w[:, None] - allowed_w, unexplained_w, np.nan)


def _baseline_shift(share: Floats, sigma: Floats, hydrogen: Floats) -> Normal:
    """Where spans without hydrogen lie, as a share of the intact loss: between the receiver model and the lowest spans.

    A span has no hydrogen, or an amount with an exponential prior. Any share of the spans may have some.
    """
    known = np.isfinite(share) & np.isfinite(sigma)
    shifts, clean = np.linspace(-3, 3, 61) * C.baseline_sigma, np.array([0.02, 0.1, 0.3, 0.6, 0.9, 0.99])[:, None, None]
    above, sigma, hydrogen = share[known] - shifts[:, None], sigma[known], hydrogen[known]
    without = np.exp(-0.5 * (above / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    with_some = (
        np.exp(np.minimum((sigma / hydrogen) ** 2 / 2 - above / hydrogen, 50))
        * ndtr(above / sigma - sigma / hydrogen)
        / hydrogen
    )
    log_weight = (
        np.log(clean * without + (1 - clean) * with_some + 0.005).sum(axis=2) - 0.5 * (shifts / C.baseline_sigma) ** 2
    )
    weight = np.exp(log_weight - log_weight.max()).sum(axis=0)
    shift = np.average(shifts, weights=weight)
    return Normal(
        np.asarray(shift), np.sqrt(np.average((shifts - shift) ** 2, weights=weight) + (C.baseline_sigma / 4) ** 2)
    )


def _tube_area_m2(intact: IntactField) -> Floats:
    return np.asarray(intact.receivers * [[make.tube.absorber_outer_m * make.tube.length_m] for make in intact.tubes])


def _by_tube(intact: IntactField, annulus: Annulus) -> Floats:
    """One failed tube's excess at 350 °C, (loops, 1)."""
    each = {make: float(excess_w(make.tube, annulus, HOT_C, REFERENCE)) for make in set(intact.tubes)}
    return np.array([[each[make]] for make in intact.tubes])
