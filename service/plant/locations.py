"""The functional locations of loops and collectors, for a maintenance system such as SAP PM or Maximo."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ingest.files.columns import column_name, read_cells
from ingest.files.text.sources import sources_in
from messages import Message
from service.errors import UserError
from service.plant.schema import Locations
from service.wording import some_of
from tof.media.field import Loop

Place = tuple[str, int | None]  # a loop, and perhaps one of its collectors
COLUMNS = {"loop": "loop", "collector": "collector|sca", "location": "(functional_)?location"}


def locations_of(given: Locations, loops: Sequence[Loop], folder: Path) -> dict[Place, str]:
    found: dict[Place, str] = {}
    for loop in loops:
        if given.loop:
            found[loop.name, None] = _filled("loop", given.loop, loop, None)
        for number in range(1, len(loop.collectors_m) + 1) if given.collector else ():
            found[loop.name, number] = _filled("collector", given.collector or "", loop, number)
    return found | (dict(_listed(folder / given.table, loops)) if given.table else {})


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


def _listed(path: Path, loops: Sequence[Loop]) -> Iterator[tuple[Place, str]]:
    table = read_cells(next(sources_in(path)), lambda label: _role(label) is not None)
    texts = {role: table.texts(name) for name in table.cells if (role := _role(name))}
    if not {"loop", "location"} <= texts.keys():
        raise UserError(
            Message("{path}: it needs the columns loop and location, and may have collector. Name them so.", path=path)
        )
    if unused := [name for name in table.cells if not _role(name)]:
        logging.getLogger(__name__).warning("%s: not used are the columns %s.", path.name, some_of(unused))
    by_name, seen = {loop.name.casefold(): loop for loop in loops}, dict[Place, str]()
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
