"""An item's state, from its records in order and tonight's verdict. Withdraw a record, and its effect is gone."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from heatloss.diagnosis.results import FLAGGED, SpanFinding
from service.language.catalogue import N_
from service.storage.records.inspections import CLEARING, CONFIRMING, FINDINGS, REPAIRS, Finding, Inspection
from service.storage.records.standing import SpanThen
from service.storage.records.work import ItemState, MadeChange
from service.work.tubes import is_no_repair

NIGHTS_TO_REOPEN = {"vacuum_loss": 2, "watch": 4}  # one night after a repair may still be an odd one
Event = Inspection | MadeChange


@dataclass(frozen=True)
class Standing:
    """`aside` is how the span stood when it was taken off the round, and `repaired` awaits or has the nights' word."""

    state: ItemState = "open"
    remark: str = ""
    finding: Finding | None = None
    aside: SpanThen | None = None
    repaired: datetime.date | None = None
    assignee: str | None = None
    work_order: str | None = None
    look_again: datetime.date | None = None


def after_inspection(standing: Standing, seen: Inspection, then: SpanThen | None, left: int) -> Standing:
    """`left` are the failed tubes that are known to remain after a repair."""
    said = N_("{finding} on {day}.").format(finding=FINDINGS[seen.finding], day=seen.date)
    fresh = replace(standing, finding=seen.finding, remark=said, aside=None, repaired=None)
    if standing.look_again and standing.look_again <= seen.date:
        fresh = replace(fresh, look_again=None)
    if seen.finding in REPAIRS and is_no_repair(seen):
        return replace(standing, remark=N_("No receiver was replaced on {day}.").format(day=seen.date))
    if seen.finding in REPAIRS and left:
        still = N_("Failed receivers that are still to do: {count}.").format(count=left)
        state: ItemState = "scheduled" if standing.state == "scheduled" and not standing.repaired else "inspected"
        return replace(fresh, state=state, finding="vacuum_loss_confirmed", remark=f"{said} {still}")
    if seen.finding in REPAIRS:
        return replace(fresh, state="scheduled", repaired=seen.date, look_again=None)
    if seen.finding in CONFIRMING:
        return replace(
            fresh, state="scheduled" if standing.state == "scheduled" and not standing.repaired else "inspected"
        )
    if seen.finding in CLEARING and then and then.verdict in FLAGGED:
        off = N_("It needs no inspection until its loss grows.")
        return replace(fresh, state="inspected", aside=then, remark=f"{said} {off}")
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
        remark=N_("Set to {state} on {day} by {by}.").format(state=state, day=day, by=made.made_by),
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
        grown = N_("Its loss has grown since it was set aside, after the night of {day}.")
        return _reopened(standing, grown.format(day=standing.aside.night))
    if now and now.verdict == "ok" and standing.state != "scheduled" and standing.finding not in CONFIRMING:
        return replace(standing, state="done", remark=N_("The nights no longer show it."))
    return _when_due(standing, today)


def by_camera(standing: Standing, known: bool, found: datetime.date | None, today: datetime.date) -> Standing:
    """Of tubes that the nights do not show, so that they can neither confirm a repair nor close the item.

    `found` is the last day on which people found a failed tube there, and `known` whether one is left.
    """
    if standing.repaired and known and found and found > standing.repaired:
        again = N_("The survey of {day} found failed tubes after the repair.")
        return _reopened(standing, again.format(day=found))
    if standing.repaired:
        unseen = N_("Repaired on {day}. The nights did not show these tubes, so only a camera can confirm it.")
        return replace(standing, state="done", remark=unseen.format(day=standing.repaired))
    if not found:
        return replace(standing, state="withdrawn", remark=N_("The record that opened it has been withdrawn."))
    if not known and standing.state != "scheduled":
        return replace(standing, state="done", remark=N_("No survey or inspection names a failed tube here any more."))
    only = N_("A camera found it on {day}.").format(day=found)
    return _when_due(replace(standing, remark=standing.remark or only), today)


def _when_due(standing: Standing, today: datetime.date) -> Standing:
    if standing.look_again and standing.look_again <= today and standing.state in ("inspected", "accepted"):
        return _reopened(standing, N_("It was to be looked at again on {day}.").format(day=standing.look_again))
    return standing


def _reopened(standing: Standing, why: str) -> Standing:
    return replace(standing, state="open", remark=why, finding=None, aside=None, repaired=None)


def _after_repair(standing: Standing, now: SpanFinding | None, nights: int) -> Standing:
    day = standing.repaired
    assert day
    if now and nights and now.verdict == "ok":
        return replace(standing, state="done", remark=N_("The nights confirm the repair of {day}.").format(day=day))
    if now and now.verdict in FLAGGED and nights >= NIGHTS_TO_REOPEN[now.verdict]:
        anew = now.since and (now.since - day).days > NIGHTS_TO_REOPEN["watch"]
        again, still = (
            N_("It has failed again since the repair of {day}."),
            N_("The loss is still there after the repair of {day}."),
        )
        return _reopened(standing, (again if anew else still).format(day=day))
    return replace(
        standing, remark=N_("Repaired on {day}; the next nights will show whether it worked.").format(day=day)
    )
