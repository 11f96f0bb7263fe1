"""Turns a plant file into the objects that the other packages work with."""

import codecs
import dataclasses
import hashlib
import re
import tomllib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from heatloss.account.hours import Subfields
from heatloss.account.ledger import Ledger
from heatloss.diagnoser import Diagnoser
from heatloss.plant_diagnoser import PlantDiagnoser
from heatloss.pricing import Operation, Prices
from heatloss.receiver import Tube
from ingest.errors import IngestError
from ingest.files.sources import read_text
from ingest.settings import InputSettings, Qualities, Wanted, zone_named
from ingest.units import FLOWS, SPEEDS, TEMPERATURES, ExpectedUnit
from messages import Message
from service.errors import UserError
from service.plant.instruments import with_instruments
from service.plant.layout import (
    FormerNames,
    LocationKey,
    former_names,
    locations_of,
    loops_of,
    members_of,
    meters_of,
    tubes_of,
)
from service.plant.problems import at_key, describe, load_toml, parsed_toml
from service.plant.schema import Input, PlantFile, Weather
from tof.field import Field
from tof.fluids import Fluid, fluid_named

# The plant file's [input], as the readers take it.


def input_settings(given: Input, plant_zone: tzinfo) -> InputSettings:
    try:
        zone = zone_named(given.timezone) if given.timezone else plant_zone
    except IngestError as error:
        raise UserError(Message("input.timezone: {error}", error=error)) from error
    _check_encoding(given.encoding)
    _check_format(given.time_format)
    good, bad = (frozenset(word.strip().casefold() for word in words) for words in (given.good_words, given.bad_words))
    if good & bad:
        raise UserError(
            Message("input.good_words and input.bad_words both hold {good!r}. Remove one.", good=min(good & bad))
        )
    return InputSettings(
        zone=zone,
        zone_is_set=given.timezone is not None,
        date_order=given.date_order,
        time_format=given.time_format,
        sample_interval_s=given.sample_interval_s,
        decimal_mark=given.decimal_mark,
        encoding=given.encoding,
        qualities=Qualities(given.quality_scheme, good, bad),
        bad_values=tuple(given.bad_values),
        columns=given.columns,
        keep_rows=given.keep_rows,
        broken_rows=given.broken_rows,
    )


def _check_encoding(name: str | None) -> None:
    try:
        b"\xff\xfe".decode(codecs.lookup(name or "utf-8").name, errors="replace")
    except (LookupError, UnicodeError) as error:
        raise UserError(
            Message('input.encoding: {name!r} is no encoding. Write it like "gbk" or "cp1256".', name=name)
        ) from error


def _check_format(time_format: str | None) -> None:
    if time_format is None:
        return
    probe = datetime.fromisoformat("2026-11-23T22:10:00+00:00")
    try:
        whole = datetime.strptime(probe.strftime(time_format), time_format).replace(tzinfo=probe.tzinfo) == probe
    except (ValueError, re.error):
        whole = False
    if not whole:
        raise UserError(
            Message(
                "input.time_format: {time_format!r} does not give a year, a day, an hour of 24 and a minute. Write it "
                'in the codes of strftime, like "%y/%m/%d %H:%M:%S".',
                time_format=time_format,
            )
        )


# Turns a plant file into the objects that the other packages work with.

ONLY_EXAMPLES = Message(
    "The plant file's site or lengths are still examples, so there are no verdicts and no alerts. Replace them from "
    "your drawings, and remove the key examples; or confirm them in the set-up."
)
METHOD = 5  # raise it when nights must be worked out again after an upgrade


