"""An item's state, from its records in order and the latest night. Withdraw a record, and its effect is gone.

The rules are the same for receivers, collectors, valves, washes and sensors.
"""

import datetime
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from messages import Message, joined
from service.records.tubes import RepairCount, is_no_repair
from service.storage.inspections import CLEARING, CONFIRMING, FINDINGS, FaultSize, Finding, Inspection
from service.storage.work import ItemState, MadeChange

# How many nights, or sunny days, a fault may still show after its repair. A sensor stays listed for 14.
LOOKS_TO_REOPEN = {
    "vacuum_loss": 2,
    "watch": 4,
    "sensor": 15,
    "valve": 4,
    "weak_collector": 5,
    "idle_collector": 3,
    "unwashed": 3,
    "overheating": 8,
    "outage": 3,
    "low_gain": 10,
    "high_loss": 14,
}
NEW_FAULT_AFTER_D = 4  # one that begins later than this after a repair is another fault
GONE = Message("The nights no longer show it.")


@dataclass(frozen=True)
class ItemProgress:
    """`aside` is the fault's size when it was taken off the round. `repaired` awaits the nights' word, or has it."""

    state: ItemState = "open"
    remark: str = ""
    finding: Finding | None = None
    aside: FaultSize | None = None
    repaired: datetime.date | None = None
    assignee: str | None = None
    work_order: str | None = None
    look_again: datetime.date | None = None
    partial_repairs: tuple[tuple[datetime.date, int], ...] = ()  # each with the tubes that it replaced
    uncounted_left: int = 0  # the fewest that the nights' count leaves after them

    def replaced_since(self, night: datetime.date) -> int:
        return sum(count for day, count in self.partial_repairs if day >= night)


@dataclass(frozen=True)
class LatestLook:
    """What the latest night says of an item. `size` is None if it finds no fault."""

    size: FaultSize | None
    since: datetime.date | None
    kind: str  # a key of LOOKS_TO_REOPEN
    looks: Sequence[datetime.date]  # the nights or sunny days that measured it, in order
    last_clear: datetime.date | None

    def looks_after(self, day: datetime.date) -> int:
        return len(self.looks) - bisect_right(self.looks, day)


def after_inspection(
    progress: ItemProgress, seen: Inspection, then: FaultSize | None, known: RepairCount
) -> ItemProgress:
    """`then` is the fault's size on that day, if it was flagged."""
    found = Message("{finding} on {day}.", finding=FINDINGS[seen.finding], day=seen.date)
    fresh = replace(progress, finding=seen.finding, remark=found, aside=None, repaired=None)
    if progress.look_again and progress.look_again <= seen.date:
        fresh = replace(fresh, look_again=None)
    waiting: ItemState = "scheduled" if progress.state == "scheduled" and not progress.repaired else "inspected"
    if seen.finding in CONFIRMING:
        return replace(fresh, state=waiting)
    if seen.finding in CLEARING:
        remark = joined([found, Message("It needs no inspection until its loss grows.")])
        return replace(fresh, state="inspected", aside=then, remark=remark) if then else progress
    if is_no_repair(seen):
        return replace(progress, remark=Message("No receiver was replaced on {day}.", day=seen.date))
    if known.left:
        remark = joined([found, Message("Failed receivers that are still to do: {count}.", count=known.left)])
        repairs = (*progress.partial_repairs, (seen.date, known.before - known.left))
        return replace(fresh, state=waiting, finding="vacuum_loss_confirmed", remark=remark, partial_repairs=repairs)
    if not known.before and (left := _left_by_the_nights(progress, seen, then)):
        remark = joined([found, Message("By the nights' count, at least {count} are still to do.", count=left)])
        repairs = (*progress.partial_repairs, (seen.date, seen.receivers or 0))
        return replace(fresh, state=waiting, remark=remark, partial_repairs=repairs, uncounted_left=left)
    return replace(fresh, state="scheduled", repaired=seen.date, look_again=None, partial_repairs=(), uncounted_left=0)


def _left_by_the_nights(progress: ItemProgress, seen: Inspection, then: FaultSize | None) -> int:
    """After a repair in a span whose failed tubes no camera has counted."""
    if not seen.receivers:
        return 0
    if then and then.fewest_failed_receivers and then.night:
        return max(then.fewest_failed_receivers - progress.replaced_since(then.night) - seen.receivers, 0)
    return max(progress.uncounted_left - seen.receivers, 0)


