"""Findings in English words, alike in the terminal, the pages and the alerts."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING
from urllib.parse import quote

from heatloss.results import Cost, ReceiverRange, SpanFinding
from heatloss.survey import SeenTube
from heatloss.wording import DASH, significant, with_interval
from messages import Message, joined

if TYPE_CHECKING:  # its module loads the whole diagnosis
    from heatloss.self_test import FoundShare

ADVICE = {
    "replace_now": Message("Replace now"),
    "next_outage": Message("Replace at the next outage"),
    "not_yet": Message("Do not replace yet"),
}
VERDICTS = {
    "vacuum_loss": Message("Vacuum loss"),
    "watch": Message("Watch"),
    "ok": Message("OK"),
    "unknown": Message("Unknown"),
}
STATES = {
    "open": Message("Open"),
    "inspected": Message("Inspected"),
    "scheduled": Message("Scheduled"),
    "accepted": Message("Accepted as it is"),
    "done": Message("Done"),
    "withdrawn": Message("Withdrawn"),
}
CHANGED = {
    "record": Message("Record"),
    "survey": Message("Survey"),
    "work_item": Message("Work item"),
    "import": Message("Import"),
    "plant_file": Message("Plant file"),
    "token": Message("Token"),
    "alert": Message("Alert"),
}
IMPORT_KINDS = {
    "file": Message("Command"),
    "upload": Message("Upload"),
    "watch": Message("Watched folder"),
    "historian": Message("Historian's past"),
    "live": Message("Live source, one day"),
    "earlier": Message("Stored by an earlier release"),
}
ACTIONS = {
    "added": Message("Added"),
    "corrected": Message("Corrected"),
    "changed": Message("Changed"),
    "acknowledged": Message("Acknowledged"),
    "withdrawn": Message("Withdrawn"),
}
ENERGIES = {  # of the heat account, in the order of its waterfall
    "available_mwh": Message("Available"),
    "shed_mwh": Message("Shed"),
    "outage_mwh": Message("Lost to outages"),
    "heat_loss_mwh": Message("Heat loss by day"),
    "warm_up_mwh": Message("Warming up"),
    "shortfall_mwh": Message("The rest"),
    "delivered_mwh": Message("Delivered"),
}
WORK_KINDS = {  # None is for receivers
    None: Message("Failed receivers"),
    "weak_collector": Message("Weak collectors"),
    "idle_collector": Message("Idle collectors"),
    "unwashed": Message("Loops that the truck has missed"),
    "valve": Message("Valves to adjust"),
    "overheating": Message("Loops over the temperature limit"),
    "sensor": Message("Sensor faults"),
    "outage": Message("Outages"),
    "low_gain": Message("Low gain"),
    "high_loss": Message("High loss by night"),
}
AGES = {"new": Message("New"), "old": Message("Older than the data")}
SELF_TEST_SCOPE = Message(
    "The loss of tubes with air in them was added to a copy of the nights from {first} to {last}. Only a verdict of "
    "vacuum loss counts as found. This test does not show whether a flag is true: only a camera can."
)
KINDS = {
    "hydrogen": Message("hydrogen"),
    "broken_glass": Message("broken glass"),
}  # the others say no more than the verdict


def count_range(counts: tuple[int, int] | None) -> str:
    if not counts or counts[0] == counts[1]:
        return str(counts[0]) if counts else DASH
    return Message("{fewest} to {most}", fewest=counts[0], most=counts[1])


def found_share(one: "FoundShare") -> Message:
    low, high = one.share_range
    return Message("{share:.0%} ({low:.0%} to {high:.0%})", share=one.found / one.planted, low=low, high=high)


def places(ranges: Iterable[ReceiverRange]) -> str:
    template = Message("collector {collector}, receivers {first_receiver} to {last_receiver}")
    return joined((template.format(**vars(one)) for one in ranges), "; ")


def size(span: SpanFinding) -> str:
    """A new fault by its rise, which is known far better than what the span lost before."""
    if span.rise_w is None:
        return with_interval(span.excess_loss_w, span.excess_loss_u95_w, "W")
    return Message("up {rise}", rise=with_interval(span.rise_w, span.rise_u95_w, "W"))


def yearly_cost(cost: Cost | None) -> str:
    return amount(cost.electricity_mwh_per_year, cost.money_per_year, cost.currency) if cost else DASH


def amount(electricity_mwh: float | None, money: float | None, currency: str | None) -> str:
    """In money where there are prices, and else in electricity."""
    return significant(electricity_mwh or 0) + " MWh" if money is None else joined([significant(money), currency])


_COUNTED = {
    "alert": (Message("{count:,} alert"), Message("{count:,} alerts")),
    "loop": (Message("{count:,} loop"), Message("{count:,} loops")),
    "night": (Message("{count:,} night"), Message("{count:,} nights")),
    "row": (Message("{count:,} row"), Message("{count:,} rows")),
    "sample": (Message("{count:,} sample"), Message("{count:,} samples")),
    "new sample": (Message("{count:,} new sample"), Message("{count:,} new samples")),
    "stored sample": (Message("{count:,} stored sample"), Message("{count:,} stored samples")),
}


def counted(number: int, thing: str) -> Message:
    return _COUNTED[thing][number != 1].format(count=number)


def some_of(names: Sequence[str], most: int = 6) -> str:
    listed = ", ".join(names[:most])
    return Message("{names} and {count:,} more", names=listed, count=len(names) - most) if len(names) > most else listed


def loop_path(loop: str) -> str:
    return f"/loops/{quote(loop, safe='')}"


def named_tubes(tubes: Iterable[SeenTube]) -> str:
    by_collector: dict[int, list[str]] = {}
    for tube in tubes:
        warmth = "" if tube.glass_c is None else f" ({tube.glass_c:.0f} °C)"
        by_collector.setdefault(tube.collector, []).append(f"{tube.receiver}{warmth}")
    one = Message("collector {number}, receiver {name}")
    many = Message("collector {number}, receivers {name}")
    parts = (
        (many if len(some) > 1 else one).format(number=number, name=", ".join(some))
        for number, some in by_collector.items()
    )
    return joined(parts, "; ")
