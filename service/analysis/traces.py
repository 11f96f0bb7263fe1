"""One night's samples, as traces on an even grid in the units that the physics takes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ingest.grid import Resolution, on_grid, resolution, silent
from ingest.samples import DAY_NS, SECOND_NS, Samples, Series, Times, count, time_range_ns
from service.analysis.sun import sun_is_down
from service.errors import UserError
from service.plant.loading import Plant
from tof.arrays import Bools, Floats, median
from tof.night.subfield import BEYOND_TABLE_K
from tof.night.traces import NightTraces

MOST_GRID_POINTS = 7200
DARK_DNI_W_M2 = 10.0  # above a pyrheliometer's offset at night; focused, this much already cancels a sound tube's loss
AMBIENT_RANGE_C = (-60.0, 60.0)

FINE_SPACING_S, FINE_CHANGE_K = 65.0, 0.35
COARSEST_SPACING_S, COARSEST_CHANGE_K = 330.0, 1.5

_TO_CELSIUS = {"C": (1.0, 0.0), "K": (1.0, -273.15), "F": (5 / 9, -160 / 9)}
_TO_KG_S = {"kg/s": 1.0, "kg/h": 1 / 3600, "t/h": 1 / 3.6}
_TO_M_S = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704}


LastBefore = Callable[[list[str]], Samples]  # of these tags, the last sample in the HELD_NS before the dark
HELD_NS = 14 * DAY_NS


class UnfitDataError(UserError):
    """This night's samples cannot be measured, whatever the plant did."""


class WrongUnitError(UnfitDataError):
    """The temperatures cannot be in the unit that the plant file gives."""


def celsius(values: Floats, unit: str) -> Floats:
    scale, shift = _TO_CELSIUS[unit.lstrip("°")]
    return values if shift == 0 else values * scale + shift


def temperature_resolution(plant: Plant, samples: Samples) -> Resolution | None:
    """In seconds and kelvin."""
    found = resolution(samples[tag] for tag in plant.temperature_tags if tag in samples)
    scale = _TO_CELSIUS[plant.file.input.temperature_unit.lstrip("°")][0]
    return found and replace(found, smallest_change=found.smallest_change * scale)


def fineness(found: Resolution) -> tuple[bool, str]:
    """Whether the data can be measured at all, and a sentence on it."""
    asks = ["a sample every minute or less"] * (found.spacing_s > FINE_SPACING_S)
    asks += ["a deadband (exception and compression deviation) of 0.2 K or less"] * (
        found.smallest_change > FINE_CHANGE_K
    )
    steps = f" and change in steps of {found.smallest_change:.2g} K" if found.smallest_change else ""
    state = f"Temperatures are {found.spacing_s:.3g} s apart{steps}"
    if not asks:
        return True, f"{state}: fine enough for the method."
    fit = found.spacing_s <= COARSEST_SPACING_S and found.smallest_change <= COARSEST_CHANGE_K
    verdict = "usable, with wider intervals" if fit else "too coarse for the method"
    return fit, f"{state}: {verdict}. Ask the historian's administrator for {' and '.join(asks)}."


