"""The screening stage: a night's traces in, the same without what was spoilt out, and a record of each removal."""

from dataclasses import dataclass, replace

import numpy as np

from tof.arrays import Bools, Floats, Ints
from tof.errors import InputError
from tof.field import Field, Meter
from tof.screening import temperatures
from tof.screening.checks import Check, Removed, removed_by
from tof.screening.clocks import after_sunlit_oil, set_meter_clocks, set_subfield_clocks
from tof.screening.instruments import AIR_C, WIND_M_S, screened_meter, weather
from tof.screening.temperatures import EXACT_K, fluid_range_c, tags_in_fahrenheit
from tof.signal.cleaning import CleanTraces, clean
from tof.traces import NightTraces

FEWEST_SAMPLES = 12
COARSE_QUANTUM_K = 0.35
SHORTEST_FROZEN_S = 3600.0


@dataclass(frozen=True)
class SensorFindings:
    """The temperatures after screening, and what they say of the sensors. The masks are (loops, sensors)."""

    traces: CleanTraces
    missing: Bools
    frozen: Bools
    live: Bools
    coarse: bool  # compressed or rounded so that gentle bends are lost

    def of(self, loops: Ints, sensors: int) -> "SensorFindings":
        rows = slice(loops[0], loops[-1] + 1) if np.ptp(loops) < len(loops) else loops  # a view if it can be
        parts = {name: values[rows, :sensors] for name, values in vars(self.traces).items() if name != "step_s"}
        missing, frozen, live = (values[rows, :sensors] for values in (self.missing, self.frozen, self.live))
        return SensorFindings(replace(self.traces, **parts), missing, frozen, live, self.coarse)


@dataclass(frozen=True)
class Screened:
    night: NightTraces
    sensors: SensorFindings
    meters: dict[Meter, Floats]
    removed: list[Removed]


def screen(field: Field, night: NightTraces) -> Screened:
    if night.temperature_c.shape[:2] != field.positions_m.shape:
        raise InputError(f"The traces must be shaped {(*field.positions_m.shape, 'samples')}: loops, sensors, time.")
    samples = np.count_nonzero(np.isfinite(night.temperature_c), axis=2)
    missing = (samples == 0) & np.isfinite(field.positions_m) & (samples >= FEWEST_SAMPLES).any()
    temperature_c, held, coarse, removed = screened_temperatures(field, night.temperature_c, night.step_s)
    meters = night.meters(field)
    removed += set_subfield_clocks(field, night, temperature_c, meters)
    night, of_sun = after_sunlit_oil(field, night, temperature_c)
    for meter, flow_kg_s in meters.items():
        meters[meter], found = screened_meter(meter.tag, flow_kg_s, len(meter.loops), night.step_s)
        removed += found
    removed += set_meter_clocks(field, night, temperature_c, meters)
    ambient_c, of_air = weather({"ambient_c": night.ambient_c}, AIR_C, night.step_s)
    wind_m_s, of_wind = weather({"wind_m_s": night.wind_m_s}, WIND_M_S, night.step_s)

    inlet_c = None if night.inlet_c is None else _screened_inlets(night.inlet_c, night.step_s, field)
    traces = clean(temperature_c, night.step_s, *fluid_range_c(field.fluid))
    stood = (2 * held > samples) & (held * night.step_s >= SHORTEST_FROZEN_S)
    frozen = stood & ((samples > 0) & ~stood).any(axis=1, keepdims=True)  # a whole loop is held by its link
    live = (np.count_nonzero(traces.known, axis=2) >= FEWEST_SAMPLES) & ~frozen & ~_still(traces)
    return Screened(
        replace(night, temperature_c=temperature_c, ambient_c=ambient_c, wind_m_s=wind_m_s, inlet_c=inlet_c),
        SensorFindings(traces, missing, frozen, live, coarse),
        meters,
        removed + of_sun + of_air + of_wind,
    )


def screened_temperatures(
    field: Field, temperature_c: Floats, step_s: float
) -> tuple[Floats, Ints, bool, list[Removed]]:
    """Also how many samples of each sensor were held, and whether the archive is coarse."""
    shape = temperature_c.shape
    tags = field.padded_tags
    removed = list[Removed]()
    traces_c = np.array(temperature_c, float).reshape(-1, shape[2])
    sensors = shape[1]

    def take_out(check: Check, mask: Bools, value: float | None = None) -> bool:
        if found := mask.any():
            removed.extend(removed_by(check, mask & np.isfinite(traces_c), tags, step_s, value))
            traces_c[mask] = np.nan
        return bool(found)

    take_out(Check.FAHRENHEIT, np.broadcast_to(tags_in_fahrenheit(traces_c)[:, None], traces_c.shape))
    take_out(Check.REPEATED, np.broadcast_to(temperatures.repeated(traces_c, step_s), traces_c.shape))
    archive = temperatures.archive_of(traces_c, step_s)
    # What whole subfields share would pass for the archive's own manner, so it goes first.
    changed = [
        take_out(Check.CLAMPED, np.abs(traces_c - end_c) < EXACT_K, round(end_c, 1))
        for end_c in temperatures.range_ends_c(traces_c, archive, sensors)
    ]
    subfield = field.subfield_index.repeat(sensors)
    if take_out(Check.FILLED, temperatures.filled_at_once(traces_c, archive, subfield)) or any(changed):
        archive = temperatures.archive_of(traces_c, step_s)
    held = temperatures.held(traces_c, archive, sensors)
    filled = temperatures.filled(traces_c, archive, sensors)
    held |= temperatures.stuck(traces_c, step_s, sensors)[:, None] & np.isfinite(traces_c)
    take_out(Check.HELD, held)
    take_out(Check.FILLED, filled)
    take_out(Check.COPIED, temperatures.copied(traces_c, archive, tags))
    if archive.coarsely_compressed:
        removed.append(Removed(Check.COMPRESSED, (), 0.0))
    elif archive.quantum_k > COARSE_QUANTUM_K and archive.level_is_natural and not archive.sloping_is_natural:
        removed.append(Removed(Check.ROUNDED, (), 0.0, round(archive.quantum_k, 1)))
    coarse = any(found.check in (Check.COMPRESSED, Check.ROUNDED) for found in removed)
    return traces_c.reshape(shape), np.count_nonzero(held, axis=1).reshape(shape[:2]), coarse, removed


def _screened_inlets(inlet_c: Floats, step_s: float, field: Field) -> Floats:
    """The headers' own sensors only serve as a reference, so an hour with a line or a spike goes without them."""
    archive = temperatures.archive_of(inlet_c, step_s)
    cleaned = clean(inlet_c, step_s, *fluid_range_c(field.fluid))
    spoilt = temperatures.held(inlet_c, archive, 1) | temperatures.filled(inlet_c, archive, 1)
    return np.where(np.isfinite(inlet_c) & ~spoilt, cleaned.filled_c, np.nan)


def _still(traces: CleanTraces) -> Bools:
    """Sensors with one value throughout, in a loop where others have more.

    A short or calm record cannot show that they are frozen, nor that they work.
    """
    flat = ~(np.ptp(traces.filled_c, axis=2) > 0)
    return np.asarray(flat & ~flat.all(axis=1, keepdims=True))
