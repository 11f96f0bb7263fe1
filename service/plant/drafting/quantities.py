"""What each tag of an export measures, by its unit, its name and its values."""

import re
from dataclasses import dataclass

import numpy as np

from ingest.units import ANY_DEGREES, FLOWS, SPEEDS, TEMPERATURES
from service.plant.drafting.levels import Level

OIL_RANGE = (30.0, 900.0)  # a circulating fluid's temperature, in any of the three units
ALIKE = 0.25  # the loops' sensors read within this share of each other at night
LEAST_SWING = 1.0  # oil cools by more in an hour; a stowed collector's angle does not move
_EDGE = r"(?<![a-z])"
_FLOW = rf"flow|caudal|durchfluss|d[eé]bit|流量|{_EDGE}(f[ti]t?|cf)(?![a-z])"
_OTHER = (
    r"angle|[aá]ngulo|winkel|press|presi|druck|valve|v[aá]lvula|setpoint|level|speed|humid|power|压力|角度"
    rf"|{_EDGE}(pos|ang|sp|dp|p[ti]t?|z[ti]|l[ti]|c[pgl])(?![a-z])"
)
ANGLE, STOW = rf"angle|[aá]ngulo|winkel|角度|{_EDGE}(pos|ang)(?![a-z])", r"stow|abatim"
INLET, OUTLET = (
    rf"{_EDGE}(t_?)?(in(let)?|ent(rada)?|ein|cold)(?![a-z])|进口|入口",
    rf"{_EDGE}(t_?)?(out|sal|aus|hot)|出口",
)
_STATE = rf"track|focus|foco|fokus|state|status|estado|mode|{STOW}|{ANGLE}"
_WEATHER = {
    "ambient_tag": (r"amb|t_?air|air_?t|au(ss|ß)en|dry_?bulb|环境|气温", (-60, 335), TEMPERATURES),
    "wind_tag": (r"(wind|viento|风速)(?!.*(dir|richt))|(?<![a-z])ws(?![a-z])", (0, 120), SPEEDS),
    "dni_tag": (r"dni|irradia|直射", (-30, 1300), ("W/m2",)),
}


@dataclass(frozen=True)
class Quantities:
    """`by_values` is False where no tag reads like warm oil, so that the names alone had to do."""

    temperatures: list[str]
    meters: list[str]
    weather: dict[str, list[str]]
    states: list[str]  # what may say whether a collector is in focus
    by_values: bool


def sort_tags(levels: dict[str, Level]) -> Quantities:
    weather = {key: tags for key in _WEATHER if (tags := _weather_tags(key, levels))}
    states = [tag for tag in levels if says(tag, _STATE) and not says(tag, f"temp|valve|{_FLOW}")]
    rest = {tag: level for tag, level in levels.items() if not any(tag in tags for tags in weather.values())}
    meters = [tag for tag, level in rest.items() if level.unit in FLOWS or (not level.unit and says(tag, _FLOW))]
    possible = {tag: level for tag, level in rest.items() if tag not in meters and _may_be_a_temperature(tag, level)}
    oil = _reading_alike(possible)
    return Quantities(oil or list(possible), meters, weather, states, bool(oil))


def says(tag: str, words: str) -> bool:
    return re.search(words, tag.casefold()) is not None


def _weather_tags(key: str, levels: dict[str, Level]) -> list[str]:
    """The likeliest, and those whose names differ from it only by a station's number."""
    words, (least, most), units = _WEATHER[key]
    plausible = [tag for tag, level in levels.items() if not level.low < least and not level.low > most]
    named = [tag for tag in plausible if says(tag, words) and levels[tag].unit in (None, *units)]
    by_unit = [tag for tag in plausible if levels[tag].unit in units and units != TEMPERATURES]
    stems = {tag: re.sub(r"[\W_]*\d+", "", tag) for tag in named + by_unit}
    return [tag for tag, stem in stems.items() if stem == stems[(named + by_unit)[0]]]


def _may_be_a_temperature(tag: str, level: Level) -> bool:
    if level.unit and level.unit not in ANY_DEGREES:
        return level.unit in TEMPERATURES
    return says(tag, "temp") or not says(tag, _OTHER)


def _reading_alike(levels: dict[str, Level]) -> list[str]:
    """The largest group of tags that stand at one height, without those that stand still while it moves."""
    warm = {tag: level for tag, level in levels.items() if OIL_RANGE[0] < level.low < OIL_RANGE[1]}
    moving = {tag: level for tag, level in warm.items() if level.swing > LEAST_SWING}
    chosen = moving if len(moving) >= max(2, len(warm) / 4) else warm
    if len(chosen) < 2:
        return []
    heights = np.sort([level.low for level in chosen.values()])
    near = np.searchsorted(heights, heights * (1 + ALIKE)) - np.searchsorted(heights, heights * (1 - ALIKE))
    centre = np.median(heights[near == near.max()])
    return [tag for tag, level in chosen.items() if abs(level.low / centre - 1) < 2 * ALIKE]
