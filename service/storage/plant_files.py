"""A copy of the plant file in use and of its tables, for the backup and for the history of its changes."""

import difflib
from pathlib import PurePath

import tomlkit

from service.plant.loading import Plant
from service.storage.database import Database, insert
from service.storage.records.history import History

PLANT_FILE = "plant.toml"


def kept_files(database: Database) -> dict[str, bytes]:
    return {row["name"]: row["content"] for row in database.rows("SELECT * FROM plant_files ORDER BY name")}


def keep_plant(database: Database, plant: Plant, by: str) -> None:
    if (old := kept_files(database)) == (new := _in_one_folder(plant)):
        return
    with database.writing() as connection:
        connection.execute("DELETE FROM plant_files")
        for name, content in new.items():
            insert(connection, "plant_files", name=name, content=content)
    for name in (name for name in new if new[name] != old.get(name)):
        detail = _changed_lines(old[name], new[name]) if name == PLANT_FILE and name in old else ""
        History(database).note(by, "plant_file", "changed" if name in old else "added", name, detail)


def _in_one_folder(plant: Plant) -> dict[str, bytes]:
    """A table gets the name of its key, and the plant file names it so."""
    if not plant.tables:
        return {PLANT_FILE: plant.text.encode()}
    document, files = tomlkit.parse(plant.text), {}
    for stem, holder, key in (
        ("instruments", document, "instruments"),
        ("locations", document.get("locations", {}), "table"),
    ):
        if (named := holder.get(key)) in plant.tables:
            holder[key] = name = stem + "".join(PurePath(named).suffixes)
            files[name] = plant.tables[named]
    return {PLANT_FILE: document.as_string().encode()} | files


def _changed_lines(old: bytes, new: bytes) -> str:
    lines = list(difflib.unified_diff(old.decode().splitlines(), new.decode().splitlines(), n=0, lineterm=""))
    return "\n".join(line for line in lines[2:] if not line.startswith("@@"))
