"""One night's samples, as traces on an even grid in the units that the physics takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from heatloss.account.hours import Sun
from ingest.grid import LONGEST_DOOR_GAP_S, Resolution, on_grid, resolution, silent
from ingest.nights import night_bounds_ns
from ingest.samples import DAY_NS, SECOND_NS, Samples, Series, Times, count, time_range_ns
from messages import Message, joined
from service.errors import UserError
from service.plant.loading import Plant
from service.plant.sun import SUNRISE_DEG, across_rows, elevation_deg, up_west_south
from tof.arrays import Bools, Floats, median
from tof.screening.checks import Check, Removed
from tof.screening.instruments import AIR_C, WIND_M_S, darkness, weather
from tof.screening.temperatures import SUSPECT, fluid_range_c, night_in_fahrenheit
from tof.traces import NightTraces

# Whether the sun is up.


def _sun_is_down(plant: Plant, time_ns: Times) -> Bools:
    """Always, for a plant without a site."""
    if plant.file.latitude is None or plant.file.longitude is None:
        return np.ones(len(time_ns), bool)
    return np.asarray(elevation_deg(time_ns, plant.file.latitude, plant.file.longitude) < SUNRISE_DEG)


def sun_at(plant: Plant, time_ns: Times) -> Sun:
    up, west, south = up_west_south(time_ns, plant.file.latitude or 0, plant.file.longitude or 0)
    across = across_rows(west, south, plant.file.axis)
    return Sun(np.degrees(np.arcsin(up)), np.degrees(np.arctan2(across, up)), np.hypot(across, up), west > 0)


def dark_bounds_ns(plant: Plant, night: date) -> tuple[int, int]:
    """Sunset and sunrise, to the minute; noon and noon for a plant without a site."""
    return _dark_bounds_ns(night, plant.zone, plant.file.latitude, plant.file.longitude)


@lru_cache(maxsize=4096)
def _dark_bounds_ns(
    night: date, zone: tzinfo, latitude_deg: float | None, longitude_deg: float | None
) -> tuple[int, int]:
    start_ns, end_ns = night_bounds_ns(night, zone)
    if latitude_deg is None or longitude_deg is None:
        return start_ns, end_ns
    minutes_ns = np.arange(start_ns, end_ns + 1, 60 * SECOND_NS)
    dark_ns = minutes_ns[elevation_deg(minutes_ns, latitude_deg, longitude_deg) < SUNRISE_DEG]
    return (int(dark_ns[0]), int(dark_ns[-1])) if len(dark_ns) else (start_ns, end_ns)


# The plant file's time offsets, for groups of tags whose clock is wrong. Samples are stored as they came.


def with_time_offsets(plant: Plant, night: date, samples: Samples) -> Samples:
    moved = dict(samples)
    for offset in plant.file.input.time_offsets:
        for tag in filter(offset.covers, samples) if offset.since <= night <= offset.until else ():
            series = moved[tag]
            moved[tag] = Series(series.time_ns + round(offset.minutes * 60) * SECOND_NS, series.value, series.flag)
    return moved


# One night's samples, as traces on an even grid in the units that the physics takes.

MOST_GRID_POINTS = 7200

FINE_SPACING_S, FINE_CHANGE_K = 65.0, 0.35
COARSEST_SPACING_S, COARSEST_CHANGE_K = 330.0, 1.5

_TO_CELSIUS = {"C": (1.0, 0.0), "K": (1.0, -273.15), "F": (5 / 9, -160 / 9)}
TO_KG_S = {"kg/s": 1.0, "kg/h": 1 / 3600, "t/h": 1 / 3.6, "klb/h": 453.59237 / 3600}
TO_M3_S = {"m3/h": 1 / 3600, "l/s": 1e-3, "l/min": 1e-3 / 60, "gpm": 3.785411784e-3 / 60}  # US gallons
_TO_M_S = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704}


LastBefore = Callable[[list[str]], Samples]  # of these tags, the last sample in the HELD_NS before the dark
HELD_NS = 14 * DAY_NS
DOOR_MARGIN_NS = round(LONGEST_DOOR_GAP_S) * SECOND_NS
Period = tuple[int, int]
Trace = Callable[[str | None], Floats]  # a tag on the grid


@dataclass(frozen=True)
class Gridded:
    """`removed` is what screening found among the weather tags."""

    start_ns: int
    traces: NightTraces
    removed: list[Removed]


class _Stations(NamedTuple):
    """Each is by tag."""

    ambient_c: dict[str, Floats]
    wind_m_s: dict[str, Floats]
    dni_w_m2: dict[str, Floats]


class UnfitDataError(UserError):
    """This night's samples cannot be measured, whatever the plant did."""


