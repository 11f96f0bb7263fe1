"""The fewest trims that win most of the imbalance. They are a set: closing one valve feeds all the other loops."""

from dataclasses import dataclass

import numpy as np

from heatloss.origin import Assumed
from tof.arrays import Bools, Floats


@dataclass(frozen=True)
class _ValveConstants:
    most: Assumed = 0.8  # of what trimming every valve would win
    least_change: Assumed = 0.04  # twice the error of a trim
    least_mwh: Assumed = 10.0  # a year, for one valve


C = _ValveConstants()
HEADROOMS = np.linspace(-0.1, 0.3, 21)  # how far above the usual loop's a temperature rise may be before it sheds


def gains_of_trims(change: Floats, shed_mwh: Floats) -> Floats:
    """For one subfield: what each loop's trim adds to the set, a year; 0 for a loop that is not in it.

    `change` is the flow that each needs, and `shed_mwh` the light that each sheds beyond the usual loop.
    """
    rise = 1 + np.nan_to_num(change)
    shapes = np.array([_shed_share(rise, headroom) for headroom in HEADROOMS])
    fits = shapes @ shed_mwh / np.maximum(np.linalg.norm(shapes, axis=1), 1e-9)
    headroom = HEADROOMS[fits.argmax()]
    if (modelled := shapes[fits.argmax()].sum()) <= 0:
        return np.zeros(len(rise))
    scale_mwh = shed_mwh.sum() / modelled
    gains_mwh = np.zeros(len(rise))
    while gains_mwh.sum() < C.most * shed_mwh.sum():
        trimmed = _with_each_trimmed(1 + np.nan_to_num(change), gains_mwh > 0)
        won_mwh = scale_mwh * (_shed_share(rise, headroom).sum() - _shed_share(trimmed, headroom).sum(axis=1))
        won_mwh *= (gains_mwh == 0) & (np.abs(np.nan_to_num(change)) >= C.least_change)
        if won_mwh[best := int(won_mwh.argmax())] < C.least_mwh:
            break
        gains_mwh[best] = won_mwh[best]
        rise = trimmed[best]
    return gains_mwh


def _shed_share(rise: Floats, headroom: float) -> Floats:
    """Of its light, beyond what a loop with the usual rise sheds."""
    return np.asarray(((1 - (1 + headroom) / rise).clip(0) - max(-headroom, 0)).clip(0))


def _with_each_trimmed(needs: Floats, done: Bools) -> Floats:
    """A row for each loop: all loops' rises once that one is trimmed too. The subfield's flow stays the same."""
    flows = np.where(np.eye(len(needs), dtype=bool) | done, 1.0, 1 / needs)
    return np.asarray(flows.mean(axis=1, keepdims=True) / (flows * (1 / needs).mean()))
