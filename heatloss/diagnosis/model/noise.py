"""What differs from night to night and from hour to hour, and so says nothing of a loop's lasting state.

The figures are the least assumed. The field's own scatter scales them up: for all spans, for each place along the
loop, as when rain has soaked the lagging of the cross-over, and for each span that has proved restless.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.conditions import Conditions
from heatloss.diagnosis.model.sound import SoundField
from heatloss.diagnosis.model.terms import across
from tof.arrays import Bools, Floats, mean, median, spread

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

SCALES = np.geomspace(1, 40, 28)
MEMORY = 0.8  # of the usual scale, from one night to the next
ODD_NIGHT, ODD_NIGHT_TAIL = (
    1.6,
    2.0,
)  # a night, or a place in it, that scatters this much more than usual has a long tail too
LOCAL_FROM_SIGMAS, LOCAL_TIMES = 0.8, 4.0  # what neighbours share is weather, and may last for nights
DAMP_K_M, DAMP_FADES = 0.012, 0.6  # wet lagging may lose 50 W more a metre
FEWEST_AT_A_PLACE = 12
OWN_MEMORY, OWN_LARGEST_SIGMAS, OWN_SLACK = 0.93, 3.0, 1.5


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
    return np.nan_to_num(np.hypot(HEADER_STEEP * along_k, HEADER_UNUSUAL * unusual_k))


def off_pace_k(now: Conditions, course_sigma: Floats) -> Floats:
    """An error of the flow's course drops out with the field's level, but less so in a loop much slower than the rest."""
    off = np.abs(median(now.flow_kg_s[..., 1:]) / now.flow_kg_s[..., 1:] - 1)
    moved_k = now.guess_k + now.transit_s * np.abs(now.warming_k_s[..., 1:])
    return np.nan_to_num(np.maximum(off - USUAL_PACE, 0) * course_sigma[:, None, None] * moved_k)


def covariance(now: Conditions, sources: Sources, scales: Scales) -> Floats:
    """Of each loop's drops, (loops, windows · spans, windows · spans)."""
    loops, windows, spans = sources.valid.shape
    nightly = _nightly_k(now, sources, scales).reshape(loops, windows * spans, -1)
    whole = (nightly @ nightly.swapaxes(1, 2)).reshape(loops, windows, spans, windows, spans)
    whole[:, range(windows), :, range(windows), :] += _hourly_k2(now, sources, scales).swapaxes(0, 1)
    return whole.reshape(loops, windows * spans, -1)


def _nightly_k(now: Conditions, sources: Sources, scales: Scales) -> Floats:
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


def _hourly_k2(now: Conditions, sources: Sources, scales: Scales) -> Floats:
    """The errors of each window alone: (loops, windows, spans, spans)."""
    spans = sources.valid.shape[2]
    between = across(spans + 1)
    sensor_k2 = sources.sensor_k**2 + (scales.field * SENSOR_WINDOW_K) ** 2
    span_k2 = sources.span_k**2 + (scales.field * SPAN_WINDOW * sources.sound_k) ** 2
    span_k2 += (EXCESS_WINDOW * (np.abs(sources.gas_k) + np.abs(sources.bare_k))) ** 2
    span_k2 += (UNSTEADY_SHARE * _like_gas_k(now, sources, scales)) ** 2
    span_k2 = np.where(sources.valid, span_k2, UNSEEN_K**2)
    return np.asarray((between * sensor_k2[:, :, None, :]) @ between.T + np.eye(spans) * span_k2[:, :, None, :])


@dataclass(frozen=True)
class Surprise:
    """Each span's mean drop less what was expected, and the parts of its variance. All are (loops, spans)."""

    mean_k: Floats
    fixed_k2: Floats  # measured noise, and what was not yet known
    field_k2: Floats  # at a scale of one
    place_k2: Floats  # the part of that which `Scales.place` scales
    own_k2: Floats


def summarised(
    now: Conditions, sources: Sources, own_k: Floats, share: Floats, mean_k: Floats, unknown_k: Floats
) -> Surprise:
    """`share` is each window's part in the night's mean."""

    def variance_k2(field: float) -> Floats:
        scales = Scales(field, np.ones(share.shape[2]), 0 * own_k)
        nightly_k = (share[..., None] * _nightly_k(now, sources, scales)).sum(axis=1)
        hourly_k2 = np.diagonal(_hourly_k2(now, sources, scales), axis1=2, axis2=3)
        return np.asarray((nightly_k**2).sum(axis=2) + (share**2 * hourly_k2).sum(axis=1))

    fixed_k2 = variance_k2(0)
    place_k2 = (SPAN_NIGHT * (share * sources.sound_k).sum(axis=1)) ** 2
    return Surprise(mean_k, fixed_k2 + unknown_k**2, variance_k2(1) - fixed_k2, place_k2, own_k**2)


