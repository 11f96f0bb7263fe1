"""What each alert says: where, how much, since when, and what to do."""

from datetime import date, datetime
from typing import Any

from pydantic_core import to_jsonable_python

from heatloss.diagnosis.results import HydrogenState, LoopFinding, Reason, SensorFinding, SpanFinding
from messages import Message, as_stored
from service.alert_wording import QUOTED, in_lines
from service.defects import Defect
from service.storage.records.alerts import Alert, AlertKind, NewAlert
from service.wording import loop_path

LINES_IN_SUMMARY = 30


def said(key: str, **figures: object) -> Reason:
    return Reason(key, to_jsonable_python(figures))


def _quoted(message: str | None) -> Reason:
    return Reason(QUOTED, {"text": as_stored(message)})


def _alert(kind: AlertKind, lines: list[list[Reason]], **about: Any) -> NewAlert:
    reasons = tuple(tuple(line) for line in lines if line)
    return NewAlert(kind=kind, title=in_lines(reasons[:1]), body=in_lines(reasons[1:]), reasons=reasons, **about)


def fault(night: date, row: LoopFinding, span: SpanFinding, before: Alert | None) -> NewAlert:
    """A new fault is named by its rise, which is known far better than what the span lost before."""
    kind: AlertKind = "fault_grown" if before else "new_fault"
    place, whole = {"loop": row.loop, "span": span.span}, (span.excess_loss_w, span.excess_loss_u95_w)
    size = whole if before or span.rise_w is None else said("risen", rise=(span.rise_w, span.rise_u95_w))
    grown = [said("up_from", whole=(before.excess_loss_w, before.excess_loss_u95_w))] if before else []
    advice = [said("advice", day=night, advice=row.cost.advice)] if row.cost and row.cost.advice else []
    lines = [
        [said(kind, size=size, **place)],
        [said("where_exactly" if span.where else "where", places=span.where, **place)],
        [said("how_much", whole=whole, range=span.failed_receivers, cost=span.cost), *grown],
        [said("since", since=span.since)],
        [said("why"), *span.reasons],
        [said("use_a_camera"), *advice],
    ]
    sizes = {"excess_loss_w": span.excess_loss_w, "excess_loss_u95_w": span.excess_loss_u95_w}
    return _alert(kind, lines, path=loop_path(row.loop), loop=row.loop, subject=span.span, night=night, **sizes)


def sensor_fault(night: date, found: SensorFinding) -> NewAlert:
    lines = [
        [said("sensor_fault", tag=found.tag, fault=found.fault)],
        [said("where_sensor", tag=found.tag, loop=found.loop)],
        [said("since", since=found.since)],
        [*found.reasons],
    ]
    return _alert("sensor_fault", lines, path=loop_path(found.loop), loop=found.loop, subject=found.tag, night=night)


def collector_fault(night: date, found: Defect) -> NewAlert:
    title = said(f"title_{found.kind}", number=found.collector, share=found.share)
    lines = [
        [said("collector_fault", loop=found.loop, title=title)],
        [said("yearly_cost", cost=found.cost)],
        [said("since", since=found.since)],
        [_quoted(found.remark)],
    ]
    path = loop_path(found.loop)
    return _alert("collector_fault", lines, path=path, loop=found.loop, subject=found.subject, night=night)


def no_usable_night(night: date, since: date, reason: str | None) -> NewAlert:
    lines = [
        [said("no_usable_night")],
        [said("unusable_since", days=(night - since).days, day=since)],
        [said("last_night"), _quoted(reason)],
    ]
    return _alert("no_usable_night", lines, path="/data", night=night)


def no_data(since: datetime) -> NewAlert:
    silence = said("silent_since", day=since.date(), time=f"{since:%H:%M}", zone=since.tzname())
    return _alert("no_data", [[said("no_data")], [silence], [said("check_sources")]], path="/data")


def trouble(key: str, title: Message, text: str) -> NewAlert:
    return _alert("trouble", [[_quoted(title)], [_quoted(text)]], path="/data", subject=key)


def summary(night: date, title: Reason, alerts: list[NewAlert], hydrogen: HydrogenState | None = None) -> NewAlert:
    listed = sorted(alerts, key=lambda alert: alert.is_old_fault)[:LINES_IN_SUMMARY]
    lines = [
        [title],
        *([said("old", title=one.reasons[0][0]) if one.is_old_fault else one.reasons[0][0]] for one in listed),
        [said("more", count=len(alerts) - len(listed))] * (len(alerts) > len(listed)),
        [said("nothing_new")] * (not alerts),
        [*hydrogen.reasons] if hydrogen else [],
        [said("see_planner")] * bool(alerts),
    ]
    return _alert("summary", lines, path="/planner", night=night)
