"""Carries each span from its reset point through its steps, with what people have seen and done."""

from dataclasses import dataclass, fields, replace
from datetime import date

import numpy as np

from heatloss.diagnosis.intact import IntactField
from heatloss.diagnosis.mixture.components import SpanClasses
from heatloss.diagnosis.mixture.fit import Baselines
from heatloss.diagnosis.posterior.hypotheses import (
    SIZE,
    Explanations,
    Hypotheses,
    StepEvidence,
    Steps,
    after_step,
    step_classes,
)
from heatloss.diagnosis.state_space import Normal
from heatloss.origin import Assumed
from tof.arrays import Bools, Floats, Ints

# What people saw or did in one span on one day, and how far a camera is believed.


@dataclass(frozen=True)
class _CameraConstants:
    miss_rate: Assumed = 0.02  # of a failed tube that the camera looked at
    false_rate: Assumed = 1e-5  # that it calls a tube of an intact span failed
    wrong_span: Assumed = 0.01  # that it saw nothing because it looked elsewhere
    other_count: Assumed = 0.03  # that the loss says nothing of the count, as with hydrogen that getters hold
    most_loss: Assumed = 2.5  # of a gas-filled tube, against air on an intact coating


CAMERA = _CameraConstants()


@dataclass(frozen=True)
class Sighting:
    """A survey or an inspection looked at `seen` tubes of a span. `broken` are those of the `failed` without glass."""

    day: date
    loop: str
    span: str
    seen: int
    failed: int
    broken: int = 0

    def likelihood(self, receivers: float, classes: SpanClasses) -> Floats:
        """For each class of a span that has this many tubes."""
        found = min(self.seen / max(receivers, 1), 1) * (1 - CAMERA.miss_rate)
        if not self.failed:
            return np.where(
                classes.failed,
                CAMERA.wrong_span + (1 - CAMERA.wrong_span) * (1 - found) ** np.maximum(classes.tubes, 1),
                1,
            )
        enough = classes.tubes >= 0.75 * self.failed
        fits = (
            enough
            & (classes.tubes * found <= CAMERA.most_loss * self.failed)
            & (classes.bare_tubes >= min(self.broken, 1))
        )
        return np.where(classes.failed, np.where(fits, 1, CAMERA.other_count), CAMERA.false_rate ** min(self.failed, 2))


@dataclass(frozen=True)
class Repair:
    """Tubes were replaced or filled. The counts are the span's after the work, earlier work included."""

    day: date
    loop: str
    span: str
    argon_tubes: int = 0
    still_failed: int = 0  # known to have failed, and not repaired


# Where each span's steps count from, and what is known of it then beyond the nights' baseline.
#
# At first that is the first night, of which nothing is known. A record sets a new anchor, and so does a second step.
# The steps before it then become a part of the baseline, and what they showed becomes a part of that baseline's prior.


@dataclass(frozen=True)
class _ResetPointConstants:
    overlooked: Assumed = 0.01  # that a span has changed since its last anchor, and the nights have not seen it
    usually_mended: Assumed = 0.6  # that a repair which nobody recorded took all failed tubes away
    unseen_a_day: Assumed = 3e-4  # how fast a camera's count goes stale: new failures that the nights miss


RESET_POINT = _ResetPointConstants()
LEAST_PRIOR = 1e-12


@dataclass(frozen=True)
class _Rise:
    """The last step that brought failed tubes."""

    probability: Floats
    night: Ints  # an ordinal
    mean_kw: Floats
    sigma_kw: Floats

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "_Rise":
        return cls(np.zeros(shape), np.zeros(shape, int), np.zeros(shape), np.zeros(shape))

    def replaced(self, where: Bools, other: "_Rise") -> "_Rise":
        return _Rise(*(np.where(where, getattr(other, part.name), getattr(self, part.name)) for part in fields(self)))


