"""A night's hourly balance straight from the simulator's steady state, for quick tests of many nights."""

from dataclasses import replace

import numpy as np

from heatloss.night.balance import Balance
from heatloss.night.measurement import Measurement
from service.simulator import thermal
from service.simulator.night import inlets_c, operation_of
from tof.traces import TimingStatus

WINDOW_S = 3600.0
WANDER_K = 0.009  # what the simulated sensors' slow noise leaves in a window's mean
FLOW_SIGMA = 0.003  # of a night's timing, as on traces


def summarised_night(simulated, field, day, recording, kind=None, flow_kg_s=None):
    truth, random = (
        operation_of(simulated, day, kind, 120.0, flow_kg_s),
        np.random.default_rng([simulated.seed, day, 4]),
    )
    middles_s = np.arange(0, truth.dark_s - 1800, WINDOW_S)
    weight = np.clip(1 - np.abs(truth.time_s[:, None] - middles_s) / WINDOW_S, 0, None)
    weight *= ((truth.time_s > 0) & (truth.time_s < truth.dark_s - 1500) & (truth.flow_kg_s > 0))[:, None]
    weight = weight[:, weight.sum(axis=0) * 120 > 1200]
    duration_s, weight = weight.sum(axis=0) * 120, weight / weight.sum(axis=0)
    share = simulated.shares(day)
    loops_kg_s = np.where(share > 0, share, np.nan)[:, None] / ((1 / np.maximum(truth.flow_kg_s, 0.1)) @ weight)
    air_c, wind_m_s, inlet_c = (values @ weight for values in (truth.air_c, truth.wind_m_s, inlets_c(simulated, truth)))
    warming_k_s = np.gradient(truth.supply_c, truth.time_s) @ weight

    oil_c = _along_loops_c(simulated, day, inlet_c, loops_kg_s, air_c, wind_m_s)
    late_s = simulated.lag_s[:, -1] - simulated.lag_s[:, 0]
    flow_error = -late_s * np.nanmedian(loops_kg_s) / 2300 + random.normal(0, FLOW_SIGMA, len(share))
    mistimed_s = -flow_error[:, None, None] * 4 * simulated.sensors_m[..., None] / loops_kg_s[:, None, :]
    oil_c += (mistimed_s - simulated.lag_s[..., None]) * warming_k_s
    read_c = simulated.readings_c(day, oil_c, loops_kg_s, air_c, wind_m_s) + random.normal(0, WANDER_K, oil_c.shape)
    measured_kg_s = loops_kg_s * (1 + flow_error[:, None]) * (1 if recording.meters else random.normal(0.97, 0.03))

    def by_window(values):
        return np.broadcast_to(values, inlet_c.shape)

    known = 1 if recording.weather else np.nan
    balance = Balance(
        read_c.swapaxes(1, 2),
        by_window(WANDER_K / 2),  # scatter between neighbouring blocks underrates slow noise, as it does on traces
        np.zeros((*inlet_c.shape, 4)),
        measured_kg_s[..., None].repeat(4, axis=2),
        by_window(duration_s),
        by_window(air_c * known),
        by_window(wind_m_s * known),
        by_window(warming_k_s)[..., None].repeat(5, axis=2),
        read_c[:, 0],
        by_window(np.nan),
    )
    return replace(
        Measurement.unmeasured(field, 0, 0),
        status=np.where(share > 0, TimingStatus.OK, TimingStatus.LOCKED),
        mass_flow_kg_s=np.median(measured_kg_s, axis=1),
        own_flow_sigma=np.full(len(share), 0.007),
        shared_flow_sigma=np.full(len(share), 0.005 if recording.meters else 0.055),
        balance=balance,
    )


def _along_loops_c(simulated, day, inlet_c, flow_kg_s, air_c, wind_m_s):
    """The oil at each sensor, (loops, sensors, windows)."""
    cells = simulated.cells(day).astype(np.float32)[:, :, None, :]
    guess_k = (0.08 * ((inlet_c - 15) / 150) ** 1.7 / flow_kg_s)[..., None] * np.arange(cells.shape[3])
    oil_c = (inlet_c[..., None] - guess_k).astype(np.float32)
    loss_w = thermal.steady_loss_w(cells, oil_c, *(x[:, None].astype(np.float32) for x in (air_c, wind_m_s)))
    drop_k = np.cumsum(loss_w / (flow_kg_s[..., None] * thermal.heat_capacity_j_kg_k(oil_c)), axis=2)
    place = (simulated.sensors_m / thermal.CELL_M - 1)[:, None, :]
    below, above = (np.take_along_axis(drop_k, place.astype(int) + side, 2) for side in (0, 1))
    return (inlet_c[..., None] - below - (above - below) * (place % 1)).swapaxes(1, 2).copy()
