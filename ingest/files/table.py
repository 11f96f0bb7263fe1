"""A table of cells, whatever file it came from, and its cells as numbers."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ingest.errors import IngestError
from ingest.units import unit_of
from messages import Message

# A table of cells, whatever file it came from.

MAX_COLUMNS = 50_000
SAMPLE_CELLS, SAMPLE_ROWS, FEWEST_SAMPLE_ROWS = 10_000, 200, 6
Cells = list[str]


@dataclass(frozen=True)
class Head:
    """What is known of a table before its rows are read."""

    header: Cells
    sample: list[Cells]  # the first rows and some later ones, each as long as the header
    beside: list[Cells] = field(default_factory=list)  # more lines of the header, such as a row of units
    above: list[Cells] = field(default_factory=list)
    title: str = ""  # of the sheet or the file


@dataclass(frozen=True)
class TableLine:
    number: int
    cells: Cells


@dataclass(frozen=True)
class Rows:
    """Some rows of a table, by column number. `locate` says where a cell's text stands, for a message."""

    columns: dict[int, pa.Array]
    locate: Callable[[str], str]
    line: Callable[[int], TableLine]
    short: Sequence[int] = ()  # the rows that had fewer cells than the header
    long: Sequence[int] = ()


class Table(Protocol):
    """Delimited text or Parquet."""

    head: Head

    def rows(
        self, texts: Collection[int], names: Collection[int], numbers: Collection[int], decimal_mark: str
    ) -> Iterator[Rows]: ...


def sample_rows(columns: int) -> int:
    return max(FEWEST_SAMPLE_ROWS, min(SAMPLE_ROWS, SAMPLE_CELLS // max(columns, 1)))


def too_many_columns() -> IngestError:
    return IngestError(
        Message("the table has more than {max_columns:,} columns. Export fewer tags a file.", max_columns=MAX_COLUMNS)
    )


# Cells into numbers.

_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_FULL_WIDTH = "０１２３４５６７８９．，＋－：／\u3000"
_GROUPED = {mark: rf"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+$" for mark in ".,"}


def decimal_mark_of(cells: Iterable[str]) -> str:
    """The mark that these cells use. One before exactly three digits may group thousands, so others count first."""
    sure = dict.fromkeys(".,", 0)
    unsure = dict.fromkeys(".,", 0)
    for cell in cells:
        if last := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?", cell[:40].partition(" ")[0]):
            (unsure if re.match(_GROUPED[last[1]], cell) else sure)[last[1]] += 1
    return max(".,", key=lambda mark: (sure[mark], unsure[mark]))


def as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_nested(column.type):
        return pa.array(["state"] * len(column), pa.string())
    if pa.types.is_timestamp(column.type) and column.type.tz:  # Arrow has no table of zones on Windows
        return pc.binary_join_element_wise(
            column.cast(pa.timestamp(column.type.unit)).cast(pa.string()), "Z", ""
        ).fill_null("")
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))


def _with_plain_digits(text: pa.Array) -> pa.Array:
    """Full-width digits and signs, as Chinese and Japanese programs write them, become the usual ones."""
    if pc.all(pc.string_is_ascii(text)).as_py() is not False:
        return text
    for wide in (wide for wide in _FULL_WIDTH if pc.any(pc.match_substring(text, wide)).as_py()):
        text = pc.replace_substring(text, wide, unicodedata.normalize("NFKC", wide))
    return text


def encoded(column: pa.Array) -> tuple[NDArray[np.integer], list[str]]:
    """A number for each row, and the text that each number stands for."""
    coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    texts = [*("" if cell is None else str(cell).strip() for cell in coded.dictionary.to_pylist()), ""]
    return coded.indices.cast(pa.int32()).fill_null(len(texts) - 1).to_numpy(), texts


def without_units(column: pa.Array) -> tuple[pa.Array, pa.Array | None]:
    """A cell such as 181.2 °C as its number and its unit; None if no cell has one. Any other text stays as it is."""
    if not pa.types.is_string(column.type):
        return column, None
    found = pc.extract_regex(
        _with_plain_digits(column), r"^\s*(?P<number>[-+]?[\d.,]*\d)\s*(?P<unit>[^\d\s.,'eE].{0,11})$"
    )
    number, unit = found.flatten()
    units = pa.array([text for text in unit.drop_null().unique().to_pylist() if unit_of(text)], pa.string())
    if not len(units):
        return column, None
    has_unit = pc.is_in(unit, units)
    return pc.if_else(has_unit, number, column), pc.if_else(has_unit, unit, "")


def numbers(column: pa.Array, decimal_mark: str) -> tuple[NDArray[np.float64], NDArray[np.bool_] | None]:
    """The values, NaN where a cell holds something else; and which cells are empty, or None if none is."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type):
        values = (column if column.type == pa.float64() else column.cast(pa.float64(), safe=False)).to_numpy(
            zero_copy_only=False
        )
        return values, column.is_null().to_numpy(zero_copy_only=False) if column.null_count else None
    text = _with_plain_digits(as_text(column))
    empty = pc.equal(text, "").to_numpy(zero_copy_only=False)
    text = pc.replace_substring(
        pc.replace_substring_regex(text, "(\\d)[ '\u00a0\u202f](\\d{3})", "\\1\\2"), "\u2212", "-"
    )
    for grouping, decimal in (".,", ",."):
        fraction = rf"(\{decimal}\d*)" + ("?" if decimal == decimal_mark else "")
        grouped = pc.match_substring_regex(text, _GROUPED[grouping][:-1] + fraction + "$")
        text = pc.if_else(grouped, pc.replace_substring(text, grouping, ""), text)
    text = pc.replace_substring(text, ",", ".")
    values = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())
    return values.to_numpy(zero_copy_only=False), empty if empty.any() else None