@dataclass
class ResetPoints:
    """All begin (loops, spans)."""

    evidence: Floats  # for each class, the log-likelihood of all records and steps up to the anchor
    leeway_kw2: Floats  # the variance of harmless steps before it
    rise: _Rise
    changed_tubes: Floats  # by steps before it
    changed_kw: Floats
    argon_tubes: Floats  # whose loss counts as that of intact ones
    all_mended: Floats  # that the next fall takes all failed tubes away
    counted_tubes: Floats  # the failed ones that people know of
    seen_share: Floats  # of its tubes, for which that count holds
    seen_on: Ints  # the ordinal of the last day on which it was looked at

    @classmethod
    def none(cls, loops: int, spans: int, classes: int) -> "ResetPoints":
        leeway, changed_tubes, changed_kw, argon, mended, counted, seen = np.zeros((7, loops, spans))
        evidence = np.zeros((loops, spans, classes))
        rise = _Rise.none(seen.shape)
        seen_on = np.zeros(seen.shape, int)
        return cls(
            evidence,
            leeway,
            rise,
            changed_tubes,
            changed_kw,
            argon,
            mended + RESET_POINT.usually_mended,
            counted,
            seen,
            seen_on,
        )

    def probability(self, prior: Floats) -> Floats:
        """Of each class at the anchor, before the baseline is looked at."""
        weight = np.maximum(prior, LEAST_PRIOR) * np.exp(self.evidence)
        return np.asarray(weight / weight.sum(axis=2, keepdims=True))

    def set_probability(self, spans: Bools, probability: Floats, prior: Floats) -> None:
        self.evidence[spans] = np.log(probability / np.maximum(prior, LEAST_PRIOR) + RESET_POINT.overlooked**3)[spans]

    def weigh(self, at: tuple[int, int], likelihood: Floats, prior: Floats) -> None:
        """A new look at one span, which may overturn any earlier one. `prior` is of that span."""
        before = np.exp(self.evidence[at])
        self.evidence[at] = np.log(
            ((1 - RESET_POINT.overlooked) * before / (prior @ before) + RESET_POINT.overlooked) * likelihood
        )

    def age(self, days: int) -> None:
        self.seen_share *= (1 - RESET_POINT.unseen_a_day) ** days


# Carries each stretch from its baseline through its settled steps and its recent ones.


@dataclass(frozen=True)
class _TransitionConstants:
    """A coating may oxidise for months after its tube has failed. What that adds beyond this shows in the baseline."""

    oxidised: Assumed = 0.25  # of the step
    oxidising_d: Assumed = 180.0


TRANSITION = _TransitionConstants()


@dataclass(frozen=True)
class SpanTrack:
    """How the stretches stand after some steps. All begin (loops, stretches)."""

    ways: Hypotheses
    rise: _Rise
    changed_tubes: Floats  # by those steps
    changed_kw: Normal
    harmless_kw2: Floats  # the square of what they added that is no tube
    kept: Floats  # that they have not taken all earlier failed tubes away
    new_tubes: Floats


