"""A simulated day: from sunrise to sunset, or some hours of an afternoon in which collectors leave the focus."""

import dataclasses
from dataclasses import dataclass, replace

import numpy as np

from service.plant.sun import up_west_south
from service.simulator.field import SimulatedField
from service.simulator.operation import HOUR_S, LATITUDE, LONGITUDE, MARGIN_S, NightOperation, wander
from service.simulator.optics import Optics
from service.simulator.thermal import CELL_M, Array

DAY_WARM_UP_S = 600.0
RECORDED_S = 2.5 * HOUR_S
ENDS_BEFORE_SUNSET_S = 3 * HOUR_S
INLET_C, RISE_K, OIL_J_KG_K = 293.0, 100.0, 2440.0
# All are assumptions.
SHEDS_FROM_C = 404.0  # that the light alone would give, with no heat loss
OVERHEATS_BY_K = 14.0
LEAST_FLOW_KG_S = 2.0
CIRCUIT_J_M_K = 22_000.0  # of all oil and steel that the morning must warm, for a metre of receiver
FOCUSED_W_M, PLAIN_SUN_W_M = 2700.0, 50.0  # into a tube in full sun: through its mirrors, and straight from the sky
DNI_PER_W_M = 0.3  # where the sun's place is left out
DUMPING_DAYS, DUMPING_LOOPS, WHOLE_LOOPS = 0.75, 0.45, 0.15  # of the days, of the loops then, and of those loops
PARTIAL_SHARE = 0.05  # of the collectors that leave the focus
STALE_SHARE = 0.01  # of the focus tags
CLOUDY_DAYS = 0.25


@dataclass(frozen=True)
class Light:
    """The first two are (loops, collectors, times)."""

    sun_w_m: Array
    focus: Array  # as its tag says
    dni_w_m2: Array
    shares: Array | float = 1.0  # of each loop's flow, against the night's
    heat_j: dict[str, float] = dataclasses.field(default_factory=dict)  # what was available, and lost by each cause


def afternoon(field: SimulatedField, day: int, night: NightOperation, step_s: float) -> tuple[NightOperation, Light]:
    """Before `night`, on the same clock. All mirrors are alike."""
    random = np.random.default_rng([field.seed, day, 16])
    layout = field.layout
    time_s = np.arange(-RECORDED_S - DAY_WARM_UP_S, 0, step_s) - ENDS_BEFORE_SUNSET_S
    clear = random.uniform(0.85, 1.0) + wander(random, 0.015, 600, time_s)
    sun_w_m = FOCUSED_W_M * clear * (1 - _cloud(random, time_s))
    flow_kg_s = FOCUSED_W_M * clear * layout.is_receiver.sum() * CELL_M / (RISE_K * OIL_J_KG_K)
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
    given_w_m = sun_w_m * (focus + (1 - focus) * spill + PLAIN_SUN_W_M / FOCUSED_W_M)
    return operation, Light(given_w_m, said, DNI_PER_W_M * sun_w_m)


def whole_day(
    field: SimulatedField, optics: Optics, day: int, before: NightOperation, night: NightOperation, step_s: float
) -> tuple[NightOperation, Light]:
    """From the end of the night `before` to the start of `night`, on the latter's clock."""
    random = np.random.default_rng([field.seed, day, 35])
    sunrise_s = (before.sunset - night.sunset).total_seconds() + before.dark_s
    time_s = np.arange(sunrise_s + MARGIN_S - DAY_WARM_UP_S, -MARGIN_S, step_s)
    sun = up_west_south(((night.sunset.timestamp() + time_s) * 1e9).astype(np.int64), LATITUDE, LONGITUDE)
    clear_w_m2 = _clear_dni_w_m2(sun[0], random.uniform(0.7, 0.8)) * (1 + wander(random, 0.01, 600, time_s))
    dni_w_m2 = clear_w_m2 * (1 - _cloud(random, time_s) * (day not in optics.stowed_days))
    focused_m = optics.focused_m(sun) * (day not in optics.stowed_days)
    supply_c = _supply_c(before, night, time_s, dni_w_m2 * focused_m) + wander(random, 0.3, 900, time_s)
    followed_w_m = np.minimum(clear_w_m2 * focused_m * optics.storm(day), optics.most_w_m)
    rise_j_kg = OIL_J_KG_K * (INLET_C + RISE_K - supply_c)
    flow_kg_s = np.maximum(followed_w_m * field.layout.is_receiver.sum() * CELL_M / rise_j_kg, LEAST_FLOW_KG_S)
    warmth_k = random.uniform(2, 7) * np.sin(np.pi * time_s / sunrise_s)
    operation = replace(
        night,
        time_s=time_s,
        supply_c=supply_c,
        flow_kg_s=flow_kg_s,
        sun_w_m=dni_w_m2 * optics.focused_m(sun),
        air_c=np.interp(time_s, time_s[[0, -1]], [before.air_c[-1], night.air_c[0]]) + warmth_k,
        wind_m_s=np.abs(random.uniform(1, 6) + wander(random, 0.6, 900, time_s)),
    )
    ordered = np.ones((2, len(field.names), field.layout.collectors, len(time_s)))
    if optics.dumping:
        high = np.abs(time_s - sunrise_s / 2) < 1.5 * HOUR_S
        ordered[..., high] = _focus(random, ordered.shape[1:3], time_s[high])
    light = _through(field, optics, day, operation, 1.0 * (sun[1] < 0), ordered[0])
    return operation, replace(light, focus=np.minimum(light.focus, ordered[1]), dni_w_m2=dni_w_m2)


