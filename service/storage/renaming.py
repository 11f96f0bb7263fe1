"""Moves all that is stored under a loop's former name to today's."""

import json
import sqlite3
from typing import Any

from heatloss.results import Reason
from service.messages.alerts import in_lines
from service.messages.wording import loop_path
from service.plant.loading import Plant
from service.storage.folder import DataFolder

_NAMING_LOOPS = ("loop_nights", "alerts", "inspections", "work")


def stored_loops(folder: DataFolder, tables: tuple[str, ...] = _NAMING_LOOPS) -> set[str]:
    query = " UNION ".join(f"SELECT loop FROM {table} WHERE loop <> ''" for table in tables)
    return {row["loop"] for row in folder.database.rows(query)}


def rename_loops(folder: DataFolder, plant: Plant) -> None:
    former = plant.former
    surveys = {row["id"]: json.loads(row["loops"]) for row in folder.database.rows("SELECT id, loops FROM surveys")}
    if not former.loops or not former.loops.keys() & stored_loops(folder).union(*surveys.values()):
        return
    with folder.database.writing() as connection:
        for old, new in former.loops.items():
            connection.execute("UPDATE alerts SET path = ? WHERE loop = ?", [loop_path(new), old])
            connection.execute(
                "DELETE FROM loop_nights WHERE loop = ? AND night IN (SELECT night FROM loop_nights WHERE loop = ?)",
                [old, new],
            )
            for table in _NAMING_LOOPS:
                connection.execute(f"UPDATE OR REPLACE {table} SET loop = ? WHERE loop = ?", [new, old])
        for old, new in former.tags.items():
            connection.execute("UPDATE alerts SET subject = ? WHERE kind = 'sensor_fault' AND subject = ?", [new, old])
            connection.execute("UPDATE OR REPLACE work SET span = ? WHERE span = ? AND NOT of_receivers", [new, old])
            connection.execute("UPDATE inspections SET tag = ? WHERE tag = ?", [new, old])
        for number, loops in surveys.items():
            renamed = json.dumps([former.loops.get(loop, loop) for loop in loops])
            connection.execute("UPDATE surveys SET loops = ? WHERE id = ?", [renamed, number])
        _rename_in_alerts(connection, {"loop": former.loops, "tag": former.tags})
        folder.nights.rename_loops(connection, former)


def _rename_in_alerts(connection: sqlite3.Connection, names: dict[str, dict[str, str]]) -> None:
    """`names` are by the figure that holds them. Text that has no figures stays as it is."""

    def renamed(figures: dict[str, Any]) -> dict[str, Any]:
        return figures | {key: names[key].get(figures[key], figures[key]) for key in names.keys() & figures.keys()}

    for number, stored in connection.execute("SELECT id, reasons FROM alerts").fetchall():
        if (reasons := json.loads(stored, object_hook=renamed)) != json.loads(stored):
            lines = [tuple(Reason(**one) for one in line) for line in reasons]
            query = "UPDATE alerts SET reasons = ?, title = ?, body = ? WHERE id = ?"
            connection.execute(query, [json.dumps(reasons), in_lines(lines[:1]), in_lines(lines[1:]), number])
