"""Carries each stretch from its baseline through its settled steps and its recent ones."""

from dataclasses import dataclass, replace

import numpy as np

from heatloss.diagnosis.mixture.baselines import Baselines
from heatloss.diagnosis.mixture.components import SpanClasses
from heatloss.diagnosis.model.intact import IntactField
from heatloss.diagnosis.model.state import Normal
from heatloss.diagnosis.posterior.anchors import Anchors, Rise
from heatloss.diagnosis.posterior.steps import SIZE, Steps, step_classes
from heatloss.diagnosis.posterior.ways import Explanations, Step, Ways, after_step
from heatloss.origin import Assumed
from tof.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Constants:
    """A coating may oxidise for months after its tube has failed. What that adds beyond this shows in the baseline."""

    oxidised: Assumed = 0.25  # of the step
    oxidising_d: Assumed = 180.0


C = Constants()


@dataclass(frozen=True)
class Course:
    """How the stretches stand after some steps. All begin (loops, stretches)."""

    ways: Ways
    rise: Rise
    changed_tubes: Floats  # by those steps
    changed_kw: Normal
    harmless_kw2: Floats  # the square of what they added that is no tube
    kept: Floats  # that they have not taken all earlier failed tubes away
    new_tubes: Floats


@dataclass(frozen=True)
class Chain:
    """Carries the stretches through their steps. `stretches` (loops, stretches, spans) marks the spans of each."""

    intact: IntactField
    classes: SpanClasses
    anchors: Anchors
    leeway_kw: Floats  # (loops, spans)
    stretches: Floats
    today: int  # an ordinal

    def from_baselines(self, baselines: Baselines) -> Ways:
        sheltered_kw = np.take_along_axis(self.classes.sheltered_kw, baselines.component.astype(int), 2)
        excess_kw = Normal(baselines.excess_kw.mean + sheltered_kw, baselines.excess_kw.sigma)
        found = Explanations(baselines.weight, baselines.component, excess_kw)
        return found.ways(self.stretches, 1000 * self.classes.failed + self.classes.tubes)

    def from_prior(self, prior: Floats) -> Ways:
        """Of single spans."""
        weight = self.anchors.probability(prior)
        return Ways(weight, self.classes.mean_kw + 0 * weight, self.classes.variance_kw2 + 0 * weight)

    def through(self, ways: Ways, *steps: Steps) -> Course:
        zero, last = np.zeros(ways.weight.shape[:2]), (self.stretches * self.anchors.rise.night[:, None]).argmax(axis=2)
        rise = Rise(*(np.take_along_axis(values, last, 1) for values in vars(self.anchors.rise).values()))
        course = Course(ways, rise, zero, Normal(zero, zero), zero, zero + 1, zero)
        for one in steps:
            course = self._after(course, one)
        return course

    def _after(self, before: Course, steps: Steps) -> Course:
        night = (self.stretches.astype(int) * steps.night[:, None]).max(axis=2)
        if not (rows := night > 0).any():
            return before
        step = self._step(steps, rows, self.today - night[rows])
        found = after_step(before.ways[rows], step, self.classes, self.classes.mean_kw[np.nonzero(rows)[0], 0])

        def by_stretch(values: Floats) -> Floats:
            spread = np.zeros(rows.shape)
            spread[rows] = values
            return spread

        rises, weight = step.tubes > 0, found.step.weight
        if_risen, size, mended = found.step.given(rises).size_kw(), found.step.size_kw(), by_stretch(found.mended)
        rise = Rise(by_stretch(weight @ rises), night, by_stretch(if_risen.mean), by_stretch(if_risen.sigma))
        earlier = before.rise.replaced(mended > 0.5, Rise.none(rows.shape))
        return Course(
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

    def _step(self, steps: Steps, rows: Bools, age_d: Ints) -> Step:
        loops = np.flatnonzero(rows.any(axis=1))
        found, makes = steps.explanations, [step_classes(self.intact.tubes[loop]) for loop in np.nonzero(rows)[0]]
        excess_kw = Normal(found.excess_kw.mean[loops], found.excess_kw.sigma[loops])
        ways = Explanations(found.weight[loops], found.component[loops], excess_kw).ways(
            self.stretches[loops], makes[0].severity
        )
        ways, oxidised = ways[rows[loops]], C.oxidised * np.minimum(age_d / C.oxidising_d, 1)[:, None]
        oxidised_kw = oxidised * ways.mean_kw * (makes[0].tubes > 0) * ~makes[0].glass
        leeway_kw = (self.stretches * self.leeway_kw[:, None]).max(axis=2)[rows]
        sigma_kw = np.hypot([np.sqrt(one.sigma**2 @ SIZE**2) for one in makes], leeway_kw[:, None])
        return Step(
            replace(ways, variance_kw2=ways.variance_kw2 + oxidised_kw**2),
            makes[0].tubes,
            makes[0].glass,
            Normal(np.array([one.mean @ SIZE + one.sheltered_kw for one in makes]), sigma_kw),
            np.where(self.stretches > 0, self.anchors.all_mended[:, None], 1).min(axis=2)[rows],
            leeway_kw,
            self.classes.sheltered_kw[np.nonzero(rows)[0], 0, :, None]
            + np.array([[one.sheltered_kw] for one in makes]),
        )
