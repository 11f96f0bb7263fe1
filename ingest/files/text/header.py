"""Finds a table's header among the first lines of delimited text."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from ingest.files.text.table import Cells
from ingest.files.times.stamps import written_as

NUMERIC = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?$|\d{1,4}[-/. ]\d")
MOST_HEADER_LINES = 8
TIME_AND_ONE_MORE = 4  # as `_above` counts labels
CELLS_LOOKED_AT = 12  # from each end of a line, for its stamp
IsLabel = Callable[[str], bool]


@dataclass(frozen=True)
class Header:
    """`at` is its line, or None if there is none. The lines from `first` up to `end` belong to it."""

    score: tuple[int, ...]
    at: int | None
    first: int
    end: int


def find_header(rows: list[Cells], is_label: IsLabel) -> Header:
    """It stands just above a run of dated rows; in a table without dates, it is the line with the most labels."""
    stamps = [_stamp_column(row) for row in rows]
    scores = [(-1, 0) if stamp is not None else _score(row, is_label) for row, stamp in zip(rows, stamps, strict=True)]
    at = scores.index(max(scores))
    undated = Header((max(scores)[0] > 0, 0, *max(scores), len(rows[at])), at, at, _end(rows, at, len(rows)))
    runs = [
        [at for at, _ in run] for stamp, run in groupby(enumerate(stamps), lambda pair: pair[1]) if stamp is not None
    ]
    dated = [_above(run, rows, stamps[run[0]] or 0, scores, is_label) for run in runs if _has_values(rows, run)]
    best = max([undated, *dated], key=lambda header: header.score)
    return next((one for one in dated if best in dated and _heads_data_too(one, best, rows)), best)


def _heads_data_too(one: Header, best: Header, rows: list[Cells]) -> bool:
    """Then it is no preamble, however short its table, and reading must begin there."""
    if one.at is None or best.at is None:
        return one is best
    return rows[one.at] == rows[best.at] or one.score[2] >= min(max(best.score[2], 1), TIME_AND_ONE_MORE)


def _stamp_column(row: Cells) -> int | None:
    places = range(len(row)) if len(row) > 1 else range(0)
    outer: list[int] = [*places[:CELLS_LOOKED_AT], *places[CELLS_LOOKED_AT:][-CELLS_LOOKED_AT:]]
    for at in outer:
        if written_as(row[at]) or re.fullmatch(r"1\d{9}(\d{3})*(\.\d+)?", row[at]):
            return at
    return None


def _has_values(rows: list[Cells], run: list[int]) -> bool:
    """The lines "From" and "To" above a table are dated too."""
    return len(run) > 3 or any(re.match(r"[-+]?\d", cell) and not written_as(cell) for at in run for cell in rows[at])


def _score(row: Cells, is_label: IsLabel) -> tuple[int, int]:
    words = [cell for cell in row if cell and not NUMERIC.match(cell)]
    if len(row) < 2 or row[0].startswith("#datatype"):
        return -1, 0
    return sum(map(is_label, words[:40] + words[40 :: max(1, len(words) // 40)])), len(words)


def _above(run: list[int], rows: list[Cells], stamp: int, scores: list[tuple[int, int]], is_label: IsLabel) -> Header:
    width, lines = len(rows[run[0]]), list[int]()
    for at in reversed(range(max(run[0] - MOST_HEADER_LINES, 0), run[0])):
        if (lines and not any(rows[at])) or _stamp_column(rows[at]) is not None:
            break
        lines += [at] * (scores[at][1] > 0)
    if not lines:
        return Header((len(run) > 2 and max(scores)[0] <= 1, 1, 0, len(run), width), None, run[0], run[0])

    def likelihood(at: int) -> tuple[int, bool, int, int]:
        names_the_time = stamp < len(rows[at]) and is_label(rows[at][stamp]) and len(rows[at]) >= width - 1
        return scores[at][0] + 2 * names_the_time, len(rows[at]) == width, scores[at][1], -at

    at = first = max(lines, key=likelihood)
    while first - 1 in lines and abs(len(rows[first - 1]) - len(rows[at])) <= 1:
        first -= 1
    labels = likelihood(at)[0]
    return Header((labels > 0 or len(run) > 2, 1, labels, len(run), width), at, first, _end(rows, at, run[0]))


def _end(rows: list[Cells], at: int, latest: int) -> int:
    """After the lines of words below the header, in a table of numbers."""
    below = range(at + 1, min(latest + 1, len(rows), at + MOST_HEADER_LINES))
    return next((end for end in below if end == latest or any(map(NUMERIC.match, rows[end]))), at + 1)
