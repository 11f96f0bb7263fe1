"""The SQLite file: its tables, its version and its transactions."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ingest.store.disk import refuse_newer
from service.errors import UserError

# Step n takes format version n to n + 1. Add steps; never change one that has been released.
MIGRATIONS = (
    """
    CREATE TABLE nights (
        night TEXT PRIMARY KEY, usable INTEGER NOT NULL, reason TEXT, loops_ok INTEGER NOT NULL,
        imported INTEGER NOT NULL, arrival_ns INTEGER NOT NULL, digest TEXT NOT NULL, layout TEXT NOT NULL,
        start_ns INTEGER NOT NULL, diagnosed TEXT, unseen_tags TEXT NOT NULL);
    CREATE TABLE measurements (night TEXT PRIMARY KEY, result BLOB NOT NULL, arrays BLOB);
    CREATE TABLE diagnoses (
        revision INTEGER PRIMARY KEY AUTOINCREMENT, night TEXT UNIQUE NOT NULL, diagnosis BLOB NOT NULL);
    CREATE TABLE loop_nights (
        loop TEXT NOT NULL, night TEXT NOT NULL, status TEXT NOT NULL, mass_flow_kg_s REAL, mass_flow_u95_kg_s REAL,
        heat_loss_w REAL, heat_loss_u95_w REAL, verdict TEXT, excess_loss_w REAL, excess_loss_u95_w REAL,
        PRIMARY KEY (night, loop)) WITHOUT ROWID;
    CREATE INDEX loop_nights_by_loop ON loop_nights (loop);
    CREATE TABLE alerts (
        id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, loop TEXT, subject TEXT, night TEXT,
        title TEXT NOT NULL, body TEXT NOT NULL, path TEXT NOT NULL, excess_loss_w REAL, excess_loss_u95_w REAL,
        created_at TEXT NOT NULL, acknowledged_at TEXT, closed_at TEXT, clear_nights INTEGER NOT NULL DEFAULT 0,
        delivery TEXT NOT NULL, delivered_to TEXT NOT NULL DEFAULT '');
    CREATE TABLE inspections (
        id INTEGER PRIMARY KEY AUTOINCREMENT, date TEXT NOT NULL, loop TEXT NOT NULL, span TEXT, tag TEXT,
        finding TEXT NOT NULL, receivers INTEGER, note TEXT NOT NULL, verdict_then TEXT, created_at TEXT NOT NULL);
    CREATE TABLE marks (name TEXT PRIMARY KEY, value TEXT NOT NULL)
    """,
    "ALTER TABLE nights ADD COLUMN rests_on TEXT",
)


class Database:
    """Each transaction has a connection of its own, so any thread may use this."""

    def __init__(self, path: Path, migrations: Sequence[str] = MIGRATIONS) -> None:
        self.path = path
        try:
            with closing(self._connect()) as connection:
                refuse_newer(path, connection.execute("PRAGMA user_version").fetchone()[0], len(migrations))
                connection.execute("PRAGMA journal_mode = WAL")
            with self.writing() as connection:
                for version in range(connection.execute("PRAGMA user_version").fetchone()[0], len(migrations)):
                    for statement in migrations[version].split(";"):
                        connection.execute(statement)
                    connection.execute(f"PRAGMA user_version = {version + 1}")
        except sqlite3.DatabaseError as error:
            raise UserError(
                f"{path} cannot be opened: {error}. Check its rights and the free space, or restore a backup."
            ) from error

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path, timeout=60, isolation_level=None)
        connection.row_factory = sqlite3.Row
        return connection

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        with closing(self._connect()) as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection
            connection.execute("COMMIT")

    def rows(self, query: str, *values: object) -> list[dict[str, Any]]:
        with closing(self._connect()) as connection:
            return [dict(row) for row in connection.execute(query, values)]

    def copy_to(self, path: Path) -> None:
        with closing(self._connect()) as connection, closing(sqlite3.connect(path)) as copy:
            connection.backup(copy)


def insert(connection: sqlite3.Connection, table: str, **values: object) -> int:
    """The table and the columns come from our own code; only the values are users'."""
    query = f"INSERT OR REPLACE INTO {table} ({', '.join(values)}) VALUES ({', '.join('?' * len(values))})"
    return connection.execute(query, list(values.values())).lastrowid or 0
