"""The fit of the mixture: what was there from the start or has crept in, and what is kept of that."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heatloss.diagnosis.mixture.components import MOVED, SPAN_TERMS, SPANS, Information, Observed
from heatloss.diagnosis.mixture.hyperparameters import Hyperparameters, SharedEffects
from heatloss.diagnosis.mixture.search import Choices, Combinations, search
from heatloss.diagnosis.state_space import EXCESS, Gaussian, Normal, apply
from heatloss.origin import Assumed
from tof.arrays import Floats, Ints

# What was there from the start, or has crept in: a fault, a sensor out of tolerance, or only the usual spread?


@dataclass(frozen=True)
class _MixtureConstants:
    beam: Assumed = 4  # combinations that are kept, for each place along the loop


MIXTURE = _MixtureConstants()


@dataclass(frozen=True)
class _Learnt:
    """Where the next fit goes on. One Gaussian stands for each loop's own terms, and has the mixture's slope."""

    hyperparameters: Hyperparameters
    own_mean: Floats
    own_variance: Floats

    def without_inlets(self, observed: Observed) -> "_Learnt":
        """The first span, its sensor and the header start anew."""
        first = _first_guess(observed)
        known = self.hyperparameters
        anew = np.isin(np.arange(self.own_mean.shape[1]), [along[0] for along in observed.variables.of.values()])
        shares = np.vstack([first.hyperparameters.span_shares[:1], known.span_shares[1:]])
        return _Learnt(
            replace(known, span_shares=shares),
            np.where(anew, first.own_mean, self.own_mean),
            np.where(anew, first.own_variance, self.own_variance),
        )


@dataclass(frozen=True)
class _Posterior:
    observed: Observed
    hyperparameters: Hyperparameters
    shared: Gaussian  # each loop's cavity distribution, with what its own spans share
    usual_variance: Floats
    usual: Information  # the marginal likelihood with every span intact and every sensor usual
    choices: Choices
    found: Combinations

    @cached_property
    def probability(self) -> Floats:
        """Of each component, (loops, places, components)."""
        loops, places, components = self.choices.log_prior.shape
        at = (np.arange(loops * places).reshape(loops, 1, places) * components + self.found.component).ravel()
        weight = np.broadcast_to(self.found.weight[..., None], self.found.component.shape).ravel()
        return np.bincount(at, weight, loops * places * components).astype(float).reshape(loops, places, components)

    @cached_property
    def _score(self) -> Floats:
        return self.found.expected(self.found.score)

    @cached_property
    def _own(self) -> Normal:
        """Its mean is the posterior's. Its spread is a prior's: the usual one, components, and doubt among them."""
        added = _by_variable(self.choices, self.found.expected(self.found.added(self.choices)), self._score)
        variance = self.usual_variance + _moments(self.choices, self.probability, self._score).sigma ** 2
        return Normal(self.usual_variance * self._score + added, np.sqrt(variance))

    def own(self) -> Gaussian:
        """Each loop's terms beyond what it shares with others."""
        variance = self._own.sigma**2
        curvature = self.observed.likelihood.marginal(
            self.shared.mean, self.shared.covariance + _diagonal(variance)
        ).matrix
        return Gaussian(self._own.mean, _diagonal(variance) - variance[:, :, None] * curvature * variance[:, None, :])

    def learnt(self) -> _Learnt:
        known = self.hyperparameters.learnt(self.observed, self.found, self.probability)
        variance = self._own.sigma**2
        return _Learnt(known, self._own.mean - variance * self._score, variance)

    def floor_kw(self) -> Floats:
        """The intact baseline, (loops, spans). An error common to all sensors at one place is the spans' own."""
        observed = self.observed
        lengths_m = self.observed.intact.lengths_m
        shared = self.shared.mean + apply(self.shared.covariance, self._score)
        floor_kw = observed.level_kw + shared @ observed.variables.loss_kw.T
        floor_kw[:, 0] = floor_kw[:, 1] * lengths_m[:, 0] / lengths_m[:, 1]  # its own is mostly the header's
        return np.asarray(floor_kw)

    def resolution_kw(self) -> Floats:
        """The standard deviation against which a fault must stand out, (loops, spans); NaN where it is not seen."""
        curvature = np.diagonal(self.usual.matrix, axis1=1, axis2=2)[:, self.observed.variables.of["gas"]]
        return np.where(self.observed.seen[:, SPANS], np.maximum(curvature, 1e-4) ** -0.5, np.nan)

    def excess_kw(self) -> Normal:
        """Of each combination's spans, (loops, combinations, spans)."""
        found = self.found.sizes(self.choices, _size(self.choices))
        return Normal(found.mean[..., SPANS], found.sigma[..., SPANS])


