"""Infrared surveys as they are stored: each in one row, so that it is there whole or not at all."""

import datetime
import hashlib
import io
import json
import sqlite3
import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pydantic import Json, TypeAdapter

from heatloss.survey import SurveyedTubes
from messages import STORING, Message, as_stored
from service.errors import UserError
from service.pipeline.surveys import LeftOut, ReadSurvey
from service.storage.database import Database, insert, now_text
from service.storage.nights import reopen_from

_ARRAYS = ("loop", "collector", "receiver", "failed", "glass_c")
_LISTED = "id, date, source, recorded_at, recorded_by, withdrawn_at, withdrawn_by, loops, notes, rows_left_out"


@dataclass(frozen=True)
class StoredSurvey:
    id: int
    date: datetime.date
    source: str
    recorded_at: datetime.datetime
    recorded_by: str
    withdrawn_at: datetime.datetime | None
    withdrawn_by: str | None
    loops: Json[tuple[str, ...]]
    notes: Json[tuple[Message, ...]]
    rows_left_out: int


_SURVEYS = TypeAdapter(list[StoredSurvey])
_LEFT_OUT = TypeAdapter(list[LeftOut])


def _rediagnose_after(connection: sqlite3.Connection, number: int) -> None:
    """A survey narrows the later nights' count of failed tubes."""
    reopen_from(
        connection, connection.execute("SELECT date(date, '+1 day') FROM surveys WHERE id = ?", [number]).fetchone()[0]
    )


class SurveyStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.tubes = lru_cache(maxsize=32)(self._read_tubes)

    def surveys(self, withdrawn_too: bool = False) -> list[StoredSurvey]:
        """Newest first."""
        where = "" if withdrawn_too else "WHERE withdrawn_at IS NULL"
        return _SURVEYS.validate_python(
            self._database.rows(f"SELECT {_LISTED} FROM surveys {where} ORDER BY date DESC, id DESC")
        )

    def add(self, survey: ReadSurvey, by: str) -> StoredSurvey:
        """The same findings of the same day are stored once."""
        arrays = {name: getattr(survey.tubes, name) for name in _ARRAYS}
        loops = json.dumps(survey.tubes.loops)
        np.savez_compressed(packed := io.BytesIO(), **arrays)
        digest = hashlib.sha256(f"{survey.date}{loops}".encode() + b"".join(a.tobytes() for a in arrays.values()))
        with self._database.writing() as connection:
            query = "SELECT id FROM surveys WHERE digest = ? AND withdrawn_at IS NULL"
            same = connection.execute(query, [digest.hexdigest()]).fetchone()
            number = (
                same[0]
                if same
                else insert(
                    connection,
                    "surveys",
                    date=str(survey.date),
                    source=survey.source,
                    digest=digest.hexdigest(),
                    recorded_at=now_text(),
                    recorded_by=by,
                    loops=loops,
                    notes=json.dumps(list(map(as_stored, survey.notes))),
                    rows_left_out=len(survey.left_out),
                    left_out=zlib.compress(_LEFT_OUT.dump_json(survey.left_out, context=STORING)),
                    tubes=packed.getvalue(),
                )
            )
            _rediagnose_after(connection, number)
        return next(stored for stored in self.surveys() if stored.id == number)

    def withdraw(self, number: int, by: str) -> None:
        with self._database.writing() as connection:
            query = "UPDATE surveys SET withdrawn_at = ?, withdrawn_by = ? WHERE id = ? AND withdrawn_at IS NULL"
            if not connection.execute(query, [now_text(), by, number]).rowcount:
                raise UserError(
                    Message("There is no survey {number} to withdraw. The surveys page lists them.", number=number)
                )
            _rediagnose_after(connection, number)

    def left_out(self, survey: StoredSurvey) -> list[LeftOut]:
        (row,) = self._database.rows("SELECT left_out FROM surveys WHERE id = ?", survey.id)
        return _LEFT_OUT.validate_json(zlib.decompress(row["left_out"]))

    def _read_tubes(self, survey: StoredSurvey) -> SurveyedTubes:
        (row,) = self._database.rows("SELECT tubes FROM surveys WHERE id = ?", survey.id)
        with np.load(io.BytesIO(row["tubes"])) as archive:
            return SurveyedTubes(survey.loops, *(archive[name] for name in _ARRAYS))
