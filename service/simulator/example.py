"""Writes simulated nights as the files that a plant would hand over."""

from dataclasses import dataclass
from datetime import date, timedelta
from math import inf
from pathlib import Path

import pyarrow.parquet as pq
from pyarrow import csv

from service.plant.template import Draft, plant_toml
from service.simulator.field import SimulatedField
from service.simulator.historian import Recording
from service.simulator.night import simulate_night, station_suffix
from service.simulator.operation import Kind
from service.simulator.survey import simulate_survey

NAME = "Simulated field"
_PRICES = '\n[prices]\ncurrency = "EUR"\nelectricity_per_mwh = 100\nreceiver = 900\nloop_drain = 4000\n'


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
    if recording.meters:
        draft.flow_tags = {name: f"{name}_FLOW" for name in layout.subfields if layout.meters == "subfield"}
        draft.field_flow_tag = "FIELD_FLOW" if layout.meters == "field" else None
        draft.loop_flow_tag = "{loop}_FLOW" if layout.meters == "loop" else None
    for name in ("AMBIENT", "WIND", "DNI") if recording.weather else ():
        draft.weather[f"{name.lower()}_tag"] = [name + station_suffix(number) for number in range(layout.stations)]
    path = folder / "plant.toml"
    path.write_text(plant_toml(draft, NAME) + _PRICES, encoding="utf-8")
    return path


def write_night(field: SimulatedField, day: int, recording: Recording, folder: Path, kind: Kind | None = None) -> Path:
    path = folder / f"{field.first_night + timedelta(day)}.parquet"
    pq.write_table(simulate_night(field, day, recording, kind).table(), path)
    return path


def write_survey(field: SimulatedField, day: int, path: Path) -> Path:
    csv.write_csv(simulate_survey(field, day), path, csv.WriteOptions(quoting_style="none"))
    return path
