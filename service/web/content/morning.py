"""What the morning page shows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from heatloss.results import FLAGGED, Diagnosis, FieldState, HydrogenState, LoopFinding, SpanFinding
from heatloss.wording import with_interval
from messages import Message
from service.charts import Chart, Line
from service.messages.defects import defects_in
from service.messages.language import _, _n, translate
from service.messages.wording import ADVICE, KINDS, loop_path, size, some_of
from service.pipeline.results import LoopNight, NightResult

# What the morning page shows.

NEW_FOR_D = 7
MOST_OLD = 2  # that get a line each

Row = tuple[LoopFinding, LoopNight | None]
SORTS: dict[str, Callable[[Row], Any]] = {
    "rank": lambda row: row[0].rank,
    "loop": lambda row: row[0].loop,
    "excess": lambda row: row[0].excess_loss_w,
    "since": lambda row: (row[0].since or date.min) if row[0].verdict in FLAGGED else None,
    "cost": lambda row: row[0].cost and row[0].cost.electricity_mwh_per_year,
    "flow": lambda row: row[1] and row[1].mass_flow_kg_s,
    "loss": lambda row: row[1] and row[1].heat_loss_w,
}


@dataclass(frozen=True)
class _News:
    """A line of what has changed lately. One about several loops names none."""

    loop: str | None
    verdict: str
    text: str
    last_night: bool = True  # else it is of the last week


def flagged_spans(row: LoopFinding) -> list[SpanFinding]:
    """The one that the row names comes first."""
    return sorted((span for span in row.spans if span.verdict in FLAGGED), key=lambda span: span.span != row.span)


def spans_in_words(row: LoopFinding) -> str:
    """Each flagged span with its own loss, and with its kind where that is known."""

    def said(span: SpanFinding) -> str:
        kind = f" ({translate(KINDS[span.kind])})" if span.kind and span.kind in KINDS else ""
        return f"{span.span}{kind} {translate(with_interval(span.excess_loss_w, span.excess_loss_u95_w, 'W'))}"

    return "; ".join(map(said, flagged_spans(row)))


def _turns(now: Diagnosis, before: Diagnosis | None) -> Iterator[_News]:
    """Of what was flagged already: a fall to `watch`, a turn to hydrogen, and new advice."""
    rows = {row.loop: row for row in before.ranking} if before else {}
    for row in (row for row in now.ranking if row.loop in rows and row.verdict in FLAGGED):
        was = {span.span: span for span in flagged_spans(rows[row.loop])}
        earlier = rows[row.loop]
        for span in (span for span in flagged_spans(row) if span.span in was):
            if (was[span.span].verdict, span.verdict) == ("vacuum_loss", "watch"):
                yield _News(row.loop, "watch", _("span {span} is now only on watch", span=span.span))
            elif span.kind == "hydrogen" != was[span.span].kind:
                yield _News(row.loop, span.verdict, _("span {span} has turned out to hold hydrogen", span=span.span))
        advice, old = (one.cost and one.cost.advice for one in (row, earlier))
        if advice and old and advice != old and row.verdict == earlier.verdict:
            yield _News(row.loop, "", _("new advice: {advice}", advice=ADVICE[advice]))


def _of_defects(now: Diagnosis, before: Diagnosis | None, night: date | None) -> Iterator[_News]:
    """Sensors, the days' findings and events. The trims are a set, and share a line."""
    known = {(one.loop, one.subject, one.fault) for one in defects_in(before)} if before else set()
    new = [one for one in defects_in(now) if (one.loop, one.subject, one.fault) not in known]
    for one in (one for one in new if one.kind != "valve" and one.is_recent(night or date.min)):
        text = one.title if one.loop else Message("{place}: {title}", place=one.place, title=one.title)
        dated = Message("{text}, since {day}", text=text, day=one.since) if one.since and not one.fault else text
        yield _News(one.loop or None, "", translate(dated))
    if trims := [one.loop for one in new if one.kind == "valve"]:
        yield _News(None, "", _("New valves to adjust: {loops}", loops=some_of(trims)))


def news(now: Diagnosis, before: Diagnosis | None, night: date | None) -> list[_News]:
    """What last night changed comes first, then the faults of the last week. Old ones share a line."""
    was = {(row.loop, span.span): span for row in before.ranking for span in row.spans} if before else {}
    begun = []
    old = []
    cleared = []
    struck = {place for storm in now.storms for place in storm.spans}
    storms = before.storms if before else ()
    for storm in (storm for storm in now.storms if night and (night - storm.night).days < NEW_FOR_D):
        text = _(
            "{count} spans failed together by the night of {day}, as in a storm",
            count=len(storm.spans),
            day=storm.night,
        )
        begun.append(((True, storm.night), _News(None, "", text, all(storm.night != one.night for one in storms))))
    for loop, span in ((row.loop, s) for row in now.ranking for s in row.spans if (row.loop, s.span) not in struck):
        earlier = was.get((loop, span.span))
        changed = not earlier or (earlier.verdict, earlier.since) != (span.verdict, span.since)
        if earlier and (earlier.verdict, span.verdict) == ("vacuum_loss", "watch"):
            continue
        if span.verdict in FLAGGED and span.since:
            if changed or (span.verdict == "vacuum_loss" and night and (night - span.since).days < NEW_FOR_D):
                text = _("span {span}, {size} since {day}", span=span.span, size=size(span), day=span.since)
                begun.append(((span.verdict == "vacuum_loss", span.since), _News(loop, span.verdict, text, changed)))
        elif span.verdict == "vacuum_loss" and changed:
            old.append(
                _News(loop, span.verdict, _("span {span}, {size}, an old fault", span=span.span, size=size(span)))
            )
        elif span.verdict == "ok" and earlier and (earlier.verdict == "vacuum_loss" or earlier.since):
            cleared.append(_News(loop, "ok", _("span {span} is no longer flagged", span=span.span)))
    if len(old) > MOST_OLD:
        old = [_News(None, "", _("{count} old faults were found. The ranking lists them.", count=len(old)))]
    newest = [line for _order, line in sorted(begun, key=lambda pair: pair[0], reverse=True)]
    return sorted(
        [*newest, *old, *_turns(now, before), *_of_defects(now, before, night), *cleared],
        key=lambda line: not line.last_night,
    )


