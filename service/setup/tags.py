"""Recognises the tags of an export: what each measures, and where it lies in the field."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC
from itertools import pairwise
from os.path import commonprefix
from pathlib import Path

import numpy as np

from ingest.errors import NeedsSettingError, setting_lines
from ingest.files.reader import read_samples
from ingest.files.report import FileReport
from ingest.files.sources import files_in, sources_in
from ingest.samples import Flag
from ingest.tags import plain_name
from ingest.units import ANY_DEGREES, FLOWS, SPEEDS, TEMPERATURES
from messages import Message
from service.plant.loading import input_settings
from service.plant.schema import MOST_SENSORS, Input
from service.setup.template import Draft, example_collectors_m
from tof.arrays import MAD_TO_SIGMA, Floats, mean, median, spread

# Reads an export before there is a plant file, and keeps how high each tag stands.

MOST_GUESSES = 8
VALUES_A_BLOCK = 200


@dataclass(frozen=True)
class Level:
    """`low` is the value that a fifth of the samples stay under: a night's, if the export holds one."""

    low: float
    swing: float
    unit: str | None


@dataclass
class Export:
    """`guesses` are the settings without which it could not be read, and `doubts` say why."""

    levels: dict[str, Level] = field(default_factory=dict)
    guesses: dict[str, object] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def guess(self, error: NeedsSettingError) -> None:
        """Takes the likeliest answer to the reader's question."""
        if len(self.doubts) > MOST_GUESSES or error.choices[0].items() <= self.guesses.items():
            raise error
        self.guesses |= error.choices[0]
        self.doubts.append(
            Message(
                "{question} Guessed under [input]: {setting_lines}.",
                question=error.question,
                setting_lines=", ".join(setting_lines(error.choices[0])),
            )
        )


def read_export(path: Path) -> Export:
    export = Export()
    while True:
        try:
            export.levels = _levels(path, Input.model_validate(tomllib.loads("\n".join(setting_lines(export.guesses)))))
        except NeedsSettingError as error:
            export.guess(error)
        else:
            return export


