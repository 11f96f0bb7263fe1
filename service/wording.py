"""Findings in English words, alike in the terminal, the pages and the alerts."""

from collections.abc import Iterable, Sequence
from urllib.parse import quote

from heatloss.diagnosis.results import Cost, ReceiverRange, SpanFinding
from heatloss.digits import DASH, significant, with_interval
from heatloss.survey.tubes import SeenTube
from service.language.catalogue import N_

ADVICE = {
    "replace_now": N_("Replace now"),
    "next_outage": N_("Replace at the next outage"),
    "not_yet": N_("Do not replace yet"),
}
VERDICTS = {"vacuum_loss": N_("Vacuum loss"), "watch": N_("Watch"), "ok": N_("OK"), "unknown": N_("Unknown")}
STATES = {
    "open": N_("Open"),
    "inspected": N_("Inspected"),
    "scheduled": N_("Scheduled"),
    "accepted": N_("Accepted as it is"),
    "done": N_("Done"),
    "withdrawn": N_("Withdrawn"),
}
CHANGED = {
    "record": N_("Record"),
    "survey": N_("Survey"),
    "work_item": N_("Work item"),
    "import": N_("Import"),
    "plant_file": N_("Plant file"),
    "token": N_("Token"),
}
IMPORT_KINDS = {
    "file": N_("Command"),
    "upload": N_("Upload"),
    "watch": N_("Watched folder"),
    "historian": N_("Historian's past"),
    "live": N_("Live source, one day"),
    "earlier": N_("Stored by an earlier release"),
}
ACTIONS = {"added": N_("Added"), "corrected": N_("Corrected"), "changed": N_("Changed"), "withdrawn": N_("Withdrawn")}
KINDS = {"hydrogen": N_("hydrogen"), "broken_glass": N_("broken glass")}  # the others say no more than the verdict


def count_range(counts: tuple[int, int] | None) -> str:
    if not counts or counts[0] == counts[1]:
        return str(counts[0]) if counts else DASH
    return N_("{fewest} to {most}").format(fewest=counts[0], most=counts[1])


def places(ranges: Iterable[ReceiverRange]) -> str:
    template = N_("collector {collector}, receivers {first_receiver} to {last_receiver}")
    return "; ".join(template.format(**vars(one)) for one in ranges)


def size(span: SpanFinding) -> str:
    """A new fault by its rise, which is known far better than what the span lost before."""
    if span.rise_w is None:
        return with_interval(span.excess_loss_w, span.excess_loss_u95_w, "W")
    return N_("up {rise}").format(rise=with_interval(span.rise_w, span.rise_u95_w, "W"))


def yearly_cost(cost: Cost | None) -> str:
    if cost is None:
        return DASH
    if cost.money_per_year is None:
        return f"{significant(cost.electricity_mwh_per_year)} MWh"
    return f"{significant(cost.money_per_year)} {cost.currency}"


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}" + "s" * (number != 1)


def some_of(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def loop_path(loop: str) -> str:
    return f"/loops/{quote(loop, safe='')}"


def named_tubes(tubes: Iterable[SeenTube]) -> str:
    by_collector: dict[int, list[str]] = {}
    for tube in tubes:
        warmth = "" if tube.glass_c is None else f" ({tube.glass_c:.0f} °C)"
        by_collector.setdefault(tube.collector, []).append(f"{tube.receiver}{warmth}")
    one, many = N_("collector {number}, receiver {name}"), N_("collector {number}, receivers {name}")
    return "; ".join(
        (many if len(some) > 1 else one).format(number=number, name=", ".join(some))
        for number, some in by_collector.items()
    )
