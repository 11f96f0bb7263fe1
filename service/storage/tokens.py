"""The tokens of single people and programs. Only a digest is stored, from which no token can be worked out."""

import datetime
import hashlib
import secrets
import time
from dataclasses import dataclass
from typing import Literal

from pydantic import TypeAdapter

from service.errors import UserError
from service.storage.database import Database, insert, now_text
from service.storage.history import HistoryStore

Role = Literal["reader", "planner", "administrator"]
LONGEST_NAME = 60


@dataclass(frozen=True)
class Token:
    name: str
    role: Role
    digest: str
    made_at: datetime.datetime
    revoked_at: datetime.datetime | None


_TOKENS = TypeAdapter(list[Token])


def digest_of(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def plain_name(typed: str) -> str:
    return " ".join("".join(letter for letter in typed if letter.isprintable()).split())[:LONGEST_NAME]


class TokenStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._history = HistoryStore(database)

    def tokens(self) -> list[Token]:
        """The revoked ones too."""
        return _TOKENS.validate_python(self._database.rows("SELECT * FROM tokens ORDER BY id"))

    def ended_sessions(self) -> set[str]:
        return {row["name"] for row in self._database.rows("SELECT name FROM marks WHERE name LIKE 'logout %'")}

    def end_session(self, name: str, kept_s: float) -> None:
        with self._database.writing() as connection:
            expired = "DELETE FROM marks WHERE name LIKE 'logout %' AND CAST(value AS REAL) < ?"
            connection.execute(expired, [time.time() - kept_s])
            insert(connection, "marks", name=name, value=str(time.time()))

    def add(self, name: str, role: Role, by: str) -> str:
        """Returns the token."""
        if not name or name != plain_name(name):
            raise UserError(f"A token's name has 1 to {LONGEST_NAME} letters, and single spaces. Choose another.")
        token = f"tw_{secrets.token_urlsafe(32)}"
        with self._database.writing() as connection:
            if connection.execute("SELECT 1 FROM tokens WHERE name = ? AND revoked_at IS NULL", [name]).fetchone():
                raise UserError(f"{name} has a token already. Revoke it first, or choose another name.")
            insert(connection, "tokens", name=name, role=role, digest=digest_of(token), made_at=now_text())
        self._history.note(by, "token", "added", name, role)
        return token

    def revoke(self, name: str, by: str) -> None:
        with self._database.writing() as connection:
            query = "UPDATE tokens SET revoked_at = ? WHERE name = ? AND revoked_at IS NULL"
            if not connection.execute(query, [now_text(), name]).rowcount:
                raise UserError(f"No token in use has the name {name!r}. `troughwatch token list` shows them.")
        self._history.note(by, "token", "withdrawn", name, "")
