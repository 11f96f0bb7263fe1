"""What the pages show of the days."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from heatloss.pricing import worth_of
from heatloss.results import ByDay, Cost, LostHeat
from messages import Message
from service.charts import Chart, Envelope, Line
from service.messages.language import _, local
from service.plant.loading import Plant
from service.records.field import NOTHING_YET
from service.storage.nights import NightStore
from service.web.content.field_map import FieldMap, field_map

GAIN_STEPS = (0.1, 0.2)  # off the median collector
DAYS_IN_A_CHART = 90
CAUSES = {
    "dirt": Message("Dirt"),
    "weak_collectors": Message("Weak collectors"),
    "idle": Message("Idle collectors"),
    "imbalance": Message("Light shed for lack of flow"),
    "receivers": Message("Failed receivers"),
}


@dataclass(frozen=True)
class _DayMap:
    """`collectors` has, by loop, the shade and the mark of each; and `texts` says the same in words."""

    blocks: FieldMap
    collectors: dict[str, list[tuple[str, str]]]
    texts: dict[str, str]


def day_map(plant: Plant, found: ByDay) -> _DayMap:
    idle = {(one.loop, one.collector) for one in found.idle}

    def look(loop: str, collector: int, gain: float | None) -> tuple[str, str]:
        if (loop, collector) in idle or gain is None:
            return ("high3", "✕") if (loop, collector) in idle else ("none", "?")
        return (("", ""), ("high1", "−"), ("high2", "−−"))[sum(1 - gain > step for step in GAIN_STEPS)]

    gains = {row.loop: [row.loop_gain if gain is None else gain for gain in row.gain] for row in found.last.loops}
    return _DayMap(
        field_map(plant, NOTHING_YET, "excess"),
        {loop: [look(loop, at + 1, gain) for at, gain in enumerate(own)] for loop, own in gains.items()},
        {loop: "; ".join("?" if gain is None else local(gain, ".2f") for gain in own) for loop, own in gains.items()},
    )


def gain_chart(store: NightStore, loop: str, night: date) -> list[Chart]:
    """Of one loop's collectors, before the band of the other loops."""
    days = store.days(night - timedelta(DAYS_IN_A_CHART), night - timedelta(1))
    own = [(day, row) for day in days for row in day.loops if row.loop == loop and row.loop_gain is not None]
    if not own:
        return []
    dates = [day.date for day, _row in own]
    others = ([row.loop_gain for row in day.loops if row.loop_gain is not None] for day, _row in own)
    low, high = np.array([np.quantile(gains, (0.05, 0.95)) for gains in others]).round(3).T.tolist()
    lines = [
        Line(_("Collector {number}", number=at + 1), dates, gains, style="both")
        for at, gains in enumerate(zip(*(row.gain for _day, row in own), strict=False))
        if any(gains)
    ] or [Line(_("The loop"), dates, [row.loop_gain for _day, row in own], style="both")]
    band = Envelope(_("Nine loops in ten"), dates, low, high)
    return [Chart(_("Gain on the sunny days"), _("Date"), _("Gain, over the median collector's"), lines, envelope=band)]


def lost_heat_of(store: NightStore, first: date, last: date) -> LostHeat | None:
    """The month's last day is measured with the night after it."""
    for night in (last + timedelta(1), last):
        if (then := store.as_of(night)) and (found := then[1].by_day) and found.lost_heat.month == first:
            return found.lost_heat
    return None


def lost_heat_rows(plant: Plant, lost: LostHeat | None) -> list[tuple[str, Cost]]:
    causes = CAUSES | {"total": Message("Total")}
    return [(name, worth_of(plant.operation, getattr(lost, key))) for key, name in causes.items()] if lost else []
