"""Finds the place of the tags that are no loop's temperature: meters, the headers' inlets and the collectors' focus."""

import re
from collections import Counter

import numpy as np

from ingest.units import FLOWS
from messages import Message
from service.plant.drafting.levels import Level
from service.plant.drafting.quantities import ANGLE, INLET, STOW, Quantities, says
from service.plant.template import Draft, example_collectors_m

LOOP_FLOWS = {"kg/s": 11.0, "t/h": 200.0, "kg/h": np.inf}  # the most that one loop reads in each unit


def add_meters(draft: Draft, found: Quantities, levels: dict[str, Level]) -> list[str]:
    """A subfield's meter bears its name, and is the only one that does. Returns the tags that it placed."""
    members, served = draft.members, dict[str, int]()
    loops = [loop for names in members.values() for loop in names]
    free = [tag for tag in found.meters if not _loop_in(tag, loops)]
    for name, tag in _by_subfield(free, draft).items():
        draft.flow_tags[name], served[tag] = tag, len(members[name])
    forms = Counter(tag.replace(loop, "{loop}", 1) for tag in found.meters if (loop := _loop_in(tag, loops)))
    if (whole := [form for form, count in forms.items() if count == len(loops)]) and len(whole) == 1:
        draft.loop_flow_tag = whole[0]
        served |= {whole[0].replace("{loop}", loop): 1 for loop in loops}
    if len(free) == 1 and not served:
        draft.field_flow_tag, served[free[0]] = free[0], len(loops)
        draft.unsure.append(
            Message("Does {free} measure the flow of the whole field, and of nothing else?", free=free[0])
        )
    elif not draft.loop_flow_tag and (without := [name for name in members if name not in draft.flow_tags]):
        draft.unsure.append(Message("No flow meter was found for {without}.", without=", ".join(without)))
    add_flow_unit(draft, served, levels)
    return list(served)


def add_flow_unit(draft: Draft, served: dict[str, int], levels: dict[str, Level]) -> None:
    """`served` is each meter's number of loops."""
    for tag, level in ((tag, levels[tag]) for tag in served if tag in levels):
        unit = next((unit for unit, most in LOOP_FLOWS.items() if level.low / served[tag] < most), "kg/s")
        draft.input.setdefault("flow_unit", level.unit if level.unit in FLOWS else unit)
    if unstated := [tag for tag in served if tag in levels and not levels[tag].unit]:
        draft.unsure.append(
            Message(
                "{unstated}: taken for a flow meter, in {flow_unit}.",
                unstated=", ".join(unstated[:8]),
                flow_unit=draft.input["flow_unit"],
            )
        )


def add_inlets(draft: Draft, free: list[str]) -> list[str]:
    draft.inlet_tags = _by_subfield([tag for tag in free if says(tag, INLET)], draft)
    return list(draft.inlet_tags.values())


def add_focus(draft: Draft, found: Quantities, levels: dict[str, Level]) -> list[str]:
    """A focus tag names a loop, and ends with its collector's number and then the same text as the others."""
    loops, forms = [loop for names in draft.members.values() for loop in names], dict[str, dict[str, int]]()
    for tag in found.states:
        if (loop := _loop_in(tag, loops)) and (cut := re.match(r"(.*\D)([1-9]\d?)(\D*)$", tag.replace(loop, "{loop}"))):
            forms.setdefault(f"{cut[1]}{{collector}}{cut[3]}", {})[tag] = int(cut[2])
    if not forms:
        return []
    draft.focus_tag = max(forms, key=lambda form: (len(forms[form]), not says(form, ANGLE)))
    tags = forms[draft.focus_tag]
    draft.collectors_m = example_collectors_m(max(tags.values()))
    if says(draft.focus_tag, ANGLE):
        draft.focus["kind"] = "angle"
        draft.unsure.append(
            Message(
                "{focus_tag}: taken for tracking angles. Is 90 straight up? Set noon_angle_deg.",
                focus_tag=draft.focus_tag,
            )
        )
    else:
        worded = all(np.isnan(levels[tag].low) for tag in tags)
        ask = (
            Message("Which words mean in focus, and which out of it?")
            if worded
            else Message("Is 1 in focus, and 0 out of it?")
        )
        draft.unsure.append(
            Message(
                "{focus_tag}: taken for the collectors' focus. {ask} Say so under [focus].",
                focus_tag=draft.focus_tag,
                ask=ask,
            )
        )
    if len(stows := [tag for tag in found.states if says(tag, STOW) and not _loop_in(tag, loops)]) == 1:
        draft.focus["stow_tag"] = stows[0]
        draft.unsure.append(
            Message("Is {stows} 1 while the whole field is stowed? Otherwise set stowed under [focus].", stows=stows[0])
        )
    return [*tags, *stows * (len(stows) == 1)]


def _loop_in(tag: str, loops: list[str]) -> str | None:
    return next((loop for loop in loops if loop in tag and re.search(rf"{re.escape(loop)}(?!\d)", tag)), None)


def _by_subfield(tags: list[str], draft: Draft) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in draft.subfields:
        stem = re.escape(re.split(r"[\W_]", name)[0])
        named = tags if len(draft.subfields) == 1 else [t for t in tags if re.search(rf"(?<![A-Z]){stem}(?![A-Z])", t)]
        if len(named) == 1 and named[0] not in found.values():
            found[name] = named[0]
    return found