def newly_flagged(now: Diagnosis, before: Diagnosis | None, night: date | None) -> set[str]:
    """The loops with a vacuum loss that began in the last week, or that last night was the first to show."""
    was = {(row.loop, s.span) for row in (before or now).ranking for s in row.spans if s.verdict == "vacuum_loss"}
    return {
        row.loop
        for row in now.ranking
        for span in row.spans
        if span.verdict == "vacuum_loss"
        and ((row.loop, span.span) not in was or (night and span.since and (night - span.since).days < NEW_FOR_D))
    }


def state_chart(state: FieldState | None) -> Chart | None:
    if not state or not state.along:
        return None
    names = [span.span for span in state.along]
    now = [round(100 * span.failed_receivers / span.receivers, 2) for span in state.along]
    then = [round(100 * max(s.failed_receivers - s.change_receivers, 0) / s.receivers, 2) for s in state.along]
    lines = [Line(_n("{count} day before", "{count} days before", state.compared_days), names, then, style="bars")] * (
        state.compared_days > 0
    )
    lines.append(Line(_("Now"), names, now, style="bars", abnormal=True))
    return Chart(_("Failed receivers along the loops"), _("Span, along the flow"), _("Probably failed (%)"), lines)


def ranking_rows(
    found: Diagnosis, night: NightResult | None, search: str = "", verdict: str = "", sort: str = "rank"
) -> list[Row]:
    """A sort key may begin with "-". Rows without a value stand last either way."""
    tonight = {loop.loop: loop for loop in night.loops} if night else {}
    rows = [
        (r, tonight.get(r.loop))
        for r in found.ranking
        if search.casefold() in r.loop.casefold() and verdict in ("", r.verdict)
    ]
    key = SORTS.get(sort.lstrip("-"), SORTS["rank"])
    return sorted((row for row in rows if key(row) is not None), key=key, reverse=sort.startswith("-")) + [
        row for row in rows if key(row) is None
    ]


def quadrant_chart(found: Diagnosis, query: str) -> Chart | None:
    """`query` goes behind each loop's link."""
    figures = {
        row.loop: (row.peak_method.mass_flow_kg_s, row.peak_method.heat_loss_w / 1000)
        for row in found.ranking
        if row.peak_method
    }
    if not figures:
        return None
    mean = np.mean(list(figures.values()), axis=0)
    lines = []
    for name, faulty in ((_("Other loops"), False), (_("Vacuum loss by troughwatch"), True)):
        loops = [row.loop for row in found.ranking if row.loop in figures and (row.verdict == "vacuum_loss") == faulty]
        x, y = (np.array([figures[loop] for loop in loops]).reshape(-1, 2) - mean).round(3).T.tolist()
        lines.append(
            Line(
                name,
                x,
                y,
                style="points",
                abnormal=faulty,
                labels=loops,
                links=[loop_path(loop) + query for loop in loops],
            )
        )
    return Chart(
        _("Heat loss against mass flow"),
        _("Mass flow minus the field's mean (kg/s)"),
        _("Heat loss minus the field's mean (kW)"),
        lines,
        cross=True,
    )


# The charts of the field's hydrogen.


def hydrogen_charts(state: HydrogenState | None) -> list[Chart]:
    if not state:
        return []
    places = [place.span for place in state.along]
    days = [day.date for day in state.days]
    along = [
        Line(_("Receiver model"), places, [round(p.receiver_model_w / 1000, 1) for p in state.along], style="bars"),
        Line(_("Measured"), places, [round(p.loss_w / 1000, 1) for p in state.along], style="bars", abnormal=True),
    ]
    over_time = [
        Line(_("Receiver model"), days, [1.0] * len(days)),
        Line(_("Measured"), days, [day.loss_over_model for day in state.days], style="both", abnormal=True),
    ]
    return [
        Chart(_("Loss at 350 °C along the loops"), _("Span, along the flow"), _("Mean loss of a span (kW)"), along),
        Chart(_("Loss at 350 °C over time"), _("Day"), _("Ratio to the receiver model"), over_time),
    ]
