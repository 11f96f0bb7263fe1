"""The plant file's main keys as a form. Only what was changed is written, so comments and other keys stay."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, get_args

import tomlkit

from heatloss.receiver import TUBES
from messages import Message
from service.errors import UserError
from service.messages.language import _, typed_number
from service.plant.schema import FlowUnit
from service.plant.sun import Axis
from service.setup.changes import FormKey, leaves, parsed, set_key
from tof.fluids import FLUIDS

_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
LONGEST_LOOP_M = 2000
SERVER_FILES = (("instruments",), ("locations", "table"))
_EXAMPLES: dict[str, list[FormKey]] = {
    "site": [("latitude",), ("longitude",)],
    "lengths": [("loop", "sensors_m"), ("loop", "receivers_m"), ("loop", "aperture_m2")],
}


def _small(text: str, label: str) -> float:
    return typed_number(text, label, below=1000)


def _positions(text: str, label: str) -> Any:
    table = tomlkit.inline_table()
    for part in filter(str.strip, text.split(";")):
        if not (found := re.fullmatch(rf"\s*(\S[^=]*?)\s*=\s*({_NUMBER})\s*", part)) or found[1] in table:
            raise UserError(_("{name}: write each sensor once, such as A = 73.1; B = 223.3.", name=label))
        table[found[1]] = typed_number(found[2], label, LONGEST_LOOP_M)
    return table


def _stretches(text: str, label: str) -> list[list[float]]:
    found = [re.fullmatch(rf"\s*({_NUMBER})\s*[-–]\s*({_NUMBER})\s*", part) for part in text.split(";") if part.strip()]
    if not all(found):
        raise UserError(_("{name}: write the start and the end of each, such as 0 - 146.2; 150.2 - 296.4.", name=label))
    return [[typed_number(end, label, LONGEST_LOOP_M) for end in one.groups()] for one in found if one]


@dataclass(frozen=True)
class _FormEntry:
    """`key` leads to its value in the plant file."""

    key: FormKey
    group: str
    label: str
    read: Callable[[str, str], object] | None = None
    choices: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return ".".join(map(str, self.key))

    @property
    def is_long(self) -> bool:
        return self.read in (_positions, _stretches)


def _entries(values: Mapping[str, Any]) -> Iterator[_FormEntry]:
    site = _("Site")
    loop = _("A loop")
    tags = _("Tags and units")
    prices = _("Prices, for payback and advice")
    yield _FormEntry(("name",), site, _("Name of the plant"))
    yield _FormEntry(("timezone",), site, _("Time zone"))
    yield _FormEntry(("latitude",), site, _("Latitude (°, north is positive)"), _small)
    yield _FormEntry(("longitude",), site, _("Longitude (°, east is positive)"), _small)
    yield _FormEntry(("axis",), site, _("Axis of the collectors"), choices=get_args(Axis))
    yield _FormEntry(("fluid",), site, _("Heat transfer fluid"), choices=tuple(FLUIDS))
    yield _FormEntry(("tube",), site, _("Make of tube"), choices=tuple(TUBES))
    of_subfields = isinstance(values.get("loop"), dict) and "receivers_m" in values["loop"] and "pipe" not in values
    if of_subfields:
        yield _FormEntry(("loop", "aperture_m2"), loop, _("Aperture of its mirrors (m²)"), typed_number)
        yield _FormEntry(("loop", "receivers_m"), loop, _("Length of its receivers (m)"), typed_number)
    else:
        yield _FormEntry(("loop", "sensors_m"), loop, _("Sensors, in metres along the flow"), _positions)
        yield _FormEntry(("loop", "collectors_m"), loop, _("Collectors, in metres along the flow"), _stretches)
        yield _FormEntry(("pipe", "inner_diameter_m"), loop, _("Absorber, inner diameter (m)"), _small)
        yield _FormEntry(("pipe", "outer_diameter_m"), loop, _("Absorber, outer diameter (m)"), _small)
        yield _FormEntry(("loop", "tag"), tags, _("Temperature tags"))
        yield _FormEntry(("loop", "focus_tag"), tags, _("Focus tags, such as {tag}", tag="{loop}_SCA{collector}_TRACK"))
    yield _FormEntry(("input", "temperature_unit"), tags, _("Temperature unit"), choices=("C", "K", "F"))
    yield _FormEntry(
        ("input", "flow_unit"), tags, _("Flow unit"), choices=tuple(u for u in get_args(FlowUnit) if u.isascii())
    )
    yield _FormEntry(("flow_tag",), tags, _("Flow meter of the whole field"))
    yield _FormEntry(("weather", "ambient_tag"), tags, _("Air temperature"))
    yield _FormEntry(("weather", "wind_tag"), tags, _("Wind speed"))
    yield _FormEntry(("weather", "dni_tag"), tags, _("Direct irradiance (DNI)"))
    yield _FormEntry(("power_tag",), tags, _("Gross power of the turbine (MW)"))
    subfields = values.get("subfields")
    for at, subfield in enumerate(subfields if isinstance(subfields, list) else []):
        if isinstance(subfield, dict):
            name = subfield.get("name", "")
            group = _("Subfields")
            yield _FormEntry(("subfields", at, "flow_tag"), group, _("{name}: flow meter", name=name))
            if of_subfields:
                yield _FormEntry(("subfields", at, "loops"), group, _("{name}: number of loops", name=name), _small)
                yield _FormEntry(("subfields", at, "inlet_tag"), group, _("{name}: inlet", name=name))
                yield _FormEntry(("subfields", at, "outlet_tag"), group, _("{name}: outlet", name=name))
            else:
                yield _FormEntry(
                    ("subfields", at, "loops_per_row"), group, _("{name}: loops in a row", name=name), _small
                )
    yield _FormEntry(("prices", "currency"), prices, _("Currency"))
    yield _FormEntry(
        ("prices", "electricity_per_mwh"), prices, _("What one more MWh of electricity earns"), typed_number
    )
    yield _FormEntry(("prices", "receiver"), prices, _("One tube, installed"), typed_number)
    yield _FormEntry(("prices", "loop_drain"), prices, _("Draining and refilling a loop"), typed_number)
    if not of_subfields:
        yield _FormEntry(("prices", "wash"), prices, _("Washing a loop"), typed_number)
        yield _FormEntry(("operation", "washed_loops_per_night"), prices, _("Loops washed in a night"), _small)
        yield _FormEntry(("prices", "valve_trim"), prices, _("Trimming a valve"), typed_number)
        yield _FormEntry(("prices", "collector_repair"), prices, _("Repairing a collector"), typed_number)


def _text(entry: _FormEntry, values: Any) -> str | None:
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
    return None if isinstance(values, list | dict) or (entry.choices and not isinstance(values, str)) else str(values)


def filled_in(text: str) -> dict[_FormEntry, str]:
    values = parsed(text).unwrap()
    return {entry: shown for entry in _entries(values) if (shown := _text(entry, values)) is not None}


def with_changes(text: str, before: str, typed: Mapping[str, str]) -> str:
    """`before` is the file from which the form was filled, and `text` that file as the user has left it."""
    document = parsed(text)
    for key in (key for key in SERVER_FILES if leaves(text).get(key) != leaves(before).get(key)):
        raise UserError(
            Message("{key} names a file on the server, and cannot be changed here. Edit it there.", key=".".join(key))
        )
    possible = {entry.key for entry in filled_in(text)}
    for entry, was in filled_in(before).items():
        if (now := typed.get(entry.name, was).strip()) == was:
            continue
        if entry.key not in possible:
            raise UserError(
                Message(
                    "{label} was changed both in the form and in the whole file. Change it in one.", label=entry.label
                )
            )
        set_key(document, entry.key, (entry.read(now, entry.label) if entry.read else now) if now else None)
    _confirm(document, leaves(before), "confirmed" in typed)
    if document.get("prices") == {}:
        del document["prices"]
    return document.as_string()


def _confirm(document: tomlkit.TOMLDocument, before: dict[FormKey, Any], everything: bool) -> None:
    """What the user has replaced is no example any more."""
    if not isinstance(marked := document.unwrap().get("examples"), list):
        return
    now = leaves(document.as_string())
    replaced = [name for name, keys in _EXAMPLES.items() if any(now.get(key) != before.get(key) for key in keys)]
    if (left := [name for name in marked if name not in replaced and not everything]) != marked:
        set_key(document, ("examples",), left or None)