def night_traces(
    plant: Plant, dated: bool, samples: Samples, last_before: LastBefore | None = None
) -> tuple[int, NightTraces]:
    """The traces, and the time at which they begin."""
    found = temperature_resolution(plant, samples)
    if not found:
        raise UnfitDataError("The loops' temperatures have almost no samples. Check the source and the tags.")
    fit, sentence = fineness(found)
    if not fit:
        raise UnfitDataError(sentence)
    first_ns, last_ns = time_range_ns({tag: samples[tag] for tag in plant.temperature_tags if tag in samples})
    spacing_ns = max(round(found.spacing_s * 1000), 100) * 10**6
    step_ns = spacing_ns * -(-((last_ns - first_ns) // spacing_ns + 1) // MOST_GRID_POINTS)
    grid_ns = np.arange(first_ns, last_ns + 1, step_ns)

    if np.array_equal(clock_ns := next(iter(samples.values())).time_ns, grid_ns):
        grid_ns = clock_ns  # the columns of a wide table share it, and then need no comparing

    given, weather = plant.file.input, plant.file.weather

    changes_only = found.changes_only or given.compression in ("deadband", "swinging_door")
    standing = _standing_values(plant, samples, last_before) if changes_only else {}

    def trace(tag: str | None) -> Floats:
        if tag in standing:
            return np.full(len(grid_ns), standing[tag])
        if tag not in samples:
            return np.full(len(grid_ns), np.nan)
        return on_grid(samples[tag], grid_ns, given.compression, given.longest_gap_s)

    temperature = np.full((*plant.field.positions_m.shape, len(grid_ns)), np.nan)
    for row, loop in zip(temperature, plant.field.loops, strict=True):
        for at, sensor in enumerate(loop.sensors):
            row[at] = trace(sensor.tag)
    present = [samples[tag] for tag in plant.temperature_tags if tag in samples]
    temperature[..., silent(present, grid_ns, given.longest_gap_s)] = np.nan
    temperature_c = celsius(temperature, given.temperature_unit)
    ambient_c = celsius(trace(weather.ambient_tag), given.ambient_unit or given.temperature_unit)
    _check_units(plant, temperature_c, ambient_c)
    flows = np.array([trace(subfield.flow_tag) for subfield in plant.file.subfields])
    if given.flow_unit in _TO_KG_S:
        flows_kg_s = flows * _TO_KG_S[given.flow_unit]
    else:  # a volume meter stands in the cold header, whose oil the loops' first sensors see next
        inlet_c = plant.field.subfield_medians(temperature_c[:, 0])
        flows_kg_s = flows / 3600 * plant.field.fluid.density_kg_m3(inlet_c)
    ambient_c = np.where((ambient_c > AMBIENT_RANGE_C[0]) & (ambient_c < AMBIENT_RANGE_C[1]), ambient_c, np.nan)
    dark = _dark(plant, grid_ns if dated else None, trace(weather.dni_tag))
    return first_ns, NightTraces(
        step_ns / SECOND_NS,
        temperature_c,
        dark,
        flows_kg_s,
        ambient_c,
        trace(weather.wind_tag) * _TO_M_S[given.wind_unit],
    )


def _standing_values(plant: Plant, samples: Samples, last_before: LastBefore | None) -> dict[str, float]:
    """Where only changes are reported, a silent tag still reads its last good value.

    That makes a temperature sensor frozen. A meter is believed only at zero, where it may well stand still.
    """
    meters = [subfield.flow_tag for subfield in plant.file.subfields if subfield.flow_tag]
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
    parts, cuts = {}, dict[int, tuple[slice, Times]]()
    for tag, series in samples.items():
        if id(series.time_ns) not in cuts:
            inside = slice(*np.searchsorted(series.time_ns, [start_ns, end_ns]))
            cuts[id(series.time_ns)] = inside, series.time_ns[inside]
        inside, time_ns = cuts[id(series.time_ns)]
        if len(time_ns):
            parts[tag] = Series(time_ns, series.value[inside], series.flag[inside])
    return parts


def _dark(plant: Plant, grid_ns: Times | None, dni_w_m2: Floats) -> Bools:
    """A lone DNI sample above the limit is noise."""
    lit = np.pad(dni_w_m2 > DARK_DNI_W_M2, 1)
    shining = lit[1:-1] & (lit[:-2] | lit[2:])
    return ~shining if grid_ns is None else ~shining & sun_is_down(plant, grid_ns)


def _check_units(plant: Plant, temperature_c: Floats, ambient_c: Floats) -> None:
    low_c, *_, high_c = plant.field.fluid.temperatures_c
    oil_range_c = (low_c - BEYOND_TABLE_K, high_c + BEYOND_TABLE_K)
    for what, keys, typical_c, (least_c, most_c) in (
        ("loops", "fluid and temperature_unit", median(temperature_c[:, :, ::50].ravel()), oil_range_c),
        ("air", "temperature_unit and ambient_unit", median(ambient_c), AMBIENT_RANGE_C),
    ):
        if typical_c < least_c or typical_c > most_c:
            raise WrongUnitError(
                f"The temperature of the {what} comes to {typical_c:.1f} °C, outside {least_c:.0f} to {most_c:.0f} °C. "
                f'Check the tags, and {keys} in the plant file: a unit under [input] is "C", "K" or "F".'
            )
