"""The step detector: where does a trace's level change most, from one box of time to the next?

The boxes double in width until something shows, which is how a slow ramp is found.
"""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats

BOXES_S = (300.0, 600.0, 1200.0, 2400.0)
LEAST_RISE_K = 3.0  # above the bumps that a change of pump speed leaves, and the waves of a cooling circuit
LEAST_FALL_K = 15.0  # within the narrowest box; an evening's fall is a third of this


@dataclass(frozen=True)
class Step:
    """Its middle and the width of the box that found it, in samples."""

    at: int
    box: int
    height_k: float  # from box to box; below zero for a fall


def clearest_step(trace_c: Floats, usable: Bools, step_s: float) -> Step | None:
    """A warm step if there is one, or else an abrupt cold one. What follows a cut, as when pumps restart, is none."""
    boxes = [max(1, round(box_s / step_s)) for box_s in BOXES_S]
    for box, sign, least_k in [*((box, 1, LEAST_RISE_K) for box in boxes), (boxes[0], -1, LEAST_FALL_K)]:
        change_k = np.where(
            _box_sums(~usable, 2 * box).sum(axis=0) == 0, np.diff(_box_sums(trace_c, box), axis=0)[0] / box, 0
        )
        at = int((sign * change_k).argmax())
        if sign * change_k[at] >= least_k:
            return Step(at, box, float(change_k[at]))
    return None


def _box_sums(values: Floats | Bools, box: int) -> Floats:
    """Over the box before each sample, and the box from it on. A record may begin at its step, so its ends are held."""
    sums = np.r_[0, np.pad(values, box, mode="edge").cumsum()]
    boxes = sums[box:] - sums[:-box]
    return np.stack([boxes[: len(values)], boxes[box : box + len(values)]])
