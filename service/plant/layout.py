"""The plant file's loops, meters and tubes, with their tags, former names and functional locations."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from heatloss.receiver import TUBES, Tube, tube_named
from ingest.files.named_columns import column_name, read_cells
from ingest.files.sources import sources_in
from ingest.samples import Samples, merge
from messages import Message
from service.errors import UserError
from service.messages.wording import some_of
from service.plant.problems import at_key
from service.plant.schema import MOST_LOOPS, Locations, OneLoop, PlantFile, Subfield, TubeTable
from tof.field import Loop, Meter, Pipe, Sensor

# The plant file's pattern of tags.


def _tag_pattern(file: PlantFile, subfield: str, loop: str, key: str = "tag", last: str = "{sensor}") -> str:
    """One of the patterns under [loop], for one loop: only `last` is left in it."""
    pattern = (
        str(getattr(file.loop, key))
        .replace("{loop}", loop)
        .replace("{subfield}", subfield)
        .replace("{number}", loop.removeprefix(subfield))
    )
    if "{" in pattern.replace(last, ""):
        raise UserError(
            f"loop.{key} may hold {{loop}}, {{subfield}}, {{number}}{f' and {last}' * bool(last)}, and no other braces."
        )
    return pattern


# The plant file's loops, meters and makes of tube. What a loop does not state is its subfield's or the plant's.


def loops_of(file: PlantFile) -> tuple[Loop, ...]:
    count = sum(one.loops if isinstance(one.loops, int) else len(one.loops) for one in file.subfields)
    if count > MOST_LOOPS:
        raise UserError(
            Message(
                "subfields: they have {count:,} loops, and {most_loops:,} is the limit. Check their counts.",
                count=count,
                most_loops=MOST_LOOPS,
            )
        )
    if not file.loop.sensors_m and not any(one.sensors_m for one in (*file.subfields, *file.loops.values())):
        _check_subfields_only(file)
        return ()
    loops = tuple(
        _loop(file, subfield, name, number)
        for subfield in file.subfields
        for number, name in enumerate(_loop_names(subfield))
    )
    if unknown := file.loops.keys() - {loop.name for loop in loops}:
        raise UserError(
            Message(
                "loops.{unknown}: no subfield has this loop. Loops are named like {name}.",
                unknown=min(unknown),
                name=loops[0].name,
            )
        )
    return loops


def _check_subfields_only(file: PlantFile) -> None:
    needs = {
        "latitude": file.latitude is not None,
        "loop.receivers_m": file.loop.receivers_m,
        "weather.dni_tag": file.weather.dni_tag,
    }
    for one in file.subfields:
        needs[f"subfields.{one.name}.flow_tag"] = one.flow_tag or file.flow_tag
        needs[f"subfields.{one.name}.inlet_tag"] = one.inlet_tag
        needs[f"subfields.{one.name}.outlet_tag"] = one.outlet_tag
    if missing := [key for key, given in needs.items() if not given]:
        raise UserError(
            Message(
                "loop.sensors_m is missing. Add it; or, for the heat account alone, add {keys}.", keys=some_of(missing)
            )
        )


def members_of(file: PlantFile) -> dict[str, list[str]]:
    """The names of each subfield's loops, whether or not they have sensors."""
    return {subfield.name: _loop_names(subfield) for subfield in file.subfields}


def _loop_names(subfield: Subfield) -> list[str]:
    if isinstance(subfield.loops, int):
        return [f"{subfield.name}{number:02}" for number in range(1, subfield.loops + 1)]
    return subfield.loops


def row_lengths(subfield: Subfield) -> list[int]:
    """How many loops each row has. Empty if the plant file does not say."""
    count = subfield.loops if isinstance(subfield.loops, int) else len(subfield.loops)
    rows = subfield.loops_per_row
    if isinstance(rows, int):
        return [min(rows, count - first) for first in range(0, count, rows)]
    if rows and sum(rows) != count:
        raise UserError(
            Message(
                "subfields.{subfield_name}.loops_per_row adds up to {rows}, but it has {count} loops.",
                subfield_name=subfield.name,
                rows=sum(rows),
                count=count,
            )
        )
    return rows or []


