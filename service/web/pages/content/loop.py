"""What a loop's page shows: its drawing and its history."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.results import FLAGGED, LoopFinding
from service.charts.chart import Chart, Line, X
from service.storage.inspections import REPLACEMENTS, Inspection
from service.storage.nights import LoopPoint
from tof.media.field import Loop

WIDTH, MARGIN = 1000.0, 30.0


@dataclass(frozen=True)
class Drawing:
    """Places along the page, in the units of its SVG."""

    collectors: list[tuple[float, float]]
    receivers: list[tuple[float, float, str]]  # start, width, and a verdict or "unseen"
    sensors: list[tuple[float, str]]
    spans: list[tuple[float, float, str, str]]  # start, end, verdict, name


def drawing(loop: Loop, finding: LoopFinding | None) -> Drawing:
    ends_m = [
        *(sensor.position_m for sensor in loop.sensors),
        *(end for collector in loop.collectors_m for end in collector),
    ]

    def x(position_m: float) -> float:
        return round(MARGIN + (WIDTH - 2 * MARGIN) * (position_m - min(ends_m)) / (max(ends_m) - min(ends_m)), 1)

    flagged = (
        [span for span in finding.spans if span.verdict in FLAGGED and span.span in loop.stretches] if finding else []
    )
    marked = [(part, "unseen") for part in (finding.out_of_sight if finding else ())]
    marked += [(part, span.verdict) for span in flagged for part in span.where]
    kinds = {
        (part.collector, n): kind for part, kind in marked for n in range(part.first_receiver, part.last_receiver + 1)
    }
    receivers = []
    for number, (start_m, end_m) in enumerate(loop.collectors_m, 1):
        edges = np.linspace(x(start_m), x(end_m), loop.receivers_in(start_m, end_m) + 1).tolist()
        receivers += [
            (round(edges[n - 1], 1), round(0.8 * (edges[1] - edges[0]), 1), kinds.get((number, n), ""))
            for n in range(1, len(edges))
        ]
    return Drawing(
        [(x(start_m), x(end_m)) for start_m, end_m in loop.collectors_m],
        receivers,
        [(x(sensor.position_m), sensor.name) for sensor in loop.sensors],
        [
            (x(max(loop.position_m(a), min(ends_m))), x(loop.position_m(b)), span.verdict, span.span)
            for span in flagged
            for a, b in [loop.stretches[span.span]]
        ],
    )


def history_charts(history: list[LoopPoint], finding: LoopFinding | None, inspections: list[Inspection]) -> list[Chart]:
    points = [point for point in history if point.status == "ok"]
    nights: list[date] = [point.date for point in points]
    marks: list[tuple[X, str]] = [
        (span.since, f"onset {span.span}") for span in (finding.spans if finding else ()) if span.since
    ]
    marks += [
        (seen.date, "repair" if seen.finding == "receivers_replaced" else "new sensor")
        for seen in inspections
        if seen.finding in REPLACEMENTS
    ]
    excess = Line(
        "Excess loss", nights, [p.excess_loss_w for p in points], [p.excess_loss_u95_w for p in points], "both"
    )
    flow = Line(
        "Mass flow", nights, [p.mass_flow_kg_s for p in points], [p.mass_flow_u95_kg_s for p in points], "points"
    )
    charts = [
        Chart(
            "Excess loss, as judged after each night",
            "Night",
            "Excess loss (W)",
            [excess],
            marks,
            y_range=_y_range(excess),
        ),
        Chart("Mass flow", "Night", "Mass flow (kg/s)", [flow]),
    ]
    return [chart for chart in charts if any(value is not None for value in chart.lines[0].y)]


def _y_range(line: Line) -> tuple[float, float] | None:
    """Room for the usual interval: the first night's is so wide that it would flatten all the rest."""
    known = [(value, u95) for value, u95 in zip(line.y, line.u95 or (), strict=True) if value is not None and u95]
    if not known:
        return None
    values, room = [value for value, _ in known], 1.5 * float(np.median([u95 for _, u95 in known]))
    return min(0, *values) - room, max(values) + room
