"""Writes a simulated plant as the files that it would hand over; and the demo's plant."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from math import inf
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from service.setup.template import Draft, plant_toml
from service.simulator import thermal
from service.simulator.field import HARDSHIPS, Fault, Layout, PlantedSensorFault, SimulatedField, old_faults
from service.simulator.night import Recording, simulate_night, station_suffix
from service.simulator.operation import MARGIN_S, NightKind, dark_period
from service.simulator.optics import Flaw, Optics

# A simulated drone survey: the glass of every tube by day, with the plant in operation.

# Assumptions: a lost vacuum warms the glass by 50 K and more.
GLASS_K_PER_W_M = 0.2
SOUND_GLASS_C = (52.0, 74.0)
FLIGHT_K, CAMERA_K, UNREAD_SHARE = 4.0, 1.5, 0.005
OIL_C = (293.0, 393.0)
AIR_C = 25.0


def _scattered(field: SimulatedField, cells: thermal.Array) -> thermal.Array:
    """The field keeps a span's failed tubes in one fixed place, which the nights cannot tell. A camera can."""
    random = np.random.default_rng([field.seed, 12])
    layout = field.layout
    for span in np.unique(layout.span_of_cell):
        tubes = np.flatnonzero((layout.span_of_cell == span) & (layout.collector_of_cell >= 0))
        for loop in range(cells.shape[1]):
            cells[:, loop, tubes] = cells[:, loop, np.roll(tubes, random.integers(len(tubes) + 1))]
    return cells


def simulate_survey(field: SimulatedField, day: int) -> pa.Table:
    """Wind and camera differ from collector to collector, and a few tubes are not read."""
    cells = _scattered(field, field.cells(day))[:, :, field.layout.collector_of_cell >= 0]
    random = np.random.default_rng([field.seed, day, 11])
    loops, tubes = cells.shape[1:]
    collector = 1 + np.arange(tubes) // field.layout.receivers
    receiver = np.arange(tubes) - np.searchsorted(collector, collector) + 1
    lift_k = np.linspace(*OIL_C, tubes) - AIR_C
    rise_k = (
        GLASS_K_PER_W_M * (cells[thermal.GAS] + cells[thermal.GETTER]) * lift_k + 0.5 * lift_k * cells[thermal.BARE]
    )
    glass_c = np.linspace(*SOUND_GLASS_C, tubes) + rise_k + random.normal(0, CAMERA_K, rise_k.shape)
    glass_c += random.normal(0, FLIGHT_K, (loops, field.layout.collectors))[:, collector - 1]
    return pa.table(
        {
            "date": np.full(loops * tubes, str(field.first_night + timedelta(day))),
            "loop": np.repeat(field.names, tubes),
            "collector": np.tile(collector, loops),
            "receiver": np.tile(receiver, loops),
            "glass_c": pa.array(glass_c.ravel().round(1), mask=random.random(glass_c.size) < UNREAD_SHARE),
        }
    )


# A simulated τα test: a receiver full of cold water in the sun, with passing clouds.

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


# Writes simulated nights as the files that a plant would hand over.

NAME = "Simulated field"
_PRICES = '\n[prices]\ncurrency = "EUR"\nelectricity_per_mwh = 100\nreceiver = 900\nloop_drain = 4000\n'
_PRICES_BY_DAY = "wash = 40\nvalve_trim = 60\ncollector_repair = 1500\n"


@dataclass(frozen=True)
class Planted:
    """A fault as the simulator knows it."""

    loop: str
    span: str
    gas: str
    receivers: int
    since: date | None
    excess_loss_w: float


def planted(field: SimulatedField) -> list[Planted]:
    return [
        Planted(
            field.names[fault.loop],
            field.layout.spans[fault.span],
            fault.gas,
            fault.receivers,
            None if fault.since < 0 else field.first_night + timedelta(fault.since),
            round(field.excess_w(fault)),
        )
        for fault in field.faults
        if fault.repaired == inf
    ]


def flawed_collectors(field: SimulatedField) -> set[tuple[str, int]]:
    return {(field.names[flaw.loop], flaw.collector + 1) for flaw in (field.optics.flaws if field.optics else ())}


def may_write_to(folder: Path) -> bool:
    """True unless a plant file or a night's file is there that an earlier demo did not write."""
    if (folder / "plant.toml").exists():
        return f'"{NAME}"' in (folder / "plant.toml").read_text(errors="replace")
    return not any(folder.glob("*.parquet"))


