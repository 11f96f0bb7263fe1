"""A night's heat balance: parcels of fluid followed past the sensors, and the loss that they show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tof.arrays import Z95, Bools, Floats, Ints, mean, median, spread
from tof.field import Field
from tof.flow.timing import UNUSED
from tof.kernels import kernel
from tof.night.flows import SubfieldFlows
from tof.night.subfield import Circulation
from tof.signal.cells import MassClock
from tof.traces import USUAL_AIR_C, NightTraces

# Follows parcels of fluid past the sensors, which takes the heat stored in fluid and wall out of the balance.


@dataclass(frozen=True)
class _Parcels:
    """Each cell's fluid on its way from the inlet, (loops, sensors, cells). NaN once it has left the usable time."""

    temperature_c: Floats
    time_s: Floats
    known: Floats  # whether that sensor was recording
    cell: Floats  # which was entering the loop by then

    @cached_property
    def midway_s(self) -> Floats:
        """Between the first and the last sensor in use, (loops, cells)."""
        return np.asarray((np.fmin.reduce(self.time_s, axis=1) + np.fmax.reduce(self.time_s, axis=1)) / 2)


def follow_parcels(circulation: Circulation, transit_cells: Floats, source: Ints) -> _Parcels:
    """`transit_cells` is from the inlet to each sensor at a stretch of one; `source` says which trace stands there."""
    cells = circulation.cells
    clock = circulation.cells.clock
    found = np.full((4, *source.shape, len(clock.piece)), np.nan)
    _follow(
        len(source), cells.temperature_c, cells.known, circulation.stretch, clock.time_s, clock.piece, transit_cells,
        source, found,
    )  # fmt: skip
    return _Parcels(*found)


@kernel
def _follow(
    loops: Ints,
    temperature_c: Floats,
    known: Floats,
    stretch: Floats,
    time_s: Floats,
    piece: Ints,
    transit: Floats,
    source: Ints,
    found: Floats,
) -> None:
    sensors = source.shape[1]
    cells = len(piece)
    for loop in loops:
        for cell in range(cells):
            at = float(cell)
            covered = 0.0
            before = -1
            for sensor in range(sensors):
                if source[loop, sensor] == UNUSED or np.isnan(transit[loop, sensor]):
                    continue
                row = loop * sensors + source[loop, sensor]
                ahead = transit[loop, sensor] - covered
                # The parcel's own temperature sets its pace: as last seen, or else as it will be at the first sensor.
                if before >= 0:
                    at += ahead * stretch[before, int(at + 0.5)]
                else:
                    at += ahead * stretch[row, min(max(int(at + ahead), 0), cells - 1)]
                if not 0 <= at < cells - 1 or piece[cell] < 0 or piece[int(at) + 1] != piece[cell]:
                    break
                i = int(at)
                part = at - int(at)
                found[0, loop, sensor, cell] = temperature_c[row, i] + part * (
                    temperature_c[row, i + 1] - temperature_c[row, i]
                )
                found[1, loop, sensor, cell] = time_s[i] + part * (time_s[i + 1] - time_s[i])
                found[2, loop, sensor, cell] = min(known[row, i], known[row, i + 1])
                found[3, loop, sensor, cell] = at
                covered = transit[loop, sensor]
                before = row


def fill_along(values: Floats, positions_m: Floats) -> Floats:
    """Straight lines along the loop through the sensors that have a value. `values` is (loops, windows, sensors)."""
    seen = np.isfinite(values)
    order = np.arange(values.shape[-1])
    before = np.maximum.accumulate(np.where(seen, order, -1), axis=-1)
    after = np.minimum.accumulate(np.where(seen, order, len(order))[..., ::-1], axis=-1)[..., ::-1]
    outside = (before < 0) | (after == len(order))
    before = np.where(outside, after[..., :1], before).clip(0, len(order) - 1)
    after = np.where(outside, len(order) - 1 - seen[..., ::-1].argmax(axis=-1, keepdims=True), after)
    x_m = np.broadcast_to(positions_m[:, None, :], values.shape)
    (x0, y0), (x1, y1) = ([np.take_along_axis(v, at, -1) for v in (x_m, values)] for at in (before, after))
    return np.where(seen, values, y0 + (y1 - y0) * (x_m - x0) / np.where(x1 > x0, x1 - x0, np.nan))


def at_last_sensor(values: Floats, positions_m: Floats) -> Floats:
    """Of (loops, windows, sensors), each loop's own last sensor."""
    return values[np.arange(len(values)), :, np.isfinite(positions_m).sum(axis=1) - 1]


