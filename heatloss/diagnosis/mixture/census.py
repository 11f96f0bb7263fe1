"""How many tubes have failed, those too small to name included.

One failed tube hardly stands out of the spread of coatings and sensors, and a lower baseline with more single failures
fits nearly as well. So the count is averaged over all failure rates, by their prior and by what the data can tell.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr

from heatloss.diagnosis.mixture.components import span_components
from heatloss.diagnosis.mixture.hyperparameters import C as HYPER
from heatloss.diagnosis.mixture.likelihood import SPANS
from heatloss.diagnosis.mixture.posterior import Posterior
from heatloss.diagnosis.smoother.onsets import Sudden
from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats


@dataclass(frozen=True)
class Constants:
    rate_sigma: Assumed = 1.0  # of the logarithm of the failure rate, from plant to plant
    clean_share: Assumed = 0.15  # of plants, in which hardly a tube has failed
    # The likelihood takes the spreads as known, though they too can stand in for the rate. So it counts for no more
    # than this many spans, however large the field is.
    trusted_spans: Tuned = 30.0
    trusted_spans_without_wind: Tuned = 10.0
    hydrogen_share: Assumed = 0.3  # of plants, in which the larger losses are hydrogen or oxidised coatings
    upper_share: Tuned = 0.987  # not 0.975: many single failures pass for coatings, so the count errs low
    count_sigma: Assumed = 0.1  # a tube's loss is not known better
    survey_sigma: Assumed = 0.1  # a survey misses tubes, and takes others for failed


C = Constants()
RATES = np.geomspace(1e-4, 0.03, 18)


@dataclass(frozen=True)
class Surveyed:
    """A survey's count, carried to today by the sudden changes since."""

    failed: float
    seen: int


@dataclass(frozen=True)
class Census:
    tubes: float
    range: tuple[int, int]  # 95%
    by_span: Floats


def census(
    posterior: Posterior, sudden: Sudden, in_sight: Bools, survey: Surveyed | None, wind_is_known: bool
) -> Census:
    """Clusters, broken glass and sudden changes are counted span by span, and single failures by their rate."""
    observed, known = posterior.observed, posterior.hyperparameters
    intact, probability = observed.intact, posterior.probability[:, SPANS] * in_sight[..., None]
    gas, bare = np.array([(one.gas_tubes, one.bare_tubes) for one in span_components(intact.tubes[0])]).T
    clustered = probability * (1 - known.singly(observed))
    new_gas, new_bare = sudden.gas_tubes * in_sight, sudden.bare_tubes * in_sight
    as_air = clustered @ (gas + bare) + new_gas + new_bare
    variance = (clustered @ (gas + bare) ** 2 - (clustered @ (gas + bare)) ** 2).sum()
    # If the larger losses are hydrogen or oxidised coatings, fewer tubes make them. Without the wind they may be glass.
    larger = clustered @ (gas * (bare == 0)) + new_gas * (new_gas > 1.5)
    fewer = (
        larger * (1 - intact.each_tube("air_w") / intact.each_tube("oxidised_w" if wind_is_known else "bare_w"))
    ).sum()

    receivers = intact.receivers * in_sight
    trusted = C.trusted_spans if wind_is_known else C.trusted_spans_without_wind
    trust = trusted / (in_sight.sum() + 2 * trusted)
    by_rate = _log_prior() + trust * np.array([_log_likelihood(posterior, rate) for rate in RATES])
    singles = RATES * receivers.sum()
    means = np.maximum(np.r_[singles, singles - fewer] + as_air.sum(), 0)
    sigmas = np.sqrt(variance + np.tile(singles + (singles / 6) ** 2, 2) + (C.count_sigma * as_air.sum()) ** 2 + 1)
    log_weights = np.r_[by_rate + np.log(1 - C.hydrogen_share), by_rate + np.log(C.hydrogen_share)]
    low, middle, high = _quantiles(log_weights, means, sigmas, survey, float(receivers.sum()))
    by_span = (probability @ (gas + bare) + new_gas + new_bare).clip(0).sum(axis=0)
    return Census(middle, (int(low), int(np.ceil(high))), by_span * middle / max(by_span.sum(), 1e-9))


def _log_prior() -> Floats:
    usual = np.exp(-0.5 * (np.log(RATES / HYPER.failure_rate) / C.rate_sigma) ** 2)
    clean = HYPER.failure_rate / 10 > RATES
    return np.asarray(np.log((1 - C.clean_share) * usual / usual.sum() + C.clean_share * clean / clean.sum()))


def _log_likelihood(posterior: Posterior, rate: float) -> float:
    """Of the whole field, at the baseline that suits this rate best."""
    found, known, observed = posterior.found, posterior.hyperparameters, posterior.observed
    then, now = (np.maximum(known.span_priors(observed, one), 1e-12) for one in (known.failure_rate, rate))
    odds = np.log(now / then) * observed.seen[:, SPANS, None]
    loop, span = np.arange(len(odds))[:, None, None], np.arange(odds.shape[1])
    log_weight = np.log(found.weight + 1e-300) + odds[loop, span, found.component[..., SPANS]].sum(axis=2)
    slope, shift = found.score_along(observed.floor), 0.0
    for _ in range(4):
        shifted = log_weight + shift * slope - shift**2 * found.floor_curvature / 2
        by_loop = logsumexp(shifted, axis=1, keepdims=True)
        weight = np.exp(shifted - by_loop)
        shift += (
            1.3
            * (weight * (slope - shift * found.floor_curvature)).sum()
            / ((weight * found.floor_curvature).sum() + 25)
        )
    return float(by_loop.sum())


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
    return [float(np.interp(share, below, counts)) for share in (0.025, 0.5, C.upper_share)]