def meters_of(file: PlantFile) -> tuple[Meter, ...]:
    """A tag that several subfields or loops name is one meter for all of them."""
    served: dict[str, dict[str, None]] = {}
    for subfield in file.subfields:
        for name in _loop_names(subfield):
            own = file.loops.get(name, OneLoop()).flow_tag
            if not own and file.loop.flow_tag:
                own = _tag_pattern(file, subfield.name, name, "flow_tag", "")
            for tag in filter(None, (file.flow_tag, subfield.flow_tag, own)):
                served.setdefault(tag, {})[name] = None
    return tuple(Meter(tag, tuple(names)) for tag, names in served.items())


def tubes_of(file: PlantFile) -> dict[str, Tube]:
    """By make, as `Loop.make` names it."""

    def built(key: str, given: str | TubeTable) -> Tube:
        with at_key(key):
            tube = tube_named(given) if isinstance(given, str) else given.build()
            return replace(tube, length_m=file.loop.receiver_length_m)

    own = {name: built(f"tubes.{name}", given) for name, given in file.tubes.items()}
    usual = own[file.tube] if isinstance(file.tube, str) and file.tube in own else built("tube", file.tube)
    return {name: built("tube", name) for name in TUBES} | own | {"": usual}


def _stated(file: PlantFile, subfield: Subfield, name: str, key: str) -> tuple[str, Any]:
    """Where the value of this key stands, and the value."""
    usual = (key, getattr(file, key)) if key in ("pipe", "tube") else (f"loop.{key}", getattr(file.loop, key))
    places = ((f"loops.{name}", file.loops.get(name, OneLoop())), (f"subfields.{subfield.name}", subfield))
    return next(((f"{at}.{key}", getattr(own, key)) for at, own in places if getattr(own, key) is not None), usual)


def _loop(file: PlantFile, subfield: Subfield, name: str, number: int) -> Loop:
    key, collectors_m = _stated(file, subfield, name, "collectors_m")
    ends_m = [end for collector in collectors_m for end in collector]
    if any(later < earlier for earlier, later in pairwise(ends_m)) or any(start == end for start, end in collectors_m):
        raise UserError(Message("{key}: list each as [start, end] along the flow, with no overlap.", key=key))
    key, given = _stated(file, subfield, name, "pipe")
    if not given or not _stated(file, subfield, name, "sensors_m")[1]:
        missing = "loop.sensors_m" if given else "pipe"
        raise UserError(Message("{key} is missing, and loop {name} needs it. Add it.", key=missing, name=name))
    with at_key(key):
        pipe = Pipe(**given.model_dump())
    with at_key(_stated(file, subfield, name, "sensors_m")[0]):
        return Loop(
            name,
            subfield.name,
            pipe,
            _sensors(file, subfield, name),
            tuple((start, end) for start, end in collectors_m),
            file.loop.receiver_length_m,
            _header_place(subfield, number),
            _make(file, subfield, name),
            _focus_tags(file, subfield, name, len(collectors_m)),
        )


def _sensors(file: PlantFile, subfield: Subfield, name: str) -> tuple[Sensor, ...]:
    """A loop with one sensor is timed from the sensor at its subfield's inlet."""
    tags = file.loops.get(name, OneLoop()).tags
    (key, positions_m) = _stated(file, subfield, name, "sensors_m")
    if stray := tags.keys() - positions_m.keys():
        raise UserError(
            Message(
                "loops.{name}.tags: there is no sensor {stray}. The sensors are {positions_m}.",
                name=name,
                stray=min(stray),
                positions_m=", ".join(positions_m),
            )
        )
    pattern = _tag_pattern(file, subfield.name, name)
    sensors = tuple(
        Sensor(sensor, tags.get(sensor, pattern.replace("{sensor}", sensor)), position_m)
        for sensor, position_m in sorted(positions_m.items(), key=lambda item: item[1])
    )
    if len(sensors) > 1:
        return sensors
    if not subfield.inlet_tag:
        raise UserError(
            Message(
                "{key}: with one sensor a loop, subfield {subfield_name} needs inlet_tag, the temperature where the "
                "oil enters its header. Add that key, or a second sensor.",
                key=key,
                subfield_name=subfield.name,
            )
        )
    return Sensor("inlet", subfield.inlet_tag, 0.0, in_header=True), *sensors


