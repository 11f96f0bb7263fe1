"""The receiver in steady state: the same heat per metre crosses the steel, the annulus, the glass and the air."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log, pi
from typing import Literal

import numpy as np

from heatloss.receiver import transfer
from heatloss.receiver.transfer import ATMOSPHERE_PA, KELVIN, STEFAN_BOLTZMANN_W_M2_K4, TORR_PA
from heatloss.receiver.tubes import PTR70, Tube
from tof.arrays import Floats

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
class Layers:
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

    def at_temperature(self, absorber_c: Floats | float, around: Surroundings) -> Layers:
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

    def at_power(self, heat_w_m: Floats | float, around: Surroundings) -> Layers:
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
        inner_m, outer_m = self.tube.absorber_outer_m, self.tube.glass_inner_m
        coating = self._emittance(absorber_k)
        exchange = transfer.exchange_factor(coating, self.tube.glass_emittance, inner_m / outer_m)
        radiation_w_m = pi * inner_m * exchange * STEFAN_BOLTZMANN_W_M2_K4 * (absorber_k**4 - glass_k**4)
        gas = transfer.GASES["air" if self.annulus == "vacuum" else self.annulus]
        pressure_pa = self.pressure_pa or USUAL_PRESSURE_PA[self.annulus]
        return radiation_w_m + transfer.annulus_gas_w_m(absorber_k, glass_k, inner_m, outer_m, gas, pressure_pa)

    def _layers(self, radial_w_m: Floats, absorber_k: Floats, glass_k: Floats, around: Surroundings) -> Layers:
        steel_k = radial_w_m * log(self.tube.absorber_outer_m / self.tube.absorber_inner_m) / (2 * pi * STEEL_W_M_K)
        return Layers(
            radial_w_m + self.end_loss_w_k * (absorber_k - around.air_k) / self.tube.length_m,
            absorber_k + steel_k - KELVIN,
            absorber_k - KELVIN,
            self._glass_inner_k(glass_k, radial_w_m) - KELVIN,
            glass_k - KELVIN,
        )


def _to_air_w_m(surface_k: Floats, diameter_m: float, emittance: Floats | float, around: Surroundings) -> Floats:
    return transfer.open_air_w_m(
        surface_k, diameter_m, emittance, around.air_k, around.sky_k, np.asarray(around.wind_m_s)
    )


def _bisect(rising: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Where each element of a smooth rising function crosses zero: halving, then a straight line."""
    for _ in range(13):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    at_low, at_high = rising(low), rising(high)
    return low + (high - low) * np.clip(-at_low / np.maximum(at_high - at_low, 1e-12), 0, 1)
