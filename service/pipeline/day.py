"""The day before a night: its samples as traces, its hot hours, and its heat balance."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import compress

import numpy as np

from heatloss.account.hours import Hours
from heatloss.day.balance import DayBalance, day_balance, in_blocks, oil_witness
from heatloss.night.hot_hours import DayTraces, HotBalance, hot_balance, loop_flows_kg_s
from heatloss.night.measurement import Measurement
from ingest.grid import on_grid
from ingest.samples import HOUR_NS, SECOND_NS, Flag, Samples, Times, count, time_range_ns
from service.pipeline.focus import screened_focus
from service.pipeline.hours import hours_of
from service.pipeline.traces import (
    dark_bounds_ns,
    loop_temperatures_c,
    meters_kg_s,
    sun_at,
    weather_stations,
    with_time_offsets,
    within,
)
from service.plant.loading import Plant
from tof.arrays import Floats, median
from tof.screening.checks import Check, Removed
from tof.screening.instruments import beyond_range
from tof.screening.stage import screened_temperatures

STEP_S = 30.0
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


def has_daylight(plant: Plant, night: date, samples: Samples) -> bool:
    """Whether a night's samples, which begin at noon, reach back into the day."""
    if plant.file.latitude is None or not count(samples):
        return False
    return time_range_ns(samples)[0] < dark_bounds_ns(plant, night)[0] - SHORTEST_DAY_NS


@dataclass(frozen=True)
class MeasuredDay:
    """`hot` needs the night after it to be usable."""

    balance: DayBalance | None = None
    hours: Hours | None = None
    hot: HotBalance | None = None
    removed: tuple[Removed, ...] = ()


def measure_day(plant: Plant, night: date, samples: Samples, measured: Measurement | None) -> MeasuredDay:
    """The day before this night, whose samples reach back to the evening before. `measured` is the night's."""
    day = night - timedelta(1)
    samples, removed = _without_spoilt_tags(plant, with_time_offsets(plant, day, samples), night, measured)
    flows_kg_s = measured.usual_flows_kg_s if measured and measured.usable else None
    grid_ns = np.arange(dark_bounds_ns(plant, day)[1], dark_bounds_ns(plant, night)[0], round(STEP_S) * SECOND_NS)
    samples_of_day = within(samples, dark_bounds_ns(plant, day)[0], dark_bounds_ns(plant, night)[0])
    has_collectors = any(loop.collectors_m for loop in plant.field.loops)
    if (
        not has_collectors
        or len(grid_ns) * STEP_S < 3600
        or not any(tag in samples_of_day for tag in plant.temperature_tags)
    ):
        return MeasuredDay(hours=hours_of(plant, day, samples, flows_kg_s, None), removed=tuple(removed))

    traces, meters, of_temperatures = _day_traces(plant, samples_of_day, grid_ns)
    sun = sun_at(plant, grid_ns)
    oil = oil_witness(plant.field, traces, sun)
    focus, of_focus = screened_focus(plant, samples_of_day, grid_ns, sun, oil)
    traces = replace(traces, focus=focus)
    balance, kept = day_balance(plant.field, traces, sun, oil)
    hours = hours_of(
        plant, day, samples, flows_kg_s, (in_blocks(grid_ns * 1.0, STEP_S).mean(axis=1).astype(np.int64), kept)
    )
    hot, of_hot_hours = None, list[Removed]()
    if flows_kg_s is not None and np.isfinite(focus).any():
        by_loop = replace(traces, flow_kg_s=loop_flows_kg_s(plant.field, meters, flows_kg_s))
        hot, of_hot_hours = hot_balance(plant.field, by_loop)
    removed += [*of_temperatures, *of_focus, *of_hot_hours]
    return MeasuredDay(balance if balance.lit_s.any() else None, hours, hot, tuple(removed))


def _without_spoilt_tags(
    plant: Plant, samples: Samples, night: date, measured: Measurement | None
) -> tuple[Samples, list[Removed]]:
    """Takes out the tags that the night has found wrong, and the hours in which a meter was beyond its range."""
    wrong = set[str]()
    if measured:
        wrong |= {tag for one in measured.removed if one.check in _LASTING for tag in one.tags}
        wrong |= set(compress(plant.field.padded_tags, measured.sensor_faults.any(axis=2).ravel()))
    samples = {tag: series for tag, series in samples.items() if tag not in wrong}
    removed = []
    for tag in (meter.tag for meter in plant.field.meters if meter.tag in samples):
        series = samples[tag]
        by_day = slice(
            *np.searchsorted(
                series.time_ns, [dark_bounds_ns(plant, night - timedelta(1))[1], dark_bounds_ns(plant, night)[0]]
            )
        )
        time_s = series.time_ns[by_day] / SECOND_NS
        if (beyond := beyond_range(time_s, series.value[by_day])).any():
            flag = series.flag.copy()
            flag[by_day][beyond] = Flag.BAD_QUALITY
            samples[tag] = series._replace(flag=flag)
            hours = float(np.diff(time_s)[beyond[1:]].sum() / 3600)
            removed.append(Removed(Check.METER_RANGE, (tag,), hours, round(float(np.nanmax(series.value[by_day])))))
    return samples, removed


def _day_traces(plant: Plant, samples: Samples, grid_ns: Times) -> tuple[DayTraces, Floats, list[Removed]]:
    """Every loop has the same flow in them, and no focus yet. Also each meter's flow, and what screening took out."""
    given = plant.file.input

    def trace(tag: str | None) -> Floats:
        if tag not in samples:
            return np.full(len(grid_ns), np.nan)
        return on_grid(samples[tag], grid_ns, given.compression, given.longest_gap_s)

    temperature_c, _, _, removed = screened_temperatures(plant.field, loop_temperatures_c(plant, trace), STEP_S)
    meters = meters_kg_s(plant, trace, temperature_c[:, 0])
    traces = DayTraces(
        STEP_S,
        temperature_c,
        np.empty((len(temperature_c), 0, len(grid_ns))),
        loop_flows_kg_s(plant.field, meters, np.ones(len(plant.field.loops))),
        *(median(np.array(list(stations.values()))) for stations in weather_stations(plant, trace)),
    )
    return traces, meters, [one for one in removed if one.check in _BY_DAY]
