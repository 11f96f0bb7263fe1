"""The ways in which a span can have come to be as it is, and how a step carries them forward.

A span is in one of the mixture's components, here called classes. A step moves it from one class to another, so this is
the forward pass of a hidden Markov model whose states also have a size.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from heatloss.diagnosis.mixture.components import SpanClasses
from heatloss.diagnosis.model.state import Normal
from heatloss.origin import Assumed
from tof.arrays import Z95, Bools, Floats, Ints


@dataclass(frozen=True)
class Constants:
    no_repair: Assumed = 0.1  # the share of falls that take no failed tube away, as when lagging is mended
    match_share: Assumed = 0.15  # of a fault: how far the fall at its repair may differ from it


C = Constants()


@dataclass(frozen=True)
class Ways:
    """For each stretch and class: its probability, and the excess loss if so. The classes are on the last axis."""

    weight: Floats
    mean_kw: Floats
    variance_kw2: Floats

    @classmethod
    def gathered(cls, into: Ints, classes: int, weight: Floats, mean_kw: Floats, variance_kw2: Floats) -> "Ways":
        """Those on the last axis that lead `into` the same class become one, with their mean and variance."""
        into, weight, mean_kw, variance_kw2 = np.broadcast_arrays(into, weight, mean_kw, variance_kw2)
        rows = into.shape[:-1]
        at, size = (np.arange(np.prod(rows)).reshape(*rows, 1) * classes + into).ravel(), int(np.prod(rows)) * classes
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

    def __getitem__(self, rows: Bools) -> "Ways":
        return Ways(self.weight[rows], self.mean_kw[rows], self.variance_kw2[rows])

    def with_rows(self, rows: Bools, other: "Ways") -> "Ways":
        copy = Ways(self.weight.copy(), self.mean_kw.copy(), self.variance_kw2.copy())
        copy.weight[rows], copy.mean_kw[rows], copy.variance_kw2[rows] = other.weight, other.mean_kw, other.variance_kw2
        return copy

    def given(self, likelihood: Floats | Bools) -> "Ways":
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
        apart_kw, sigma_kw = self.mean_kw - size.mean[..., None], np.sqrt(self.variance_kw2) + 1e-3
        low_kw, high_kw = Z95 * size.sigma[..., None], 4.5 * size.sigma[..., None]
        for _ in range(5):
            half_kw = (low_kw + high_kw) / 2
            inside = ndtr((half_kw - apart_kw) / sigma_kw) - ndtr((-half_kw - apart_kw) / sigma_kw)
            enough = (self.weight * inside).sum(axis=-1, keepdims=True) >= 0.95
            low_kw, high_kw = np.where(enough, low_kw, half_kw), np.where(enough, half_kw, high_kw)
        return Normal(size.mean, high_kw[..., 0] / Z95)


@dataclass(frozen=True)
class Explanations:
    """The likeliest joint explanations of each loop's spans, (loops, explanations, spans)."""

    weight: Floats  # (loops, explanations)
    component: Ints
    excess_kw: Normal

    def ways(self, stretches: Floats, severity: Floats) -> Ways:
        """`stretches` (loops, stretches, spans) marks the spans of each. The severest of them gives it its class."""
        marked, order = stretches.swapaxes(1, 2), np.argsort(severity, kind="stable")
        rank = (np.argsort(order)[self.component][:, None] * stretches[:, :, None].astype(int)).max(axis=3)
        sizes = ((values @ marked).swapaxes(1, 2) for values in (self.excess_kw.mean, self.excess_kw.sigma**2))
        return Ways.gathered(order[rank], len(severity), self.weight[:, None], *sizes)