def _fit_mixture(observed: Observed, learnt: _Learnt) -> _Posterior:
    """One round: learns what the loops share, and weighs each loop against that."""
    known = learnt.hyperparameters
    effects = SharedEffects(observed, known.lumps)
    of_loop = known.loop_covariance(observed)
    cavity = effects.cavities(observed.likelihood.marginal(learnt.own_mean, _diagonal(learnt.own_variance) + of_loop))
    shared = Gaussian(cavity.mean, cavity.covariance + of_loop)
    variance = known.usual_variance(observed)
    usual = observed.likelihood.marginal(shared.mean, shared.covariance + _diagonal(variance))
    choices = known.choices(observed)
    found = search(usual, choices, observed.floor, _size(choices), int(observed.seen.shape[1] * MIXTURE.beam))
    return _Posterior(observed, replace(known, lumps=effects.lumps), shared, variance, usual, choices, found)


def _first_guess(observed: Observed) -> _Learnt:
    """Each place as one Gaussian, with the mean and the variance of its prior."""
    known = Hyperparameters.first(observed)
    choices = known.choices(observed)
    variance = known.usual_variance(observed)
    prior = np.exp(choices.log_prior) / np.exp(choices.log_prior).sum(axis=2, keepdims=True)
    added = _moments(choices, prior, variance)
    return _Learnt(known, added.mean, variance + added.sigma**2)


def _moments(choices: Choices, probability: Floats, like: Floats) -> Normal:
    """Of what the components add to each variable, if they are this probable."""
    mean, squares = (
        np.einsum("lpc,lpck->lpk", probability, v) for v in (choices.mean, choices.mean**2 + choices.variance)
    )
    return Normal(_by_variable(choices, mean, like), _by_variable(choices, np.sqrt((squares - mean**2).clip(0)), like))


def _by_variable(choices: Choices, values: Floats, like: Floats) -> Floats:
    at = choices.variables
    spread = np.zeros_like(like)
    spread[:, at[at >= 0]] = values[:, at >= 0]
    return spread


def _size(choices: Choices) -> Floats:
    """(places, MOVED): what each term adds to the excess loss."""
    size = np.zeros((len(choices.variables), MOVED))
    size[SPANS, : len(SPAN_TERMS)] = [EXCESS.get(term, 0) for term in SPAN_TERMS]
    return size


def _diagonal(variance: Floats) -> Floats:
    return variance[:, :, None] * np.eye(variance.shape[1])


# What is kept of a fit of the mixture. Baselines move slowly, so one fit serves for several nights.


@dataclass(frozen=True)
class _BaselineConstants:
    first_rounds: Assumed = 3  # later fits go on from the last, with one
    growth: Assumed = 0.25  # a fit is due once the nights have grown by this share,
    most_nights: Assumed = 7  # or by this many


BASELINE = _BaselineConstants()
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
    learnt: _Learnt

    def is_due(self, nights: int) -> bool:
        return nights - self.nights >= min(max(int(BASELINE.growth * self.nights), 1), BASELINE.most_nights)


def fit_baselines(observed: Observed, last: Baselines | None, nights: int, new_order: bool) -> Baselines:
    """With a `new_order` along some header, the last fit has taken that header's shape for failed tubes."""
    learnt = last.learnt if last else _first_guess(observed)
    if new_order:
        learnt = learnt.without_inlets(observed)
    for _ in range(1 if last and not new_order else int(BASELINE.first_rounds)):
        posterior = _fit_mixture(observed, learnt)
        learnt = posterior.learnt()
    known = posterior.hyperparameters
    found = posterior.found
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


def _by_rate(posterior: _Posterior) -> Floats:
    """Of the whole field, at the intact baseline that suits each rate best."""
    found = posterior.found
    known = posterior.hyperparameters
    observed = posterior.observed
    then = np.maximum(known.span_priors(observed, known.failure_rate), 1e-12)
    loop = np.arange(len(then))[:, None, None]
    span = np.arange(then.shape[1])
    odds = (
        np.log(np.maximum(known.span_priors(observed, rate), 1e-12) / then) * observed.seen[:, SPANS, None]
        for rate in RATES
    )
    log_weight = np.log(found.weight + 1e-300) + [one[loop, span, found.component[..., SPANS]].sum(2) for one in odds]
    slope = found.score_along(observed.floor)
    curvature = found.floor_curvature
    shift = np.zeros((len(RATES), 1, 1))
    for _ in range(4):
        shifted = log_weight + shift * slope - shift**2 * curvature / 2
        best = shifted.max(axis=2, keepdims=True)
        total = (weight := np.exp(shifted - best)).sum(axis=2, keepdims=True)
        pull, stiffness = (
            (weight / total * one).sum(axis=(1, 2), keepdims=True) for one in (slope - shift * curvature, curvature)
        )
        shift += 1.3 * pull / (stiffness + 25)
    return np.asarray((best + np.log(total)).sum(axis=(1, 2)))
