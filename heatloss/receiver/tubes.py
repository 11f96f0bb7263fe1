"""Receiver tubes."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from messages import Message
from tof.arrays import Floats
from tof.errors import InputError


@dataclass(frozen=True)
class Tube:
    """A steel absorber in a glass envelope. `coating_emittance` is a polynomial in °C, constant term first."""

    absorber_inner_m: float
    absorber_outer_m: float
    glass_inner_m: float
    glass_outer_m: float
    coating_emittance: tuple[float, ...]
    glass_emittance: float = 0.86
    length_m: float = 4.06

    def __post_init__(self) -> None:
        if not 0 < self.absorber_inner_m < self.absorber_outer_m < self.glass_inner_m < self.glass_outer_m < 1:
            raise InputError(
                Message(
                    "A tube's diameters must grow from absorber_inner_m to absorber_outer_m, glass_inner_m and "
                    "glass_outer_m. Give them in metres."
                )
            )
        if not self.coating_emittance or not 0 < polyval(200.0, self.coating_emittance) <= 1:
            raise InputError(
                Message("coating_emittance must give a value between 0 and 1 at 200 °C. Put the constant first.")
            )
        if not (0 < self.glass_emittance <= 1 and 0 < self.length_m < np.inf):
            raise InputError(Message("glass_emittance must lie between 0 and 1, and length_m above 0."))

    def absorber_emittance(self, absorber_c: Floats) -> Floats:
        return np.asarray(np.clip(polyval(absorber_c, self.coating_emittance), 0.005, 1))


# Burkholder and Kutscher measured both coatings: NREL/TP-550-45633 (the 2008 PTR70), and likewise the UVAC3.
PTR70 = Tube(0.066, 0.070, 0.115, 0.120, (0.062, 0.0, 2e-7))
TUBES = {"ptr70": PTR70, "uvac3": Tube(0.066, 0.070, 0.115, 0.121, (0.01663, 2.084e-4))}
# The larger sizes have the PTR70's coating. Their walls and glass are assumed.
TUBES |= {
    "80mm": Tube(0.0756, 0.080, 0.125, 0.130, PTR70.coating_emittance),
    "90mm": Tube(0.085, 0.090, 0.134, 0.140, PTR70.coating_emittance),
}


def tube_named(name: str) -> Tube:
    """One of the built-in tubes."""
    if name.lower() not in TUBES:
        raise InputError(
            Message(
                "There is no tube named {name!r}. Choose one of {tubes}, or give its dimensions.",
                name=name,
                tubes=", ".join(TUBES),
            )
        )
    return TUBES[name.lower()]
