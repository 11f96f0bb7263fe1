"""Alerts as they are stored."""

import datetime
import json
import sqlite3
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import TypeAdapter
from pydantic_core import to_json

from service.messages.alerts import AlertLines, in_lines
from service.messages.language import translate
from service.storage.database import Database, insert, now_text
from tof.field import Loop

AlertKind = Literal[
    "new_fault",
    "fault_grown",
    "sensor_fault",
    "collector_fault",
    "overheating",
    "field_event",
    "no_data",
    "no_usable_night",
    "summary",
    "trouble",
]
Delivery = Literal["pending", "delivered", "in_summary", "no_target"]


@dataclass(frozen=True, kw_only=True)
class NewAlert:
    """`subject` is a span, a tag or a trouble's key, and `path` the page that the alert links to.

    `title` and `body` are the English of its day. Alerts of early releases have no `reasons`.
    """

    kind: AlertKind
    title: str
    body: str
    path: str
    loop: str | None = None
    subject: str | None = None
    night: datetime.date | None = None
    excess_loss_w: float | None = None
    excess_loss_u95_w: float | None = None
    reasons: AlertLines = ()

    @property
    def local_title(self) -> str:
        return translate(in_lines(self.reasons[:1]) or self.title)

    @property
    def local_body(self) -> str:
        return translate(in_lines(self.reasons[1:]) or self.body)

    @property
    def is_fault(self) -> bool:
        return self.kind in ("new_fault", "fault_grown")

    @property
    def is_old_fault(self) -> bool:
        undated = any(one.key == "since" and not one.figures["since"] for line in self.reasons for one in line)
        return self.kind == "new_fault" and undated


@dataclass(frozen=True, kw_only=True)
class Alert(NewAlert):
    """It is closed once its cause has gone, and until then that cause does not alert again."""

    id: int
    created_at: datetime.datetime
    acknowledged_at: datetime.datetime | None
    closed_at: datetime.datetime | None
    delivery: Delivery
    acknowledged_by: str | None = None


_ALERT = TypeAdapter(Alert)


def _alert(row: Mapping[str, Any]) -> Alert:
    return _ALERT.validate_python({**row, "reasons": json.loads(row["reasons"])})


def add_alert(connection: sqlite3.Connection, alert: NewAlert, delivery: Delivery) -> None:
    values = vars(alert) | {"night": alert.night and str(alert.night), "reasons": to_json(alert.reasons).decode()}
    closed_at = now_text() if alert.kind == "summary" else None
    insert(connection, "alerts", **values, created_at=now_text(), closed_at=closed_at, delivery=delivery)


def unclosed_alerts(connection: sqlite3.Connection, loop: str | None = None) -> list[Alert]:
    query = "SELECT * FROM alerts WHERE closed_at IS NULL AND (?1 IS NULL OR loop = ?1) ORDER BY id"
    return list(map(_alert, connection.execute(query, [loop])))


def acknowledge(connection: sqlite3.Connection, ids: Iterable[int], by: str, inspection: int | None = None) -> None:
    """`inspection` is the record that it follows from, and with which it is undone; or minus a work item's number."""
    connection.executemany(
        "UPDATE alerts SET acknowledged_at = ?, acknowledged_by = ?, acknowledged_for = ? "
        "WHERE id = ? AND acknowledged_at IS NULL",
        [(now_text(), by, inspection, number) for number in ids],
    )


def unacknowledge(connection: sqlite3.Connection, inspection: int) -> None:
    connection.execute(
        "UPDATE alerts SET acknowledged_at = NULL, acknowledged_by = NULL, acknowledged_for = NULL "
        "WHERE acknowledged_for = ?",
        [inspection],
    )


def about(alert: Alert, loop: Loop, span: str | None) -> bool:
    """Whether it tells of a fault in this span; in any, for None."""
    return alert.is_fault and alert.loop == loop.name and (span is None or loop.overlap(alert.subject or "", span))


def close_alert(connection: sqlite3.Connection, alert: Alert, inspection: int | None = None) -> None:
    connection.execute(
        "UPDATE alerts SET closed_at = ?, closed_for = ? WHERE id = ?", [now_text(), inspection, alert.id]
    )


def count_clear_nights(connection: sqlite3.Connection, alert: Alert, nights: int, cause_stands: bool) -> int:
    """Returns how many usable nights in a row have been without its cause."""
    query = "UPDATE alerts SET clear_nights = (clear_nights + ?) * ? WHERE id = ?"
    connection.execute(query, [nights, not cause_stands, alert.id])
    return int(connection.execute("SELECT clear_nights FROM alerts WHERE id = ?", [alert.id]).fetchone()[0])


def is_new_storm(connection: sqlite3.Connection, night: datetime.date) -> bool:
    """It is noted. One that is dated a night earlier or later is the same."""
    query = "SELECT 1 FROM marks WHERE name LIKE 'storm %' AND abs(julianday(value) - julianday(?)) <= 1"
    if connection.execute(query, [str(night)]).fetchone():
        return False
    insert(connection, "marks", name=f"storm {night}", value=str(night))
    return True


class AlertStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def alerts(self, only_open: bool = False) -> list[Alert]:
        """Newest first. An open alert is neither acknowledged nor closed."""
        where = "WHERE acknowledged_at IS NULL AND closed_at IS NULL" * only_open
        return list(map(_alert, self._database.rows(f"SELECT * FROM alerts {where} ORDER BY id DESC")))

    def acknowledge(self, ids: list[int], by: str) -> list[Alert]:
        """All or none. Raises `KeyError` for an alert that there is not."""
        if unknown := set(ids) - {row["id"] for row in self._database.rows("SELECT id FROM alerts")}:
            raise KeyError(min(unknown))
        with self._database.writing() as connection:
            acknowledge(connection, ids, by)
        return [alert for alert in self.alerts() if alert.id in set(ids)]

    def standing_subjects(self, kind: AlertKind) -> set[str]:
        query = "SELECT subject FROM alerts WHERE kind = ? AND closed_at IS NULL"
        return {row["subject"] or "" for row in self._database.rows(query, kind)}

    def pending(self) -> list[tuple[Alert, set[str]]]:
        """Oldest first, each with the targets that have it already."""
        rows = self._database.rows("SELECT * FROM alerts WHERE delivery = 'pending' ORDER BY id")
        return [(_alert(row), set(row["delivered_to"].split())) for row in rows]

    def delivered(self, alert: Alert, target: str) -> None:
        with self._database.writing() as connection:
            connection.execute(
                "UPDATE alerts SET delivered_to = delivered_to || ? WHERE id = ?", [f" {target}", alert.id]
            )

    def delivered_to_all(self, alert: Alert) -> None:
        with self._database.writing() as connection:
            connection.execute("UPDATE alerts SET delivery = 'delivered' WHERE id = ?", [alert.id])
