"""A loop's history, as charts."""

from datetime import date

import numpy as np

from heatloss.diagnosis.results import LoopFinding
from service.charts.chart import Chart, Line, X
from service.language.messages import _
from service.storage.nights import LoopPoint
from service.storage.records.inspections import REPAIRS, REPLACEMENTS, Inspection


def history_charts(history: list[LoopPoint], finding: LoopFinding | None, inspections: list[Inspection]) -> list[Chart]:
    points = [point for point in history if point.status == "ok"]
    nights: list[date] = [point.date for point in points]
    marks: list[tuple[X, str]] = [
        (span.since, _("change in {span}", span=span.span)) for span in (finding.spans if finding else ()) if span.since
    ]
    marks += [
        (seen.date, _("repair") if seen.finding in REPAIRS else _("new sensor"))
        for seen in inspections
        if seen.finding in REPLACEMENTS
    ]
    excess = Line(
        _("Excess loss"), nights, [p.excess_loss_w for p in points], [p.excess_loss_u95_w for p in points], "both"
    )
    flow = Line(
        _("Mass flow"), nights, [p.mass_flow_kg_s for p in points], [p.mass_flow_u95_kg_s for p in points], "points"
    )
    charts = [
        Chart(
            _("The loop's excess loss, as judged after each night"),
            _("Night"),
            _("Excess loss (W)"),
            [excess],
            marks,
            y_range=_y_range(excess),
        ),
        Chart(_("Mass flow"), _("Night"), _("Mass flow (kg/s)"), [flow]),
    ]
    return [chart for chart in charts if any(value is not None for value in chart.lines[0].y)]


def _y_range(line: Line) -> tuple[float, float] | None:
    """Room for the usual interval: the first night's is so wide that it would flatten all the rest."""
    known = [(value, u95) for value, u95 in zip(line.y, line.u95 or (), strict=True) if value is not None and u95]
    if not known:
        return None
    values, room = [value for value, _u95 in known], 1.5 * float(np.median([u95 for _value, u95 in known]))
    return min(0, *values) - room, max(values) + room
