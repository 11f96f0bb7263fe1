"""What was read from a file, and what was not."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ingest.files.layout import Channel, TableLayout
from ingest.files.table import Head
from ingest.samples import Flag, Samples, time_range_ns
from ingest.settings import DateOrder
from messages import Message


@dataclass
class FileReport:
    """`dropped` counts by cause what the analysis will not see; flagged samples are still stored."""

    name: str
    layout: str = ""
    relative: bool = False
    sorted_by_clock: bool = False  # as a database gives its rows, which mixes the two passes of the autumn hour
    times_rest_on_settings: bool = False  # on the zone or the order of dates
    date_order: DateOrder | None = None  # if its own dates have shown it
    period_ns: tuple[int, int] | None = None
    matched: set[str] = field(default_factory=set)
    unknown: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)  # tags that a historian says it does not have
    units: dict[str, set[str]] = field(default_factory=dict)  # as the file states them, by tag
    general_units: set[str] = field(default_factory=set)  # stated for no tag in particular
    roles: dict[str, list[str]] = field(default_factory=dict)  # the columns that have each
    header_lines: int = 0
    lines_not_used: int = 0
    kept: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def describe(self, head: Head, layout: TableLayout, used: list[Channel]) -> None:
        self.layout = layout.kind
        self.relative = layout.channels[0].clock.relative
        self.header_lines += any(head.header) + len(head.beside)
        self.lines_not_used += sum(map(any, head.above))
        places = {
            "time": {at for channel in used for at in channel.clock.places},
            "tag": {channel.names.at for channel in used if channel.names},
            "value": {column.at for channel in used for column in (channel.value, channel.whole_numbers) if column},
            "quality": {quality.column.at for channel in used for quality in channel.qualities},
            "unit": {channel.units.at for channel in used if channel.units},
            Message("choice of rows"): {column.at for column in layout.filters},
        }
        places["not used"] = {column.at for column in layout.columns}.difference(*places.values())
        for role, columns in places.items():
            titles = (layout.columns[at].title for at in sorted(columns))
            self.roles[role] = list(dict.fromkeys([*self.roles.get(role, ()), *titles]))

    def note_units(self, tag: str, units: set[str]) -> None:
        if units:
            self.units.setdefault(tag, set()).update(units)

    def tally(self, samples: Samples) -> None:
        if not samples:
            return
        first_ns, last_ns = time_range_ns(samples)
        self.period_ns = (
            (min(first_ns, self.period_ns[0]), max(last_ns, self.period_ns[1]))
            if self.period_ns
            else (first_ns, last_ns)
        )
        self.matched.update(samples)
        by_flag = count_flags(samples)
        self.kept += by_flag.pop("good", 0)
        self.dropped += by_flag


def count_flags(samples: Samples) -> Counter[str]:
    flags = np.concatenate([np.empty(0, np.uint8), *(series.flag for series in samples.values())])
    counts = np.bincount(flags[flags > 0], minlength=len(Flag)).tolist()
    counts[Flag.GOOD] = len(flags) - sum(counts)
    return +Counter({flag.name.lower(): counts[flag] for flag in Flag})


def describe_dropped(dropped: Counter[str]) -> str:
    causes = (
        Message("{number:,} {replace}", number=number, replace=cause.replace("_", " "))
        for cause, number in sorted(dropped.items())
        if number
    )
    return ", ".join(causes) or "none"


def describe_roles(report: FileReport, most: int = 4) -> str:
    parts = [
        f"{role}: {', '.join(titles[:most])}" + f" and {len(titles) - most:,} more" * (len(titles) > most)
        for role, titles in report.roles.items()
        if titles
    ]
    lines = Message(
        " Lines: {header_lines} of header, {lines_not_used:,} not used.",
        header_lines=report.header_lines,
        lines_not_used=report.lines_not_used,
    )
    return Message("Columns, {roles}.", roles="; ".join(parts)) + lines if parts else ""
