"""How a span can have come to be as it is, and the weight of each of its steps."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cache

import numpy as np
from scipy.special import ndtr

from heatloss.diagnosis.change_points import KINDS, PRIORS, WEIGHED_VARIABLES, Dated, OpenChanges
from heatloss.diagnosis.change_points import C as SEARCH
from heatloss.diagnosis.intact import TubeLosses
from heatloss.diagnosis.mixture.components import MOVED, SpanClasses, span_components, without_prior
from heatloss.diagnosis.mixture.search import Choices, search
from heatloss.diagnosis.state_space import EXCESS, Gaussian, Normal
from heatloss.origin import Assumed, Tuned
from tof.arrays import Z95, Bools, Floats, Ints

# The ways in which a span can have come to be as it is, and how a step carries them forward.
#
# A span is in one of the mixture's components, here called classes. A step moves it from one class to another,
# so this is
# the forward pass of a hidden Markov model whose states also have a size.


@dataclass(frozen=True)
class _HypothesisConstants:
    no_repair: Assumed = 0.1  # the share of falls that take no failed tube away, as when lagging is mended
    match_share: Assumed = 0.15  # of a fault: how far the fall at its repair may differ from it


HYPOTHESIS = _HypothesisConstants()


@dataclass(frozen=True)
class Hypotheses:
    """For each stretch and class: its probability, and the excess loss if so. The classes are on the last axis."""

    weight: Floats
    mean_kw: Floats
    variance_kw2: Floats

    @classmethod
    def gathered(cls, into: Ints, classes: int, weight: Floats, mean_kw: Floats, variance_kw2: Floats) -> "Hypotheses":
        """Those on the last axis that lead `into` the same class become one, with their mean and variance."""
        into, weight, mean_kw, variance_kw2 = np.broadcast_arrays(into, weight, mean_kw, variance_kw2)
        rows = into.shape[:-1]
        at = (np.arange(np.prod(rows)).reshape(*rows, 1) * classes + into).ravel()
        size = int(np.prod(rows)) * classes
        total, first, second = (
            np.bincount(at, (weight * moment).ravel(), size).reshape(*rows, classes)
            for moment in (1.0, mean_kw, mean_kw**2 + variance_kw2)
        )
        mean_kw = first / np.maximum(total, 1e-300)
        return cls(
            total / total.sum(axis=-1, keepdims=True),
            mean_kw,
            (second / np.maximum(total, 1e-300) - mean_kw**2).clip(0),
        )

    def __getitem__(self, rows: Bools) -> "Hypotheses":
        return Hypotheses(self.weight[rows], self.mean_kw[rows], self.variance_kw2[rows])

    def with_rows(self, rows: Bools, other: "Hypotheses") -> "Hypotheses":
        copy = Hypotheses(self.weight.copy(), self.mean_kw.copy(), self.variance_kw2.copy())
        copy.weight[rows] = other.weight
        copy.mean_kw[rows] = other.mean_kw
        copy.variance_kw2[rows] = other.variance_kw2
        return copy

    def given(self, likelihood: Floats | Bools) -> "Hypotheses":
        weight = (self.weight + 1e-200) * likelihood
        return replace(self, weight=weight / weight.sum(axis=-1, keepdims=True))

    def above(self, least_kw: Floats) -> Floats:
        """For each class, the probability of a larger size. A wide class also fits a loss far below an intact one's."""
        return np.asarray(ndtr((self.mean_kw - least_kw) / (np.sqrt(self.variance_kw2) + 1e-3)))

    def size_kw(self) -> Normal:
        mean_kw = (self.weight * self.mean_kw).sum(axis=-1)
        squares_kw2 = self.variance_kw2 + (self.mean_kw - mean_kw[..., None]) ** 2
        return Normal(mean_kw, np.sqrt((self.weight * squares_kw2).sum(axis=-1)))

    def covering_size_kw(self) -> Normal:
        """Its `sigma` is such that Z95 times it holds 95%: none or a whole tube more is no normal spread."""
        size = self.size_kw()
        apart_kw = self.mean_kw - size.mean[..., None]
        sigma_kw = np.sqrt(self.variance_kw2) + 1e-3
        low_kw = Z95 * size.sigma[..., None]
        high_kw = 4.5 * size.sigma[..., None]
        for _ in range(5):
            half_kw = (low_kw + high_kw) / 2
            inside = ndtr((half_kw - apart_kw) / sigma_kw) - ndtr((-half_kw - apart_kw) / sigma_kw)
            enough = (self.weight * inside).sum(axis=-1, keepdims=True) >= 0.95
            low_kw = np.where(enough, low_kw, half_kw)
            high_kw = np.where(enough, half_kw, high_kw)
        return Normal(size.mean, high_kw[..., 0] / Z95)


