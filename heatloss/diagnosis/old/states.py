"""The states that a span or a sensor can be in, and how common each is taken to be before the field says otherwise."""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.sound import SoundField

SPAN_TERMS = ("gas", "bare", "hot")
SENSOR_TERMS = ("offset", "pull", "draught")


@dataclass(frozen=True)
class State:
    """What it adds to the three terms of a span (in kW) or of a sensor (in K), beyond their usual spread."""

    chance: float  # a span's is for 36 receivers
    mean: tuple[float, float, float]
    sigma: tuple[float, float, float]
    tubes: float = 0.0


SENSOR_STATES = (
    State(0.9, (0, 0, 0), (0, 0, 0)),
    State(0.06, (0, 0.25, 0.05), (0, 0.15, 0.08)),  # poorly lagged
    State(0.025, (0, 0.8, 0.2), (0, 0.35, 0.25)),  # barely reaches the oil
    State(0.015, (0, 0, 0), (1.4, 0, 0)),  # out of tolerance
)


def span_states(sound: SoundField) -> tuple[State, ...]:
    """Intact first. A lone failure is taken for air; several in one span are as likely hydrogen, which comes in runs."""
    air_kw, hydrogen_kw, bare_kw = sound.air_filled_w / 1000, sound.hydrogen_w / 1000, sound.bare_w / 1000

    def gas(chance: float, air_tubes: float, sigma: float) -> State:
        kw = air_tubes * air_kw
        tubes = max(1.0, kw / float(np.mean([air_kw, hydrogen_kw])))
        return State(chance, (kw, 0, 0), (sigma * air_kw, 0.05 * kw, 0.08 * kw), tubes)

    def glass(chance: float, tubes: float, sigma: float) -> State:
        return State(
            chance, (air_kw / 2, tubes * bare_kw, 0), (1.3 * air_kw * tubes, sigma * bare_kw, 0.3 * tubes), tubes + 0.4
        )

    return (
        State(0.85, (0, 0, 0), (0, 0, 0)),
        gas(0.08, 1, 0.12),
        gas(0.02, 1.85, 0.25),
        gas(0.012, 3.1, 0.55),
        gas(0.01, 5.2, 1.1),
        gas(0.006, 9.5, 2.5),
        gas(0.003, 20, 6),
        glass(0.012, 1, 0.25),
        glass(0.003, 2.3, 0.8),
        State(
            0.004, (hydrogen_kw / 2, 0, 2.5 * hydrogen_kw), (hydrogen_kw / 2, 0.05, 1.1 * hydrogen_kw), 3.0
        ),  # a getter
    )
