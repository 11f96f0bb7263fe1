"""When to alert, and what each alert says. A cause alerts once, and again only after it has gone or grown."""

import sqlite3
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

from pydantic_core import to_jsonable_python

from heatloss.results import (
    FLAGGED,
    Diagnosis,
    FieldEvent,
    HydrogenState,
    LoopFinding,
    Reason,
    SensorFinding,
    SpanFinding,
)
from messages import Message, as_stored
from service.messages.alerts import QUOTED, in_lines
from service.messages.defects import ALERTING, Defect, defects_in, event_defect
from service.messages.wording import loop_path
from service.records.field import FieldRecords
from service.records.tubes import LoopTubes
from service.storage import alerts as stored_alerts
from service.storage.alerts import Alert, AlertKind, Delivery, NewAlert, about, add_alert, close_alert, unclosed_alerts
from service.storage.database import Database
from service.storage.inspections import FaultSize, Inspection
from service.storage.nights import StoredNight, last_usable_night, nights_between, reach_night

# What each alert says: where, how much, since when, and what to do.

LINES_IN_SUMMARY = 30


def _reason_of(key: str, **figures: object) -> Reason:
    return Reason(key, to_jsonable_python(figures))


def _quoted(message: str | None) -> Reason:
    return Reason(QUOTED, {"text": as_stored(message)})


def _alert(kind: AlertKind, lines: list[list[Reason]], **about: Any) -> NewAlert:
    reasons = tuple(tuple(line) for line in lines if line)
    return NewAlert(kind=kind, title=in_lines(reasons[:1]), body=in_lines(reasons[1:]), reasons=reasons, **about)


def fault(night: date, row: LoopFinding, span: SpanFinding, before: Alert | None) -> NewAlert:
    """A new fault is named by its rise, which is known far better than what the span lost before."""
    kind: AlertKind = "fault_grown" if before else "new_fault"
    place = {"loop": row.loop, "span": span.span}
    whole = (span.excess_loss_w, span.excess_loss_u95_w)
    size = whole if before or span.rise_w is None else _reason_of("risen", rise=(span.rise_w, span.rise_u95_w))
    grown = [_reason_of("up_from", whole=(before.excess_loss_w, before.excess_loss_u95_w))] if before else []
    advice = [_reason_of("advice", day=night, advice=row.cost.advice)] if row.cost and row.cost.advice else []
    lines = [
        [_reason_of(kind, size=size, **place)],
        [_reason_of("where_exactly" if span.where else "where", places=span.where, **place)],
        [_reason_of("how_much", whole=whole, range=span.failed_receivers, cost=span.cost), *grown],
        [_reason_of("since", since=span.since)],
        [_reason_of("why"), *span.reasons],
        [_reason_of("use_a_camera"), *advice],
    ]
    sizes = {"excess_loss_w": span.excess_loss_w, "excess_loss_u95_w": span.excess_loss_u95_w}
    return _alert(kind, lines, path=loop_path(row.loop), loop=row.loop, subject=span.span, night=night, **sizes)


def _sensor_fault(night: date, found: SensorFinding) -> NewAlert:
    lines = [
        [_reason_of("sensor_fault", tag=found.tag, fault=found.fault)],
        [_reason_of("where_sensor", tag=found.tag, loop=found.loop)],
        [_reason_of("since", since=found.since)],
        [*found.reasons],
    ]
    return _alert("sensor_fault", lines, path=loop_path(found.loop), loop=found.loop, subject=found.tag, night=night)


def _defect_alert(night: date, found: Defect, events: Sequence[FieldEvent]) -> NewAlert:
    title = _reason_of(f"title_{found.title_key}", number=found.collector, share=found.share)
    how_much = [_reason_of("yearly_cost", cost=found.cost)] if found.heat_mwh_per_year else []
    when = [_reason_of("since", since=found.since), *([_reason_of("until", day=found.until)] if found.until else [])]
    about = {"loop": found.loop or None, "subject": found.subject, "night": night}
    if found.loop:
        lines = [[_reason_of("collector_fault", loop=found.loop, title=title)], how_much, when, [_quoted(found.remark)]]
        kind: AlertKind = "overheating" if found.kind == "overheating" else "collector_fault"
        return _alert(kind, lines, path=loop_path(found.loop), **about)
    event = next(one for one in events if event_defect(one) == found)
    worth = event.lost_electricity_mwh, event.lost_money, event.cost and event.cost.currency
    lost = [_reason_of("lost", heat=event.lost_mwh, worth=worth)]
    lines = [[_reason_of("field_event", place=found.subfield, title=title)], lost, how_much, when]
    return _alert("field_event", [*lines, [_quoted(found.remark)]], path=f"/report?month={event.since:%Y-%m}", **about)


