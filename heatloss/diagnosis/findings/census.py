"""How many tubes have failed, those too small to name included.

One failed tube hardly stands out of the spread of coatings and sensors, and a lower baseline with more single failures
fits nearly as well. So the count is averaged over all failure rates, by their prior and by what the data can tell.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr

from heatloss.diagnosis.mixture.baselines import RATES
from heatloss.diagnosis.mixture.hyperparameters import C as HYPER
from heatloss.diagnosis.posterior.history import History
from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats


@dataclass(frozen=True)
class Constants:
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


C = Constants()


@dataclass(frozen=True)
class Surveyed:
    """The totals of a survey, carried to today by the sudden changes since."""

    failed: float
    seen: int


@dataclass(frozen=True)
class Census:
    tubes: float
    range: tuple[int, int]  # 95%
    by_span: Floats
    bare_by_span: Floats


def census(history: History, in_sight: Bools, survey: Surveyed | None) -> Census:
    """What a camera has seen is counted as it saw it. In the rest, clusters, broken glass and steps are counted span
    by span, and older single failures by their rate. So a look at the flagged loops says little of the others.
    """
    intact, classes, known, course, baselines = (
        history.intact,
        history.classes,
        history.anchors,
        history.course,
        history.baselines,
    )
    assert course
    assert baselines
    by_camera = ((known.counted_tubes * course.kept + course.new_tubes) * (known.seen_share > 0) * in_sight).sum(axis=0)
    unseen, has_history = in_sight * (1 - known.seen_share), np.ptp(known.evidence, axis=2) > 1
    by_rate = unseen * (~has_history | (known.seen_share > 0))
    old = history.ways_at_anchors().weight * unseen[..., None]
    clustered, stepped = (
        old * (1 - baselines.singly * (by_rate > 0)[..., None]),
        course.changed_tubes * in_sight * (known.seen_share == 0),
    )
    as_air = clustered @ classes.tubes + stepped
    variance = (clustered @ classes.tubes**2 - (clustered @ classes.tubes) ** 2).sum() + (
        C.camera_sigma * by_camera.sum()
    ) ** 2
    # If the larger losses are hydrogen or oxidised coatings, fewer tubes make them. Without the wind they may be glass.
    wind_is_known, bare = history.inferred_wind is None, (course.ways.weight @ classes.bare_tubes) * in_sight
    larger = clustered @ (classes.gas_tubes * (classes.bare_tubes == 0)) + stepped * (stepped > 1.5) * (bare < 0.5)
    fewer = (
        larger * (1 - intact.each_tube("air_w") / intact.each_tube("oxidised_w" if wind_is_known else "bare_w"))
    ).sum()

    trusted = C.trusted_spans if wind_is_known else C.trusted_spans_without_wind
    log_weights = _log_prior() + trusted / (in_sight.sum() + 2 * trusted) * baselines.by_rate
    singles = RATES * (intact.receivers * by_rate).sum()
    means = np.maximum(np.r_[singles, singles - fewer] + as_air.sum() + by_camera.sum(), 0)
    sigmas = np.sqrt(variance + np.tile(singles + (singles / 6) ** 2, 2) + (C.count_sigma * as_air.sum()) ** 2 + 1)
    log_weights = np.r_[log_weights + np.log(1 - C.hydrogen_share), log_weights + np.log(C.hydrogen_share)]
    low, middle, high = _quantiles(log_weights, means, sigmas, survey, float((intact.receivers * in_sight).sum()))
    by_span = (old @ classes.tubes + stepped).clip(0).sum(axis=0) + by_camera
    return Census(middle, (int(low), int(np.ceil(high))), by_span * middle / max(by_span.sum(), 1e-9), bare.sum(axis=0))


def _log_prior() -> Floats:
    usual = np.exp(-0.5 * (np.log(RATES / HYPER.failure_rate) / C.rate_sigma) ** 2)
    clean = HYPER.failure_rate / 10 > RATES
    return np.asarray(np.log((1 - C.clean_share) * usual / usual.sum() + C.clean_share * clean / clean.sum()))


def _quantiles(
    log_weights: Floats, means: Floats, sigmas: Floats, survey: Surveyed | None, receivers: float
) -> list[float]:
    """Of a mixture of normal counts. A survey is one more measurement of the count, of those tubes that it saw."""
    if survey and survey.seen:
        times = receivers / survey.seen
        said, noise2 = survey.failed * times, (survey.failed + 1) * times * max(times - 1, 0)
        noise2 += (C.survey_sigma * said) ** 2 + 1
        log_weights = log_weights - ((said - means) ** 2 / (sigmas**2 + noise2) + np.log(sigmas**2 + noise2)) / 2
        gain = sigmas**2 / (sigmas**2 + noise2)
        means, sigmas = means + gain * (said - means), np.sqrt(gain * noise2)
    counts = np.linspace(0, (means + 4 * sigmas).max(), 2000)
    below = ndtr((counts[:, None] - means) / sigmas) @ np.exp(log_weights - logsumexp(log_weights))
    return [float(np.interp(share, below, counts)) for share in (0.025, 0.5, 0.975)]
