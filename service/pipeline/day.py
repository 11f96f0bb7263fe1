"""The day before a night: its samples as traces, its hot hours, and its heat balance."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from heatloss.day.balance import DayBalance, day_balance
from heatloss.night.hot_hours import DayTraces, hot_balance, loop_flows_kg_s
from heatloss.night.measurement import Measurement
from ingest.grid import on_grid
from ingest.samples import HOUR_NS, SECOND_NS, Flag, Samples, Series, Times, count, state_number, time_range_ns
from service.pipeline.traces import (
    Period,
    dark_bounds_ns,
    loop_temperatures_c,
    meters_kg_s,
    weather_stations,
    with_time_offsets,
    within,
)
from service.plant.loading import Plant
from service.plant.sun import elevation_deg, tracking_deg
from tof.arrays import Bools, Floats, median
from tof.screening.checks import Check, Removed
from tof.screening.stage import screened_temperatures

STEP_S = 30.0
IN_FOCUS_DEG, OUT_OF_FOCUS_DEG = 1.0, 5.0  # off the sun
PARTLY = 0.5
UNSHADED_DEG, LOWEST_SUN_DEG = 60.0, 15.0  # rows that stand three apertures apart begin to shade each other at 70°
SHORTEST_DAY_NS = 2 * HOUR_NS
_BY_DAY = (Check.FILLED, Check.HELD, Check.CLAMPED, Check.COPIED)  # the other checks speak of a night's oil
_LASTING = (
    Check.METER_REVERSED,
    Check.METER_SCALE,
    Check.METER_COURSE,
    Check.METER_CLOCK,
    Check.CLOCK,
    Check.FAHRENHEIT,
)


def _day_period_ns(plant: Plant, night: date) -> Period:
    """What must be read for the day before this night. A state may last have changed in the evening before."""
    return dark_bounds_ns(plant, night - timedelta(1))[0], dark_bounds_ns(plant, night)[0]


def has_daylight(plant: Plant, night: date, samples: Samples) -> bool:
    """Whether a night's samples, which begin at noon, reach back into the day."""
    if plant.file.latitude is None or not count(samples) or not any(loop.collectors_m for loop in plant.field.loops):
        return False
    return time_range_ns(samples)[0] < dark_bounds_ns(plant, night)[0] - SHORTEST_DAY_NS


@dataclass(frozen=True)
class _Daylight:
    """The day before a night, on its grid. Every loop has the same flow in `traces`."""

    grid_ns: Times
    traces: DayTraces
    meters_kg_s: Floats
    removed: list[Removed]


def daylight_of(plant: Plant, night: date, samples: Samples) -> _Daylight | None:
    """`samples` cover `day_period_ns`."""
    start_ns, end_ns = _day_period_ns(plant, night)
    samples = within(with_time_offsets(plant, night, samples), start_ns, end_ns)
    given = plant.file.input
    grid_ns = np.arange(dark_bounds_ns(plant, night - timedelta(1))[1], end_ns, round(STEP_S) * SECOND_NS)
    if not len(grid_ns) or not any(tag in samples for tag in plant.temperature_tags):
        return None

    def trace(tag: str | None) -> Floats:
        if tag not in samples:
            return np.full(len(grid_ns), np.nan)
        return on_grid(samples[tag], grid_ns, given.compression, given.longest_gap_s)

    temperature_c, _, _, removed = screened_temperatures(plant.field, loop_temperatures_c(plant, trace), STEP_S)
    meters = meters_kg_s(plant, trace, temperature_c[:, 0])
    traces = DayTraces(
        STEP_S,
        temperature_c,
        _focus(plant, samples, grid_ns),
        loop_flows_kg_s(plant.field, meters, np.ones(len(plant.field.loops))),
        *(median(np.array(list(stations.values()))) for stations in weather_stations(plant, trace)),
    )
    return _Daylight(grid_ns, traces, meters, [one for one in removed if one.check in _BY_DAY])


