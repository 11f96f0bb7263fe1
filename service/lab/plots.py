"""A chart as a picture in a file. Only this needs Matplotlib, which is slow to import."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from service.charts import Chart
from service.errors import UserError

FORMATS = ("png", "svg", "pdf", "jpg")
INK, SHADE = "#33414e", "#dfe3e7"
_COLOURS = ("#0b2a4a", "#1f5f99", "#2a8c8c", "#6b7f2a", "#8a5aa6", "#777777", "#b3400a")
_DASHES = ("-", "--", ":", "-.")


def _picture(charts: Sequence[Chart], kind: str) -> bytes:
    """One under the other."""
    with mpl.rc_context(
        {"text.parse_math": False, "date.converter": "concise", "font.size": 9, "svg.fonttype": "none"}
    ):
        figure = Figure(figsize=(7, 3.8 * len(charts)), dpi=130, layout="constrained")
        for panel, chart in zip(figure.subfigures(len(charts), squeeze=False)[:, 0], charts, strict=True):
            _draw(panel.subplots(), chart)
            if len(chart.lines) > 1:
                panel.legend(loc="outside lower center", ncols=5, frameon=False)
        figure.savefig(data := io.BytesIO(), format=kind)
    return data.getvalue()


def _draw(axes: Any, chart: Chart) -> None:
    for at, line in enumerate(chart.lines):
        if line.style == "bars":
            width = 0.8 / len(chart.lines)
            places = np.arange(len(line.x))
            axes.bar(places - 0.4 + (at + 0.5) * width, line.y, width, color=_COLOURS[line.colour(at)], label=line.name)
            axes.set_xticks(places, line.x)
            continue
        axes.errorbar(
            line.x,
            np.array(line.y, float),
            None if line.u95 is None else np.array(line.u95, float),
            color=_COLOURS[line.colour(at)],
            linestyle="none" if line.style == "points" else _DASHES[line.dash(at) % len(_DASHES)],
            marker="" if line.style == "line" else "D" if line.abnormal else "o",
            markersize=4,
            linewidth=1.2,
            label=line.name,
        )
    for x, text in chart.marks:
        axes.axvline(x, color="#8b96a0", linewidth=0.8, linestyle=":")
        axes.annotate(text, (x, 0.99), xycoords=("data", "axes fraction"), ha="center", va="top")
    for start, end in chart.bands:
        axes.axvspan(start, end, color=SHADE, zorder=0)
    if chart.cross:
        axes.axhline(0, color=INK, linewidth=0.8)
        axes.axvline(0, color=INK, linewidth=0.8)
    axes.set(
        title=chart.title,
        xlabel=chart.x_title,
        ylabel=chart.y_title,
        xlim=chart.x_range,
        ylim=chart.y_range,
    )
    axes.set_axisbelow(True)
    axes.grid(color="#e6e9ec")


def save(charts: Sequence[Chart], path: Path) -> None:
    if (kind := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise UserError(f"{path}: a plot's name must end in .{', .'.join(FORMATS)}.")
    path.write_bytes(_picture(charts, kind))
