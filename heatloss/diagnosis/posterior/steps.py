"""Weighs each loop's open changes against each other: a failed tube, a repair, a sensor, an odd night, or nothing.

The priors are the search's. The smoother's wide priors of the sizes are divided out, and tubes' real sizes put in.
"""

from dataclasses import dataclass
from datetime import date
from functools import cache

import numpy as np

from heatloss.diagnosis.mixture.components import span_components
from heatloss.diagnosis.mixture.likelihood import MOVED, without_prior
from heatloss.diagnosis.mixture.search import Choices, search
from heatloss.diagnosis.model.intact import TubeLosses
from heatloss.diagnosis.model.state import Gaussian, Normal
from heatloss.diagnosis.model.terms import EXCESS
from heatloss.diagnosis.posterior.ways import Explanations
from heatloss.diagnosis.smoother.change_points import KINDS, PRIORS
from heatloss.diagnosis.smoother.change_points import C as SEARCH
from heatloss.diagnosis.smoother.open_changes import WEIGHED_VARIABLES, Dated, OpenChanges
from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Constants:
    dates: Assumed = 10.0  # on which a change may have come, of which the search has kept the best
    recorded: Assumed = 10.0  # the odds that a recorded repair took failed tubes away
    harmless: Tuned = 2e-4  # in one night: insulation, dirt, or weeks of wind from one side
    harmless_kw: Tuned = 0.12
    shape_kw: Assumed = 0.06  # of any step: how far gas and bare steel may be mistaken for each other
    beam: Assumed = 24


C = Constants()
NONE, HARMLESS, COMMON_CAUSE = range(3)
GAS_SHARES = (0.6, 0.2, 0.1, 0.06, 0.03, 0.01)  # of a loss, by the components' number of tubes. Assumed
SIZE = np.array([EXCESS["gas"], EXCESS["bare"]])


@dataclass(frozen=True)
class StepClasses:
    """What a span's step can be, for one make. `mean` and `sigma` are (classes, 2): as gas and as bare steel."""

    prior: Floats  # in one night
    mean: Floats
    sigma: Floats
    tubes: Floats
    glass: Bools
    sheltered_kw: Floats

    @property
    def severity(self) -> Floats:
        return np.asarray(np.where(self.tubes > 0, 1000, 0) + np.abs(self.tubes))


@cache
def step_classes(tube: TubeLosses) -> StepClasses:
    """After the three that change no tube: a rise by each component of a span that counts tubes, then a fall."""
    counting = [one for one in span_components(tube) if one.gas_tubes and one.sudden]
    glass, shares = np.array([one.bare_tubes > 0 for one in counting]), np.array([one.share for one in counting])
    prior = np.r_[SEARCH.loss * np.array(GAS_SHARES), SEARCH.breakage * shares[glass] / shares[glass].sum()]
    mean, sigma = (np.array([one.padded(part, 2) for one in counting]) for part in ("mean", "sigma"))
    mean[glass, 0] -= tube.air_w / 2000  # an old one has a gas-filled tube beside it as like as not; a new one has none
    tubes, sheltered_kw = np.array([(one.bare_tubes or one.gas_tubes, one.sheltered_kw) for one in counting]).T
    common_kw = tube.air_w / 1000

    def both(values: Floats, sign: int, *first: object) -> Floats:
        return np.concatenate([np.array(first, float), values, sign * values])

    return StepClasses(
        both(prior, 1, 0, C.harmless, 0),
        both(mean, -1, (0, 0), (0, 0), (0, 0)),
        both(np.hypot(sigma, C.shape_kw), 1, (0, 0), (C.harmless_kw, C.shape_kw / 2), (common_kw, common_kw / 2)),
        both(tubes, -1, 0, 0, 0),
        both(glass * 1.0, 1, 0, 0, 0) > 0,
        both(sheltered_kw, -1, 0, 0, 0),
    )


@dataclass(frozen=True)
class Steps:
    """Of every span: the sum of those that have left the window, or of those within it."""

    explanations: Explanations
    night: Ints  # (loops, spans): the ordinal of its date, and zero where there is no step

    @classmethod
    def none(cls, loops: int, spans: int) -> "Steps":
        shape, weight = (loops, int(C.beam), spans), np.tile(np.eye(1, int(C.beam)), (loops, 1))
        sizes = Normal(np.zeros(shape), np.zeros(shape))
        return cls(Explanations(weight, np.zeros(shape, int), sizes), np.zeros((loops, spans), int))

    def forget(self, spans: Bools) -> None:
        found = self.explanations
        for values in (found.component, found.excess_kw.mean, found.excess_kw.sigma):
            values.swapaxes(1, 2)[spans] = 0
        self.night[spans] = 0


