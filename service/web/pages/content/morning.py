"""What the morning page shows."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from heatloss.diagnosis.results import FLAGGED, Diagnosis, FieldState, LoopFinding
from service.analysis.results import LoopNight, NightResult
from service.charts.chart import Chart, Line
from service.wording import counted, loop_path, size

NEW_FOR_D = 7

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
class News:
    """A line of what has changed lately. One about several loops names none."""

    loop: str | None
    verdict: str
    text: str


def news(now: Diagnosis, before: Diagnosis | None, night: date | None) -> list[News]:
    """Faults of the last week come first, the newest on top. Old ones that have come to light share a line."""
    was = {(row.loop, span.span): span for row in before.ranking for span in row.spans} if before else {}
    begun, old, cleared = [], [], []
    struck = {place for storm in now.storms for place in storm.spans}
    for storm in (storm for storm in now.storms if night and (night - storm.night).days < NEW_FOR_D):
        text = f"{len(storm.spans)} spans failed together by the night of {storm.night:%d %b}, as in a storm."
        begun.append(((True, storm.night), News(None, "", text)))
    for loop, span in ((row.loop, s) for row in now.ranking for s in row.spans if (row.loop, s.span) not in struck):
        earlier = was.get((loop, span.span))
        changed = not earlier or (earlier.verdict, earlier.since) != (span.verdict, span.since)
        text = f"span {span.span}, {size(span)}"
        if span.verdict in FLAGGED and span.since:
            if changed or (span.verdict == "vacuum_loss" and night and (night - span.since).days < NEW_FOR_D):
                order = (span.verdict == "vacuum_loss", span.since)
                begun.append((order, News(loop, span.verdict, f"{text} since {span.since:%d %b}")))
        elif span.verdict == "vacuum_loss" and changed:
            old.append(News(loop, span.verdict, f"{text}, an old fault"))
        elif span.verdict == "ok" and earlier and (earlier.verdict == "vacuum_loss" or earlier.since):
            cleared.append(News(loop, "ok", f"span {span.span} is no longer flagged"))
    if len(old) > 1:
        old = [News(None, "", f"{len(old)} old faults have come to light; the ranking has them.")]
    known = {(sensor.tag, sensor.fault) for sensor in before.sensors} if before else set()
    sensors = [News(s.loop, "", f"sensor {s.tag}: {s.fault}") for s in now.sensors if (s.tag, s.fault) not in known]
    return [*(line for _, line in sorted(begun, key=lambda pair: pair[0], reverse=True)), *old, *sensors, *cleared]


def state_chart(state: FieldState | None) -> Chart | None:
    if not state or not state.along:
        return None
    names = [span.span for span in state.along]
    now = [round(100 * span.failed_receivers / span.receivers, 2) for span in state.along]
    then = [round(100 * max(s.failed_receivers - s.change_receivers, 0) / s.receivers, 2) for s in state.along]
    lines = [Line(f"{counted(state.compared_days, 'day')} before", names, then, style="bars")] * (
        state.compared_days > 0
    )
    lines.append(Line("Now", names, now, style="bars", abnormal=True))
    return Chart("Failed receivers along the loops", "Span, along the flow", "Probably failed (%)", lines)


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


def quadrant_chart(found: Diagnosis) -> Chart | None:
    figures = {
        row.loop: (row.peak_method.mass_flow_kg_s, row.peak_method.heat_loss_w / 1000)
        for row in found.ranking
        if row.peak_method
    }
    if not figures:
        return None
    mean, lines = np.mean(list(figures.values()), axis=0), []
    for name, faulty in (("Other loops", False), ("Vacuum loss by troughwatch", True)):
        loops = [row.loop for row in found.ranking if row.loop in figures and (row.verdict == "vacuum_loss") == faulty]
        x, y = (np.array([figures[loop] for loop in loops]).reshape(-1, 2) - mean).round(3).T.tolist()
        lines.append(
            Line(name, x, y, style="points", abnormal=faulty, labels=loops, links=[loop_path(loop) for loop in loops])
        )
    return Chart(
        "Heat loss against mass flow",
        "Mass flow, from the field's mean (kg/s)",
        "Heat loss, from the field's mean (kW)",
        lines,
        cross=True,
    )
