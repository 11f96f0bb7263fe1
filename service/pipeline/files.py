"""A user's files, read for a plant and cut into nights, in order."""

import logging
import pickle
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from ingest.files.reader import read_samples
from ingest.files.report import FileReport, describe_dropped, describe_roles
from ingest.files.sources import files_in, sources_in
from ingest.files.stamps import UnknownDateOrderError
from ingest.files.typed import earliest_ns
from ingest.grid import Resolution
from ingest.importing import CHECK_TIMES
from ingest.nights import by_night, moment, night_bounds_ns
from ingest.samples import FUTURE_NS, HOUR_NS, Samples, Series, merge, time_range_ns
from ingest.tags import describe_missing
from messages import Message, joined
from service.errors import UserError
from service.pipeline.progress import Progress
from service.pipeline.traces import fineness, temperature_resolution, within
from service.pipeline.workers import Workers
from service.plant.loading import Plant

# Reads a user's files for a plant, and reports on each.

log = logging.getLogger(__name__)


class NoLoopError(UserError):
    """The files have no temperature of any loop."""


def read_in_turn(
    paths: list[Path], plant: Plant, take: Callable[[Path, Samples], None], progress: Progress
) -> Iterator[tuple[Path, list["_ReadSource"]]]:
    """A file whose dates leave their order open waits for the others, since one of them may settle it."""
    waiting: dict[Path, UnknownDateOrderError] = {}
    orders = {plant.input.usual_date_order} - {None}
    for path in progress.track(paths, "Reading"):
        try:
            sources = _read_file(plant, path, partial(take, path))
        except UnknownDateOrderError as error:
            waiting[path] = error
            continue
        orders |= {source.report.date_order for source in sources} - {None}
        yield path, sources
    if waiting and len(orders) != 1:
        raise next(iter(waiting.values()))
    for path in waiting:
        settled = replace(plant, input=replace(plant.input, usual_date_order=min(filter(None, orders))))
        yield path, _read_file(settled, path, partial(take, path))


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
class _ReadSource:
    """`run` holds the samples of one without a date."""

    report: FileReport
    resolution: Resolution | None
    run: Samples | None


def _read_file(plant: Plant, path: Path, take: Callable[[Samples], None]) -> list[_ReadSource]:
    """Dated samples go to `take`."""
    read = []
    for source in sources_in(path):
        report = FileReport(source.name)
        batches = list[Samples]()
        found = None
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
        read.append(_ReadSource(report, found, merge(batches, report.dropped) if batches else None))
    return read


class FileLog:
    """Tells of each file. It keeps the runs without a date, by file, and which tags have been met."""

    def __init__(self, plant: Plant, progress: Progress) -> None:
        self._plant = plant
        self._progress = progress
        self.runs: dict[str, Samples] = {}
        self._matched: set[str] = set()
        self._unknown: dict[str, None] = {}
        self._roles = ""
        self._dropped: Counter[str] = Counter()
        self.kept = 0

    def note(self, sources: list[_ReadSource]) -> None:
        for source in sources:
            report = source.report
            found = source.resolution
            self.runs |= {report.name: source.run} if source.run is not None else {}
            self._progress.note(joined([_summary(report, self._plant), fineness(found)[1] if found else ""]))
            if (roles := describe_roles(report)) and roles != self._roles:  # once for a run of files alike
                self._progress.note(f"  {roles}")
            self._roles = roles
            self.kept = self.kept + report.kept
            self._dropped = self._dropped + report.dropped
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


# A file's samples, cut into nights. They wait in a scratch folder for the worker that measures their night.

LastSamples = dict[str, tuple[int, float, int]]  # by tag: time, value and flag


@dataclass(frozen=True)
class _Piece:
    night: date
    path: Path
    first_ns: int
    last: LastSamples


@dataclass(frozen=True)
class _CutFile:
    sources: list[_ReadSource]
    pieces: list[_Piece]


def _cut_file(plant: Plant, path: Path, scratch: Path) -> _CutFile:
    pieces = []

    def take(samples: Samples) -> None:
        for night, part in by_night(samples, plant.zone):
            with (kept := scratch / uuid.uuid4().hex).open("wb") as stream:
                pickle.dump(part, stream, pickle.HIGHEST_PROTOCOL)
            pieces.append(_Piece(night, kept, time_range_ns(part)[0], _last_of(part)))

    return _CutFile(_read_file(plant, path, take), pieces)


def _last_of(samples: Samples) -> LastSamples:
    rows = {id(one.time_ns): one.time_ns for one in samples.values() if len(one.time_ns)}
    last = {clock: time_ns.argmax() for clock, time_ns in rows.items()}
    return {
        tag: (one.time_ns.item(at), one.value.item(at), one.flag.item(at))
        for tag, one in samples.items()
        if (at := last.get(id(one.time_ns))) is not None
    }


