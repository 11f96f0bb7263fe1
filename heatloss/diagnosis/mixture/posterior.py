"""What was there from the start, or has crept in: a fault, a sensor out of tolerance, or only the usual spread?"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatloss.diagnosis.mixture.components import span_components
from heatloss.diagnosis.mixture.hyperparameters import Hyperparameters
from heatloss.diagnosis.mixture.likelihood import MOVED, SPAN_TERMS, SPANS, Information, Observed
from heatloss.diagnosis.mixture.search import Choices, Combinations, search
from heatloss.diagnosis.mixture.shared_effects import SharedEffects
from heatloss.diagnosis.model.state import Gaussian, Normal, apply
from heatloss.diagnosis.model.terms import EXCESS
from heatloss.origin import Tuned
from tof.arrays import Floats


@dataclass(frozen=True)
class Constants:
    rounds: Tuned = 6
    beam_to_learn: Tuned = 3  # combinations that are kept, for each place along the loop
    beam: Tuned = 8


C = Constants()


@dataclass(frozen=True)
class Faults:
    """For each loop and stretch, in kW above an intact one."""

    probability: Floats
    if_faulty: Normal
    overall: Normal  # faulty or not
    bare_tubes: Floats  # if faulty


@dataclass(frozen=True)
class Posterior:
    observed: Observed
    hyperparameters: Hyperparameters
    shared: Gaussian  # each loop's cavity distribution, with what its own spans share
    usual_variance: Floats
    usual: Information  # the marginal likelihood with every span intact and every sensor usual
    choices: Choices
    found: Combinations

    def _chosen(self, values: Floats) -> Floats:
        """From (loops, places, components, ...) to (loops, combinations, places, ...)."""
        return values[np.arange(len(values))[:, None, None], np.arange(values.shape[1]), self.found.component]

    @cached_property
    def _added(self) -> Normal:
        """What each combination's components add, (loops, combinations, places, MOVED)."""
        at, variance = self.choices.variables, self._chosen(self.choices.variance)
        mean = self._chosen(self.choices.mean) + variance * self.found.score[..., at]
        return Normal(mean, np.sqrt(np.maximum(variance - variance**2 * self.found.curvature[..., at], 0)))

    def _by_variable(self, values: Floats) -> Floats:
        at, spread = self.choices.variables, np.zeros_like(self.usual_variance)
        spread[:, at[at >= 0]] = values[:, at >= 0]
        return spread

    @cached_property
    def probability(self) -> Floats:
        """Of each component, (loops, places, components)."""
        loops, places, components = self.choices.log_prior.shape
        at = (np.arange(loops * places).reshape(loops, 1, places) * components + self.found.component).ravel()
        weight = np.broadcast_to(self.found.weight[..., None], self.found.component.shape).ravel()
        return np.bincount(at, weight, loops * places * components).astype(float).reshape(loops, places, components)

    @cached_property
    def own_variance(self) -> Floats:
        """Of the one Gaussian that stands for each loop's own terms: usual spread, components, and doubt among them."""
        mean, variance = (
            np.einsum("lpc,lpck->lpk", self.probability, v) for v in (self.choices.mean, self.choices.variance)
        )
        between = np.einsum("lpc,lpck->lpk", self.probability, self.choices.mean**2) - mean**2
        return self.usual_variance + self._by_variable(variance + between)

    @cached_property
    def own(self) -> Gaussian:
        """Each loop's terms beyond what it shares with others."""
        variance = self.own_variance
        curvature = self.observed.likelihood.marginal(
            self.shared.mean, self.shared.covariance + _diagonal(variance)
        ).matrix
        mean = self.usual_variance * self.found.expected(self.found.score) + self._by_variable(
            self.found.expected(self._added.mean)
        )
        return Gaussian(mean, _diagonal(variance) - variance[:, :, None] * curvature * variance[:, None, :])

    @cached_property
    def floor_kw(self) -> Floats:
        """The intact baseline, (loops, spans). An error common to all sensors at one place is the spans' own."""
        observed, lengths_m = self.observed, self.observed.intact.lengths_m
        shared = self.shared.mean + apply(self.shared.covariance, self.found.expected(self.found.score))
        floor_kw = observed.level_kw + shared @ observed.variables.loss_kw.T
        floor_kw[:, 0] = floor_kw[:, 1] * lengths_m[:, 0] / lengths_m[:, 1]  # its own is mostly the header's
        return np.asarray(floor_kw)

    @property
    def resolution_kw(self) -> Floats:
        """The standard deviation against which a fault must stand out, (loops, spans); NaN where it is not seen."""
        curvature = np.diagonal(self.usual.matrix, axis1=1, axis2=2)[:, self.observed.variables.of["gas"]]
        return np.where(self.observed.seen[:, SPANS], np.maximum(curvature, 1e-4) ** -0.5, np.nan)

    @cached_property
    def excess_kw(self) -> Normal:
        """Of each combination's spans, (loops, combinations, spans)."""
        size, variance = _size(self.choices)[SPANS], self._chosen(self.choices.variance)[:, :, SPANS]
        variance_kw2 = (size**2 * variance).sum(axis=3) - self.found.size_curvature[..., SPANS]
        return Normal(
            (self._added.mean[:, :, SPANS] * size).sum(axis=3) + self.of_spans("sheltered_kw"),
            np.sqrt(variance_kw2.clip(0)),
        )

    def of_spans(self, name: str) -> Floats:
        """A field of each combination's components, (loops, combinations, spans)."""
        values = np.array([getattr(one, name) for one in span_components(self.observed.intact.tubes[0])])
        return np.asarray(values[self.found.component[..., SPANS]])

    def faults(self, stretches: Floats) -> Faults:
        """`stretches` (loops, stretches, spans) marks the spans that make up each."""
        marked, weight = stretches.swapaxes(1, 2), self.found.weight[..., None]
        faulty = weight * ((self.found.component[..., SPANS] > 0) @ marked > 0)
        mean_kw, variance_kw2 = self.excess_kw.mean @ marked, self.excess_kw.sigma**2 @ marked
        return Faults(
            faulty.sum(axis=1),
            _mixed(faulty + 1e-300, mean_kw, variance_kw2),
            _mixed(weight, mean_kw, variance_kw2),
            _mixed(faulty + 1e-300, self.of_spans("bare_tubes") @ marked, 0 * variance_kw2).mean,
        )


