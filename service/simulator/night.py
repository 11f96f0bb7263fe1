"""One night in the simulated field, as its historian would export it."""

from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pyarrow as pa

from service.simulator import thermal
from service.simulator.day import DAY_WARM_UP_S, DNI_PER_W_M, Light, afternoon, whole_day
from service.simulator.field import SimulatedField, Sizes
from service.simulator.operation import HOUR_S, MARGIN_S, NightKind, NightOperation, operate, ordinary_kind, wander
from service.simulator.thermal import Array

# What a historian keeps of the simulated signals.

LONGEST_SCAN_S = 10.0


@dataclass(frozen=True)
class Recording:
    """What the plant records. The defaults are an ordinary one-minute archive."""

    sample_s: float = 60.0
    means: bool = True  # of the scans since the sample before; otherwise single scans
    deadband_k: float = 0.0
    door_k: float = 0.0  # swinging-door compression; what it leaves out is NaN
    whole_kelvins: bool = False
    meters: bool = True
    weather: bool = True

    @property
    def scan_s(self) -> float:
        return min(self.sample_s, LONGEST_SCAN_S)

    def sampled(self, scans: Array) -> Array:
        each = round(self.sample_s / self.scan_s)
        groups = scans[..., : scans.shape[-1] // each * each].reshape(*scans.shape[:-1], -1, each)
        return np.asarray(groups.mean(axis=-1) if self.means else groups[..., 0])

    def compressed(self, read_c: Array) -> Array:
        if self.deadband_k:
            for at in range(1, read_c.shape[-1]):
                held = np.abs(read_c[..., at] - read_c[..., at - 1]) < self.deadband_k - 1e-6
                read_c[held, at] = read_c[held, at - 1]
        return _through_door(read_c, self.door_k) if self.door_k else read_c


def _through_door(read_c: Array, door_k: float) -> Array:
    """A sample is kept when no straight line from the last kept one passes within `door_k` of all up to the next."""
    kept = np.full_like(read_c, np.nan)
    kept[..., [0, -1]] = read_c[..., [0, -1]]
    anchor_c = read_c[..., 0]
    anchor_at = np.zeros(read_c.shape[:-1])
    low = np.full_like(anchor_c, -np.inf)
    high = np.full_like(anchor_c, np.inf)
    for at in range(1, read_c.shape[-1]):
        slope = (read_c[..., at] - anchor_c) / (at - anchor_at)
        shut = (slope < low) | (slope > high)
        kept[shut, at - 1] = read_c[shut, at - 1]
        anchor_c = np.where(shut, read_c[..., at - 1], anchor_c)
        anchor_at = np.where(shut, at - 1, anchor_at)
        low = np.maximum(np.where(shut, -np.inf, low), (read_c[..., at] - door_k - anchor_c) / (at - anchor_at))
        high = np.minimum(np.where(shut, np.inf, high), (read_c[..., at] + door_k - anchor_c) / (at - anchor_at))
    return kept


# One night in the simulated field, or some hours of the day before, as its historian would record it.


@dataclass(frozen=True)
class _SimulatedNight:
    """`tags` holds a value for each of `time_s`, which count from sunset."""

    time_s: Array
    tags: dict[str, Array]
    truth: NightOperation
    share: Array  # of each loop in the truth's flow
    cells: Array

    def table(self) -> pa.Table:
        time_us = np.round((self.truth.sunset.timestamp() + self.time_s) * 1e6).astype(np.int64)
        return pa.table({"timestamp": pa.array(time_us, pa.timestamp("us", "UTC")), **self.tags})


def operation_of(
    field: SimulatedField, day: int, kind: NightKind | None, step_s: float, flow_kg_s: float | None = None
) -> NightOperation:
    """Without a `kind`, the plant does what it ordinarily does."""
    random = np.random.default_rng([field.seed, day, 2])
    night = field.first_night + timedelta(day)
    kind = kind or field.nights.get(day) or ordinary_kind(field.seed, day)
    usual = operate(random, night, kind, step_s, flow_kg_s, field.layout.salt)
    return field.years.in_season(night, day, usual, field.layout.salt) if field.years else usual


def day_before(field: SimulatedField, day: int, night: NightOperation, step_s: float) -> tuple[NightOperation, Light]:
    if not field.optics:
        return afternoon(field, day, night, step_s)
    random = np.random.default_rng([field.seed, day, 36])
    first = operate(random, field.first_night - timedelta(1), "quiet", step_s, None, field.layout.salt)
    before = operation_of(field, day - 1, None, step_s) if day else first
    return whole_day(field, field.optics, day, before, night, step_s)


def inlets_c(field: SimulatedField, truth: NightOperation) -> Array:
    """At each loop, later and cooler than the supply by what the header holds and loses."""
    flow_kg_s = np.maximum(truth.flow_kg_s, 1e-6)
    passed_kg = np.cumsum(flow_kg_s) * (truth.time_s[1] - truth.time_s[0])
    entered_kg = passed_kg - field.header_kg[:, None]
    supplied_c = np.interp(entered_kg, passed_kg, truth.supply_c)
    stay_s = np.maximum(truth.time_s - np.interp(entered_kg, passed_kg, truth.time_s), field.header_kg[:, None] / 6)
    kept = np.exp(
        -(field.header_kg_s / field.header_kg)[:, None]
        * stay_s
        * (field.years.header_loss(truth) if field.years else 1)
    )
    return np.asarray(truth.air_c + (supplied_c - truth.air_c) * kept)


def simulate_night(
    field: SimulatedField, day: int, recording: Recording, kind: NightKind | None = None, flow_kg_s: float | None = None
) -> _SimulatedNight:
    """With optics the record begins with the day before, and else, if there are focus tags, with some hours of it."""
    truth = operation_of(field, day, kind, recording.scan_s, flow_kg_s)
    focus = np.broadcast_to(truth.sun_w_m > 0, (len(field.names), field.layout.collectors, len(truth.time_s)))
    if field.optics:  # a closed loop is stowed
        focus = focus & (field.shares(day) > 0)[:, None, None]
    evening = Light(focus * truth.sun_w_m, 1.0 * focus, DNI_PER_W_M * truth.sun_w_m)
    night = _recorded(field, day, recording, truth, evening, -MARGIN_S)
    kept = np.abs(night.time_s - truth.event_s) > HOUR_S / 2 if kind == "outage" else slice(None)
    parts = [replace(night, time_s=night.time_s[kept], tags={tag: values[kept] for tag, values in night.tags.items()})]
    if field.layout.focus_tags or field.optics:
        by_day, light = day_before(field, day, truth, recording.scan_s)
        parts.insert(0, _recorded(field, day, recording, by_day, light, by_day.time_s[0] + DAY_WARM_UP_S))
    tags = {tag: np.concatenate([part.tags[tag] for part in parts]) for tag in night.tags}
    return replace(night, time_s=np.concatenate([part.time_s for part in parts]), tags=tags)


def _recorded(
    field: SimulatedField, day: int, recording: Recording, truth: NightOperation, light: Light, start_s: float
) -> _SimulatedNight:
    random = np.random.default_rng([field.seed, day, 3, round(abs(start_s))])
    layout = field.layout
    share = field.shares(day)
    cells = field.cells(day)
    loops_kg_s: Array = (share * light.shares)[:, None] * truth.flow_kg_s
    oil_c: Array = np.empty((*field.lag_s.shape, len(truth.time_s)))
    thermal.run_loops(
        len(oil_c), np.ascontiguousarray(cells.swapaxes(0, 1)), inlets_c(field, truth), loops_kg_s, light.sun_w_m,
        layout.collector_of_cell, field.washed(day, truth.time_s), layout.salt, truth.air_c, truth.wind_m_s,
        float(recording.scan_s), field.sensors_m, field.lag_s, oil_c,
    )  # fmt: skip

    def sampled(scans: Array) -> Array:
        return recording.sampled(scans[..., np.searchsorted(truth.time_s, start_s) :])

    def recorded(read_c: Array) -> Array:
        return recording.compressed(_with_noise(field.sizes, read_c, recording, random, time_s))

    time_s = start_s + recording.sample_s * np.arange(len(sampled(truth.time_s)))
    air_c = sampled(truth.air_c)
    wind_m_s = sampled(truth.wind_m_s)
    read_c = recorded(field.readings_c(day, sampled(oil_c), sampled(loops_kg_s), air_c, wind_m_s))
    read_c = _with_faults(field, day, random, read_c)
    tags = {field.tag(loop, at): read_c[loop, at] for loop, at in np.ndindex(read_c.shape[:2])}
    if layout.sensors == "outlet":
        inlets = recorded(
            np.tile(sampled(truth.supply_c), (len(layout.subfields), 1, 1)) + 40 * (field.meter_gain - 1)[:, None, None]
        )
        tags |= {f"{name}_TIN": inlet_c[0] for name, inlet_c in zip(layout.subfields, inlets, strict=True)}
    for number in range(layout.stations * recording.weather):
        suffix = station_suffix(number)
        own = random.normal(0, 0.2 * bool(number), (2, len(time_s)))
        tags |= {f"AMBIENT{suffix}": (air_c + own[0]).round(1), f"WIND{suffix}": np.abs(wind_m_s + own[1]).round(1)}
        tags |= {f"DNI{suffix}": (sampled(light.dni_w_m2) * (time_s < 0)).round()}
    if recording.meters:
        scans_kg_s = _meters_kg_s(field, loops_kg_s)
        tags |= {tag: sampled(flow * random.normal(1, 0.004, flow.shape)).round(3) for tag, flow in scans_kg_s.items()}
    if layout.focus_tags:
        focus = sampled(light.focus).round(2)
        tags |= {f"{field.names[loop]}_SCA{at + 1}_TRACK": focus[loop, at] for loop, at in np.ndindex(focus.shape[:2])}
    return _SimulatedNight(time_s, tags, truth, share, cells)


def station_suffix(number: int) -> str:
    return f"_{number + 1}" if number else ""


def _meters_kg_s(field: SimulatedField, loops_kg_s: Array) -> dict[str, Array]:
    subfields = field.layout.subfields
    names = {"field": ["FIELD"], "subfield": list(subfields), "loop": field.names}[field.layout.meters]
    totals_kg_s = loops_kg_s.reshape(len(names), -1, loops_kg_s.shape[1]).sum(axis=1)
    return {f"{name}_FLOW": totals_kg_s[at] * field.meter_gain[at % len(subfields)] for at, name in enumerate(names)}


def _with_noise(sizes: Sizes, read_c: Array, recording: Recording, random: np.random.Generator, time_s: Array) -> Array:
    """Each scan is noisy and rounded to 0.1 K; a mean of several is less so."""
    scans = recording.sample_s / recording.scan_s if recording.means else 1
    read_c = read_c + wander(random, sizes.wander_k, 1800, time_s, read_c.shape[:2])
    noise_k = sizes.noise_k if scans == 1 else np.hypot(sizes.noise_k, 0.029) / np.sqrt(scans)
    read_c = read_c + noise_k * random.standard_normal(read_c.shape, np.float32)
    return np.asarray(read_c.round(0 if recording.whole_kelvins else 1 + (scans > 1)))


def _with_faults(field: SimulatedField, day: int, random: np.random.Generator, read_c: Array) -> Array:
    for fault in (fault for fault in field.sensor_faults if fault.since <= day):
        traces = read_c[fault.loop]
        if fault.fault == "frozen":
            traces[fault.sensor] = 171.3
        elif fault.fault == "missing":
            traces[fault.sensor] = np.nan
        elif fault.fault == "spikes":
            traces[fault.sensor, random.integers(0, traces.shape[1], 12)] += random.choice([-40.0, 25.0, 600.0], 12)
        elif fault.fault == "swapped":
            traces[[fault.sensor, fault.sensor + 1]] = traces[[fault.sensor + 1, fault.sensor]]
    return read_c
