"""Writes a commented plant file, drafted from an export's tags where there is one."""

import json
import re
from collections import Counter
from dataclasses import dataclass, field

from ingest.tags import plain_name

_USUAL_SENSORS_M = {"A": 73.1, "B": 223.3, "C": 393.8, "D": 544.0, "E": 621.2}
_WEATHER = {"ambient_tag": r"amb|t_?air|air_?t|au(ss|ß)en", "wind_tag": r"wind|viento", "dni_tag": r"dni"}
_FLOW = r"(?i)flow|caudal|durchfluss|(^|_)f[ti]\d*($|_)"
# Loop, fixed text, sensor. The sensor is one letter or digit, or else the last word.
_SHAPES = (
    r"(.*\d)([_. -]*[A-Za-z]*[_. -]*?)([A-Za-z]|(?<=\D)\d{1,2})()",
    r"(.+?)([_. -])([^_. -]+)()",
    r"()()([^_. -]+)([_. -].+)",
)


@dataclass
class Draft:
    """What can be guessed from tags. The defaults are a field like Andasol III."""

    tag: str = "{loop}_T{sensor}"
    sensors: list[str] = field(default_factory=lambda: list(_USUAL_SENSORS_M))
    subfields: dict[str, int | list[str]] = field(default_factory=lambda: dict.fromkeys(("NW", "NE", "SE", "SW"), 38))
    flow_tags: dict[str, str] = field(default_factory=dict)
    weather: dict[str, str] = field(default_factory=dict)
    unplaced: list[str] = field(default_factory=list)
    loops_per_row: int | None = None


def draft_from(names: list[str]) -> Draft | None:
    """None if the names show no loops with two sensors or more."""
    short = [plain_name(name) for name in names]
    tags = short if len(set(short)) == len(names) and all(short) else names
    weather = {
        key: found
        for key, words in _WEATHER.items()
        if (found := next((t for t in tags if re.search(f"(?i){words}", t)), None))
    }
    meters = [tag for tag in tags if re.search(_FLOW, tag)]
    rest = [tag for tag in tags if tag not in meters and tag not in weather.values()]
    endings = Counter(ending for tag in rest for ending in re.findall(r"\.\w+$", tag))  # such as .PV
    ending = next((text for text, count in endings.most_common(1) if count > 0.8 * len(rest)), "")
    for shape in _SHAPES:
        fits = (re.fullmatch(shape, tag.removesuffix(ending)) for tag in rest if tag.endswith(ending))
        parts = [(fit[1], fit[2], fit[3], fit[4] + ending) for fit in fits if fit]
        if not parts:
            continue
        (middle, end), _ = Counter((part[1], part[3]) for part in parts).most_common(1)[0]
        parts = [part for part in parts if (part[1], part[3]) == (middle, end)]
        loops = [loop for loop, count in Counter(part[0] for part in parts).items() if count > 1]
        sensors = [
            sensor
            for sensor, count in Counter(part[2] for part in parts if part[0] in loops).items()
            if 2 * count > len(loops)
        ]
        if len(sensors) > 1:
            sensors = (
                sorted(sensors, key=lambda s: s.zfill(2)) if all(len(sensor) <= 2 for sensor in sensors) else sensors
            )
            subfields = _subfields(loops)
            flow_tags = {name: tag for name in subfields for tag in meters if tag.startswith(name)}
            placed = {"".join(part) for part in parts if part[0] in loops and part[2] in sensors} | {
                *weather.values(),
                *flow_tags.values(),
            }
            pattern = f"{'{loop}' if loops[0] else ''}{middle}{{sensor}}{end}"
            return Draft(pattern, sensors, subfields, flow_tags, weather, [tag for tag in tags if tag not in placed])
    return None


def _subfields(loops: list[str]) -> dict[str, int | list[str]]:
    groups: dict[str, list[str]] = {}
    for loop in loops:
        groups.setdefault(re.sub(r"\d+$", "", loop) or "FIELD", []).append(loop)
    return {
        name: len(members)
        if sorted(members) in ([""], sorted(f"{name}{n:02}" for n in range(1, len(members) + 1)))
        else sorted(members)
        for name, members in groups.items()
    }


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _setting(key: str, value: str | int | None, example: str | int) -> str:
    return f"{key} = {_toml(value)}" if value else f"# {key} = {_toml(example)}"


def plant_toml(draft: Draft, name: str = "My plant") -> str:
    count = len(draft.sensors)
    positions_m = (
        _USUAL_SENSORS_M.values() if count == 5 else (round(617.1 * at / (count - 1), 1) for at in range(count))
    )
    keys = (sensor if re.fullmatch(r"[A-Za-z0-9_-]+", sensor) else _toml(sensor) for sensor in draft.sensors)
    sensors = ", ".join(f"{key} = {position_m}" for key, position_m in zip(keys, positions_m, strict=True))
    weather = "\n".join(_setting(key, draft.weather.get(key), key.removesuffix("_tag").upper()) for key in _WEATHER)
    subfields = "\n".join(
        f"[[subfields]]\nname = {_toml(subfield)}\nloops = {_toml(loops)}\n"
        f"{_setting('flow_tag', draft.flow_tags.get(subfield), f'{subfield}_FLOW')}\n"
        f"{_setting('loops_per_row', draft.loops_per_row, 19)}  # along the header; shows the first span\n"
        for subfield, loops in draft.subfields.items()
    )
    return f"""\
# A troughwatch plant file. The site and every length are examples: replace them from your drawings.
name = {_toml(name)}
timezone = "Europe/Madrid"
latitude = 37.23
longitude = -3.07
fluid = "therminol-vp1"  # or dowtherm-a, syltherm-800, solar-salt, water
tube = "ptr70"           # or uvac3

[pipe]
inner_diameter_m = 0.066
outer_diameter_m = 0.070
wall_density_kg_m3 = 7900
wall_heat_capacity_j_kg_k = 500

# Positions are metres along the flow. The tag may hold {{loop}}, {{subfield}}, {{number}} and {{sensor}}.
[loop]
tag = {_toml(draft.tag)}
sensors_m = {{ {sensors} }}
collectors_m = [[0.0, 146.2], [150.2, 296.4], [320.7, 466.9], [471.0, 617.1]]
receiver_length_m = 4.06

# Each is optional. Without the DNI, the sun's position says when it is dark.
[weather]
{weather}

# `loops` is a count (NW01, NW02, ...) or a list of names. A flow meter narrows the flow's interval from 5% to under 2%.
{subfields}
# What differs in one loop:
# [loops.NW07]
# tags = {{ C = "NW07_TC_NEW" }}
# sensors_m = {{ A = 73.1, B = 223.3, C = 300.0 }}

# Only where the data does not say; a message will name the key.
[input]
# timezone = "UTC"            # of stamps without an offset, if not the plant's; or "+01:00"
# date_order = "dmy"          # or "mdy"
# quality_scheme = "opc_da"   # or wincc, siemens_panel, opc_ua, aveva, ip21, ignition
# temperature_unit = "C"      # or "K", "F"
# flow_unit = "kg/s"          # or "kg/h", "t/h", "m3/h"

# How the plant runs by day, for what a fault costs.
[operation]
inlet_c = 293
outlet_c = 393
hours_per_year = 3000
electric_efficiency = 0.38

# With prices, each fault also gets money, a payback and advice.
# [prices]
# currency = "EUR"
# electricity_per_mwh = 270
# receiver = 1200             # one tube, fitted
# loop_drain = 6000           # draining and refilling a loop
"""
