"""One loop's night on its page: measured against predicted, and the hours that were used."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from math import ceil, isnan

import numpy as np

from heatloss.night.measurement import COURSE_STEP_S, FittedTrace, Measurement, fitted_traces
from ingest.grid import on_grid
from ingest.nights import moment
from ingest.samples import SECOND_NS, Flag, Samples, Series, time_range_ns
from service.charts import Chart, Line
from service.messages.language import _
from service.pipeline.traces import celsius
from service.plant.loading import Plant
from tof.arrays import Floats, runs

MOST_POINTS = 1500
FIT_STEP_S = 20.0
WINDOW = timedelta(hours=2)


@dataclass(frozen=True)
class _NightCharts:
    """`misfit` is None where the loop was not measured."""

    temperatures: Chart
    misfit: Chart | None
    windows: list[datetime]  # the start of each that can be zoomed into
    used: list[tuple[datetime, datetime]]
    transits_s: list[tuple[str, float]]  # of the clearest warm step


@dataclass(frozen=True)
class _Clock:
    plant: Plant
    start_ns: int

    def at(self, seconds: float) -> datetime:
        return moment(self.start_ns + round(seconds) * SECOND_NS, self.plant.zone).replace(tzinfo=None)

    def line(self, name: str, sensor: int, time_s: Floats, values: Floats, fitted: bool = False) -> Line:
        """A gap where a time is NaN."""
        times = [
            self.at(at_s) for at_s in np.fmax.accumulate(np.nan_to_num(time_s, nan=float(np.nanmin(time_s)))).tolist()
        ]
        shown = [None if isnan(value) else value for value in values.round(2).tolist()]
        return Line(name, times, shown, series=sensor, modelled=fitted)


def night_charts(
    plant: Plant, index: int, samples: Samples, start_ns: int, measured: Measurement | None, zoom: int | None = None
) -> _NightCharts | None:
    """None if the samples have expired. `zoom` picks one of the night's windows."""
    sensors = plant.field.loops[index].sensors
    clock = _Clock(plant, start_ns)
    own = {sensor.tag: samples[sensor.tag] for sensor in sensors if sensor.tag in samples}
    if not own:
        return None
    lines = [_measured_line(clock, s.name, at, own[s.tag]) for at, s in enumerate(sensors) if s.tag in own]
    fits = [fit for fit in _fits(plant, index, own, start_ns, measured) if np.isfinite(fit.fitted_c).any()]
    lines += [
        clock.line(_("{name}, predicted", name=sensors[f.sensor].name), f.sensor, f.time_s, f.fitted_c, True)
        for f in fits
    ]
    misses = [clock.line(sensors[f.sensor].name, f.sensor, f.time_s, f.measured_c - f.fitted_c) for f in fits]

    flowed = (
        np.isfinite(measured.course_kg_s[plant.field.subfield_index[index]]) if measured and fits else np.zeros(0, bool)
    )
    used, unused = (
        [(clock.at(start * COURSE_STEP_S), clock.at(end * COURSE_STEP_S)) for start, end in runs(mask)]
        for mask in (flowed, ~flowed)
    )
    front_s = measured.front_s[index].tolist() if measured else []
    fronts = [(sensor.name, at_s) for sensor, at_s in zip(sensors, front_s, strict=False) if not isnan(at_s)]
    marks = [(clock.at(at_s), _("step")) for _name, at_s in fronts[:1]]
    first = clock.at(0).replace(minute=0, second=0)
    windows = [
        first + at * WINDOW for at in range(ceil((time_range_ns(own)[1] - start_ns) / SECOND_NS / WINDOW.seconds))
    ]
    shown = (
        (windows[zoom], windows[zoom] + WINDOW + timedelta(hours=1))
        if zoom is not None and zoom < len(windows)
        else None
    )
    lines, misses = ([_within(line, shown) for line in some] for some in (lines, misses))
    return _NightCharts(
        Chart(_("Temperatures"), _("Plant time"), _("Temperature (°C)"), lines, marks, shown, bands=unused),
        Chart(_("Measured minus predicted"), _("Plant time"), _("Difference (K)"), misses, (), shown, bands=unused)
        if misses
        else None,
        windows,
        used,
        [(f"{a}-{b}", later - earlier) for (a, earlier), (b, later) in pairwise(fronts)],
    )


def _within(line: Line, shown: tuple[datetime, datetime] | None) -> Line:
    if not shown:
        return line
    inside = (isinstance(x, datetime) and shown[0] <= x <= shown[1] for x in line.x)
    return replace(line, y=[y if kept else None for y, kept in zip(line.y, inside, strict=True)])


def _measured_line(clock: _Clock, name: str, sensor: int, series: Series) -> Line:
    series = series.pick(slice(None, None, len(series.time_ns) // MOST_POINTS + 1))
    good_c = celsius(np.where(series.flag == Flag.GOOD, series.value, np.nan), clock.plant.file.input.temperature_unit)
    return clock.line(name, sensor, (series.time_ns - clock.start_ns) / SECOND_NS, good_c)


def _fits(plant: Plant, index: int, own: Samples, start_ns: int, measured: Measurement | None) -> list[FittedTrace]:
    grid_ns = np.arange(start_ns, time_range_ns(own)[1], round(FIT_STEP_S * SECOND_NS))
    given = plant.file.input
    if not measured or not len(grid_ns):
        return []
    traces = [
        on_grid(own[sensor.tag], grid_ns, given.compression, given.longest_gap_s)
        if sensor.tag in own
        else grid_ns * np.nan
        for sensor in plant.field.loops[index].sensors
    ]
    return fitted_traces(plant.field, index, measured, celsius(np.array(traces), given.temperature_unit), FIT_STEP_S)