def _latest(found: Iterable[LastSamples]) -> LastSamples:
    newest: LastSamples = {}
    for some in found:
        newest |= {tag: one for tag, one in some.items() if tag not in newest or one > newest[tag]}
    return newest


def _as_samples(last: LastSamples, tags: list[str]) -> Samples:
    return {
        tag: Series(np.array(last[tag][:1]), np.array(last[tag][1:2]), np.array(last[tag][2:], np.uint8))
        for tag in tags
        if tag in last
    }


def _read_pieces(paths: Iterable[Path], dropped: Counter[str] | None = None) -> Samples:
    def loaded(path: Path) -> Samples:
        with path.open("rb") as stream:
            samples: Samples = pickle.load(stream)
        return samples

    return merge(map(loaded, paths), dropped)


# A user's files as runs and nights, in order. A night is given out as soon as no unread file can add to it.

ZONE_SLACK_NS = 15 * HOUR_NS  # a stamp without a zone may be this much later than its moment


@dataclass(frozen=True)
class FileSamples:
    """A night, in its pieces; or a run without a date, with its file's name and its samples."""

    night: date | None
    pieces: list[Path] = field(default_factory=list)
    pieces_before: list[Path] = field(default_factory=list)  # of the night before, which has the day's first half
    last_samples: LastSamples = field(default_factory=dict)  # of all earlier nights
    source: str | None = None
    run: Samples | None = None

    def read(self, plant: Plant, dropped: Counter[str]) -> Samples:
        return _read_pieces(self.pieces, dropped) if self.run is None else self.run

    def read_night_before(self, plant: Plant) -> Samples:
        return _read_pieces(self.pieces_before)

    def last_before(self, tags: Collection[str], start_ns: int, end_ns: int) -> Samples:
        own = _read_pieces(self.pieces)
        known = merge([_as_samples(self.last_samples, list(tags)), {tag: own[tag] for tag in tags if tag in own}])
        return {tag: one.pick(slice(-1, None)) for tag, one in within(known, start_ns, end_ns).items()}


def parts_in(
    files: list[Path], plant: Plant, progress: Progress, workers: Workers, scratch: Path
) -> Iterator[FileSamples]:
    """Files that do not tell when they begin are read first."""
    begins_ns = {file: earliest_ns(file) for file in files}
    files = sorted(files, key=lambda file: (begins_ns[file] is not None, begins_ns[file] or 0))
    log = FileLog(plant, progress)
    nights = _Nights(plant)
    coming = (workers.run(_cut_file, file, scratch) for file in files)
    reading = deque(islice(coming, workers.size))
    for file, following in zip(progress.track(files, "Reading"), [*files[1:], None], strict=True):
        reading.extend(islice(coming, 1))
        log.note((cut := reading.popleft()()).sources)
        nights.add(file, cut.pieces)
        if following and (next_ns := begins_ns[following]) is not None:
            yield from _runs(log)
            yield from map(nights.take, nights.ended_by(next_ns - ZONE_SLACK_NS))
    log.check_tags(files[0])
    yield from _runs(log)
    yield from map(nights.take, progress.track(sorted(nights.waiting), "Analysing"))


class _Nights:
    def __init__(self, plant: Plant) -> None:
        self._zone = plant.zone
        self._given_until_ns = 0
        self.waiting: dict[date, list[_Piece]] = {}
        self._before: list[Path] = []
        self._last: LastSamples = {}

    def add(self, file: Path, pieces: list[_Piece]) -> None:
        for piece in pieces:
            if piece.first_ns < self._given_until_ns:
                raise UserError(
                    Message(
                        "{file}: its samples are older than its column of timestamps says. Remove that column.",
                        file=file,
                    )
                )
            self.waiting.setdefault(piece.night, []).append(piece)

    def ended_by(self, time_ns: int) -> list[date]:
        return [night for night in sorted(self.waiting) if night_bounds_ns(night, self._zone)[1] <= time_ns]

    def take(self, night: date) -> FileSamples:
        pieces = self.waiting.pop(night)
        self._given_until_ns = night_bounds_ns(night, self._zone)[1]
        part = FileSamples(night, [piece.path for piece in pieces], self._before, self._last)
        self._before, self._last = part.pieces, _latest([self._last, *(piece.last for piece in pieces)])
        return part


def _runs(log: FileLog) -> Iterator[FileSamples]:
    for name in sorted(log.runs, key=lambda name: (Path(name).name, name)):
        yield FileSamples(None, source=Path(name).name, run=log.runs.pop(name))
