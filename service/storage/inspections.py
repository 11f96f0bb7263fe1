"""What was found or replaced in the field. A record is never erased: it is withdrawn, with all that followed."""

import datetime
import json
import sqlite3
from dataclasses import dataclass
from math import hypot
from typing import Annotated, Any, Literal, cast, get_args

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter
from pydantic_core import to_json

from heatloss.day.log import OF_COLLECTORS, Upkeep, UpkeepKind
from heatloss.results import SpanFinding, Verdict
from heatloss.survey import SeenTube, lies_in, outlet_span
from messages import Message
from service.errors import UserError
from service.plant.loading import Plant
from service.storage.alerts import about, acknowledge, close_alert, unacknowledge, unclosed_alerts
from service.storage.database import Database, insert, now_text
from service.storage.nights import NightStore, reopen_from
from tof.field import Loop

# How a fault stood when somebody decided about it, and whether it has grown since.

GROWN_W = 500.0  # less than one more receiver is no news
GROWN_SHARE = 0.05  # of a collector's light or a loop's flow: twice what the days know them to


@dataclass(frozen=True)
class FaultSize:
    """After the night of `night`. A span's is in watts, and that of any other fault is a `share`."""

    span: str
    verdict: Verdict
    night: datetime.date | None
    excess_loss_w: float | None
    excess_loss_u95_w: float | None
    fewest_failed_receivers: int | None = None
    share: float | None = None

    @classmethod
    def of(cls, span: SpanFinding, night: datetime.date | None) -> "FaultSize":
        fewest = span.failed_receivers[0] if span.failed_receivers else None
        return cls(span.span, span.verdict, night, span.excess_loss_w, span.excess_loss_u95_w, fewest)

    def has_grown(self, now: "FaultSize", since: datetime.date | None) -> bool:
        """`since` is the day on which today's fault began."""
        if now.verdict != "watch" and since and self.night and since > self.night:
            return True
        if now.share is not None and self.share is not None:
            return abs(now.share) > abs(self.share) + GROWN_SHARE
        margin_w = max(GROWN_W, hypot(now.excess_loss_u95_w or 0, self.excess_loss_u95_w or 0))
        return (now.excess_loss_w or 0) > (self.excess_loss_w or 0) + margin_w


# What was found or replaced in the field. A record is never erased: it is withdrawn, with all that followed.

Finding = Literal[
    "vacuum_loss_confirmed",
    "broken_glass",
    "other_cause",
    "nothing_found",
    "receivers_replaced",
    "sensor_replaced",
    "argon_filled",
    "sensors_calibrated",
    UpkeepKind,
]
FINDINGS: dict[Finding, str] = {
    "vacuum_loss_confirmed": Message("Vacuum loss confirmed"),
    "broken_glass": Message("Broken glass"),
    "other_cause": Message("Insulation or another cause"),
    "nothing_found": Message("Nothing found"),
    "receivers_replaced": Message("Receivers replaced"),
    "argon_filled": Message("Filled with argon"),
    "sensor_replaced": Message("Sensor replaced"),
    "sensors_calibrated": Message("Sensors calibrated"),
    "valve_trimmed": Message("Valve trimmed"),
    "washed": Message("Mirrors washed"),
    "reflectometer_read": Message("Reflectometer reading"),
    "mirrors_repaired": Message("Mirrors replaced or aligned"),
    "drive_repaired": Message("Drive repaired or adjusted"),
}
REPAIRS: tuple[Finding, ...] = ("receivers_replaced", "argon_filled")
OF_SENSORS: tuple[Finding, ...] = ("sensor_replaced", "sensors_calibrated")
REPLACEMENTS: tuple[Finding, ...] = (*REPAIRS, *OF_SENSORS)
CONFIRMING: tuple[Finding, ...] = ("vacuum_loss_confirmed", "broken_glass")
CLEARING: tuple[Finding, ...] = ("other_cause", "nothing_found")
UPKEEP: tuple[Finding, ...] = get_args(UpkeepKind)
Text = Annotated[str, Field(max_length=200)]