class WrongUnitError(UnfitDataError):
    """The temperatures cannot be in the unit that the plant file gives."""

    def __init__(self, cause: Message, remedy: Message, hours: float = 0.0) -> None:
        super().__init__(joined([cause, remedy]))
        self.cause = cause
        self.remedy = remedy
        self.hours = round(hours, 1)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.cause, self.remedy, self.hours)


def celsius(values: Floats, unit: str) -> Floats:
    scale, shift = _TO_CELSIUS[unit.lstrip("°")]
    return values if shift == 0 else values * scale + shift


def temperature_resolution(plant: Plant, samples: Samples) -> Resolution | None:
    """In seconds and kelvin, of the loops' sensors. The heat account needs only hourly means."""
    if not plant.file.loop.sensors_m and not plant.file.pipe:
        return None
    found = resolution(samples[tag] for tag in plant.temperature_tags if tag in samples)
    scale = _TO_CELSIUS[plant.file.input.temperature_unit.lstrip("°")][0]
    return found and replace(found, smallest_change=found.smallest_change * scale)


def fineness(found: Resolution) -> tuple[bool, str]:
    """Whether the data can be measured at all, and a sentence on it."""
    asks = [Message("a sample every minute or less")] * (found.spacing_s > FINE_SPACING_S)
    asks += [Message("a deadband (exception and compression deviation) of 0.2 K or less")] * (
        found.smallest_change > FINE_CHANGE_K
    )
    steps = (
        Message(" and change in steps of {smallest_change:.2g} K", smallest_change=found.smallest_change)
        if found.smallest_change
        else ""
    )
    state = Message("Temperatures are {spacing_s:,g} s apart{steps}", spacing_s=round(found.spacing_s, 1), steps=steps)
    if not asks:
        return True, Message("{state}: fine enough for the method.", state=state)
    fit = found.spacing_s <= COARSEST_SPACING_S and found.smallest_change <= COARSEST_CHANGE_K
    verdict = Message("usable, with wider intervals") if fit else Message("too coarse for the method")
    return fit, Message(
        "{state}: {verdict}. Ask the historian's administrator for {asks}.",
        state=state,
        verdict=verdict,
        asks=asks[0] if len(asks) == 1 else Message("{one} and {other}", one=asks[0], other=asks[1]),
    )


