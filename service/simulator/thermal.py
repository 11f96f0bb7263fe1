"""Fluid, wall and glass of every receiver, stepped through time by finite volumes."""

from math import pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tof.kernels import helper, kernel

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]

CELL_M = 4.06
BORE_M2 = pi / 4 * 0.066**2
TUBE_J_M_K = 1688.0
GLASS_J_M_K = 1550.0
RADIATION_W_M_K4 = 5.670374e-8 * pi * 0.070
GAS_W_M_K = {"air": 1.05, "hydrogen": 2.3, "argon": 0.75}  # across the annulus
# The rows of a loop's properties, each with a value for every cell. A getter has given back half of its hydrogen at
# GETTER_C, by a logistic law whose width is GETTER_K; that law is assumed.
ROWS = 9
COATING, GAS, FITTINGS, WALL, WIND, GETTER, BARE, GETTER_C, GETTER_K = range(ROWS)
WET_WIND = 3.0  # water on the glass cools it as this much more of (m/s)^0.6 would


@helper
def _fluid(t: float, salt: bool) -> tuple[float, float]:
    """Density and heat capacity at t °C: of Therminol VP-1 by its maker's equations, or of solar salt by Zavoico's."""
    if salt:
        return 2090.0 - 0.636 * t, 1443.0 + 0.172 * t
    density_kg_m3 = 1083.25 + t * (-0.90797 + t * (7.8116e-4 - 2.367e-6 * t))
    return density_kg_m3, 1498.0 + t * (2.414 + t * (5.9591e-3 + t * (-2.9879e-5 + 4.4172e-8 * t)))


def heat_capacity_j_kg_k(temperature_c: Array) -> Array:
    return np.asarray(_fluid.py_func(temperature_c, False)[1])  # type: ignore[attr-defined]


@helper
def _flows_w_m(
    wall_c: float, glass_c: float, air_c: float, wind: float, coating: float, gas: float, fittings: float, bare: float
) -> tuple[float, float, float]:
    """From wall to glass, from glass to air and sky, and from the wall straight to the air. `wind` is (m/s)^0.6."""
    wall_k = wall_c + 273.15
    glass_k = glass_c + 273.15
    sky_k = air_c + 261.15
    emittance = coating * (0.065 + 2.2e-7 * wall_c * wall_c)
    annulus = RADIATION_W_M_K4 * emittance * (wall_k**4 - glass_k**4) + gas * (wall_c - glass_c)
    outside = (1.6 + 2.9 * wind) * (glass_c - air_c) + 1.47 * RADIATION_W_M_K4 * (glass_k**4 - sky_k**4)
    return annulus, outside, (fittings * (1 + 0.06 * wind) + bare * (1.3 + 2.9 * wind)) * (wall_c - air_c)


@helper
def _released(wall_c: float, half_c: float, width_k: float) -> float:
    """The share of a getter's hydrogen that is in the annulus."""
    return 1 / (1 + np.exp((half_c - wall_c) / width_k))  # type: ignore[no-any-return]


def steady_loss_w(cells: Array, fluid_c: Array | float, air_c: Array | float, wind_m_s: Array | float) -> Array:
    """Of each cell, once its glass has settled. `cells` has the properties on its first axis."""
    flows = _flows_w_m.py_func  # type: ignore[attr-defined]
    glass_c = air_c + np.zeros_like(cells[GAS])
    wind = (wind_m_s * cells[WIND]) ** 0.6
    gas = cells[GAS] + cells[GETTER] * _released.py_func(fluid_c, cells[GETTER_C], cells[GETTER_K])  # type: ignore[attr-defined]
    for _ in range(5):
        annulus, outside, lost = flows(fluid_c, glass_c, air_c, wind, cells[COATING], gas, cells[FITTINGS], cells[BARE])
        glass_c = glass_c + (annulus - outside) / (3.7 + 2.9 * wind + gas)
    return np.asarray((annulus + lost) * CELL_M)