def fit_mixture(observed: Observed) -> Posterior:
    """Weighs each loop against the field and learns the field from its loops, in turn."""
    effects, known = SharedEffects(observed), Hyperparameters.first(observed)
    sites, places = _first_sites(observed, known), observed.seen.shape[1]
    for last in [False] * int(C.rounds) + [True]:
        cavity, variance, choices = effects.cavities(sites), known.usual_variance(observed), known.choices(observed)
        shared = Gaussian(cavity.mean, cavity.covariance + known.loop_covariance(observed))
        usual = observed.likelihood.marginal(shared.mean, shared.covariance + _diagonal(variance))
        found = search(
            usual, choices, observed.floor, _size(choices), int(places * (C.beam if last else C.beam_to_learn))
        )
        posterior = Posterior(observed, known, shared, variance, usual, choices, found)
        if not last:
            sites, known = _sites(posterior, cavity), known.learnt(observed, found, posterior.probability)
    return posterior


def _first_sites(observed: Observed, known: Hyperparameters) -> Information:
    """Each place as one Gaussian, with the mean and the variance of its prior."""
    choices, at = known.choices(observed), observed.variables.of_place
    prior = np.exp(choices.log_prior) / np.exp(choices.log_prior).sum(axis=2, keepdims=True)
    added, squares = (np.einsum("lpc,lpck->lpk", prior, v) for v in (choices.mean, choices.mean**2 + choices.variance))
    mean, variance = np.zeros_like(observed.likelihood.vector), known.usual_variance(observed)
    mean[:, at[at >= 0]] = added[:, at >= 0]
    variance[:, at[at >= 0]] += (squares - added**2)[:, at >= 0]
    return observed.likelihood.marginal(mean, _diagonal(variance) + known.loop_covariance(observed))


def _sites(posterior: Posterior, cavity: Gaussian) -> Information:
    """For each loop, the Gaussian in its shared part that has the mixture's own slope at the cavity."""
    own = _diagonal(posterior.own_variance) + posterior.hyperparameters.loop_covariance(posterior.observed)
    matrix, score = (
        posterior.observed.likelihood.marginal(cavity.mean, own).matrix,
        posterior.found.expected(posterior.found.score),
    )
    return Information(matrix, score + apply(matrix, cavity.mean + apply(cavity.covariance, score)))


def _size(choices: Choices) -> Floats:
    """(places, MOVED): what each term adds to the excess loss."""
    size = np.zeros((len(choices.variables), MOVED))
    size[SPANS, : len(SPAN_TERMS)] = [EXCESS.get(term, 0) for term in SPAN_TERMS]
    return size


def _diagonal(variance: Floats) -> Floats:
    return variance[:, :, None] * np.eye(variance.shape[1])


def _mixed(weight: Floats, means: Floats, variance: Floats) -> Normal:
    """Over the combinations, which are on the second axis."""
    weight = weight / weight.sum(axis=1, keepdims=True)
    overall = (weight * means).sum(axis=1)
    return Normal(overall, np.sqrt((weight * (variance + (means - overall[:, None]) ** 2)).sum(axis=1).clip(1e-12)))
