"""Why a span is flagged, in one picture."""

from dataclasses import dataclass
from datetime import date

from heatloss.diagnosis.results import FLAGGED, Diagnosis, LoopFinding, SpanFinding
from service.charts.chart import Chart, Envelope, Line, X
from service.language.messages import _
from service.storage.records.inspections import REPAIRS, Inspection
from service.wording import loop_path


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
    now_w, since = span.excess_loss_w or 0.0, span.since or date.min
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
