"""Changes to a plant file's text, key by key. Its comments and all other keys stay."""

import tomllib
from collections.abc import Iterator
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from messages import Message
from service.errors import UserError
from service.plant.instruments import ONE_SUBFIELD, Instruments
from service.plant.loading import Plant
from service.plant.problems import parsed_toml
from tof.field import Loop

FormKey = tuple[str | int, ...]


def parsed(text: str) -> tomlkit.TOMLDocument:
    try:
        parsed_toml(text)
        return tomlkit.parse(text)
    except (TOMLKitError, tomllib.TOMLDecodeError) as error:
        raise UserError(
            Message("The plant file is not well-formed: {error}. Correct it under the form.", error=error)
        ) from error


def merged(mine: str, before: str, theirs: str) -> tuple[str, dict[str, object]]:
    """Both were made from `before`. Returns theirs with my changes, and their values of the keys that both changed."""
    document = parsed(theirs)
    clashes = dict[str, object]()
    was = leaves(before)
    own = leaves(mine)
    other = leaves(theirs)
    if len({len(parsed(text).get("subfields", ())) for text in (mine, before, theirs)}) > 1:
        was, own, other = (leaves(text, into_lists=False) for text in (before, mine, theirs))
    for key in (key for key in was | own if own.get(key) != was.get(key)):
        if other.get(key) not in (was.get(key), own.get(key)):
            clashes[".".join(map(str, key))] = other.get(key, "")
        set_key(document, key, own.get(key))
    return document.as_string(), clashes


def leaves(text: str, into_lists: bool = True) -> dict[FormKey, Any]:
    def under(key: FormKey, value: Any) -> Iterator[tuple[FormKey, Any]]:
        if isinstance(value, dict) and key[-1:] != ("sensors_m",):
            parts = list(value.items())
        elif key == ("subfields",) and isinstance(value, list) and into_lists:
            parts = list(enumerate(value))
        else:
            parts = []
            yield key, value
        yield from (leaf for name, inner in parts for leaf in under((*key, name), inner))

    return dict(under((), parsed(text).unwrap()))


def set_key(document: tomlkit.TOMLDocument, key: FormKey, value: object) -> None:
    """None takes the key out."""
    table: Any = document
    for part in key[:-1]:
        table = table[part] if isinstance(part, int) else table.setdefault(part, tomlkit.table())
    if value is None:
        table.pop(key[-1], None)
    else:
        table[key[-1]] = value


def differences(old: str, new: str) -> list[tuple[str, str, str]]:
    """Each key that differs, with both its values as TOML writes them."""
    was = leaves(old)
    now = leaves(new)

    def name(key: FormKey) -> str:
        subfield = (now | was).get((*key[:2], "name"))
        return ".".join(str(subfield if isinstance(part, int) else part) for part in key)

    def text(value: object) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{key} = {text(inner)}" for key, inner in value.items())
        return "" if value is None else ", ".join(map(text, value)) if isinstance(value, list) else str(value)

    return [(name(key), text(was.get(key)), text(now.get(key))) for key in was | now if was.get(key) != now.get(key)]


def with_listed(plant: Plant, listed: Instruments) -> str:
    """Its text, with what an instrument list says. A loop or a sensor goes only if its tag is listed elsewhere."""
    document = parsed(plant.text)
    taken = {tag for tags in listed.tags.values() for tag in tags.values()}
    gone = {loop.name for loop in plant.field.loops if taken & {sensor.tag for sensor in loop.sensors}}
    gone -= listed.tags.keys()
    for name in gone:
        document.get("loops", {}).pop(name, None)
    for name in listed.tags:
        for key, value in _keys_of_loop(plant, listed, name, plant.field.by_name.get(name), taken).items():
            set_key(document, ("loops", name, *key), value)
    _set_subfields(document, plant, listed, gone)
    for quantity, tag in listed.weather.items():
        if tag not in plant.file.weather.tags(quantity):
            set_key(document, ("weather", quantity), tag)
    if ONE_SUBFIELD in listed.flow_tags and all(one["name"] != ONE_SUBFIELD for one in document.unwrap()["subfields"]):
        set_key(document, ("flow_tag",), listed.flow_tags[ONE_SUBFIELD])
    return document.as_string()


def _keys_of_loop(
    plant: Plant, listed: Instruments, name: str, loop: Loop | None, taken: set[str]
) -> dict[tuple[str, ...], object]:
    """Those that the list changes."""
    tags = listed.tags[name]
    known = {sensor.name: sensor for sensor in (loop.sensors if loop else ()) if not sensor.in_header}
    was_m = {own: sensor.position_m for own, sensor in known.items()} or plant.file.loop.sensors_m or {}
    kept = [own for own, sensor in known.items() if own in tags or sensor.tag not in taken]
    known_m = was_m | listed.positions_m.get(name, {})
    if unplaced := [sensor for sensor in tags if sensor not in known_m]:
        text = Message("sensor {unplaced} of {loop} has no position. Give it in the list, or in loop.sensors_m.")
        raise UserError(text.format(unplaced=unplaced[0], loop=name))
    sensors_m = {own: known_m[own] for own in sorted({*kept, *tags}, key=known_m.__getitem__)}
    keys: dict[tuple[str, ...], object] = {("sensors_m",): sensors_m} if sensors_m != was_m else {}
    keys |= {("tags", own): None for own in known if own not in sensors_m}
    keys |= {("tags", own): tag for own, tag in tags.items() if own not in known or known[own].tag != tag}
    meter = listed.loop_flow_tags.get(name)
    if meter and meter not in plant.other_tags:
        keys["flow_tag",] = meter
    focus = dict(enumerate(loop.focus_tags if loop else (), 1)) | listed.focus_tags.get(name, {})
    if (focus_tags := tuple(focus[number] for number in sorted(focus))) != (loop.focus_tags if loop else ()):
        keys["focus_tags",] = list(focus_tags)
    return keys


def _set_subfields(document: tomlkit.TOMLDocument, plant: Plant, listed: Instruments, gone: set[str]) -> None:
    """A list without subfields leaves each loop in its own."""
    homes = {loop: name for name, loops in plant.members.items() for loop in loops if loop not in gone}
    for name, loops in listed.subfields.items():
        homes |= {loop: name for loop in loops if name != ONE_SUBFIELD or loop not in homes}
    tables: Any = document.setdefault("subfields", tomlkit.aot())
    for name in dict.fromkeys([*plant.members, *homes.values()]):
        loops = [loop for loop, home in homes.items() if home == name]
        own = {"loops": loops} if loops != plant.members.get(name) else {}
        tags = {"flow_tag": listed.flow_tags.get(name), "inlet_tag": listed.inlet_tags.get(name)}
        keys = own | {key: tag for key, tag in tags.items() if tag}
        at = next((at for at, table in enumerate(tables) if table["name"] == name), None)
        if at is None:
            tables.extend([{"name": name} | keys] if keys and loops else [])
        elif loops:
            tables[at].update(keys)
        else:
            del tables[at]
