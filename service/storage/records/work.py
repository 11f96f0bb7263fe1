"""The work items' numbers, and what people have set on them. Their states are worked out, and not stored."""

import datetime
import sqlite3
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, Json, TypeAdapter
from pydantic_core import to_json

from heatloss.diagnosis.results import FLAGGED, Diagnosis, SpanFinding
from service.defects import Defect, defects_in
from service.storage.database import Database, insert, now_text
from service.storage.records.alerts import about, acknowledge, standing, unacknowledge
from service.storage.records.standing import SpanThen
from tof.media.field import Field as SolarField
from tof.media.field import Loop

State = Literal["open", "inspected", "scheduled", "accepted", "done"]
ItemState = Literal[State, "withdrawn"]  # as the record that opened it was
FIRST_OTHER_ITEM = 1_000_001  # the receivers' items count from 1
Text = Annotated[str, Field(max_length=200)]


class WorkChange(BaseModel):
    """What is left out stays as it is, and null clears. `accepted` means as it is, until the loss grows."""

    model_config = ConfigDict(extra="forbid")
    state: State | None = None
    assignee: Text | None = None
    work_order: Text | None = None
    look_again: datetime.date | None = None


@dataclass(frozen=True)
class StoredItem:
    """`last_flagged` is the span's finding in the last night that flagged it; or a survey's, if none has."""

    id: int
    loop: str
    span: str
    opened: datetime.date
    was_vacuum_loss: bool
    last_flagged: Json[SpanFinding]
    by_record: bool = False  # a survey or an inspection opened it, and the nights have not flagged it by themselves


@dataclass(frozen=True)
class StoredDefect:
    id: int
    loop: str
    subject: str
    opened: datetime.date
    last_found: Json[Defect]


@dataclass(frozen=True)
class MadeChange:
    item: int
    made_at: datetime.datetime
    made_by: str
    change: Json[WorkChange]
    span_then: Json[SpanThen] | None


_DEFECTS = TypeAdapter(list[StoredDefect])
_ITEMS, _CHANGES = TypeAdapter(list[StoredItem]), TypeAdapter(list[MadeChange])


def open_items(connection: sqlite3.Connection, field: SolarField, night: datetime.date, found: Diagnosis) -> None:
    """Every flagged span and every other defect gets an item, once and for good.

    It follows the span when a dead sensor renames that.
    """
    query = (
        "INSERT INTO other_work VALUES ((SELECT coalesce(max(id) + 1, ?) FROM other_work), ?, ?, ?, ?) "
        "ON CONFLICT (loop, subject) DO UPDATE SET last_found = excluded.last_found"
    )
    connection.executemany(
        query, [(FIRST_OTHER_ITEM, d.loop, d.subject, str(night), to_json(d).decode()) for d in defects_in(found)]
    )
    known: dict[str, dict[str, int]] = {}
    for number, loop, name in connection.execute("SELECT id, loop, span FROM work ORDER BY id").fetchall():
        known.setdefault(loop, {})[name] = number
    for row in found.ranking:
        own, loop, names = known.get(row.loop, {}), field.by_name[row.loop], {span.span for span in row.spans}
        for span in (span for span in row.spans if span.verdict in FLAGGED):
            renamed = (name for name in own if name not in names and loop.overlap(name, span.span))
            values = {"span": span.span, "last_flagged": to_json(span).decode(), "sure": span.verdict == "vacuum_loss"}
            values["by_record"] = any(reason.key == "camera_found" for reason in span.reasons)
            if number := own.pop(span.span if span.span in own else next(renamed, ""), None):
                query = (
                    "UPDATE work SET span = :span, last_flagged = :last_flagged, by_record = by_record AND :by_record, "
                    "was_vacuum_loss = was_vacuum_loss OR :sure WHERE id = :id"
                )
                connection.execute(query, values | {"id": number})
            else:
                sure = values.pop("sure")
                insert(connection, "work", loop=row.loop, opened=str(night), was_vacuum_loss=sure, **values)


def items_in(connection: sqlite3.Connection) -> list[StoredItem]:
    return _ITEMS.validate_python([dict(row) for row in connection.execute("SELECT * FROM work ORDER BY id")])


class WorkStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def items(self) -> list[StoredItem]:
        return _ITEMS.validate_python(self._database.rows("SELECT * FROM work ORDER BY id"))

    def defects(self) -> list[StoredDefect]:
        return _DEFECTS.validate_python(self._database.rows("SELECT * FROM other_work ORDER BY id"))

    def open(self, loop: str, day: datetime.date, finding: SpanFinding) -> None:
        """For a span that no night has flagged."""
        query = (
            "INSERT OR IGNORE INTO work (loop, span, opened, was_vacuum_loss, last_flagged, by_record) "
            "VALUES (?, ?, ?, 0, ?, 1)"
        )
        with self._database.writing() as connection:
            connection.execute(query, [loop, finding.span, str(day), to_json(finding).decode()])

    def changes(self) -> list[MadeChange]:
        """Oldest first."""
        return _CHANGES.validate_python(self._database.rows("SELECT * FROM work_changes ORDER BY id"))

    def change(self, number: int, loop: Loop, then: SpanThen, change: WorkChange, by: str) -> None:
        with self._database.writing() as connection:
            text, stood = change.model_dump_json(exclude_unset=True), to_json(then).decode()
            insert(
                connection, "work_changes", item=number, made_at=now_text(), made_by=by, change=text, span_then=stood
            )
            if change.state in ("accepted", "done"):
                meant = (one for one in standing(connection) if about(one, loop, then.span) or one.subject == then.span)
                acknowledge(connection, [one.id for one in meant if one.loop == loop.name], by, -number)
            elif change.state:
                unacknowledge(connection, -number)
