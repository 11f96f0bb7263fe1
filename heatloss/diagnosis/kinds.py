"""What kind of failure a loss is, how many tubes it comes to, and which receivers lie in its span."""

from dataclasses import dataclass
from functools import cache
from math import ceil, floor

import numpy as np

from heatloss.diagnosis.intact import TubeLosses
from heatloss.diagnosis.posterior.spans import SpanPosterior
from heatloss.origin import Assumed
from heatloss.results import FaultKind, ReceiverRange
from tof.field import Loop

# What kind of failure a loss is, where the data tells, and so how many tubes it comes to.


@dataclass(frozen=True)
class _KindsConstants:
    sigmas: Assumed = 3.0
    half_a_tube: Assumed = 0.45
    least_bare: Assumed = 0.3  # of a bare tube's loss follows the wind, even in a sheltered row


C = _KindsConstants()


@dataclass(frozen=True)
class Loss:
    """A fault's parts, in W at reference conditions."""

    kind: FaultKind
    gas_w: float
    bare_w: float = 0.0
    hydrogen_w: float = 0.0  # seen only in hot hours: what it would lose here if the getters gave it back

    def tubes_to_order(self, tube: TubeLosses) -> int:
        return max(
            1, round(self.bare_w / tube.bare_w) + round(self.gas_w / tube.air_w + self.hydrogen_w / tube.hydrogen_w)
        )

    def fewest_tubes(self, tube: TubeLosses) -> float:
        """If every tube with air in it has an oxidised coating."""
        return self.bare_w / tube.bare_w + self.gas_w / tube.oxidised_w + self.hydrogen_w / tube.hydrogen_w


def loss_of(tube: TubeLosses, span: SpanPosterior) -> Loss:
    """Bare steel follows the wind. By night, air and hydrogen look alike."""
    bare = span.bare
    excess_w = span.if_failed.mean
    half_w = C.half_a_tube * tube.bare_w
    tubes = round(span.bare_tubes)
    if tubes > 0 and excess_w > half_w and bare.mean > C.sigmas * bare.sigma:
        bare_w = min(tubes * tube.bare_w, excess_w)
        return Loss("broken_glass", excess_w - bare_w, bare_w)
    no_glass = excess_w < half_w or bare.mean + C.sigmas * bare.sigma < C.least_bare * tube.bare_w
    return Loss("gas" if no_glass else "unknown", excess_w)


def failed_receivers(tube: TubeLosses, loss: Loss, u95_w: float, present: int) -> tuple[int, int]:
    """Fewest and most: from air on an oxidised coating to air on an intact one. A getter may hold hydrogen back."""
    certain = round(loss.bare_w / tube.bare_w), loss.hydrogen_w / tube.hydrogen_w
    largest_w = tube.bare_w if loss.kind == "unknown" else tube.oxidised_w
    fewest = max(1, certain[0] + floor(0.7 * certain[1]) + max(0, ceil((loss.gas_w - u95_w) / largest_w - 0.25)))
    most = max(fewest, certain[0] + ceil(2 * certain[1]) + floor((loss.gas_w + u95_w) / tube.air_w + 0.25))
    return (min(fewest, present), min(most, present)) if present else (fewest, most)


# Which receivers lie in a stretch.


def receivers_between(loop: Loop, start_m: float, end_m: float) -> tuple[ReceiverRange, ...]:
    """The receivers whose middle lies in this stretch."""
    return _between(tuple((*ends_m, loop.receivers_in(*ends_m)) for ends_m in loop.collectors_m), start_m, end_m)


@cache
def _between(
    collectors: tuple[tuple[float, float, int], ...], start_m: float, end_m: float
) -> tuple[ReceiverRange, ...]:
    ranges = []
    for number, (first_m, last_m, count) in enumerate(collectors, 1):
        middles_m = first_m + (np.arange(count) + 0.5) * (last_m - first_m) / count
        inside = np.flatnonzero((middles_m >= start_m) & (middles_m < end_m)) + 1
        if len(inside):
            ranges.append(ReceiverRange(number, int(inside[0]), int(inside[-1])))
    return tuple(ranges)
