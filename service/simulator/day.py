"""A simulated day: all of it, or some hours of its afternoon in which full storage turns collectors out of focus."""

import dataclasses
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from service.simulator.field import SimulatedField
from service.simulator.operation import HOUR_S, NightOperation, wander
from service.simulator.optics import Optics
from service.simulator.thermal import Array

DAY_WARM_UP_S = 600.0
RECORDED_S = 2.5 * HOUR_S
ENDS_BEFORE_SUNSET_S = 3 * HOUR_S
INLET_C, RISE_K, OIL_J_KG_K = 293.0, 100.0, 2440.0
# All are assumptions.
SHEDS_FROM_K = 113.0  # of the rise that the light alone would give
FOCUSED_W_M, PLAIN_SUN_W_M = 2700.0, 50.0  # into a tube in full sun: through its mirrors, and straight from the sky
DUMPING_DAYS, DUMPING_LOOPS, WHOLE_LOOPS = 0.75, 0.45, 0.15  # of the days, of the loops then, and of those loops
PARTIAL_SHARE, STALE_SHARE, CLOUDY_DAYS = (
    0.05,
    0.01,
    0.25,
)  # of the collectors that leave the focus; of all; of the days


@dataclass(frozen=True)
class Light:
    """Each is (loops, collectors, times)."""

    sun_w_m: Array
    focus: Array  # as its tag says
    shares: Array | float = 1.0  # of each loop's flow, against the night's
    lost_j: dict[str, float] = dataclasses.field(default_factory=dict)  # by cause


def operate_by_day(
    field: SimulatedField, day: int, night: NightOperation, step_s: float
) -> tuple[NightOperation, Light]:
    """The afternoon before `night`, on the same clock."""
    random = np.random.default_rng([field.seed, day, 16])
    layout = field.layout
    whole = bool(field.optics and field.optics.whole_days)
    light_s = 86400 - night.dark_s
    time_s = np.arange(-RECORDED_S - DAY_WARM_UP_S, 0, step_s) - ENDS_BEFORE_SUNSET_S
    time_s = np.arange(round((HOUR_S - light_s) / 60) * 60, -HOUR_S, step_s) if whole else time_s
    clear = random.uniform(0.85, 1.0) + wander(random, 0.015, 600, time_s)
    clear *= np.sin(np.pi * -time_s / light_s) ** 0.4 if whole else 1
    cloud = (random.random() < CLOUDY_DAYS) * np.clip(wander(random, 0.6, 700, time_s), 0, 0.9)
    sun_w_m = FOCUSED_W_M * clear * (1 - cloud)
    flow_kg_s = FOCUSED_W_M * clear * layout.is_receiver.sum() * 4.06 / (RISE_K * OIL_J_KG_K)
    focus, said = _focus(random, (len(field.names), layout.collectors), time_s)
    spill = field.sizes.spill * random.exponential(1, (*focus.shape[:2], 1))
    operation = replace(
        night,
        time_s=time_s,
        supply_c=INLET_C + wander(random, 0.3, 900, time_s),
        flow_kg_s=flow_kg_s,
        sun_w_m=sun_w_m,
        air_c=night.air_c[0] + random.uniform(2, 7) + wander(random, 0.3, 1800, time_s),
        wind_m_s=np.abs(random.uniform(1, 6) + wander(random, 0.6, 900, time_s)),
    )
    light = Light(sun_w_m * (focus + (1 - focus) * spill + PLAIN_SUN_W_M / FOCUSED_W_M), said)
    return operation, _through(
        field, field.optics, day, operation, light, time_s < -light_s / 2
    ) if field.optics else light


def _through(
    field: SimulatedField, optics: Optics, day: int, run: NightOperation, ideal: Light, before_noon: NDArray[np.bool_]
) -> Light:
    """In whole days no storage is full, and a loop that would get too hot sheds light at its last collector."""
    shape = (len(field.names), field.layout.collectors)
    metres = field.layout.receivers * 4.06
    clean = optics.clean(field.seed, shape[0], day)[:, None, None]
    (left, tracking) = optics.left(shape, day, 1.0 * before_noon)
    dusty_w_m = (
        (run.sun_w_m if optics.whole_days else ideal.sun_w_m) * optics.as_built(field.seed, shape)[..., None] * clean
    )
    shares = optics.shares(field.seed, shape[0])
    given_w_m = dusty_w_m * left * tracking
    most_w_m = (field.shares(day) * shares)[:, None] * run.flow_kg_s * OIL_J_KG_K * SHEDS_FROM_K / metres
    focus = tracking * (1.0 if optics.whole_days else ideal.focus)
    shed_w_m = (given_w_m.sum(axis=1) - most_w_m).clip(0, given_w_m[:, -1]) * (most_w_m > 0)
    kept = np.ones_like(given_w_m)
    kept[:, -1] = 1 - shed_w_m / np.maximum(given_w_m[:, -1], 1e-9)
    lost_w_m = {
        "dirt": dusty_w_m * tracking * kept * (1 / clean - 1),
        "weak_collectors": dusty_w_m * tracking * kept * (1 - left),
        "idle": dusty_w_m * (1 - tracking),
        "imbalance": (shed_w_m - np.median(shed_w_m, axis=0)).clip(0),
    }
    joules = metres * (run.time_s[1] - run.time_s[0])
    return Light(
        given_w_m * kept, focus * kept, shares, {cause: float(w.sum() * joules) for cause, w in lost_w_m.items()}
    )


def _focus(random: np.random.Generator, shape: tuple[int, int], time_s: Array) -> tuple[Array, Array]:
    """The share of its light that each collector gives, and what its tag says. A few leave the focus only in part."""
    loops, collectors = shape
    dumping = (random.random(loops) < DUMPING_LOOPS) & (random.random() < DUMPING_DAYS)
    first = np.where(random.random(loops) < WHOLE_LOOPS, 0, collectors // 2)
    start_s = random.uniform(time_s[0], time_s[-1] - HOUR_S / 2, (loops, 1))
    during = (time_s > start_s) & (time_s < start_s + random.uniform(0.4, 1.6, (loops, 1)) * HOUR_S)
    out = (dumping[:, None] & (np.arange(collectors) >= first[:, None]))[..., None] & during[:, None]
    left = np.where(random.random(shape) < PARTIAL_SHARE, random.uniform(0.03, 0.5, shape), 0)[..., None]
    stale = (random.random(shape) < STALE_SHARE)[..., None]
    return np.where(out, left, 1.0), np.where(out | stale, 0.0, 1.0)
