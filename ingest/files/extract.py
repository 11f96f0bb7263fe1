"""Takes the samples out of one table, with the qualities and units beside them."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ingest.errors import IngestError, NeedsSettingError, key_of
from ingest.files.delimited import IsLabel
from ingest.files.layout import Channel, Quality, find_layout
from ingest.files.report import FileReport
from ingest.files.roles import Clock, Column, units_in
from ingest.files.rows import OddLines, RowTimer, RowTimes
from ingest.files.stamps import UnknownDateOrderError
from ingest.files.table import Rows, Table, as_text, decimal_mark_of, encoded, numbers, without_units
from ingest.files.wall_clock import Midnights, RepeatedHour, RowOrder, TwoSeriesError, WholeMinutes
from ingest.quality import understood_flag, value_flags
from ingest.samples import Flag, Samples, Series, group, state_number
from ingest.settings import InputSettings, Qualities
from ingest.tags import TagMatcher
from messages import Message

# Reads the columns beside the values: qualities, units, and those that are only watched.


@dataclass(frozen=True)
class _RowTags:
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


class _QualityReader:
    """`unknown` counts the samples under each word that was not understood, and so taken for bad."""

    def __init__(self, rules: Qualities) -> None:
        self._rules = rules
        self.unknown: Counter[tuple[str, str]] = Counter()

    def flags(self, quality: Quality, column: pa.Array, rows: NDArray[np.bool_]) -> NDArray[np.uint8]:
        codes, texts = encoded(column)
        rules = replace(self._rules, scheme=quality.scheme or self._rules.scheme)
        flags = np.zeros(len(texts), np.uint8)
        counts = np.bincount(codes[rows])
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


class _Watch:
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


# Takes the samples out of one table.

RowMask = NDArray[np.bool_] | None  # None is all rows


def _both(one: RowMask, other: RowMask) -> RowMask:
    return one if other is None else other if one is None else one & other


@lru_cache(maxsize=1)
def _zeros(rows: int) -> NDArray[np.int64]:
    return np.broadcast_to(0, rows)


class Extractor:
    """One table, block by block."""

    def __init__(
        self, table: Table, is_label: IsLabel, matcher: TagMatcher, settings: InputSettings, report: FileReport
    ) -> None:
        self._table = table
        self._matcher = matcher
        self._settings = settings
        self._report = report
        self._layout = layout = find_layout(table.head, matcher, settings)
        tags = [""] if layout.kind == "long" else matcher.match_all(channel.name for channel in layout.channels)
        self._channels = [(channel, tag) for channel, tag in zip(layout.channels, tags, strict=True) if tag is not None]
        self._clocks = list({channel.clock.first.at: channel.clock for channel, _ in self._channels}.values())
        values = (cell for channel, _ in self._channels[:50] for cell in channel.value.filled)
        self._decimal_mark = settings.decimal_mark or decimal_mark_of(values)
        self._timing = RowTimer(table.head, layout, settings, self._decimal_mark)
        self._lines = OddLines(table.head, layout, self._timing, is_label, matcher, settings)
        self._qualities = _QualityReader(settings.qualities)
        self._watch = _Watch()
        self._order = RowOrder(settings.zone)
        self._repeated = RepeatedHour(report.sorted_by_clock)
        self._minutes = WholeMinutes(settings.sample_interval_s)
        self._midnights = Midnights()
        self._timeless = ""
        self._tags_under: dict[int, set[str]] = {}

    def samples(self) -> Iterator[Samples]:
        self._report.describe(self._table.head, self._layout, [channel for channel, _ in self._channels])
        if not self._channels:
            return
        for rows, times in self._timed_blocks():
            yield self._from_rows(rows, times)
        yield from ({tag: series} for tag, series in self._repeated.placed())
        self._conclude()

    def _blocks(self) -> Iterator[Rows]:
        channels = [channel for channel, _ in self._channels]
        beside = [
            *self._layout.filters,
            *(c for one in channels for c in (one.names, one.units, *one.watched, *(q.column for q in one.qualities))),
        ]
        times = {at for clock in self._clocks for at in clock.places}
        values = {column.at for channel in channels for column in (channel.value, channel.whole_numbers) if column}
        return self._table.rows(times, {column.at for column in beside if column}, values, self._decimal_mark)

    def _timed_blocks(self) -> Iterator[tuple[Rows, dict[int, RowTimes]]]:
        """Blocks wait while their date order is open, since a later day may show it."""
        waiting: list[Rows] = []
        undecided = None
        for rows in self._blocks():
            waiting.append(rows)
            try:
                times = self._times(rows)
            except UnknownDateOrderError as error:
                undecided = undecided or error
                continue
            if undecided and not self._timing.dates.order:
                continue
            undecided = None
            while waiting:
                rows = waiting.pop(0)
                yield rows, self._times(rows) if waiting else times
        if undecided and not self._settings.usual_date_order:
            raise undecided
        if undecided:
            self._timing.dates.order = self._settings.usual_date_order
            yield from ((rows, self._times(rows)) for rows in waiting)

    def _times(self, rows: Rows) -> dict[int, RowTimes]:
        return {clock.first.at: self._timing.of(rows, clock) for clock in self._clocks}

    def _from_rows(self, rows: Rows, times: dict[int, RowTimes]) -> Samples:
        everywhere = np.ones(len(next(iter(times.values())).time_ns), bool)
        timed = np.logical_or.reduce([everywhere if one.timed is None else one.timed for one in times.values()])
        taken = reduce(_both, self._filters(rows), self._lines.check(rows, timed, self._report))
        batch: Samples = {}
        for channel, tag in self._channels:
            clock = times[channel.clock.first.at]
            tags = self._row_tags(rows, channel, tag, everywhere)
            series, keep = self._series(rows, channel, tags, clock, taken)
            if clock.repeat_ns is not None:
                for name, part in self._split(tags, series, _both(clock.repeat_ns > 0, keep)).items():
                    self._repeated.hold(name, part, int(clock.repeat_ns.max()))
                keep = _both(clock.repeat_ns == 0, keep)
            for name, part in self._split(tags, series, keep).items():
                part = self._in_order(name, part, clock)
                batch[name] = Series.joined([batch[name], part]) if name in batch else part
                self._tags_under.setdefault(channel.value.at, set()).add(name)
        return batch

    def _filters(self, rows: Rows) -> Iterator[RowMask]:
        for column, wanted in self._layout.filters.items():
            codes, texts = encoded(rows.columns[column.at])
            kept = np.array([text.casefold() == wanted.casefold() for text in texts])[codes]
            self._report.dropped["other_rows"] += int((~kept).sum())
            yield kept

    def _row_tags(self, rows: Rows, channel: Channel, tag: str, everywhere: NDArray[np.bool_]) -> _RowTags:
        if channel.names is None:
            return _RowTags(_zeros(len(everywhere)), [tag])
        codes, names = encoded(rows.columns[channel.names.at])
        markers = (self._table.head.header[channel.names.at], "")  # a repeated header names no tag either
        names = ["" if name in markers or name.startswith(("$RT_", "--")) else name for name in names]
        tags = self._matcher.match_all(names)
        strangers = np.array([bool(name) and tag is None for name, tag in zip(names, tags, strict=True)])
        self._report.dropped["unknown_tag"] += int(np.bincount(codes, minlength=len(names))[strangers].sum())
        return _RowTags(codes, tags)

    def _series(
        self, rows: Rows, channel: Channel, tags: _RowTags, clock: RowTimes, taken: RowMask
    ) -> tuple[Series, RowMask]:
        """Every row of a channel, and which of them are samples."""
        cells, units = without_units(rows.columns[channel.value.at])
        values, empty = numbers(cells, self._decimal_mark)
        if channel.whole_numbers:
            values = np.where(np.isnan(values), numbers(rows.columns[channel.whole_numbers.at], ".")[0], values)
        values = self._with_states(values, rows.columns[channel.value.at], tags)
        flags = value_flags(values, self._settings.bad_values)
        if flags.any():
            values = np.where(flags == Flag.NOT_A_NUMBER, np.nan, values)
        # In a long table a row is a sample even without a value; elsewhere an empty cell is none.
        keep = _both(_both(taken, clock.timed), None if empty is None or channel.names else ~empty)
        if clock.timed is not None:
            self._note_timeless(rows, channel.clock, tags, np.isfinite(values) & ~clock.timed)
        if channel.qualities or channel.watched or channel.units or units is not None:
            ours = np.array([tag is not None for tag in tags.tags])[tags.codes] & (True if keep is None else keep)
            for quality in channel.qualities:
                stated = self._qualities.flags(quality, rows.columns[quality.column.at], ours)
                flags = np.where((stated > 0) & ((stated > flags) | (flags == Flag.NOT_A_NUMBER)), stated, flags)
            self._look_beside(rows, channel, tags, ours & (flags == Flag.GOOD), units)
        return Series(clock.time_ns, values, flags), keep

    def _with_states(self, values: NDArray[np.float64], cells: pa.Array, tags: _RowTags) -> NDArray[np.float64]:
        is_state = np.array([tag in self._settings.state_tags for tag in tags.tags])
        if not is_state.any() or not (worded := is_state[tags.codes] & np.isnan(values)).any():
            return values
        codes, words = encoded(cells)
        return np.where(worded, np.array([state_number(word) for word in words])[codes], values)

    def _look_beside(
        self, rows: Rows, channel: Channel, tags: _RowTags, good: NDArray[np.bool_], units: pa.Array | None
    ) -> None:
        for column in channel.watched:
            self._watch.check(column, tags.with_cells(rows.columns[column.at], good))
        for cells in (units, rows.columns[channel.units.at] if channel.units else None):
            for tag, text in () if cells is None else tags.with_cells(cells, good):
                self._report.note_units(tag, units_in([text]))

    def _note_timeless(self, rows: Rows, clock: Clock, tags: _RowTags, lost: NDArray[np.bool_]) -> None:
        """A footer or a marker row names no tag of ours."""
        lost = lost & np.array([tag is not None for tag in tags.tags])[tags.codes]
        parts = (as_text(rows.columns[column.at].filter(pa.array(lost))) for column in clock.columns)
        cells = pc.binary_join_element_wise(*parts, " ")
        cells = cells.filter(pc.invert(pc.starts_with(cells, "Number of Values")))
        if len(cells):
            self._report.dropped["unreadable_time"] += len(cells)
            self._timeless = self._timeless or Message(
                "{locate}: {cells!r}", locate=rows.locate(cells[0].as_py()), cells=cells[0].as_py()[:40]
            )

    @staticmethod
    def _split(tags: _RowTags, series: Series, keep: RowMask) -> Samples:
        if len(tags.tags) == 1 and (tag := tags.tags[0]):
            return {tag: series} if keep is None else {tag: series.pick(keep)} if keep.any() else {}
        return (
            group(tags.codes, tags.tags, series)
            if keep is None
            else group(tags.codes[keep], tags.tags, series.pick(keep))
        )

    def _in_order(self, tag: str, series: Series, clock: RowTimes) -> Series:
        series = self._midnights.dated(tag, series)
        self._repeated.saw(tag, series.time_ns)
        try:
            if clock.whole_minutes:
                series = self._minutes.spread(tag, series)
            self._order.check(tag, series)
        except (TwoSeriesError, NeedsSettingError) as error:
            self._ask_which_rows(error)
            raise
        return series

    def _ask_which_rows(self, error: IngestError) -> None:
        """If a column that is not used could tell a tag's series apart."""
        for column in self._layout.columns:
            kinds = list(dict.fromkeys(column.filled))
            if column.title in self._report.roles["not used"] and column.may_be_a_class and len(kinds) > 1:
                raise NeedsSettingError(
                    Message(
                        "a tag has several values for most of its times, and the column {title!r} tells its rows "
                        "apart. Say which rows to take.",
                        title=column.title,
                    ),
                    *({key_of("keep_rows", column.title): kind} for kind in kinds[:4]),
                ) from error

    def _conclude(self) -> None:
        report = self._report
        report.date_order = report.date_order or self._timing.dates.shown
        report.times_rest_on_settings |= self._timing.any_local or self._timing.dates.order is not None
        report.dropped += Counter(repeated_hour=self._repeated.dropped)
        if report.dropped["unreadable_time"] > report.kept:
            raise NeedsSettingError(
                Message(
                    "{timeless} is no time that can be read. Export it like 2026-06-15 05:00:00, or give its format "
                    "in the codes of strftime.",
                    timeless=self._timeless,
                )
                + ("" if self._timeless.isascii() else Message(" If its letters look wrong, set encoding.")),
                {"time_format": "%d/%m/%Y %H:%M:%S"},
            )
        self._qualities.refuse_if_none_good(report.kept)
        if self._timeless:
            report.notes.append(Message("{timeless} is no time, so that row is left out.", timeless=self._timeless))
        for (title, word), samples in self._qualities.unknown.most_common(3):
            report.notes.append(
                Message(
                    "{word!r} under {title} is no known quality, so {samples:,} samples count as bad.",
                    word=word,
                    title=title,
                    samples=samples,
                )
            )
        if self._timing.stated and self._timing.any_local:
            report.roles["zone"] = [self._timing.stated.text[:60]]
        for channel, _ in self._channels:
            value = channel.value
            units = units_in(value.remarks) | self._lines.units.get(value.at, set())
            for tag in self._tags_under.get(value.at, ()) if units or value.label.endswith((")", "]", "）")) else ():
                report.note_units(tag, units | units_in([value.label] * (value.label != channel.name)))
