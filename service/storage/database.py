"""The SQLite file: its tables, its version and its transactions."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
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
    """
    ALTER TABLE nights ADD COLUMN rests_on TEXT;
    CREATE TABLE fields (layout TEXT PRIMARY KEY, field BLOB NOT NULL);
    ALTER TABLE alerts ADD COLUMN acknowledged_by TEXT;
    ALTER TABLE alerts ADD COLUMN acknowledged_for INTEGER;
    ALTER TABLE alerts ADD COLUMN closed_for INTEGER;
    ALTER TABLE inspections ADD COLUMN tubes TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE inspections ADD COLUMN spans_then TEXT;
    ALTER TABLE inspections ADD COLUMN recorded_by TEXT;
    ALTER TABLE inspections ADD COLUMN corrects INTEGER;
    ALTER TABLE inspections ADD COLUMN withdrawn_at TEXT;
    ALTER TABLE inspections ADD COLUMN withdrawn_by TEXT;
    CREATE TABLE work (
        id INTEGER PRIMARY KEY AUTOINCREMENT, loop TEXT NOT NULL, span TEXT NOT NULL, opened TEXT NOT NULL,
        was_vacuum_loss INTEGER NOT NULL, last_flagged TEXT NOT NULL, UNIQUE (loop, span));
    CREATE TABLE work_changes (
        id INTEGER PRIMARY KEY AUTOINCREMENT, item INTEGER NOT NULL, made_at TEXT NOT NULL, made_by TEXT NOT NULL,
        change TEXT NOT NULL, span_then TEXT);
    CREATE TABLE surveys (
        id INTEGER PRIMARY KEY AUTOINCREMENT, date TEXT NOT NULL, source TEXT NOT NULL, digest TEXT NOT NULL,
        recorded_at TEXT NOT NULL, recorded_by TEXT NOT NULL, withdrawn_at TEXT, withdrawn_by TEXT,
        loops TEXT NOT NULL, notes TEXT NOT NULL, rows_left_out INTEGER NOT NULL, left_out BLOB NOT NULL,
        tubes BLOB NOT NULL)
    """,
    "-- No table changes. Stored nights may hold hot hours, and inspections argon, which format 2 cannot read.",
    """
    INSERT INTO marks SELECT 'first_exact_repair', coalesce(max(id), 0) + 1 FROM inspections;
    ALTER TABLE work ADD COLUMN by_record INTEGER NOT NULL DEFAULT 0;
    UPDATE work SET by_record = json_extract(last_flagged, '$.verdict') NOT IN ('vacuum_loss', 'watch');
    CREATE TABLE tokens (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, role TEXT NOT NULL, digest TEXT UNIQUE NOT NULL,
        made_at TEXT NOT NULL, revoked_at TEXT);
    CREATE TABLE history (
        id INTEGER PRIMARY KEY AUTOINCREMENT, made_at TEXT NOT NULL, made_by TEXT NOT NULL, kind TEXT NOT NULL,
        action TEXT NOT NULL, subject TEXT NOT NULL, detail TEXT NOT NULL);
    CREATE TABLE plant_files (name TEXT PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE other_work (
        id INTEGER PRIMARY KEY, loop TEXT NOT NULL, subject TEXT NOT NULL, opened TEXT NOT NULL,
        last_found TEXT NOT NULL, UNIQUE (loop, subject));
    ALTER TABLE inspections ADD COLUMN cleanliness REAL;
    ALTER TABLE alerts ADD COLUMN reasons TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE measurements ADD COLUMN day BLOB;
    CREATE TABLE days (day TEXT PRIMARY KEY, night TEXT NOT NULL, gains BLOB NOT NULL)
    """,
    "-- No table changes. The samples know their origins, and a release of format 4 must not use the folder.",
)


class Database:
    """Each transaction has a connection of its own, so any thread may use this."""

    def __init__(self, path: Path, migrations: Sequence[str] = MIGRATIONS) -> None:
        self.path = path
        try:
            with closing(self._connect()) as connection:
                refuse_newer(path, found := connection.execute("PRAGMA user_version").fetchone()[0], len(migrations))
                if found == len(migrations):
                    return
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
        """Even to read, SQLite makes an index file beside its log. On a full disk, a lone user keeps that in memory."""
        try:
            return self._opened("NORMAL")
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(("SQLITE_IOERR", "SQLITE_FULL", "SQLITE_CANTOPEN")):
                raise
        return self._opened("EXCLUSIVE")

    def _opened(self, locking: str) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path, timeout=60, isolation_level=None)
        connection.row_factory = sqlite3.Row
        try:
            connection.execute(f"PRAGMA locking_mode = {locking}")
            connection.execute("PRAGMA user_version")
        except sqlite3.Error:
            connection.close()
            raise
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
            if (found := copy.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise UserError(
                    f"{self.path} is damaged ({found}). Restore the last backup, and import what came since."
                )


def insert(connection: sqlite3.Connection, table: str, **values: object) -> int:
    """The table and the columns come from our own code; only the values are users'."""
    query = f"INSERT OR REPLACE INTO {table} ({', '.join(values)}) VALUES ({', '.join('?' * len(values))})"
    return connection.execute(query, list(values.values())).lastrowid or 0


def now_text() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
