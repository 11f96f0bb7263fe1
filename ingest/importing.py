"""Files into the store, whether a command, the set-up page or the watched folder brings them."""

import hashlib
import re
import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np

from ingest.errors import IngestError
from ingest.files.reader import read_samples
from ingest.files.report import FileReport
from ingest.files.sources import sources_in
from ingest.nights import NightSorter, night_bounds_ns, night_of
from ingest.samples import DAY_NS, FUTURE_NS, Flag, Samples, count, time_range_ns
from ingest.settings import InputSettings, Wanted
from ingest.store.origins import ImportKind, Origin
from ingest.store.writer import Misreading, Statement, Writer
from messages import Message

CHECK_TIMES = Message("Check the logger's clock, and date_order and timezone under [input] in the plant file.")
MANY_TAGS = 40  # more than a weather station has
HOT_OIL = (100.0, 900.0)  # in any unit of temperature; air, humidity and wind stay below it, and air pressure above


class ForeignFilesError(IngestError):
    """Files that are not this plant's."""

    def __init__(self, paths: Sequence[Path], message: str) -> None:
        super().__init__(message)
        self.paths = paths


@dataclass
class _ImportedFile:
    """`again` is the origin that it was before, if it is read again; `copy_of` another file's that it repeats."""

    path: Path
    reports: list[FileReport] = field(default_factory=list)
    tags: set[str] = field(default_factory=set)
    samples: int = 0
    in_future: int = 0
    again: Origin | None = None
    copy_of: Origin | None = None
    misread: Origin | None = None  # an earlier import of it, at other times, whose place it takes
    origin: Origin | None = None


def stamp_settings(settings: InputSettings) -> str:
    """Those that decide at which time a file's rows are stored."""
    return f"{settings.zone} {settings.zone_is_set} {settings.date_order} {settings.time_format}"


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]


def is_of_file(origin: Origin, path: Path) -> bool:
    return path.is_file() and origin.digest.startswith(file_digest(path))


