"""One night in the simulated field, from sunset to sunrise, as its historian would record it."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pyarrow as pa

from service.simulator import thermal
from service.simulator.field import SENSORS, SUBFIELDS, SimulatedField
from service.simulator.historian import Recording
from service.simulator.operation import HOUR_S, MARGIN_S, Kind, Operation, operate, ordinary_kind, wander
from service.simulator.thermal import Array

DNI_PER_W_M = 0.3


@dataclass(frozen=True)
class SimulatedNight:
    """`tags` holds a value for each of `time_s`, which count from sunset."""

    time_s: Array
    tags: dict[str, Array]
    truth: Operation
    share: Array  # of each loop in the truth's flow
    cells: Array

    def table(self) -> pa.Table:
        time_us = np.round((self.truth.sunset.timestamp() + self.time_s) * 1e6).astype(np.int64)
        return pa.table({"timestamp": pa.array(time_us, pa.timestamp("us", "UTC")), **self.tags})


def operation_of(
    field: SimulatedField, day: int, kind: Kind | None, step_s: float, flow_kg_s: float | None = None
) -> Operation:
    """Without a `kind`, the plant does what it ordinarily does."""
    random, night = np.random.default_rng([field.seed, day, 2]), field.first_night + timedelta(day)
    return operate(random, night, kind or ordinary_kind(field.seed, day), step_s, flow_kg_s)


def inlets_c(field: SimulatedField, truth: Operation) -> Array:
    """At each loop, later and cooler than the supply by what the header holds and loses."""
    flow_kg_s = np.maximum(truth.flow_kg_s, 1e-6)
    passed_kg = np.cumsum(flow_kg_s) * (truth.time_s[1] - truth.time_s[0])
    entered_kg = passed_kg - field.header_kg[:, None]
    supplied_c = np.interp(entered_kg, passed_kg, truth.supply_c)
    stay_s = np.maximum(truth.time_s - np.interp(entered_kg, passed_kg, truth.time_s), field.header_kg[:, None] / 6)
    kept = np.exp(-(field.header_kg_s / field.header_kg)[:, None] * stay_s)
    return np.asarray(truth.air_c + (supplied_c - truth.air_c) * kept)


def simulate_night(
    field: SimulatedField, day: int, recording: Recording, kind: Kind | None = None, flow_kg_s: float | None = None
) -> SimulatedNight:
    truth, random = (
        operation_of(field, day, kind, recording.scan_s, flow_kg_s),
        np.random.default_rng([field.seed, day, 3]),
    )
    share, cells = field.shares(day), field.cells(day)
    loops_kg_s: Array = share[:, None] * truth.flow_kg_s
    oil_c: Array = np.empty((*field.lag_s.shape, len(truth.time_s)))
    thermal.run_loops(
        len(oil_c), np.ascontiguousarray(cells.swapaxes(0, 1)), inlets_c(field, truth), loops_kg_s, truth.sun_w_m,
        truth.air_c, truth.wind_m_s, float(recording.scan_s), field.sensors_m, field.lag_s, oil_c,
    )  # fmt: skip

    def sampled(scans: Array) -> Array:
        return recording.sampled(scans[..., np.searchsorted(truth.time_s, -MARGIN_S) :])

    time_s = -MARGIN_S + recording.sample_s * np.arange(len(sampled(truth.time_s)))
    air_c, wind_m_s = sampled(truth.air_c), sampled(truth.wind_m_s)
    read_c = field.readings_c(day, sampled(oil_c), sampled(loops_kg_s), air_c, wind_m_s)
    read_c = _with_faults(field, day, random, recording.compressed(_with_noise(read_c, recording, random, time_s)))
    tags = {field.tag(loop, at): read_c[loop, at] for loop in range(len(read_c)) for at in range(len(SENSORS))}
    if recording.weather:
        dni_w_m2 = DNI_PER_W_M * sampled(truth.sun_w_m) * (time_s < 0)
        tags |= {"AMBIENT": air_c.round(1), "WIND": wind_m_s.round(1), "DNI": dni_w_m2.round()}
    if recording.meters:
        totals_kg_s = loops_kg_s.reshape(len(SUBFIELDS), -1, len(truth.time_s)).sum(axis=1) * field.meter_gain[:, None]
        totals_kg_s = sampled(totals_kg_s * random.normal(1, 0.004, totals_kg_s.shape))
        tags |= {f"{name}_FLOW": total.round(2) for name, total in zip(SUBFIELDS, totals_kg_s, strict=True)}
    kept = np.abs(time_s - truth.event_s) > HOUR_S / 2 if kind == "outage" else slice(None)
    return SimulatedNight(time_s[kept], {tag: values[kept] for tag, values in tags.items()}, truth, share, cells)


def _with_noise(read_c: Array, recording: Recording, random: np.random.Generator, time_s: Array) -> Array:
    """Each scan is noisy and rounded to 0.1 K; a mean of several is less so."""
    scans = recording.sample_s / recording.scan_s if recording.means else 1
    read_c = read_c + wander(random, 0.012, 1800, time_s, read_c.shape[:2])
    noise_k = 0.03 if scans == 1 else 0.042 / np.sqrt(scans)
    return np.asarray((read_c + noise_k * random.standard_normal(read_c.shape, np.float32)).round(1 + (scans > 1)))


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
