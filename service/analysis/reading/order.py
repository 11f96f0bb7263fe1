"""A user's files as runs and nights, in order. A night is given out as soon as no unread file can add to it."""

from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import islice
from pathlib import Path

from ingest.files.text.parquet import earliest_ns
from ingest.nights import night_bounds_ns
from ingest.samples import HOUR_NS, Samples, merge
from messages import Message
from service.analysis.progress import Progress
from service.analysis.reading.files import FileLog
from service.analysis.reading.pieces import LastSamples, Piece, as_samples, cut_file, joined, latest
from service.analysis.traces import within
from service.analysis.workers import Workers
from service.errors import UserError
from service.plant.loading import Plant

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
        return joined(self.pieces, dropped) if self.run is None else self.run

    def read_night_before(self, plant: Plant) -> Samples:
        return joined(self.pieces_before)

    def last_before(self, tags: Collection[str], start_ns: int, end_ns: int) -> Samples:
        own = joined(self.pieces)
        known = merge([as_samples(self.last_samples, list(tags)), {tag: own[tag] for tag in tags if tag in own}])
        return {tag: one.pick(slice(-1, None)) for tag, one in within(known, start_ns, end_ns).items()}


def parts_in(
    files: list[Path], plant: Plant, progress: Progress, workers: Workers, scratch: Path
) -> Iterator[FileSamples]:
    """Files that do not tell when they begin are read first."""
    begins_ns = {file: earliest_ns(file) for file in files}
    files = sorted(files, key=lambda file: (begins_ns[file] is not None, begins_ns[file] or 0))
    log, nights = FileLog(plant, progress), _Nights(plant)
    coming = (workers.run(cut_file, file, scratch) for file in files)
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
        self._zone, self._given_until_ns = plant.zone, 0
        self.waiting: dict[date, list[Piece]] = {}
        self._before: list[Path] = []
        self._last: LastSamples = {}

    def add(self, file: Path, pieces: list[Piece]) -> None:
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
        pieces, self._given_until_ns = self.waiting.pop(night), night_bounds_ns(night, self._zone)[1]
        part = FileSamples(night, [piece.path for piece in pieces], self._before, self._last)
        self._before, self._last = part.pieces, latest([self._last, *(piece.last for piece in pieces)])
        return part


def _runs(log: FileLog) -> Iterator[FileSamples]:
    for name in sorted(log.runs, key=lambda name: (Path(name).name, name)):
        yield FileSamples(None, source=Path(name).name, run=log.runs.pop(name))
