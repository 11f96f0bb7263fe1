"""What was there from the start, or has crept in: an old fault, a sensor out of tolerance, or only the usual spread?"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heatloss.diagnosis.model.terms import REFERENCE_RATE_W_K
from heatloss.diagnosis.model.unknowns import Belief, Normal
from heatloss.diagnosis.old.cases import Cases, Priors, weigh_cases
from heatloss.diagnosis.old.layout import SENSORS, SPANS, Layout
from heatloss.diagnosis.old.learning import relearned
from heatloss.diagnosis.old.population import Given, Population
from heatloss.diagnosis.old.states import PULLED
from tof.arrays import Bools, Floats, mean

FEWEST_WITNESSES = 0.12  # of the spans at one place
EXCESS = np.array([1.0, 1.0, 0.0])  # of a span's three terms: gas and bare steel count at reference conditions
READING = np.array([1.0, -1.0, 0.0])  # of a sensor's: its error there


@dataclass(frozen=True)
class OldFaults:
    """For each loop and stretch, in kW above an intact one."""

    chance: Floats
    pulled_end_chance: Floats  # that an end sensor beside it barely reaches the oil
    if_faulty: Normal
    overall: Normal  # faulty or not
    bare_tubes: Floats  # if faulty
    resolution_kw: Floats  # the standard deviation against which an old fault must stand out


@dataclass(frozen=True)
class Baseline:
    """The weighed cases, and the field that they were weighed against."""

    layout: Layout
    given: Given
    population: Population
    cases: Cases
    wide: Belief

    @cached_property
    def above(self) -> Floats:
        """Each case's terms above the usual, (loops, cases, places, 3)."""
        usual = self.population.usual_mean(self.layout)
        return self.cases.mean.reshape(*self.cases.state.shape, 3) - usual[:, None]

    @property
    def floor_kw(self) -> Floats:
        """What an intact span loses, (loops, spans).

        An error that all loops' sensors at one place seem to share is the spans' own: real errors average out.
        """
        centre = self.population.centre
        shared_drop_kw = -np.diff(centre[:, SENSORS] @ READING) * REFERENCE_RATE_W_K / 1000
        floor_kw = self.given.level_kw + centre[:, SPANS] @ EXCESS + shared_drop_kw
        lengths_m = self.layout.sound.lengths_m
        floor_kw[:, 0] = floor_kw[:, 1] * lengths_m[:, 0] / lengths_m[:, 1]  # its centre is mostly the header's
        return np.asarray(floor_kw)

    def sensor_errors_k(self) -> Normal:
        within = self._variances(np.eye(self.layout.places)[SENSORS][None], READING)
        return _mixed(self.cases.weight[..., None], self.above[:, :, SENSORS] @ READING, within)

    def failed_tubes(self) -> Normal:
        """In each span, too few to name included."""
        tubes = self._of_state("tubes")
        return _mixed(self.cases.weight[..., None], tubes, (0.15 * tubes) ** 2)

    def failed_kw(self) -> Floats:
        """The three terms of each span that its failed tubes cause, (loops, spans, 3)."""
        faulty = self.cases.weight[..., None] * (self.cases.state[..., SPANS] > 0)
        return np.asarray(np.einsum("lcs,lcst->lst", faulty, self.above[:, :, SPANS]))

    def faults(self, stretches: Floats) -> OldFaults:
        """`stretches` (loops, stretches, spans) marks the spans that make up each."""
        places = np.zeros((*stretches.shape[:2], self.layout.places))
        places[..., SPANS] = stretches
        failed = self.cases.state[..., SPANS] > 0
        faulty = failed @ stretches.swapaxes(1, 2) > 0
        weight = self.cases.weight[..., None]
        case_kw = self._unsheltered_kw() @ stretches.swapaxes(1, 2)
        bare_tubes = self._of_state("bare_tubes") @ stretches.swapaxes(1, 2)
        # The terms hold the coatings' share too, which is no fault's.
        coating_kw2 = self.population.usual_sigma(self.layout, self.given) ** 2 @ EXCESS
        within = self._variances(places, EXCESS) + (places @ coating_kw2[..., None]).swapaxes(1, 2)
        return OldFaults(
            (weight * faulty).sum(axis=1),
            (weight * (self._pulled_ends() @ stretches.swapaxes(1, 2) > 0)).sum(axis=1),
            _mixed(weight * faulty + 1e-300, case_kw, within),
            _mixed(weight, case_kw * faulty, within * faulty),
            _mixed(weight * faulty + 1e-300, bare_tubes, 0 * within).mean,
            self._resolution_kw(stretches),
        )

    def _pulled_ends(self) -> Floats:
        """(loops, cases, spans): beside a first or last sensor in that state, which no next span can vouch for.

        Two such sensors in one loop are less likely than a flaw in the model, so then no span is vouched for.
        """
        seen, pulled = self.given.seen[:, None, SENSORS], self.cases.state[..., SENSORS] == PULLED
        first, last = seen & (seen.cumsum(axis=2) == 1), seen & (seen[..., ::-1].cumsum(axis=2)[..., ::-1] == 1)
        return np.asarray(
            (pulled & first)[..., :-1] | (pulled & last)[..., 1:] | (pulled.sum(axis=2, keepdims=True) > 1), float
        )

    def _unsheltered_kw(self) -> Floats:
        """Each case's spans, with their bare tubes in the reference wind. Gas beside those can only add."""
        span_kw, bare_tubes = (
            self.above[:, :, SPANS] @ EXCESS + self._of_state("sheltered_kw"),
            self._of_state("bare_tubes"),
        )
        least_kw = np.where(bare_tubes > 0, bare_tubes * self.layout.sound.bare_w / 1000, -np.inf)
        return np.asarray(np.maximum(span_kw, least_kw))

    def _of_state(self, name: str) -> Floats:
        """(loops, cases, spans)."""
        return np.asarray(
            np.array([getattr(state, name) for state in self.layout.span_states])[self.cases.state[..., SPANS]]
        )

    def _variances(self, places: Floats, terms: Floats) -> Floats:
        """Of a sum within a case, (loops, cases, sums). The best case's correlations stand for all."""
        sums = (places[..., None] * terms).reshape(*places.shape[:2], -1)
        best = self.cases.best_covariance
        best_variance = np.diagonal(best, axis1=1, axis2=2)
        correlated = ((sums @ best) * sums).sum(axis=2) / np.maximum(
            (sums**2 @ best_variance[..., None])[..., 0], 1e-12
        )
        return np.asarray(self.cases.variance @ (sums**2).swapaxes(1, 2) * correlated[:, None, :])

    def _resolution_kw(self, stretches: Floats) -> Floats:
        """With everything else usual: from the curvature of the evidence in the gas of the stretch's worst span."""
        variance = (self.population.usual_sigma(self.layout, self.given) ** 2).reshape(len(stretches), -1)
        swap = (1 / variance - 1 / self.layout.wide_variance)[:, :, None] * np.eye(variance.shape[1])
        usual = np.diagonal(self.wide.updated(swap, 0 * variance).covariance, axis1=1, axis2=2)
        curvature = ((1 - usual / variance) / variance).reshape(len(stretches), -1, 3)[:, SPANS, 0]
        sigma_kw = np.where(self.given.seen[:, SPANS], np.maximum(curvature, 1e-4) ** -0.5, np.nan)
        return np.asarray(np.where(stretches > 0, sigma_kw[:, None, :], 0).max(axis=2))


