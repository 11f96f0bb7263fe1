"""The states that a span or a sensor can be in, and how common each is taken to be before the field says otherwise."""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.sound import REFERENCE_FLUID_C, SoundField, gas_excess_w
from heatloss.night.balance import REFERENCE_AMBIENT_C
from heatloss.receiver.model import Annulus, Surroundings
from tof.arrays import Floats

SPAN_TERMS = ("gas", "bare", "hot")
SENSOR_TERMS = ("offset", "pull", "draught")
SINGLE, DOUBLE = 1, 2  # among the states of a span
PULLED = 2  # among those of a sensor
USUAL_WINDS_M_S = np.linspace(0.5, 7, 14)


@dataclass(frozen=True)
class State:
    """What it adds to the three terms of a span (in kW) or of a sensor (in K), beyond their usual spread."""

    chance: float  # a span's is for 36 receivers
    mean: tuple[float, float, float]
    sigma: tuple[float, float, float]
    tubes: float = 0.0
    bare_tubes: int = 0
    sheltered_kw: float = 0.0  # what they would lose more, if the reference wind reached them


SENSOR_STATES = (
    State(0.9, (0, 0, 0), (0, 0, 0)),
    State(0.06, (0, 0.25, 0.05), (0, 0.15, 0.06)),  # poorly lagged
    State(0.025, (0, 0.8, 0.2), (0, 0.35, 0.2)),  # barely reaches the oil
    State(0.015, (0, 0, 0), (1.4, 0, 0)),  # out of tolerance
)


def span_states(sound: SoundField) -> tuple[State, ...]:
    """Intact first. A lone failure is taken for air; several in one span are as likely hydrogen, which comes in runs.

    The last is hydrogen that a getter takes back.
    """
    air_kw, hydrogen_kw, bare_kw = sound.air_filled_w / 1000, sound.hydrogen_w / 1000, sound.bare_w / 1000

    def gas(chance: float, air_tubes: float, sigma: float) -> State:
        kw = air_tubes * air_kw
        tubes = max(1.0, kw / float(np.mean([air_kw, hydrogen_kw])))
        return State(chance, (kw, 0, 0), (sigma * air_kw, 0.05 * kw, 0.08 * kw), tubes)

    def glass(chance: float, tubes: int, exposure: float, sigma: float) -> State:
        """With, as like as not, a gas-filled tube beside them."""
        as_gas_kw, as_bare_kw = (tubes * _sheltered_bare_kw(sound, exposure)).tolist()
        mean, sigmas = (as_gas_kw + air_kw / 2, as_bare_kw, 0), (air_kw * tubes, sigma * bare_kw, 0.2 * tubes)
        return State(chance, mean, sigmas, tubes + 0.4, tubes, tubes * bare_kw - as_gas_kw - as_bare_kw)

    return (
        State(0.81, (0, 0, 0), (0, 0, 0)),
        gas(0.12, 1, 0.12),
        gas(0.02, 1.85, 0.25),
        gas(0.012, 3.1, 0.55),
        gas(0.01, 5.2, 1.1),
        gas(0.006, 9.5, 2.5),
        gas(0.003, 20, 6),
        glass(0.004, 1, 0.35, 0.09),
        glass(0.005, 1, 0.6, 0.09),
        glass(0.004, 1, 1.1, 0.14),
        glass(0.002, 2, 0.6, 0.4),
        State(0.004, (hydrogen_kw / 2, 0, 2.5 * hydrogen_kw), (hydrogen_kw / 2, 0.05, 1.1 * hydrogen_kw), 3.0),
    )


def _sheltered_bare_kw(sound: SoundField, exposure: float) -> Floats:
    """A bare tube in this share of the mast's wind passes for so much gas and so much bare steel."""

    def excess_w(state: Annulus, wind_m_s: Floats) -> Floats:
        return gas_excess_w(sound.tube, state, REFERENCE_FLUID_C, Surroundings.outdoors(REFERENCE_AMBIENT_C, wind_m_s))

    shapes = [excess_w("air", USUAL_WINDS_M_S) / sound.air_filled_w, excess_w("broken", USUAL_WINDS_M_S) / sound.bare_w]
    return np.asarray(
        np.linalg.lstsq(np.column_stack(shapes), excess_w("broken", exposure * USUAL_WINDS_M_S))[0] / 1000
    )
