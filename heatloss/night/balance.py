"""The heat balance of a night, hour by hour: the same parcels of fluid as they passed each sensor.

The windows are triangles two hours wide and an hour apart. With soft edges, a front that straddles one does no harm.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.night.parcels import Parcels, fill_along, follow_parcels
from tof.arrays import Bools, Floats, mean, median, spread
from tof.flow.timing import UNUSED
from tof.media.field import Field
from tof.media.traces import USUAL_AIR_C, NightTraces
from tof.night.flows import SubfieldFlows
from tof.signal.cells import Clock

WINDOW_S = 3600.0
SHORTEST_WINDOW_S, SHORTEST_SHARE = 400.0, 0.2  # a window needs this long, or in a short run this share of it
LEAST_KNOWN_SHARE = 0.9
BRIDGE_ERROR = 0.3  # of the change across a short gap: how far off the straight line over it may be
THROTTLED_SHARE = 0.7  # slower loops do not shorten the night for the others
RESTART_S = 600.0  # after the pumps restart, the header's cooled oil arrives as a front that the balance cannot follow
BLOCK_S = 600.0
LEAST_BLOCK_NOISE_K = 0.005
STRAY_INLET_K = 5.0  # from the subfield's: the loop's valve was shut for a part of that window

# Stand-ins where the plant has no weather tags.
REFERENCE_AMBIENT_C, REFERENCE_WIND_M_S = USUAL_AIR_C, 2.0


@dataclass(frozen=True)
class Balance:
    """All that the diagnosis needs of a night. Every array begins (loops, windows); NaN is not measured."""

    parcel_c: Floats  # (loops, windows, sensors): the same fluid as it passed each sensor
    sensor_noise_k: Floats
    span_noise_k: Floats  # (loops, windows, spans): scatter beyond the field's
    mass_flow_kg_s: Floats  # (loops, windows, spans): while those parcels crossed each
    duration_s: Floats
    ambient_c: Floats
    wind_m_s: Floats
    warming_k_s: Floats  # (loops, windows, sensors): how fast each reading changed, which a sensor's lag acts on
    entry_c: Floats  # at the first sensor, where the window holds the same fluid as in the subfield's other loops
    header_c: Floats  # that fluid at the subfield's inlet, where the plant has a sensor there

    @classmethod
    def unmeasured(cls, loops: int, windows: int, sensors: int) -> "Balance":
        def none(*more: int) -> Floats:
            return np.full((loops, windows, *more), np.nan)

        return cls(
            none(sensors),
            none(),
            none(sensors - 1),
            none(sensors - 1),
            none(),
            none(),
            none(),
            none(sensors),
            none(),
            none(),
        )


def weather_or_reference(ambient_c: Floats, wind_m_s: Floats) -> tuple[Floats, Floats]:
    return np.nan_to_num(ambient_c, nan=REFERENCE_AMBIENT_C), np.nan_to_num(wind_m_s, nan=REFERENCE_WIND_M_S).clip(0)


def capacity_rate_w_k(field: Field, mass_flow_kg_s: Floats, filled_c: Floats) -> Floats:
    """ṁ cp of each span, (loops, windows, spans)."""
    return mass_flow_kg_s * field.fluid.heat_capacity_j_kg_k((filled_c[..., 1:] + filled_c[..., :-1]) / 2)


def window_middles_s(night: NightTraces) -> Floats:
    first_s, last_s = np.flatnonzero(night.dark)[[0, -1]] * night.step_s if night.dark.any() else (0, 0)
    return np.linspace(first_s, last_s, round((last_s - first_s) / WINDOW_S) + 1)


def heat_balance(night: NightTraces, flows: SubfieldFlows, middles_s: Floats, subfield: int) -> Balance:
    """Of the loops of one subfield, which is named by its index."""
    clock = flows.timed.circulation.cells.clock
    parcels = follow_parcels(flows.timed.circulation, flows.transit_cells, flows.source)
    used = (flows.source != UNUSED) & np.isfinite(flows.transit_cells)
    common, own = _whole_ways(parcels, used, flows.share)
    cell_s = np.where((clock.piece >= 0) & ~_restarting(clock), np.diff(clock.edges_s), 0)
    weight_s = _triangles(clock.time_s, middles_s) * (cell_s * common)[:, None]
    duration_s = own @ weight_s
    long_enough = duration_s > min(SHORTEST_WINDOW_S, SHORTEST_SHARE * weight_s.sum())

    def averaged(values: Floats) -> Floats:
        """(loops, any, cells) into (loops, windows, any)."""
        sums = (
            np.where(own[:, None, :] & np.isfinite(values), values, 0).reshape(-1, len(weight_s)) @ weight_s
        ).reshape(*values.shape[:2], -1)
        return np.asarray((sums / np.where(long_enough, duration_s, np.nan)[:, None, :]).swapaxes(1, 2))

    def weather(values: Floats) -> Floats:
        found = averaged(night.at(values, parcels.midway_s)[:, None])[..., 0]
        return np.where(np.isfinite(values).any(), found, np.nan)

    known, warming_k_s = averaged(parcels.known), _warming_k_s(parcels)
    parcel_c = np.where(known >= LEAST_KNOWN_SHARE, averaged(parcels.temperature_c), np.nan)
    parcel_c[(np.isfinite(parcel_c).sum(axis=2) < 2) | _strayed(parcel_c)] = np.nan
    block_noise_k, extra_k = _block_noise(parcels, own, round(BLOCK_S / clock.cell_s))
    averaging = np.sqrt(BLOCK_S / np.maximum(duration_s, 1))
    noise_k = block_noise_k * averaging
    if (bridged := np.isfinite(parcel_c) & (known < 1 - 1e-6)).any():
        unseen_k_s = averaged((1 - parcels.known) * np.abs(warming_k_s))
        missed_k = BRIDGE_ERROR * unseen_k_s * duration_s[..., None] * (1 - known)
        noise_k = np.hypot(noise_k, np.where(bridged, missed_k, 0).max(axis=2))
    return Balance(
        parcel_c,
        noise_k,
        extra_k[:, None, :] * np.maximum(averaging, 0.5)[..., None],
        flows.share[:, None, None]
        * _span_flows_kg_s(
            flows, *(np.where(used[:, None], averaged(at), np.nan) for at in (parcels.cell, parcels.time_s))
        ),
        duration_s,
        weather(night.ambient_c),
        weather(night.wind_m_s),
        averaged(warming_k_s),
        np.where(duration_s > 0.999 * weight_s.sum(axis=0), parcel_c[..., 0], np.nan),
        np.broadcast_to(_header_c(night, subfield, clock, weight_s), duration_s.shape),
    )


def _header_c(night: NightTraces, subfield: int, clock: Clock, weight_s: Floats) -> Floats:
    """By window; NaN in one that the sensor did not record in full."""
    if night.inlet_c is None:
        return np.full(weight_s.shape[1], np.nan)
    inlet_c = np.interp(clock.time_s, np.arange(len(night.dark)) * night.step_s, night.inlet_c[subfield])
    return np.where(np.isnan(inlet_c) @ weight_s > 0, np.nan, mean(inlet_c[:, None], weight_s))


def _whole_ways(parcels: Parcels, used: Bools, share: Floats) -> tuple[Bools, Bools]:
    """The cells whose fluid passed all sensors within the usable time: in all ordinary loops, and in each."""
    passed = np.all(np.isfinite(parcels.time_s) | ~used[..., None], axis=1) & np.any(used, axis=1)[:, None]
    common = np.all(passed[share >= THROTTLED_SHARE * median(share)], axis=0)
    heard = (np.nan_to_num(parcels.known) > 0).sum(axis=1) >= np.maximum(used.sum(axis=1) - 1, 2)[:, None]
    return common, passed & heard


def _restarting(clock: Clock) -> Bools:
    """The first cells after each cut in the record."""
    resumed_s = np.maximum.accumulate(np.where(clock.piece < 0, clock.edges_s[1:], -np.inf))
    return np.asarray(clock.time_s < resumed_s + RESTART_S)


def _triangles(time_s: Floats, middles_s: Floats) -> Floats:
    """Each cell's part in each window. A cell's parts add up to one."""
    return np.stack([np.interp(time_s, middles_s, peak) for peak in np.eye(len(middles_s))], axis=1)


def _span_flows_kg_s(flows: SubfieldFlows, cell: Floats, time_s: Floats) -> Floats:
    """The course's flow in each span, from the mean cell and time at each sensor."""
    cells, seconds = (np.diff(fill_along(values, flows.timed.field.positions_m)) for values in (cell, time_s))
    return np.asarray(cells * flows.timed.circulation.cells.clock.cell_kg / seconds)