@dataclass(frozen=True)
class Explanations:
    """The likeliest joint explanations of each loop's spans, (loops, explanations, spans)."""

    weight: Floats  # (loops, explanations)
    component: Ints
    excess_kw: Normal

    def ways(self, stretches: Floats, severity: Floats) -> Hypotheses:
        """`stretches` (loops, stretches, spans) marks the spans of each. The severest of them gives it its class."""
        marked = stretches.swapaxes(1, 2)
        order = np.argsort(severity, kind="stable")
        rank = (np.argsort(order)[self.component][:, None] * stretches[:, :, None].astype(int)).max(axis=3)
        sizes = ((values @ marked).swapaxes(1, 2) for values in (self.excess_kw.mean, self.excess_kw.sigma**2))
        return Hypotheses.gathered(order[rank], len(severity), self.weight[:, None], *sizes)


@dataclass(frozen=True)
class StepEvidence:
    """Of some stretches. Its classes are no change, harmless ones, and a fall or a rise by each class of a span."""

    ways: Hypotheses
    tubes: Floats  # by class; negative for a fall
    glass: Bools
    prior_kw: Normal  # (stretches, classes): the size that each was given before the data
    all_mended: Floats  # (stretches,): that a repair leaves no failed tube
    leeway_kw: Floats  # (stretches,): how far a mended span may lie from an intact one
    shelter_kw: Floats  # (stretches, classes of a span, own classes): the part of their sum that is only assumed


@dataclass(frozen=True)
class _Stepped:
    ways: Hypotheses
    step: Hypotheses  # as the span's own class bears it out
    mended: Floats  # that the step took all failed tubes away


def after_step(before: Hypotheses, step: StepEvidence, classes: SpanClasses, class_kw: Floats) -> _Stepped:
    """All are by stretch. `class_kw` is the size of each class. The tables are (stretches, classes, steps)."""
    weight = before.weight[..., None] * step.ways.weight[:, None]
    mean_kw = before.mean_kw[..., None] + step.ways.mean_kw[:, None]
    variance_kw2 = before.variance_kw2[..., None] + step.ways.variance_kw2[:, None]
    rises = step.tubes > 0
    falls = step.tubes < 0
    same = np.arange(len(classes.failed))[:, None]
    nearest = _nearest_class(mean_kw, (classes.bare_tubes > 0)[:, None] != step.glass, classes, class_kw)
    # A wide class of falls may have fitted a rise, which is then no fall.
    is_fall = ndtr(-step.ways.mean_kw / np.sqrt(step.ways.variance_kw2 + 1e-6))[:, None]
    wholly, partly = (weight * falls * classes.failed[:, None] * odds for odds in _repair_odds(before, step, class_kw))
    partly = partly * is_fall
    unmended = weight * np.where(falls, HYPOTHESIS.no_repair * is_fall, 1)

    def side_by_side(*tables: Floats | Ints | float) -> Floats:
        return np.concatenate([np.broadcast_to(one, weight.shape).reshape(len(weight), -1) for one in tables], axis=1)

    ways = Hypotheses.gathered(
        side_by_side(np.where(rises, nearest, same), nearest, 0).astype(int),
        len(classes.failed),
        side_by_side(unmended, partly, wholly),
        side_by_side(mean_kw, np.maximum(mean_kw, class_kw[:, 1, None, None] / 2), 0.0),
        side_by_side(variance_kw2, variance_kw2, 0.0),
    )
    by_step = (unmended + partly + wholly).sum(axis=1)
    total = by_step.sum(axis=1)
    return _Stepped(ways, replace(step.ways, weight=by_step / total[:, None]), wholly.sum(axis=(1, 2)) / total)


def _nearest_class(size_kw: Floats, glass: Bools, classes: SpanClasses, class_kw: Floats) -> Ints:
    """Among those that count failed tubes, with or without broken glass."""

    def nearest(among: Bools) -> Ints:
        at = np.flatnonzero(among)[np.argsort(class_kw[0, among])]
        edges_kw = (class_kw[:, at[1:]] + class_kw[:, at[:-1]]) / 2
        return np.asarray(at[(size_kw[..., None] > edges_kw[:, None, None]).sum(axis=3)])

    return np.where(
        glass,
        nearest(classes.bare_tubes > 0),
        nearest((classes.gas_tubes > 0) & (classes.bare_tubes == 0) & classes.sudden),
    )


