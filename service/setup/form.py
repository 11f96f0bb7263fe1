"""The plant file's main keys as a form. Only what was changed is written, so comments and other keys stay."""

import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, get_args

import tomlkit
from tomlkit.exceptions import TOMLKitError

from heatloss.receiver.tubes import TUBES
from messages import Message
from service.errors import UserError
from service.language.messages import _
from service.language.typed import typed_number
from service.plant.problems import parsed_toml
from service.plant.schema import FlowUnit
from service.sun_position import Axis
from tof.media.fluids import FLUIDS

_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
LONGEST_LOOP_M = 2000
SERVER_FILES = (("instruments",), ("locations", "table"))
Key = tuple[str | int, ...]
_EXAMPLES: dict[str, list[Key]] = {"site": [("latitude",), ("longitude",)], "lengths": [("loop", "sensors_m")]}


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
class Entry:
    """`key` leads to its value in the plant file."""

    key: Key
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


def _entries(values: Mapping[str, Any]) -> Iterator[Entry]:
    site, loop, tags, prices = _("Site"), _("A loop"), _("Tags and units"), _("Prices, for payback and advice")
    yield Entry(("name",), site, _("Name of the plant"))
    yield Entry(("timezone",), site, _("Time zone"))
    yield Entry(("latitude",), site, _("Latitude (°, north is positive)"), _small)
    yield Entry(("longitude",), site, _("Longitude (°, east is positive)"), _small)
    yield Entry(("axis",), site, _("Axis of the collectors"), choices=get_args(Axis))
    yield Entry(("fluid",), site, _("Heat transfer fluid"), choices=tuple(FLUIDS))
    yield Entry(("tube",), site, _("Make of tube"), choices=tuple(TUBES))
    yield Entry(("loop", "sensors_m"), loop, _("Sensors, in metres along the flow"), _positions)
    yield Entry(("loop", "collectors_m"), loop, _("Collectors, in metres along the flow"), _stretches)
    yield Entry(("pipe", "inner_diameter_m"), loop, _("Absorber, inner diameter (m)"), _small)
    yield Entry(("pipe", "outer_diameter_m"), loop, _("Absorber, outer diameter (m)"), _small)
    yield Entry(("loop", "tag"), tags, _("Temperature tags"))
    yield Entry(("loop", "focus_tag"), tags, _("Focus tags, such as {tag}", tag="{loop}_SCA{collector}_TRACK"))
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
            yield Entry(("subfields", at, "loops_per_row"), group, _("{name}: loops in a row", name=name), _small)
    yield Entry(("prices", "currency"), prices, _("Currency"))
    yield Entry(("prices", "electricity_per_mwh"), prices, _("What one more MWh of electricity earns"), typed_number)
    yield Entry(("prices", "receiver"), prices, _("One tube, installed"), typed_number)
    yield Entry(("prices", "loop_drain"), prices, _("Draining and refilling a loop"), typed_number)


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
        parsed_toml(text)
        return tomlkit.parse(text)
    except (TOMLKitError, tomllib.TOMLDecodeError) as error:
        raise UserError(
            Message("The plant file is not well-formed: {error}. Correct it under the form.", error=error)
        ) from error


def filled_in(text: str) -> dict[Entry, str]:
    values = _parsed(text).unwrap()
    return {entry: shown for entry in _entries(values) if (shown := _text(entry, values)) is not None}


def with_changes(text: str, before: str, typed: Mapping[str, str]) -> str:
    """`before` is the file from which the form was filled, and `text` that file as the user has left it."""
    document = _parsed(text)
    for key in (key for key in SERVER_FILES if _leaves(text).get(key) != _leaves(before).get(key)):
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
        _set(document, entry.key, (entry.read(now, entry.label) if entry.read else now) if now else None)
    _confirm(document, _leaves(before), "confirmed" in typed)
    if document.get("prices") == {}:
        del document["prices"]
    return document.as_string()


def _confirm(document: tomlkit.TOMLDocument, before: dict[Key, Any], everything: bool) -> None:
    """What the user has replaced is no example any more."""
    if not isinstance(marked := document.unwrap().get("examples"), list):
        return
    now = _leaves(document.as_string())
    replaced = [name for name, keys in _EXAMPLES.items() if any(now.get(key) != before.get(key) for key in keys)]
    if (left := [name for name in marked if name not in replaced and not everything]) != marked:
        _set(document, ("examples",), left or None)


def merged(mine: str, before: str, theirs: str) -> tuple[str, dict[str, object]]:
    """Both were made from `before`. Returns theirs with my changes, and their values of the keys that both changed."""
    document, clashes = _parsed(theirs), dict[str, object]()
    was, own, other = _leaves(before), _leaves(mine), _leaves(theirs)
    if len({len(_parsed(text).get("subfields", ())) for text in (mine, before, theirs)}) > 1:
        was, own, other = (_leaves(text, into_lists=False) for text in (before, mine, theirs))
    for key in (key for key in was | own if own.get(key) != was.get(key)):
        if other.get(key) not in (was.get(key), own.get(key)):
            clashes[".".join(map(str, key))] = other.get(key, "")
        _set(document, key, own.get(key))
    return document.as_string(), clashes


def _leaves(text: str, into_lists: bool = True) -> dict[Key, Any]:
    def under(key: Key, value: Any) -> Iterator[tuple[Key, Any]]:
        if isinstance(value, dict) and key[-1:] != ("sensors_m",):
            parts = list(value.items())
        elif key == ("subfields",) and isinstance(value, list) and into_lists:
            parts = list(enumerate(value))
        else:
            parts = []
            yield key, value
        yield from (leaf for name, inner in parts for leaf in under((*key, name), inner))

    return dict(under((), _parsed(text).unwrap()))


def _set(document: tomlkit.TOMLDocument, key: Key, value: object) -> None:
    """None takes the key out."""
    table: Any = document
    for part in key[:-1]:
        table = table[part] if isinstance(part, int) else table.setdefault(part, tomlkit.table())
    if value is None:
        table.pop(key[-1], None)
    else:
        table[key[-1]] = value