def after_change(progress: ItemProgress, made: MadeChange, day: datetime.date) -> ItemProgress:
    values = made.change.model_dump(exclude_unset=True)
    details: dict[str, Any] = {name: value or None for name, value in values.items() if name != "state"}
    progress = replace(progress, **details)
    state = made.change.state
    if not state:
        return progress
    if progress.look_again and progress.look_again <= day and "look_again" not in values:
        progress = replace(progress, look_again=None)
    return replace(
        progress,
        state=state,
        remark=Message("Set to {state} on {day} by {by}.", state=Message(state), day=day, by=made.made_by),
        finding=progress.finding if progress.finding in CONFIRMING and state != "done" else None,
        aside=made.span_then if state == "accepted" else None,
        repaired=day if state == "done" else None,
    )


def after_latest_night(progress: ItemProgress, now: LatestLook | None, today: datetime.date) -> ItemProgress:
    """`now` is None where the item could not be judged."""
    if progress.repaired:
        return _after_repair(progress, progress.repaired, now)
    if now and now.size and progress.aside and progress.aside.has_grown(now.size, now.since):
        grown = Message("Its loss has grown since it was set aside, after the night of {day}.")
        return _reopened(progress, grown.format(day=progress.aside.night))
    # Only a camera can undo what a planner has ordered for tubes. The days see a collector well enough.
    is_ordered = progress.state == "scheduled" and now and now.kind in ("vacuum_loss", "watch")
    if now and not now.size and not is_ordered and progress.finding not in CONFIRMING:
        return replace(progress, state="done", remark=GONE)
    return _when_due(progress, today)


def after_outage(progress: ItemProgress, until: datetime.date, is_recent: bool) -> ItemProgress:
    """One that has ended needs no repair, only an explanation. So people close it, or else time does."""
    if progress.repaired:
        return replace(progress, state="done")
    if is_recent or progress.state != "open":
        return progress
    return replace(progress, state="done", remark=Message("It ended on {day}.", day=until))


def by_camera(progress: ItemProgress, known: bool, found: datetime.date | None, today: datetime.date) -> ItemProgress:
    """Of tubes that the nights do not show, so that they can neither confirm a repair nor close the item.

    `found` is the last day on which people found a failed tube there, and `known` whether one is left.
    """
    if progress.repaired and known and found and found > progress.repaired:
        again = Message("The survey of {day} found failed tubes after the repair.")
        return _reopened(progress, again.format(day=found))
    if progress.repaired:
        unseen = Message("Repaired on {day}. The nights did not show these tubes, so only a camera can confirm it.")
        return replace(progress, state="done", remark=unseen.format(day=progress.repaired))
    if not found:
        return replace(progress, state="withdrawn", remark=Message("The record that opened it has been withdrawn."))
    if not known and progress.state != "scheduled":
        gone = Message("No survey or inspection names a failed tube here any more.")
        return replace(progress, state="done", remark=gone)
    only = Message("A camera found it on {day}.", day=found)
    return _when_due(replace(progress, remark=progress.remark or only), today)


def _when_due(progress: ItemProgress, today: datetime.date) -> ItemProgress:
    if progress.look_again and progress.look_again <= today and progress.state in ("inspected", "accepted"):
        return _reopened(progress, Message("It was to be looked at again on {day}.", day=progress.look_again))
    return progress


def _reopened(progress: ItemProgress, why: str) -> ItemProgress:
    return replace(progress, state="open", remark=why, finding=None, aside=None, repaired=None)


def _after_repair(progress: ItemProgress, day: datetime.date, now: LatestLook | None) -> ItemProgress:
    if now and now.looks_after(day) and not now.size:
        return replace(progress, state="done", remark=Message("The nights confirm the repair of {day}.", day=day))
    if now and now.size:
        again = Message("It has failed again since the repair of {day}.", day=day)
        was_confirmed = now.last_clear and now.last_clear > day
        if was_confirmed and now.kind != "watch":
            return _reopened(progress, again)
        if now.looks_after(day) >= LOOKS_TO_REOPEN[now.kind]:
            is_new = was_confirmed or (now.since and (now.since - day).days > NEW_FAULT_AFTER_D)
            still = Message("The loss is still there after the repair of {day}.", day=day)
            return _reopened(progress, again if is_new else still)
    return replace(progress, remark=Message("Repaired on {day}; the next nights will show whether it worked.", day=day))