class NewInspection(BaseModel):
    """Replaced receivers need the `span` or the `tubes`, and a replaced sensor its `tag`.

    A calibration without a tag is of all the loop's sensors. The date is today's unless given. A reflectometer's
    `cleanliness` is its reading over that of a clean mirror. Work on mirrors or a drive is of one `collector`,
    or else of all in the loop.
    """

    model_config = ConfigDict(extra="forbid")
    loop: Text
    finding: Finding
    span: Text | None = None
    tag: Text | None = None
    date: Annotated[datetime.date, Field(ge=datetime.date(1980, 1, 1))] | None = None
    receivers: Annotated[int, Field(ge=0, le=1000)] | None = None
    note: Annotated[str, Field(max_length=4000)] = ""
    tubes: Annotated[list[SeenTube], Field(max_length=1000)] = []
    cleanliness: Annotated[float, Field(ge=0.3, le=1)] | None = None
    collector: Annotated[int, Field(ge=1, le=1000)] | None = None


@dataclass(frozen=True)
class Inspection:
    """`verdict_then` is what the ranking said of the loop on that day, and `spans_then` of its spans."""

    id: int
    date: datetime.date
    loop: str
    span: str | None
    tag: str | None
    finding: Finding
    receivers: int | None
    note: str
    verdict_then: Verdict | None
    tubes: tuple[SeenTube, ...]
    spans_then: tuple[FaultSize, ...] | None
    recorded_at: datetime.datetime
    recorded_by: str | None
    corrects: int | None
    withdrawn_at: datetime.datetime | None
    withdrawn_by: str | None
    cleanliness: float | None = None
    collector: int | None = None
    closes_span: Annotated[bool, Field(exclude=True)] = False  # a repair of formats 1 to 3, whatever its count

    @property
    def is_of_receivers(self) -> bool:
        return self.finding not in OF_SENSORS + UPKEEP and not self.collector

    @property
    def upkeep(self) -> Upkeep | None:
        work = cast(UpkeepKind, self.finding)
        return Upkeep(self.date, self.loop, work, self.cleanliness, self.collector) if work in UPKEEP else None

    def covers(self, loop: Loop, span: str) -> bool:
        """A record without a span is of those where its tubes lie, or else of all."""
        if self.loop != loop.name or not self.is_of_receivers:
            return False
        if self.span:
            return loop.overlap(self.span, span)
        return not self.tubes or any(lies_in(tube, loop, span) for tube in self.tubes)

    def is_of_collector(self, loop: str | None, subject: str | None) -> bool:
        """`subject` is a weak or idle collector's."""
        if self.loop != loop or not (self.collector or self.finding in OF_COLLECTORS):
            return False
        return not self.collector or subject in (f"collector {self.collector}", f"drive {self.collector}", "drives")

    def tags(self, loop: Loop) -> list[str]:
        """The sensors that start anew."""
        return [s.tag for s in loop.sensors if self.finding in OF_SENSORS and self.tag in (None, s.tag)]

    @property
    def typed_receivers(self) -> int | None:
        """Without a count that only repeats how many tubes are named."""
        return None if self.tubes and self.receivers == len(self.tubes) else self.receivers


_INSPECTIONS = TypeAdapter(list[Inspection])


def _parsed(rows: list[dict[str, Any]]) -> list[Inspection]:
    return _INSPECTIONS.validate_python(
        row
        | {name: json.loads(row[name] or "null") for name in ("tubes", "spans_then")}
        | {"recorded_at": row["created_at"]}
        for row in rows
    )