def _repair_odds(before: Hypotheses, step: StepEvidence, class_kw: Floats) -> tuple[Floats, Floats]:
    """That a fall of this size took all of a span's failed tubes away, or some, over what the step's prior gave it."""
    had_kw = before.mean_kw[..., None]
    fall_kw = -step.ways.mean_kw[:, None]
    unsure_kw2 = step.ways.variance_kw2[:, None]
    variance_kw2 = before.variance_kw2[..., None] + unsure_kw2 + step.leeway_kw[:, None, None] ** 2 + 1e-6
    prior = _density(fall_kw + step.prior_kw.mean[:, None], step.prior_kw.sigma[:, None] ** 2 + unsure_kw2) + 1e-3
    # One bare tube in the open loses as much as two in shelter, so the two sizes may agree only as they were measured.
    left_kw = np.minimum(np.abs(had_kw - fall_kw), np.abs(had_kw - fall_kw - step.shelter_kw))
    wholly = _density(left_kw, variance_kw2 + (HYPOTHESIS.match_share * had_kw) ** 2)
    one_kw = class_kw[:, 1, None, None]
    partly = ndtr((had_kw - fall_kw - 0.7 * one_kw) / np.sqrt(variance_kw2)) / np.maximum(had_kw, one_kw)
    share = step.all_mended[:, None, None]
    return share * wholly / prior, (1 - share) * partly / prior


def _density(apart: Floats, variance: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * apart**2 / (variance + 1e-9)) / np.sqrt(2 * np.pi * (variance + 1e-9)))


# Weighs each loop's open changes against each other: a failed tube, a repair, a sensor, an odd night, or nothing.
#
# The priors are the search's. The smoother's wide priors of the sizes are divided out, and tubes' real sizes put in.


@dataclass(frozen=True)
class _StepConstants:
    dates: Assumed = 10.0  # on which a change may have come, of which the search has kept the best
    recorded: Assumed = 10.0  # the odds that a recorded repair took failed tubes away
    harmless: Tuned = 2e-4  # in one night: insulation, dirt, or weeks of wind from one side
    harmless_kw: Tuned = 0.12
    shape_kw: Assumed = 0.06  # of any step: how far gas and bare steel may be mistaken for each other
    beam: Assumed = 24


STEP = _StepConstants()
NONE, HARMLESS, COMMON_CAUSE = range(3)
GAS_SHARES = (0.6, 0.2, 0.1, 0.06, 0.03, 0.01)  # of a loss, by the components' number of tubes. Assumed
SIZE = np.array([EXCESS["gas"], EXCESS["bare"]])


