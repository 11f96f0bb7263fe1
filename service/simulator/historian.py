"""What a historian keeps of the simulated signals."""

from dataclasses import dataclass

import numpy as np

from service.simulator.thermal import Array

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
    anchor_c, anchor_at = read_c[..., 0], np.zeros(read_c.shape[:-1])
    low, high = np.full_like(anchor_c, -np.inf), np.full_like(anchor_c, np.inf)
    for at in range(1, read_c.shape[-1]):
        slope = (read_c[..., at] - anchor_c) / (at - anchor_at)
        shut = (slope < low) | (slope > high)
        kept[shut, at - 1] = read_c[shut, at - 1]
        anchor_c, anchor_at = np.where(shut, read_c[..., at - 1], anchor_c), np.where(shut, at - 1, anchor_at)
        low = np.maximum(np.where(shut, -np.inf, low), (read_c[..., at] - door_k - anchor_c) / (at - anchor_at))
        high = np.minimum(np.where(shut, np.inf, high), (read_c[..., at] + door_k - anchor_c) / (at - anchor_at))
    return kept
