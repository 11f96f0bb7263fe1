"""A chart as shapes, in percent of its frame from the top left. So it fits any screen, and the theme colours it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from math import isfinite

from heatloss.digits import significant, with_interval
from service.charts.axes import Axis, Tick
from service.charts.chart import Chart, Envelope, Line, X
from service.language.messages import local, translate

MOST_NAMED_POINTS = 400  # more get no text of their own


@dataclass(frozen=True)
class Point:
    """A bar reaches from `y` to `base`."""

    x: float
    y: float
    base: float
    text: str
    link: str | None


@dataclass(frozen=True)
class Shapes:
    """Of one line."""

    name: str
    colour: int
    dash: int
    path: str
    intervals: str
    points: list[Point]
    bar_width: float


@dataclass(frozen=True)
class Layout:
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    lines: list[Shapes]
    marks: list[Tick]
    bands: list[tuple[float, float]]
    envelope: str
    cross: str


@dataclass(frozen=True)
class _Frame:
    x: Axis
    y: Axis

    def down(self, value: float) -> float:
        return round(100 - self.y.percent(value), 2)

    def at(self, x: X, y: float) -> str:
        return f"{self.x.percent(x):g},{self.down(y):g}"


def laid_out(chart: Chart) -> Layout:
    along = [*(x for line in chart.lines for x in line.x), *(chart.envelope.x if chart.envelope else ())]
    frame = _Frame(Axis.over(along, chart.x_range), Axis.over(list(_heights(chart)), chart.y_range))
    marks = (Tick(frame.x.percent(x), translate(text)) for x, text in chart.marks)
    return Layout(
        frame.x.ticks(),
        [Tick(round(100 - tick.percent, 2), tick.text) for tick in frame.y.ticks()],
        [_shapes(frame, line, at, len(chart.lines)) for at, line in enumerate(chart.lines)],
        [mark for mark in marks if 0 <= mark.percent <= 100],
        [(frame.x.percent(start), frame.x.percent(end)) for start, end in chart.bands],
        _envelope(frame, chart.envelope) if chart.envelope else "",
        f"M0,{frame.down(0)}H100M{frame.x.percent(0)},0V100" if chart.cross else "",
    )


def _known(line: Line) -> Iterator[tuple[int, X, float, float]]:
    """Each point's number, place, value and interval."""
    for at, (x, y) in enumerate(zip(line.x, line.y, strict=True)):
        if y is not None and isfinite(y):
            u95 = line.u95[at] if line.u95 else None
            yield at, x, y, u95 if u95 and isfinite(u95) else 0.0


def _heights(chart: Chart) -> Iterator[float]:
    for line in chart.lines:
        yield from (y + side * u95 for _, _, y, u95 in _known(line) for side in (-1, 1))
        yield from [0.0] * (line.style == "bars")
    if chart.envelope:
        yield from (y for y in (*chart.envelope.low, *chart.envelope.high) if y is not None)


def _shapes(frame: _Frame, line: Line, number: int, lines: int) -> Shapes:
    known, path, last = list(_known(line)), [], -2
    for at, x, y, _ in known if line.style in ("line", "both") else ():
        path.append(("L" if at == last + 1 else "M") + frame.at(x, y))
        last = at
    width = 80 / len(frame.x.names) / lines if line.style == "bars" and frame.x.names else 0.0
    points = [
        Point(
            round(frame.x.percent(x) + width * (number - lines / 2), 2),
            frame.down(y),
            frame.down(0),
            _said(line, at, x, y, u95) if len(known) <= MOST_NAMED_POINTS or line.labels else "",
            line.links[at] if line.links else None,
        )
        for at, x, y, u95 in known
        if line.style != "line" and 0 <= frame.x.percent(x) <= 100 and 0 <= frame.down(y) <= 100
    ]
    intervals = "".join(f"M{frame.at(x, y - u95)}L{frame.at(x, y + u95)}" for _, x, y, u95 in known if u95)
    dash = line.dash(number) % 4
    return Shapes(translate(line.name), line.colour(number), dash, "".join(path), intervals, points, round(width, 2))


def _said(line: Line, at: int, x: X, y: float, u95: float) -> str:
    place = line.labels[at] if line.labels else x if isinstance(x, str) else local(x)
    return f"{place}: {local(with_interval(y, u95) if u95 else significant(y, 3))}"


def _envelope(frame: _Frame, envelope: Envelope) -> str:
    outlines = []
    for known, run in groupby(zip(envelope.x, envelope.low, envelope.high, strict=True), lambda one: None not in one):
        rows = list(run) * known
        corners = [*((x, low) for x, low, _ in rows), *((x, high) for x, _, high in reversed(rows))]
        outlines.append("M" + "L".join(frame.at(x, y or 0.0) for x, y in corners) + "Z" if corners else "")
    return "".join(outlines)