def weigh_steps(changes: dict[int, OpenChanges], tubes: list[TubeLosses], leeway_kw: Floats) -> tuple[Steps, Steps]:
    """The settled steps, and the recent ones. `leeway_kw` (loops, spans) widens the sizes of each."""
    settled, recent = Steps.none(*leeway_kw.shape), Steps.none(*leeway_kw.shape)
    with_steps = {loop: one for loop, one in changes.items() if any(d.owner[0] == "loss" for d in one.changes)}
    for places in {len(one.changes) for one in with_steps.values()}:
        loops = [loop for loop, one in with_steps.items() if len(one.changes) == places]
        found = _explained([changes[loop] for loop in loops], [tubes[loop] for loop in loops], leeway_kw[loops])
        for row, loop in enumerate(loops):
            for place, dated in enumerate(changes[loop].changes):
                if dated.owner[0] == "loss":
                    steps, span, component = (
                        settled if dated.settled else recent,
                        dated.change.place,
                        found.component[row, :, place],
                    )
                    into, sheltered_kw = steps.explanations, step_classes(tubes[loop]).sheltered_kw[component]
                    into.weight[loop], into.component[loop, :, span] = found.weight[row], component
                    into.excess_kw.mean[loop, :, span] = found.excess_kw.mean[row, :, place] + sheltered_kw
                    into.excess_kw.sigma[loop, :, span] = found.excess_kw.sigma[row, :, place]
                    steps.night[loop, span] = date.toordinal(dated.night)
    return settled, recent


def step_odds(classes: StepClasses, prior_times: float = 1.0, common: float = 0.0, recorded: bool = False) -> Floats:
    """Against no step. A storm brings only tubes, and another common cause falls and small steps too."""
    odds = C.dates * classes.prior * np.where(classes.tubes > 0, prior_times, 1)
    odds[NONE], odds[COMMON_CAUSE] = 1, C.dates * common
    if recorded:
        odds[classes.tubes < 0] *= C.recorded / odds[classes.tubes < 0].sum()
    return np.asarray(odds)


def _explained(loops: list[OpenChanges], tubes: list[TubeLosses], leeway_kw: Floats) -> Explanations:
    """Of loops with equally many changes, which take the place of the spans in the result."""
    places, width = len(loops[0].changes), WEIGHED_VARIABLES
    shape = (len(loops), places, len(step_classes(tubes[0]).prior))
    odds, (mean, variance), wide = np.zeros(shape), np.zeros((2, *shape, MOVED)), np.ones((len(loops), places, width))
    for row, loop in enumerate(loops):
        for place, dated in enumerate(loop.changes):
            at, sigmas = (row, place), dated.change.sigmas
            wide[at][: len(sigmas)] = sigmas
            if dated.owner[0] == "loss":
                classes = step_classes(tubes[row])
                odds[at], mean[at][:, :width] = (
                    step_odds(classes, dated.prior_times, dated.common, dated.recorded),
                    classes.mean,
                )
                variance[at][1:, :width] = classes.sigma[1:] ** 2 + leeway_kw[row, dated.change.place] ** 2
            else:
                odds[at][:2], variance[at][1, : len(sigmas)] = (1, _odds_of_other(dated)), np.square(sigmas)
    sizes = Gaussian(*(np.array([getattr(loop.sizes, part) for loop in loops]) for part in ("mean", "covariance")))
    np.einsum("lii->li", sizes.covariance)[np.einsum("lii->li", sizes.covariance) == 0] = 1  # where it has one variable
    variables, size = np.full((places, MOVED), -1), np.tile(np.pad(SIZE, (0, MOVED - width)), (places, 1))
    variables[:, :width] = np.arange(places * width).reshape(places, width)
    log_prior = np.where(odds > 0, np.log(np.maximum(odds, 1e-300)), -np.inf)
    choices = Choices(variables, log_prior, mean, variance, np.square(size))
    usual = without_prior(sizes, wide.reshape(len(loops), -1))
    found = search(usual, choices, np.zeros_like(sizes.mean), size, int(C.beam))
    return Explanations(found.weight, found.component, found.sizes(choices, size))


def _odds_of_other(dated: Dated) -> float:
    return min(C.dates * float(PRIORS[KINDS.index(dated.change.kind)]) * dated.prior_times, C.recorded)
