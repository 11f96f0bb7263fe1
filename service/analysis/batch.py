"""`analyze`: files in, every night and the ranking out."""

import logging
from collections.abc import Callable, Iterable
from datetime import date
from pathlib import Path

from heatloss.diagnosis.diagnoser import Diagnoser
from ingest.files.report import describe_dropped
from ingest.nights import NightSorter
from ingest.samples import Samples
from service.analysis.files import read_files
from service.analysis.night import Earlier, MeasuredNight, measure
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
    results, wrong_units, earlier = [], [], None
    with NightSorter(plant.zone) as sorter:
        runs = read_files(files, plant, lambda _, samples: sorter.add(samples), progress)
        order: list[str | date] = [*sorted(runs, key=lambda name: (Path(name).name, name)), *sorter.nights]
        for key in progress.track(order, "Analysing"):
            if isinstance(key, date):
                night = measure(plant, key, samples := sorter.take(key), earlier=earlier)
                earlier = Earlier(key, night.measurement) if night.measurement else earlier
            else:
                night = measure(plant, None, samples := runs.pop(key), Path(key).name)
            if night.measurement:
                diagnoser.add_night(night.result.date, night.measurement)
            elif isinstance(night.problem, WrongUnitError):
                wrong_units.append(night.problem)
            results.append(night.result)
            if observer:
                observer(night, samples, diagnoser)
        if sorter.dropped:
            progress.note(f"Samples of one tag and time count once: {describe_dropped(sorter.dropped)}.")
    if len(wrong_units) == len(results):
        raise wrong_units[0]
    if wrong_units:
        logging.getLogger(__name__).warning("%s If the unit is wrong, so are the other nights.", wrong_units[0])
    return Analysis.of(plant.name, results, diagnoser.diagnosis())
