"""Each night's result, summary and diagnosis. They outlive the samples."""

import datetime
import hashlib
import json
import sqlite3
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from zipfile import BadZipFile

import numpy as np
from pydantic import TypeAdapter
from pydantic_core import to_json

from heatloss.day.balance import DayBalance
from heatloss.day_results import Day
from heatloss.diagnosis.findings.economics import Operation
from heatloss.diagnosis.results import Diagnosis, Verdict
from heatloss.night.carrying import carried_over
from heatloss.night.measurement import Measurement
from heatloss.pricing import priced
from ingest.store.arrivals import Arrival
from service.analysis.night import MeasuredNight
from service.analysis.results import LeftOutData, LoopStatus, NightResult, gathered_left_out
from service.errors import UserError
from service.plant.former import FormerNames
from service.plant.loading import Plant
from service.storage.arrays import pack, pack_day, unpack, unpack_day
from service.storage.database import Database, insert
from service.storage.fields import FieldStore, field_of_format_1, save_field
from tof.media.field import Field

LEFT_OUT_NIGHTS = 14
_ALERTED_UNTIL = "coalesce((SELECT value FROM marks WHERE name = 'alerted_until'), '0001-01-01')"


class DamagedNightError(UserError):
    """A night's arrays cannot be unpacked."""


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
_RESULT, _DIAGNOSIS, _DAY = TypeAdapter(NightResult), TypeAdapter(Diagnosis), TypeAdapter(Day)


def _packed(value: object) -> bytes:
    return zlib.compress(to_json(value, inf_nan_mode="null"), 3)


