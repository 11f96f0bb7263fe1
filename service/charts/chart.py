"""What a chart shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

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