class FileImport:
    """Holds the samples of some files by night, and then stores them all, or none."""

    def __init__(self, wanted: Wanted, sorter: NightSorter) -> None:
        self.files: dict[Path, _ImportedFile] = {}
        self.sorter = sorter
        self._wanted = wanted
        self._latest_ns = time.time_ns() + FUTURE_NS

    def take(self, path: Path, samples: Samples) -> None:
        file = self.files.setdefault(path, _ImportedFile(path))
        if count(samples) and time_range_ns(samples)[1] > self._latest_ns:
            past = {tag: series.pick(series.time_ns <= self._latest_ns) for tag, series in samples.items()}
            file.in_future += count(samples) - count(past)
            samples = {tag: series for tag, series in past.items() if len(series.time_ns)}
        file.samples += count(samples)
        file.tags.update(samples)
        self.sorter.add(samples, path)

    def judge(self, path: Path, reports: list[FileReport]) -> None:
        """Of a file that has been read to its end, by itself."""
        if not (file := self.files.get(path)):
            return
        file.reports = reports
        if file.in_future > file.samples:
            problem = Message(
                "{in_future:,} samples lie in the future, so nothing was taken. {check_times}",
                in_future=file.in_future,
                check_times=CHECK_TIMES,
            )
            raise IngestError(Message("{path}: {problem}", path=path, problem=problem))
        unknown = [name for report in reports for name in report.unknown]
        if file.tags and not file.tags & self._wanted.loop_tags and _has_other_loops(path, unknown, self._wanted):
            raise ForeignFilesError(
                [path],
                Message(
                    "{path}: it has no loop temperature of this plant, but other tags, such as {unknown}. It seems to "
                    "be another plant's, so nothing was stored. If it is yours, export only the tags of the plant "
                    "file.",
                    path=path,
                    unknown=unknown[0],
                ),
            )

    def store(
        self,
        writer: Writer,
        kind: ImportKind,
        by: str = "",
        clears: bool = False,
        track: Callable[[Sequence[date]], Iterable[date]] = iter,
    ) -> None:
        """A person's import may not change most of a night, unless it `clears`. A watched file may."""
        files = [file for file in self.files.values() if file.samples]
        described = {file.path: self._described(file, kind, by, clears) for file in files}
        _find_copies(files, described, writer.imports.in_force())
        new = [file for file in files if not file.again and not file.copy_of]
        for file, origin in zip(new, writer.imports.begin(described[file.path] for file in new), strict=True):
            file.origin = origin
            if kind == "upload":
                shutil.copyfile(file.path, writer.change.put(origin.kept_file(writer.root)))
        misread = [self._read_again(writer, file, described[file.path]) for file in files if file.again]
        misread += [Misreading(file.misread, file.tags) for file in files if file.misread]
        for night in track(sorted({*self.sorter.nights, *self._nights_of(misread)})):
            self._store_night(writer, night, misread, guarded=bool(new) and kind != "watch" and not clears)
        for file in files:
            _conclude(writer, file)

    def _described(self, file: _ImportedFile, kind: ImportKind, by: str, clears: bool) -> Origin:
        """Two files of one tag each may differ only in their names, so the tags then count as content."""
        digest = file_digest(file.path)
        if any(report.layout == "one tag" for report in file.reports):
            digest += " " + hashlib.sha256(repr(sorted(file.tags)).encode()).hexdigest()[:16]
        rests_on_settings = any(report.times_rest_on_settings for report in file.reports)
        return Origin(
            kind,
            name=file.path.name.encode(errors="replace").decode(),
            source=f"upload {digest}" if kind == "upload" else str(file.path.resolve()),
            by=by,
            clears=clears,
            digest=digest,
            stamp_settings=stamp_settings(self._wanted.settings) if rests_on_settings else "",
            date_order=next((report.date_order for report in file.reports if report.date_order), None),
            plant_file=self._wanted.plant_file,
        )

    def _read_again(self, writer: Writer, file: _ImportedFile, now: Origin) -> Misreading:
        """It keeps its place among the imports, so it undoes no later correction."""
        assert file.again
        origin = replace(file.again, samples=0, stamp_settings=now.stamp_settings, date_order=now.date_order)
        file.origin = writer.imports.put(replace(origin, plant_file=now.plant_file))
        former = {old for old, tag in self._wanted.former_tags.items() if tag in file.tags}
        return Misreading(file.origin, file.tags | former)

    def _nights_of(self, misread: list[Misreading]) -> Iterator[date]:
        for origin in (one.origin for one in misread):
            if origin.first_ns and origin.last_ns:
                times_ns = (*range(origin.first_ns, origin.last_ns, DAY_NS // 2), origin.last_ns)
                yield from (night_of(time_ns, self._wanted.zone) for time_ns in times_ns)

    def _store_night(self, writer: Writer, night: date, misread: list[Misreading], guarded: bool) -> None:
        start_ns, end_ns = night_bounds_ns(night, self._wanted.zone)
        period = start_ns, end_ns - 1
        files = {}
        statements = []
        for path, samples in self.sorter.take_each(night).items():
            if origin := (file := self.files[path]).origin:
                files[origin.id] = file
                statements.append(Statement(origin, samples, dict.fromkeys(file.tags, time_range_ns(samples))))
            else:
                writer.tally.dropped["repeat"] += count(samples)
        before = {number: writer.imports.origins[number] for number in files}
        added_before = writer.tally.added - writer.tally.removed
        writer.add(statements, period, [one for one in misread if _reaches(one.origin, start_ns, end_ns)])
        for number, file in files.items() if guarded else ():
            now = writer.imports.origins[number]
            altered = now.changed + now.removed - before[number].changed - before[number].removed
            if file.again or not altered:
                continue
            stored = writer.count_in_force(period) - (writer.tally.added - writer.tally.removed - added_before)
            if 2 * altered > stored:
                raise IngestError(
                    Message(
                        "{path}: it would change {altered:,} of the {stored:,} stored samples of the night of "
                        "{night}, so nothing was stored. Check the time zone and the units. If it is meant to take "
                        "the place of that night, import it with --replace.",
                        path=file.path,
                        altered=altered,
                        stored=stored,
                        night=night,
                    ),
                )


def _reaches(origin: Origin, start_ns: int, end_ns: int) -> bool:
    return origin.first_ns is not None and origin.first_ns < end_ns and (origin.last_ns or 0) >= start_ns


def _find_copies(files: list[_ImportedFile], described: dict[Path, Origin], in_force: list[Origin]) -> None:
    """A person's copy of a file is read again in that file's place, which brings back what has expired since."""
    latest_version = {origin.source: origin for origin in in_force}
    by_digest = {origin.digest: origin for origin in in_force if origin.digest}
    met: dict[str, Origin] = {}
    for file in (file for file in files if not file.again):
        own = described[file.path]
        known = by_digest.get(own.digest)
        if own.digest in met:
            file.copy_of = met[own.digest]
        elif not known or (known.source == own.source and known is not latest_version[own.source]):
            met[own.digest] = own  # a new file, or one that has been put back to an earlier version
        elif own.kind == "watch" and known.source != own.source:
            file.copy_of = known
        elif own.kind != "watch" and (known.kind == "earlier" or own.clears):
            met[own.digest] = own
            file.misread = known if known.stamp_settings not in ("", own.stamp_settings) else None
        else:
            file.again = met[own.digest] = known


def _conclude(writer: Writer, file: _ImportedFile) -> None:
    if not file.origin:
        return
    if file.again:  # its counts stay those of its own time
        now = writer.imports.origins[file.again.id]
        added = max(file.again.added + now.samples - file.again.samples, 0)
        writer.imports.put(replace(now, added=added, changed=file.again.changed, removed=file.again.removed))
    elif 2 * (conflicts := writer.conflicts[file.origin.id]) > file.samples:
        raise IngestError(
            Message(
                "{path}: {conflicts:,} of its {samples:,} samples have another value in the other files, so nothing "
                "was stored. If it corrects them, import it after them. If not, check that all have one time zone and "
                "one kind of value: samples or means.",
                path=file.path,
                conflicts=conflicts,
                samples=file.samples,
            ),
        )


def _has_other_loops(path: Path, unknown: list[str], wanted: Wanted) -> bool:
    """Whether it has many other tags, or some with a number in their names that read as hot oil does."""
    numbered = [name for name in unknown if re.search(r"\d", name)]
    if len(unknown) >= MANY_TAGS or len(numbered) < 2:
        return len(unknown) >= MANY_TAGS
    hot = Counter[str]()
    for source in sources_in(path):
        for samples in read_samples(source, numbered, wanted.settings, FileReport(source.name)):
            for tag, series in samples.items():
                values = series.value[series.flag == Flag.GOOD]
                hot[tag] += 2 * int(np.sum((values > HOT_OIL[0]) & (values < HOT_OIL[1]))) - len(values)
    return len(+hot) >= 2
