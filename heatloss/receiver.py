"""The receiver: its tubes, its heat transfer, and its steady state."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log, pi
from typing import Literal

import numpy as np
from numpy.polynomial.polynomial import polyval

from messages import Message
from tof.arrays import Floats
from tof.errors import InputError

# Receiver tubes.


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


# Heat transfer across an annulus and from a cylinder to the air. Temperatures are in kelvin.

KELVIN = 273.15
STEFAN_BOLTZMANN_W_M2_K4 = 5.670374419e-8
GAS_CONSTANT_J_MOL_K = 8.314462618
GRAVITY_M_S2 = 9.80665
ATMOSPHERE_PA = 101325.0
TORR_PA = ATMOSPHERE_PA / 760


@dataclass(frozen=True)
class _Gas:
    """Conductivity and viscosity are a value at 300 K and a power of T, fitted to CoolProp from 250 to 800 K."""

    molar_mass_kg_mol: float
    molecule_cm: float
    heat_capacity_ratio: float
    prandtl: float
    conductivity: tuple[float, float]
    viscosity: tuple[float, float]

    def conductivity_w_m_k(self, gas_k: Floats) -> Floats:
        return np.asarray(self.conductivity[0] * (gas_k / 300) ** self.conductivity[1])

    def kinematic_viscosity_m2_s(self, gas_k: Floats, pressure_pa: float) -> Floats:
        density_kg_m3 = pressure_pa * self.molar_mass_kg_mol / (GAS_CONSTANT_J_MOL_K * gas_k)
        return np.asarray(self.viscosity[0] * (gas_k / 300) ** self.viscosity[1] / density_kg_m3)

    def rayleigh(self, one_k: Floats, other_k: Floats, length_m: float, pressure_pa: float) -> Floats:
        film_k = (one_k + other_k) / 2
        buoyancy_m_s2 = GRAVITY_M_S2 * np.abs(one_k - other_k) / film_k
        return np.asarray(
            buoyancy_m_s2 * length_m**3 * self.prandtl / self.kinematic_viscosity_m2_s(film_k, pressure_pa) ** 2
        )


AIR = _Gas(0.028965, 3.53e-8, 1.39, 0.70, (0.02648, 0.794), (1.862e-5, 0.720))
GASES = {
    "air": AIR,
    "hydrogen": _Gas(0.002016, 2.4e-8, 1.40, 0.68, (0.1865, 0.732), (8.933e-6, 0.696)),
    "argon": _Gas(0.039948, 3.8e-8, 1.67, 0.66, (0.01794, 0.764), (2.287e-5, 0.765)),
}


def exchange_factor(inner: Floats | float, outer: Floats | float, area_ratio: Floats | float) -> Floats:
    """Effective emittance of a grey body inside another, from their emittances and inner over outer area."""
    return np.asarray(1 / (1 / inner + area_ratio * (1 / outer - 1)))


def _annulus_gas_w_m(
    inner_k: Floats, outer_k: Floats, inner_m: float, outer_m: float, gas: _Gas, pressure_pa: float
) -> Floats:
    """The larger of rarefied conduction and natural convection (Forristall, NREL/TP-550-34169), full accommodation."""
    gas_k = (inner_k + outer_k) / 2
    conductivity_w_m_k = gas.conductivity_w_m_k(gas_k)
    free_path_m = 2.331e-20 * gas_k / (pressure_pa / TORR_PA * gas.molecule_cm**2) / 100
    jump = (9 * gas.heat_capacity_ratio - 5) / (2 * (gas.heat_capacity_ratio + 1))
    ratio = inner_m / outer_m
    conduction = pi * inner_m / (inner_m / 2 * log(1 / ratio) + jump * free_path_m * (ratio + 1))
    rayleigh = gas.rayleigh(inner_k, outer_k, inner_m, pressure_pa)
    convection = 2.425 * (gas.prandtl * rayleigh / (0.861 + gas.prandtl)) ** 0.25 / (1 + ratio**0.6) ** 1.25
    return np.asarray(np.maximum(conduction, convection) * conductivity_w_m_k * (inner_k - outer_k))


def _open_air_w_m(
    surface_k: Floats, diameter_m: float, emittance: Floats | float, air_k: Floats, sky_k: Floats, wind_m_s: Floats
) -> Floats:
    """Convection (Churchill and Chu in still air, Churchill and Bernstein in wind, summed as cubes) and radiation."""
    film_k = (surface_k + air_k) / 2
    rayleigh = AIR.rayleigh(surface_k, air_k, diameter_m, ATMOSPHERE_PA)
    still = (0.6 + 0.387 * rayleigh ** (1 / 6) / (1 + (0.559 / AIR.prandtl) ** (9 / 16)) ** (8 / 27)) ** 2
    reynolds = wind_m_s * diameter_m / AIR.kinematic_viscosity_m2_s(film_k, ATMOSPHERE_PA)
    laminar = 0.62 * reynolds**0.5 * AIR.prandtl ** (1 / 3) / (1 + (0.4 / AIR.prandtl) ** (2 / 3)) ** 0.25
    windy = 0.3 + laminar * (1 + (reynolds / 282000) ** (5 / 8)) ** 0.8
    convection_w_m = pi * np.cbrt(still**3 + windy**3) * AIR.conductivity_w_m_k(film_k) * (surface_k - air_k)
    return np.asarray(
        convection_w_m + pi * diameter_m * emittance * STEFAN_BOLTZMANN_W_M2_K4 * (surface_k**4 - sky_k**4)
    )


# The receiver in steady state: the same heat per metre crosses the steel, the annulus, the glass and the air.

Annulus = Literal["vacuum", "air", "hydrogen", "argon", "broken"]

# Hydrogen seeps in from the oil, and its conduction levels off from about 1 torr, so that is the usual case.
USUAL_PRESSURE_PA = {"vacuum": 1e-4 * TORR_PA, "air": ATMOSPHERE_PA, "hydrogen": TORR_PA, "argon": ATMOSPHERE_PA}
OXIDISED_EMITTANCE = 0.65  # as SAM takes it for a tube with air in it, or without glass
GLASS_W_M_K = 1.04
STEEL_W_M_K = 19.0  # stainless at 300 °C; the whole drop across the wall is under 1 K
HOTTEST_K = 1500.0
NIGHT_SKY_BELOW_AIR_K = 8.0  # Forristall's figure for the sky as a trough's receiver sees it


@dataclass(frozen=True)
class Surroundings:
    """Indoors the walls are as warm as the air, which is what `sky_c=None` means."""

    ambient_c: Floats | float
    wind_m_s: Floats | float = 0.0
    sky_c: Floats | float | None = None

    @classmethod
    def outdoors(cls, ambient_c: Floats | float, wind_m_s: Floats | float) -> "Surroundings":
        return cls(ambient_c, wind_m_s, ambient_c - NIGHT_SKY_BELOW_AIR_K)

    @property
    def air_k(self) -> Floats:
        return np.asarray(self.ambient_c + KELVIN)

    @property
    def sky_k(self) -> Floats:
        return self.air_k if self.sky_c is None else np.asarray(self.sky_c, float) + KELVIN


@dataclass(frozen=True)
class _Layers:
    """Heat flow and temperatures from the inside out. The glass is NaN where it is broken."""

    heat_loss_w_m: Floats  # end losses included
    absorber_inner_c: Floats
    absorber_c: Floats
    glass_inner_c: Floats
    glass_c: Floats


@dataclass(frozen=True)
class Receiver:
    """A tube in some state. `end_loss_w_k` is the conductance of one receiver's bellows and bracket to the air.

    Air at operating temperature spoils the coating in time. Unless `oxidised` says, only a tube without glass is so.
    """

    tube: Tube = PTR70
    annulus: Annulus = "vacuum"
    pressure_pa: float | None = None
    end_loss_w_k: float = 0.0
    oxidised: bool | None = None

    @property
    def is_oxidised(self) -> bool:
        return self.annulus == "broken" if self.oxidised is None else self.oxidised

    def _emittance(self, absorber_k: Floats) -> Floats:
        coating = self.tube.absorber_emittance(absorber_k - KELVIN)
        return np.full_like(coating, OXIDISED_EMITTANCE) if self.is_oxidised else coating

    def at_temperature(self, absorber_c: Floats | float, around: Surroundings) -> _Layers:
        """The loss of an absorber this warm."""
        absorber_k = np.asarray(absorber_c, float) + KELVIN
        if self.annulus == "broken":
            emittance = self._emittance(absorber_k)
            radial_w_m = _to_air_w_m(absorber_k, self.tube.absorber_outer_m, emittance, around)
            return self._layers(radial_w_m, absorber_k, radial_w_m * np.nan, around)

        def surplus_w_m(glass_k: Floats) -> Floats:
            radial_w_m = self.from_glass_w_m(glass_k, around)
            return radial_w_m - self._annulus_w_m(absorber_k, self._glass_inner_k(glass_k, radial_w_m))

        coldest_k, warmest_k = (pick(pick(around.air_k, around.sky_k), absorber_k) for pick in (np.minimum, np.maximum))
        glass_k = _bisect(surplus_w_m, coldest_k, warmest_k)
        return self._layers(self.from_glass_w_m(glass_k, around), absorber_k, glass_k, around)

    def at_power(self, heat_w_m: Floats | float, around: Surroundings) -> _Layers:
        """The temperatures that a heater of this power brings about."""
        absorber_k = _bisect(
            lambda trial_k: self.at_temperature(trial_k - KELVIN, around).heat_loss_w_m - heat_w_m,
            np.minimum(around.air_k, around.sky_k),
            np.asarray(HOTTEST_K),
        )
        return self.at_temperature(absorber_k - KELVIN, around)

    def from_glass_w_m(self, glass_k: Floats, around: Surroundings) -> Floats:
        """What leaves glass this warm, whatever is inside it."""
        return _to_air_w_m(glass_k, self.tube.glass_outer_m, self.tube.glass_emittance, around)

    def _glass_inner_k(self, glass_k: Floats, radial_w_m: Floats) -> Floats:
        return glass_k + radial_w_m * log(self.tube.glass_outer_m / self.tube.glass_inner_m) / (2 * pi * GLASS_W_M_K)

    def _annulus_w_m(self, absorber_k: Floats, glass_k: Floats) -> Floats:
        inner_m = self.tube.absorber_outer_m
        outer_m = self.tube.glass_inner_m
        coating = self._emittance(absorber_k)
        exchange = exchange_factor(coating, self.tube.glass_emittance, inner_m / outer_m)
        radiation_w_m = pi * inner_m * exchange * STEFAN_BOLTZMANN_W_M2_K4 * (absorber_k**4 - glass_k**4)
        gas = GASES["air" if self.annulus == "vacuum" else self.annulus]
        pressure_pa = self.pressure_pa or USUAL_PRESSURE_PA[self.annulus]
        return radiation_w_m + _annulus_gas_w_m(absorber_k, glass_k, inner_m, outer_m, gas, pressure_pa)

    def _layers(self, radial_w_m: Floats, absorber_k: Floats, glass_k: Floats, around: Surroundings) -> _Layers:
        steel_k = radial_w_m * log(self.tube.absorber_outer_m / self.tube.absorber_inner_m) / (2 * pi * STEEL_W_M_K)
        return _Layers(
            radial_w_m + self.end_loss_w_k * (absorber_k - around.air_k) / self.tube.length_m,
            absorber_k + steel_k - KELVIN,
            absorber_k - KELVIN,
            self._glass_inner_k(glass_k, radial_w_m) - KELVIN,
            glass_k - KELVIN,
        )


def _to_air_w_m(surface_k: Floats, diameter_m: float, emittance: Floats | float, around: Surroundings) -> Floats:
    return _open_air_w_m(surface_k, diameter_m, emittance, around.air_k, around.sky_k, np.asarray(around.wind_m_s))


def _bisect(rising: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Where each element of a smooth rising function crosses zero: halving, then a straight line."""
    for _ in range(13):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low = np.where(above, low, middle)
        high = np.where(above, middle, high)
    at_low = rising(low)
    at_high = rising(high)
    return low + (high - low) * np.clip(-at_low / np.maximum(at_high - at_low, 1e-12), 0, 1)
