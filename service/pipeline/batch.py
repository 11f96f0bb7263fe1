"""`analyze`: files in, every night and the ranking out."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

from heatloss.diagnoser import Diagnoser
from heatloss.plant_diagnoser import PlantDiagnoser
from heatloss.results import Day
from ingest.files.report import describe_dropped
from ingest.samples import Samples
from service.messages.wording import some_of
from service.pipeline.driver import NightFindings, add_to_diagnosis, measure_in_order
from service.pipeline.files import FileSamples, listed_files, parts_in
from service.pipeline.left_out import lasting_misfits, left_out_of_log
from service.pipeline.night import MeasuredNight
from service.pipeline.progress import Progress
from service.pipeline.results import ROUTINE, Analysis, NightResult
from service.pipeline.traces import WrongUnitError
from service.pipeline.workers import Workers, usable_cores
from service.plant.loading import ONLY_EXAMPLES, Plant

BYTES_FOR_WORKERS = 1 << 20  # less is done before they have started
BYTES_OF_MANY_NIGHTS = 50 << 20  # one file of less may be one night, whose kernels use all cores better


def analyze_files(
    files: Iterable[str | Path],
    plant: Plant,
    progress: Progress,
    before_night: Callable[[date, Diagnoser], None] | None = None,
    after_night: Callable[[MeasuredNight, Samples, PlantDiagnoser], None] | None = None,
    diagnoser: PlantDiagnoser | None = None,
) -> Analysis:
    """`before_night` and `after_night` see the diagnoser just before and after each night is added to it."""
    if plant.file.examples:
        logging.getLogger(__name__).warning(ONLY_EXAMPLES)
    diagnoser = diagnoser or plant.diagnoser()
    results = list[NightResult]()
    wrong_units = []
    days = dict[date, Day]()
    with closing(measured_nights(listed_files(files, progress), plant, progress)) as nights:
        for part, night in nights:
            if before_night and night.result.date and diagnoser.loops:
                before_night(night.result.date, diagnoser.loops)
            if night.result.date and results and (last := results[-1].date) and last.month != night.result.date.month:
                days |= _days(diagnoser)  # before it lets go of the oldest
            add_to_diagnosis(
                diagnoser, plant, night.result.date, NightFindings(night.measurement, night.day, night.hours)
            )
            if isinstance(night.problem, WrongUnitError):
                wrong_units.append(night.problem)
            results.append(night.result)
            if after_night:
                after_night(night, part.read(plant, Counter()), diagnoser)
    if len(wrong_units) == len(results):
        raise wrong_units[0]
    if wrong_units:
        logging.getLogger(__name__).warning("%s If the unit is wrong, so are the other nights.", wrong_units[0])
    for misfit in lasting_misfits(results):
        logging.getLogger(__name__).warning("%s", misfit.message)
    days |= _days(diagnoser)
    found = diagnoser.diagnosis()
    analysis = Analysis.of(plant.name, results, found, days.values(), left_out_of_log(plant, found.wrong_clocks))
    for one in (
        one for one in analysis.left_out if not one.check.startswith("unexplained") and one.check not in ROUTINE
    ):
        logging.getLogger(__name__).warning("%s: %s %s", some_of(one.tags) or "The data", one.cause, one.remedy)
    return analysis


def _days(diagnoser: PlantDiagnoser) -> dict[date, Day]:
    found = diagnoser.loops.day_findings() if diagnoser.loops else None
    return {day.date: day for day in found.days} if found else {}


def measured_nights(
    files: list[Path], plant: Plant, progress: Progress
) -> Generator[tuple[FileSamples, MeasuredNight], None, None]:
    """A night's samples can be had until the next is asked for."""
    size = sum(file.stat().st_size for file in files if file.is_file())
    cores = usable_cores() if size > (BYTES_FOR_WORKERS if len(files) > 1 else BYTES_OF_MANY_NIGHTS) else 1
    dropped = Counter[str]()
    with TemporaryDirectory(prefix="troughwatch-") as scratch, Workers(cores, plant) as workers:
        for part, outcome in measure_in_order(parts_in(files, plant, progress, workers, Path(scratch)), workers):
            dropped += outcome.dropped
            if outcome.measured:
                yield part, outcome.measured
            for piece in part.pieces_before:
                piece.unlink()
    if dropped:
        progress.note(f"Samples of one tag and time count once: {describe_dropped(dropped)}.")
