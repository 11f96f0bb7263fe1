"""Reads a user's files for a plant, and reports on each."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ingest.files.reader import read_samples
from ingest.files.report import FileReport, describe_dropped, describe_roles
from ingest.files.text.sources import files_in, sources_in
from ingest.files.times.dates import UnknownDateOrderError
from ingest.grid import Resolution
from ingest.importing import CHECK_TIMES
from ingest.nights import moment
from ingest.samples import FUTURE_NS, Samples, merge
from ingest.tags import describe_missing
from messages import Message, joined
from service.analysis.progress import Progress
from service.analysis.traces import fineness, temperature_resolution
from service.errors import UserError
from service.plant.loading import Plant

log = logging.getLogger(__name__)


class NoLoopError(UserError):
    """The files have no temperature of any loop."""


def read_in_turn(
    paths: list[Path], plant: Plant, take: Callable[[Path, Samples], None], progress: Progress
) -> Iterator[tuple[Path, list["ReadSource"]]]:
    """A file whose dates leave their order open waits for the others, since one of them may settle it."""
    waiting: dict[Path, UnknownDateOrderError] = {}
    orders = {plant.input.usual_date_order} - {None}
    for path in progress.track(paths, "Reading"):
        try:
            sources = read_file(plant, path, partial(take, path))
        except UnknownDateOrderError as error:
            waiting[path] = error
            continue
        orders |= {source.report.date_order for source in sources} - {None}
        yield path, sources
    if waiting and len(orders) != 1:
        raise next(iter(waiting.values()))
    for path in waiting:
        settled = replace(plant, input=replace(plant.input, usual_date_order=min(filter(None, orders))))
        yield path, read_file(settled, path, partial(take, path))


def listed_files(paths: Iterable[str | Path], progress: Progress) -> list[Path]:
    files, passed_over = files_in(map(Path, paths))
    if not files:
        raise UserError(Message("No file was given. Name an export, or a folder of them."))
    if passed_over:
        progress.note(
            Message(
                "Not read, as no export ends so: {passed_over}.",
                passed_over=", ".join(file.name for file in passed_over[:10]),
            )
        )
    return files


@dataclass(frozen=True)
class ReadSource:
    """`run` holds the samples of one without a date."""

    report: FileReport
    resolution: Resolution | None
    run: Samples | None


def read_file(plant: Plant, path: Path, take: Callable[[Samples], None]) -> list[ReadSource]:
    """Dated samples go to `take`."""
    read = []
    for source in sources_in(path):
        report, batches, found = FileReport(source.name), list[Samples](), None
        for as_named in read_samples(source, [*plant.tags, *plant.former.tags], plant.input, report):
            samples = plant.former.under_todays_tags(as_named)
            found = found or temperature_resolution(plant, samples)
            (batches.append if report.relative else take)(samples)
        report.matched = {plant.former.tags.get(tag, tag) for tag in report.matched}
        if report.period_ns and not report.relative and report.period_ns[1] > time.time_ns() + FUTURE_NS:
            until = f"{moment(report.period_ns[1]):%Y-%m-%d}"
            report.notes.append(
                Message(
                    "its times run into the future, to {until}. {check_times}", until=until, check_times=CHECK_TIMES
                )
            )
        read.append(ReadSource(report, found, merge(batches, report.dropped) if batches else None))
    return read


class FileLog:
    """Tells of each file. It keeps the runs without a date, by file, and which tags have been met."""

    def __init__(self, plant: Plant, progress: Progress) -> None:
        self._plant, self._progress = plant, progress
        self.runs: dict[str, Samples] = {}
        self._matched: set[str] = set()
        self._unknown: dict[str, None] = {}
        self._roles = ""
        self._dropped: Counter[str] = Counter()
        self.kept = 0

    def note(self, sources: list[ReadSource]) -> None:
        for source in sources:
            report, found = source.report, source.resolution
            self.runs |= {report.name: source.run} if source.run is not None else {}
            self._progress.note(joined([_summary(report, self._plant), fineness(found)[1] if found else ""]))
            if (roles := describe_roles(report)) and roles != self._roles:  # once for a run of files alike
                self._progress.note(f"  {roles}")
            self._roles, self.kept, self._dropped = roles, self.kept + report.kept, self._dropped + report.dropped
            for note in report.notes:
                log.warning("%s: %s", report.name, note)
            self._matched |= report.matched
            self._unknown |= dict.fromkeys(report.unknown)

    def check_tags(self, first_file: Path, needs_loops: bool = True) -> None:
        """A correction of the weather or of a meter needs no loop, if it has no other tag."""
        missing = [tag for tag in self._plant.tags if tag not in self._matched]
        needs_loops = needs_loops or bool(self._unknown) or not self._matched
        if needs_loops and not self._matched.intersection(self._plant.temperature_tags):
            raise NoLoopError(
                Message(
                    "{first_file}: no sample of any loop's temperature was found. {why_none}",
                    first_file=first_file,
                    why_none=self._why_none(missing),
                )
            )
        if not self.kept:
            raise UserError(
                Message(
                    "{first_file}: no sample is good; there are {dropped}. Check the export's period, and "
                    "quality_scheme and good_words under [input] in the plant file.",
                    first_file=first_file,
                    dropped=describe_dropped(self._dropped),
                )
            )
        if missing:
            log.warning("No samples for %s.", describe_missing(missing, self._unknown))

    def _why_none(self, missing: list[str]) -> str:
        if self._dropped["other_rows"]:
            return Message("keep_rows under [input] in the plant file leaves no row of them. Correct it.")
        if not self._unknown:
            return Message(
                "{roles} Check the export's period, or state the roles in columns under [input].", roles=self._roles
            )
        names = ", ".join(map(repr, list(self._unknown)[:3]))
        garbled = "" if names.isascii() else Message(" If the names look garbled, set encoding under [input].")
        return Message(
            "The data names {names}; expected {missing}. If those are your tags, correct `tag` under [loop] in the "
            "plant file, or draft one with `troughwatch init FILE`. If they are not, name the column that holds the "
            'tags: columns."LABEL" = "tag" under [input].{garbled}',
            names=names,
            missing=describe_missing(missing, self._unknown, 3),
            garbled=garbled,
        )


def _summary(report: FileReport, plant: Plant) -> str:
    period = "no samples"
    if report.period_ns and report.relative:
        period = Message(
            "a run of {period_ns:,.0f} s", period_ns=(report.period_ns[1] - report.period_ns[0]) / 1000000000.0
        )
    elif report.period_ns:
        period = " to ".join(f"{moment(time_ns, plant.zone):%Y-%m-%d %H:%M %Z}" for time_ns in report.period_ns)
    others = f" ({len(report.unknown):,} more not used)" if report.unknown else ""
    return Message(
        "{report_name}: {layout}, {period}, {count:,} of {other_count:,} tags{others}; {kept:,} samples kept; "
        "dropped: {dropped}.",
        report_name=report.name,
        layout=report.layout,
        period=period,
        count=len(report.matched),
        other_count=len(plant.tags),
        others=others,
        kept=report.kept,
        dropped=describe_dropped(report.dropped),
    )
