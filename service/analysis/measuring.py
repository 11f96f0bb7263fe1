"""The nights of a user's files, measured in worker processes and given out in order."""

from collections import Counter, deque
from collections.abc import Generator, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from ingest.files.report import describe_dropped
from ingest.samples import Samples, merge
from service.analysis.cores import usable_cores
from service.analysis.day import has_daylight
from service.analysis.night import Earlier, MeasuredNight, prepare
from service.analysis.progress import Progress
from service.analysis.reading.order import Part, parts_in
from service.analysis.reading.pieces import as_samples, joined
from service.analysis.sun import dark_bounds_ns
from service.analysis.traces import HELD_NS, within
from service.analysis.workers import Workers
from service.plant.loading import Plant

BYTES_FOR_WORKERS = 1 << 20  # less is done before they have started
BYTES_OF_MANY_NIGHTS = 50 << 20  # one file of less may be one night, whose kernels use all cores better


def measured_nights(
    files: list[Path], plant: Plant, progress: Progress
) -> Generator[tuple[Part, MeasuredNight], None, None]:
    """A part's samples can be had until the next is asked for."""
    size = sum(file.stat().st_size for file in files if file.is_file())
    cores = usable_cores() if size > (BYTES_FOR_WORKERS if len(files) > 1 else BYTES_OF_MANY_NIGHTS) else 1
    dropped = Counter[str]()
    with TemporaryDirectory(prefix="troughwatch-") as scratch, Workers(cores, plant) as workers:
        for part, night, repeats in _in_order(parts_in(files, plant, progress, workers, Path(scratch)), workers):
            dropped += repeats
            yield part, night
            for piece in part.pieces_before:
                piece.unlink()
    if dropped:
        progress.note(f"Samples of one tag and time count once: {describe_dropped(dropped)}.")


def _in_order(parts: Iterator[Part], workers: Workers) -> Iterator[tuple[Part, MeasuredNight, Counter[str]]]:
    """Each night is finished from the one before it, while the caller is still busy with that one."""
    begun = ((part, workers.begin(_measure, part)) for part in parts)
    waiting, earlier = deque(islice(begun, 1)), None
    outcome = waiting[0][1].resume(None) if waiting else None
    while outcome:
        (night, repeats), part = outcome(), waiting.popleft()[0]
        earlier = Earlier.of(part.night, night.measurement) if part.night and night.measurement else earlier
        waiting.extend(islice(begun, not waiting))
        outcome = waiting[0][1].resume(earlier) if waiting else None
        waiting.extend(islice(begun, min(workers.size + 1 - len(waiting), 2)))
        yield part, night, repeats


def samples_of(part: Part, dropped: Counter[str] | None = None) -> Samples:
    return joined(part.pieces, dropped) if part.run is None else part.run


def _measure(plant: Plant, part: Part) -> Generator[None, Earlier | None, tuple[MeasuredNight, Counter[str]]]:
    samples = samples_of(part, dropped := Counter[str]())
    by_day = part.night and (plant.focus_tags or has_daylight(plant, part.night, samples))
    day = merge([joined(part.pieces_before), samples]) if by_day else None
    last_before = partial(_last_before, plant, part, samples) if part.night else None
    finish = prepare(plant, part.night, samples, part.source, last_before, day)
    return finish((yield)), dropped


def _last_before(plant: Plant, part: Part, samples: Samples, tags: list[str]) -> Samples:
    assert part.night
    sunset_ns = dark_bounds_ns(plant, part.night)[0]
    known = merge([as_samples(part.last_before, tags), {tag: samples[tag] for tag in tags if tag in samples}])
    return {tag: one.pick(slice(-1, None)) for tag, one in within(known, sunset_ns - HELD_NS, sunset_ns).items()}
