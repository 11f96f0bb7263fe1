"""The state of the whole field: how many tubes have failed, named or not, and what they cost."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from math import hypot

import numpy as np
from scipy.special import logsumexp, ndtr

from heatloss.diagnosis.kinds import Loss
from heatloss.diagnosis.mixture.fit import RATES
from heatloss.diagnosis.mixture.hyperparameters import HYPERPARAMETERS as HYPER
from heatloss.diagnosis.posterior.history import SpanHistory
from heatloss.origin import Assumed, Tuned
from heatloss.pricing import Operation, yearly_loss
from heatloss.results import FieldState, Reason, SpanState
from tof.arrays import Bools, Floats

# How many tubes have failed, those too small to name included.
#
# One failed tube hardly stands out of the spread of coatings and sensors, and a lower baseline with more single
# failures
# fits nearly as well. So the count is averaged over all failure rates, by their prior and by what the data can tell.


@dataclass(frozen=True)
class _CensusConstants:
    rate_sigma: Assumed = 0.9  # of the logarithm of the failure rate, from plant to plant
    clean_share: Assumed = 0.15  # of plants, in which hardly a tube has failed
    # The likelihood takes the spreads as known, though they too can stand in for the rate. So it counts for no more
    # than this many spans, however large the field is.
    trusted_spans: Tuned = 40.0
    trusted_spans_without_wind: Tuned = 10.0
    hydrogen_share: Assumed = 0.3  # of plants, in which the larger losses are hydrogen or oxidised coatings
    count_sigma: Assumed = 0.1  # a tube's loss is not known better
    survey_sigma: Assumed = 0.1  # of a survey that is known only by its totals
    camera_sigma: Assumed = 0.03  # of one that is known span by span


CENSUS = _CensusConstants()


@dataclass(frozen=True)
class Surveyed:
    """The totals of a survey, carried to today by the sudden changes since."""

    failed: float
    seen: int


@dataclass(frozen=True)
class _Census:
    tubes: float
    range: tuple[int, int]  # 95%
    by_span: Floats
    bare_by_span: Floats


def _census(history: SpanHistory, in_sight: Bools, survey: Surveyed | None) -> _Census:
    """What a camera has seen is counted as it saw it. In the rest, clusters, broken glass and steps are counted span
    by span, and older single failures by their rate. So a look at the flagged loops says little of the others.
    """
    intact = history.intact
    classes = history.classes
    known = history.anchors
    course = history.course
    baselines = history.baselines
    assert course
    assert baselines
    by_camera = ((known.counted_tubes * course.kept + course.new_tubes) * (known.seen_share > 0) * in_sight).sum(axis=0)
    unseen = in_sight * (1 - known.seen_share)
    has_history = np.ptp(known.evidence, axis=2) > 1
    by_rate = unseen * (~has_history | (known.seen_share > 0))
    old = history.ways_at_anchors().weight * unseen[..., None]
    clustered = old * (1 - baselines.singly * (by_rate > 0)[..., None])
    stepped = course.changed_tubes * in_sight * (known.seen_share == 0)
    as_air = clustered @ classes.tubes + stepped
    variance = (clustered @ classes.tubes**2 - (clustered @ classes.tubes) ** 2).sum() + (
        CENSUS.camera_sigma * by_camera.sum()
    ) ** 2
    # If the larger losses are hydrogen or oxidised coatings, fewer tubes make them. Without the wind they may be glass.
    wind_is_known = history.inferred_wind is None
    bare = (course.ways.weight @ classes.bare_tubes) * in_sight
    larger = clustered @ (classes.gas_tubes * (classes.bare_tubes == 0)) + stepped * (stepped > 1.5) * (bare < 0.5)
    fewer = (
        larger * (1 - intact.each_tube("air_w") / intact.each_tube("oxidised_w" if wind_is_known else "bare_w"))
    ).sum()

    trusted = CENSUS.trusted_spans if wind_is_known else CENSUS.trusted_spans_without_wind
    log_weights = _log_prior() + trusted / (in_sight.sum() + 2 * trusted) * baselines.by_rate
    singles = RATES * (intact.receivers * by_rate).sum()
    means = np.maximum(np.r_[singles, singles - fewer] + as_air.sum() + by_camera.sum(), 0)
    sigmas = np.sqrt(variance + np.tile(singles + (singles / 6) ** 2, 2) + (CENSUS.count_sigma * as_air.sum()) ** 2 + 1)
    log_weights = np.r_[log_weights + np.log(1 - CENSUS.hydrogen_share), log_weights + np.log(CENSUS.hydrogen_share)]
    low, middle, high = _quantiles(log_weights, means, sigmas, survey, float((intact.receivers * in_sight).sum()))
    by_span = (old @ classes.tubes + stepped).clip(0).sum(axis=0) + by_camera
    return _Census(
        middle, (int(low), int(np.ceil(high))), by_span * middle / max(by_span.sum(), 1e-9), bare.sum(axis=0)
    )


def _log_prior() -> Floats:
    usual = np.exp(-0.5 * (np.log(RATES / HYPER.failure_rate) / CENSUS.rate_sigma) ** 2)
    clean = HYPER.failure_rate / 10 > RATES
    return np.asarray(np.log((1 - CENSUS.clean_share) * usual / usual.sum() + CENSUS.clean_share * clean / clean.sum()))


def _quantiles(
    log_weights: Floats, means: Floats, sigmas: Floats, survey: Surveyed | None, receivers: float
) -> list[float]:
    """Of a mixture of normal counts. A survey is one more measurement of the count, of those tubes that it saw."""
    if survey and survey.seen:
        times = receivers / survey.seen
        said = survey.failed * times
        noise2 = (survey.failed + 1) * times * max(times - 1, 0)
        noise2 += (CENSUS.survey_sigma * said) ** 2 + 1
        log_weights = log_weights - ((said - means) ** 2 / (sigmas**2 + noise2) + np.log(sigmas**2 + noise2)) / 2
        gain = sigmas**2 / (sigmas**2 + noise2)
        means = means + gain * (said - means)
        sigmas = np.sqrt(gain * noise2)
    counts = np.linspace(0, (means + 4 * sigmas).max(), 2000)
    below = ndtr((counts[:, None] - means) / sigmas) @ np.exp(log_weights - logsumexp(log_weights))
    return [float(np.interp(share, below, counts)) for share in (0.025, 0.5, 0.975)]


# The state of the whole field: how many tubes have failed, named or not, what they cost, where, and how that moves.


@dataclass(frozen=True)
class _FieldStateConstants:
    compared_with_d: Assumed = 30
    count_sigma: Assumed = 0.15  # of one place's count
    surveyed_share: Assumed = 0.05  # of the tubes, from which the count is said to rest on a camera
    high_floor: Assumed = 1.3  # times the receiver model with usual fittings


FIELD_STATE = _FieldStateConstants()


def field_state(operation: Operation, history: SpanHistory, in_sight: Bools, survey: Surveyed | None) -> FieldState:
    assert history.baselines
    intact = history.intact
    counted = _census(history, in_sight, survey)
    floor_kw = history.baselines.floor_kw
    receivers = (intact.receivers * in_sight).sum(axis=0)
    bare = counted.bare_by_span
    days, since = history.tubes_since(history.smoother.window[-1].night - timedelta(FIELD_STATE.compared_with_d))
    typical = int(np.isfinite(intact.lengths_m).sum(axis=1).argmax())  # its spans name the places
    loop = intact.field.loops[typical]
    tube = intact.tubes[typical]
    gas = (counted.by_span - bare).clip(0)
    spans = np.flatnonzero(receivers[: len(loop.sensors)]).tolist()
    losses = [
        yearly_loss(
            tube,
            operation,
            Loss("unknown", gas[at] * tube.air_w, bare[at] * tube.bare_w),
            operation.fluid_c(loop, at - 1, at),
        )
        for at in spans
    ]
    state = FieldState(
        failed_receivers=round(counted.tubes),
        failed_receivers_range=counted.range,
        receivers_in_sight=int(receivers.sum()),
        heat_mwh_per_year=round(float(sum(one.heat_mwh_per_year for one in losses)), 1),
        night_heat_mwh_per_year=round(float(sum(one.night_heat_mwh_per_year for one in losses)), 1),
        electricity_mwh_per_year=0,
        money_per_year=None,
        currency=None,
        compared_days=days,
        change_receivers=round(float(since.sum())),
        floor_over_model=round(float(floor_kw[in_sight].sum() * 1000 / intact.model_w[in_sight].sum()), 2),
        along=tuple(
            SpanState(
                loop.span_name(at - 1, at),
                int(receivers[at]),
                round(float(counted.by_span[at]), 1),
                round(float(since[at]), 1),
            )
            for at in spans
        ),
        summary="",
    )
    return replace(
        state,
        reasons=tuple(
            _reasons(state, surveyed=bool(survey or history.anchors.seen_share.mean() > FIELD_STATE.surveyed_share))
        ),
    )


def _reasons(state: FieldState, surveyed: bool) -> Iterator[Reason]:
    (fewest, most) = state.failed_receivers_range
    change = state.change_receivers
    yield Reason(
        "count",
        {"receivers": state.receivers_in_sight, "count": state.failed_receivers, "fewest": fewest, "most": most},
    )
    if surveyed:
        yield Reason("count_by_survey")
    yield Reason("cost", {"heat": state.heat_mwh_per_year, "electricity": state.electricity_mwh_per_year})
    yield from _where(state)
    if state.compared_days:
        way = "count_raised" if change > 0 else "count_lowered" if change else "count_unmoved"
        yield Reason(way, {"days": state.compared_days, "count": abs(change)})
    if state.floor_over_model > FIELD_STATE.high_floor:
        yield Reason("high_floor", {"share": state.floor_over_model - 1})


def _where(state: FieldState) -> Iterator[Reason]:
    """A place is named only if it holds more than its part by three deviations of a count."""
    if len(state.along) < 2 or not (rate := state.failed_receivers / state.receivers_in_sight):
        return
    worst = max(state.along, key=lambda span: (span.failed_receivers - rate * span.receivers) / span.receivers**0.5)
    due = rate * worst.receivers
    if worst.failed_receivers < due + 3 * hypot(due**0.5, FIELD_STATE.count_sigma * due):
        yield Reason("spread_evenly")
    else:
        yield Reason("gathered", {"span": worst.span, "share": worst.failed_receivers / worst.receivers, "rate": rate})
