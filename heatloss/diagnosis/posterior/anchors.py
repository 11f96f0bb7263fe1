"""Where each span's steps count from, and what is known of it then beyond the nights' baseline.

At first that is the first night, of which nothing is known. A record sets a new anchor, and so does a second step.
The steps before it then become a part of the baseline, and what they showed becomes a part of that baseline's prior.
"""

from dataclasses import dataclass, fields

import numpy as np

from heatloss.origin import Assumed
from tof.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Constants:
    overlooked: Assumed = 0.01  # that a span has changed since its last anchor, and the nights have not seen it
    usually_mended: Assumed = 0.6  # that a repair which nobody recorded took all failed tubes away
    unseen_a_day: Assumed = 3e-4  # how fast a camera's count goes stale: new failures that the nights miss


C = Constants()
LEAST_PRIOR = 1e-12


@dataclass(frozen=True)
class Rise:
    """The last step that brought failed tubes."""

    probability: Floats
    night: Ints  # an ordinal
    mean_kw: Floats
    sigma_kw: Floats

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Rise":
        return cls(np.zeros(shape), np.zeros(shape, int), np.zeros(shape), np.zeros(shape))

    def replaced(self, where: Bools, other: "Rise") -> "Rise":
        return Rise(*(np.where(where, getattr(other, part.name), getattr(self, part.name)) for part in fields(self)))


@dataclass
class Anchors:
    """All begin (loops, spans)."""

    evidence: Floats  # for each class, the log-likelihood of all records and steps up to the anchor
    leeway_kw2: Floats  # the variance of harmless steps before it
    rise: Rise
    changed_tubes: Floats  # by steps before it
    changed_kw: Floats
    argon_tubes: Floats  # whose loss counts as that of intact ones
    all_mended: Floats  # that the next fall takes all failed tubes away
    counted_tubes: Floats  # the failed ones that people know of
    seen_share: Floats  # of its tubes, for which that count holds
    seen_on: Ints  # the ordinal of the last day on which it was looked at

    @classmethod
    def none(cls, loops: int, spans: int, classes: int) -> "Anchors":
        leeway, changed_tubes, changed_kw, argon, mended, counted, seen = np.zeros((7, loops, spans))
        evidence, rise, seen_on = np.zeros((loops, spans, classes)), Rise.none(seen.shape), np.zeros(seen.shape, int)
        return cls(
            evidence, leeway, rise, changed_tubes, changed_kw, argon, mended + C.usually_mended, counted, seen, seen_on
        )

    def probability(self, prior: Floats) -> Floats:
        """Of each class at the anchor, before the baseline is looked at."""
        weight = np.maximum(prior, LEAST_PRIOR) * np.exp(self.evidence)
        return np.asarray(weight / weight.sum(axis=2, keepdims=True))

    def set_probability(self, spans: Bools, probability: Floats, prior: Floats) -> None:
        self.evidence[spans] = np.log(probability / np.maximum(prior, LEAST_PRIOR) + C.overlooked**3)[spans]

    def weigh(self, at: tuple[int, int], likelihood: Floats, prior: Floats) -> None:
        """A new look at one span, which may overturn any earlier one. `prior` is of that span."""
        before = np.exp(self.evidence[at])
        self.evidence[at] = np.log(((1 - C.overlooked) * before / (prior @ before) + C.overlooked) * likelihood)

    def age(self, days: int) -> None:
        self.seen_share *= (1 - C.unseen_a_day) ** days
