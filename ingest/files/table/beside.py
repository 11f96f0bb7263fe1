"""Reads the columns beside the values: qualities, units, and those that are only watched."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ingest.errors import NeedsSettingError, key_of
from ingest.files.roles.channels import Quality
from ingest.files.roles.columns import Column
from ingest.files.table.cells import encoded
from ingest.quality import understood_flag
from ingest.samples import Flag
from ingest.settings import Qualities
from messages import Message


@dataclass(frozen=True)
class RowTags:
    """Each row's tag, as an index into `tags`, where None is a name that is not wanted."""

    codes: NDArray[np.integer]
    tags: list[str | None]

    def with_cells(self, column: pa.Array, rows: NDArray[np.bool_]) -> Iterator[tuple[str, str]]:
        """Each tag with each text that the column has for it in these rows."""
        codes, texts = encoded(column)
        pairs = self.codes[rows].astype(np.int64) * len(texts) + codes[rows]
        small = len(texts) * len(self.tags) < 4 * len(pairs)
        for pair in (np.flatnonzero(np.bincount(pairs)) if small else np.unique(pairs)).tolist():
            if tag := self.tags[pair // len(texts)]:
                yield tag, texts[pair % len(texts)]


class QualityReader:
    """`unknown` counts the samples under each word that was not understood, and so taken for bad."""

    def __init__(self, rules: Qualities) -> None:
        self._rules = rules
        self.unknown: Counter[tuple[str, str]] = Counter()

    def flags(self, quality: Quality, column: pa.Array, rows: NDArray[np.bool_]) -> NDArray[np.uint8]:
        codes, texts = encoded(column)
        rules = replace(self._rules, scheme=quality.scheme or self._rules.scheme)
        flags, counts = np.zeros(len(texts), np.uint8), np.bincount(codes[rows])
        for code in np.flatnonzero(counts).tolist():
            text = texts[code]
            flag = understood_flag(text, rules) if quality.if_true is None else _of_yes_or_no(text, quality.if_true)
            if flag is None:
                self.unknown[quality.column.title, text[:40]] += int(counts[code])
            flags[code] = Flag.BAD_QUALITY if flag is None else flag
        return np.take(flags, codes)

    def refuse_if_none_good(self, good: int) -> None:
        if not good and self.unknown:
            (title, word), _ = self.unknown.most_common(1)[0]
            raise NeedsSettingError(
                Message(
                    "no sample is good: the column {title!r} was taken for the quality, and {word!r} is no known word "
                    "for a good one.",
                    title=title,
                    word=word,
                ),
                {"good_words": [word]},
                {"bad_words": [word]},
                {key_of("columns", title): "unused"},
            )


def _of_yes_or_no(text: str, if_true: Flag) -> Flag | None:
    if text.casefold() in ("1", "true", "yes"):
        return if_true
    if text.casefold() in ("0", "false", "no"):
        return Flag.BAD_QUALITY if if_true == Flag.GOOD else Flag.GOOD
    return None if text else Flag.GOOD


class Watch:
    """A column that is not understood must say the same of all good samples of a tag."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, str], dict[str, None]] = defaultdict(dict)

    def check(self, column: Column, cells: Iterator[tuple[str, str]]) -> None:
        for tag, text in cells:
            (seen := self._seen[column.at, tag])[text] = None
            if len(seen) > 1:
                usual = max(seen, key=column.cells.count)
                key = key_of("columns", column.title)
                raise NeedsSettingError(
                    Message(
                        "the column {title!r} tells the rows of {tag} apart ({seen}), and nothing says what it means. "
                        "Say which rows to take, or that it is a quality, or that it has no bearing on the values.",
                        title=column.title,
                        tag=tag,
                        seen=", ".join(repr(text[:40]) for text in seen),
                    ),
                    {key_of("keep_rows", column.title): usual},
                    {key: "quality", "good_words": [usual]},
                    {key: "unused"},
                )
