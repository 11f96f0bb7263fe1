"""Density and heat capacity of heat-transfer fluids."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from messages import Message
from tof.arrays import Floats
from tof.errors import InputError

_STATED_LIMITS_C = {"therminol-vp1": 400.0, "syltherm-800": 400.0}  # by their makers


@dataclass(frozen=True)
class Fluid:
    """A table of properties, read by straight lines between its rows and held at its ends."""

    name: str
    temperatures_c: tuple[float, ...]
    densities_kg_m3: tuple[float, ...]
    heat_capacities_j_kg_k: tuple[float, ...]

    def __post_init__(self) -> None:
        columns = (self.temperatures_c, self.densities_kg_m3, self.heat_capacities_j_kg_k)
        if len({len(column) for column in columns}) > 1 or len(self.temperatures_c) < 2:
            raise InputError(
                Message("A fluid table needs two rows or more, and as many values in each of its three lists.")
            )
        if not np.all(np.diff(self.temperatures_c) > 0):
            raise InputError(Message("The temperatures of a fluid table must rise from row to row. Sort the rows."))
        if not np.all(np.array(columns[1:]) > 100):
            raise InputError(
                Message("A liquid's density and heat capacity are above 100. Give them in kg/m³ and J/(kg K).")
            )

    @property
    def is_oil(self) -> bool:
        """Organic and silicone oils give off hydrogen as they age. Salt is far denser; water holds far more heat."""
        return self.densities_kg_m3[0] < 1400 and self.heat_capacities_j_kg_k[0] < 3500

    @property
    def limit_c(self) -> float:
        """The hottest that it may get: its maker's limit, or else the end of its table."""
        return max(self.temperatures_c[-1], _STATED_LIMITS_C.get(self.name, 0.0))

    @property
    def usual_range_c(self) -> tuple[float, float]:
        """From a field's inlet to its outlet by day. Salt plants run from 290 to 550 °C, and oil plants from 293 to
        393 °C: 7 K under the oil's limit, and 100 K of rise.
        """
        if self.densities_kg_m3[0] >= 1400:
            return 290.0, min(550.0, self.limit_c)
        return max(self.limit_c - 107, self.temperatures_c[0]), self.limit_c - 7

    def density_kg_m3(self, temperature_c: Floats | float) -> Floats:
        return np.asarray(np.interp(temperature_c, self.temperatures_c, self.densities_kg_m3))

    def heat_capacity_j_kg_k(self, temperature_c: Floats | float) -> Floats:
        return np.asarray(np.interp(temperature_c, self.temperatures_c, self.heat_capacities_j_kg_k))


def _tabulate(
    name: str, low_c: float, high_c: float, density: tuple[float, ...], heat_capacity: tuple[float, ...]
) -> Fluid:
    temperatures_c = np.linspace(low_c, high_c, 41)
    columns = (temperatures_c, polyval(temperatures_c / 100, density), polyval(temperatures_c / 100, heat_capacity))
    return Fluid(name, *(tuple(np.asarray(column).tolist()) for column in columns))


# Polynomials in T / 100 °C, fitted to CoolProp's incompressible fluids (Bell et al., 2014) at 20 bar; all within 0.5%.
# CoolProp's salt begins at 300 °C. Its properties are straight lines, carried on here to the freezing range.
_VP1 = _tabulate("therminol-vp1", 12, 397, (1082.29, -87.8587, 5.57858, -1.93107), (1479.89, 321.16, -28.5871, 4.77561))
FLUIDS = {
    "therminol-vp1": _VP1,
    "dowtherm-a": _VP1,
    "syltherm-800": _tabulate("syltherm-800", -40, 398, (954.232, -91.775, 4.22615, -1.67404), (1574.6, 170.665)),
    "therminol-66": _tabulate(
        "therminol-66", 0, 345, (1021.67, -66.4016, 0.333618, -0.63132), (1496.05, 332.404, 8.484)
    ),
    # Fitted to the figures in D. Müllenborn's Solar Performance Calculator, not to the maker's own.
    "helisol-xlp": _tabulate("helisol-xlp", 100, 425, (1003.772, -154.737, 34.689, -7.833), (1321.8, 267.42)),
    "solar-salt": _tabulate("solar-salt", 240, 600, (2090.0, -63.6), (1443.0, 17.2)),
    "water": _tabulate("water", 1, 199, (1003.51, -10.2243, -35.0769, 3.28259), (4180.4, -41.9784, 30.9232, 30.2391)),
}


def fluid_named(name: str) -> Fluid:
    """One of the built-in fluids."""
    if name not in FLUIDS:
        raise InputError(
            Message(
                "There is no fluid named {name!r}. Choose one of {fluids}, or give a table.",
                name=name,
                fluids=", ".join(FLUIDS),
            )
        )
    return FLUIDS[name]
