"""What is usual in a field: where an intact span lies, how coatings and sensors spread, how many have failed."""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.header import Header
from heatloss.diagnosis.old.cases import Priors
from heatloss.diagnosis.old.layout import SENSORS, SPANS, Layout
from tof.arrays import Bools, Floats

ODD_GEOMETRY = 0.12  # the spread for a loop that has too few of its like, whose piping is therefore unknown
HEADER_TERMS = (1.0, 0.3, 0.6)  # its lumps are mostly like a gas, but follow neither wind nor evening exactly
FIRST_HEADER_KW = 0.5


@dataclass(frozen=True)
class Spread:
    """Of a term among sound spans, as a share of their loss, or among usual sensors, in K."""

    first: float
    least: float
    most: float


SPAN_SPREADS = (Spread(0.03, 0.02, 0.05), Spread(0.015, 0.008, 0.04), Spread(0.02, 0.01, 0.05))
SENSOR_SPREADS = (Spread(0.3, 0.15, 0.8), Spread(0.1, 0.04, 0.3), Spread(0.04, 0.015, 0.2))


@dataclass(frozen=True)
class Population:
    """The arrays are by loop, place and term, as in `Layout`."""

    centre: Floats  # of intact spans and usual sensors; not zero, as the nights' levels are those of the middle span
    header_kw: Floats  # by loop: the lumps of its header, which its first span shows as gas
    header_sigma_kw: Floats
    span_spread: Floats
    sensor_spread: Floats
    span_chance: Floats  # (spans, states)
    sensor_chance: Floats

    @classmethod
    def first_guess(cls, layout: Layout) -> "Population":
        loops = len(layout.sound.field.loops)
        return cls(
            np.zeros((loops, layout.places, 3)),
            np.zeros(loops),
            np.full(loops, FIRST_HEADER_KW),
            np.array([spread.first for spread in SPAN_SPREADS]),
            np.array([spread.first for spread in SENSOR_SPREADS]),
            for_length(np.array([state.chance for state in layout.span_states]), layout.receivers / 36),
            np.array([state.chance for state in layout.sensor_states]),
        )

    def usual_mean(self, layout: Layout) -> Floats:
        mean = self.centre.copy()
        mean[:, layout.inlet_place, 0] += self.header_kw
        return mean

    def usual_sigma(self, layout: Layout, given: "Given") -> Floats:
        sigma = np.empty_like(self.centre)
        odd = np.ones(len(sigma), bool)
        for loops in layout.sound.kinds:
            odd[loops] = False
        sigma[:, SPANS] = given.typical_kw[..., None] * np.where(
            odd[:, None, None], np.maximum(self.span_spread, [ODD_GEOMETRY, 0, 0]), self.span_spread
        )
        sigma[:, SENSORS] = self.sensor_spread
        sigma[:, SENSORS, 0] = np.hypot(sigma[:, SENSORS, 0], given.drifted_k)
        sigma[:, 0] *= 0.5
        for header in given.headers:  # its curve holds a little of each of its loops' first sensors
            sigma[header.loops, 0] *= 2 * np.sqrt(header.leverage)[:, None]
        sigma[:, layout.inlet_place] = np.hypot(
            sigma[:, layout.inlet_place], np.outer(self.header_sigma_kw, HEADER_TERMS)
        )
        return sigma

    def priors(self, layout: Layout, given: "Given") -> Priors:
        chance: Floats = np.zeros(layout.added_mean.shape[:2])
        chance[SPANS, : self.span_chance.shape[1]] = self.span_chance
        chance[SENSORS, : len(self.sensor_chance)] = self.sensor_chance
        possible = np.where(given.seen[..., None], chance > 0, np.arange(chance.shape[1]) == 0)
        possible[:, 0, 1:] = False  # the header is no real sensor
        return Priors(
            np.where(possible, np.log(np.maximum(chance, 1e-12)), -np.inf),
            self.usual_mean(layout)[:, :, None, :] + layout.added_mean,
            self.usual_sigma(layout, given)[:, :, None, :] ** 2 + layout.added_variance,
        )


@dataclass(frozen=True)
class Given:
    """What the nights have shown, apart from the belief itself."""

    level_kw: Floats  # (loops, spans): the loss that the terms count from
    drifted_k: Floats  # (loops, sensors): how far each is known to have drifted
    seen: Bools  # (loops, places)
    headers: list[Header]
    unmetered: bool  # in some night; each subfield has then had levels of its own

    @property
    def typical_kw(self) -> Floats:
        """What a span's spread scales with: short spans average over fewer coatings, and the same misplacement."""
        return np.asarray(np.sqrt(np.nan_to_num(self.level_kw * np.nanmean(self.level_kw)).clip(0) + 1e-2))


def for_length(chance: Floats, times: Floats) -> Floats:
    """The states' chances in spans that are `times` as long as the usual one."""
    failed = chance[1:] * times[:, None]
    failed *= np.minimum(1, 0.9 / failed.sum(axis=1, keepdims=True))
    return np.column_stack([1 - failed.sum(axis=1), failed])
