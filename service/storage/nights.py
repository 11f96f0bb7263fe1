"""Each night's result, arrays and diagnosis. They outlive the samples."""

import datetime
import hashlib
import io
import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from typing import Any
from zipfile import BadZipFile

import numpy as np
from pydantic import TypeAdapter
from pydantic_core import to_json

from heatloss.account.hours import Hours
from heatloss.day.balance import DayBalance
from heatloss.night.balance import Balance
from heatloss.night.carrying import carried_over
from heatloss.night.hot_hours import HotBalance
from heatloss.night.measurement import Measurement
from heatloss.pricing import Operation, priced
from heatloss.results import Account, Day, Diagnosis, Verdict
from heatloss.self_test import SelfTest
from heatloss.wording import worded
from ingest.store.parts import Arrival
from messages import STORING, Message, as_stored
from service.errors import UserError
from service.pipeline.night import MeasuredNight
from service.pipeline.results import LeftOutData, LoopStatus, NightResult, gathered_left_out
from service.plant.layout import FormerNames
from service.plant.loading import Plant
from service.storage.database import Database, insert
from tof.field import Field, Loop
from tof.flow.shares import Shares

# How a night's arrays, and the field that they were measured on, are stored.

# A night's measurement as bytes: a NumPy archive with an array for each field.

_RECORDS = {"balance": Balance, "shares": Shares, "hot": HotBalance}


def _pack(measured: Measurement) -> bytes:
    arrays: dict[str, Any] = {name: values for name, values in vars(measured).items() if isinstance(values, np.ndarray)}
    for record in filter(partial(getattr, measured), _RECORDS):
        arrays |= {f"{record}_{name}": values for name, values in vars(getattr(measured, record)).items()}
    np.savez_compressed(data := io.BytesIO(), coarse=measured.coarse, **arrays)
    return data.getvalue()


def _unpack(data: bytes) -> Measurement:
    with np.load(io.BytesIO(data)) as archive:
        arrays = dict(archive)
    records = {
        record: kind(**{part.name: arrays.pop(f"{record}_{part.name}") for part in fields(kind)})
        for record, kind in _RECORDS.items()
        if record != "hot" or "hot_drop_k" in arrays
    }
    return Measurement(coarse=bool(arrays.pop("coarse", False)), **arrays, **records)


def _pack_day(day: DayBalance | Hours, **beside: Any) -> bytes:
    np.savez_compressed(data := io.BytesIO(), **{part.name: getattr(day, part.name) for part in fields(day)}, **beside)
    return data.getvalue()


def _unpack_day(data: bytes) -> DayBalance:
    with np.load(io.BytesIO(data)) as archive:
        return DayBalance(**archive)


# The geometry that each night was measured with, so that it still counts after the plant file has changed.

_FIELD = TypeAdapter(Field)


def save_field(connection: sqlite3.Connection, field: Field) -> str:
    """Returns the name under which it is kept."""
    text = _FIELD.dump_json(field)
    insert(connection, "fields", layout=(layout := hashlib.sha256(text).hexdigest()[:20]), field=zlib.compress(text))
    return layout


class _FieldStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._last: dict[str, Field] = {}

    def field(self, layout: str) -> Field | None:
        if not (field := self._last.get(layout)):
            for row in self._database.rows("SELECT field FROM fields WHERE layout = ?", layout):
                self._last = {layout: (field := _FIELD.validate_json(zlib.decompress(row["field"])))}
        return field

    def rename_loops(self, connection: sqlite3.Connection, former: FormerNames) -> None:
        for layout, packed in connection.execute("SELECT layout, field FROM fields").fetchall():
            field = _FIELD.validate_json(zlib.decompress(packed))
            loops = tuple(_renamed(loop, former) for loop in field.loops)
            meters = tuple(replace(m, loops=tuple(former.loops.get(n, n) for n in m.loops)) for m in field.meters)
            renamed = save_field(connection, replace(field, loops=loops, meters=meters))
            connection.execute("UPDATE nights SET layout = ? WHERE layout = ?", [renamed, layout])


def _renamed(loop: Loop, former: FormerNames) -> Loop:
    sensors = tuple(replace(sensor, tag=former.tags.get(sensor.tag, sensor.tag)) for sensor in loop.sensors)
    return replace(loop, name=former.loops.get(loop.name, loop.name), sensors=sensors)


# Each night's result, summary and diagnosis. They outlive the samples.

LEFT_OUT_NIGHTS = 14
_ALERTED_UNTIL = "coalesce((SELECT value FROM marks WHERE name = 'alerted_until'), '0001-01-01')"


class DamagedNightError(UserError):
    """A night's arrays cannot be unpacked."""


@contextmanager
def _naming_damage(night: datetime.date) -> Iterator[None]:
    try:
        yield
    except (BadZipFile, zlib.error, ValueError, KeyError, TypeError, EOFError) as error:
        raise DamagedNightError(
            Message(
                "The stored measurement of {night} is damaged, and does not count. Take back that night's import, "
                "and import it again.",
                night=night,
            )
        ) from error