def night_traces(
    plant: Plant, dark_ns: Period | None, around: Samples, last_before: LastBefore | None = None
) -> Gridded:
    """`dark_ns` is None for a run without a date."""
    samples = (dark_ns and within(around, *dark_ns)) or around
    dated = dark_ns is not None
    found = temperature_resolution(plant, samples)
    if not found:
        raise UnfitDataError(Message("The loops' temperatures have almost no samples. Check the source and the tags."))
    fit, sentence = fineness(found)
    if not fit:
        raise UnfitDataError(sentence)
    given = plant.file.input
    temperatures = set(plant.temperature_tags)
    door = given.compression == "swinging_door" or (given.compression == "auto" and found.swinging_door)
    if door and dark_ns and samples is not around:  # its first and last lines end outside the dark
        samples = within(around, dark_ns[0] - DOOR_MARGIN_NS, dark_ns[1] + DOOR_MARGIN_NS)
    present = [samples[tag] for tag in plant.temperature_tags if tag in samples]
    first_ns, last_ns = time_range_ns({tag: samples[tag] for tag in temperatures if tag in samples})
    if door and dark_ns and first_ns < dark_ns[1] and last_ns > dark_ns[0]:
        first_ns = max(first_ns, dark_ns[0])
        last_ns = min(last_ns, dark_ns[1])
    spacing_ns = max(round(found.spacing_s * 1000), 100) * 10**6
    step_ns = spacing_ns * -(-((last_ns - first_ns) // spacing_ns + 1) // MOST_GRID_POINTS)
    grid_ns = np.arange(first_ns, last_ns + 1, step_ns)

    if np.array_equal(clock_ns := next(iter(samples.values())).time_ns, grid_ns):
        grid_ns = clock_ns  # the columns of a wide table share it, and then need no comparing

    changes_only = found.changes_only or given.compression in ("deadband", "swinging_door")
    standing = _standing_values(plant, samples, last_before) if changes_only else {}

    def trace(tag: str | None) -> Floats:
        if tag in standing:
            return np.full(len(grid_ns), standing[tag])
        if tag not in samples:
            return np.full(len(grid_ns), np.nan)
        compression = "swinging_door" if door and tag in temperatures else given.compression
        return on_grid(samples[tag], grid_ns, compression, given.longest_gap_s)

    temperature_c = loop_temperatures_c(plant, trace)
    step_s = step_ns / SECOND_NS
    temperature_c[..., silent(present, grid_ns, given.longest_gap_s or (LONGEST_DOOR_GAP_S if door else None))] = np.nan
    stations = weather_stations(plant, trace)
    sited = dated and plant.file.latitude is not None
    ambient_c, of_air = weather(stations.ambient_c, AIR_C, step_s)
    wind_m_s, of_wind = weather(stations.wind_m_s, WIND_M_S, step_s)
    dark, of_sun = darkness(stations.dni_w_m2, _sun_is_down(plant, grid_ns) if sited else None, step_s)
    check_units(plant, temperature_c, step_s * dated, np.nan, of_air)
    traces = NightTraces(
        step_s,
        temperature_c,
        dark,
        np.full((len(plant.field.subfields), len(grid_ns)), np.nan),
        ambient_c,
        wind_m_s,
        meters_kg_s(plant, trace, temperature_c[:, 0]),
        celsius(np.array([trace(subfield.inlet_tag) for subfield in plant.file.subfields]), given.temperature_unit),
    )
    return Gridded(first_ns, traces, of_air + of_wind + of_sun)


def loop_temperatures_c(plant: Plant, trace: Trace) -> Floats:
    """(loops, sensors, samples)"""
    temperature = np.full((*plant.field.positions_m.shape, len(trace(None))), np.nan)
    for row, loop in zip(temperature, plant.field.loops, strict=True):
        for at, sensor in enumerate(loop.sensors):
            row[at] = trace(sensor.tag)
    return celsius(temperature, plant.file.input.temperature_unit)


def weather_stations(plant: Plant, trace: Trace) -> _Stations:
    def stations(key: str, converted: Callable[[Floats], Floats]) -> dict[str, Floats]:
        return {tag: converted(trace(tag)) for tag in plant.file.weather.tags(key)} or {"": trace(None)}

    given = plant.file.input
    return _Stations(
        stations("ambient_tag", lambda values: celsius(values, given.ambient_unit or given.temperature_unit)),
        stations("wind_tag", lambda values: values * _TO_M_S[given.wind_unit]),
        stations("dni_tag", lambda values: values),
    )


def _standing_values(plant: Plant, samples: Samples, last_before: LastBefore | None) -> dict[str, float]:
    """Where only changes are reported, a silent tag still reads its last good value.

    That makes a temperature sensor frozen. A meter is believed only at zero, where it may well stand still.
    """
    meters = [meter.tag for meter in plant.field.meters]
    quiet = [tag for tag in (*plant.temperature_tags, *meters) if tag not in samples or len(samples[tag].value) <= 2]
    absent = [tag for tag in quiet if tag not in samples]
    if 2 * len(quiet) > len(plant.temperature_tags):
        return {}
    last = last_before(absent) if last_before and absent else {}
    last |= {tag: samples[tag] for tag in quiet if tag in samples}
    return {
        tag: float(series.value[-1])
        for tag, series in last.items()
        if not series.flag.any() and (tag not in meters or series.value.max() <= 0)
    }


def within(samples: Samples, start_ns: int, end_ns: int) -> Samples:
    if not count(samples) or start_ns <= (period_ns := time_range_ns(samples))[0] <= period_ns[1] < end_ns:
        return samples
    parts = {}
    cuts = dict[int, tuple[slice, Times]]()
    for tag, series in samples.items():
        if id(series.time_ns) not in cuts:
            inside = slice(*np.searchsorted(series.time_ns, [start_ns, end_ns]))
            cuts[id(series.time_ns)] = inside, series.time_ns[inside]
        inside, time_ns = cuts[id(series.time_ns)]
        if len(time_ns):
            parts[tag] = Series(time_ns, series.value[inside], series.flag[inside])
    return parts


def meters_kg_s(plant: Plant, trace: Trace, first_c: Floats) -> Floats:
    """A volume meter stands in the cold header, whose oil the first sensors of its loops see next."""
    unit = plant.file.input.flow_unit.replace("³", "3")
    field = plant.field
    readings = np.array([trace(meter.tag) for meter in field.meters]).reshape(-1, first_c.shape[1])
    if unit in TO_KG_S:
        return readings * TO_KG_S[unit]
    place = {loop.name: at for at, loop in enumerate(field.loops)}
    oil_c = np.array([median(first_c[[place[name] for name in meter.loops]]) for meter in field.meters])
    return readings * TO_M3_S[unit] * field.fluid.density_kg_m3(oil_c.reshape(readings.shape))


def check_units(plant: Plant, temperature_c: Floats, step_s: float, earlier_c: float, air: list[Removed]) -> None:
    """The air is in the loops' unit unless the plant file parts them, so it can betray that unit.

    `earlier_c` is the oil's usual temperature in the night before.
    """
    field_c = median(temperature_c[:, 0, ::10])
    (least_c, most_c) = fluid_range_c(plant.field.fluid)
    usual_c = median(field_c)
    keys = Message('a unit under [input] is "C", "K" or "F" (Fahrenheit)')
    hours = temperature_c.shape[2] * step_s / 3600
    if usual_c < least_c or usual_c > most_c:
        cause = Message(
            "The temperature of the loops comes to {oil_c:.1f} °C, outside {least_c:.0f} to {most_c:.0f} °C."
        )
        remedy = Message("Check the tags, and fluid and temperature_unit in the plant file: {keys}.", keys=keys)
        raise WrongUnitError(cause.format(oil_c=usual_c, least_c=least_c, most_c=most_c), remedy, hours)
    if night_in_fahrenheit(field_c, 10 * step_s, plant.field.fluid, earlier_c):
        cause = Message("The loops read {oil_c:.0f} °C all night, which fits only if that is °F.", oil_c=usual_c)
        remedy = Message("Export every night in one unit, and check temperature_unit in the plant file: {keys}.")
        raise WrongUnitError(cause, remedy.format(keys=keys), hours)
    wrong = [found for found in air if found.check == Check.WEATHER_UNIT]
    if wrong and usual_c > SUSPECT * most_c and not plant.file.input.ambient_unit:
        cause = Message("The temperature of the air comes to {air_c:.1f} °C, and that of the loops to {oil_c:.0f} °C.")
        remedy = Message("Check the tags, and temperature_unit and ambient_unit in the plant file: {keys}.", keys=keys)
        raise WrongUnitError(cause.format(air_c=wrong[0].value, oil_c=usual_c), remedy, hours)
