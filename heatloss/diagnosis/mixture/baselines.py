"""What is kept of a fit of the mixture. Baselines move slowly, so one fit serves for several nights."""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.mixture.likelihood import SPANS, Observed
from heatloss.diagnosis.mixture.posterior import Learnt, Posterior, first_guess, fit_mixture
from heatloss.diagnosis.model.state import Gaussian, Normal
from heatloss.origin import Assumed
from tof.arrays import Floats, Ints


@dataclass(frozen=True)
class Constants:
    first_rounds: Assumed = 3  # later fits go on from the last, with one
    growth: Assumed = 0.25  # a fit is due once the nights have grown by this share,
    most_nights: Assumed = 7  # or by this many


C = Constants()
RATES = np.geomspace(1e-4, 0.03, 18)  # of tubes that fail one by one


@dataclass(frozen=True)
class Baselines:
    """The arrays begin (loops, spans), but for the combinations', which are (loops, combinations, spans)."""

    nights: int  # that it rests on
    weight: Floats  # (loops, combinations)
    component: Ints
    excess_kw: Normal
    prior: Floats  # of each component, in this field
    singly: Floats  # the part of that which comes by single failures
    own: Gaussian  # each loop's terms beyond what it shares with others
    floor_kw: Floats
    level_kw: Floats
    resolution_kw: Floats
    by_rate: Floats  # the log-likelihood of each of RATES
    learnt: Learnt

    def is_due(self, nights: int) -> bool:
        return nights - self.nights >= min(max(int(C.growth * self.nights), 1), C.most_nights)


def fit_baselines(observed: Observed, last: Baselines | None, nights: int, new_order: bool) -> Baselines:
    """With a `new_order` along some header, the last fit has taken that header's shape for failed tubes."""
    learnt = last.learnt if last else first_guess(observed)
    if new_order:
        learnt = learnt.without_inlets(observed)
    for _ in range(1 if last and not new_order else int(C.first_rounds)):
        posterior = fit_mixture(observed, learnt)
        learnt = posterior.learnt()
    known, found = posterior.hyperparameters, posterior.found
    return Baselines(
        nights,
        found.weight,
        found.component[..., SPANS].astype(np.int8),
        posterior.excess_kw(),
        known.span_priors(observed, known.failure_rate),
        known.singly(observed),
        posterior.own(),
        posterior.floor_kw(),
        observed.level_kw,
        posterior.resolution_kw(),
        _by_rate(posterior),
        learnt,
    )


def _by_rate(posterior: Posterior) -> Floats:
    """Of the whole field, at the intact baseline that suits each rate best."""
    found, known, observed = posterior.found, posterior.hyperparameters, posterior.observed
    then = np.maximum(known.span_priors(observed, known.failure_rate), 1e-12)
    loop, span = np.arange(len(then))[:, None, None], np.arange(then.shape[1])
    odds = (
        np.log(np.maximum(known.span_priors(observed, rate), 1e-12) / then) * observed.seen[:, SPANS, None]
        for rate in RATES
    )
    log_weight = np.log(found.weight + 1e-300) + [one[loop, span, found.component[..., SPANS]].sum(2) for one in odds]
    slope, curvature, shift = found.score_along(observed.floor), found.floor_curvature, np.zeros((len(RATES), 1, 1))
    for _ in range(4):
        shifted = log_weight + shift * slope - shift**2 * curvature / 2
        best = shifted.max(axis=2, keepdims=True)
        total = (weight := np.exp(shifted - best)).sum(axis=2, keepdims=True)
        pull, stiffness = (
            (weight / total * one).sum(axis=(1, 2), keepdims=True) for one in (slope - shift * curvature, curvature)
        )
        shift += 1.3 * pull / (stiffness + 25)
    return np.asarray((best + np.log(total)).sum(axis=(1, 2)))
