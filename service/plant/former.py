"""What the plant file's `formerly` says: the names that loops, and so their tags, had before."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ingest.samples import Samples, merge
from messages import Message
from service.errors import UserError
from service.plant.naming import tag_pattern
from service.plant.schema import OneLoop, PlantFile
from tof.media.field import Loop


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
    found, taken = FormerNames({}, {}), {loop.name.casefold() for loop in loops}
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
                tag_pattern(file, subfield, name).replace("{sensor}", s.name): s.tag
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
