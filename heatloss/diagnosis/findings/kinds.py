"""What kind of failure a loss is, where the data tells, and so how many tubes it comes to."""

from dataclasses import dataclass
from math import ceil, floor

from heatloss.diagnosis.memory.estimates import Estimate
from heatloss.diagnosis.model.sound import SoundField
from heatloss.diagnosis.results import FaultKind

KIND_SIGMAS = 3.0
HALF_A_TUBE = 0.45
GETTER_SHARE = 0.6  # of the excess at 200 °C; air and plain hydrogen depart from their model by far less
LEAST_BARE = 0.3  # of a bare tube's loss follows the wind, even in a sheltered row


@dataclass(frozen=True)
class Loss:
    """A fault's parts, in W at reference conditions."""

    kind: FaultKind
    gas_w: float
    bare_w: float = 0.0
    hot_w: float = 0.0  # what a getter gives back in the hot evening

    def tubes_to_order(self, sound: SoundField) -> int:
        per_tube_w = sound.hydrogen_w if self.kind == "hydrogen" else sound.air_filled_w
        return max(1, round(self.bare_w / sound.bare_w) + round((self.gas_w + self.hot_w) / per_tube_w))

    def fewest_tubes(self, sound: SoundField) -> float:
        """If every tube with air in it has an oxidised coating."""
        per_tube_w = sound.hydrogen_w if self.kind == "hydrogen" else sound.oxidised_w
        return self.bare_w / sound.bare_w + (self.gas_w + self.hot_w) / per_tube_w


def loss_of(sound: SoundField, estimate: Estimate, excess_w: float) -> Loss:
    """Bare steel follows the wind. Hydrogen that a getter takes back shows in the evening more than at dawn."""
    bare, hot, half_w = estimate.bare, estimate.hot, HALF_A_TUBE * sound.bare_w
    tubes = round(estimate.old_chance * estimate.old_bare_tubes) + estimate.new_bare_tubes
    if tubes > 0 and excess_w > half_w and bare.mean > KIND_SIGMAS * bare.sigma:
        bare_w = min(tubes * sound.bare_w, excess_w)
        return Loss("broken_glass", excess_w - bare_w, bare_w)
    if hot.mean > max(GETTER_SHARE * excess_w, HALF_A_TUBE * sound.hydrogen_w, KIND_SIGMAS * hot.sigma):
        return Loss("hydrogen", max(excess_w, 0), hot_w=hot.mean)
    no_glass = excess_w < half_w or bare.mean + KIND_SIGMAS * bare.sigma < LEAST_BARE * sound.bare_w
    return Loss("gas" if no_glass else "unknown", excess_w)


def failed_receivers(sound: SoundField, loss: Loss, u95_w: float, present: int) -> tuple[int, int]:
    """Fewest and most. Gases look alike at night, so it runs from air on a spoilt coating to air on a sound one."""
    bare, gas_w = round(loss.bare_w / sound.bare_w), loss.gas_w + loss.hot_w
    largest_w = {"unknown": sound.bare_w, "hydrogen": sound.hydrogen_w}.get(loss.kind, sound.oxidised_w)
    smallest_w = sound.hydrogen_w if loss.kind == "hydrogen" else sound.air_filled_w
    fewest = max(1, bare + max(0, ceil((gas_w - u95_w) / largest_w - 0.25)))
    most = max(fewest, bare + floor((gas_w + u95_w) / smallest_w + 0.25))
    return (min(fewest, present), min(most, present)) if present else (fewest, most)
