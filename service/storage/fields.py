"""The geometry that each night was measured with, so that it still counts after the plant file has changed."""

import hashlib
import sqlite3
import zlib
from dataclasses import replace

import numpy as np
from pydantic import TypeAdapter

from service.analysis.results import LoopNight, NightResult
from service.plant.former import FormerNames
from service.plant.loading import Plant
from service.storage.database import Database, insert
from tof.media.field import Field, Loop, Sensor

_FIELD = TypeAdapter(Field)


def save_field(connection: sqlite3.Connection, field: Field) -> str:
    """Returns the name under which it is kept."""
    text = _FIELD.dump_json(field)
    insert(connection, "fields", layout=(layout := hashlib.sha256(text).hexdigest()[:20]), field=zlib.compress(text))
    return layout


class FieldStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._last: dict[str, Field] = {}

    def field(self, layout: str) -> Field | None:
        if not (field := self._last.get(layout)):
            for row in self._database.rows("SELECT field FROM fields WHERE layout = ?", layout):
                self._last = {layout: (field := _FIELD.validate_json(zlib.decompress(row["field"])))}
        return field

    def rename_loops(self, connection: sqlite3.Connection, former: FormerNames) -> None:
        for layout, packed in connection.execute("SELECT layout, field FROM fields").fetchall():
            field = _FIELD.validate_json(zlib.decompress(packed))
            loops = tuple(_renamed(loop, former) for loop in field.loops)
            meters = tuple(replace(m, loops=tuple(former.loops.get(n, n) for n in m.loops)) for m in field.meters)
            renamed = save_field(connection, replace(field, loops=loops, meters=meters))
            connection.execute("UPDATE nights SET layout = ? WHERE layout = ?", [renamed, layout])


def _renamed(loop: Loop, former: FormerNames) -> Loop:
    sensors = tuple(replace(sensor, tag=former.tags.get(sensor.tag, sensor.tag)) for sensor in loop.sensors)
    return replace(loop, name=former.loops.get(loop.name, loop.name), sensors=sensors)


def field_of_format_1(plant: Plant, result: NightResult, most_sensors: int) -> Field:
    """It kept only the names of loops and spans. All sizes are taken to have been today's."""
    loops = tuple(_loop_of_format_1(plant, one, most_sensors) for one in result.loops)
    return replace(plant.field, loops=loops, meters=())


def _loop_of_format_1(plant: Plant, stored: LoopNight, most_sensors: int) -> Loop:
    today = plant.field.by_name.get(stored.loop) or replace(plant.field.loops[0], name=stored.loop)
    spans, known = [span.span for span in stored.spans], {sensor.name: sensor for sensor in today.sensors}
    if not spans or spans == [today.span_name(at, at + 1) for at in range(len(today.sensors) - 1)]:
        return replace(today, sensors=today.sensors[:most_sensors])
    names = [span.partition("-")[0] for span in spans] + [spans[-1].partition("-")[2]]
    placed = [(at, known[name].position_m) for at, name in enumerate(names) if name in known]
    if len(placed) < 2 or not np.all(np.diff([position_m for _, position_m in placed]) > 0):
        return replace(today, sensors=tuple(Sensor("", "", at) for at in range(len(names))))  # matches nothing
    at, position_m = zip((-1, placed[0][1] - 1), *placed, (len(names), placed[-1][1] + 1), strict=True)
    gone = (Sensor(name, "", float(np.interp(place, at, position_m))) for place, name in enumerate(names))
    return replace(today, sensors=tuple(known.get(sensor.name, sensor) for sensor in gone))
