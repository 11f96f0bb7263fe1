"""What all nights together say of the variables that the mixture weighs, without the smoother's wide prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatloss.diagnosis.model.intact import IntactField
from heatloss.diagnosis.model.state import Gaussian, StateLayout, apply
from heatloss.diagnosis.model.terms import BARE_IN_WIND, FILM_POWER, GAS_IN_WIND, READING, REFERENCE_RATE_W_K, across
from tof.arrays import Bools, Floats, Ints
from tof.media.field import Header

SPAN_TERMS = ("gas", "bare", "coating", "release")
SENSOR_TERMS = ("offset", "stem", "stem_in_wind", "stem_in_gale", "stem_as_loss", "stem_as_bare", "gain")
HEADER_TERMS = ("header_loss", "header_offset")
MOVED = 6  # a component moves at most this many terms of its span or sensor: the first ones above
AT_REFERENCE = {"gas": 1.0, "bare": 1.0, "coating": 1.0}  # a span's loss as it stands, shelter included
UNKNOWN_SHAPE_KW = 4.0
LOSS_AS_OFFSET_KW = 1.2  # tuned on simulation
SPANS, SENSORS = slice(0, None, 2), slice(1, None, 2)  # of the places along a loop


@dataclass(frozen=True)
class Variables:
    """The baselines of the weighed terms, as one vector for each loop."""

    state: StateLayout

    @cached_property
    def of(self) -> dict[str, Ints]:
        names = SPAN_TERMS + SENSOR_TERMS + HEADER_TERMS
        ends = np.cumsum([len(self.state.of[name]) for name in names])
        return dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    @cached_property
    def in_state(self) -> Ints:
        return np.concatenate([self.state.of[name] for name in self.of])

    @cached_property
    def of_place(self) -> Ints:
        """(places, MOVED), padded with -1."""
        table = np.full((2 * self.state.spans, MOVED), -1)
        table[SPANS, : len(SPAN_TERMS)] = np.column_stack([self.of[name] for name in SPAN_TERMS])
        table[SENSORS] = np.column_stack([self.of[name] for name in SENSOR_TERMS[:MOVED]])
        return table

    @cached_property
    def loss_kw(self) -> Floats:
        """For each span, what each variable adds to its apparent loss at reference conditions."""
        of_sensors = across(self.state.spans) @ self.sums(READING) * REFERENCE_RATE_W_K / 1000
        return self.sums(AT_REFERENCE) + of_sensors

    def sums(self, weights: dict[str, float]) -> Floats:
        """For each span or sensor, the direction of the weighted sum of these terms."""
        return np.asarray(sum(weight * np.eye(len(self.in_state))[self.of[name]] for name, weight in weights.items()))


@dataclass(frozen=True)
class Information:
    """A Gaussian likelihood for each loop: its logarithm is vector · x − x · matrix · x / 2."""

    matrix: Floats
    vector: Floats

    def marginal(self, mean: Floats, covariance: Floats) -> "Information":
        """In a further shift of x, once x has been given this prior. Its vector is the score of that prior's mean."""
        given = np.concatenate([self.matrix, (self.vector - apply(self.matrix, mean))[..., None]], axis=2)
        solved = np.linalg.solve(np.eye(mean.shape[1]) + self.matrix @ covariance, given)
        return Information(np.ascontiguousarray(solved[..., :-1]), np.ascontiguousarray(solved[..., -1]))


@dataclass(frozen=True)
class Observed:
    """All that the mixture is given."""

    intact: IntactField
    variables: Variables
    likelihood: Information
    level_kw: Floats  # (loops, spans): the loss that the terms count from
    drifted_k: Floats  # (loops, sensors): how far each is known to have drifted
    header_k: Floats  # by loop: the drop up to its first own sensor, beyond that of its subfield's middle loop
    leeway_kw2: Floats  # (loops, spans): the variance of what is known to be in its baseline, and is no failed tube
    evidence: Floats  # (loops, spans, components): the log-likelihood of records and earlier steps
    seen: Bools  # (loops, places)
    headers: list[Header]  # whose order is trusted
    unmetered: bool  # in some night; each subfield has then had levels of its own

    @cached_property
    def floor(self) -> Floats:
        """(loops, variables): the direction in which all intact spans lose more, as through their fittings."""
        return np.nan_to_num(self.intact.model_w / 1000) @ self.variables.sums({"gas": 1.0})

    @cached_property
    def typical_kw(self) -> Floats:
        """What a span's spread scales with: short spans average over fewer coatings, and the same misplacement."""
        loss_kw = np.nan_to_num(np.fmax(self.level_kw, self.intact.model_w / 2000))
        return np.asarray(np.sqrt(loss_kw * loss_kw[loss_kw > 0].mean() + 1e-2))


def without_prior(state: Gaussian, sigma: Floats) -> Information:
    """Divides out a prior around zero. Where ageing has widened a state beyond that, the nights say nothing of it."""
    left, axes = np.linalg.eigh(state.covariance / (sigma[..., :, None] * sigma[..., None, :]))
    left, axes = left.clip(1e-9, 1)[:, None, :], axes / sigma[..., None]
    matrix = (axes * (1 / left - 1)) @ axes.swapaxes(1, 2)
    return Information(matrix, apply(matrix, state.mean) + state.mean / sigma**2)


def likelihood_of(variables: Variables, state: Gaussian) -> Information:
    at = variables.state.baseline(variables.in_state)
    sigma = variables.state.each(lambda term: term.sigma)[variables.in_state]
    return without_prior(Gaussian(state.mean[:, at], state.covariance[:, at[:, None], at]), sigma)


def without_wind(variables: Variables, likelihood: Information, usual_wind: float) -> Information:
    """What is left if only the losses and errors in the `usual_wind` are known, and not how they follow it."""
    bare = (1 + BARE_IN_WIND * (usual_wind - 1)) / (1 + GAS_IN_WIND * (usual_wind - 1))
    unknown = (
        {"bare": UNKNOWN_SHAPE_KW, "gas": -UNKNOWN_SHAPE_KW * bare},
        {"stem_as_bare": 1.0, "stem_as_loss": -bare},
        {"stem_in_wind": 1.0, "stem": 1 - usual_wind},
        {"stem_in_gale": 1.0, "stem": usual_wind - usual_wind ** (1 / FILM_POWER)},
    )
    # A wind that is inferred from the losses can also make an offset pass for one.
    downstream = np.triu(np.ones((variables.state.spans,) * 2)) @ variables.sums({"offset": 1000 / REFERENCE_RATE_W_K})
    as_offset = LOSS_AS_OFFSET_KW * (variables.sums({"gas": 1.0}) + downstream)
    free = np.concatenate([as_offset, *(variables.sums(weights) for weights in unknown)])
    return likelihood.marginal(np.zeros_like(likelihood.vector), free.T @ free)
