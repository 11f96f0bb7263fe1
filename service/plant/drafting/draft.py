"""Drafts a plant file, and tries it before it is written."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ingest.errors import IngestError, NeedsSettingError
from ingest.files.columns import header_of
from ingest.files.text.sources import sources_in
from ingest.units import FLOWS, SPEEDS, TEMPERATURES
from service.errors import UserError
from service.plant.drafting.levels import Export, Level, read_export
from service.plant.drafting.naming import along_the_flow, find_naming, natural
from service.plant.drafting.quantities import Quantities, sort_tags
from service.plant.instruments import Instruments, is_instrument_list, is_label, read_instruments
from service.plant.loading import Plant, load_plant
from service.plant.template import Draft, example_positions_m, plant_toml

HOTTEST_OIL_C = 400.0
KELVIN_AIR, FAHRENHEIT_AIR = 230.0, 50.0  # no night's air reads higher in °C
LOOP_FLOWS = {"kg/s": 11.0, "t/h": 200.0, "kg/h": np.inf}  # the most that one loop reads in each unit
ASK_FOR_A_LIST = (
    "Give `init` an instrument list instead: a CSV or xlsx file with the columns tag, subfield, loop and sensor, "
    "and perhaps position_m and kind."
)


def draft_from(path: Path, analyze: Callable[[Plant], object]) -> Draft:
    """`analyze` runs a plant on the export, and raises where it would for a user."""
    if path.is_file() and is_instrument_list(header_of(next(sources_in(path)), is_label)):
        _loaded(path, draft := _of_instruments(read_instruments(path)))
        return draft
    export = read_export(path)
    while True:
        try:
            analyze(_loaded(path, draft := _of_export(path, export)))
        except NeedsSettingError as error:
            export.guess(error)
        except IngestError as error:
            raise UserError(f"No plant file was written, as no draft could read the export. {error}") from error
        else:
            return draft


def _loaded(path: Path, draft: Draft) -> Plant:
    with TemporaryDirectory() as folder:
        (file := Path(folder, "plant.toml")).write_text(plant_toml(draft), encoding="utf-8")
        try:
            return load_plant(file)
        except UserError as error:
            raise UserError(f"{path}: no plant file can be made of it.{str(error).removeprefix(f'{file}:')}") from error


def _of_instruments(found: Instruments) -> Draft:
    builds = {loop: _positions_m(found, loop) for loop in found.tags}
    usual_m = dict(Counter(tuple(build.items()) for build in builds.values()).most_common(1)[0][0])
    guessed = [loop for loop, tags in found.tags.items() if tags.keys() - found.positions_m.get(loop, {}).keys()]
    return Draft(
        sensors=list(usual_m),
        positions_m=usual_m,
        subfields={name: list(loops) for name, loops in found.subfields.items()},
        loops={
            loop: {"tags": tags} | ({} if builds[loop] == usual_m else {"sensors_m": builds[loop]})
            for loop, tags in found.tags.items()
        },
        flow_tags=found.flow_tags,
        weather=found.weather,
        unplaced=found.not_used,
        unsure=[f"The list lacks positions, first in {guessed[0]}: examples stand in, in the order of its rows."]
        if guessed
        else [],
    )


def _positions_m(found: Instruments, loop: str) -> dict[str, float]:
    stated_m = found.positions_m.get(loop, {})
    return stated_m if len(stated_m) == len(found.tags[loop]) else example_positions_m(list(found.tags[loop]))


def _of_export(path: Path, export: Export) -> Draft:
    found = sort_tags(export.levels)
    low = {tag: export.levels[tag].low for tag in found.temperatures}
    if not (naming := find_naming(low)):
        names = ", ".join((found.temperatures or list(export.levels))[:4])
        raise UserError(f"{path}: neither its tags ({names}) nor their values show loops and sensors. {ASK_FOR_A_LIST}")
    sensors, borne_out = along_the_flow(naming, low)
    draft = Draft(sensors=sensors, subfields=_subfields(list(naming.tags)), weather=found.weather)
    draft.unsure += export.doubts
    if naming.pattern:
        draft.tag = naming.pattern
    else:
        draft.loops = {loop: {"tags": tags} for loop, tags in naming.tags.items()}
        draft.unsure.append(f"The tags are serial numbers, so the loops were told from the values. {ASK_FOR_A_LIST}")
    if not found.by_values:
        draft.unsure.append("No tag reads like warm oil, so the temperatures were chosen by their names alone.")
    if not borne_out:
        draft.unsure.append(f"The values do not bear out the order {', '.join(sensors)} along the flow.")
    _add_meters(draft, found, export.levels)
    _add_units(draft, found, export.levels)
    draft.input |= export.guesses
    draft.unsure += [f"No tag was found for {key}." for key in ("ambient_tag", "wind_tag") if key not in found.weather]
    placed = {*draft.flow_tags.values(), *found.weather.values()}
    placed |= {tag for tags in naming.tags.values() for tag in tags.values()}
    placed |= {draft.tag.replace("{loop}", loop).replace("{sensor}", s) for loop in naming.tags for s in sensors}
    draft.unplaced = [tag for tag in export.levels if tag not in placed]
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


def _add_meters(draft: Draft, found: Quantities, levels: dict[str, Level]) -> None:
    """A subfield's meter bears its name, and is the only one that does: loops may have their own."""
    for name, loops in draft.subfields.items():
        members = [f"{name}{n:02}" for n in range(1, loops + 1)] if isinstance(loops, int) else loops
        free = [tag for tag in found.meters if not any(re.search(rf"{re.escape(m)}(?!\d)", tag) for m in members)]
        stem = re.escape(re.split(r"[\W_]", name)[0])
        named = free if len(draft.subfields) == 1 else [t for t in free if re.search(rf"(?<![A-Z]){stem}(?![A-Z])", t)]
        if len(named) == 1 and named[0] not in draft.flow_tags.values():
            draft.flow_tags[name], level = named[0], levels[named[0]]
            unit = next((unit for unit, most in LOOP_FLOWS.items() if level.low / len(members) < most), "kg/s")
            draft.input.setdefault("flow_unit", level.unit if level.unit in FLOWS else unit)
    if unstated := [tag for tag in draft.flow_tags.values() if not levels[tag].unit]:
        draft.unsure.append(f"{', '.join(unstated)}: taken for a subfield's flow meter, in {draft.input['flow_unit']}.")
    if without := [name for name in draft.subfields if name not in draft.flow_tags]:
        draft.unsure.append(f"No flow meter was found for {', '.join(without)}.")


def _add_units(draft: Draft, found: Quantities, levels: dict[str, Level]) -> None:
    oil, air = (levels[tag] for tag in found.temperatures), levels.get(found.weather.get("ambient_tag", ""))
    unit = next((level.unit for level in oil if level.unit in TEMPERATURES), None)
    air_unit = air and (air.unit or ("K" if air.low > KELVIN_AIR else "F" if air.low > FAHRENHEIT_AIR else None))
    if unit is None:
        too_hot = found.by_values and np.median([levels[tag].low for tag in found.temperatures]) > HOTTEST_OIL_C
        unit = air_unit or ("K" if too_hot else "C")
        draft.unsure.append(f"The export states no unit for its temperatures; by their values it is {unit}.")
    draft.input["temperature_unit"] = unit
    if air and (own := air_unit or ("C" if unit == "K" else unit)) != unit:
        draft.input["ambient_unit"] = own
    if (wind := levels.get(found.weather.get("wind_tag", ""))) and wind.unit in SPEEDS:
        draft.input["wind_unit"] = wind.unit