class NightStore:
    def __init__(self, database: Database, operation: Operation | None = None) -> None:
        self._database, self._operation = database, operation
        self._diagnosis = lru_cache(maxsize=8)(self._read_diagnosis)
        self._result = lru_cache(maxsize=LEFT_OUT_NIGHTS + 2)(self._read_result)
        self._fields = FieldStore(database)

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
                layout=save_field(connection, plant.field),
                start_ns=measured.start_ns,
                unseen_tags=json.dumps(unseen_tags),
                rests_on=rests_on,
            )
            insert(
                connection,
                "measurements",
                night=night,
                result=_packed(result),
                arrays=arrays,
                day=measured.day and pack_day(measured.day),
            )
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
            for table in ("nights", "measurements", "diagnoses", "loop_nights", "days"):
                connection.execute(f"DELETE FROM {table} WHERE night = ?", [str(night)])
            reopen_from(connection, str(night))

    def save_diagnosis(
        self, connection: sqlite3.Connection, night: datetime.date, diagnosis: Diagnosis, digest: str
    ) -> None:
        connection.execute("UPDATE nights SET diagnosed = ? WHERE night = ?", [digest, str(night)])
        insert(connection, "diagnoses", night=str(night), diagnosis=_packed(diagnosis))
        connection.execute("DELETE FROM days WHERE night = ?", [str(night)])
        if diagnosis.by_day:
            last = diagnosis.by_day.last
            connection.execute(
                "INSERT OR IGNORE INTO days VALUES (?, ?, ?)", [str(last.date), str(night), _packed(last)]
            )
        connection.executemany(
            "UPDATE loop_nights SET verdict = ?, excess_loss_w = ?, excess_loss_u95_w = ? WHERE night = ? AND loop = ?",
            [
                (row.verdict, row.excess_loss_w, row.excess_loss_u95_w, str(night), row.loop)
                for row in diagnosis.ranking
            ],
        )

    def diagnosis(self, night: datetime.date | None = None) -> tuple[datetime.date, Diagnosis] | None:
        """Of that night, or of the latest. The nights of a backlog become the latest only with the last of them."""
        where, values = (
            ("WHERE night = ?", [str(night)])
            if night
            else (f"WHERE night <= {_ALERTED_UNTIL} ORDER BY night DESC LIMIT 1", [])
        )
        for row in self._database.rows(f"SELECT night, revision FROM diagnoses {where}", *values):
            return datetime.date.fromisoformat(row["night"]), self._diagnosis(row["night"], row["revision"])
        return None

    def _read_diagnosis(self, night: str, revision: int) -> Diagnosis:
        found = _DIAGNOSIS.validate_json(zlib.decompress(self._column("diagnoses", "diagnosis", night)))
        return priced(found, self._operation) if self._operation else found

    def alerted_until(self) -> datetime.date:
        """The night that the alerts and the work list have reached."""
        return datetime.date.fromisoformat(self._database.rows(f"SELECT {_ALERTED_UNTIL} AS night")[0]["night"])

    def progress(self) -> tuple[int, int]:
        """How many nights have a diagnosis that is up to date, and how many there are."""
        (row,) = self._database.rows("SELECT count(diagnosed) AS done, count(*) AS nights FROM nights")
        return row["done"], row["nights"]

    def result(self, night: datetime.date) -> NightResult | None:
        for row in self._database.rows("SELECT arrival_ns, digest, rests_on FROM nights WHERE night = ?", str(night)):
            return self._result(str(night), *row.values())
        return None

    def left_out(self) -> tuple[LeftOutData, ...]:
        """Over the last LEFT_OUT_NIGHTS nights."""
        results = filter(None, (self.result(night.date) for night in self.nights()[-LEFT_OUT_NIGHTS:]))
        return gathered_left_out(one for result in results for one in result.left_out)

    def _read_result(self, night: str, arrival_ns: int, digest: str, rests_on: str | None) -> NightResult:
        return _RESULT.validate_json(zlib.decompress(self._column("measurements", "result", night)))

    def measurement(self, night: datetime.date) -> Measurement | None:
        data = self._column("measurements", "arrays", str(night))
        try:
            return unpack(data) if data else None
        except (BadZipFile, zlib.error, ValueError, KeyError, EOFError) as error:
            raise DamagedNightError(
                f"The stored measurement of {night} is damaged, and does not count. "
                "Import that night again with --replace."
            ) from error

    def measurement_for(self, plant: Plant, night: StoredNight) -> Measurement | None:
        """In the shape of today's plant file."""
        if not (measured := self.measurement(night.date)):
            return None
        then = self._field_of(plant, night, measured)
        if then == plant.field:
            return measured
        metered = {name for meter in plant.field.meters for name in meter.loops}
        return carried_over(measured, then, plant.field, np.array([loop.name in metered for loop in plant.field.loops]))

    def day_before(self, plant: Plant, night: StoredNight) -> DayBalance | None:
        """None too if it was measured with other sensors or loops than today's, and its samples have expired."""
        data, then = self._column("measurements", "day", str(night.date)), self._fields.field(night.layout)
        if not data or not then or not np.array_equal(then.positions_m, plant.field.positions_m, equal_nan=True):
            return None
        try:
            return unpack_day(data)
        except (BadZipFile, zlib.error, ValueError, TypeError, EOFError) as error:
            raise DamagedNightError(
                f"The stored day before {night.date} is damaged, and does not count. Import it again with --replace."
            ) from error

    def days(self, first: datetime.date = datetime.date.min, last: datetime.date = datetime.date.max) -> list[Day]:
        """The sunny ones, oldest first, each as the morning after it had it."""
        rows = self._database.rows(
            "SELECT gains FROM days WHERE day BETWEEN ? AND ? ORDER BY day", str(first), str(last)
        )
        return [_DAY.validate_json(zlib.decompress(row["gains"])) for row in rows]

    def day_dates(self) -> list[datetime.date]:
        return [
            datetime.date.fromisoformat(row["day"]) for row in self._database.rows("SELECT day FROM days ORDER BY 1")
        ]

    def stored_field(self, night: StoredNight) -> Field | None:
        return self._fields.field(night.layout)

    def _field_of(self, plant: Plant, night: StoredNight, measured: Measurement) -> Field:
        """As the plant file described it when the night was measured."""
        if field := self._fields.field(night.layout):
            return field
        result = self.result(night.date)
        assert result
        return field_of_format_1(plant, result, measured.balance.parcel_c.shape[2])

    def note_field(self, plant: Plant, night: StoredNight) -> None:
        """Format 1 kept none, so it is noted at the first chance."""
        if not self._fields.field(night.layout) and (measured := self.measurement(night.date)):
            field = self._field_of(plant, night, measured)
            with self._database.writing() as connection:
                layout = save_field(connection, field)
                connection.execute("UPDATE nights SET layout = ? WHERE night = ?", [layout, str(night.date)])

    def keep(self, night: datetime.date, arrival: Arrival) -> None:
        """The stored result stands, in spite of these samples."""
        with self._database.writing() as connection:
            connection.execute("UPDATE nights SET arrival_ns = ? WHERE night = ?", [arrival.latest_ns, str(night)])

    def rename_loops(self, connection: sqlite3.Connection, former: FormerNames) -> None:
        for night, packed in connection.execute("SELECT night, result FROM measurements").fetchall():
            result = _RESULT.validate_json(zlib.decompress(packed))
            loops = tuple(replace(one, loop=former.loops.get(one.loop, one.loop)) for one in result.loops)
            query = "UPDATE measurements SET result = ? WHERE night = ?"
            connection.execute(query, [_packed(replace(result, loops=loops)), night])
        self._fields.rename_loops(connection, former)
        self._result.cache_clear()
        reopen_from(connection, "")

    def as_of(self, day: datetime.date) -> tuple[datetime.date, Diagnosis] | None:
        """The verdicts as they stood on that day."""
        night = self._database.rows("SELECT max(night) AS night FROM diagnoses WHERE night <= ?", str(day))[0]["night"]
        return self.diagnosis(datetime.date.fromisoformat(night)) if night else None

    def nights_measured(self, loop: str, after: datetime.date) -> int:
        """Of those that the verdicts have taken in."""
        query = (
            "SELECT count(*) AS count FROM loop_nights JOIN nights USING (night) "
            "WHERE loop = ? AND night > ? AND status = 'ok' AND usable AND diagnosed IS NOT NULL"
        )
        return int(self._database.rows(query, loop, str(after))[0]["count"])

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
