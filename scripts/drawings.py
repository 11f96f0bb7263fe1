"""The manual's drawings, and its plots of simulated data."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from service.setup.template import example_collectors_m, example_positions_m
from service.simulator.field import Fault, Layout, SimulatedField
from service.simulator.night import Recording, simulate_night

INK, GREY, BLUE, ORANGE = "#1d2833", "#8b96a0", "#1f6fb5", "#c2470b"
ARROW = {"arrowstyle": "->", "color": INK}


def loop(axes: Any) -> None:
    sensors_m = example_positions_m(list("ABCDE"))
    axes.annotate("", (660, 0), (-30, 0), arrowprops=ARROW)
    for number, (start_m, end_m) in enumerate(example_collectors_m(4), 1):
        axes.plot([start_m, end_m], [0, 0], color=GREY, linewidth=10, solid_capstyle="butt")
        axes.text((start_m + end_m) / 2, -0.85, f"Collector {number}\n36 receivers", ha="center")
    places = [("inlet", 0.0), *sensors_m.items()]
    for (first, start_m), (last, end_m) in pairwise(places):
        axes.plot([end_m, end_m], [0, 0.5], color=BLUE, marker="o", markevery=[1])
        axes.text(end_m, 0.65, last, ha="center", color=BLUE)
        axes.annotate("", (start_m, 1.15), (end_m, 1.15), arrowprops=ARROW | {"arrowstyle": "<->"})
        axes.text((start_m + end_m) / 2, 1.3, f"{first}-{last}", ha="center")
    for at, label in ((1.2, "Spans"), (0.55, "Sensors"), (-0.08, "Oil")):
        axes.text(-40, at, label, ha="right")
    axes.set(xlim=(-110, 665), ylim=(-1, 1.7))
    axes.axis("off")


def packages(axes: Any) -> None:
    stages = [
        ("ingest", "files, SQL, PI,\nKafka, OPC UA\n→ samples"),
        ("tof", "one night's traces\n→ screening\n→ mass flow"),
        ("heatloss", "heat loss of spans\n→ many nights\n→ verdicts, costs"),
        ("service", "pages, alerts,\nwork list,\nAPI, metrics"),
    ]
    for at, (name, work) in enumerate(stages):
        axes.text(at, 0.75, name, ha="center", weight="bold", color=BLUE)
        axes.text(
            at, 0.3, work, ha="center", va="center", bbox={"boxstyle": "round,pad=0.6", "fc": "#e9ecef", "ec": GREY}
        )
        if at:
            axes.annotate("", (at - 0.42, 0.3), (at - 0.6, 0.3), arrowprops=ARROW)
    axes.set(xlim=(-0.5, 3.5), ylim=(-0.1, 0.95))
    axes.axis("off")


def front(axes: Any) -> None:
    night = simulate_night(SimulatedField(1, 1), 0, Recording(10), "preheat")
    minutes = (night.time_s - night.truth.event_s) / 60
    shown, passing = (minutes > -4) & (minutes < 26), []
    for sensor, colour in (("A", BLUE), ("D", ORANGE)):
        trace_c = night.tags[f"NW01_T{sensor}"][shown]
        axes.plot(minutes[shown], trace_c, color=colour, label=f"Sensor {sensor}")
        passing.append((minutes[shown][np.argmax(trace_c > (half_c := (trace_c.min() + trace_c.max()) / 2))], half_c))
    axes.annotate("", passing[0], (passing[1][0], passing[0][1]), arrowprops=ARROW | {"arrowstyle": "<->"})
    axes.text((passing[0][0] + passing[1][0]) / 2, passing[0][1] + 1, "time of flight", ha="center")
    axes.set(xlabel="Minutes", ylabel="Oil (°C)")
    axes.legend(frameon=False, loc="lower right")


def spoilt(axes: Any) -> None:
    night = simulate_night(SimulatedField(1, 1), 0, Recording(), "waves")
    hours, shown = night.time_s / 3600, (night.time_s > 1800) & (night.time_s < 6 * 3600)
    outage, filled_c = (hours > 1) & (hours < 3.5), night.tags["NW01_TC"].copy()
    filled_c[outage] = np.interp(hours[outage], hours[~outage], filled_c[~outage])
    axes.plot(hours[shown], night.tags["NW01_TB"][shown], color=BLUE, label="Sensor B")
    axes.plot(hours[shown], filled_c[shown], color=ORANGE, label="Sensor C, with an outage filled by a line")
    axes.set(xlabel="Hours after sunset", ylabel="Oil (°C)")
    axes.legend(frameon=False)


def hot_hours(axes: Any) -> None:
    field = SimulatedField(1, 1, layout=Layout(focus_tags=True))
    oil_c = np.linspace(150, 390, 25)
    for gas, label, colour in (("air", "Air", BLUE), ("getter", "Hydrogen, with a getter", ORANGE)):
        excess_kw = [field.excess_w(Fault(0, 2, 10, gas), fluid_c=at_c) / 1000 for at_c in oil_c]
        axes.plot(oil_c, excess_kw, color=colour, label=label)
    for start_c, end_c, name in ((150, 230, "Nights"), (315, 390, "Hot hours")):
        axes.axvspan(start_c, end_c, color="#e9ecef", zorder=0)
        axes.text((start_c + end_c) / 2, 0.93, name, ha="center", transform=axes.get_xaxis_transform())
    axes.set(xlabel="Oil (°C)", ylabel="Excess loss of ten tubes (kW)")
    axes.legend(frameon=False, loc="center left")


def draw_all(folder: Path) -> None:
    with mpl.rc_context({"font.size": 9, "svg.hashsalt": "manual", "svg.fonttype": "none"}):
        for draw, height in ((loop, 1.7), (packages, 1.3), (front, 2.8), (spoilt, 2.6), (hot_hours, 2.8)):
            figure = Figure(figsize=(7, height), layout="constrained")
            draw(figure.subplots())
            figure.savefig(folder / f"{draw.__name__.replace('_', '-')}.svg", metadata={"Date": None})
