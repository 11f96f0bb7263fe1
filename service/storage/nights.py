"""Each night's result, summary and diagnosis. They outlive the samples."""

import datetime
import hashlib
import json
import sqlite3
import zlib
from dataclasses import dataclass
from functools import lru_cache

from pydantic import TypeAdapter
from pydantic_core import to_json

from heatloss.diagnosis.results import Diagnosis, Verdict
from heatloss.night.measurement import Measurement
from ingest.store.arrivals import Arrival
from service.analysis.night import MeasuredNight
from service.analysis.results import LoopStatus, NightResult
from service.plant.loading import Plant
from service.storage.arrays import pack, unpack
from service.storage.database import Database, insert


@dataclass(frozen=True)
class NightSummary:
    """A night without its loops."""

    date: datetime.date
    usable: bool
    reason: str | None
    loops_ok: int


@dataclass(frozen=True)
class StoredNight(NightSummary):
    """With what it was worked out from."""

    imported: bool
    arrival_ns: int
    digest: str
    layout: str
    start_ns: int
    diagnosed: str | None
    rests_on: str | None  # the `version` of the night before, if this one may have borrowed from it

    @property
    def version(self) -> str:
        return hashlib.sha256(f"{self.date}{self.arrival_ns}{self.digest}{self.rests_on}".encode()).hexdigest()[:16]


@dataclass(frozen=True)
class LoopPoint:
    """One loop in one night, and its verdict as it stood then."""

    date: datetime.date
    status: LoopStatus
    mass_flow_kg_s: float | None
    mass_flow_u95_kg_s: float | None
    heat_loss_w: float | None
    heat_loss_u95_w: float | None
    verdict: Verdict | None
    excess_loss_w: float | None
    excess_loss_u95_w: float | None


_NIGHTS, _POINTS = TypeAdapter(list[StoredNight]), TypeAdapter(list[LoopPoint])
_RESULT, _DIAGNOSIS = TypeAdapter(NightResult), TypeAdapter(Diagnosis)


def layout_of(plant: Plant) -> str:
    """Summaries fit a plant as long as this is the same."""
    shape = [[loop.name, len(loop.sensors)] for loop in plant.field.loops]
    return hashlib.sha256(json.dumps(shape).encode()).hexdigest()[:16]


def _packed(value: object) -> bytes:
    return zlib.compress(to_json(value, inf_nan_mode="null"), 3)


class NightStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._diagnosis = lru_cache(maxsize=8)(self._read_diagnosis)
        self._result = lru_cache(maxsize=8)(self._read_result)

    def nights(self) -> list[StoredNight]:
        columns = "usable, reason, loops_ok, imported, arrival_ns, digest, layout, start_ns, diagnosed, rests_on"
        return _NIGHTS.validate_python(
            self._database.rows(f"SELECT night AS date, {columns} FROM nights ORDER BY night")
        )

    def published(self) -> list[NightSummary]:
        """The nights that have a diagnosis to show."""
        rows = self._database.rows(
            "SELECT night, usable, reason, loops_ok FROM nights WHERE night IN (SELECT night FROM diagnoses) ORDER BY 1"
        )
        return [
            NightSummary(datetime.date.fromisoformat(r["night"]), bool(r["usable"]), r["reason"], r["loops_ok"])
            for r in rows
        ]

    def save(
        self,
        plant: Plant,
        measured: MeasuredNight,
        arrival: Arrival,
        unseen_tags: list[str],
        rests_on: str | None = None,
    ) -> None:
        result, arrays = measured.result, measured.measurement and pack(measured.measurement)
        night = str(result.date)
        with self._database.writing() as connection:
            insert(
                connection,
                "nights",
                night=night,
                usable=result.usable,
                reason=result.reason,
                loops_ok=sum(loop.status == "ok" for loop in result.loops),
                imported=arrival.imported_ns > arrival.streamed_ns,
                arrival_ns=arrival.latest_ns,
                digest=plant.measuring_digest,
                layout=layout_of(plant),
                start_ns=measured.start_ns,
                unseen_tags=json.dumps(unseen_tags),
                rests_on=rests_on,
            )
            insert(connection, "measurements", night=night, result=_packed(result), arrays=arrays)
            connection.execute("DELETE FROM loop_nights WHERE night = ?", [night])
            connection.executemany(
                "INSERT INTO loop_nights VALUES (?, ?, ?, ?, ?, ?, ?, NULL, NULL, NULL)",
                [
                    (r.loop, night, r.status, r.mass_flow_kg_s, r.mass_flow_u95_kg_s, r.heat_loss_w, r.heat_loss_u95_w)
                    for r in result.loops
                ],
            )
            reopen_from(connection, night)

    def delete(self, night: datetime.date) -> None:
        with self._database.writing() as connection:
            for table in ("nights", "measurements", "diagnoses", "loop_nights"):
                connection.execute(f"DELETE FROM {table} WHERE night = ?", [str(night)])
            reopen_from(connection, str(night))

    def save_diagnosis(
        self, connection: sqlite3.Connection, night: datetime.date, diagnosis: Diagnosis | None, digest: str
    ) -> None:
        """None keeps the diagnosis that the night has."""
        connection.execute("UPDATE nights SET diagnosed = ? WHERE night = ?", [digest, str(night)])
        if diagnosis:
            insert(connection, "diagnoses", night=str(night), diagnosis=_packed(diagnosis))
            connection.executemany(
                "UPDATE loop_nights SET verdict = ?, excess_loss_w = ?, excess_loss_u95_w = ? WHERE night = "
                "? AND loop = ?",
                [
                    (row.verdict, row.excess_loss_w, row.excess_loss_u95_w, str(night), row.loop)
                    for row in diagnosis.ranking
                ],
            )

    def diagnosis(self, night: datetime.date | None = None) -> tuple[datetime.date, Diagnosis] | None:
        """Of that night, or of the latest."""
        where, values = ("WHERE night = ?", [str(night)]) if night else ("ORDER BY night DESC LIMIT 1", [])
        for row in self._database.rows(f"SELECT night, revision FROM diagnoses {where}", *values):
            return datetime.date.fromisoformat(row["night"]), self._diagnosis(row["night"], row["revision"])
        return None

    def _read_diagnosis(self, night: str, revision: int) -> Diagnosis:
        return _DIAGNOSIS.validate_json(zlib.decompress(self._column("diagnoses", "diagnosis", night)))

    def result(self, night: datetime.date) -> NightResult | None:
        for row in self._database.rows("SELECT arrival_ns, digest, rests_on FROM nights WHERE night = ?", str(night)):
            return self._result(str(night), *row.values())
        return None

    def _read_result(self, night: str, arrival_ns: int, digest: str, rests_on: str | None) -> NightResult:
        return _RESULT.validate_json(zlib.decompress(self._column("measurements", "result", night)))

    def measurement(self, night: datetime.date) -> Measurement | None:
        data = self._column("measurements", "arrays", str(night))
        return unpack(data) if data else None

    def unseen_tags(self, night: datetime.date) -> list[str]:
        return list(json.loads(self._column("nights", "unseen_tags", str(night)) or "[]"))

    def history(self, loop: str) -> list[LoopPoint]:
        return _POINTS.validate_python(
            self._database.rows("SELECT night AS date, * FROM loop_nights WHERE loop = ? ORDER BY night", loop)
        )

    def _column(self, table: str, column: str, night: str) -> bytes:
        rows = self._database.rows(f"SELECT {column} FROM {table} WHERE night = ?", night)
        return rows[0][column] if rows else b""


def reopen_from(connection: sqlite3.Connection, night: str) -> None:
    """Every diagnosis from this night on must be made again."""
    connection.execute("UPDATE nights SET diagnosed = NULL WHERE night >= ?", [night])