@dataclass(frozen=True)
class Plant:
    """A loaded plant file. Only `name` and `field` are public."""

    name: str
    field: Field
    tubes: dict[str, Tube]  # by make; the plant's usual one has no name
    operation: Operation
    zone: tzinfo
    input: InputSettings
    file: PlantFile
    former: FormerNames
    locations: dict[LocationKey, str] = dataclasses.field(default_factory=dict)
    path: str = dataclasses.field(default="", compare=False)
    text: str = dataclasses.field(default="", compare=False)  # of the plant file,
    tables: dict[str, bytes] = dataclasses.field(default_factory=dict, compare=False)  # and of the files that it names

    @property
    def tube(self) -> Tube:
        return self.tubes[""]

    def collector_locations(self, loop: str, collectors: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.locations[loop, one] for one in sorted(set(collectors)) if (loop, one) in self.locations)

    def wanted(self, may_be_fewer: bool = False) -> Wanted:
        loop_tags = frozenset(self.temperature_tags + self.focus_tags)
        return Wanted(self.tags, self.input, self.former.tags, may_be_fewer, loop_tags, self.zone, self.path)

    def diagnoser(self) -> PlantDiagnoser:
        loops = Diagnoser(self.field, self.tube, self.operation, makes=self.tubes) if self.field.loops else None
        meter_sigma = self.field.flow_meter_u95_percent / 200
        return PlantDiagnoser(
            loops, Ledger(self.subfields, self.tube, meter_sigma) if self.subfields else None, self.operation
        )

    @cached_property
    def members(self) -> dict[str, list[str]]:
        return members_of(self.file)

    @cached_property
    def subfields(self) -> Subfields | None:
        """For the heat account. None without a site, a meter or the DNI."""
        if self.file.latitude is None or not self.field.meters or not self.file.weather.dni_tag:
            return None

        def receivers_m(name: str) -> float:
            loop = self.field.by_name.get(name)
            of_sensors = loop and (sum(end - start for start, end in loop.collectors_m) or loop.sensors[-1].position_m)
            return self.file.loop.receivers_m or of_sensors or 0.0

        metres = np.array([sum(map(receivers_m, names)) for names in self.members.values()])
        loops = np.array([len(names) for names in self.members.values()])
        aperture_m = self.file.loop.aperture_m2 and self.file.loop.aperture_m2 * loops.sum() / metres.sum()
        return Subfields(tuple(self.members), metres, loops, self.field.fluid, aperture_m)

    @cached_property
    def temperature_tags(self) -> list[str]:
        own = [sensor.tag for loop in self.field.loops for sensor in loop.sensors if not sensor.in_header]
        ends = (tag for subfield in self.file.subfields for tag in (subfield.inlet_tag, subfield.outlet_tag))
        return own + list(dict.fromkeys(filter(None, ends)))

    @cached_property
    def focus_tags(self) -> list[str]:
        own = dict.fromkeys(tag for loop in self.field.loops for tag in loop.focus_tags)
        return [*own, *filter(None, [self.file.focus.stow_tag])]

    @cached_property
    def tags(self) -> list[str]:
        return self.temperature_tags + self.other_tags + self.focus_tags

    @cached_property
    def other_tags(self) -> list[str]:
        weather = [tag for key in Weather.model_fields for tag in self.file.weather.tags(key)]
        return weather + [meter.tag for meter in self.field.meters] + list(filter(None, [self.file.power_tag]))

    @cached_property
    def measuring_digest(self) -> str:
        """Changes when a night must be measured again."""
        of_subfields = {"map_place"} if self.field.from_header.any() else {"map_place", "loops_per_row"}
        return self._digest(
            {"examples", "name", "tube", "tubes", "operation", "prices", "service", "survey", "locations"}, of_subfields
        )

    @cached_property
    def diagnosing_digest(self) -> str:
        digest = self._digest({"name", "prices", "service", "survey", "locations"}, {"map_place"})
        return f"{digest} {self.operation.inlet_c} {self.operation.outlet_c}"

    def _digest(self, without: set[str], without_of_subfields: set[str]) -> str:
        exclude: dict[str, Any] = dict.fromkeys(without, True) | {"subfields": {"__all__": without_of_subfields}}
        settings = self.file.model_dump_json(exclude=exclude, exclude_defaults=True)
        return hashlib.sha256(f"{METHOD}{settings}".encode()).hexdigest()[:16]


def load_plant(path: str | Path) -> Plant:
    """Read and check a plant file. Raises ValueError with the key and the remedy."""
    if not Path(path).is_file():
        raise UserError(
            Message(
                "{path}: there is no such plant file. Check the path, or write one with `troughwatch init`.", path=path
            )
        )
    values = load_toml(Path(path))
    try:
        plant = _checked(values, Path(path).parent, read_text(Path(path)))
        return replace(plant, path=str(Path(path).absolute()))
    except UserError as error:
        raise UserError(Message("{path}: {error}", path=path, error=error)) from error


