"""An item's state, from its records in order and tonight's verdict. Withdraw a record, and its effect is gone."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from heatloss.diagnosis.results import FLAGGED, SpanFinding
from service.storage.records.inspections import CLEARING, CONFIRMING, FINDINGS, REPAIRS, Finding, Inspection
from service.storage.records.standing import SpanThen
from service.storage.records.work import MadeChange, State

NIGHTS_TO_REOPEN = {"vacuum_loss": 2, "watch": 4}  # one night after a repair may still be an odd one
Event = Inspection | MadeChange


@dataclass(frozen=True)
class Standing:
    """`aside` is how the span stood when it was taken off the round, and `repaired` awaits or has the nights' word."""

    state: State = "open"
    remark: str = ""
    finding: Finding | None = None
    aside: SpanThen | None = None
    repaired: datetime.date | None = None
    assignee: str | None = None
    work_order: str | None = None
    look_again: datetime.date | None = None


def after_inspection(standing: Standing, seen: Inspection, then: SpanThen | None) -> Standing:
    said = f"{FINDINGS[seen.finding]} on {seen.date}."
    fresh = replace(standing, finding=seen.finding, remark=said, aside=None, repaired=None)
    if standing.look_again and standing.look_again <= seen.date:
        fresh = replace(fresh, look_again=None)
    if seen.finding in REPAIRS:
        return replace(fresh, state="scheduled", repaired=seen.date, look_again=None)
    if seen.finding in CONFIRMING:
        return replace(
            fresh, state="scheduled" if standing.state == "scheduled" and not standing.repaired else "inspected"
        )
    if seen.finding in CLEARING and then and then.verdict in FLAGGED:
        return replace(fresh, state="inspected", aside=then, remark=f"{said} It is off the round until its loss grows.")
    return standing  # it was not flagged on that day


def after_change(standing: Standing, made: MadeChange, day: datetime.date) -> Standing:
    values = made.change.model_dump(exclude_unset=True)
    details: dict[str, Any] = {name: value or None for name, value in values.items() if name != "state"}
    standing = replace(standing, **details)
    if not (state := made.change.state):
        return standing
    if standing.look_again and standing.look_again <= day and "look_again" not in values:
        standing = replace(standing, look_again=None)
    return replace(
        standing,
        state=state,
        remark=f"Set to {state} on {day} by {made.made_by}.",
        finding=standing.finding if standing.finding in CONFIRMING and state != "done" else None,
        aside=made.span_then if state == "accepted" else None,
        repaired=day if state == "done" else None,
    )


def tonight(
    standing: Standing, now: SpanFinding | None, today: datetime.date, nights_after: Callable[[datetime.date], int]
) -> Standing:
    """`now` is None where the span has no verdict."""
    if standing.repaired:
        return _after_repair(standing, now, nights_after(standing.repaired))
    if now and standing.aside and now.verdict in FLAGGED and standing.aside.has_grown(now):
        return _reopened(
            standing, f"Its loss has grown since it was set aside, after the night of {standing.aside.night}."
        )
    if now and now.verdict == "ok" and standing.state != "scheduled" and standing.finding not in CONFIRMING:
        return replace(standing, state="done", remark="The nights no longer show it.")
    if standing.look_again and standing.look_again <= today and standing.state in ("inspected", "accepted"):
        return _reopened(standing, f"It was to be looked at again on {standing.look_again}.")
    return standing


def _reopened(standing: Standing, why: str) -> Standing:
    return replace(standing, state="open", remark=why, finding=None, aside=None, repaired=None)


def _after_repair(standing: Standing, now: SpanFinding | None, nights: int) -> Standing:
    assert standing.repaired
    if now and nights and now.verdict == "ok":
        return replace(standing, state="done", remark=f"The nights confirm the repair of {standing.repaired}.")
    if now and now.verdict in FLAGGED and nights >= NIGHTS_TO_REOPEN[now.verdict]:
        anew = now.since and (now.since - standing.repaired).days > NIGHTS_TO_REOPEN["watch"]
        how = "It has failed again since" if anew else "The loss is still there after"
        return _reopened(standing, f"{how} the repair of {standing.repaired}.")
    return replace(standing, remark=f"Repaired on {standing.repaired}; the next nights will show whether it worked.")
