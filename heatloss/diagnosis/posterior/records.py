"""What people saw or did in one span on one day, and how far a camera is believed."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.mixture.components import SpanClasses
from heatloss.origin import Assumed
from tof.arrays import Floats


@dataclass(frozen=True)
class Constants:
    miss_rate: Assumed = 0.02  # of a failed tube that the camera looked at
    false_rate: Assumed = 1e-5  # that it calls a tube of an intact span failed
    wrong_span: Assumed = 0.01  # that it saw nothing because it looked elsewhere
    other_count: Assumed = 0.03  # that the loss says nothing of the count, as with hydrogen that getters hold
    most_loss: Assumed = 2.5  # of a gas-filled tube, against air on an intact coating


C = Constants()


@dataclass(frozen=True)
class Sighting:
    """A survey or an inspection looked at `seen` tubes of a span. `broken` are those of the `failed` without glass."""

    day: date
    loop: str
    span: str
    seen: int
    failed: int
    broken: int = 0

    def likelihood(self, receivers: float, classes: SpanClasses) -> Floats:
        """For each class of a span that has this many tubes."""
        found = min(self.seen / max(receivers, 1), 1) * (1 - C.miss_rate)
        if not self.failed:
            return np.where(
                classes.failed, C.wrong_span + (1 - C.wrong_span) * (1 - found) ** np.maximum(classes.tubes, 1), 1
            )
        enough = classes.tubes >= 0.75 * self.failed
        fits = (
            enough & (classes.tubes * found <= C.most_loss * self.failed) & (classes.bare_tubes >= min(self.broken, 1))
        )
        return np.where(classes.failed, np.where(fits, 1, C.other_count), C.false_rate ** min(self.failed, 2))


@dataclass(frozen=True)
class Repair:
    """Tubes were replaced or filled. The counts are the span's after the work, earlier work included."""

    day: date
    loop: str
    span: str
    argon_tubes: int = 0
    still_failed: int = 0  # known to have failed, and not repaired
