"""How much a field scatters beyond the least assumed: all its spans, each place along the loop, as when rain has
soaked the lagging of the cross-over, and each span that has proved restless.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.conditions import Conditions
from heatloss.diagnosis.model.noise import SPAN_NIGHT, UNSEEN_K, Scales, Sources, hourly_errors_k2, nightly_errors_k
from heatloss.diagnosis.model.sound import SoundField
from tof.arrays import Floats, spread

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
        nightly_k = (share[..., None] * nightly_errors_k(now, sources, scales)).sum(axis=1)
        hourly_k2 = np.diagonal(hourly_errors_k2(now, sources, scales), axis1=2, axis2=3)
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
