"""`import`: files into the sample store, all or nothing."""

import hashlib
import json
import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ingest.files.report import describe_dropped
from ingest.nights import NightSorter, by_night
from ingest.samples import FUTURE_NS, MINUTE_NS, Samples, count, time_range_ns
from ingest.store.store import Writer
from service.analysis.progress import Progress
from service.analysis.reading.files import CHECK_TIMES, read_files
from service.errors import UserError
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.plant_files import keep_plant, kept_files
from service.wording import counted, some_of

IMPORTS = "_imports"


class _Footprint:
    """Where one file's samples went, so that an import with corrected settings can take them out again."""

    def __init__(self) -> None:
        self.tags: set[str] = set()
        self.periods_ns: list[tuple[int, int]] = []


@contextmanager
def dated_samples(
    files: Sequence[Path], plant: Plant, progress: Progress
) -> Iterator[tuple[NightSorter, dict[Path, _Footprint]]]:
    """Reads every file to its end before anything else happens."""
    footprints: dict[Path, _Footprint] = {}
    future, timely, latest_ns = Counter[Path](), Counter[Path](), time.time_ns() + FUTURE_NS
    with NightSorter(plant.zone) as sorter:

        def take(path: Path, samples: Samples) -> None:
            if count(samples) and time_range_ns(samples)[1] > latest_ns:
                past = {tag: series.pick(series.time_ns <= latest_ns) for tag, series in samples.items()}
                future[path] += count(samples) - count(past)
                samples = {tag: series for tag, series in past.items() if len(series.time_ns)}
            timely[path] += count(samples)
            footprint = footprints.setdefault(path, _Footprint())
            footprint.tags.update(samples)
            for night, part in by_night(samples, plant.zone):
                footprint.periods_ns.append(time_range_ns(part))
                sorter.add_to(night, part)

        if runs := read_files(files, plant, take, progress):
            raise UserError(f"{min(runs)}: its time_s column has no date. Use `troughwatch analyze` for such runs.")
        for path, samples in future.items():
            if samples > timely[path]:
                raise UserError(f"{path}: {samples:,} samples lie in the future, so nothing was taken. {CHECK_TIMES}")
            logging.getLogger(__name__).warning("%s: left out are %s in the future.", path, counted(samples, "sample"))
        yield sorter, footprints


def import_files(
    files: Sequence[Path],
    plant: Plant,
    folder: Path,
    replace: bool,
    progress: Progress,
    by: str = "unnamed",
    redo: bool = False,
) -> str:
    """Returns a sentence on what was stored. With `redo`, a file that came before takes the place of what it gave."""
    with (
        dated_samples(files, plant, progress) as (sorter, footprints),
        (data := DataFolder(folder)).samples.writing(imported=True) as writer,
    ):
        offered = 0
        for path, footprint in footprints.items():
            _note(writer, path, footprint, replace, redo)
        for night in progress.track(nights := sorter.nights, "Storing"):
            offered += count(samples := sorter.take(night))
            writer.add(samples, "earlier")
        _refuse_if_mostly_conflicts(files, offered, sorter.dropped["conflict"], writer.dropped["conflict"])
    dropped = sorter.dropped + writer.dropped
    sentences = [f"Stored {counted(writer.added, 'new sample')} of {counted(len(nights), 'night')}."]
    if dropped:
        sentences.append(f"Samples of one tag and time count once: {describe_dropped(dropped)}.")
    if writer.dropped["conflict"]:
        sentences.append(
            "The old values were kept"
            + f", but for {counted(writer.corrected, 'sample')} of a worse quality" * bool(writer.corrected)
            + ". "
            "If these files correct an earlier import, repeat it with --replace."
        )
    note_import(data, plant, by, some_of([path.name for path in footprints]), replace, said := " ".join(sentences))
    return said


def note_import(folder: DataFolder, plant: Plant, by: str, source: str, replace: bool, said: str) -> None:
    folder.history.note(by, "import", "corrected" if replace else "added", source, said)
    if not kept_files(folder.database):  # later on, the service's own is the one in use
        keep_plant(folder.database, plant, by)


def _refuse_if_mostly_conflicts(files: Sequence[Path], offered: int, within: int, with_stored: int) -> None:
    if 2 * within > offered:
        raise UserError(
            f"{files[0]}: {within:,} of {offered:,} samples come with two values for one tag and time, so nothing was "
            "stored. Import one kind of value (samples or means, not both), from files with the same time zone."
        )
    if 2 * with_stored > offered:
        raise UserError(
            f"{files[0]}: {with_stored:,} of {offered:,} samples differ from those stored for the same tag and time, "
            "so nothing was stored. Check the time zone and the units. If these files correct an earlier import, "
            "repeat it with --replace."
        )


def _note(writer: Writer, path: Path, footprint: _Footprint, replace: bool, redo: bool) -> None:
    with path.open("rb") as stream:
        record = writer.root / IMPORTS / f"{hashlib.file_digest(stream, 'sha256').hexdigest()[:32]}.json"
    earlier = json.loads(record.read_text()) if record.exists() else {"tags": [], "periods_ns": []}
    tags, periods_ns = (
        footprint.tags.union(earlier["tags"]),
        _joined([*footprint.periods_ns, *map(tuple, earlier["periods_ns"])]),
    )
    if replace or (redo and record.exists() and _joined(footprint.periods_ns) != [*map(tuple, earlier["periods_ns"])]):
        for first_ns, last_ns in periods_ns:
            writer.remove(tags, first_ns, last_ns)
        tags, periods_ns = footprint.tags, _joined(footprint.periods_ns)
    writer.change.put(record).write_text(
        json.dumps({"file": path.name, "tags": sorted(tags), "periods_ns": periods_ns})
    )


def _joined(periods_ns: list[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for first_ns, last_ns in sorted(periods_ns):
        if joined and first_ns <= joined[-1][1] + MINUTE_NS:
            joined[-1] = (joined[-1][0], max(joined[-1][1], last_ns))
        else:
            joined.append((first_ns, last_ns))
    return joined
