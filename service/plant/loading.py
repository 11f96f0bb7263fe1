"""Turns a plant file into the objects that the other packages work with."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from heatloss.diagnosis.findings.economics import Operation, Prices
from heatloss.receiver.tubes import Tube, tube_named
from ingest.errors import IngestError
from ingest.settings import InputSettings, zone_named
from service.errors import UserError
from service.plant.former import FormerNames, former_names
from service.plant.input import input_settings
from service.plant.instruments import with_instruments
from service.plant.naming import tag_pattern
from service.plant.problems import describe, load_toml
from service.plant.schema import OneLoop, PlantFile, Subfield
from tof.errors import InputError
from tof.media.field import Field, Loop, Pipe, Sensor
from tof.media.fluids import Fluid, fluid_named

METHOD = 2  # raise it when nights must be worked out again after an upgrade


@dataclass(frozen=True)
class Plant:
    """A loaded plant file. Only `name` and `field` are public."""

    name: str
    field: Field
    tube: Tube
    operation: Operation
    zone: tzinfo
    input: InputSettings
    file: PlantFile
    former: FormerNames

    @cached_property
    def temperature_tags(self) -> list[str]:
        return [sensor.tag for loop in self.field.loops for sensor in loop.sensors]

    @cached_property
    def tags(self) -> list[str]:
        return self.temperature_tags + self.other_tags

    @cached_property
    def other_tags(self) -> list[str]:
        others = [*self.file.weather.model_dump().values(), *(subfield.flow_tag for subfield in self.file.subfields)]
        return [tag for tag in others if tag]

    @cached_property
    def measuring_digest(self) -> str:
        """Changes when a night must be measured again."""
        return self._digest(
            {"name", "tube", "operation", "prices", "service", "survey"}, {"loops_per_row", "map_place"}
        )

    @cached_property
    def diagnosing_digest(self) -> str:
        return self._digest({"name", "service", "survey"}, {"map_place"})

    def _digest(self, without: set[str], without_of_subfields: set[str]) -> str:
        exclude: dict[str, Any] = dict.fromkeys(without, True) | {"subfields": {"__all__": without_of_subfields}}
        settings = self.file.model_dump_json(exclude=exclude, exclude_defaults=True)
        return hashlib.sha256(f"{METHOD}{settings}".encode()).hexdigest()[:16]


def load_plant(path: str | Path) -> Plant:
    """Read and check a plant file. Raises ValueError with the key and the remedy."""
    if not Path(path).is_file():
        raise UserError(f"{path}: there is no such plant file. Check the path, or write one with `troughwatch init`.")
    values = load_toml(Path(path))
    try:
        return _build(PlantFile.model_validate(with_instruments(values, Path(path).parent)))
    except ValidationError as error:
        raise UserError(f"{path}: {describe(error, PlantFile)}") from error
    except UserError as error:
        raise UserError(f"{path}: {error}") from error


@contextmanager
def _at(key: str) -> Iterator[None]:
    try:
        yield
    except (InputError, IngestError) as error:
        raise UserError(f"{key}: {error}") from error


def _build(file: PlantFile) -> Plant:
    if (file.latitude is None) != (file.longitude is None) or (file.latitude is not None and not file.timezone):
        raise UserError("timezone, latitude and longitude belong together. Add the missing one.")
    with _at("timezone"):
        zone = zone_named(file.timezone) if file.timezone else UTC
    with _at("fluid"):
        if isinstance(table := file.fluid, str):
            fluid = fluid_named(table)
        else:
            fluid = Fluid(
                table.name, tuple(table.temperature_c), tuple(table.density_kg_m3), tuple(table.heat_capacity_j_kg_k)
            )
    with _at("tube"):
        tube = tube_named(file.tube) if isinstance(file.tube, str) else file.tube.build()
        tube = replace(tube, length_m=file.loop.receiver_length_m)

    loops = tuple(
        replace(_loop(file, subfield.name, name), header_place=_header_place(subfield, number))
        for subfield in file.subfields
        for number, name in enumerate(_loop_names(subfield))
    )
    if unknown := file.loops.keys() - {loop.name for loop in loops}:
        raise UserError(f"loops.{min(unknown)}: no subfield has this loop. Loops are named like {loops[0].name}.")
    prices = Prices(**file.prices.model_dump()) if file.prices else None
    given = file.input
    plant = Plant(
        file.name,
        Field(loops, fluid, given.flow_meter_u95_percent),
        tube,
        Operation(**file.operation.model_dump(), prices=prices),
        zone,
        input_settings(given, zone),
        file,
        former_names(file, loops),
    )
    _refuse_twice([subfield.name for subfield in file.subfields], "subfields: the name {} is used twice. Rename one.")
    _refuse_twice([loop.name for loop in loops], "subfields: the loop {} is named twice. Rename one.")
    _refuse_twice(
        plant.tags, "the tag {} is used twice. Put {{loop}} and {{sensor}} into loop.tag, and give each meter its own."
    )
    return plant


def _refuse_twice(names: list[str], message: str) -> None:
    counts = Counter(name.casefold() for name in names)
    if twice := next((name for name in names if counts[name.casefold()] > 1), None):
        raise UserError(message.format(twice))


def _loop_names(subfield: Subfield) -> list[str]:
    if isinstance(subfield.loops, int):
        return [f"{subfield.name}{number:02}" for number in range(1, subfield.loops + 1)]
    return subfield.loops


def _header_place(subfield: Subfield, number: int) -> tuple[int, int] | None:
    """Two rows face each other across a header."""
    if not subfield.loops_per_row:
        return None
    row, place = divmod(number, subfield.loops_per_row)
    return row // 2, place


def _loop(file: PlantFile, subfield: str, name: str) -> Loop:
    own = file.loops.get(name, OneLoop())
    positions_m = own.sensors_m or file.loop.sensors_m
    if stray := own.tags.keys() - positions_m.keys():
        raise UserError(
            f"loops.{name}.tags: there is no sensor {min(stray)}. The sensors are {', '.join(positions_m)}."
        )
    pattern = tag_pattern(file, subfield, name)
    sensors = tuple(
        Sensor(sensor, own.tags.get(sensor, pattern.replace("{sensor}", sensor)), position_m)
        for sensor, position_m in sorted(positions_m.items(), key=lambda item: item[1])
    )
    collectors_m = file.loop.collectors_m if own.collectors_m is None else own.collectors_m
    ends_m = [end for collector in collectors_m for end in collector]
    if any(later < earlier for earlier, later in pairwise(ends_m)) or any(start == end for start, end in collectors_m):
        key = "loop" if own.collectors_m is None else f"loops.{name}"
        raise UserError(f"{key}.collectors_m: list each as [start, end] along the flow, with no overlap.")
    with _at(f"loops.{name}.pipe" if own.pipe else "pipe"):
        pipe = Pipe(**(own.pipe or file.pipe).model_dump())
    with _at(f"loops.{name}.sensors_m" if own.sensors_m else "loop.sensors_m"):
        return Loop(
            name,
            subfield,
            pipe,
            sensors,
            tuple((start, end) for start, end in collectors_m),
            file.loop.receiver_length_m,
        )