class NoiseLog:
    """How noisy this field usually is."""

    def __init__(self, sound: SoundField) -> None:
        loops, spans = sound.lengths_m.shape
        self._sound = sound
        self.usual, self.nights = 1.0, 0
        self.own_k = np.zeros((loops, spans))
        self._own_k2, self._usual_k2 = np.zeros((2, loops, spans))

    def field_scale(self, surprise: Surprise) -> float:
        """The least at which the night's surprises are no wider than they should be."""
        variance_k2 = surprise.fixed_k2 + surprise.own_k2 + SCALES[:, None, None] ** 2 * surprise.field_k2
        return _first_within(spread((surprise.mean_k / np.sqrt(variance_k2)).reshape(len(SCALES), -1), 1))

    def scales(self, surprise: Surprise, tonight: float) -> Scales:
        field = max(tonight, self.usual) * (ODD_NIGHT_TAIL if tonight > ODD_NIGHT * self.usual else 1.0)
        place = np.array([_place_scale(surprise, field, at) for at in range(self.own_k.shape[1])])
        return Scales(field, place, np.sqrt(self.own_k**2 + self._local_k(surprise) ** 2 + self._maybe_damp_k() ** 2))

    def _maybe_damp_k(self) -> Floats:
        """The first nights have nothing to be compared with, so their lagging may be wet unseen."""
        lagged_m = np.nan_to_num(self._sound.lengths_m - self._sound.receivers * self._sound.tube.length_m).clip(0)
        return np.asarray(DAMP_K_M * lagged_m * DAMP_FADES**self.nights)

    def _local_k(self, surprise: Surprise) -> Floats:
        """From the surprise that a span's neighbours have in common, as in the windward rows."""
        sigma_k = np.sqrt(surprise.fixed_k2 + self.usual**2 * surprise.field_k2)
        around_k, around_sigma_k = self._sound.around(surprise.mean_k), self._sound.around(sigma_k)
        return np.asarray(LOCAL_TIMES * np.fmax(np.abs(around_k) - LOCAL_FROM_SIGMAS * around_sigma_k, 0))

    def note(self, surprise: Surprise, scales: Scales, tonight: float, underrated: float) -> None:
        """A surprise counts only up to a few deviations, so that a new fault does not pass for restlessness."""
        self.nights += 1
        self.usual = underrated * self.usual**MEMORY * tonight ** (1 - MEMORY)
        usual_k2 = surprise.fixed_k2 + scales.field**2 * (surprise.field_k2 + (scales.place**2 - 1) * surprise.place_k2)
        seen = np.isfinite(surprise.mean_k) & (surprise.fixed_k2 < UNSEEN_K * scales.field**2 * surprise.field_k2)
        squared_k2 = np.minimum(surprise.mean_k**2, OWN_LARGEST_SIGMAS**2 * (usual_k2 + surprise.own_k2))
        for total, value in ((self._own_k2, squared_k2), (self._usual_k2, usual_k2)):
            total[seen] += (1 - OWN_MEMORY) * (value - total)[seen]
        self.own_k = np.sqrt(np.maximum(self._own_k2 - OWN_SLACK**2 * self._usual_k2, 0))


def _place_scale(surprise: Surprise, field: float, at: int) -> float:
    """Judged by the upper tail too, since damp adds loss to some spans only."""
    known = np.isfinite(surprise.mean_k[:, at])
    if known.sum() < FEWEST_AT_A_PLACE:
        return 1.0
    base_k2 = (surprise.fixed_k2 + surprise.own_k2 + field**2 * surprise.field_k2)[known, at]
    added_k2 = field**2 * (SCALES[:, None] ** 2 - 1) * surprise.place_k2[known, at]
    scores = surprise.mean_k[known, at] / np.sqrt(base_k2 + added_k2)
    width = np.maximum(spread(scores, 1), np.quantile(scores, 0.9, axis=1) / 1.28)
    scale = _first_within(width / (1 + 1 / np.sqrt(known.sum())))
    return scale * (ODD_NIGHT_TAIL if width[0] > ODD_NIGHT else 1.0)


def _first_within(widths: Floats) -> float:
    return float(SCALES[min(int((widths > 1).sum()), len(SCALES) - 1)])
