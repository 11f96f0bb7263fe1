"""τα from a logged transient."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from heatloss.lab.tau_alpha import TauAlphaResult, TauAlphaSetup, Transient, evaluate_tau_alpha, glass_mean_c
from heatloss.wording import with_interval
from messages import Message
from service.charts import Chart, Line
from service.lab.common import LabColumns, LabRequest, LabTable, TextTable, View, budget_table
from service.simulator.example import simulate_outdoor_test

PREFIXES = {"test": "", "second": "second_", "reference": "reference_"}
SENSOR = r"(.*_c|(_?temp(erature)?)?_?\d*)"  # in °C, or with no unit


@dataclass(frozen=True)
class _Log:
    """`sensors` holds the water's and the glass's by their column."""

    time_s: list[float]
    sun_w_m2: list[float]
    air_c: list[float]
    receivers: dict[str, Transient]
    sensors: dict[str, list[float]]
    unused: tuple[str, ...]


def _log_in(table: LabTable) -> _Log:
    in_minutes = "time_min" in table and "time_s" not in table
    time_s = [60 * value for value in table.column("time_min")] if in_minutes else table.column("time_s")
    sun_w_m2 = table.column("irradiance_w_m2", "dni_w_m2")
    air_c = table.column("air_c", "ambient_c")
    receivers = {}
    sensors = dict[str, list[float]]()
    for name, prefix in PREFIXES.items():
        if (water := table.matching(f"{prefix}water{SENSOR}")) or not prefix:
            water = water or {"water_c": table.column("water_c")}
            glass = table.matching(f"{prefix}glass{SENSOR}") or {"glass_c": table.column(f"{prefix}glass_c")}
            receivers[name] = Transient(name, list(water.values()), list(glass.values()))
            sensors |= water | glass
    return _Log(time_s, sun_w_m2, air_c, receivers, sensors, table.unused())


def _charts(log: _Log, result: TauAlphaResult) -> list[Chart]:
    shown = slice(None, None, len(log.time_s) // 2000 + 1)
    minutes = (np.array(log.time_s) - log.time_s[0]) / 60

    def over_time(title: str, y_title: str, courses: Mapping[str, ArrayLike]) -> Chart:
        lines = [
            Line(name, minutes[shown].tolist(), np.array(values)[shown].round(3).tolist())
            for name, values in courses.items()
        ]
        return Chart(title, Message("Minutes"), y_title, lines, [(result.receivers[0].crossing_min, "crossing")])

    means = dict[str, ArrayLike]()
    for name, one in log.receivers.items():
        means |= {f"{name}: water": np.array(one.water_c).mean(axis=0), f"{name}: glass": glass_mean_c(one, log.air_c)}
    spreads = [
        Line(one.name, [part.middle for part in one.budget.spread], [100 * part.share for part in one.budget.spread])
        for one in result.receivers
    ]
    return [
        over_time(Message("The transient"), Message("Temperature (°C)"), means),
        over_time(Message("The sun"), Message("Irradiance (W/m²)"), {Message("Sun"): log.sun_w_m2}),
        over_time(Message("Single sensors"), Message("Temperature (°C)"), log.sensors | {"air": log.air_c}),
        Chart(Message("Monte Carlo spread"), "τα", Message("Share of the draws (%)"), spreads),
    ]


class TauAlphaRequest(LabRequest):
    title = "τα"
    about = Message(
        "Optical efficiency from a water-filled receiver that warms in the sun (Kutscher, Burkholder and Netter, 2011)."
    )
    settings: ClassVar = {
        "heat_capacities_j_k": Message("Heat capacity of each part (J/K)"),
        "area_m2": Message("Absorber's area (m²)"),
        "incidence_deg": Message("Angle of incidence (°)"),
        "smoothing_s": Message("Smoothing (s)"),
        "windows_min": Message("Windows (minutes)"),
        "heat_capacity_u95_percent": Message("Uncertainty of the heat capacity (%)"),
        "rise_u95_k": Message("Uncertainty of the rise (K)"),
        "time_u95_s": Message("Uncertainty of the time (s)"),
        "irradiance_u95_percent": Message("Uncertainty of the irradiance (%)"),
        "area_u95_percent": Message("Uncertainty of the area (%)"),
        "glass_u95_k": Message("Uncertainty of the glass temperature (K)"),
        "reference_tau_alpha": Message("Reference tube's τα"),
        "reference_u95": Message("Uncertainty of that τα"),
        "annulus_w_k": Message("From water to glass, if known (W/K)"),
    }

    table: LabColumns = Field(
        title=Message(
            "The log: time_s, irradiance_w_m2, air_c, glass…_c and water…_c; second_… and reference_… likewise"
        )
    )
    setup: TauAlphaSetup = Field(default_factory=TauAlphaSetup, title=Message("The set-up"))

    @classmethod
    def example(cls) -> dict[str, Any]:
        """Simulated, with a true τα of 0.95."""
        return {"table": simulate_outdoor_test(0.95, seed=1, sample_s=60)}

    def run(self) -> TauAlphaResult:
        log = _log_in(LabTable(self.table, "log"))
        tested = [r for r in log.receivers.values() if r.name != "reference"]
        reference = log.receivers.get("reference")
        result = evaluate_tau_alpha(log.time_s, log.sun_w_m2, log.air_c, tested, reference, self.setup)
        return replace(result, warnings=result.warnings + log.unused)

    def view(self, result: TauAlphaResult) -> View:
        rows = [
            (
                r.name,
                with_interval(r.tau_alpha, r.tau_alpha_u95),
                with_interval(r.by_reference, r.by_reference_u95),
                Message("{crossing_min:.0f}", crossing_min=r.crossing_min),
                Message("{crossing_c:.1f}", crossing_c=r.crossing_c),
            )
            for r in result.receivers
        ]
        tables = [
            TextTable(
                "τα",
                (
                    Message("Receiver"),
                    ">τα",
                    Message(">By the reference"),
                    Message(">Crossing (min)"),
                    Message(">At (°C)"),
                ),
                rows,
            )
        ]
        for one in result.receivers:
            windows = [
                (
                    Message("{minutes:g}", minutes=w.minutes),
                    Message("{rise_k:.2f}", rise_k=w.rise_k),
                    Message("{irradiance_w_m2:.0f}", irradiance_w_m2=w.irradiance_w_m2),
                    Message("{tau_alpha_published:.4f}", tau_alpha_published=w.tau_alpha_published),
                    Message("{tau_alpha:.4f}", tau_alpha=w.tau_alpha),
                )
                for w in one.windows
            ]
            tables.append(
                TextTable(
                    Message("Windows: {name}", name=one.name),
                    (
                        Message(">Minutes"),
                        Message(">Rise (K)"),
                        Message(">Sun (W/m²)"),
                        Message(">As published"),
                        Message(">Corrected"),
                    ),
                    windows,
                )
            )
            tables.append(budget_table(Message("Uncertainty: {name}", name=one.name), one.budget))
        capacities = [*result.heat_capacities_j_k.items(), ("total", result.heat_capacity_j_k)]
        tables.append(
            TextTable(
                Message("Heat capacity"),
                (Message("Part"), ">J/K"),
                [(name, Message("{value:,.1f}", value=value)) for name, value in capacities],
            )
        )
        return View(tables, _charts(_log_in(LabTable(self.table)), result), result.warnings)