class InspectionStore:
    def __init__(self, database: Database, nights: NightStore) -> None:
        self._database = database
        self._nights = nights

    def inspections(self, withdrawn_too: bool = False) -> list[Inspection]:
        """Newest first."""
        where = "" if withdrawn_too else "WHERE withdrawn_at IS NULL"
        return _parsed(self._database.rows(f"SELECT * FROM inspections {where} ORDER BY date DESC, id DESC"))

    def inspection(self, number: int) -> Inspection | None:
        return next(iter(_parsed(self._database.rows("SELECT * FROM inspections WHERE id = ?", number))), None)

    def record(self, plant: Plant, new: NewInspection, by: str, corrects: Inspection | None = None) -> Inspection:
        new = _checked(plant, new)
        values = new.model_dump(mode="json") | {"tubes": to_json(new.tubes).decode()}
        values |= self._as_it_stood(new.loop, new.date or datetime.date.max)
        with self._database.writing() as connection:
            if corrects:
                _withdraw(connection, plant, corrects, by)
            values |= {"created_at": now_text(), "recorded_by": by, "corrects": corrects and corrects.id}
            number = insert(connection, "inspections", **values)
            (recorded,) = _parsed(
                [dict(connection.execute("SELECT * FROM inspections WHERE id = ?", [number]).fetchone())]
            )
            _rediagnose_after(connection, recorded)
            _settle_alerts(connection, plant, recorded)
        return recorded

    def withdraw(self, plant: Plant, seen: Inspection, by: str) -> None:
        with self._database.writing() as connection:
            _withdraw(connection, plant, seen, by)

    def stamp(self) -> object:
        """It changes with each record or survey that is made or withdrawn."""
        return self._database.rows(
            "SELECT count(*) + count(withdrawn_at) + count(spans_then) AS records, "
            "(SELECT count(*) + count(withdrawn_at) FROM surveys) AS surveys FROM inspections"
        )

    def note_how_spans_stood(self) -> bool:
        """For records that were made before their night had verdicts. Returns whether there were any."""
        noted = False
        for seen in (seen for seen in self.inspections() if seen.spans_then is None):
            if (then := self._as_it_stood(seen.loop, seen.date))["spans_then"]:
                query = "UPDATE inspections SET spans_then = ?, verdict_then = coalesce(verdict_then, ?) WHERE id = ?"
                with self._database.writing() as connection:
                    connection.execute(query, [then["spans_then"], then["verdict_then"], seen.id])
                noted = True
        return noted

    def _as_it_stood(self, loop: str, day: datetime.date) -> dict[str, str | None]:
        for night, found in filter(None, [self._nights.as_of(day)]):
            for row in (row for row in found.ranking if row.loop == loop):
                spans = [FaultSize.of(span, night) for span in row.spans]
                return {"verdict_then": row.verdict, "spans_then": to_json(spans).decode()}
        return {"verdict_then": None, "spans_then": None}

    def replaced_since(self, night: datetime.date) -> set[tuple[str, str | None]]:
        """The loops and spans whose repair that night's verdicts cannot know of."""
        return {(s.loop, s.span) for s in self.inspections() if s.finding in REPAIRS and s.date >= night}


def _rediagnose_after(connection: sqlite3.Connection, seen: Inspection) -> None:
    reopen_from(connection, str(seen.date + datetime.timedelta(1)))


def _settle_alerts(connection: sqlite3.Connection, plant: Plant, seen: Inspection) -> None:
    """A replacement closes the alerts before it; a finding that sets a span aside acknowledges them."""
    loop = plant.field.by_name.get(seen.loop)
    for alert in (
        alert for alert in unclosed_alerts(connection, seen.loop) if alert.night and alert.night <= seen.date
    ):
        meant = loop and (
            alert.subject in seen.tags(loop) or (about(alert, loop, None) and seen.covers(loop, alert.subject or ""))
        )
        meant = meant or (alert.kind == "collector_fault" and seen.is_of_collector(alert.loop, alert.subject))
        if meant and seen.finding in REPLACEMENTS + OF_COLLECTORS and seen.receivers != 0:
            close_alert(connection, alert, seen.id)
        elif meant and seen.finding in CLEARING:
            acknowledge(connection, [alert.id], seen.recorded_by or "", seen.id)


