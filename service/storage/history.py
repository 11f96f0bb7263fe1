"""Who changed what, and the plant file as it last was."""

import datetime
import difflib
from dataclasses import dataclass
from pathlib import PurePath
from typing import Literal

import tomlkit
from pydantic import TypeAdapter

from service.plant.loading import Plant
from service.storage.database import Database, insert, now_text

# Who changed what. Records, surveys and work items keep their own past; the rest is noted here as it happens.

HistoryKind = Literal["record", "survey", "work_item", "import", "plant_file", "token", "alert"]
Action = Literal["added", "corrected", "changed", "withdrawn", "acknowledged"]

_RECORD = """'record ' || id || ': ' || loop || coalesce(' ' || tag, ' ' || span, '') AS subject, json_object(
    'finding', finding, 'date', date, 'receivers', receivers, 'tubes', json(tubes), 'note', note,
    'corrects', corrects, 'collector', collector, 'cleanliness', cleanliness)"""
_SURVEY = "'survey ' || id, json_object('date', date, 'source', source)"
_ALL = f"""
    SELECT made_at, made_by, kind, action, subject, detail FROM history
    UNION ALL SELECT created_at, coalesce(recorded_by, ''), 'record', iif(corrects, 'corrected', 'added'), {_RECORD}
        FROM inspections
    UNION ALL SELECT withdrawn_at, withdrawn_by, 'record', 'withdrawn', {_RECORD} FROM inspections WHERE withdrawn_at
    UNION ALL SELECT recorded_at, recorded_by, 'survey', 'added', {_SURVEY} FROM surveys
    UNION ALL SELECT withdrawn_at, withdrawn_by, 'survey', 'withdrawn', {_SURVEY} FROM surveys WHERE withdrawn_at
    UNION ALL SELECT made_at, made_by, 'work_item', 'changed',
        'item ' || item || ': ' || work.loop || ' ' || work.span, change
        FROM work_changes LEFT JOIN work ON work.id = item
    UNION ALL SELECT acknowledged_at, coalesce(acknowledged_by, ''), 'alert', 'acknowledged', 'alert ' || id, title
        FROM alerts WHERE acknowledged_at
    ORDER BY 1 DESC"""


@dataclass(frozen=True)
class HistoryEntry:
    """`detail` is JSON for a record, a survey or a work item, and the changed lines for the plant file."""

    made_at: datetime.datetime
    made_by: str
    kind: HistoryKind
    action: Action
    subject: str
    detail: str


_CHANGES = TypeAdapter(list[HistoryEntry])


class HistoryStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def note(self, by: str, kind: HistoryKind, action: Action, subject: str, detail: str) -> None:
        with self._database.writing() as connection:
            what = {"kind": kind, "action": action, "subject": subject, "detail": detail}
            insert(connection, "history", made_at=now_text(), made_by=by, **what)

    def changes(self, kind: HistoryKind | None = None) -> list[HistoryEntry]:
        """Newest first."""
        return [one for one in _CHANGES.validate_python(self._database.rows(_ALL)) if kind in (None, one.kind)]


# A copy of the plant file in use and of its tables, for the backup and for the history of its changes.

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
        HistoryStore(database).note(by, "plant_file", "changed" if name in old else "added", name, detail)


def _in_one_folder(plant: Plant) -> dict[str, bytes]:
    """A table gets the name of its key, and the plant file names it so."""
    if not plant.tables:
        return {PLANT_FILE: plant.text.encode()}
    document = tomlkit.parse(plant.text)
    files = {}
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