@dataclass(frozen=True)
class Step:
    """Of some stretches. Its classes are no change, harmless ones, and a fall or a rise by each class of a span."""

    ways: Ways
    tubes: Floats  # by class; negative for a fall
    glass: Bools
    prior_kw: Normal  # (stretches, classes): the size that each was given before the data
    all_mended: Floats  # (stretches,): that a repair leaves no failed tube
    leeway_kw: Floats  # (stretches,): how far a mended span may lie from an intact one
    shelter_kw: Floats  # (stretches, classes of a span, own classes): the part of their sum that is only assumed


@dataclass(frozen=True)
class Stepped:
    ways: Ways
    step: Ways  # as the span's own class bears it out
    mended: Floats  # that the step took all failed tubes away


def after_step(before: Ways, step: Step, classes: SpanClasses, class_kw: Floats) -> Stepped:
    """All are by stretch. `class_kw` is the size of each class. The tables are (stretches, classes, steps)."""
    weight = before.weight[..., None] * step.ways.weight[:, None]
    mean_kw = before.mean_kw[..., None] + step.ways.mean_kw[:, None]
    variance_kw2 = before.variance_kw2[..., None] + step.ways.variance_kw2[:, None]
    rises, falls, same = step.tubes > 0, step.tubes < 0, np.arange(len(classes.failed))[:, None]
    nearest = _nearest_class(mean_kw, (classes.bare_tubes > 0)[:, None] != step.glass, classes, class_kw)
    wholly, partly = (weight * falls * classes.failed[:, None] * odds for odds in _repair_odds(before, step, class_kw))
    unmended = weight * np.where(falls, C.no_repair, 1)

    def side_by_side(*tables: Floats | Ints | float) -> Floats:
        return np.concatenate([np.broadcast_to(one, weight.shape).reshape(len(weight), -1) for one in tables], axis=1)

    ways = Ways.gathered(
        side_by_side(np.where(rises, nearest, same), nearest, 0).astype(int),
        len(classes.failed),
        side_by_side(unmended, partly, wholly),
        side_by_side(mean_kw, np.maximum(mean_kw, class_kw[:, 1, None, None] / 2), 0.0),
        side_by_side(variance_kw2, variance_kw2, 0.0),
    )
    by_step = (unmended + partly + wholly).sum(axis=1)
    total = by_step.sum(axis=1)
    return Stepped(ways, replace(step.ways, weight=by_step / total[:, None]), wholly.sum(axis=(1, 2)) / total)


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


def _repair_odds(before: Ways, step: Step, class_kw: Floats) -> tuple[Floats, Floats]:
    """That a fall of this size took all of a span's failed tubes away, or some, over what the step's prior gave it."""
    had_kw, fall_kw, unsure_kw2 = (
        before.mean_kw[..., None],
        -step.ways.mean_kw[:, None],
        step.ways.variance_kw2[:, None],
    )
    variance_kw2 = before.variance_kw2[..., None] + unsure_kw2 + step.leeway_kw[:, None, None] ** 2 + 1e-6
    prior = _density(fall_kw + step.prior_kw.mean[:, None], step.prior_kw.sigma[:, None] ** 2 + unsure_kw2) + 1e-3
    # One bare tube in the open loses as much as two in shelter, so the two sizes may agree only as they were measured.
    left_kw = np.minimum(np.abs(had_kw - fall_kw), np.abs(had_kw - fall_kw - step.shelter_kw))
    wholly = _density(left_kw, variance_kw2 + (C.match_share * had_kw) ** 2)
    one_kw = class_kw[:, 1, None, None]
    partly = ndtr((had_kw - fall_kw - 0.7 * one_kw) / np.sqrt(variance_kw2)) / np.maximum(had_kw, one_kw)
    partly = partly * ndtr(fall_kw / np.sqrt(unsure_kw2 + 1e-6))  # a wide class of falls may have fitted a rise
    share = step.all_mended[:, None, None]
    return share * wholly / prior, (1 - share) * partly / prior


def _density(apart: Floats, variance: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * apart**2 / (variance + 1e-9)) / np.sqrt(2 * np.pi * (variance + 1e-9)))
