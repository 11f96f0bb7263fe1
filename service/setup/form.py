"""The plant file's main keys as a form. Only what was changed is written, so comments and other keys stay."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, get_args

import tomlkit
from tomlkit.exceptions import TOMLKitError

from heatloss.receiver.tubes import TUBES
from service.errors import UserError
from service.language.messages import _
from service.plant.schema import FlowUnit
from tof.media.fluids import FLUIDS

_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"


def _number(text: str) -> float:
    if not re.fullmatch(_NUMBER, text):
        raise ValueError("a number, such as 37.23")
    return int(text) if text.lstrip("+-").isdecimal() else float(text.replace(",", "."))


def _positions(text: str) -> Any:
    table = tomlkit.inline_table()
    for part in filter(str.strip, text.split(";")):
        if not (found := re.fullmatch(rf"\s*(\S[^=]*?)\s*=\s*({_NUMBER})\s*", part)) or found[1] in table:
            raise ValueError("each sensor once, such as A = 73.1; B = 223.3")
        table[found[1]] = _number(found[2])
    return table


def _stretches(text: str) -> list[list[float]]:
    found = [re.fullmatch(rf"\s*({_NUMBER})\s*[-–]\s*({_NUMBER})\s*", part) for part in text.split(";") if part.strip()]
    if not all(found):
        raise ValueError("the start and the end of each collector, such as 0 - 146.2; 150.2 - 296.4")
    return [[_number(one[1]), _number(one[2])] for one in found if one]


@dataclass(frozen=True)
class Entry:
    """`key` leads to its value in the plant file."""

    key: tuple[str | int, ...]
    group: str
    label: str
    read: Callable[[str], object] = str
    choices: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return ".".join(map(str, self.key))

    @property
    def is_long(self) -> bool:
        return self.read in (_positions, _stretches)


def _entries(values: Mapping[str, Any]) -> Iterator[Entry]:
    site, loop, tags, prices = _("Site"), _("A loop"), _("Tags and units"), _("Prices, for payback and advice")
    yield Entry(("name",), site, _("Name of the plant"))
    yield Entry(("timezone",), site, _("Time zone"))
    yield Entry(("latitude",), site, _("Latitude (°, north is positive)"), _number)
    yield Entry(("longitude",), site, _("Longitude (°, east is positive)"), _number)
    yield Entry(("fluid",), site, _("Heat transfer fluid"), choices=tuple(FLUIDS))
    yield Entry(("tube",), site, _("Make of tube"), choices=tuple(TUBES))
    yield Entry(("loop", "sensors_m"), loop, _("Sensors, in metres along the flow"), _positions)
    yield Entry(("loop", "collectors_m"), loop, _("Collectors, in metres along the flow"), _stretches)
    yield Entry(("pipe", "inner_diameter_m"), loop, _("Absorber, inner diameter (m)"), _number)
    yield Entry(("pipe", "outer_diameter_m"), loop, _("Absorber, outer diameter (m)"), _number)
    yield Entry(("loop", "tag"), tags, _("Temperature tags"))
    yield Entry(("input", "temperature_unit"), tags, _("Temperature unit"), choices=("C", "K", "F"))
    yield Entry(
        ("input", "flow_unit"), tags, _("Flow unit"), choices=tuple(u for u in get_args(FlowUnit) if u.isascii())
    )
    yield Entry(("flow_tag",), tags, _("Flow meter of the whole field"))
    yield Entry(("weather", "ambient_tag"), tags, _("Air temperature"))
    yield Entry(("weather", "wind_tag"), tags, _("Wind speed"))
    yield Entry(("weather", "dni_tag"), tags, _("Direct irradiance (DNI)"))
    subfields = values.get("subfields")
    for at, subfield in enumerate(subfields if isinstance(subfields, list) else []):
        if isinstance(subfield, dict):
            name, group = subfield.get("name", ""), _("Subfields")
            yield Entry(("subfields", at, "flow_tag"), group, _("{name}: flow meter", name=name))
            yield Entry(("subfields", at, "loops_per_row"), group, _("{name}: loops in a row", name=name), _number)
    yield Entry(("prices", "currency"), prices, _("Currency"))
    yield Entry(("prices", "electricity_per_mwh"), prices, _("Electricity, for one MWh"), _number)
    yield Entry(("prices", "receiver"), prices, _("One tube, installed"), _number)
    yield Entry(("prices", "loop_drain"), prices, _("Draining and refilling a loop"), _number)


def _text(entry: Entry, values: Any) -> str | None:
    """None for a value that the form cannot hold, such as a list of stations. The whole file still can."""
    for key in entry.key:
        if not isinstance(values, list if isinstance(key, int) else dict):
            return None
        if (values := values[int(key)] if isinstance(values, list) else values.get(key)) is None:
            return ""
    if entry.read is _positions and isinstance(values, dict):
        return "; ".join(f"{name} = {position_m}" for name, position_m in values.items())
    if entry.read is _stretches and isinstance(values, list) and all(isinstance(ends, list) for ends in values):
        return "; ".join(" - ".join(map(str, ends)) for ends in values)
    return None if isinstance(values, list | dict) else str(values)


def _parsed(text: str) -> tomlkit.TOMLDocument:
    try:
        return tomlkit.parse(text)
    except TOMLKitError as error:
        raise UserError(f"The plant file is not well-formed: {error}. Correct it under the form.") from error


def filled_in(text: str) -> dict[Entry, str]:
    values = _parsed(text).unwrap()
    return {entry: shown for entry in _entries(values) if (shown := _text(entry, values)) is not None}


def with_changes(text: str, before: str, typed: Mapping[str, str]) -> str:
    """`before` is the file from which the form was filled, and `text` that file as the user has left it."""
    document = _parsed(text)
    if document.get("instruments") != _parsed(before).get("instruments"):
        raise UserError(
            "instruments names a file on the server, and cannot be changed here. Edit the plant file there."
        )
    possible = {entry.key for entry in filled_in(text)}
    for entry, was in filled_in(before).items():
        if (now := typed.get(entry.name, was).strip()) == was:
            continue
        if entry.key not in possible:
            raise UserError(f"{entry.label} was changed both in the form and in the whole file. Change it in one.")
        table: Any = document
        for key in entry.key[:-1]:
            table = table[key] if isinstance(key, int) else table.setdefault(key, tomlkit.table())
        if not now:
            table.pop(entry.key[-1], None)
            continue
        try:
            table[entry.key[-1]] = entry.read(now)
        except ValueError as error:
            raise UserError(f"{entry.label}: {now[:60]!r} cannot be read. Write {error}.") from error
    if document.get("prices") == {}:
        del document["prices"]
    return document.as_string()
