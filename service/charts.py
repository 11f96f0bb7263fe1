"""Charts: what one shows, and its shapes in percent of its frame so that it fits any screen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from itertools import groupby
from math import ceil, floor, isfinite, log10
from typing import Literal

from heatloss.wording import significant, with_interval
from service.messages.language import calendar_text, local, translate

# What a chart shows.

X = float | date | str
COLOURS = 6  # each also has a dash of its own


@dataclass(frozen=True)
class Line:
    """None is a gap. `labels` name the points, and `links` are the pages that they lead to."""

    name: str
    x: Sequence[X]
    y: Sequence[float | None]
    u95: Sequence[float | None] | None = None
    style: Literal["line", "points", "both", "bars"] = "line"
    abnormal: bool = False
    labels: Sequence[str] | None = None
    links: Sequence[str] | None = None
    series: int | None = None  # lines of one series share a colour; the measured one is solid
    modelled: bool = False

    def colour(self, at: int) -> int:
        """The last is that of an alarm."""
        return COLOURS if self.abnormal else (at if self.series is None else self.series) % COLOURS

    def dash(self, at: int) -> int:
        return at if self.series is None else 2 * self.modelled


@dataclass(frozen=True)
class Envelope:
    """A shaded range behind the lines."""

    name: str
    x: Sequence[X]
    low: Sequence[float | None]
    high: Sequence[float | None]


@dataclass(frozen=True)
class Chart:
    """`marks` are labelled vertical lines. `cross` draws axes through zero. Its texts are English, or `Local`."""

    title: str
    x_title: str
    y_title: str
    lines: Sequence[Line]
    marks: Sequence[tuple[X, str]] = field(default_factory=tuple)
    x_range: tuple[X, X] | None = None
    y_range: tuple[float, float] | None = None
    cross: bool = False
    bands: Sequence[tuple[X, X]] = ()  # shaded
    envelope: Envelope | None = None


# An axis of a chart: where a value lies on it, and its ticks.

MOST_TICKS = 6
_EPOCH, _DAY_S = datetime.fromisoformat("2001-01-01"), 86400.0  # a Monday; times are the plant's, without a zone
_CLOCK_STEPS_S = (300, 600, 1800, 3600, 7200, 10800, 21600, 43200)
_CALENDAR_STEPS_D = (1, 2, 4, 7, 14, 28, 56, 91, 182, 364)


@dataclass(frozen=True)
class _Tick:
    percent: float
    text: str


@dataclass(frozen=True)
class _ChartAxis:
    low: float
    high: float
    kind: type
    names: tuple[str, ...] = ()  # of an axis without numbers

    @classmethod
    def over(cls, values: Sequence[X], limits: tuple[X, X] | None = None) -> "_ChartAxis":
        if values and isinstance(values[0], str):
            names = tuple(dict.fromkeys(map(str, values)))
            return cls(-0.5, len(names) - 0.5, str, names)
        kind = type(values[0]) if values and isinstance(values[0], date) else float
        numbers = [_number(value) for value in limits or values] or [0.0]
        low = min(numbers)
        high = max(numbers)
        room = 0.0 if limits else 0.04 * (high - low)
        room = room if high > low else _DAY_S if kind is not float else abs(high) / 10 or 1.0
        return cls(low - room, high + room, kind)

    def percent(self, value: X) -> float:
        number = self.names.index(str(value)) if self.names else _number(value)
        return round(100 * (number - self.low) / (self.high - self.low), 2)

    def ticks(self) -> list[_Tick]:
        if self.names:
            return [_Tick(self.percent(name), name) for name in self.names[:: ceil(len(self.names) / (MOST_TICKS + 1))]]
        step = self._step()
        numbers = [at * step for at in range(ceil(self.low / step), floor(self.high / step) + 1)]
        return [_Tick(self.percent(number), self._text(number, step)) for number in numbers]

    def _step(self) -> float:
        least = (self.high - self.low) / MOST_TICKS
        if self.kind is float:
            steps = [factor * 10.0 ** floor(log10(least)) for factor in (1, 2, 5, 10)]
        else:
            steps = [*_CLOCK_STEPS_S * (self.kind is datetime), *(days * _DAY_S for days in _CALENDAR_STEPS_D)]
        return next((step for step in steps if step >= least), least)

    def _text(self, number: float, step: float) -> str:
        if self.kind is float:
            return local(number + 0.0, f",.{max(-floor(log10(step)), 0)}f").replace("-", "−")
        moment = _EPOCH + timedelta(seconds=number)
        return f"{moment:%H:%M}" if step < _DAY_S else calendar_text(moment, "d MMM" if step < 50 * _DAY_S else "MMM y")


def _number(value: X) -> float:
    if isinstance(value, date):
        return ((value if isinstance(value, datetime) else datetime.combine(value, time())) - _EPOCH).total_seconds()
    return float(value)


# A chart as shapes, in percent of its frame from the top left. So it fits any screen, and the theme colours it.

MOST_NAMED_POINTS = 400  # more get no text of their own


@dataclass(frozen=True)
class _Point:
    """A bar reaches from `y` to `base`."""

    x: float
    y: float
    base: float
    text: str
    link: str | None


@dataclass(frozen=True)
class _ChartShapes:
    """Of one line."""

    name: str
    colour: int
    dash: int
    path: str
    intervals: str
    points: list[_Point]
    bar_width: float


@dataclass(frozen=True)
class _ChartLayout:
    x_ticks: list[_Tick]
    y_ticks: list[_Tick]
    lines: list[_ChartShapes]
    marks: list[_Tick]
    bands: list[tuple[float, float]]
    envelope: str
    cross: str


@dataclass(frozen=True)
class _Frame:
    x: _ChartAxis
    y: _ChartAxis

    def down(self, value: float) -> float:
        return round(100 - self.y.percent(value), 2)

    def at(self, x: X, y: float) -> str:
        return f"{self.x.percent(x):g},{self.down(y):g}"


def laid_out(chart: Chart) -> _ChartLayout:
    along = [*(x for line in chart.lines for x in line.x), *(chart.envelope.x if chart.envelope else ())]
    frame = _Frame(_ChartAxis.over(along, chart.x_range), _ChartAxis.over(list(_heights(chart)), chart.y_range))
    marks = (_Tick(frame.x.percent(x), translate(text)) for x, text in chart.marks)
    return _ChartLayout(
        frame.x.ticks(),
        [_Tick(round(100 - tick.percent, 2), tick.text) for tick in frame.y.ticks()],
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


def _shapes(frame: _Frame, line: Line, number: int, lines: int) -> _ChartShapes:
    known = list(_known(line))
    path = []
    last = -2
    for at, x, y, _ in known if line.style in ("line", "both") else ():
        path.append(("L" if at == last + 1 else "M") + frame.at(x, y))
        last = at
    width = 80 / len(frame.x.names) / lines if line.style == "bars" and frame.x.names else 0.0
    points = [
        _Point(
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
    return _ChartShapes(
        translate(line.name), line.colour(number), dash, "".join(path), intervals, points, round(width, 2)
    )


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
