"""The simulated field's mirrors: their scatter, dust and washing, and collectors that are weak or stowed."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from service.simulator.thermal import Array


@dataclass(frozen=True)
class Flaw:
    """`collector` counts from 0. One that is off its angle has twice its `loss` before noon, and none after."""

    loop: int
    collector: int
    kind: Literal["weak", "off_angle", "stowed"]
    loss: float = 0.0
    since: int = -1


@dataclass
class Optics:
    """All sizes are assumptions. Without `whole_days`, only some hours of each afternoon are recorded."""

    scatter: float = 0.015  # of the collectors
    dust_a_day: float = 0.004
    round_d: int = 9  # in which the truck comes to every loop
    day_share: float = 0.015  # of a loop's flow, against that by night
    whole_days: bool = False
    flaws: list[Flaw] = field(default_factory=list)
    unwashed: dict[int, float] = field(
        default_factory=dict
    )  # the loops that the truck misses, with their dirt on day 0

    @classmethod
    def drawn(cls, seed: int) -> "Optics":
        random = np.random.default_rng([seed, 31])
        scatter, dust, share = (usual * 1.7 ** random.uniform(-1, 1) for usual in (0.015, 0.005, 0.015))
        return cls(scatter, dust, int(random.integers(6, 15)), share, whole_days=True)

    def clean(self, seed: int, loops: int, day: int) -> Array:
        """By loop: the share of the light that the dust lets through."""
        random = np.random.default_rng([seed, 32])
        rate = self.dust_a_day * random.lognormal(0, 0.3, loops)
        dusty_d = (day + random.permutation(loops)) % self.round_d
        dirt = rate * dusty_d
        for loop, at_start in self.unwashed.items():
            dirt[loop] = at_start + rate[loop] * day / 2
        return np.asarray(1 - dirt)

    def as_built(self, seed: int, shape: tuple[int, int]) -> Array:
        return np.random.default_rng([seed, 33]).normal(1, self.scatter, shape)

    def shares(self, seed: int, loops: int) -> Array:
        return np.random.default_rng([seed, 34]).normal(1, self.day_share, loops)

    def left(self, shape: tuple[int, int], day: int, before_noon: Array) -> tuple[Array, Array]:
        """(loops, collectors, times): what the flaws leave of the light, and 0 for a stowed collector."""
        left, tracking = np.ones((2, *shape, len(before_noon)))
        for flaw in (flaw for flaw in self.flaws if flaw.since <= day):
            left[flaw.loop, flaw.collector] = 1 - flaw.loss * (2 * before_noon if flaw.kind == "off_angle" else 1)
            tracking[flaw.loop, flaw.collector] = flaw.kind != "stowed"
        return left, tracking
