"""A column as far as the top of its table shows it: its label, and what its cells hold."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

from ingest.files.roles.names import Hint, hint_of, is_role, simplified
from ingest.files.text.table import Cells, Head
from ingest.files.times.stamps import Written, written_as
from ingest.quality import flag_of_word
from ingest.samples import Flag
from ingest.settings import InputSettings, Role
from ingest.units import unit_of

Content = Written | Literal["empty", "decimal", "integer", "boolean", "quality", "unit", "text"]
CELLS_JUDGED = 12
_NUMBER = re.compile(r"[-+−]?(?:0x[0-9a-fA-F]+|[\d.,' ]*\d(?:[eE][-+]?\d+)?) ?(.{0,12})")


@dataclass(frozen=True, eq=False)
class Column:
    """`remarks` stand above or below its label. `stated` is its role in the plant file."""

    at: int
    label: str
    remarks: tuple[str, ...]
    cells: tuple[str, ...]
    stated: Role | None

    @property
    def title(self) -> str:
        """For messages and settings."""
        return self.label or str(self.at + 1)

    @cached_property
    def name(self) -> str:
        return simplified(self.label)

    @cached_property
    def hint(self) -> Hint:
        hint = hint_of(self.label)
        return Hint(self.stated, hint.stem) if self.stated else hint

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @cached_property
    def content(self) -> Content:
        return _content([unicodedata.normalize("NFKC", cell) for cell in dict.fromkeys(self.filled)])

    @property
    def is_numbers(self) -> bool:
        return self.content in ("decimal", "integer")

    @property
    def is_constant(self) -> bool:
        return len(self.filled) > 1 and len(set(self.filled)) == 1

    @property
    def may_be_a_class(self) -> bool:
        """Whether it could sort rows into kinds, unlike a measurement, a counter or a stamp."""
        if self.content in ("decimal", "stamp", "date", "clock"):
            return False
        return len(set(self.filled)) <= max(3, len(self.cells) / 2) and len(set(self.filled)) < max(len(self.cells), 2)


def is_number(cell: str) -> bool:
    """Perhaps with a unit behind it."""
    found = _NUMBER.fullmatch(cell[:60] if cell.isascii() else unicodedata.normalize("NFKC", cell[:60]))
    return found is not None and (not found[1] or unit_of(found[1]) is not None)


def _content(distinct: list[str]) -> Content:
    if not distinct:
        return "empty"
    some = distinct[:CELLS_JUDGED]
    times = [kind for cell in some if (kind := written_as(cell))]
    if 3 * len(times) >= len(some):
        dated = [cell for cell in some if written_as(cell) == "stamp"]
        # A spreadsheet gives a bare date a time of midnight.
        midnights = all(re.search(r"[T ]0?0:00(:00[.0]*)?$", cell) for cell in dated)
        return "date" if dated and midnights else "stamp" if dated else times[0]
    numbers = [cell for cell in distinct if is_number(cell)]
    if 3 * len(numbers) >= len(distinct):  # a historian writes its states among the values
        return "decimal" if any(re.search(r"[.,]\d*[1-9]", cell) for cell in numbers) else "integer"
    if all(cell.casefold() in ("true", "false") for cell in distinct):
        return "boolean"
    if any(flag_of_word(cell) == Flag.GOOD for cell in some) and max(map(len, some)) < 40:
        return "quality"
    return "unit" if all(unit_of(cell) for cell in some) and not all(len(cell) == 1 for cell in some) else "text"


_column = lru_cache(maxsize=2048)(Column)  # the files of an archive are alike, so most need not be judged again


def columns_of(head: Head, settings: InputSettings) -> list[Column]:
    labels = _labels(head)
    cells = list(zip(*head.sample, strict=True)) or [()] * len(labels)
    return [
        _column(at, label, tuple(row[at] for row in head.beside if row[at]), cells[at], _stated(at, label, settings))
        for at, label in enumerate(labels)
    ]


def _labels(head: Head) -> Cells:
    """Where one line names the tags and another says "time, value" under each, a label is made of both."""
    lines = [head.header, *head.beside]
    roles = next((row for row in lines if sum(hint_of(cell) == Hint("value") for cell in row) > 1), None)
    names = next((row for row in lines if any(cell and not is_role(cell) and not unit_of(cell) for cell in row)), None)
    if roles is None or names is None or names is roles:
        return head.header
    labels, name = [], ""
    for above, role in zip(names, roles, strict=True):
        name = above if above and not is_role(above) else name
        labels.append(f"{name} {role}".strip() if role else above)
    return labels


def _stated(at: int, label: str, settings: InputSettings) -> Role | None:
    return next((role for key, role in settings.columns.items() if is_named(at, label, key)), None)


def is_named(at: int, label: str, key: str) -> bool:
    """By a key of the plant file: the label, in which * stands for any text, or the column's number."""
    pattern = ".*".join(map(re.escape, key.split("*")))
    return key == str(at + 1) or re.fullmatch(pattern, label, re.IGNORECASE) is not None
