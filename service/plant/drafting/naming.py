"""Finds loops and sensors in the names of the temperatures, and lets their heights decide between readings."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from os.path import commonprefix

import numpy as np

from service.plant.schema import MOST_SENSORS
from tof.arrays import MAD_TO_SIGMA, mean, median, spread

FEWEST_SERIAL_TAGS = 8  # fewer may be one loop's
SUNLIT_RISE = 45.0  # no loop cools by this much at night, so it was warmed by day
CLEAR_DROP = 0.3
_WORDS = re.compile(r"\d+|[^\W\d_]+|.")
_PLACES = (r"^(t_?)?(in|ent|ein|cold)|进口|入口", r"", r"^(t_?)?(out|sal|aus|hot)|出口")


@dataclass(frozen=True)
class Naming:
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


def find_naming(low: dict[str, float]) -> Naming | None:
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


def _fits_better(naming: Naming, best: Naming, low: dict[str, float]) -> bool:
    """Subfields may run at different temperatures, and then pass for sensors. Their "loops" are less alike, though."""
    own, theirs = _residual(naming, low), _residual(best, low)
    return own < theirs / 2 or (own < 1.3 * theirs + 1e-9 and _scatter(naming, low) < _scatter(best, low) / 2)


def _residual(naming: Naming, low: dict[str, float]) -> float:
    """What is typically left of a height, once its loop's level and its sensor's are taken out."""
    table = np.array([[low[tags[s]] if s in tags else np.nan for s in naming.sensors] for tags in naming.tags.values()])
    table -= mean(table, axis=1)[:, None]
    table -= mean(table, axis=0)
    freedom = max((1 - 1 / table.shape[0]) * (1 - 1 / table.shape[1]), 0.25)
    return float(median(np.abs(table).ravel()) / freedom**0.5)


def one_sensor_a_loop(low: dict[str, float], otherwise: Naming | None) -> Naming | None:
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
    return Naming({loop_of[loop]: {"OUT": tag} for tag, loop in loops.items()}, form + tail)


def along_the_flow(naming: Naming, low: dict[str, float]) -> tuple[list[str], bool]:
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


def _scatter(naming: Naming, low: dict[str, float]) -> float:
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


def _named(cuts: list[tuple[str, str]], loop_first: bool) -> Naming | None:
    pairs = cuts if loop_first else [cut[::-1] for cut in cuts]
    loops = {loop for loop, count in Counter(loop for loop, _ in pairs).items() if count > 1}
    sensors = {s for s, count in Counter(s for loop, s in pairs if loop in loops).items() if 2 * count > len(loops)}
    if not 2 <= len(sensors) <= MOST_SENSORS:
        return None
    pairs = [(loop, sensor) for loop, sensor in pairs if loop in loops and sensor in sensors]
    (loop_of, loop_form), (sensor_of, sensor_form) = _loop_names({loop for loop, _ in pairs}), _sensor_names(sensors)
    if not all(name and name == name.strip() for name in (*loop_of.values(), *sensor_of.values())):
        return None
    tags: dict[str, dict[str, str]] = {}
    for loop, sensor in pairs:
        tags.setdefault(loop_of[loop], {})[sensor_of[sensor]] = loop + sensor if loop_first else sensor + loop
    return Naming(tags, loop_form + sensor_form if loop_first else sensor_form + loop_form)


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


def _by_period(tags: list[str], low: dict[str, float]) -> Naming | None:
    """Along a run of loops the heights fall from sensor to sensor, and jump back at each loop's start."""
    steps = np.sign(np.diff([low[tag] for tag in tags]))
    for period in (p for p in range(3, MOST_SENSORS + 1) if len(tags) % p == 0 and len(tags) > p):
        saw = np.where(np.arange(1, len(tags)) % period, -1, 1)
        if abs((steps * saw).mean()) > 0.85 and abs(steps[saw > 0].mean()) > 0.85:
            rows = (tags[at : at + period] for at in range(0, len(tags), period))
            letters = [chr(ord("A") + at) for at in range(period)]
            return Naming({f"L{n:02}": dict(zip(letters, row, strict=True)) for n, row in enumerate(rows, 1)}, None)
    return None
