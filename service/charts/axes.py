"""An axis of a chart: where a value lies on it, and its ticks."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from math import ceil, floor, log10

from service.charts.chart import X
from service.language.messages import calendar_text, local

MOST_TICKS = 6
_EPOCH, _DAY_S = datetime.fromisoformat("2001-01-01"), 86400.0  # a Monday; times are the plant's, without a zone
_CLOCK_STEPS_S = (300, 600, 1800, 3600, 7200, 10800, 21600, 43200)
_CALENDAR_STEPS_D = (1, 2, 4, 7, 14, 28, 56, 91, 182, 364)


@dataclass(frozen=True)
class Tick:
    percent: float
    text: str


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    kind: type
    names: tuple[str, ...] = ()  # of an axis without numbers

    @classmethod
    def over(cls, values: Sequence[X], limits: tuple[X, X] | None = None) -> "Axis":
        if values and isinstance(values[0], str):
            names = tuple(dict.fromkeys(map(str, values)))
            return cls(-0.5, len(names) - 0.5, str, names)
        kind = type(values[0]) if values and isinstance(values[0], date) else float
        numbers = [_number(value) for value in limits or values] or [0.0]
        low, high = min(numbers), max(numbers)
        room = 0.0 if limits else 0.04 * (high - low)
        room = room if high > low else _DAY_S if kind is not float else abs(high) / 10 or 1.0
        return cls(low - room, high + room, kind)

    def percent(self, value: X) -> float:
        number = self.names.index(str(value)) if self.names else _number(value)
        return round(100 * (number - self.low) / (self.high - self.low), 2)

    def ticks(self) -> list[Tick]:
        if self.names:
            return [Tick(self.percent(name), name) for name in self.names[:: ceil(len(self.names) / (MOST_TICKS + 1))]]
        step = self._step()
        numbers = [at * step for at in range(ceil(self.low / step), floor(self.high / step) + 1)]
        return [Tick(self.percent(number), self._text(number, step)) for number in numbers]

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
