"""Alerts as they are stored."""

import datetime
import sqlite3
from dataclasses import dataclass
from typing import Literal

from pydantic import TypeAdapter

from service.storage.database import Database, insert

AlertKind = Literal["new_fault", "fault_grown", "sensor_fault", "no_data", "no_usable_night", "summary"]
Delivery = Literal["pending", "delivered", "in_summary", "no_target"]
FROM_THE_START = "before the first night of data"


@dataclass(frozen=True, kw_only=True)
class NewAlert:
    """`subject` is a span or a tag, and `path` the page that the alert links to."""

    kind: AlertKind
    title: str
    body: str
    path: str
    loop: str | None = None
    subject: str | None = None
    night: datetime.date | None = None
    excess_loss_w: float | None = None
    excess_loss_u95_w: float | None = None

    @property
    def is_old_fault(self) -> bool:
        return self.kind == "new_fault" and f"Since: {FROM_THE_START}" in self.body


@dataclass(frozen=True, kw_only=True)
class Alert(NewAlert):
    """It is closed once its cause has gone, and until then that cause does not alert again."""

    id: int
    created_at: datetime.datetime
    acknowledged_at: datetime.datetime | None
    closed_at: datetime.datetime | None
    delivery: Delivery


_ALERTS = TypeAdapter(list[Alert])


def now_text() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def add_alert(connection: sqlite3.Connection, alert: NewAlert, delivery: Delivery) -> None:
    values = vars(alert) | {"night": alert.night and str(alert.night)}
    closed_at = now_text() if alert.kind == "summary" else None
    insert(connection, "alerts", **values, created_at=now_text(), closed_at=closed_at, delivery=delivery)


def standing(connection: sqlite3.Connection) -> list[Alert]:
    return _ALERTS.validate_python(
        [dict(row) for row in connection.execute("SELECT * FROM alerts WHERE closed_at IS NULL ORDER BY id")]
    )


def close_alert(connection: sqlite3.Connection, alert: Alert) -> None:
    connection.execute("UPDATE alerts SET closed_at = ? WHERE id = ?", [now_text(), alert.id])


class AlertStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def alerts(self, only_open: bool = False) -> list[Alert]:
        """Newest first. An open alert is neither acknowledged nor closed."""
        where = "WHERE acknowledged_at IS NULL AND closed_at IS NULL" * only_open
        return _ALERTS.validate_python(self._database.rows(f"SELECT * FROM alerts {where} ORDER BY id DESC"))

    def acknowledge(self, alert_id: int) -> Alert | None:
        with self._database.writing() as connection:
            connection.execute(
                "UPDATE alerts SET acknowledged_at = coalesce(acknowledged_at, ?) WHERE id = ?", [now_text(), alert_id]
            )
        return next(
            iter(_ALERTS.validate_python(self._database.rows("SELECT * FROM alerts WHERE id = ?", alert_id))), None
        )

    def pending(self) -> list[tuple[Alert, set[str]]]:
        """Oldest first, each with the targets that have it already."""
        rows = self._database.rows("SELECT * FROM alerts WHERE delivery = 'pending' ORDER BY id")
        return [
            (alert, set(row["delivered_to"].split()))
            for alert, row in zip(_ALERTS.validate_python(rows), rows, strict=True)
        ]

    def delivered(self, alert: Alert, targets: set[str], complete: bool) -> None:
        with self._database.writing() as connection:
            state = "delivered" if complete else "pending"
            connection.execute(
                "UPDATE alerts SET delivered_to = ?, delivery = ? WHERE id = ?",
                [" ".join(sorted(targets)), state, alert.id],
            )
