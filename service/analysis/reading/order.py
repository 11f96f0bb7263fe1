"""A user's files as runs and nights, in order. A night is given out as soon as no unread file can add to it."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from ingest.files.report import describe_dropped
from ingest.files.text.parquet import earliest_ns
from ingest.nights import NightSorter, night_bounds_ns
from ingest.samples import HOUR_NS, Samples, count, time_range_ns
from service.analysis.progress import Progress
from service.analysis.reading.files import FileReader, listed_files
from service.errors import UserError
from service.plant.loading import Plant

ZONE_SLACK_NS = 15 * HOUR_NS  # a stamp without a zone may be this much later than its moment


@dataclass(frozen=True)
class Part:
    """A night, or a run without a date."""

    night: date | None
    source: str | None
    samples: Samples


def parts_in(paths: Iterable[str | Path], plant: Plant, progress: Progress) -> Generator[Part, None, None]:
    """Files that do not tell when they begin are read first. Until then, the nights wait in a `NightSorter`."""
    begins_ns = {file: earliest_ns(file) for file in listed_files(paths, progress)}
    files = sorted(begins_ns, key=lambda file: (begins_ns[file] is not None, begins_ns[file] or 0))
    reader, given_until_ns = FileReader(plant, progress), None
    with NightSorter(plant.zone) as sorter:

        def take(path: Path, samples: Samples) -> None:
            if given_until_ns and count(samples) and time_range_ns(samples)[0] < given_until_ns:
                raise UserError(
                    f"{path}: its samples are older than its column of timestamps says. Remove that column."
                )
            sorter.add(samples)

        for file, following in zip(progress.track(files, "Reading"), [*files[1:], None], strict=True):
            reader.read(file, take)
            if following and (next_ns := begins_ns[following]) is not None:
                yield from _runs(reader)
                for night in sorter.nights:
                    if (end_ns := night_bounds_ns(night, plant.zone)[1]) <= next_ns - ZONE_SLACK_NS:
                        given_until_ns = end_ns
                        yield Part(night, None, sorter.take(night))
        reader.check_tags(files[0])
        yield from _runs(reader)
        for night in progress.track(sorter.nights, "Analysing"):
            yield Part(night, None, sorter.take(night))
        if sorter.dropped:
            progress.note(f"Samples of one tag and time count once: {describe_dropped(sorter.dropped)}.")


def _runs(reader: FileReader) -> Generator[Part, None, None]:
    for name in sorted(reader.runs, key=lambda name: (Path(name).name, name)):
        yield Part(None, Path(name).name, reader.runs.pop(name))