def _levels(path: Path, given: Input) -> dict[str, Level]:
    values = dict[str, list[Floats]]()
    units = dict[str, set[str]]()
    for source in (source for file in files_in([path])[0] for source in sources_in(file)):
        report = FileReport(source.name)
        for samples in read_samples(source, None, input_settings(given, UTC), report):
            for name, series in samples.items():
                good = series.value[series.flag == Flag.GOOD]
                values.setdefault(name, []).append(good[:: len(good) // VALUES_A_BLOCK + 1])
        units |= report.units
    short = [plain_name(name) for name in values]
    tags = short if len(set(map(str.casefold, short))) == len(short) and all(short) else list(values)
    return {
        tag: _level(np.concatenate(parts), units.get(name, set()))
        for tag, (name, parts) in zip(tags, values.items(), strict=True)
    }


def _level(values: Floats, units: set[str]) -> Level:
    least, low, most = np.quantile(values, [0.02, 0.2, 0.98]).tolist() if len(values) else [np.nan] * 3
    return Level(low, most - least, min(units) if len(units) == 1 else None)


# What each tag of an export measures, by its unit, its name and its values.

OIL_RANGE = (30.0, 900.0)  # a circulating fluid's temperature, in any of the three units
ALIKE = 0.25  # the loops' sensors read within this share of each other at night
LEAST_SWING = 1.0  # oil cools by more in an hour; a stowed collector's angle does not move
_EDGE = r"(?<![a-z])"
_FLOW = rf"flow|caudal|durchfluss|d[eé]bit|流量|{_EDGE}(f[ti]t?|cf|mf|mdot)(?![a-z])"
_OTHER = (
    r"angle|[aá]ngulo|winkel|press|presi|druck|valve|v[aá]lvula|setpoint|level|speed|humid|power|azim|elev|zenit|压力|角度"
    rf"|{_EDGE}(pos|ang|sp|dp|p[ti]t?|z[ti]|l[ti]|c[pgl])(?![a-z])"
)
ANGLE = rf"angle|[aá]ngulo|winkel|角度|{_EDGE}(pos|ang)(?![a-z])"
STOW = r"stow|abatim"
INLET = rf"{_EDGE}(t_?)?(in(let)?|ent(rada)?|ein|cold)(?![a-z])|进口|入口"
OUTLET = rf"{_EDGE}(t_?)?(out|sal|aus|hot)|出口"
_STATE = rf"track|focus|foco|fokus|state|status|estado|mode|{STOW}|{ANGLE}"
_WEATHER = {
    "ambient_tag": (r"amb|t_?air|air_?t|au(ss|ß)en|dry_?bulb|环境|气温", (-60, 335), TEMPERATURES),
    "wind_tag": (r"(wind|viento|风速)(?!.*(dir|richt))|(?<![a-z])ws(pd)?(?![a-z])", (0, 120), SPEEDS),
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


# Finds loops and sensors in the names of the temperatures, and lets their heights decide between readings.

FEWEST_SERIAL_TAGS = 8  # fewer may be one loop's
SUNLIT_RISE = 45.0  # no loop cools by this much at night, so it was warmed by day
CLEAR_DROP = 0.3
_WORDS = re.compile(r"\d+|[^\W\d_]+|.")
_PLACES = (r"^(t_?)?(in|ent|ein|cold)|进口|入口", r"", r"^(t_?)?(out|sal|aus|hot)|出口")


@dataclass(frozen=True)
class _Naming:
    """`tags` is by loop and sensor. `pattern` is None where the names follow none."""

    tags: dict[str, dict[str, str]]
    pattern: str | None

    @property
    def sensors(self) -> list[str]:
        return list(dict.fromkeys(sensor for tags in self.tags.values() for sensor in tags))

    @property
    def count(self) -> int:
        return sum(map(len, self.tags.values()))

    def heights(self, sensor: str, low: dict[str, float]) -> list[float]:
        return [low[tags[sensor]] for tags in self.tags.values() if sensor in tags]


def find_naming(low: dict[str, float]) -> _Naming | None:
    """`low` holds each temperature's height at night. None if no loops can be made out."""
    if serial := _serial(list(low)):
        return _by_period(serial, low)
    namings = [naming for cuts in _cuts(list(low)) for first in (True, False) if (naming := _named(cuts, first))]
    if not namings:
        return None
    most = max(naming.count for naming in namings)
    best, *others = sorted((n for n in namings if n.count >= 0.8 * most), key=lambda n: (len(n.tags) == 1, -n.count))
    for naming in others:
        if len(naming.tags) > 1 and _fits_better(naming, best, low):
            best = naming
    return best


def _fits_better(naming: _Naming, best: _Naming, low: dict[str, float]) -> bool:
    """Subfields may run at different temperatures, and then pass for sensors. Their "loops" are less alike, though."""
    own = _residual(naming, low)
    theirs = _residual(best, low)
    return own < theirs / 2 or (own < 1.3 * theirs + 1e-9 and _scatter(naming, low) < _scatter(best, low) / 2)


def _residual(naming: _Naming, low: dict[str, float]) -> float:
    """What is typically left of a height, once its loop's level and its sensor's are taken out."""
    table = np.array([[low[tags[s]] if s in tags else np.nan for s in naming.sensors] for tags in naming.tags.values()])
    table -= mean(table, axis=1)[:, None]
    table -= mean(table, axis=0)
    freedom = max((1 - 1 / table.shape[0]) * (1 - 1 / table.shape[1]), 0.25)
    return float(median(np.abs(table).ravel()) / freedom**0.5)


def one_sensor_a_loop(low: dict[str, float], otherwise: _Naming | None) -> _Naming | None:
    """Tags that all end alike, if the `otherwise` best reading finds no sensors that stand at different heights."""
    cuts = {tag: cut for tag in low if (cut := re.match(r"(.*\d)(\D*)$", tag))}
    tail = Counter(cut[2] for cut in cuts.values()).most_common(1)[0][0] if cuts else ""
    loops = {tag: cut[1] for tag, cut in cuts.items() if cut[2] == tail}
    if len(loops) < max(0.7 * len(low), 2):
        return None
    if (
        otherwise
        and len(otherwise.tags) > 1
        and _scatter(otherwise, low) < spread(np.array([low[t] for t in loops])) ** 2 / 2
    ):
        return None
    loop_of, form = _loop_names(set(loops.values()))
    return _Naming({loop_of[loop]: {"OUT": tag} for tag, loop in loops.items()}, form + tail)


def along_the_flow(naming: _Naming, low: dict[str, float]) -> tuple[list[str], bool]:
    """The sensors in order, and whether their heights bear it out: in the dark, oil cools on its way."""
    by_name = sorted(naming.sensors, key=_place_by_name)
    height = {sensor: float(np.median(naming.heights(sensor, low))) for sensor in by_name}
    falling = sorted(by_name, key=lambda sensor: -height[sensor])
    if not height[falling[0]] - height[falling[-1]] > CLEAR_DROP:
        return by_name, False
    order = falling[::-1] if height[falling[0]] - height[falling[-1]] > SUNLIT_RISE else falling
    clear = all(abs(height[one] - height[other]) > CLEAR_DROP for one, other in pairwise(order))
    return order if clear else by_name if by_name.index(order[0]) < by_name.index(order[-1]) else by_name[::-1], clear


def natural(name: str) -> list[str]:
    return [word.zfill(12) if word.isdigit() else word for word in _WORDS.findall(name)]


def _place_by_name(sensor: str) -> tuple[int, list[str]]:
    return next(place for place in (0, 2, 1) if re.search(_PLACES[place], sensor.casefold())), natural(sensor)


def _scatter(naming: _Naming, low: dict[str, float]) -> float:
    """The variance of the heights about their sensor's. A locked loop, which is far colder, does not count."""
    tables = (np.array(naming.heights(sensor, low)) for sensor in naming.sensors)
    typical = MAD_TO_SIGMA * median(np.abs(np.concatenate([heights - median(heights) for heights in tables])))
    return float(typical**2 * naming.count / max(naming.count - len(naming.sensors), 1))


def _cuts(tags: list[str]) -> Iterator[list[tuple[str, str]]]:
    """Each way to cut all names in two, from the right: behind a number, at a mark, or within the last number."""
    for edge in (r"\d(?!\d)", r"[^\W_](?=[\W_])", r"\d(?=\d{1,2}\D*$)"):
        ends = {tag: [found.end() for found in re.finditer(edge, tag)] for tag in tags}
        for at in reversed(range(max(map(len, ends.values()), default=0))):
            yield [(tag[: places[at]], tag[places[at] :]) for tag, places in ends.items() if at < len(places)]
    yield [("", tag) for tag in tags]


def _named(cuts: list[tuple[str, str]], loop_first: bool) -> _Naming | None:
    pairs = cuts if loop_first else [cut[::-1] for cut in cuts]
    loops = {loop for loop, count in Counter(loop for loop, _ in pairs).items() if count > 1}
    sensors = {s for s, count in Counter(s for loop, s in pairs if loop in loops).items() if 2 * count > len(loops)}
    if not 2 <= len(sensors) <= MOST_SENSORS:
        return None
    pairs = [(loop, sensor) for loop, sensor in pairs if loop in loops and sensor in sensors]
    (loop_of, loop_form) = _loop_names({loop for loop, _ in pairs})
    (sensor_of, sensor_form) = _sensor_names(sensors)
    if not all(name and name == name.strip() for name in (*loop_of.values(), *sensor_of.values())):
        return None
    tags: dict[str, dict[str, str]] = {}
    for loop, sensor in pairs:
        tags.setdefault(loop_of[loop], {})[sensor_of[sensor]] = loop + sensor if loop_first else sensor + loop
    return _Naming(tags, loop_form + sensor_form if loop_first else sensor_form + loop_form)


def _common_ends(texts: set[str]) -> tuple[str, str]:
    """In whole words."""
    words = [_WORDS.findall(text) for text in texts]
    head = list(commonprefix(words))
    return "".join(head), "".join(reversed(commonprefix([one[len(head) :][::-1] for one in words])))


def _stripped(texts: set[str], head: str, tail: str, field: str) -> tuple[dict[str, str], str]:
    return {text: text[len(head) : len(text) - len(tail)] for text in texts}, f"{head}{{{field}}}{tail}"


def _loop_names(texts: set[str]) -> tuple[dict[str, str], str]:
    """A loop that differs only by its number keeps the word before it: WSA11, LOOP_9."""
    if len(texts) == 1:
        return dict.fromkeys(texts, "L1"), min(texts)
    head, tail = _common_ends(texts)
    if min(texts)[len(head) :][:1].isdigit():
        head = re.sub(r"[^\W\d_]+[\W_]?$", "", head)
    return _stripped(texts, head, tail, "loop")


def _sensor_names(texts: set[str]) -> tuple[dict[str, str], str]:
    """TA, TB and TC are A, B and C."""
    head, tail = _common_ends(texts)
    letters = commonprefix([text[len(head) :] for text in texts])
    if letters.isalpha() and all(len(text) == len(head + letters + tail) + 1 for text in texts):
        head += letters
    return _stripped(texts, head, tail, "sensor")


def _serial(tags: list[str]) -> list[str] | None:
    """In their order, if the names differ in nothing but a running number."""
    head, tail = _common_ends(set(tags)) if tags else ("", "")
    numbers = [tag[len(head) : len(tag) - len(tail)] for tag in tags]
    if len(tags) < FEWEST_SERIAL_TAGS or not all(number.isdecimal() and len(number) < 12 for number in numbers):
        return None
    return sorted(tags, key=natural) if (np.diff(sorted(map(int, numbers))) == 1).mean() > 0.95 else None


def _by_period(tags: list[str], low: dict[str, float]) -> _Naming | None:
    """Along a run of loops the heights fall from sensor to sensor, and jump back at each loop's start."""
    steps = np.sign(np.diff([low[tag] for tag in tags]))
    for period in (p for p in range(3, MOST_SENSORS + 1) if len(tags) % p == 0 and len(tags) > p):
        saw = np.where(np.arange(1, len(tags)) % period, -1, 1)
        if abs((steps * saw).mean()) > 0.85 and abs(steps[saw > 0].mean()) > 0.85:
            rows = (tags[at : at + period] for at in range(0, len(tags), period))
            letters = [chr(ord("A") + at) for at in range(period)]
            return _Naming({f"L{n:02}": dict(zip(letters, row, strict=True)) for n, row in enumerate(rows, 1)}, None)
    return None


# Finds the place of the tags that are no loop's temperature: meters, the headers' inlets and the collectors' focus.

LOOP_FLOWS = {"kg/s": 11.0, "t/h": 200.0, "kg/h": np.inf}  # the most that one loop reads in each unit
NIGHT_FLOW_KG_S = 2.0  # of one loop
LEAST_SUBFIELD_FLOW = 15.0  # by night; one loop reads less, in kg/s and in t/h
MOST_SUBFIELDS, MOST_GUESSED_LOOPS = 12, 200
_POWER = rf"gross|brut|turbine.*(power|mw)|{_EDGE}mwe?(?![a-z])"


def add_meters(draft: Draft, found: Quantities, levels: dict[str, Level]) -> list[str]:
    """A subfield's meter bears its name, and is the only one that does. Returns the tags that it placed."""
    members = draft.members
    served = dict[str, int]()
    loops = [loop for names in members.values() for loop in names]
    free = [tag for tag in found.meters if not _loop_in(tag, loops)]
    for name, tag in _by_subfield(free, draft).items():
        draft.flow_tags[name] = tag
        served[tag] = len(members[name])
    forms = Counter(tag.replace(loop, "{loop}", 1) for tag in found.meters if (loop := _loop_in(tag, loops)))
    if (whole := [form for form, count in forms.items() if count == len(loops)]) and len(whole) == 1:
        draft.loop_flow_tag = whole[0]
        served |= {whole[0].replace("{loop}", loop): 1 for loop in loops}
    if len(free) == 1 and not served:
        draft.field_flow_tag = free[0]
        served[free[0]] = len(loops)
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


def subfield_log(found: Quantities, levels: dict[str, Level]) -> Draft | None:
    """If the temperatures are a few inlets and outlets, and the meters read more than one loop could carry."""
    ends = {side: _by_place(found.temperatures, side) for side in (INLET, rf"{OUTLET}[a-z]*")}
    inlets, outlets = ends.values()
    places = [place for place in inlets if place in outlets]
    meters = [tag for tag in found.meters if levels[tag].low > LEAST_SUBFIELD_FLOW]
    if not (meters and "dni_tag" in found.weather and len(found.temperatures) / 4 < len(places) <= MOST_SUBFIELDS):
        return None
    words = [re.findall(r"[^\W_]+", place) for place in places]
    shared = set(words[0]).intersection(*words) if len(places) > 1 else set()
    names = ["_".join(word for word in own if word not in shared) or "FIELD" for own in words]
    draft = Draft(sensors=[], subfields=dict.fromkeys(names, 1), weather=found.weather)
    draft.inlet_tags = dict(zip(names, map(inlets.__getitem__, places), strict=True))
    draft.outlet_tags = dict(zip(names, map(outlets.__getitem__, places), strict=True))
    own_meters = _by_subfield(meters, draft)
    for name in names:
        flow = levels[own_meters[name]].low if name in own_meters else levels[meters[0]].low / len(names)
        draft.subfields[name] = min(max(round(flow / NIGHT_FLOW_KG_S), 1), MOST_GUESSED_LOOPS)
    draft.power_tag = next((tag for tag in levels if says(tag, _POWER)), None)
    draft.unsure.append(
        Message("This is a log of whole subfields. Their numbers of loops are guessed from the flow: correct them.")
    )
    return draft


def _by_place(tags: list[str], side: str) -> dict[str, str]:
    """Those that name this side, by the rest of their name."""
    return {re.sub(side, " ", tag, flags=re.IGNORECASE): tag for tag in tags if says(tag, side)}


def add_inlets(draft: Draft, free: list[str]) -> list[str]:
    draft.inlet_tags = _by_subfield([tag for tag in free if says(tag, INLET)], draft)
    return list(draft.inlet_tags.values())


def add_focus(draft: Draft, found: Quantities, levels: dict[str, Level]) -> list[str]:
    """A focus tag names a loop, and ends with its collector's number and then the same text as the others."""
    loops = [loop for names in draft.members.values() for loop in names]
    forms = dict[str, dict[str, int]]()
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