def plant_from(text: str, folder: Path) -> Plant:
    """Of a plant file that is not written yet, and is meant for this folder."""
    try:
        return _checked(parsed_toml(text), folder, text)
    except tomllib.TOMLDecodeError as error:
        raise UserError(
            Message("The plant file is not well-formed: {error}. Correct that line.", error=error)
        ) from error


def _checked(values: dict[str, Any], folder: Path, text: str) -> Plant:
    try:
        plant = _build(PlantFile.model_validate(with_instruments(values, folder)))
    except ValidationError as error:
        raise UserError(describe(error, PlantFile)) from error
    locations = locations_of(plant.file.locations, plant.field.loops, folder)
    named = filter(None, [values.get("instruments"), plant.file.locations.table])
    return replace(
        plant,
        locations=locations,
        text=text,
        tables={name: (folder / name).read_bytes() for name in named if (folder / name).is_file()},
    )


def _build(file: PlantFile) -> Plant:
    if (file.latitude is None) != (file.longitude is None) or (file.latitude is not None and not file.timezone):
        raise UserError(Message("timezone, latitude and longitude belong together. Add the missing one."))
    with at_key("timezone"):
        zone = zone_named(file.timezone) if file.timezone else UTC
    with at_key("fluid"):
        if isinstance(table := file.fluid, str):
            fluid = fluid_named(table)
        else:
            fluid = Fluid(
                table.name, tuple(table.temperature_c), tuple(table.density_kg_m3), tuple(table.heat_capacity_j_kg_k)
            )
    loops = loops_of(file)
    prices = Prices(**file.prices.model_dump()) if file.prices else None
    given = file.input
    plant = Plant(
        file.name,
        Field(loops, fluid, given.flow_meter_u95_percent, meters_of(file)),
        tubes_of(file),
        replace(Operation.usual_for(fluid), **file.operation.model_dump(exclude_none=True), prices=prices),
        zone,
        input_settings(given, zone),
        file,
        former_names(file, loops),
    )
    _refuse_twice([subfield.name for subfield in file.subfields], "subfields: the name {} is used twice. Rename one.")
    _refuse_twice([loop.name for loop in loops], "subfields: the loop {} is named twice. Rename one.")
    _refuse_twice(
        plant.tags,
        "the tag {} is used twice. Put {{loop}} and {{sensor}} into loop.tag, and give each quantity its own.",
    )
    for offset in given.time_offsets:
        if not any(map(offset.covers, plant.tags)):
            raise UserError(
                Message(
                    "input.time_offsets: no tag is like {tags!r}. Tags are like {other_tags}.",
                    tags=offset.tags,
                    other_tags=plant.tags[0],
                )
            )
    if plant.focus_tags and file.latitude is None:
        raise UserError(
            Message("focus_tag needs timezone, latitude and longitude, to tell the days from the nights. Add them.")
        )
    if file.focus.stow_tag and not any(loop.collectors_m for loop in loops):
        raise UserError(
            Message("focus.stow_tag needs loop.collectors_m, which says where each collector lies. Add that key.")
        )
    worded = plant.focus_tags if file.focus.kind == "state" else filter(None, [file.focus.stow_tag])
    return replace(plant, input=replace(plant.input, state_tags=frozenset(worded), units=_units(plant)))


def _units(plant: Plant) -> dict[str, ExpectedUnit]:
    given = plant.file.input
    weather = plant.file.weather
    air = ExpectedUnit("ambient_unit", given.ambient_unit or given.temperature_unit, TEMPERATURES)
    groups = (
        (ExpectedUnit("temperature_unit", given.temperature_unit, TEMPERATURES), plant.temperature_tags),
        (air, weather.tags("ambient_tag")),
        (ExpectedUnit("flow_unit", given.flow_unit, FLOWS), [meter.tag for meter in plant.field.meters]),
        (ExpectedUnit("wind_unit", given.wind_unit, SPEEDS), weather.tags("wind_tag")),
    )
    units = {tag: unit for unit, tags in groups for tag in tags}
    return units | {old: units[tag] for old, tag in plant.former.tags.items() if tag in units}


def _refuse_twice(names: list[str], message: str) -> None:
    counts = Counter(name.casefold() for name in names)
    if twice := next((name for name in names if counts[name.casefold()] > 1), None):
        raise UserError(message.format(twice))