def _warming_k_s(parcels: Parcels) -> Floats:
    return np.asarray(
        np.gradient(parcels.temperature_c, axis=2) / np.maximum(np.gradient(parcels.time_s, axis=2), 1e-3)
    )


def _strayed(parcel_c: Floats) -> Bools:
    return np.asarray(np.fmin.reduce(np.abs(parcel_c - median(parcel_c)), axis=2) > STRAY_INLET_K)


def _block_noise(parcels: Parcels, own: Bools, block: int) -> tuple[float, Floats]:
    """One sensor's scatter from block to block in the typical span, and what each span has beyond that."""
    drop_k = np.where(own[:, None, :], -np.diff(parcels.temperature_c, axis=1), np.nan)
    block = int(np.clip(block, 1, drop_k.shape[2]))
    change_k = np.diff(
        drop_k[..., : drop_k.shape[2] // block * block].reshape(*drop_k.shape[:2], -1, block).mean(axis=3)
    )
    if len(drop_k) > 2:
        change_k = change_k - median(change_k)
    typical_k = max(float(np.nan_to_num(spread(change_k.ravel()))), 2 * LEAST_BLOCK_NOISE_K)
    own_k = np.nan_to_num(spread(change_k, axis=2))
    return typical_k / 2, np.sqrt(np.maximum(own_k**2 - (2.5 * typical_k) ** 2, 0))