# The heat balance of a night, hour by hour: the same parcels of fluid as they passed each sensor.
#
# The windows are triangles two hours wide and an hour apart. With soft edges, a front that straddles one does no harm.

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
REFERENCE_AMBIENT_C = USUAL_AIR_C
REFERENCE_WIND_M_S = 2.0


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

    known = averaged(parcels.known)
    warming_k_s = _warming_k_s(parcels)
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


def _header_c(night: NightTraces, subfield: int, clock: MassClock, weight_s: Floats) -> Floats:
    """By window; NaN in one that the sensor did not record in full."""
    if night.inlet_c is None:
        return np.full(weight_s.shape[1], np.nan)
    inlet_c = np.interp(clock.time_s, np.arange(len(night.dark)) * night.step_s, night.inlet_c[subfield])
    return np.where(np.isnan(inlet_c) @ weight_s > 0, np.nan, mean(inlet_c[:, None], weight_s))


def _whole_ways(parcels: _Parcels, used: Bools, share: Floats) -> tuple[Bools, Bools]:
    """The cells whose fluid passed all sensors within the usable time: in all ordinary loops, and in each."""
    passed = np.all(np.isfinite(parcels.time_s) | ~used[..., None], axis=1) & np.any(used, axis=1)[:, None]
    common = np.all(passed[share >= THROTTLED_SHARE * median(share)], axis=0)
    heard = (np.nan_to_num(parcels.known) > 0).sum(axis=1) >= np.maximum(used.sum(axis=1) - 1, 2)[:, None]
    return common, passed & heard


def _restarting(clock: MassClock) -> Bools:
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


def _warming_k_s(parcels: _Parcels) -> Floats:
    return np.asarray(
        np.gradient(parcels.temperature_c, axis=2) / np.maximum(np.gradient(parcels.time_s, axis=2), 1e-3)
    )


def _strayed(parcel_c: Floats) -> Bools:
    return np.asarray(np.fmin.reduce(np.abs(parcel_c - median(parcel_c)), axis=2) > STRAY_INLET_K)


def _block_noise(parcels: _Parcels, own: Bools, block: int) -> tuple[float, Floats]:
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


# What one night's balance says of each loop's heat loss, on its own.

EXTRAPOLATION_SIGMA = 0.25  # of the loss assumed for a stretch beyond the last working sensor


@dataclass(frozen=True)
class _NightLosses:
    """Means over the night, with their 95% intervals."""

    loop_w: Floats
    loop_u95_w: Floats
    span_w: Floats
    span_u95_w: Floats


def class_a_tolerance_k(temperature_c: Floats | float) -> Floats:
    """Of a Pt100, by IEC 60751."""
    return np.asarray(0.15 + 0.002 * np.abs(temperature_c))


def night_losses(field: Field, balance: Balance, flow_sigma: Floats) -> _NightLosses:
    """Q = ṁ cp ΔT. One night cannot know the sensors' offsets, which dominate the interval."""
    filled_c = fill_along(balance.parcel_c, field.positions_m)
    rate_w_k = capacity_rate_w_k(field, balance.mass_flow_kg_s, filled_c)
    weight = np.where(np.isfinite(filled_c[..., 0]), 1 / balance.sensor_noise_k**2, np.nan)
    span_w = mean(-np.diff(filled_c) * rate_w_k, weight[..., None], axis=1)
    offset_k = class_a_tolerance_k(mean(at_last_sensor(filled_c, field.positions_m), weight, axis=1)) / np.sqrt(3)
    noise_k2 = 1 / np.maximum(np.nansum(weight, axis=1), 1e-9)
    ends_w = mean(mean(rate_w_k, axis=2), weight, axis=1) * np.sqrt(2 * (offset_k**2 + noise_k2))

    seen = np.any(np.isfinite(balance.parcel_c), axis=1)
    stretch = _length_m(field.positions_m) / _length_m(np.where(seen, field.positions_m, np.nan))
    loop_w = np.where(seen.any(axis=1), np.nansum(span_w, axis=1), np.nan)
    loop_sigma_w = np.hypot(ends_w * stretch, loop_w * np.hypot(flow_sigma, EXTRAPOLATION_SIGMA * (1 - 1 / stretch)))
    span_w[~(seen[:, 1:] & seen[:, :-1])] = np.nan
    return _NightLosses(
        loop_w, Z95 * loop_sigma_w, span_w, Z95 * np.hypot(ends_w[:, None], span_w * flow_sigma[:, None])
    )


def _length_m(positions_m: Floats) -> Floats:
    return np.asarray(np.fmax.reduce(positions_m, axis=1) - np.fmin.reduce(positions_m, axis=1))