def _cloud(random: np.random.Generator, time_s: Array) -> Array:
    return np.asarray((random.random() < CLOUDY_DAYS) * np.clip(wander(random, 0.6, 700, time_s), 0, 0.9))


def _clear_dni_w_m2(up: Array, clearness: float) -> Array:
    """By Meinel's law for the air mass."""
    return np.asarray(1353 * clearness ** (up.clip(0.02) ** -0.678) * (up > 0))


def _supply_c(before: NightOperation, night: NightOperation, time_s: Array, light_w_m: Array) -> Array:
    """The light warms the circuit until the power block holds it. In the last two hours it falls to the night's."""
    warmed_c = before.supply_c[-1] + np.cumsum(light_w_m) * (time_s[1] - time_s[0]) / CIRCUIT_J_M_K
    evening = np.interp(time_s, [time_s[-1] - 2 * HOUR_S, time_s[-1]], [0, 1])
    return np.asarray(
        np.minimum(warmed_c, INLET_C) * (1 - evening) + np.interp(-MARGIN_S, night.time_s, night.supply_c) * evening
    )


def _through(
    field: SimulatedField, optics: Optics, day: int, run: NightOperation, before_noon: Array, ordered: Array
) -> Light:
    """`ordered` is the focus that the plant asks for. A loop that would get too hot sheds, last collector first."""
    shape = (len(field.names), field.layout.collectors)
    metres = field.layout.receivers * CELL_M
    clean = optics.clean(field.seed, shape[0], day)[:, None, None]
    left, tracking = optics.left(shape, day, before_noon)
    shares = optics.shares(field.seed, shape[0])
    flow_kg_s = (field.shares(day) * shares)[:, None] * run.flow_kg_s
    usual_w_m = run.sun_w_m * optics.as_built(field.seed, shape)[..., None] * clean * (flow_kg_s > 0)[:, None]
    dusty_w_m = usual_w_m * optics.storm(day) * (day not in optics.stowed_days)
    given_w_m = dusty_w_m * left * tracking * ordered
    limit_c = SHEDS_FROM_C + OVERHEATS_BY_K * np.isin(np.arange(shape[0]), optics.overheating)[:, None]
    most_w_m = flow_kg_s * OIL_J_KG_K * (limit_c - run.supply_c) / metres
    taken_w_m = np.diff(np.minimum(given_w_m.cumsum(axis=1), most_w_m[:, None]), axis=1, prepend=0)
    focus = tracking * ordered * taken_w_m / np.maximum(given_w_m, 1e-9)
    shed_w_m = (given_w_m - taken_w_m).sum(axis=1)
    imbalance_w_m = (shed_w_m - np.median(shed_w_m, axis=0)).clip(0)
    by_cause_w_m = {
        "available": usual_w_m * left,
        "outage": usual_w_m * left * (day in optics.stowed_days),
        "shed": (dusty_w_m * left * tracking * (1 - ordered)).sum(axis=1) + shed_w_m - imbalance_w_m,
        "dirt": dusty_w_m * focus * (1 / clean - 1),
        "weak_collectors": dusty_w_m * focus * (1 - left),
        "idle": dusty_w_m * (1 - tracking),
        "imbalance": imbalance_w_m,
        "on_oil": taken_w_m,
    }
    heat_j = {name: float(w_m.sum() * metres * (run.time_s[1] - run.time_s[0])) for name, w_m in by_cause_w_m.items()}
    plain_w_m = run.sun_w_m * (PLAIN_SUN_W_M / FOCUSED_W_M) * (1 - focus) * (flow_kg_s > 0)[:, None]
    return Light(taken_w_m + plain_w_m, focus, run.sun_w_m, shares, heat_j)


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
