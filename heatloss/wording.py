"""Every sentence of a diagnosis, and its numbers. The numerics only give a `Reason`: a key and its figures."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import date
from functools import cache
from math import floor, log10
from string import Formatter
from typing import Any

from heatloss.results import Diagnosis, Reason
from messages import Message, joined

# Numbers with no more digits than they deserve.

DASH = "–"


def with_interval(value: float | None, u95: float | None, unit: str = "") -> Message:
    """To the interval's second digit, or its first if that is 3 or more."""
    behind = f" {unit}" if unit else ""
    if value is None or not u95:
        return Message(DASH) if value is None else Message("{value:,.0f}" + behind, value=value)
    digits = -floor(log10(u95 / 3))
    value = round(value, digits)
    spec = f",.{max(digits, 0)}f"
    sign = "−" if value < 0 else ""
    template = f"{sign}{{value:{spec}}} ± {{u95:{spec}}}{behind}"
    return Message(template, value=abs(value), u95=round(u95, digits))


def significant(value: float, digits: int = 2) -> Message:
    decimals = digits - 1 - floor(log10(abs(value))) if value else 0
    template = f"{{value:,.{max(decimals, 0)}f}}"
    return Message(template, value=round(value, decimals))


# Every sentence of a diagnosis, as a template in English. The numerics only give a `Reason`: a key and its figures.

# A field's name says how its figure is written: see `_WRITERS`.
TEMPLATES = {
    "not_measured": "This span has not been measured.",
    "loop_not_measured": "It has not been measured.",
    "needs_a_date": "A verdict needs a usable night with a date.",
    "just_replaced": "Receivers were replaced on {day}; the next usable night will show whether it worked.",
    "impossible": "Span {span} seems to lose more than its tubes could, even without glass. Check its sensors.",
    "rose": "The loss of span {span} rose by {rise} on {day}, which no change of a sensor explains.",
    "with_before": "With what was there before, it is {size}.",
    "seen_loss": "The loss of span {span} is {size} above an intact one's.",
    "camera_found": "Failed tubes that a camera found there by {seen_on}: {count}.",
    "camera_found_none": "A camera found no failed tube there on {seen_on}.",
    "other_cause": "Span {span} loses {size} more than an intact one, but a camera found no failed tube on "
    "{seen_on}. Check its insulation.",
    "with_possibly_before": "With what may have been there before, it is {size}.",
    "stands": "The loss of span {span} is {size} above an intact one's, which no sensor error explains.",
    "crept": "The loss of span {span} has grown slowly since {day} to {size} above an intact one's, which no "
    "sensor error explains.",
    "drop_rose": "The drop over span {span} rose on {day}: a loss of {rise}, or a sensor, or one odd night.",
    "may_be_sensor": "Span {span} seems to lose {size} more than an intact one, but a sensor's error or a poor "
    "coating could look the same.",
    "may_be_repaired": "Span {span} seems to lose {size} more than an intact one, but it may have been repaired.",
    "settle_by_sensor": "More nights, some at a clearly different flow, or a check of {tags} would decide it.",
    "settle_by_camera": "More nights, some at a clearly different flow, or an infrared look would decide it.",
    "no_excess": "No excess loss shows.",
    "no_excess_in_loop": "No excess loss shows; an old fault from {smallest:,.0f} W would show nine times in ten.",
    "of_span": "Span {span}:",
    "kind_broken_glass": "It follows the wind, as a tube without its glass does.",
    "kind_gas": "The data cannot tell air from hydrogen.",
    "kind_unknown": "The data cannot tell which kind of failure it is.",
    "hydrogen": "Out of focus by day, span {span} loses {hot} more than an intact one at 350 °C, but only "
    "{size} at night. That is hydrogen, which the getters take back as the tubes cool.",
    "one_hot_day": "On one day out of focus, span {span} lost {hot} more than an intact one at 350 °C. That may "
    "be hydrogen, and a second such day will tell.",
    "may_be_hydrogen": "Out of focus by day, span {span} loses {hot} more than an intact one at 350 °C. That may be "
    "hydrogen, and more such days will tell.",
    "may_be_wet": "Span {span} loses {size} more since a night in which many spans rose together. That is probably "
    "wet insulation, and may be a storm. Dry nights will tell.",
    "cured": "The replacement of {day} worked.",
    "not_cured": "The replacement of {day} did not cure it.",
    "missing": "It gave no good sample while the others did. Check its wiring and its tag.",
    "frozen": "It repeated one value while the oil's temperature moved. Check its transmitter.",
    "swapped": "Fronts reach it out of turn, so it is swapped with its neighbour. The analysis allows for that.",
    "spikes": "It jumps for single samples, which are left out. Check its contacts and shielding.",
    "last_seen": "Last seen on {day}.",
    "drift": "It drifts by {rate:+.2f} K a month. Calibrate or replace it.",
    "jump": "Its reading moved by {change:+.2f} K. If it was replaced, record that.",
    "offset": "It reads {offset:+.1f} K off at 200 °C, over twice class A. Calibrate it.",
    "calibration_round": "So did {count:,} sensors in that night, as after a round of calibration.",
    "crossed": "It seems to have changed places with {tag}. Check the two tags and their wiring.",
    "loops_exchanged": "The tags of loop {loop} now carry the values of {other}, and the other way round. The results "
    "keep the earlier names. Correct the tags; if they are right now, record a calibration of both loops.",
    "out_of_well": "It has begun to read {change:.1f} K toward the air. Check that it sits in its well.",
    "follows_air": "It moves by {change:.1f} K with each 10 K of the air's temperature. Check its transmitter.",
    "clocks_apart": "The clocks of {count:,} sensors, such as {tags}, differ from the others' by a minute or more. "
    "That makes the flows less sure. Synchronise the collectors' controllers.",
    "count": "Of the {receivers:,} receivers in sight, about {count:,} ({fewest:,} to {most:,}) have probably failed, "
    "those too small to name included.",
    "count_by_survey": "That count rests on the last infrared survey too.",
    "cost": "They cost about {heat} MWh of heat a year: {electricity} MWh of electricity.",
    "cost_in_money": "They cost about {heat} MWh of heat a year: {electricity} MWh of electricity, or "
    "{money} {currency}.",
    "spread_evenly": "No part of the loops stands out.",
    "gathered": "They gather in span {span}: {share:.1%} of its tubes, against {rate:.1%} in all.",
    "count_unmoved": "Sudden failures and repairs have not moved the count in the last {days} days.",
    "count_raised": "Sudden failures and repairs have raised the count by about {count} in the last {days} days.",
    "count_lowered": "Sudden failures and repairs have lowered the count by about {count} in the last {days} days.",
    "high_floor": "Even the best spans lose {share:.0%} more than the receiver model allows, so nearly all may hold "
    "failed tubes, or the coating has aged. The count is then too low; check the tube in the plant file, and take an "
    "infrared look at one good loop.",
    "subfields_only": "The plant file has no loop sensors. With the temperatures along each loop, it could also name "
    "the spans with failed receivers, weak collectors, the loops to wash and the valves to trim.",
    "no_verdicts": "No verdicts yet: they need a usable night with a date.",
    "smallest": "In a typical span, nine faults in ten are found from about {old:,.0f} W if they are older than the "
    "data, and from {new:,.0f} W within three nights if they are new.",
    "smallest_old": "In a typical span, nine faults in ten are found from about {old:,.0f} W if they are older than "
    "the data. A new one needs more nights.",
    "few_loops": "There are few loops to compare, so each span is judged against its own past and the receiver model.",
    "helps_most": "The data holds this back. The first of the following changes would help most.",
    "no_weather": "There is no wind tag, so a sensor's error and an old fault look alike. Name tags for the wind and "
    "the air's temperature in the plant file.",
    "coarse_archive": "The archive is coarse, which hides small new faults. Store the loop temperatures to 0.1 K, at "
    "least once a minute, without compression.",
    "one_flow": "The flow has stayed near {flow:.1f} kg/s a loop, so a sensor's offset and an old fault look alike. "
    "Two nights at half or twice that flow would separate them.",
    "out_of_sight": "{count:,} receivers are out of sight, before the first or beyond the last working sensor.",
    "order_belied": "The oil's arrival times do not yet confirm the loops' order along every header. Check "
    "loops_per_row and the order of the loops in the plant file.",
    "order_unknown": "State loops_per_row in the plant file, and those before the first sensor come into sight.",
    "hydrogen_hidden": "Hydrogen can hide from the nights: a tube's getter takes it back as the oil cools.",
    "hydrogen_needs_tags": "To see it, name the collectors' focus_tag in the plant file.",
    "hydrogen_needs_meter": "Hours out of focus also need a flow meter.",
    "hydrogen_test": "A test would show it: on {days} clear days, turn collectors {first} to {last} of each loop "
    "out of focus for {minutes} minutes at full flow, a few loops at a time. That costs about {electricity} "
    "MWh of electricity for the whole field, and nothing while the storage is full.",
    "hydrogen_partly_seen": "{count:,} of {spans:,} spans at the hot end have had no hours out of focus lately, and "
    "hydrogen can hide there.",
    "hydrogen_in_field": "Out of focus by day, {flagged:,} of {spans:,} measured spans show hydrogen. "
    "On average a span loses {ratio:.2f} times what the receiver model gives at 350 °C.",
}


