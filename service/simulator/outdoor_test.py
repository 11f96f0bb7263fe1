"""A simulated τα test: a receiver full of cold water in the sun, with passing clouds."""

import numpy as np

HEAT_CAPACITY_J_K = 65093.5
AREA_M2 = 0.2842
VACUUM_W_K = 0.35  # 4 σ T³ ε A, of a coating of 0.062 at 30 °C


def simulate_outdoor_test(
    tau_alpha: float,
    seed: int,
    sample_s: float = 10.0,
    start_c: float = 6.0,
    annulus_w_k: float = VACUUM_W_K,
    to_air_w_k: float = 0.0,
    wind_rises: bool = False,
) -> dict[str, list[float]]:
    """200 minutes at about 928 W/m². The seed sets the clouds. A wind that rises half way cools the glass."""
    random = np.random.default_rng(seed)
    time_s = np.arange(0, 12001.0)
    sun_w_m2 = 950 * np.cos((time_s - 6000) / 40000)
    for middle_s, width_s, depth in random.uniform([500, 60, 0.2], [11500, 200, 0.7], (4, 3)):
        sun_w_m2 *= 1 - depth * np.exp(-(((time_s - middle_s) / width_s) ** 2))
    air_c = 26 + 2 * time_s / 12000
    glass_rise_k = np.where(time_s < 6000, 9, 2) if wind_rises else 5
    glass_c = air_c + glass_rise_k * np.convolve(np.pad(sun_w_m2, (300, 0), "edge"), np.ones(301) / 301, "valid") / 950
    water_c = np.full(len(time_s), start_c)
    for at in range(1, len(time_s)):
        lost_w = annulus_w_k * (water_c[at - 1] - glass_c[at]) + to_air_w_k * (water_c[at - 1] - air_c[at])
        gained_w = tau_alpha * sun_w_m2[at] * AREA_M2 - lost_w
        water_c[at] = water_c[at - 1] + gained_w / HEAT_CAPACITY_J_K
    true = {"irradiance_w_m2": sun_w_m2, "air_c": air_c, "glass_c": 2 * glass_c - air_c} | {
        f"water_{n}_c": water_c for n in (1, 2, 3, 4)
    }
    logged = slice(None, None, round(sample_s))
    noise = {name: random.normal(0, 3 if name.startswith("irr") else 0.1, len(time_s[logged])) for name in true}
    return {"time_s": time_s[logged].tolist()} | {
        name: (values[logged] + noise[name]).round(2).tolist() for name, values in true.items()
    }
