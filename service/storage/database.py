"""The SQLite file: its tables, its version and its transactions."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ingest.store.disk import refuse_newer
from messages import Message
from service.errors import UserError

Migration = str | Callable[[sqlite3.Connection], None]  # statements with semicolons between, or a function


class Database:
    """Each transaction has a connection of its own, so any thread may use this."""

    def __init__(self, path: Path, migrations: Sequence[Migration]) -> None:
        self.path = path
        try:
            with closing(self._connect()) as connection:
                refuse_newer(path, found := connection.execute("PRAGMA user_version").fetchone()[0], len(migrations))
                if found == len(migrations):
                    return
                connection.execute("PRAGMA journal_mode = WAL")
            with self.writing() as connection:
                for version in range(connection.execute("PRAGMA user_version").fetchone()[0], len(migrations)):
                    apply(connection, migrations[version])
                    connection.execute(f"PRAGMA user_version = {version + 1}")
        except sqlite3.DatabaseError as error:
            raise UserError(
                Message(
                    "{path} cannot be opened: {error}. Check its rights and the free space, or restore a backup.",
                    path=path,
                    error=error,
                )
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
                    Message(
                        "{path} is damaged ({found}). Restore the last backup, and import what came since.",
                        path=self.path,
                        found=found,
                    )
                )


def apply(connection: sqlite3.Connection, migration: Migration) -> None:
    if isinstance(migration, str):
        for statement in migration.split(";"):
            connection.execute(statement)
    else:
        migration(connection)


def insert(connection: sqlite3.Connection, table: str, **values: object) -> int:
    """The table and the columns come from our own code; only the values are users'."""
    query = f"INSERT OR REPLACE INTO {table} ({', '.join(values)}) VALUES ({', '.join('?' * len(values))})"
    return connection.execute(query, list(values.values())).lastrowid or 0


def now_text() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
