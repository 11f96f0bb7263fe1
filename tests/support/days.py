"""Simulated whole days: their files, and the simulator's own account of them."""

from collections import Counter

import numpy as np
import pandas as pd

from service.simulator import thermal
from service.simulator.night import Recording, day_before, operation_of, simulate_night

J_A_MWH = 3.6e9
STEP_S = 10.0


def true_light_mwh(field, days):
    """What was available, and lost by each cause."""
    total = Counter()
    for day in days:
        total.update(day_before(field, day, operation_of(field, day, None, STEP_S), STEP_S)[1].heat_j)
    return {cause: heat_j / J_A_MWH for cause, heat_j in total.items()}


def rows_of(field, day, recording=None):
    """The day before this night, and the night. `SUPPLY` is the true temperature in the header."""
    night = simulate_night(field, day, recording or Recording())
    by_day = day_before(field, day, night.truth, STEP_S)[0]
    before = night.truth.time_s > by_day.time_s[-1]
    times_s, supply_c = (
        np.r_[getattr(by_day, part), getattr(night.truth, part)[before]] for part in ("time_s", "supply_c")
    )
    return night.table().to_pandas().assign(SUPPLY=np.interp(night.time_s + 30, times_s, supply_c))


def true_account_mwh(field, days, rows):
    """`rows` are those of `rows_of` for these days, at one a minute. The field must have a sensor at each outlet."""
    light = true_light_mwh(field, days)
    totals = Counter()
    sensors_m = [0, *field.layout.sensors_m.values()]
    cells_m = (np.arange(field.layout.cells) + 0.5) * thermal.CELL_M
    spread = np.array([np.interp(cells_m, sensors_m, one) for one in np.eye(len(sensors_m))])
    for day, table in zip(days, rows, strict=True):
        lit = table[: table.DNI.to_numpy().nonzero()[0][-1] + 15]
        tags = [field.tag(loop, at) for loop in range(len(field.names)) for at in range(len(sensors_m) - 1)]
        oil_c = lit[tags].to_numpy().reshape(len(lit), len(field.names), -1)
        supply_c = lit.SUPPLY.to_numpy()
        flow_kg_s = lit.filter(like="_FLOW") @ (1 / field.meter_gain)
        heat_w = flow_kg_s * _rise_j_kg(supply_c, outlet_c(field, day, lit))
        totals["delivered"] += 60 * heat_w.clip(lower=0).sum() / J_A_MWH
        for at in range(10, len(lit), 20):
            along_c = np.column_stack([np.full(len(field.names), supply_c[at]), oil_c[at]]) @ spread
            loss_w = thermal.steady_loss_w(field.cells(day), along_c, lit.AMBIENT.iloc[at], lit.WIND.iloc[at])
            totals["heat_loss"] += 20 * 60 * np.nansum(loss_w) / J_A_MWH
    warm_up = light["on_oil"] - totals["delivered"] - totals["heat_loss"]
    shortfall = light["available"] - light["shed"] - light["outage"] - light["on_oil"]
    return light | dict(totals) | {"warm_up": warm_up, "shortfall": shortfall}


def outlet_c(field, day, table):
    """The loops' outlets, mixed."""
    tags = [field.tag(loop, -1) for loop in range(len(field.names))]
    shares = field.shares(day) * field.optics.shares(field.seed, len(tags))
    return table[tags].to_numpy() @ shares / shares.sum()


def _rise_j_kg(from_c, to_c):
    return np.mean([thermal.heat_capacity_j_kg_k(at_c) for at_c in np.linspace(from_c, to_c, 9)], axis=0) * (
        to_c - from_c
    )


def hourly_log(field, days, rows):
    """Of a field with one subfield, as a plant without loop temperatures would export it."""
    (name,) = field.layout.subfields
    parts = (
        table[["timestamp", "DNI", "AMBIENT", "WIND", f"{name}_FLOW"]].assign(
            **{f"{name}_TIN": table.SUPPLY, f"{name}_TOUT": outlet_c(field, day, table)}
        )
        for day, table in zip(days, rows, strict=True)
    )
    return pd.concat(parts).resample("h", on="timestamp").mean().round(2).reset_index()


def plant_of_log(field):
    (name,) = field.layout.subfields
    return f"""name = "A log"
timezone = "Europe/Madrid"
latitude = 37.23
longitude = -3.07
axis = {field.optics.rows_deg}
fluid = "therminol-vp1"
weather = {{ dni_tag = "DNI", ambient_tag = "AMBIENT", wind_tag = "WIND" }}
loop = {{ aperture_m2 = 3270, receivers_m = 585 }}

[[subfields]]
name = "{name}"
loops = {len(field.names)}
flow_tag = "{name}_FLOW"
inlet_tag = "{name}_TIN"
outlet_tag = "{name}_TOUT"
"""
