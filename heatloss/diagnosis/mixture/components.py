"""What a span or a sensor can be, and what all nights together say of it."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from heatloss.diagnosis.intact import REFERENCE_FLUID_C, IntactField, TubeLosses, excess_w
from heatloss.diagnosis.state_space import (
    BARE_IN_WIND,
    EXCESS,
    FILM_POWER,
    GAS_IN_WIND,
    READING,
    REFERENCE_RATE_W_K,
    Gaussian,
    StateLayout,
    across,
    apply,
)
from heatloss.night.balance import REFERENCE_AMBIENT_C
from heatloss.origin import Assumed
from heatloss.receiver import Annulus, Surroundings
from tof.arrays import Bools, Floats, Ints
from tof.field import Header

# The mixture's components: what a span or a sensor can be, and how common each is before the field says otherwise.

USUAL_RECEIVERS = 36
SINGLE, DOUBLE, UNUSUAL = 1, 2, -2  # among the components of a span
USUAL_WINDS_M_S = np.linspace(0.5, 7, 14)


@dataclass(frozen=True)
class _Component:
    """What it adds to the terms of a span (in kW) or of a sensor (in K), beyond their usual spread."""

    share: Assumed  # a span's is for USUAL_RECEIVERS; tubes that fail one by one come on top
    mean: tuple[float, ...]
    sigma: tuple[float, ...]
    gas_tubes: float = 0.0  # if the gas is air
    bare_tubes: float = 0.0
    failed: bool = True  # of a span
    sheltered_kw: float = 0.0  # what they lose at reference conditions beyond what `EXCESS` allows for their shelter
    sudden: bool = True  # its tubes can have failed in one night

    def padded(self, part: str, size: int) -> list[float]:
        """Its `mean` or `sigma`, with zero for the terms that it leaves alone."""
        return [*getattr(self, part), *[0.0] * size][:size]


SENSOR_COMPONENTS = (
    _Component(0.9, (), ()),
    _Component(0.05, (0, 0.25, 0.06), (0, 0.15, 0.07, 0.03, 0.05, 0.04)),  # poorly insulated
    _Component(0.025, (0, 0.8, 0.2), (0, 0.35, 0.2, 0.12, 0.2, 0.15)),  # barely reaches the oil
    _Component(0.01, (0, 2.0, 0.5), (0, 0.8, 0.4, 0.3, 0.5, 0.4)),
    _Component(0.015, (), (1.4,)),  # out of tolerance
)


@cache
def span_components(tube: TubeLosses) -> tuple[_Component, ...]:
    """Intact first; then gas, by the number of air-filled tubes that would lose as much; then broken glass."""
    air_kw = tube.air_w / 1000
    bare_kw = tube.bare_w / 1000

    def gas(share: float, tubes: float, sigma: float) -> _Component:
        kw = tubes * air_kw / EXCESS["gas"]
        return _Component(share, (kw,), (sigma * air_kw, 0.05 * kw, 0.05 * kw, 0.08 * kw), tubes)

    def oxidised(share: float, tubes: float, sigma: float) -> _Component:
        """Air has been at the coating for months, and some of it has gone."""
        usual = gas(share, tubes, sigma)
        coating_kw = (tube.oxidised_w - tube.air_w) / 1000
        sigmas = (*usual.sigma[:2], 0.3 * tubes**0.5 * coating_kw, usual.sigma[3])
        return replace(usual, mean=(*usual.mean, 0, 0.5 * coating_kw), sigma=sigmas, sudden=False)

    def glass(share: float, tubes: float, exposure: float, sigma: float) -> _Component:
        """With, as like as not, a gas-filled tube beside them."""
        as_gas_kw, as_bare_kw = (tubes * _sheltered_bare_kw(tube, exposure)).tolist()
        sigmas = (air_kw * tubes**0.5, sigma * bare_kw, 0.15 * tubes)
        return _Component(
            share,
            (as_gas_kw + air_kw / 2, as_bare_kw),
            sigmas,
            0.4,
            tubes,
            True,
            tubes * bare_kw - EXCESS["gas"] * as_gas_kw - EXCESS["bare"] * as_bare_kw,
        )

    return (
        _Component(0.0, (), (), failed=False),
        gas(0.0, 1, 0.12),
        gas(0.01, 2, 0.25),
        gas(0.012, 3.2, 0.55),
        gas(0.016, 5.3, 1.2),
        gas(0.006, 9.5, 2.5),
        gas(0.003, 20, 6),
        glass(0.004, 1, 0.35, 0.09),
        glass(0.005, 1, 0.6, 0.09),
        glass(0.004, 1, 1.1, 0.14),
        glass(0.002, 2, 0.6, 0.33),
        glass(0.0005, 3.6, 0.6, 0.7),
        oxidised(0.02, 1, 0.12),
        oxidised(0.005, 2.2, 0.5),
        _Component(0.002, (0, 0, 0.3, 2.0), (0.5, 0.2, 1.0, 2.0)),  # getters that give off hydrogen early in the night
        _Component(0.0005, (-3.0,), (2.0, 1.0, 2.0, 2.0), failed=False),  # far below the others, as with a wrong length
        _Component(0.015, (0.1,), (0.3, 0.05, 0.15), failed=False),  # an unusual coating, or unusual fittings
        _Component(0.0001, (3.0,), (4.0, 1.5, 0.5, 0.5), failed=False),  # another cause, such as lost insulation
    )


@dataclass(frozen=True)
class SpanClasses:
    """The components of a span as arrays. Sizes are excess losses in kW, (loops, 1, components)."""

    failed: Bools
    gas_tubes: Floats
    bare_tubes: Floats
    sudden: Bools
    mean_kw: Floats
    variance_kw2: Floats
    sheltered_kw: Floats

    @classmethod
    def of(cls, tubes: list[TubeLosses]) -> "SpanClasses":
        size = np.array([*EXCESS.values(), 0.0])
        sizes = {
            tube: [
                (
                    size @ one.padded("mean", 4) + one.sheltered_kw,
                    size**2 @ np.square(one.padded("sigma", 4)),
                    one.sheltered_kw,
                )
                for one in span_components(tube)
            ]
            for tube in set(tubes)
        }
        counts = (
            [getattr(one, name) for one in span_components(tubes[0])]
            for name in ("failed", "gas_tubes", "bare_tubes", "sudden")
        )
        return cls(*map(np.array, counts), *np.moveaxis(np.array([sizes[tube] for tube in tubes])[:, None], 3, 0))

    @property
    def tubes(self) -> Floats:
        return self.gas_tubes + self.bare_tubes


def _sheltered_bare_kw(tube: TubeLosses, exposure: float) -> Floats:
    """A bare tube in this share of the mast's wind passes for so much gas and so much bare steel."""

    def in_wind_w(state: Annulus, wind_m_s: Floats) -> Floats:
        return excess_w(tube.tube, state, REFERENCE_FLUID_C, Surroundings.outdoors(REFERENCE_AMBIENT_C, wind_m_s))

    shapes = [in_wind_w("air", USUAL_WINDS_M_S) / tube.air_w, in_wind_w("broken", USUAL_WINDS_M_S) / tube.bare_w]
    return np.asarray(
        np.linalg.lstsq(np.column_stack(shapes), in_wind_w("broken", exposure * USUAL_WINDS_M_S))[0] / 1000
    )


# What all nights together say of the variables that the mixture weighs, without the smoother's wide prior.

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
    left = left.clip(1e-9, 1)[:, None, :]
    axes = axes / sigma[..., None]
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