@dataclass(frozen=True)
class NightSummary:
    """A night without its loops."""

    date: datetime.date
    usable: bool
    reason: Message | None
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


@dataclass(frozen=True)
class StoredSelfTest:
    made_at: datetime.datetime
    digest: str  # of the plant file and the method
    result: SelfTest


_SELF_TEST = TypeAdapter(StoredSelfTest)
_NIGHTS = TypeAdapter(list[StoredNight])
_POINTS = TypeAdapter(list[LoopPoint])
_RESULT = TypeAdapter(NightResult)
_DIAGNOSIS = TypeAdapter(Diagnosis)
_DAY = TypeAdapter(Day)


_ACCOUNT = TypeAdapter[Account | None](Account | None)
_SUMMARIES = TypeAdapter(list[NightSummary])


def _with_reason(row: dict[str, Any]) -> dict[str, Any]:
    return row | {"reason": row["reason"] and json.loads(row["reason"])}


def _packed_result(result: NightResult) -> bytes:
    return zlib.compress(_RESULT.dump_json(result, context=STORING), 3)


def _packed(value: object) -> bytes:
    return zlib.compress(to_json(value, inf_nan_mode="null"), 3)


class NightStore:
    def __init__(self, database: Database, operation: Operation | None = None) -> None:
        self._database = database
        self._operation = operation
        self._diagnosis = lru_cache(maxsize=8)(self._read_diagnosis)
        self._account = lru_cache(maxsize=1)(self._read_account)
        self._result = lru_cache(maxsize=LEFT_OUT_NIGHTS + 2)(self._read_result)
        self._fields = _FieldStore(database)

    def nights(self) -> list[StoredNight]:
        columns = "usable, reason, loops_ok, imported, arrival_ns, digest, layout, start_ns, diagnosed, rests_on"
        rows = self._database.rows(f"SELECT night AS date, {columns} FROM nights ORDER BY night")
        return _NIGHTS.validate_python(map(_with_reason, rows))

    def published(self) -> list[NightSummary]:
        """The nights that have a diagnosis to show."""
        rows = self._database.rows(
            "SELECT night AS date, usable, reason, loops_ok FROM nights WHERE night IN (SELECT night FROM diagnoses) "
            "ORDER BY 1"
        )
        return _SUMMARIES.validate_python(map(_with_reason, rows))

    def save(
        self,
        plant: Plant,
        measured: MeasuredNight,
        arrival: Arrival,
        unseen_tags: list[str],
        rests_on: str | None = None,
    ) -> None:
        result = measured.result
        arrays = measured.measurement and _pack(measured.measurement)
        night = str(result.date)
        with self._database.writing() as connection:
            insert(
                connection,
                "nights",
                night=night,
                usable=result.usable,
                reason=json.dumps(as_stored(result.reason)) if result.reason else None,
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
                result=_packed_result(result),
                arrays=arrays,
                day=measured.day and _pack_day(measured.day),
                hours=measured.hours and _pack_day(measured.hours, subfields=list(plant.members)),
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
            for table in ("nights", "measurements", "diagnoses", "loop_nights", "days", "account"):
                connection.execute(f"DELETE FROM {table} WHERE night = ?", [str(night)])
            reopen_from(connection, str(night))

    def save_diagnosis(
        self, connection: sqlite3.Connection, night: datetime.date, diagnosis: Diagnosis, digest: str
    ) -> None:
        connection.execute("UPDATE nights SET diagnosed = ? WHERE night = ?", [digest, str(night)])
        insert(connection, "diagnoses", night=str(night), diagnosis=_packed(replace(diagnosis, account=None)))
        if not connection.execute("SELECT 1 FROM nights WHERE night > ?", [str(night)]).fetchone():
            insert(connection, "account", one=1, night=str(night), account=_packed(diagnosis.account))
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
        return worded(priced(found, self._operation) if self._operation else found)

    def account(self) -> Account | None:
        """As the last night has it. Later days say how good the field usually is, so it is not kept for each night."""
        query = "SELECT night, revision FROM account JOIN diagnoses USING (night)"
        return next((self._account(row["night"], row["revision"]) for row in self._database.rows(query)), None)

    def _read_account(self, night: str, revision: int) -> Account | None:
        account = _ACCOUNT.validate_json(zlib.decompress(self._column("account", "account", night)))
        return account and replace(account, events=self._diagnosis(night, revision).events)

    def self_test(self) -> StoredSelfTest | None:
        rows = self._database.rows("SELECT value FROM marks WHERE name = 'self_test'")
        return _SELF_TEST.validate_json(rows[0]["value"]) if rows else None

    def save_self_test(self, found: StoredSelfTest) -> None:
        with self._database.writing() as connection:
            insert(connection, "marks", name="self_test", value=_SELF_TEST.dump_json(found).decode())

    def alerted_until(self) -> datetime.date:
        """The night that the alerts and the work list have reached."""
        return datetime.date.fromisoformat(self._database.rows(f"SELECT {_ALERTED_UNTIL} AS night")[0]["night"])

    def progress(self) -> tuple[int, int]:
        """How many nights have a diagnosis that is up to date, and how many there are."""
        (row,) = self._database.rows("SELECT count(diagnosed) AS done, count(*) AS nights FROM nights")
        return row["done"], row["nights"]

    def has_undiagnosed(self) -> bool:
        return bool(self._database.rows("SELECT night FROM nights WHERE diagnosed IS NULL LIMIT 1"))

    def stamp(self) -> object:
        """It changes whenever a diagnosis does."""
        return self._database.rows(
            f"SELECT max(revision), count(*), (SELECT count(diagnosed) FROM nights), {_ALERTED_UNTIL} FROM diagnoses"
        )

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
        with _naming_damage(night):
            return _unpack(data) if data else None

    def measurement_for(self, plant: Plant, night: StoredNight) -> Measurement | None:
        """In the shape of today's plant file."""
        if not (measured := self.measurement(night.date)):
            return None
        then = self.stored_field(night)
        if not then or then == plant.field:
            return measured
        metered = {name for meter in plant.field.meters for name in meter.loops}
        return carried_over(measured, then, plant.field, np.array([loop.name in metered for loop in plant.field.loops]))

    def day_before(self, plant: Plant, night: StoredNight) -> DayBalance | None:
        """None too if it was measured with other sensors or loops than today's, and its samples have expired."""
        data = self._column("measurements", "day", str(night.date))
        then = self._fields.field(night.layout)
        if (
            not data
            or not then
            or not plant.field.loops
            or not np.array_equal(then.positions_m, plant.field.positions_m, equal_nan=True)
        ):
            return None
        with _naming_damage(night.date):
            return _unpack_day(data)

    def hours_before(self, plant: Plant, night: StoredNight) -> Hours | None:
        """None too if they are of other subfields than today's, and their samples have expired."""
        data = self._column("measurements", "hours", str(night.date))
        if not data:
            return None
        with _naming_damage(night.date), np.load(io.BytesIO(data)) as archive:
            if len(archive["subfields"]) != len(plant.members):
                return None
            return Hours(*(archive[part.name] for part in fields(Hours)))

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

    def keep(self, night: datetime.date, arrival: Arrival) -> None:
        """The stored result stands, in spite of these samples."""
        with self._database.writing() as connection:
            connection.execute("UPDATE nights SET arrival_ns = ? WHERE night = ?", [arrival.latest_ns, str(night)])

    def rename_loops(self, connection: sqlite3.Connection, former: FormerNames) -> None:
        for night, packed in connection.execute("SELECT night, result FROM measurements").fetchall():
            result = _RESULT.validate_json(zlib.decompress(packed))
            loops = tuple(replace(one, loop=former.loops.get(one.loop, one.loop)) for one in result.loops)
            query = "UPDATE measurements SET result = ? WHERE night = ?"
            connection.execute(query, [_packed_result(replace(result, loops=loops)), night])
        self._fields.rename_loops(connection, former)
        self._result.cache_clear()
        reopen_from(connection, "")

    def as_of(self, day: datetime.date) -> tuple[datetime.date, Diagnosis] | None:
        """The verdicts as they stood on that day."""
        night = self._database.rows("SELECT max(night) AS night FROM diagnoses WHERE night <= ?", str(day))[0]["night"]
        return self.diagnosis(datetime.date.fromisoformat(night)) if night else None

    def measured_since(self, first: datetime.date) -> dict[str, list[datetime.date]]:
        """By loop, the nights that measured it, of those that the verdicts have taken in."""
        query = (
            "SELECT loop, group_concat(night) AS nights FROM loop_nights JOIN nights USING (night) "
            "WHERE night >= ? AND status = 'ok' AND usable AND diagnosed IS NOT NULL GROUP BY loop"
        )
        rows = self._database.rows(query, str(first))
        return {row["loop"]: sorted(map(datetime.date.fromisoformat, row["nights"].split(","))) for row in rows}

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


def reach_night(connection: sqlite3.Connection, night: datetime.date) -> None:
    """The alerts and the work list have come this far."""
    insert(connection, "marks", name="alerted_until", value=str(night))


def nights_between(connection: sqlite3.Connection, after: datetime.date, last: datetime.date) -> tuple[int, int]:
    """How many there are, and how many of them are usable."""
    query = "SELECT count(*), total(usable) FROM nights WHERE night > ? AND night <= ?"
    nights, usable = connection.execute(query, [str(after), str(last)]).fetchone()
    return nights, round(usable)


def last_usable_night(connection: sqlite3.Connection, until: datetime.date) -> datetime.date:
    """If there is none, the day before the first night."""
    query = "SELECT coalesce(max(iif(usable, night, NULL)), date(min(night), '-1 day')) FROM nights WHERE night <= ?"
    return datetime.date.fromisoformat(connection.execute(query, [str(until)]).fetchone()[0])
