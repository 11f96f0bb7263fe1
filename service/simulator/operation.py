"""How the simulated plant is run through a night, and the weather that it has.

The figures follow the medians of the 2016 log of Aste 1B, with its two clocks aligned. The inlet has 269 °C in the hour
before sunset, 244 in the hour of sunset, 222 in the next and 203 four hours after. A loop has 3.7 kg/s before sunset,
and near 2 kg/s from an hour after it.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal, get_args

import numpy as np

from service.plant.sun import SUNRISE_DEG, elevation_deg
from service.simulator.thermal import Array

LATITUDE = 37.23
LONGITUDE = -3.07
MARGIN_S = 900.0  # recorded before sunset and after sunrise
WARM_UP_S = 2400.0
HOUR_S = 3600.0
COLD_TANK_C, SALT_FLOW_TIMES = 292.0, 1.7

NightKind = Literal[
    "quiet",  # one flow after the evening, and a plain cool-down
    "waves",  # the closed circuit rings after sunset, and the pumps change
    "preheat",  # the same, with a warm step before dawn
    "preheat_on_ramp",  # while the pumps speed up
    "stopped_pumps",  # for two hours
    "cycling",  # after the evening the pumps run for 45 minutes in every 150
    "cloudy",  # the day left little heat, so the evening is cool and slow
    "still",  # nothing to time at all
    "heater",  # something warms the loops for an hour and a half
    "outage",  # of the historian, for an hour
    "test",  # a pulse at a steady flow of its own
]
KINDS: tuple[NightKind, ...] = get_args(NightKind)
ORDINARY: dict[NightKind, float] = {
    "quiet": 0.2, "waves": 0.4, "preheat": 0.08, "preheat_on_ramp": 0.07, "stopped_pumps": 0.05, "cloudy": 0.2,
}  # fmt: skip


@dataclass(frozen=True)
class NightOperation:
    """The truth of one night. `time_s` counts from `sunset`, and the traces have a value for each."""

    sunset: datetime
    dark_s: float
    time_s: Array
    supply_c: Array
    flow_kg_s: Array  # of the mean loop
    sun_w_m: Array  # into the receivers
    air_c: Array
    wind_m_s: Array
    event_s: float  # when the step, the stop, the heater or the outage begins


def ordinary_kind(seed: int, day: int) -> NightKind:
    return list(ORDINARY)[np.random.default_rng([seed, day, 12]).choice(len(ORDINARY), p=list(ORDINARY.values()))]


def dark_period(night: date) -> tuple[datetime, float]:
    """Sunset to the minute, and the seconds until sunrise."""
    noon = datetime.combine(night - timedelta(1), time(12, tzinfo=UTC))
    minutes_ns = (int(noon.timestamp()) + 60 * np.arange(1440)) * 10**9
    dark = np.flatnonzero(elevation_deg(minutes_ns, LATITUDE, LONGITUDE) < SUNRISE_DEG)
    return noon + timedelta(minutes=int(dark[0])), 60.0 * len(dark)


def operate(
    random: np.random.Generator,
    night: date,
    kind: NightKind,
    step_s: float,
    flow_kg_s: float | None,
    salt: bool = False,
) -> NightOperation:
    """`flow_kg_s` holds the pumps at one flow all night. Salt is kept warm from the cold tank, at a higher flow."""
    sunset, dark_s = dark_period(night)
    time_s = np.arange(-round((MARGIN_S + WARM_UP_S) / step_s), round((dark_s + MARGIN_S) / step_s)) * step_s
    event_s = dark_s * random.uniform(*((0.75, 0.85) if kind.startswith(("preheat", "test")) else (0.35, 0.55)))
    evening_s = random.uniform(-0.2, 0.3) * HOUR_S  # when the flow is half way down
    pumps_kg_s = _pumps_kg_s(random, kind, time_s, evening_s, event_s) * (SALT_FLOW_TIMES if salt else 1)
    heater_w_m = 150.0 * (kind == "heater") * ((time_s > event_s) & (time_s < event_s + 1.5 * HOUR_S))
    daylight_w_m = np.interp(time_s, [-MARGIN_S, -300], [900.0 * (kind not in ("cloudy", "still")), 0])
    air_c = random.normal(14 + 8 * np.cos(2 * np.pi * (night.timetuple().tm_yday - 205) / 365), 3)
    return NightOperation(
        sunset,
        dark_s,
        time_s,
        _salt_supply_c(random, time_s) if salt else _supply_c(random, kind, time_s, event_s),
        pumps_kg_s if flow_kg_s is None else np.where(pumps_kg_s > 0, flow_kg_s, 0),
        daylight_w_m + heater_w_m,
        air_c + 8 * (np.exp(-time_s / (4 * HOUR_S)) - 0.4) + wander(random, 0.2, 1800, time_s),
        np.abs(
            random.uniform(0.5, 5.5) * np.exp(wander(random, 0.25, 7200, time_s)) + wander(random, 0.3, 900, time_s)
        ),
        event_s,
    )


def _salt_supply_c(random: np.random.Generator, time_s: Array) -> Array:
    left_k = random.uniform(5, 12) * (1 - np.tanh((time_s - 900) / 1500))
    return np.asarray(COLD_TANK_C + left_k + wander(random, 0.05, 600, time_s))


def _supply_c(random: np.random.Generator, kind: NightKind, time_s: Array, event_s: float) -> Array:
    if kind == "still":
        return np.asarray(random.uniform(160, 190) - 3 * time_s / HOUR_S)
    base_c, fall_k = (random.uniform(140, 190), 8.0) if kind == "cloudy" else (random.normal(227, 6), 25.0)
    since_s = np.maximum(time_s, 0)
    supply_c = 40 + (base_c - 40) * np.exp(-since_s / (random.uniform(24, 32) * HOUR_S))
    supply_c += fall_k * (1 - np.tanh(time_s / random.uniform(1800, 2800)))
    if kind not in ("quiet", "cloudy"):
        supply_c += (
            random.uniform(0.5, 3) * np.exp(-since_s / 6000) * np.sin(2 * np.pi * since_s / random.uniform(2700, 4200))
        )
    if kind.startswith(("preheat", "test")):
        pulse_s = random.uniform(500, 1000) if kind == "test" else np.inf
        rise = np.tanh((time_s - event_s) / 90) - np.tanh((time_s - event_s - pulse_s) / 90)
        supply_c += random.uniform(20, 40) * rise / 2
    return np.asarray(supply_c + wander(random, 0.05, 600, time_s))


def _pumps_kg_s(random: np.random.Generator, kind: NightKind, time_s: Array, evening_s: float, event_s: float) -> Array:
    night_kg_s = random.uniform(1.6, 3.4) if kind == "test" else random.uniform(1.9, 2.3)
    day_kg_s = night_kg_s if kind in ("cloudy", "still") else random.uniform(3.2, 4.2)
    flow_kg_s = np.interp(time_s, [evening_s - 1200, evening_s + 1200], [day_kg_s, night_kg_s])
    if kind in ("waves", "preheat", "outage"):
        flow_kg_s *= np.where(time_s > random.uniform(0.3, 0.6) * time_s[-1], random.uniform(0.88, 1.12), 1)
    if kind == "cycling":
        flow_kg_s *= (time_s < 1.2 * HOUR_S) | ((time_s - 1.2 * HOUR_S) % 9000 > 6300)
    if kind == "preheat_on_ramp":
        flow_kg_s *= np.interp(time_s - event_s, [-300, 1200], [1, 1.6])
    if kind == "stopped_pumps":
        flow_kg_s *= (time_s < event_s) | (time_s > event_s + 2 * HOUR_S)
    return np.asarray(flow_kg_s * (1 - 0.003 * time_s / HOUR_S))


def wander(
    random: np.random.Generator, sigma: float, memory_s: float, time_s: Array, shape: tuple[int, ...] = ()
) -> Array:
    """Slow noise: straight lines between random knots."""
    place = (time_s - time_s[0]) / memory_s
    knots = random.normal(0, sigma, (*shape, int(place[-1]) + 2))
    whole = place.astype(int)
    return np.asarray(knots[..., whole] + np.diff(knots)[..., whole] * (place - whole))
