"""The work items' numbers, and what people have set on them. Their states are worked out, and not stored."""

import datetime
import sqlite3
from collections import defaultdict
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, Json, TypeAdapter
from pydantic_core import to_json

from heatloss.results import FLAGGED, Diagnosis, SpanFinding
from messages import STORING
from service.messages.defects import EVENTS, SEEN_BY_DAY, Defect, defects_in
from service.storage.alerts import about, acknowledge, unacknowledge, unclosed_alerts
from service.storage.database import Database, insert, now_text
from service.storage.inspections import FaultSize
from tof.field import Field as SolarField
from tof.field import Loop

State = Literal["open", "inspected", "scheduled", "accepted", "done"]
ItemState = Literal[State, "withdrawn"]  # as the record that opened it was
PlanningText = Annotated[str, Field(max_length=200)]


class WorkChange(BaseModel):
    """What is left out stays as it is, and null clears. `accepted` means as it is, until the loss grows."""

    model_config = ConfigDict(extra="forbid")
    state: State | None = None
    assignee: PlanningText | None = None
    work_order: PlanningText | None = None
    look_again: datetime.date | None = None


@dataclass(frozen=True)
class StoredItem:
    """`last_flagged` is what the night of `last_seen` found; or a survey, if no night has."""

    id: int
    loop: str
    span: str  # or the subject of a defect
    opened: datetime.date
    last_flagged: Json[SpanFinding | Defect]
    by_record: bool  # a survey or an inspection opened it, and the nights have not flagged it by themselves
    last_seen: datetime.date | None
    last_clear: datetime.date | None  # the last night or sunny day that measured it, and found no fault


@dataclass(frozen=True)
class MadeChange:
    item: int
    made_at: datetime.datetime
    made_by: str
    change: Json[WorkChange]
    span_then: Json[FaultSize] | None


_ITEMS = TypeAdapter(list[StoredItem])
_CHANGES = TypeAdapter(list[MadeChange])
_DEFECT = TypeAdapter(Defect)
# Numbers above a million were given to defects by format 4. They stay, and new ones go on below them.
_OPEN = """INSERT OR IGNORE INTO work (id, loop, span, opened, was_vacuum_loss, last_flagged, by_record, of_receivers)
    SELECT coalesce(max(id), 0) + 1, ?, ?, ?, 0, ?, ?, ? FROM work WHERE id < 1000000"""
_LAST_MEASURED = "SELECT max(night) FROM loop_nights WHERE loop = work.loop AND status = 'ok' AND night <= :night"


def open_items(connection: sqlite3.Connection, field: SolarField, night: datetime.date, found: Diagnosis) -> None:
    """Every flagged span and every defect gets an item, once and for good."""
    _follow_renamed_spans(connection, field, found)
    faults: list[tuple[str, str, SpanFinding | Defect]] = [
        (row.loop, span.span, span) for row in found.ranking for span in row.spans if span.verdict in FLAGGED
    ]
    faults += [(one.loop, one.subject, one) for one in defects_in(found)]
    for loop, subject, fault in faults:
        by_record = isinstance(fault, SpanFinding) and any(reason.key == "camera_found" for reason in fault.reasons)
        _open(connection, loop, night, fault, by_record)
        connection.execute(
            "UPDATE work SET last_flagged = ?, last_seen = ?, by_record = by_record AND ? WHERE loop = ? AND span = ?",
            [_stored(fault), str(night), by_record, loop, subject],
        )
    _note_clear_items(connection, night, found)


def _open(
    connection: sqlite3.Connection, loop: str, day: datetime.date, fault: SpanFinding | Defect, by_record: bool
) -> None:
    subject = fault.subject if isinstance(fault, Defect) else fault.span
    connection.execute(_OPEN, [loop, subject, str(day), _stored(fault), by_record, isinstance(fault, SpanFinding)])


def _stored(fault: SpanFinding | Defect) -> str:
    return (
        to_json(fault).decode()
        if isinstance(fault, SpanFinding)
        else _DEFECT.dump_json(fault, context=STORING).decode()
    )


def _follow_renamed_spans(connection: sqlite3.Connection, field: SolarField, found: Diagnosis) -> None:
    """A dead sensor joins two spans into one of another name, which takes over the item."""
    known = defaultdict[str, list[str]](list)
    for loop, span in connection.execute("SELECT loop, span FROM work WHERE of_receivers ORDER BY id").fetchall():
        known[loop].append(span)
    for row in (row for row in found.ranking if row.loop in known):
        gone = [name for name in known[row.loop] if all(name != span.span for span in row.spans)]
        for span in (span.span for span in row.spans if span.verdict in FLAGGED and span.span not in known[row.loop]):
            if old := next((name for name in gone if field.by_name[row.loop].overlap(name, span)), None):
                gone.remove(old)
                connection.execute("UPDATE work SET span = ? WHERE loop = ? AND span = ?", [span, row.loop, old])


def _note_clear_items(connection: sqlite3.Connection, night: datetime.date, found: Diagnosis) -> None:
    clear = {(row.loop, span.span) for row in found.ranking for span in row.spans if span.verdict == "ok"}
    last_sunny = found.by_day and str(found.by_day.last.date)
    query = (
        "SELECT id, loop, span, of_receivers, json_extract(last_flagged, '$.kind') FROM work WHERE last_seen IS NOT ?"
    )
    for number, loop, span, of_receivers, kind in connection.execute(query, [str(night)]).fetchall():
        if not of_receivers and kind in (*SEEN_BY_DAY, *EVENTS):
            day = str(night) if kind in EVENTS else last_sunny
            connection.execute("UPDATE work SET last_clear = coalesce(?, last_clear) WHERE id = ?", [day, number])
        elif not of_receivers or (loop, span) in clear:
            update = f"UPDATE work SET last_clear = ({_LAST_MEASURED}) WHERE id = :id"
            connection.execute(update, {"night": str(night), "id": number})


def items_in(connection: sqlite3.Connection) -> list[StoredItem]:
    return _ITEMS.validate_python([dict(row) for row in connection.execute("SELECT * FROM work ORDER BY id")])


class WorkStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def items(self) -> list[StoredItem]:
        return _ITEMS.validate_python(self._database.rows("SELECT * FROM work ORDER BY id"))

    def stamp(self) -> object:
        """It changes with each new item and each change by a person."""
        return self._database.rows("SELECT count(*), (SELECT count(*) FROM work_changes) FROM work")

    def open(self, loop: str, day: datetime.date, finding: SpanFinding) -> None:
        """For a span that no night has flagged."""
        with self._database.writing() as connection:
            _open(connection, loop, day, finding, by_record=True)

    def changes(self) -> list[MadeChange]:
        """Oldest first."""
        return _CHANGES.validate_python(self._database.rows("SELECT * FROM work_changes ORDER BY id"))

    def change(self, number: int, loop: Loop | None, then: FaultSize, change: WorkChange, by: str) -> None:
        with self._database.writing() as connection:
            text = change.model_dump_json(exclude_unset=True)
            stood = to_json(then).decode()
            insert(
                connection, "work_changes", item=number, made_at=now_text(), made_by=by, change=text, span_then=stood
            )
            if change.state in ("accepted", "done"):
                name = loop.name if loop else None
                own = (one for one in unclosed_alerts(connection, name) if one.loop == name)
                meant = [one.id for one in own if one.subject == then.span or (loop and about(one, loop, then.span))]
                acknowledge(connection, meant, by, -number)
            elif change.state:
                unacknowledge(connection, -number)