def write_plant(field: SimulatedField, recording: Recording, folder: Path) -> Path:
    layout = field.layout
    draft = Draft(
        heading="# The plant file of a simulated field.",
        examples=(),
        sensors=list(layout.sensors_m),
        positions_m=layout.sensors_m,
        collectors_m=layout.collectors_m,
        fluid="solar-salt" if layout.salt else "therminol-vp1",
        subfields=dict.fromkeys(layout.subfields, len(field.names) // len(layout.subfields)),
        loops={name: {"tube": "uvac3"} for name, other in zip(field.names, field.other_make, strict=True) if other},
        loops_per_row=field.loops_per_row,
        inlet_tags={name: f"{name}_TIN" for name in layout.subfields if layout.sensors == "outlet"},
        focus_tag="{loop}_SCA{collector}_TRACK" if layout.focus_tags else None,
    )
    draft.axis = field.optics.rows_deg if field.optics else None
    if recording.meters:
        draft.flow_tags = {name: f"{name}_FLOW" for name in layout.subfields if layout.meters == "subfield"}
        draft.field_flow_tag = "FIELD_FLOW" if layout.meters == "field" else None
        draft.loop_flow_tag = "{loop}_FLOW" if layout.meters == "loop" else None
    for name in ("AMBIENT", "WIND", "DNI") if recording.weather else ():
        draft.weather[f"{name.lower()}_tag"] = [name + station_suffix(number) for number in range(layout.stations)]
    path = folder / "plant.toml"
    path.write_text(plant_toml(draft, NAME) + _PRICES + (_PRICES_BY_DAY if field.optics else ""), encoding="utf-8")
    return path


def write_night(
    field: SimulatedField, day: int, recording: Recording, folder: Path, kind: NightKind | None = None
) -> Path:
    path = folder / f"{field.first_night + timedelta(day)}.parquet"
    pq.write_table(simulate_night(field, day, recording, kind).table(), path)
    return path


def write_survey(field: SimulatedField, day: int, path: Path) -> Path:
    csv.write_csv(simulate_survey(field, day), path, csv.WriteOptions(quoting_style="none"))
    return path


# The demo's plant: a worn field, with one fault of each kind that there is to show.

DEMO_NIGHTS: tuple[NightKind, ...] = (
    "waves", "quiet", "preheat", "waves", "cloudy", "waves", "stopped_pumps", "quiet", "preheat_on_ramp", "waves",
    "waves", "preheat",
)  # fmt: skip
USUAL_LOOPS = 40  # about 12 MW. A plant of 50 MW has 152
REPAIR_DAY, REPAIRED_LOOP = 7, "SW02"
REPAIRED_SPAN, REPAIRED_TUBES = 1, 8
OUTAGE_DAY = DEMO_NIGHTS.index("cloudy")  # the whole field stands in stow before this night


def _last_night() -> date:
    """The latest whose record is complete."""
    now = datetime.now(UTC)
    sunset, dark_s = dark_period(now.date())
    return now.date() - timedelta(now < sunset + timedelta(seconds=dark_s + MARGIN_S))


def demo_field(loops: int = USUAL_LOOPS, until: date | None = None) -> SimulatedField:
    first_night = (until or _last_night()) - timedelta(len(DEMO_NIGHTS) - 1)
    field = SimulatedField(2025, loops // 4, first_night, Layout(focus_tags=True))
    field.hardships = set(HARDSHIPS)
    at = field.names.index
    field.faults = [
        *(fault for fault in old_faults(field, "worn") if fault.loop not in map(at, ("SE10", "NE10", REPAIRED_LOOP))),
        Fault(at("SW08"), 2, 12, "hydrogen"),
        Fault(at("NE10"), 2, 14, "getter"),
        Fault(at("NW07"), 1, 9),
        Fault(at(REPAIRED_LOOP), REPAIRED_SPAN, REPAIRED_TUBES, repaired=REPAIR_DAY + 1),
        Fault(at("NW03"), 2, 1, since=6),
        Fault(at("SE06"), 1, 2, "hydrogen", since=8),
        Fault(at("SW05"), 0, 1, "broken", since=10),
    ]
    field.sensor_faults = [
        PlantedSensorFault(at("NW06"), 2, "frozen"),
        PlantedSensorFault(at("NE04"), 1, "spikes"),
        PlantedSensorFault(at("SE03"), 3, "offset", size=2.2),
        PlantedSensorFault(at("SW06"), 2, "jump", since=5, size=-0.6),
    ]
    field.flow_share[[at("NE07"), at("SE10")]] = 0.6, 0.0
    flaws = [Flaw(at("SE02"), 1, "weak", 0.2, since=5), Flaw(at("NW09"), 0, "stowed", since=6)]
    field.optics = Optics(
        flaws=flaws, unwashed={at("SW03"): 0.08}, dumping=True, stowed_days=range(OUTAGE_DAY, OUTAGE_DAY + 1)
    )
    field.nights = dict(enumerate(DEMO_NIGHTS))
    return field
