"""What differs from night to night and from hour to hour, and so says nothing of a loop's lasting state.

The figures are the least assumed. `scatter` scales them up.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.conditions import Conditions
from heatloss.diagnosis.model.terms import across
from tof.arrays import Bools, Floats, mean, median

SENSOR_NIGHT_K, SENSOR_WINDOW_K = 0.006, 0.004
LAG_NIGHT_S = 0.7
SPAN_NIGHT, SPAN_WINDOW = 0.005, 0.004  # shares of a sound span's drop: local wind
FLOW_NIGHT = 0.004  # of a loop's flow, where its timing says no more
GAS_NIGHT, BARE_NIGHT, EXCESS_WINDOW = 0.04, 0.17, 0.02  # shares of an excess: its wind is not the mast's
UNSTEADY_SHARE = 0.15  # of a night's odd loss, from hour to hour: lagging dries, and the wind turns
HEADER_STEEP, HEADER_UNUSUAL = 0.04, 0.15
USUAL_PACE = 0.15  # the loops of a balanced field lie this close
UNSEEN_K = 30.0
EDGE_SOUND, EDGE_GAS, EDGE_BARE = 0.015, 0.05, 0.45  # likewise at the end of a row, which is windward or in the lee


@dataclass(frozen=True)
class Sources:
    """The night's own sizes, each (loops, windows, ·) by sensor or by span."""

    valid: Bools
    sensor_k: Floats  # the scatter measured within the night
    span_k: Floats
    sound_k: Floats
    gas_k: Floats
    bare_k: Floats
    flow_sigma: Floats  # by loop
    at_edge: Bools


@dataclass(frozen=True)
class Scales:
    """Of the assumed noise."""

    field: float
    place: Floats  # (spans,): of a span's nightly part, beyond `field`
    own_k: Floats  # (loops, spans): nightly scatter beyond both


def header_k(along_k: Floats) -> Floats:
    """A curve follows the header less well where that is steep, and in an hour unlike the others, as after a stop."""
    unusual_k = along_k - median(along_k, axis=1)[:, None]
    return np.asarray(np.nan_to_num(np.hypot(HEADER_STEEP * along_k, HEADER_UNUSUAL * unusual_k)))


def off_pace_k(now: Conditions, course_sigma: Floats) -> Floats:
    """An error of the flow's course drops out with the field's level, but less so in a much slower loop."""
    off = np.abs(median(now.flow_kg_s[..., 1:]) / now.flow_kg_s[..., 1:] - 1)
    moved_k = now.guess_k + now.transit_s * np.abs(now.warming_k_s[..., 1:])
    return np.nan_to_num(np.maximum(off - USUAL_PACE, 0) * course_sigma[:, None, None] * moved_k)


def covariance(now: Conditions, sources: Sources, scales: Scales) -> Floats:
    """Of each loop's drops, (loops, windows · spans, windows · spans)."""
    loops, windows, spans = sources.valid.shape
    nightly = nightly_errors_k(now, sources, scales).reshape(loops, windows * spans, -1)
    whole = (nightly @ nightly.swapaxes(1, 2)).reshape(loops, windows, spans, windows, spans)
    whole[:, range(windows), :, range(windows), :] += hourly_errors_k2(now, sources, scales).swapaxes(0, 1)
    return whole.reshape(loops, windows * spans, -1)


def nightly_errors_k(now: Conditions, sources: Sources, scales: Scales) -> Floats:
    """One column for each error that lasts the night: (loops, windows, spans, errors)."""
    spans = sources.valid.shape[2]
    between, own = across(spans + 1), np.eye(spans)
    warming_k_s = np.nan_to_num(now.warming_k_s)
    whole_k = sources.sound_k + sources.gas_k + sources.bare_k
    flow_k = whole_k + np.nan_to_num(now.transit_s) * warming_k_s[..., 1:]
    flow_sigma = np.fmax(sources.flow_sigma, scales.field * FLOW_NIGHT)[:, None, None]
    windward_k = EDGE_SOUND * sources.sound_k + EDGE_GAS * sources.gas_k + EDGE_BARE * sources.bare_k
    columns = [
        between * np.full((*sources.valid.shape[:2], 1, 1), scales.field * SENSOR_NIGHT_K),
        between * (LAG_NIGHT_S * warming_k_s)[:, :, None, :],
        own * (scales.field * SPAN_NIGHT * sources.sound_k)[:, :, None, :],
        own * np.hypot(_like_gas_k(now, sources, scales), GAS_NIGHT * sources.gas_k)[:, :, None, :],
        own * (BARE_NIGHT * sources.bare_k)[:, :, None, :],
        (flow_sigma * flow_k)[..., None],
        (sources.at_edge[:, None, None] * windward_k)[..., None],
    ]
    return np.concatenate(columns, axis=3) * sources.valid[..., None]


def _like_gas_k(now: Conditions, sources: Sources, scales: Scales) -> Floats:
    """Damp lagging and a restless span lose in proportion to the oil's lift, as a gas does, and not as a coating."""
    shape = np.where(sources.valid, now.gas_shape / now.rate_w_k, np.nan)
    sound_k = mean(np.where(sources.valid, sources.sound_k, np.nan), axis=1)
    size_k2 = (scales.place**2 - 1) * (scales.field * SPAN_NIGHT * sound_k) ** 2 + scales.own_k**2
    return np.nan_to_num(shape * (np.sqrt(size_k2) / mean(shape, axis=1))[:, None, :])


def hourly_errors_k2(now: Conditions, sources: Sources, scales: Scales) -> Floats:
    """The errors of each window alone: (loops, windows, spans, spans)."""
    spans = sources.valid.shape[2]
    between = across(spans + 1)
    sensor_k2 = sources.sensor_k**2 + (scales.field * SENSOR_WINDOW_K) ** 2
    span_k2 = sources.span_k**2 + (scales.field * SPAN_WINDOW * sources.sound_k) ** 2
    span_k2 += (EXCESS_WINDOW * (np.abs(sources.gas_k) + np.abs(sources.bare_k))) ** 2
    span_k2 += (UNSTEADY_SHARE * _like_gas_k(now, sources, scales)) ** 2
    span_k2 = np.where(sources.valid, span_k2, UNSEEN_K**2)
    return np.asarray((between * sensor_k2[:, :, None, :]) @ between.T + np.eye(spans) * span_k2[:, :, None, :])
