"""The charts of the field's hydrogen."""

from heatloss.diagnosis.results import HydrogenState
from service.charts.chart import Chart, Line
from service.language.messages import _


def hydrogen_charts(state: HydrogenState | None) -> list[Chart]:
    if not state:
        return []
    places, days = [place.span for place in state.along], [day.date for day in state.days]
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
