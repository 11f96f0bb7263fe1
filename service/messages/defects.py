"""All that needs work and is no receiver: a sensor, a collector, a valve, dirty mirrors, or an event of the field."""

import datetime
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, get_args

from heatloss.results import (
    Cost,
    Diagnosis,
    EventKind,
    FieldEvent,
    IdleCollector,
    SensorFault,
    Valve,
    Washing,
    WeakCollector,
)
from messages import Message, verbatim

DefectKind = Literal["sensor", "weak_collector", "idle_collector", "unwashed", "valve", "overheating", EventKind]
EVENTS: tuple[DefectKind, ...] = get_args(EventKind)
# Sunny days show whether these are still there, and nights show the rest.
SEEN_BY_DAY: tuple[DefectKind, ...] = ("weak_collector", "idle_collector", "unwashed", "overheating")
ALERTING: tuple[DefectKind, ...] = ("weak_collector", "idle_collector", "overheating", *EVENTS)  # and sensors
OUTAGE_OPEN_D = 30  # after its end: the time in which someone can still find its cause
TITLES: dict[str, Message] = {
    "sensor": Message("sensor {tag}: {fault}"),
    "weak_collector": Message("collector {number} gains {share} too little"),
    "idle_collector": Message("collector {number} stands idle"),
    "idle_loop": Message("all collectors stand idle"),
    "unwashed": Message("the truck has missed it, and dirt costs {share}"),
    "valve": Message("its flow should change by {share}"),
    "overheating": Message("its oil runs over the temperature limit"),
    "outage": Message("little heat on sunny days"),
    "low_gain": Message("the gain has fallen by {share}"),
    "high_loss": Message("the loss by night has risen by {share}"),
}
ADVICE = {
    "all_day": Message("It loses all day. Look for broken or bent mirrors, and check the collector's alignment."),
    "morning": Message("It loses before noon only. Check the drive's angle sensor and its offset."),
    "afternoon": Message("It loses after noon only. Check the drive's angle sensor and its offset."),
    "idle_collector": Message("It is out of focus while its neighbours track. Check its drive, and its focus tag."),
    "idle_loop": Message("The loop is out of focus while its neighbours track. Check whether it was left in stow."),
    "unwashed": Message("Have it washed. If its gain then stays low, the cause is not dirt."),
    "valve": Message("Trim its valve, and record that. The next nights will show the new flow."),
    "overheating": Message(
        "Oil that is too hot ages and gives off hydrogen. Check the loop's valve, its outlet sensor, and the "
        "temperature at which its collectors leave the focus."
    ),
    "outage": Message("Look for the cause in the shift log, such as stow in high wind, or a trip of the turbine."),
    "low_gain": Message(
        "Check the mirrors for dust, and the tracking. Also check the DNI sensor and the flow meter: an error of "
        "either looks the same."
    ),
    "high_loss": Message(
        "Have the oil checked for hydrogen, and survey some loops with an infrared camera. Also check the headers' "
        "insulation, and the inlet and outlet sensors."
    ),
}
WHOLE_FIELD = Message("Whole field")


@dataclass(frozen=True)
class Defect:
    """`subject` is one of a kind in its loop. An event has no loop, and may have a subfield."""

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
    subfield: str | None = None
    until: datetime.date | None = None  # of an outage that has ended

    @property
    def title_key(self) -> str:
        return "idle_loop" if self.kind == "idle_collector" and not self.collector else self.kind

    @property
    def title(self) -> str:
        template = "{share:+.0%}" if self.kind == "valve" else "{share:.0%}"
        share = Message(template, share=self.share or 0)
        return TITLES[self.title_key].format(
            tag=self.subject, fault=self.fault and Message(self.fault), number=self.collector, share=share
        )

    @property
    def place(self) -> str:
        return self.loop or self.subfield or WHOLE_FIELD

    def is_recent(self, night: datetime.date) -> bool:
        return not self.until or (night - self.until).days <= OUTAGE_OPEN_D


def defects_in(found: Diagnosis) -> list[Defect]:
    """The costliest first."""
    sensors = (
        Defect("sensor", one.loop, one.tag, one.since, verbatim(one.evidence), fault=one.fault) for one in found.sensors
    )
    events = (event_defect(one) for one in found.events if one.kind == "outage" or not one.until)
    days = found.by_day
    by_day = defects_by_day(days.collectors, days.idle, days.washing, days.valves) if days else ()
    return sorted([*events, *by_day, *sensors], key=lambda defect: -defect.heat_mwh_per_year)


def event_defect(event: FieldEvent) -> Defect:
    """Each outage is an item. A low gain or a high loss has one for its place, since its first day may move."""
    parts = (event.kind, event.subfield, str(event.since) if event.kind == "outage" else None)
    return Defect(
        event.kind,
        "",
        " ".join(filter(None, parts)),
        event.since,
        ADVICE[event.kind],
        event.heat_mwh_per_year,
        event.cost,
        event.size,
        subfield=event.subfield,
        until=event.until,
    )


def defects_by_day(
    collectors: Iterable[WeakCollector],
    idle: Iterable[IdleCollector],
    washing: Iterable[Washing],
    valves: Iterable[Valve],
) -> Iterator[Defect]:
    for weak in collectors:
        figures = weak.heat_mwh_per_year, weak.cost, weak.loss, weak.collector
        subject = f"collector {weak.collector}"
        yield Defect("weak_collector", weak.loop, subject, weak.since, ADVICE[weak.pattern], *figures)
    yield from map(_idle, idle)
    for dirty in (one for one in washing if one.missed):
        of_dirt = dirty.heat_mwh_per_year, dirty.cost, dirty.dirt_loss
        yield Defect("unwashed", dirty.loop, "mirrors", None, ADVICE["unwashed"], *of_dirt)
    for valve in valves:
        if valve.worth_a_walk:
            of_trim = valve.heat_mwh_per_year, valve.cost, valve.flow_change
            yield Defect("valve", valve.loop, "valve", None, ADVICE["valve"], *of_trim)
        if valve.overheats_since:
            yield Defect("overheating", valve.loop, "outlet", valve.overheats_since, ADVICE["overheating"])


def _idle(idle: IdleCollector) -> Defect:
    subject = f"drive {idle.collector}" if idle.collector else "drives"
    advice = ADVICE["idle_collector" if idle.collector else "idle_loop"]
    figures = idle.heat_mwh_per_year, idle.cost, 1, idle.collector
    return Defect("idle_collector", idle.loop, subject, idle.since, advice, *figures)
