"""An alert's words, from the keys and figures that are stored. A template may be reworded; its key and fields stay."""

from collections.abc import Callable, Iterable
from typing import Any

from heatloss import wording as verdicts
from heatloss.results import Cost, Reason, ReceiverRange
from heatloss.wording import with_interval
from messages import Message, from_stored, joined
from service.messages import defects
from service.messages.wording import ADVICE, amount, count_range, places, yearly_cost

AlertLines = tuple[tuple[Reason, ...], ...]  # the first is the title
FROM_THE_START = Message("before the first night of data")
TEMPLATES = {
    "new_fault": Message("{loop} {span}: probable vacuum loss, {size}"),
    "fault_grown": Message("{loop} {span}: the loss has grown to {size}"),
    "risen": Message("up {rise}"),
    "where": Message("Where: loop {loop}, span {span}."),
    "where_exactly": Message("Where: loop {loop}, span {span} ({places})."),
    "how_much": Message("How much: {whole} at 200 °C; failed receivers: {range}; about {cost} a year."),
    "up_from": Message("It is up from {whole}."),
    "since": Message("Since: {since}."),
    "why": Message("Why:"),
    "use_a_camera": Message("What to do: look at these receivers with an infrared camera, and record what you find."),
    "advice": Message("Advice for the whole loop on {day}, if it is confirmed: {advice}."),
    "sensor_fault": Message("{tag}: sensor fault ({fault})"),
    "where_sensor": Message("Where: sensor {tag}, loop {loop}."),
    "collector_fault": Message("Loop {loop}: {title}"),
    "field_event": Message("{place}: {title}"),
    "lost": Message("How much: about {heat:,.0f} MWh of heat so far, worth {worth}."),
    "until": Message("Until: {day}."),
    "yearly_cost": Message("How much: about {cost} a year."),
    "no_usable_night": Message("No usable night for a week"),
    "unusable_since": Message("No night has been usable for {days} days, since {day}, so new faults go unseen."),
    "last_night": Message("Last night:"),
    "no_data": Message("No data is arriving"),
    "silent_since": Message("No sample has arrived since {day} {time} {zone}."),
    "check_sources": Message("What to do: check the sources on the data page."),
    "imported": Message(
        "Import up to {day}: {usable} of {nights} nights usable. New or grown faults: {new}, old faults: {old}, sensor "
        "faults: {sensors}"
    ),
    "imported_again": Message(
        "After an import. New or grown faults: {new}, old faults: {old}, sensor faults: {sensors}"
    ),
    "many_sensors": Message("{count} sensor faults in the night of {day}"),
    "many_collectors": Message("{count} faults of collectors or of the flow were found by the night of {day}"),
    "many_old": Message("{count} old faults were found by the night of {day}"),
    "storm": Message("{count} spans failed together by the night of {day}, as in a storm"),
    "old": Message("{title} (old)"),
    "nothing_new": Message("Nothing new was found."),
    "more": Message("And {count} more."),
    "see_planner": Message("What to do: the planner's page has the place, the date and the advice for each."),
    **{f"title_{kind}": defects.TITLES[kind] for kind in (*defects.ALERTING, "idle_loop")},
}
QUOTED = "quoted"  # the key of a sentence that was stored elsewhere, such as a night's reason, in the field `text`


def _watts(figure: list[float] | dict[str, Any]) -> str:
    return _sentence(Reason(**figure)) if isinstance(figure, dict) else with_interval(figure[0], figure[1], "W")


# By a field's name. Its figure is as JSON holds it, and a `title` is another sentence.
_WRITERS: dict[str, Callable[[Any], object]] = {
    **dict.fromkeys(("size", "whole", "rise"), _watts),
    "places": lambda ranges: places(ReceiverRange(**one) for one in ranges),
    "range": count_range,
    "cost": lambda cost: yearly_cost(cost and Cost(**cost)),
    "since": lambda day: verdicts.as_date(day) if day else FROM_THE_START,
    "day": verdicts.as_date,
    "fault": Message,
    "place": lambda subfield: subfield or defects.WHOLE_FIELD,
    "worth": lambda worth: amount(*worth),
    "advice": ADVICE.__getitem__,
    "share": lambda share: Message("{share:.0%}", share=share),
    "title": lambda sentence: _sentence(Reason(**sentence)),
}


def in_lines(lines: Iterable[tuple[Reason, ...]]) -> Message:
    return joined((joined(map(_sentence, line)) for line in lines), "\n")


def _sentence(reason: Reason) -> Message:
    if reason.key == QUOTED:
        return from_stored(reason.figures["text"] or "")
    return verdicts.sentence(reason, TEMPLATES, _WRITERS) if reason.key in TEMPLATES else verdicts.sentence(reason)
