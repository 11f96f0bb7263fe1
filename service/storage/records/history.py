"""Who changed what. Records, surveys and work items keep their own past; the rest is noted here as it happens."""

import datetime
from dataclasses import dataclass
from typing import Literal

from pydantic import TypeAdapter

from service.storage.database import Database, insert, now_text

Kind = Literal["record", "survey", "work_item", "import", "plant_file", "token"]
Action = Literal["added", "corrected", "changed", "withdrawn"]

_RECORD = """'record ' || id || ': ' || loop || coalesce(' ' || tag, ' ' || span, '') AS subject, json_object(
    'finding', finding, 'date', date, 'receivers', receivers, 'tubes', json(tubes), 'note', note,
    'corrects', corrects)"""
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
    ORDER BY 1 DESC"""


@dataclass(frozen=True)
class Change:
    """`detail` is JSON for a record, a survey or a work item, and the changed lines for the plant file."""

    made_at: datetime.datetime
    made_by: str
    kind: Kind
    action: Action
    subject: str
    detail: str


_CHANGES = TypeAdapter(list[Change])


class History:
    def __init__(self, database: Database) -> None:
        self._database = database

    def note(self, by: str, kind: Kind, action: Action, subject: str, detail: str) -> None:
        with self._database.writing() as connection:
            what = {"kind": kind, "action": action, "subject": subject, "detail": detail}
            insert(connection, "history", made_at=now_text(), made_by=by, **what)

    def changes(self, kind: Kind | None = None) -> list[Change]:
        """Newest first."""
        return [one for one in _CHANGES.validate_python(self._database.rows(_ALL)) if kind in (None, one.kind)]
