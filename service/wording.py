"""Findings in words, alike in the terminal, the pages and the alerts."""

from collections.abc import Iterable, Sequence
from urllib.parse import quote

from heatloss.diagnosis.results import Cost, ReceiverRange, SpanFinding
from heatloss.digits import DASH, significant, with_interval
from heatloss.survey.tubes import SeenTube

ADVICE = {"replace_now": "Replace now", "next_outage": "Replace at the next outage", "not_yet": "Do not replace yet"}


def count_range(counts: tuple[int, int] | None) -> str:
    return DASH if not counts else str(counts[0]) if counts[0] == counts[1] else f"{counts[0]} to {counts[1]}"


def places(ranges: Iterable[ReceiverRange]) -> str:
    return "; ".join(f"collector {r.collector}, receivers {r.first_receiver} to {r.last_receiver}" for r in ranges)


def size(span: SpanFinding) -> str:
    """A new fault by its rise, which is known far better than what the span lost before."""
    if span.rise_w is None:
        return with_interval(span.excess_loss_w, span.excess_loss_u95_w, "W")
    return f"up {with_interval(span.rise_w, span.rise_u95_w, 'W')}"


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
    return "; ".join(
        f"collector {number}, receiver{'s' * (len(some) > 1)} {', '.join(some)}"
        for number, some in by_collector.items()
    )
