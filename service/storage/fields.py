"""The geometry that each night was measured with, so that it still counts after the plant file has changed."""

import hashlib
import sqlite3
import zlib
from dataclasses import replace

from pydantic import TypeAdapter

from service.plant.former import FormerNames
from service.storage.database import Database, insert
from tof.media.field import Field, Loop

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
