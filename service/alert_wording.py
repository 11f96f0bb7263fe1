"""An alert's words, from the keys and figures that are stored. A template may be reworded; its key and fields stay."""

from collections.abc import Callable, Iterable
from string import Formatter
from typing import Any

from heatloss import wording as verdicts
from heatloss.diagnosis.results import Cost, Reason, ReceiverRange
from heatloss.digits import with_interval
from service import defects
from service.language.catalogue import N_
from service.language.messages import reworded, told
from service.wording import ADVICE, count_range, places, yearly_cost

Lines = tuple[tuple[Reason, ...], ...]  # the first is the title
FROM_THE_START = N_("before the first night of data")
TEMPLATES = {
    "new_fault": N_("{loop} {span}: probable vacuum loss, {size}"),
    "fault_grown": N_("{loop} {span}: the loss has grown to {size}"),
    "risen": N_("up {rise}"),
    "where": N_("Where: loop {loop}, span {span}."),
    "where_exactly": N_("Where: loop {loop}, span {span} ({places})."),
    "how_much": N_("How much: {whole} at 200 °C; failed receivers: {range}; about {cost} a year."),
    "up_from": N_("It is up from {whole}."),
    "since": N_("Since: {since}."),
    "why": N_("Why:"),
    "use_a_camera": N_("What to do: look at these receivers with an infrared camera, and record what you find."),
    "advice": N_("Advice for the whole loop on {day}, if it is confirmed: {advice}."),
    "sensor_fault": N_("{tag}: sensor fault ({fault})"),
    "where_sensor": N_("Where: sensor {tag}, loop {loop}."),
    "collector_fault": N_("Loop {loop}: {title}"),
    "yearly_cost": N_("How much: about {cost} a year."),
    "no_usable_night": N_("No usable night for a week"),
    "unusable_since": N_("No night has been usable for {days} days, since {day}, so new faults go unseen."),
    "last_night": N_("Last night:"),
    "no_data": N_("No data is arriving"),
    "silent_since": N_("No sample has arrived since {day} {time} {zone}."),
    "check_sources": N_("What to do: check the sources on the data page."),
    "imported": N_(
        "Import up to {day}: {usable} of {nights} nights usable. New or grown faults: {new}, old faults: {old}, sensor "
        "faults: {sensors}"
    ),
    "imported_again": N_("After an import. New or grown faults: {new}, old faults: {old}, sensor faults: {sensors}"),
    "many_sensors": N_("{count} sensor faults in the night of {day}"),
    "many_collectors": N_("{count} weak or idle collectors were found by the night of {day}"),
    "many_old": N_("{count} old faults were found by the night of {day}"),
    "storm": N_("{count} spans failed together by the night of {day}, as in a storm"),
    "old": N_("{title} (old)"),
    "nothing_new": N_("Nothing new was found."),
    "more": N_("And {count} more."),
    "see_planner": N_("What to do: the planner's page has the place, the date and the advice for each."),
    **{f"title_{kind}": defects.TITLES[kind] for kind in defects.TITLES if kind.endswith("collector")},
}
QUOTED = "quoted"  # the key of a sentence that was stored elsewhere, such as a night's reason, in the field `text`


def _watts(figure: list[float] | dict[str, Any]) -> str:
    return _sentence(Reason(**figure)) if isinstance(figure, dict) else with_interval(figure[0], figure[1], "W")


# By a field's name. Its figure is as JSON holds it, and a `title` is another sentence.
_WRITERS: dict[str, Callable[[Any], str]] = {
    **dict.fromkeys(("size", "whole", "rise"), _watts),
    "places": lambda ranges: places(ReceiverRange(**one) for one in ranges),
    "range": count_range,
    "cost": lambda cost: yearly_cost(cost and Cost(**cost)),
    "since": lambda day: day or FROM_THE_START,
    "advice": ADVICE.__getitem__,
    "share": "{:.0%}".format,
    "title": lambda sentence: _sentence(Reason(**sentence)),
}


def in_lines(lines: Iterable[tuple[Reason, ...]]) -> str:
    """In the spoken language."""
    return "\n".join(" ".join(map(_sentence, line)) for line in lines)


def _sentence(reason: Reason) -> str:
    if reason.key == QUOTED:
        return told(reason.figures["text"])
    if reason.key not in TEMPLATES:
        return verdicts.in_words([reason], reworded)
    names = [name for _, name, *_ in Formatter().parse(TEMPLATES[reason.key]) if name]
    return reworded(TEMPLATES[reason.key], {name: _WRITERS.get(name, str)(reason.figures[name]) for name in names})
