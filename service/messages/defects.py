"""All that needs work and is no receiver: a sensor, a collector, a valve, or a loop that the truck has missed."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from heatloss.results import ByDay, Cost, Diagnosis, SensorFault
from messages import Message, verbatim

DefectKind = Literal["sensor", "weak_collector", "idle_collector", "unwashed", "valve"]
SEEN_BY_DAY: tuple[DefectKind, ...] = ("weak_collector", "idle_collector", "unwashed")  # the nights see the rest
TITLES: dict[DefectKind, Message] = {
    "sensor": Message("sensor {tag}: {fault}"),
    "weak_collector": Message("collector {number} gains {share} too little"),
    "idle_collector": Message("collector {number} stands idle"),
    "unwashed": Message("the truck has missed it, and dirt costs {share}"),
    "valve": Message("its flow should change by {share}"),
}
ADVICE = {
    "all_day": Message("It loses all day. Look for broken or bent mirrors, and check the collector's alignment."),
    "morning": Message("It loses before noon only. Check the drive's angle sensor and its offset."),
    "afternoon": Message("It loses after noon only. Check the drive's angle sensor and its offset."),
    "idle_collector": Message("It is out of focus while its neighbours track. Check its drive, and its focus tag."),
    "unwashed": Message("Have it washed. If its gain then stays low, the cause is not dirt."),
    "valve": Message("Trim its valve, and record that. The next nights will show the new flow."),
}


@dataclass(frozen=True)
class Defect:
    """`subject` is one of a kind in its loop."""

    kind: DefectKind
    loop: str
    subject: str
    since: datetime.date | None
    remark: Message
    heat_mwh_per_year: float = 0.0
    cost: Cost | None = None
    share: float | None = None  # the loss, or the change of flow
    collector: int | None = None
    fault: SensorFault | None = None

    @property
    def title(self) -> str:
        template = "{share:+.0%}" if self.kind == "valve" else "{share:.0%}"
        share = Message(template, share=self.share or 0)
        return TITLES[self.kind].format(
            tag=self.subject, fault=self.fault and Message(self.fault), number=self.collector, share=share
        )


def defects_in(found: Diagnosis) -> list[Defect]:
    """The costliest first."""
    sensors = (
        Defect("sensor", one.loop, one.tag, one.since, verbatim(one.evidence), fault=one.fault) for one in found.sensors
    )
    return sorted([*(_by_day(found.by_day) if found.by_day else ()), *sensors], key=lambda d: -d.heat_mwh_per_year)


def _by_day(found: ByDay) -> Iterator[Defect]:
    for weak in found.collectors:
        figures = weak.heat_mwh_per_year, weak.cost, weak.loss, weak.collector
        yield Defect(
            "weak_collector", weak.loop, f"collector {weak.collector}", weak.since, ADVICE[weak.pattern], *figures
        )
    for idle in found.idle:
        subject = f"drive {idle.collector}"
        advice = ADVICE["idle_collector"]
        yield Defect(
            "idle_collector",
            idle.loop,
            subject,
            idle.since,
            advice,
            idle.heat_mwh_per_year,
            idle.cost,
            1,
            idle.collector,
        )
    for dirty in (one for one in found.washing if one.missed):
        yield Defect(
            "unwashed",
            dirty.loop,
            "mirrors",
            None,
            ADVICE["unwashed"],
            dirty.heat_mwh_per_year,
            dirty.cost,
            dirty.dirt_loss,
        )
    for valve in (one for one in found.valves if one.worth_a_walk):
        yield Defect(
            "valve", valve.loop, "valve", None, ADVICE["valve"], valve.heat_mwh_per_year, valve.cost, valve.flow_change
        )