Writers = Mapping[str, Callable[[Any], object]]  # by a field's name; each gets its figure as JSON holds it


def as_date(day: date | str) -> date:
    return date.fromisoformat(day) if isinstance(day, str) else day


_WRITERS: Writers = {
    **dict.fromkeys(("rise", "size", "hot"), lambda watts: with_interval(watts[0], watts[1], "W")),
    **dict.fromkeys(("heat", "electricity", "money"), significant),
    **dict.fromkeys(("day", "seen_on"), as_date),
}


@cache
def _fields(template: str) -> list[str]:
    return [name for _, name, *_ in Formatter().parse(template) if name]


def sentence(reason: Reason, templates: Mapping[str, str] = TEMPLATES, writers: Writers = _WRITERS) -> Message:
    template = templates[reason.key]
    figures = {name: reason.figures[name] for name in _fields(template)}
    return Message(template, **{name: writers[name](one) if name in writers else one for name, one in figures.items()})


def _in_words(reasons: Iterable[Reason]) -> Message:
    return joined(map(sentence, reasons))


def worded(found: Diagnosis) -> Diagnosis:
    """With its text fields filled in from its reasons. What an early release stored has its text alone."""
    ranking = tuple(
        replace(
            row,
            evidence=_in_words(row.reasons) or row.evidence,
            spans=tuple(replace(s, evidence=_in_words(s.reasons) or s.evidence) for s in row.spans),
        )
        for row in found.ranking
    )
    return replace(
        found,
        ranking=ranking,
        sensors=tuple(
            replace(sensor, evidence=_in_words(sensor.reasons) or sensor.evidence) for sensor in found.sensors
        ),
        limits=tuple(map(sentence, found.limit_reasons)) or found.limits,
        state=found.state and replace(found.state, summary=_in_words(found.state.reasons) or found.state.summary),
        hydrogen=found.hydrogen
        and replace(found.hydrogen, summary=_in_words(found.hydrogen.reasons) or found.hydrogen.summary),
    )