@kernel
def run_loops(
    loops: Indices,
    cells: Array,
    inlet_c: Array,
    flow_kg_s: Array,
    sun_w_m: Array,
    collector: Indices,
    wet: Array,
    salt: bool,
    air_c: Array,
    wind_m_s: Array,
    step_s: float,
    at_m: Array,
    lag_s: Array,
    out_c: Array,
) -> None:
    """Fills `out_c` (loops, sensors, times) with what lagging sensors at `at_m` read. `cells` is (loops, rows, cells).

    `sun_w_m` is (loops, collectors, times), `collector` says which one each cell is in, and `wet` is (loops, times).
    Losses and the oil's properties change slowly, and are worked out once a step; the oil moves in smaller ones.
    """
    count = cells.shape[2]
    for loop in loops:
        coating = cells[loop, COATING]
        gas = cells[loop, GAS]
        fittings = cells[loop, FITTINGS]
        getter = cells[loop, GETTER]
        bare = cells[loop, BARE]
        fluid = np.full(count + 1, inlet_c[loop, 0])
        before = np.empty(count + 1)
        wall = np.full(count, inlet_c[loop, 0])
        glass = np.full(count, air_c[0])
        gained = np.empty(count)
        per_mass = np.empty(count)
        per_capacity = np.empty(count)
        exposure = np.empty(count)
        per_wall = np.empty(count)
        for i in range(count):
            exposure[i] = cells[loop, WIND, i] ** 0.6
            per_wall[i] = 1 / cells[loop, WALL, i]
        for sensor in range(at_m.shape[1]):
            out_c[loop, sensor, 0] = inlet_c[loop, 0]
        for time in range(1, inlet_c.shape[1]):
            flow = flow_kg_s[loop, time]
            air = air_c[time]
            wind = wind_m_s[time] ** 0.6
            water = WET_WIND * wet[loop, time]
            for i in range(count):
                filling = gas[i]
                if getter[i] > 0:
                    filling += getter[i] * _released(wall[i], cells[loop, GETTER_C, i], cells[loop, GETTER_K, i])
                annulus, outside, lost = _flows_w_m(
                    wall[i], glass[i], air, wind * exposure[i] + water, coating[i], filling, fittings[i], bare[i]
                )
                gained[i] = sun_w_m[loop, collector[i], time] * (collector[i] >= 0) - annulus - lost
                glass[i] += step_s * (annulus - outside) * (1 / GLASS_J_M_K)
                density, capacity = _fluid(fluid[i + 1], salt)
                per_mass[i] = 1 / (density * BORE_M2)
                per_capacity[i] = per_mass[i] / capacity
            film_w_m_k = 15.0 + 80.0 * flow**0.8
            parts = int(step_s * max(flow / ((1700 if salt else 680) * BORE_M2 * CELL_M), film_w_m_k / 1200)) + 1
            dt = step_s / parts
            for sensor in range(at_m.shape[1]):
                out_c[loop, sensor, time] = out_c[loop, sensor, time - 1]
            for part in range(parts):
                fluid[0] = inlet_c[loop, time - 1] + (inlet_c[loop, time] - inlet_c[loop, time - 1]) * part / parts
                for i in range(count + 1):
                    before[i] = fluid[i]
                for i in range(count):
                    film = film_w_m_k * (before[i + 1] - wall[i])
                    carried = flow * (1 / CELL_M) * (before[i] - before[i + 1]) * per_mass[i]
                    fluid[i + 1] = before[i + 1] + dt * (carried - film * per_capacity[i])
                    wall[i] += dt * (film + gained[i]) * per_wall[i]
                for sensor in range(at_m.shape[1]):
                    place = at_m[loop, sensor] / CELL_M
                    oil_c = fluid[int(place)] + (fluid[int(place) + 1] - fluid[int(place)]) * (place - int(place))
                    out_c[loop, sensor, time] += (oil_c - out_c[loop, sensor, time]) * dt / (lag_s[loop, sensor] + dt)
