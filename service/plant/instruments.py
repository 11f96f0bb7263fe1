"""An instrument list: which tag is which sensor of which loop."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, field
from math import isnan, nan
from pathlib import Path
from typing import Any

from ingest.files.named_columns import NamedCells, column_name, read_cells
from ingest.files.sources import sources_in
from ingest.labels import Hint, hint_of
from messages import Message
from service.errors import UserError
from service.plant.schema import MOST_LOOPS

COLUMNS = {
    "tag": r"tag|tag_?(name|no|number)|kks|etiqueta|instrument",
    "subfield": r"sub_?field|subcampo|field|sector",
    "loop": r"loop(_(name|no|number|id))?|lazo",
    "sensor": r"sensor(_(name|id))?",
    "position": r"pos(ition|ición|icion)?(_m)?",
    "kind": r"kind|type|tipo|quantity",
}
KINDS = {
    "ambient_tag": r"amb|\bair",
    "wind_tag": r"wind(?!.*dir)|viento",
    "dni_tag": r"dni|irradi",
    "flow": r"flow|caudal|^f[ti]$",
    "focus": r"focus|foco|fokus|track",
    "temperature": r"temp|^t[tie]?$|rtd|pt ?100|thermo|^$",
}
ONE_SUBFIELD = "FIELD"

log = logging.getLogger(__name__)


@dataclass
class Instruments:
    """Loops and sensors keep the order of the list."""

    subfields: dict[str, list[str]] = field(default_factory=dict)
    tags: dict[str, dict[str, str]] = field(default_factory=dict)  # by loop and sensor
    positions_m: dict[str, dict[str, float]] = field(default_factory=dict)
    flow_tags: dict[str, str] = field(default_factory=dict)
    weather: dict[str, str] = field(default_factory=dict)
    not_used: list[str] = field(default_factory=list)
    # Among `not_used`, for a plant file that names a list must keep its meaning. `init` writes them out.
    loop_flow_tags: dict[str, str] = field(default_factory=dict)
    inlet_tags: dict[str, str] = field(default_factory=dict)  # by subfield
    focus_tags: dict[str, dict[int, str]] = field(default_factory=dict)  # by loop and collector


@dataclass(frozen=True)
class _Row:
    tag: str
    subfield: str
    loop: str
    sensor: str
    kind: str
    position_m: float


def _role(label: str) -> str | None:
    return next((role for role, names in COLUMNS.items() if re.fullmatch(names, column_name(label))), None)


def is_label(label: str) -> bool:
    return _role(label) is not None


def is_instrument_list(header: list[str]) -> bool:
    timed = any(hint_of(label) in (Hint("value"), Hint("time")) for label in header)
    return {"tag", "loop"} <= set(map(_role, header)) and not timed


def read_instruments(path: Path) -> Instruments:
    table = read_cells(next(sources_in(path)), is_label)
    roles = {role: name for name in reversed(table.cells) if (role := _role(name))}
    if missing := [role for role in ("tag", "loop", "sensor") if role not in roles]:
        raise UserError(
            Message(
                "{path}: the instrument list has no column {missing}. Name its columns tag, subfield, loop and "
                "sensor, and perhaps position_m and kind.",
                path=path,
                missing=missing[0],
            )
        )
    found = Instruments(not_used=[f"the column {name}" for name in table.cells if name not in roles.values()])
    rows = [row for row in _rows(path, table, roles) if row.tag]
    if twice := [tag for tag, count in Counter(row.tag.casefold() for row in set(rows)).items() if count > 1]:
        tag = next(row.tag for row in rows if row.tag.casefold() == twice[0])
        raise UserError(Message("{path}: the tag {tag} is listed twice. Remove one row.", path=path, tag=tag))
    owners = Counter(loop for loop, _ in {(row.loop, row.subfield) for row in rows if row.loop})
    if owners.total() > MOST_LOOPS:
        raise UserError(
            Message(
                "{path}: it lists {owners:,} loops, and {most_loops:,} is the limit. Check the list.",
                path=path,
                owners=owners.total(),
                most_loops=MOST_LOOPS,
            )
        )
    prefixed = any(count > 1 or loop.isdigit() for loop, count in owners.items())  # each subfield counts from 1
    for row in rows:
        number = row.loop.zfill(2) if row.loop.isdigit() else row.loop
        _add(path, found, row, f"{row.subfield or 'L'}{number}" if prefixed else row.loop)
    headless = [loop for name, loops in found.subfields.items() if name not in found.inlet_tags for loop in loops]
    if (lone := [loop for loop in headless if len(found.tags[loop]) < 2]) or not found.tags:
        where = f"the loop {lone[0]}" if lone else "any loop"
        raise UserError(
            Message(
                "{path}: the list has fewer than two temperatures for {where}. List two or more, or add a row for its "
                'subfield\'s inlet, with no loop and the sensor "inlet".',
                path=path,
                where=where,
            )
        )
    return found


def _rows(path: Path, table: NamedCells, roles: dict[str, str]) -> list[_Row]:
    count = len(table.cells[roles["tag"]])
    texts = {role: table.texts(roles[role]) if role in roles else [""] * count for role in COLUMNS}
    positions_m = table.numbers(roles["position"]).tolist() if "position" in roles else [nan] * count
    for tag, text, position_m in zip(texts["tag"], texts["position"], positions_m, strict=True):
        if tag and text and isnan(position_m):
            raise UserError(
                Message(
                    "{path}: the position of {tag} is {text!r}. Give metres along the flow, as a number.",
                    path=path,
                    tag=tag,
                    text=text[:40],
                )
            )
    columns = (texts[role] for role in ("tag", "subfield", "loop", "sensor", "kind"))
    return [_Row(*row) for row in zip(*columns, [nan if isnan(m) else m for m in positions_m], strict=True)]


def _add(path: Path, found: Instruments, row: _Row, loop: str) -> None:
    said = (row.kind or ("" if row.loop else row.sensor)).lower()
    kind = next((kind for kind, words in KINDS.items() if re.search(words, said)), None)
    subfield = row.subfield or ONE_SUBFIELD
    if kind == "temperature" and row.loop and row.sensor:
        if (other := found.tags.setdefault(loop, {}).setdefault(row.sensor, row.tag)) != row.tag:
            raise UserError(
                Message(
                    "{path}: both {other} and {tag} are sensor {sensor} of {loop}. Correct one.",
                    path=path,
                    other=other,
                    tag=row.tag,
                    sensor=row.sensor,
                    loop=loop,
                )
            )
        if loop not in found.subfields.setdefault(subfield, []):
            found.subfields[subfield].append(loop)
        if not isnan(row.position_m):
            found.positions_m.setdefault(loop, {})[row.sensor] = row.position_m
    elif kind == "flow" and not row.loop and subfield not in found.flow_tags:
        found.flow_tags[subfield] = row.tag
    elif kind and kind.endswith("_tag") and kind not in found.weather:
        found.weather[kind] = row.tag
    else:
        found.not_used.append(row.tag)
        if kind == "flow" and row.loop:
            found.loop_flow_tags.setdefault(loop, row.tag)
        elif kind == "focus" and row.loop and (number := re.fullmatch(r"\D*(\d+)", row.sensor)):
            found.focus_tags.setdefault(loop, {})[int(number[1])] = row.tag
        elif kind in ("temperature", None) and not row.loop and re.fullmatch(r"t?_?in(let)?", row.sensor.lower()):
            found.inlet_tags.setdefault(subfield, row.tag)


def with_instruments(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A plant file's keys, with those added that its `instruments` list gives. The file's own win."""
    values = dict(values)
    if (name := values.pop("instruments", None)) is None:
        return values
    tables = [values.get(key, {}) for key in ("loop", "loops", "weather")]
    subfields = values.get("subfields", [])
    if not isinstance(name, str) or not isinstance(subfields, list):
        raise UserError(
            Message('instruments takes the name of a file, like "instruments.csv", beside any [[subfields]].')
        )
    if not all(isinstance(table, dict) for table in (*tables, *subfields)):
        raise UserError(
            Message("loop, loops, weather and each of subfields must be a table. See the manual for their keys.")
        )
    found = read_instruments(folder / name)
    (usual, own_loops, weather) = tables
    inlets = found.inlet_tags if any(len(tags) < 2 for tags in found.tags.values()) else {}
    if not_used := [tag for tag in found.not_used if tag not in inlets.values()]:
        log.warning("%s: not used are %s.", name, ", ".join(not_used[:10]))
    loops = {loop: _loop(found, loop, usual.get("sensors_m"), own_loops.get(loop, {})) for loop in found.tags}
    stated = {str(subfield.get("name")): subfield for subfield in subfields}
    listed = {
        subfield: {"name": subfield, "loops": members, "flow_tag": found.flow_tags.get(subfield)}
        | {"inlet_tag": inlets.get(subfield)}
        | stated.get(subfield, {})
        for subfield, members in found.subfields.items()
    }
    return values | {
        "loop": {"sensors_m": next(iter(loops.values()))["sensors_m"]} | usual,
        "loops": own_loops | loops,
        "subfields": list((stated | listed).values()),
        "weather": found.weather | weather,
    }


def _loop(found: Instruments, loop: str, usual_m: Any, own: Any) -> dict[str, Any]:
    if not isinstance(own, dict) or not all(isinstance(t, dict) for t in (usual_m or {}, own.get("tags", {}))):
        raise UserError(Message("loops.{loop}, its tags and loop.sensors_m must be tables. See the manual.", loop=loop))
    known_m = (usual_m or {}) | found.positions_m.get(loop, {})
    if unplaced := [sensor for sensor in found.tags[loop] if sensor not in known_m and "sensors_m" not in own]:
        raise UserError(
            Message(
                "sensor {unplaced} of {loop} has no position. Give it in the list, or in loop.sensors_m.",
                unplaced=unplaced[0],
                loop=loop,
            )
        )
    sensors_m = own.get("sensors_m") or {sensor: known_m[sensor] for sensor in found.tags[loop]}
    tags = {
        sensor: tag
        for sensor, tag in found.tags[loop].items()
        if not isinstance(sensors_m, dict) or sensor in sensors_m
    }
    return own | {"sensors_m": sensors_m, "tags": tags | own.get("tags", {})}