def trusted(plant: Plant, day: _Daylight, measured: Measurement) -> _Daylight:
    """Without the sensors and the meters that the night after it has found wrong."""
    field = plant.field
    distrusted = {tag for one in measured.removed if one.check in _LASTING for tag in one.tags}
    wrong = measured.sensor_faults.any(axis=2) | np.isin(field.padded_tags, list(distrusted)).reshape(
        len(field.loops), -1
    )
    meters = np.where(np.array([m.tag in distrusted for m in field.meters], bool)[:, None], np.nan, day.meters_kg_s)
    traces = replace(
        day.traces,
        temperature_c=np.where(wrong[..., None], np.nan, day.traces.temperature_c),
        flow_kg_s=loop_flows_kg_s(field, meters, np.ones(len(field.loops))),
    )
    return replace(day, traces=traces, meters_kg_s=meters)


def with_hot_hours(plant: Plant, measured: Measurement, day: _Daylight) -> Measurement:
    """The night gives each loop's share of the flow."""
    if not measured.usable or np.isnan(day.traces.focus).all():
        return measured
    flows_kg_s = loop_flows_kg_s(plant.field, day.meters_kg_s, measured.usual_flows_kg_s)
    hot, of_focus = hot_balance(plant.field, replace(day.traces, flow_kg_s=flows_kg_s))
    return replace(measured, hot=hot, removed=(*measured.removed, *day.removed, *of_focus))


def balance_of(plant: Plant, day: _Daylight) -> DayBalance | None:
    """None for a day without sun, or without samples of it."""
    site = plant.file.latitude or 0, plant.file.longitude or 0
    unshaded = np.abs(tracking_deg(day.grid_ns, *site, plant.file.axis)) < UNSHADED_DEG
    high_sun = unshaded & (elevation_deg(day.grid_ns, *site) > LOWEST_SUN_DEG)
    found = day_balance(plant.field, day.traces, high_sun, after_noon=tracking_deg(day.grid_ns, *site) > 0)
    return found if found.lit_s.any() else None


def _focus(plant: Plant, samples: Samples, grid_ns: Times) -> Floats:
    meaning = plant.file.focus
    loops = plant.field.loops
    focus = np.full((len(loops), max(len(loop.collectors_m) for loop in loops), len(grid_ns)), np.nan)
    site = plant.file.latitude or 0, plant.file.longitude or 0, plant.file.axis
    sun_deg = meaning.noon_angle_deg + tracking_deg(grid_ns, *site)
    for row, loop in zip(focus, loops, strict=True):
        for at, tag in enumerate(loop.focus_tags):
            if tag in samples and meaning.kind == "angle":
                off_deg = np.abs(on_grid(samples[tag], grid_ns, "auto", None) - sun_deg)
                row[at] = np.where(off_deg < IN_FOCUS_DEG, 1, PARTLY * (off_deg < OUT_OF_FOCUS_DEG)) + 0 * off_deg
            elif tag in samples:
                state = _held(samples[tag], grid_ns)
                partly = np.where((state > 0) & (state < 1), state, PARTLY) * ~_is_among(state, meaning.out_of_focus)
                row[at] = np.where(_is_among(state, meaning.in_focus), 1, partly) + 0 * state
    if meaning.stow_tag in samples:
        focus[..., _is_among(_held(samples[meaning.stow_tag], grid_ns), meaning.stowed)] = 0
    return focus


def _held(series: Series, grid_ns: Times) -> Floats:
    """A state stands until the next sample. NaN before the first, and from a bad one on."""
    values = np.r_[np.nan, np.where(series.flag == Flag.GOOD, series.value, np.nan)]
    return np.asarray(values[np.searchsorted(series.time_ns, grid_ns, side="right")])


def _is_among(state: Floats, states: list[float | str]) -> Bools:
    return np.isin(state, [state_number(one) for one in states])
