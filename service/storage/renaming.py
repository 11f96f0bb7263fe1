"""Moves all that is stored under a loop's former name to today's."""

import json
import sqlite3

from pydantic_core import to_json

from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.wording import loop_path

_NAMING_LOOPS = ("loop_nights", "alerts", "inspections", "work", "other_work")


def stored_loops(folder: DataFolder, tables: tuple[str, ...] = _NAMING_LOOPS) -> set[str]:
    query = " UNION ".join(f"SELECT loop FROM {table} WHERE loop IS NOT NULL" for table in tables)
    return {row["loop"] for row in folder.database.rows(query)}


def rename_loops(folder: DataFolder, plant: Plant) -> None:
    former = plant.former
    surveys = {row["id"]: json.loads(row["loops"]) for row in folder.database.rows("SELECT id, loops FROM surveys")}
    if not former.loops or not former.loops.keys() & stored_loops(folder).union(*surveys.values()):
        return
    with folder.database.writing() as connection:
        for old, new in former.loops.items():
            query = (
                "UPDATE alerts SET path = ?, title = replace(title, ?, ?), body = replace(body, ?, ?) WHERE loop = ?"
            )
            connection.execute(query, [loop_path(new), old, new, old, new, old])
            _rename_figure(connection, "loop", old, new)
            connection.execute(
                "DELETE FROM loop_nights WHERE loop = ? AND night IN (SELECT night FROM loop_nights WHERE loop = ?)",
                [old, new],
            )
            for table in _NAMING_LOOPS:
                connection.execute(f"UPDATE OR REPLACE {table} SET loop = ? WHERE loop = ?", [new, old])
        for old, new in former.tags.items():
            connection.execute("UPDATE alerts SET subject = ? WHERE kind = 'sensor_fault' AND subject = ?", [new, old])
            _rename_figure(connection, "tag", old, new)
            connection.execute("UPDATE inspections SET tag = ? WHERE tag = ?", [new, old])
        for number, loops in surveys.items():
            renamed = json.dumps([former.loops.get(loop, loop) for loop in loops])
            connection.execute("UPDATE surveys SET loops = ? WHERE id = ?", [renamed, number])
        folder.nights.rename_loops(connection, former)


def _rename_figure(connection: sqlite3.Connection, field: str, old: str, new: str) -> None:
    """In every alert's sentences, those of a summary too."""
    before, after = (f'"{field}":{to_json(name).decode()}' for name in (old, new))
    connection.execute("UPDATE alerts SET reasons = replace(reasons, ?, ?)", [before, after])
