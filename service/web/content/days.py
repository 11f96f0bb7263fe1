"""What the pages show of the days."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from heatloss.pricing import Tariff
from heatloss.results import Account, ByDay, Cost, LostHeat
from ingest.grid import period_means
from ingest.nights import moment
from ingest.samples import SECOND_NS, Samples
from messages import Message
from service.charts import Chart, Envelope, Line
from service.messages.language import _, local
from service.messages.wording import loop_path
from service.pipeline.traces import celsius
from service.plant.loading import Plant
from service.records.field import NOTHING_YET
from service.storage.nights import NightStore
from service.web.content.field_map import FieldMap, field_map
from tof.field import Loop

LARGE_LOSS = 0.2
CHART_STEP_NS = 300 * SECOND_NS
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
    """It marks what the table lists, and nothing else: one day's low gain may be dirt or a cloud."""
    idle = {(one.loop, one.collector) for one in found.idle}
    weak = {(one.loop, one.collector): one.loss for one in found.collectors}

    def look(loop: str, collector: int, gain: float | None) -> tuple[str, str]:
        if {(loop, collector), (loop, None)} & idle:
            return "high3", "✕"
        if (loop, collector) in weak:
            return ("high2", "−−") if weak[loop, collector] > LARGE_LOSS else ("high1", "−")
        return ("none", "?") if gain is None else ("", "")

    gains = {row.loop: row.gain if any(row.gain) else (row.loop_gain,) * len(row.gain) for row in found.last.loops}
    return _DayMap(
        field_map(plant, NOTHING_YET, "excess"),
        {loop: [look(loop, at + 1, gain) for at, gain in enumerate(own)] for loop, own in gains.items()},
        {loop: "; ".join("?" if gain is None else local(gain, ".2f") for gain in own) for loop, own in gains.items()},
    )


def gain_chart(store: NightStore, loop: str, night: date, marked: int | None = None) -> Chart | None:
    """Of one loop's collectors, before the band of the other loops."""
    days = store.days(night - timedelta(DAYS_IN_A_CHART), night - timedelta(1))
    own = [(day, row) for day in days for row in day.loops if row.loop == loop and row.loop_gain is not None]
    if not own:
        return None
    dates = [day.date for day, _row in own]
    others = ([row.loop_gain for row in day.loops if row.loop_gain is not None] for day, _row in own)
    low, high = np.array([np.quantile(gains, (0.05, 0.95)) for gains in others]).round(3).T.tolist()
    lines = [
        Line(_("Collector {number}", number=at + 1), dates, gains, style="both", abnormal=at + 1 == marked)
        for at, gains in enumerate(zip(*(row.gain for _day, row in own), strict=False))
        if any(gains)
    ] or [Line(_("The loop"), dates, [row.loop_gain for _day, row in own], style="both")]
    band = Envelope(_("Nine loops in ten"), dates, low, high)
    return Chart(_("Gain on the sunny days"), _("Date"), _("Gain, over the median collector's"), lines, envelope=band)


def day_chart(plant: Plant, loop: Loop, day: date, bounds_ns: tuple[int, int], samples: Samples) -> Chart | None:
    """The loop's temperatures from sunrise to sunset."""
    given = plant.file.input
    edges_ns = np.arange(*bounds_ns, CHART_STEP_NS)
    times = [moment(time_ns, plant.zone).replace(tzinfo=None) for time_ns in edges_ns[:-1].tolist()]
    lines = [
        Line(sensor.name, times, celsius(means, given.temperature_unit).round(1).tolist())
        for sensor in loop.sensors
        if sensor.tag in samples
        for means in [period_means(samples[sensor.tag], edges_ns, given.stamps, given.longest_gap_s)]
    ]
    return Chart(_("Temperatures on {day}", day=day), _("Time"), _("Temperature (°C)"), lines) if lines else None


def trims_chart(plant: Plant, found: ByDay, loop: Loop) -> Chart:
    """Of the loops of its subfield."""
    names = plant.members[loop.subfield]
    changes = {one.loop: one.flow_change for one in found.valves if one.flow_change is not None}

    def line(name: str, own: bool) -> Line:
        percents = [
            round(100 * changes[one]) if one in changes and (one == loop.name) == own else None for one in names
        ]
        return Line(name, names, percents, style="points", abnormal=own, links=list(map(loop_path, names)))

    lines = [line(_("Other loops"), False), line(_("This loop"), True)]
    return Chart(_("The change of flow that each loop needs"), _("Loop"), _("Change of flow (%)"), lines)


def lost_heat_of(store: NightStore, first: date, last: date) -> LostHeat | None:
    """The month's last day is measured with the night after it."""
    for night in (last + timedelta(1), last):
        if (then := store.as_of(night)) and (found := then[1].by_day) and found.lost_heat.month == first:
            return found.lost_heat
    return None


def lost_heat_rows(tariff: Tariff, lost: LostHeat | None, account: Account | None) -> list[tuple[str, Cost]]:
    """At the worth of that month's light, where the account knows it."""
    if not lost:
        return []
    shares = {one.month: one.usable_share for one in account.months} if account else {}
    tariff = tariff.in_month(shares.get(f"{lost.month:%Y-%m}"))
    return [(name, tariff.worth_of(getattr(lost, key))) for key, name in (CAUSES | {"total": Message("Total")}).items()]
