"""Wet lagging. Each span has a lasting leakiness, which is a term of its state, and each night has one wetness:

    what rain adds to a span = wetness of the night · leakiness of the span · its lagged length · lift over the air

So it returns in the same places, and goes when they dry. A storm strikes some spans only, and lasts.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.state_space import Normal
from heatloss.origin import Assumed, Tuned
from tof.arrays import Floats, spread


@dataclass(frozen=True)
class _WetConstants:
    usually_struck: Assumed = 0.01  # the share of spans that have changed in an ordinary night
    struck_in_storm: Assumed = 0.15
    alike: Tuned = 0.6  # neighbouring spans share a sensor, so each counts for this much
    least_log_odds: Tuned = 4.0


C = _WetConstants()
WETNESS_W_M_K = np.r_[0, np.geomspace(0.01, 2, 24)]  # the last is too much for rain, and stands for spoilt data


@dataclass(frozen=True)
class _Mixture:
    shares: tuple[float, ...]
    means: tuple[float, ...]
    sigmas: tuple[float, ...]


LEAKS = _Mixture((0.65, 0.27, 0.08), (0, 0, 0.8), (0.06, 0.25, 0.6))  # in units of the doubt: a few joints leak much
STRIKES_KW = _Mixture((0.4, 0.35, 0.25), (0.9, 3.5, 0), (0.5, 2.5, 3))  # gas, broken glass, and a sensor or a repair


@dataclass(frozen=True)
class Wetness:
    """Of one night, for a metre of lagging. `elsewhere` is how much leaks in places that the state does not know."""

    w_m_k: float = 0.0
    elsewhere_w_m_k: float = 0.0


def wetness_of(tonight_kw: Normal, leakiness: Normal, lagged_kw: Floats) -> Wetness:
    """`tonight_kw` is each span's loss beyond its state, as if dry. `lagged_kw` is what 1 W/(m K) would add to it."""
    seen = tonight_kw.sigma < STRIKES_KW.sigmas[-1]
    if not seen.any():
        return Wetness()
    loss_kw = tonight_kw.mean[seen]
    noise_kw = tonight_kw.sigma[seen] * np.clip(spread(loss_kw / tonight_kw.sigma[seen]), 0.6, 1)
    struck = _mixed(loss_kw, noise_kw, STRIKES_KW, 1.0)

    def log_likelihood(otherwise: Floats, share: float) -> Floats:
        return np.asarray(C.alike * np.log((1 - share) * otherwise + share * struck + 1e-9).sum(axis=-1))

    dry = _density(loss_kw, noise_kw)
    no_rain = max(log_likelihood(dry, C.usually_struck), log_likelihood(dry, C.struck_in_storm))

    def soaked(wetness: Floats | float, elsewhere: Floats | float) -> Floats:
        doubt_kw = lagged_kw[seen] * np.hypot(wetness * leakiness.sigma[seen], elsewhere)
        miss_kw = loss_kw - wetness * leakiness.mean[seen] * lagged_kw[seen]
        return log_likelihood(_mixed(miss_kw, noise_kw, LEAKS, doubt_kw), C.usually_struck)

    as_known = soaked(WETNESS_W_M_K[:, None], 0.0)
    wetness = float(WETNESS_W_M_K[as_known.argmax()])
    if wetness == WETNESS_W_M_K[-1]:
        return Wetness()
    with_others = soaked(wetness, WETNESS_W_M_K[:, None]) - C.least_log_odds * (WETNESS_W_M_K > 0)
    if with_others.max() - no_rain < C.least_log_odds or not _leans_upward(loss_kw / noise_kw):
        return Wetness()
    return Wetness(wetness, float(WETNESS_W_M_K[with_others.argmax()]))


def _mixed(miss_kw: Floats, noise_kw: Floats, mixture: _Mixture, unit_kw: Floats | float) -> Floats:
    parts = zip(mixture.shares, mixture.means, mixture.sigmas, strict=True)
    return np.asarray(
        sum(
            share * _density(miss_kw - mean * unit_kw, np.hypot(noise_kw, sigma * unit_kw))
            for share, mean, sigma in parts
        )
    )


def _density(miss: Floats, sigma: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * (miss / sigma) ** 2) / sigma)


def _leans_upward(scores: Floats) -> bool:
    """The reverse is a field that dries after its first nights were wet."""
    low, middle, high = np.quantile(scores, [0.03, 0.5, 0.97])
    return bool(high - middle > middle - low)