@dataclass(frozen=True)
class _StepClasses:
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
def step_classes(tube: TubeLosses) -> _StepClasses:
    """After the three that change no tube: a rise by each component of a span that counts tubes, then a fall."""
    counting = [one for one in span_components(tube) if one.gas_tubes and one.sudden]
    glass = np.array([one.bare_tubes > 0 for one in counting])
    shares = np.array([one.share for one in counting])
    prior = np.r_[SEARCH.loss * np.array(GAS_SHARES), SEARCH.breakage * shares[glass] / shares[glass].sum()]
    mean, sigma = (np.array([one.padded(part, 2) for one in counting]) for part in ("mean", "sigma"))
    mean[glass, 0] -= tube.air_w / 2000  # an old one has a gas-filled tube beside it as like as not; a new one has none
    tubes, sheltered_kw = np.array([(one.bare_tubes or one.gas_tubes, one.sheltered_kw) for one in counting]).T
    common_kw = tube.air_w / 1000

    def both(values: Floats, sign: int, *first: object) -> Floats:
        return np.concatenate([np.array(first, float), values, sign * values])

    return _StepClasses(
        both(prior, 1, 0, STEP.harmless, 0),
        both(mean, -1, (0, 0), (0, 0), (0, 0)),
        both(
            np.hypot(sigma, STEP.shape_kw), 1, (0, 0), (STEP.harmless_kw, STEP.shape_kw / 2), (common_kw, common_kw / 2)
        ),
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
        shape = (loops, int(STEP.beam), spans)
        weight = np.tile(np.eye(1, int(STEP.beam)), (loops, 1))
        sizes = Normal(np.zeros(shape), np.zeros(shape))
        return cls(Explanations(weight, np.zeros(shape, int), sizes), np.zeros((loops, spans), int))

    def forget(self, spans: Bools) -> None:
        found = self.explanations
        for values in (found.component, found.excess_kw.mean, found.excess_kw.sigma):
            values.swapaxes(1, 2)[spans] = 0
        self.night[spans] = 0


def weigh_steps(changes: dict[int, OpenChanges], tubes: list[TubeLosses], leeway_kw: Floats) -> tuple[Steps, Steps]:
    """The settled steps, and the recent ones. `leeway_kw` (loops, spans) widens the sizes of each."""
    settled = Steps.none(*leeway_kw.shape)
    recent = Steps.none(*leeway_kw.shape)
    with_steps = {loop: one for loop, one in changes.items() if any(d.owner[0] == "loss" for d in one.changes)}
    for places in {len(one.changes) for one in with_steps.values()}:
        loops = [loop for loop, one in with_steps.items() if len(one.changes) == places]
        found = _explained([changes[loop] for loop in loops], [tubes[loop] for loop in loops], leeway_kw[loops])
        for row, loop in enumerate(loops):
            for place, dated in enumerate(changes[loop].changes):
                if dated.owner[0] == "loss":
                    steps = settled if dated.settled else recent
                    span = dated.change.place
                    component = found.component[row, :, place]
                    into = steps.explanations
                    sheltered_kw = step_classes(tubes[loop]).sheltered_kw[component]
                    into.weight[loop] = found.weight[row]
                    into.component[loop, :, span] = component
                    into.excess_kw.mean[loop, :, span] = found.excess_kw.mean[row, :, place] + sheltered_kw
                    into.excess_kw.sigma[loop, :, span] = found.excess_kw.sigma[row, :, place]
                    steps.night[loop, span] = date.toordinal(dated.night)
    return settled, recent


def step_odds(classes: _StepClasses, prior_times: float = 1.0, common: float = 0.0, recorded: bool = False) -> Floats:
    """Against no step. A storm brings only tubes, and another common cause falls and small steps too."""
    odds = STEP.dates * classes.prior * np.where(classes.tubes > 0, prior_times, 1)
    odds[NONE], odds[COMMON_CAUSE] = 1, STEP.dates * common
    if recorded:
        odds[classes.tubes < 0] *= STEP.recorded / odds[classes.tubes < 0].sum()
    return np.asarray(odds)


def _explained(loops: list[OpenChanges], tubes: list[TubeLosses], leeway_kw: Floats) -> Explanations:
    """Of loops with equally many changes, which take the place of the spans in the result."""
    places = len(loops[0].changes)
    width = WEIGHED_VARIABLES
    shape = (len(loops), places, len(step_classes(tubes[0]).prior))
    odds = np.zeros(shape)
    (mean, variance) = np.zeros((2, *shape, MOVED))
    wide = np.ones((len(loops), places, width))
    for row, loop in enumerate(loops):
        for place, dated in enumerate(loop.changes):
            at = (row, place)
            sigmas = dated.change.sigmas
            wide[at][: len(sigmas)] = sigmas
            if dated.owner[0] == "loss":
                classes = step_classes(tubes[row])
                odds[at] = step_odds(classes, dated.prior_times, dated.common, dated.recorded)
                mean[at][:, :width] = classes.mean
                variance[at][1:, :width] = classes.sigma[1:] ** 2 + leeway_kw[row, dated.change.place] ** 2
            else:
                odds[at][:2] = (1, _odds_of_other(dated))
                variance[at][1, : len(sigmas)] = np.square(sigmas)
    sizes = Gaussian(*(np.array([getattr(loop.sizes, part) for loop in loops]) for part in ("mean", "covariance")))
    np.einsum("lii->li", sizes.covariance)[np.einsum("lii->li", sizes.covariance) == 0] = 1  # where it has one variable
    variables = np.full((places, MOVED), -1)
    size = np.tile(np.pad(SIZE, (0, MOVED - width)), (places, 1))
    variables[:, :width] = np.arange(places * width).reshape(places, width)
    log_prior = np.where(odds > 0, np.log(np.maximum(odds, 1e-300)), -np.inf)
    choices = Choices(variables, log_prior, mean, variance, np.square(size))
    usual = without_prior(sizes, wide.reshape(len(loops), -1))
    found = search(usual, choices, np.zeros_like(sizes.mean), size, int(STEP.beam))
    return Explanations(found.weight, found.component, found.sizes(choices, size))


def _odds_of_other(dated: Dated) -> float:
    return min(STEP.dates * float(PRIORS[KINDS.index(dated.change.kind)]) * dated.prior_times, STEP.recorded)
