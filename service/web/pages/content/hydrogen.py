"""The charts of the field's hydrogen."""

from heatloss.diagnosis.results import HydrogenState
from service.charts.chart import Chart, Line


def hydrogen_charts(state: HydrogenState | None) -> list[Chart]:
    if not state:
        return []
    places, days = [place.span for place in state.along], [day.date for day in state.days]
    along = [
        Line("Receiver model", places, [round(p.receiver_model_w / 1000, 1) for p in state.along], style="bars"),
        Line("Measured", places, [round(p.loss_w / 1000, 1) for p in state.along], style="bars", abnormal=True),
    ]
    over_time = [
        Line("Receiver model", days, [1.0] * len(days)),
        Line("Measured", days, [day.loss_over_model for day in state.days], style="both", abnormal=True),
    ]
    return [
        Chart("Loss at 350 °C along the loops", "Span, along the flow", "Mean loss of a span (kW)", along),
        Chart("Loss at 350 °C over time", "Day", "Over the receiver model", over_time),
    ]
