"""A chart as a Plotly figure."""

from html import escape
from typing import Any

from pydantic_core import to_json

from service.charts.chart import INK, SHADE, Chart, Line, X

_DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")
_MODES = {"line": "lines", "points": "markers", "both": "lines+markers"}


def plotly_json(chart: Chart) -> str:
    """Plotly reads a little HTML in every text, so all of it is escaped."""
    axis = {"gridcolor": "#e6e9ec", "zeroline": chart.cross, "zerolinecolor": INK, "automargin": True}
    layout = {
        "margin": {"l": 56, "r": 12, "t": 28, "b": 40},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "xaxis": axis | {"title": {"text": escape(chart.x_title)}, "range": chart.x_range},
        "yaxis": axis | {"title": {"text": escape(chart.y_title)}, "exponentformat": "none", "range": chart.y_range},
        "legend": {"orientation": "h", "y": 0, "yref": "container", "yanchor": "bottom"},
        "showlegend": len(chart.lines) > 1,
        "shapes": [
            {
                "type": "line",
                "x0": x,
                "x1": x,
                "yref": "paper",
                "y0": 0,
                "y1": 1,
                "line": {"color": "#8b96a0", "width": 1, "dash": "dot"},
            }
            for x, _ in chart.marks
        ]
        + [_band(start, end) for start, end in chart.bands],
        "annotations": [
            {"x": x, "y": 1, "yref": "paper", "yanchor": "bottom", "text": escape(text), "showarrow": False}
            for x, text in chart.marks
        ],
    }
    return to_json(
        {"data": [_trace(at, line) for at, line in enumerate(chart.lines)], "layout": layout}, inf_nan_mode="null"
    ).decode()


def _band(start: X, end: X) -> dict[str, Any]:
    place = {"x0": start, "x1": end, "yref": "paper", "y0": 0, "y1": 1}
    return place | {"type": "rect", "layer": "below", "fillcolor": SHADE, "line": {"width": 0}}


def _trace(at: int, line: Line) -> dict[str, Any]:
    colour = line.colour(at)
    if line.style == "bars":
        names = [escape(str(name)) for name in line.x]
        return {"type": "bar", "name": escape(line.name), "x": names, "y": line.y, "marker": {"color": colour}}
    trace = {
        "name": escape(line.name),
        "x": line.x,
        "y": line.y,
        "mode": _MODES[line.style],
        "line": {"color": colour, "width": 1.6, "dash": _DASHES[line.dash(at) % len(_DASHES)]},
        "marker": {
            "color": colour,
            "size": 10 if line.abnormal else 6,
            "symbol": "diamond" if line.abnormal else "circle",
        },
        "text": line.labels and [escape(label) for label in line.labels],
        "customdata": line.links,
        "error_y": line.u95 and {"array": line.u95, "color": colour, "thickness": 1, "width": 2},
    }
    return {key: value for key, value in trace.items() if value is not None}