def _no_usable_night(night: date, since: date, reason: str | None) -> NewAlert:
    lines = [
        [_reason_of("no_usable_night")],
        [_reason_of("unusable_since", days=(night - since).days, day=since)],
        [_reason_of("last_night"), _quoted(reason)],
    ]
    return _alert("no_usable_night", lines, path="/data", night=night)


def _no_data(since: datetime) -> NewAlert:
    silence = _reason_of("silent_since", day=since.date(), time=f"{since:%H:%M}", zone=since.tzname())
    return _alert("no_data", [[_reason_of("no_data")], [silence], [_reason_of("check_sources")]], path="/data")


def trouble(key: str, title: Message, text: str) -> NewAlert:
    return _alert("trouble", [[_quoted(title)], [_quoted(text)]], path="/data", subject=key)


def _summary(night: date, title: Reason, alerts: list[NewAlert], hydrogen: HydrogenState | None = None) -> NewAlert:
    listed = sorted(alerts, key=lambda alert: alert.is_old_fault)[:LINES_IN_SUMMARY]
    lines = [
        [title],
        *([_reason_of("old", title=one.reasons[0][0]) if one.is_old_fault else one.reasons[0][0]] for one in listed),
        [_reason_of("more", count=len(alerts) - len(listed))] * (len(alerts) > len(listed)),
        [_reason_of("nothing_new")] * (not alerts),
        [*hydrogen.reasons] if hydrogen else [],
        [_reason_of("see_planner")] * bool(alerts),
    ]
    return _alert("summary", lines, path="/planner", night=night)


# Decides when to alert. A cause alerts once, and again only after it has gone or grown.

CLEAR_NIGHTS = 3  # usable nights without the cause, before its alert closes
WEEK_D = 7
MOST_IN_FULL = 10
MOST_SENSOR_ALERTS = 10  # more in one night is one failed cabinet, and gets one message


