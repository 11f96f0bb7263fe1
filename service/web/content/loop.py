"""What a loop's page shows: its drawing, its evidence and its history."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.results import FLAGGED, Diagnosis, LoopFinding, SpanFinding, Verdict
from heatloss.survey import SeenTube
from service.charts import Chart, Envelope, Line, X
from service.messages.language import _
from service.messages.wording import loop_path
from service.storage.inspections import REPAIRS, REPLACEMENTS, Inspection
from service.storage.nights import LoopPoint
from tof.field import Loop

# A loop along its flow, a collector to a picture, so that it can wrap on a phone.

WIDTH, MARGIN = 330.0, 12.0  # in the units of the SVG


@dataclass(frozen=True)
class _DrawnReceiver:
    """`kind` is a verdict, "unseen" or nothing. `named` by a camera."""

    number: int
    x: float
    width: float
    kind: str
    named: bool


@dataclass(frozen=True)
class _Bracket:
    start: float
    end: float
    verdict: Verdict
    span: str


@dataclass(frozen=True)
class _DrawnCollector:
    """A collector; or the whole loop, where the plant file names none."""

    title: str
    receivers: list[_DrawnReceiver]
    sensors: list[tuple[float, str]]
    brackets: list[_Bracket]


def drawing(loop: Loop, finding: LoopFinding | None, tubes: Sequence[SeenTube] = ()) -> list[_DrawnCollector]:
    flagged = [s for s in finding.spans if s.verdict in FLAGGED and s.span in loop.stretches] if finding else []
    marked = [(part, "unseen") for part in (finding.out_of_sight if finding else ())]
    marked += [(part, span.verdict) for span in flagged for part in span.where]
    kinds = {
        (part.collector, n): kind for part, kind in marked for n in range(part.first_receiver, part.last_receiver + 1)
    }
    named = {(tube.collector, tube.receiver) for tube in tubes}
    pieces_m = np.array(loop.collectors_m or [(min(0, loop.position_m(0)), loop.sensors[-1].position_m)])
    nearest = [np.abs(pieces_m.mean(axis=1) - sensor.position_m).argmin() for sensor in loop.sensors]
    pieces = []
    for at, (start_m, end_m) in enumerate(pieces_m.tolist()):
        count = loop.receivers_in(start_m, end_m) if loop.collectors_m else 0
        step = (WIDTH - 2 * MARGIN) / max(count, 1)
        receivers = [
            _DrawnReceiver(
                n,
                round(MARGIN + (n - 0.9) * step, 1),
                round(0.8 * step, 1),
                kinds.get((at + 1, n), ""),
                (at + 1, n) in named,
            )
            for n in range(1, count + 1)
        ]
        sensors = [
            (_x(s.position_m, start_m, end_m), s.name)
            for s, piece in zip(loop.sensors, nearest, strict=True)
            if piece == at
        ]
        title = _("Collector {number}", number=at + 1) if loop.collectors_m else _("The loop")
        pieces.append(_DrawnCollector(title, receivers, sensors, _brackets(loop, flagged, start_m, end_m)))
    return pieces


def _x(position_m: float, start_m: float, end_m: float) -> float:
    return round(float(np.interp(position_m, [start_m, end_m], [MARGIN, WIDTH - MARGIN])), 1)


def _brackets(loop: Loop, flagged: list[SpanFinding], start_m: float, end_m: float) -> list[_Bracket]:
    ends = ([_x(loop.position_m(sensor), start_m, end_m) for sensor in loop.stretches[span.span]] for span in flagged)
    return [
        _Bracket(a, b, span.verdict, span.span) for span, (a, b) in zip(flagged, ends, strict=True) if b - a > MARGIN
    ]


# Why a span is flagged, in one picture.


@dataclass(frozen=True)
class Evidence:
    chart: Chart
    caption: str


def evidence_of(found: Diagnosis, row: LoopFinding | None, inspections: list[Inspection]) -> list[Evidence]:
    """The worst span first. For hydrogen the hot hours come before the nights, which may show nothing."""
    pictures = []
    for span in sorted(row.spans, key=lambda span: span.span != row.span) if row else ():
        assert row
        if span.verdict in FLAGGED and span.hot_excess_loss_w is not None and span.kind == "hydrogen":
            pictures.append(_by_day(found, row.loop, span))
        repairs = [seen.date for seen in inspections if seen.finding in REPAIRS and seen.span == span.span]
        pictures += filter(None, [_by_night(found, row.loop, span, repairs)])
    return pictures


def _by_night(found: Diagnosis, loop: str, span: SpanFinding, repairs: list[date]) -> Evidence | None:
    nights = found.readings.nights
    own = next((one for one in found.readings.spans if (one.loop, one.span) == (loop, span.span)), None)
    if not own or all(value is None for value in own.excess_loss_w):
        return None
    band = next((one for one in found.readings.neighbours if one.span == span.span), None)
    band = band if band and any(value is not None for value in band.low_w) else None
    marks: list[tuple[X, str]] = [(day, _("change on {day}", day=day)) for day in filter(None, [span.since])]
    marks += [(day, _("repair on {day}", day=day)) for day in repairs]
    lines = [
        Line(_("This span, each night by itself"), nights, own.excess_loss_w, style="points", abnormal=True),
        _fitted(nights, span, max((day for day in repairs if day < nights[-1]), default=date.min)),
    ]
    name = _("9 in 10 of the same span in other loops")
    envelope = Envelope(name, nights, band.low_w, band.high_w) if band else None
    title = _("Span {span}, night by night", span=span.span)
    return Evidence(
        Chart(title, _("Night"), _("Excess loss at 200 °C (W)"), lines, marks, envelope=envelope),
        _(
            "The points and the band are corrected for flow, weather and the estimated sensor offsets. "
            "The fitted line is the model that gave the verdict; the bar at its end is its 95% interval."
        ),
    )


def _fitted(nights: tuple[date, ...], span: SpanFinding, repaired: date) -> Line:
    """The verdict's own figures: the size today, and before a sudden rise that much less. A repair starts it anew."""
    now_w = span.excess_loss_w or 0.0
    since = span.since or date.min
    before_w = now_w - span.rise_w if span.rise_w else None
    corners = [(night, before_w) for night in nights if repaired < night <= since]
    corners += [(night, now_w) for night in nights if night > repaired and night >= since]
    u95_w = [*[None] * (len(corners) - 1), span.excess_loss_u95_w]
    return Line(
        _("Fitted"), [night for night, _w in corners], [level_w for _night, level_w in corners], u95_w, series=0
    )


def _by_day(found: Diagnosis, loop: str, span: SpanFinding) -> Evidence:
    measured = {
        row.loop: one
        for row in found.ranking
        for one in row.spans
        if one.span == span.span and one.hot_excess_loss_w is not None
    }

    def line(name: str, loops: list[str], own: bool) -> Line:
        excess_w = [measured[one].hot_excess_loss_w for one in loops]
        u95_w = [measured[one].hot_excess_loss_u95_w for one in loops]
        return Line(name, loops, excess_w, u95_w, "points", own, links=list(map(loop_path, loops)))

    lines = [line(_("This span"), [loop], True), line(_("Other loops"), sorted(measured.keys() - {loop}), False)]
    title = _("Span {span}, out of focus by day", span=span.span)
    return Evidence(
        Chart(title, _("Loop"), _("Excess loss at 350 °C (W)"), lines),
        _("Hydrogen shows only while the tubes are hot. Each bar is a 95% interval."),
    )


# A loop's history, as charts.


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
    values = [value for value, _u95 in known]
    room = 1.5 * float(np.median([u95 for _value, u95 in known]))
    return min(0, *values) - room, max(values) + room
