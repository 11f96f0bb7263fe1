"""The simulated field's mirrors: their scatter, dust and washing, and collectors that are weak or stowed."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from service.simulator.thermal import Array

APERTURE_M = 5.6
END_LOSS = 0.014  # the mean focal distance, over a collector's length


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
    """All sizes are assumptions. A field that has these is recorded for whole days."""

    scatter: float = 0.015  # of the collectors
    dust_a_day: float = 0.004
    round_d: int = 9  # in which the truck comes to every loop
    day_share: float = 0.015  # of a loop's flow, against that by night
    efficiency: float = 0.75
    pitch: float = 3.0  # of the rows, in apertures
    rows_deg: float = 0.0  # from north toward east
    most_w_m: float = 2700.0  # that the power block takes, for a metre of receiver
    dumping: bool = False  # some loops leave the focus for a while around noon
    stowed_days: range = range(0)  # of the whole field
    storm_days: range = range(0)  # on which dust takes `storm_loss` of all light
    storm_loss: float = 0.15
    overheating: list[int] = field(default_factory=list)  # loops that shed too late
    flaws: list[Flaw] = field(default_factory=list)
    unwashed: dict[int, float] = field(default_factory=dict)  # loops that the truck misses, and their dirt on day 0

    @classmethod
    def drawn(cls, seed: int) -> "Optics":
        random = np.random.default_rng([seed, 31])
        scatter, dust, share = (usual * 1.7 ** random.uniform(-1, 1) for usual in (0.015, 0.005, 0.015))
        return cls(
            scatter, dust, int(random.integers(6, 15)), share, *random.uniform([0.68, 2.6], [0.79, 3.4]).tolist()
        )

    def focused_m(self, sun: Array) -> Array:
        """The light on a metre of clean tube, over the DNI. `sun` has its parts up, west and south.

        The angle's loss is that of the LS-2 collector (Dudley and others, SAND94-1884).
        """
        rows = np.radians(self.rows_deg)
        along = (sun[1] * np.sin(rows) + sun[2] * np.cos(rows)).clip(-0.99, 0.99)
        cosine = np.sqrt(1 - along**2)
        angle_deg = np.degrees(np.arccos(cosine))
        at_angle = (cosine + 0.000884 * angle_deg - 0.00005369 * angle_deg**2).clip(0)
        unshaded = (self.pitch * sun[0] / cosine).clip(0, 1)
        return np.asarray(APERTURE_M * self.efficiency * at_angle * unshaded * (1 - END_LOSS * np.abs(along) / cosine))

    def storm(self, day: int) -> float:
        return 1 - self.storm_loss * (day in self.storm_days)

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