class Alerter:
    """Alerts are written in the same transaction as the diagnosis that they come from."""

    def __init__(self, records: FieldRecords, has_targets: bool) -> None:
        self._plant = records.plant
        self._records = records
        self.delivery: Delivery = "pending" if has_targets else "no_target"

    def after_night(
        self,
        connection: sqlite3.Connection,
        night: StoredNight,
        next_imported: bool | None,
        found: Diagnosis,
        replacements: list[Inspection],
    ) -> None:
        """`next_imported` is of the following night, and None if there is none."""
        alerted_until = self._records.nights.alerted_until()
        fresh = night.date > alerted_until
        # Old nights that are worked out again, and imported ones, speak only through the last of them.
        if next_imported is not None and (not fresh or (night.imported and next_imported)):
            return
        reach_night(connection, max(night.date, alerted_until))
        if self._plant.file.examples:
            return
        found = self._records.open_items(connection, night.date, found)
        nights, usable = nights_between(connection, alerted_until, night.date)
        open_alerts = unclosed_alerts(connection)
        pending = [seen for seen in replacements if seen.date >= night.date]
        faults, causes = self._faults(connection, night.date, found, open_alerts, pending)
        known = {alert.subject for alert in open_alerts if alert.kind == "sensor_fault"}
        loops = self._plant.field.by_name
        known |= {tag for seen in pending if seen.loop in loops for tag in seen.tags(loops[seen.loop])}
        sensors = [_sensor_fault(night.date, sensor) for sensor in found.sensors if sensor.tag not in known]
        tags = {sensor.tag for sensor in found.sensors}
        causes |= {alert.id for alert in open_alerts if alert.subject in tags}
        defects = {
            (one.loop or None, one.subject): one
            for one in defects_in(found)
            if one.kind in ALERTING and one.is_recent(night.date)
        }
        causes |= {alert.id for alert in open_alerts if (alert.loop, alert.subject) in defects}
        alerted = {(alert.loop, alert.subject) for alert in open_alerts}
        new = [_defect_alert(night.date, one, found.events) for place, one in defects.items() if place not in alerted]
        of_days = [alert for alert in new if alert.loop]
        with_cause = [alert for alert in open_alerts if alert.loop or alert.kind == "field_event"]
        _close_cleared(connection, with_cause, causes, usable)
        faults = self._without_storms(connection, night.date, found, faults)
        alerts = [*faults, *new, *sensors, *_drought(connection, night, open_alerts)]

        old = [alert for alert in faults if alert.is_old_fault]
        digests: dict[Reason, list[NewAlert]] = {}
        if night.imported and (fresh or alerts):
            counts = {"new": len(faults) - len(old), "old": len(old), "sensors": len(sensors)}
            key = "imported" if fresh else "imported_again"
            digests[_reason_of(key, nights=nights, day=night.date, usable=usable, **counts)] = alerts
        else:
            if len(sensors) > MOST_SENSOR_ALERTS:
                digests[_reason_of("many_sensors", count=len(sensors), day=night.date)] = sensors
            if len(of_days) > MOST_SENSOR_ALERTS:
                digests[_reason_of("many_collectors", count=len(of_days), day=night.date)] = of_days
            if len(old) > 1:
                digests[_reason_of("many_old", count=len(old), day=night.date)] = old
        gathered = {alert for digest in digests.values() for alert in digest} - _latest_faults(found, faults)
        for alert in alerts:
            add_alert(connection, alert, "in_summary" if alert in gathered else self.delivery)
        for title, digest in digests.items():
            add_alert(connection, _summary(night.date, title, digest, found.hydrogen), self.delivery)

    def _without_storms(
        self, connection: sqlite3.Connection, night: date, found: Diagnosis, faults: list[NewAlert]
    ) -> list[NewAlert]:
        """A storm alerts once. Spans of it that come to light later go on the work list without a message."""
        for storm in found.storms:
            struck = [alert for alert in faults if (alert.loop, alert.subject) in storm.spans]
            faults = [alert for alert in faults if alert not in struck]
            for alert in struck:
                add_alert(connection, alert, "in_summary")
            if struck and stored_alerts.is_new_storm(connection, storm.night):
                title = _reason_of("storm", count=len(storm.spans), day=storm.night)
                add_alert(connection, _summary(night, title, struck), self.delivery)
        return faults

    def _faults(
        self,
        connection: sqlite3.Connection,
        night: date,
        found: Diagnosis,
        open_alerts: list[Alert],
        pending: list[Inspection],
    ) -> tuple[list[NewAlert], set[int]]:
        """New and grown faults, and the ids of the alerts whose cause still stands."""
        alerts = list[NewAlert]()
        causes = set[int]()
        tubes = self._records.reports().tubes
        for row in found.ranking:
            for span in (span for span in row.spans if span.verdict in FLAGGED):
                earlier = [
                    alert for alert in open_alerts if about(alert, self._plant.field.by_name[row.loop], span.span)
                ]
                causes.update(alert.id for alert in earlier)
                if (
                    span.verdict != "vacuum_loss"
                    or any(seen.covers(tubes[row.loop].loop, span.span) for seen in pending)
                    or _was_reported(span, tubes[row.loop])
                    or not all(_grown(span, alert) for alert in earlier)
                ):
                    continue
                alerts.append(fault(night, row, span, earlier[-1] if earlier else None))
                for alert in earlier:
                    close_alert(connection, alert)
        return alerts, causes

    def watch_silence(self, database: Database, last_arrival: datetime) -> None:
        silent = (
            datetime.now(self._plant.zone) - last_arrival
        ).total_seconds() > self._plant.file.service.no_data_hours * 3600
        if self._plant.file.examples or silent == bool(self._records.alerts.standing_subjects("no_data")):
            return
        with database.writing() as connection:
            for alert in unclosed_alerts(connection):
                if alert.kind == "no_data":
                    close_alert(connection, alert)
            if silent:
                add_alert(connection, _no_data(last_arrival), self.delivery)


def _latest_faults(found: Diagnosis, faults: list[NewAlert]) -> set[NewAlert]:
    """New and grown faults go out in full, also after an import; of a long archive's, only the latest."""
    since = {(row.loop, span.span): span.since for row in found.ranking for span in row.spans}
    new = [alert for alert in faults if not alert.is_old_fault]
    return set(sorted(new, key=lambda alert: since[alert.loop or "", alert.subject or ""] or date.min)[-MOST_IN_FULL:])


def _was_reported(span: SpanFinding, tubes: LoopTubes) -> bool:
    """People have found it themselves, and nothing has failed there since."""
    return tubes.known(span.span).confirmed and (span.since or date.min) <= (tubes.last_find(span.span) or date.min)


def _grown(span: SpanFinding, alert: Alert) -> bool:
    then = FaultSize(span.span, "vacuum_loss", alert.night, alert.excess_loss_w, alert.excess_loss_u95_w)
    return then.has_grown(FaultSize.of(span, None), span.since)


def _close_cleared(connection: sqlite3.Connection, alerts: list[Alert], causes: set[int], usable_nights: int) -> None:
    for alert in alerts:
        if stored_alerts.count_clear_nights(connection, alert, usable_nights, alert.id in causes) >= CLEAR_NIGHTS:
            close_alert(connection, alert)


def _drought(connection: sqlite3.Connection, night: StoredNight, open_alerts: list[Alert]) -> list[NewAlert]:
    since = last_usable_night(connection, night.date)
    earlier = [alert for alert in open_alerts if alert.kind == "no_usable_night"]
    if (night.date - since).days >= WEEK_D:
        return [] if earlier else [_no_usable_night(night.date, since, night.reason)]
    for alert in earlier:
        close_alert(connection, alert)
    return []
