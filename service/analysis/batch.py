"""`analyze`: files in, every night and the ranking out."""

import logging
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from pathlib import Path

from heatloss.diagnosis.diagnoser import Diagnoser
from ingest.samples import Samples
from service.analysis.ahead import ahead
from service.analysis.misfits import lasting_misfits
from service.analysis.night import Earlier, MeasuredNight, measure
from service.analysis.order import Part, parts_in
from service.analysis.progress import SILENT, Progress
from service.analysis.results import Analysis
from service.analysis.traces import WrongUnitError
from service.plant.loading import Plant

Observer = Callable[[MeasuredNight, Samples, Diagnoser], None]


def analyze(files: Iterable[str | Path], plant: Plant) -> Analysis:
    """Measure every night in these files or folders, and diagnose the field. Raises ValueError for bad input."""
    return analyze_files([files] if isinstance(files, str | Path) else files, plant, SILENT)


def analyze_files(
    files: Iterable[str | Path], plant: Plant, progress: Progress, observer: Observer | None = None
) -> Analysis:
    """`observer` sees each night once it has been added."""
    diagnoser = Diagnoser(plant.field, plant.tube, plant.operation)
    results, wrong_units = [], []
    with closing(ahead(_measured(ahead(parts_in(files, plant, progress)), plant))) as nights:
        for night, samples in nights:
            if night.measurement:
                diagnoser.add_night(night.result.date, night.measurement)
            elif isinstance(night.problem, WrongUnitError):
                wrong_units.append(night.problem)
            results.append(night.result)
            if observer:
                observer(night, samples, diagnoser)
    if len(wrong_units) == len(results):
        raise wrong_units[0]
    if wrong_units:
        logging.getLogger(__name__).warning("%s If the unit is wrong, so are the other nights.", wrong_units[0])
    for misfit in lasting_misfits(results):
        logging.getLogger(__name__).warning("%s", misfit)
    return Analysis.of(plant.name, results, diagnoser.diagnosis())


def _measured(parts: Generator[Part, None, None], plant: Plant) -> Generator[tuple[MeasuredNight, Samples], None, None]:
    earlier = None
    with closing(parts):
        for part in parts:
            night = measure(plant, part.night, part.samples, part.source, earlier)
            earlier = Earlier(part.night, night.measurement) if part.night and night.measurement else earlier
            yield night, part.samples