def _header_place(subfield: Subfield, number: int) -> tuple[int, int] | None:
    """Two rows face each other across a header."""
    firsts = [first for first in accumulate(row_lengths(subfield), initial=0) if first <= number]
    return ((len(firsts) - 1) // 2, number - firsts[-1]) if subfield.loops_per_row else None


def _make(file: PlantFile, subfield: Subfield, name: str) -> str:
    key, make = _stated(file, subfield, name, "tube")
    if make == file.tube or (make not in file.tubes and make.lower() == str(file.tube).lower()):
        return ""
    if make not in file.tubes and make.lower() not in TUBES:
        raise UserError(
            Message(
                "{key}: there is no tube named {make!r}. Choose one of {tubes}, or name the make under [tubes] with "
                'the tube that is most like it: "{make}" = "ptr70".',
                key=key,
                make=make,
                tubes=", ".join([*TUBES, *file.tubes]),
            )
        )
    return str(make if make in file.tubes else make.lower())


def _focus_tags(file: PlantFile, subfield: Subfield, name: str, collectors: int) -> tuple[str, ...]:
    own = file.loops.get(name, OneLoop()).focus_tags
    if own and len(own) != collectors:
        raise UserError(
            Message(
                "loops.{name}.focus_tags lists {count} tags for {collectors} collectors. List one for each.",
                name=name,
                count=len(own),
                collectors=collectors,
            )
        )
    if own is not None or not file.loop.focus_tag:
        return tuple(own or ())
    if not collectors:
        raise UserError(
            Message("loop.focus_tag needs collectors_m, which says where each collector lies. Add that key.")
        )
    pattern = _tag_pattern(file, subfield.name, name, "focus_tag", "{collector}")
    tags = tuple(pattern.replace("{collector}", str(number)) for number in range(1, collectors + 1))
    return tags[::-1] if file.focus.counts_from == "outlet" else tags


# What the plant file's `formerly` says: the names that loops, and so their tags, had before.


@dataclass(frozen=True)
class FormerNames:
    """From each former name to today's."""

    loops: dict[str, str]
    tags: dict[str, str]

    def under_todays_tags(self, samples: Samples) -> Samples:
        renamed = {self.tags[tag]: series for tag, series in samples.items() if tag in self.tags}
        if not renamed:
            return samples
        rest = {tag: series for tag, series in samples.items() if tag not in self.tags}
        return rest | renamed | merge({tag: some[tag] for tag in rest.keys() & renamed} for some in (rest, renamed))


def former_names(file: PlantFile, loops: Sequence[Loop]) -> FormerNames:
    found = FormerNames({}, {})
    taken = {loop.name.casefold() for loop in loops}
    tags_in_use = {sensor.tag.casefold() for loop in loops for sensor in loop.sensors}
    for loop in loops:
        for subfield, name in dict.fromkeys(_former(file, loop)):
            if name.casefold() in taken:
                raise UserError(
                    Message(
                        "formerly: {name}, said of {loop_name}, is another loop's name too. Remove one.",
                        name=name,
                        loop_name=loop.name,
                    )
                )
            taken.add(name.casefold())
            found.loops[name] = loop.name
            tags = {
                _tag_pattern(file, subfield, name).replace("{sensor}", s.name): s.tag
                for s in loop.sensors
                if not s.in_header
            }
            found.tags.update({old: tag for old, tag in tags.items() if old.casefold() not in tags_in_use})
    return found


def _listed(names: str | list[str]) -> list[str]:
    return [names] if isinstance(names, str) else names


def _former(file: PlantFile, loop: Loop) -> Iterator[tuple[str, str]]:
    """Each former subfield and name."""
    subfields = _listed(next(subfield for subfield in file.subfields if subfield.name == loop.subfield).formerly)
    own = _listed(file.loops.get(loop.name, OneLoop()).formerly)
    known = [*subfields, *(subfield.name for subfield in file.subfields)]
    for name in own:
        yield next((subfield for subfield in known if name.startswith(subfield)), loop.subfield), name
    if loop.name.startswith(loop.subfield) and not own:
        yield from ((subfield, subfield + loop.name.removeprefix(loop.subfield)) for subfield in subfields)


# The functional locations of loops and collectors, for a maintenance system such as SAP PM or Maximo.

LocationKey = tuple[str, int | None]  # a loop, and perhaps one of its collectors
COLUMNS = {"loop": "loop", "collector": "collector|sca", "location": "(functional_)?location"}


def locations_of(given: Locations, loops: Sequence[Loop], folder: Path) -> dict[LocationKey, str]:
    found: dict[LocationKey, str] = {}
    for loop in loops:
        if given.loop:
            found[loop.name, None] = _filled("loop", given.loop, loop, None)
        for number in range(1, len(loop.collectors_m) + 1) if given.collector else ():
            found[loop.name, number] = _filled("collector", given.collector or "", loop, number)
    return found | (dict(_listed_locations(folder / given.table, loops)) if given.table else {})


def _filled(key: str, pattern: str, loop: Loop, collector: int | None) -> str:
    fields = {"loop": loop.name, "subfield": loop.subfield, "number": loop.name.removeprefix(loop.subfield)}
    fields |= {"collector": str(collector)} if collector else {}
    if set(re.findall(r"{(.*?)}", pattern)) - fields.keys():
        raise UserError(
            Message(
                "locations.{key} may hold {fields}, and no other braces.",
                key=key,
                fields=", ".join(f"{{{name}}}" for name in fields),
            )
        )
    return re.sub(r"{(.*?)}", lambda found: fields[found[1]], pattern)


def _role(label: str) -> str | None:
    return next((role for role, names in COLUMNS.items() if re.fullmatch(names, column_name(label))), None)


def _listed_locations(path: Path, loops: Sequence[Loop]) -> Iterator[tuple[LocationKey, str]]:
    table = read_cells(next(sources_in(path)), lambda label: _role(label) is not None)
    texts = {role: table.texts(name) for name in table.cells if (role := _role(name))}
    if not {"loop", "location"} <= texts.keys():
        raise UserError(
            Message("{path}: it needs the columns loop and location, and may have collector. Name them so.", path=path)
        )
    if unused := [name for name in table.cells if not _role(name)]:
        logging.getLogger(__name__).warning("%s: not used are the columns %s.", path.name, some_of(unused))
    by_name = {loop.name.casefold(): loop for loop in loops}
    seen = dict[LocationKey, str]()
    rows = zip(texts["loop"], texts.get("collector", [""] * len(texts["loop"])), texts["location"], strict=True)
    for name, collector, location in (row for row in rows if any(row)):
        if not (loop := by_name.get(name.casefold())):
            raise UserError(
                Message(
                    "{path}: the plant file has no loop {name!r}. Correct or remove that row.",
                    path=path,
                    name=name[:40],
                )
            )
        numbers = {"": None} | {str(n): n for n in range(1, len(loop.collectors_m) + 1)}
        if (collector := collector.removesuffix(".0")) not in numbers:
            raise UserError(
                Message(
                    "{path}: {name} has no collector {collector!r}. Count from 1 along the flow.",
                    path=path,
                    name=name,
                    collector=collector[:40],
                )
            )
        if not location or seen.setdefault((loop.name, numbers[collector]), location) != location:
            raise UserError(
                Message(
                    "{path}: {text} has no location, or two. Give it one.",
                    path=path,
                    text=f"{name} {collector}".strip(),
                )
            )
        yield (loop.name, numbers[collector]), location