def weigh_baseline(layout: Layout, belief: Belief, given: Given, population: Population, rounds: int) -> Baseline:
    """Learns from the field for some `rounds`, starting at `population`, and weighs every loop against the outcome."""
    wide = layout.baselines(belief)
    priors = population.priors(layout, given)
    cases = weigh_cases(wide, layout.wide_variance, priors)
    for _ in range(rounds):
        if (unwitnessed := _unwitnessed(layout, given, cases)).any():
            priors = _held_intact(priors, unwitnessed)
            cases = weigh_cases(wide, layout.wide_variance, priors)
        population = relearned(population, layout, given, priors, cases)
        priors = population.priors(layout, given)
        cases = weigh_cases(wide, layout.wide_variance, priors)
    return Baseline(layout, given, population, cases, wide)


def _unwitnessed(layout: Layout, given: Given, cases: Cases) -> Bools:
    """(loops, spans): the places along the loop at which hardly a span is taken for intact.

    What all loops share there is then likelier the floor's own error. Learning from such cases would fix it for good.
    """
    intact = (cases.weight[..., None] * (cases.state[..., SPANS] == 0)).sum(axis=1)
    lacking = np.zeros(intact.shape, bool)
    for loops in layout.sound.kinds:
        lacking[loops] = mean(np.where(given.seen[loops, SPANS], intact[loops], np.nan)) < FEWEST_WITNESSES
    return lacking


def _held_intact(priors: Priors, spans: Bools) -> Priors:
    log_chance = priors.log_chance.copy()
    log_chance[:, SPANS, 1:] = np.where(spans[..., None], -np.inf, log_chance[:, SPANS, 1:])
    return replace(priors, log_chance=log_chance)


def _mixed(weight: Floats, means: Floats, variance: Floats) -> Normal:
    """Over the cases, which are on the second axis."""
    weight = weight / weight.sum(axis=1, keepdims=True)
    overall = (weight * means).sum(axis=1)
    return Normal(overall, np.sqrt((weight * (variance + (means - overall[:, None]) ** 2)).sum(axis=1).clip(1e-12)))