def _withdraw(connection: sqlite3.Connection, plant: Plant, seen: Inspection, by: str) -> None:
    query = "UPDATE inspections SET withdrawn_at = ?, withdrawn_by = ? WHERE id = ? AND withdrawn_at IS NULL"
    if not connection.execute(query, [now_text(), by, seen.id]).rowcount:
        raise UserError(Message("Record {id} has been withdrawn already. Make a new one instead.", id=seen.id))
    _rediagnose_after(connection, seen)
    connection.execute(  # an alert that only came because the first was closed
        "UPDATE alerts SET closed_at = ? WHERE closed_at IS NULL AND kind != 'fault_grown' AND EXISTS (SELECT 1 FROM "
        "alerts AS first WHERE first.closed_for = ? AND (first.loop, first.subject) = (alerts.loop, alerts.subject))",
        [now_text(), seen.id],
    )
    connection.execute("UPDATE alerts SET closed_at = NULL, closed_for = NULL WHERE closed_for = ?", [seen.id])
    unacknowledge(connection, seen.id)
    others = connection.execute("SELECT * FROM inspections WHERE loop = ? AND withdrawn_at IS NULL", [seen.loop])
    for other in _parsed([dict(row) for row in others]):
        _settle_alerts(connection, plant, other)


def _checked(plant: Plant, new: NewInspection) -> NewInspection:
    """With its date, and with every name as the plant file spells it."""
    loop = plant.field.loops[plant.field.find_loop(new.loop)]
    today = datetime.datetime.now(plant.zone).date()
    if new.date and new.date > today:
        raise UserError(Message("The date lies in the future. Record the work once it is done."))
    span = new.span or None
    if span and span != outlet_span(loop):
        span = loop.span_name(*plant.field.find_span(new.loop, span)[1])
    if not (span or new.tubes) and new.finding in REPAIRS:
        raise UserError(
            Message(
                "Say in which span the receivers were replaced or filled, such as {span_name}.",
                span_name=loop.span_name(0, 1),
            )
        )
    if new.finding == "argon_filled" and not (new.receivers or new.tubes):
        raise UserError(Message("Say which tubes were filled with argon, or how many receivers."))
    if (new.finding == "reflectometer_read") != (new.cleanliness is not None):
        raise UserError(
            Message("A reflectometer reading needs its cleanliness, such as 0.94, and no other record has one.")
        )
    _check_collector(loop, new)
    if new.finding in UPKEEP and (span or new.tubes or new.receivers or new.tag):
        raise UserError(Message("This work is not on receivers or sensors. Leave out the span, the tubes and the tag."))
    tags = {sensor.tag.casefold(): sensor.tag for sensor in loop.sensors}
    if not (tag := tags.get((new.tag or "").casefold())) and (new.tag or new.finding == "sensor_replaced"):
        raise UserError(Message("Say which sensor it was: one of {values}.", values=", ".join(tags.values())))
    for tube in (tube for tube in new.tubes if not lies_in(tube, loop, span)):
        raise UserError(
            Message(
                "{loop_name} has no receiver {receiver} in collector {collector}{text}. Count collectors along the "
                "flow, and receivers from 1 in each.",
                loop_name=loop.name,
                receiver=tube.receiver,
                collector=tube.collector,
                text=f" within {span}" if span else "",
            )
        )
    tubes = list({(tube.collector, tube.receiver): tube for tube in new.tubes}.values())
    receivers = len(tubes) if new.receivers is None and tubes and new.finding not in CLEARING else new.receivers
    checked = {
        "tubes": tubes,
        "loop": loop.name,
        "span": span,
        "tag": tag,
        "date": new.date or today,
        "receivers": receivers,
    }
    return new.model_copy(update=checked)


def _check_collector(loop: Loop, new: NewInspection) -> None:
    if not new.collector:
        return
    if new.finding not in OF_COLLECTORS + CLEARING or new.span or new.tubes:
        raise UserError(
            Message("Only work on mirrors or a drive, or a look at them, is of one collector. Leave out the collector.")
        )
    if new.collector > len(loop.collectors_m):
        raise UserError(
            Message(
                "{loop} has no collector {collector}. Count its collectors from 1 along the flow.",
                loop=loop.name,
                collector=new.collector,
            )
        )
