"""The plant file's loops, meters and makes of tube. What a loop does not state is its subfield's or the plant's."""

from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

from heatloss.receiver.tubes import TUBES, Tube, tube_named
from messages import Message
from service.errors import UserError
from service.plant.naming import tag_pattern
from service.plant.problems import at_key
from service.plant.schema import MOST_LOOPS, OneLoop, PlantFile, Subfield, TubeTable
from tof.media.field import Loop, Meter, Pipe, Sensor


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
    loops = tuple(
        _loop(file, subfield, name, number)
        for subfield in file.subfields
        for number, name in enumerate(loop_names(subfield))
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


def loop_names(subfield: Subfield) -> list[str]:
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


def meters_of(file: PlantFile, loops: tuple[Loop, ...]) -> tuple[Meter, ...]:
    """A tag that several subfields or loops name is one meter for all of them."""
    served: dict[str, dict[str, None]] = {}
    subfields = {subfield.name: subfield for subfield in file.subfields}
    for loop in loops:
        own = file.loops.get(loop.name, OneLoop()).flow_tag
        if not own and file.loop.flow_tag:
            own = tag_pattern(file, loop.subfield, loop.name, "flow_tag", "")
        for tag in filter(None, (file.flow_tag, subfields[loop.subfield].flow_tag, own)):
            served.setdefault(tag, {})[loop.name] = None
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
    tags, (key, positions_m) = file.loops.get(name, OneLoop()).tags, _stated(file, subfield, name, "sensors_m")
    if stray := tags.keys() - positions_m.keys():
        raise UserError(
            Message(
                "loops.{name}.tags: there is no sensor {stray}. The sensors are {positions_m}.",
                name=name,
                stray=min(stray),
                positions_m=", ".join(positions_m),
            )
        )
    pattern = tag_pattern(file, subfield.name, name)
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
    pattern = tag_pattern(file, subfield.name, name, "focus_tag", "{collector}")
    return tuple(pattern.replace("{collector}", str(number)) for number in range(1, collectors + 1))
