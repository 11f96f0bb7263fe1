"""Drafts a plant file from an export, and tries it before it is written."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ingest.errors import IngestError, NeedsSettingError
from ingest.files.named_columns import header_of
from ingest.files.sources import sources_in
from ingest.units import SPEEDS, TEMPERATURES
from messages import Message
from service.errors import UserError
from service.messages.wording import some_of
from service.pipeline.files import FileLog, listed_files, read_in_turn
from service.pipeline.progress import SILENT
from service.pipeline.traces import celsius
from service.plant.instruments import ONE_SUBFIELD, Instruments, is_instrument_list, is_label, read_instruments
from service.plant.loading import Plant, plant_from
from service.setup.tags import (
    INLET,
    OUTLET,
    Export,
    Level,
    Quantities,
    add_flow_unit,
    add_focus,
    add_inlets,
    add_meters,
    along_the_flow,
    find_naming,
    natural,
    one_sensor_a_loop,
    read_export,
    says,
    sort_tags,
    subfield_log,
)
from service.setup.template import Draft, example_collectors_m, example_positions_m, plant_toml

HOTTEST_OIL_C, WARMEST_OIL_NIGHT_C = 400.0, 255.0
KELVIN_AIR, FAHRENHEIT_AIR = 230.0, 50.0  # no night's air reads higher in °C
ASK_FOR_A_LIST = Message(
    "Give `init` an instrument list too: a CSV or xlsx file with the columns tag, subfield, loop and sensor, and "
    "perhaps position_m and kind."
)


def is_list(path: Path) -> bool:
    """Of instruments, as against an export."""
    return path.is_file() and is_instrument_list(header_of(next(sources_in(path)), is_label))


def draft_from(paths: list[Path]) -> Draft:
    """From an export, an instrument list, or both. The export is read with the draft, as a user would do next."""
    lists = list(filter(is_list, paths))
    exports = [path for path in paths if path not in lists]
    if len(lists) > 1 or len(exports) > 1:
        raise UserError(
            Message("`init` takes one export, one instrument list, or one of each. For more, name their folder.")
        )
    listed = read_instruments(lists[0]) if lists else None
    if listed and not exports:
        loaded(lists[0], draft := _of_instruments(listed))
        return draft
    export = read_export(path := exports[0])
    while True:
        try:
            draft = _of_both(listed, export) if listed else _of_export(path, export)
            _try_reading(path, loaded(path, draft))
        except NeedsSettingError as error:
            export.guess(error)
        except IngestError as error:
            raise UserError(
                Message("No plant file was written, as no draft could read the export. {error}", error=error)
            ) from error
        else:
            return draft


def _try_reading(path: Path, plant: Plant) -> None:
    file_log = FileLog(plant, SILENT)
    for _, sources in read_in_turn(listed_files([path], SILENT), plant, lambda *_: None, SILENT):
        file_log.note(sources)
    file_log.check_tags(path)


def loaded(path: Path, draft: Draft) -> Plant:
    try:
        return plant_from(plant_toml(draft), Path())
    except UserError as error:
        raise UserError(Message("{path}: no plant file can be made of it. {error}", path=path, error=error)) from error


def _of_instruments(found: Instruments) -> Draft:
    builds = {loop: _positions_m(found, loop) for loop in found.tags}
    usual_m = dict(Counter(tuple(build.items()) for build in builds.values()).most_common(1)[0][0])
    guessed = [loop for loop, tags in found.tags.items() if tags.keys() - found.positions_m.get(loop, {}).keys()]
    collectors = max((max(tags) for tags in found.focus_tags.values()), default=0)
    focus = {
        loop: [tags[number] for number in sorted(tags)]
        for loop, tags in found.focus_tags.items()
        if loop in found.tags and sorted(tags) == list(range(1, collectors + 1))
    }
    placed = {*found.loop_flow_tags.values(), *found.inlet_tags.values()}.union(*focus.values())
    return Draft(
        collectors_m=example_collectors_m(collectors) if focus else [],
        sensors=list(usual_m),
        positions_m=usual_m,
        subfields={name: list(loops) for name, loops in found.subfields.items()},
        loops={
            loop: {"tags": tags}
            | ({} if builds[loop] == usual_m else {"sensors_m": builds[loop]})
            | ({"flow_tag": found.loop_flow_tags[loop]} if loop in found.loop_flow_tags else {})
            | ({"focus_tags": focus[loop]} if loop in focus else {})
            for loop, tags in found.tags.items()
        },
        flow_tags={name: tag for name, tag in found.flow_tags.items() if name in found.subfields},
        field_flow_tag=None if ONE_SUBFIELD in found.subfields else found.flow_tags.get(ONE_SUBFIELD),
        inlet_tags=found.inlet_tags,
        weather={key: [tag] for key, tag in found.weather.items()},
        unplaced=[tag for tag in found.not_used if tag not in placed],
        unsure=[
            Message(
                "The list lacks positions, first in {guessed}: examples stand in, in the order of its rows.",
                guessed=guessed[0],
            )
        ]
        if guessed
        else [],
    )


def _positions_m(found: Instruments, loop: str) -> dict[str, float]:
    stated_m = found.positions_m.get(loop, {})
    return stated_m if len(stated_m) == len(found.tags[loop]) else example_positions_m(list(found.tags[loop]))


def _of_both(listed: Instruments, export: Export) -> Draft:
    """The list says what each tag is. The export gives the units, and what the list leaves out."""
    draft = _of_instruments(listed)
    found = sort_tags(export.levels)
    temperatures = [tag for tags in listed.tags.values() for tag in tags.values()]
    if absent := [tag for tag in temperatures if tag not in export.levels]:
        draft.unsure.append(Message("The export lacks these tags of the list: {absent}.", absent=some_of(absent)))
    draft.weather = found.weather | draft.weather
    found = replace(found, temperatures=[tag for tag in temperatures if tag in export.levels], weather=draft.weather)
    of_focus = [tag for tags in listed.focus_tags.values() for tag in tags.values() if tag not in draft.unplaced]
    placed = [*temperatures, *draft.inlet_tags.values(), *(of_focus or add_focus(draft, found, export.levels))]
    served = {tag: len(listed.subfields[name]) for name, tag in draft.flow_tags.items()}
    served |= dict.fromkeys(listed.loop_flow_tags.values(), 1)
    served |= dict.fromkeys(filter(None, [draft.field_flow_tag]), len(listed.tags))
    add_flow_unit(draft, served, export.levels)
    return _finished(draft, found, export, [*placed, *(served or add_meters(draft, found, export.levels))])


def _of_export(path: Path, export: Export) -> Draft:
    found = sort_tags(export.levels)
    if log := subfield_log(found, export.levels):
        ends = [*log.inlet_tags.values(), *log.outlet_tags.values()]
        placed = [*ends, *add_meters(log, found, export.levels), *filter(None, [log.power_tag])]
        return _finished(log, replace(found, temperatures=ends), export, placed)
    low = {tag: export.levels[tag].low for tag in found.temperatures}
    naming = find_naming(low)
    if any(says(tag, f"{INLET}|{OUTLET}") for tag in low):
        naming = one_sensor_a_loop(low, naming) or naming
    if not naming:
        names = ", ".join((found.temperatures or list(export.levels))[:4])
        raise UserError(
            Message(
                "{path}: neither its tags ({names}) nor their values show loops and sensors. {ask_for_a_list}",
                path=path,
                names=names,
                ask_for_a_list=ASK_FOR_A_LIST,
            )
        )
    sensors, borne_out = along_the_flow(naming, low)
    draft = Draft(sensors=sensors, subfields=_subfields(list(naming.tags)), weather=found.weather)
    if naming.pattern:
        draft.tag = naming.pattern
    else:
        draft.loops = {loop: {"tags": tags} for loop, tags in naming.tags.items()}
        draft.unsure.append(
            Message(
                "The tags are serial numbers, so the loops were told from the values. {ask_for_a_list}",
                ask_for_a_list=ASK_FOR_A_LIST,
            )
        )
    if not found.by_values:
        draft.unsure.append(
            Message("No tag reads like warm oil, so the temperatures were chosen by their names alone.")
        )
    if len(sensors) == 1:
        draft.unsure.append(
            Message("Is each tag like {tag} the only sensor of its loop, at the outlet?", tag=draft.tag)
        )
    elif not borne_out:
        draft.unsure.append(
            Message("The values do not bear out the order {sensors} along the flow.", sensors=", ".join(sensors))
        )
    placed = [tag for tags in naming.tags.values() for tag in tags.values()]
    placed += [draft.tag.replace("{loop}", loop).replace("{sensor}", s) for loop in naming.tags for s in sensors]
    placed += add_inlets(draft, sorted(low.keys() - set(placed)))
    placed += add_meters(draft, found, export.levels) + add_focus(draft, found, export.levels)
    return _finished(draft, found, export, placed)


def _finished(draft: Draft, found: Quantities, export: Export, placed: list[str]) -> Draft:
    _add_units(draft, found, export.levels)
    draft.input |= export.guesses
    draft.unsure += export.doubts
    draft.unsure += [
        Message("No tag was found for {key}.", key=key)
        for key in ("ambient_tag", "wind_tag")
        if key not in found.weather
    ]
    lows = [export.levels[tag].low for tag in found.temperatures]
    if (
        lows
        and (coolest_c := np.median(celsius(np.array(lows), str(draft.input["temperature_unit"]))))
        > WARMEST_OIL_NIGHT_C
    ):
        draft.unsure.append(
            Message(
                'The loops stay at {coolest_c:.0f} °C. Is it molten salt? Then set fluid = "solar-salt".',
                coolest_c=coolest_c,
            )
        )
    known = {*placed, *(tag for tags in found.weather.values() for tag in tags)}
    draft.unplaced = [tag for tag in export.levels if tag not in known]
    return draft


def _subfields(loops: list[str]) -> dict[str, int | list[str]]:
    groups: dict[str, list[str]] = {}
    for loop in loops:
        groups.setdefault(re.sub(r"[\W_]*\d+$", "", loop) or "FIELD", []).append(loop)
    return {
        name: len(members)
        if sorted(members) == sorted(f"{name}{n:02}" for n in range(1, len(members) + 1))
        else sorted(members, key=natural)
        for name, members in groups.items()
    }


def _add_units(draft: Draft, found: Quantities, levels: dict[str, Level]) -> None:
    oil = (levels[tag] for tag in found.temperatures)
    air = levels.get(found.weather.get("ambient_tag", [""])[0])
    unit = next((level.unit for level in oil if level.unit in TEMPERATURES), None)
    air_unit = air and (air.unit or ("K" if air.low > KELVIN_AIR else "F" if air.low > FAHRENHEIT_AIR else None))
    if unit is None:
        too_hot = found.by_values and np.median([levels[tag].low for tag in found.temperatures]) > HOTTEST_OIL_C
        unit = air_unit or ("K" if too_hot else "C")
        draft.unsure.append(
            Message("The export states no unit for its temperatures; by their values it is {unit}.", unit=unit)
        )
    draft.input["temperature_unit"] = unit
    if air and (own := air_unit or ("C" if unit == "K" else unit)) != unit:
        draft.input["ambient_unit"] = own
    if (wind := levels.get(found.weather.get("wind_tag", [""])[0])) and wind.unit in SPEEDS:
        draft.input["wind_unit"] = wind.unit