@dataclass(frozen=True)
class Transitions:
    """Carries the stretches through their steps. `stretches` (loops, stretches, spans) marks the spans of each."""

    intact: IntactField
    classes: SpanClasses
    anchors: ResetPoints
    leeway_kw: Floats  # (loops, spans)
    stretches: Floats
    today: int  # an ordinal

    def from_baselines(self, baselines: Baselines) -> Hypotheses:
        sheltered_kw = np.take_along_axis(self.classes.sheltered_kw, baselines.component.astype(int), 2)
        excess_kw = Normal(baselines.excess_kw.mean + sheltered_kw, baselines.excess_kw.sigma)
        found = Explanations(baselines.weight, baselines.component, excess_kw)
        return found.ways(self.stretches, 1000 * self.classes.failed + self.classes.tubes)

    def from_prior(self, prior: Floats) -> Hypotheses:
        """Of single spans."""
        weight = self.anchors.probability(prior)
        return Hypotheses(weight, self.classes.mean_kw + 0 * weight, self.classes.variance_kw2 + 0 * weight)

    def through(self, ways: Hypotheses, *steps: Steps) -> SpanTrack:
        zero = np.zeros(ways.weight.shape[:2])
        last = (self.stretches * self.anchors.rise.night[:, None]).argmax(axis=2)
        rise = _Rise(*(np.take_along_axis(values, last, 1) for values in vars(self.anchors.rise).values()))
        course = SpanTrack(ways, rise, zero, Normal(zero, zero), zero, zero + 1, zero)
        for one in steps:
            course = self._after(course, one)
        return course

    def _after(self, before: SpanTrack, steps: Steps) -> SpanTrack:
        night = (self.stretches.astype(int) * steps.night[:, None]).max(axis=2)
        if not (rows := night > 0).any():
            return before
        step = self._step(steps, rows, self.today - night[rows])
        found = after_step(before.ways[rows], step, self.classes, self.classes.mean_kw[np.nonzero(rows)[0], 0])

        def by_stretch(values: Floats) -> Floats:
            spread = np.zeros(rows.shape)
            spread[rows] = values
            return spread

        rises = step.tubes > 0
        weight = found.step.weight
        if_risen = found.step.given(rises).size_kw()
        size = found.step.size_kw()
        mended = by_stretch(found.mended)
        rise = _Rise(by_stretch(weight @ rises), night, by_stretch(if_risen.mean), by_stretch(if_risen.sigma))
        earlier = before.rise.replaced(mended > 0.5, _Rise.none(rows.shape))
        return SpanTrack(
            before.ways.with_rows(rows, found.ways),
            earlier.replaced(rise.probability > np.minimum(earlier.probability, 0.5), rise),
            before.changed_tubes + by_stretch(weight @ step.tubes),
            Normal(
                before.changed_kw.mean + by_stretch(size.mean),
                np.hypot(before.changed_kw.sigma, by_stretch(size.sigma)),
            ),
            before.harmless_kw2 + by_stretch((weight * found.step.mean_kw**2) @ (step.tubes == 0)),
            before.kept * (1 - mended),
            before.new_tubes * (1 - mended) + by_stretch(weight @ step.tubes.clip(0)),
        )

    def _step(self, steps: Steps, rows: Bools, age_d: Ints) -> StepEvidence:
        loops = np.flatnonzero(rows.any(axis=1))
        found = steps.explanations
        makes = [step_classes(self.intact.tubes[loop]) for loop in np.nonzero(rows)[0]]
        excess_kw = Normal(found.excess_kw.mean[loops], found.excess_kw.sigma[loops])
        ways = Explanations(found.weight[loops], found.component[loops], excess_kw).ways(
            self.stretches[loops], makes[0].severity
        )
        ways = ways[rows[loops]]
        oxidised = TRANSITION.oxidised * np.minimum(age_d / TRANSITION.oxidising_d, 1)[:, None]
        oxidised_kw = oxidised * ways.mean_kw * (makes[0].tubes > 0) * ~makes[0].glass
        leeway_kw = (self.stretches * self.leeway_kw[:, None]).max(axis=2)[rows]
        sigma_kw = np.hypot([np.sqrt(one.sigma**2 @ SIZE**2) for one in makes], leeway_kw[:, None])
        return StepEvidence(
            replace(ways, variance_kw2=ways.variance_kw2 + oxidised_kw**2),
            makes[0].tubes,
            makes[0].glass,
            Normal(np.array([one.mean @ SIZE + one.sheltered_kw for one in makes]), sigma_kw),
            np.where(self.stretches > 0, self.anchors.all_mended[:, None], 1).min(axis=2)[rows],
            leeway_kw,
            self.classes.sheltered_kw[np.nonzero(rows)[0], 0, :, None]
            + np.array([[one.sheltered_kw] for one in makes]),
        )
